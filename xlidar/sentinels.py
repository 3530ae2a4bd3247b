"""Codes: numbers such as -9999 that people and programs write in place of a missing value.

A code is certain if it cannot be a measurement of the quantity, and is then left out. It is
doubtful if it could be one, and the user is then asked.
"""

from collections.abc import Mapping, Sequence

import numpy as np

_NINES = tuple(sign * (10**digits - 1) for digits in range(4, 10) for sign in (1, -1))
_ABSURD = 1e30  # Anything larger is a code, as is the largest float32.

IN_CUBES = (-999, -9999, -99999, -32768)
IN_RASTERS = (*IN_CUBES, -999999, -32767, -(2**31), -(2**31) + 1)
_WITH_DECIMALS = (-999.9, -999.99, -9999.9, -9999.99, 9999.9, 9999.99)
_LARGEST_INTEGERS = (32767, 65535, 2**31 - 1, 2**32 - 1)
# One of these is never a measurement if it lies far from the other values.
LONG_CODES = np.unique([*IN_RASTERS, *_NINES, *_WITH_DECIMALS, *_LARGEST_INTEGERS])
# These may be measurements wherever they lie.
SMALL = (-99, -99.9, 999, 999.9)
_SHORT = np.array([*SMALL, -1, -9, -9.9, -9.99, -88, -99.99, -888, 888, 999.99, 8888])

_FAR = 10.0  # times the largest of the other values
_APART = 1.5  # times the largest of the other values, from which a positive code is doubtful
_REPEATS = 3  # times the count of the most common other value, likewise


def declared_nodata(attrs: Mapping) -> list[float]:
    """The values that a variable's attributes give for no data."""
    marks = map(attrs.get, ("_FillValue", "missing_value", "nodata"))
    return [each for mark in marks if mark is not None for each in np.ravel(mark).tolist()]


def is_sentinel(values: np.ndarray, codes: Sequence[float] | np.ndarray) -> np.ndarray:
    """Which values are among `codes`, or are larger than any measurement."""
    return is_among(values, np.asarray(codes, float)) | (np.abs(values) > _ABSURD)


def certain_codes(values: np.ndarray) -> np.ndarray:
    """The codes that cannot be measurements of a quantity with these values, present or not.

    A negative one lies far below them all. A positive one is ten times the largest.
    """
    others = _ordinary(values)
    if not others.size:
        return LONG_CODES[LONG_CODES < 0]
    below = _FAR / 3 * min(others.min(), 0.0) > LONG_CODES
    above = _FAR * np.abs(others).max() < LONG_CODES
    return LONG_CODES[below | above]


def doubtful_codes(values: np.ndarray) -> list[float]:
    """Values that may be codes: beyond all the others, or repeated far more often than any."""
    values = np.ascontiguousarray(values)  # A column of a wide table is slow to pass over.
    others = _ordinary(values)
    candidates = np.setdiff1d(np.union1d(_SHORT, LONG_CODES), certain_codes(values))
    negatives = np.unique(others[others < 0])
    if len(negatives) == 1 and negatives[0] % 1 == 0 and (others % 1).any():  # such as -7
        candidates = np.append(candidates, negatives)
        others = others[others >= 0]
    present = values[is_among(values, candidates)]
    if not others.size or not present.size:
        return []
    low, high = others.min(), others.max()
    most_repeats = np.unique(others[others != 0], return_counts=True)[1].max(initial=1)
    found = []
    for code, count in zip(*np.unique(present, return_counts=True), strict=True):
        is_apart = code > _APART * high if code > 0 else code < min(_FAR / 3 * low, 0.0)
        is_beyond_twice = count > 1 and abs(code) > 10 and not low <= code <= high
        if is_apart or is_beyond_twice or count >= _REPEATS * most_repeats:
            found.append(as_typed(code))
    return found


def is_among(values: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """Which values are one of the `codes`, in double precision or in single."""
    codes = np.union1d(codes, codes.astype(np.float32))
    if np.size(values):  # Each code costs a pass, and most lie beyond all the values.
        low, high = np.fmin.reduce(values, axis=None), np.fmax.reduce(values, axis=None)
        codes = codes[(low <= codes) & (codes <= high)]
    return np.isin(values, codes)


def as_typed(code: float) -> float:
    """A code as a user would write it: 999, and not 999.0 or 999.9000244."""
    code = float(code)
    return int(code) if code.is_integer() and abs(code) < 1e15 else float(f"{code:.7g}")


def _ordinary(values: np.ndarray) -> np.ndarray:
    """The finite values that are no code."""
    values = np.asarray(values, float).ravel()
    return values[(np.abs(values) <= _ABSURD) & ~is_among(values, np.append(LONG_CODES, _SHORT))]
