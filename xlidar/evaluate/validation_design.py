"""Which sites `Fit.validate` leaves out together, which it tests, and how much each counts.

A site is a fitted place with a plot, a LiDAR profile or both, and a row is its index. In go the fit
and a sample of the map's places. The folds are matched to the map's distances from the data
(`matched_folds.py`), and weights remove what mismatch is left. Squares of ground also serve as
areas, whose intervals are checked (`area_coverage.py`). Those of level k have 4^k hectares. Nothing
is predicted here: that is left to `validation_run.py`.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from xlidar.cube.fit_data import FitData
from xlidar.errors import InputError, warn
from xlidar.evaluate.area_coverage import AreaPlan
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
from xlidar.evaluate.target_sample import TargetSample
from xlidar.evaluate.weights import tilted

_MOST_PLOTS = 5_000  # that are tested
# The share of the sites that may lie in a square of another fold. With more, the folds do not count
# as leaving whole squares out.
_MOST_STRAYS = 0.1


@dataclass(frozen=True)
class ValidationDesign:
    """The folds, the tested sites and their weights."""

    matched: Division  # the folds at the map's distances
    plots: np.ndarray  # the rows of the sites that are tested as plots
    profiles: np.ndarray  # and of those that are tested as profiles
    plot_weights: np.ndarray  # (plot,), with which they stand for ground without LiDAR
    profile_weights: np.ndarray  # (profile,)
    areas: AreaPlan
    matched_levels: list[int]  # the sizes of area that the `matched` folds leave out whole
    wider: Division | None  # further folds of larger squares, if other sizes need them
    # Median distances in metres (2, 2). The rows are from the map, and from a left-out site to the
    # other folds. The columns are to the nearest plot, and to the nearest profile.
    distances: np.ndarray

    @classmethod
    def of(cls, fit: FitData, target_sample: TargetSample, seed: int) -> Self:
        sites = fit.model.sites
        # Groups, such as stands, are left out whole if the map's places are not in the fitted ones.
        unknown_groupings = np.flatnonzero(~target_sample.knows_groups)
        unit = whole_units(sites, unknown_groupings, is_located=fit.schema.is_located)
        squares = Squares(sites.xy.min(axis=0), 100 / fit.length_unit.per_coordinate)
        if not fit.schema.is_located:
            return cls._at_random(fit, unit, squares, seed)

        to_plots = Distances.of(sites.xy, sites.has_plot, target_sample.xy)
        to_lidar = None
        if sites.has_profile.any() and not target_sample.has_lidar.all():
            to_lidar = Distances.of(
                sites.xy, sites.has_profile, target_sample.xy[~target_sample.has_lidar]
            )
        fold, level = matched_folds(sites, unit, squares, to_plots, to_lidar, seed)
        is_in_areas = sites.has_profile if sites.has_profile.any() else sites.has_plot
        areas = AreaPlan.of(squares, sites.xy, np.flatnonzero(is_in_areas), seed)

        matched = Division.of(fit, fold)
        matched_levels = []
        if level is not None:
            square_fold = fold_of_square(fold, squares.labels(sites.xy, level))
            if np.mean(square_fold != fold) <= _MOST_STRAYS:
                matched = Division.of(fit, fold, square_fold)
                matched_levels = [area_level for area_level in areas.levels if area_level <= level]
        wider = None
        if matched_levels != areas.levels:
            wider = Division.of(fit, deal(sites, squares.labels(sites.xy, areas.levels[-1]), seed))

        plots = _tested_plots(fit, matched, seed)
        profiles = matched.testable(areas.rows[sites.has_profile[areas.rows]])
        medians = (
            _median_distances(to_plots, fold, plots),
            _median_distances(to_lidar, fold, profiles),
        )
        return cls(
            matched,
            plots,
            profiles,
            plot_weights=_distance_weights(to_lidar or to_plots, fold, plots),
            profile_weights=_distance_weights(to_lidar, fold, profiles),
            areas=areas,
            matched_levels=matched_levels,
            wider=wider,
            distances=np.transpose(medians) * fit.length_unit.per_coordinate,
        )

    @classmethod
    def _at_random(cls, fit: FitData, unit: np.ndarray, squares: Squares, seed: int) -> Self:
        """Make random folds for plots with no coordinates, and so no distances and no areas."""
        division = Division.of(fit, random_folds(fit.model.sites, unit, seed))
        plots = _tested_plots(fit, division, seed)
        no_rows = np.empty(0, int)
        return cls(
            division,
            plots,
            profiles=no_rows,
            plot_weights=np.ones(len(plots)),
            profile_weights=np.empty(0),
            areas=AreaPlan(squares, [], no_rows),
            matched_levels=[],
            wider=None,
            distances=np.full((2, 2), np.nan),
        )


def _tested_plots(fit: FitData, division: Division, seed: int) -> np.ndarray:
    """Return the rows of the plots that can be left out, or of a sample if they are very many."""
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


def _distance_weights(
    distances: Distances | None, fold: np.ndarray, rows: np.ndarray
) -> np.ndarray:
    """Weight these rows to be as far from the other folds as the map is from the data."""
    even = np.ones(len(rows))
    if distances is None or not len(rows):
        return even
    log_distances = distances.on_log_scale(distances.left_out(fold, rows))
    margin = (
        2 * log_distances.std() / np.sqrt(len(log_distances))
    )  # A closer match would only add noise.
    wanted = np.clip(
        log_distances.mean(), distances.map_log_mean - margin, distances.map_log_mean + margin
    )
    return tilted(even, log_distances, wanted)


def _median_distances(
    distances: Distances | None, fold: np.ndarray, rows: np.ndarray
) -> np.ndarray:
    """Return the median distance from the map, and that from the rows to the other folds."""
    if distances is None or not len(rows):
        return np.full(2, np.nan)
    return np.array([np.median(distances.map_distances), np.median(distances.left_out(fold, rows))])
