"""Giving each column of a table of field plots its type: numbers, identifiers, text or booleans.

In goes a `Table` of untyped cells, and out of `to_arrays` comes an array for each chosen column.
Identifiers such as plot 007 must not become numbers, and measurements must not silently become
text, so a stray cell among numbers is refused by its row.

From `numerals` come a column's "readings", which are its values under a decimal point and under a
decimal comma, and the table's "habits": which of those marks its unambiguous columns use. A
"blank" cell is empty, or a mark for a missing number such as NA or "-". `NO_TEXT` holds the blanks
that mean missing even in a column of text: NA does, but "-" and "None" may be classes.

A `Column`'s `content` is an array if the file stores numbers. Text may be one string, with the
separator `JOINT` between its cells. `cells(n)` gives the first n as text. `table.text` names the
columns that the file itself declares to be text, while `choice.text` is the user's own list.
"""

import re
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from xlidar.cube.variables import MAX_EXACT
from xlidar.errors import InputError, Message, Option, warn
from xlidar.io.tables.labels import WHOLE, is_named_as_identifier, looks_like_identifiers
from xlidar.io.tables.numerals import (
    NO_TEXT,
    UNIT,
    Habits,
    Readings,
    decimal_mark,
    habits_of,
    is_blank,
    is_mostly_numbers,
    read_loosely,
    readings_of,
)
from xlidar.io.tables.table import JOINT, Column, Table

_SAMPLE = 200  # cells from which a column is judged at a glance
# A number and then a `UNIT` of measurement, such as t/ha or cm. Unless the unit is % or °, it must
# follow a space or one or two decimals, since 7m or 12t may be the name of a stand.
_WITH_UNIT = re.compile(
    rf"(-?\d[\d.,]*+)(?:\s|(?=[%°])|(?<=[.,]\d)|(?<=[.,]\d\d))(?!\d)((?i:{UNIT}))"
)
_AS_IN_ACCOUNTS = re.compile(r"\d[\d.,]*-|\(\d[\d.,]*\)")  # negative, or perhaps estimated


@dataclass(frozen=True)
class Choice:
    """The columns to read, and what the user said of them."""

    coordinates: Collection[str]
    text: Collection[str]  # to be kept as typed
    asked: Collection[str]  # named in the user's `columns`, so they are known to be used
    checked: Collection[str]  # the coordinates and the asked ones, or all if none was asked for
    labels: Collection[str]  # ids, dates and the like: kept though not asked for, and never refused


def without_units(table: Table, names: Collection[str]) -> Table:
    """Where every cell of a column ends in one unit, as "120 t/ha", move it to `table.units`."""
    columns, units = dict(table.columns), dict(table.units)
    for name in names:
        if is_named_as_identifier(name) or not _unit_of(columns[name].cells(_SAMPLE)):
            continue
        cells = columns[name].cells()
        if (unit := _unit_of(cells)) and units.setdefault(name, unit) == unit:
            columns[name] = Column(JOINT.join(cell.removesuffix(unit).strip() for cell in cells))
    # A column that has lost its unit no longer counts as declared text.
    text = frozenset(name for name in table.text if columns.get(name) is table.columns.get(name))
    return replace(table, columns=columns, units=units, text=text)


def _unit_of(cells: list[str]) -> str | None:
    """The unit that follows the number in every cell that is not blank."""
    units = set()
    for cell in cells:
        if not is_blank(cell):
            if not (match := _WITH_UNIT.fullmatch(cell)):
                return None
            units.add(match[2])
    return units.pop() if len(units) == 1 else None


def to_arrays(table: Table, choice: Choice, decimal: str | None) -> dict[str, np.ndarray]:
    """The values of each chosen column, in the table's order."""
    # Worked out only if some column is ambiguous, and then only once.
    habits = cache(partial(_habits, table, choice))
    arrays = {}
    for name, column in table.columns.items():
        if name in choice.checked:
            arrays[name] = _to_array(table, name, choice, decimal, habits)
        elif name in choice.labels:
            try:
                arrays[name] = _to_array(table, name, choice, decimal, habits)
            except InputError:
                arrays[name] = _text(column.cells(), NO_TEXT)
    return arrays


def _habits(table: Table, choice: Choice) -> Habits:
    """How the table writes its numbers.

    Every column that may hold measurements is used, so that no value depends on which were asked
    for.
    """
    names = (name for name in table.columns if name not in choice.text)
    return habits_of(
        table.columns[name] for name in names if _non_measurements(table, name) is None
    )


def _to_array(
    table: Table, name: str, choice: Choice, decimal: str | None, habits: Callable[[], Habits]
) -> np.ndarray:
    """One column's values. `decimal` is the user's decimal mark, if one was given."""
    column, is_coordinate = table.columns[name], name in choice.coordinates
    if not is_coordinate:
        if name in choice.text:
            return _text(column.cells(), blanks={""})
        if (non_measurements := _non_measurements(table, name)) is not None:
            return non_measurements
    readings = readings_of(column)
    if not (is_coordinate or _holds_numbers(column, readings)):
        if name in choice.checked:
            _report_almost_numbers(table, name, is_used=name in choice.asked)
        return _text(column.cells(), NO_TEXT)
    values = readings[decimal or decimal_mark(table, name, readings, habits)]
    _check_numbers(table, name, values, is_coordinate=is_coordinate)
    return values


def _text(cells: list[str], blanks: Collection[str]) -> np.ndarray:
    """The cells as an array of strings, with NaN for those in `blanks`.

    Equal cells share one string, which saves memory in a column of classes.
    """
    values = {cell: np.nan if cell.lower() in blanks else str(cell) for cell in set(cells)}
    return np.array([values[cell] for cell in cells], dtype=object)


def _non_measurements(table: Table, name: str) -> np.ndarray | None:
    """The values of a column that holds no measurements, or None if it may hold them."""
    column = table.columns[name]
    if is_named_as_identifier(name):  # such as plot or stand_no
        return _text(column.cells(), {""}) if name in table.text else _identifiers(column)
    if name in table.text:
        return None if _is_measured(table, name) else _text(column.cells(), NO_TEXT)
    if looks_like_identifiers(table, name):  # cells such as 007 or 7A
        return _identifiers(column)
    if isinstance(column.content, np.ndarray) or not _are_booleans(column.cells(_SAMPLE)):
        return None
    cells = column.cells()
    if not _are_booleans(cells) or all(map(is_blank, cells)):
        return None
    flags = np.array([np.nan if is_blank(cell) else cell.lower() == "true" for cell in cells])
    return flags if np.isnan(flags).any() else flags.astype(bool)


def _are_booleans(cells: list[str]) -> bool:
    return all(is_blank(cell) or cell.lower() in ("true", "false") for cell in cells)


def _is_measured(table: Table, name: str) -> bool:
    """Whether a column that the file declares to be text holds measurements.

    Those are numbers that seldom repeat, of which at least one is fractional or negative.
    """
    for first in (_SAMPLE, None):
        cells = [cell for cell in table.columns[name].cells(first) if not is_blank(cell)]
        # Each value is read under whichever decimal mark makes it a number, or else is NaN.
        values = read_loosely(Column(JOINT.join(cells) or []))
        if not np.isfinite(values).all():
            return False
    distinct = len(np.unique(values))
    is_varied = 2 * distinct > len(cells) and distinct == len(set(cells))  # not 1.1 and 1.10
    return is_varied and bool((values % 1 != 0).any() or (values < 0).any())


def _identifiers(column: Column) -> np.ndarray:
    """Identifiers as integers where those would print as they were typed, and otherwise as text."""
    if isinstance(column.content, np.ndarray) and column.content.dtype != float:
        numbers = column.content.tolist()
    elif all(map(WHOLE.fullmatch, cells := column.cells())):  # integers with no leading zero
        numbers = [int(cell) for cell in cells]
    elif all(cell.endswith(".0") and WHOLE.fullmatch(cell[:-2]) for cell in cells):
        numbers = [int(cell[:-2]) for cell in cells]  # as pandas writes whole floats
    else:
        return _text(cells, blanks={""})
    if max(map(abs, numbers)) <= MAX_EXACT:  # 2**53, up to which a float is exact
        return np.array(numbers, dtype=np.int64)
    if min(numbers) >= 0 and max(numbers) < 2**64:
        return np.array(numbers, dtype=np.uint64)
    return _text(column.cells(), {""})


def _holds_numbers(column: Column, readings: Readings) -> bool:
    if isinstance(column.content, np.ndarray):
        return True
    if not is_mostly_numbers(column, readings):
        return False
    if np.isfinite([*readings.values()]).any():
        return True
    # Every cell is blank. That makes missing numbers, unless a word such as "None" may be a class.
    return not any(cell[:1].isalpha() and cell.lower() not in NO_TEXT for cell in column.cells())


def _report_almost_numbers(table: Table, name: str, *, is_used: bool) -> None:
    """Report numbers in several units, or in brackets, which can only be kept as text."""
    cells = table.columns[name].cells(_SAMPLE)
    almost = [bool(_WITH_UNIT.fullmatch(c) or _AS_IN_ACCOUNTS.fullmatch(c)) for c in cells]
    if 2 * sum(almost) <= len(cells) - sum(map(is_blank, cells)):
        return
    index = almost.index(True)
    # `where` names a cell by its file, row and column. An `Option` is an argument of the user's,
    # which a `Message` can spell for Python or for the command line.
    message = Message(
        f"{table.where(index, name)}: {cells[index]!r} has a unit that not every row has, "
        "brackets or a sign after the number, so the column is text. Correct it, or pass ",
        Option(name="text", value=[name]),
        ".",
    )
    if is_used:
        raise InputError(message)
    warn(message)


def _check_numbers(table: Table, name: str, values: np.ndarray, *, is_coordinate: bool) -> None:
    """Refuse a cell that is neither a finite number nor blank."""
    column = table.columns[name]
    invalid = np.isinf(values) if isinstance(column.content, np.ndarray) else ~np.isfinite(values)
    cells = column.cells() if invalid.any() else []
    for index in np.flatnonzero(invalid).tolist():
        if is_blank(cell := cells[index]):
            continue
        cause = f"{table.where(index, name)}: {cell[:60]!r} is not a finite number. Correct it"
        if is_coordinate:
            raise InputError(f"{cause}: coordinates are plain numbers or decimal degrees.")
        missing = Option(name="missing", value=[cell[:60]])  # further marks for a missing value
        text = Option(name="text", value=[name])
        raise InputError(Message(cause, ", declare it with ", missing, ", or pass ", text, "."))
