"""Figures of a fit's parameters: by height with intervals, as traces, and as a correlation.

`of_fit.py` calls these with a fit. Each draws on `ax`, or on a new figure, and returns the axes.
`interval` is the probability of a central interval.

Traces and contributions suit either model, and the rest only the joint one. There the signal, a
LiDAR profile, is a regression (`beta_z`, with a term for the intercept and for each covariate) plus
a Gaussian process u over place and height plus noise (variance `tau2_z`). `alpha` weighs u at each
height in the response, and `gamma` is a parameter of u's correlation.
"""

from typing import Any

import numpy as np
import xarray as xr

from xlidar.cube.fit_data import FitData
from xlidar.errors import InputError
from xlidar.evaluate.contributions import height_effects
from xlidar.evaluate.overview import range_summary
from xlidar.inference.diagnostics import summary_table
from xlidar.models.contract import NEGLIGIBLE, HasLatentCanopy, thin
from xlidar.models.sites import varying_bins
from xlidar.options import check_choice, check_interval
from xlidar.plot import canvas
from xlidar.plot.canvas import Axes, label

_DRAWS = 400  # posterior draws, over which u's correlation is summarised
_NODES = 81  # points along each axis of the correlation's surface
_CONTOURS = (0.1, 0.25, 0.5)  # the correlations that get a thin contour


def require(fit: FitData, parameter: str) -> None:
    """Refuse a figure of the joint model, if the fit has no profiles or no such parameter."""
    fit.require_profiles("This figure")
    if parameter not in fit.model.parameters:
        raise InputError(
            f"This figure belongs to model='joint': model={fit.model.NAME!r} has no {parameter}. "
            "plot.contributions() shows what each height adds, for either model."
        )


def draw_intercepts(fit: FitData, interval: float, ax: Any) -> Axes:
    text = label(f"Intercept of {fit.schema.signal}", _signal_units(fit))
    return _draw_intervals(_draws_by_height(fit, "beta_z").isel(term=0), text, interval, ax)


def draw_slopes(fit: FitData, term: Any, interval: float, ax: Any) -> Axes:
    slopes = _draws_by_height(fit, "beta_z")
    terms = fit.schema.terms[1:]
    if not terms:
        raise InputError("The fit has no covariates, so it has no slopes. Fit with covariates=.")
    chosen = canvas.panel_subjects(term, terms, ax)
    for name in chosen:
        check_choice("term", name, terms)
    check_interval(interval)
    axes = canvas.panels(ax, len(chosen), (6.0, 4.0))
    for name, panel in zip(chosen, axes, strict=True):
        change = label(f"Change in {fit.schema.signal}", _signal_units(fit))
        text = f"{change}\nper unit of {label(name)}"
        _mark_zero(_draw_intervals(slopes.isel(term=1 + terms.index(name)), text, interval, panel))
    return canvas.one_or_array(axes)


def draw_noise(fit: FitData, interval: float, ax: Any) -> Axes:
    text = label(f"Noise variance of {fit.schema.signal}", canvas.squared(_signal_units(fit)))
    ax = _draw_intervals(_draws_by_height(fit, "tau2_z"), text, interval, ax)
    ax.set_yscale("log")
    return ax


def draw_alpha(fit: FitData, interval: float, ax: Any) -> Axes:
    require(fit, "alpha")
    text = label("alpha", _parameter_units(fit)["alpha"])
    line = "-" if fit.model.describe()["alpha"].startswith("smooth") else "none"
    return _mark_zero(_draw_intervals(fit.posterior["alpha"], text, interval, ax, line))


def draw_contributions(fit: FitData, interval: float, ax: Any) -> Axes:
    """Draw the change in the response when the signal at each height rises by its sd."""
    name = fit.schema.response
    categories = fit.schema.categories
    dims = ("chain", "draw", "height", "column")
    effects = xr.DataArray(height_effects(fit)[None], {"height": fit.model.heights}, dims)
    change = label(f"Change in {'probability' if categories else name}", fit.schema.units.get(name))
    text = f"{change}\nwhen a bin's {label(fit.schema.signal)} rises by its sd"
    colours = canvas.class_colours(len(categories)).colors if categories else [None]
    for effect, colour in zip(
        effects.dropna("height").transpose("column", ...), colours, strict=True
    ):
        ax = _draw_intervals(effect, text, interval, ax, "-", colour)
    if categories:
        lines = ax.containers[-len(categories) :]
        canvas.class_legend(ax, name, dict(zip(categories, lines, strict=True)))
    return _mark_zero(ax)


def draw_traces(fit: FitData, parameters: Any, ax: Any) -> Axes:
    """Draw each chain's draws, with a panel for each element of the named parameters."""
    posterior = fit.posterior.transpose("chain", "draw", ...)
    scalars = [name for name, each in fit.model.parameters.items() if not each.dims]
    usual = scalars or [str(name) for name, each in posterior.items() if each.size]
    units = {
        fit.schema.prefix(part.schema.response) + name: each
        for part in fit.parts
        for name, each in _parameter_units(part).items()
    }
    traces: list[tuple[str, str, np.ndarray]] = []
    for name in dict.fromkeys(canvas.panel_subjects(parameters, usual, ax)):
        check_choice("names", name, list(map(str, posterior.data_vars)))
        title = label(posterior[name].attrs.get("long_name", name), units.get(name))
        traces += [(title, *element) for element in _elements(posterior[name]).items()]
    axes = canvas.panels(ax, len(traces), (5.6, 2.1))
    for panel, (title, name, draws) in zip(axes, traces, strict=True):
        for chain, values in zip(posterior["chain"].values, draws, strict=True):
            panel.plot(posterior["draw"], values, linewidth=0.6, alpha=0.8, label=f"Chain {chain}")
        panel.set(xlabel="Draw", ylabel=label(name))
        panel.set_title(title, fontsize="small")
    axes[0].legend(loc="upper right", ncols=4, fontsize="x-small")
    return canvas.one_or_array(axes)


def draw_correlation(fit: FitData, interval: float, ax: Any) -> Axes:
    """Draw the posterior median of u's correlation, over distance and difference in height."""
    require(fit, "gamma")
    assert isinstance(fit.model, HasLatentCanopy)
    tail = (1 - check_interval(interval)) / 2
    draws = thin(fit.draws, _DRAWS)
    distance_ranges, height_ranges = (
        next(iter(ranges.values())) for ranges in fit.model.ranges(draws)
    )
    distances = _surface_axis(distance_ranges, interval, np.inf)
    lags = _surface_axis(height_ranges, interval, np.ptp(fit.model.heights) or 1.0)
    surfaces = fit.model.correlations(draws, distances, lags)
    lower, median, upper = np.quantile(surfaces, [tail, 0.5, 1 - tail], axis=0)

    unit = fit.length_unit
    ax = canvas.panel(ax, (6.2, 5.0))
    plane = (distances * unit.per_coordinate, lags)
    mesh = ax.pcolormesh(
        *plane, median, cmap=canvas.SEQUENTIAL, vmin=0, vmax=1, shading="gouraud", rasterized=True
    )
    lines = ax.contour(*plane, median, _CONTOURS, colors="white", linewidths=0.6)
    ax.clabel(lines, fmt="%g", fontsize="small")
    for surface, style in ((median, "solid"), (lower, "dotted"), (upper, "dotted")):
        ax.contour(*plane, surface, [NEGLIGIBLE], colors="white", linestyles=style, linewidths=1.6)
    canvas.colour_bar(ax, mesh, "Correlation of u, posterior median")
    title = f"Bold: {NEGLIGIBLE}, dotted: its {canvas.percent(interval)} interval"
    ax.set(xlabel=label("Distance", unit.name), ylabel="Difference in height (m)", title=title)
    return ax


def _surface_axis(ranges: np.ndarray, interval: float, most: float) -> np.ndarray:
    """Return points from zero to past the outer contour, but no farther than `most`.

    `ranges` are draws of where that contour lies. The points are closest near zero, where the
    surface is steep.
    """
    median, _, upper = range_summary(ranges, interval)
    return min(1.2 * upper, 6 * median, most) * np.linspace(0, 1, _NODES) ** 1.5


def _elements(draws: xr.DataArray) -> dict[str, np.ndarray]:
    """Return the draws (chain, draw) of each element, under its name in `Fit.summary`."""
    names = summary_table(draws[:1, :1].to_dataset(), 0.5).index
    by_element = draws.values.reshape(*draws.shape[:2], -1).transpose(2, 0, 1)
    return dict(zip(names, by_element, strict=True))


def _parameter_units(fit: FitData) -> dict[str, str]:
    """Return each parameter's units. A variable's name stands in for units that it lacks."""
    schema = fit.schema
    transform = fit.model.link.name
    signal, response = (schema.units.get(name, name) for name in (schema.signal, schema.response))
    response = f"{transform}({response})" if transform else response
    response = "probit" if schema.categories else response
    placeholders = {
        "response": response,
        "response2": canvas.squared(response),
        "signal": schema.signal if signal == "1" else signal,
        "signal2": canvas.squared(signal),
        "length": canvas.coordinate_unit(schema.crs, schema.units.get("x")),
    }
    return {
        name: parameter.units.replace("the signal", "{name}").format(
            name=schema.signal, **placeholders
        )
        for name, parameter in fit.model.parameters.items()
    }


def _signal_units(fit: FitData) -> str | None:
    return fit.schema.units.get(fit.schema.signal)


def _draws_by_height(fit: FitData, name: str) -> xr.DataArray:
    """Return a parameter's draws at the heights that the data inform, in ascending order."""
    require(fit, name)
    measured = varying_bins(fit.model.sites.signal)
    return fit.posterior[name].sortby("height").isel(height=measured)


def _draw_intervals(
    draws: xr.DataArray, text: str, interval: float, ax: Any, line: str = "none", colour: Any = None
) -> Axes:
    """Draw the medians and central intervals of a parameter against its coordinate, a height."""
    tail = (1 - check_interval(interval)) / 2
    draws = draws.transpose("chain", "draw", ...)
    lower, median, upper = np.quantile(draws.values, [tail, 0.5, 1 - tail], axis=(0, 1))
    heights = draws[draws.dims[-1]].values
    bars = [median - lower, upper - median]
    ax = canvas.panel(ax)
    ax.errorbar(
        heights, median, bars, marker="o", markersize=4, linestyle=line, lw=1.2, color=colour
    )
    title = f"Posterior median and {canvas.percent(interval)} interval"
    ax.set(xlabel=canvas.HEIGHT, ylabel=text, title=title)
    return ax


def _mark_zero(ax: Axes) -> Axes:
    ax.axhline(0, color=canvas.GREY, linewidth=0.8, zorder=0)
    return ax
