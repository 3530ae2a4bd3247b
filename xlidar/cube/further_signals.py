"""Read a further signal: a measured curve other than the LiDAR profile, such as a spectrum.

The user lists it after the profile in `signal=`. It lies over the sites and one dimension of its
own, whose entries are its bands. A fit records their labels and units, and by those it reads the
same signal from the fitted Dataset and from a target, the Dataset at which it predicts. `sizes`
gives the dimensions along which the sites lie, with their lengths.
"""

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
class FurtherSignal:
    """What a fit remembers of one further signal."""

    name: str
    dim: str  # the dimension of its bands
    labels: list[str | float]  # the coordinate along `dim`, such as wavelengths
    units: str | None

    @classmethod
    def learn(cls, ds: xr.Dataset, name: str, sizes: dict[Hashable, int]) -> Self:
        """Describe the variable `name` of a Dataset, and refuse bands that cannot be told apart."""
        variable = find(ds, name, "signal= lists the LiDAR's profiles, and then any other signals.")
        dim = _band_dimension(variable, name, sizes)
        given = ds[dim].values
        labels: list[Any] = given.tolist() if given.dtype.kind in "fiu" else list(map(str, given))
        if len(set(labels)) < len(labels) or pd.isna(given).any():
            raise InputError(
                f"{dim} has duplicate or missing values, so the bands of {name} are ambiguous."
            )
        return cls(name, dim, labels, str(variable.attrs.get("units", "")) or None)

    def read(self, ds: xr.Dataset, sizes: dict[Hashable, int]) -> xr.Variable:
        """Return a Dataset's signal with its bands last, in the fit's order and the fit's units."""
        given = self.learn(ds, self.name, sizes)
        fitted_labels = np.array(self.labels)[:, None]
        given_labels = np.array(given.labels)
        are_numbers = {fitted_labels.dtype.kind, given_labels.dtype.kind} <= set("fi")
        matches = fitted_labels.astype(str) == given_labels.astype(str)  # (fitted band, given band)
        if are_numbers:  # to single precision, unless that would confuse two bands
            spacing = np.diff(np.sort(fitted_labels[:, 0]), append=np.inf).min()
            matches = np.abs(fitted_labels - given_labels) <= np.minimum(
                1e-6 * np.abs(given_labels), spacing / 4
            )
        for lacking, labels, owner, other in (
            (~matches.any(axis=0), given.labels, "target", "fit"),
            (~matches.any(axis=1), self.labels, "fit", "target"),
        ):
            if lacking.any():
                raise InputError(
                    f"The {owner}'s {self.name} has {lacking.sum()} band(s) that the {other}'s "
                    f"lacks, such as {self.dim} {labels[lacking.argmax()]!r}. Resample the "
                    f"target's to the fit's {len(self.labels)} bands, with NaN for any unmeasured."
                )
        variable = arrange(
            ds.variables[self.name], self.name, {**sizes, given.dim: len(given_labels)}
        )
        order = matches.argmax(axis=1)
        if not np.array_equal(order, np.arange(len(given_labels))):
            variable = variable[..., order]
        attrs = variable.attrs
        for nodata in declared_nodata(attrs):
            variable = variable.where(variable != nodata)
        return in_units(xr.Variable(variable.dims, variable.data, attrs), self.name, self.units)


def _band_dimension(variable: xr.Variable, name: str, sizes: dict[Hashable, int]) -> str:
    """Return the one dimension that a variable has besides those of the sites."""
    check_numeric(variable, name)
    if len(extra_dims := set(variable.dims) - set(sizes)) != 1:
        raise InputError(
            f"{name} must lie along {tuple(sizes)} and one dimension of its own, such as band, but "
            f"has {variable.dims}. A single number for each site is a covariate."
        )
    return str(extra_dims.pop())
