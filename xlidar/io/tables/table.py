"""A table as its file holds it, before any column has a type."""

import datetime
import unicodedata
import zipfile
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Self

import numpy as np
import pyproj

from xlidar.errors import InputError, Message, Option, XlidarError

MAX_COLUMNS = 5_000
MAX_CELLS = 20_000_000
MAX_BYTES = 256 * 2**20  # once decompressed

Row = tuple[int, list[str]]  # a row's number in the file, and its cells


class StoredNumber(str):
    """A cell that the file stores as a number, so that its point is a decimal point."""

    __slots__ = ()


@dataclass(frozen=True)
class Table:
    """Named columns of trimmed cells, and what the file says about them."""

    source: str
    rows: Sequence[int]  # each row's number, as an editor or a spreadsheet shows it
    columns: dict[str, list[str]]
    units: dict[str, str] = field(default_factory=dict)
    text: frozenset[str] = frozenset()  # columns that the file stores as text
    semicolons: bool = False  # the separator of countries that write a decimal comma
    points: np.ndarray | None = None  # (rows, 2), from a file with geometry
    crs: pyproj.CRS | None = None

    def where(self, index: int, column: str) -> str:
        """The place of a cell, for messages."""
        return f"{self.source}, row {self.rows[index]}, column {column!r}"

    def named(self, name: str) -> str:
        """The column that `name` means, or a refusal that lists the columns."""
        found = find_column(name, list(self.columns))
        if found is None:
            raise InputError(f"{self.source} has no column {name!r}. It has {self.listing()}.")
        return found

    def listing(self) -> str:
        """The names of the columns, for messages."""
        shown = [repr(name[:60]) for name in self.columns]
        return ", ".join(shown[:30]) + (", ..." if len(shown) > 30 else "")

    def take(self, indices: list[int]) -> Self:
        """The same table with only some of its rows."""
        return replace(
            self,
            rows=[self.rows[i] for i in indices],
            columns={name: [cells[i] for i in indices] for name, cells in self.columns.items()},
            points=None if self.points is None else self.points[indices],
        )


def to_cell(value: object) -> str:
    """Spell any value as text that loses nothing and is the same from every format."""
    if isinstance(value, str):
        return unicodedata.normalize("NFC", value.replace("\0", "")).strip()
    if value is None or value != value:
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


def check_names(source: str, names: Sequence[str]) -> None:
    """Refuse a header that is too wide, or that uses a name twice."""
    if len(names) > MAX_COLUMNS:
        raise InputError(
            f"{source} has {len(names):,} columns; the limit is {MAX_COLUMNS:,}. "
            "A table of plots has one row for each plot."
        )
    for name, count in Counter(names).items():
        if count > 1:
            places = " and ".join(str(i + 1) for i, other in enumerate(names) if other == name)
            raise InputError(f"{source}: columns {places} are all named {name!r}. Rename them.")


def check_size(source: object, *, size: int = 0, cells: int = 0) -> None:
    """Refuse a table of too many bytes or cells."""
    advice = "Save only the rows and columns of the plots."
    if size > MAX_BYTES:
        raise InputError(
            f"{source} holds {size / 2**20:,.0f} MiB or more when decompressed; "
            f"the limit is {MAX_BYTES / 2**20:,.0f} MiB. {advice}"
        )
    if cells > MAX_CELLS:
        raise InputError(
            f"{source} has {cells:,} cells or more; the limit is {MAX_CELLS:,}. {advice}"
        )


def check_archive(path: Path) -> None:
    """Refuse a zip archive that would unpack past the limit, without unpacking it."""
    with zipfile.ZipFile(path) as archive:
        check_size(path, size=sum(member.file_size for member in archive.infolist()))


@contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    """Turn whatever a format's library raises for a bad file into a refusal."""
    try:
        yield
    except XlidarError:
        raise
    except UnicodeDecodeError as error:
        raise InputError(
            Message(
                f"{path} has text that is not {error.encoding}. Name its encoding, such as ",
                Option("encoding", "cp1252"),
                ".",
            )
        ) from error
    except Exception as error:
        raise InputError(
            f"{path} cannot be read as {kind}: it is truncated, damaged or another kind of file "
            f"({error}). Save or copy it again."
        ) from error
