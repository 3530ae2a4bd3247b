"""The factor model, xlidar's default: a spatial regression of the response on LiDAR features.

The response y, such as biomass, is measured on field plots. The features f are numbers that
summarise a LiDAR profile. Their leading principal components, the factors, are modelled as spatial
processes, so that features can be kriged to plots that have no LiDAR. The ground between the LiDAR
is mapped by a "surface": a trend in the covariates and a kriged residual, learned from the model's
predictions at the profiles. At a place s,

    features   f(s) = L (B(s) beta + k(s)) + e(s)
    response   g(y(s)) = B(s) b + f(s) w + v(s) + any groups' offsets + noise

B holds lines and curves in the covariates, and beta, b and w are coefficients. L has the principal
axes, k is the factors' spatial variation, and e is what the factors leave of the features. g is a
transform, and v a spatial residual that LiDAR cannot see. An offset is the random effect of a
group, such as a stand.

In go `Sites`, the places that have a plot or a profile, and out come posterior draws and predictive
distributions. Read `factor_model.py` first, and then:

- Remote sensing. `features.py` makes f and `covariates.py` B, `spatial_factors.py` learns k,
  `spectra.py` adds sensors beside the LiDAR, and `feature_field.py` gives f anywhere.
- The plots. An equation (`equation.py`) is one regression. It has `columns.py`, covariance
  `terms.py` and one of `likelihoods.py`, at a `plot_set.py`. `solver.py` solves it, and
  `sampling.py` draws from its `posterior.py`. A response (`responses.py`) is one equation or a few,
  and `several.py` ties responses together.
- Stands. `groups.py` defines the offsets, `offsets.py` estimates them, and `factor_offsets.py` and
  `unknown_areas.py` use it. `plot_size.py` scales the noise by a plot's area.
- Prediction. `system.py` gives each equation's outcome, its left-hand side, anywhere, as the normal
  parts in `linear.py`: by `residual_kriging.py`, `scatter.py` and `beyond.py`, or by the surfaces
  of `between/`. That serves `predictor.py`, `change.py` and `simulator.py`.
- After a fit. `leaving_out.py` cross-validates it, `covariance_summary.py` describes it for
  planning a survey, and `storage.py` saves it.
"""
