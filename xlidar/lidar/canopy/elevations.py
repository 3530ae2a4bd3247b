"""Whether a raster whose values could be a forest holds the elevations of low land instead.

A closed stand of giants has no pixels near zero either. So there must be a second sign: the
raster's name, or bare ground in its gaps that lies well above zero.
"""

import re
from collections.abc import Sequence
from pathlib import PurePath

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from xlidar.doubts import doubt
from xlidar.geo.rasters.samples import pooled
from xlidar.lidar.canopy.tiles import CanopyTile

_ELEVATIONS = {"dsm", "dtm", "dem", "dom", "mns", "mnt", "elevation", "terrain", "surface"}
_HEIGHTS = {"chm", "canopy", "height", "heights", "minus", "diff", "normalized", "normalised"}
_PITS = 0.001  # of the pixels may lie below the ground
_ABOVE_GROUND, _ABOVE_SHRUBS = 2.0, 5.0  # metres
_COARSEST = 5.0  # metres along a pixel that can still show the floor of a gap
_GAP_WIDTH, _GAP_DEPTH = 25.0, 5.0  # metres, at most and at least
_GENTLE = 0.15  # the steepest slope of a floor
_FEWEST_GAPS = 10
_LEVEL = 0.5  # metres between the floors of neighbouring gaps, beyond the land's slope


def check_not_elevations(tile: CanopyTile, heights: Sequence[np.ndarray]) -> None:
    """Refuse a surface model or a terrain model. `heights` is the tile's sample, in metres."""
    known = pooled(heights)
    if not known.size or (lowest := np.quantile(known, _PITS)) < _ABOVE_GROUND:
        return
    if _is_named_as_elevations(tile.raster.name):
        sign = "is named as a model of elevation"
    elif lowest > _ABOVE_SHRUBS and _has_bare_floor(heights, tile.pixel_metres):
        sign = "has what looks like bare ground in its gaps"
    else:
        return
    doubt(
        "canopy-heights",
        f"{tile.raster.name} hardly goes below {lowest:.3g} m, and {sign}. It seems to hold "
        "elevations, and not heights above ground. If so, subtract the terrain first.",
    )


def _is_named_as_elevations(path: str) -> bool:
    words = set(re.findall(r"[a-z]+", PurePath(path).name.lower()))
    return len(words & _ELEVATIONS) == 1 and not words & _HEIGHTS  # "dsm-dtm" is a difference.


def _has_bare_floor(heights: Sequence[np.ndarray], pixel: float) -> bool:
    """Whether the floors of many gaps lie on one smooth surface, as no understorey would."""
    if pixel > _COARSEST:
        return False
    steps = np.concatenate([_steps_between(_floors_of_gaps(each, pixel)) for each in heights])
    return steps.size >= _FEWEST_GAPS and bool(np.median(steps) < _LEVEL)


def _floors_of_gaps(heights: np.ndarray, pixel: float) -> np.ndarray:
    """The row, column and height (gap, 3) of each flat patch that lies deep among the crowns."""
    heights = np.nan_to_num(heights)
    canopy = ndimage.grey_closing(heights, round(_GAP_WIDTH / pixel))
    is_deep = (heights > 0) & (canopy - heights > _GAP_DEPTH)
    is_flat = ndimage.morphological_gradient(heights, 3) < 2 * pixel * _GENTLE
    gaps, _ = ndimage.label(is_flat & is_deep)
    rows, columns = np.nonzero(gaps)
    _, first = np.unique(gaps[rows, columns], return_index=True)
    return np.column_stack([rows, columns, heights[rows, columns]])[first]


def _steps_between(floors: np.ndarray) -> np.ndarray:
    """The metres up or down from each floor to the nearest, once a plane is taken off them."""
    if len(floors) < _FEWEST_GAPS / 2:
        return np.empty(0)
    places, levels = floors[:, :2], floors[:, 2]
    plane = np.column_stack([places, np.ones(len(places))])
    levels = levels - plane @ np.linalg.lstsq(plane, levels)[0]
    _, nearest = KDTree(places).query(places, k=[2])
    return np.abs(levels - levels[nearest[:, 0]])
