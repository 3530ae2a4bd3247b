"""`read_gedi`: choose among GEDI's products, and read the profiles of Levels 1 and 2.

Granules (HDF5 files) go in, and are read one laser beam at a time. Out comes a cube, the Dataset
that is fitted, with a site for each shot. It has either a vertical profile, from L1B waveforms, L2A
relative heights or L2B cover, or else a biomass from L4A, which `read_biomass` reads.

A waveform has no ground elevation of its own, so L1B shots are matched to Level 2 by shot number. A
`FootprintCollector` gathers the shots, and counts those that are left out. Throughout, `keep` marks
the shots of a beam that are still in use. `doubt` is a refusal that the user can overrule with the
option `accept`.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from functools import partial
from itertools import accumulate, chain
from operator import itemgetter
from pathlib import Path
from typing import Any, Literal

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xlidar.cube import shot_quality
from xlidar.cube.bins import bins_by_trial, is_auto
from xlidar.doubts import Accept, doubt, takes_accept
from xlidar.errors import InputError, Message, Option, warn
from xlidar.geo.paths import Paths
from xlidar.io import granules
from xlidar.io.granules import Beam
from xlidar.lidar.satellites.collector import FootprintCollector, describe_shots
from xlidar.lidar.satellites.gedi_biomass import read_biomass
from xlidar.lidar.satellites.gedi_profiles import (
    canopy_top,
    from_cover,
    from_relative_heights,
    from_waveforms,
)

_PROFILE_PRODUCTS = ("L1B", "L2A", "L2B")
_PRODUCTS = (*_PROFILE_PRODUCTS, "L4A")
# The share of shots without a waveform that earns a warning. Subsets of two products often differ
# by a shot or two at their edges.
_NOTABLE_LOSS = 0.1


@takes_accept
def read_gedi(
    paths: Paths,
    *,
    bins: ArrayLike | xr.Dataset | None = None,
    crs: Any,
    area: Any = None,
    quality_filter: bool = True,
    product: Literal["L1B", "L2A", "L2B", "L4A"] | None = None,
    accept: Accept = (),
) -> xr.Dataset:
    """Read GEDI shots as a cube: biomass from Level 4A, or profiles from Levels 1 and 2.

    For profiles, granules are matched by shot number, and each is read from its most detailed
    product: L1B waveforms above the ground that L2A (or L2B) found, else L2A relative heights,
    else L2B cover.

    Parameters
    ----------
    paths : path or list of paths
        Files, folders or glob patterns: L1B, L2A, L2B or L4A, whole or subsetted.
    bins : (bins + 1,) array, optional
        Edges in metres above ground. Energy under the lowest goes to the lowest bin. "auto"
        chooses them from the canopy, and a cube gives its own. L4A takes none.
    crs : CRS, code or WKT
        The projected system for ``x`` and ``y``.
    area : (xmin, ymin, xmax, ymax), polygons or path, optional
        Read only the shots inside. Bounds and bare geometries are in `crs`.
    quality_filter : bool
        Keep only the shots that the mission uses for biomass: with the product's quality flag set,
        no degraded pointing or position, a sensitivity of 0.95 (0.98 in tropical evergreen
        forest), and not leaf-off, over water, urban or taller than any tree.
    product : {"L1B", "L2A", "L2B", "L4A"}, optional
        Read every shot from this product. It is needed if the files hold L4A beside others.
    accept : str or list of str, optional
        The names of doubts that a refusal gave, such as "mixed-products", if the data are right.

    Returns
    -------
    xarray.Dataset
        Over ``space``: ``x``, ``y``, ``shot_number`` (uint64), ``beam``, ``track``, ``time``,
        ``ground_elevation`` (m), ``sensitivity``, ``strong_beam`` and ``solar_elevation``
        (degrees). The ``dropped_*`` attributes count the shots left out, by reason.

        Levels 1 and 2 add ``product``, and ``signal(space, height)`` and ``above_top(space)``,
        which together sum to one.

        Level 4A adds ``year``, the biomass ``agbd`` and its error ``agbd_sd`` (Mg/ha), and
        ``agbd_model_error(space, model_parameter)``: the share by which each shot's biomass
        changes with each independent error of NASA's models, at one standard deviation.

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
    paths = list(paths) if isinstance(paths, Iterator) else paths
    files = _choose_files(paths, product)
    _check_bins_suit(files, bins)
    if files["L4A"]:
        return read_biomass(files["L4A"], crs, area, quality_filter)
    if is_auto(bins):
        options = {"crs": crs, "area": area, "quality_filter": quality_filter}
        bins = bins_by_trial(partial(read_gedi, paths, product=product, **options))
    collector = FootprintCollector(chain(*files.values()), bins, crs, area, shot_quality.REASONS)
    reader = _ShotReader(collector, quality_filter)
    for level in _PROFILE_PRODUCTS:
        for path in files[level]:
            reader.read(path, level, product)
    _count_lone_waveforms(files["L1B"], collector, reader.seen)
    cube = collector.to_cube(source="GEDI")
    if product is None:
        _report_missing_waveforms(cube)
    return cube


def _report_missing_waveforms(cube: xr.Dataset) -> None:
    lost = cube.attrs.get("dropped_no_waveform", 0)
    if lost > _NOTABLE_LOSS * (lost + cube.sizes["space"]):
        warn(
            f"{lost:,} shots were left out because the L1B files lack them, and "
            f"{cube.sizes['space']:,} were kept. Without the L1B files, all are read from Level 2."
        )


def _choose_files(paths: Paths, product: str | None) -> dict[str, list[Path]]:
    """The files to read, by product."""
    if product not in (None, *_PRODUCTS):
        raise InputError(f"product must be one of {_PRODUCTS} or None; got {product!r}.")
    product_of = granules.find_granules(
        paths, [f"GEDI {item}" for item in _PRODUCTS], "GEDI0[124]_*.h5"
    )
    files = {
        name: [item for item in product_of if product_of[item] == f"GEDI {name}"]
        for name in _PRODUCTS
    }
    if product is not None and not files[product]:
        held = ", ".join(sorted(set(product_of.values())))
        raise InputError(f"product={product!r}, but the files hold only {held}.")
    if product is None:
        _check_one_kind(files)
        return files
    wanted = _PROFILE_PRODUCTS if product == "L1B" else (product,)  # waveforms need a ground
    return {name: files[name] if name in wanted else [] for name in _PRODUCTS}


def _check_one_kind(files: dict[str, list[Path]]) -> None:
    """Refuse biomass beside profiles: either could be meant."""
    best = next((name for name in _PROFILE_PRODUCTS if files[name]), None)
    if files["L4A"] and best:
        raise InputError(
            Message(
                f"The files hold both biomass ({files['L4A'][0]}) and profiles ({files[best][0]}). "
                "Pass ",
                Option("product", "L4A"),
                " for the biomass or ",
                Option("product", best),
                " for the profiles, or name only the files of one.",
            )
        )


def _check_bins_suit(files: dict[str, list[Path]], bins: object) -> None:
    """Refuse bins for biomass, and profiles without bins."""
    if files["L4A"] and bins is not None:
        raise InputError(
            Message(
                f"{files['L4A'][0]} holds GEDI L4A: biomass for each shot, but no profiles. Fetch "
                "the L2A granule of the same orbit (GEDI02_A_...) for those. To map the biomass, "
                "take the shots as the plots, with no ",
                Option("bins"),
                ".",
            )
        )
    if not files["L4A"] and bins is None:
        raise InputError(
            Message(
                f"{next(chain(*files.values()))} holds profiles, which need height bins. Pass ",
                Option("bins", "auto"),
                ", or their edges in metres. For biomass, fetch Level 4A (GEDI04_A_...).",
            )
        )


class _ShotIndex:
    """Which beams of which files hold which shots.

    Only each beam's range of numbers stays in memory. A shot number starts with its orbit and
    beam, so a search reopens few files.
    """

    def __init__(self) -> None:
        self._ranges: list[tuple[int, int, Path, str]] = []  # first and last shot, file, beam
        self._highest_so_far: list[int] = []  # once they are sorted, the highest shot up to each

    def add(self, beams: list[Beam]) -> None:
        for beam in beams:
            shots = _shots(beam)
            self._ranges.append((int(shots.min()), int(shots.max()), beam.path, beam.name))

    def find(self, shots: np.ndarray) -> Iterator[tuple[Path, str, np.ndarray, np.ndarray]]:
        """Yield each beam that has some of `shots`.

        A result is its file, its name, the indices of those shots in `shots`, and their rows in the
        beam.
        """
        for path, name in self._overlapping(int(shots.min()), int(shots.max())):
            with granules.open_beam(path, name) as beam:
                held = _shots(beam)
            order = np.argsort(held, kind="stable")
            rows = order[np.searchsorted(held, shots, sorter=order).clip(max=held.size - 1)]
            if (indices := np.flatnonzero(held[rows] == shots)).size:
                yield path, name, indices, rows[indices]

    def _overlapping(self, low: int, high: int) -> list[tuple[Path, str]]:
        """List the file and name of each beam whose range of shot numbers meets `low` to `high`."""
        if len(self._highest_so_far) < len(self._ranges):
            self._ranges.sort()
            self._highest_so_far = list(accumulate((last for _, last, _, _ in self._ranges), max))
        start = bisect_left(self._highest_so_far, low)
        end = bisect_right(self._ranges, high, key=itemgetter(0))
        return [(path, name) for _, last, path, name in self._ranges[start:end] if last >= low]

    def holds(self, shots: np.ndarray) -> np.ndarray:
        """Which of `shots` are in any beam that has been added."""
        held = np.zeros(shots.size, dtype=bool)
        for _, _, indices, _ in self.find(shots):
            held[indices] = True
        return held


def _shots(beam: Beam) -> np.ndarray:
    return beam.integers("shot_number", np.uint64)  # up to 18 digits, which a float would round


class _ShotReader:
    """Reads granules into a collector. Give it all L1B files first, then L2A, and L2B last.

    L1B files are only indexed at first. Level 2 gives each shot's position and ground, and its
    waveform is then fetched.
    """

    def __init__(self, collector: FootprintCollector, quality_filter: bool) -> None:
        self.seen = {level: _ShotIndex() for level in _PROFILE_PRODUCTS}
        self._collector = collector
        self._quality_filter = quality_filter
        self._used: dict[str, Path] = {}  # a file for each product that has given profiles

    def read(self, path: Path, level: str, product: str | None) -> None:
        """Add a file of this `level`. Profiles come from its shots' waveforms, if there are any.

        With `product` "L1B", they come only from waveforms.
        """
        with granules.open_beams(path) as beams:
            if level != "L1B":
                has_waveforms = any(self.seen["L1B"].holds(_shots(beam)).any() for beam in beams)
                for beam in beams:
                    self._read_beam(
                        beam, level, "L1B" if has_waveforms or product == "L1B" else level
                    )
            self.seen[level].add(beams)

    def _read_beam(self, beam: Beam, level: str, product: str) -> None:
        """Add the usable shots of a beam of Level 2, with profiles from `product`."""
        collector = self._collector
        shots = _shots(beam)
        is_new = ~self.seen["L2A"].holds(shots) if level == "L2B" else np.ones(beam.size, bool)
        if not is_new.any():
            return
        longitude = beam.numbers(beam.path_of("lon_lowestmode"))
        latitude = beam.numbers(beam.path_of("lat_lowestmode"))
        ground_default = None if product == "L1B" else np.nan  # Only waveforms require the ground.
        ground = beam.numbers(beam.path_of("elev_lowestmode"), default=ground_default)
        keep = collector.locate(longitude, latitude, is_new)
        if self._quality_filter and keep.any():
            keep = self._filter(beam, level, keep)
        if product == "L1B":
            keep = collector.drop(keep, "no_waveform", self.seen["L1B"].holds(shots))
        if not keep.any():
            return
        self._check_one_product(product, beam.path)
        collector.check_room(keep)
        if product == "L1B":
            shares = self._from_waveforms(shots[keep], ground[keep])
        else:
            bin_profiles = from_relative_heights if product == "L2A" else from_cover
            shares = bin_profiles(beam, keep, collector.edges)
        columns = describe_shots(beam, shots) | {"product": np.array(product, dtype=object)}
        collector.add(beam, keep, shares, longitude=longitude, latitude=latitude, **columns)

    def _filter(self, beam: Beam, level: str, keep: np.ndarray) -> np.ndarray:
        """Narrow `keep` to the shots that pass the quality filters which the mission uses."""
        flags = shot_quality.QUALITY_FLAGS[level]
        flag = next((name for name in flags if name in beam), flags[0])
        if flag not in beam:
            doubt(
                "unfiltered",
                f"{beam.path} lacks a quality flag ({' or '.join(flags)}), so noise and cloud "
                "cannot be told from forest. Use a whole granule, or a subset that keeps the flag.",
            )

        def variable(name: str) -> np.ndarray:
            path = beam.path_of(name)
            if path not in beam:
                return np.full(beam.size, np.nan)
            return np.nan_to_num(beam.numbers(path), nan=-1)  # A fill value is no pass.

        for name, fails in shot_quality.failures(flag, variable).items():
            if beam.path_of(name) in beam:
                keep = self._collector.drop(keep, name, ~fails)
            elif name != flag and name not in shot_quality.LAND_COVER:  # version 1 has none
                self._collector.note_absent([name])
        if "rh" in beam:
            return self._collector.drop_clouds(keep, beam.last_column("rh", keep))
        return self._collector.drop_clouds(keep, canopy_top(beam))

    def _check_one_product(self, product: str, path: Path) -> None:
        """Refuse profiles from more than one product, which differ in detail."""
        self._used.setdefault(product, path)
        if len(self._used) > 1:
            listed = " and ".join(f"{name} (for {file})" for name, file in self._used.items())
            doubt(
                "mixed-products",
                f"Profiles would come from {listed}, which differ in detail. Supply the same "
                "products for every granule.",
            )

    def _from_waveforms(self, shots: np.ndarray, ground: np.ndarray) -> np.ndarray:
        """Fetch and bin these shots' waveforms, as shares (shot, bins + 1)."""
        edges = self._collector.edges
        shares = np.full((shots.size, edges.size), np.nan)
        for path, name, indices, rows in self.seen["L1B"].find(shots):
            with granules.open_beam(path, name) as waveforms:
                shares[indices] = from_waveforms(waveforms, rows, ground[indices], edges)
        return shares


def _count_lone_waveforms(
    l1b: list[Path], collector: FootprintCollector, seen: dict[str, _ShotIndex]
) -> None:
    """Count the L1B shots that no Level 2 granule has.

    Warn of whole L1B files that have no match, and refuse if that is all of them.
    """
    unmatched = []
    for path in l1b:
        with granules.open_beams(path) as beams:
            matches = [
                seen["L2A"].holds(shots) | seen["L2B"].holds(shots) for shots in map(_shots, beams)
            ]
        collector.count_unread("no_ground", sum(int((~is_matched).sum()) for is_matched in matches))
        if matches and not any(is_matched.any() for is_matched in matches):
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
