"""The commands and their options."""

import atexit
import gc
import math
import os
from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import click

from xlidar.cli.job import Job
from xlidar.cli.messages import Messages
from xlidar.cli.results_folder import locked
from xlidar.cli.run import run_job
from xlidar.cli.spelling import split_date
from xlidar.cube.dates import as_year
from xlidar.doubts import accepting
from xlidar.geo.paths import expand_home, find_files
from xlidar.geo.rasters import raster_files
from xlidar.io.granules import SUFFIXES
from xlidar.limits import MAX_BINS, MAX_DRAWS

_NEEDED = ("geopandas", "jinja2", "matplotlib", "openpyxl")  # late in a job, so sought first
_POSITIVE = click.FloatRange(0, min_open=True)


def _absolute(path: str) -> str:
    """So that a saved fit, and a cluster's workers, find the file from any folder."""
    if not path or "://" in path:
        raise ValueError(f"{path!r} is not a local path.")
    return str(expand_home(path).absolute())


def _existing(path: str) -> str:
    if not Path(found := _absolute(path)).exists():
        raise ValueError(f"{path} does not exist.")
    return found


def _plots(path: str) -> str:
    """A file, a folder, or a pattern of granules."""
    if not Path(found := _absolute(path)).exists() and any(mark in path for mark in "*?["):
        find_files(found, SUFFIXES)
        return found
    return _existing(path)


def _raster(path: str) -> str:
    """A file, a folder or a pattern, which may end in :BAND."""
    if not Path(found := _absolute(path)).exists():
        raster_files(found)
    return found


def _named(text: str) -> str:
    name, _, path = text.partition("=")
    if not name or not path:
        raise ValueError(f"{text!r} is not NAME=PATH, such as elevation=dem.tif.")
    return f"{name}={_raster(path)}"


def _dated(convert: Callable[[str], str]) -> Callable[[str], str]:
    """The same value, which may come after DATE=."""

    def dated(text: str) -> str:
        date, rest = split_date(text)
        if not date or os.path.lexists(text):
            return convert(text)
        as_year(date)
        return f"{date}={convert(rest)}"

    return dated


def _lone(_context: Any, _option: Any, values: tuple[str, ...]) -> Any:
    """One value stands by itself, as in Python."""
    return values[0] if len(values) == 1 else values


def _bins(text: str) -> list[float]:
    try:
        if ":" not in text:
            return [float(edge) for edge in text.split(",")]
        low, high, step = map(float, text.split(":"))
        count = round((high - low) / step)
    except (ValueError, ArithmeticError):
        count = 0
    if count > MAX_BINS:
        raise ValueError(f"{text} makes {count:,} bins, too many; the limit is {MAX_BINS:,}.")
    if count < 1:
        raise ValueError(f"{text!r} is neither LOW:HIGH:STEP, such as 0:40:2, nor edges: 0,2,5,10.")
    return [round(low + step * index, 9) for index in range(count + 1)]


def _size(text: str) -> float | str:
    """A number above zero, or the name of a column."""
    try:
        number = float(text)
    except ValueError:
        if not text.strip():
            raise ValueError("Give a number, or the name of a column.") from None
        return text
    if not 0 < number < math.inf:
        raise ValueError(f"{text} is not a number above 0.")
    return number


def _probability(text: str) -> float:
    try:
        number = float(text)
    except ValueError:
        number = math.nan
    if not 0 < number < 1:
        raise ValueError(f"{text} is not between 0 and 1. For a 90% interval, give 0.9.")
    return number


def _option(name: str, help: str, kind: Any = str, metavar: str | None = None, **more: Any) -> Any:
    return click.option(f"--{name}", help=help, type=kind, metavar=metavar, **more)


def _each(name: str, help: str, metavar: str, **more: Any) -> Any:
    return _option(name, help, metavar=metavar, multiple=True, callback=_lone, **more)


def _flag(name: str, help: str) -> Any:
    return click.option(f"--{name}", help=help, is_flag=True)


def _choice(name: str, help: str, *choices: str) -> Any:
    return _option(name, help, click.Choice(choices), default=choices[0])


def _lidar(help: str) -> Any:
    help += " A file, a folder or a quoted pattern; may be repeated. With --time, 2021=PATH."
    return _option("lidar", help, _dated(_absolute), "PATH", multiple=True)


def _imagery(help: str) -> Any:
    help += " A file, a folder or a quoted pattern; may be repeated. For change, 2021=PATH."
    return _option("imagery", help, _dated(_raster), "[DATE=]PATH", multiple=True)


_SOURCES = [
    _option(
        "plots",
        "Table or vector file of field plots; or GEDI Level 4A granules, as a file, a folder or a "
        "quoted pattern.",
        _plots,
        "PATH",
        required=True,
    ),
    _lidar("Point clouds, canopy height rasters, or GEDI or ICESat-2 granules."),
    _option(
        "metrics",
        "A raster of LiDAR metrics with named bands, beside --lidar or in its place. The plots' "
        "columns of those names are used.",
        _raster,
        "PATH",
    ),
    _imagery("Bands that cover the map, such as Sentinel's, beside --lidar or in its place."),
]
_AREA = [
    _option("area", "Polygons to map and total, such as stands.", _existing, "FILE", required=True)
]
_AREA_LAYER = _option("area-layer", "The polygons' layer, if the file has several.", metavar="NAME")
_ID = _option("id", "The polygons' column that names them.", metavar="COLUMN")
_RUN = [
    _option("out", "Folder for the results.", _absolute, "FOLDER", required=True),
    _flag("overwrite", "Replace all the results in --out, once the new ones are whole."),
    _flag("resume", "Finish a job that was stopped. Its files and options must be the same."),
    _option(
        "accept",
        "Go on with input that was refused under this name, and is right. May be repeated.",
        metavar="NAME",
        multiple=True,
    ),
    _option("seed", "The same seed gives the same results.", click.IntRange(0), "N", default=0),
    _option("scheduler", "Address of a Dask scheduler to work on.", metavar="ADDRESS"),
    _flag("quiet", "Print only warnings and errors."),
]
_PLOTS = [
    _each(
        "response",
        "A column to map: numbers or classes. May be repeated. [default: agb; of Level 4A, agbd]",
        "COLUMN",
    ),
    _each("units", "Its units, for totals and carbon: Mg/ha, or of several, agb=Mg/ha.", "TEXT"),
    _option("text", "A column of codes to read as classes.", metavar="COLUMN", multiple=True),
    _option("time", "The column of the plots' years or dates, to map change.", metavar="COLUMN"),
    _option(
        "crs",
        "The CRS that the plots' coordinates are in, such as EPSG:32619. For Level 4A, the map's.",
    ),
    _option(
        "radius",
        "Of the plots, in metres, or their column of radii. [default: their outlines, or 7.5]",
        _size,
        "M|COLUMN",
    ),
    _option(
        "plot-area",
        "The plots' square metres, or their column, if no radius or outline gives them.",
        _size,
        "M2|COLUMN",
    ),
    _option("x", "The column of eastings or longitudes, if it is not found.", metavar="COLUMN"),
    _option("y", "The column of northings or latitudes.", metavar="COLUMN"),
    _option("layer", "The plots' sheet or layer.", metavar="NAME"),
    _option("missing", "A value that means missing; may be repeated.", multiple=True),
    _option("date-format", "Of the plots' dates, such as %d/%m/%Y.", metavar="FORMAT"),
    _option("decimal", "The table's decimal mark, if it is in doubt.", metavar="MARK"),
    _option("encoding", "The table's code page, such as cp1250."),
    _flag("skip-unlocated", "Leave out plots without coordinates."),
]
_READING = [
    _option(
        "covariate", "A raster, or tiles; may be repeated.", _named, "NAME=PATH", multiple=True
    ),
    _option("classes", "A covariate whose numbers are classes.", metavar="NAME", multiple=True),
    _option("covariate-missing", "A value that means no data in them.", float, "N", multiple=True),
    _option(
        "signal",
        "A raster of many bands; may be repeated. With --time, 2021=NAME=PATH.",
        _dated(_named),
        "NAME=PATH",
        multiple=True,
    ),
    _option("mask", "A raster that is 0 or has no data outside the forest.", _raster, "PATH"),
    _option("mask-missing", "Another of its values that is not forest.", float, "N", multiple=True),
    _option("lidar-crs", "The LiDAR's CRS, if its files lack it and it is not the plots'."),
    _option("z-unit", "The unit of the LiDAR's heights, such as m or ft."),
    _option("lidar-missing", "A canopy raster's value for no data.", float, "N", multiple=True),
    _option(
        "lidar-nodata",
        "What a canopy raster's pixels without data are.",
        click.Choice(["ground", "unflown"]),
    ),
    _option("terrain", "A raster of the ground, to subtract from the clouds.", _raster, "PATH"),
    _option("normalize", "Whether the clouds' z is elevation.", click.Choice(["yes", "no"])),
    _option("keep-classes", "A class to count as it lies.", int, "N", multiple=True),
    _option("drop-classes", "A class to leave out; may be repeated.", int, "N", multiple=True),
    _option("min-returns", "A footprint with fewer has no profile.", click.IntRange(1), "N"),
]
_MODEL = [
    _option("bins", "Height bins in metres. [default: from the data]", _bins, "LOW:HIGH:STEP"),
    _option(
        "spacing",
        "Also fit on LiDAR every so many metres. [default: if it has gaps]",
        _POSITIVE,
        "M",
    ),
    _option("tolerance", "From a plot to its satellite footprint, at most.", _POSITIVE, "M"),
    _option(
        "quality-filter",
        "Whether to leave out satellites' poor footprints. [default: yes]",
        click.Choice(["yes", "no"]),
    ),
    _option(
        "groups",
        "A column of the plots or of the polygons, whose members share an offset. May be repeated.",
        metavar="COLUMN",
        multiple=True,
    ),
    _flag("no-stand-offsets", "Do not give each polygon of --area an offset of its own."),
    _choice("model", "For real forests, or the paper's.", "factors", "joint"),
    _option(
        "transform",
        "The scale on which the response is normal. [default: auto]",
        click.Choice(["auto", "none", "sqrt", "log", "power"]),
    ),
    _choice("method", "Sampling, or a quick approximation.", "nuts", "laplace"),
    _option(
        "draws", "For each chain. [default: until they agree]", click.IntRange(1, MAX_DRAWS), "N"
    ),
    _each("response-sd", "The plots' measurement errors; of several, agb=COLUMN.", "COLUMN"),
]
_RESOLUTION = _option(
    "resolution",
    "A pixel's side in metres, over which imagery is averaged. [default: 15; for footprints, 25]",
    _POSITIVE,
    "M",
)
_MAP = [
    _RESOLUTION,
    _ID,
    _AREA_LAYER,
    _choice(
        "estimator",
        "Of the .csv and .gpkg tables. The last two need randomly placed plots.",
        "model",
        "assisted",
        "plots",
    ),
    _option(
        "shared-error",
        "An error common to all plots, as from an allometry: 0.1 is 10%.",
        click.FloatRange(0, 1, max_open=True),
        "SHARE",
        default=0.0,
    ),
]
_REPORT = [
    _option(
        "interval",
        "The probability between the lower and the upper bounds. [default: 0.95]",
        _probability,
        "SHARE",
    ),
    _option(
        "strata",
        "For the design-based estimate, a column of both the plots and the polygons.",
        metavar="COLUMN",
    ),
    _option("clusters", "Likewise, the column of the plots' clusters.", metavar="COLUMN"),
    _option(
        "carbon-fraction",
        "The share of dry biomass that is carbon. [default: 0.47]",
        click.FloatRange(0, 1, min_open=True, max_open=True),
        "SHARE",
    ),
    _option("holdout", "Other plots, laid out alike, to validate with.", _existing, "FILE"),
    _option("title", "The report's heading."),
]


def _options(*options: Any) -> Callable[[Any], Any]:
    def decorate(command: Any) -> Any:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


class _Commands(click.Group):
    def main(self, *args: Any, **options: Any) -> Any:
        """On Windows, click would expand patterns and variables, even those in quotes."""
        options["windows_expand_args"] = False
        return super().main(*args, **options)


@click.group(
    cls=_Commands, context_settings={"show_default": True, "help_option_names": ["-h", "--help"]}
)
@click.version_option(package_name="xlidar")
def main() -> None:
    """Map forest biomass, with its uncertainty, from field plots or GEDI, LiDAR and imagery.

    \b
    xlidar map --plots plots.csv --crs EPSG:32619 --lidar tiles/ \\
        --area stands.gpkg --out results
    xlidar map --plots l4a/ --imagery sentinel.tif --area project.gpkg \\
        --out results
    """


@main.command("map")
@_options(*_SOURCES, *_AREA, *_RUN, *_PLOTS, *_READING, *_MODEL, *_MAP, *_REPORT)
def map_(**options: Any) -> None:
    """Fit and predict: from files to a map, a table and a report."""
    _run(options)


@main.command()
@_options(*_SOURCES, *_RUN, *_PLOTS, *_READING, *_MODEL, *_REPORT)
@_option("area", "Polygons to be mapped later, as groups and for their LiDAR.", _existing, "FILE")
@_ID
@_AREA_LAYER
@_RESOLUTION
def fit(**options: Any) -> None:
    """Fit a model, and write fit.zarr and report.html."""
    _run(options)


@main.command()
@_option("fit", "A saved fit, or its folder. [default: that in --out]", _existing, "PATH")
@_lidar("LiDAR of the area, if it is not the fit's.")
@_option("metrics", "A raster of the area's metrics, if it is not the fit's.", _raster, "PATH")
@_imagery("Imagery of the area, if it is not the fit's.")
@_option(
    "groups",
    "A grouping of the fit whose labels mean the same in these polygons, wherever they lie.",
    metavar="NAME[=COLUMN]",
    multiple=True,
)
@_flag("no-lidar", "Predict where there is no LiDAR at all.")
@click.option("--no-mask", help="Map without the fit's mask.", is_flag=True, default=None)
@_options(*_AREA, *_RUN, *_READING, *_MAP, *_REPORT)
def predict(**options: Any) -> None:
    """Take a saved fit to an area: a map, a table and a report.

    The LiDAR, its bins, the metrics, the imagery, the signals, the covariates and the mask are the
    fit's. For another area, name its files with --lidar, --metrics, --imagery, --signal,
    --covariate and --mask.
    """
    _run(options)


def _run(options: dict[str, Any]) -> None:
    if options["overwrite"] and options["resume"]:
        raise click.UsageError("Pass --overwrite to start again or --resume to go on, not both.")
    if "plots" in options and not (options["lidar"] or options["metrics"] or options["imagery"]):
        raise click.UsageError(
            "Missing option '--lidar', or '--metrics' or '--imagery' in its place."
        )
    if options["mask"] and options.get("no_mask"):
        raise click.UsageError("Pass --mask or --no-mask, not both.")
    if (
        "plots" in options
        and "estimator" not in options
        and options["resolution"]
        and not options["imagery"]
    ):
        raise click.UsageError("To fit, --resolution goes with --imagery. Give it to predict.")
    if lacking := [name for name in _NEEDED if find_spec(name) is None]:
        raise click.ClickException(f"The command needs {', '.join(lacking)}. Install xlidar[all].")
    # The libraries' objects last as long as the process, and seeking cycles in them takes seconds.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    context = click.get_current_context()
    given = {each.name: options[each.name] for each in context.command.params if each.name}
    messages = Messages(given, quiet=options["quiet"])
    with messages.listening(), accepting(options["accept"]), locked(Path(options["out"])):
        run_job(Job(str(context.command.name), given, messages))


if __name__ == "__main__":
    main(prog_name="xlidar")
