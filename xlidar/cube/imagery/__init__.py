"""Imagery at sites or on a grid: each band's mean over a square, and over wider ones.

Read `attach` first. `files` and `arrays` turn a source into `layers.BandTile`s, one for each band of
each tile, which `names` names and `clouds` masks. `opening` gathers them into an `image.Image`,
which averages by `squares`, and `placing` does that on Dask. `checks` and `fitted` refuse imagery
that cannot be right, in itself or beside a fit's, by the tests in `comparison`.
"""
