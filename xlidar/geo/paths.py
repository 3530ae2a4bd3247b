"""Finding the files that a reader's `paths` argument means, alike on every platform."""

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
    found = sorted((file for entry in entries for file in _expand(entry, suffixes)), key=_order)
    return sorted({file.resolve(): file for file in found}.values(), key=_order)


def expand_home(path: str | os.PathLike[str]) -> Path:
    """The path with `~` filled in. `Path.expanduser` raises on Office's `~$` files."""
    return Path(os.path.expanduser(path))  # noqa: PTH111


def _order(path: Path) -> tuple[str, ...]:
    """Windows would sort paths without regard to case, and so let another of two tiles win."""
    return path.parts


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
        raise InputError(f"{path} has no files that end in {' or '.join(suffixes)}.")
    return files


def _candidates(path: Path) -> Iterable[Path]:
    if path.is_dir():
        return _files_under(path)
    if not _WILDCARD.search(str(path)):
        raise InputError(f"{path} does not exist.")
    return _matches(Path(), path.parts)


def _files_under(folder: Path) -> Iterator[Path]:
    """Those of the folder and its subfolders, but for hidden ones, stores and xlidar's results."""
    for child in folder.iterdir():
        if not child.is_dir():
            yield child
        elif _is_a_way_down(child) and not child.name.startswith(".") and child.suffix != ".zarr":
            try:
                yield from () if (child / JOB_RECORD).exists() else _files_under(child)
            except PermissionError:
                _report_unreadable(child)


def _report_unreadable(folder: Path) -> None:
    """Such as a disk's lost+found, or its System Volume Information."""
    warn(f"{folder} may not be read, so any files in it are left out.")


def _matches(start: Path, parts: Sequence[str]) -> Iterator[Path]:
    """As `glob`, which would read a folder such as `Survey [2021]` as a pattern, and mind case."""
    if not parts:
        yield start
        return
    part, rest = parts[0], parts[1:]
    if os.path.lexists(start / part):
        yield from _matches(start / part, rest)
        return
    try:
        children = list(start.iterdir()) if start.is_dir() else []
    except PermissionError:
        _report_unreadable(start)
        return
    visible = [each for each in children if each.name[0] != "." or part[0] == "."]
    if part == "**":
        yield from _matches(start, rest) if rest else visible
        for folder in filter(_is_a_way_down, visible):
            yield from _matches(folder, parts)
        return
    name = part.casefold()
    patterns = name, name.replace("[", "[[]")  # brackets may be a choice of letters, or themselves
    for child in visible:
        if any(fnmatchcase(child.name.casefold(), each) for each in patterns):
            yield from _matches(child, rest)


def _is_a_way_down(path: Path) -> bool:
    """A folder, unless it is a link back to one above it."""
    return path.is_dir() and not path.parent.resolve().is_relative_to(path.resolve())


def _wanted(file: Path, suffixes: Collection[str]) -> bool:
    name = file.name.lower()
    return name.endswith(tuple(suffixes)) and not name.startswith(".") and file.is_file()
