"""Maps of a prediction's statistics, with a panel for each.

In goes a Dataset over y and x from `Fit.predict` or `Fit.change`, with variables such as
`agb_median`. It may be lazy, or read from a Zarr store. `of_fit.py` and `of_dataset.py` draw it
here, and the report uses the helpers that say what a prediction holds.

An amount has a mean, a median, an sd, and the bounds and width of an interval. A response of
classes has a probability for each, and the most probable class. The support layers show what a
prediction rests on: the distances to LiDAR and to a plot, and the novelty, which is above one where
a place is unlike anything fitted.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xlidar.cube.variables import find
from xlidar.errors import InputError, warn
from xlidar.geo.georeference import is_grid, pixel_transform
from xlidar.io.stored_names import with_own_names
from xlidar.io.tiling import STATUS, UNFINISHED, reading_stored
from xlidar.models.mixtures import STATISTICS
from xlidar.options import check_choice, check_count
from xlidar.plot import canvas
from xlidar.plot.canvas import Axes, label, units_of
from xlidar.predict.support_layers import LONG_NAMES

PIXELS = 500  # along a map's longer side, at most
_KEY_WIDTH = 14  # characters in a line of a class's name, so that the map keeps its size

SUPPORT = tuple(LONG_NAMES)  # the names of the support layers
# How each kind of value is coloured.
_SCALES: dict[str, dict[str, Any]] = {
    "amount": {"cmap": canvas.SEQUENTIAL},
    "uncertainty": {"cmap": canvas.UNCERTAINTY},
    "distance": {"cmap": canvas.UNCERTAINTY},
    "probability": {"cmap": canvas.SEQUENTIAL, "vmin": 0.0, "vmax": 1.0},
    "novelty": {"cmap": "RdBu_r", "vmin": 0.0, "vmax": 2.0},  # blue turns to red at one
}


def thin(grid: Any, pixels: int) -> xr.Dataset:
    """Keep evenly spaced rows and columns, at most `pixels` along a side. Nothing is computed."""
    if not isinstance(grid, xr.Dataset) or not is_grid(grid):
        raise InputError("A map needs a Dataset over y and x, such as one from xlidar.grid.")
    step = math.ceil(max(grid.sizes["y"], grid.sizes["x"], 1) / check_count("pixels", pixels))
    starts = {axis: max(grid.sizes[axis] - 1, 0) % step // 2 for axis in "yx"}
    return with_own_names(grid).isel(
        {axis: slice(start, None, step) for axis, start in starts.items()}
    )


def predicted_response(ds: xr.Dataset, response: str | None) -> str:
    """Return `response` if it is given, or else the one whose statistics the Dataset holds."""
    names = [str(name) for name, variable in ds.data_vars.items() if "height" not in variable.dims]
    candidates = [
        name.rpartition("_")[0] for name in names if name.endswith(("_median", "_probability"))
    ]
    # u, v and k are the models' latent processes, which count only if there is nothing else.
    candidates = [name for name in candidates if name not in ("u", "v", "k")] or candidates
    if response is None and len(candidates) != 1:
        raise InputError(
            f"The dataset must hold one prediction, with a variable such as agb_median, but has "
            f"{list(ds.data_vars)}. Get one from fit.predict, or choose with response=."
        )
    return candidates[0] if response is None else response


def is_change(result: xr.Dataset) -> bool:
    """Whether maps or areas are of the change between two dates."""
    return "time_before" in result.attrs


def categories_of(ds: xr.Dataset, response: str) -> list[Any]:
    """List the classes that a prediction has probabilities of. An amount has none."""
    probabilities = ds.get(f"{response}_probability")
    return (
        [] if probabilities is None else np.ravel(probabilities.coords.get("category", [])).tolist()
    )


def usual_statistics(maps: xr.Dataset, response: str) -> list[str]:
    """List the statistics that are drawn by default.

    A change of classes has no most probable class, and nor has a selection of some of them. Each
    class's own probability is then drawn.
    """
    if not (categories := categories_of(maps, response)):
        return ["median", "width"]
    flags = maps.get(f"{response}_class", xr.DataArray()).attrs.get("flag_values", ())
    return ["class", "probability"] if len(flags) == len(categories) else list(map(str, categories))


class _MapPanel(NamedTuple):
    """The values (y, x) of one panel, and how to label and colour them."""

    values: xr.Variable
    title: str
    bar_label: str
    scale: str  # a key of `_SCALES`, "change" or "class"


def draw_maps(maps: xr.Dataset, response: str, statistic: Any, ax: Any, noun: str = "plot") -> Axes:
    """Draw a panel for each statistic. `noun` is what the fitted sites are called."""
    if maps.attrs.get(STATUS) == UNFINISHED:
        warn("The map's store is unfinished, so parts are blank. Finish it with resume=True.")
    usual = usual_statistics(maps, response)
    categories = categories_of(maps, response)
    panels = [
        _map_panel(maps, response, each, noun)
        for each in canvas.panel_subjects(statistic, usual, ax)
    ]
    transform = pixel_transform(maps)
    arrays = xr.Dataset(dict(enumerate(each.values for each in panels))).transpose("y", "x")
    with reading_stored(maps):
        arrays = arrays.compute()  # together, so that a lazy tile is predicted once
    left, right = transform.c, transform.c + transform.a * maps.sizes["x"]
    top, bottom = transform.f, transform.f + transform.e * maps.sizes["y"]
    axes = canvas.panels(ax, len(panels), (5.8, 4.4))
    for own_axes, panel, array in zip(axes, panels, arrays.values(), strict=True):
        image = own_axes.imshow(
            array.values,
            **_colours(panel.scale, array.values, len(categories)),
            extent=(left, right, bottom, top),
            origin="upper",
            interpolation="nearest",
        )
        own_axes.set(xlim=np.sort([left, right]), ylim=np.sort([bottom, top]), title=panel.title)
        canvas.set_map_axes(own_axes, maps)
        canvas.colour_bar(own_axes, image, label(panel.bar_label, units_of(array)))
        if panel.scale == "class":
            names = [canvas.class_label(each, _KEY_WIDTH) for each in categories]
            image.colorbar.set_ticks(range(len(names)), labels=names)
    return canvas.one_or_array(axes)


def _colours(scale: str, values: np.ndarray, classes: int) -> dict[str, Any]:
    """Return the colour map and its limits, as options of `imshow`."""
    if scale == "class":
        return {"cmap": canvas.class_colours(classes), "vmin": -0.5, "vmax": classes - 0.5}
    limits = canvas.robust_range(values)
    if scale == "change":
        largest = max(map(abs, limits.values()), default=0.0) or 1.0
        return {"cmap": canvas.DIVERGING, "vmin": -largest, "vmax": largest}
    if scale == "distance" and not limits.get("vmax"):  # LiDAR everywhere
        limits = {"vmin": 0.0, "vmax": 1.0}
    return limits | _SCALES[scale]


def _map_panel(maps: xr.Dataset, response: str, statistic: Any, noun: str) -> _MapPanel:
    """Check the name of a statistic, a class or a support layer, and make its panel."""
    class_names = list(map(str, categories_of(maps, response)))
    usual = usual_statistics(maps, response)
    response_layers = dict.fromkeys(
        [*usual, *class_names] if class_names else [*STATISTICS, "width"]
    )
    statistic = str(statistic) if class_names else statistic
    check_choice("statistic", statistic, [*response_layers, *SUPPORT])
    if statistic not in response_layers:
        values = find(maps, statistic, "Predict with support=True.")
        text = LONG_NAMES[statistic]
        scale = "novelty" if statistic == "novelty" else "distance"
        text = text.replace("plot", noun)
        is_of_footprints = statistic == "plot_distance" and noun != "plot"
        bar_label = "distance" if is_of_footprints else statistic
        return _MapPanel(values, text[0].upper() + text[1:], bar_label, scale)
    if not class_names:
        scale = "change" if is_change(maps) else "amount"
        scale = "uncertainty" if statistic in ("sd", "width") else scale
        title = _title(statistic, maps.attrs.get("interval"))
        return _MapPanel(_statistic(maps, response, statistic), title, response, scale)
    probabilities = maps[f"{response}_probability"].variable.set_dims(("category", "y", "x"))
    probabilities.attrs = {}
    if statistic == "class" and usual != class_names:
        return _MapPanel(
            _statistic(maps, response, "class"), "Most probable class", response, "class"
        )
    if statistic == "probability" and usual != class_names:
        highest = probabilities.max("category", skipna=False)
        return _MapPanel(
            highest, "Probability of the most probable class", "Probability", "probability"
        )
    bar_label, scale = (
        ("Change in probability", "change") if is_change(maps) else ("Probability", "probability")
    )
    title = f"{label(response)}: {canvas.class_label(statistic)}"
    return _MapPanel(probabilities[class_names.index(statistic)], title, bar_label, scale)


def _statistic(maps: xr.Dataset, response: str, statistic: str) -> xr.Variable:
    """Return one statistic of the response: (y, x)."""
    if statistic == "width":
        lower, upper = (_statistic(maps, response, bound) for bound in ("lower", "upper"))
        return upper.copy(data=upper.data - lower.data)
    variable = find(maps, f"{response}_{statistic}", "Name the prediction with response=.")
    if set(variable.dims) != {"y", "x"}:
        raise InputError(
            f"{response}_{statistic} lies along {variable.dims}, but a map has only y and x. "
            "Choose one layer first, as in maps.isel(height=0)."
        )
    return variable.transpose("y", "x")


def _title(statistic: str, interval: float | None) -> str:
    span = "the interval" if interval is None else f"the {canvas.percent(interval)} interval"
    titles = {
        "sd": "Standard deviation",
        "lower": f"Lower bound of {span}",
        "upper": f"Upper bound of {span}",
        "width": f"Width of {span}",
    }
    return titles.get(statistic, statistic.capitalize())
