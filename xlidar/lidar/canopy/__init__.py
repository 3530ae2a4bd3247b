"""Rasters of canopy height go in, and profiles or tree tops come out. Read `reader` first."""
