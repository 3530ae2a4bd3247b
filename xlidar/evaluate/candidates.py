"""The places from which `Fit.plan` chooses where to measure next: a sample of the user's.

The candidates are the unmasked points or pixels of a target, the Dataset that one would predict at.
One is open if it lacks the planned measurement, a plot or LiDAR. There may be millions, so they are
read once, tile by tile, and a weighted sample of the open ones and of the others stands for them
all in `planning.py`.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import dask
import numpy as np
import pandas as pd
from dask.array.core import slices_from_chunks
from scipy.spatial import KDTree

from xlidar.cube.fit_data import FitData
from xlidar.cube.targets import Target
from xlidar.cube.tile_reader import TileReader
from xlidar.cube.years import SEASON
from xlidar.errors import InputError
from xlidar.models.sites import Places, concatenate
from xlidar.predict.chunks import choose_chunks, chunked

MEASURES = {"plot": "a plot", "lidar": "LiDAR"}  # what may be planned, and its name in a message
_SAMPLE = 2_000  # open candidates that stand for the rest; also the most sites in a plan


class Candidates(NamedTuple):
    """A sample of the open candidates, where one may measure, and of the others."""

    cells: np.ndarray  # (place,), each one's position in the flattened target
    places: Places
    is_open: np.ndarray  # (place,)
    counts: np.ndarray  # of all the candidates: those that are not open, and those that are

    @property
    def weights(self) -> np.ndarray:
        """How many candidates each place stands for."""
        kinds = self.is_open.astype(int)
        return self.counts[kinds] / np.bincount(kinds)[kinds]


def sample_candidates(fit: FitData, target: Target, n: int, measure: str) -> Candidates:
    """Return enough of the target's places to choose `n` from, and to stand for the rest."""
    sites = fit.model.sites
    has_measure = sites.has_plot if measure == "plot" else sites.has_profile
    measured = VisitedPlaces.of(fit, sites[has_measure], SEASON)
    size = max(_SAMPLE, 2 * min(n, _SAMPLE))
    sample = _Sampler(target.reader, measure == "lidar", measured, size).of(target)
    _check_enough(sample, n, measure)
    return sample


class VisitedPlaces(NamedTuple):
    """Tells whether a place is one of some sites: at the same spot, and near in any date."""

    keys: np.ndarray  # the sites' `place_keys`
    # Of x, y and time multiplied by `scale`, so that a match is nearer than one.
    dated: KDTree | None
    scale: np.ndarray

    @classmethod
    def of(cls, fit: FitData, sites: Places, years: float) -> "VisitedPlaces":
        """Index these sites. Dates less than `years` apart count as the same."""
        scale = np.array([1e6, 1e6, 1 / years])
        dated = KDTree(_xy_and_time(sites) * scale) if fit.schema.time else None
        return cls(place_keys(sites.xy), dated, scale)

    def include(self, places: Places) -> np.ndarray:
        """Return which of the places (place,) are among the sites."""
        is_visited = pd.Index(place_keys(places.xy)).isin(self.keys)
        if self.dated is not None:
            is_visited[is_visited] = (
                self.dated.query(_xy_and_time(places[is_visited]) * self.scale)[0] < 1
            )
        return is_visited


def _xy_and_time(places: Places) -> np.ndarray:
    return np.column_stack([places.xy, places.time])


@dataclass(frozen=True)
class _Sampler:
    """Samples candidates by the least hashes of their positions, so the tiling changes nothing."""

    reader: TileReader  # turns a tile's arrays into its unmasked places
    wants_lidar: bool
    measured: VisitedPlaces  # the fitted sites that have the measurement
    size: int  # open candidates that are kept

    def of(self, target: Target) -> Candidates:
        """Sample each tile of the target in a Dask task, and merge the samples."""
        chunks = choose_chunks(target, None, 1)
        shape = tuple(target.sizes.values())
        arrays = {name: array.to_delayed() for name, array in chunked(target, chunks).items()}
        sampler = dask.delayed(self, traverse=False)
        parts = []
        tiles = np.ndindex(*map(len, chunks))
        for tile, window in zip(tiles, slices_from_chunks(chunks), strict=True):
            block = {
                # An array that is constant along a dimension has one block there.
                name: blocks[*np.mod(tile, blocks.shape[: len(tile)]), ...].item()
                for name, blocks in arrays.items()
            }
            parts.append(sampler.read(block, window, shape))
        while len(parts) > 1:  # a tree, so that the tiles' samples are not all held at once
            parts = [
                sampler.merge(*parts[start : start + 16]) for start in range(0, len(parts), 16)
            ]
        return parts[0].compute()

    def read(self, block: dict[str, np.ndarray], window: Any, shape: tuple[int, ...]) -> Candidates:
        """Sample the tile at `window` in a target of this `shape`. `block` has its arrays."""
        active, places = self.reader(block)
        corner = np.array([each.start for each in window])
        cells = np.ravel_multi_index((np.argwhere(active) + corner).T, shape)
        is_open = ~self.measured.include(places)
        if self.wants_lidar:
            is_open &= ~places.has_profile
        return self._thin(Candidates(cells, places, is_open, np.bincount(is_open, minlength=2)))

    def merge(self, *parts: Candidates) -> Candidates:
        cells, places, is_open, counts = zip(*parts, strict=True)
        joined = np.concatenate(cells), concatenate(*places), np.concatenate(is_open)
        return self._thin(Candidates(*joined, np.sum(counts, axis=0)))

    def _thin(self, sample: Candidates) -> Candidates:
        order = np.argsort(pd.util.hash_array(sample.cells.astype(np.int64)))
        is_open = sample.is_open[order]
        kept = np.append(order[is_open][: self.size], order[~is_open][: _SAMPLE // 2])
        return Candidates(
            sample.cells[kept], sample.places[kept], sample.is_open[kept], sample.counts
        )


def place_keys(xy: np.ndarray) -> np.ndarray:
    """Return x + iy for each place, so that places can be compared as single numbers."""
    return xy[:, 0] + 1j * xy[:, 1]


def _check_enough(sample: Candidates, n: int, measure: str) -> None:
    """Refuse a plan of `n` sites that is too large, or has too few open places to choose from."""
    measured, open_count = sample.counts
    what = MEASURES[measure]
    if not measured + open_count:
        raise InputError("Every candidate is masked or lacks a covariate, so none can be chosen.")
    if not open_count:
        raise InputError(
            f"All {measured:,} candidate(s) have {what} already, so measure={measure!r} has "
            "nowhere to go. Give candidates that lack it, such as a grid from xlidar.grid."
        )
    if n > _SAMPLE and open_count >= n:
        raise InputError(f"n is {n:,}, but a plan has {_SAMPLE:,} sites at most. Plan in stages.")
    places = len(np.unique(place_keys(sample.places.xy[sample.is_open])))
    if n > places:
        raise InputError(
            f"n is {n:,}, but the candidates have only {open_count if n > _SAMPLE else places:,} "
            f"distinct place(s) that are unmasked, have every covariate and lack {what}."
        )
