"""Check and convert the text that is typed after an option, such as a path or `0:40:2`.

`options.py` gives these functions to click as the options' types, so they run before any job
starts. Each returns the converted value, or raises a ValueError, which click shows beside the
option's name. A "pattern" is a path with wildcards, such as `tiles/*.tif`.
"""

import math
import os
from collections.abc import Callable
from pathlib import Path

from xlidar.cli.spelling import split_date
from xlidar.cube.dates import as_year
from xlidar.geo.paths import expand_home, find_files
from xlidar.geo.rasters import raster_files
from xlidar.io.granules import SUFFIXES
from xlidar.limits import MAX_BINS


def absolute_path(path: str) -> str:
    """Make a path absolute, so that a saved fit and a cluster's workers find it from any folder."""
    if not path or "://" in path:
        raise ValueError(f"{path!r} is not a local path.")
    return str(expand_home(path).absolute())


def existing_path(path: str) -> str:
    if not Path(absolute := absolute_path(path)).exists():
        raise ValueError(f"{path} does not exist.")
    return absolute


def plots_path(path: str) -> str:
    """Accept a file, a folder, or a pattern that matches granules (a satellite's data files)."""
    if not Path(absolute := absolute_path(path)).exists() and any(mark in path for mark in "*?["):
        find_files(absolute, SUFFIXES)  # raises if nothing matches
        return absolute
    return existing_path(path)


def raster_path(path: str) -> str:
    """Accept a raster's file, a folder of tiles or a pattern, any of which may end in :BAND."""
    if not Path(absolute := absolute_path(path)).exists():
        raster_files(absolute)  # raises if nothing matches
    return absolute


def named_raster(text: str) -> str:
    """Accept NAME=PATH, where the path is a raster's."""
    name, _, path = text.partition("=")
    if not name or not path:
        raise ValueError(f"{text!r} is not NAME=PATH, such as elevation=dem.tif.")
    return f"{name}={raster_path(path)}"


def optionally_dated(convert: Callable[[str], str]) -> Callable[[str], str]:
    """Wrap a converter so that its value may follow a date, as in 2021=PATH."""

    def dated(text: str) -> str:
        date, rest = split_date(text)
        if not date or os.path.lexists(text):
            return convert(text)
        as_year(date)  # raises if it is no date
        return f"{date}={convert(rest)}"

    return dated


def bin_edges(text: str) -> list[float]:
    """Turn LOW:HIGH:STEP, or edges with commas between them, into the edges of the height bins."""
    try:
        if ":" not in text:
            return [float(edge) for edge in text.split(",")]
        low, high, step = map(float, text.split(":"))
        count = round((high - low) / step)
    except (ValueError, ArithmeticError):
        count = 0
    if count > MAX_BINS:
        raise ValueError(f"{text} makes {count:,} bins, too many; the limit is {MAX_BINS:,}.")
    if count < 1:
        raise ValueError(f"{text!r} is neither LOW:HIGH:STEP, such as 0:40:2, nor edges: 0,2,5,10.")
    return [round(low + step * index, 9) for index in range(count + 1)]


def size_or_column(text: str) -> float | str:
    """Accept a number above zero, or the name of a column."""
    try:
        number = float(text)
    except ValueError:
        if not text.strip():
            raise ValueError("Give a number, or the name of a column.") from None
        return text
    if not 0 < number < math.inf:
        raise ValueError(f"{text} is not a number above 0.")
    return number


def probability(text: str) -> float:
    try:
        number = float(text)
    except ValueError:
        number = math.nan
    if not 0 < number < 1:
        raise ValueError(f"{text} is not between 0 and 1. For a 90% interval, give 0.9.")
    return number
