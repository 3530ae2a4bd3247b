"""Read a scene's quality band, to find the pixels in which the ground cannot be seen.

Sentinel-2 and Landsat come with a band that marks cloud, shadow and no data, either as classes
(SCL) or as bits (QA_PIXEL, Fmask, QA60). It may have other pixels than the band that it masks. A
pixel of that band is hidden if any quality pixel under it is.
"""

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
# The share of a pixel by which two may overlap and still count as only touching.
_ON_EDGE = 1e-3


def is_hidden(name: str, flags: np.ndarray) -> np.ndarray:
    """Return which of a quality band's stored values mean cloud, shadow or no data.

    `name` is the band's.
    """
    is_unknown = np.isnan(flags)
    integers = np.where(is_unknown, 0, flags).astype(np.int32)
    kind = next((each for each in _HIDDEN_BITS if spelling(name).startswith(each)), None)
    if kind is None:
        return _IS_HIDDEN_CLASS.take(integers, mode="clip")
    # A file's nodata may have turned flags of 0, which mean a clear sky, into NaN.
    return (integers & _HIDDEN_BITS[kind] != 0) | (is_unknown & (kind == "qapixel"))


def pixels_under(band: Raster, window: Window, quality: Raster) -> list[np.ndarray]:
    """Return the spans of the quality band's pixels under a window of a band.

    They are the first and last row under each of the window's rows (2, row), and the first and last
    column under each of its columns (2, column).
    """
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
    """Return whether any pixel is `hidden` in each span from `pixels_under`: (row, column)."""
    for axis, (first, last) in (1, columns), (0, rows):
        in_span = hidden.take(first, axis)
        for step in range(1, (last - first).max() + 1):
            in_span |= hidden.take(np.minimum(first + step, last), axis)
        hidden = in_span
    return hidden
