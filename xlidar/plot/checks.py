"""Figures of predictions against values that the fit has not seen.

Those values are a holdout, which is a Dataset of sites kept out of the fit, or the fitted plots,
each left out in turn. An amount, such as biomass, is drawn as observed against predicted. A
response of classes gets a reliability plot: how often each class is observed, against its predicted
probability. The signal is the LiDAR profile, and `given_signal` says whether a plot's own profile
may inform its prediction.

`of_fit.py`, `of_dataset.py` and the report call these functions. Each draws on `ax`, or on a new
figure, and returns the axes. `draws` is how many posterior draws a prediction uses, and `interval`
the probability of a central interval.
"""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import betaincinv

from xlidar.cube.fit_data import FitData
from xlidar.cube.nouns import noun_of_fit
from xlidar.cube.plot_tables import plot_labels
from xlidar.cube.responses import read_numbers, read_response
from xlidar.cube.schema import ResponseVariable
from xlidar.cube.unlocated import sizes_of_sites
from xlidar.cube.variables import find
from xlidar.errors import InputError
from xlidar.evaluate.forecasts import (
    Forecasts,
    class_probabilities,
    response_forecasts,
    signal_forecasts,
)
from xlidar.evaluate.holdout import read_holdout
from xlidar.evaluate.residuals import residuals
from xlidar.options import check_flag, check_interval
from xlidar.plot import canvas
from xlidar.plot.canvas import Axes, label, units_of
from xlidar.plot.maps import categories_of

# The probabilities of the intervals whose coverage is drawn.
_LEVELS = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95)
_MOST_BARS = 150  # intervals in a crowded scatter plot. More would only hide each other
_MOST_NAMED = 5  # outlying plots that are labelled
_OUTLYING = 3.0  # standard deviations, beyond which a residual is outlying
_PER_GROUP = 40  # plots, on average, in each group of probabilities in a reliability plot
_GROUPS = (3, 10)  # the fewest and the most such groups


def draw_holdout(
    fit: FitData, holdout: Any, given_signal: bool, draws: int, interval: float, ax: Any
) -> Axes:
    """Predict a holdout's plots, and draw them against what was observed."""
    interval = check_interval(interval)
    given_signal = check_flag("given_signal", given_signal)
    sites = read_holdout(fit, holdout)
    response = fit.schema.response
    if categories := fit.schema.categories:
        plots = sites[sites.has_plot]
        probabilities = class_probabilities(fit, plots, given_signal=given_signal)
        return draw_reliability(plots.response, probabilities, response, categories, ax, interval)
    batches = response_forecasts(fit, sites, draws, given_signal=given_signal)
    columns = [[batch.observed, batch.moments()[0], *batch.bounds(interval)] for batch in batches]
    table = np.hstack([np.empty((4, 0)), *columns])
    return draw_scatter(table, response, fit.schema.units.get(response), interval, ax)


def draw_predictions(ds: xr.Dataset, response: str, ax: Any) -> Axes:
    """Draw the plots of a Dataset that already holds their predictions, as of `cross_validate`."""
    categories = categories_of(ds, response)
    statistics = ["probability"] if categories else ["mean", "lower", "upper"]
    names = [response, *(f"{response}_{statistic}" for statistic in statistics)]
    for name in names:
        find(ds, name, "It needs plots with their predictions, as cross_validate returns them.")
    sizes = sizes_of_sites(ds, [response])
    if categories:
        codes = read_response(ds, ResponseVariable(response, None, tuple(categories)), sizes)
        probabilities = read_numbers(ds, names[1], {**sizes, "category": len(categories)})
        known = ~np.isnan(codes + probabilities[..., 0])
        return draw_reliability(codes[known], probabilities[known], response, categories, ax)
    table = np.array([read_response(ds, ResponseVariable(name), sizes).ravel() for name in names])
    table = table[:, ~np.isnan(table).any(axis=0)]
    return draw_scatter(table, response, units_of(ds[response]), ds.attrs.get("interval"), ax)


def draw_residuals(fit: FitData, draws: int, ax: Any) -> Axes:
    """Draw each plot against its prediction without it, and map the standardised residuals."""
    left_out = residuals(fit.of_numbers("plot.residuals"), draws=draws)
    name = fit.schema.response
    standardised = left_out["standardised"].values
    units = fit.schema.units.get(name)
    labels = plot_labels(fit.plot_table().sort_index()).to_numpy()
    worst = [
        row
        for row in np.argsort(-np.abs(standardised))[:_MOST_NAMED]
        if abs(standardised[row]) > _OUTLYING
    ]
    style = {"c": standardised, "cmap": "RdBu_r", "vmin": -_OUTLYING, "vmax": _OUTLYING}
    if len(standardised) > canvas.MANY_POINTS:
        style |= {"s": 4, "linewidths": 0, "rasterized": True}
    else:
        style |= {"s": 22, "linewidths": 0.4, "edgecolors": "0.3"}
    # A view names the variables on its horizontal and vertical axes.
    views = canvas.panel_subjects(
        None, ["predicted observed", "x y"][: 1 + fit.schema.is_located], ax
    )
    axes = canvas.panels(ax, len(views), (5.6, 4.8))
    for panel, view in zip(axes, views, strict=True):
        xy = np.column_stack([left_out[variable] for variable in view.split()])
        points = panel.scatter(*xy.T, **style)
        for row in worst:
            panel.annotate(label(labels[row]), xy[row], (4, 4), textcoords="offset points", size=8)
        if view == "x y":
            canvas.set_map_axes(panel, left_out)
        else:
            _equal_axes(panel, xy.min() - 0.05 * np.ptp(xy), xy.max() + 0.05 * np.ptp(xy))
            panel.set_xlabel(label(f"Predicted {name}, without the {noun_of_fit(fit)}", units))
            panel.set_ylabel(label(f"Observed {name}", units))
    canvas.colour_bar(axes[-1], points, "Standardised residual (standard deviations)")
    return canvas.one_or_array(axes)


def draw_calibration(fit: FitData, holdout: Any, draws: int, ax: Any) -> Axes:
    """Draw how often a holdout's values lie within their intervals, at each probability."""
    if fit.schema.categories:
        return draw_holdout(fit, holdout, True, draws, _LEVELS[-1], ax)
    sites = read_holdout(fit, holdout)
    targets = [
        ("Signal", canvas.GREEN, signal_forecasts(fit, sites, draws)),
        ("Response", canvas.ORANGE, response_forecasts(fit, sites, draws, given_signal=False)),
    ]
    if (sites.has_plot & sites.has_profile).any():
        batches = response_forecasts(fit, sites, draws, given_signal=True)
        targets.append(("Response, given its LiDAR", canvas.BLUE, batches))
    tallies = [(name, colour, *_count_covered(batches)) for name, colour, batches in targets]

    ax = canvas.panel(ax, (5.0, 5.0))
    nominal = 100 * np.array(_LEVELS)
    for name, colour, covered, count in tallies:
        if count:
            text = f"{name} (n = {count:,})"
            ax.plot(nominal, 100 * covered / count, marker="o", ms=4, color=colour, label=text)
    _equal_axes(ax, 0, 100)
    ax.set(xlabel="Probability of the interval (%)", ylabel="Held-out values inside it (%)")
    ax.legend(loc="best", fontsize="small")
    return ax


def _count_covered(batches: Iterable[Forecasts]) -> tuple[np.ndarray, int]:
    """How many values lie within their interval at each level, and how many there are."""
    covered = np.zeros(len(_LEVELS))
    count = 0
    for batch in batches:
        lower, upper = np.stack([batch.bounds(level) for level in _LEVELS], axis=1)
        covered += ((lower <= batch.observed) & (batch.observed <= upper)).sum(axis=1)
        count += len(batch.observed)
    return covered, count


def draw_scatter(
    table: np.ndarray, response: str, units: str | None, interval: float | None, ax: Any
) -> Axes:
    """Draw rows of observed values, predictive means, and lower and upper bounds.

    Very many values get small dots, and only an evenly spaced few get their intervals.
    """
    _check_plots(table, response)
    ax = canvas.panel(ax, (5.0, 5.0))
    observed, mean, lower, upper = table
    is_crowded = len(observed) > canvas.MANY_POINTS
    style = {"markersize": 2, "markeredgewidth": 0, "alpha": 0.4, "rasterized": True}
    style = style if is_crowded else {"markersize": 4}
    (points,) = ax.plot(mean, observed, "o", label="Mean", **style)
    text = "Interval" if interval is None else f"{canvas.percent(interval)} interval"
    bars = np.arange(len(observed))
    if is_crowded:
        step = math.ceil(len(observed) / _MOST_BARS)
        bars = np.argsort(mean)[step // 2 :: step]
        text += f", of one in {step:,}"
    colour = canvas.GREY if is_crowded else points.get_color()
    ax.hlines(observed[bars], lower[bars], upper[bars], color=colour, alpha=0.35, lw=1, label=text)
    margin = 0.03 * np.ptp(table)
    _equal_axes(ax, table.min() - margin, table.max() + margin)
    ax.set_xlabel(label(f"Predicted {response}", units))
    ax.set_ylabel(label(f"Observed {response}", units))
    ax.legend(loc="upper left")
    return ax


def draw_reliability(
    codes: np.ndarray,
    probabilities: np.ndarray,
    response: str,
    categories: Sequence[Any],
    ax: Any,
    interval: float = 0.95,
) -> Axes:
    """Draw how often each class is observed, among plots with like predicted probabilities.

    `codes` (plot,) index the observed `categories`, and `probabilities` are (plot, category).

    Bars are Jeffreys' intervals. The first of two classes would only mirror the second.
    """
    _check_plots(codes, response)
    ax = canvas.panel(ax, (5.0, 5.0))
    colours = canvas.class_colours(len(categories))
    lines = {}
    groups = int(np.clip(len(codes) // _PER_GROUP, *_GROUPS))
    first_code = 1 if len(categories) == 2 else 0
    for code in range(first_code, len(categories)):
        probability = probabilities[:, code]
        bins = np.minimum(probability * groups, groups - 1).astype(int)
        group = np.unique(bins, return_inverse=True)[1]
        count = np.bincount(group)
        expected = np.bincount(group, probability)
        hits = np.bincount(group, codes == code)
        tails = [[(1 - interval) / 2], [(1 + interval) / 2]]
        bounds = betaincinv(hits + 0.5, count - hits + 0.5, tails)
        predicted = 100 * expected / count
        observed = 100 * hits / count
        (lines[categories[code]],) = ax.plot(predicted, observed, "o-", ms=4, color=colours(code))
        ax.vlines(predicted, *(100 * bounds), color=colours(code), alpha=0.35, lw=1)
    _equal_axes(ax, -2, 102)
    ax.set(xlabel="Predicted probability of the class (%)", ylabel="Plots that are in it (%)")
    canvas.class_legend(ax, response, lines)
    return ax


def _check_plots(values: np.ndarray, response: str) -> None:
    if not values.size:
        raise InputError(f"There are no plots to compare with: {response} is absent or NaN.")


def _equal_axes(ax: Axes, low: float, high: float) -> None:
    """Give both axes the same limits, and draw the one-to-one line."""
    ax.axline((low, low), slope=1, color=canvas.GREY, linewidth=0.8, zorder=0)
    ax.set(xlim=(low, high), ylim=(low, high), aspect="equal")
