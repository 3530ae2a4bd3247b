"""Finding the files that a reader's `paths` argument means."""

import glob
import os
from collections.abc import Collection, Iterable
from pathlib import Path

from xlidar.errors import InputError

Paths = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]


def find_files(paths: Paths, suffixes: Collection[str]) -> list[Path]:
    """Expand a file, a folder, a glob pattern or a list of those into sorted, distinct files.

    A file given by name is taken whatever its suffix. A folder (without its subfolders) or a
    pattern gives the files that end in one of `suffixes`, such as ``(".las", ".laz")``, in any
    letter case, leaving out hidden ones. A file reached by two routes counts once.
    """
    entries = [paths] if isinstance(paths, str | bytes) else paths
    entries = list(entries) if isinstance(entries, Iterable) else [entries]
    if not entries:
        raise InputError("No files were given: the list of paths is empty.")
    found = sorted(file for entry in entries for file in _expand(entry, suffixes))
    return sorted({file.resolve(): file for file in found}.values())


def expand_home(path: str | os.PathLike[str]) -> Path:
    """The path with `~` filled in. `Path.expanduser` raises on Office's `~$` files."""
    return Path(os.path.expanduser(path))  # noqa: PTH111


def _expand(entry: object, suffixes: Collection[str]) -> list[Path]:
    if not isinstance(entry, str | os.PathLike) or entry == "":
        raise InputError(f"Expected a file, a folder or a glob pattern; got {entry!r:.80}.")
    if "://" in str(entry):
        raise InputError(f"{entry} is not a local path. Download the files first.")
    path = expand_home(entry)
    try:
        if path.is_file():
            return [path]
        files = [file for file in _candidates(path) if _wanted(file, suffixes)]
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from error
    if not files:
        hint = f" To search subfolders, pass '{path / '**' / '*'}'." if path.is_dir() else ""
        raise InputError(f"{path} has no files that end in {' or '.join(suffixes)}.{hint}")
    return files


def _candidates(path: Path) -> list[Path]:
    if path.is_dir():
        return list(path.iterdir())
    if not set("*?[") & set(str(path)):
        raise InputError(f"{path} does not exist.")
    return [Path(match) for match in glob.glob(str(path), recursive=True)]  # noqa: PTH207


def _wanted(file: Path, suffixes: Collection[str]) -> bool:
    name = file.name.lower()
    return name.endswith(tuple(suffixes)) and not name.startswith(".") and file.is_file()
