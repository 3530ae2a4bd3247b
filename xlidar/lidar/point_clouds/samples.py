"""What a small sample of a file's returns tells, before any file is streamed.

A quick sample lies in a few strips of a tile, and may mislead. So what it would have refused is
first looked for in a thorough one, which is spread over all the file. Both are remembered.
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

DAY = 86_400.0
YEARS_APART = 270 * DAY  # longer than a campaign that runs from autumn to spring

_LEVEL = 0.25  # metres from zero, on average, within which normalised ground returns lie
_FAR, _FAR_SHARE = 2.0, 0.01  # metres from zero, and the share of them that may stray so far
DEEPEST = -10.0  # metres. At the foot of a cliff, real returns may seem nearly so far underground
_ON_ZERO = 0.5  # metres from zero within which an unclassified return may be normalised ground
_PATCH_RETURNS, _MOST_PATCHES = 100, 16  # the least in a patch of canopy, and the most patches
_LEAST_DECK_RETURNS = 50
_LEAST_FLIGHT = 0.02  # of a file's returns. Fewer with a date of their own are strays


class GroundLevel(NamedTuple):
    """How far ground returns lie from zero, as sums."""

    returns: int = 0
    metres: float = 0.0
    far: int = 0
    sunken: int = 0  # in none of the other sums, since a few are noise that is classed as ground

    def plus(self, batch: Returns) -> Self:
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
        return 2 * self.far + self.sunken > self.returns


@dataclass(frozen=True)
class ReturnSample:
    """A summary of some of a file's returns."""

    count: int
    ground: GroundLevel
    has_ground: bool  # other than water at zero, which is as much at sea level as normalised
    is_normalised: bool  # by its ground returns, or else by its lowest ones
    floor: float  # the z under which a hundredth lies
    middle: float  # the median z
    dates: tuple[float, ...]  # of its flights, where GPS time gives them
    surfaces: list[FlightSurface]
    unknown_classes: tuple[int, ...]
    has_intensity: bool
    is_synthetic: bool  # in every return
    has_synthetic_canopy: bool  # and no other
    has_rough_decks: bool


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
        has_synthetic_canopy=_is_much(returns.roles == SYNTHETIC)
        and bool((is_synthetic | returns.on_ground).all()),
        has_rough_decks=file.legacy and _has_rough_decks(returns),
    )


def sample_of(file: LasFile, *, thorough: bool = False) -> ReturnSample:
    """The same whatever has been found out about the file's z and dates."""
    return _sample(replace(file, holds_elevations=False, dates=()), thorough)


def _is_much(chosen: np.ndarray) -> bool:
    """Whether over a tenth of the returns are `chosen`."""
    return bool(10 * np.count_nonzero(chosen) > chosen.size)


def _dates(times: np.ndarray) -> tuple[float, ...]:
    """The middle of each run of times that is years from the next."""
    known = np.sort(times[~np.isnan(times)])
    flights = np.split(known, np.flatnonzero(np.diff(known) > YEARS_APART) + 1)
    least = _LEAST_FLIGHT * times.size
    return tuple(float(each[each.size // 2]) for each in flights if each.size > least)


def _stands_on_zero(points: np.ndarray) -> bool:
    """Whether three patches of canopy in four have returns at zero beneath them, as if normalised.

    Returns at zero beside the canopy prove nothing, since they may be the sea.
    """
    z = points[:, 2]
    if _is_much(z < -_FAR):
        return False
    canopy, level = points[z > _FAR, :2], points[np.abs(z) <= _ON_ZERO, :2]
    if len(canopy) < _PATCH_RETURNS:
        return len(level) > 0 or not len(canopy)
    votes = []
    for patch in _patches(canopy, _MOST_PATCHES):
        low, high = np.quantile(patch, [0.1, 0.9], axis=0)
        votes.append(((level >= low) & (level <= high)).all(axis=1).any())
    return 4 * sum(votes) >= 3 * len(votes)


def _patches(points: np.ndarray, most: int) -> list[np.ndarray]:
    """Compact groups of ``(n, 2)`` points, made by halving along the longer side."""
    if most == 1 or len(points) < 2 * _PATCH_RETURNS:
        return [points]
    along = points[:, np.ptp(points, axis=0).argmax()]
    halves = np.array_split(points[np.argsort(along)], 2)
    return [patch for half in halves for patch in _patches(half, most // 2)]


def _has_rough_decks(returns: Returns) -> bool:
    """Whether much is classed as bridge deck, and is no surface: neighbours differ by metres."""
    is_deck = (returns.classes == BRIDGE_DECK) & (returns.roles == ROOF)
    if not _is_much(is_deck) or np.count_nonzero(is_deck) < _LEAST_DECK_RETURNS:
        return False
    decks = returns.points[is_deck]
    _, nearest = KDTree(decks[:, :2]).query(decks[:, :2], k=2)
    return bool(np.quantile(np.ptp(decks[nearest, 2], axis=1), 0.75) > _FAR)
