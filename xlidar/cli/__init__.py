"""The `xlidar` command. Options go in, and a folder of results comes out.

It has no science of its own. Read `__main__.py` for the options, and `job.py` for their checks.
Then `run.py` takes the two steps, which are in `fit_step.py` and `map_step.py`.
"""
