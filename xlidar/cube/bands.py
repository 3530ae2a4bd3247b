"""Further signals, such as a spectrum: each lies over a dimension of its own."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from xlidar.cube.units import in_units
from xlidar.cube.variables import arrange, check_numeric, find
from xlidar.errors import InputError
from xlidar.sentinels import declared_nodata


@dataclass(frozen=True)
class Bands:
    name: str
    dim: str
    labels: list[str | float]
    units: str | None

    @classmethod
    def learn(cls, ds: xr.Dataset, name: str, sizes: dict[Hashable, int]) -> Self:
        variable = find(ds, name, "signal= lists the LiDAR's profiles, and then any other signals.")
        dim = _own_dimension(variable, name, sizes)
        given = ds[dim].values
        labels: list[Any] = given.tolist() if given.dtype.kind in "fiu" else list(map(str, given))
        if len(set(labels)) < len(labels) or pd.isna(given).any():
            raise InputError(
                f"{dim} has duplicate or missing values, so the bands of {name} are ambiguous."
            )
        return cls(name, dim, labels, str(variable.attrs.get("units", "")) or None)

    def read(self, ds: xr.Dataset, sizes: dict[Hashable, int]) -> xr.Variable:
        """A Dataset's signal, with the fit's bands last, in their order and their units."""
        given = self.learn(ds, self.name, sizes)
        ours, theirs = np.array(self.labels)[:, None], np.array(given.labels)
        are_numbers = {ours.dtype.kind, theirs.dtype.kind} <= set("fi")
        same = ours.astype(str) == theirs.astype(str)
        if are_numbers:  # to single precision, unless that would confuse two bands
            spacing = np.diff(np.sort(ours[:, 0]), append=np.inf).min()
            same = np.abs(ours - theirs) <= np.minimum(1e-6 * np.abs(theirs), spacing / 4)
        for lacking, labels, owner, other in (
            (~same.any(axis=0), given.labels, "target", "fit"),
            (~same.any(axis=1), self.labels, "fit", "target"),
        ):
            if lacking.any():
                raise InputError(
                    f"The {owner}'s {self.name} has {lacking.sum()} band(s) that the {other}'s "
                    f"lacks, such as {self.dim} {labels[lacking.argmax()]!r}. Resample the "
                    f"target's to the fit's {len(self.labels)} bands, with NaN for any unmeasured."
                )
        variable = arrange(ds.variables[self.name], self.name, {**sizes, given.dim: len(theirs)})
        if not np.array_equal(order := same.argmax(axis=1), np.arange(len(theirs))):
            variable = variable[..., order]
        for mark in declared_nodata(attrs := variable.attrs):
            variable = variable.where(variable != mark)
        return in_units(xr.Variable(variable.dims, variable.data, attrs), self.name, self.units)


def _own_dimension(variable: xr.Variable, name: str, sizes: dict[Hashable, int]) -> str:
    check_numeric(variable, name)
    if len(own := set(variable.dims) - set(sizes)) != 1:
        raise InputError(
            f"{name} must lie along {tuple(sizes)} and one dimension of its own, such as band, but "
            f"has {variable.dims}. A single number for each site is a covariate."
        )
    return str(own.pop())
