"""Parsing a table's numbers as people write them: 1234.5, 1,234.5, 1234,5, 1.234,5 or 1 234,5.

The decimal "mark" is a point or a comma, and the other one may separate thousands. So each column
is parsed under both marks, which gives its two `Readings`. A cell that is a number under only one
mark, as 12,5 is, is a "proof" of that mark. A column with no proof, such as one of 1,234 and 2,500,
follows the `Habits` of the table's other columns. If those do not settle it, it is refused, since a
wrong guess is out by a factor of a thousand.

A `Column`'s `content` is an array if the file stores numbers. If it stores text, it is one string
with `JOINT` (the character NUL) between the cells. A `StoredNumber` is the text of one cell that
the file stores as a number.
"""

import re
from collections.abc import Callable, Iterable
from functools import lru_cache, partial

import numpy as np

from xlidar.errors import InputError, Message, Option
from xlidar.io.tables.table import JOINT, Column, StoredNumber, Table

# The cells, in lower case, that mean missing in any column, even one of text.
NO_TEXT = frozenset({"", "na", "n/a", "#n/a", "<na>", "nan", "null"})
# Those that mean missing among numbers. In text, "None" and "-" can be real categories. "nd" is "no
# data", #NV is German Excel's #N/A, and \N is the null of database dumps.
_NO_NUMBER = NO_TEXT | {
    *("none", "missing", "nodata", "no data", "nd", "n.d.", "n.a.", "#na", "#nv", "-nan", "\\n"),
    *("-", "--", "---", "\u2013", "\u2014", ".", "?"),
}
# A pattern for units of measurement, such as t/ha or cm.
UNIT = (
    r".*/ ?(?:ha|ac|acre)|.* (?:ha|ac)-1"
    r"|[cdkm]?m[23²³]?|met(?:er|re)s|ft|feet|in|ha|kg|t|mg|%|°|deg|degrees|years|yr"
)

_OTHER = {".": ",", ",": "."}  # from each decimal mark to the other
_NAMES = {".": "point", ",": "comma"}
# A number under each decimal mark: with its thousands separated (by the other mark, a space or an
# apostrophe), or else with no separators and perhaps an exponent.
_PATTERNS = {
    mark: re.compile(
        rf"[+-]?(?:[1-9]\d{{0,2}}(?:[{_OTHER[mark]} '\u2019]\d{{3}})+(?:[{mark}]\d*)?"
        rf"|(?:\d+(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d{{1,3}})?)"
    )
    for mark in _OTHER
}
_TO_PLAIN = {mark: str.maketrans(mark, ".", f"{_OTHER[mark]} '\u2019") for mark in _OTHER}
# Other spaces, the minus sign, and East Asian punctuation. A superscript is not a digit.
_TO_ASCII = str.maketrans("\u00a0\u2007\u2009\u202f\u2212\uff0d\uff0e\uff0c", "    --.,")
# Finds, among cells joined by `JOINT`, one whose mark must be decimal. 12.5 is such a cell. 1.234
# is not, since its point could separate thousands.
_PROOFS = {
    mark: re.compile(rf"\0(?![+-]?[1-9]\d{{0,2}}[{mark}]\d{{3}}\0)[^\0{mark}]*+[{mark}]")
    for mark in _OTHER
}
_REMEMBERED = 2**16  # distinct cells of a column that are parsed only once

Readings = dict[str, np.ndarray]  # a column's values under each decimal mark, NaN for no number
# Each decimal mark that a table is proven to use, and whether its thousands are then separated too.
Habits = dict[str, bool]


def is_blank(cell: str) -> bool:
    """Whether a cell is one of the usual ways to write that a number is missing."""
    return cell.lower() in _NO_NUMBER


def to_number(cell: str, mark: str) -> float:
    """The value of `cell` if `mark` is the decimal mark, or NaN if it has none."""
    if isinstance(cell, StoredNumber):
        mark = "."
    elif not cell.isascii():
        cell = cell.translate(_TO_ASCII)
    return float(cell.translate(_TO_PLAIN[mark])) if _PATTERNS[mark].fullmatch(cell) else np.nan


def readings_of(column: Column) -> Readings:
    """The values of a column under each decimal mark."""
    if isinstance(column.content, np.ndarray):
        return dict.fromkeys(_OTHER, column.content.astype(float, copy=False))
    cells = column.cells()
    if isinstance(column.content, str) and (plain := _plain_readings(cells)):
        return plain
    readings = {}
    for mark in _OTHER:
        parse = lru_cache(_REMEMBERED, typed=True)(partial(to_number, mark=mark))
        readings[mark] = np.fromiter(map(parse, cells), float, len(cells))
    return readings


def read_loosely(column: Column) -> np.ndarray:
    """The value of each cell under whichever mark makes it a number, or NaN."""
    readings = readings_of(column)
    return np.where(np.isnan(readings["."]), readings[","], readings["."])


def _plain_readings(cells: list[str]) -> Readings | None:
    """A fast path for a column of only blanks and numbers with no thousands separators.

    It is None for any other column.
    """
    joined = JOINT.join(["", *("" if is_blank(cell) else cell for cell in cells), ""])
    mark = "," if "," in joined else "."
    if joined.encode().translate(None, f"0123456789+-eE{mark}{JOINT}".encode()):
        return None
    try:
        values = _floats(joined.replace(mark, "."))
    except ValueError:
        return None
    if mark not in joined:
        other = values
    elif _PROOFS[mark].search(joined):
        other = np.where([mark in cell for cell in cells], np.nan, values)
    else:
        other = _floats(joined.replace(mark, ""))
    return {mark: values, _OTHER[mark]: other}


def _floats(joined: str) -> np.ndarray:
    return np.array([cell or "nan" for cell in joined.split(JOINT)[1:-1]], float)


def habits_of(columns: Iterable[Column]) -> Habits:
    """The decimal marks that these columns prove, and whether they separate thousands."""
    habits: Habits = {}
    for column in columns:
        readings = readings_of(column)
        if not is_mostly_numbers(column, readings):
            continue
        for mark, proven in _proofs(readings).items():
            cells = column.cells()
            separates_thousands = any(_OTHER[mark] in cells[index] for index in proven.tolist())
            habits[mark] = habits.get(mark, False) or separates_thousands
    return habits


def is_mostly_numbers(column: Column, readings: Readings) -> bool:
    """Whether at least half of the cells that are not blank are numbers."""
    is_number = np.isfinite([*readings.values()]).any(axis=0)
    if 2 * is_number.sum() >= is_number.size:
        return True
    return bool(2 * is_number.sum() >= is_number.size - sum(map(is_blank, column.cells())))


def decimal_mark(table: Table, name: str, readings: Readings, habits: Callable[[], Habits]) -> str:
    """A column's decimal mark: by its own cells, or else by the `habits` of the whole table.

    For messages, `table.rows` has the rows' numbers in the file, and `table.where` names a cell by
    its file, row and column.
    """
    proofs = _proofs(readings)
    if len(proofs) == 2:
        cells, point, comma = table.columns[name].cells(), proofs["."][0], proofs[","][0]
        raise InputError(
            f"{table.where(comma, name)} has {cells[comma]!r} with a decimal comma, but row "
            f"{table.rows[point]} has {cells[point]!r} with a decimal point. Use one of the two."
        )
    is_number = np.isfinite(readings["."])
    is_ambiguous = is_number & (readings["."] != readings[","])  # as 1,234 is
    if proofs or not is_ambiguous.any():
        return next(iter(proofs), ".")
    index = int(is_ambiguous.argmax())
    cell = table.columns[name].cells(first=index + 1)[index]
    cell_mark = "," if "," in cell else "."
    table_marks = habits()
    other = _OTHER[cell_mark]
    # `table.semicolons` is true if semicolons separate the cells, which hints at a decimal comma.
    if set(table_marks) == {cell_mark} or (
        cell_mark == "." and not table_marks and not table.semicolons
    ):
        return cell_mark
    # In a column that also has a number such as 850, 1,234 is more likely 1234 than 1.234.
    has_hundreds = (readings["."][is_number & ~is_ambiguous] >= 100).any()
    if set(table_marks) == {other} and (table_marks[other] or has_hundreds):
        return other
    cause = (
        f"{table.where(index, name)}: {cell!r} is ambiguous, as its {_NAMES[cell_mark]} could mark "
        "decimals or thousands. "
    )
    # A `Message` joins its parts. An `Option` is an argument of the user's, with a value. It is
    # spelled as a keyword in Python, and as a flag on the command line.
    if set(table_marks) == {other}:
        advice = f"Other columns have a decimal {_NAMES[other]}. If it marks thousands, pass "
        raise InputError(Message(cause, advice, Option("decimal", other), " to say so."))
    marks = Message.joined(" or ", [Option("decimal", ","), Option("decimal", ".")])
    raise InputError(Message(cause, "Pass the decimal mark, ", marks, " as the case may be."))


def _proofs(readings: Readings) -> dict[str, np.ndarray]:
    """For each mark that has any, the indices of the cells that are numbers under it alone."""
    only = {m: np.isfinite(readings[m]) & ~np.isfinite(readings[_OTHER[m]]) for m in _OTHER}
    return {mark: np.flatnonzero(cells) for mark, cells in only.items() if cells.any()}
