"""Tallies kept in a folder, so that the same footprints are not measured twice.

A tally is kept with the returns that lie exactly on an edge in a bin of their own. So it serves any
bins whose edges are among its own, although the top bin holds both its edges.
"""

import json
from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path
from zipfile import BadZipFile

import numpy as np
from dask.tokenize import tokenize

from xlidar.io import stores
from xlidar.io.binning import Footprints, Tally
from xlidar.io.las.las_survey import REMARKS, Survey
from xlidar.version import __version__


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
            (str(file.path), file.modified, file.count, file.bounds, file.z_metres, file.dropped)
            for file in survey.files_for(footprints)
        ]
        terrain = survey.terrain and (survey.terrain.token, survey.terrain_unit, str(survey.frame))
        words = repr([__version__, files, terrain, survey.normalize, survey.sensor[1:]])
        name = tokenize(words, footprints.boxes.tobytes(), footprints.metric.tobytes())
        return self.folder / f"{name}.npz"

    def load(self, footprints: Footprints) -> Tally | None:
        """None if no tally is kept, or one that is damaged or in bins that do not serve."""
        tally, floors = Tally(footprints, self.survey.sensor), _floors(self.survey.sensor.edges)
        try:
            with self.path(footprints).open("rb") as file, np.load(file) as kept:
                if not np.isin(floors, kept["floors"]).all():
                    return None
                starts = np.append(0, np.searchsorted(kept["floors"], floors) + 1)
                tally.energy = np.add.reduceat(kept["energy"], starts, axis=1, dtype=float)
                tally.counts, tally.groundless = kept["counts"], kept["groundless"]
                remarks = json.loads(kept["remarks"].item())
        except (OSError, EOFError, BadZipFile, ValueError):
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
    files = {file.path: file for each, _ in lacking for file in each.survey.files}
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
