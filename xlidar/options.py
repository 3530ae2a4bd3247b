"""Checks of the simple options that users pass.

Each takes the option's value, and often its `name` for the message. It returns the value in a plain
Python type, or raises an `InputError` that says what is allowed.
"""

from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

import numpy as np

from xlidar.errors import InputError, Message, Option
from xlidar.limits import MAX_DRAWS


def check_count(name: str, value: Any, *, least: int = 1, most: int | None = None) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number, {least} or more; got {value!r}.")
    if most is not None and int(value) > most:
        raise InputError(Message(Option(name, int(value)), f" is too many; the limit is {most:,}."))
    return int(value)


def check_draws(value: Any, *, least: int = 1) -> int:
    return check_count("draws", value, least=least, most=MAX_DRAWS)


def check_positive(name: str, value: Any, kind: str) -> float:
    """`kind` says in the message what the number is, such as "number of metres"."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < np.inf:
        raise InputError(f"{name} must be a positive {kind}; got {value!r}.")
    return float(value)


def check_flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True or False; got {value!r}.")
    return bool(value)


def check_choice(name: str, value: Any, choices: Collection[str | None]) -> None:
    if not isinstance(value, str | None) or value not in choices:
        raise InputError(f"{name} must be one of {list(choices)}; got {value!r}.")


def check_interval(value: Any) -> float:
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise InputError(f"interval must lie between 0 and 1, such as 0.95; got {value!r}.")
    return float(value)


def check_seed(value: Any) -> int:
    """The seed given, or a fresh one for None."""
    if value is None:
        return int(np.random.default_rng().integers(2**32))
    if isinstance(value, np.random.Generator):
        return int(value.integers(2**32))
    return check_count("seed", value, least=0)


def check_heights(name: str, value: Any) -> np.ndarray:
    """Distinct, finite heights in the order given."""
    try:
        heights = np.atleast_1d(np.asarray(value, dtype=float))
    except (TypeError, ValueError):
        heights = np.empty(0)
    if heights.ndim != 1 or heights.size == 0 or not np.isfinite(heights).all():
        raise InputError(f"{name} must list one or more finite heights in metres; got {value!r}.")
    if len(np.unique(heights)) < len(heights):
        raise InputError(f"{name} has duplicate heights: {heights.tolist()}. List each once.")
    return heights
