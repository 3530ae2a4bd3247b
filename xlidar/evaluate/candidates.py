"""The places that a plan chooses from: a sample of a target, read once, tile by tile."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import dask
import numpy as np
import pandas as pd
from dask.array.core import slices_from_chunks
from scipy.spatial import KDTree

from xlidar.cube.block_reader import BlockReader
from xlidar.cube.fit_data import FitData
from xlidar.cube.targets import Target
from xlidar.cube.years import SEASON
from xlidar.errors import InputError
from xlidar.models.sites import Places, concatenate
from xlidar.predict.chunks import choose_chunks, chunked

MEASURES = {"plot": "a plot", "lidar": "LiDAR"}
_SAMPLE = 2_000  # candidates that stand for the rest; and the most sites in a plan


class Candidates(NamedTuple):
    """Some of the open candidates, where one may measure, and some of the others."""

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
    """Enough of the target's places to choose `n` from, and to stand for the rest."""
    sites = fit.model.sites
    taken = Visits.of(
        fit, sites[sites.has_plot if measure == "plot" else sites.has_profile], SEASON
    )
    size = max(_SAMPLE, 2 * min(n, _SAMPLE))
    sample = _Sampler(target.reader, measure == "lidar", taken, size).of(target)
    _check_room(sample, n, measure)
    return sample


class Visits(NamedTuple):
    """Where some sites are and, in a fit that has a time, when."""

    keys: np.ndarray
    dated: KDTree | None  # in which a place and a date that count as theirs are within one
    scale: np.ndarray

    @classmethod
    def of(cls, fit: FitData, sites: Places, years: float) -> "Visits":
        scale = np.array([1e6, 1e6, 1 / years])
        dated = KDTree(_in_time(sites) * scale) if fit.schema.time else None
        return cls(place_keys(sites.xy), dated, scale)

    def include(self, places: Places) -> np.ndarray:
        found = pd.Index(place_keys(places.xy)).isin(self.keys)
        if self.dated is not None:
            found[found] = self.dated.query(_in_time(places[found]) * self.scale)[0] < 1
        return found


def _in_time(places: Places) -> np.ndarray:
    return np.column_stack([places.xy, places.time])


@dataclass(frozen=True)
class _Sampler:
    """Keeps the candidates whose positions have the least hashes, so that chunks play no part."""

    reader: BlockReader
    wants_lidar: bool
    taken: Visits  # the fitted sites that have the measurement
    size: int

    def of(self, target: Target) -> Candidates:
        chunks, shape = choose_chunks(target, None, 1), tuple(target.sizes.values())
        arrays = {name: each.to_delayed() for name, each in chunked(target, chunks).items()}
        sampler, parts = dask.delayed(self, traverse=False), []
        tiles = np.ndindex(*map(len, chunks))
        for tile, window in zip(tiles, slices_from_chunks(chunks), strict=True):
            block = {
                name: blocks[*np.mod(tile, blocks.shape[: len(tile)]), ...].item()
                for name, blocks in arrays.items()
            }
            parts.append(sampler.read(block, window, shape))
        while len(parts) > 1:  # a tree, so that the tiles' samples are not all held at once
            parts = [sampler.merge(*parts[at : at + 16]) for at in range(0, len(parts), 16)]
        return parts[0].compute()

    def read(self, block: dict[str, np.ndarray], window: Any, shape: tuple[int, ...]) -> Candidates:
        active, places = self.reader(block)
        corner = np.array([each.start for each in window])
        cells = np.ravel_multi_index((np.argwhere(active) + corner).T, shape)
        is_open = ~self.taken.include(places)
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
    """One number for each place."""
    return xy[:, 0] + 1j * xy[:, 1]


def _check_room(sample: Candidates, n: int, measure: str) -> None:
    (taken, room), what = sample.counts, MEASURES[measure]
    if not taken + room:
        raise InputError("Every candidate is masked or lacks a covariate, so none can be chosen.")
    if not room:
        raise InputError(
            f"All {taken:,} candidate(s) have {what} already, so measure={measure!r} has nowhere "
            "to go. Give candidates that lack it, such as a grid from xlidar.grid."
        )
    if n > _SAMPLE and room >= n:
        raise InputError(f"n is {n:,}, but a plan has {_SAMPLE:,} sites at most. Plan in stages.")
    places = len(np.unique(place_keys(sample.places.xy[sample.is_open])))
    if n > places:
        raise InputError(
            f"n is {n:,}, but the candidates have only {room if n > _SAMPLE else places:,} "
            f"distinct place(s) that are unmasked, have every covariate and lack {what}."
        )
