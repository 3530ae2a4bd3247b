"""The folder `--out`: one job at a time, and never the files of two jobs side by side.

In a folder with no results, each file appears whole as it is made, except a map's Zarr store, which
can be resumed tile by tile. So the files themselves show how far a job got. A hidden JSON file, the
record, says only which job they belong to: its options, and a fingerprint (a hash) of each input.
Results that replace others are made in a hidden staging folder, and then all swapped in at once.
"""

import hashlib
import json
import os
import shutil
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from click import ClickException
from filelock import FileLock, Timeout

from xlidar.errors import InputError
from xlidar.geo.paths import JOB_RECORD
from xlidar.geo.rasters import raster_files
from xlidar.io.geotiff import sidecars

FIT = "fit.zarr"
REPORT = "report.html"
MAPS = ("map.zarr", "map.tif", "stands.csv", "stands.gpkg", "stands.xlsx")
CHANGES = ("change.zarr", "change.tif", "change.csv", "change.gpkg", "change.xlsx")
_STORES = {MAPS[0], CHANGES[0]}
CHANGE_REPORT = "change.html"
_FIT_REPORT = "fit-report.html"  # what `predict` renames the report of `fit` to
_RECORD = JOB_RECORD
_LOCK = ".xlidar-lock"
_CACHE = ".xlidar-profiles"
_STAGING = ".xlidar-new"
_REFUSED = ".xlidar-refused"  # marks a job that stopped because its input was refused
_REPLACED = f"{_STAGING}/replaced"  # where the old results wait during a swap
_MOVES = f"{_STAGING}/moves.json"  # the renamings of a swap, so that it can be undone
_RESULTS = "the results"  # in the record: the names of the files that the job writes
_SHAPEFILE_PARTS = (".dbf", ".shx", ".prj", ".cpg")
_HASHED_BYTES = 32 * 2**20  # a larger file is known by its size and time, and not by its content


@contextmanager
def locked(out: Path) -> Iterator[None]:
    """Lock the folder for this job. If it is made here and stays empty, it is removed again."""
    if out.exists() and not out.is_dir():
        raise ClickException(f"--out must be a folder, and {out} is a file.")
    made = [folder for folder in (out, *out.parents) if not folder.exists()]
    out.mkdir(parents=True, exist_ok=True)
    lock = FileLock(out / _LOCK, blocking=False)
    try:
        lock.acquire()
    except Timeout:
        raise ClickException(
            f"{out} is busy: another job is writing to it. Wait for that, or pass another --out."
        ) from None
    try:
        _undo_swap(out)  # if a job was killed in the middle of one
        yield
    finally:
        with suppress(OSError):  # On Windows, the library removes it.
            (out / _LOCK).unlink()
        lock.release()
        with suppress(OSError):
            for folder in made:
                folder.rmdir()


class Results:
    """The files that one job writes to `out`. The caller must hold that folder `locked`.

    Making it checks whether the job may start or resume there. Nothing is written before `begin`.
    The job then writes to `folder`, which is `out` or its staging folder, and calls `finish`.

    `names` are the files to be written, `job` is the content of the record, and `inputs` are the
    files that must never be replaced.
    """

    def __init__(
        self,
        out: Path,
        names: Collection[str],
        job: Mapping[str, Any],
        inputs: Iterable[Path],
        *,
        overwrite: bool,
        resume: bool,
    ) -> None:
        self._out = out
        self._names = names
        self._job = json.loads(json.dumps(job))
        self._job[_RESULTS] = list(names)
        self._has_begun = False
        staging = out / _STAGING
        earlier = _read_record(out)
        self._to_replace = _present(out, dict.fromkeys([*names, *_outdated(earlier, names)]))
        if FIT in names and (stray := set(_present(out, _STORES)) - set(self._to_replace)):
            raise ClickException(
                f"{out} has {min(stray)}, which would seem to be of the new fit. Move that map and "
                "its tables away, or pass another --out."
            )
        _protect([out / name for name in self._to_replace], inputs)
        for name in self._to_replace:
            if name.endswith(".xlsx") and earlier and name not in earlier.get(_RESULTS, ()):
                raise ClickException(
                    f"{out / name} was not written by the job that is there, so it is never "
                    "replaced. Rename it, or pass another --out."
                )
        # `predict` may follow `fit` with no --overwrite, and then renames the report of `fit`.
        self._keeps_report = (
            FIT not in names
            and REPORT in self._to_replace
            and earlier.get("the command") == "fit"
            and not (out / _FIT_REPORT).exists()
        )
        in_the_way = [
            name for name in self._to_replace if not (self._keeps_report and name == REPORT)
        ]
        is_staged = (staging / _RECORD).exists()
        # What a refusal left half done does not stand in the way of the corrected command.
        unfinished_folder = staging if is_staged else out
        if (unfinished_folder / _REFUSED).exists() and not (
            overwrite or resume or (is_staged and in_the_way)
        ):
            resume = not self._differences(_read_record(unfinished_folder))
            overwrite = not resume
        self._resumes = resume and (is_staged or bool(in_the_way))
        self.folder = staging if self._to_replace else out
        if self._resumes:
            self.folder = staging if is_staged else out
            self._check_same(_read_record(self.folder))
            if is_staged and FIT in names and not (staging / FIT).exists():
                self._resumes = False  # Any maps there are of a fit that is gone.
        elif (in_the_way or is_staged) and not overwrite:
            raise ClickException(
                f"{out} already has {', '.join(in_the_way) or 'the results of an unfinished job'}. "
                "Pass --overwrite to replace them, --resume to finish a job that was stopped, or "
                "another --out."
            )

    def _differences(self, earlier: Mapping[str, Any]) -> list[str]:
        """The options and files in which this job differs from an earlier one."""
        # A later version may go on, and the results follow from the options.
        keys = [key for key in self._job | earlier if key not in ("xlidar", _RESULTS)]
        return [key for key in keys if self._job.get(key) != earlier.get(key)]

    def _check_same(self, earlier: Mapping[str, Any]) -> None:
        if changed := self._differences(earlier):
            reason = f"{changed[0]} has changed" if earlier else "this command did not begin it"
            raise ClickException(
                f"The job in {self._out} cannot be resumed: {reason}. Pass --overwrite instead of "
                "--resume to start again, or another --out."
            )

    def has(self, name: str) -> bool:
        """Whether the stopped run that is being resumed had already written this file."""
        return self._resumes and (self.folder / name).exists()

    def begin(self) -> None:
        """Get `folder` ready, if that has not been done."""
        if self._has_begun:
            return
        self._has_begun = True
        if not self._resumes and (self._out / _STAGING).exists():
            shutil.rmtree(self._out / _STAGING)
        self.folder.mkdir(exist_ok=True)
        for name in self._names if _read_record(self.folder) else ():  # what a kill left half done
            for scratch in self.folder.glob(f".{name}.{'?' * 8}"):
                shutil.rmtree(scratch, ignore_errors=True)
        for store in _STORES.intersection(self._names) if self._resumes else ():
            for chunk in self.folder.glob(f"{store}/**/*.partial"):
                chunk.unlink()
        _write_json(self.folder / _RECORD, self._job)

    @contextmanager
    def noting_refusal(self) -> Iterator[None]:
        """Mark the files so far as unfinished, if the job's input is refused after it has begun."""
        try:
            yield
        except InputError:
            if self._has_begun and not all((self.folder / name).exists() for name in self._names):
                (self.folder / _REFUSED).touch()
            raise

    def finish(self) -> None:
        """Put any staged results in their place, and remove the job's working files."""
        if self.folder != self._out:
            self._swap()
        (self._out / _REFUSED).unlink(missing_ok=True)
        shutil.rmtree(cache_in(self._out), ignore_errors=True)

    def _swap(self) -> None:
        """Move all the old files aside, and then all the new ones in; or else none of them."""
        out = self._out
        old = _present(out, [*_with_sidecars({*self._to_replace, *self._names}), _RECORD])
        new = _present(self.folder, [*_with_sidecars(self._names), _RECORD])
        moves = [
            (name, _FIT_REPORT if self._keeps_report and name == REPORT else f"{_REPLACED}/{name}")
            for name in old
        ]
        moves += [(f"{_STAGING}/{name}", name) for name in new]
        (out / _REPLACED).mkdir(exist_ok=True)
        _write_json(out / _MOVES, moves)
        try:
            for source, target in moves:
                (out / source).rename(out / target)
        except OSError as error:
            raise ClickException(
                f"{out / Path(source).name} cannot be replaced ({error.strerror}), so the results "
                "there are unchanged. Close it in any program that has it open. The new results "
                "are ready: run the command again with --resume in the place of any --overwrite."
            ) from error
        finally:
            _undo_swap(out)


def _undo_swap(out: Path) -> None:
    """Put back what an unfinished swap has moved, or clear up after a finished one."""
    if not (out / _MOVES).exists():
        return
    if not (out / _STAGING / _RECORD).exists():  # The record is moved last, so the swap finished.
        shutil.rmtree(out / _STAGING, ignore_errors=True)
        return
    for source, target in reversed(json.loads((out / _MOVES).read_text())):
        if os.path.lexists(out / target) and not os.path.lexists(out / source):
            (out / target).rename(out / source)
    (out / _MOVES).unlink()


def cache_in(out: Path) -> Path:
    """Return the folder that holds the profiles read from point clouds until the job ends."""
    return out / _CACHE


def _outdated(earlier: Mapping[str, Any], names: Collection[str]) -> list[str]:
    """Return the earlier job's files that would be out of date beside results of these `names`."""
    outdated = [_FIT_REPORT] if earlier and FIT in names else []
    if earlier.get("the command") in ("map", "predict"):
        outdated += MAPS
        had_flights = "--time" in earlier and len(earlier.get("--lidar", ())) > 1
        if CHANGE_REPORT in earlier.get(_RESULTS, [CHANGE_REPORT] * had_flights):
            outdated += [*CHANGES, CHANGE_REPORT]
    # A workbook that the record does not list is the user's own.
    written = earlier.get(_RESULTS, ())
    return [name for name in outdated if not name.endswith(".xlsx") or name in written]


def _present(folder: Path, names: Iterable[str]) -> list[str]:
    return [name for name in names if os.path.lexists(folder / name)]


def _with_sidecars(names: Iterable[str]) -> Iterator[str]:
    """Yield the names, and those of the files that GDAL and SQLite keep beside each."""
    for name in sorted(names):
        yield name
        if name.endswith(".tif"):
            yield from (each.name for each in sidecars(Path(name)))
        elif name.endswith(".gpkg"):
            yield from (f"{name}-wal", f"{name}-shm")


def _protect(results: Iterable[Path], inputs: Iterable[Path]) -> None:
    """Refuse to replace an input, or a folder that is no Zarr store, even with `--overwrite`."""
    protected = {other for path in inputs for other in (path.resolve(), *path.resolve().parents)}
    for path in results:
        # Where letter case does not count, two spellings are one file.
        if path.exists() and any(other.exists() and path.samefile(other) for other in protected):
            raise ClickException(f"{path} is an input, and would be replaced. Pass another --out.")
        is_store = (path / ".zgroup").exists() or (path / "zarr.json").exists()
        if path.is_dir() and not is_store:
            raise ClickException(
                f"{path} is a folder, which is never replaced. Pass another --out."
            )


def _read_record(folder: Path) -> dict[str, Any]:
    """Return the record of the job in a folder. It is empty if none can be read."""
    try:
        return dict(json.loads((folder / _RECORD).read_text()))
    except (OSError, ValueError, TypeError):
        return {}


def _write_json(path: Path, content: Any) -> None:
    """Write a JSON file whole or not at all."""
    new = path.with_name(f"{path.name}.new")
    new.write_text(json.dumps(content, indent=1))
    new.replace(path)


def fingerprint(path: Path) -> str:
    """Return a hash that changes when a file, a folder or a set of rasters does.

    It covers each file's content or, for a large file, its size and its time of change.
    """
    parts = [path]
    if path.is_dir():
        parts = sorted((each for each in path.rglob("*") if each.is_file()), key=lambda p: p.parts)
    elif not path.exists():  # a pattern of rasters, or PATH:BAND
        parts = [Path(file) for file, _ in raster_files(path)]
    elif path.suffix.lower() == ".shp":
        cased = map(str.upper if path.suffix.isupper() else str.lower, _SHAPEFILE_PARTS)
        parts += [each for each in map(path.with_suffix, cased) if each.exists()]
    digest = hashlib.sha256()
    for part in parts:
        if (stat := part.stat()).st_size <= _HASHED_BYTES:
            digest.update(part.read_bytes())
        else:
            digest.update(f"{stat.st_size} {stat.st_mtime_ns}".encode())
    return digest.hexdigest()
