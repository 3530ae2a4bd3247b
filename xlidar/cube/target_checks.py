"""What only a whole target can show: covariates or bands in other units, profiles upside down.

Both are judged on a sample of its places. The sample of a lazy grid comes from a few of its chunks.
"""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import dask
import numpy as np
import xarray as xr

from xlidar.cube.signals import SignalReader
from xlidar.cube.support import Support
from xlidar.cube.variables import codes_of
from xlidar.doubts import accepted_now, accepting, doubt
from xlidar.geo.crs import FEET_IN_A_METRE
from xlidar.models.sites import Places, Sites, is_energy
from xlidar.sentinels import is_sentinel
from xlidar.workers import gathering

_SAMPLE = 576  # places
_CHUNKS = 3  # along each side of a lazy grid, from which they are taken
_PLOTS = 12  # at which a grid's covariate is compared with the fitted one
_FEWEST = 5
_MOST = 0.8
_KELVIN, _WEATHER = 273.15, 50.0  # freezing, and how far from it temperatures lie
_TINY = 0.03  # of a covariate's largest fitted value; a radian is a 57th of its degrees
_EMPTY = 0.01  # of a profile
_NEARLY_FITTED = 1.25  # of novelty


class UnitTolerance(NamedTuple):
    """How a variable shows that it is in other units."""

    at_plots: float  # the ratio to the fitted values that is too much there, either way
    factors: tuple[float, ...]  # from one unit to another, which are tried away from the plots


_POWERS_OF_TEN = (10.0, 100.0, 1000.0, 10_000.0)
# Feet, inches in centimetres and in millimetres, and radians.
UNLABELLED = UnitTolerance(2.0, (FEET_IN_A_METRE, 2.54, 25.4, 180 / np.pi, *_POWERS_OF_TEN))
LABELLED = UnitTolerance(2.0, ())
# A band varies little from pixel to pixel of a forest, but a clearing may be three times as bright.
BANDS = UnitTolerance(1.5, _POWERS_OF_TEN)


def run_when_known(check: Any, *samples: Any) -> Any:
    """Run a check now, and give None. If a sample is lazy, give a Dask task that runs it."""
    if not any(map(dask.is_dask_collection, samples)):
        return check(*samples)
    return dask.delayed(_run)(dask.delayed(check, traverse=False), accepted_now(), *samples)


def _run(check: Any, accepted: frozenset[str], *samples: np.ndarray) -> None:
    with accepting(accepted):
        check(*samples)


def sample_of(variable: xr.Variable, dims: list[Hashable]) -> Any:
    """Its values at some places that are spread along `dims`, in NumPy or in Dask."""
    count = round(_SAMPLE ** (1 / len(dims)))
    chosen = {}
    for dim in dims:
        ends = np.cumsum([0, *variable.chunksizes.get(dim, [variable.sizes[dim]])])
        chunks = np.unique(((np.arange(_CHUNKS) + 0.5) / _CHUNKS * (len(ends) - 1)).astype(int))
        spans = [np.linspace(ends[k], ends[k + 1] - 1, count // len(chunks)) for k in chunks]
        chosen[dim] = np.unique(np.concatenate(spans).round().astype(int))
    return variable.isel(chosen).data


def pixels_at_plots(x: np.ndarray, y: np.ndarray, xy: np.ndarray) -> tuple[np.ndarray, ...]:
    """Some of the plots `xy` that lie on a grid with these axes, and their rows and columns."""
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
    fitted: np.ndarray  # (plot,)
    compared: np.ndarray  # the places among those of the plots that lie on the target
    tolerance: UnitTolerance

    def __call__(self, at_plots: np.ndarray, elsewhere: np.ndarray) -> None:
        """The target's values at the `compared` plots, and at a sample of its places."""
        codes = codes_of(self.fitted)
        at_plots = np.where(is_sentinel(at_plots, codes), np.nan, at_plots)
        with np.errstate(divide="ignore", invalid="ignore"):
            ratios = np.abs(at_plots / self.fitted[self.compared])
        ratios = ratios[np.isfinite(ratios) & (ratios > 0)]
        values = elsewhere[np.isfinite(elsewhere) & ~is_sentinel(elsewhere, codes)]
        if len(ratios) >= _FEWEST:
            most = self.tolerance.at_plots
            if max(np.mean(ratios > most), np.mean(ratios < 1 / most)) >= _MOST:
                self._refuse(f"At the plots it is {np.median(ratios):.3g} times what was fitted")
        elif len(values) and self.tolerance.factors and self._is_rescaled(values):
            self._refuse(
                f"It runs from {values.min():.4g} to {values.max():.4g}, and at the plots from "
                f"{self.fitted.min():.4g} to {self.fitted.max():.4g}"
            )

    def _is_rescaled(self, values: np.ndarray) -> bool:
        """Whether nearly all the values are unlike the plots', and like them in another unit."""
        low, high = self.fitted.min(), self.fitted.max()
        width, limit = high - low, _TINY * np.abs(self.fitted).max()

        def share_within(converted: np.ndarray, margin: float) -> float:
            return float(np.mean((converted >= low - margin) & (converted <= high + margin)))

        is_outside = share_within(values, width / 2) < 1 - _MOST
        is_shrunk = np.count_nonzero(values) >= 30 and np.abs(values).max() <= limit
        is_shrunk &= np.mean(np.abs(self.fitted) <= limit) < 0.25
        converted = [values * factor**way for factor in self.tolerance.factors for way in (1, -1)]
        if min(abs(np.median(each) - _KELVIN) for each in (values, self.fitted)) < _WEATHER:
            converted += [values + _KELVIN, values - _KELVIN]
        is_explained = any(share_within(each, width / 4) >= _MOST for each in converted)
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
    plot: Places  # any one, for its covariates
    fullest_top: float  # the largest share that a fitted profile has in its top bin
    most_novel: float  # when turned over, for a profile to count as upside down

    @classmethod
    def of(
        cls, reader: SignalReader, support: Support, sites: Sites, *, is_reversed: bool
    ) -> "WayUpCheck | None":
        """None where nothing can be told. `is_reversed`: the heights are not in the fit's order."""
        profiles = sites.signal[sites.has_profile]
        if not is_energy(profiles):
            return None
        shares = _as_shares(profiles)
        have_ground = np.median(shares[:, 0]) > 2 * _EMPTY
        if not have_ground and not is_reversed:
            return None
        plot = sites[np.flatnonzero(sites.has_plot)[:1]]
        # With both signs, a young stand need not be like the plots even when it is turned over.
        most_novel = np.inf if have_ground and is_reversed else _NEARLY_FITTED
        return cls(reader, support, plot, float(shares[:, -1].max()), most_novel)

    def __call__(self, values: np.ndarray) -> None:
        """Some of the target's profiles, (..., height)."""
        values = np.asarray(values, float).reshape(-1, values.shape[-1])
        values = values[np.nansum(values, axis=1) > 0]
        # The map itself refuses odd totals, and says what there is to say.
        with accepting("profile-totals"), gathering(quiet=True, local=True):
            signal = self.reader(values, np.full(len(values), np.nan), None)
        if not len(signal):
            return
        places = self.plot[np.zeros(len(signal), int)]
        traits = len(self.support.traits.names)
        as_given, turned = (
            self.support.by_cause(replace(places, signal=each))[:, :traits].max(axis=1)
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
