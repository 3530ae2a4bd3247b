"""Mapping the ground between the LiDAR, where a place has no profile.

A profile is the LiDAR energy in each bin of height, and the response is what field plots measure,
such as biomass. Once the plots are fitted, its posterior mean is known at every profile. A
*surface* interpolates those means to other places by regression kriging: a trend on the covariates,
plus a spatial field of residuals. It works in the response's own units, so no transform biases a
total. Each equation of the model (one regression: of an amount, or of a yes-or-no step such as
whether the amount is zero) has a surface.

Read `surface.py` first, and then:

- Its trend. `trend.py` averages the regressions of `learners.py`, whose trees `regression_tree.py`
  grows.
- Its field. `covariance.py` estimates the covariance, and `surface_kriging.py` kriges, with the
  neighbours that `blending.py` shares out.
- Its result. `estimate.py` holds the mean and the parts of the error, and `clouds.py` corrects them
  where covariates are missing.
- Its uses. `learning.py` fits a surface for each equation, and `without_signal.py` turns those into
  predictions. `footprints.py` fits one to measured responses, where there are no profiles at all.
"""
