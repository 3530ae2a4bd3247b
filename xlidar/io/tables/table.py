"""A table of field plots as its file holds it, before any column has a type.

Every reader of a format (delimited text, workbook, Parquet, vector file) gives a `Table` of
`Column`s. A cell can always be had as text, spelled alike whatever the format, so that the later
steps treat all formats the same. The limits on a table's size are here too. A "refusal" is an
`InputError`. In its `Message`, an `Option` is spelled as a keyword or as a command-line flag.
"""

import datetime
import math
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from itertools import compress
from pathlib import Path
from typing import Self

import numpy as np
import pyproj

from xlidar.errors import InputError, Message, Option, XlidarError
from xlidar.limits import MAX_COLUMNS, MAX_SITES, check_limit

MAX_CELLS = 100_000_000  # five million rows, such as LiDAR footprints, of twenty columns
MAX_BYTES = 2**30  # once decompressed
MAX_MARKUP = 2**28  # bytes of XML or JSON, which take many times their size to parse
_SAVE_LESS = "Save only the rows and columns that you need."

JOINT = "\0"  # the separator of cells that are held as one string. No cell contains it

Row = tuple[int, list[str]]  # a row's number in the file, and its cells
Axes = tuple[str, str] | None  # the names of the columns of x and y, if they are known


class StoredNumber(str):
    """A cell that the file stores as a number, so a "." in it can only be a decimal point."""

    __slots__ = ()


@dataclass(frozen=True)
class Column:
    """The cells of a column, in the form that takes least memory.

    That is an array where the file stores numbers, one string where it stores text, and a list
    where it stores each cell in its own way.
    """

    content: np.ndarray | str | list[str]

    def cells(self, first: int | None = None) -> list[str]:
        """Every cell as trimmed text, or only the top `first` cells."""
        if isinstance(self.content, np.ndarray):
            return [to_cell(value) for value in self.content[:first].tolist()]
        if isinstance(self.content, str):
            return self.content.split(JOINT, first or -1)[:first]
        return self.content[:first]

    def take(self, kept: np.ndarray) -> "Column":
        """Only the cells that are `kept`, (rows,) of booleans."""
        if isinstance(self.content, np.ndarray):
            return Column(self.content[kept])
        return self._with_cells(list(compress(self.cells(), kept.tolist())))

    def emptied(self, to_empty: np.ndarray) -> "Column":
        """With empty cells where `to_empty`, (rows,) of booleans."""
        if not to_empty.any():
            return self
        if isinstance(self.content, np.ndarray) and self.content.dtype == float:
            return Column(np.where(to_empty, np.nan, self.content))
        pairs = zip(self.cells(), to_empty.tolist(), strict=True)
        return self._with_cells(["" if is_emptied else cell for cell, is_emptied in pairs])

    def _with_cells(self, cells: list[str]) -> "Column":
        """A column of other cells, held in the same form as this one's text."""
        return Column(JOINT.join(cells) if cells and isinstance(self.content, str) else cells)


@dataclass(frozen=True)
class Table:
    """Named columns, and what the file says about them."""

    source: str  # the file, and any sheet, as messages name it
    rows: np.ndarray  # each row's number, as an editor or a spreadsheet shows it
    columns: dict[str, Column]
    units: dict[str, str] = field(default_factory=dict)  # by column, where the file gives them
    text: frozenset[str] = frozenset()  # columns that the file stores as text
    # By column: the message that refuses it if it is used.
    faults: dict[str, str] = field(default_factory=dict)
    semicolons: bool = False  # whether they separate the cells, which hints at a decimal comma
    points: np.ndarray | None = None  # (rows, 2), from a file with geometry
    crs: pyproj.CRS | None = None  # the one that the file states
    outlines: np.ndarray | None = None  # (rows,) of polygons or None, from a file that has any

    def where(self, index: int, column: str) -> str:
        """The place of a cell, for messages."""
        return f"{self.source}, row {self.rows[index]}, column {column!r}"

    def named(self, name: str) -> str:
        """The column that `name` means, or a refusal that lists the columns."""
        column = name if name in self.columns else find_column(name, list(self.columns))
        if column is None:
            raise InputError(f"{self.source} has no column {name!r}. It has {self.listing()}.")
        return column

    def listing(self) -> str:
        """The names of the columns, for messages."""
        shown = [repr(name[:60]) for name in self.columns]
        return ", ".join(shown[:30]) + (", ..." if len(shown) > 30 else "")

    def take(self, kept: np.ndarray) -> Self:
        """The same table with only the rows that are `kept`, (rows,) of booleans."""
        if kept.all():
            return self
        return replace(
            self,
            rows=self.rows[kept],
            columns={name: column.take(kept) for name, column in self.columns.items()},
            points=None if self.points is None else self.points[kept],
            outlines=None if self.outlines is None else self.outlines[kept],
        )

    def check(self, names: Iterable[str]) -> None:
        """Refuse if one of these columns cannot be used."""
        for name in names:
            if name in self.faults:
                raise InputError(self.faults[name])


def plain_text(text: str) -> str:
    """Text in which what looks alike is alike: one form of each accent, and ordinary spaces."""
    return unicodedata.normalize("NFC", text.replace("\0", "").replace("\u00a0", " "))


def to_cell(value: object) -> str:
    """Spell any value as text that loses nothing and is the same from every format."""
    if isinstance(value, str):
        return plain_text(value).strip()
    if value is None or value != value:  # NaN is unequal to itself
        return ""
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    if isinstance(value, int | float | np.number) or hasattr(value, "as_integer_ratio"):
        return StoredNumber(str(value).removesuffix(".0"))
    return str(value)


def find_column(name: str, names: Sequence[str]) -> str | None:
    """The column that `name` means, whatever its letter case or padding."""
    name = str(name).strip()
    alike = [other for other in names if other.casefold() == name.casefold()]
    return name if name in names else alike[0] if len(alike) == 1 else None


def repeated_names(source: str, names: Sequence[str]) -> dict[str, str]:
    """For each name that several columns have, the words in which it is refused."""
    positions = defaultdict(list)
    for position, name in enumerate(names, start=1):
        positions[name].append(str(position))
    return {
        name: f"{source}: columns {' and '.join(numbers)} are all named {name!r}. Rename them."
        for name, numbers in positions.items()
        if name and len(numbers) > 1
    }


def check_size(source: object, *, rows: int = 0, columns: int = 0, cells: int = 0) -> None:
    """Refuse a table of too many rows, columns or cells."""
    # `check_limit` takes a count, its limit, a clause with {} for the count, and advice.
    check_limit(columns, MAX_COLUMNS, f"{source} has {{}} columns", "Give each plot one row.")
    # A row is one site: a plot or a LiDAR footprint.
    check_limit(rows, MAX_SITES, f"{source} has {{}} rows or more", _SAVE_LESS)
    cells = max(cells, rows * columns)
    check_limit(cells, MAX_CELLS, f"{source} has {{}} cells or more", _SAVE_LESS)


def check_bytes(source: object, size: int, *, is_markup: bool = False) -> None:
    """Refuse a file whose `size`, in decompressed bytes, is too large. Markup is XML or JSON."""
    limit = MAX_MARKUP if is_markup else MAX_BYTES
    finding = f"{source} holds {{}} MiB or more when decompressed"
    check_limit(math.ceil(size / 2**20), limit // 2**20, finding, _SAVE_LESS)


@contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    """Turn whatever a format's library raises for a bad file into a refusal."""
    try:
        yield
    except (XlidarError, MemoryError):  # This package's own errors need no rewording.
        raise
    except UnicodeDecodeError as error:
        raise InputError(
            Message(
                f"{path} has text that is not {error.encoding}. Name its encoding, such as ",
                Option(name="encoding", value="cp1252"),
                ".",
            )
        ) from error
    except Exception as error:
        raise InputError(
            f"{path} cannot be read as {kind}: it is truncated, damaged or another kind of file "
            f"({error}). Save or copy it again."
        ) from error
