"""Turn the labels of stands, strata and clusters into the integer codes that a model takes.

A grouping is one variable of labels, and the sites that share a label share a random effect. A
label that was fitted has a code from 0 up. A label that first appears in prediction gets a large
code from a hash, so that every tile of a map gives it the same one. A place with no label is
`NO_GROUP`, until `with_lone_groups` makes it a group of one.
"""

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

# The code of a label that the fit has not seen is at least this, and under twice this.
FIRST_UNSEEN_CODE = 2**48
FIRST_LONE_CODE = 3 * FIRST_UNSEEN_CODE  # codes from here up are for places that have no label


@dataclass(frozen=True)
class Grouping:
    """One variable of labels, such as the stands' names, as a fit remembers it."""

    name: str
    # Of the fitted sites, as text. A label's code is its index here.
    labels: tuple[str, ...]

    @classmethod
    def learn(cls, name: str, values: np.ndarray) -> Self:
        """List the labels by first appearance, so that their spelling does not affect a fit."""
        labels = tuple(each for each in dict.fromkeys(as_text(values, name)[1]) if each)
        if not labels:
            raise InputError(f"{name} is missing at every site, so it has no groups.")
        return cls(name, labels)

    def encode(self, values: np.ndarray) -> np.ndarray:
        """Return each value's code, or `NO_GROUP` where the value is missing."""
        label_index, labels = as_text(values, self.name)
        codes = self._index.get_indexer(labels)
        codes = np.where(codes < 0, _unseen_codes(labels), codes)
        return np.where(labels == "", NO_GROUP, codes)[label_index]

    @cached_property
    def _index(self) -> pd.Index:
        return pd.Index(self.labels, dtype=object)


def read_labels(ds: xr.Dataset, name: str, sizes: dict[Hashable, int]) -> xr.Variable:
    """Return a variable of labels over the dimensions `sizes`, lazily, with nodata as missing."""
    variable = ds.variables[name]
    if not isinstance(variable.dtype, np.dtype):  # pandas' own: floats would round a long id
        values = pd.Series(variable.data).to_numpy(dtype=object)
        variable = xr.Variable(variable.dims, values, variable.attrs)
    variable = arrange(variable, name, sizes)
    for nodata in declared_nodata(variable.attrs):
        variable = variable.astype(object).where(variable != nodata, None)
    return variable


def as_text(values: np.ndarray, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Return each value's index among the distinct labels, and those labels as text.

    A missing label is empty text. 7, 7.0, "7" and " 7" are all spelled alike, so that they are one
    stand, as they are in a table and in its shapefile.
    """
    try:
        label_index, distinct = pd.factorize(values, use_na_sentinel=False)
    except TypeError as error:
        raise InputError(f"The labels of {name} must be numbers or text: {error}.") from error
    return label_index, np.array(list(map(_spelled, distinct)), object)


def _spelled(label: Any) -> str:
    """Return one spelling of a label whatever its type, or "" for NaN and codes such as -9999."""
    if isinstance(label, bytes):
        label = label.decode(errors="replace")
    if isinstance(label, str):
        return label.strip()
    if pd.isna(label) is True or label in IN_CUBES:
        return ""
    if isinstance(label, float | np.floating):
        if float(label).is_integer():
            return str(int(label))
        single = np.float32(label)  # so that a raster's 12.1 matches a table's 12.1
        return str(single if float(single) == float(label) else float(label))
    return str(int(label) if isinstance(label, bool | np.bool_) else label)


def _unseen_codes(keys: np.ndarray) -> np.ndarray:
    """Hash keys to codes that no fitted label has. A key gets the same code in any process."""
    return (pd.util.hash_array(keys) % FIRST_UNSEEN_CODE + FIRST_UNSEEN_CODE).astype(np.int64)


def with_lone_groups(codes: np.ndarray, xy: np.ndarray) -> np.ndarray:
    """Give each place that has no group a group of its own, by a hash of its position `xy`.

    `codes` is (place, grouping), and so is the result.
    """
    rows = np.flatnonzero((codes == NO_GROUP).any(axis=1))
    x, y = np.round(xy[rows], 3).T + 0.0  # Adding zero turns -0.0 into 0.0.
    position_codes = _unseen_codes(pd.util.hash_array(x) * np.uint64(31) + pd.util.hash_array(y))
    codes = codes.copy()
    codes[rows] = np.where(
        codes[rows] == NO_GROUP,
        FIRST_LONE_CODE - FIRST_UNSEEN_CODE + position_codes[:, None],
        codes[rows],
    )
    return codes
