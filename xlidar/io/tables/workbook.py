"""Reading a table of field plots from an Excel workbook, with cells as the spreadsheet shows them.

It chooses the sheet, finds the header among any titles, and gives a `Table` of untyped
cells. `axes` are the names of the columns of x and y, if the user gave them. `known` is the name of
any other column that the user asked for, which can mark the right sheet and header. `located` says
whether the plots should have coordinates.
"""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from itertools import chain, islice, repeat
from pathlib import Path
from typing import Any

from xlidar.errors import InputError, Message, Option
from xlidar.extras import require
from xlidar.io.tables.rows import HEADER_ROWS, find_header, to_table
from xlidar.io.tables.table import (
    Axes,
    Row,
    StoredNumber,
    Table,
    check_bytes,
    check_size,
    find_column,
    reading,
    to_cell,
)
from xlidar.limits import check_limit

MAX_FORMATTED = 2**31  # bytes of a workbook, counting cells that have a format and no value

_LAST_ROW = 2**20  # that Excel allows
_BLOCK = 2**22  # bytes of a sheet that are unpacked at a time
_CONTENT = re.compile(rb"</(?:v|f|is)>")  # the end of a value, a formula or a text
# A cell with no address (r="B7") is placed just after the cell before it. So an empty cell matches
# only if the next has an address, or the row ends.
_EMPTY_CELL = re.compile(rb'<c r="[^>]*+(?:(?<=/)>|></c>)(?=<c r="|</row>)')
_EMPTY_ROW = re.compile(rb"<row [^>]*+(?:(?<=/)>|></row>)")


class _Uncalculated(str):
    """A formula with no stored result, which would pass for a missing value.

    Its text is "=" and then its column's letter.
    """

    __slots__ = ()


def read_workbook(
    path: Path, axes: Axes, sheet: str | None, *, located: bool = True, known: str | None = None
) -> Table:
    """Read the sheet that is named, or else the one that has coordinates or the column `known`."""
    # Import openpyxl, or tell the user to install xlidar[tables].
    load = require("openpyxl", extra="tables").load_workbook
    # `reading` turns openpyxl's errors for a damaged file into an `InputError`.
    with reading(path, "an Excel workbook"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions
        file, has_formulas = _without_empty_cells(path)
        with (
            closing(load(file, read_only=True, data_only=True, keep_links=False)) as values,
            closing(load(file, read_only=True, keep_links=False)) as formulas,
        ):
            sheet = _choose_sheet(path, values, axes, sheet, located, known)
            source = f"{path}, sheet {sheet!r}"
            rows = _sheet_rows(source, values[sheet], formulas[sheet] if has_formulas else None)
            # The header is sought in the first `HEADER_ROWS` rows, and judged by the rows under it.
            head = list(islice(rows, 2 * HEADER_ROWS))
            if not head:
                raise InputError(f"{source} is empty.")
            # A row is (its number, its cells).
            (_, names), *body = head[find_header(head, axes, known).row_index :]
            # Not `is_text`, since a workbook stores some of its cells as numbers.
            table = to_table(source, names, chain(body, rows), is_text=False)
    # `faults` has, by column, the message of the error to raise if that column is used.
    return replace(table, faults=table.faults | _uncalculated(table))


def _without_empty_cells(path: Path) -> tuple[io.BytesIO, bool]:
    """A copy of a workbook without the cells that have only a format; and whether it has formulas.

    A sheet that was formatted to its last row has millions, and parsing them would take minutes.
    """
    file, has_formulas = io.BytesIO(), False
    with zipfile.ZipFile(path) as whole, zipfile.ZipFile(file, "w") as copy:
        parts = {part.filename: part.file_size for part in whole.infolist()}
        finding = f"{path} holds {{}} MiB when decompressed"
        mebibytes, limit = sum(parts.values()) / 2**20, MAX_FORMATTED // 2**20
        # Over the limit, it raises the finding, with the size in its braces, and then the advice.
        check_limit(mebibytes, limit, finding, "Save it as CSV.")
        for name in parts:
            with whole.open(name) as source, copy.open(name, "w") as target:
                while block := source.read(_BLOCK):
                    kept = _without_empty_rows(block) if "worksheets/" in name else block
                    # In the XML, a formula is an element <f>.
                    has_formulas = has_formulas or b"f>" in kept or b"<f " in kept
                    target.write(kept)
                    # Refuse a copy that outgrows the limit on markup, such as XML.
                    check_bytes(path, file.tell(), is_markup=True)
    return file, has_formulas


def _without_empty_rows(block: bytes) -> bytes:
    """Part of a sheet's XML, less the empty cells of the rows that lie wholly within it."""
    start, end = block.find(b"<row "), block.rfind(b"<row ")
    if start == end:
        return block
    rows = block[start:end] if _CONTENT.search(block, start, end) else b""
    return block[:start] + _EMPTY_ROW.sub(b"", _EMPTY_CELL.sub(b"", rows)) + block[end:]


def _choose_sheet(
    path: Path, book: Any, axes: Axes, name: str | None, located: bool, known: str | None
) -> str:
    """The sheet that the user named, or else the one that holds the plots. Several are refused."""
    names = [sheet.title for sheet in book.worksheets]
    if name is not None:
        if name not in names:
            cause = f"{path} has no sheet {name!r}, only {names}. Name one, as with "
            # The user's option `layer` names the sheet. A `Message` spells an `Option` and its
            # value as a keyword in Python, and as a flag on the command line.
            raise InputError(Message(cause, Option("layer", names[0]), "."))
        return name
    heads = {name: list(islice(_sheet_rows(str(path), book[name]), HEADER_ROWS)) for name in names}
    headers = {name: find_header(heads[name], axes, known) for name in names}
    with_axes = [name for name in names if headers[name].has_axes]  # both coordinates are named
    with_known = [
        name
        for name, head in heads.items()
        if known and head and find_column(known, head[headers[name].row_index][1])
    ]
    if with_axes and (located or not with_known):
        what, sheets = "coordinates", with_axes
    elif with_known:
        what, sheets = f"a column {known!r}", with_known
    else:
        what = "tables"
        # `above_digits` says that numbers lie just under the header.
        sheets = [name for name in names if headers[name].above_digits and not located]
    if len(sheets) > 1:
        cause = f"{path} has {what} on several sheets, {sheets}. Name one, as with "
        raise InputError(Message(cause, Option("layer", sheets[0]), "."))
    return max(sheets or names, key=headers.__getitem__)  # The likeliest header is the greatest.


def _sheet_rows(source: str, values: Any, formulas: Any = None) -> Iterator[Row]:
    """The rows that are not empty, with their numbers.

    `values` is the sheet with its formulas' results, and any `formulas` is the same sheet with the
    formulas themselves.
    """
    count = 0
    formula_rows = repeat(()) if formulas is None else _all_rows(formulas)
    for number, (row, formula_row) in enumerate(
        zip(_all_rows(values), formula_rows, strict=False), 1
    ):
        if number > _LAST_ROW:
            raise InputError(f"{source} has rows beyond the last that a sheet can have.")
        if not row:
            continue
        count += len(row)
        check_size(source, cells=count)  # refuses a sheet of too many cells
        cells = [_shown(cell) for cell in row]
        for index, (result, cell) in enumerate(zip(row, formula_row, strict=False)):
            # A formula ("f") whose result is empty, and has the default type of number ("n").
            if cell.data_type == "f" and result.value is None and result.data_type == "n":
                cells[index] = _Uncalculated(f"={cell.column_letter}")
        if any(cells):
            yield number, cells


def _all_rows(sheet: Any) -> Iterator[tuple]:
    sheet.reset_dimensions()  # some programs write a wrong extent, which would hide rows
    return sheet.iter_rows()


def _shown(cell: Any) -> str:
    """A cell's value, with the zeros that a format such as 000 or 0.00 shows: 007, 1.10."""
    text = to_cell(cell.value)  # any value as text, which is "" for none
    # A `StoredNumber` is the text of a cell that the file stores as a number.
    if isinstance(text, StoredNumber) and re.fullmatch(r"0+(\.0+)?", cell.number_format):
        decimals = len(cell.number_format.partition(".")[2])
        padded = f"{cell.value:0{len(cell.number_format)}.{decimals}f}"
        if float(padded) == cell.value:
            return StoredNumber(padded)
    return text


def _uncalculated(table: Table) -> dict[str, str]:
    """An error message for each column that holds a formula with no result."""
    faults = {}
    for name, column in table.columns.items():
        for index, cell in enumerate(column.cells()):
            if isinstance(cell, _Uncalculated):
                row_number, letter = table.rows[index], cell[1:]
                faults[name] = (
                    f"{table.source}, row {row_number}, column {letter} is a formula that "
                    "was never calculated. Open the workbook in a spreadsheet program and save it."
                )
                break
    return faults
