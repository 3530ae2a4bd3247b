"""The labels of stands, strata and clusters, as the codes that a model takes."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from xlidar.cube.variables import arrange
from xlidar.errors import InputError
from xlidar.models.sites import NO_GROUP
from xlidar.sentinels import IN_CUBES, declared_nodata

# A label that the fit has not seen has a code from a hash, at least this and under twice this.
NEW = 2**48
ALONE = 3 * NEW  # from here up, the code of a spot that is in no group


@dataclass(frozen=True)
class Grouping:
    name: str
    labels: tuple[str, ...]  # of the fitted sites, as text. A label's code is its place here

    @classmethod
    def learn(cls, name: str, values: np.ndarray) -> Self:
        """The labels are in the order of their first sites, so their spelling does not matter."""
        labels = tuple(each for each in dict.fromkeys(as_text(values, name)[1]) if each)
        if not labels:
            raise InputError(f"{name} is missing at every site, so it has no groups.")
        return cls(name, labels)

    def encode(self, values: np.ndarray) -> np.ndarray:
        """Each value's code; `NO_GROUP` where it is missing."""
        which, labels = as_text(values, self.name)
        codes = self._index.get_indexer(labels)
        codes = np.where(codes < 0, new_codes(labels), codes)
        return np.where(labels == "", NO_GROUP, codes)[which]

    @cached_property
    def _index(self) -> pd.Index:
        return pd.Index(self.labels, dtype=object)


def read_labels(ds: xr.Dataset, name: str, sizes: dict[Hashable, int]) -> xr.Variable:
    """A variable over these dimensions, lazily, with any declared nodata as missing."""
    variable = ds.variables[name]
    if not isinstance(variable.dtype, np.dtype):  # pandas' own: floats would round a long id
        values = pd.Series(variable.data).to_numpy(dtype=object)
        variable = xr.Variable(variable.dims, values, variable.attrs)
    variable = arrange(variable, name, sizes)
    for mark in declared_nodata(variable.attrs):
        variable = variable.astype(object).where(variable != mark, None)
    return variable


def as_text(values: np.ndarray, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Which label each value is, and those labels as text, which is empty for a missing one.

    So 7, 7.0, "7" and " 7" are one stand, as they are in a table and in its shapefile.
    """
    try:
        which, distinct = pd.factorize(values, use_na_sentinel=False)
    except TypeError as error:
        raise InputError(f"The labels of {name} must be numbers or text: {error}.") from error
    return which, np.array(list(map(_spelled, distinct)), object)


def _spelled(label: Any) -> str:
    if isinstance(label, bytes):
        label = label.decode(errors="replace")
    if isinstance(label, str):
        return label.strip()
    if pd.isna(label) is True or label in IN_CUBES:
        return ""
    if isinstance(label, float | np.floating):
        if float(label).is_integer():
            return str(int(label))
        single = np.float32(label)  # A raster's 12.1 is that of a table.
        return str(single if float(single) == float(label) else float(label))
    return str(int(label) if isinstance(label, bool | np.bool_) else label)


def new_codes(keys: np.ndarray) -> np.ndarray:
    """Codes that no fitted label has, the same for the same key in any process."""
    return (pd.util.hash_array(keys) % NEW + NEW).astype(np.int64)


def each_alone(codes: np.ndarray, xy: np.ndarray) -> np.ndarray:
    """With a group of its own for each spot that has none. `codes` are (place, grouping)."""
    rows = np.flatnonzero((codes == NO_GROUP).any(axis=1))
    x, y = np.round(xy[rows], 3).T + 0.0
    spots = new_codes(pd.util.hash_array(x) * np.uint64(31) + pd.util.hash_array(y))
    codes = codes.copy()
    codes[rows] = np.where(codes[rows] == NO_GROUP, ALONE - NEW + spots[:, None], codes[rows])
    return codes
