"""Predict a fit's own sites, each by the model without the site's fold.

These are the tools of `validation_run.py`. A site is a fitted place with a plot, a LiDAR profile or
both, and a row is its index. The model is not refitted: `Model.without_folds` keeps the fitted
variances and ranges, and drops only the fold's data. A `Predictive` holds each place's predictive
distribution as a mixture of normals, in arrays (label, place, component).
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy.spatial import KDTree

from xlidar.cube.fit_data import FitData
from xlidar.models.contract import Draws, Model, Predictive, Predictor, batches
from xlidar.models.sites import Places
from xlidar.predict.joint_draws import draw_field

DRAWS = 24  # of the posterior, in a predictive mixture
_FEWEST_VALUES = 3  # of each response, that must remain without a fold
# Of very many sites, a fold is predicted from the nearest to each tested one, and a random sample.
_NEAREST_SITES = 48
_FARTHER_SITES = 10_000


class FoldModel(NamedTuple):
    """The model without the fold `number`, and its posterior draws."""

    number: int
    model: Model
    draws: Draws


@dataclass(frozen=True)
class Division:
    """A division of the sites into folds.

    Where whole squares of ground are left out, a site may lie in a square of another fold than its
    own. It is then left out with both.
    """

    fold: np.ndarray  # (site,)
    square_fold: np.ndarray  # (site,), the fold of the square that it lies in
    numbers: list[int]  # of the folds that can be left out, since enough plots remain

    @classmethod
    def of(cls, fit: FitData, fold: np.ndarray, square_fold: np.ndarray | None = None) -> Self:
        division = cls(fold, fold if square_fold is None else square_fold, np.unique(fold).tolist())
        numbers = [
            number for number in division.numbers if _leaves_enough(fit, division.is_kept(number))
        ]
        return replace(division, numbers=numbers)

    def is_kept(self, number: int) -> np.ndarray:
        """Return which sites (site,) remain when this fold is left out."""
        return (self.fold != number) & (self.square_fold != number)

    def testable(self, rows: np.ndarray) -> np.ndarray:
        """Return those of the `rows` whose folds can be left out."""
        return rows[np.isin(self.fold[rows], self.numbers)]

    def models(self, fit: FitData, tested: np.ndarray) -> Iterator[FoldModel]:
        """Yield the model without each fold in turn, for the folds that hold any `tested` row."""
        kept = {}
        for number in self.numbers:
            is_kept = self.is_kept(number)
            tested_in_fold = tested[~is_kept[tested]]
            if len(tested_in_fold):
                kept[number] = _rows_to_predict_from(fit, is_kept, tested_in_fold)
        models = fit.model.without_folds(fit.draws, self.fold, kept)
        for number, (model, draws) in zip(kept, models, strict=True):
            yield FoldModel(number, model, draws)


def _leaves_enough(fit: FitData, is_kept: np.ndarray) -> bool:
    """Whether every response has a few plots left, with distinct values unless it is classes."""
    for response, sites in zip(fit.schema.responses, fit.model.sites.by_response(), strict=True):
        values = sites.response[sites.has_plot & is_kept]
        if len(values if response.categories else np.unique(values)) < _FEWEST_VALUES:
            return False
    return True


def _rows_to_predict_from(fit: FitData, is_kept: np.ndarray, tested: np.ndarray) -> np.ndarray:
    """Return the kept rows, or a subset if the plots or the profiles are very many.

    Those near the `tested` rows, and a sample of the rest, give nearly the same predictions.
    """
    sites = fit.model.sites
    rng = np.random.default_rng(0)
    chosen = []
    for is_of_kind in sites.has_plot, sites.has_profile:
        rows = np.flatnonzero(is_kept & is_of_kind)
        if len(rows) > 2 * _FARTHER_SITES:
            tree = KDTree(sites.xy[rows], balanced_tree=False)
            nearest = tree.query(sites.xy[tested], _NEAREST_SITES)[1]
            rows = np.append(rows[nearest], rng.choice(rows, _FARTHER_SITES, replace=False))
        chosen.append(rows)
    return np.unique(np.concatenate(chosen))


def distributions(predictor: Predictor, places: Places) -> list[Predictive]:
    """Return the predictive distributions at the places: a `Predictive` for each response."""
    parts = [list(moments.values()) for _, moments in batches(predictor, places)]
    return [joined(each) for each in zip(*parts, strict=True)]


def joined(parts: Sequence[Predictive]) -> Predictive:
    """Concatenate the distributions of several sets of places."""
    mean = np.hstack([part.mean for part in parts])
    variance = np.hstack([part.variance for part in parts])
    present = parts[0].present
    if not np.isscalar(present):
        present = np.hstack([part.present for part in parts])
    scales = [part.own_scale for part in parts if part.own_scale]
    if len(scales) < len(parts):
        return Predictive(mean, variance, present)
    own_mean, own_variance = map(np.hstack, zip(*scales, strict=True))
    return Predictive(mean, variance, present, (own_mean, own_variance))


def at_rows(predictive: Predictive, rows: np.ndarray) -> Predictive:
    """Select the distributions of some places."""
    mean, variance, present, own_scale = predictive
    return Predictive(
        mean[:, rows],
        variance[:, rows],
        present if np.isscalar(present) else present[:, rows],
        own_scale and (own_scale[0][:, rows], own_scale[1][:, rows]),
    )


def joint_draws(
    model: Model, draws: Draws, places: Places, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Draw the responses jointly at the places, `count` times: (place, column, draw).

    A numeric response has one column, and a response of classes a column of 0 or 1 for each class.
    """
    simulator = model.simulator(draws, count)
    field = draw_field(simulator, places, [], rng)
    return simulator.response(places, field, rng).reshape(len(places), -1, count)
