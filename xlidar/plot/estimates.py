"""Figures of the parameters: by height with intervals, as traces, and as a correlation."""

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

_DRAWS = 400
_NODES = 81  # along each side of the surface
_CONTOURS = (0.1, 0.25, 0.5)


def require(fit: FitData, parameter: str) -> None:
    fit.require_profiles("This figure")
    if parameter not in fit.model.parameters:
        raise InputError(
            f"This figure belongs to model='joint': model={fit.model.NAME!r} has no {parameter}. "
            "plot.contributions() shows what each height adds, for either model."
        )


def draw_intercepts(fit: FitData, interval: float, ax: Any) -> Axes:
    text = label(f"Intercept of {fit.schema.signal}", _signal_units(fit))
    return _intervals(_measured(fit, "beta_z").isel(term=0), text, interval, ax)


def draw_slopes(fit: FitData, term: Any, interval: float, ax: Any) -> Axes:
    slopes, terms = _measured(fit, "beta_z"), fit.schema.terms[1:]
    if not terms:
        raise InputError("The fit has no covariates, so it has no slopes. Fit with covariates=.")
    chosen = canvas.subjects(term, terms, ax)
    for each in chosen:
        check_choice("term", each, terms)
    check_interval(interval)
    axes = canvas.panels(ax, len(chosen), (6.0, 4.0))
    for each, own in zip(chosen, axes, strict=True):
        change = label(f"Change in {fit.schema.signal}", _signal_units(fit))
        text = f"{change}\nper unit of {label(each)}"
        _mark_zero(_intervals(slopes.isel(term=1 + terms.index(each)), text, interval, own))
    return canvas.returned(axes)


def draw_noise(fit: FitData, interval: float, ax: Any) -> Axes:
    text = label(f"Noise variance of {fit.schema.signal}", canvas.squared(_signal_units(fit)))
    ax = _intervals(_measured(fit, "tau2_z"), text, interval, ax)
    ax.set_yscale("log")
    return ax


def draw_alpha(fit: FitData, interval: float, ax: Any) -> Axes:
    require(fit, "alpha")
    text = label("alpha", _parameter_units(fit)["alpha"])
    line = "-" if fit.model.describe()["alpha"].startswith("smooth") else "none"
    return _mark_zero(_intervals(fit.posterior["alpha"], text, interval, ax, line))


def draw_contributions(fit: FitData, interval: float, ax: Any) -> Axes:
    name, categories = fit.schema.response, fit.schema.categories
    dims = ("chain", "draw", "height", "column")
    effects = xr.DataArray(height_effects(fit)[None], {"height": fit.model.heights}, dims)
    change = label(f"Change in {'probability' if categories else name}", fit.schema.units.get(name))
    text = f"{change}\nwhen a bin's {label(fit.schema.signal)} rises by its sd"
    colours = canvas.class_colours(len(categories)).colors if categories else [None]
    for own, colour in zip(effects.dropna("height").transpose("column", ...), colours, strict=True):
        ax = _intervals(own, text, interval, ax, "-", colour)
    if categories:
        lines = ax.containers[-len(categories) :]
        canvas.class_legend(ax, name, dict(zip(categories, lines, strict=True)))
    return _mark_zero(ax)


def draw_traces(fit: FitData, parameters: Any, ax: Any) -> Axes:
    posterior = fit.posterior.transpose("chain", "draw", ...)
    scalars = [name for name, each in fit.model.parameters.items() if not each.dims]
    usual = scalars or [str(name) for name, each in posterior.items() if each.size]
    units = {
        fit.schema.prefix(part.schema.response) + name: each
        for part in fit.parts
        for name, each in _parameter_units(part).items()
    }
    traces: list[tuple[str, str, np.ndarray]] = []
    for name in dict.fromkeys(canvas.subjects(parameters, usual, ax)):
        check_choice("names", name, list(map(str, posterior.data_vars)))
        title = label(posterior[name].attrs.get("long_name", name), units.get(name))
        traces += [(title, *element) for element in _elements(posterior[name]).items()]
    axes = canvas.panels(ax, len(traces), (5.6, 2.1))
    for own, (title, name, draws) in zip(axes, traces, strict=True):
        for chain, values in zip(posterior["chain"].values, draws, strict=True):
            own.plot(posterior["draw"], values, linewidth=0.6, alpha=0.8, label=f"Chain {chain}")
        own.set(xlabel="Draw", ylabel=label(name))
        own.set_title(title, fontsize="small")
    axes[0].legend(loc="upper right", ncols=4, fontsize="x-small")
    return canvas.returned(axes)


def draw_correlation(fit: FitData, interval: float, ax: Any) -> Axes:
    require(fit, "gamma")
    assert isinstance(fit.model, HasLatentCanopy)
    tail, draws = (1 - check_interval(interval)) / 2, thin(fit.draws, _DRAWS)
    across, up = (next(iter(each.values())) for each in fit.model.ranges(draws))
    distances = _axis(across, interval, np.inf)
    lags = _axis(up, interval, np.ptp(fit.model.heights) or 1.0)
    surfaces = fit.model.correlations(draws, distances, lags)
    lower, median, upper = np.quantile(surfaces, [tail, 0.5, 1 - tail], axis=0)

    unit = fit.length_unit
    ax, plane = canvas.panel(ax, (6.2, 5.0)), (distances * unit.per_coordinate, lags)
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


def _axis(ranges: np.ndarray, interval: float, most: float) -> np.ndarray:
    """From zero to past the outer contour, and finest near zero, where the surface is steep."""
    median, _, upper = range_summary(ranges, interval)
    return min(1.2 * upper, 6 * median, most) * np.linspace(0, 1, _NODES) ** 1.5


def _elements(draws: xr.DataArray) -> dict[str, np.ndarray]:
    """The (chain, draw) of each element of a parameter, under its name in `Fit.summary`."""
    names = summary_table(draws[:1, :1].to_dataset(), 0.5).index
    return dict(
        zip(names, draws.values.reshape(*draws.shape[:2], -1).transpose(2, 0, 1), strict=True)
    )


def _parameter_units(fit: FitData) -> dict[str, str]:
    """A variable that states no units stands for them with its name."""
    schema, transform = fit.schema, fit.model.link.name
    signal, response = (schema.units.get(name, name) for name in (schema.signal, schema.response))
    response = f"{transform}({response})" if transform else response
    response = "probit" if schema.categories else response
    words = {
        "response": response,
        "response2": canvas.squared(response),
        "signal": schema.signal if signal == "1" else signal,
        "signal2": canvas.squared(signal),
        "length": canvas.coordinate_unit(schema.crs, schema.units.get("x")),
    }
    return {
        name: each.units.replace("the signal", "{name}").format(name=schema.signal, **words)
        for name, each in fit.model.parameters.items()
    }


def _signal_units(fit: FitData) -> str | None:
    return fit.schema.units.get(fit.schema.signal)


def _measured(fit: FitData, name: str) -> xr.DataArray:
    """Draws at the heights that the data inform, ascending."""
    require(fit, name)
    measured = varying_bins(fit.model.sites.signal)
    return fit.posterior[name].sortby("height").isel(height=measured)


def _intervals(
    draws: xr.DataArray, text: str, interval: float, ax: Any, line: str = "none", colour: Any = None
) -> Axes:
    """Medians and central intervals of draws over one dimension, whose coordinate is a height."""
    tail, draws = (1 - check_interval(interval)) / 2, draws.transpose("chain", "draw", ...)
    lower, median, upper = np.quantile(draws.values, [tail, 0.5, 1 - tail], axis=(0, 1))
    heights, bars = draws[draws.dims[-1]].values, [median - lower, upper - median]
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
