"""Moved to `xlidar.geo.paths`."""

from xlidar.geo.paths import JOB_RECORD, Paths, expand_home, find_files

__all__ = ["JOB_RECORD", "Paths", "expand_home", "find_files"]
