"""Refusing imagery that misses the places, is all cloud, or is stored in several ways."""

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

CURE = "Convert one, or state its scale and offset in its file or its attrs."

_PATCHES, _PATCH, _STRIDE = 3, 96, 8  # along each side of a grid; pixels along each; and their step
_SITES = 600  # at which dates are compared
_SEARCHED = 256  # pixels along a part of a grid that is searched for a clear one
_OF_A_TILE = SampleSize(2, 128)
_TILE_BANDS = 12  # at most, by which tiles are compared
_OTHER_DATE = 0.02  # of a band's level: the typical difference between two copies of one image


def clouded_columns(columns: Sequence[Label]) -> list[int]:
    """Those that clouds would hide; or all, if none would."""
    are_optical = (each.category is None and not sees_through_clouds(each.band) for each in columns)
    return [at for at, is_optical in enumerate(are_optical) if is_optical] or [*range(len(columns))]


def check_coverage(ds: xr.Dataset, source: Source, image: Image) -> None:
    """Refuse imagery that misses the places, or that has no clear pixel on a grid."""
    if not source.used:
        raster = source.layers[0].raster
        x, y = raster.place(np.array([0, raster.shape[0]]), np.array([0, raster.shape[1]]))
        crs = crs_of(ds)
        raise InputError(
            f"{source.title} does not reach the places. {raster.name} spans {_spans(x, y)}"
            f"{f' in {describe_crs(raster.crs)}' if raster.crs else ''}, and the places span "
            f"{_spans(ds['x'].values, ds['y'].values)}{f' in {describe_crs(crs)}' if crs else ''}. "
            "Check that it is the right imagery, and the CRS of both."
        )
    if not is_grid(ds) or source.arrays:
        return
    columns = clouded_columns(image.columns)
    parts = itertools.chain(_patches(ds), _every_part(ds, image))
    if all(np.isnan(image.means(*part)[:, columns]).all() for part in parts):
        raise _all_cloud(source.title, "on the grid")


def check_sites(means: xr.Variable, columns: Sequence[Label], name: str) -> None:
    """Refuse sites of which none has imagery, and warn of those that have none."""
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
    seen = [
        (source.title, at_sites(image, source.arrays, x.astype(float), y.astype(float)))
        for source, image in zip(sources, images, strict=True)
        if not (is_grid(ds) and source.arrays)
    ]
    columns = images[0].columns
    clear = clouded_columns(columns)
    seen.sort(key=lambda each: np.isnan(each[1][:, clear]).mean() > 0.5)
    for title, means in seen[1:]:
        if finding := disagreement(columns, seen[0][1], means, are_paired=True):
            doubt(
                "imagery-units",
                f"{title} seems to have another offset or scale than {seen[0][0].lower()}, which "
                f"would pass for change: {finding} {CURE}",
            )


def check_tiles(source: Source) -> None:
    """Refuse tiles with different offsets or scales, and several images of the same ground."""
    scenes: dict[str, dict[Label, BandTile]] = {}
    for layer in source.layers:
        is_lazy = any(raster.token in source.arrays for raster in layer.rasters)
        if layer.ground in source.used and not is_lazy and layer.raster.classes is None:
            scenes.setdefault(layer.scene, {})[layer.label.key] = layer
    tiles = [*scenes.values()]
    rasters = [next(iter(tile.values())).raster for tile in tiles]
    middles = np.array([position_in(rasters[0], own, *np.divide(own.shape, 2)) for own in rasters])
    with keeping_files_open():
        for at, tile in enumerate(tiles):  # Each is compared with the nearest of those before it.
            by_distance = np.argsort(np.linalg.norm(middles[:at] - middles[at], axis=(1, 2)))
            alike = (tiles[other] for other in by_distance if tiles[other].keys() & tile.keys())
            if (nearest := next(alike, None)) is not None:
                _check_pair(nearest, tile)


def check_bands(source: Source) -> None:
    """Warn of a band that has no tile where the others have one."""
    bands: dict[Label, list[BandTile]] = {}
    for layer in source.layers:
        bands.setdefault(layer.label.key, []).append(layer)
    for tile in {
        each.ground: each for each in source.layers if each.ground in source.used
    }.values():
        middle = [(part.start + part.stop) / 2 for part in source.used[tile.ground]]
        lacking = [own[0].band for own in bands.values() if not _reach(own, tile, middle)]
        if lacking:
            warn(
                f"{source.title} has no {', '.join(lacking[:8])} on the ground of "
                f"{tile.raster.name}, so that is NaN there. Check that no file is missing."
            )
            return


def _reach(tiles: Sequence[BandTile], other: BandTile, position: Sequence[float]) -> bool:
    """Whether any of a band's tiles holds a row and a column of another layer."""
    likely_first = sorted(tiles, key=lambda each: each.scene != other.scene)
    rasters = (each.raster for each in likely_first)
    return any(each.covers(position_in(each, other.raster, *position))[0] for each in rasters)


def _all_cloud(title: str, where: str) -> InputError:
    return InputError(
        f"{title} is all cloud or no data {where}. Give a clearer scene or a composite, and check "
        "that it covers the places."
    )


def _spans(x: np.ndarray, y: np.ndarray) -> str:
    x, y = (np.ma.masked_invalid(each.astype(float)) for each in (x, y))
    ends = [float(np.ma.filled(end, np.nan)) for end in (x.min(), x.max(), y.min(), y.max())]
    return "x {:.7g} to {:.7g} and y {:.7g} to {:.7g}".format(*ends)


def _patches(ds: xr.Dataset) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The x and y of some pixels, in a few patches that are spread over a grid."""
    x, y = (ds[axis].to_numpy().astype(float) for axis in "xy")
    whole = slice(0, len(y)), slice(0, len(x))
    for rows, columns in spread_windows(whole, SampleSize(_PATCHES, _PATCH), (_PATCH, _PATCH)):
        across, down = (own[:: min(_STRIDE, len(own) // 24 + 1)] for own in (x[columns], y[rows]))
        across, down = np.meshgrid(across, down)
        yield across.ravel(), down.ravel()


def _every_part(ds: xr.Dataset, image: Image) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The x and y of all the pixels of a grid that lie near the image, a part at a time."""
    x, y = (ds[axis].to_numpy().astype(float) for axis in "xy")
    for row, column in itertools.product(range(0, len(y), _SEARCHED), range(0, len(x), _SEARCHED)):
        across, down = np.meshgrid(x[column : column + _SEARCHED], y[row : row + _SEARCHED])
        corners = np.ix_([0, -1], [0, -1])
        if image.windows(across[corners].ravel(), down[corners].ravel()):
            yield across.ravel(), down.ravel()


def _check_pair(first: dict[Label, BandTile], second: dict[Label, BandTile]) -> None:
    """Compare two tiles where they overlap, or else each as a whole."""
    keys = [key for key in first if key in second][:_TILE_BANDS]
    one, other = ([tile[key] for key in keys] for tile in (first, second))
    raster = one[0].raster
    box = np.clip(np.nan_to_num(box_in(raster, other[0].raster)).reshape(2, 2), 0, raster.shape)
    overlap = tuple(map(slice, np.ceil(box[0]).astype(int), box[1].astype(int)))
    values = [_sampled(each, raster, (overlap[0], overlap[1])) for each in (one, other)]
    is_pair = ~np.isnan(values[0] + values[1]).all(axis=1)
    are_paired = bool(is_pair.sum() >= FEWEST_PAIRS)
    if not are_paired:
        values = [_sampled(each, each[0].raster, each[0].raster.whole) for each in (one, other)]
    names = [each.raster.name for each in (one[0], other[0])]
    labels = [each.label for each in one]
    if finding := disagreement(labels, values[0], values[1], are_paired=are_paired):
        doubt(
            "imagery-units",
            f"{names[1]} seems to have another offset or scale than {names[0]}: {finding} {CURE}",
        )
    is_one_array = one[0].stack and one[0].stack == other[0].stack
    if are_paired and not is_one_array and is_same_ground(raster, other[0].raster):
        both = ~np.isnan(values[0] + values[1])
        difference = np.abs(values[0] - values[1])[both].mean()
        if difference > _OTHER_DATE * np.abs(values[0][both]).mean():
            doubt(
                "tiles-disagree",
                f"{names[0]} and {names[1]} have the same bands over the same ground, and differ. "
                "If they are dates, give them as {2020: first, 2023: second}, or call with_imagery "
                "for each with a name of its own. Otherwise the second only fills gaps.",
            )


def _sampled(layers: Sequence[BandTile], frame: Raster, part: Window) -> np.ndarray:
    """The layers' values (place, layer) at some of the pixels in a part of `frame`."""
    found = [np.empty((0, len(layers)))]
    if any(each.stop <= each.start for each in part):
        return found[0]
    for window in spread_windows(part, _OF_A_TILE, frame.block):
        axes = [np.arange(each.start, each.stop) + 0.5 for each in window]
        rows, columns = np.meshgrid(*(axis[:: len(axis) // 24 + 1] for axis in axes))
        positions = (position_in(each.raster, frame, rows, columns) for each in layers)
        found.append(np.column_stack([*map(_values_at, layers, positions)]))
    return np.vstack(found)


def _values_at(layer: BandTile, position: np.ndarray) -> np.ndarray:
    """Those of the pixels at positions (2, n) that lie close together."""
    values = np.full(position.shape[1], np.nan)
    inside = ((position >= 0) & (position < np.array(layer.raster.shape)[:, None])).all(axis=0)
    if inside.any():
        pixels = position[:, inside].astype(int)
        low, high = pixels.min(axis=1), pixels.max(axis=1) + 1
        window = LayerReader().values(layer, (slice(low[0], high[0]), slice(low[1], high[1])))
        values[inside] = window[*(pixels - low[:, None])]
    return values
