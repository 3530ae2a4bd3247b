"""Giving each column of cells its type: numbers, identifiers, text or true and false."""

import re
import unicodedata
from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np

from xlidar.cube.positions import words_of
from xlidar.cube.variables import MAX_EXACT
from xlidar.errors import InputError, Message, Option, warn
from xlidar.io.tables.table import StoredNumber, Table
from xlidar.sentinels import IN_TABLES, SMALL, is_sentinel

# "None" and "-" can be real categories, so they are missing only among numbers.
_NO_TEXT = frozenset({"", "na", "n/a", "#n/a", "<na>", "nan", "null"})
_NO_NUMBER = _NO_TEXT | {
    *("none", "missing", "nodata", "no data", "nd", "n.d.", "n.a.", "#na", "#nv", "-nan", "\\n"),
    *("-", "--", "---", "\u2013", "\u2014", ".", "?"),
}

_WHOLE = re.compile(r"0|-?[1-9][0-9]{0,19}")
_PADDED = re.compile(r"0\d+")
_CODE = re.compile(r"\d+[-_]?[A-Za-z]{1,2}|[A-Za-z]{1,3}[-_]?\d+|\d+")
_WITH_UNIT = re.compile(r"-?\d[\d.,]*(?: [^\W\d]\S*| ?%|[.,]\d+[^\W\d]\S*|-)|\(\d[\d.,]*\)")

_SITE = (
    "(?:sub)?plot|stand|site|cluster|unit|block|transect|compartment|stratum|point|tree|shot"
    "|placette|parcelle|parcela"
)
_NUMBER = "no|nr|num|number|numero"
# Such as plot, PlotID or stand_no.
_IDENTIFIER = re.compile(
    rf"(?:{_SITE}) ?(?:id|code|name|{_NUMBER})?|(?:id|{_NUMBER}) ?(?:{_SITE})"
    r"|(?:.* )?(?:id|fid|objectid|identifier|code|name|label|key)|(?:id|code) .*"
)

# Numbers as people write them: 1234.5, 1,234.5, 1234,5, 1.234,5 or 1 234,5.
_OTHER = {".": ",", ",": "."}
_NAMES = {".": "point", ",": "comma"}
_PATTERNS = {
    mark: re.compile(
        rf"[+-]?(?:(?:[1-9]\d{{0,2}}(?:[{_OTHER[mark]} '\u2019]\d{{3}})+|\d+)(?:[{mark}]\d*)?"
        rf"|[{mark}]\d+)(?:[eE][+-]?\d{{1,3}})?"
    )
    for mark in _OTHER
}
_PLAIN = {mark: str.maketrans(mark, ".", f"{_OTHER[mark]} '\u2019") for mark in _OTHER}

Readings = dict[str, np.ndarray]  # a column's values under each decimal mark, NaN for no number


def is_blank(cell: str) -> bool:
    """Whether a cell is one of the usual ways to write that a number is missing."""
    return cell.lower() in _NO_NUMBER


def blank_declared(table: Table, missing: Mapping[str, Collection[str | float]]) -> Table:
    """Empty the cells that hold a value that the user declared to be missing."""
    columns = dict(table.columns)
    for name, values in missing.items():
        words = {str(value).strip() for value in values}
        numbers = {_to_number(word, ".") for word in words} - {np.nan}
        columns[name] = [
            "" if cell in words or (numbers and _plain_number(cell) in numbers) else cell
            for cell in columns[name]
        ]
    return replace(table, columns=columns)


def to_arrays(
    table: Table, *, numeric: Collection[str], text: Collection[str], decimal: str | None
) -> dict[str, np.ndarray]:
    """Type every column. Those in `numeric` must be numbers; those in `text` stay as typed."""
    arrays, readings = {}, {}
    for name, cells in table.columns.items():
        if name in numeric:
            readings[name] = _readings(cells)
        elif name in text:
            arrays[name] = _text(cells, {""})
        elif (labels := _labels(table, name)) is not None:
            arrays[name] = labels
        elif _holds_numbers(table, name, column := _readings(cells)):
            readings[name] = column
        else:
            arrays[name] = _text(cells, _NO_TEXT)
    marks = {mark for column in readings.values() for mark in _proofs(column)}
    for name, column in readings.items():
        mark = decimal or _decimal_mark(table, name, column, marks)
        _check_numbers(table, name, np.isfinite(column[mark]), may_be_text=name not in numeric)
        arrays[name] = column[mark]
        _report_sentinels(table, name, arrays[name])
    for name, values in arrays.items():
        if values.dtype == object and name not in text:
            _report_spellings(table, name)
    return {name: arrays[name] for name in table.columns}


def _plain_number(cell: str) -> float:
    value = _to_number(cell, ".")
    return _to_number(cell, ",") if np.isnan(value) else value


def _text(cells: list[str], blanks: Collection[str]) -> np.ndarray:
    return np.array([np.nan if c.lower() in blanks else str(c) for c in cells], dtype=object)


def _labels(table: Table, name: str) -> np.ndarray | None:
    """The values of a column that holds no measurements, or None if it may hold them."""
    cells = table.columns[name]
    present = [cell for cell in cells if not is_blank(cell)]
    is_identifier = _IDENTIFIER.fullmatch(" ".join(words_of(name)))
    if name in table.text:
        return _text(cells, {""} if is_identifier else _NO_TEXT)
    if is_identifier or _looks_like_identifiers(present, name == next(iter(table.columns))):
        return _identifiers(cells)
    if present and all(cell.lower() in ("true", "false") for cell in present):
        flags = np.array([np.nan if is_blank(c) else c.lower() == "true" for c in cells])
        return flags if len(present) < len(cells) else flags.astype(bool)
    return None


def _looks_like_identifiers(cells: list[str], first_column: bool) -> bool:
    """Whether reading these cells as floating-point numbers would lose something."""
    if all(map(_CODE.fullmatch, cells)):
        lettered = sum(not cell.isdigit() for cell in cells)  # a single one may be a slip
        long = any(_WHOLE.fullmatch(cell) and int(cell) > MAX_EXACT for cell in cells)
        return lettered > 1 or long or any(map(_PADDED.fullmatch, cells))
    if first_column and all(re.fullmatch(r"\d+\.\d+", cell) for cell in cells):
        return len(set(cells)) > len(set(map(float, cells)))  # both 1.1 and 1.10
    return False


def _identifiers(cells: list[str]) -> np.ndarray:
    """Whole numbers where they print as they were typed, and text otherwise."""
    if all(map(_WHOLE.fullmatch, cells)):
        numbers = [int(cell) for cell in cells]
        if max(map(abs, numbers)) <= MAX_EXACT:
            return np.array(numbers, dtype=np.int64)
        if min(numbers) >= 0 and max(numbers) < 2**64:
            return np.array(numbers, dtype=np.uint64)
    return _text(cells, {""})


def _holds_numbers(table: Table, name: str, column: Readings) -> bool:
    """Whether at least half of the cells that are not blank are numbers."""
    cells = table.columns[name]
    present = [index for index, cell in enumerate(cells) if not is_blank(cell)]
    if not present:
        return not any(cell[:1].isalpha() and cell.lower() not in _NO_TEXT for cell in cells)
    if 2 * np.isfinite([*column.values()]).any(axis=0).sum() >= len(present):
        return True
    with_unit = [index for index in present if _WITH_UNIT.fullmatch(cells[index])]
    if 2 * len(with_unit) > len(present):
        warn(
            Message(
                f"{table.where(with_unit[0], name)}: {cells[with_unit[0]]!r} has a unit, brackets "
                "or a sign after the number, so the column is text. Correct it, or pass ",
                Option("text", [name]),
                ".",
            )
        )
    return False


def _check_numbers(table: Table, name: str, valid: np.ndarray, *, may_be_text: bool) -> None:
    cells = table.columns[name]
    for index in np.flatnonzero(~valid).tolist():
        if not is_blank(cell := cells[index]):
            fixes = Message(
                ", declare it with ",
                Option("missing", [cell[:60]]),
                ", or pass ",
                Option("text", [name]),
            )
            advice = fixes if may_be_text else ": coordinates are plain numbers or decimal degrees"
            raise InputError(
                Message(
                    f"{table.where(index, name)}: {cell[:60]!r} is not a finite number. Correct it",
                    advice,
                    ".",
                )
            )


def _report_spellings(table: Table, name: str) -> None:
    """Report a category that is typed in two ways, which would count as two."""
    cells = table.columns[name]
    distinct = dict.fromkeys(cell for cell in cells if not is_blank(cell))
    if 2 * len(distinct) > len(cells):
        return  # names or notes, not categories
    seen: dict[str, str] = {}
    for cell in distinct:
        first = seen.setdefault(unicodedata.normalize("NFKC", cell).casefold().rstrip("."), cell)
        if first != cell:
            warn(
                Message(
                    f"{table.where(cells.index(first), name)} has {first!r}, but row "
                    f"{table.rows[cells.index(cell)]} has {cell!r}: they count as two categories. "
                    "Spell them alike, or pass ",
                    Option("text", [name]),
                    " if they do differ.",
                )
            )
            return


def _report_sentinels(table: Table, name: str, values: np.ndarray) -> None:
    likely = is_sentinel(values, IN_TABLES)
    small = np.isin(values, SMALL)
    others = values[~likely & ~small & np.isfinite(values)]
    if others.size:
        negative = (values < 0) & (others.min() >= 0)
        likely |= small & (negative | (np.abs(values) > 3 * np.abs(others).max()))
    if likely.any():
        found = np.unique(values[likely])[:5].tolist()
        codes = [int(each) if each.is_integer() and abs(each) < 1e15 else each for each in found]
        warn(
            Message(
                f"{table.where(int(likely.argmax()), name)}: {str(codes)[1:-1]} looks like a code "
                f"for a missing value, and was kept as a number in {likely.sum()} of "
                f"{values.size} rows. If it is one, pass ",
                Option("missing", codes),
                ".",
            )
        )


def _to_number(cell: str, mark: str) -> float:
    """The value of `cell` if `mark` is the decimal mark, or NaN if it has none."""
    if isinstance(cell, StoredNumber):
        mark = "."
    elif not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("\u2212", "-")
    return float(cell.translate(_PLAIN[mark])) if _PATTERNS[mark].fullmatch(cell) else np.nan


def _readings(cells: list[str]) -> Readings:
    return {mark: np.array([_to_number(cell, mark) for cell in cells], float) for mark in _OTHER}


def _proofs(column: Readings) -> dict[str, int]:
    """For each mark, the first cell that is a number under that mark alone."""
    only = {m: np.isfinite(column[m]) & ~np.isfinite(column[_OTHER[m]]) for m in _OTHER}
    return {mark: int(cells.argmax()) for mark, cells in only.items() if cells.any()}


def _decimal_mark(table: Table, name: str, column: Readings, table_marks: set[str]) -> str:
    """A column's decimal mark: by its own cells, or else by the rest of the table."""
    cells, proofs = table.columns[name], _proofs(column)
    if len(proofs) == 2:
        point, comma = proofs["."], proofs[","]
        raise InputError(
            f"{table.where(comma, name)} has {cells[comma]!r} with a decimal comma, but row "
            f"{table.rows[point]} has {cells[point]!r} with a decimal point. Use one of the two."
        )
    doubts = np.flatnonzero(np.isfinite(column["."]) & (column["."] != column[","]))  # as 1,234
    if proofs or not doubts.size:
        return next(iter(proofs), ".")
    cell, place = cells[doubts[0]], table.where(doubts[0], name)
    written = "," if "," in cell else "."
    if table_marks == {written} or (written == "." and not table_marks and not table.semicolons):
        return written
    if table_marks == {_OTHER[written]}:
        warn(
            Message(
                f"{place}: {cell!r} was read as {_to_number(cell, _OTHER[written]):g}, because "
                f"other columns have a decimal {_NAMES[_OTHER[written]]}. Pass ",
                Option("decimal", _OTHER[written]),
                " if that is right.",
            )
        )
        return _OTHER[written]
    raise InputError(
        Message(
            f"{place}: {cell!r} is ambiguous, as its {_NAMES[written]} could mark decimals or "
            "thousands. Pass the decimal mark: ",
            Option("decimal", ","),
            " or ",
            Option("decimal", "."),
            ".",
        )
    )
