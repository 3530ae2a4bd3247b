"""A map's own test: the fit's data are left out as far from the rest as the map's places are.

`ground.py` samples the map, `matched_folds.py` divides the sites, and `left_out.py` predicts each
fold from the others. `map_scores.py` and `area_coverage.py` judge those predictions.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xlidar.cube.fit_data import FitData
from xlidar.errors import InputError, warn
from xlidar.evaluate import left_out
from xlidar.evaluate.area_coverage import TOO_FEW, AreaCheck, AreaPlan, check_areas
from xlidar.evaluate.ground import Ground, fitted_profiles
from xlidar.evaluate.map_scores import CHECKS, GROUNDS, Trial, map_totals
from xlidar.evaluate.matched_folds import (
    Distances,
    Squares,
    deal,
    matched_folds,
    random_folds,
    whole_units,
)
from xlidar.evaluate.scores import scores_over
from xlidar.evaluate.weights import tilted
from xlidar.inference.progress import progress_bar
from xlidar.models.contract import MOST_FOLDS, Predictive
from xlidar.models.sites import Sites, concatenate
from xlidar.options import check_flag, check_interval, check_seed
from xlidar.predict.labels import keeping_warnings, provenance
from xlidar.threads import serial_blas
from xlidar.workers import gathering

_MOST_PLOTS = 5_000  # that are tested
_DRAWS_IN_THE_TAILS = 5  # of the joint draws, that lie outside an interval
_JOINT_DRAWS = 100, 2_000  # at least and at most
_FAR_BEYOND = 3.0  # times as far from the data as the sites could be left out
_MAP_SCORES = ("rmspe", "r2", "coverage", "brier", "accuracy", "n")


@keeping_warnings
@gathering(local=True)
def validate(fit: FitData, target: Any, *, interval: float, seed: Any, progress: Any) -> xr.Dataset:
    interval = check_interval(interval)
    seed = check_seed(seed)
    shown = check_flag("progress", progress)
    ground = Ground.spanned_by(fit) if target is None else Ground.of_target(fit, target)
    with serial_blas():
        design = _Design.of(fit, ground, seed)
        steps = MOST_FOLDS * (1 + (design.wider_fold is not None))
        with progress_bar("Validating", steps, shown, unit="fold") as bar:
            run = _Run(fit, ground, design, interval, np.random.default_rng(seed), bar)
            trial, areas = run.results()
        of_checks, of_grounds = map_totals(fit, trial, ground.lidar_share, interval)
    found = _labelled(fit, ground, design, of_checks, of_grounds, areas)
    return found.assign_attrs(provenance(fit), interval=interval, seed=seed)


@dataclass(frozen=True)
class _Design:
    """Which sites are left out together, which are tested, and how much each of those counts."""

    fold: np.ndarray  # (site,)
    plots: np.ndarray  # the rows that are tested
    profiles: np.ndarray  # likewise
    plot_weights: np.ndarray  # (ground, plot)
    profile_weights: np.ndarray  # (profile,)
    areas: AreaPlan
    whole_level: int | None  # squares up to this level lie in one `fold`
    wider_fold: np.ndarray | None  # (site,), of the largest areas, if they do not
    distances: np.ndarray  # (2, check): the median of the map's, and of the left-out sites'

    @classmethod
    def of(cls, fit: FitData, ground: Ground, seed: int) -> "_Design":
        sites = fit.model.sites
        is_located = fit.schema.is_located
        unit = whole_units(sites, np.flatnonzero(~ground.knows_groups), is_located=is_located)
        squares = Squares(sites.xy.min(axis=0), 100 / fit.length_unit.per_coordinate)
        none = np.empty(0, int)
        if not is_located:
            fold = random_folds(sites, unit, seed)
            plots = _testable(fit, fold, np.flatnonzero(sites.has_plot), seed)
            weights = np.ones((len(GROUNDS), len(plots)))
            areas = AreaPlan(squares, [], none)
            unknown = np.full((2, len(CHECKS)), np.nan)
            return cls(fold, plots, none, weights, np.empty(0), areas, None, None, unknown)

        flown = ground.xy[ground.has_lidar]
        unflown = ground.xy[~ground.has_lidar]
        to_plots = Distances.of(sites.xy, sites.has_plot, ground.xy)
        to_lidar = None
        if sites.has_profile.any() and len(unflown):
            to_lidar = Distances.of(sites.xy, sites.has_profile, unflown)
        fold, level = matched_folds(sites, unit, squares, to_plots, to_lidar, seed)

        has_lidar = sites.has_profile if sites.has_profile.any() else sites.has_plot
        areas = AreaPlan.of(squares, sites.xy, np.flatnonzero(has_lidar), seed)
        wider_fold = None
        if areas.levels and (level is None or areas.levels[-1] > level):
            wider_fold = deal(sites, squares.labels(sites.xy, areas.levels[-1]), seed)

        plots = _testable(fit, fold, to_plots.rows, seed)
        profiles = areas.rows[np.isin(fold[areas.rows], left_out.possible_folds(fit, fold))]
        profiles = profiles if sites.has_profile.any() else none
        on_flown = _weights(Distances.of(sites.xy, sites.has_plot, flown), fold, plots)
        on_unflown = _weights(to_lidar or to_plots, fold, plots)
        on_profiles = _weights(to_lidar, fold, profiles)
        distances = np.transpose(
            [_medians(to_plots, fold, plots), _medians(to_lidar, fold, profiles)]
        )
        distances *= fit.length_unit.per_coordinate
        weights = np.array([on_flown, on_unflown])
        return cls(fold, plots, profiles, weights, on_profiles, areas, level, wider_fold, distances)


def _testable(fit: FitData, fold: np.ndarray, plots: np.ndarray, seed: int) -> np.ndarray:
    """Those `plots` whose folds can be left out, or a sample of them."""
    plots = plots[np.isin(fold[plots], left_out.possible_folds(fit, fold))]
    if not len(plots):
        raise InputError(
            "The plots are too few to validate: whichever are left out, the rest have under three "
            "distinct values. Fit more plots, or look at fit.residuals()."
        )
    return np.sort(np.random.default_rng(seed).permutation(plots)[:_MOST_PLOTS])


def _weights(distances: Distances | None, fold: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """With which those rows are as far from the other folds as the map is from the data."""
    even = np.ones(len(rows))
    if distances is None or not len(distances.of_map):
        return even
    return tilted(even, distances.on_log_scale(distances.left_out(fold, rows)), distances.usual)


def _medians(distances: Distances | None, fold: np.ndarray, rows: np.ndarray) -> np.ndarray:
    if distances is None or not len(rows):
        return np.full(2, np.nan)
    return np.array([np.median(distances.of_map), np.median(distances.left_out(fold, rows))])


@dataclass(frozen=True)
class _Run:
    """Leaves out each fold of a design in turn."""

    fit: FitData
    ground: Ground
    design: _Design
    interval: float
    rng: np.random.Generator
    bar: Any

    def results(self) -> tuple[Trial, list[list[AreaCheck]]]:
        """The predictions; and for each response, the check of each size of area."""
        fit, design = self.fit, self.design
        sites = fit.model.sites
        rows = np.union1d(design.plots, design.profiles)
        tested = _with_fitted_profiles(sites, sites[rows])
        narrow = [level for level in design.areas.levels if self._is_whole(level)]
        parts: list[list[Predictive]] = []
        order = []
        drawn = self._no_draws()
        for reduced in left_out.reduced_models(fit, design.fold, rows):
            own = np.flatnonzero(design.fold[rows] == reduced.number)
            is_flown = tested.has_profile[own]
            places = concatenate(
                self.ground.like_the_map(tested[own], with_lidar=False),
                self.ground.like_the_map(tested[own[is_flown]], with_lidar=True),
            )
            predictor = reduced.model.predictor(reduced.draws, left_out.DRAWS)
            parts.append(left_out.distributions(predictor, places))
            order += [own, len(rows) + own[is_flown]]
            if narrow:
                self._draw(reduced, design.fold, drawn)
            self.bar.update()

        at = np.zeros(2 * len(rows), int)
        at[np.concatenate(order)] = np.arange(sum(map(len, order)))
        without, given = at.reshape(2, -1)
        given = np.where(tested.has_profile, given, without)
        found = [left_out.joined(each) for each in zip(*parts, strict=True)]
        truth = self._truth()
        profiles = np.searchsorted(rows, design.profiles)
        trial = Trial(
            sites=tested,
            plots=np.searchsorted(rows, design.plots),
            profiles=profiles,
            plot_weights=design.plot_weights,
            profile_weights=design.profile_weights,
            without=[left_out.at_rows(each, without) for each in found],
            given=[left_out.at_rows(each, given) for each in found],
            fitted=left_out.distributions(fit.predictor(left_out.DRAWS), tested[profiles]),
            replicates=truth[np.isin(design.areas.rows, design.profiles)],
        )
        return trial, self._check_areas(drawn, truth)

    def _is_whole(self, level: int) -> bool:
        return self.design.whole_level is not None and level <= self.design.whole_level

    @property
    def _count(self) -> int:
        """Of the joint draws."""
        return int(np.clip(round(_DRAWS_IN_THE_TAILS / (1 - self.interval)), *_JOINT_DRAWS))

    def _no_draws(self) -> np.ndarray:
        shape = len(self.design.areas.rows), self.fit.schema.columns, self._count
        return np.full(shape, np.nan)

    def _draw(self, reduced: left_out.Reduced, fold: np.ndarray, drawn: np.ndarray) -> None:
        """Fill in that fold's rows of `drawn`, the response at the areas' sites."""
        rows = self.design.areas.rows
        if not (is_own := fold[rows] == reduced.number).any():
            return
        sites = self.fit.model.sites[rows[is_own]]
        places = self.ground.like_the_map(sites, with_lidar=False)
        values = left_out.joint_draws(reduced.model, reduced.draws, places, self._count, self.rng)
        if not sites.has_profile.any():  # The truth is then measured, with its known error.
            for at, each in enumerate(sites.by_response()):
                errors = self.rng.standard_normal((len(sites), self._count))
                values[:, at] += np.nan_to_num(each.response_sd)[:, None] * errors
        drawn[is_own] = values

    def _truth(self) -> np.ndarray:
        """At the areas' sites: the whole fit's joint draws given their profiles, or else the
        footprints' own values. It is (site, column, draw)."""
        fit = self.fit
        sites = fit.model.sites[self.design.areas.rows]
        if sites.has_profile.any():
            places = sites.only_places()
            return left_out.joint_draws(fit.model, fit.draws, places, self._count, self.rng)
        columns = []
        for outcome, own in zip(fit.schema.outcomes, sites.by_response(), strict=True):
            values = own.response[:, None]
            classes = np.arange(len(outcome.categories))
            columns.append(1.0 * (values == classes) + 0 * values if len(classes) else values)
        return np.hstack(columns)[..., None]

    def _check_areas(self, drawn: np.ndarray, truth: np.ndarray) -> list[list[AreaCheck]]:
        design, plan = self.design, self.design.areas
        outcomes = self.fit.schema.outcomes
        if not plan.levels:
            return [[TOO_FEW] * len(plan.hectares) for _ in outcomes]
        wider = self._no_draws()
        if design.wider_fold is not None:
            for reduced in left_out.reduced_models(self.fit, design.wider_fold, plan.rows):
                self._draw(reduced, design.wider_fold, wider)
                self.bar.update()
        xy = self.fit.model.sites.xy[plan.rows]
        region = plan.squares.labels(xy, plan.levels[-1])
        found: list[list[AreaCheck]] = [[] for _ in outcomes]
        for level in plan.levels:
            area = plan.squares.labels(xy, level)
            values = wider
            if self._is_whole(level):  # A cluster across a square's edge keeps its own fold.
                values = drawn
                fold = design.fold[plan.rows]
                is_split = np.bincount(area, fold != fold[np.unique(area, True)[1]][area]) > 0
                area = np.where(is_split[area], -1, area)
            for at, outcome in enumerate(outcomes):
                columns = slice(at, None if outcome.categories else at + 1)
                own = values[:, columns], truth[:, columns]
                is_known = ~np.isnan(own[0][:, 0, 0] + own[1][:, 0, 0])
                labels = np.where(is_known, area, -1)
                found[at].append(check_areas(labels, region, *own, self.interval))
        return found


def _with_fitted_profiles(sites: Sites, tested: Sites) -> Sites:
    """Give a plot with no profile any that was fitted, as another row, at its place and date."""
    lacking = np.flatnonzero(~tested.has_profile)
    rows = fitted_profiles(sites, tested[lacking])
    signal = tested.signal.copy()
    signal[lacking[rows >= 0]] = sites.signal[rows[rows >= 0]]
    return replace(tested, signal=signal)


def _labelled(
    fit: FitData,
    ground: Ground,
    design: _Design,
    of_checks: np.ndarray,
    of_grounds: np.ndarray,
    areas: list[list[AreaCheck]],
) -> xr.Dataset:
    schema = fit.schema
    found = scores_over(schema, of_checks, "check")
    on_grounds = scores_over(schema, of_grounds, "ground")
    for outcome, checks in zip(schema.outcomes, areas, strict=True):
        prefix = schema.prefix(outcome.name)
        for name in _MAP_SCORES:
            if prefix + name in on_grounds:
                found[f"{prefix}map_{name}"] = on_grounds[prefix + name]
        texts = {
            "area_coverage": "share of the left-out areas whose intervals held their means",
            "areas": "number of left-out areas",
            "too_narrow": "whether the areas' intervals miss more often than chance allows",
        }
        for (name, text), values in zip(texts.items(), zip(*checks, strict=True), strict=True):
            found[prefix + name] = "hectares", np.array(values), {"long_name": text}
    found["lidar_share"] = (), ground.lidar_share, {"long_name": "share of the map with LiDAR"}
    units = fit.length_unit.name
    each = zip(("map", "left_out"), ("map", "left-out sites"), design.distances, strict=True)
    for name, text, values in each:
        attrs = {"long_name": f"median distance from the {text} to the nearest", "units": units}
        found[f"{name}_distance"] = "check", values, attrs
    _warn_if_beyond_reach(design.distances, units)
    return found.assign_coords(
        check=list(CHECKS), ground=list(GROUNDS), hectares=design.areas.hectares
    )


def _warn_if_beyond_reach(distances: np.ndarray, units: str) -> None:
    for kind, (of_map, reached) in zip(("plots", "LiDAR"), distances.T, strict=True):
        if of_map > _FAR_BEYOND * reached:
            warn(
                f"Half of the map is over {of_map:,.0f} {units} from the {kind}, but the data span "
                f"too little ground to be tested at more than about {reached:,.0f} {units}. The "
                "map's real error may be larger than this validation says."
            )
            return
