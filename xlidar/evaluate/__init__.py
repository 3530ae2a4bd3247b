"""Judge a fit of any model: scores, residuals, criteria and cross-validation.

In go a `FitData` (a fitted model with its posterior draws) and measured values. Out come labelled
Datasets and tables. Read `scores.py` first; `forecasts.py` sets each value beside its predictive
distribution for it. `cross_validation.py` refits without each fold. `validation.py` is far quicker,
and leaves the fit's own data out as far from the rest as a map's places are. `planning.py` chooses
among the places of `candidates.py` where to measure next, by the covariances in `dense_kriging.py`.
"""
