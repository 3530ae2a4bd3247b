"""Arrays that wait for a later file, in memory up to a limit and on disk beyond it.

The disk's share is one file of pages. Those that have been read are written over, which costs the
system a small part of what new ones do.
"""

import tempfile
from collections import defaultdict
from collections.abc import Hashable, Iterator
from itertools import count
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from xlidar.errors import StoreError

MEMORY_BYTES = 2**24
_PAGE_ROWS, _BATCH_PAGES = 16_384, 8


class Spool:
    """Arrays with rows of one `dtype`, by key. Close it to delete its file."""

    def __init__(self, dtype: DTypeLike) -> None:
        self._row, self._bytes = np.dtype(dtype), 0
        self._held: dict[Hashable, list[np.ndarray]] = defaultdict(list)
        self._pages: dict[Hashable, list[list[int]]] = defaultdict(list)  # offset and rows
        self._free: list[int] = []
        self._new = count(0, _PAGE_ROWS * self._row.itemsize)
        self._file: Any = None

    def put(self, key: Hashable, rows: np.ndarray) -> None:
        """Keep a copy of `rows` with the others under `key`."""
        if self._bytes + rows.nbytes <= MEMORY_BYTES:
            self._held[key].append(rows.copy())
            self._bytes += rows.nbytes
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
        self._bytes -= sum(rows.nbytes for rows in held)
        yield from held
        for first in range(0, len(pages), _BATCH_PAGES):
            offsets, sizes = zip(*pages[first : first + _BATCH_PAGES], strict=True)
            rows = np.empty(sum(sizes), self._row)
            for offset, end, size in zip(offsets, np.cumsum(sizes), sizes, strict=True):
                self._file.seek(offset)
                self._file.readinto(rows[end - size : end])
            self._free += offsets
            yield rows

    def close(self) -> None:
        """Delete the temporary file."""
        if self._file is not None:
            self._file.close()

    def _write(self, pages: list[list[int]], rows: np.ndarray) -> None:
        self._file = self._file or tempfile.TemporaryFile(prefix="xlidar-")  # noqa: SIM115
        while len(rows):
            if not pages or pages[-1][1] == _PAGE_ROWS:
                pages.append([self._free.pop() if self._free else next(self._new), 0])
            offset, used = pages[-1]
            part, rows = rows[: _PAGE_ROWS - used], rows[_PAGE_ROWS - used :]
            self._file.seek(offset + used * self._row.itemsize)
            self._file.write(part)
            pages[-1][1] += len(part)
        self._file.flush()
