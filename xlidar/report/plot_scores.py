"""The report's check of predictions against plots: a holdout's, or each fitted one left out."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np
from scipy.spatial import KDTree

from xlidar.cube.fit_data import FitData
from xlidar.errors import InputError
from xlidar.evaluate.forecasts import Forecasts, class_probabilities, response_forecasts
from xlidar.evaluate.measurements import read_holdout
from xlidar.evaluate.residuals import left_out_forecasts, left_out_probabilities
from xlidar.evaluate.scores import DRAWS, class_totals
from xlidar.models.sites import Sites
from xlidar.plot.checks import draw_reliability, draw_scatter
from xlidar.report.pictures import figure_url
from xlidar.report.quantities import units_of

_SAME_PLACE = 1.0  # in the fit's unit of length


@dataclass(frozen=True)
class PlotScores:
    held_out: bool
    count: int
    picture: str
    scores: dict[str, dict[str, float]]  # by the plots that they are for
    confusion: np.ndarray | None  # of classes, plots: (observed, most probable)
    tests_blind: bool  # whether any score is for predictions without LiDAR
    # The median, from a plot to the nearest one that its prediction may use; None with no x and y.
    distance: float | None
    revisits: int  # held-out plots at the place of a fitted one

    @classmethod
    def of(cls, fit: FitData, holdout: Sites | None, interval: float) -> Self:
        """For a fit of one response. `interval` is the one whose coverage is scored."""
        fitted, (name, _, categories) = (
            fit.model.sites[fit.model.sites.has_plot],
            *fit.schema.outcomes,
        )
        plots = fitted if holdout is None else holdout
        table = _predict(fit, holdout, interval, given_signal=True)
        blind = {"Without LiDAR" if fit.schema.signal else "All": table[:, ~plots.has_profile]}
        if holdout is not None and fit.schema.signal:
            group = "LiDAR withheld" if plots.has_profile.any() else "Without LiDAR"
            blind = {group: _predict(fit, holdout, interval, given_signal=False)}
        groups = {"With their own LiDAR": table[:, plots.has_profile], **blind}

        score: Any = _scores
        draw, confusion = partial(draw_scatter, table, name, units_of(fit), interval), None
        if categories:
            codes, chances = table[0].astype(int), table[1:].T
            draw = partial(draw_reliability, codes, chances, name, categories, interval=interval)
            confusion = np.zeros((len(categories),) * 2, int)
            np.add.at(confusion, (codes, chances.argmax(axis=1)), 1)
            score = partial(_class_scores, np.bincount(fitted.response.astype(int)) / len(fitted))

        return cls(
            holdout is not None,
            len(plots),
            figure_url(draw),
            {group: score(*each) for group, each in groups.items() if each.size},
            confusion,
            any(each.size for each in blind.values()),
            *_nearness(fit, fitted, holdout),
        )


def _nearness(fit: FitData, fitted: Sites, holdout: Sites | None) -> tuple[float | None, int]:
    """The distance and the revisits of `PlotScores`."""
    if not fit.schema.is_located:
        return None, 0
    places = np.unique(fitted.xy, axis=0) if fit.schema.time else fitted.xy
    if holdout is None:
        distances = KDTree(places).query(fitted.xy, [2])[0]  # The nearest is the plot itself.
    else:
        distances = KDTree(places).query(holdout.xy)[0]
    distances = distances * fit.length_unit.per_coordinate
    revisits = 0 if holdout is None else int(np.sum(distances < _SAME_PLACE))
    return float(np.median(distances)), revisits


def score_plots(
    fit: FitData, holdout: Any, interval: float, *, is_map_tested: bool
) -> list[PlotScores | None]:
    """For each response, the scores of its plots in the holdout.

    Without any, each fitted plot is left out in turn. That flatters, so it is done only if there
    is no test of the map.
    """
    held: list[Sites | None] = [None] * len(fit.parts)
    if holdout is not None:
        if not (sites := read_holdout(fit, holdout)).has_plot.any():
            raise InputError(
                f"The holdout has no {fit.schema.response} to validate with. Leave it out, and the "
                "report cross-validates."
            )
        held = [own[own.has_plot] if own.has_plot.any() else None for own in sites.by_response()]
    return [
        None if own is None and is_map_tested else PlotScores.of(part, own, interval)
        for part, own in zip(fit.parts, held, strict=True)
    ]


def plot_spacing(fit: FitData) -> float | None:
    """The median distance from a fitted plot to the nearest other, if they have coordinates."""
    return _nearness(fit, fit.model.sites[fit.model.sites.has_plot], None)[0]


def _predict(
    fit: FitData, holdout: Sites | None, interval: float, *, given_signal: bool
) -> np.ndarray:
    """Rows over plots: observed; and then predicted, lower and upper, or each class's chance."""
    if not fit.schema.categories:
        if holdout is None:
            return _table([left_out_forecasts(fit, DRAWS)], interval)
        return _table(response_forecasts(fit, holdout, DRAWS, given_signal=given_signal), interval)
    if holdout is None:
        sites = fit.model.sites
        return np.vstack([sites.response[sites.has_plot], left_out_probabilities(fit, DRAWS).T])
    chances = class_probabilities(fit, holdout, given_signal=given_signal)
    return np.vstack([holdout.response, chances.T])


def _table(batches: Iterable[Forecasts], interval: float) -> np.ndarray:
    return np.hstack(
        [[each.observed, each.moments()[0], *each.bounds(interval)] for each in batches]
    )


def _scores(
    observed: np.ndarray, predicted: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> dict[str, float]:
    """As `Fit.score` defines them."""
    rmse = np.sqrt(np.mean((predicted - observed) ** 2))
    return {
        "n": len(observed),
        "mean": observed.mean(),
        "bias": np.mean(predicted - observed),
        "rmse": rmse,
        "relative_rmse": rmse / (abs(observed.mean()) or np.nan),
        "r2": 1 - rmse**2 / observed.var() if np.ptp(observed) else np.nan,
        "coverage": np.mean((lower <= observed) & (observed <= upper)),
    }


def _class_scores(shares: np.ndarray, codes: np.ndarray, *chances: np.ndarray) -> dict[str, float]:
    """Likewise; and those of a guess that gives every plot the classes' fitted `shares`."""
    found = {"n": float(len(codes))}
    guess = np.tile(shares, (len(codes), 1))
    for start, each in {"": np.column_stack(chances), "guess_": guess}.items():
        brier, _, accuracy = class_totals(codes, each)[:3] / len(codes)
        found |= {f"{start}brier": brier, f"{start}accuracy": accuracy}
    return found
