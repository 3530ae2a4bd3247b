"""What all the figures share: axes to draw on, colours, labels with units, and legends.

The other modules of `plot/`, and the report, draw with these. A panel is one Matplotlib axes, and
`ax` is what the user passed: None for a new figure, or an axes for each panel. Classes are those of
a categorical response, such as forest types. Matplotlib is optional, so it is imported only when
something is drawn.
"""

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

# Matplotlib's colour maps for an amount, for its uncertainty, and for a gain or loss.
SEQUENTIAL, UNCERTAINTY, DIVERGING = "viridis", "magma", "BrBG"
# Okabe and Ito's colours, which colour-blind readers can tell apart.
BLUE, ORANGE, GREEN, RED, GREY = "#0072b2", "#e69f00", "#009e73", "#d55e00", "#999999"
HEIGHT = "Height (m)"  # the label of a height axis
MANY_POINTS = 1_000  # points in a figure, above which each is drawn small

_COLUMNS = 2  # the most panels side by side
_CLASS_COLOURS = (BLUE, ORANGE, GREEN, RED, "#56b4e9", "#cc79a7", "#f0e442", GREY)
_LONGEST = 28  # the most characters shown of a class's name
_PALEST = 0.87  # how far along the colour map lines may go; a paler one is lost on white


def panels(ax: Any, count: int, size: tuple[float, float]) -> list[Axes]:
    """Return `count` axes: those in `ax`, or those of a new figure with panels of `size` inches."""
    if ax is None:
        pyplot = extras.require("matplotlib.pyplot", extra="plot")
        columns = min(count, _COLUMNS)
        rows = math.ceil(count / columns)
        figure = pyplot.figure(figsize=(columns * size[0], rows * size[1]), layout="constrained")
        return [figure.add_subplot(rows, columns, index + 1) for index in range(count)]
    given = list(np.ravel(ax))
    axes_class = extras.require("matplotlib.axes", extra="plot").Axes
    if len(given) != count or not all(isinstance(each, axes_class) for each in given):
        raise InputError(f"ax must be {count} Matplotlib axes, or None; got {ax!r:.80}.")
    return given


def panel(ax: Any, size: tuple[float, float] = (6.4, 4.2)) -> Axes:
    return panels(ax, 1, size)[0]


def panel_subjects(asked: Any, usual: Sequence[str], ax: Any) -> list[Any]:
    """List what the panels show: those `asked` for, or as many of the `usual` as `ax` has axes."""
    if asked is None:
        return list(usual if ax is None else usual[: max(np.size(ax), 1)])
    if np.size(asked) == 0:
        raise InputError(f"There is nothing to draw. Name one or more, such as {usual[0]!r}.")
    return np.ravel(asked).tolist()


def one_or_array(axes: list[Axes]) -> Axes:
    """Return the axes as the user gets them: one alone, or an array of several."""
    return axes[0] if len(axes) == 1 else np.array(axes)


def label(text: Any, units: Any = None) -> str:
    """Join text and its units. Dollars are escaped, or Matplotlib would take them for maths."""
    typeset_units = "unitless" if units == "1" else typeset(str(units))
    labelled = f"{text} ({typeset_units})" if units else str(text)
    return labelled.replace("$", r"\$")


def units_of(variable: xr.DataArray) -> str | None:
    return str(variable.attrs["units"]) if "units" in variable.attrs else None


def squared(units: str | None) -> str | None:
    """Return the units of a variance, given those of the values."""
    if not units or units == "1":
        return units
    return f"{units}²" if units.isalpha() else f"({units})²"


def distance_unit(ds: xr.Dataset) -> LengthUnit:
    """Return the unit that distances are shown in, and how many of it make one of `x` or `y`."""
    return length_unit(crs_of(ds), units_of(ds["x"]), ds["x"], ds["y"])


def coordinate_unit(crs: pyproj.CRS | None, stated: str | None) -> str:
    """Name the unit of `x` and `y`, which need not be the one that distances are shown in."""
    name = (stated or "coordinate units") if crs is None else crs.axis_info[0].unit_name
    return "m" if name == "metre" else name


def percent(interval: float) -> str:
    return f"{100 * interval:g}%"


def colour_scale(values: np.ndarray) -> Any:
    """Return a colour scale that spans the values, for `to_rgba` and for a colour bar."""
    matplotlib, cm = (extras.require(f"matplotlib{part}", extra="plot") for part in ("", ".cm"))
    darker = matplotlib.colormaps[SEQUENTIAL](np.linspace(0, _PALEST, 256))
    scale = cm.ScalarMappable(cmap=matplotlib.colors.ListedColormap(darker))
    margin = 0.0 if np.ptp(values) else 0.5
    scale.set_clim(values.min() - margin, values.max() + margin)
    return scale


def class_colours(count: int) -> Any:
    """Return a colour map for `count` classes, in which colour i is that of class i."""
    matplotlib = extras.require("matplotlib", extra="plot")
    colours = (
        _CLASS_COLOURS if count <= len(_CLASS_COLOURS) else matplotlib.colormaps["tab20"].colors
    )
    return matplotlib.colors.ListedColormap(colours[:count])


def class_label(category: Any, width: int = _LONGEST) -> str:
    """Shorten a class's name if it is long, and wrap it to `width` characters."""
    text = " ".join(str(category).split())
    return label(fill(text if len(text) <= _LONGEST else f"{text[: _LONGEST - 1]}…", width))


def class_legend(ax: Axes, response: str, handles: dict[Any, Any]) -> None:
    """Add a legend of classes, given the line or band that was drawn for each.

    The names are set afterwards, since Matplotlib would drop one that starts with an underscore.
    """
    blank = [" "] * len(handles)
    legend = ax.legend(handles.values(), blank, title=label(response), fontsize="small")
    for text, category in zip(legend.get_texts(), handles, strict=True):
        text.set_text(class_label(category))


def robust_range(values: np.ndarray) -> dict[str, float]:
    """Return colour limits, `vmin` and `vmax`, that a few extreme values cannot stretch.

    Each is the least or the greatest value, unless that lies far beyond the 2nd or the 98th
    percentile, which is then taken. With no finite values the result is empty.
    """
    finite = values[np.isfinite(values)]
    if not finite.size:
        return {}
    least, low, high, most = np.quantile(finite, [0, 0.02, 0.98, 1])
    allowance = (high - low) / 4 or np.inf
    return {
        "vmin": least if least >= low - allowance else low,
        "vmax": most if most <= high + allowance else high,
    }


def colour_bar(ax: Axes, scale: Any, text: str) -> None:
    """Add a colour bar, which ends in an arrow where values lie beyond its limits."""
    values = scale.get_array()
    low, high = scale.get_clim()
    under, over = (
        (False, False) if values is None else ((values < low).any(), (values > high).any())
    )
    extend = ("neither", "min", "max", "both")[bool(under) + 2 * bool(over)]
    ax.figure.colorbar(scale, ax=ax, label=text, extend=extend)


def set_map_axes(ax: Axes, ds: xr.Dataset) -> None:
    """Label axes with the coordinates' own units, so that other layers can be drawn over them."""
    units = coordinate_unit(crs_of(ds), units_of(ds["x"]))
    ax.set(xlabel=label("x", units), ylabel=label("y", units), aspect="equal")
    ax.ticklabel_format(style="plain", useOffset=False)
    ax.tick_params("x", labelrotation=30)  # eastings are long, and a map may be narrow
    ax.locator_params(nbins=4)
