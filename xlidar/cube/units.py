"""Interpret a variable's units, as foresters spell them.

There are two uses. `conversion` and `in_units` convert a variable to the units that it was fitted
in, by a table of exact factors. `total_of` parses an amount per area, such as "Mg/ha" or "trees per
0.1 acre", to give the units and the factor of its total over an area.
"""

import math
import re
from functools import cache
from typing import NamedTuple

import xarray as xr

from xlidar.cube.variables import check_numeric
from xlidar.errors import InputError
from xlidar.geo.crs import Z_UNITS

_ACRE = 0.40468564224  # hectares
_POUND = 0.45359237  # kilograms


class Unit(NamedTuple):
    """A unit, in terms of the base unit of its kind: base = size * value + zero."""

    kind: str  # such as "length"
    size: float
    zero: float  # not 0 only for temperatures


def _spelled(units: str) -> str:
    """One spelling for "kg m-2", "kg/m^2" and "kg per m²"."""
    text = units.strip().translate(str.maketrans("²³⁻¹_", "23-1 ", "^*"))
    text = text.replace("Mg", "t").lower().replace(" per ", "/")
    text = re.sub(r"[\s.]+([a-z]+)-(\d)$", lambda m: f"/{m[1]}{m[2].strip('1')}", text)
    return re.sub(r"\s+", "", text).replace("hectare", "ha").replace("acre", "ac")


# For each kind of quantity, the spellings of each unit and its size.
_SIZES = {
    "length": {
        **{_spelled(name): size for name, size in Z_UNITS.items()},
        "km kilometre kilometres kilometer kilometers": 1e3,
        "mm millimetre millimetres millimeter millimeters": 1e-3,
        "in inch inches": 0.0254,
        "yd yard yards": 0.9144,
        "mi mile miles": 1609.344,
        "masl ma.s.l.": 1.0,
    },
    "angle": {"° deg degree degrees": 1.0, "rad radian radians": 180 / math.pi, "gon": 0.9},
    "share": {"1 fraction proportion": 1.0, "% percent percentage pct": 0.01},
    "temperature": {
        "°c degc celsius degreec degreesc degreecelsius degreescelsius": 1.0,
        "k kelvin": 1.0,
        "°f degf fahrenheit": 5 / 9,
    },
    "time": {"a yr year years": 1.0, "month months": 1 / 12},
    "area": {"ha has": 1.0, "m2 sqm": 1e-4, "km2": 100.0, "ac acs": _ACRE, "ft2": _ACRE / 43_560},
    "mass by area": {
        "t/ha tonne/ha tonnes/ha": 1.0,
        "kg/ha": 1e-3,
        "kg/m2": 10.0,
        "g/m2": 0.01,
        "lb/ac lbs/ac": 1e-3 * _POUND / _ACRE,
    },
    "area by area": {"m2/ha": 1.0, "ft2/ac": 0.3048**2 / _ACRE},
    "volume by area": {"m3/ha": 1.0, "ft3/ac": 0.3048**3 / _ACRE},
}
_ZEROS = {"k kelvin": -273.15, "°f degf fahrenheit": -160 / 9}  # in degrees Celsius
_UNITS = {
    spelling: Unit(kind, size, _ZEROS.get(spellings, 0.0))
    for kind, sizes in _SIZES.items()
    for spellings, size in sizes.items()
    for spelling in spellings.split()
}


def look_up_unit(units: str) -> Unit | None:
    """Return a unit or, as the CF conventions allow, a multiple such as "0.1 m".

    None if unknown.
    """
    multiple = re.fullmatch(r"\s*(\d*\.?\d+)\s+(\S.*)", units)
    factor, name = (float(multiple[1]), multiple[2]) if multiple else (1.0, units)
    unit = _UNITS.get(_spelled(name))
    return Unit(unit.kind, factor * unit.size, unit.zero) if unit and factor else None


def in_units(variable: xr.Variable, name: str, units: str | None) -> xr.Variable:
    """Convert a variable from the units in its attributes to `units`. `name` is for messages."""
    factor, offset = conversion(name, variable.attrs.get("units"), units)
    if (factor, offset) == (1, 0):
        return variable
    check_numeric(variable, name)
    return variable.astype(float) * factor + offset


def conversion(name: str, given: object, fitted: str | None) -> tuple[float, float]:
    """Return the factor and the offset that take a variable from the `given` units to the `fitted`.

    If either is not stated, they are taken to agree.
    """
    if not given or not fitted or _spelled(str(given)) == _spelled(fitted):
        return 1.0, 0.0
    source = look_up_unit(str(given))
    goal = look_up_unit(fitted)
    if source is None or goal is None or source.kind != goal.kind:
        raise InputError(
            f"{name} was fitted in {fitted!r} but is given in {given!r}, and xlidar knows no exact "
            f"conversion. Convert it, or if the units are the same, set its attrs['units'] to "
            f"{fitted!r}."
        )
    return source.size / goal.size, (source.zero - goal.zero) / goal.size


class Total(NamedTuple):
    """How a response adds up over an area."""

    units: str | None  # of the total, such as "Mg" for "Mg/ha"
    per_hectare: float  # the total on a hectare where the response is one


# The hectares in each area that an amount may be divided by, and in the square of each length.
_AREAS = {"ha|hectares?|hektar": 1.0, "ac|acres?": _ACRE, "daa|decares?|dekar": 0.1}
_SQUARES = {
    "km|kilomet(?:er|re)s?": 100.0,
    "hm": 1.0,
    "m|met(?:er|re)s?": 1e-4,
    "dm": 1e-6,
    "cm": 1e-8,
    "mm": 1e-10,
    "ft|foot|feet": 0.3048**2 * 1e-4,
    "mi|miles?": 640 * _ACRE,
}
# A slash, "per" or "a", and any multiple of the area, as in "per 0.1 ha".
_PER = r"(?:/|\bper\b|\ban?\b)\s*(?P<multiple>(?:1/)?\d*[.,]?\d+)?\s*"
_TIMES = r"[\s.·⋅*]*"  # what may stand between two units that are multiplied
# The start of a negative exponent, as in "ha-1" or "m^-2".
_INVERSE = r"\s*(?:\^|\*\*)?[-⁻−–‑]\s*"  # noqa: RUF001
_DIVISORS = {  # each way to write a division by an area, and that area in hectares
    **{rf"{_PER}(?:{name})(?:{_INVERSE}[1¹])?(?![a-z])": size for name, size in _AREAS.items()},
    **{rf"{_TIMES}(?:{name}){_INVERSE}[1¹]": size for name, size in _AREAS.items()},
    **{rf"\s(?:{name})$": size for name, size in _AREAS.items()},
    **{rf"{_PER}(?:{name})(?:{_INVERSE}|\^|\*\*)?[2²]": size for name, size in _SQUARES.items()},
    **{rf"{_PER}sq(?:uare|\.)?\s*(?:{name})\b": size for name, size in _SQUARES.items()},
    **{rf"{_TIMES}(?:{name}){_INVERSE}[2²]": size for name, size in _SQUARES.items()},
}
ABBREVIATIONS = {"tpa": "trees/acre", "tph": "trees/ha", "sph": "stems/ha"}


@cache
def total_of(units: str | None) -> Total | None:
    """Return how an amount per area adds up, or None if the units are no such amount.

    A response with no units is taken to be per hectare.
    """
    if not units:
        return Total(None, 1.0)
    text = ABBREVIATIONS.get(units.strip().lower(), units)
    text = re.sub(r"[(){}\[\]]|\$(?=\^)|(?<=})\$", "", text)  # brackets, and LaTeX's dollars
    text = text.replace("_", " ").strip()
    divisors = [
        (match, size)
        for pattern, size in _DIVISORS.items()
        if (match := re.search(pattern, text, re.IGNORECASE))
    ]
    if not divisors:
        return None
    match, hectares = min(divisors, key=lambda each: each[0].start())
    hectares *= _number(match.groupdict().get("multiple") or "1")
    # After a slash, "Mg/ha yr" divides by the year too.
    rest = re.sub(rf"^{_TIMES}(a|yr|year)$", r"/\1", text[match.end() :])
    amount = (text[: match.start()].rstrip() + rest).strip()
    return Total(amount or None, 1 / hectares) if hectares else None


def _number(text: str) -> float:
    """Parse a multiple of an area, such as 0.04, 0,04, 1,000 or 1/10."""
    if text.startswith("1/"):
        return 1 / (_number(text[2:]) or math.inf)
    return float(text.replace(",", "" if re.fullmatch(r"[1-9]\d*,\d{3}", text) else "."))


def may_need_an_area(units: str | None) -> bool:
    """Whether units may be those of an amount for a whole plot, such as "kg", with no area stated.

    That is so if they have no total, and are not those of a length, an age or the like either.
    """
    unit = look_up_unit(units or "")
    return total_of(units) is None and (unit is None or unit.kind == "area")
