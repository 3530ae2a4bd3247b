"""Where a scene's own quality band says that the ground cannot be seen."""

import numpy as np

from xlidar.cube.imagery.names import spelling
from xlidar.geo.rasters.band import Raster, Window

# Sentinel-2's classes for no data, defects, cloud shadow, three kinds of cloud, and snow.
_IS_HIDDEN_CLASS = np.isin(np.arange(12), (0, 1, 3, 8, 9, 10, 11))
_HIDDEN_BITS = {
    "qapixel": 0b11111,  # Landsat: fill, dilated cloud, cirrus, cloud and its shadow
    "fmask": 0b1110,  # Harmonized Landsat and Sentinel-2: cloud, its surroundings and its shadow
    "qa60": 0b11 << 10,  # Sentinel-2 in Earth Engine: opaque cloud and cirrus
}
_ON_EDGE = 1e-3  # of a pixel


def is_hidden(name: str, flags: np.ndarray) -> np.ndarray:
    """Which of a quality band's stored values mean cloud, shadow or no data."""
    is_unknown = np.isnan(flags)
    whole = np.where(is_unknown, 0, flags).astype(np.int32)
    kind = next((each for each in _HIDDEN_BITS if spelling(name).startswith(each)), None)
    if kind is None:
        return _IS_HIDDEN_CLASS.take(whole, mode="clip")
    # A file's nodata may have turned flags of 0, which mean a clear sky, into NaN.
    return (whole & _HIDDEN_BITS[kind] != 0) | (is_unknown & (kind == "qapixel"))


def pixels_under(band: Raster, window: Window, quality: Raster) -> list[np.ndarray]:
    """The quality band's first and last rows (2, row) under each row of a band's window, and its
    first and last columns (2, column) likewise."""
    rows, columns = (np.arange(part.start, part.stop + 1) for part in window)
    down = quality.position(*band.place(rows, columns[0]))[0]
    across = quality.position(*band.place(rows[0], columns))[1]
    spans = []
    for edges, size in zip((down, across), quality.shape, strict=True):
        first = np.floor(np.minimum(edges[:-1], edges[1:]) + _ON_EDGE)
        last = np.floor(np.maximum(edges[:-1], edges[1:]) - _ON_EDGE)
        spans.append(np.clip([first, last], 0, size - 1).astype(np.intp))
    return spans


def any_within(hidden: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Whether any pixel is hidden within each of the spans that `pixels_under` gives."""
    for axis, (first, last) in (1, columns), (0, rows):
        found = hidden.take(first, axis)
        for step in range(1, (last - first).max() + 1):
            found |= hidden.take(np.minimum(first + step, last), axis)
        hidden = found
    return hidden
