"""Read and write layers and tables. Nothing here knows of fits."""
