"""Guess a response's units from its column's name, such as `agb_kg_m2`, when it states none.

Totals and the checks of plots need the units, and a CSV file has nowhere else to put them. In goes
a name, and out comes text such as "kg/m²" that `units.py` can interpret, or None. Units in brackets
are tried first, and then patterns of the name's words.
"""

import re

from xlidar.cube.units import ABBREVIATIONS, look_up_unit, total_of

# A first word G or T is the quantity's name, and no gram or tonne.
_AMOUNT = "(?:mg|kg|(?<!^_)[tg]|tons?|tonnes?|lbs?)(?:_?(?:c|co2e?))?|m2|m3|ft2|ft3"
_AREA = r"(?:0\.\d+_?)?(?:ha|ac|acre)|(?:\d+_?|[kh])?m2(?!_(?:per_)?(?:ha|ac|acre)_)"
_SIZE_OF_A_TREE = "(?:height|diam|dbh|qmd|lorey|_(?:h|ht|hdom|d|dq)(?=_))"
_IN_WORDS = [  # what a name's words say, joined by underscores; the first that fits is taken
    rf"_({_AMOUNT})_?(?:per_)?({_AREA})(?:_(?:per_)?(yr|year)_$|_)",
    r"_()(?:per_)?(ha|ac|acre)_",
    r"_()per_(m2|km2)_",
    rf"_({_AMOUNT})_(?:per_)?(plot|tree)_",
    rf"(?<!\d)_({_AMOUNT}|cm|mm|ft|pct|percent|%)_$",  # a number before it makes a threshold
    rf"{_SIZE_OF_A_TREE}.*(?<!\d)_(m|in)_$",
    r"_age.*_(yr|years)_$",
]
_SYMBOLS = {"mg": "Mg", "m2": "m²", "m3": "m³", "ft2": "ft²", "ft3": "ft³", "pct": "%"}


def units_in_name(name: str) -> str | None:
    """Return the units in a column's name, as in `AGB (Mg/ha)`, `agb_kg_m2_2020` or `dbh_cm`."""
    brackets = re.findall(r"\(((?:[^()]|\([^()]*\))*)\)|\[([^\]]*)\]", str(name))
    bracketed = [each.strip() for pair in brackets for each in re.split(r", |;", "".join(pair))]
    for text in filter(None, bracketed):
        if total_of(text):
            return text

    words = _as_words(str(name))
    for short, units in ABBREVIATIONS.items():
        if f"_{short}_" in words:
            return units
    for pattern in _IN_WORDS:
        if match := re.search(pattern, words):
            return _as_units([each for each in match.groups() if each is not None])
    # Last, other known units in brackets. A letter such as (A) or (a) more likely marks a variant.
    known = (
        each for each in bracketed if each[:1].isalpha() and each.islower() and look_up_unit(each)
    )
    return next((each for each in known if each != "a"), None)


def _as_words(name: str) -> str:
    """Lower-case words between underscores: `AGB kg m-2 2020` becomes `_agb_kg_per_m2_`."""
    words = name.lower().translate(str.maketrans("²³⁻¹", "23-1", "^*"))
    words = re.sub(r"(ha|ac|yr)-1", r"\1", words)
    words = re.sub(r"([kh]?m)-2", r" per \g<1>2", words).replace("/", " per ")
    words = re.sub(r"(?:(?!(?<=0)\.\d)[^a-z0-9%])+", "_", f" {words} ")  # but keep 0.1 whole
    return re.sub(r"_(?:19|20)\d\d(?=_(?!m2))", "", words)  # without a year


def _as_units(words: list[str]) -> str | None:
    """Write an amount and its divisors as units: ["mg", "ha"] becomes "Mg/ha".

    With no amount, "per hectare" gives None, since that is what is assumed anyway.
    """
    # A mass may say what it is of, as "mg_c" does for Mg of carbon.
    first = re.sub(r"_?(c|co2e?)$", lambda match: f" {match[1].upper()}", words[0])
    amount, *per = (
        " ".join(_SYMBOLS.get(word, word) for word in re.split("[ _]", part))
        for part in (first, *words[1:])
    )
    if amount:
        return "/".join([amount, *per])
    return None if per == ["ha"] else f"per {'acre' if per == ['ac'] else per[0]}"
