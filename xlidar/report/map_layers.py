"""One coloured layer of a map in the HTML report, with what its legend shows.

`map_views.py` passes in an array (y, x) of numbers or of classes. Out comes a PNG image as a data
URL, with the colours and labels from which the page's template builds the legend.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from xlidar import extras
from xlidar.plot import canvas
from xlidar.report.pictures import raster_url
from xlidar.report.rounding import decimals_for, to_decimals

_SHADES = 128  # colours in the image of a layer of numbers
_STOPS = 11  # colours from which the legend's bar is blended
_MOST_CLASSES = 255  # a PNG's palette has 256 colours, and one is kept for missing values


@dataclass(frozen=True)
class MapLayer:
    """A map's image and its legend: `stops` and `ticks` for numbers, or `keys` for classes."""

    url: str
    stops: list[str] = field(default_factory=list)  # colours, from the least value to the most
    ticks: list[tuple[float, str]] = field(default_factory=list)  # percent along the bar, and text
    keys: list[tuple[str, str]] = field(default_factory=list)  # a colour, and what it means

    @classmethod
    def of_numbers(cls, values: np.ndarray, colours: str, limits: Sequence[float] = ()) -> Self:
        """Colour `values` (y, x) by the Matplotlib colour map named `colours`.

        Without `limits`, they are chosen so that a few extreme values cannot stretch the scale.
        """
        low, high = limits or canvas.robust_range(values).values() or (0.0, 1.0)
        if not high - low > 1e-6 * abs(high):
            padding = 0.1 * abs(high) or 1.0
            low, high = low - padding, high + padding
        palette = _palette(colours, _SHADES)
        codes = np.round(np.clip((values - low) / (high - low), 0, 1) * (_SHADES - 1))
        stops = list(map(_as_hex, _palette(colours, _STOPS)))
        return cls(raster_url(codes, palette), stops, _ticks(low, high))

    @classmethod
    def of_change(cls, values: np.ndarray) -> Self:
        """Colour a change, on a diverging scale that is centred on zero."""
        largest = max(map(abs, canvas.robust_range(values).values()), default=0.0) or 1.0
        return cls.of_numbers(values, canvas.DIVERGING, (-largest, largest))

    @classmethod
    def of_classes(cls, codes: np.ndarray, names: Sequence[Any], colours: Sequence[Any]) -> Self:
        """Colour `codes` (y, x), which index the classes' `names`. Too few colours are repeated."""
        as_rgb = extras.require("matplotlib.colors", extra="report").to_rgba_array
        palette = np.round(255 * as_rgb(colours)[:, :3]).astype(np.uint8)[:_MOST_CLASSES]
        keys = [
            (_as_hex(palette[code % len(palette)]), str(name)) for code, name in enumerate(names)
        ]
        return cls(raster_url(codes % len(palette), palette), keys=keys)


def _palette(name: str, count: int) -> np.ndarray:
    """Return `count` evenly spaced colours of a Matplotlib colour map: (colour, RGB)."""
    scale = extras.require("matplotlib", extra="report").colormaps[name]
    return scale(np.linspace(0, 1, count), bytes=True)[:, :3]


def _as_hex(colour: np.ndarray) -> str:
    return f"#{colour.tobytes().hex()}"


def _ticks(low: float, high: float) -> list[tuple[float, str]]:
    """Return round values within the limits, each as its percentage along the bar and its text."""
    ticker = extras.require("matplotlib.ticker", extra="report")
    values = ticker.MaxNLocator(6, steps=[1, 2, 5, 10]).tick_values(low, high)
    decimals = decimals_for(1.001 * (values[1] - values[0]), 1)
    percents = np.round(100 * (values - low) / (high - low), 1)
    return [
        (float(percent), to_decimals(value, decimals))
        for percent, value in zip(percents, values, strict=True)
        if 0 <= percent <= 100
    ]
