"""The factor model: the response is a regression on features of the profile, which a few spatial
factors carry to the places that have no LiDAR.

    features   f(s) = L (B(s) beta + k(s)) + e(s)
    response   g(y(s)) = B(s) b + f(s) w + v(s) + noise

In go `Sites`, and out come posterior draws and predictive distributions. Read `factor_model.py`
first, and then:

- The signals. `features.py` makes f and the covariates' basis B, `spatial_factors.py` learns k,
  `spectra.py` adds further signals, and `field.py` gives f anywhere.
- The plots. `plot_terms.py` gives the regression's columns, `response.py` learns w, b and v by
  `regression.py` under the priors in `scales.py`, and `sampling.py` draws them. `several.py` and
  `classes.py` extend it.
- Prediction. `cokriging.py` serves `mapping.py`, `two_dates.py` and `drawing.py`.
"""
