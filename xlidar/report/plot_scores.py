"""The HTML report's check of predictions against field plots.

The plots are those of a holdout, which were kept out of the fit, or else the fitted ones, each left
out in turn. In go the fit and any holdout. Out come, for each response, its scores and a figure of
observed against predicted, for the page's templates.

Plots are scored in groups: with their own LiDAR profile (the signal), and without. A fit's `parts`
are fits of each of its responses alone.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np
from scipy.spatial import KDTree

from xlidar.cube.fit_data import FitData
from xlidar.errors import InputError
from xlidar.evaluate.forecasts import Forecasts, class_probabilities, response_forecasts
from xlidar.evaluate.holdout import read_holdout
from xlidar.evaluate.residuals import left_out_forecasts, left_out_probabilities
from xlidar.evaluate.scores import DRAWS, class_totals
from xlidar.models.sites import Sites
from xlidar.plot.checks import draw_reliability, draw_scatter
from xlidar.report.pictures import figure_url
from xlidar.report.quantities import units_of

_SAME_PLACE = 1.0  # the distance within which two plots coincide, in the fit's unit of length


@dataclass(frozen=True)
class PlotScores:
    """How well one response is predicted at plots."""

    held_out: bool  # whether the plots are a holdout's
    count: int
    picture: str  # a data URL
    scores: dict[str, dict[str, float]]  # by group of plots, and then by the score's name
    confusion: np.ndarray | None  # for classes, counts of plots: (observed, most probable)
    tests_blind: bool  # whether any score is for predictions without LiDAR
    # The median distance to the nearest plot that a prediction may use; None with no x and y.
    distance: float | None
    revisits: int  # held-out plots at the place of a fitted one

    @classmethod
    def of(cls, fit: FitData, holdout: Sites | None, interval: float) -> Self:
        """Score a fit of one response. `interval` is the one whose coverage is scored."""
        fitted = fit.model.sites[fit.model.sites.has_plot]
        ((name, _, categories),) = fit.schema.responses
        plots = fitted if holdout is None else holdout
        table = _predict(fit, holdout, interval, given_signal=True)
        without_lidar = {
            "Without LiDAR" if fit.schema.signal else "All": table[:, ~plots.has_profile]
        }
        if holdout is not None and fit.schema.signal:
            group = "LiDAR withheld" if plots.has_profile.any() else "Without LiDAR"
            without_lidar = {group: _predict(fit, holdout, interval, given_signal=False)}
        groups = {"With their own LiDAR": table[:, plots.has_profile], **without_lidar}

        score: Any = _scores
        draw = partial(draw_scatter, table, name, units_of(fit), interval)
        confusion = None
        if categories:
            codes = table[0].astype(int)
            probabilities = table[1:].T
            draw = partial(
                draw_reliability, codes, probabilities, name, categories, interval=interval
            )
            confusion = np.zeros((len(categories),) * 2, int)
            np.add.at(confusion, (codes, probabilities.argmax(axis=1)), 1)
            score = partial(_class_scores, np.bincount(fitted.response.astype(int)) / len(fitted))

        return cls(
            holdout is not None,
            len(plots),
            figure_url(draw),
            {group: score(*rows) for group, rows in groups.items() if rows.size},
            confusion,
            any(rows.size for rows in without_lidar.values()),
            *_distance_and_revisits(fit, fitted, holdout),
        )


def _distance_and_revisits(
    fit: FitData, fitted: Sites, holdout: Sites | None
) -> tuple[float | None, int]:
    """Return the `distance` and the `revisits` that `PlotScores` describes."""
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

    Without any, each fitted plot is left out in turn. That flatters the map, so it is done only if
    `Fit.validate` has not tested it. Otherwise that response's entry is None.
    """
    held_out: list[Sites | None] = [None] * len(fit.parts)
    if holdout is not None:
        sites = read_holdout(fit, holdout)
        if not sites.has_plot.any():
            raise InputError(
                f"The holdout has no {fit.schema.response} to validate with. Leave it out, and the "
                "report cross-validates."
            )
        held_out = [
            plots[plots.has_plot] if plots.has_plot.any() else None for plots in sites.by_response()
        ]
    return [
        None if plots is None and is_map_tested else PlotScores.of(part, plots, interval)
        for part, plots in zip(fit.parts, held_out, strict=True)
    ]


def plot_spacing(fit: FitData) -> float | None:
    """The median distance from a fitted plot to the nearest other, if they have coordinates."""
    return _distance_and_revisits(fit, fit.model.sites[fit.model.sites.has_plot], None)[0]


def _predict(
    fit: FitData, holdout: Sites | None, interval: float, *, given_signal: bool
) -> np.ndarray:
    """Return a table with a column for each plot, whose first row is what was observed.

    The other rows are the predictive mean and the lower and upper bounds, or each class's
    probability. `given_signal` says whether a held-out plot's own profile may be used.
    """
    if not fit.schema.categories:
        if holdout is None:
            return _stack_forecasts([left_out_forecasts(fit, DRAWS)], interval)
        return _stack_forecasts(
            response_forecasts(fit, holdout, DRAWS, given_signal=given_signal), interval
        )
    if holdout is None:
        sites = fit.model.sites
        return np.vstack([sites.response[sites.has_plot], left_out_probabilities(fit, DRAWS).T])
    probabilities = class_probabilities(fit, holdout, given_signal=given_signal)
    return np.vstack([holdout.response, probabilities.T])


def _stack_forecasts(batches: Iterable[Forecasts], interval: float) -> np.ndarray:
    return np.hstack(
        [[batch.observed, batch.moments()[0], *batch.bounds(interval)] for batch in batches]
    )


def _scores(
    observed: np.ndarray, predicted: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> dict[str, float]:
    """Return the scores of an amount, as `Fit.score` defines them."""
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


def _class_scores(
    shares: np.ndarray, codes: np.ndarray, *probabilities: np.ndarray
) -> dict[str, float]:
    """Return the Brier score and the accuracy, as `Fit.score` defines them.

    `codes` are the observed classes, and there is an array of `probabilities` for each class.
    Scores named `guess_` are those of giving every plot the classes' fitted `shares`.
    """
    scores = {"n": float(len(codes))}
    guess = np.tile(shares, (len(codes), 1))
    for prefix, predicted in {"": np.column_stack(probabilities), "guess_": guess}.items():
        brier, _, accuracy = class_totals(codes, predicted)[:3] / len(codes)
        scores |= {f"{prefix}brier": brier, f"{prefix}accuracy": accuracy}
    return scores
