"""Judges a fit of any model: scores, residuals, criteria and cross-validation.

In go a `FitData` and measured values, and out come labelled Datasets and tables. Read `scores.py`
first; `forecasts.py` sets each value beside its predictive distribution for it. `validation.py`
leaves a fit's own data out, as far from the rest as a map's places are. `planning.py` chooses among
`candidates.py` where to measure next, by the covariances in `dense_kriging.py`.
"""
