"""Predictions of a fit's own sites, each by the model without the site's fold."""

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
_FEWEST_VALUES = 3  # that a fold must leave of each response
_FARTHER_SITES = 10_000  # that a fold is predicted from, beside the nearest
_NEAREST_SITES = 48


class Reduced(NamedTuple):
    """A model without one fold."""

    number: int
    model: Model
    draws: Draws


@dataclass(frozen=True)
class Division:
    """Of the sites into folds. A site is left out with its own fold, and with its square's."""

    fold: np.ndarray  # (site,)
    of_square: np.ndarray  # (site,)
    numbers: list[int]  # of the folds that leave every response enough to be predicted from

    @classmethod
    def of(cls, fit: FitData, fold: np.ndarray, of_square: np.ndarray | None = None) -> Self:
        division = cls(fold, fold if of_square is None else of_square, np.unique(fold).tolist())
        numbers = [each for each in division.numbers if _is_enough(fit, division.is_kept(each))]
        return replace(division, numbers=numbers)

    def is_kept(self, number: int) -> np.ndarray:
        return (self.fold != number) & (self.of_square != number)

    def testable(self, rows: np.ndarray) -> np.ndarray:
        """Those of some rows whose folds can be left out."""
        return rows[np.isin(self.fold[rows], self.numbers)]

    def models(self, fit: FitData, tested: np.ndarray) -> Iterator[Reduced]:
        """Without each fold that has any of the `tested` rows."""
        kept = {}
        for number in self.numbers:
            is_kept = self.is_kept(number)
            if len(own := tested[~is_kept[tested]]):
                kept[number] = _kept(fit, is_kept, own)
        models = fit.model.without_folds(fit.draws, self.fold, kept)
        for number, (model, draws) in zip(kept, models, strict=True):
            yield Reduced(number, model, draws)


def _is_enough(fit: FitData, is_kept: np.ndarray) -> bool:
    """Whether every response has a few plots left, which vary if it is an amount."""
    for outcome, sites in zip(fit.schema.outcomes, fit.model.sites.by_response(), strict=True):
        values = sites.response[sites.has_plot & is_kept]
        if len(values if outcome.categories else np.unique(values)) < _FEWEST_VALUES:
            return False
    return True


def _kept(fit: FitData, is_kept: np.ndarray, tested: np.ndarray) -> np.ndarray:
    """The rows to predict from. Of very many plots or profiles, those near the `tested` ones and a
    sample of the rest give nearly the same predictions."""
    sites = fit.model.sites
    rng = np.random.default_rng(0)
    found = []
    for is_of_kind in sites.has_plot, sites.has_profile:
        rows = np.flatnonzero(is_kept & is_of_kind)
        if len(rows) > 2 * _FARTHER_SITES:
            tree = KDTree(sites.xy[rows], balanced_tree=False)
            nearest = tree.query(sites.xy[tested], _NEAREST_SITES)[1]
            rows = np.append(rows[nearest], rng.choice(rows, _FARTHER_SITES, replace=False))
        found.append(rows)
    return np.unique(np.concatenate(found))


def distributions(predictor: Predictor, places: Places) -> list[Predictive]:
    """For each response in turn."""
    parts = [list(moments.values()) for _, moments in batches(predictor, places)]
    return [joined(each) for each in zip(*parts, strict=True)]


def joined(parts: Sequence[Predictive]) -> Predictive:
    """Those of several sets of places, one after another."""
    mean = np.hstack([each.mean for each in parts])
    variance = np.hstack([each.variance for each in parts])
    present = parts[0].present
    if not np.isscalar(present):
        present = np.hstack([each.present for each in parts])
    scales = [each.own_scale for each in parts if each.own_scale]
    if len(scales) < len(parts):
        return Predictive(mean, variance, present)
    own_mean, own_variance = map(np.hstack, zip(*scales, strict=True))
    return Predictive(mean, variance, present, (own_mean, own_variance))


def at_rows(predictive: Predictive, rows: np.ndarray) -> Predictive:
    mean, variance, present, own = predictive
    return Predictive(
        mean[:, rows],
        variance[:, rows],
        present if np.isscalar(present) else present[:, rows],
        own and (own[0][:, rows], own[1][:, rows]),
    )


def joint_draws(
    model: Model, draws: Draws, places: Places, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Of each number, and of each class as zero or one: (place, column, draw)."""
    simulator = model.simulator(draws, count)
    field = draw_field(simulator, places, [], rng)
    return simulator.response(places, field, rng).reshape(len(places), -1, count)
