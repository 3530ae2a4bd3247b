"""Compiled algebra on many small matrices, which knows of no model.

In go arrays that hold eight problems side by side, and out come their factors, conditional
densities and gradients. Read `lanes.py` first, for that layout. `gaussian.py` has the algebra,
`elementary.py` exp and log, and `compiler.py` the decorators that all of xlidar's kernels use.
"""
