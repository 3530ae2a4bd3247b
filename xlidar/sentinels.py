"""Numbers that people and programs write in place of a missing value."""

from collections.abc import Mapping, Sequence

import numpy as np

_NINES = tuple(sign * (10**digits - 1) for digits in range(4, 10) for sign in (1, -1))
_ABSURD = 1e30

IN_CUBES = (-999, -9999, -99999, -32768)
IN_RASTERS = (*IN_CUBES, -999999, -32767, -(2**31), -(2**31) + 1)
IN_TABLES = (*IN_CUBES, *_NINES, -999.9, -999.99, -9999.9, -9999.99, 9999.9, 9999.99, -(2**31))
SMALL = (-99, -99.9, 999, 999.9)  # also real values, so suspect only where they stand out


def declared_nodata(attrs: Mapping) -> list[float]:
    """The values that a variable's attributes give for no data."""
    marks = map(attrs.get, ("_FillValue", "missing_value", "nodata"))
    return [each for mark in marks if mark is not None for each in np.ravel(mark).tolist()]


def is_sentinel(values: np.ndarray, codes: Sequence[float]) -> np.ndarray:
    """Which values are among `codes`, or are larger than any measurement."""
    return np.isin(values, codes) | (np.abs(values) > _ABSURD)
