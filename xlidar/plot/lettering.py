"""Text in figures: typeset units, and fonts for scripts that Matplotlib's own font lacks."""

import re
from collections.abc import Callable
from functools import cache, wraps
from typing import Any, ParamSpec, TypeVar

import numpy as np

from xlidar import extras

_Options = ParamSpec("_Options")
_Drawn = TypeVar("_Drawn")

_RAISED = str.maketrans("-123", "⁻¹²³")
_LENGTH = r"[kcdmh]?m|ft|in|mi"
_POWER = re.compile(
    rf"(?<![A-Za-z])(?:({_LENGTH})(?:\^|\*\*)?(-?[23]|-1)|(ha|ac|acre|yr|year|a)(?:\^|\*\*)?(-1))"
    r"(?![\d.])"
)
_OF_PLACEHOLDERS = "Last Resort"  # a font that has a box for every character


def typeset(units: str) -> str:
    """Units with their powers raised: m2/ha becomes m²/ha, and kg m-2 becomes kg m⁻²."""

    def raised(found: re.Match[str]) -> str:
        base, power = filter(None, found.groups())
        return base + power.translate(_RAISED)

    return _POWER.sub(raised, units).replace("CO2", "CO₂")


def in_any_script(draw: Callable[_Options, _Drawn]) -> Callable[_Options, _Drawn]:
    """After a function has drawn on the axes that it returns, give their text the fonts it needs.

    Matplotlib falls back only on the fonts that a text names, and its settings are left alone.
    """

    @wraps(draw)
    def drawing(*args: _Options.args, **kwargs: _Options.kwargs) -> _Drawn:
        axes: Any = draw(*args, **kwargs)
        kind = extras.require("matplotlib.text", extra="plot").Text
        for figure in {each.figure for each in np.ravel(axes)}:
            for text in figure.findobj(kind):
                if not text.get_text().isascii():
                    _add_fonts(text)
        return axes

    return drawing


def _add_fonts(text: Any) -> None:
    """Name an installed font for each character that the text's own font lacks."""
    fonts = extras.require("matplotlib.font_manager", extra="plot")
    own = fonts.get_font(fonts.findfont(text.get_fontproperties()))
    letters = (each for each in text.get_text() if each.isprintable())
    lacking = [each for each in letters if not own.get_char_index(ord(each))]
    if found := list(filter(None, map(_family_with, lacking))):
        text.set_fontfamily(list(dict.fromkeys([*text.get_fontfamily(), *found])))


@cache
def _family_with(letter: str) -> str | None:
    """An installed font that has this character. Plain ones without serifs are tried first."""
    fonts = extras.require("matplotlib.font_manager", extra="plot")
    installed = [each for each in fonts.fontManager.ttflist if _OF_PLACEHOLDERS not in each.name]
    installed.sort(key=lambda each: (each.weight != 400, "Sans" not in each.name, each.name))
    for each in installed:
        try:
            if fonts.get_font(each.fname).get_char_index(ord(letter)):
                return str(each.name)
        except (OSError, RuntimeError):  # It was removed since Matplotlib listed it, or is damaged.
            continue
    return None
