"""Maps, plots, the web map and the report."""
