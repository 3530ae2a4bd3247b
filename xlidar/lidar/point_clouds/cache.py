"""Keep what `read_las` measures in a folder, so that no footprints are measured twice.

A `Survey` is a set of point clouds that is ready to be streamed. Given footprints (plots, or the
cells of a grid), it returns their `Tally`: the returns' energy in each footprint and bin of height.
`CachedSurvey` does the same, but keeps each tally in a .npz file and looks there first.

A kept tally serves any bins whose edges are among its own. The top bin includes its upper edge and
the others do not, so returns that lie exactly on an edge are kept in a thin bin of their own. A
tally that was measured with some checks overruled, by the option `accept`, serves only a call that
overrules them too.
"""

import json
from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path
from zipfile import BadZipFile

import numpy as np
from dask.tokenize import tokenize

from xlidar.doubts import accepted_now
from xlidar.io import stores
from xlidar.lidar.footprints import Footprints
from xlidar.lidar.point_clouds.survey import REMARKS, Survey, files_touching
from xlidar.lidar.tally import Tally
from xlidar.version import __version__

# The names, for `accept`, of the checks that are made while the files are streamed.
_DOUBTS_OF_A_PASS = {"surveys-disagree", "unknown-classes", "canopy-heights", "groundless"}


@dataclass(frozen=True)
class CachedSurvey:
    """A survey that looks for its tallies in `folder` before it reads any file."""

    survey: Survey
    folder: Path

    def __dask_tokenize__(self) -> str:
        # The folder changes no result, so a map may resume with another.
        return tokenize(self.survey)

    def __call__(self, footprints: Footprints) -> Tally:
        """Return the tally of `footprints`. The point clouds are read only if none is kept."""
        if (tally := self.load(footprints)) is None:
            measure_together([(self, footprints)])
        # The last resort is for when another process has replaced the kept file meanwhile.
        return tally or self.load(footprints) or self.survey(footprints)

    def path(self, footprints: Footprints) -> Path:
        """The file of a tally, named by a hash of all that bears on it except its bins.

        A point cloud's bounds stand for its CRS in that hash.
        """
        survey = self.survey
        files = [
            (str(file.path), file.modified, file.count, file.bounds, file.z_metres, file.choices)
            for file in survey.files_for(footprints)
        ]
        terrain = survey.terrain and survey.terrain.identity
        z_meanings = [
            (file.holds_elevations, file.simulated) for file in survey.files_for(footprints)
        ]
        options = survey.trusts_heights, survey.span, survey.sensor[1:]
        description = repr([__version__, files, z_meanings, terrain, options])
        arrays = footprints.boxes, footprints.metric, *footprints.shapes
        name = tokenize(description, *(array.tobytes() for array in arrays))
        return self.folder / f"{name}.npz"

    def load(self, footprints: Footprints) -> Tally | None:
        """Read a kept tally, and merge its bins into the survey's.

        Returns None if there is none, or if it is damaged, has unsuitable bins, or overruled a
        check that this call does not.
        """
        tally = Tally(footprints, self.survey.sensor)
        floors = _floors(self.survey.sensor.edges)
        try:
            with self.path(footprints).open("rb") as file, np.load(file) as kept:
                is_accepted = accepted_now().issuperset(kept["accepted"].tolist())
                if not (is_accepted and np.isin(floors, kept["floors"]).all()):
                    return None
                starts = np.append(0, np.searchsorted(kept["floors"], floors) + 1)
                tally.energy = np.add.reduceat(kept["energy"], starts, axis=1, dtype=float)
                tally.counts, tally.groundless = kept["counts"], kept["groundless"]
                remarks = json.loads(kept["remarks"].item())
        except (OSError, EOFError, BadZipFile, KeyError, ValueError):
            return None
        messages = {
            message: message for message in REMARKS
        }  # JSON keeps their text, but not their options
        tally.remarks = Counter(
            {(messages.get(text, text), noun): count for (text, noun), count in remarks}
        )
        return tally


def measure_together(requests: list[tuple[CachedSurvey, Footprints]]) -> None:
    """Measure and keep, in one pass over the files, the requested tallies that are not yet kept.

    A request is skipped if its survey would give other points than the first request's, as in
    another CRS.
    """
    first = requests[0][0].survey
    lacking = [
        (cached, footprints)
        for cached, footprints in requests
        if first.reads_as(cached.survey) and cached.load(footprints) is None
    ]
    edges = first.sensor.edges
    edges = np.union1d(edges, np.nextafter(edges[1:-1], np.inf))
    empty_tallies = [
        Tally(footprints, cached.survey.sensor._replace(edges=edges))
        for cached, footprints in lacking
    ]
    # A survey knows most about the files that its footprints touch, so those come last.
    file_lists = [cached.survey.files for cached, _ in lacking]
    file_lists += [cached.survey.files_for(footprints) for cached, footprints in lacking]
    file_lists += [
        files_touching(cached.survey.files, footprints) for cached, footprints in lacking
    ]
    files = {file.path: file for file_list in file_lists for file in file_list}
    joint = replace(first, files=sorted(files.values(), key=lambda file: file.reading_order))
    for (cached, footprints), tally in zip(lacking, joint.fill(empty_tallies), strict=True):
        with (
            stores.replacing(cached.path(footprints)) as path,
            stores.as_store_error(cached.folder),
            path.open("wb") as file,
        ):
            np.savez(
                file,
                floors=_floors(edges),
                energy=_compact(tally),
                counts=tally.counts,
                groundless=tally.groundless,
                accepted=np.array(sorted(accepted_now() & _DOUBTS_OF_A_PASS), str),
                remarks=json.dumps([*tally.remarks.items()]),
            )


def _compact(tally: Tally) -> np.ndarray:
    """A tally's energy in the narrowest type. It is whole numbers, except for waveforms."""
    if tally.sensor.waveform:
        return tally.energy
    return tally.energy.astype(np.min_scalar_type(int(tally.energy.max(initial=0))))


def _floors(edges: np.ndarray) -> np.ndarray:
    """The least height in each of a tally's columns after the first."""
    return np.append(edges[1:-1], np.nextafter(edges[-1], np.inf))
