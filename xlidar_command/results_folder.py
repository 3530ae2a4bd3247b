"""The folder `--out`: what may be written there, and whether a job there may be resumed.

Every result but a map's store appears whole or not at all, and that resumes by itself. So the files
are their own record of progress, and a hidden one only says which job they belong to.
"""

import hashlib
import json
import shutil
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path
from typing import Any

from click import ClickException

FIT, REPORT = "fit.zarr", "report.html"
MAPS = ("map.zarr", "map.tif", "stands.csv", "stands.gpkg")
CHANGES = ("change.zarr", "change.tif", "change.csv", "change.gpkg")
CHANGE_REPORT = "change.html"
_RECORD, _STAGING, _FIT_REPORT = ".xlidar-job.json", ".xlidar-new", "fit-report.html"
_CACHE = ".xlidar-profiles"
_SHAPEFILE = (".dbf", ".shx", ".prj", ".cpg")
_SIDECARS = {".tif": (".aux.xml", ".ovr", ".msk"), ".gpkg": ("-wal", "-shm")}
_HASHED_BYTES = 32 * 2**20


class Results:
    """Checks `out` at once, and writes to it only from `begin` on.

    New results that replace others are made in a hidden folder, and moved up by `finish`.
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
        self._out, self._names, self._job = out, names, json.loads(json.dumps(job))
        if out.exists() and not out.is_dir():
            raise ClickException(f"--out must be a folder, and {out} is a file.")
        _protect([out / name for name in names], inputs)
        staging, earlier = out / _STAGING, _read_record(out)
        self._keeps_report = (
            FIT not in names
            and REPORT in self._present(out)
            and earlier.get("the command") == "fit"
            and not (out / _FIT_REPORT).exists()
        )
        taken = [name for name in self._present(out) if not (self._keeps_report and name == REPORT)]
        self.folder = staging if overwrite and taken else out
        if resume and (staging / _RECORD).exists():
            self.folder, taken, earlier = staging, [_RECORD], _read_record(staging)
        self._resumes = resume and bool(taken)
        if self._resumes:
            self._check_same(earlier)
        elif taken and not overwrite:
            raise ClickException(
                f"{out} already has {', '.join(taken)}. Pass --overwrite to replace them, --resume "
                "to finish a job that was stopped, or another --out."
            )

    def _present(self, folder: Path) -> list[str]:
        return [name for name in self._names if (folder / name).exists()]

    def _check_same(self, earlier: Mapping[str, Any]) -> None:
        changed = [key for key in self._job | earlier if self._job.get(key) != earlier.get(key)]
        if changed:
            reason = f"{changed[0]} has changed" if earlier else "this command did not begin it"
            raise ClickException(
                f"The job in {self._out} cannot be resumed: {reason}. Pass --overwrite instead of "
                "--resume to start again, or another --out."
            )

    def has(self, name: str) -> bool:
        """Whether this job has written the file before."""
        return self._resumes and (self.folder / name).exists()

    def begin(self) -> None:
        if not self._resumes:
            shutil.rmtree(self._out / _STAGING, ignore_errors=True)
        self.folder.mkdir(parents=True, exist_ok=True)
        if self._keeps_report:
            (self._out / REPORT).rename(self._out / _FIT_REPORT)
        for name in self._names if _read_record(self.folder) else ():  # what a kill left half done
            for scratch in self.folder.glob(f".{name}.{'?' * 8}"):
                shutil.rmtree(scratch, ignore_errors=True)
        for store in {MAPS[0], CHANGES[0]}.intersection(self._names) if self._resumes else ():
            for chunk in self.folder.glob(f"{store}/**/*.partial"):
                chunk.unlink()
        (new := self.folder / f"{_RECORD}.new").write_text(json.dumps(self._job, indent=1))
        new.replace(self.folder / _RECORD)

    def finish(self) -> None:
        shutil.rmtree(cache_in(self._out), ignore_errors=True)
        if self.folder == self._out:
            return
        for name in self._names:
            for ending in _SIDECARS.get(Path(name).suffix, ()):  # they describe the old files
                (self._out / f"{name}{ending}").unlink(missing_ok=True)
        for name in [*self._present(self.folder), _RECORD]:
            if (old := self._out / name).is_dir():
                shutil.rmtree(aside := self.folder / f"old-{name}", ignore_errors=True)
                old.rename(aside)
            (self.folder / name).replace(old)
        shutil.rmtree(self.folder)


def cache_in(out: Path) -> Path:
    """Where what is measured of point clouds waits until the job is finished."""
    return out / _CACHE


def _protect(results: Iterable[Path], inputs: Iterable[Path]) -> None:
    """Refuse to replace an input, or a folder that is no Zarr store, even when asked."""
    read = {each for path in inputs for each in (path.resolve(), *path.resolve().parents)}
    for path in results:
        if path.resolve() in read:
            raise ClickException(f"{path} is an input, and would be replaced. Pass another --out.")
        is_store = (path / ".zgroup").exists() or (path / "zarr.json").exists()
        if path.is_dir() and not is_store:
            raise ClickException(
                f"{path} is a folder, which is never replaced. Pass another --out."
            )


def _read_record(folder: Path) -> dict[str, Any]:
    try:
        return dict(json.loads((folder / _RECORD).read_text()))
    except (OSError, ValueError, TypeError):
        return {}


def fingerprint(path: Path) -> str:
    """What changes when a file does: a hash, or for a large one its size and its time."""
    parts = [path]
    if path.is_dir():
        parts = sorted(each for each in path.rglob("*") if each.is_file())
    elif path.suffix.lower() == ".shp":
        cased = map(str.upper if path.suffix.isupper() else str.lower, _SHAPEFILE)
        parts += [each for each in map(path.with_suffix, cased) if each.exists()]
    digest = hashlib.sha256()
    for part in parts:
        if (stat := part.stat()).st_size <= _HASHED_BYTES:
            digest.update(part.read_bytes())
        else:
            digest.update(f"{stat.st_size} {stat.st_mtime_ns}".encode())
    return digest.hexdigest()
