"""Checks a Dataset once, and turns it into arrays.

In goes a cube to fit (`training`) or a target to predict at (`targets`). Out come `Sites` or
`Places` for a model, and the `Schema` that labels its results. Read `training.py` first, and then
`fit_data.py`, which is what a fit holds. `combine`, `percentiles`, `profiles`, `raster_covariates`
and `polygon_covariates` are the steps from one cube to another.
"""
