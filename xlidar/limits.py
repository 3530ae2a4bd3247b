"""The largest jobs that are taken on. Each limit is above real work, and below a slip."""

from xlidar.errors import InputError, Message, Option

MAX_PIXELS = 40_000_000_000  # in a grid; the bounds of Alaska hold 3.2e10 at 15 m
MIN_RESOLUTION = 0.1  # metres
MAX_SITES = 10_000_000  # plots and footprints, or rows of a table
MAX_COLUMNS = 5_000  # of a table
MAX_TERMS = 500  # covariates of a fit, counting each class of a categorical one
MAX_GROUPINGS = 8  # variables of groups, each with any number of labels
MAX_BINS = 2_000
MAX_DRAWS = 1_000_000
MAX_CHAINS = 64
MAX_VALUES = 250_000_000  # numbers in one array, such as sites times bins: 2 GB

TALLEST_TREE = 120.0  # metres. What is higher above the ground is not forest


def check_limit(count: float, limit: int, what: str, *advice: str | Option) -> None:
    """Refuse a `count` over its limit. `what` is a clause with {} for the count."""
    if count > limit:
        found = what.replace("{}", f"{count:,.0f}")
        raise InputError(Message(f"{found}; the limit is {limit:,}. ", *advice))
