"""Figures of the data: LiDAR profiles, a map of the sites, and variograms.

In goes a Dataset of sites, in which `signal` names the profiles over height and `response` what the
field plots measured. `of_dataset.py` and `of_fit.py` call these functions. Each draws on `ax`, or
on a new figure, and returns the axes.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pyproj
import xarray as xr

from xlidar.cube.responses import learn_responses, read_numbers, read_response
from xlidar.cube.variables import arrange, check_numeric, find, read_heights, site_sizes
from xlidar.errors import InputError
from xlidar.evaluate.variogram import variogram
from xlidar.geo.crs import crs_of
from xlidar.options import check_count, check_heights
from xlidar.plot import canvas
from xlidar.plot.canvas import Axes, label, units_of

_KNOT_MARKERS = {"u": "+", "v": "x"}  # for the knots of the joint model's two Gaussian processes


def read_profiles(ds: xr.Dataset, signal: str) -> tuple[np.ndarray, np.ndarray]:
    """Return the heights, ascending, and the signal over them: (site, height)."""
    find(ds, signal, "Name the LiDAR profiles with signal=.")
    heights = read_heights(ds, signal)
    values = read_numbers(ds, signal, {**site_sizes(ds), "height": len(heights)})
    return np.sort(heights), values.reshape(-1, len(heights))[:, np.argsort(heights)]


def draw_profiles(ds: xr.Dataset, response: str, signal: str, count: int, ax: Any) -> Axes:
    """Draw `count` profiles, from the plot of least response to that of most, coloured by it."""
    count = check_count("count", count)
    heights, profiles = read_profiles(ds, signal)
    measured, categories = _read_response(ds, response)
    has_profile = ~np.isnan(profiles).all(axis=1)
    if not has_profile.any():
        raise InputError(f"There are no profiles to draw: {signal} is NaN at every site.")
    at_plots = has_profile & ~np.isnan(measured)
    rows = np.flatnonzero(at_plots if at_plots.any() else has_profile)
    rows = _evenly_spaced(rows[np.argsort(measured[rows], kind="stable")], count)

    ax = canvas.panel(ax, (5.2, 4.8))
    lines = ax.plot(profiles[rows].T, heights, marker=".", markersize=4, color=canvas.BLUE)
    if at_plots.any() and categories:
        colours = canvas.class_colours(len(categories))
        codes = measured[rows].astype(int)
        for line, code in zip(lines, codes, strict=True):
            line.set_color(colours(code))
        names = [categories[code] for code in codes]
        canvas.class_legend(ax, response, dict(zip(names, lines, strict=True)))
    elif at_plots.any():
        scale = canvas.colour_scale(measured[rows])
        for line, value in zip(lines, measured[rows], strict=True):
            line.set_color(scale.to_rgba(value))
        canvas.colour_bar(ax, scale, label(response, units_of(ds[response])))
    ax.set(xlabel=label(signal, units_of(ds[signal])), ylabel=canvas.HEIGHT)
    return ax


def draw_sites(
    ds: xr.Dataset,
    response: str,
    signal: str,
    holdout: Any,
    transect: Any,
    knots: Mapping[str, np.ndarray],
    noun: str,
    ax: Any,
) -> Axes:
    """Map the sites, with any held-out sites, transect and knots.

    `knots` (knot, 2), by process, are the places at which a predictive process is represented.
    `noun` is what the sites with a response are called, such as "plot".
    """
    crs = crs_of(ds)
    xy = _read_places("ds", ds, crs)
    has_plot = ~np.isnan(_read_response(ds, response)[0])
    if not len(xy):
        raise InputError("The dataset has no sites to draw. Check its selection.")
    has_profile = _has_profile(ds, signal)
    plot_style: dict[str, Any] = {"marker": "o", "color": canvas.BLUE, "fillstyle": "none"}
    if has_plot.sum() > canvas.MANY_POINTS:
        plot_style = {"marker": ".", "color": canvas.BLUE, "markersize": 2, "rasterized": True}
    layers: dict[str, tuple[np.ndarray, dict[str, Any]]] = {
        "Not measured": (xy[~has_plot & ~has_profile], {"marker": ".", "color": canvas.GREY}),
        "LiDAR": (xy[has_profile], {"marker": ".", "color": canvas.GREEN}),
        f"{noun.capitalize()}s": (xy[has_plot], plot_style),
    }
    if holdout is not None:
        layers["Holdout"] = (
            _read_places("holdout", holdout, crs),
            {"marker": "^", "color": canvas.RED},
        )
    for name, places in knots.items():
        style = {"marker": _KNOT_MARKERS[name], "color": "black", "markersize": 8, "mew": 0.7}
        layers[f"Knots of {name}"] = places, style
    if transect is not None:
        style = {"linestyle": "-", "color": canvas.ORANGE}
        layers["Transect"] = _read_places("transect", transect, crs), style

    ax = canvas.panel(ax, (6.0, 5.6))
    for name, (places, style) in layers.items():
        if len(places):
            ax.plot(*places.T, label=name, **{"linestyle": "none", "markersize": 5, **style})
    canvas.set_map_axes(ax, ds)
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False)
    return ax


def draw_variograms(
    ds: xr.Dataset, signal: str, heights: Any, ax: Any, **distance_bins: Any
) -> Axes:
    """Draw the signal's variogram at the bins nearest to `heights`, or at every bin."""
    find(ds, signal, "Name the LiDAR profiles with signal=.")
    bin_heights = read_heights(ds, signal)
    chosen = np.argsort(bin_heights)
    if heights is not None:
        differences = np.abs(np.subtract.outer(check_heights("heights", heights), bin_heights))
        chosen = np.unique(differences.argmin(axis=1))
    table = variogram(ds.isel(height=chosen), signal=signal, **distance_bins)[
        f"{signal}_semivariance"
    ]

    ax = canvas.panel(ax)
    scale = canvas.colour_scale(bin_heights)
    unit = canvas.distance_unit(ds)
    distances = table["distance"].values * unit.per_coordinate
    for height, values in zip(bin_heights[chosen], table.values, strict=True):
        ax.plot(distances, values, marker=".", color=scale.to_rgba(height), label=f"{height:.3g} m")
    if heights is None:
        canvas.colour_bar(ax, scale, canvas.HEIGHT)
    else:
        ax.legend(title="Height")
    ylabel = label(f"Semivariance of {signal}", canvas.squared(units_of(ds[signal])))
    ax.set(xlabel=label("Distance", unit.name), ylabel=ylabel, xlim=(0, None), ylim=(0, None))
    return ax


def _evenly_spaced(rows: np.ndarray, count: int) -> np.ndarray:
    """At most `count` rows, evenly from the first to the last."""
    return rows[np.linspace(0, len(rows) - 1, min(count, len(rows))).round().astype(int)]


def _read_response(ds: xr.Dataset, response: str) -> tuple[np.ndarray, tuple[Any, ...]]:
    """Return the response at each site, and its classes if it has any.

    Values of classes are indices into them. The default name may be absent, which gives NaN, but a
    name that the user chose must be there.
    """
    if response == "agb" and response not in ds.variables:
        return read_numbers(ds, response, site_sizes(ds)).ravel(), ()
    (variable,) = learn_responses(ds, site_sizes(ds), response, None)
    return read_response(ds, variable, site_sizes(ds)).ravel(), variable.categories


def _has_profile(ds: xr.Dataset, signal: str) -> np.ndarray:
    """Mark the sites that have a profile. The default name of the signal may be absent."""
    sizes = site_sizes(ds)
    if signal in ("signal", "") and signal not in ds.variables:
        return np.zeros(tuple(sizes.values()), dtype=bool).ravel()
    check_numeric(find(ds, signal, "Name the LiDAR profiles with signal=."), signal)
    read_heights(ds, signal)
    return arrange(ds[signal].notnull().any("height").variable, signal, sizes).values.ravel()


def _read_places(name: str, ds: Any, crs: pyproj.CRS | None) -> np.ndarray:
    """The sites of a Dataset, in `crs`: (site, 2)."""
    if not isinstance(ds, xr.Dataset):
        raise InputError(f"{name} must be an xarray.Dataset with x and y; got {type(ds).__name__}.")
    x, y = (read_numbers(ds, axis, site_sizes(ds)).ravel() for axis in "xy")
    if crs is not None and (own_crs := crs_of(ds)) is not None and own_crs != crs:
        x, y = pyproj.Transformer.from_crs(own_crs, crs, always_xy=True).transform(x, y)
    return np.column_stack([x, y])
