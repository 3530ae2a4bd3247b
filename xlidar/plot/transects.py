"""Figures along a line."""

from typing import Any

import numpy as np
import xarray as xr

from xlidar.cube.variables import as_numbers, site_sizes
from xlidar.errors import InputError
from xlidar.plot import canvas
from xlidar.plot.canvas import Axes, label, units_of
from xlidar.plot.survey import read_profiles

_SIZE = (9.0, 3.4)


def along(line: Any) -> xr.Dataset:
    """The points of a transect, in order."""
    distance = line.variables.get("distance") if isinstance(line, xr.Dataset) else None
    if distance is None or distance.ndim != 1 or distance.dims != tuple(site_sizes(line)):
        raise InputError(
            "A transect is a Dataset of points, each with its distance along the line. Make one "
            "with xlidar.transect([(x0, y0), (x1, y1)])."
        )
    order = np.argsort(as_numbers(distance.values, "distance", complete=True), kind="stable")
    return line.set_coords("distance").isel({distance.dims[0]: order})


def draw_signal(line: xr.Dataset, variable: str, text: str, ax: Any) -> Axes:
    heights, profiles = read_profiles(line, variable)
    ax, distance = _distance_axes(line, ax)
    mesh = ax.pcolormesh(
        distance,
        heights,
        profiles.T,
        cmap=canvas.SEQUENTIAL,
        shading="nearest",
        rasterized=True,
        **canvas.robust_range(profiles),
    )
    canvas.colour_bar(ax, mesh, label(text, units_of(line[variable])))
    ax.set_ylabel(canvas.HEIGHT)
    return ax


def draw_latent(predicted: xr.Dataset, ax: Any) -> Axes:
    ax, distance = _distance_axes(predicted, ax)
    knots, medians = predicted["knot"].values, predicted["u_median"].transpose("knot", ...)
    scale = canvas.shades(knots)
    for knot, values in zip(knots, medians.values, strict=True):
        ax.plot(distance, values, color=scale.to_rgba(knot), label=f"{knot:.3g} m")
    ax.legend(title="Knot", loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, reverse=True)
    ax.set_ylabel(label("Latent regressor u, median", units_of(medians)))
    return ax


def draw_response(predicted: xr.Dataset, response: str, observed: np.ndarray, ax: Any) -> Axes:
    ax, distance = _distance_axes(predicted, ax)
    median, lower, upper = (predicted[f"{response}_{k}"] for k in ("median", "lower", "upper"))
    (line,) = ax.plot(distance, median, label="Median")
    text = f"{canvas.percent(predicted.attrs['interval'])} interval"
    ax.fill_between(distance, lower, upper, color=line.get_color(), alpha=0.25, lw=0, label=text)
    if not np.isnan(observed).all():
        ax.plot(distance, observed, "k.", label="Observed")
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False)
    ax.set_ylabel(label(response, units_of(median)))
    return ax


def draw_classes(predicted: xr.Dataset, response: str, ax: Any) -> Axes:
    ax, distance = _distance_axes(predicted, ax)
    chances = predicted[f"{response}_probability"].transpose("category", ...)
    categories = chances["category"].values.tolist()
    bands = ax.stackplot(distance, chances, colors=canvas.class_colours(len(categories)).colors)
    canvas.class_legend(ax, response, dict(zip(categories, bands, strict=True)))
    ax.set(ylabel="Probability, stacked", ylim=(0, 1))
    return ax


def _distance_axes(line: xr.Dataset, ax: Any) -> tuple[Axes, np.ndarray]:
    """Axes with the distance along x. One that states no units is in those of the coordinates."""
    stated = units_of(line["distance"])
    name, factor = (stated, 1.0) if stated else canvas.distance_unit(line)
    ax = canvas.panel(ax, _SIZE)
    ax.set_xlabel(label("Distance along the transect", name))
    ax.margins(x=0)
    return ax, line["distance"].values * factor
