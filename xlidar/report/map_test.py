"""What `Fit.validate` found for one response, as the page tells it."""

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
_SAME_SHARE = 0.02  # within which a validation's share of LiDAR is the map's
_SITE_HECTARES = 0.04  # roughly, of a plot or a footprint
_SPARSE = 0.05
_ROUNDING = 1e-6
_LITTLE_SKILL = 0.2  # an R² at which a map's error is only a tenth less than that of the mean
# Single plots' intervals are too narrow if they fall so far short, and that is so unlikely.
_SHORTFALL, _CHANCE = 0.07, 0.01


class MapScore(NamedTuple):
    """The error at a single plot, on some of the map."""

    has_lidar: bool | None  # None for the whole map
    share: float  # of the area
    rmse: float
    r2: float
    coverage: float
    n: float

    @classmethod
    def of(cls, has_lidar: bool | None, share: float, scores: dict[str, float]) -> Self:
        return cls(has_lidar, share, *(scores[name] for name in ("rmspe", "r2", "coverage", "n")))

    @property
    def has_skill(self) -> bool:
        return not self.r2 < _LITTLE_SKILL


class AreaSize(NamedTuple):
    """How the intervals of left-out areas of one size did."""

    hectares: float
    coverage: float  # NaN if they were too few to tell
    areas: int
    too_narrow: bool


@dataclass(frozen=True)
class MapTest:
    interval: float
    lidar_share: float
    scores: dict[str, float]  # at the plots, by the names of `Fit.score`
    whole: MapScore
    grounds: list[MapScore]  # with LiDAR and without, if the map has both; or else the whole
    sizes: list[AreaSize]
    guess: float  # the RMSE of the plots' mean; or for classes, the commonest one's share
    plot_distance: float  # the median, from the ground that was tested for to a plot
    sites: int  # that were fitted

    @classmethod
    def of_each(cls, fit: FitData, validation: Any, share: float = math.nan) -> list[Self | None]:
        """For each response. There are none if `validation` is False, or says why it is lacking.

        `share` is the part of the map that has LiDAR, if that is known apart from the validation.
        """
        if validation is False or isinstance(validation, str):
            return [None] * len(fit.parts)
        _check(fit, validation)
        if math.isnan(share):
            share = float(validation["lidar_share"])
        return [cls._of(part, _own(fit, part, validation), share) for part in fit.parts]

    @classmethod
    def _of(cls, fit: FitData, validation: xr.Dataset, share: float) -> Self:
        """For a fit of one response."""
        scores = _scores(validation.sel(check="plots"), "")
        flown, unflown = (_scores(validation.sel(ground=each), "map_") for each in _GROUNDS)
        is_for_other_ground = abs(share - float(validation["lidar_share"])) > _SAME_SHARE
        if fit.schema.signal and is_for_other_ground and flown["n"]:
            scores = _mixed(flown, unflown, share)
        whole = MapScore.of(None, 1.0, scores)
        grounds = [whole]
        if fit.schema.signal and _ROUNDING < share < 1 - _ROUNDING:
            grounds = [MapScore.of(True, share, flown), MapScore.of(False, 1 - share, unflown)]

        values = fit.model.sites.response[fit.model.sites.has_plot]
        guess = values.std()
        if fit.schema.categories:
            guess = np.bincount(values.astype(int)).max() / len(values)
        elif whole.r2 < 1:  # as the test weighted the plots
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
        """The ground that most of the map is, of those whose error is known."""
        known = [each for each in self.grounds if math.isfinite(each.rmse) and each.share >= 0.5]
        return known[0] if known else self.whole

    @property
    def told(self) -> list[AreaSize]:
        """The sizes of which there were enough areas to tell."""
        return [each for each in self.sizes if math.isfinite(each.coverage)]

    @property
    def are_squares_sparse(self) -> bool:
        """Whether the fitted sites cover little of the largest squares that were left out."""
        largest = self.told[-1]
        return self.sites * _SITE_HECTARES < _SPARSE * largest.areas * largest.hectares

    @property
    def narrowest(self) -> AreaSize | None:
        """The size whose intervals held least often, if those of any were too narrow."""
        failed = [each for each in self.told if each.too_narrow]
        return min(failed, key=lambda each: each.coverage, default=None)

    @property
    def fails_at_plots(self) -> bool:
        """Whether the intervals of single places held clearly less often than they should."""
        coverage, count = self.whole.coverage, self.whole.n
        if not coverage < self.interval - _SHORTFALL:
            return False
        return bool(bdtr(round(coverage * count), round(count), self.interval) < _CHANCE)

    def warning(self, response: str) -> str:
        """A sentence for those who may not see the page. It is empty if the intervals held."""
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
    is_dataset = isinstance(validation, xr.Dataset)
    if not is_dataset or "check" not in validation.dims or "interval" not in validation.attrs:
        raise InputError(
            f"validation must be the Dataset of fit.validate, or False; got {validation!r:.80}."
        )
    if validation.attrs.get("xlidar_fit", fit.fingerprint()) != fit.fingerprint():
        raise InputError("The validation comes from another fit. Make it with this one's validate.")


def _own(fit: FitData, part: FitData, validation: xr.Dataset) -> xr.Dataset:
    """With one response's variables under their plain names."""
    prefix = fit.schema.prefix(part.schema.response)
    names = [*_SCORES, *(f"map_{each}" for each in _SCORES), "area_coverage", "areas", "too_narrow"]
    own = {name: validation[prefix + name] for name in names if prefix + name in validation}
    shared = {
        name: validation[name] for name in ("lidar_share", "map_distance") if name in validation
    }
    return xr.Dataset(own | shared, attrs=validation.attrs)


def _scores(validation: xr.Dataset, start: str) -> dict[str, float]:
    return {name: float(validation.get(start + name, math.nan)) for name in _SCORES}


def _mixed(flown: dict[str, float], unflown: dict[str, float], share: float) -> dict[str, float]:
    """The scores of a map that has LiDAR on this share of it."""
    scores = {name: share * flown[name] + (1 - share) * unflown[name] for name in _SCORES}
    squared = share * flown["rmspe"] ** 2 + (1 - share) * unflown["rmspe"] ** 2
    return scores | {"rmspe": math.sqrt(squared), "n": (flown if share > 0.5 else unflown)["n"]}
