"""A temporary store for arrays, in memory up to a limit and on disk beyond it.

As `read_las` streams its files, some returns must wait until a later file has been read: for its
ground, or to be checked for duplicates. They are `put` in a `Spool` under a key, and `take` gives
them back, not necessarily in order.

What goes to disk is in one temporary file, cut into pages of equal size. Pages that have been read
are written over, which costs the operating system far less than new ones do.
"""

import tempfile
from collections import defaultdict
from collections.abc import Hashable, Iterator
from itertools import count
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from xlidar.errors import StoreError

MEMORY_BYTES = 2**24  # that one spool holds in memory, at most
_PAGE_ROWS = 16_384  # rows in a page of the file
_BATCH_PAGES = 8  # pages that are read back at once


class Spool:
    """Arrays with rows of one `dtype`, by key. Close it to delete its file."""

    def __init__(self, dtype: DTypeLike) -> None:
        self._row_dtype = np.dtype(dtype)
        self._held_bytes = 0
        self._held: dict[Hashable, list[np.ndarray]] = defaultdict(list)
        self._pages: dict[Hashable, list[list[int]]] = defaultdict(list)  # [offset, rows used]
        self._free_offsets: list[int] = []  # the offsets of pages that can be written over
        self._new_offsets = count(0, _PAGE_ROWS * self._row_dtype.itemsize)
        self._file: Any = None

    def put(self, key: Hashable, rows: np.ndarray) -> None:
        """Keep a copy of `rows` with the others under `key`."""
        if self._held_bytes + rows.nbytes <= MEMORY_BYTES:
            self._held[key].append(rows.copy())
            self._held_bytes += rows.nbytes
            return
        try:
            self._write(self._pages[key], rows)
        except OSError as error:
            raise StoreError(
                f"Reading these clouds needs temporary files, which cannot be written ({error}). "
                "Set the environment variable TMPDIR to a folder with room."
            ) from error

    def take(self, key: Hashable) -> Iterator[np.ndarray]:
        """Yield and forget what is under `key`, in batches."""
        held, pages = self._held.pop(key, []), self._pages.pop(key, [])
        self._held_bytes -= sum(rows.nbytes for rows in held)
        yield from held
        for first in range(0, len(pages), _BATCH_PAGES):
            offsets, sizes = zip(*pages[first : first + _BATCH_PAGES], strict=True)
            rows = np.empty(sum(sizes), self._row_dtype)
            for offset, end, size in zip(offsets, np.cumsum(sizes), sizes, strict=True):
                self._file.seek(offset)
                self._file.readinto(rows[end - size : end])
            self._free_offsets += offsets
            yield rows

    def close(self) -> None:
        """Delete the temporary file."""
        if self._file is not None:
            self._file.close()

    def _write(self, pages: list[list[int]], rows: np.ndarray) -> None:
        """Append `rows` to the last of a key's `pages`, and add pages to that list as they fill."""
        self._file = self._file or tempfile.TemporaryFile(prefix="xlidar-")  # noqa: SIM115
        while len(rows):
            if not pages or pages[-1][1] == _PAGE_ROWS:
                pages.append(
                    [self._free_offsets.pop() if self._free_offsets else next(self._new_offsets), 0]
                )
            offset, used = pages[-1]
            part, rows = rows[: _PAGE_ROWS - used], rows[_PAGE_ROWS - used :]
            self._file.seek(offset + used * self._row_dtype.itemsize)
            self._file.write(part)
            pages[-1][1] += len(part)
        self._file.flush()
