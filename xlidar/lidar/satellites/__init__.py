"""Granules (HDF5 files) of GEDI and ICESat-2 go in, and cubes with a site for each shot come out.

Read `gedi.py` first, which has `read_gedi`. It makes profiles from Levels 1 and 2 through
`gedi_profiles.py`. It leaves the biomass of Level 4A to `gedi_biomass.py`, whose errors come from
`gedi_models.py`. `atl08.py` has `read_atl08`, for ICESat-2. All of them gather their footprints in
`collector.py`. `biomass_granules.py` recognises Level 4A and chooses a CRS for it, for the command.
"""
