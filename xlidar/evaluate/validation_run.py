"""Leaving out each fold of a validation in turn, and gathering what is predicted for it."""

from dataclasses import replace
from typing import Any

import numpy as np

from xlidar.cube.fit_data import FitData
from xlidar.evaluate import left_out
from xlidar.evaluate.area_coverage import TOO_FEW, AreaCheck, check_areas
from xlidar.evaluate.ground import TargetSample, fitted_profiles
from xlidar.evaluate.map_scores import Trial
from xlidar.evaluate.validation_design import ValidationDesign
from xlidar.models.mixtures import Predictive
from xlidar.models.sites import Sites, concatenate

_DRAWS_IN_THE_TAILS = 5  # of the joint draws, that lie outside an interval
_JOINT_DRAWS = 100, 2_000  # at least and at most


class ValidationRun:
    """Joint draws are (site, column, draw) at the areas' sites, and NaN where none was made."""

    def __init__(
        self,
        fit: FitData,
        ground: TargetSample,
        design: ValidationDesign,
        interval: float,
        seed: int,
    ) -> None:
        self._fit = fit
        self._ground = ground
        self._design = design
        self._interval = interval
        self._rng = np.random.default_rng(seed)
        self._count = int(np.clip(round(_DRAWS_IN_THE_TAILS / (1 - interval)), *_JOINT_DRAWS))
        self._area_sites = fit.model.sites[design.areas.rows]

    @property
    def steps(self) -> int:
        """The folds in all."""
        return sum(len(each.numbers) for each in (self._design.matched, self._design.wider) if each)

    def results(self, bar: Any) -> tuple[Trial, list[list[AreaCheck]]]:
        """The predictions; and for each response, the check of each size of area."""
        fit, design = self._fit, self._design
        rows = np.union1d(design.plots, design.profiles)
        tested = _with_fitted_profiles(fit.model.sites, fit.model.sites[rows])
        fold = design.matched.fold[rows]
        parts = []
        drawn = self._no_draws()
        for reduced in design.matched.models(fit, np.union1d(rows, design.areas.rows)):
            if (is_own := fold == reduced.number).any():
                parts.append(self._predicted(reduced, tested[is_own]))
            if design.matched_levels:
                self._draw(reduced, design.matched, drawn)
            bar.update()
        wider = self._no_draws()
        if design.wider:
            for reduced in design.wider.models(fit, design.areas.rows):
                self._draw(reduced, design.wider, wider)
                bar.update()
        truth = self._truth()

        # Each fold gave its sites without their LiDAR, and then the same with it.
        order = np.argsort(np.append(2 * fold, 2 * fold + 1), kind="stable")
        without, given = np.argsort(order).reshape(2, -1)
        found = [left_out.joined(each) for each in zip(*parts, strict=True)]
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
        return trial, self._check_areas(drawn, wider, truth)

    def _predicted(self, reduced: left_out.Reduced, sites: Sites) -> list[Predictive]:
        """For each response: at the sites without LiDAR, and then with any of their own."""
        predictor = reduced.model.predictor(reduced.draws, left_out.DRAWS)
        places = concatenate(
            self._ground.like_the_map(sites, with_lidar=False),
            self._ground.like_the_map(sites[sites.has_profile], with_lidar=True),
        )
        without = np.arange(len(sites))
        given = np.where(sites.has_profile, len(sites) + np.cumsum(sites.has_profile) - 1, without)
        rows = np.append(without, given)
        return [left_out.at_rows(each, rows) for each in left_out.distributions(predictor, places)]

    def _no_draws(self) -> np.ndarray:
        return np.full((len(self._area_sites), self._fit.schema.columns, self._count), np.nan)

    def _draw(
        self, reduced: left_out.Reduced, division: left_out.Division, drawn: np.ndarray
    ) -> None:
        """Fill in the rows of `drawn` that lie in this fold's squares."""
        is_own = division.of_square[self._design.areas.rows] == reduced.number
        if not is_own.any():
            return
        sites = self._area_sites[is_own]
        places = self._ground.like_the_map(sites, with_lidar=False)
        values = left_out.joint_draws(reduced.model, reduced.draws, places, self._count, self._rng)
        if not sites.has_profile.any():  # The truth is then measured, with its known error.
            for at, each in enumerate(sites.by_response()):
                errors = self._rng.standard_normal((len(sites), self._count))
                values[:, at] += np.nan_to_num(each.response_sd)[:, None] * errors
        drawn[is_own] = values

    def _truth(self) -> np.ndarray:
        """The whole fit's joint draws given the profiles, or else the footprints' own values."""
        fit, sites = self._fit, self._area_sites
        if sites.has_profile.any():
            places = sites.only_places()
            return left_out.joint_draws(fit.model, fit.draws, places, self._count, self._rng)
        columns = []
        for outcome, own in zip(fit.schema.outcomes, sites.by_response(), strict=True):
            values = own.response[:, None]
            if outcome.categories:
                is_class = values == np.arange(len(outcome.categories))
                values = np.where(np.isnan(values), np.nan, is_class)
            columns.append(values)
        return np.hstack(columns)[..., None]

    def _check_areas(
        self, drawn: np.ndarray, wider: np.ndarray, truth: np.ndarray
    ) -> list[list[AreaCheck]]:
        plan = self._design.areas
        outcomes = self._fit.schema.outcomes
        if not plan.levels:
            return [[TOO_FEW] * len(plan.hectares) for _ in outcomes]
        region = plan.squares.labels(self._area_sites.xy, plan.levels[-1])
        found: list[list[AreaCheck]] = [[] for _ in outcomes]
        for level in plan.levels:
            area = plan.squares.labels(self._area_sites.xy, level)
            values = drawn if level in self._design.matched_levels else wider
            for at, outcome in enumerate(outcomes):
                columns = slice(at, None if outcome.categories else at + 1)
                own = values[:, columns], truth[:, columns]
                known = np.where(np.isnan(values[:, at, 0] + truth[:, at, 0]), -1, area)
                found[at].append(check_areas(known, region, *own, self._interval))
        return found


def _with_fitted_profiles(sites: Sites, tested: Sites) -> Sites:
    """Give a plot with no profile any that was fitted, as another row, at its place and date."""
    lacking = np.flatnonzero(~tested.has_profile)
    rows = fitted_profiles(sites, tested[lacking])
    signal = tested.signal.copy()
    signal[lacking[rows >= 0]] = sites.signal[rows[rows >= 0]]
    return replace(tested, signal=signal)
