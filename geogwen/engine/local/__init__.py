"""One local model: its design, penalties, selection and report."""
