"""Finding the table of plots in the rows of a text file or a sheet, among titles, units and totals.

A `Row` is a pair: its number in the file, and its cells as text. `find_header` picks the row that
names the columns. `to_table` turns the rows under it into a `Table`. It takes the units from the
first of them, if that holds only units, and drops rows of totals at the end. `axes` are the names
of the columns of x and y, if the user gave them; otherwise the usual names of coordinates are
looked for. `find_column` matches a name whatever its letter case, or gives None.
"""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain, islice, zip_longest
from statistics import median_low
from typing import NamedTuple

import numpy as np

from xlidar.cube.positions import coordinate_columns
from xlidar.errors import warn
from xlidar.io.tables.numerals import UNIT, is_blank
from xlidar.io.tables.table import (
    JOINT,
    Axes,
    Column,
    Row,
    Table,
    check_size,
    find_column,
    repeated_names,
)
from xlidar.limits import MAX_COLUMNS

HEADER_ROWS = 100  # the header is looked for in this many rows from the top
_BATCH = 256  # rows that are turned into columns at a time

# A cell in a row of units: empty, a dash, anything in brackets, or a unit such as t/ha or cm.
_UNIT_CELL = re.compile(rf"|-|[(\[].*[)\]]|{UNIT}", re.IGNORECASE)
# A cell that could name a column: it has a letter, and does not begin with a number.
_NAME = re.compile(r"(?![-+\u2212]?[.,]?\d).*[^\W\d_]", re.DOTALL)  # not 12, 1e3 or 120 t/ha
_SUMMARY = re.compile(
    r"(?:(?:grand )?totals?|sum|mean|average|summe|gesamt|somme|moyenne):?", re.IGNORECASE
)


class Header(NamedTuple):
    """A row that could be the header. Headers compare field by field, and the greatest wins."""

    has_axes: bool  # whether it names both coordinates
    above_digits: bool  # whether numbers lie just under it
    names: int  # how many of its cells could be names; counted only if no row has coordinates
    width: int  # how many of its cells are filled
    earliness: int  # minus its index among the rows, so that the earlier row wins a tie

    @property
    def row_index(self) -> int:
        return -self.earliness


def find_header(rows: Sequence[Row], axes: Axes, known: str | None = None) -> Header:
    """The row that names the coordinates, or else the row of names above the values.

    `known` is a column that the user asked for, which marks the header if there are no coordinates.
    """
    best = Header(has_axes=False, above_digits=False, names=0, width=0, earliness=0)
    for index, (_, cells) in enumerate(rows[:HEADER_ROWS]):
        names = [cell for cell in cells if cell]
        if best.above_digits and len(names) <= best.width:
            continue
        pair = axes_among(names, axes)
        x = cells.index(pair[0]) if pair else None  # the index of the column of x
        below = [] if x is None else [cell_at(row, x) for _, row in rows[index : index + 4]]
        above_digits = any(re.match(r"-?\d", cell) for cell in below)
        best = max(best, Header(bool(pair), above_digits, 0, len(names), -index))
    if best.has_axes or not rows:
        return best
    return _header_without_axes([cells for _, cells in rows[:HEADER_ROWS]], known)


def _header_without_axes(rows: list[list[str]], known: str | None) -> Header:
    """The likeliest header at or above the first full row of values.

    A row's width is its count of filled cells. It is "full" if it has at least the usual width in
    the lower half of the rows, and "wide" if it has at least half of that. The header need only be
    wide, since R and pandas leave the first column without a name.
    """
    widths = [sum(map(bool, cells)) for cells in rows]
    usual_width = median_low(widths[len(rows) // 2 :])
    usual_length = median_low(map(_used_length, rows[len(rows) // 2 :]))
    wide = [index for index, width in enumerate(widths) if 2 * width >= usual_width]
    full = (index for index in wide if widths[index] >= usual_width)
    first_values = next((index for index in full if _has_values(rows[index])), len(rows))

    def likelihood(index: int) -> tuple[bool, bool, int, int]:
        """A key by which the row that is likeliest to be the header sorts last."""
        cells = rows[index][: _used_length(rows[index])]
        has_known = known is not None and find_column(known, cells) is not None
        # The key's parts, in order: whether the row has the `known` column; whether it is all names
        # and of the usual length; how many names it has; and a tie-break.
        if len(cells) == usual_length and are_names(cells):
            return has_known, True, 0, 0
        # Of two rows with as many names, the upper one is a title.
        return has_known, False, sum(map(_is_name, cells)), index if are_names(cells) else -1

    index = max((index for index in wide if index <= first_values), key=likelihood)
    below = rows[index + 1 : index + 4]
    # If a text file was split at the wrong delimiter, a title may have several cells while the true
    # header has one.
    has_columns = widths[index] > 1 and bool(below) and len(below[0]) > 1
    above_digits = has_columns and any(re.match(r"-?\d", cell) for cell in chain(*below))
    return Header(False, above_digits, sum(map(_is_name, rows[index])), widths[index], -index)


def are_names(cells: list[str]) -> bool:
    """Whether every cell could name a column, though the first may be empty. Units cannot."""
    named = cells if cells and cells[0] else cells[1:]
    return all(map(_is_name, named)) and not all(map(_UNIT_CELL.fullmatch, named))


def _is_name(cell: str) -> bool:
    return bool(_NAME.match(cell)) and not is_blank(cell)  # NA and the like count as blank.


def _has_values(cells: list[str]) -> bool:
    """Whether a row has a number, a date or a mark such as NA."""
    return any(cell and not _is_name(cell) for cell in cells)


def _used_length(cells: list[str]) -> int:
    """The length of a row, without the empty cells at its end."""
    return max((index for index, cell in enumerate(cells, start=1) if cell), default=0)


def axes_among(names: list[str], axes: Axes) -> Axes:
    """The columns of x and y, if `names` has both. `axes` are those that the user named."""
    names = names[:MAX_COLUMNS]
    if not axes:
        # The first pair of names such as easting and northing, or UTM_X and UTM_Y.
        return next(iter(coordinate_columns(names)), None)
    x, y = (find_column(axis, names) for axis in axes)
    return (x, y) if x and y else None


def cell_at(cells: list[str], index: int) -> str:
    """A cell, which is empty beyond the end of its row."""
    return cells[index] if index < len(cells) else ""


def to_table(source: str, names: list[str], body: Iterator[Row], *, is_text: bool) -> Table:
    """The table of a header and the non-empty rows under it.

    `source` names the file and any sheet, for messages. `is_text` says that the file stores every
    cell as text, as a CSV file does.
    """
    check_size(source, columns=sum(map(bool, names)))  # raises an error if the table is too large
    first = list(islice(body, 1))
    units = first.pop()[1] if first and all(map(_UNIT_CELL.fullmatch, first[0][1])) else []
    batches = _without_totals(source, chain(first, body))
    # To save memory, a column of text is held as one string, with the character `JOINT` between
    # its cells.
    rows, cells = _transposed(source, names, batches, JOINT.join if is_text else list)
    labels = {index: cell_at(names, index) or f"column_{index + 1}" for index in sorted(cells)}
    columns = {}
    for index, name in labels.items():
        parts = cells.pop(index)
        columns[name] = Column(JOINT.join(parts) if is_text and parts else list(chain(*parts)))
    return Table(
        source,
        rows,
        columns,
        units={
            name: unit
            for index, name in labels.items()
            if (unit := cell_at(units, index).strip("()[]-"))
        },
        # For each name that several columns share, the error message to give if it is used.
        faults=repeated_names(source, [labels.get(p, "") for p in range(max(labels) + 1)]),
    )


def _transposed(
    source: str, names: list[str], batches: Iterable[list[Row]], pack: Callable
) -> tuple[np.ndarray, dict[int, list]]:
    """Turn batches of rows into columns. Returns the rows' numbers, and the columns by index.

    A column is kept if it has a name or any value. It is a list of batches, each compacted by
    `pack`.
    """
    numbers: list[np.ndarray] = []
    parts: dict[int, list] = {index: [] for index, name in enumerate(names) if name}
    count = 0
    for batch in batches:
        columns = list(zip_longest(*(cells for _, cells in batch), fillvalue=""))
        for index, cells in enumerate(columns):
            if index not in parts and any(cells):
                parts[index] = [pack([""] * count)] if count else []
        for index, part in parts.items():
            part.append(pack(columns[index] if index < len(columns) else [""] * len(batch)))
        numbers.append(np.array([number for number, _ in batch]))
        count += len(batch)
        check_size(source, rows=count, columns=len(parts))
    return np.concatenate(numbers or [np.empty(0, int)]), parts


def _without_totals(source: str, rows: Iterator[Row]) -> Iterator[list[Row]]:
    """The rows in batches, less any rows of totals at the end."""
    held = list(islice(rows, _BATCH))
    first_row = held[0][1] if held else []
    while len(batch := list(islice(rows, _BATCH))) == _BATCH:
        yield held
        held = batch
    held += batch
    while held and any(map(_SUMMARY.fullmatch, _captions(held[-1][1], first_row))):
        number, _ = held.pop()
        warn(f"{source}, row {number} is a row of totals or means, and was left out.")
    if held:
        yield held


def _captions(cells: list[str], first_row: list[str]) -> list[str]:
    """The cells in which a row might call itself a total: its first, or its only word."""
    if any(map(_SUMMARY.fullmatch, first_row)):
        return []  # the word is one of the table's own values
    words = [cell for cell in cells if cell[:1].isalpha()]
    has_gaps = sum(map(bool, cells)) < sum(map(bool, first_row))
    return words if len(words) == 1 and has_gaps else cells[:1]
