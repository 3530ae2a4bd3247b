"""`read_las`: vertical profiles from point clouds.

LAS, LAZ or COPC files go in, with `at`: the sites or the grid to read at. Out comes a cube, the
Dataset that is fitted or mapped, with the share of each footprint's returns in each bin of height.

The steps are to check the options, to read the headers, and to place the files in `frame`, the one
planar CRS to work in. Samples of the files under the footprints then give a `Survey`: those files,
with what their z means. The survey streams the returns into a tally, which is their energy by
footprint and bin. Where several readings are needed, as for automatic bins, their tallies are
measured in one pass and kept in a folder.
"""

import math
from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from numbers import Real
from os import PathLike
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pyproj
import xarray as xr
from numpy.typing import ArrayLike

from xlidar.cube.bins import EVERY_EDGE, check_bins, is_auto
from xlidar.doubts import Accept, doubt, takes_accept
from xlidar.errors import InputError, Message, Option, without_warnings
from xlidar.geo.crs import Z_UNITS, crs_of, vertical_unit
from xlidar.geo.paths import Paths, find_files
from xlidar.lidar.canopy.tree_tops import FillCanopy, MetreCells, check_tree_tops, with_tree_tops
from xlidar.lidar.footprints import Footprints
from xlidar.lidar.plot_shapes import PlotShapes, check_radius
from xlidar.lidar.point_clouds.cache import CachedSurvey, measure_together
from xlidar.lidar.point_clouds.classes import ClassChoices, check_classes
from xlidar.lidar.point_clouds.inspection import prepare_survey
from xlidar.lidar.point_clouds.las_files import LasFile, read_header
from xlidar.lidar.point_clouds.samples import DEEPEST
from xlidar.lidar.point_clouds.survey import Survey, files_touching
from xlidar.lidar.point_clouds.terrain import open_terrain
from xlidar.lidar.point_clouds.vertical import share_units
from xlidar.lidar.reader_crs import assign_crs, bounds_in, choose_frame
from xlidar.lidar.sampling import check_spacing, read_profiles, spaced_sites
from xlidar.lidar.sites_and_cells import (
    check_at,
    footprints_by_chunk,
    footprints_or_grid_box,
    grid_over,
    no_overlap_error,
    profiles_at,
)
from xlidar.lidar.tally import BY_DENSITY, Sensor
from xlidar.limits import TALLEST_TREE
from xlidar.options import check_count

SUFFIXES = (".las", ".laz")
_MOST_AT_ONCE = 2**25  # cells or sites, times bins: 512 MiB
_PULSE_SD = 1.0  # metres: the default
MAX_PULSE_SD = 50.0  # metres


@takes_accept
def read_las(
    paths: Paths,
    *,
    bins: ArrayLike | xr.Dataset,
    at: xr.Dataset | None = None,
    radius: float | str | None = None,
    spacing: float | None = None,
    tree_tops: bool = False,
    crs: Any = None,
    z_unit: str | None = None,
    normalize: bool | None = None,
    terrain: Any = None,
    waveform: bool = False,
    pulse_sd: float | None = None,
    intensity: bool = False,
    chunks: int | None = None,
    drop_classes: Iterable[int] = (),
    keep_classes: Iterable[int] = (),
    min_returns: int | None = None,
    cache: str | PathLike[str] | None = None,
    also: Iterable[xr.Dataset] = (),
    accept: Accept = (),
) -> xr.Dataset:
    """Read vertical profiles from point clouds, at plots or on a grid.

    Tiles are streamed in bounded memory, and those that no footprint touches are skipped. A return
    that is in several files counts once. Noise, wires, towers and synthetic returns are left out,
    and roofs and bridge decks count as bare ground. Files that are not one survey are refused.

    Parameters
    ----------
    paths
        A LAS, LAZ or COPC file, a folder, a glob pattern, or a list of those.
    bins
        Edges in metres above ground. Energy below the lowest goes to the lowest bin, and energy
        above the highest to `above_top`. "auto" chooses them from the canopy at `at`, and a
        cube gives its own.
    at
        Sites (`x` and `y` over `space`), or a grid (dimensions `y` and `x`, and perhaps a boolean
        `mask`) whose cells are the footprints. It may be in another CRS than the files. None
        makes a 15 m grid over the files.
    radius
        Of the disc around each site, in metres on the ground whatever the CRS; or the name of a
        variable of `at` with each plot's own. None reads within the plots' outlines, or within
        7.5 m if they have none. A radius that is given takes the place of an outline. On a grid,
        only waveforms use it.
    spacing
        Also measure a profile every so many metres, wherever there is LiDAR, as further sites
        after those of `at`. A fit carries them into the gaps between strips. Their footprints are
        discs of the plots' median area.
    tree_tops
        Also find the tree tops above 5 m in a canopy height model of 1 m cells, and sum them up in
        each footprint. Pass ``covariates="tree_tops"`` to a fit. The files are read again for
        them, even with a `cache`.
    crs
        The CRS that the files are in, if their headers lack it or have it wrong. Nothing is
        reprojected to it. Files without a CRS are otherwise taken to be in that of `at`.
    z_unit
        ``"m"``, ``"ft"`` or ``"us-ft"``. None takes the vertical unit that the files state, or
        else that of their x and y.
    normalize
        Whether z is elevation, from which the ground returns must be subtracted. None
        finds out for each file, from its ground returns or else its lowest ones.
    terrain
        A raster of the ground's elevation, to subtract instead: a path, a folder of tiles or a
        DataArray.
    waveform
        Make pseudo-waveforms after Blair and Hofton: weight each return by a Gaussian beam whose
        standard deviation is half of `radius`, and spread it over height by a Gaussian pulse.
        Within an outline, every return has the same weight.
    pulse_sd
        The pulse's standard deviation in metres, for waveforms. None is 1 m, close to GEDI's.
    intensity
        Weight each return by its intensity.
    chunks
        Cells along each side of a Dask chunk, for a grid. A tile is read once by every chunk
        that it touches, so chunks should be wider than tiles.
    drop_classes
        More classes to leave out, such as a producer's own. Ground that is left out of the
        profiles still serves to find heights.
    keep_classes
        Classes to count as they lie, whatever their numbers usually mean.
    min_returns
        A footprint with fewer returns has no profile. None is 1, or 5 at sites of which most have
        50 or more.
    cache
        A folder in which to keep what is measured. The files are then not read again for the same
        footprints and options, with the same bins or with any whose edges are among them.
    also
        Other sites or grids, to measure into `cache` now, in one pass with `at`.
    accept
        The names of doubts to overrule, as a refusal gives them.

    Returns
    -------
    xarray.Dataset
        `at` with its own variables and coordinates, and these, which are lazy on a grid:

        - `signal` (space, height) or (y, x, height): the share of energy in each bin, NaN where
          a footprint has no returns;
        - `above_top`: the share above the highest edge, which with `signal` sums to one;
        - `n_returns`: the number of returns in each footprint;
        - `footprint_area`: its square metres, at sites that have outlines or were given a `radius`;
        - `tree_tops` (space, metric) or (y, x, metric), if asked for: their count per hectare,
          their mean height, and the sums of their heights and squared heights per hectare.

    Examples
    --------
    >>> import laspy
    >>> cloud = laspy.create()
    >>> cloud.x, cloud.y, cloud.z = np.arange(10), np.zeros(10), [0] * 4 + [12] * 6
    >>> cloud.write("cloud.las")
    >>> plot = xr.Dataset(coords={"x": ("space", [5]), "y": ("space", [0])})
    >>> xlidar.read_las("cloud.las", bins=[0, 10, 20], at=plot, crs=32619).signal.values
    array([[0.4, 0.6]])
    """
    on_sites = check_at(at)
    edges = EVERY_EDGE if is_auto(bins) else check_bins(bins)
    radius = check_radius(radius)
    spacing = check_spacing(spacing, at)
    tree_tops = check_tree_tops(tree_tops, at)
    choices = check_classes(drop_classes, keep_classes)
    if min_returns is not None:
        min_returns = check_count("min_returns", min_returns)
    _check_options(z_unit, normalize, terrain, chunks)
    also = [also] if isinstance(also, xr.Dataset) or not isinstance(also, Iterable) else list(also)
    if not isinstance(cache, str | PathLike | None) or "://" in str(cache):
        raise InputError(f"cache must be the path of a local folder; got {cache!r}.")
    if also and cache is None:
        raise InputError("What also= measures is kept in a folder. Pass one as cache=.")
    raw_headers = _read_headers(find_files(paths, SUFFIXES), choices)
    height_range = _forest_height_range(edges)
    subtract = None if normalize is None else bool(normalize)

    def placed(at: xr.Dataset | None) -> tuple[list[LasFile], list[LasFile], pyproj.CRS | None]:
        """Return the files with their CRSs, the same files placed in `frame`, and that CRS."""
        headers = _with_crs(raw_headers, crs, at)
        if headers[0].crs is None:
            _check_not_degrees(headers)
        frame = choose_frame(headers[0].path, [header.crs for header in headers], at)
        return headers, _place(headers, frame, Z_UNITS.get(str(z_unit).lower())), frame

    def every_file() -> list[LasFile]:
        with without_warnings():  # The reading repeats them.
            return placed(at)[1]

    def default_grid() -> xr.Dataset:
        """Make the default grid over all the files."""
        files = every_file()
        return grid_over([file.bounds for file in files], files[0].frame)

    def shapes_of(sites: xr.Dataset) -> PlotShapes:
        return PlotShapes.of(sites, radius, crs_of(sites) or every_file()[0].frame)

    def prepare(at: xr.Dataset, shapes: PlotShapes, edges: np.ndarray, for_plots: bool) -> Survey:
        """Inspect the files under these places, and return their survey."""
        sensor = _sensor(edges, shapes.radius, check_at(at), waveform, pulse_sd, intensity)
        sensor = sensor._replace(min_returns=min_returns or (BY_DENSITY if for_plots else 1))
        headers, files, frame = placed(at)
        footprints = footprints_or_grid_box(at, shapes, frame, sensor)
        if not files_touching(files, footprints):
            raise no_overlap_error(at, [header.bounds for header in headers], headers[0].crs)
        return prepare_survey(files, footprints, sensor, height_range, terrain_raster, subtract)

    def read(at: xr.Dataset, shapes: PlotShapes, bins: Any) -> xr.Dataset:
        survey = prepare(at, shapes, check_bins(bins), on_sites)
        measure = survey if folder is None else CachedSurvey(survey, folder)
        return profiles_at(at, shapes, survey.frame, survey.sensor, measure, chunks)

    def add_tree_tops(cube: xr.Dataset, shapes: PlotShapes) -> xr.Dataset:
        def prepare_canopy(footprints: Footprints) -> FillCanopy:
            survey = prepare_survey(
                files, footprints, Sensor(edges, math.inf), height_range, terrain_raster, subtract
            )
            return partial(Survey.fill_canopy, survey)

        with without_warnings():  # They were given when the profiles were read.
            headers, files, frame = placed(at)
            file_crss = [header.crs for header in headers]
            cells = MetreCells.over([file.bounds for file in files], file_crss, frame)
            return with_tree_tops(cube, shapes, cells, prepare_canopy)

    at = default_grid() if at is None else at
    shapes = shapes_of(at)
    terrain_raster = None if terrain is None else open_terrain(terrain, every_file())
    between_plots = None if spacing is None else spaced_sites(default_grid(), at, spacing)
    folder = None if cache is None else Path(cache).expanduser().absolute()
    is_reread = on_sites and (is_auto(bins) or between_plots is not None)
    with ExitStack() as stack:
        if is_reread and folder is None:  # so that each tile is still read once
            folder = Path(stack.enter_context(TemporaryDirectory()))
        if folder is not None and (also or is_reread):
            with without_warnings():
                targets = [(at, shapes)]
                for other in also:
                    has_radii = check_at(other) and radius in other.variables
                    radius_applies = has_radii or not isinstance(radius, str)
                    other_shapes = shapes_of(other) if radius_applies else shapes.typical()
                    targets.append((other, other_shapes))
                if between_plots is not None and fits_one_pass(between_plots, edges):
                    targets.append((between_plots, shapes.typical()))
                surveys = [
                    prepare(places, place_shapes, edges, check_at(places))
                    for places, place_shapes in targets
                ]
            measure_together(
                [
                    (CachedSurvey(survey, folder), footprints)
                    for target, survey in zip(targets, surveys, strict=True)
                    for footprints in footprints_by_chunk(
                        *target, survey.frame, survey.sensor, chunks
                    )
                ]
            )
        add = add_tree_tops if tree_tops else None
        return read_profiles(read, at, shapes, bins, between_plots, add)


def planar_crs(paths: Paths, crs: Any = None) -> pyproj.CRS | None:
    """The CRS of the grid that `read_las` would lay over these files, from their headers alone."""
    files = _with_crs(_read_headers(find_files(paths, SUFFIXES), ClassChoices()), crs, None)
    return choose_frame(files[0].path, [file.crs for file in files], None)


def fits_one_pass(at: xr.Dataset, edges: Any) -> bool:
    """Whether the tallies of `at`, in these bins, can be held in memory beside the plots'."""
    return xr.broadcast(at["x"], at["y"])[0].size * len(edges) <= _MOST_AT_ONCE


def _forest_height_range(edges: np.ndarray) -> tuple[float, float]:
    """The range of heights outside which returns are noise. Bins that the user chose widen it."""
    if np.array_equal(edges, EVERY_EDGE):
        return DEEPEST, TALLEST_TREE
    return min(DEEPEST, float(edges[0])), max(TALLEST_TREE, float(edges[-1]))


def _sensor(
    edges: np.ndarray, radius: float, on_sites: bool, waveform: bool, pulse_sd: Any, intensity: bool
) -> Sensor:
    """Check `pulse_sd`, and gather the options that say how returns are weighted and binned."""
    if pulse_sd is None:
        pulse_sd = _PULSE_SD if waveform else 0.0
    elif not waveform:
        raise InputError("pulse_sd applies to pseudo-waveforms only. Pass waveform=True as well.")
    if not isinstance(pulse_sd, Real) or not 0 <= float(pulse_sd) <= MAX_PULSE_SD:
        raise InputError(f"pulse_sd must be from 0 to {MAX_PULSE_SD:g} m; got {pulse_sd!r}.")
    radius = radius if on_sites or waveform else math.inf
    return Sensor(edges.round(9), radius, bool(waveform), float(pulse_sd), bool(intensity))


def _check_options(z_unit: Any, normalize: Any, terrain: Any, chunks: Any) -> None:
    if z_unit is not None and str(z_unit).lower() not in Z_UNITS:
        raise InputError(Message(Option("z_unit", z_unit), " is not 'm', 'ft' or 'us-ft'."))
    if not isinstance(normalize, bool | np.bool_ | None):
        raise InputError("normalize must be True, False or None. Pass a raster as terrain=.")
    if terrain is not None and normalize is not None and not normalize:
        cause = " is there to be subtracted, so leave out "
        raise InputError(Message(Option("terrain"), cause, Option("normalize", False), "."))
    if chunks is not None:
        check_count("chunks", chunks)


def _read_headers(paths: list[Path], choices: ClassChoices) -> list[LasFile]:
    """Read the headers of the files, and leave out any file that has no points."""
    files = [file for path in paths if (file := read_header(path.absolute())).count]
    if not files:
        raise InputError(f"There are no points in {paths[0]}{' or the rest' * (len(paths) > 1)}.")
    return [replace(file, choices=choices) for file in files]


def _with_crs(files: list[LasFile], crs: Any, at: xr.Dataset | None) -> list[LasFile]:
    """Fill in the CRS and the vertical unit from the option, the other files and `at`."""
    file_crss = assign_crs([file.path for file in files], [file.crs for file in files], crs, at)
    z_unit = None if crs is None else vertical_unit(file_crss[0])
    assigned = [
        replace(file, crs=file_crs, z_unit=z_unit or file.z_unit)
        for file, file_crs in zip(files, file_crss, strict=True)
    ]
    return share_units(assigned, [file.crs is not None for file in files])


def _check_not_degrees(files: list[LasFile]) -> None:
    """Refuse files without a CRS that would be a speck in metres, and could be in degrees."""
    corners = np.reshape([file.bounds for file in files], (-1, 2))
    if (np.abs(corners) <= [360, 90]).all() and 0 < np.ptp(corners, axis=0).max() < 1:
        doubt(
            "degrees",
            f"{files[0].path} has no CRS, and its x and y look like degrees. If they are, pass ",
            Option("crs", "EPSG:4326", of="lidar"),
            ", and give the places to read at a planar CRS.",
        )


def _place(files: list[LasFile], frame: pyproj.CRS | None, z_unit: float | None) -> list[LasFile]:
    """Convert the files' bounds to metres in `frame`, and sort the files into reading order."""
    placed = []
    for file in files:
        bounds = bounds_in(frame, file.path, file.crs, file.bounds)
        placed.append(replace(file, frame=frame, bounds=bounds, z_unit=z_unit or file.z_unit))
    return sorted(placed, key=lambda file: file.reading_order)
