"""Returns, canopy rasters and waveforms go in, and vertical profiles come out."""
