"""Maps of a prediction's statistics."""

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

SUPPORT = tuple(LONG_NAMES)
_SCALES: dict[str, dict[str, Any]] = {
    "level": {"cmap": canvas.SEQUENTIAL},
    "uncertainty": {"cmap": canvas.UNCERTAINTY},
    "distance": {"cmap": canvas.UNCERTAINTY},
    "chance": {"cmap": canvas.SEQUENTIAL, "vmin": 0.0, "vmax": 1.0},
    "novelty": {"cmap": "RdBu_r", "vmin": 0.0, "vmax": 2.0},  # blue turns to red at one
}


def thin(grid: Any, pixels: int) -> xr.Dataset:
    """Every so many rows and columns, with nothing computed."""
    if not isinstance(grid, xr.Dataset) or not is_grid(grid):
        raise InputError("A map needs a Dataset over y and x, such as one from xlidar.grid.")
    step = math.ceil(max(grid.sizes["y"], grid.sizes["x"], 1) / check_count("pixels", pixels))
    starts = {axis: max(grid.sizes[axis] - 1, 0) % step // 2 for axis in "yx"}
    return with_own_names(grid).isel(
        {axis: slice(start, None, step) for axis, start in starts.items()}
    )


def predicted_response(ds: xr.Dataset, response: str | None) -> str:
    """The name given, or that of the forest variable whose statistics a Dataset holds."""
    names = [str(name) for name, variable in ds.data_vars.items() if "height" not in variable.dims]
    found = [
        name.rpartition("_")[0] for name in names if name.endswith(("_median", "_probability"))
    ]
    found = [name for name in found if name not in ("u", "v", "k")] or found
    if response is None and len(found) != 1:
        raise InputError(
            f"The dataset must hold one prediction, with a variable such as agb_median, but has "
            f"{list(ds.data_vars)}. Get one from fit.predict, or choose with response=."
        )
    return found[0] if response is None else response


def is_change(result: xr.Dataset) -> bool:
    return "time_before" in result.attrs


def categories_of(ds: xr.Dataset, response: str) -> list[Any]:
    """The classes that a prediction has probabilities of. One of numbers has none."""
    chances = ds.get(f"{response}_probability")
    return [] if chances is None else np.ravel(chances.coords.get("category", [])).tolist()


def usual_statistics(maps: xr.Dataset, response: str) -> list[str]:
    """Of a change of classes, or of a selection of them, there is no most probable one."""
    if not (categories := categories_of(maps, response)):
        return ["median", "width"]
    flags = maps.get(f"{response}_class", xr.DataArray()).attrs.get("flag_values", ())
    return ["class", "probability"] if len(flags) == len(categories) else list(map(str, categories))


class _Layer(NamedTuple):
    values: xr.Variable
    title: str
    subject: str
    scale: str  # a key of `_SCALES`, "change" or "class"


def draw_maps(maps: xr.Dataset, response: str, statistic: Any, ax: Any, noun: str = "plot") -> Axes:
    """Draw a panel for each statistic. `noun` is what the fitted sites are called."""
    if maps.attrs.get(STATUS) == UNFINISHED:
        warn("The map's store is unfinished, so parts are blank. Finish it with resume=True.")
    usual, categories = usual_statistics(maps, response), categories_of(maps, response)
    layers = [_layer(maps, response, each, noun) for each in canvas.subjects(statistic, usual, ax)]
    transform = pixel_transform(maps)
    arrays = xr.Dataset(dict(enumerate(each.values for each in layers))).transpose("y", "x")
    with reading_stored(maps):
        arrays = arrays.compute()  # together, so that a lazy tile is predicted once
    left, right = transform.c, transform.c + transform.a * maps.sizes["x"]
    top, bottom = transform.f, transform.f + transform.e * maps.sizes["y"]
    axes = canvas.panels(ax, len(layers), (5.8, 4.4))
    for own, layer, array in zip(axes, layers, arrays.values(), strict=True):
        image = own.imshow(
            array.values,
            **_colours(layer.scale, array.values, len(categories)),
            extent=(left, right, bottom, top),
            origin="upper",
            interpolation="nearest",
        )
        own.set(xlim=np.sort([left, right]), ylim=np.sort([bottom, top]), title=layer.title)
        canvas.as_map(own, maps)
        canvas.colour_bar(own, image, label(layer.subject, units_of(array)))
        if layer.scale == "class":
            names = [canvas.class_label(each, _KEY_WIDTH) for each in categories]
            image.colorbar.set_ticks(range(len(names)), labels=names)
    return canvas.returned(axes)


def _colours(scale: str, values: np.ndarray, classes: int) -> dict[str, Any]:
    if scale == "class":
        return {"cmap": canvas.class_colours(classes), "vmin": -0.5, "vmax": classes - 0.5}
    limits = canvas.robust_range(values)
    if scale == "change":
        reach = max(map(abs, limits.values()), default=0.0) or 1.0
        return {"cmap": canvas.GAIN, "vmin": -reach, "vmax": reach}
    if scale == "distance" and not limits.get("vmax"):  # LiDAR everywhere
        limits = {"vmin": 0.0, "vmax": 1.0}
    return limits | _SCALES[scale]


def _layer(maps: xr.Dataset, response: str, statistic: Any, noun: str) -> _Layer:
    names, usual = list(map(str, categories_of(maps, response))), usual_statistics(maps, response)
    own = dict.fromkeys([*usual, *names] if names else [*STATISTICS, "width"])
    statistic = str(statistic) if names else statistic
    check_choice("statistic", statistic, [*own, *SUPPORT])
    if statistic not in own:
        values, text = find(maps, statistic, "Predict with support=True."), LONG_NAMES[statistic]
        scale = "novelty" if statistic == "novelty" else "distance"
        text = text.replace("plot", noun)
        is_of_footprints = statistic == "plot_distance" and noun != "plot"
        subject = "distance" if is_of_footprints else statistic
        return _Layer(values, text[0].upper() + text[1:], subject, scale)
    if not names:
        scale = "change" if is_change(maps) else "level"
        scale = "uncertainty" if statistic in ("sd", "width") else scale
        title = _title(statistic, maps.attrs.get("interval"))
        return _Layer(_statistic(maps, response, statistic), title, response, scale)
    chances = maps[f"{response}_probability"].variable.set_dims(("category", "y", "x"))
    chances.attrs = {}
    if statistic == "class" and usual != names:
        return _Layer(_statistic(maps, response, "class"), "Most probable class", response, "class")
    if statistic == "probability" and usual != names:
        highest = chances.max("category", skipna=False)
        return _Layer(highest, "Probability of the most probable class", "Probability", "chance")
    subject, scale = (
        ("Change in probability", "change") if is_change(maps) else ("Probability", "chance")
    )
    title = f"{label(response)}: {canvas.class_label(statistic)}"
    return _Layer(chances[names.index(statistic)], title, subject, scale)


def _statistic(maps: xr.Dataset, response: str, statistic: str) -> xr.Variable:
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
