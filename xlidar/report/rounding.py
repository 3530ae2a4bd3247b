"""Numbers as the report prints them: to the digits that are known, and no further."""

import math
from collections.abc import Sequence

MISSING = "\N{EN DASH}"

_FIRST_DIGIT = 3  # of a half-width, from which its second digit says nothing


def decimals_for(size: float, digits: int) -> int:
    """The decimals that give `size` so many significant digits. Below zero they round to tens."""
    return digits - 1 - math.floor(math.log10(size)) if 0 < size < math.inf else 0


def known_decimals(estimate: Sequence[float], largest: float = math.nan) -> int:
    """The decimals that an estimate, its lower and its upper bound deserve.

    They give half of the interval one digit, or two if the first is 1 or 2. `largest` is the
    largest value in the same column, beside which a value near zero gets no long tail of digits.
    """
    mean, lower, upper = estimate
    half = (upper - lower) / 2
    decimals = decimals_for(half / _FIRST_DIGIT, 1) if half > 0 else decimals_for(abs(mean), 3)
    if lower * upper > 0 and not round(min(abs(lower), abs(upper)), decimals):
        decimals += bool(round(min(abs(lower), abs(upper)), decimals + 1))  # to show it is not zero
    return min(decimals, max(decimals_for(largest, 4), 1)) if largest > 0 else decimals


def to_decimals(value: float, decimals: int) -> str:
    """With separators of thousands and a true minus sign. A dash stands for no value."""
    if not math.isfinite(value):
        return MISSING
    text = f"{round(float(value), decimals):z,.{max(decimals, 0)}f}"
    return text.replace("-", "\N{MINUS SIGN}")


def known(estimate: Sequence[float], largest: float = math.nan) -> list[str]:
    """An estimate and its bounds as text, all with their `known_decimals`."""
    decimals = known_decimals(estimate, largest)
    return [to_decimals(each, decimals) for each in estimate]


def number(value: float, like: float | None = None, digits: int = 3) -> str:
    """With the decimals that give `like`, or the value itself, so many significant digits.

    Whole digits are all kept, as a count or an area needs.
    """
    return to_decimals(value, max(decimals_for(abs(value if like is None else like), digits), 0))


def roughly(value: float) -> str:
    """To two significant digits, as suits an error or a typical distance."""
    return to_decimals(value, decimals_for(abs(value), 2))


def percent(share: float, decimals: int = 0) -> str:
    """A share that is not quite none is never shown as 0%."""
    if 0 < share < 0.005 / 10**decimals:
        return f"<{10**-decimals:g}%"
    return f"{share:.{decimals}%}" if math.isfinite(share) else MISSING


def cover(share: float) -> str:
    """A share of the ground. Near none and near all it gets a decimal, so the rest still shows."""
    if 0.9995 < share < 1 - 1e-6:
        return ">99.9%"
    return percent(share, int(0 < share < 0.0095 or 0.9905 < share <= 0.9995))


def margin(share: float) -> str:
    """Half of an interval, as a share of its estimate."""
    return f"±{percent(share, int(share < 0.0295))}" if math.isfinite(share) else MISSING
