"""Text in figures: typeset units, and fonts for scripts that Matplotlib's own font lacks.

`typeset` is used for the labels of figures and of the report. `with_fallback_fonts` decorates each
public method that draws, so that users' names in Chinese or Thai, say, do not show as boxes.
"""

import re
from collections.abc import Callable
from functools import cache, wraps
from typing import Any, ParamSpec, TypeVar

import numpy as np

from xlidar import extras

_Options = ParamSpec("_Options")
_Drawn = TypeVar("_Drawn")

_RAISED = str.maketrans("-123", "⁻¹²³")
_LENGTH = r"[kcdmh]?m|ft|in|mi"  # the units of length
# A length to the power -1, ±2 or ±3, or an area or a year to the power -1. It captures the unit and
# the power.
_POWER = re.compile(
    rf"(?<![A-Za-z])(?:({_LENGTH})(?:\^|\*\*)?(-?[23]|-1)|(ha|ac|acre|yr|year|a)(?:\^|\*\*)?(-1))"
    r"(?![\d.])"
)
_PLACEHOLDER_FONT = "Last Resort"  # a font that has a box for every character


def typeset(units: str) -> str:
    """Units with their powers raised: m2/ha becomes m²/ha, and kg m-2 becomes kg m⁻²."""

    def raised(match: re.Match[str]) -> str:
        base, power = filter(None, match.groups())
        return base + power.translate(_RAISED)

    return _POWER.sub(raised, units).replace("CO2", "CO₂")


def with_fallback_fonts(draw: Callable[_Options, _Drawn]) -> Callable[_Options, _Drawn]:
    """After a function has drawn on the axes that it returns, give their text the fonts it needs.

    Matplotlib falls back only on the fonts that a text names, and its settings are left alone.
    """

    @wraps(draw)
    def drawing(*args: _Options.args, **kwargs: _Options.kwargs) -> _Drawn:
        axes: Any = draw(*args, **kwargs)
        text_class = extras.require("matplotlib.text", extra="plot").Text
        for figure in {each.figure for each in np.ravel(axes)}:
            for text in figure.findobj(text_class):
                if not text.get_text().isascii():
                    _add_fonts(text)
        return axes

    return drawing


def _add_fonts(text: Any) -> None:
    """Name an installed font for each character that the text's own font lacks."""
    fonts = extras.require("matplotlib.font_manager", extra="plot")
    own_font = fonts.get_font(fonts.findfont(text.get_fontproperties()))
    letters = (letter for letter in text.get_text() if letter.isprintable())
    lacking = [letter for letter in letters if not own_font.get_char_index(ord(letter))]
    families = list(filter(None, map(_family_with, lacking)))
    if families:
        text.set_fontfamily(list(dict.fromkeys([*text.get_fontfamily(), *families])))


@cache
def _family_with(letter: str) -> str | None:
    """An installed font that has this character. Plain ones without serifs are tried first."""
    fonts = extras.require("matplotlib.font_manager", extra="plot")
    installed = [font for font in fonts.fontManager.ttflist if _PLACEHOLDER_FONT not in font.name]
    installed.sort(key=lambda font: (font.weight != 400, "Sans" not in font.name, font.name))
    for font in installed:
        try:
            if fonts.get_font(font.fname).get_char_index(ord(letter)):
                return str(font.name)
        except (OSError, RuntimeError):  # It was removed since Matplotlib listed it, or is damaged.
            continue
    return None
