"""Find the files that a reader's `paths` argument means, alike on every platform.

Readers of LiDAR and rasters take a file, a folder, a glob pattern or a list of those. `find_files`
turns any of them into a sorted list of local files.
"""

import os
import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from fnmatch import fnmatchcase
from pathlib import Path

from xlidar.errors import InputError, warn

Paths = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]

JOB_RECORD = ".xlidar-job.json"  # marks a folder of the command's results

_WILDCARD = re.compile(r"[*?[]")


def find_files(paths: Paths, suffixes: Collection[str]) -> list[Path]:
    """Expand a file, a folder, a glob pattern or a list of those into sorted, distinct files.

    A file given by name is taken whatever its suffix. A folder, with its subfolders, or a
    pattern gives the files that end in one of `suffixes`, such as ``(".las", ".laz")``, leaving out
    hidden ones. Suffixes and patterns ignore letter case. A file reached by two routes counts once.
    """
    entries = [paths] if isinstance(paths, str | bytes) else paths
    entries = list(entries) if isinstance(entries, Iterable) else [entries]
    if not entries:
        raise InputError("No files were given: the list of paths is empty.")
    files = sorted((file for entry in entries for file in _expand(entry, suffixes)), key=_sort_key)
    return sorted({file.resolve(): file for file in files}.values(), key=_sort_key)


def expand_home(path: str | os.PathLike[str]) -> Path:
    """The path with `~` filled in. `Path.expanduser` raises on Office's `~$` files."""
    return Path(os.path.expanduser(path))  # noqa: PTH111


def _sort_key(path: Path) -> tuple[str, ...]:
    """Sort with regard to case.

    Windows would not, which changes which overlapping tile comes first.
    """
    return path.parts


def _expand(entry: object, suffixes: Collection[str]) -> list[Path]:
    """Return the files that one file, folder or pattern means. Refuse one that means none."""
    if not isinstance(entry, str | os.PathLike) or entry == "":
        raise InputError(f"Expected a file, a folder or a glob pattern; got {entry!r:.80}.")
    if "://" in str(entry):
        raise InputError(f"{entry} is not a local path. Download the files first.")
    path = expand_home(entry)
    try:
        if path.is_file():
            return [path]
        files = [file for file in _candidates(path) if _is_wanted(file, suffixes)]
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from error
    if not files:
        raise InputError(f"{path} has no files that end in {' or '.join(suffixes)}.")
    return files


def _candidates(path: Path) -> Iterable[Path]:
    if path.is_dir():
        return _files_under(path)
    if not _WILDCARD.search(str(path)):
        raise InputError(f"{path} does not exist.")
    return _glob(Path(), path.parts)


def _files_under(folder: Path) -> Iterator[Path]:
    """Yield the files in a folder and its subfolders.

    Subfolders are skipped if they are hidden, are Zarr stores, or hold the command's results.
    """
    for child in folder.iterdir():
        if not child.is_dir():
            yield child
        elif (
            _is_folder_to_search(child)
            and not child.name.startswith(".")
            and child.suffix != ".zarr"
        ):
            try:
                if not (child / JOB_RECORD).exists():
                    yield from _files_under(child)
            except PermissionError:
                _report_unreadable(child)


def _report_unreadable(folder: Path) -> None:
    """Warn of a folder that may not be read, such as lost+found or System Volume Information."""
    warn(f"{folder} may not be read, so any files in it are left out.")


def _glob(start: Path, parts: Sequence[str]) -> Iterator[Path]:
    """Yield the paths under `start` that match a pattern's `parts`.

    Python's `glob` would read a folder such as `Survey [2021]` as a pattern, and would mind case.
    """
    if not parts:
        yield start
        return
    part, rest = parts[0], parts[1:]
    if os.path.lexists(start / part):
        yield from _glob(start / part, rest)
        return
    try:
        children = list(start.iterdir()) if start.is_dir() else []
    except PermissionError:
        _report_unreadable(start)
        return
    visible = [each for each in children if each.name[0] != "." or part[0] == "."]
    if part == "**":
        yield from _glob(start, rest) if rest else visible
        for folder in filter(_is_folder_to_search, visible):
            yield from _glob(folder, parts)
        return
    name = part.casefold()
    patterns = name, name.replace("[", "[[]")  # brackets may be a choice of letters, or themselves
    for child in visible:
        if any(fnmatchcase(child.name.casefold(), each) for each in patterns):
            yield from _glob(child, rest)


def _is_folder_to_search(path: Path) -> bool:
    """Whether the path is a folder, and not a link back to one above it."""
    return path.is_dir() and not path.parent.resolve().is_relative_to(path.resolve())


def _is_wanted(file: Path, suffixes: Collection[str]) -> bool:
    name = file.name.lower()
    return name.endswith(tuple(suffixes)) and not name.startswith(".") and file.is_file()
