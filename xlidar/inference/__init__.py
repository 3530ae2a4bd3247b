"""Modes, samplers and diagnostics for any log density.

In goes a `LogDensity`, and out come `Chains` of draws. Read `density.py` first, which defines both.
`mode.py` finds the peak and its curvature, `whitening.py` makes the density nearly standard normal
there, and `nuts.py`, `metropolis.py` or `laplace.py` draws from it. `straightening.py` learns
coordinates for NUTS, `chains.py` runs either sampler's chains, and `diagnostics.py` judges them.
"""
