"""Modes, samplers and diagnostics for any log density.

In goes a `LogDensity`, and out come `Chains` of draws. Read `density.py` first, which defines both.
`mode.py` finds the peak and its curvature, and `whitening.py` changes coordinates so that the
density is nearly standard normal there. `nuts.py`, `metropolis.py`, `independent.py` or
`laplace.py` then draws from it. `straightening.py` learns coordinates for NUTS during its warm-up,
`chains.py` runs the chains of NUTS or Metropolis, and `diagnostics.py` judges them.
"""
