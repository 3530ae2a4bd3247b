"""Check that canopy rasters hold heights above ground, in a known unit, and agree with each other.

`read_chm` calls `checked_tiles` before it reads any profiles. The tiles (one for each raster) go
in, and a sample of each is read around the footprints. The tiles come out scaled to metres, and
with their codes set aside. A code is a stored value, such as 255 or -99, that means no data
although the file does not say so. It shows as a spike in the histogram: many pixels have that very
value, and few come near it.

Where a raster looks wrong but may be right, `doubt` refuses it unless the user has passed that
doubt's name in the option `accept`. Stored values are those in the file, before its scale and
offset.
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
from xlidar.lidar.canopy.elevations import check_not_elevations
from xlidar.lidar.canopy.tiles import LOWEST_HEIGHT, CanopyTile
from xlidar.lidar.footprints import Bounds
from xlidar.limits import TALLEST_TREE
from xlidar.sentinels import as_typed

_STRAY_SHARE = 0.02  # of the pixels may be birds, wires or cloud
_SPIKE_SHARE = 5e-4  # of the pixels, at least, in a spike
_SPIKE_PIXELS = 9  # in a spike, at least
_CODES_FROM = 60.0  # metres, from which a spike at one of the usual `SHORT_CODES` is suspect
_SPIKES_FROM = 98.0  # metres, from which a spike at any value is suspect
_NEARBY = 15.0  # metres. A real stand has many heights this near to its commonest
# Stored values that would pass for noise around the ground.
_NEGATIVE_CODES = (-1, -9, -9.9, -9.99)
_SHRUBS = 1.5  # metres; a canopy that stays below it has been scaled twice
_TOLERANCE = 1.0  # metres between the mean heights of two tiles over the same ground
_TALL = 35.0  # metres. Even a low forest seems taller if its feet are read as metres
_MOST_CLASSES = 12  # of height, in a legend
# The value above which a forest's heights are likely to be in each unit.
_UNITS_FROM = {"mm": 6_000, "cm": 480, "dm": 180}
_LEAST_ELEVATION = 10.0  # metres. A tile with no lower pixel may hold elevations


def checked_tiles(
    tiles: Sequence[CanopyTile], bounds: Bounds, z_unit: str | None, missing: Option, highest: float
) -> tuple[list[CanopyTile], list[RasterSample]]:
    """Check the tiles. Return them in metres and without codes, and a sample of each near `bounds`.

    `missing` is the user's option of that name: further values that mean no data. No pixel above
    `highest` metres is forest.
    """
    sample_size = SampleSize.for_each_of(len(tiles))
    # What changes a value is found from the whole tile, so that plots and maps agree.
    whole_samples = [take_sample(tile.raster, sample_size) for tile in tiles]
    rasters = with_codes([tile.raster for tile in tiles], whole_samples)
    checked, samples = [], []
    for tile, raster, sample in zip(tiles, rasters, whole_samples, strict=True):
        window = _sample_window(tile, bounds, sample_size)
        if window != raster.whole:
            sample = take_sample(tile.raster, sample_size, window)
        histogram = Histogram.of(pooled(sample.values(replace(raster, scale=1.0, offset=0.0))))
        _check_scale(raster, sample, histogram)
        raster = in_units_of(raster, _metres_per_value(raster, z_unit, histogram))
        _check_not_classes(raster, histogram)
        _check_spikes(raster, histogram, missing, highest)
        _check_heights(raster, histogram, highest)
        suspects = _unseen_codes(raster, histogram, highest)
        raster = replace(raster, whole_numbers=True, possible=(LOWEST_HEIGHT, highest))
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
    """Compare the tiles under the footprints with `unused` neighbours, along their shared edges.

    Refuse a used tile that seems, beside its neighbour, to be in feet or to hold elevations.
    """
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
            with suppress(UnreadableRasterError):  # No footprint needs that file.
                check_seam(tile.raster, other, partial(_is_false_jump_up_to, tile.raster))


def check_window(tile: CanopyTile, stored: np.ndarray, missing: Option) -> None:
    """Refuse a spike at a usual code that the sample missed, in a window that is being read."""
    raster = tile.raster
    histogram = Histogram.of(pooled([raster.without_nodata(stored)]))
    if codes := [code for code in _high_spikes(raster, histogram, 0) if code in tile.suspects]:
        raise InputError(refusal("raster-codes", may_be_codes(raster.name, codes, missing)))


def _sample_window(tile: CanopyTile, bounds: Bounds, sample_size: SampleSize) -> Window:
    """The window of a tile within `bounds`, widened until it is large enough for a sample."""
    raster = tile.raster
    least_side = sample_size.across * sample_size.side
    window = tile.crop(raster.whole, bounds)
    if window is None or sample_size.is_of_many or np.prod(raster.shape) <= least_side**2:
        return raster.whole
    widened = []
    for part, size in zip(window, raster.shape, strict=True):
        length = min(size, max(least_side, part.stop - part.start))
        start = int(np.clip((part.start + part.stop - length) // 2, 0, size - length))
        widened.append(slice(start, start + length))
    return widened[0], widened[1]


def _heights(raster: Raster, histogram: Histogram) -> np.ndarray:
    """The histogram's stored values, with the raster's scale and offset applied."""
    return histogram.values * raster.scale + raster.offset


def _canopy_top(histogram: Histogram) -> float:
    """The stored value that all but the stray pixels stay below. The usual codes do not count."""
    histogram = histogram.without(SHORT_CODES)
    if not histogram.values.size:
        return 0.0
    cumulative_share = histogram.counts.cumsum() / histogram.counts.sum()
    return float(histogram.values[np.searchsorted(cumulative_share, 1 - _STRAY_SHARE)])


def _check_scale(raster: Raster, sample: RasterSample, histogram: Histogram) -> None:
    """Refuse a scale factor that seems to have been applied to the stored values already.

    Heights show this better than other values do, since a forest has a known size.
    """
    if (
        raster.scale == 1
        or raster.dtype.kind != "f"
        or (top := _canopy_top(histogram)) > TALLEST_TREE
    ):
        return
    if top > _SHRUBS and top * raster.scale < _SHRUBS:
        doubt("raster-scale", scale_applied(raster, top))
    check_scale(raster, sample)


def _stated_unit(raster: Raster, z_unit: str | None) -> float | None:
    """The metres in one unit of height, as the user, the band or the CRS states it, or None."""
    return metres_in(z_unit or raster.units) or vertical_unit(raster.crs)


def _metres_per_value(raster: Raster, z_unit: str | None, histogram: Histogram) -> float:
    """The metres in one unit of a raster's values, after its scale."""
    if stated_unit := _stated_unit(raster, z_unit):
        return stated_unit
    usual_unit = usual_z_unit(raster.crs)
    is_unknown = raster.units not in (None, "1")  # CF's "1" is no unit.
    if usual_unit == 1 and not is_unknown:
        return 1.0
    top = _canopy_top(histogram) * raster.scale + raster.offset
    if top * usual_unit <= TALLEST_TREE < top or not histogram.values.any():
        return usual_unit  # Only as feet are they a forest, or else there are no heights.
    finding = "is in a CRS in feet, and states no unit of height"
    if is_unknown:
        finding = f"has the unknown unit {raster.units!r}"
    choices = Message.joined(" or ", [Option("z_unit", "ft"), Option("z_unit", "m")])
    raise InputError(
        Message(f"{raster.name} {finding}. Its canopy reaches {top:.3g}. Pass ", choices, ".")
    )


def _check_not_classes(raster: Raster, histogram: Histogram) -> None:
    """Refuse a raster that seems to hold classes of height, and not heights.

    Whole metres may have a colour table too, but a forest has more than a few of them.
    """
    values = histogram.without(SHORT_CODES).values
    has_legend = raster.has_legend or raster.classes
    if has_legend and not raster.units and values.size > 1 and values[-1] <= _MOST_CLASSES:
        doubt(
            "canopy-heights",
            f"{raster.name} has a legend, and values up to only {values[-1]:g}, as classes of "
            "height do. If they are classes, replace each with its height in metres.",
        )


def _check_spikes(raster: Raster, histogram: Histogram, missing: Option, highest: float) -> None:
    """Refuse spikes that may be codes, and that would be read as heights."""
    spikes = _high_spikes(raster, histogram, _SPIKE_SHARE)
    high_codes = [code for code in spikes if code * raster.scale <= highest]
    if codes := [*_negative_spikes(raster, histogram), *high_codes]:
        doubt("raster-codes", may_be_codes(raster.name, codes, missing))


def _high_spikes(raster: Raster, histogram: Histogram, least_share: float) -> list[float]:
    """Find stored values, as tall as the tallest forests, that many pixels have and few near."""
    heights = _heights(raster, histogram)
    is_usual = np.isin(histogram.values, SHORT_CODES)
    is_common = histogram.counts >= max(_SPIKE_PIXELS, least_share * histogram.counts.sum())
    spikes = []
    is_high = heights >= np.where(is_usual, _CODES_FROM, _SPIKES_FROM)
    for index in np.flatnonzero(is_common & is_high):
        is_near = (np.abs(heights - heights[index]) <= _NEARBY) & ~(is_usual & is_usual[index])
        is_near[index] = False
        if histogram.counts[is_near].sum() < histogram.counts[index] / 10:
            spikes.append(as_typed(histogram.values[index]))
    return spikes


def _negative_spikes(raster: Raster, histogram: Histogram) -> list[float]:
    """Find spikes at codes such as -1, which would count as ground.

    Noise around the ground differs from them in having more pixels nearer to zero.
    """
    spikes = []
    for code in _NEGATIVE_CODES:
        if not histogram.values.size or histogram.values[0] > code + 1e-3:
            continue
        count = histogram.count(code)
        others = histogram.without([code])
        nearer = others.counts[(others.values < code / 2) | (code == -1) & (others.values <= 0)]
        is_common = count >= max(_SPIKE_PIXELS, 10 * _SPIKE_SHARE * histogram.counts.sum())
        if (
            is_common
            and count > nearer.sum()
            and LOWEST_HEIGHT <= code * raster.scale + raster.offset < 0
        ):
            spikes.append(code)
    return spikes


def _unseen_codes(raster: Raster, histogram: Histogram, highest: float) -> tuple[float, ...]:
    """List the usual codes that would pass for heights, and lie well above the sampled canopy.

    `check_window` looks out for them when the pixels are read.
    """
    if "raster-codes" in accepted_now():
        return ()
    lowest = max(_CODES_FROM, _canopy_top(histogram) * raster.scale + raster.offset + _NEARBY)
    heights = SHORT_CODES * raster.scale + raster.offset
    return tuple(SHORT_CODES[(heights >= lowest) & (heights <= highest)].tolist())


def _check_heights(raster: Raster, histogram: Histogram, highest: float) -> None:
    """Refuse a raster with more impossible heights than stray pixels explain."""

    def share(low: float, high: float) -> float:
        return counts[(heights > low) & (heights <= high)].sum() / counts.sum()

    heights = _heights(raster, histogram)
    is_impossible = (heights < LOWEST_HEIGHT) | (heights > highest)
    is_kept = ~(is_impossible & np.isin(histogram.values, SHORT_CODES))
    heights = heights[is_kept]
    counts = histogram.counts[is_kept]
    if not counts.size:
        return
    impossible_share = 1 - share(LOWEST_HEIGHT, highest)
    # Stray pixels lie apart from the canopy. Heights in feet run on past the tallest tree.
    below = share(highest - _NEARBY, highest)
    above = share(highest, highest + _NEARBY)
    if impossible_share <= _STRAY_SHARE and not (below > above > _STRAY_SHARE / 10):
        return
    beyond = (heights < LOWEST_HEIGHT) | (heights > highest)
    if beyond.sum() == 1 and impossible_share < 1:
        return  # One value amid a forest is a code, and is left out as it is read.
    typical = float(np.average(heights[beyond], weights=counts[beyond]))
    likely_unit = next((unit for unit, least in _UNITS_FROM.items() if typical > least), "ft")
    doubt(
        "canopy-heights",
        f"{raster.name} has heights of about {typical:,.0f} m in {impossible_share:.1%} of its "
        "pixels, which no forest has. If it holds elevations, subtract the terrain first. If it "
        "is in other units, name them, as in ",
        Option("z_unit", likely_unit),
        ".",
    )


def _check_tiles_agree(
    rasters: Sequence[Raster], samples: Sequence[RasterSample], missing: Option
) -> None:
    """Refuse tiles whose heights differ where they overlap, or jump where they meet."""
    if_padded = Message(
        "If zeros only pad one of them, pass ",
        missing._replace(value=[*missing.value, 0]),
        " and ",
        Option("nodata", "ground", of="lidar"),
        ".",
    )
    windows = [*map(RasterSample.values, samples, rasters)]
    check_agreement(rasters, windows, _TOLERANCE, _is_false_jump, if_padded)


def _is_false_jump_up_to(raster: Raster, seam: Seam) -> bool:
    """Whether the heights jump at a seam, and `raster` is on its higher side."""
    return seam.high_tile is raster and _is_false_jump(seam)


def _is_false_jump(seam: Seam) -> bool:
    """Whether the higher side of a seam, where two tiles meet, is in other units or is elevations.

    A stand that is merely taller does not count.
    """
    is_tall = np.quantile(seam.high, 0.95) > _TALL
    if is_tall and (seam.is_in_two_units() or seam.is_stretched(FEET_IN_A_METRE)):
        return True
    has_no_ground = seam.high.min() > _LEAST_ELEVATION
    return bool(has_no_ground and seam.is_shifted(_LEAST_ELEVATION))
