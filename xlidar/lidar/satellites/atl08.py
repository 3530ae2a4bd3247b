"""`read_atl08`: canopy heights and profiles from ICESat-2's land and vegetation product, ATL08.

Granules (HDF5 files) go in, and are read one laser beam at a time. Out comes a cube, the Dataset
that is fitted, with a site for each segment of 100 m along the ground track. A profile is the share
of photons in each bin of height, interpolated from the segment's percentiles of height. A
`FootprintCollector` gathers the segments, and counts those that are left out. Throughout, `keep`
marks the segments of a beam that are still in use.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xlidar.cube.bins import (
    bin_cumulative,
    bins_by_trial,
    close_tails,
    is_auto,
)
from xlidar.cube.percentile_layouts import ATL08_EXTREMES, atl08_heights
from xlidar.doubts import Accept, doubt, takes_accept
from xlidar.geo.paths import Paths
from xlidar.io import granules
from xlidar.io.granules import Beam
from xlidar.lidar.satellites.collector import FootprintCollector, times_of, with_year

_METRICS = "canopy/canopy_h_metrics"  # the granule's table of percentiles of canopy height
_HEIGHT = "canopy/h_canopy"  # the 98th percentile of canopy height
_FAR_FROM_REFERENCE = 30.0  # metres between the ground and the reference elevation model
# For each variable, why a segment is left out, and the values that fail.
_FILTERS: dict[str, tuple[str, Callable[[np.ndarray], np.ndarray]]] = {
    "dem_removal_flag": ("with many photons far from the elevation model", lambda flag: flag == 1),
    "ph_removal_flag": ("with many photons too high to be canopy", lambda flag: flag == 1),
    # 3 is cloud under 1 km, 4 and 5 are blowing snow. Higher cloud scatters far less.
    "msw_flag": ("under low cloud or blowing snow", lambda flag: np.isin(flag, (3, 4, 5))),
    "h_dif_ref": (
        "with ground far from the elevation model",
        lambda metres: np.abs(metres) > _FAR_FROM_REFERENCE,
    ),
    "segment_watermask": ("over water", lambda flag: flag == 1),
}


@takes_accept
def read_atl08(
    paths: Paths,
    *,
    bins: ArrayLike | xr.Dataset | None = None,
    crs: Any,
    area: Any = None,
    quality_filter: bool = True,
    include_ground: bool = False,
    accept: Accept = (),
) -> xr.Dataset:
    """Read ICESat-2's 100 m land segments as a cube of canopy heights and, with bins, profiles.

    Parameters
    ----------
    paths : path or list of paths
        Files, folders or glob patterns of ATL08 granules, whole or subsetted.
    bins : (bins + 1,) array, optional
        Edges in metres above ground. Photons under the lowest go to the lowest bin. "auto"
        chooses them from the canopy, and a cube gives its own. Without them there are no profiles.
    crs : CRS, code or WKT
        The projected system for ``x`` and ``y``.
    area : (xmin, ymin, xmax, ymax), polygons or path, optional
        Read only the segments centred inside. Bounds and bare geometries are in `crs`.
    quality_filter : bool
        Leave out segments that lost many photons to the mission's checks, lie under low cloud or
        blowing snow, are water, have ground over 30 m from the reference elevation model, or are
        taller than any tree.
    include_ground : bool
        ATL08's percentiles describe canopy photons only. This adds the ground's photons at
        height zero, as other LiDAR profiles have them, and keeps segments that have no canopy,
        with an ``h_canopy`` of zero.
    accept : str or list of str, optional
        The names of doubts that a refusal gave, such as "unfiltered", if the data are right.

    Returns
    -------
    xarray.Dataset
        Over ``space``: ``h_canopy`` (the 98th percentile of canopy height, m), ``x``, ``y``,
        ``segment_id``, ``beam``, ``track``, ``time``, ``year``, ``ground_elevation`` (m),
        ``ground_share``, ``strong_beam`` and ``solar_elevation`` (degrees). With `bins`, also
        ``signal(space, height)`` and ``above_top(space)``, which together sum to one. The
        ``dropped_*`` attributes count the segments left out, by reason.

    Examples
    --------
    A synthetic granule of one segment, whose 10th to 95th percentiles run from 2 to 19 m:

    >>> import h5py
    >>> with h5py.File("ATL08.h5", "w") as file:
    ...     segments = file.create_group("gt1l/land_segments")
    ...     segments.update(longitude=[-69.0], latitude=[45.0])
    ...     segments["canopy/canopy_h_metrics"] = [np.arange(2.0, 20)]
    >>> cube = xlidar.read_atl08("ATL08.h5", bins=[0, 5, 20], crs=32619, quality_filter=False)
    >>> cube.signal.values
    array([[0.25, 0.75]])
    """
    if is_auto(bins):
        paths = list(paths) if isinstance(paths, Iterator) else paths
        options = {"crs": crs, "area": area, "quality_filter": quality_filter}
        bins = bins_by_trial(partial(read_atl08, paths, include_ground=include_ground, **options))
    files = granules.find_granules(paths, ["ATL08"], pattern="ATL08_*.h5")
    reasons = {name: words for name, (words, _) in _FILTERS.items()}
    if not include_ground:
        reasons["no_signal"] = "with no canopy, which include_ground=True keeps"
    collector = FootprintCollector(files, bins, crs, area, reasons)
    for path in files:
        with granules.open_beams(path, key="latitude", under="land_segments") as beams:
            for beam in beams:
                _read_beam(beam, collector, quality_filter, include_ground)
    return with_year(collector.to_cube(source="ATL08"))


def _read_beam(
    beam: Beam, collector: FootprintCollector, quality_filter: bool, include_ground: bool
) -> None:
    """Add a beam's usable segments to the collector."""
    longitude, latitude = beam.numbers("longitude"), beam.numbers("latitude")
    keep = collector.locate(longitude, latitude, np.ones(beam.size, dtype=bool))
    if quality_filter and keep.any():
        keep = _filter(beam, keep, collector)
    if not keep.any():
        return
    ground_share = _ground_share(beam, required=include_ground)
    height = beam.numbers(_HEIGHT, default=np.nan if collector.has_profiles else None)
    if include_ground:
        height[ground_share == 1] = 0
    if collector.has_profiles:
        collector.check_room(keep)
        measured = _canopy_shares(beam, keep, collector.edges)
        if include_ground:
            measured = _with_ground(measured, ground_share[keep], collector.edges)
    else:
        measured = height[keep, None]
    collector.add(
        beam,
        keep,
        measured,
        longitude=longitude,
        latitude=latitude,
        h_canopy=height,
        track=np.array(_track(beam, collector.editions[beam.path].orbit), dtype=object),
        segment_id=np.nan_to_num(beam.numbers("segment_id_beg", default=-1), nan=-1).astype(int),
        ground_elevation=beam.numbers("terrain/h_te_best_fit", default=np.nan),
        ground_share=ground_share,
        strong_beam=granules.text_attribute(beam.group.parent, "atlas_beam_type") == "strong",
        solar_elevation=beam.numbers("solar_elevation", default=np.nan),
    )


def _filter(beam: Beam, keep: np.ndarray, collector: FootprintCollector) -> np.ndarray:
    """Narrow `keep` to the segments that pass the quality flags, and are not taller than trees.

    A granule with no flags at all is refused, unless the user accepts "unfiltered".
    """
    absent = [name for name in _FILTERS if name not in beam]
    if len(absent) == len(_FILTERS):
        doubt(
            "unfiltered",
            f"{beam.path} lacks every quality flag ({', '.join(absent)}), so noise and cloud "
            "cannot be told from forest. Use a whole granule, or a subset that keeps the flags.",
        )
    else:
        collector.note_absent(absent)
    for name, (_, fails) in _FILTERS.items():
        if name in beam:
            keep = collector.drop(keep, name, ~fails(beam.numbers(name)))
    highest = beam.numbers(f"canopy/{ATL08_EXTREMES[100]}", default=np.nan)
    highest = np.fmax(highest, beam.numbers(_HEIGHT, default=np.nan))
    if _METRICS in beam:
        highest = np.fmax(highest, beam.last_column(_METRICS, keep))
    return collector.drop_clouds(keep, highest)


def _track(beam: Beam, orbit: int | None) -> str:
    """A label of the beam and its pass: the reference track and cycle, or else the day or file."""
    if orbit is not None:
        return f"{orbit:06d}_{beam.name}"
    times = times_of(beam)
    days = times[~np.isnat(times)].astype("datetime64[D]")
    return f"{days[0] if days.size else beam.path.stem}_{beam.name}"


def _with_ground(shares: np.ndarray, ground_share: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """The canopy's profiles (segment, bin), with the ground's photons added at height zero."""
    ground = bin_cumulative(np.zeros((1, 2)), np.array([0.0, 1.0]), edges)
    weight = ground_share[:, None]
    return np.where(weight == 1, ground, weight * ground + (1 - weight) * shares)


def _canopy_shares(beam: Beam, keep: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Bin the kept segments' percentiles, as shares (segment, bins + 1). The last is above."""
    metrics = np.concatenate([beam.table(_METRICS, rows) for rows in granules.blocks_of(keep)])
    if metrics.shape[1] not in (18, 9):
        raise beam.error(_METRICS, f"has {metrics.shape[1]} columns, not ATL08's 18 or 9")
    paths = {percent: f"canopy/{name}" for percent, name in ATL08_EXTREMES.items()}
    extremes = {
        percent: beam.numbers(path)[keep] for percent, path in paths.items() if path in beam
    }
    return bin_cumulative(*close_tails(*atl08_heights(metrics, extremes)), edges)


def _ground_share(beam: Beam, *, required: bool) -> np.ndarray:
    """The share of each segment's photons that came from the ground, or NaN where it is unknown.

    If the counts are `required`, a granule without them is refused.
    """
    names = ("terrain/n_te_photons", "canopy/n_ca_photons", "canopy/n_toc_photons")
    counts = [beam.numbers(name, default=None if required else np.nan) for name in names]
    total = np.sum(counts, axis=0)
    return counts[0] / np.where(total > 0, total, np.nan)
