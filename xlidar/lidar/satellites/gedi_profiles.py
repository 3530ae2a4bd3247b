"""Turn each of GEDI's products into vertical profiles: L1B waveforms, L2A heights or L2B cover.

`read_gedi` calls these with one laser beam of a granule, the shots to use, and the bins' `edges` in
metres above ground. Each builds a shot's cumulative curve of energy against height, and divides it
among the bins. The result is (shot, bins + 1): the share of energy in each bin, and then that above
the top edge. A shot with no usable return is NaN. `keep` is a boolean mask of the beam's shots.
"""

import numpy as np

from xlidar.cube.bins import bin_cumulative
from xlidar.io import granules
from xlidar.io.granules import Beam

_MAX_SAMPLES = 10_000  # in one waveform; GEDI records at most 1,420
_SMOOTHING = 6.5  # samples of 15 cm: about the laser pulse's own standard deviation
_THRESHOLD = 3.0  # standard deviations of the noise
_BLOCK_SHOTS = 512  # waveforms that are binned at once, at most
_BLOCK_SAMPLES = 2**20  # samples of the file, within which one block's waveforms start
# The mission's constants, for subsets that leave them out.
_LAYER_METRES = 5.0
_CANOPY_REFLECTANCE, _GROUND_REFLECTANCE = 0.6, 0.4
_LEAF_PROJECTION = 0.5  # Ross's G, in cover = 1 - exp(-G * plant area index)


def from_waveforms(
    beam: Beam, rows: np.ndarray, ground: np.ndarray, edges: np.ndarray
) -> np.ndarray:
    """Bin the L1B waveforms at `rows`, above the `ground` elevation of each."""
    start, count = _waveform_positions(beam, rows)
    top = beam.numbers("geolocation/elevation_bin0")[rows] - ground
    bottom = beam.numbers("geolocation/elevation_lastbin")[rows] - ground
    spacing = np.where(top > bottom, top - bottom, np.nan) / np.maximum(count - 1, 1)
    noise = beam.numbers("noise_mean_corrected")[rows]
    threshold = _THRESHOLD * beam.numbers("noise_stddev_corrected")[rows]

    shares = np.full((rows.size, edges.size), np.nan)
    for block in _waveform_blocks(start, count):
        energy = _read_upwards(beam, start[block], count[block]) - noise[block, None]
        below = _cumulative_signal(np.nan_to_num(energy), threshold[block])
        # A sample reaches half a step either side of its own height.
        heights = bottom[block, None] + spacing[block, None] * (np.arange(below.shape[1]) - 0.5)
        shares[block] = bin_cumulative(heights, below, edges)
    return shares


def from_relative_heights(beam: Beam, keep: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Bin L2A's `rh`: the heights in metres under which 0%, 1%, ... 100% of the energy lies."""
    shares = []
    for rows in granules.blocks_of(keep):
        heights = beam.table("rh", rows)
        if heights.shape[1] != 101:
            raise beam.error("rh", f"has {heights.shape[1]} columns, not L2A's 101")
        heights[~heights.any(axis=1)] = np.nan  # zeros throughout: no return was found
        heights = np.maximum.accumulate(heights, axis=1)
        shares.append(bin_cumulative(heights, np.linspace(0, 1, 101), edges))
    return np.concatenate(shares)


def from_cover(beam: Beam, keep: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Bin L2B's canopy cover above each layer, turned back into the energy that it came from.

    With reflectances rv of the canopy and rg of the ground, the share of energy above height z is

        rv cover(z) / (rv cover(0) + rg (1 - cover(0)))
    """
    canopy_reflectance = beam.numbers("rhov", default=_CANOPY_REFLECTANCE)[:, None]
    ground_reflectance = beam.numbers("rhog", default=_GROUND_REFLECTANCE)[:, None]
    if "rhov_rhog" in beam:  # version 3 gives only their ratio, which is all that matters
        canopy_reflectance = beam.numbers("rhov_rhog")[:, None]
        ground_reflectance = np.ones_like(ground_reflectance)
    top = canopy_top(beam)[:, None]
    thickness = _layer_thickness(beam)
    shares = []
    for rows in granules.blocks_of(keep):
        cover = _cover_above(beam, rows)
        total = canopy_reflectance[rows] * cover[:, :1] + ground_reflectance[rows] * (
            1 - cover[:, :1]
        )
        above = canopy_reflectance[rows] * cover / np.where(total > 0, total, np.nan)
        # The curve steps up at height zero by the ground's share, and ends at the top return.
        below = 1 - np.pad(above, [(0, 0), (1, 1)], constant_values=(1, 0))
        heights = thickness * np.append(0, np.arange(cover.shape[1] + 1))
        last_floor = thickness * ((cover > 0).sum(axis=1, keepdims=True) - 1).clip(min=0)
        ceiling = np.where(top[rows] > last_floor, top[rows], np.inf)
        shares.append(bin_cumulative(np.minimum(heights, ceiling), below, edges))
    return np.concatenate(shares)


def canopy_top(beam: Beam) -> np.ndarray:
    """The height of L2B's highest return, in metres. It is stored in centimetres."""
    return beam.numbers("rh100", default=np.nan) / 100


def _waveform_positions(beam: Beam, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each waveform starts in `rxwaveform`, from zero, and its length without padding."""
    start = beam.integers("rx_sample_start_index")[rows] - 1
    count = beam.integers("rx_sample_count")[rows]
    if count.max() > _MAX_SAMPLES:
        raise beam.error("rx_sample_count", f"is past the limit of {_MAX_SAMPLES:,} samples")
    length = len(beam.variable("rxwaveform", ndim=1))
    if ((count > 0) & ((start < 0) | (start > length - count))).any():
        raise beam.error(
            "rx_sample_start_index",
            f"points outside the {length:,} samples of rxwaveform. It counts from 1, and a "
            "subset must renumber it. Use the whole granule, or pass product='L2A'",
        )
    return start, count


def _waveform_blocks(start: np.ndarray, count: np.ndarray) -> list[np.ndarray]:
    """Group the waveforms, by their indices, into small blocks that lie close in the file."""
    order = np.argsort(start)
    order = order[count[order] > 1]
    runs = np.split(order, np.flatnonzero(np.diff(start[order] // _BLOCK_SAMPLES)) + 1)
    return [run[i : i + _BLOCK_SHOTS] for run in runs for i in range(0, run.size, _BLOCK_SHOTS)]


def _read_upwards(beam: Beam, start: np.ndarray, count: np.ndarray) -> np.ndarray:
    """Waveforms as rows that start at their lowest sample, padded with NaN."""
    first = start.min()
    end = start + count
    samples = granules.mask_fill(beam.variable("rxwaveform", ndim=1)[first : end.max()])
    steps = np.arange(count.max())
    index = (end[:, None] - 1 - steps - first).clip(min=0)
    return np.where(steps < count[:, None], samples[index], np.nan)


def _cumulative_signal(energy: np.ndarray, threshold: np.ndarray) -> np.ndarray:
    """The share of energy under each sample's edges, NaN for a waveform that is all noise.

    The signal runs from the first to the last sample at which the smoothed waveform passes the
    threshold. All that lies between counts, so faint understorey is kept and noise averages out.
    """
    from scipy.ndimage import gaussian_filter1d  # slow to import

    is_above_noise = (
        gaussian_filter1d(energy, _SMOOTHING, axis=1, mode="constant") > threshold[:, None]
    )
    begun = np.logical_or.accumulate(is_above_noise, axis=1)
    unfinished = np.logical_or.accumulate(is_above_noise[:, ::-1], axis=1)[:, ::-1]
    summed = np.pad(energy * (begun & unfinished), [(0, 0), (1, 0)]).cumsum(axis=1)
    summed = np.maximum.accumulate(summed, axis=1)
    return summed / np.where(summed[:, -1:] > 0, summed[:, -1:], np.nan)


def _layer_thickness(beam: Beam) -> float:
    """The thickness in metres of L2B's layers, from the granule or else the mission's usual one."""
    if "ancillary/dz" not in beam:
        return _LAYER_METRES
    scalar = getattr(beam.group["ancillary/dz"], "ndim", None) == 0
    data = beam.variable("ancillary/dz", ndim=0 if scalar else 1)
    thickness = float(np.sum(data[() if scalar else slice(1)]))
    if not 0 < thickness < np.inf:
        raise beam.error("ancillary/dz", f"is {thickness:g}, not the thickness of a layer")
    return thickness


def _cover_above(beam: Beam, rows: np.ndarray) -> np.ndarray:
    """Canopy cover above the floor of each layer, from 0 to 1."""
    if "cover_z" in beam or "pai_z" not in beam:
        cover = beam.table("cover_z", rows)
    else:
        cover = -np.expm1(-_LEAF_PROJECTION * beam.table("pai_z", rows))
    return np.minimum.accumulate(cover.clip(0, 1), axis=1)
