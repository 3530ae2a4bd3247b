"""Modes, samplers and diagnostics for any log density.

In goes a `LogDensity`, and out come `Chains` of draws. Read `density.py` first, which defines both.
`mode.py` finds the peak and its curvature, `whitening.py` makes the density nearly standard normal
there, and `nuts.py`, `metropolis.py` or `laplace.py` draws from it. `scouting.py` learns a better
whitening for NUTS, and `diagnostics.py` judges the draws.
"""
