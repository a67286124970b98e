"""What people read and look at: the summary, maps, the web map and the report."""
