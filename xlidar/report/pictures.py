"""The HTML report's images, as data URLs, so that the page is one self-contained file.

A Matplotlib figure becomes SVG, and a map's array becomes a PNG. Neither has text drawn into its
pixels. Text stays text, so the reader's browser sets it, in whichever script it is.
"""

import base64
import io
import warnings
from collections.abc import Callable

import numpy as np

from xlidar import extras
from xlidar.plot.canvas import Axes

_SIDE = 4.8  # of a figure, in inches
_DPI = 170  # for a scatter of very many dots, which is drawn as pixels
_AS_TEXT = {"svg.fonttype": "none", "svg.hashsalt": "xlidar"}  # The salt fixes the file's ids.
_UNDATED = {"Date": None, "Creator": None}  # so that the same figure gives the same file


def figure_url(draw: Callable[[Axes], object]) -> str:
    """Call `draw` on new axes, and return the figure as SVG.

    Neither pyplot's figures nor the user's style play any part.
    """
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
    """Return a PNG of `codes` (y, x), which index a `palette` (code, RGB) of bytes.

    The palette may have up to 255 colours. NaN is transparent.
    """
    images = extras.require("PIL.Image", extra="report")
    transparent = len(palette)
    image = images.fromarray(np.nan_to_num(codes, nan=transparent).astype(np.uint8))
    image.putpalette([*palette.ravel().tolist(), 255, 255, 255])
    file = io.BytesIO()
    image.save(file, format="png", transparency=transparent)
    return _url("png", file)


def _url(kind: str, file: io.BytesIO) -> str:
    return f"data:image/{kind};base64,{base64.b64encode(file.getvalue()).decode()}"
