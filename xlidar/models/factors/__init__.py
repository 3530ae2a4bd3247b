"""The factor model: the response is a regression on features of the profile, which a few spatial
factors carry to the plots that have no LiDAR. A learned surface maps the ground between the LiDAR.

    features   f(s) = L (B(s) beta + k(s)) + e(s)
    response   g(y(s)) = B(s) b + f(s) w + v(s) + any groups' offsets + noise

In go `Sites`, and out come posterior draws and predictive distributions. Read `factor_model.py`
first, and then:

- The signals. `features.py` makes f and `covariates.py` B, `spatial_factors.py` learns k,
  `spectra.py` adds further signals, and `field.py` gives f anywhere.
- The plots. An equation (`equation.py`) is `columns.py`, `terms.py` and one of `likelihoods.py`, at
  a `plot_set.py`. `solver.py` solves it, and `sampling.py` draws from its `posterior.py`. A
  response (`responses.py`) is one equation or a few, and `several.py` ties responses together.
- Stands. `groups.py` has the offsets that groups share, `offsets.py` estimates them, and
  `factor_offsets.py` and `unknown_areas.py` use it. `plot_size.py` scales the noise by area.
- Prediction. `system.py` gives each equation's outcome anywhere, as the parts in `linear.py`: by
  `residual_kriging.py`, `scatter.py` and `beyond.py`, or by the surfaces of `between/`. That serves
  `predictor.py`, `change.py` and `simulator.py`.
"""
