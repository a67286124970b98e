"""What writes a fit: the model file with its older formats, and rasters."""
