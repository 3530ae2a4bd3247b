"""Check a user's Dataset once, and turn it into the arrays that a model takes.

In goes a cube to fit (`training`) or a target to predict at (`targets`). A cube is an xarray
Dataset of sites, which are points with a field plot, a LiDAR profile or both. A target is a Dataset
of points or a grid. Out come arrays, `Sites` for a cube and `Places` for a target, and the `Schema`
of names and units that labels the results.

Read `training.py` first, and then `fit_data.py`, which is what a fit holds. `combine`,
`percentiles`, `profiles`, `raster_covariates`, `polygon_covariates` and `imagery` are the steps by
which users build a cube or add to one.
"""
