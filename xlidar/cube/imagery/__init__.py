"""Turn satellite imagery into covariates: each band's mean over squares around a site or a pixel.

In go files or xarray objects, and the points or the grid that need them. Out comes one variable,
with each band's mean over a square of about a plot's size and over two wider ones.

Read `attach` first. `files` and `arrays` turn a source into layers (`layers.BandTile`), one for
each band of each tile. `names` names them, `classes` finds those that hold classes, and `masking`
and `clouds` mask them. `opening` gathers a source's layers for an `image.Image`, which averages
them by `lattice` and `squares`, and `placing` does that on Dask. `dating` chooses among images of
several dates. `checks` and `fitted` refuse imagery that cannot be right, in itself or beside a
fit's, by the tests in `comparison`.
"""
