"""Axes to draw on, and their labels."""

import math
from collections.abc import Sequence
from textwrap import fill
from typing import Any, TypeAlias

import numpy as np
import pyproj
import xarray as xr

from xlidar import extras
from xlidar.errors import InputError
from xlidar.geo.crs import LengthUnit, crs_of, length_unit
from xlidar.plot.lettering import typeset

Axes: TypeAlias = Any  # Matplotlib's, which is optional

SEQUENTIAL, UNCERTAINTY, GAIN = "viridis", "magma", "BrBG"
# Okabe and Ito's colours, which colour-blind readers can tell apart.
BLUE, ORANGE, GREEN, RED, GREY = "#0072b2", "#e69f00", "#009e73", "#d55e00", "#999999"
HEIGHT = "Height (m)"
CROWD = 1_000  # points in a figure, above which each is drawn small

_COLUMNS = 2
_CLASSES = (BLUE, ORANGE, GREEN, RED, "#56b4e9", "#cc79a7", "#f0e442", GREY)
_LONGEST = 28  # characters of a class's name
_PALEST = 0.87  # of the colour map; a paler line is lost on white


def panels(ax: Any, count: int, size: tuple[float, float]) -> list[Axes]:
    """The axes given, or those of a new figure with panels of `size` inches."""
    if ax is None:
        pyplot = extras.require("matplotlib.pyplot", extra="plot")
        columns = min(count, _COLUMNS)
        rows = math.ceil(count / columns)
        figure = pyplot.figure(figsize=(columns * size[0], rows * size[1]), layout="constrained")
        return [figure.add_subplot(rows, columns, place + 1) for place in range(count)]
    given, kind = list(np.ravel(ax)), extras.require("matplotlib.axes", extra="plot").Axes
    if len(given) != count or not all(isinstance(each, kind) for each in given):
        raise InputError(f"ax must be {count} Matplotlib axes, or None; got {ax!r:.80}.")
    return given


def panel(ax: Any, size: tuple[float, float] = (6.4, 4.2)) -> Axes:
    return panels(ax, 1, size)[0]


def subjects(asked: Any, usual: Sequence[str], ax: Any) -> list[Any]:
    """What each panel shows: what was asked for, or as many of the usual as there are axes."""
    if asked is None:
        return list(usual if ax is None else usual[: max(np.size(ax), 1)])
    if np.size(asked) == 0:
        raise InputError(f"There is nothing to draw. Name one or more, such as {usual[0]!r}.")
    return np.ravel(asked).tolist()


def returned(axes: list[Axes]) -> Axes:
    """The axes of a lone panel, or an array of several."""
    return axes[0] if len(axes) == 1 else np.array(axes)


def label(text: Any, units: Any = None) -> str:
    """Text with its units, shown as it is: Matplotlib takes what is between dollars for maths."""
    shown = "unitless" if units == "1" else typeset(str(units))
    whole = f"{text} ({shown})" if units else str(text)
    return whole.replace("$", r"\$")


def units_of(variable: xr.DataArray) -> str | None:
    return str(variable.attrs["units"]) if "units" in variable.attrs else None


def squared(units: str | None) -> str | None:
    if not units or units == "1":
        return units
    return f"{units}²" if units.isalpha() else f"({units})²"


def distance_unit(ds: xr.Dataset) -> LengthUnit:
    return length_unit(crs_of(ds), units_of(ds["x"]), ds["x"], ds["y"])


def coordinate_unit(crs: pyproj.CRS | None, stated: str | None) -> str:
    """What `x` and `y` are in, which need not be what distances are shown in."""
    name = (stated or "coordinate units") if crs is None else crs.axis_info[0].unit_name
    return "m" if name == "metre" else name


def percent(interval: float) -> str:
    return f"{100 * interval:g}%"


def shades(values: np.ndarray) -> Any:
    """A colour scale over some values, for `to_rgba` and for a colour bar."""
    matplotlib, cm = (extras.require(f"matplotlib{part}", extra="plot") for part in ("", ".cm"))
    darker = matplotlib.colormaps[SEQUENTIAL](np.linspace(0, _PALEST, 256))
    scale = cm.ScalarMappable(cmap=matplotlib.colors.ListedColormap(darker))
    margin = 0.0 if np.ptp(values) else 0.5
    scale.set_clim(values.min() - margin, values.max() + margin)
    return scale


def class_colours(count: int) -> Any:
    """A colour map of so many colours, each for the class of its number."""
    matplotlib = extras.require("matplotlib", extra="plot")
    colours = _CLASSES if count <= len(_CLASSES) else matplotlib.colormaps["tab20"].colors
    return matplotlib.colors.ListedColormap(colours[:count])


def class_label(category: Any, width: int = _LONGEST) -> str:
    text = " ".join(str(category).split())
    return label(fill(text if len(text) <= _LONGEST else f"{text[: _LONGEST - 1]}…", width))


def class_legend(ax: Axes, response: str, handles: dict[Any, Any]) -> None:
    """Of a line for each class. Matplotlib would drop a name that starts with an underscore."""
    blank = [" "] * len(handles)
    legend = ax.legend(handles.values(), blank, title=label(response), fontsize="small")
    for text, category in zip(legend.get_texts(), handles, strict=True):
        text.set_text(class_label(category))


def robust_range(values: np.ndarray) -> dict[str, float]:
    """Colour limits that a few extreme values cannot stretch. Without any, they are the range."""
    if not (finite := values[np.isfinite(values)]).size:
        return {}
    least, low, high, most = np.quantile(finite, [0, 0.02, 0.98, 1])
    reach = (high - low) / 4 or np.inf
    return {
        "vmin": least if least >= low - reach else low,
        "vmax": most if most <= high + reach else high,
    }


def colour_bar(ax: Axes, scale: Any, text: str) -> None:
    """It ends in an arrow where values lie beyond it."""
    values, (low, high) = scale.get_array(), scale.get_clim()
    under, over = (
        (False, False) if values is None else ((values < low).any(), (values > high).any())
    )
    extend = ("neither", "min", "max", "both")[bool(under) + 2 * bool(over)]
    ax.figure.colorbar(scale, ax=ax, label=text, extend=extend)


def as_map(ax: Axes, ds: xr.Dataset) -> None:
    """Label axes with the coordinates' own units, so that other layers can be drawn over them."""
    units = coordinate_unit(crs_of(ds), units_of(ds["x"]))
    ax.set(xlabel=label("x", units), ylabel=label("y", units), aspect="equal")
    ax.ticklabel_format(style="plain", useOffset=False)
    ax.tick_params("x", labelrotation=30)  # eastings are long, and a map may be narrow
    ax.locator_params(nbins=4)
