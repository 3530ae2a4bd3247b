"""What a response is to a forester: its name in words, and whether its total means anything.

In go the name and the units of what the plots measured. Out comes a `Quantity`, by which the HTML
report and its workbook word their headings and choose between a mean and a total. A stock is
something that adds up over an area, such as biomass, carbon or volume.
"""

import re
from dataclasses import dataclass, replace
from typing import Self

from xlidar.cube.fit_data import FitData
from xlidar.cube.units import Total, look_up_unit, total_of
from xlidar.plot.lettering import typeset

# Names that are an abbreviation and at most some units. Any other name is shown as it is.
_UNITS = r"(?:[\W_]+(?:mg|t|kg|m[23²³]|ft[23²³]|per|ha|ac|acre|mgha|tha|m[23]ha))*\W*"
_IN_WORDS = {"agbd?": "above-ground biomass", "bgbd?": "below-ground biomass", "vol": "volume"}
_BASAL_AREA = re.compile(rf"(?:g|ba|basal[\W_]?area){_UNITS}", re.IGNORECASE)
# Names of stocks.
_STOCK = re.compile(r"biomass|carbon|volum|(?<![a-z])([ab]gbd?|agc|vol|co2e?)(?![a-z])", re.I)
# Units that count things.
_COUNT = re.compile(r"1|#|n[or]?\.?|(?:number|count|tree|stem|seedling|sapling|ind)\w*\.?", re.I)


@dataclass(frozen=True)
class Quantity:
    """How one response is named and totalled in the report."""

    name: str  # the name of the response's variable
    words: str  # such as "basal area"
    units: str | None  # with their powers typeset
    total_units: str | None  # those of a total over an area, also typeset
    has_total: bool  # whether totals are shown. Those of basal area and of stems are not
    leads_with_total: bool  # whether the headline is the total, rather than the mean

    @classmethod
    def of(cls, name: str, units: str | None) -> Self:
        """Describe a response. With no units, a total leads only if the name is a stock's."""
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
    """Describe each response. Two that would have the same words keep their own names."""
    quantities = [Quantity.of(part.schema.response, units_of(part)) for part in fit.parts]
    words = [quantity.words for quantity in quantities]
    return [
        quantity if words.count(quantity.words) < 2 else replace(quantity, words=quantity.name)
        for quantity in quantities
    ]


def units_of(fit: FitData) -> str | None:
    """Return the units of a fit's one response. Classes have none."""
    return None if fit.schema.categories else fit.schema.units_of(fit.schema.response)


def _is_stock(total: Total) -> bool:
    """Whether a total is of mass, volume or the like, and neither an area nor a count."""
    if not total.units or _COUNT.fullmatch(total.units):
        return False
    known = look_up_unit(total.units)
    return known is None or known[0] != "area"


def _in_words(name: str, units: str | None) -> str:
    """Spell out a name that is a known abbreviation, and return any other as it is."""
    known = look_up_unit(units or "")
    if known and known[0] == "area by area" and _BASAL_AREA.fullmatch(name):
        return "basal area"
    for short, words in _IN_WORDS.items():
        if re.fullmatch(short + _UNITS, name, re.IGNORECASE):
            return words
    return name
