"""Reading GEDI granules as a cube."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, Literal

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xlidar.cube.bins import TRIAL_BINS, bin_cumulative, choose_bins, is_auto
from xlidar.errors import InputError, warn, without_warnings
from xlidar.io import granules
from xlidar.io.granules import Beam, Collector, Filters
from xlidar.io.paths import Paths

_PRODUCTS = ("L1B", "L2A", "L2B")
_FULL_POWER_BEAMS = ("BEAM0101", "BEAM0110", "BEAM1000", "BEAM1011")
_MIN_SENSITIVITY = np.float32(0.9)  # in the precision that the granules store
_NOTABLE_LOSS = 0.1  # subsets of two products often differ by a shot or two at their edges
# Version 3 has a flag by its own rules (rel3) and one by version 2's. The first present counts.
_FLAGS = {
    "L2A": ("l2a_quality_flag_rel3", "quality_flag", "l2a_quality_flag_rel2"),
    "L2B": ("l2b_quality_flag_rel3", "l2b_quality_flag", "l2b_quality_flag_rel2"),
}

_MAX_SAMPLES = 10_000  # in one waveform; GEDI records at most 1,420
_SMOOTHING = 6.5  # samples of 15 cm: about the laser pulse's own standard deviation
_THRESHOLD = 3.0  # standard deviations of the noise
_BLOCK_SHOTS = 512
_BLOCK_SAMPLES = 2**20
# The mission's constants, for subsets that leave them out.
_LAYER_METRES = 5.0
_CANOPY_REFLECTANCE, _GROUND_REFLECTANCE = 0.6, 0.4
_LEAF_PROJECTION = 0.5


def read_gedi(
    paths: Paths,
    *,
    bins: ArrayLike | xr.Dataset,
    crs: Any,
    area: Any = None,
    quality_filter: bool = True,
    product: Literal["L1B", "L2A", "L2B"] | None = None,
) -> xr.Dataset:
    """Read GEDI shots as a cube of profiles.

    Granules are matched by shot number, and each is read from its most detailed product: L1B
    waveforms above the ground that L2A (or L2B) found, else L2A relative heights, else L2B cover.

    Parameters
    ----------
    paths : path or list of paths
        Files, folders or glob patterns: L1B, L2A and L2B, versions 1 to 3, whole or subsetted.
    bins : (bins + 1,) array
        Edges in metres above ground. Energy under the lowest goes to the lowest bin. "auto"
        chooses them from the canopy, and a cube gives its own.
    crs : CRS, code or WKT
        The projected system for ``x`` and ``y``.
    area : (xmin, ymin, xmax, ymax), polygons or path, optional
        Read only the shots inside. Bounds and bare geometries are in `crs`.
    quality_filter : bool
        Keep only shots that have the product's quality flag set, no degraded pointing or
        position, and a sensitivity of at least 0.9.
    product : {"L1B", "L2A", "L2B"}, optional
        Take every profile from this product.

    Returns
    -------
    xarray.Dataset
        ``signal(space, height)`` and ``above_top(space)``, which together sum to one. Over
        ``space``: ``x``, ``y``, ``shot_number`` (uint64), ``beam``, ``time``, ``product``,
        ``ground_elevation`` (m), ``sensitivity``, ``strong_beam`` and ``solar_elevation``
        (degrees). The ``dropped_*`` attributes count the shots left out, by reason.

    Examples
    --------
    A synthetic L2A granule of one shot, whose energy lies evenly from 0 to 20 m:

    >>> import h5py
    >>> with h5py.File("GEDI02_A.h5", "w") as file:
    ...     beam = file.create_group("BEAM0101")
    ...     beam.update(shot_number=[1], lon_lowestmode=[-69.0], lat_lowestmode=[45.0])
    ...     beam["rh"] = [np.linspace(0, 20, 101)]
    >>> cube = xlidar.read_gedi("GEDI02_A.h5", bins=[0, 5, 20], crs=32619, quality_filter=False)
    >>> cube.signal.values
    array([[0.25, 0.75]])
    """
    if is_auto(bins):
        paths = list(paths) if isinstance(paths, Iterator) else paths
        options = {"crs": crs, "area": area, "quality_filter": quality_filter}
        with without_warnings():
            trial = read_gedi(paths, bins=TRIAL_BINS, product=product, **options)
        bins = choose_bins(trial["signal"])
    footprints = Collector(bins, crs, area, quality_filter)
    files = _choose_files(paths, product)
    seen = {level: _ShotIndex() for level in _PRODUCTS}
    for level in _PRODUCTS:
        for path in files[level]:
            with granules.open_beams(path) as beams:
                if level != "L1B":  # Level 2 places the shots; waveforms are fetched for them
                    paired = any(seen["L1B"].holds(_shots(beam)).any() for beam in beams)
                    source = "L1B" if paired or product == "L1B" else level
                    for beam in beams:
                        _read_beam(beam, level, source, footprints, seen)
                seen[level].add(beams)
    _count_lone_waveforms(files["L1B"], footprints, seen)
    cube = footprints.to_cube(source="GEDI")
    if product is None:
        _warn_of_uneven_products(cube)
    return cube


def _warn_of_uneven_products(cube: xr.Dataset) -> None:
    lost = cube.attrs.get("dropped_no_waveform", 0)
    if lost > _NOTABLE_LOSS * (lost + cube.sizes["space"]):
        warn(
            f"{lost:,} shots were left out because the L1B files lack them, and "
            f"{cube.sizes['space']:,} were kept. product='L2A' reads them all."
        )
    used = sorted(set(cube["product"].values))
    if len(used) > 1:
        warn(
            f"Profiles come from {' and '.join(used)}, which differ in detail; `product` says "
            "which gave each. Supply the same products for every granule, or pass product=."
        )


def _choose_files(paths: Paths, product: str | None) -> dict[str, list[Path]]:
    """The files to read, by product."""
    if product not in (None, *_PRODUCTS):
        raise InputError(f"product must be one of {_PRODUCTS} or None; got {product!r}.")
    found = granules.find_granules(paths, [f"GEDI {p}" for p in _PRODUCTS], "GEDI0[12]_*.h5")
    files = {name: [p for p in found if found[p] == f"GEDI {name}"] for name in _PRODUCTS}
    if product is not None and not files[product]:
        held = ", ".join(sorted(set(found.values())))
        raise InputError(f"product={product!r}, but the files hold only {held}.")
    if product in (None, "L1B"):
        return files
    return {name: files[name] if name == product else [] for name in _PRODUCTS}


class _ShotIndex:
    """Which beams of which files hold which shots.

    Only each beam's range of numbers stays in memory. A shot number starts with its orbit and
    beam, so a search reopens few files.
    """

    def __init__(self) -> None:
        self._ranges: list[tuple[Path, str, int, int]] = []

    def add(self, beams: list[Beam]) -> None:
        for beam in beams:
            shots = _shots(beam)
            self._ranges.append((beam.path, beam.name, int(shots.min()), int(shots.max())))

    def find(self, shots: np.ndarray) -> Iterator[tuple[Path, str, np.ndarray, np.ndarray]]:
        """Each file and beam that has some of `shots`, their places in `shots`, and its rows."""
        low, high = int(shots.min()), int(shots.max())
        for path, name, first, last in self._ranges:
            if first <= high and last >= low:
                with granules.open_beam(path, name) as beam:
                    held = _shots(beam)
                order = np.argsort(held, kind="stable")
                rows = order[np.searchsorted(held, shots, sorter=order).clip(max=held.size - 1)]
                if (places := np.flatnonzero(held[rows] == shots)).size:
                    yield path, name, places, rows[places]

    def holds(self, shots: np.ndarray) -> np.ndarray:
        held = np.zeros(shots.size, dtype=bool)
        for _, _, places, _ in self.find(shots):
            held[places] = True
        return held


def _shots(beam: Beam) -> np.ndarray:
    return beam.integers("shot_number", np.uint64)  # up to 18 digits, which a float would round


def _read_beam(
    beam: Beam, level: str, product: str, footprints: Collector, seen: dict[str, _ShotIndex]
) -> None:
    """Add the shots that a beam of Level 2 places, with their profiles from `product`."""
    shots, edges = _shots(beam), footprints.edges
    fresh = ~seen["L2A"].holds(shots) if level == "L2B" else np.ones(beam.size, bool)
    if not fresh.any():
        return
    longitude, latitude = (beam.numbers(_path(beam, f"{a}_lowestmode")) for a in ("lon", "lat"))
    optional = None if product == "L1B" else np.nan
    ground = beam.numbers(_path(beam, "elev_lowestmode"), default=optional)
    keep = footprints.locate(longitude, latitude, fresh)
    keep = footprints.drop(keep, "duplicate", ~seen[level].holds(shots))
    keep = footprints.filter(keep, beam, _quality_filters(beam, level))
    if product == "L1B":
        keep = footprints.drop(keep, "no_waveform", seen["L1B"].holds(shots))
    if not keep.any():
        return
    footprints.check_room(keep)
    if product == "L1B":
        shares = np.full((keep.sum(), edges.size), np.nan)
        for path, name, places, rows in seen["L1B"].find(shots[keep]):
            with granules.open_beam(path, name) as waveforms:
                shares[places] = _from_waveforms(waveforms, rows, ground[keep][places], edges)
    else:
        shares = (_from_relative_heights if product == "L2A" else _from_cover)(beam, keep, edges)
    columns: dict[str, Any] = {
        "shot_number": shots,
        "product": np.array(product, dtype=object),
        "ground_elevation": ground,
        "sensitivity": beam.numbers("sensitivity", default=np.nan),
        "strong_beam": beam.name in _FULL_POWER_BEAMS,
        "solar_elevation": beam.numbers(_path(beam, "solar_elevation"), default=np.nan),
    }
    footprints.add(beam, keep, shares, longitude=longitude, latitude=latitude, **columns)


def _path(beam: Beam, name: str) -> str:
    """Where a variable is: products and versions differ in what they put under `geolocation`."""
    return f"geolocation/{name}" if name not in beam and f"geolocation/{name}" in beam else name


def _quality_filters(beam: Beam, level: str) -> Filters:
    any_flag = f"a quality flag ({' or '.join(_FLAGS[level])})"  # for the warning that it is absent
    return {
        next((name for name in _FLAGS[level] if name in beam), any_flag): lambda flag: flag == 1,
        _path(beam, "degrade_flag"): lambda flag: flag == 0,
        "sensitivity": lambda value: (value >= _MIN_SENSITIVITY) & (value <= 1),
    }


def _count_lone_waveforms(
    l1b: list[Path], footprints: Collector, seen: dict[str, _ShotIndex]
) -> None:
    """Count the L1B shots that no Level 2 granule has, and speak up about whole files."""
    unmatched = []
    for path in l1b:
        with granules.open_beams(path) as beams:
            placed = [seen["L2A"].holds(s) | seen["L2B"].holds(s) for s in map(_shots, beams)]
        footprints.count_unread("no_ground", sum(int((~p).sum()) for p in placed))
        if placed and not any(p.any() for p in placed):
            unmatched.append(path)
    if unmatched:
        message = (
            f"No L2A granule has the shots of {len(unmatched)} L1B file(s), such as "
            f"{unmatched[0]}. Waveforms need L2A's ground elevation: add the L2A granule "
            "(GEDI02_A_...) of the same orbit and version to paths."
        )
        if len(unmatched) == len(l1b):
            raise InputError(message)
        warn(f"{message} They were left out.")


# Each product's profiles, as shares of energy laid out as in `bin_cumulative`.


def _from_waveforms(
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


def _from_relative_heights(beam: Beam, keep: np.ndarray, edges: np.ndarray) -> np.ndarray:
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


def _from_cover(beam: Beam, keep: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Bin L2B's canopy cover above each layer, turned back into the energy that it came from."""
    canopy = beam.numbers("rhov", default=_CANOPY_REFLECTANCE)[:, None]
    ground = beam.numbers("rhog", default=_GROUND_REFLECTANCE)[:, None]
    if "rhov_rhog" in beam:  # version 3 gives only their ratio, which is all that matters
        canopy, ground = beam.numbers("rhov_rhog")[:, None], np.ones_like(ground)
    top = beam.numbers("rh100", default=np.nan)[:, None] / 100  # stored in centimetres
    thickness = _layer_thickness(beam)
    shares = []
    for rows in granules.blocks_of(keep):
        cover = _cover_above(beam, rows)
        total = canopy[rows] * cover[:, :1] + ground[rows] * (1 - cover[:, :1])
        above = canopy[rows] * cover / np.where(total > 0, total, np.nan)
        # The curve steps up at height zero by the ground's share, and ends at the top return.
        below = 1 - np.pad(above, [(0, 0), (1, 1)], constant_values=(1, 0))
        heights = thickness * np.append(0, np.arange(cover.shape[1] + 1))
        last_floor = thickness * ((cover > 0).sum(axis=1, keepdims=True) - 1).clip(min=0)
        ceiling = np.where(top[rows] > last_floor, top[rows], np.inf)
        shares.append(bin_cumulative(np.minimum(heights, ceiling), below, edges))
    return np.concatenate(shares)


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
    """Small groups of waveforms that lie close together in the file."""
    order = np.argsort(start)
    order = order[count[order] > 1]
    runs = np.split(order, np.flatnonzero(np.diff(start[order] // _BLOCK_SAMPLES)) + 1)
    return [run[i : i + _BLOCK_SHOTS] for run in runs for i in range(0, run.size, _BLOCK_SHOTS)]


def _read_upwards(beam: Beam, start: np.ndarray, count: np.ndarray) -> np.ndarray:
    """Waveforms as rows that start at their lowest sample, padded with NaN."""
    first, end = start.min(), start + count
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

    loud = gaussian_filter1d(energy, _SMOOTHING, axis=1, mode="constant") > threshold[:, None]
    begun = np.logical_or.accumulate(loud, axis=1)
    unfinished = np.logical_or.accumulate(loud[:, ::-1], axis=1)[:, ::-1]
    summed = np.pad(energy * (begun & unfinished), [(0, 0), (1, 0)]).cumsum(axis=1)
    summed = np.maximum.accumulate(summed, axis=1)
    return summed / np.where(summed[:, -1:] > 0, summed[:, -1:], np.nan)


def _layer_thickness(beam: Beam) -> float:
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
