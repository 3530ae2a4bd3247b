"""The `xlidar` command. Options go in, and a folder of results comes out.

It has no science of its own. Read `__main__.py` for the commands, `options.py` for their options,
and `job.py` for the options' checks. Then `run.py` takes the two steps, which are in `fit_step.py`
and `map_step.py`.
"""
