"""Numbers as the report prints them: to the digits that are known, and no further.

The HTML report's templates use these functions as filters, and the workbook rounds by the same
rules. An `estimate` is three numbers: a mean, and the lower and upper bounds of its interval. A
share is a fraction between 0 and 1.
"""

import math
from collections.abc import Sequence

MISSING = "\N{EN DASH}"

_FIRST_DIGIT = 3  # an interval's half-width that starts with this digit or more keeps only one


def decimals_for(size: float, digits: int) -> int:
    """Return the decimals that give `size` this many significant `digits`.

    A negative result rounds to tens, hundreds and so on.
    """
    return digits - 1 - math.floor(math.log10(size)) if 0 < size < math.inf else 0


def known_decimals(estimate: Sequence[float], largest: float = math.nan) -> int:
    """The decimals that an estimate, its lower and its upper bound deserve.

    They give half of the interval one digit, or two if the first is 1 or 2. `largest` is the
    largest value in the same column, beside which a value near zero gets no long tail of digits.
    """
    mean, lower, upper = estimate
    half_width = (upper - lower) / 2
    decimals = (
        decimals_for(half_width / _FIRST_DIGIT, 1) if half_width > 0 else decimals_for(abs(mean), 3)
    )
    nearest_zero = min(abs(lower), abs(upper))
    if lower * upper > 0 and not round(nearest_zero, decimals):
        # One more decimal, if that shows that the interval excludes zero.
        decimals += bool(round(nearest_zero, decimals + 1))
    return min(decimals, max(decimals_for(largest, 4), 1)) if largest > 0 else decimals


def to_decimals(value: float, decimals: int) -> str:
    """Format a value, with commas between thousands and a true minus sign. NaN is a dash."""
    if not math.isfinite(value):
        return MISSING
    text = f"{round(float(value), decimals):z,.{max(decimals, 0)}f}"
    return text.replace("-", "\N{MINUS SIGN}")


def known(estimate: Sequence[float], largest: float = math.nan) -> list[str]:
    """An estimate and its bounds as text, all with their `known_decimals`."""
    decimals = known_decimals(estimate, largest)
    return [to_decimals(each, decimals) for each in estimate]


def number(value: float, like: float | None = None, digits: int = 3) -> str:
    """Format a value with the decimals that give `like`, or itself, `digits` significant ones.

    Whole digits are all kept, as a count or an area needs.
    """
    return to_decimals(value, max(decimals_for(abs(value if like is None else like), digits), 0))


def roughly(value: float) -> str:
    """Format a value to two significant digits, as suits an error or a typical distance."""
    return to_decimals(value, decimals_for(abs(value), 2))


def percent(share: float, decimals: int = 0) -> str:
    """Format a share as a percentage. One that is not quite zero is never shown as 0%."""
    if 0 < share < 0.005 / 10**decimals:
        return f"<{10**-decimals:g}%"
    return f"{share:.{decimals}%}" if math.isfinite(share) else MISSING


def cover(share: float) -> str:
    """Format a share of the ground. Near 0% and 100% it gets a decimal, so a remnant shows."""
    if 0.9995 < share < 1 - 1e-6:
        return ">99.9%"
    return percent(share, int(0 < share < 0.0095 or 0.9905 < share <= 0.9995))


def margin(share: float) -> str:
    """Format an interval's half-width, given as a share of its estimate, such as ±12%."""
    return f"±{percent(share, int(share < 0.0295))}" if math.isfinite(share) else MISSING
