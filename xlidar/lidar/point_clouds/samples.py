"""What a small sample of a point cloud's returns tells, before any file is streamed.

A file goes into `sample_of`, and a `ReturnSample` comes out. From it `read_las` learns the dates of
the flights, any doubtful classes, and whether z is elevation or is normalised, which means height
above ground. Synthetic returns are those that the file flags as added by software.

A quick sample lies in a few strips of a tile, and may mislead. So before a file is refused for it,
callers take a thorough sample, which is spread over all the file. Both kinds are remembered.
"""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple, Self

import numpy as np
from scipy.spatial import KDTree

from xlidar.io.las.decoding import REMEMBERED_FILES
from xlidar.lidar.point_clouds.classes import (
    BRIDGE_DECK,
    ROOF,
    SYNTHETIC,
    SYNTHETIC_GROUND,
    UNKNOWN,
    WATER,
)
from xlidar.lidar.point_clouds.las_files import LasFile, Returns
from xlidar.lidar.point_clouds.surfaces import FlightSurface, SurfaceBuilder

DAY = 86_400.0  # seconds
YEARS_APART = 270 * DAY  # longer than a campaign that runs from autumn to spring

_LEVEL = 0.25  # metres from zero, on average, within which normalised ground returns lie
_FAR = 2.0  # metres from zero, beyond which a return is not on normalised ground
_FAR_SHARE = 0.01  # of normalised ground returns may stray that far
DEEPEST = -10.0  # metres. At the foot of a cliff, real returns may seem nearly so far underground
_ON_ZERO = 0.5  # metres from zero within which an unclassified return may be normalised ground
_PATCH_RETURNS = 100  # in a patch of canopy, at least
_MOST_PATCHES = 16  # into which the sampled canopy is cut
_LEAST_DECK_RETURNS = 50  # classed as bridge deck, on which a finding rests
_LEAST_FLIGHT = 0.02  # of a file's returns. Fewer with a date of their own are strays


class GroundLevel(NamedTuple):
    """Running sums of how far ground returns lie from z = 0, where normalised ones would lie."""

    returns: int = 0  # the count of ground returns
    metres: float = 0.0  # the sum of their distances from zero
    far: int = 0  # the count of those beyond `_FAR`
    sunken: int = 0  # the count below `DEEPEST`, kept out of the other sums since a few are noise

    def plus(self, batch: Returns) -> Self:
        """Return the sums with the ground returns of `batch` added."""
        z = batch.points[:, 2].compress(batch.on_ground)
        distances = np.abs(z.compress(z >= DEEPEST))
        return type(self)(
            self.returns + distances.size,
            self.metres + float(distances.sum()),
            self.far + int(np.count_nonzero(distances > _FAR)),
            self.sunken + z.size - distances.size,
        )

    @property
    def is_raised(self) -> bool:
        """Whether z is elevation. A tile that is mostly sea is told by its few far returns."""
        is_off = self.metres > _LEVEL * self.returns or self.far > _FAR_SHARE * self.returns
        return is_off or self.sunken > self.returns

    @property
    def is_mostly_far(self) -> bool:
        """Whether most ground returns are far from zero, so that z cannot be height."""
        return 2 * self.far + self.sunken > self.returns


@dataclass(frozen=True)
class ReturnSample:
    """A summary of some of a file's returns."""

    count: int
    ground: GroundLevel
    has_ground: bool  # other than water at zero, which is as much at sea level as normalised
    is_normalised: bool  # by its ground returns, or else by its lowest ones
    floor: float  # the 1st percentile of z
    middle: float  # the median z
    dates: tuple[float, ...]  # of its flights, where GPS time gives them
    surfaces: list[FlightSurface]  # each flight's top, bottom and ground, in cells of 5 m
    unknown_classes: tuple[int, ...]  # class numbers that only their producer knows
    has_intensity: bool
    is_synthetic: bool  # whether every return is synthetic
    has_synthetic_canopy: bool  # whether there is a canopy, and all of it is synthetic
    has_rough_decks: bool  # whether the class of bridge decks seems to mean something else


@lru_cache(maxsize=REMEMBERED_FILES)
def _sample(file: LasFile, thorough: bool) -> ReturnSample:
    returns = file.thinned() if thorough else file.sample()
    z = returns.points[:, 2]
    ground = GroundLevel().plus(returns)
    has_ground = ground.is_raised or bool((returns.classes[returns.on_ground] != WATER).any())
    floor, middle = np.sort(z)[[z.size // 100, z.size // 2]] if z.size else (0.0, 0.0)
    is_synthetic = (returns.roles == SYNTHETIC) | (returns.roles == SYNTHETIC_GROUND)
    dates = _dates(returns.absolute_times)
    builder = SurfaceBuilder(replace(file, dates=dates))
    builder.add(returns)
    return ReturnSample(
        count=z.size,
        ground=ground,
        has_ground=has_ground,
        is_normalised=not ground.is_raised if has_ground else _stands_on_zero(returns.points),
        floor=floor,
        middle=middle,
        dates=dates,
        surfaces=builder.surfaces(),
        unknown_classes=tuple(np.unique(returns.classes[returns.roles == UNKNOWN]).tolist()),
        has_intensity=not z.size or bool(returns.points[:, 3].max() != 0),
        is_synthetic=bool(is_synthetic.all()),
        has_synthetic_canopy=_is_over_a_tenth(returns.roles == SYNTHETIC)
        and bool((is_synthetic | returns.on_ground).all()),
        has_rough_decks=file.legacy and _has_rough_decks(returns),
    )


def sample_of(file: LasFile, *, thorough: bool = False) -> ReturnSample:
    """Summarise a quick or a `thorough` sample of a file.

    What has been found out about the file's z and dates is ignored, so that one sample is reused.
    """
    return _sample(replace(file, holds_elevations=False, dates=()), thorough)


def _is_over_a_tenth(chosen: np.ndarray) -> bool:
    """Whether over a tenth of the returns are `chosen`."""
    return bool(10 * np.count_nonzero(chosen) > chosen.size)


def _dates(times: np.ndarray) -> tuple[float, ...]:
    """The median time of each flight. A gap of over `YEARS_APART` starts a new flight."""
    known = np.sort(times[~np.isnan(times)])
    flights = np.split(known, np.flatnonzero(np.diff(known) > YEARS_APART) + 1)
    least = _LEAST_FLIGHT * times.size
    return tuple(float(flight[flight.size // 2]) for flight in flights if flight.size > least)


def _stands_on_zero(points: np.ndarray) -> bool:
    """Whether three patches of canopy in four have returns at zero beneath them, as if normalised.

    Returns at zero beside the canopy prove nothing, since they may be the sea.
    """
    z = points[:, 2]
    if _is_over_a_tenth(z < -_FAR):
        return False
    canopy = points[z > _FAR, :2]
    at_zero = points[np.abs(z) <= _ON_ZERO, :2]
    if len(canopy) < _PATCH_RETURNS:
        return len(at_zero) > 0 or not len(canopy)
    votes = []
    for patch in _patches(canopy, _MOST_PATCHES):
        low, high = np.quantile(patch, [0.1, 0.9], axis=0)
        votes.append(((at_zero >= low) & (at_zero <= high)).all(axis=1).any())
    return 4 * sum(votes) >= 3 * len(votes)


def _patches(points: np.ndarray, max_patches: int) -> list[np.ndarray]:
    """Cut points (n, 2) into compact groups, by repeated halving along the longer side."""
    if max_patches == 1 or len(points) < 2 * _PATCH_RETURNS:
        return [points]
    along = points[:, np.ptp(points, axis=0).argmax()]
    halves = np.array_split(points[np.argsort(along)], 2)
    return [patch for half in halves for patch in _patches(half, max_patches // 2)]


def _has_rough_decks(returns: Returns) -> bool:
    """Whether many returns are classed as bridge deck, yet neighbours differ by metres in z."""
    is_deck = (returns.classes == BRIDGE_DECK) & (returns.roles == ROOF)
    if not _is_over_a_tenth(is_deck) or np.count_nonzero(is_deck) < _LEAST_DECK_RETURNS:
        return False
    decks = returns.points[is_deck]
    _, nearest = KDTree(decks[:, :2]).query(decks[:, :2], k=2)
    return bool(np.quantile(np.ptp(decks[nearest, 2], axis=1), 0.75) > _FAR)
