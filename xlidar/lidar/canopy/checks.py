"""Whether canopy rasters hold heights above ground, in a known unit, and agree with each other.

The checks read a sample of the tiles that are used, around the footprints, before the slow work.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from xlidar.doubts import accepted_now, doubt, refusal
from xlidar.errors import InputError, Message, Option
from xlidar.geo.crs import FEET_IN_A_METRE, usual_z_unit, vertical_unit
from xlidar.geo.rasters.agreement import Seam, check_agreement, check_seam
from xlidar.geo.rasters.band import Raster, Window
from xlidar.geo.rasters.codes import SHORT_CODES, Histogram, may_be_codes
from xlidar.geo.rasters.files import UnreadableRasterError
from xlidar.geo.rasters.opening import (
    check_scale,
    in_units_of,
    metres_in,
    scale_applied,
    with_codes,
)
from xlidar.geo.rasters.samples import RasterSample, SampleSize, pooled, take_sample
from xlidar.lidar.binning import Bounds
from xlidar.lidar.canopy.elevations import check_not_elevations
from xlidar.lidar.canopy.tiles import LOWEST, CanopyTile
from xlidar.limits import TALLEST_TREE
from xlidar.sentinels import as_typed

_STRAY_SHARE = 0.02  # of the pixels may be birds, wires or cloud
_PLATEAU_SHARE, _PLATEAU_PIXELS = 5e-4, 9  # the least that a code covers
_CODES_FROM, _PLATEAUS_FROM = 60.0, 98.0  # metres: for the usual codes, and for any one value
_AROUND = 15.0  # metres. A real stand has many heights this near to its commonest
_NEGATIVE_CODES = (-1, -9, -9.9, -9.99)
_SHRUBS = 1.5  # metres; a canopy that stays below it has been scaled twice
_TOLERANCE = 1.0  # metres between the mean heights of two tiles over the same ground
_TALL = 35.0  # metres, as a low forest seems in feet
_MOST_CLASSES = 12  # of height, in a legend
_UNITS_FROM = {"mm": 6_000, "cm": 480, "dm": 180}  # the least that a forest measures in each
_LEAST_ELEVATION = 10.0  # metres


def checked_tiles(
    tiles: Sequence[CanopyTile], area: Bounds, z_unit: str | None, missing: Option, highest: float
) -> tuple[list[CanopyTile], list[RasterSample]]:
    """The tiles in metres and without their codes, and a sample of each around `area`.

    `missing` is what the user gave for that option. No pixel above `highest` metres is forest.
    """
    effort = SampleSize.for_each_of(len(tiles))
    # What changes a value is found from the whole tile, so that plots and maps agree.
    whole = [take_sample(tile.raster, effort) for tile in tiles]
    rasters = with_codes([tile.raster for tile in tiles], whole)
    checked, samples = [], []
    for tile, raster, sample in zip(tiles, rasters, whole, strict=True):
        if (part := _around(tile, area, effort)) != raster.whole:
            sample = take_sample(tile.raster, effort, part)
        stored = Histogram.of(pooled(sample.values(replace(raster, scale=1.0, offset=0.0))))
        _check_scale(raster, sample, stored)
        raster = in_units_of(raster, _unit(raster, z_unit, stored))
        _check_not_classes(raster, stored)
        _check_plateaus(raster, stored, missing, highest)
        _check_heights(raster, stored, highest)
        suspects = _unseen_codes(raster, stored, highest)
        raster = replace(raster, whole_numbers=True, possible=(LOWEST, highest))
        checked.append(replace(tile, raster=raster, suspects=suspects))
        samples.append(sample)
    if len(tiles) > 1:
        _check_tiles_agree([tile.raster for tile in checked], samples, missing)
    for tile, sample in zip(checked, samples, strict=True):
        check_not_elevations(tile, sample.values(tile.raster))
    return checked, samples


def check_beside_unused(
    used: Sequence[CanopyTile],
    samples: Sequence[RasterSample],
    unused: Sequence[CanopyTile],
    z_unit: str | None,
) -> None:
    """Refuse a tile that is used, if it is in feet or holds elevations beside one that is not."""
    if not unused or "tiles-disagree" in accepted_now():
        return
    bounds = np.array([tile.bounds for tile in unused])
    for tile, sample in zip(used, samples, strict=True):
        heights = pooled(sample.values(tile.raster))
        if not heights.size or (heights.max() <= _TALL and heights.min() <= _LEAST_ELEVATION):
            continue
        reach = np.add(tile.bounds, np.array([-1, -1, 1, 1]) * tile.pixel_metres)
        meets = ((bounds[:, :2] < reach[2:]) & (bounds[:, 2:] > reach[:2])).all(axis=1)
        for other in (unused[number].raster for number in np.flatnonzero(meets).tolist()):
            unit = _stated_unit(other, z_unit) or usual_z_unit(other.crs)
            other = replace(in_units_of(other, unit), possible=tile.raster.possible)
            with suppress(UnreadableRasterError):  # It is not needed.
                check_seam(tile.raster, other, partial(_is_broken_by, tile.raster))


def check_window(tile: CanopyTile, stored: np.ndarray, missing: Option) -> None:
    """Refuse a plateau of a usual code in a window that is read, where the sample had none."""
    raster = tile.raster
    values = Histogram.of(pooled([raster.without_nodata(stored)]))
    if codes := [code for code in _plateaus(raster, values, 0) if code in tile.suspects]:
        raise InputError(refusal("raster-codes", may_be_codes(raster.name, codes, missing)))


def _around(tile: CanopyTile, area: Bounds, effort: SampleSize) -> Window:
    """The part of a tile within `area`, widened until it is enough for a sample."""
    raster = tile.raster
    least = effort.across * effort.side
    window = tile.crop(raster.whole, area)
    if window is None or effort.is_of_many or np.prod(raster.shape) <= least**2:
        return raster.whole
    widened = []
    for part, size in zip(window, raster.shape, strict=True):
        length = min(size, max(least, part.stop - part.start))
        start = int(np.clip((part.start + part.stop - length) // 2, 0, size - length))
        widened.append(slice(start, start + length))
    return widened[0], widened[1]


def _heights(raster: Raster, stored: Histogram) -> np.ndarray:
    return stored.values * raster.scale + raster.offset


def _top(stored: Histogram) -> float:
    """The value that all but the stray pixels stay below. The usual codes do not count."""
    stored = stored.without(SHORT_CODES)
    if not stored.values.size:
        return 0.0
    below = stored.counts.cumsum() / stored.counts.sum()
    return float(stored.values[np.searchsorted(below, 1 - _STRAY_SHARE)])


def _check_scale(raster: Raster, sample: RasterSample, stored: Histogram) -> None:
    """Heights tell more of a scale than other values do, since they have a known size."""
    if raster.scale == 1 or raster.dtype.kind != "f" or (top := _top(stored)) > TALLEST_TREE:
        return
    if top > _SHRUBS and top * raster.scale < _SHRUBS:
        doubt("raster-scale", scale_applied(raster, top))
    check_scale(raster, sample)


def _stated_unit(raster: Raster, z_unit: str | None) -> float | None:
    return metres_in(z_unit or raster.units) or vertical_unit(raster.crs)


def _unit(raster: Raster, z_unit: str | None, stored: Histogram) -> float:
    """The metres in one unit of a raster's values, after its scale."""
    if known := _stated_unit(raster, z_unit):
        return known
    usual = usual_z_unit(raster.crs)
    is_unknown = raster.units not in (None, "1")  # CF's "1" is no unit.
    if usual == 1 and not is_unknown:
        return 1.0
    top = _top(stored) * raster.scale + raster.offset
    if top * usual <= TALLEST_TREE < top or not stored.values.any():
        return usual  # Only as feet are they a forest, or else there are no heights.
    stated = "is in a CRS in feet, and states no unit of height"
    if is_unknown:
        stated = f"has the unknown unit {raster.units!r}"
    ways = Message.joined(" or ", [Option("z_unit", "ft"), Option("z_unit", "m")])
    raise InputError(
        Message(f"{raster.name} {stated}. Its canopy reaches {top:.3g}. Pass ", ways, ".")
    )


def _check_not_classes(raster: Raster, stored: Histogram) -> None:
    """Whole metres may have a colour table too, but a forest has more than a few of them."""
    values = stored.without(SHORT_CODES).values
    has_legend = raster.has_legend or raster.classes
    if has_legend and not raster.units and values.size > 1 and values[-1] <= _MOST_CLASSES:
        doubt(
            "canopy-heights",
            f"{raster.name} has a legend, and values up to only {values[-1]:g}, as classes of "
            "height do. If they are classes, replace each with its height in metres.",
        )


def _check_plateaus(raster: Raster, stored: Histogram, missing: Option, highest: float) -> None:
    codes = [
        code for code in _plateaus(raster, stored, _PLATEAU_SHARE) if code * raster.scale <= highest
    ]
    if codes := [*_negative_plateaus(raster, stored), *codes]:
        doubt("raster-codes", may_be_codes(raster.name, codes, missing))


def _plateaus(raster: Raster, stored: Histogram, least_share: float) -> list[float]:
    """Stored values, as tall as the tallest forests, that many pixels have and few come near."""
    heights = _heights(raster, stored)
    is_usual = np.isin(stored.values, SHORT_CODES)
    is_common = stored.counts >= max(_PLATEAU_PIXELS, least_share * stored.counts.sum())
    found = []
    for at in np.flatnonzero(
        is_common & (heights >= np.where(is_usual, _CODES_FROM, _PLATEAUS_FROM))
    ):
        is_near = (np.abs(heights - heights[at]) <= _AROUND) & ~(is_usual & is_usual[at])
        is_near[at] = False
        if stored.counts[is_near].sum() < stored.counts[at] / 10:
            found.append(as_typed(stored.values[at]))
    return found


def _negative_plateaus(raster: Raster, stored: Histogram) -> list[float]:
    """Such as -1, which would count as ground. Noise has more pixels nearer to zero."""
    found = []
    for code in _NEGATIVE_CODES:
        if not stored.values.size or stored.values[0] > code + 1e-3:
            continue
        count = stored.count(code)
        others = stored.without([code])
        nearer = others.counts[(others.values < code / 2) | (code == -1) & (others.values <= 0)]
        is_common = count >= max(_PLATEAU_PIXELS, 10 * _PLATEAU_SHARE * stored.counts.sum())
        if is_common and count > nearer.sum() and LOWEST <= code * raster.scale + raster.offset < 0:
            found.append(code)
    return found


def _unseen_codes(raster: Raster, stored: Histogram, highest: float) -> tuple[float, ...]:
    """The usual codes that would pass for heights, though the sample has nothing near them."""
    if "raster-codes" in accepted_now():
        return ()
    lowest = max(_CODES_FROM, _top(stored) * raster.scale + raster.offset + _AROUND)
    heights = SHORT_CODES * raster.scale + raster.offset
    return tuple(SHORT_CODES[(heights >= lowest) & (heights <= highest)].tolist())


def _check_heights(raster: Raster, stored: Histogram, highest: float) -> None:
    """Refuse a raster with more impossible heights than stray pixels explain."""

    def share(low: float, high: float) -> float:
        return counts[(heights > low) & (heights <= high)].sum() / counts.sum()

    heights = _heights(raster, stored)
    is_impossible = (heights < LOWEST) | (heights > highest)
    is_kept = ~(is_impossible & np.isin(stored.values, SHORT_CODES))
    heights, counts = heights[is_kept], stored.counts[is_kept]
    if not counts.size:
        return
    impossible = 1 - share(LOWEST, highest)
    # Stray pixels lie apart from the canopy. Heights in feet run on past the tallest tree.
    below, above = share(highest - _AROUND, highest), share(highest, highest + _AROUND)
    if impossible <= _STRAY_SHARE and not (below > above > _STRAY_SHARE / 10):
        return
    beyond = (heights < LOWEST) | (heights > highest)
    if beyond.sum() == 1 and impossible < 1:
        return  # One value amid a forest is a code, and is left out as it is read.
    typical = float(np.average(heights[beyond], weights=counts[beyond]))
    likely = next((unit for unit, least in _UNITS_FROM.items() if typical > least), "ft")
    doubt(
        "canopy-heights",
        f"{raster.name} has heights of about {typical:,.0f} m in {impossible:.1%} of its pixels, "
        "which no forest has. If it holds elevations, subtract the terrain first. If it is in "
        "other units, name them, as in ",
        Option("z_unit", likely),
        ".",
    )


def _check_tiles_agree(
    rasters: Sequence[Raster], samples: Sequence[RasterSample], missing: Option
) -> None:
    if_padded = Message(
        "If zeros only pad one of them, pass ",
        missing._replace(value=[*missing.value, 0]),
        " and ",
        Option("nodata", "ground", of="lidar"),
        ".",
    )
    windows = [*map(RasterSample.values, samples, rasters)]
    check_agreement(rasters, windows, _TOLERANCE, _is_broken, if_padded)


def _is_broken_by(raster: Raster, seam: Seam) -> bool:
    return seam.high_tile is raster and _is_broken(seam)


def _is_broken(seam: Seam) -> bool:
    """Whether the higher side is in other units, or is elevations, and not just a taller stand."""
    is_tall = np.quantile(seam.high, 0.95) > _TALL
    if is_tall and (seam.is_in_two_units() or seam.is_stretched(FEET_IN_A_METRE)):
        return True
    has_no_ground = seam.high.min() > _LEAST_ELEVATION
    return bool(has_no_ground and seam.is_shifted(_LEAST_ELEVATION))
