"""The options of the commands `map`, `fit` and `predict`, with their help.

Each option is a click decorator. They are listed by topic, and the three lists at the end give each
command's options in the order in which `--help` shows them. `__main__.py` attaches those lists to
the commands. `option_values.py` checks each value alone, and `job.py` checks them together.
"""

from collections.abc import Callable, Sequence
from typing import Any

import click

from xlidar.cli.option_values import (
    absolute_path,
    bin_edges,
    existing_path,
    named_raster,
    optionally_dated,
    plots_path,
    probability,
    raster_path,
    size_or_column,
)
from xlidar.limits import MAX_DRAWS

_POSITIVE = click.FloatRange(0, min_open=True)


def _unwrap_single(_context: Any, _option: Any, values: tuple[str, ...]) -> Any:
    """Return a repeatable option's only value by itself, as the Python interface takes it."""
    return values[0] if len(values) == 1 else values


def _option(name: str, help: str, kind: Any = str, metavar: str | None = None, **more: Any) -> Any:
    """Declare `--name`. `kind` is a type, or a function that converts the typed text."""
    return click.option(f"--{name}", help=help, type=kind, metavar=metavar, **more)


def _one_or_several(name: str, help: str, metavar: str, **more: Any) -> Any:
    """Declare an option whose value is a string if it is given once, and otherwise a tuple."""
    return _option(name, help, metavar=metavar, multiple=True, callback=_unwrap_single, **more)


def _flag(name: str, help: str) -> Any:
    return click.option(f"--{name}", help=help, is_flag=True)


def _choice(name: str, help: str, *choices: str) -> Any:
    """Declare an option that takes one of `choices`. The first is the default."""
    return _option(name, help, click.Choice(choices), default=choices[0])


def _lidar(help: str) -> Any:
    help += " A file, a folder or a quoted pattern; may be repeated. With --time, 2021=PATH."
    return _option("lidar", help, optionally_dated(absolute_path), "PATH", multiple=True)


def _imagery(help: str) -> Any:
    help += " A file, a folder or a quoted pattern; may be repeated. For change, 2021=PATH."
    return _option("imagery", help, optionally_dated(raster_path), "[DATE=]PATH", multiple=True)


# The files that a model is fitted on.
_SOURCES = [
    _option(
        "plots",
        "Table or vector file of field plots; or GEDI Level 4A granules, as a file, a folder or a "
        "quoted pattern.",
        plots_path,
        "PATH",
        required=True,
    ),
    _lidar("Point clouds, canopy height rasters, or GEDI or ICESat-2 granules."),
    _option(
        "metrics",
        "A raster of LiDAR metrics with named bands, beside --lidar or in its place. The plots' "
        "columns of those names are used.",
        raster_path,
        "PATH",
    ),
    _imagery("Bands that cover the map, such as Sentinel's, beside --lidar or in its place."),
]
_AREA = [
    _option(
        "area", "Polygons to map and total, such as stands.", existing_path, "FILE", required=True
    )
]
_AREA_LAYER = _option("area-layer", "The polygons' layer, if the file has several.", metavar="NAME")
_ID = _option("id", "The polygons' column that names them.", metavar="COLUMN")
# Where the results go, and how the job runs.
_RUN = [
    _option("out", "Folder for the results.", absolute_path, "FOLDER", required=True),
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
# How to read the table of plots.
_PLOT_TABLE = [
    _one_or_several(
        "response",
        "A column to map: numbers or classes. May be repeated. [default: agb; of Level 4A, agbd]",
        "COLUMN",
    ),
    _one_or_several(
        "units", "Its units, for totals and carbon: Mg/ha, or of several, agb=Mg/ha.", "TEXT"
    ),
    _option("text", "A column of codes to read as classes.", metavar="COLUMN", multiple=True),
    _option("time", "The column of the plots' years or dates, to map change.", metavar="COLUMN"),
    _option(
        "crs",
        "The CRS that the plots' coordinates are in, such as EPSG:32619. For Level 4A, the map's.",
    ),
    _option(
        "radius",
        "Of the plots, in metres, or their column of radii. [default: their outlines, or 7.5]",
        size_or_column,
        "M|COLUMN",
    ),
    _option(
        "plot-area",
        "The plots' square metres, or their column, if no radius or outline gives them.",
        size_or_column,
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
# Further rasters, and how to read them and the LiDAR.
_RASTERS_AND_LIDAR = [
    _option(
        "covariate",
        "A raster, or tiles; may be repeated.",
        named_raster,
        "NAME=PATH",
        multiple=True,
    ),
    _option("classes", "A covariate whose numbers are classes.", metavar="NAME", multiple=True),
    _option("covariate-missing", "A value that means no data in them.", float, "N", multiple=True),
    _option(
        "signal",
        "A raster of many bands; may be repeated. With --time, 2021=NAME=PATH.",
        optionally_dated(named_raster),
        "NAME=PATH",
        multiple=True,
    ),
    _option("mask", "A raster that is 0 or has no data outside the forest.", raster_path, "PATH"),
    _option("mask-missing", "Another of its values that is not forest.", float, "N", multiple=True),
    _option("lidar-crs", "The LiDAR's CRS, if its files lack it and it is not the plots'."),
    _option("z-unit", "The unit of the LiDAR's heights, such as m or ft."),
    _option("lidar-missing", "A canopy raster's value for no data.", float, "N", multiple=True),
    _option(
        "lidar-nodata",
        "What a canopy raster's pixels without data are.",
        click.Choice(["ground", "unflown"]),
    ),
    _option("terrain", "A raster of the ground, to subtract from the clouds.", raster_path, "PATH"),
    _option("normalize", "Whether the clouds' z is elevation.", click.Choice(["yes", "no"])),
    _option("keep-classes", "A class to count as it lies.", int, "N", multiple=True),
    _option("drop-classes", "A class to leave out; may be repeated.", int, "N", multiple=True),
    _option("min-returns", "A footprint with fewer has no profile.", click.IntRange(1), "N"),
]
# What is fitted, and how.
_MODEL = [
    _option("bins", "Height bins in metres. [default: from the data]", bin_edges, "LOW:HIGH:STEP"),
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
    _one_or_several(
        "response-sd", "The plots' measurement errors; of several, agb=COLUMN.", "COLUMN"
    ),
]
_RESOLUTION = _option(
    "resolution",
    "A pixel's side in metres, over which imagery is averaged. [default: 15; for footprints, 25]",
    _POSITIVE,
    "M",
)
# The map's pixels, and the polygons' totals.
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
# The intervals, the design-based estimate and the report.
_REPORT = [
    _option(
        "interval",
        "The probability between the lower and the upper bounds. [default: 0.95]",
        probability,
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
    _option("holdout", "Other plots, laid out alike, to validate with.", existing_path, "FILE"),
    _option("title", "The report's heading."),
]

MAP_OPTIONS = [
    *_SOURCES,
    *_AREA,
    *_RUN,
    *_PLOT_TABLE,
    *_RASTERS_AND_LIDAR,
    *_MODEL,
    *_MAP,
    *_REPORT,
]
FIT_OPTIONS = [
    *_SOURCES,
    *_RUN,
    *_PLOT_TABLE,
    *_RASTERS_AND_LIDAR,
    *_MODEL,
    *_REPORT,
    _option(
        "area", "Polygons to be mapped later, as groups and for their LiDAR.", existing_path, "FILE"
    ),
    _ID,
    _AREA_LAYER,
    _RESOLUTION,
]
PREDICT_OPTIONS = [
    _option("fit", "A saved fit, or its folder. [default: that in --out]", existing_path, "PATH"),
    _lidar("LiDAR of the area, if it is not the fit's."),
    _option(
        "metrics", "A raster of the area's metrics, if it is not the fit's.", raster_path, "PATH"
    ),
    _imagery("Imagery of the area, if it is not the fit's."),
    _option(
        "groups",
        "A grouping of the fit whose labels mean the same in these polygons, wherever they lie.",
        metavar="NAME[=COLUMN]",
        multiple=True,
    ),
    _flag("no-lidar", "Predict where there is no LiDAR at all."),
    click.option("--no-mask", help="Map without the fit's mask.", is_flag=True, default=None),
    *_AREA,
    *_RUN,
    *_RASTERS_AND_LIDAR,
    *_MAP,
    *_REPORT,
]


def with_options(options: Sequence[Any]) -> Callable[[Any], Any]:
    """Return a decorator that gives a command these options, in this order."""

    def decorate(command: Any) -> Any:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate
