"""Files: layers, tables, rasters and the model file."""
