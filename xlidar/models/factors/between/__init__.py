"""Between the LiDAR: each response's mean, carried on its own scale from the fitted profiles.

In go the posterior's means at the profiles, and out come the outcomes of the equations at places
that have no signal. Read `unflown.py` first. It joins a `surface.py` to each equation. A surface is
a `trend.py` of `learners.py`, and a field with a `covariance.py` that is kriged with the help of
`blending.py`. `learning.py` fits them, and `clouds.py` serves places that lack covariates.
`footprints.py` has a surface that is learned from plots' own values, and `regression_tree.py` grows
the learners' trees.
"""
