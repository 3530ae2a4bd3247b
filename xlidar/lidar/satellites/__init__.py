"""Granules of GEDI and ICESat-2 go in, and cubes of footprints come out. Read `gedi` first."""
