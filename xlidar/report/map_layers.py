"""One coloured layer of a map, with what its legend shows."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from xlidar import extras
from xlidar.plot import canvas
from xlidar.report.pictures import raster_url
from xlidar.report.rounding import decimals_for, to_decimals

_SHADES = 128
_STOPS = 11  # colours from which the legend's bar is blended
_MOST_CLASSES = 255


@dataclass(frozen=True)
class MapLayer:
    """A layer of numbers has `stops` and `ticks`, and one of classes has `keys`."""

    url: str
    stops: list[str] = field(default_factory=list)  # colours, from the least value to the most
    ticks: list[tuple[float, str]] = field(default_factory=list)  # percent along the bar, and text
    keys: list[tuple[str, str]] = field(default_factory=list)  # a colour, and what it means

    @classmethod
    def of_numbers(cls, values: np.ndarray, colours: str, limits: Sequence[float] = ()) -> Self:
        """`values` are (y, x). Without `limits`, a few extreme ones cannot stretch the scale."""
        low, high = limits or canvas.robust_range(values).values() or (0.0, 1.0)
        if not high - low > 1e-6 * abs(high):
            spare = 0.1 * abs(high) or 1.0
            low, high = low - spare, high + spare
        palette = _palette(colours, _SHADES)
        codes = np.round(np.clip((values - low) / (high - low), 0, 1) * (_SHADES - 1))
        stops = list(map(_as_hex, _palette(colours, _STOPS)))
        return cls(raster_url(codes, palette), stops, _ticks(low, high))

    @classmethod
    def of_change(cls, values: np.ndarray) -> Self:
        """Coloured about zero."""
        reach = max(map(abs, canvas.robust_range(values).values()), default=0.0) or 1.0
        return cls.of_numbers(values, canvas.GAIN, (-reach, reach))

    @classmethod
    def of_classes(cls, codes: np.ndarray, names: Sequence[Any], colours: Sequence[Any]) -> Self:
        """`codes` (y, x) are places among the names. Colours repeat if they are too few."""
        as_rgb = extras.require("matplotlib.colors", extra="report").to_rgba_array
        palette = np.round(255 * as_rgb(colours)[:, :3]).astype(np.uint8)[:_MOST_CLASSES]
        keys = [(_as_hex(palette[at % len(palette)]), str(name)) for at, name in enumerate(names)]
        return cls(raster_url(codes % len(palette), palette), keys=keys)


def _palette(name: str, count: int) -> np.ndarray:
    """So many colours along one of Matplotlib's scales: (colour, RGB)."""
    scale = extras.require("matplotlib", extra="report").colormaps[name]
    return scale(np.linspace(0, 1, count), bytes=True)[:, :3]


def _as_hex(colour: np.ndarray) -> str:
    return f"#{colour.tobytes().hex()}"


def _ticks(low: float, high: float) -> list[tuple[float, str]]:
    """Round values within the limits."""
    ticker = extras.require("matplotlib.ticker", extra="report")
    values = ticker.MaxNLocator(6, steps=[1, 2, 5, 10]).tick_values(low, high)
    decimals = decimals_for(1.001 * (values[1] - values[0]), 1)
    places = np.round(100 * (values - low) / (high - low), 1)
    return [
        (float(place), to_decimals(value, decimals))
        for place, value in zip(places, values, strict=True)
        if 0 <= place <= 100
    ]
