"""One local model: its design, families, penalties and selection."""
