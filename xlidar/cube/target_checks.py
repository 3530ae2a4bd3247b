"""Check a target as a whole, for covariates or bands in other units and for upside-down profiles.

A target is the Dataset of points, or the grid, at which a fit predicts. These faults cannot be seen
in one tile, so `targets.py` has them judged on a sample of the target's places, against the fitted
values. The sample of a lazy grid comes from a few of its chunks, and its check becomes a Dask task
that runs before the map. `doubt` raises an error that the user can override with `accept=`.
"""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import dask
import numpy as np
import xarray as xr

from xlidar.cube.signals import SignalReader
from xlidar.cube.support import Support
from xlidar.cube.variables import missing_codes_of
from xlidar.doubts import accepted_now, accepting, doubt
from xlidar.geo.crs import FEET_IN_A_METRE
from xlidar.models.sites import Places, Sites, is_energy
from xlidar.sentinels import is_sentinel
from xlidar.workers import gathering

_SAMPLE = 576  # places in a sample
_CHUNKS = 3  # chunks along each side of a lazy grid, from which a sample is taken
_PLOTS = 12  # plots at which a grid's covariate is compared with the fitted one
_FEWEST_PLOTS = 5  # such plots that are needed; with fewer, ranges are compared instead
_MAJORITY = 0.8  # the share of the values that must agree on a finding
_KELVIN = 273.15  # the freezing point
_WEATHER = 50.0  # degrees from freezing, within which air temperatures lie
# Values under this share of the largest fitted one look shrunk, as radians are beside degrees (a
# 57th).
_TINY = 0.03
_EMPTY = 0.01  # a bin with no more than this share of a profile is as good as empty
# A novelty (see `support.py`) that is barely beyond the plots' limit of 1.
_NEARLY_FITTED = 1.25


class UnitTolerance(NamedTuple):
    """What counts as evidence that a variable is in other units."""

    # The ratio to the fitted values at the plots, either way, that is refused.
    at_plots: float
    factors: tuple[float, ...]  # conversions to try, if it cannot be compared at the plots


_POWERS_OF_TEN = (10.0, 100.0, 1000.0, 10_000.0)
# For a covariate whose units the fit or the target does not state. The factors are for feet, inches
# in centimetres and in millimetres, and radians.
UNLABELLED = UnitTolerance(2.0, (FEET_IN_A_METRE, 2.54, 25.4, 180 / np.pi, *_POWERS_OF_TEN))
LABELLED = UnitTolerance(2.0, ())  # for one whose units both state
# A band varies little from pixel to pixel of a forest, but a clearing may be three times as bright.
BANDS = UnitTolerance(1.5, _POWERS_OF_TEN)


def run_when_known(check: Any, *samples: Any) -> Any:
    """Run a check now, and give None. If a sample is lazy, give a Dask task that runs it."""
    if not any(map(dask.is_dask_collection, samples)):
        return check(*samples)
    return dask.delayed(_run)(dask.delayed(check, traverse=False), accepted_now(), *samples)


def _run(check: Any, accepted: frozenset[str], *samples: np.ndarray) -> None:
    """Run a check in a Dask task, with the checks that the user `accepted` overridden there too."""
    with accepting(accepted):
        check(*samples)


def sample_of(variable: xr.Variable, dims: list[Hashable]) -> Any:
    """Return a variable's values at some places spread along `dims`, in NumPy or in Dask."""
    count = round(_SAMPLE ** (1 / len(dims)))
    chosen = {}
    for dim in dims:
        ends = np.cumsum([0, *variable.chunksizes.get(dim, [variable.sizes[dim]])])
        chunks = np.unique(((np.arange(_CHUNKS) + 0.5) / _CHUNKS * (len(ends) - 1)).astype(int))
        spans = [
            np.linspace(ends[chunk], ends[chunk + 1] - 1, count // len(chunks)) for chunk in chunks
        ]
        chosen[dim] = np.unique(np.concatenate(spans).round().astype(int))
    return variable.isel(chosen).data


def pixels_at_plots(x: np.ndarray, y: np.ndarray, xy: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the indices of a few plots `xy` on a grid, and their pixels' rows and columns.

    `x` and `y` are the grid's axes.
    """
    low, high = [x.min(), y.min()], [x.max(), y.max()]
    plots = np.flatnonzero(((xy >= low) & (xy <= high)).all(axis=1))
    plots = plots[:: max(len(plots) // _PLOTS, 1)][:_PLOTS]
    rows = np.abs(xy[plots, 1:] - y).argmin(axis=1)
    columns = np.abs(xy[plots, :1] - x).argmin(axis=1)
    return plots, rows, columns


@dataclass(frozen=True)
class UnitsCheck:
    """Refuses a covariate or a band that seems to be in other units than it was fitted in."""

    name: str
    fitted: np.ndarray  # (plot,): the fitted values
    compared: np.ndarray  # indices into `fitted`, of the plots that lie on the target
    tolerance: UnitTolerance

    def __call__(self, at_plots: np.ndarray, elsewhere: np.ndarray) -> None:
        """Judge the target's values at the `compared` plots, or else at a sample of its places."""
        codes = missing_codes_of(self.fitted)
        at_plots = np.where(is_sentinel(at_plots, codes), np.nan, at_plots)
        with np.errstate(divide="ignore", invalid="ignore"):
            ratios = np.abs(at_plots / self.fitted[self.compared])
        ratios = ratios[np.isfinite(ratios) & (ratios > 0)]
        values = elsewhere[np.isfinite(elsewhere) & ~is_sentinel(elsewhere, codes)]
        if len(ratios) >= _FEWEST_PLOTS:
            limit = self.tolerance.at_plots
            if max(np.mean(ratios > limit), np.mean(ratios < 1 / limit)) >= _MAJORITY:
                self._refuse(f"At the plots it is {np.median(ratios):.3g} times what was fitted")
        elif len(values) and self.tolerance.factors and self._is_rescaled(values):
            self._refuse(
                f"It runs from {values.min():.4g} to {values.max():.4g}, and at the plots from "
                f"{self.fitted.min():.4g} to {self.fitted.max():.4g}"
            )

    def _is_rescaled(self, values: np.ndarray) -> bool:
        """Whether nearly all the values are unlike the plots', and like them in another unit."""
        low, high = self.fitted.min(), self.fitted.max()
        width = high - low
        limit = _TINY * np.abs(self.fitted).max()

        def share_within(converted: np.ndarray, margin: float) -> float:
            return float(np.mean((converted >= low - margin) & (converted <= high + margin)))

        is_outside = share_within(values, width / 2) < 1 - _MAJORITY
        is_shrunk = np.count_nonzero(values) >= 30 and np.abs(values).max() <= limit
        is_shrunk &= np.mean(np.abs(self.fitted) <= limit) < 0.25
        converted = [
            values * factor**power for factor in self.tolerance.factors for power in (1, -1)
        ]
        if min(abs(np.median(each) - _KELVIN) for each in (values, self.fitted)) < _WEATHER:
            converted += [values + _KELVIN, values - _KELVIN]
        is_explained = any(share_within(each, width / 4) >= _MAJORITY for each in converted)
        return bool((is_outside or is_shrunk) and is_explained)

    def _refuse(self, finding: str) -> None:
        doubt(
            "covariate-units",
            f"The target's {self.name} seems to be in other units than the fit's. {finding}. "
            "Convert it, or state the units of both, in their rasters or their attrs['units']. "
            "Bands without names must also be in the fitted order.",
        )


@dataclass(frozen=True)
class WayUpCheck:
    """Refuses profiles that are unlike the fitted ones, but like them when turned over.

    A tall stand is unlike them too. But it has returns from the ground, if the fitted profiles do.
    """

    reader: SignalReader
    support: Support
    plot: Places  # any one plot, whose covariates go with each profile that is judged
    fullest_top: float  # the largest share that a fitted profile has in its top bin
    # A profile counts as upside down only if its novelty is under this once it is turned over.
    most_novel: float

    @classmethod
    def of(
        cls, reader: SignalReader, support: Support, sites: Sites, *, is_reversed: bool
    ) -> "WayUpCheck | None":
        """Set up the check, or return None if nothing could be told.

        `is_reversed` says that the target's heights run in the opposite order to the fitted
        Dataset's.
        """
        profiles = sites.signal[sites.has_profile]
        if not is_energy(profiles):
            return None
        shares = _as_shares(profiles)
        have_ground = np.median(shares[:, 0]) > 2 * _EMPTY
        if not have_ground and not is_reversed:
            return None
        plot = sites[np.flatnonzero(sites.has_plot)[:1]]
        # Reversed heights and a missing ground return are evidence enough together. A young stand
        # need not be like the plots even when it is turned over.
        most_novel = np.inf if have_ground and is_reversed else _NEARLY_FITTED
        return cls(reader, support, plot, float(shares[:, -1].max()), most_novel)

    def __call__(self, values: np.ndarray) -> None:
        """Judge a sample of the target's profiles, (..., height)."""
        values = np.asarray(values, float).reshape(-1, values.shape[-1])
        values = values[np.nansum(values, axis=1) > 0]
        # The map itself refuses odd totals, and says what there is to say.
        with accepting("profile-totals"), gathering(quiet=True, local=True):
            signal = self.reader(values, np.full(len(values), np.nan), None)
        if not len(signal):
            return
        places = self.plot[np.zeros(len(signal), int)]
        trait_count = len(self.support.traits.names)
        as_given, turned = (
            self.support.by_cause(replace(places, signal=each))[:, :trait_count].max(axis=1)
            for each in (signal, signal[:, ::-1])
        )
        lacks_ground = _as_shares(signal)[:, 0] <= self.fullest_top + _EMPTY
        is_better_turned = (as_given > 1) & (turned < np.minimum(as_given, self.most_novel))
        if np.mean(lacks_ground & is_better_turned) > 0.5:
            doubt(
                "upside-down",
                f"The target's {self.reader.name} looks upside down: it has no energy near the "
                "ground, and is like the fitted profiles only when it is turned over. If so, use "
                "target.assign_coords(height=target.height.values[::-1]).",
            )


def _as_shares(signal: np.ndarray) -> np.ndarray:
    energy = np.nan_to_num(signal).clip(min=0)
    return energy / energy.sum(axis=1, keepdims=True).clip(min=1e-300)
