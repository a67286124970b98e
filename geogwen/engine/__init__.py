"""Arrays in, arrays out: neighbours, local models, the bandwidth search and dispatch."""
