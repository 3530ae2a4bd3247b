"""Leave out each fold of `Fit.validate` in turn, and gather what is predicted for it.

A `ValidationDesign` says which sites (fitted places with a plot or a LiDAR profile) are in each
fold. Each tested site is predicted without its own LiDAR and with it, for `map_scores.py`. At the
sites of the test areas, which are squares of ground, the response is also drawn jointly, for
`area_coverage.py`. Those draws are compared with a truth that is drawn from the whole fit.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from xlidar.cube.fit_data import FitData
from xlidar.evaluate import left_out
from xlidar.evaluate.area_coverage import TOO_FEW, AreaCheck, check_areas
from xlidar.evaluate.map_scores import LeftOutPredictions
from xlidar.evaluate.target_sample import TargetSample, fitted_profiles
from xlidar.evaluate.validation_design import ValidationDesign
from xlidar.models.mixtures import Predictive
from xlidar.models.sites import Sites, concatenate

_DRAWS_IN_THE_TAILS = 5  # there are enough joint draws for this many to lie outside an interval
_JOINT_DRAWS = 100, 2_000  # at least and at most


class ValidationRun:
    """Makes a validation's predictions.

    Joint draws are (site, column, draw) at the areas' sites, and NaN where none was made. A numeric
    response has one column, and a response of classes one for each class.
    """

    def __init__(
        self,
        fit: FitData,
        target_sample: TargetSample,
        design: ValidationDesign,
        interval: float,
        seed: int,
    ) -> None:
        self._fit = fit
        self._target_sample = target_sample
        self._design = design
        self._interval = interval
        self._rng = np.random.default_rng(seed)
        self._draw_count = int(np.clip(round(_DRAWS_IN_THE_TAILS / (1 - interval)), *_JOINT_DRAWS))
        self._area_sites = fit.model.sites[design.areas.rows]

    @property
    def steps(self) -> int:
        """The number of folds in all, for a progress bar."""
        return sum(len(each.numbers) for each in (self._design.matched, self._design.wider) if each)

    def results(self, bar: Any) -> tuple[LeftOutPredictions, list[list[AreaCheck]]]:
        """Return the predictions and, for each response, the check of each size of area."""
        fit = self._fit
        design = self._design
        rows = np.union1d(design.plots, design.profiles)
        tested = _with_fitted_profiles(fit.model.sites, fit.model.sites[rows])
        fold = design.matched.fold[rows]
        by_fold = []
        drawn = self._no_draws()
        for fold_model in design.matched.models(fit, np.union1d(rows, design.areas.rows)):
            if (is_in_fold := fold == fold_model.number).any():
                by_fold.append(self._predicted(fold_model, tested[is_in_fold]))
            if design.matched_levels:
                self._draw(fold_model, design.matched, drawn)
            bar.update()
        drawn_wider = self._no_draws()
        if design.wider:
            for fold_model in design.wider.models(fit, design.areas.rows):
                self._draw(fold_model, design.wider, drawn_wider)
                bar.update()
        truth = self._truth()

        # Each fold gave its sites without their LiDAR, and then the same with it.
        order = np.argsort(np.append(2 * fold, 2 * fold + 1), kind="stable")
        without_lidar, with_lidar = np.argsort(order).reshape(2, -1)
        by_response = [left_out.joined(each) for each in zip(*by_fold, strict=True)]
        profiles = np.searchsorted(rows, design.profiles)
        predictions = LeftOutPredictions(
            sites=tested,
            plots=np.searchsorted(rows, design.plots),
            profiles=profiles,
            plot_weights=design.plot_weights,
            profile_weights=design.profile_weights,
            without_lidar=[left_out.at_rows(each, without_lidar) for each in by_response],
            with_lidar=[left_out.at_rows(each, with_lidar) for each in by_response],
            fitted=left_out.distributions(fit.predictor(left_out.DRAWS), tested[profiles]),
            replicates=truth[np.isin(design.areas.rows, design.profiles)],
        )
        return predictions, self._check_areas(drawn, drawn_wider, truth)

    def _predicted(self, fold_model: left_out.FoldModel, sites: Sites) -> list[Predictive]:
        """Predict each response at the sites without their LiDAR, and then with any they have."""
        predictor = fold_model.model.predictor(fold_model.draws, left_out.DRAWS)
        places = concatenate(
            self._target_sample.like_the_map(sites, with_lidar=False),
            self._target_sample.like_the_map(sites[sites.has_profile], with_lidar=True),
        )
        without_lidar = np.arange(len(sites))
        with_lidar = np.where(
            sites.has_profile, len(sites) + np.cumsum(sites.has_profile) - 1, without_lidar
        )
        rows = np.append(without_lidar, with_lidar)
        return [left_out.at_rows(each, rows) for each in left_out.distributions(predictor, places)]

    def _no_draws(self) -> np.ndarray:
        return np.full((len(self._area_sites), self._fit.schema.columns, self._draw_count), np.nan)

    def _draw(
        self, fold_model: left_out.FoldModel, division: left_out.Division, drawn: np.ndarray
    ) -> None:
        """Fill in the rows of `drawn` that lie in this fold's squares."""
        is_in_fold = division.square_fold[self._design.areas.rows] == fold_model.number
        if not is_in_fold.any():
            return
        sites = self._area_sites[is_in_fold]
        places = self._target_sample.like_the_map(sites, with_lidar=False)
        values = left_out.joint_draws(
            fold_model.model, fold_model.draws, places, self._draw_count, self._rng
        )
        if not sites.has_profile.any():  # The truth is then measured, with its known error.
            for response, response_sites in enumerate(sites.by_response()):
                errors = self._rng.standard_normal((len(sites), self._draw_count))
                values[:, response] += np.nan_to_num(response_sites.response_sd)[:, None] * errors
        drawn[is_in_fold] = values

    def _truth(self) -> np.ndarray:
        """Return the whole fit's joint draws given the profiles, or else the measured values."""
        fit = self._fit
        sites = self._area_sites
        if sites.has_profile.any():
            places = sites.only_places()
            return left_out.joint_draws(fit.model, fit.draws, places, self._draw_count, self._rng)
        columns = []
        for response, response_sites in zip(fit.schema.responses, sites.by_response(), strict=True):
            values = response_sites.response[:, None]
            if response.categories:
                is_class = values == np.arange(len(response.categories))
                values = np.where(np.isnan(values), np.nan, is_class)
            columns.append(values)
        return np.hstack(columns)[..., None]

    def _check_areas(
        self, drawn: np.ndarray, drawn_wider: np.ndarray, truth: np.ndarray
    ) -> list[list[AreaCheck]]:
        """Check each response at each size of square, by the folds that left that size out."""
        plan = self._design.areas
        responses = self._fit.schema.responses
        if not plan.levels:
            return [[TOO_FEW] * len(plan.hectares) for _ in responses]
        region = plan.squares.labels(self._area_sites.xy, plan.levels[-1])
        checks: list[list[AreaCheck]] = [[] for _ in responses]
        for level in plan.levels:
            area = plan.squares.labels(self._area_sites.xy, level)
            values = drawn if level in self._design.matched_levels else drawn_wider
            for response, variable in enumerate(responses):
                columns = slice(response, None if variable.categories else response + 1)
                draws_and_truth = values[:, columns], truth[:, columns]
                drawn_area = np.where(
                    np.isnan(values[:, response, 0] + truth[:, response, 0]), -1, area
                )
                checks[response].append(
                    check_areas(drawn_area, region, *draws_and_truth, self._interval)
                )
        return checks


def _with_fitted_profiles(sites: Sites, tested: Sites) -> Sites:
    """Give each tested plot that has no profile any that another site has at its place and date."""
    lacking = np.flatnonzero(~tested.has_profile)
    rows = fitted_profiles(sites, tested[lacking])
    signal = tested.signal.copy()
    signal[lacking[rows >= 0]] = sites.signal[rows[rows >= 0]]
    return replace(tested, signal=signal)
