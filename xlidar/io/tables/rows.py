"""Text and workbooks: finding the table among titles, units and totals."""

import codecs
import csv
import io
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, suppress
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from xlidar.cube.positions import coordinate_columns
from xlidar.errors import InputError, Message, Option, warn
from xlidar.extras import require
from xlidar.io.tables.table import (
    MAX_COLUMNS,
    Row,
    StoredNumber,
    Table,
    check_archive,
    check_names,
    check_size,
    find_column,
    reading,
    to_cell,
)

_SEPARATORS = ",;\t|"
_SAMPLE = 2**20  # characters in which to look for the header
_HEADER_ROWS = 100  # how many rows may come before the header
_MARKS = {  # UTF-32's mark starts with UTF-16's, so it comes first
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
# Other scripts, and UTF-8 itself, look like this when they are read as Western European.
_NOT_WESTERN = re.compile(rb"[\x80-\xff]{3}|[\xc2\xc3][\x80-\xbf]|[\x81\x8d\x8f\x90\x9d]")

# Text whose columns are separated by spaces: plain, aligned, from R, or LVIS Level 2.
_QUOTED = r'"((?:[^"\\]|\\.|"")*)"(?!\S)'
_WORDS = re.compile(rf"{_QUOTED}|(\S+)")
_PHRASES = re.compile(rf'{_QUOTED}|(\S+(?: [^\s"]\S*)*)')  # up to a tab or two spaces
_COMMENT = re.compile(r"\s*#+(?!\d)")
_RULE = re.compile(r"[-=_ \t]{3,}")
_NUMBER = r"[-+\u2212]?\d+(?:[.,]\d+)*(?:[eE][-+]?\d+)?"
_SAMPLE_ROWS = 200

Axes = tuple[str, str] | None  # the columns of x and y, if the user named them

_UNIT = re.compile(
    r"|-|[(\[].*[)\]]|.*/ ?(?:ha|ac|acre)|.* (?:ha|ac)-1"
    r"|[cdkm]?m[23²³]?|met(?:er|re)s|ft|feet|in|ha|kg|t|mg|%|°|deg|degrees|years|yr",
    re.IGNORECASE,
)
_SUMMARY = re.compile(
    r"(?:(?:grand )?totals?|sum|mean|average|summe|gesamt|somme|moyenne):?", re.IGNORECASE
)


class Header(NamedTuple):
    """A row that could be the header. The greatest is the likeliest."""

    has_axes: bool
    above_digits: bool
    width: int
    earliness: int  # minus its place among the rows


def read_delimited(path: Path, axes: Axes, encoding: str | None) -> Table:
    """Read delimited text. The separator is the one that reveals a header, or else spaces."""
    check_size(path, size=path.stat().st_size)
    with reading(path, "text"):
        data = path.read_bytes()
    text = _decode(path, data, encoding).lstrip("\ufeff")
    if re.search(r"[\x01-\x08]", text[:_SAMPLE]):
        raise InputError(f"{path} is not text. If it is a workbook, its name must end in .xlsx.")
    headers = {mark: _try_separator(path, text[:_SAMPLE], mark, axes) for mark in _SEPARATORS}
    separator = max(headers, key=headers.__getitem__)
    header = headers[separator]
    found = header.above_digits or (header.has_axes and separator == "\t")
    if not found and (rows := _read_spaced(path, text, axes, header)):
        separator, header = " ", Header(True, True, len(rows[0][1]), 0)
    else:
        check_size(path, cells=text.count(separator) + max(text.count("\n"), text.count("\r")))
        rows = list(_text_rows(path, text, separator))
    if header.has_axes and separator != ",":  # where a decimal comma also gives one value more
        _allow_row_names(path, text, rows[-header.earliness :], separator)
    return _to_table(str(path), rows, header, separator=separator)


def _read_spaced(path: Path, text: str, axes: Axes, otherwise: Header) -> list[Row]:
    """The rows from the header on, if spaces suit the text better than any separator does."""
    rows = _spaced_rows(text, lambda cells: bool(_easting(cells[:MAX_COLUMNS], axes)))
    first = list(islice(rows, 2))
    if not first and otherwise.width <= 1:  # no coordinates, but the refusal can list the columns
        rows = _spaced_rows(text, lambda cells: len(cells) > 1)
        first = list(islice(rows, 2))
    if not first or (otherwise.width > 1 and len(first[1][1]) - len(first[0][1]) not in (0, 1)):
        return []
    check_size(path, cells=len(first[0][1]) * max(text.count("\n"), text.count("\r")))
    return [*first, *rows]


def _spaced_rows(text: str, is_header: Callable[[list[str]], bool]) -> Iterator[Row]:
    """The header and the rows under it, or nothing if no header is followed by numbers.

    Names and values may hold single spaces if they are quoted, or if wider gaps between the
    columns give every row the same length.
    """
    lines = re.split(r"\r\n?|\n", text)
    sample = [row for _, row in islice(_split_lines(lines, _PHRASES, is_header), _SAMPLE_ROWS)]
    run_together = any(re.fullmatch(f"{_NUMBER}(?: {_NUMBER})+", c) for r in sample for c in r)
    aligned = len(set(map(len, sample))) == 1 and not run_together
    return _split_lines(lines, _PHRASES if aligned else _WORDS, is_header)


def _split_lines(
    lines: list[str], values: re.Pattern, is_header: Callable[[list[str]], bool]
) -> Iterator[Row]:
    """The header is the last row that could be one before the numbers. It may be a comment."""
    header, begun = None, False
    above: list[Row] = []
    for number, line in enumerate(lines, start=1):
        if not line.strip() or _RULE.fullmatch(line):
            continue
        comment = _COMMENT.match(line)
        found = values.findall(line, comment.end() if comment else 0)
        cells = [to_cell(bare or re.sub(r'\\"|""', '"', quoted)) for quoted, bare in found]
        if begun:
            yield from [] if comment else [(number, cells)]
        elif header and not comment and sum(bool(re.fullmatch(_NUMBER, c)) for c in cells) > 1:
            begun = True
            yield from [header, *above, (number, cells)]
        elif number > _SAMPLE_ROWS:
            return
        elif is_header(cells):
            header, above = (number, cells), []
        elif not comment:
            above.append((number, cells))  # such as units


def _allow_row_names(path: Path, text: str, rows: list[Row], separator: str) -> None:
    """Give the header a first, unnamed column where R's write.table has left that out."""
    (_, names), *body = rows
    if not body or any(len(cells) != len(names) + 1 or not cells[-1] for _, cells in body):
        return
    if len({cells[0] for _, cells in body}) < len(body):
        return
    number, cells = body[0]
    if not re.split(r"\r\n?|\n", text, maxsplit=number)[number - 1].lstrip().startswith('"'):
        if separator != " ":
            return
        warn(
            f"{path} has one value more than names in every row, so the first ({cells[0]!r} in "
            f"row {number}) was taken as a row name, as R writes them. If instead a value holds "
            "a space, put quotes around it."
        )
    names.insert(0, "")


def _try_separator(path: Path, text: str, separator: str, axes: Axes) -> Header:
    rows: list[Row] = []
    with suppress(InputError):  # quotes look broken under the wrong separator
        rows.extend(islice(_text_rows(path, text, separator), _HEADER_ROWS))
    return _find_header(rows, axes)


def _text_rows(path: Path, text: str, separator: str) -> Iterator[Row]:
    """The rows that are not empty, with the lines on which they start."""
    text = re.sub(rf'" +(?=[{separator}\r\n]|$)', '"', text)
    lines = io.StringIO(text, newline=None)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)
    number = 1
    try:
        for values in reader:
            if any(cells := [to_cell(value) for value in values]):
                yield number, cells
            number = reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f"{path}, row {number} has a quote that is not closed where its value ends, or a "
            f"value that is far too long ({error}). Correct the row."
        ) from error


def _decode(path: Path, data: bytes, encoding: str | None) -> str:
    marked = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    known = marked or encoding or _unmarked_utf16(data)
    try:
        return data.decode(known or "utf-8")
    except LookupError as error:
        raise InputError(
            Message(Option("encoding", encoding), " is unknown. Try 'utf-8' or 'cp1252'.")
        ) from error
    except UnicodeDecodeError as error:
        if known:
            row = data[: error.start].decode(known, "replace").count("\n") + 1
            raise InputError(
                Message(
                    f"{path}, row {row} is not valid {known}: the file is truncated, or ",
                    Option("encoding"),
                    " must name another encoding.",
                )
            ) from error
        return _decode_western(path, data, error.start)


def _unmarked_utf16(data: bytes) -> str | None:
    """UTF-16 without a byte-order mark shows in that every other byte is zero."""
    for name, half in {"utf-16-le": data[1:200:2], "utf-16-be": data[0:200:2]}.items():
        if half.count(0) > len(half) / 2:
            return name
    return None


def _decode_western(path: Path, data: bytes, position: int) -> str:
    """No file says which code page it is in. Take the commonest where the result is plausible."""
    lines = data[: position + 1].splitlines()
    before = re.split(rb"[,;\t|]", lines[-1])
    after = re.split(rb"[,;\t|\r\n]", data[position + 1 : position + 40])[0]
    cell = (before[-1][-40:] + after).decode("cp1252", "replace")
    place = f"{path}, row {len(lines)}, column {len(before)} is not UTF-8"
    if _NOT_WESTERN.search(data):
        raise InputError(
            Message(
                f"{place}, and the file does not read as Western European text either ({cell!r}). "
                "Save it as UTF-8, or name its encoding, such as ",
                Option("encoding", "cp1251"),
                " or 'gbk'.",
            )
        )
    warn(
        Message(
            f"{place}, so the file was read in the Windows code page cp1252, which gives "
            f"{cell!r}. Pass ",
            Option("encoding", "cp1252"),
            " if that is right, or another, such as 'cp1250'.",
        )
    )
    return data.decode("cp1252")


def read_workbook(path: Path, axes: Axes, sheet: str | None) -> Table:
    """Read the sheet that is named, or else the one that has coordinates."""
    load = require("openpyxl", extra="tables").load_workbook
    with reading(path, "an Excel workbook"), warnings.catch_warnings(), path.open("rb") as file:
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions
        check_archive(path)
        with (
            closing(load(file, read_only=True, data_only=True, keep_links=False)) as values,
            closing(load(file, read_only=True, keep_links=False)) as formulas,
        ):
            sheet = _choose_sheet(path, values, axes, sheet)
            source = f"{path}, sheet {sheet!r}"
            rows = list(_sheet_rows(source, values[sheet]))
            _check_formulas(source, values[sheet], formulas[sheet])
    return _to_table(source, rows, _find_header(rows, axes))


def _choose_sheet(path: Path, book: Any, axes: Axes, name: str | None) -> str:
    names = [sheet.title for sheet in book.worksheets]
    if name is not None:
        if name not in names:
            raise InputError(
                Message(
                    f"{path} has no sheet {name!r}. Pass ", Option("layer"), f" one of {names}."
                )
            )
        return name
    headers = {
        name: _find_header(list(islice(_sheet_rows(str(path), book[name]), _HEADER_ROWS)), axes)
        for name in names
    }
    located = [name for name in names if headers[name].has_axes]
    if len(located) > 1:
        raise InputError(
            Message(
                f"{path} has coordinates on several sheets. Pass ",
                Option("layer"),
                f" one of {located}.",
            )
        )
    return max(names, key=headers.__getitem__)


def _sheet_rows(source: str, sheet: Any) -> Iterator[Row]:
    sheet.reset_dimensions()  # some programs write a wrong extent, which would hide rows
    count = 0
    for number, row in enumerate(sheet.iter_rows(), start=1):
        count += len(row) or 1
        check_size(source, cells=count)
        if any(cells := [_shown(cell) for cell in row]):
            yield number, cells


def _shown(cell: Any) -> str:
    """A cell's value, with the zeros that a format such as 000 or 0.00 shows: 007, 1.10."""
    text = to_cell(cell.value)
    if isinstance(text, StoredNumber) and re.fullmatch(r"0+(\.0+)?", cell.number_format):
        decimals = len(cell.number_format.partition(".")[2])
        padded = f"{cell.value:0{len(cell.number_format)}.{decimals}f}"
        if float(padded) == cell.value:
            return StoredNumber(padded)
    return text


def _check_formulas(source: str, values: Any, formulas: Any) -> None:
    """Refuse formulas with no stored result, which would pass for missing values."""
    formulas.reset_dimensions()
    for results, row in zip(values.iter_rows(), formulas.iter_rows(), strict=True):
        for result, cell in zip(results, row, strict=True):
            if cell.data_type == "f" and result.value is None and result.data_type == "n":
                raise InputError(
                    f"{source}, row {cell.row}, column {cell.column_letter} is a formula that was "
                    "never calculated. Open the workbook in a spreadsheet program and save it."
                )


def _find_header(rows: Sequence[Row], axes: Axes) -> Header:
    """The row that names the coordinates, or else the first of the widest rows."""
    headers = [Header(False, False, 0, 0)]
    for place, (_, cells) in enumerate(rows[:_HEADER_ROWS]):
        names = [cell for cell in cells if cell]
        x = _easting(names[:MAX_COLUMNS], axes)
        below = [_cell(row, cells.index(x)) for _, row in rows[place : place + 4]] if x else []
        above_digits = any(re.match(r"-?\d", cell) for cell in below)
        headers.append(Header(bool(x), above_digits, len(names), -place))
    return max(headers)


def _easting(names: list[str], axes: Axes) -> str | None:
    """The column of x, if `names` has both coordinates."""
    if axes:
        return find_column(axes[1], names) and find_column(axes[0], names)
    return next((x for x, _ in coordinate_columns(names)), None)


def _to_table(source: str, rows: list[Row], header: Header, *, separator: str = "") -> Table:
    """Cut the table out of a file's non-empty rows. `separator` is given for delimited text."""
    if not rows:
        raise InputError(f"{source} is empty.")
    (_, names), *body = rows[-header.earliness :]
    check_names(source, [name for name in names if name])
    if separator and header.has_axes:
        _check_lengths(source, names, body, separator)
    used = {place for _, cells in [(0, names), *body] for place, cell in enumerate(cells) if cell}
    labels = {place: _cell(names, place) or f"column_{place + 1}" for place in sorted(used)}
    check_names(source, list(labels.values()))
    check_size(source, cells=len(labels) * len(body))
    units = body.pop(0)[1] if body and all(map(_UNIT.fullmatch, body[0][1])) else []
    while body and any(map(_SUMMARY.fullmatch, _captions(body[-1][1], body[0][1]))):
        number, _ = body.pop()
        warn(f"{source}, row {number} is a row of totals or means, and was left out.")
    return Table(
        source,
        [number for number, _ in body],
        {name: [_cell(cells, place) for _, cells in body] for place, name in labels.items()},
        units={n: unit for p, n in labels.items() if (unit := _cell(units, p).strip("()[]-"))},
        semicolons=separator == ";",
    )


def _cell(cells: list[str], place: int) -> str:
    return cells[place] if place < len(cells) else ""


def _captions(cells: list[str], first_row: list[str]) -> list[str]:
    """Where a row of totals says so: in its first cell, or its only one that is not a number."""
    if any(map(_SUMMARY.fullmatch, first_row)):
        return []  # the word is one of the table's own values
    words = [cell for cell in cells if cell[:1].isalpha()]
    has_gaps = sum(map(bool, cells)) < sum(map(bool, first_row))
    return words if len(words) == 1 and has_gaps else cells[:1]


def _check_lengths(source: str, names: list[str], body: list[Row], separator: str) -> None:
    """Refuse rows whose values would land under the wrong names."""
    width = max(place for place, name in enumerate(names) if name) + 1
    for number, cells in body:
        if any(cells[width:]):
            raise InputError(
                f"{source}, row {number} has values beyond the last column, {names[width - 1]!r}. "
                f"Put quotes around any value that holds {separator!r}, and name every column."
            )
        if 1 < len(cells) < width:
            gaps = " Quote a name that holds a space, and write NA for a missing value."
            raise InputError(
                f"{source}, row {number} ends before column {names[len(cells)]!r}: it has "
                f"{len(cells)} of {width} values. The file is truncated, or the row lacks a "
                f"{separator!r}.{gaps if separator == ' ' else ''}"
            )
