"""The error of the model behind the footprints, carried into the means of areas.

As in the hybrid estimator of GEDI's Level 4B, an area's error is g'z. The z are that model's
standardised parameters, and g is the mean slope of the response on them. Level 4B takes g from the
shots in the area. Here every pixel has slopes, so that g is the area's own and not its shots'.

The models square a linear predictor, so a shot with the response y has slopes near a sqrt(y) + b y.
A pixel's are that curve at its mapped mean. The curve is fitted to the shots around it, because
each stratum has its own model.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.spatial import KDTree

from xlidar.cube.fit_data import FitData
from xlidar.models.contract import Predictor, predicted_means
from xlidar.models.sites import Places, Revisits
from xlidar.predict.estimators import PlotSample
from xlidar.threads import serial_blas

_SHOTS_IN_A_PATCH = 100
_MOST_PATCHES = 2_000
_PRIOR_SHOTS = 1.0  # the weight of the curve of all the shots, in a patch's own
_LEFT_OUT_DRAWS = 20


@dataclass(frozen=True)
class SlopeMap:
    """A response's slopes at any place. It is small, and can be pickled."""

    centres: KDTree  # of the patches
    coefficients: np.ndarray  # (patch, 2, parameter)
    unit: float  # the shots' mean size

    @classmethod
    def learn(
        cls, xy: np.ndarray, values: np.ndarray, mapped: np.ndarray, slopes: np.ndarray
    ) -> Self:
        """From shots' places and `values`, what a map without each says there, and their slopes
        (shot, parameter) in the response's units."""
        unit = float(np.abs(values).mean())
        count = int(np.clip(len(xy) // _SHOTS_IN_A_PATCH, 1, _MOST_PATCHES))
        centres = KDTree(xy[np.random.default_rng(0).choice(len(xy), count, replace=False)])
        patch = centres.query(xy)[1]
        of_all = np.linalg.lstsq(_curves(values / unit), slopes)[0]

        x = _curves(mapped / unit)
        grams = np.tile(_PRIOR_SHOTS * np.eye(2), (count, 1, 1))
        np.add.at(grams, patch, x[:, :, None] * x[:, None])
        pulls = np.zeros((count, *of_all.shape))
        np.add.at(pulls, patch, x[:, :, None] * (slopes - x @ of_all)[:, None])
        return cls(centres, of_all + np.linalg.solve(grams, pulls), unit)

    def __call__(self, xy: np.ndarray, mapped: np.ndarray) -> np.ndarray:
        """At places with these mapped means: (place, parameter)."""
        own = self.coefficients[self.centres.query(xy)[1]]
        return np.einsum("pc,pck->pk", _curves(mapped / self.unit), own)


def _curves(values: np.ndarray) -> np.ndarray:
    return np.column_stack([np.sqrt(values.clip(0)), values])


@dataclass(frozen=True)
class ModelErrorSlopes:
    """The slopes of each of a fit's columns. Those of responses with no such error are zero."""

    maps: dict[int, SlopeMap]  # by column
    parameters: int  # the most that any has
    of_one_date: Predictor | None  # for change

    @classmethod
    def of(cls, fit: FitData) -> Self | None:
        if not fit.model_errors:
            return None
        maps = {}
        for column, relative in _by_column(fit).items():
            part = fit.parts[column]
            shots = part.model.sites[part.model.sites.has_plot]
            with serial_blas():
                left_out = part.model.leave_one_out(part.draws, _LEFT_OUT_DRAWS)
            mapped = left_out.moments(part.model.link)[0][0].mean(axis=1)
            own = relative[part.model.sites.has_plot[fit.model.sites.has_plot]]
            slopes = shots.response[:, None] * own
            xy = shots.xy * fit.schema.is_located
            maps[column] = SlopeMap.learn(xy, shots.response, mapped, slopes)
        of_one_date = FitData.predictor(fit, _LEFT_OUT_DRAWS) if fit.is_change else None
        return cls(maps, _most_parameters(fit), of_one_date)

    def __call__(self, places: Places, means: np.ndarray) -> np.ndarray:
        """From the mapped `means` (place, column) to (place, column times parameter).

        For change they are the later date's slopes less the earlier one's, so most of them cancels.
        """
        if not isinstance(places, Revisits):
            return self._at(places, means)
        assert self.of_one_date is not None
        before = predicted_means(self.of_one_date, places.before)
        return self._at(places, before + means) - self._at(places, before)

    def _at(self, places: Places, means: np.ndarray) -> np.ndarray:
        slopes = np.zeros((*means.shape, self.parameters))
        for column, slope_map in self.maps.items():
            own = slope_map(places.xy, means[:, column])
            slopes[:, column, : own.shape[1]] = own
        return slopes.reshape(len(means), means.shape[1] * self.parameters)


def sample_slopes(
    fit: FitData, sample: PlotSample, fitted: np.ndarray, shares: np.ndarray
) -> np.ndarray:
    """For a design-based estimate: the stratified mean of each region's own shots' slopes,
    (region, column times parameter). A region with no shots has that of them all.

    `fitted` gives the model's plot for each of the sample's. `shares` are (region, stratum).
    """
    plots = sample.plots
    region, stratum = plots["area"], plots["stratum"]
    found = np.zeros((len(shares), fit.schema.columns, _most_parameters(fit)))
    for column, relative in _by_column(fit).items():
        observed = plots["observed"][:, column]
        slopes = np.nan_to_num(observed)[:, None] * relative[fitted[plots["number"]]]
        counts = np.zeros(shares.shape)
        np.add.at(counts, (region, stratum), ~np.isnan(observed))
        weights = (shares / np.maximum(counts, 1))[region, stratum]
        sums = np.zeros((len(shares), slopes.shape[1]))
        np.add.at(sums, region, weights[:, None] * slopes)
        sums[~counts.any(axis=1)] = slopes.sum(axis=0) / max(counts.sum(), 1)
        found[:, column, : slopes.shape[1]] = sums
    return found.reshape(len(shares), -1)


def _by_column(fit: FitData) -> dict[int, np.ndarray]:
    names = enumerate(each.name for each in fit.schema.outcomes)
    return {column: fit.model_errors[name] for column, name in names if name in fit.model_errors}


def _most_parameters(fit: FitData) -> int:
    return max(each.shape[1] for each in fit.model_errors.values())
