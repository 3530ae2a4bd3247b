"""Figures along a transect, a line of points that each have their `distance` along it.

In goes a Dataset of such points, with LiDAR profiles (the signal) or with a prediction's
statistics. `of_fit.py` and `of_dataset.py` call these functions. Each draws on `ax`, or on a new
figure, and returns the axes.
"""

from typing import Any

import numpy as np
import xarray as xr

from xlidar.cube.variables import as_numbers, site_sizes
from xlidar.errors import InputError
from xlidar.plot import canvas
from xlidar.plot.canvas import Axes, label, units_of
from xlidar.plot.survey import read_profiles

_SIZE = (9.0, 3.4)  # of a figure, in inches


def sorted_transect(line: Any) -> xr.Dataset:
    """Check that a Dataset is a transect, and sort its points by distance."""
    distance = line.variables.get("distance") if isinstance(line, xr.Dataset) else None
    if distance is None or distance.ndim != 1 or distance.dims != tuple(site_sizes(line)):
        raise InputError(
            "A transect is a Dataset of points, each with its distance along the line. Make one "
            "with xlidar.transect([(x0, y0), (x1, y1)])."
        )
    order = np.argsort(as_numbers(distance.values, "distance", complete=True), kind="stable")
    return line.set_coords("distance").isel({distance.dims[0]: order})


def draw_signal(line: xr.Dataset, variable: str, text: str, ax: Any) -> Axes:
    """Draw profiles as an image over distance and height. `text` labels the colour bar."""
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
    """Draw the median of u, the joint model's latent canopy process, along the transect.

    There is a line for each knot, one of the few heights at which u's weight in the response is
    given.
    """
    ax, distance = _distance_axes(predicted, ax)
    knots = predicted["knot"].values
    medians = predicted["u_median"].transpose("knot", ...)
    scale = canvas.colour_scale(knots)
    for knot, values in zip(knots, medians.values, strict=True):
        ax.plot(distance, values, color=scale.to_rgba(knot), label=f"{knot:.3g} m")
    ax.legend(title="Knot", loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, reverse=True)
    ax.set_ylabel(label("Latent regressor u, median", units_of(medians)))
    return ax


def draw_response(predicted: xr.Dataset, response: str, observed: np.ndarray, ax: Any) -> Axes:
    """Draw the response's median and interval, and its `observed` values where they are not NaN."""
    ax, distance = _distance_axes(predicted, ax)
    median, lower, upper = (
        predicted[f"{response}_{statistic}"] for statistic in ("median", "lower", "upper")
    )
    (line,) = ax.plot(distance, median, label="Median")
    text = f"{canvas.percent(predicted.attrs['interval'])} interval"
    ax.fill_between(distance, lower, upper, color=line.get_color(), alpha=0.25, lw=0, label=text)
    if not np.isnan(observed).all():
        ax.plot(distance, observed, "k.", label="Observed")
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False)
    ax.set_ylabel(label(response, units_of(median)))
    return ax


def draw_classes(predicted: xr.Dataset, response: str, ax: Any) -> Axes:
    """Draw the probabilities of the response's classes, stacked."""
    ax, distance = _distance_axes(predicted, ax)
    probabilities = predicted[f"{response}_probability"].transpose("category", ...)
    categories = probabilities["category"].values.tolist()
    bands = ax.stackplot(
        distance, probabilities, colors=canvas.class_colours(len(categories)).colors
    )
    canvas.class_legend(ax, response, dict(zip(categories, bands, strict=True)))
    ax.set(ylabel="Probability, stacked", ylim=(0, 1))
    return ax


def _distance_axes(line: xr.Dataset, ax: Any) -> tuple[Axes, np.ndarray]:
    """Return labelled axes, and the points' distances in the unit of the label.

    A `distance` that states no units is taken to be in those of the coordinates.
    """
    stated = units_of(line["distance"])
    name, factor = (stated, 1.0) if stated else canvas.distance_unit(line)
    ax = canvas.panel(ax, _SIZE)
    ax.set_xlabel(label("Distance along the transect", name))
    ax.margins(x=0)
    return ax, line["distance"].values * factor
