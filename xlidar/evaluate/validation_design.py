"""Which sites a validation leaves out together, which it tests, and how much each counts."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from xlidar.cube.fit_data import FitData
from xlidar.errors import InputError, warn
from xlidar.evaluate.area_coverage import AreaPlan
from xlidar.evaluate.ground import TargetSample
from xlidar.evaluate.left_out import Division
from xlidar.evaluate.matched_folds import (
    Distances,
    Squares,
    deal,
    fold_of_square,
    matched_folds,
    random_folds,
    whole_units,
)
from xlidar.evaluate.weights import tilted

_MOST_PLOTS = 5_000  # that are tested
_MOST_STRAYS = 0.1  # of the sites, in squares of another fold; with more, the folds are not squares


@dataclass(frozen=True)
class ValidationDesign:
    matched: Division  # at the map's distances
    plots: np.ndarray  # the rows of the sites that are tested
    profiles: np.ndarray  # likewise
    plot_weights: np.ndarray  # (plot,), on ground without LiDAR
    profile_weights: np.ndarray  # (profile,)
    areas: AreaPlan
    matched_levels: list[int]  # those of the areas that the `matched` folds leave out whole
    wider: Division | None  # for any larger areas
    # In metres, to the nearest plot and to the nearest profile: (the map's or the folds', 2).
    distances: np.ndarray

    @classmethod
    def of(cls, fit: FitData, ground: TargetSample, seed: int) -> Self:
        sites = fit.model.sites
        new_groups = np.flatnonzero(~ground.knows_groups)
        unit = whole_units(sites, new_groups, is_located=fit.schema.is_located)
        squares = Squares(sites.xy.min(axis=0), 100 / fit.length_unit.per_coordinate)
        if not fit.schema.is_located:
            return cls._at_random(fit, unit, squares, seed)

        to_plots = Distances.of(sites.xy, sites.has_plot, ground.xy)
        to_lidar = None
        if sites.has_profile.any() and not ground.has_lidar.all():
            to_lidar = Distances.of(sites.xy, sites.has_profile, ground.xy[~ground.has_lidar])
        fold, level = matched_folds(sites, unit, squares, to_plots, to_lidar, seed)
        lidar = sites.has_profile if sites.has_profile.any() else sites.has_plot
        areas = AreaPlan.of(squares, sites.xy, np.flatnonzero(lidar), seed)

        matched = Division.of(fit, fold)
        matched_levels = []
        if level is not None:
            of_square = fold_of_square(fold, squares.labels(sites.xy, level))
            if np.mean(of_square != fold) <= _MOST_STRAYS:
                matched = Division.of(fit, fold, of_square)
                matched_levels = [each for each in areas.levels if each <= level]
        wider = None
        if matched_levels != areas.levels:
            wider = Division.of(fit, deal(sites, squares.labels(sites.xy, areas.levels[-1]), seed))

        plots = _tested_plots(fit, matched, seed)
        profiles = matched.testable(areas.rows[sites.has_profile[areas.rows]])
        medians = _medians(to_plots, fold, plots), _medians(to_lidar, fold, profiles)
        return cls(
            matched,
            plots,
            profiles,
            plot_weights=_weights(to_lidar or to_plots, fold, plots),
            profile_weights=_weights(to_lidar, fold, profiles),
            areas=areas,
            matched_levels=matched_levels,
            wider=wider,
            distances=np.transpose(medians) * fit.length_unit.per_coordinate,
        )

    @classmethod
    def _at_random(cls, fit: FitData, unit: np.ndarray, squares: Squares, seed: int) -> Self:
        """For plots with no coordinates, which have no distances and no areas."""
        division = Division.of(fit, random_folds(fit.model.sites, unit, seed))
        plots = _tested_plots(fit, division, seed)
        none = np.empty(0, int)
        return cls(
            division,
            plots,
            profiles=none,
            plot_weights=np.ones(len(plots)),
            profile_weights=np.empty(0),
            areas=AreaPlan(squares, [], none),
            matched_levels=[],
            wider=None,
            distances=np.full((2, 2), np.nan),
        )


def _tested_plots(fit: FitData, division: Division, seed: int) -> np.ndarray:
    """All that can be left out, or a sample of them."""
    plots = division.testable(np.flatnonzero(fit.model.sites.has_plot))
    if not len(plots):
        raise InputError(
            "The plots are too few to validate: whichever are left out, the rest have under three "
            "distinct values. Fit more plots, or look at fit.residuals()."
        )
    if untested := fit.model.sites.has_plot.sum() - len(plots):
        warn(
            f"{untested} plots were not validated, since without them the rest have under three "
            "distinct values. The map's real error may be larger than this validation says."
        )
    return np.sort(np.random.default_rng(seed).permutation(plots)[:_MOST_PLOTS])


def _weights(distances: Distances | None, fold: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """With which those rows are as far from the other folds as the map is from the data."""
    even = np.ones(len(rows))
    if distances is None or not len(rows):
        return even
    own = distances.on_log_scale(distances.left_out(fold, rows))
    margin = 2 * own.std() / np.sqrt(len(own))  # A closer match would only add noise.
    wanted = np.clip(own.mean(), distances.usual - margin, distances.usual + margin)
    return tilted(even, own, wanted)


def _medians(distances: Distances | None, fold: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Of the map's distances, and of those from the rows to the other folds: (2,)."""
    if distances is None or not len(rows):
        return np.full(2, np.nan)
    return np.array([np.median(distances.of_map), np.median(distances.left_out(fold, rows))])
