"""Check that a canopy raster does not hold the elevations of low land, which could pass for forest.

`read_chm` makes this check on a sample of each raster, before it reads any profiles. Nothing is
returned: a suspect raster is refused by `doubt`, an error that the user can overrule with the
option `accept`.

The first sign of elevations is that hardly any pixel is near zero. But a closed stand of giant
trees has none there either. So there must be a second sign: the file's name, or bare ground in the
canopy's gaps that lies well above zero.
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

# Words in a file's name that suggest elevations.
_ELEVATION_WORDS = {"dsm", "dtm", "dem", "dom", "mns", "mnt", "elevation", "terrain", "surface"}
# Words in a file's name that suggest heights above ground.
_HEIGHT_WORDS = {"chm", "canopy", "height", "heights", "minus", "diff", "normalized", "normalised"}
_PIT_SHARE = 0.001  # of the pixels may lie below the ground
_ABOVE_GROUND = 2.0  # metres. A raster that goes lower than this shows the ground
_ABOVE_SHRUBS = 5.0  # metres. A gap's floor that is lower than this may be shrubs
_COARSEST = 5.0  # metres along a pixel that can still show the floor of a gap
_GAP_WIDTH = 25.0  # metres across a gap, at most
_GAP_DEPTH = 5.0  # metres from the canopy down to a gap's floor, at least
_MAX_FLOOR_SLOPE = 0.15  # the steepest slope of a gap's floor, as rise over run
_FEWEST_GAPS = 10  # on which a finding rests
_MAX_FLOOR_STEP = 0.5  # metres between the floors of neighbouring gaps, beyond the land's slope


def check_not_elevations(tile: CanopyTile, heights: Sequence[np.ndarray]) -> None:
    """Refuse a surface model or a terrain model. `heights` are the sampled windows, in metres."""
    known = pooled(heights)
    if not known.size or (lowest := np.quantile(known, _PIT_SHARE)) < _ABOVE_GROUND:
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
    return (
        len(words & _ELEVATION_WORDS) == 1 and not words & _HEIGHT_WORDS
    )  # "dsm-dtm" is a difference.


def _has_bare_floor(heights: Sequence[np.ndarray], pixel_metres: float) -> bool:
    """Whether the floors of many gaps lie on one smooth surface, as no understorey would."""
    if pixel_metres > _COARSEST:
        return False
    steps = np.concatenate(
        [_steps_between(_floors_of_gaps(window, pixel_metres)) for window in heights]
    )
    return steps.size >= _FEWEST_GAPS and bool(np.median(steps) < _MAX_FLOOR_STEP)


def _floors_of_gaps(heights: np.ndarray, pixel_metres: float) -> np.ndarray:
    """The row, column and height (gap, 3) of each flat patch that lies deep among the crowns."""
    heights = np.nan_to_num(heights)
    canopy = ndimage.grey_closing(heights, round(_GAP_WIDTH / pixel_metres))
    is_deep = (heights > 0) & (canopy - heights > _GAP_DEPTH)
    is_flat = ndimage.morphological_gradient(heights, 3) < 2 * pixel_metres * _MAX_FLOOR_SLOPE
    gaps, _ = ndimage.label(is_flat & is_deep)
    rows, columns = np.nonzero(gaps)
    _, first = np.unique(gaps[rows, columns], return_index=True)
    return np.column_stack([rows, columns, heights[rows, columns]])[first]


def _steps_between(floors: np.ndarray) -> np.ndarray:
    """The metres up or down from each gap's floor to the nearest other floor.

    A least-squares plane through the floors is subtracted first, which removes the land's slope.
    """
    if len(floors) < _FEWEST_GAPS / 2:
        return np.empty(0)
    places = floors[:, :2]
    levels = floors[:, 2]
    design = np.column_stack([places, np.ones(len(places))])
    levels = levels - design @ np.linalg.lstsq(design, levels)[0]
    _, nearest = KDTree(places).query(places, k=[2])
    return np.abs(levels - levels[nearest[:, 0]])
