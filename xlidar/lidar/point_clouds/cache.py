"""Tallies kept in a folder, so that the same footprints are not measured twice.

A tally is kept with the returns that lie exactly on an edge in a bin of their own. So it serves any
bins whose edges are among its own, although the top bin holds both its edges. It serves only a
call that accepts the doubts that were accepted when it was measured.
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
from xlidar.lidar.binning import Footprints, Tally
from xlidar.lidar.point_clouds.survey import REMARKS, Survey, touched
from xlidar.version import __version__

_DOUBTS_OF_A_PASS = {"surveys-disagree", "unknown-classes", "canopy-heights", "groundless"}


@dataclass(frozen=True)
class Cached:
    """A survey that looks in `folder` first."""

    survey: Survey
    folder: Path

    def __dask_tokenize__(self) -> str:
        return tokenize(
            self.survey
        )  # The folder changes no result, so a map may resume with another.

    def __call__(self, footprints: Footprints) -> Tally:
        """The tally of `footprints`, from the files only if it must be."""
        if (tally := self.load(footprints)) is None:
            measure_together([(self, footprints)])
        return tally or self.load(footprints) or self.survey(footprints)  # if replaced meanwhile

    def path(self, footprints: Footprints) -> Path:
        """Named for all that bears on a tally but its bins. A file's bounds stand for its CRS."""
        survey = self.survey
        files = [
            (str(file.path), file.modified, file.count, file.bounds, file.z_metres, file.choices)
            for file in survey.files_for(footprints)
        ]
        terrain = survey.terrain and survey.terrain.identity
        meaning = [(file.holds_elevations, file.simulated) for file in survey.files_for(footprints)]
        options = survey.trusts_heights, survey.span, survey.sensor[1:]
        words = repr([__version__, files, meaning, terrain, options])
        arrays = footprints.boxes, footprints.metric, *footprints.shapes
        name = tokenize(words, *(each.tobytes() for each in arrays))
        return self.folder / f"{name}.npz"

    def load(self, footprints: Footprints) -> Tally | None:
        """None if no tally is kept, or one that is damaged or in bins that do not serve."""
        tally, floors = Tally(footprints, self.survey.sensor), _floors(self.survey.sensor.edges)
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
        messages = {each: each for each in REMARKS}  # JSON keeps their text, but not their options
        tally.remarks = Counter(
            {(messages.get(text, text), what): count for (text, what), count in remarks}
        )
        return tally


def measure_together(asked: list[tuple[Cached, Footprints]]) -> None:
    """Keep the tallies that are lacking, in one pass for all that read the files as the first."""
    first = asked[0][0].survey
    lacking = [
        (each, footprints)
        for each, footprints in asked
        if first.reads_as(each.survey) and each.load(footprints) is None
    ]
    edges = first.sensor.edges
    edges = np.union1d(edges, np.nextafter(edges[1:-1], np.inf))
    empty = [
        Tally(footprints, each.survey.sensor._replace(edges=edges)) for each, footprints in lacking
    ]
    # A survey knows most about the files that its footprints touch, so those come last.
    known = [each.survey.files for each, _ in lacking]
    known += [each.survey.files_for(footprints) for each, footprints in lacking]
    known += [touched(each.survey.files, footprints) for each, footprints in lacking]
    files = {file.path: file for some in known for file in some}
    joint = replace(first, files=sorted(files.values(), key=lambda file: file.turn))
    for (each, footprints), tally in zip(lacking, joint.fill(empty), strict=True):
        with (
            stores.replacing(each.path(footprints)) as path,
            stores.as_store_error(each.folder),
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
    """Its energy in the narrowest type. All but that of waveforms is in whole numbers."""
    if tally.sensor.waveform:
        return tally.energy
    return tally.energy.astype(np.min_scalar_type(int(tally.energy.max(initial=0))))


def _floors(edges: np.ndarray) -> np.ndarray:
    """The least height in each of a tally's columns after the first."""
    return np.append(edges[1:-1], np.nextafter(edges[-1], np.inf))
