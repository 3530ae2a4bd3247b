"""Reading a table of field plots from delimited text: its encoding, its separator and its rows.

Nothing about the file is assumed. Each separator is tried, and the one that best reveals a header
row wins (`rows.find_header`), since titles and notes may come before it. If none does, the columns
are taken to be separated by spaces, which needs guesses of its own. A row whose values would land
under the wrong names is refused. Out comes a `Table` of text cells.

`axes` are the names of the columns of x and y, if the user gave them. `known` is the name of any
other column that the user asked for, which can mark the header of a table with no coordinates. A
`Row` is its line's number in the file, and its cells.
"""

import csv
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import chain, islice, product
from pathlib import Path

from charset_normalizer import from_bytes

from xlidar.errors import InputError, Message, Option, warn
from xlidar.io.tables.row_names import has_row_names
from xlidar.io.tables.rows import HEADER_ROWS, Header, are_names, axes_among, find_header, to_table
from xlidar.io.tables.table import (
    Axes,
    Row,
    Table,
    check_bytes,
    check_size,
    find_column,
    plain_text,
    reading,
    to_cell,
)

_SEPARATORS = ",;\t|"
_SAMPLE = 2**20  # characters in which to look for the header
_SAMPLE_ROWS = 200  # rows from which a layout is judged
# No program can tell one code page from another, so only the commonest is ever taken.
_ENCODINGS = ["utf_8", "utf_16", "utf_32", "cp1252"]
_NOT_TEXT = re.compile(r"[\x01-\x08]|\A(?:ÿþ|þÿ|ï»¿)")  # binary data, or Unicode taken for cp1252

# Text whose columns are separated by spaces: plain, aligned, from R, or from NASA's LVIS LiDAR.
# A line can be split in three ways, into words, phrases or fields. A quoted value is always whole.
_QUOTED = r'"((?:[^"\\]|\\.|"")*)"(?!\S)'
_WORDS = re.compile(rf"{_QUOTED}|(\S+)")  # any run of spaces ends a value
_PHRASES = re.compile(rf'{_QUOTED}|(\S+(?: [^\s"]\S*)*)')  # only a tab or two spaces end one
_FIELDS = re.compile(rf"(?:^|\s)(?:{_QUOTED}|(\S*))")  # two spaces have an empty value between
_COMMENT = re.compile(r"\s*#+(?!\d)")
_RULE = re.compile(r"[-=_ \t]{3,}")  # a line drawn under the header
_NUMBER = r"[-+\u2212]?\d+(?:[.,]\d+)*(?:[eE][-+]?\d+)?"


def read_delimited(
    path: Path, axes: Axes, encoding: str | None, *, located: bool = True, known: str | None = None
) -> Table:
    """Read delimited text. The separator is the one that reveals a header, or else spaces.

    The header is the row that names the coordinates, or failing that the column `known`. `located`
    says that the plots must have coordinates. If they then have none, the table serves only to
    list its columns in an error, so its rows' lengths need not be checked.
    """
    text = _read_text(path, encoding)
    start = text[:_SAMPLE]
    headers = {mark: _try_separator(path, start, mark, axes, known) for mark in _SEPARATORS}
    # Headers compare by whether they name both coordinates (`has_axes`), then by whether numbers
    # lie under them (`above_digits`), then by their counts of `names` and filled cells (`width`).
    separator = max(headers, key=headers.__getitem__)
    header = headers[separator]
    has_header = header.has_axes and (header.above_digits or separator == "\t")
    if not has_header and (spaced := _read_spaced(path, text, axes, known, header)):
        separator, rows = " ", spaced
    else:
        rows = islice(_text_rows(path, text, separator), header.row_index, None)
    header_line, names = next(rows, (0, []))
    if not any(names):
        raise InputError(f"{path} is empty.")
    coordinate_names = axes_among(names, axes)  # None unless the header has both
    if coordinate_names or not located:
        sample = list(islice(rows, _SAMPLE_ROWS))
        is_quoted = bool(sample) and _starts_with_quote(text, sample[0][0])
        if not coordinate_names and all(cells[0].isdigit() for _, cells in sample):
            # pandas quotes the names and any text, but not the rows' numbers.
            is_quoted = is_quoted or _starts_with_quote(text, header_line)
        # R begins each row with a name that has no heading.
        if has_row_names(str(path), names, sample, coordinate_names, separator, is_quoted):
            names = ["", *names]
        rows = _of_right_length(
            str(path), names, chain(sample, rows), separator, allows_notes=located
        )
    elif separator == " " and axes:
        rows = _of_right_length(str(path), names, rows, separator, allows_notes=True)
    # `is_text` says that the file stores every cell as text. `semicolons` hint at a decimal comma.
    return replace(to_table(str(path), names, rows, is_text=True), semicolons=separator == ";")


def _read_text(path: Path, encoding: str | None) -> str:
    """The file's text, with one kind of line end. Too many bytes, rows or cells are refused."""
    check_bytes(path, path.stat().st_size)
    with reading(path, kind="text"):  # turns a failure to read into an InputError
        data = path.read_bytes()
    lines = data.count(b"\n") or data.count(b"\r")
    # The header may be anywhere in the first `HEADER_ROWS` rows, so those are not counted.
    check_size(path, rows=lines - HEADER_ROWS)
    commonest = max(_SEPARATORS.encode(), key=data[:_SAMPLE].count)
    check_size(path, cells=data.count(commonest) + lines)
    text = _decode(path, data, encoding)
    del data
    text = text.lstrip("\ufeff").replace("\0", "")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _decode(path: Path, data: bytes, encoding: str | None) -> str:
    """Decode by the user's `encoding`, or else as Unicode, or else as cp1252 with a warning."""
    if encoding:
        try:
            return data.decode(encoding)
        except (LookupError, UnicodeError) as error:
            # A `Message` joins its parts, and spells an `Option` (a name and a value) as Python or
            # the command line would.
            cause = f"{path} cannot be read with "
            raise InputError(Message(cause, Option("encoding", encoding), f": {error}.")) from error
    # charset_normalizer scores chunks of the text by how much they look like prose, which a table
    # is not. With `chunk_size=0` it scores nothing, so valid UTF-8 is always taken as such.
    decoded = from_bytes(data, steps=1, chunk_size=0, cp_isolation=_ENCODINGS).best()
    if decoded is None or _NOT_TEXT.search(str(decoded)[:_SAMPLE]):
        raise InputError(
            Message(
                f"{path} is not text in Unicode or in cp1252, or is truncated. If it is a "
                "workbook, save it as .xlsx. If it is text, name its encoding, such as ",
                Option("encoding", "cp1250"),
                " or gbk.",
            )
        )
    if decoded.encoding == "cp1252":
        word = re.search(r"\w{0,20}[^\0-\x7f]\w{0,20}", str(decoded)[:_SAMPLE])
        warn(
            Message(
                f"{path} is not Unicode, so it was read in the Windows code page cp1252",
                f", which gives {word[0]!r}. Pass " if word else ". Pass ",
                Option("encoding", "cp1252"),
                " if that is right, or another, such as cp1250.",
            )
        )
    return str(decoded)


def _lines(text: str) -> Iterator[str]:
    """One line at a time, with its end, since a list of them all would double the memory."""
    return map(re.Match.group, re.finditer(r".*\n|.+", text))


def _starts_with_quote(text: str, line: int) -> bool:
    """Whether the line of this number, counted from 1, starts with a double quote."""
    return next(islice(_lines(text), line - 1, None)).lstrip().startswith('"')


def _try_separator(path: Path, text: str, separator: str, axes: Axes, known: str | None) -> Header:
    """The likeliest header that the text has, if this is its separator."""
    rows: list[Row] = []
    with suppress(InputError):  # quotes look broken under the wrong separator
        rows.extend(islice(_text_rows(path, text, separator), HEADER_ROWS))
    return find_header(rows, axes, known)


def _text_rows(path: Path, text: str, separator: str) -> Iterator[Row]:
    """The rows that are not empty, with the lines on which they start."""
    text = re.sub(rf'" +(?=[{separator}\n]|$)', '"', text)  # drops spaces after a closing quote
    text = re.sub(rf'\\"(?![{separator}\n]|$)', '""', text)  # as R writes a quote within quotes
    # `plain_text` gives each accent one Unicode form, and makes no-break spaces ordinary.
    reader = csv.reader(
        _lines(plain_text(text)), delimiter=separator, skipinitialspace=True, strict=True
    )
    number = 1
    try:
        for values in reader:
            if any(cells := list(map(str.strip, values))):
                yield number, cells
            number = reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f"{path}, row {number} has a quote that is not closed where its value ends, or a "
            f"value that is far too long ({error}). Correct the row."
        ) from error


def _read_spaced(
    path: Path, text: str, axes: Axes, known: str | None, separated_header: Header
) -> Iterator[Row] | None:
    """The rows from the header on, split at spaces; or None if a separator suits the text better.

    `separated_header` is the best header that any separator gave.
    """
    rows = _spaced_rows(text, lambda cells: bool(axes_among(cells, axes)))
    first = list(islice(rows, 2))
    is_separated = separated_header.has_axes or (
        separated_header.above_digits and separated_header.names > 1
    )
    if not first and not is_separated:
        rows = _spaced_without_axes(text, known)
        first = list(islice(rows, 2))
    # `first` is the header and the row under it, which may have one more cell: its row name.
    if not first or (
        separated_header.width > 1 and len(first[1][1]) - len(first[0][1]) not in (0, 1)
    ):
        return None
    check_size(path, cells=len(first[0][1]) * text.count("\n"))
    return chain(first, rows)


def _spaced_without_axes(text: str, known: str | None) -> Iterator[Row]:
    """The header and the rows under it, by the surest sign of a header that the text has."""
    # `find_column` ignores letter case. `are_names` asks whether every cell could name a column.
    signs: list[Callable[[list[str]], bool]] = [
        lambda cells: len(cells) > 1 and known is not None and bool(find_column(known, cells)),
        lambda cells: len(cells) > 1 and are_names(cells),
        lambda cells: len(cells) > 1 and are_names(cells[:1]),
    ]
    # For each sign, try first for a row of at least two numbers under the header, and then of one.
    for is_header, least_numbers in product(signs, (2, 1)):
        rows = _spaced_rows(text, is_header, least_numbers)
        if header := next(rows, None):
            return chain([header], rows)
    return iter(())


def _spaced_rows(
    text: str, is_header: Callable[[list[str]], bool], least_numbers: int = 2
) -> Iterator[Row]:
    """The header and the rows under it, split in whichever of the three ways fits.

    It gives nothing unless a row with at least `least_numbers` numbers follows a header.
    """

    def split(pattern: re.Pattern) -> Iterator[Row]:
        return _split_lines(text, pattern, is_header, least_numbers)

    def sample(pattern: re.Pattern) -> list[list[str]]:
        return [cells for _, cells in islice(split(pattern), _SAMPLE_ROWS)]

    if _has_empty_fields(sample(_FIELDS), is_quoted=text.startswith('"')):
        return split(_FIELDS)
    return split(_PHRASES if _is_aligned(sample(_PHRASES)) else _WORDS)


def _has_empty_fields(rows: list[list[str]], *, is_quoted: bool) -> bool:
    """Whether single spaces part the values, and missing ones are empty, as R may write them."""
    if not rows or not all(rows[0][1:]) or not all(row[0] for row in rows[1:]):
        return False
    names, *body = rows
    if {len(row) - len(names) for row in body} not in ({0}, {1}):
        return False
    gaps = {tuple(map(bool, row)) for row in body}
    # An unquoted gap at the same place within every row is only a wider space.
    return not all(map(all, gaps)) and (is_quoted or len(gaps) > 1 or not body[0][-1])


def _is_aligned(rows: list[list[str]]) -> bool:
    """Whether wider gaps give every row one length, so that a value may hold single spaces."""
    run_together = any(re.fullmatch(f"{_NUMBER}(?: {_NUMBER})+", c) for row in rows for c in row)
    return len(set(map(len, rows))) == 1 and not run_together


def _split_lines(
    text: str, pattern: re.Pattern, is_header: Callable[[list[str]], bool], least_numbers: int
) -> Iterator[Row]:
    """Split each line by `pattern`, and yield the header and the rows under it.

    The header is the last row that `is_header` before the first with `least_numbers` numbers. It
    may be a comment.
    """
    header, begun = None, False
    under_header: list[Row] = []
    for number, full_line in enumerate(_lines(text), start=1):
        line = full_line.removesuffix("\n")
        if not line.strip() or _RULE.fullmatch(line):
            continue
        comment = _COMMENT.match(line)
        cells = _split(line[comment.end() :].lstrip() if comment else line, pattern)
        if begun:
            yield from [] if comment else [(number, cells)]
        elif header and not comment and _count_numbers(cells) >= least_numbers:
            begun = True
            yield from [header, *under_header, (number, cells)]
        elif number > _SAMPLE_ROWS:
            return
        elif is_header(cells):
            header, under_header = (number, cells), []
        elif not comment:
            under_header.append((number, cells))  # such as units


def _count_numbers(cells: list[str]) -> int:
    return sum(bool(re.fullmatch(_NUMBER, cell)) for cell in cells)


def _split(line: str, pattern: re.Pattern) -> list[str]:
    """One line's cells, by `_WORDS`, `_PHRASES` or `_FIELDS`."""
    if pattern is _WORDS and '"' not in line and line.isascii():
        return line.split()  # the same, many times faster
    matches = pattern.findall(line)
    # `to_cell` strips the text and applies `plain_text`.
    return [to_cell(bare or re.sub(r'\\"|""', '"', quoted)) for quoted, bare in matches]


def _of_right_length(
    source: str, names: list[str], body: Iterator[Row], separator: str, *, allows_notes: bool
) -> Iterator[Row]:
    """The same rows, with a refusal of any whose values would land under the wrong names.

    `allows_notes` lets a row of one cell pass, as its lack of coordinates will show it up later.
    """
    width = max(index for index, name in enumerate(names) if name) + 1
    for number, cells in body:
        if any(cells[width:]):
            raise InputError(
                f"{source}, row {number} has values beyond the last column, {names[width - 1]!r}. "
                f"Put quotes around any value that holds {separator!r}, and name every column."
            )
        if len(cells) == 1 < width and not allows_notes:
            raise InputError(
                f"{source}, row {number} has only {cells[0][:60]!r}, and the table has {width} "
                "columns. Delete the row if it is a note, or else complete it."
            )
        if 1 < len(cells) < width:
            gaps = " Quote a name that holds a space, and write NA for a missing value."
            raise InputError(
                f"{source}, row {number} ends before column {names[len(cells)]!r}: it has "
                f"{len(cells)} of {width} values. The file is truncated, or the row lacks a "
                f"{separator!r}.{gaps if separator == ' ' else ''}"
            )
        yield number, cells
