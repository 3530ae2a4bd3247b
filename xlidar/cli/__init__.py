"""The `xlidar` command. Options go in, and a folder of results comes out.

It has no science of its own. Read `__main__.py` for the options, and then `job.py`.
"""
