"""Where the rows are: locations of geometries, coordinate systems and units."""
