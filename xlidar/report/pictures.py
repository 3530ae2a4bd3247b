"""The report's images, as data that the page holds itself. None has text drawn into its pixels.

Text stays text, so the reader's browser sets it, in whichever script it is.
"""

import base64
import io
import warnings
from collections.abc import Callable

import numpy as np

from xlidar import extras
from xlidar.plot.canvas import Axes

_SIDE = 4.8  # inches
_DPI = 170  # of a crowd of dots, which is drawn as pixels
_AS_TEXT = {"svg.fonttype": "none", "svg.hashsalt": "xlidar"}  # The salt fixes the file's ids.
_UNDATED = {"Date": None, "Creator": None}


def figure_url(draw: Callable[[Axes], object]) -> str:
    """A Matplotlib figure as SVG. Neither pyplot's figures nor the user's style play any part."""
    style = extras.require("matplotlib.style", extra="report")
    figures = extras.require("matplotlib.figure", extra="report")
    with style.context(["default", _AS_TEXT]), warnings.catch_warnings():
        # Matplotlib's own font only measures the text.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure = figures.Figure((_SIDE, _SIDE), layout="compressed")
        draw(figure.add_subplot())
        file = io.BytesIO()
        figure.savefig(file, format="svg", dpi=_DPI, bbox_inches="tight", metadata=_UNDATED)
    return _url("svg+xml", file)


def raster_url(codes: np.ndarray, palette: np.ndarray) -> str:
    """A PNG of codes (y, x) in a palette (code, RGB) of up to 255 bytes each. NaN is clear."""
    images = extras.require("PIL.Image", extra="report")
    clear = len(palette)
    image = images.fromarray(np.nan_to_num(codes, nan=clear).astype(np.uint8))
    image.putpalette([*palette.ravel().tolist(), 255, 255, 255])
    image.save(file := io.BytesIO(), format="png", transparency=clear)
    return _url("png", file)


def _url(kind: str, file: io.BytesIO) -> str:
    return f"data:image/{kind};base64,{base64.b64encode(file.getvalue()).decode()}"
