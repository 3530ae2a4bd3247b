"""Rewriting the dates in a table of field plots as ISO text, from a format that the user states.

01/07/2015 is ambiguous, so no format is ever guessed. Given `read_plots(date_format=...)`, every
column whose cells all fit it becomes text such as 2015-07-01, which later steps read as dates.
"""

from collections.abc import Collection
from dataclasses import replace
from datetime import datetime

from xlidar.cube.years import YEARS
from xlidar.errors import InputError, Message, Option
from xlidar.io.tables.codes import is_coded_text
from xlidar.io.tables.labels import is_named_as_identifier
from xlidar.io.tables.numerals import is_blank
from xlidar.io.tables.table import JOINT, Column, Table, to_cell

_EXAMPLE = datetime(2013, 11, 28)  # a date on which to try a format
_SAMPLE = 200  # cells at the top of a column. If they have values but no date, it is skipped


def check_date_format(date_format: str) -> None:
    """Refuse a format that does not give at least a year and a month."""
    try:
        round_trip = datetime.strptime(_EXAMPLE.astimezone().strftime(date_format), date_format)
    except Exception:  # strptime has several errors for a bad format
        round_trip = datetime.min
    if (round_trip.year, round_trip.month) != (_EXAMPLE.year, _EXAMPLE.month):
        cause = f"{date_format!r} is not a format of dates. Write one such as "
        # `Option` shows a setting and its value, spelled for Python or for the command line.
        raise InputError(Message(cause, Option("date_format", "%d/%m/%Y"), " for 28/11/2013."))


def with_iso_dates(table: Table, date_format: str, without: Collection[str]) -> Table:
    """Rewrite as 2013-11-28 every column whose cells are all dates in this format.

    The columns named in `without` are left alone. A table with no column of dates is refused.
    """
    dated = {}
    misses = []  # for each column that has only some dates, a cell that is not one
    for name, column in table.columns.items():
        if name in without or is_named_as_identifier(name):  # such as plot or stand_no
            continue
        sample = set(filter(_is_present, column.cells(first=_SAMPLE)))
        if sample and not any(_to_iso(cell, date_format) for cell in sample):
            continue
        cells = column.cells()
        iso = {cell: _to_iso(cell, date_format) for cell in filter(_is_present, set(cells))}
        if iso and all(iso.values()):
            # A column of text is held as one string, with `JOINT` between its cells.
            dated[name] = Column(JOINT.join(iso.get(cell, "") for cell in cells))
        elif any(iso.values()):
            index = next(index for index, cell in enumerate(cells) if iso.get(cell) == "")
            # `where` names the cell's source, row and column.
            misses.append(f" {table.where(index, name)} has {cells[index][:60]!r}.")
    if not dated:
        cause = f"{table.source} has no column whose dates are all written as "
        raise InputError(Message(cause, Option("date_format", date_format), " says.", *misses[:1]))
    # `table.text` names the columns that are stored as text.
    return replace(table, columns=table.columns | dated, text=table.text | set(dated))


def _is_present(cell: str) -> bool:
    """Whether a cell is neither blank nor a code for a missing value, such as -9999."""
    return not (is_blank(cell) or is_coded_text(cell))


def _to_iso(cell: str, date_format: str) -> str:
    """A cell's date in ISO's form, or "" if it is not a date in a plausible year."""
    if cell.isdigit():  # as a number, 01072015 may have lost its first zero, but no other digit
        width = len(_EXAMPLE.strftime(date_format))
        if len(cell) < width - 1:
            return ""
        cell = cell.zfill(width)
    try:
        date = datetime.strptime(cell, date_format)
    except ValueError:
        return ""
    # `to_cell` writes the date, and its time unless that is midnight. `YEARS` is (1800, 2200).
    return to_cell(date) if YEARS[0] <= date.year <= YEARS[1] else ""
