"""What a response is to a forester: its name in words, and whether its total means anything."""

import re
from dataclasses import dataclass, replace
from typing import Self

from xlidar.cube.fit_data import FitData
from xlidar.cube.units import Total, look_up, total_of
from xlidar.plot.lettering import typeset

# Names that are an abbreviation and at most some units. Any other name is shown as it is.
_UNITS = r"(?:[\W_]+(?:mg|t|kg|m[23²³]|ft[23²³]|per|ha|ac|acre|mgha|tha|m[23]ha))*\W*"
_IN_WORDS = {"agbd?": "above-ground biomass", "bgbd?": "below-ground biomass", "vol": "volume"}
_BASAL = re.compile(rf"(?:g|ba|basal[\W_]?area){_UNITS}", re.IGNORECASE)
_STOCK = re.compile(r"biomass|carbon|volum|(?<![a-z])([ab]gbd?|agc|vol|co2e?)(?![a-z])", re.I)
_COUNT = re.compile(r"1|#|n[or]?\.?|(?:number|count|tree|stem|seedling|sapling|ind)\w*\.?", re.I)


@dataclass(frozen=True)
class Quantity:
    name: str  # the response's own
    words: str  # such as "basal area"
    units: str | None  # typeset, as are the next
    total_units: str | None
    has_total: bool  # whether totals are shown. Those of basal area and of stems are not
    leads_with_total: bool

    @classmethod
    def of(cls, name: str, units: str | None) -> Self:
        """Where no units are stated, a total leads only if the name is that of a stock."""
        total = total_of(units)
        has_total = total is not None and (not units or _is_stock(total))
        return cls(
            name,
            _in_words(name, units),
            units and typeset(units),
            typeset(total.units) if total and total.units else None,
            has_total,
            has_total and bool(units or _STOCK.search(name)),
        )


def quantities_of(fit: FitData) -> list[Quantity]:
    """For each response. Two that would have the same words keep their own names."""
    found = [Quantity.of(part.schema.response, units_of(part)) for part in fit.parts]
    words = [each.words for each in found]
    return [
        each if words.count(each.words) < 2 else replace(each, words=each.name) for each in found
    ]


def units_of(fit: FitData) -> str | None:
    """Of a fit's one response."""
    return None if fit.schema.categories else fit.schema.units_of(fit.schema.response)


def _is_stock(total: Total) -> bool:
    """Whether a total is of mass, volume or the like, and neither an area nor a count."""
    if not total.units or _COUNT.fullmatch(total.units):
        return False
    known = look_up(total.units)
    return known is None or known[0] != "area"


def _in_words(name: str, units: str | None) -> str:
    known = look_up(units or "")
    if known and known[0] == "area by area" and _BASAL.fullmatch(name):
        return "basal area"
    for short, words in _IN_WORDS.items():
        if re.fullmatch(short + _UNITS, name, re.IGNORECASE):
            return words
    return name
