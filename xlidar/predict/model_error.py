"""The error of a satellite's biomass model, carried into the means of areas.

Where a fit's "plots" are GEDI shots (footprints), their biomass was not measured but predicted by a
regression. The error in its coefficients is common to all shots, and does not average out.

As in the hybrid estimator of GEDI's Level 4B, an area's error is g'z. The z are that regression's
coefficients, standardised to independent normals, and g is the area's mean "slope": the derivative
of the response with respect to z. Level 4B takes g from the shots in the area, as `sample_slopes`
does for design-based estimates. For model-based ones, `ModelErrorSlopes` gives every pixel slopes,
so that g is the area's own and not its shots'.

The regressions square a linear predictor, so a shot with the response y has slopes near a sqrt(y) +
b y. A pixel's slopes are that curve at its mapped mean. Each of GEDI's strata has its own
regression, so the curve is fitted in "patches" of neighbouring shots. A "column" is one numeric
response, or one class. A "parameter" is one element of z, never one of the fit's own.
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
_PRIOR_SHOTS = 1.0  # how many shots' weight pulls a patch's curve towards the curve of all shots
_LEFT_OUT_DRAWS = 20  # posterior draws for the predicted means that the slopes are based on


@dataclass(frozen=True)
class SlopeMap:
    """A response's slopes at any place. It is small, and can be pickled."""

    centres: KDTree  # of the patches
    coefficients: np.ndarray  # (patch, 2, parameter): a and b
    unit: float  # the shots' mean absolute response, by which y is divided in the curve

    @classmethod
    def learn(
        cls, xy: np.ndarray, values: np.ndarray, mapped: np.ndarray, slopes: np.ndarray
    ) -> Self:
        """Fit each patch's curve, by ridge regression towards the curve of all the shots.

        The shots lie at `xy` (shot, 2), with the responses `values` and the leave-one-out
        predictions `mapped`. Their `slopes` (shot, parameter) are in the response's units.
        """
        unit = float(np.abs(values).mean())
        count = int(np.clip(len(xy) // _SHOTS_IN_A_PATCH, 1, _MOST_PATCHES))
        centres = KDTree(xy[np.random.default_rng(0).choice(len(xy), count, replace=False)])
        patch = centres.query(xy)[1]
        overall = np.linalg.lstsq(_curves(values / unit), slopes)[0]

        x = _curves(mapped / unit)
        grams = np.tile(_PRIOR_SHOTS * np.eye(2), (count, 1, 1))
        np.add.at(grams, patch, x[:, :, None] * x[:, None])
        cross_products = np.zeros((count, *overall.shape))
        np.add.at(cross_products, patch, x[:, :, None] * (slopes - x @ overall)[:, None])
        return cls(centres, overall + np.linalg.solve(grams, cross_products), unit)

    def __call__(self, xy: np.ndarray, mapped: np.ndarray) -> np.ndarray:
        """The slopes (place, parameter) at places with these coordinates and mapped means."""
        coefficients = self.coefficients[self.centres.query(xy)[1]]
        return np.einsum("pc,pck->pk", _curves(mapped / self.unit), coefficients)


def _curves(values: np.ndarray) -> np.ndarray:
    """The curve's two regressors, sqrt(y) and y: (place, 2)."""
    return np.column_stack([np.sqrt(values.clip(0)), values])


@dataclass(frozen=True)
class ModelErrorSlopes:
    """The slopes of each of a fit's columns. Those of responses with no such error are zero."""

    maps: dict[int, SlopeMap]  # by column
    parameters: int  # the most that any column has; the others are padded with zeros
    one_date_predictor: Predictor | None  # only in a fit of change between two dates

    @classmethod
    def of(cls, fit: FitData) -> Self | None:
        """Learn the slopes of a fit, or give None if none of its responses has such an error."""
        if not fit.model_errors:  # by response, each shot's slopes divided by its value
            return None
        maps = {}
        for column, relative in _relative_slopes(fit).items():
            part = fit.parts[column]  # the fit of this response alone
            # The sites are all the fitted locations. `has_plot` marks those with this response.
            shots = part.model.sites[part.model.sites.has_plot]
            with serial_blas():  # BLAS on one thread
                left_out = part.model.leave_one_out(part.draws, _LEFT_OUT_DRAWS)
            # Undo the response's transform, `link`: (1, shot, component). The predictive
            # distribution is an even mixture, with a component for each posterior draw or one for
            # them all.
            means, _ = left_out.moments(part.model.link)
            mapped = means[0].mean(axis=1)
            # `relative` has a row for each shot that has any response. Keep those with this one.
            of_shots = relative[part.model.sites.has_plot[fit.model.sites.has_plot]]
            slopes = shots.response[:, None] * of_shots
            xy = shots.xy * fit.schema.is_located  # Without coordinates, all fall in one patch.
            maps[column] = SlopeMap.learn(xy, shots.response, mapped, slopes)
        # A fit of change is a subclass of `FitData`, whose own method would predict the change.
        one_date_predictor = FitData.predictor(fit, _LEFT_OUT_DRAWS) if fit.is_change else None
        return cls(maps, _most_parameters(fit), one_date_predictor)

    def __call__(self, places: Places, means: np.ndarray) -> np.ndarray:
        """The slopes (place, column * parameter), from the mapped `means` (place, column).

        The `places` are the pixels or points that are predicted.

        For change they are the later date's slopes less the earlier one's, so most of the error
        cancels.
        """
        # `Revisits` are the same places at two dates, for a change.
        if not isinstance(places, Revisits):
            return self._at_one_date(places, means)
        assert self.one_date_predictor is not None
        before = predicted_means(self.one_date_predictor, places.before)
        return self._at_one_date(places, before + means) - self._at_one_date(places, before)

    def _at_one_date(self, places: Places, means: np.ndarray) -> np.ndarray:
        slopes = np.zeros((*means.shape, self.parameters))
        for column, slope_map in self.maps.items():
            column_slopes = slope_map(places.xy, means[:, column])
            slopes[:, column, : column_slopes.shape[1]] = column_slopes
        return slopes.reshape(len(means), means.shape[1] * self.parameters)


def sample_slopes(
    fit: FitData, sample: PlotSample, fitted: np.ndarray, shares: np.ndarray
) -> np.ndarray:
    """The stratified mean of the slopes of each area's own shots: (region, column * parameter).

    The regions are the areas, and then the pieces of ground that several share, which a total of
    them all must count once. A region with no shots in `sample` gets the mean of all shots.
    `fitted` gives each sampled shot's index among the shots that the model was fitted to. `shares`
    (region, stratum) are the sampling strata's shares of each region.
    """
    # A table with a row for each shot in each area that holds it. "number" is the shot's position
    # in `fitted`, and "observed" (row, column) has its responses, NaN where unmeasured.
    plots = sample.plots
    region, stratum = plots["area"], plots["stratum"]
    mean_slopes = np.zeros((len(shares), fit.schema.columns, _most_parameters(fit)))
    for column, relative in _relative_slopes(fit).items():
        observed = plots["observed"][:, column]
        slopes = np.nan_to_num(observed)[:, None] * relative[fitted[plots["number"]]]
        counts = np.zeros(shares.shape)
        np.add.at(counts, (region, stratum), ~np.isnan(observed))
        weights = (shares / np.maximum(counts, 1))[region, stratum]
        sums = np.zeros((len(shares), slopes.shape[1]))
        np.add.at(sums, region, weights[:, None] * slopes)
        sums[~counts.any(axis=1)] = slopes.sum(axis=0) / max(counts.sum(), 1)
        mean_slopes[:, column, : slopes.shape[1]] = sums
    return mean_slopes.reshape(len(shares), -1)


def _relative_slopes(fit: FitData) -> dict[int, np.ndarray]:
    """For each column that has such an error, the shots' slopes over their responses.

    Each array is (shot, parameter).
    """
    names = enumerate(each.name for each in fit.schema.responses)
    return {column: fit.model_errors[name] for column, name in names if name in fit.model_errors}


def _most_parameters(fit: FitData) -> int:
    return max(each.shape[1] for each in fit.model_errors.values())
