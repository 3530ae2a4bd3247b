"""Read and check the inputs that the options name: plots, polygons, LiDAR and imagery.

Most functions take the command's options as a mapping, and `job.py` calls them. Plots come back as
a Dataset over the dimension `space`, ready to become the cube, the Dataset that is fitted. The
LiDAR comes back as flights, each of which holds the LiDAR files of one date and any further signals
(rasters of many bands) of that date. Their values are not read here.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from click import ClickException

from xlidar.cli.messages import flag
from xlidar.cli.model_abilities import model_takes_any_variables
from xlidar.cli.spelling import by_response, responses, split_date
from xlidar.cube.dates import as_year, with_years
from xlidar.cube.plot_checks import GivenPlots, check_plots
from xlidar.cube.positions import free_name
from xlidar.cube.responses import check_classes
from xlidar.cube.unlocated import is_located, numbered
from xlidar.doubts import doubt
from xlidar.errors import Option, warn, without_warnings
from xlidar.geo.crs import crs_of
from xlidar.geo.polygons import read_polygons
from xlidar.io.plots import look_at_plots, read_plots
from xlidar.lidar.sites_and_cells import ADDED
from xlidar.lidar.sources.files import LidarFiles
from xlidar.lidar.sources.flights import Flight
from xlidar.lidar.sources.imagery import UNDATED, Imagery
from xlidar.lidar.sources.metrics import same_name
from xlidar.lidar.sources.spectra import band_labels

# The options that say how a table of plots is read.
TABLE_OPTIONS = (
    "x",
    "y",
    "crs",
    "missing",
    "date_format",
    "decimal",
    "encoding",
    "layer",
    "skip_unlocated",
    "text",
)
# Dropped for plots with no coordinates; held-out plots may still need them.
_COORDINATE_OPTIONS = ("crs", "skip_unlocated")
# Those that are needed to list a table's columns.
_HEADER_OPTIONS = ("x", "y", "crs", "encoding", "layer")
_FINEST_PIXEL = 2.0  # metres along a pixel
# A grid of more pixels than this is suspect if the polygons fill less than this share of it.
_MANY_PIXELS = 10**8
_LEAST_FILLED = 1e-4
_RESERVED_NAMES = (*ADDED, "mask")  # names that a cube needs for itself
_PLOT_AREA = "xlidar_plot_area"  # the variable for a --plot-area that is a number


def read_area(options: Mapping[str, Any]) -> Any:
    """Return the polygons of `--area` as a GeoDataFrame."""
    return read_polygons(options["area"], id=options.get("id"), layer=options["area_layer"])


def read_table(path: str, options: Mapping[str, Any], optional: Sequence[str] = ()) -> xr.Dataset:
    """Read plots, with every column that the options name, under the name that `in_cube` gives.

    They also get those of the `optional` columns that the file has. Plots that bring their own
    LiDAR metrics, and need nothing else, may lack coordinates. They then also get any column that
    has the same name as the polygons' `--id`.
    """
    required = [("response", name) for name in responses(options)]
    required += [("response_sd", name) for name in by_response(options, "response_sd").values()]
    required += [(key, options[key]) for key in ("strata", "clusters", "time") if options.get(key)]
    sizes = {key: options.get(key) for key in ("radius", "plot_area")}
    required += [(key, size) for key, size in sizes.items() if isinstance(size, str)]
    columns = [name for _, name in required]
    if optional or "metrics" in options:
        given = _given(options, _HEADER_OPTIONS)
        present, has_coordinates = look_at_plots(path, columns=columns, **given)
        if not has_coordinates and "metrics" in options and not _needs_coordinates(options):
            options = {key: options[key] for key in options if key not in _COORDINATE_OPTIONS}
            options["located"] = False
            optional = [*optional, *filter(None, [options.get("id")])]
        matches = (same_name(name, present, f"{path} has the columns") for name in optional)
        columns += filter(None, matches)
    plots = _read(path, options, columns)
    for option, name in required:
        _require_column(option, name, list(plots.data_vars), path)
    for name, units in by_response(options, "units").items():
        plots[name].attrs["units"] = units
    for name in responses(options):
        plots = _with_booleans_as_classes(plots, name, path, options)
    if time := options.get("time"):
        plots = with_years(plots, time)
    if isinstance(area := sizes["plot_area"], float):
        plots[_PLOT_AREA] = "space", np.full(plots.sizes["space"], area), {"units": "m2"}

    for name in (name for name in _RESERVED_NAMES if name in plots):
        if in_cube(name) in plots:
            plots = plots.rename({in_cube(name): free_name(in_cube(name), "plot", plots)})
        plots = plots.rename({name: in_cube(name)})
        if name in responses(options):
            warn(f"The cube has its own {name!r}, so that response is now {in_cube(name)!r}.")
    return plots


def table_columns(path: str, options: Mapping[str, Any]) -> list[str]:
    """The names of all the columns in a file of plots."""
    return look_at_plots(path, columns=responses(options), **_given(options, _HEADER_OPTIONS))[0]


def columns_of(plots: xr.Dataset) -> dict[str, str]:
    """Map the name of each column in the plots' file to the name of its variable."""
    in_file = {in_cube(name): name for name in _RESERVED_NAMES}
    variables = [str(name) for name, variable in plots.items() if variable.dims == ("space",)]
    return {name: name for name in variables} | {
        in_file[name]: name for name in variables if name in in_file
    }


def radius_of(options: Mapping[str, Any]) -> float | str | None:
    """Return `--radius` in metres, or the name of the plots' variable of radii, or None."""
    radius = options.get("radius")
    return in_cube(radius) if isinstance(radius, str) else radius


def plot_area_name(options: Mapping[str, Any]) -> str | None:
    """The name of the plots' variable with the square metres of `--plot-area`."""
    area = options.get("plot_area")
    return in_cube(area) if isinstance(area, str) else area and _PLOT_AREA


def check_table(plots: xr.Dataset, options: Mapping[str, Any], source: str | None = None) -> None:
    """Make the fit's checks that need no LiDAR. `source` names a file of held-out plots."""
    names = list(map(in_cube, responses(options)))
    if is_located(plots):
        table = GivenPlots.read(plots, names, options.get("time"))
    else:
        table = replace(GivenPlots.read(numbered(plots, names), names, None), xy=None)
    check_plots(replace(table, source=source))


def check_pixels(pixels: xr.Dataset, area: Any, resolution: float) -> None:
    """Refuse a grid that is within the limits, but is probably large by mistake.

    The user can override either refusal with `--accept` and the name that `doubt` is given.
    """
    if resolution < _FINEST_PIXEL:
        doubt(
            "fine-pixels",
            Option("resolution", resolution),
            " makes pixels far smaller than any plot, whose profiles are unlike the fitted ones. "
            "A pixel should be about as large as a plot.",
        )
    count = pixels.sizes["x"] * pixels.sizes["y"]
    shapes = read_polygons(area, crs_of(pixels))
    share = shapes.area.sum() / np.ptp(shapes.total_bounds.reshape(2, 2), axis=0).prod()
    if count > _MANY_PIXELS and share < _LEAST_FILLED:
        offsets = shapes.bounds - shapes.bounds.median()
        row = int(np.nanargmax(offsets.abs().max(axis=1)))
        doubt(
            "scattered-area",
            f"The polygons fill {share:.1g} of a grid of {count:,} pixels, because some lie far "
            f"from the rest, such as that in row {row + 1}. Correct it, or map it by itself.",
        )


def in_cube(column: str) -> str:
    """Return a column's name in the cube, which has a prefix if the cube needs that name itself."""
    return f"plot_{column}" if column in _RESERVED_NAMES else column


def check_responses(plots: xr.Dataset, options: Mapping[str, Any]) -> None:
    """Refuse a response of classes that cannot be fitted, before any LiDAR is read."""
    categorical = [name for name in responses(options) if plots[in_cube(name)].dtype.kind == "O"]
    for name in categorical:
        if name in by_response(options, "response_sd"):
            raise ClickException(f"{name} is classes, which take no --response-sd.")
        check_classes(plots, in_cube(name))
    if len(categorical) > 1:
        raise ClickException(
            f"{' and '.join(categorical)} are classes. A fit takes one such response."
        )
    if categorical and not model_takes_any_variables(options):
        raise ClickException(f"--response {categorical[0]} is classes, which need --model factors.")


def find_flights(options: Mapping[str, Any], cache: Path, bands: dict[str, list]) -> list[Flight]:
    """Return a flight for each date of `--lidar`, from the earliest to the latest.

    Without dates there is one flight, which may have no LiDAR. `cache` is the folder for profiles
    read from point clouds. `bands` has the band labels of each signal of a saved fit.
    """
    bands = dict(bands)
    paths, signals = (_by_year(options, key) for key in ("lidar", "signal"))
    has_dated_imagery = any(split_date(each)[0] for each in options.get("imagery", ()))
    if "time" in options and not paths and not has_dated_imagery:
        raise ClickException(
            "The fit has a time, so it needs dated LiDAR: --lidar 2021=PATH, or dated imagery: "
            "--imagery 2021=PATH."
        )
    if "time" in options and signals.keys() - paths.keys():
        raise ClickException("Give each --signal the date of the --lidar that it goes with.")
    flights = []
    for year in sorted(paths, key=lambda year: year or 0) or [None]:
        signal_paths = dict(each.split("=", 1) for each in signals.get(year, ()))
        if len(signal_paths) < len(signals.get(year, ())):
            raise ClickException("Each --signal needs a name of its own.")
        for name in signal_paths.keys() - bands.keys():
            bands[name] = band_labels(name, signal_paths[name])
        lidar_paths = None if options.get("no_lidar") else paths.get(year)
        lidar = LidarFiles.find(lidar_paths, options, cache) if lidar_paths else None
        flights.append(Flight(year, lidar, signal_paths, bands))
    return flights


def find_imagery(options: Mapping[str, Any], resolution: float) -> Imagery | None:
    """Return the imagery of `--imagery`, to be averaged over squares of `resolution` metres."""
    paths: dict[str, list[str]] = {}
    spellings: dict[float, str] = {}  # so that a date is one key, however it is written
    for date, path in map(split_date, options.get("imagery", ())):
        if date and "time" not in options:
            raise ClickException(
                "A date in --imagery needs a fit with --time, the plots' column of years or dates. "
                "For a map of one date, leave the date out."
            )
        key = spellings.setdefault(as_year(date), date) if date else UNDATED
        if any(path in listed for other_date, listed in paths.items() if other_date != key):
            raise ClickException(f"--imagery {path} is given two dates. It can show only one.")
        paths.setdefault(key, []).append(path)
    return Imagery.of(paths, resolution, options.get("time")) if paths else None


def _by_year(options: Mapping[str, Any], key: str) -> dict[float | None, list[str]]:
    """Group an option's values, DATE=REST, by year. Those without a date are under None."""
    values_by_year: dict[float | None, list[str]] = {}
    for date, rest in map(split_date, options.get(key, ())):
        if date and "time" not in options:
            raise ClickException(
                f"A date in --{key} needs a fit with --time, the plots' column of years or dates."
            )
        if not date and "time" in options:
            raise ClickException(f"With --time, each --{key} needs its date: --{key} 2021={rest}.")
        values_by_year.setdefault(as_year(date) if date else None, []).append(rest)
    return values_by_year


def _needs_coordinates(options: Mapping[str, Any]) -> bool:
    """Whether the job must read LiDAR or a raster at the plots' positions."""
    return any(key in options for key in ("lidar", "covariate", "imagery"))


def _read(path: str, options: Mapping[str, Any], columns: list[str]) -> xr.Dataset:
    return read_plots(path, columns=columns, **_given(options, (*TABLE_OPTIONS, "located")))


def _given(options: Mapping[str, Any], keys: Sequence[str]) -> dict[str, Any]:
    return {key: options[key] for key in keys if key in options}


def _with_booleans_as_classes(
    plots: xr.Dataset, name: str, path: str, options: Mapping[str, Any]
) -> xr.Dataset:
    """Make a column of true and false a response of classes.

    If such a column has blanks, it has been read as 0 and 1, so it is read again as text.
    """
    if not plots[name].to_series().dropna().isin([0, 1]).all():
        return plots
    with without_warnings():
        words = _read(path, {**options, "text": name}, [name])[name].to_series()
    flags = words.astype(str).str.lower().map({"true": True, "false": False})
    if flags.isna().all():
        return plots
    return plots.assign({name: ("space", np.array(flags, object))})


def _require_column(option: str, name: str, columns: list[Any], path: str) -> None:
    if name not in columns:
        listed = ", ".join(map(str, columns)) or "no others"
        raise ClickException(f"{path} has no column {name!r} for {flag(option)}. It has {listed}.")
