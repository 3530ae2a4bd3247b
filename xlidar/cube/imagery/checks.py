"""Refuse imagery that misses the places, is all cloud, or is stored on several scales.

`with_imagery` makes these checks before it averages the imagery around the points or the pixels of
`ds`. A `Source` is the opened imagery of one date, and its `Image` computes the means. A layer
(`BandTile`) is one band of one tile of imagery, at one date. A scene is the layers that were taken
together. A column is one band, or one class of a band that holds classes. `doubt` raises an error
that the user can override with `accept=`.
"""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np
import xarray as xr

from xlidar.cube.imagery.comparison import FEWEST_PAIRS, disagreement
from xlidar.cube.imagery.image import Image
from xlidar.cube.imagery.layers import BandTile, LayerReader
from xlidar.cube.imagery.names import Label, sees_through_clouds
from xlidar.cube.imagery.opening import Source
from xlidar.cube.imagery.placing import at_sites
from xlidar.doubts import accepted_now, doubt
from xlidar.errors import InputError, warn
from xlidar.geo.crs import crs_of, describe_crs
from xlidar.geo.georeference import is_grid
from xlidar.geo.rasters.band import Raster, Window
from xlidar.geo.rasters.files import keeping_files_open
from xlidar.geo.rasters.mosaic import box_in, is_same_ground, position_in
from xlidar.geo.rasters.samples import SampleSize, spread_windows

SCALE_ADVICE = "Convert one, or state its scale and offset in its file or its attrs."

# A grid is sampled in a few square patches.
_PATCHES = 3  # along each side of the grid
_PATCH_SIDE = 96  # pixels
_STRIDE = 8  # pixels between the samples in a patch, at most
_SITES = 600  # points at which the images of different dates are compared, at most
_SEARCH_SIDE = 256  # pixels along each part of a grid that is searched for a clear pixel
# The windows that are read of a tile, to compare it with another.
_TILE_SAMPLE = SampleSize(2, 128)
_TILE_BANDS = 12  # the most bands by which tiles are compared
# Two images of the same ground are no copies if they differ by more than this share of their mean
# value.
_MOST_BETWEEN_COPIES = 0.02


def clouded_columns(columns: Sequence[Label]) -> list[int]:
    """Return the indices of the columns that clouds would hide, or of all if clouds hide none."""
    clouded = [
        index
        for index, label in enumerate(columns)
        if label.category is None and not sees_through_clouds(label.band)
    ]
    return clouded or [*range(len(columns))]


def check_coverage(ds: xr.Dataset, source: Source, image: Image) -> None:
    """Refuse imagery that misses the places, or that has no clear pixel on a grid."""
    if not source.used:
        raster = source.layers[0].raster
        x, y = raster.place(np.array([0, raster.shape[0]]), np.array([0, raster.shape[1]]))
        crs = crs_of(ds)
        raise InputError(
            f"{source.title} does not reach the places. {raster.name} spans {_extent(x, y)}"
            f"{f' in {describe_crs(raster.crs)}' if raster.crs else ''}, and the places span "
            f"{_extent(ds['x'].values, ds['y'].values)}"
            f"{f' in {describe_crs(crs)}' if crs else ''}. "
            "Check that it is the right imagery, and the CRS of both."
        )
    if not is_grid(ds) or source.arrays:
        return
    columns = clouded_columns(image.columns)
    parts = itertools.chain(_patches(ds), _every_part(ds, image))
    if all(np.isnan(image.means(*part)[:, columns]).all() for part in parts):
        raise _all_cloud(source.title, "on the grid")


def check_sites(means: xr.Variable, columns: Sequence[Label], name: str) -> None:
    """Refuse the means if no site has imagery, and otherwise warn of any sites that have none."""
    narrowest = means.values.reshape(-1, means.shape[-1])[:, clouded_columns(columns)]
    is_blank = np.isnan(narrowest).all(axis=1)
    if is_blank.all():
        raise _all_cloud("The imagery", "at the sites")
    if is_blank.any():
        warn(
            f"{is_blank.sum():,} of {len(is_blank):,} sites lie under cloud, on no data or "
            f"outside the imagery, or have no date. Their {name} is NaN in some bands or in all."
        )


def check_dates(ds: xr.Dataset, sources: Sequence[Source], images: Sequence[Image]) -> None:
    """Refuse dates whose images have different offsets or scales, which would pass for change."""
    if len(images) < 2 or "imagery-units" in accepted_now():
        return
    if is_grid(ds):
        x, y = map(np.concatenate, zip(*_patches(ds), strict=True))
    else:
        x, y = (ds[axis].values.ravel()[:: ds[axis].size // _SITES + 1] for axis in "xy")
    samples = [
        (source.title, at_sites(image, source.arrays, x.astype(float), y.astype(float)))
        for source, image in zip(sources, images, strict=True)
        if not (is_grid(ds) and source.arrays)
    ]
    columns = images[0].columns
    clouded = clouded_columns(columns)
    # The others are compared with the first, so images that are mostly cloud go last.
    samples.sort(key=lambda each: np.isnan(each[1][:, clouded]).mean() > 0.5)
    for title, means in samples[1:]:
        if finding := disagreement(columns, samples[0][1], means, are_paired=True):
            doubt(
                "imagery-units",
                f"{title} seems to have another offset or scale than {samples[0][0].lower()}, "
                f"which would pass for change: {finding} {SCALE_ADVICE}",
            )


def check_tiles(source: Source) -> None:
    """Refuse tiles with different offsets or scales, and several images of the same ground."""
    scenes: dict[str, dict[Label, BandTile]] = {}
    for layer in source.layers:
        is_lazy = any(raster.token in source.arrays for raster in layer.rasters)
        if layer.pixel_grid in source.used and not is_lazy and layer.raster.classes is None:
            scenes.setdefault(layer.scene, {})[layer.label.key] = layer
    tiles = [*scenes.values()]
    rasters = [next(iter(tile.values())).raster for tile in tiles]
    middles = np.array(
        [position_in(rasters[0], raster, *np.divide(raster.shape, 2)) for raster in rasters]
    )
    with keeping_files_open():
        # Each tile is compared with the nearest earlier one that has a band in common with it.
        for index, tile in enumerate(tiles):
            by_distance = np.argsort(np.linalg.norm(middles[:index] - middles[index], axis=(1, 2)))
            alike = (tiles[other] for other in by_distance if tiles[other].keys() & tile.keys())
            if (nearest := next(alike, None)) is not None:
                _check_pair(nearest, tile)


def check_bands(source: Source) -> None:
    """Warn of a band that has no tile where the others have one."""
    bands: dict[Label, list[BandTile]] = {}
    for layer in source.layers:
        bands.setdefault(layer.label.key, []).append(layer)
    by_pixel_grid = {
        each.pixel_grid: each for each in source.layers if each.pixel_grid in source.used
    }
    for tile in by_pixel_grid.values():
        middle = [(part.start + part.stop) / 2 for part in source.used[tile.pixel_grid]]
        lacking = [
            tiles[0].band for tiles in bands.values() if not _any_covers(tiles, tile, middle)
        ]
        if lacking:
            warn(
                f"{source.title} has no {', '.join(lacking[:8])} on the ground of "
                f"{tile.raster.name}, so that is NaN there. Check that no file is missing."
            )
            return


def _any_covers(tiles: Sequence[BandTile], other: BandTile, position: Sequence[float]) -> bool:
    """Whether any of a band's `tiles` covers `position`, a row and a column of `other`."""
    likely_first = sorted(tiles, key=lambda each: each.scene != other.scene)
    rasters = (each.raster for each in likely_first)
    return any(each.covers(position_in(each, other.raster, *position))[0] for each in rasters)


def _all_cloud(title: str, where: str) -> InputError:
    return InputError(
        f"{title} is all cloud or no data {where}. Give a clearer scene or a composite, and check "
        "that it covers the places."
    )


def _extent(x: np.ndarray, y: np.ndarray) -> str:
    """Describe the extent of some coordinates, for a message."""
    x, y = (np.ma.masked_invalid(each.astype(float)) for each in (x, y))
    ends = [float(np.ma.filled(end, np.nan)) for end in (x.min(), x.max(), y.min(), y.max())]
    return "x {:.7g} to {:.7g} and y {:.7g} to {:.7g}".format(*ends)


def _patches(ds: xr.Dataset) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The x and y of some pixels, in a few patches that are spread over a grid."""
    x, y = (ds[axis].to_numpy().astype(float) for axis in "xy")
    whole = slice(0, len(y)), slice(0, len(x))
    for rows, columns in spread_windows(
        whole, SampleSize(_PATCHES, _PATCH_SIDE), (_PATCH_SIDE, _PATCH_SIDE)
    ):
        across, down = (
            axis_values[:: min(_STRIDE, len(axis_values) // 24 + 1)]
            for axis_values in (x[columns], y[rows])
        )
        across, down = np.meshgrid(across, down)
        yield across.ravel(), down.ravel()


def _every_part(ds: xr.Dataset, image: Image) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The x and y of all the pixels of a grid that lie near the image, a part at a time."""
    x, y = (ds[axis].to_numpy().astype(float) for axis in "xy")
    for row, column in itertools.product(
        range(0, len(y), _SEARCH_SIDE), range(0, len(x), _SEARCH_SIDE)
    ):
        across, down = np.meshgrid(x[column : column + _SEARCH_SIDE], y[row : row + _SEARCH_SIDE])
        corners = np.ix_([0, -1], [0, -1])
        if image.windows(across[corners].ravel(), down[corners].ravel()):
            yield across.ravel(), down.ravel()


def _check_pair(first: dict[Label, BandTile], second: dict[Label, BandTile]) -> None:
    """Refuse two tiles that are stored on different scales, or that are two images of one ground.

    They are compared pixel by pixel where they overlap, or else each as a whole.
    """
    keys = [key for key in first if key in second][:_TILE_BANDS]
    first_layers = [first[key] for key in keys]
    second_layers = [second[key] for key in keys]
    raster = first_layers[0].raster
    box = np.clip(
        np.nan_to_num(box_in(raster, second_layers[0].raster)).reshape(2, 2), 0, raster.shape
    )
    overlap = tuple(map(slice, np.ceil(box[0]).astype(int), box[1].astype(int)))
    values = [
        _sampled(each, raster, (overlap[0], overlap[1])) for each in (first_layers, second_layers)
    ]
    is_pair = ~np.isnan(values[0] + values[1]).all(axis=1)
    are_paired = bool(is_pair.sum() >= FEWEST_PAIRS)
    if not are_paired:
        values = [
            _sampled(each, each[0].raster, each[0].raster.whole)
            for each in (first_layers, second_layers)
        ]
    names = [each.raster.name for each in (first_layers[0], second_layers[0])]
    labels = [each.label for each in first_layers]
    if finding := disagreement(labels, values[0], values[1], are_paired=are_paired):
        doubt(
            "imagery-units",
            f"{names[1]} seems to have another offset or scale than {names[0]}: {finding} "
            f"{SCALE_ADVICE}",
        )
    is_one_array = first_layers[0].stack and first_layers[0].stack == second_layers[0].stack
    if are_paired and not is_one_array and is_same_ground(raster, second_layers[0].raster):
        both = ~np.isnan(values[0] + values[1])
        difference = np.abs(values[0] - values[1])[both].mean()
        if difference > _MOST_BETWEEN_COPIES * np.abs(values[0][both]).mean():
            doubt(
                "tiles-disagree",
                f"{names[0]} and {names[1]} have the same bands over the same ground, and differ. "
                "If they are dates, give them as {2020: first, 2023: second}, or call with_imagery "
                "for each with a name of its own. Otherwise the second only fills gaps.",
            )


def _sampled(layers: Sequence[BandTile], frame: Raster, part: Window) -> np.ndarray:
    """Return the layers' values (place, layer) at some pixels in a `part` of the raster `frame`."""
    samples = [np.empty((0, len(layers)))]
    if any(each.stop <= each.start for each in part):
        return samples[0]
    for window in spread_windows(part, _TILE_SAMPLE, frame.block):
        axes = [np.arange(each.start, each.stop) + 0.5 for each in window]
        rows, columns = np.meshgrid(*(axis[:: len(axis) // 24 + 1] for axis in axes))
        positions = (position_in(each.raster, frame, rows, columns) for each in layers)
        samples.append(np.column_stack([*map(_values_at, layers, positions)]))
    return np.vstack(samples)


def _values_at(layer: BandTile, position: np.ndarray) -> np.ndarray:
    """Return a layer's values at rows and columns (2, n) close together, with NaN outside it."""
    values = np.full(position.shape[1], np.nan)
    inside = ((position >= 0) & (position < np.array(layer.raster.shape)[:, None])).all(axis=0)
    if inside.any():
        pixels = position[:, inside].astype(int)
        low, high = pixels.min(axis=1), pixels.max(axis=1) + 1
        window = LayerReader().values(layer, (slice(low[0], high[0]), slice(low[1], high[1])))
        values[inside] = window[*(pixels - low[:, None])]
    return values
