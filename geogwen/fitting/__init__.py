"""Choose the model, read it at the rows and at new places, and hold the outcome."""
