"""`read_chm`: vertical profiles from rasters of canopy height.

Canopy height models go in, with `at`: the sites or the grid to read at. Out comes a cube, the
Dataset that is fitted or mapped, with the share of each footprint's pixels in each bin of height.

The steps are to check the options, to open the rasters as tiles in one planar CRS (`frame`), to
check a sample of the tiles under the footprints, and to count their pixels. `read_profiles` runs
the last two, more than once if bins are to be chosen or sites are to be added between the plots.
"""

import math
from dataclasses import replace
from functools import partial
from itertools import compress
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xlidar.cube.bins import check_bins, is_auto
from xlidar.doubts import Accept, takes_accept
from xlidar.errors import InputError, Message, Option, without_warnings
from xlidar.geo.paths import Paths
from xlidar.geo.rasters import files
from xlidar.geo.rasters.band import Raster
from xlidar.geo.rasters.opening import check_missing, metres_in, open_tiles
from xlidar.lidar.canopy.checks import check_beside_unused, checked_tiles
from xlidar.lidar.canopy.pixels import NodataOptions, fill_canopy, measure_pixels
from xlidar.lidar.canopy.tiles import CanopyTile, extent
from xlidar.lidar.canopy.tree_tops import FillCanopy, MetreCells, check_tree_tops, with_tree_tops
from xlidar.lidar.canopy.voids import check_collar_of_zeros, check_voids
from xlidar.lidar.footprints import Footprints, bounds_of
from xlidar.lidar.plot_shapes import PlotShapes, check_radius
from xlidar.lidar.reader_crs import assign_crs, bounds_in, choose_frame
from xlidar.lidar.sampling import check_spacing, read_profiles, spaced_sites
from xlidar.lidar.sites_and_cells import (
    check_at,
    footprints_or_grid_box,
    grid_over,
    no_overlap_error,
    profiles_at,
)
from xlidar.lidar.tally import Sensor
from xlidar.limits import TALLEST_TREE
from xlidar.options import check_count

SUFFIXES = files.SUFFIXES
_COARSEST_FOR_TOPS = 1.55  # metres, so that pixels of 5 ft pass


@takes_accept
def read_chm(
    paths: Paths | xr.DataArray,
    *,
    bins: ArrayLike | xr.Dataset,
    at: xr.Dataset | None = None,
    radius: float | str | None = None,
    spacing: float | None = None,
    tree_tops: bool = False,
    crs: Any = None,
    z_unit: str | None = None,
    missing: ArrayLike = (),
    nodata: str | None = None,
    chunks: int | None = None,
    accept: Accept = (),
) -> xr.Dataset:
    """Read vertical profiles from canopy height rasters, at plots or on a grid.

    A profile is the share of a footprint's pixels in each bin of height. It describes the top of
    the canopy alone, so do not mix it with profiles from point clouds in one fit or map.

    Parameters
    ----------
    paths
        A raster, a folder, a glob pattern or a list of those; or a DataArray. "stack.tif:2" or
        "stack.tif:height" is one band of several. Tiles must agree where they overlap.
    bins
        Edges in metres above ground. Pixels below the lowest go to the lowest bin, and those
        above the highest count in the total only. "auto" chooses them from the canopy at `at`,
        and a cube gives its own.
    at
        Sites (`x` and `y` over `space`), or a grid whose cells are the footprints, in any CRS.
        None makes a 15 m grid over the rasters.
    radius
        Of the disc around each site, in metres on the ground; or the name of a variable of `at`
        with each plot's own. None reads within the plots' outlines, or within 7.5 m if they have
        none. A radius that is given takes the place of an outline.
    spacing
        Also measure a profile every so many metres, wherever there is LiDAR, as further sites
        after those of `at`. A fit carries them into the gaps between strips. Their footprints are
        discs of the plots' median area.
    tree_tops
        Also find the tree tops above 5 m in a canopy height model of 1 m cells, and sum them up in
        each footprint. Pass ``covariates="tree_tops"`` to a fit. Pixels must be at most
        about 1.5 m wide.
    crs
        The CRS that the rasters are in, if they lack it or have it wrong.
    z_unit
        ``"m"``, ``"dm"``, ``"cm"``, ``"mm"``, ``"ft"`` or ``"us-ft"``, after any scale factor. None
        takes the band's unit, else the vertical unit of its CRS, else metres. A raster in a CRS in
        feet must have one of these, unless its values are too high for metres.
    missing
        Stored values that mean no data, besides the raster's own nodata.
    nodata
        What pixels without data are: ``"ground"``, which is bare, or ``"unflown"``. None takes
        them as unflown, and refuses a raster in which they look like ground.
    chunks
        Cells along each side of a Dask chunk, for a grid. None follows the files' layout.
    accept
        The name that a refusal gave, or several, where the rasters are right as they are.

    Returns
    -------
    xarray.Dataset
        As from `read_las`, and lazy on a grid. `n_returns` counts the pixels that have data.

    Examples
    --------
    >>> pixels = xlidar.grid((499_995, 4_950_000, 500_025, 4_950_015), resolution=1, crs=32619)
    >>> heights = 0 * pixels.y + xr.where(pixels.x < 500_007, 4.0, 16.0)
    >>> heights.rio.to_raster("chm.tif")
    >>> xlidar.read_chm("chm.tif", bins=[0, 10, 20]).signal.values
    array([[[0.8, 0.2],
            [0. , 1. ]]])
    """
    check_at(at)
    bins = bins if is_auto(bins) else check_bins(bins)
    radius = check_radius(radius)
    spacing = check_spacing(spacing, at)
    tree_tops = check_tree_tops(tree_tops, at)
    _check_options(z_unit, nodata)
    missing = check_missing(missing, "lidar")
    reading = NodataOptions(Option("missing", missing, of="lidar"), nodata == "ground")
    chunks = None if chunks is None else check_count("chunks", chunks)
    rasters = _open(paths, missing, crs, at)
    file_crss = [raster.crs for raster in rasters]
    frame = choose_frame(rasters[0].name, file_crss, at)
    tiles = [
        CanopyTile(raster, frame, bounds_in(frame, raster.name, raster.crs, extent(raster)))
        for raster in rasters
    ]
    inward = np.array([1, 1, -1, -1]) * 1e-3  # A raster's far edges need no cells.

    def default_grid() -> xr.Dataset:
        """Make the default grid over all the rasters."""
        return grid_over([tuple(tile.bounds + inward) for tile in tiles], frame)

    def read(at: xr.Dataset, shapes: PlotShapes, bins: Any) -> xr.Dataset:
        """Check the tiles under these places, and read their profiles."""
        sensor = Sensor(check_bins(bins).round(9), shapes.radius if check_at(at) else math.inf)
        footprints = footprints_or_grid_box(at, shapes, frame, sensor)
        is_used = np.array([footprints.near(tile.bounds).size > 0 for tile in tiles])
        used = [*compress(tiles, is_used)]
        unused = [*compress(tiles, ~is_used)]
        if not used:
            raise no_overlap_error(at, [*map(extent, rasters)], file_crss[0])
        highest = max(TALLEST_TREE, float(sensor.edges[-1]))
        bounds = bounds_of(footprints.boxes.reshape(-1, 2))
        with files.keeping_files_open():
            used, samples = checked_tiles(used, bounds, z_unit, reading.missing, highest)
            check_beside_unused(used, samples, unused, z_unit)
            if nodata is None:
                check_voids(used, samples, at, footprints)
            if not reading.is_ground:
                check_collar_of_zeros(used, samples, at, footprints, reading.missing)
        measure = partial(measure_pixels, used, reading, sensor)
        block_width = max(tile.block_metres for tile in used)
        return profiles_at(at, shapes, frame, sensor, measure, chunks, block_width)

    def add_tree_tops(cube: xr.Dataset, shapes: PlotShapes) -> xr.Dataset:
        cells = MetreCells.over([tile.bounds for tile in tiles], file_crss, frame)
        highest = TALLEST_TREE if is_auto(bins) else max(TALLEST_TREE, check_bins(bins)[-1])

        def prepare(footprints: Footprints) -> FillCanopy:
            """Check the tiles under `footprints`, and return the function that reads them."""
            used = [tile for tile in tiles if footprints.near(tile.bounds).size]
            _check_shows_crowns(used, cells)
            bounds = bounds_of(footprints.boxes.reshape(-1, 2))
            with files.keeping_files_open(), without_warnings():  # Each was given already.
                used, _ = checked_tiles(used, bounds, z_unit, reading.missing, float(highest))
            return partial(fill_canopy, used, reading)

        return with_tree_tops(cube, shapes, cells, prepare)

    at = default_grid() if at is None else at
    between_plots = None if spacing is None else spaced_sites(default_grid(), at, spacing)
    add = add_tree_tops if tree_tops else None
    cube = read_profiles(read, at, PlotShapes.of(at, radius, frame), bins, between_plots, add)
    cube["signal"].attrs["long_name"] = "share of canopy pixels"
    cube["above_top"].attrs["long_name"] = "share of canopy pixels above the highest bin"
    cube["n_returns"].attrs["long_name"] = "pixels counted"
    return cube


def _open(paths: Any, missing: list[float], crs: Any, at: xr.Dataset | None) -> list[Raster]:
    """Open the rasters, and give each its CRS."""
    rasters = [each.inside_tasks() for each in open_tiles("canopy height", paths, missing)]
    file_crss = assign_crs([each.name for each in rasters], [each.crs for each in rasters], crs, at)
    return [
        replace(raster, crs=file_crs) for raster, file_crs in zip(rasters, file_crss, strict=True)
    ]


def _check_options(z_unit: Any, nodata: Any) -> None:
    if z_unit is not None and metres_in(z_unit) is None:
        raise InputError(
            Message(Option("z_unit", z_unit), " is not 'm', 'dm', 'cm', 'mm', 'ft' or 'us-ft'.")
        )
    if nodata is not None and not (isinstance(nodata, str) and nodata in ("ground", "unflown")):
        cause = f" is 'ground' or 'unflown', not {nodata!r}. A value that means no data goes in "
        raise InputError(
            Message(Option("nodata", of="lidar"), cause, Option("missing", of="lidar"), ".")
        )


def _check_shows_crowns(tiles: list[CanopyTile], cells: MetreCells) -> None:
    """Refuse tiles whose pixels are too coarse for tree tops."""
    for tile in tiles:
        if (metres := tile.pixel_metres / cells.metre) > _COARSEST_FOR_TOPS:
            raise InputError(
                Message(
                    f"{tile.raster.name} has pixels of {metres:.3g} m, which are too coarse to "
                    "show crowns. Leave out ",
                    Option("tree_tops", True),
                    ", or read a raster of 1.5 m or finer.",
                )
            )
