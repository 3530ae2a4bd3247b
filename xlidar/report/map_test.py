"""The test of a map's accuracy, as the HTML report tells it for one response.

In goes the Dataset of `Fit.validate`. That predicts left-out plots under the conditions of the map,
on ground with LiDAR and on ground without. It also leaves out whole squares of several sizes, to
see how often the intervals of areas hold. Out comes a `MapTest`, which the page's templates, the
workbook and the command put into words.

Coverage is the share of intervals that held the measured value, and `rmspe` is the root mean
squared prediction error. The LiDAR share is the part of the map's area that has LiDAR.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import xarray as xr
from scipy.special import bdtr

from xlidar.cube.fit_data import FitData
from xlidar.errors import InputError

_SCORES = ("rmspe", "r2", "coverage", "n", "bias", "accuracy", "brier")
_GROUNDS = ("with LiDAR", "without LiDAR")
_SAME_SHARE = 0.02  # within this, the validation's LiDAR share counts as the map's
_SITE_HECTARES = 0.04  # the rough area of a plot or a footprint
_SPARSE = 0.05  # the share of the squares' area below which the sites cover them sparsely
_ROUNDING = 1e-6  # a LiDAR share this close to 0 or 1 counts as none or all
_LITTLE_SKILL = 0.2  # an R² at which a map's error is only a tenth less than that of the mean
# Single plots' intervals are too narrow if their coverage falls short by more than `_SHORTFALL`,
# and a binomial test gives that a probability below `_CHANCE`.
_SHORTFALL = 0.07
_CHANCE = 0.01


class MapScore(NamedTuple):
    """The error of a prediction at a single plot, on ground with LiDAR, without, or on both."""

    has_lidar: bool | None  # None for the whole map
    share: float  # of the map's area
    rmse: float
    r2: float
    coverage: float
    n: float  # the number of plots tested

    @classmethod
    def of(cls, has_lidar: bool | None, share: float, scores: dict[str, float]) -> Self:
        return cls(has_lidar, share, *(scores[name] for name in ("rmspe", "r2", "coverage", "n")))

    @property
    def has_skill(self) -> bool:
        """Whether the map clearly beats the plots' mean. An unknown R² counts as skill."""
        return not self.r2 < _LITTLE_SKILL


class AreaSize(NamedTuple):
    """How the intervals of left-out areas of one size did."""

    hectares: float
    coverage: float  # NaN if the areas were too few to tell
    areas: int  # how many were left out
    too_narrow: bool


@dataclass(frozen=True)
class MapTest:
    """The findings of a validation for one response."""

    interval: float  # the intervals' nominal probability
    lidar_share: float
    scores: dict[str, float]  # at the plots, by the names of `Fit.score`
    whole: MapScore  # for the whole map
    grounds: list[MapScore]  # with LiDAR and without, if the map has both; or else the whole
    sizes: list[AreaSize]
    # How well one does with no map: the RMSE of predicting the plots' mean, or for classes, the
    # commonest one's share.
    guess: float
    plot_distance: float  # the median distance to a plot, over the ground that the test stands for
    sites: int  # the number that were fitted

    @classmethod
    def of_each(cls, fit: FitData, validation: Any, share: float = math.nan) -> list[Self | None]:
        """Return the test of each response.

        Each is None if `validation` is False, or is a text that says why there is none.

        `share` is the part of the map that has LiDAR, if that is known apart from the validation.
        """
        if validation is False or isinstance(validation, str):
            return [None] * len(fit.parts)
        _check(fit, validation)
        if math.isnan(share):
            share = float(validation["lidar_share"])
        return [cls._of(part, _select_response(fit, part, validation), share) for part in fit.parts]

    @classmethod
    def _of(cls, fit: FitData, validation: xr.Dataset, share: float) -> Self:
        """Return the test of a fit of one response, for a map with LiDAR on this `share`."""
        scores = _scores(validation.sel(check="plots"), "")
        with_lidar, without_lidar = (
            _scores(validation.sel(ground=each), "map_") for each in _GROUNDS
        )
        share_differs = abs(share - float(validation["lidar_share"])) > _SAME_SHARE
        if fit.schema.signal and share_differs and with_lidar["n"]:
            scores = _blend_scores(with_lidar, without_lidar, share)
        whole = MapScore.of(None, 1.0, scores)
        grounds = [whole]
        if fit.schema.signal and _ROUNDING < share < 1 - _ROUNDING:
            grounds = [
                MapScore.of(True, share, with_lidar),
                MapScore.of(False, 1 - share, without_lidar),
            ]

        values = fit.model.sites.response[fit.model.sites.has_plot]
        guess = values.std()
        if fit.schema.categories:
            guess = np.bincount(values.astype(int)).max() / len(values)
        elif whole.r2 < 1:  # this is the plots' sd, weighted as the test weighted them
            guess = whole.rmse / math.sqrt(1 - whole.r2)
        names = "hectares", "area_coverage", "areas", "too_narrow"
        sizes = map(AreaSize, *(validation[name].values.tolist() for name in names))
        distances = validation.get("map_distance")
        return cls(
            float(validation.attrs["interval"]),
            share,
            scores,
            whole,
            grounds,
            [each for each in sizes if each.areas],
            guess,
            math.nan if distances is None else float(distances.sel(check="plots")),
            len(fit.model.sites),
        )

    @property
    def main(self) -> MapScore:
        """The score of the kind of ground that covers most of the map, or else of the whole."""
        known = [
            score for score in self.grounds if math.isfinite(score.rmse) and score.share >= 0.5
        ]
        return known[0] if known else self.whole

    @property
    def told(self) -> list[AreaSize]:
        """The sizes of area of which enough were left out to estimate their coverage."""
        return [size for size in self.sizes if math.isfinite(size.coverage)]

    @property
    def are_squares_sparse(self) -> bool:
        """Whether the fitted sites cover little of the largest squares that were left out."""
        largest = self.told[-1]
        return self.sites * _SITE_HECTARES < _SPARSE * largest.areas * largest.hectares

    @property
    def narrowest(self) -> AreaSize | None:
        """The size whose intervals held least often, if those of any were too narrow."""
        failed = [size for size in self.told if size.too_narrow]
        return min(failed, key=lambda size: size.coverage, default=None)

    @property
    def fails_at_plots(self) -> bool:
        """Whether the intervals of single places held clearly less often than they should."""
        coverage = self.whole.coverage
        count = self.whole.n
        if not coverage < self.interval - _SHORTFALL:
            return False
        return bool(bdtr(round(coverage * count), round(count), self.interval) < _CHANCE)

    def warning(self, response: str) -> str:
        """Return a warning of too narrow intervals, for use off the page; empty if they held."""
        if worst := self.narrowest:
            tested, held = f"areas of about {worst.hectares:.3g} ha", worst.coverage
        elif self.fails_at_plots:
            tested, held = "single places", self.whole.coverage
        else:
            return ""
        return (
            f"The intervals of {response} are too narrow. In a test on {tested}, only {held:.0%} "
            f"of the {100 * self.interval:g}% intervals held."
        )


def _check(fit: FitData, validation: Any) -> None:
    """Refuse anything but a result of this fit's `validate`."""
    is_dataset = isinstance(validation, xr.Dataset)
    if not is_dataset or "check" not in validation.dims or "interval" not in validation.attrs:
        raise InputError(
            f"validation must be the Dataset of fit.validate, or False; got {validation!r:.80}."
        )
    if validation.attrs.get("xlidar_fit", fit.fingerprint()) != fit.fingerprint():
        raise InputError("The validation comes from another fit. Make it with this one's validate.")


def _select_response(fit: FitData, part: FitData, validation: xr.Dataset) -> xr.Dataset:
    """Return the variables of one response, `part`, without the prefix that names it."""
    prefix = fit.schema.prefix(part.schema.response)
    names = [*_SCORES, *(f"map_{each}" for each in _SCORES), "area_coverage", "areas", "too_narrow"]
    variables = {name: validation[prefix + name] for name in names if prefix + name in validation}
    shared = {
        name: validation[name] for name in ("lidar_share", "map_distance") if name in validation
    }
    return xr.Dataset(variables | shared, attrs=validation.attrs)


def _scores(validation: xr.Dataset, prefix: str) -> dict[str, float]:
    return {name: float(validation.get(prefix + name, math.nan)) for name in _SCORES}


def _blend_scores(
    with_lidar: dict[str, float], without_lidar: dict[str, float], share: float
) -> dict[str, float]:
    """Weight the two grounds' scores, for a map that has LiDAR on this share of it."""
    scores = {
        name: share * with_lidar[name] + (1 - share) * without_lidar[name] for name in _SCORES
    }
    squared = share * with_lidar["rmspe"] ** 2 + (1 - share) * without_lidar["rmspe"] ** 2
    return scores | {
        "rmspe": math.sqrt(squared),
        "n": (with_lidar if share > 0.5 else without_lidar)["n"],
    }
