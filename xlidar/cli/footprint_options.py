"""Defaults and checks for a job whose `--plots` are satellite footprints, not field plots.

GEDI is a LiDAR on the space station. Its Level 4A product gives a biomass for each footprint (or
shot), in files called granules, and those footprints can stand in for plots. This module recognises
such input, fills in the options that it implies, refuses those that suit only a table of plots, and
reads the granules. `job.py` calls it.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from click import ClickException

from xlidar.cli.inputs import TABLE_OPTIONS, table_columns
from xlidar.cli.messages import flag
from xlidar.cli.spelling import by_response, responses, split_date
from xlidar.cube.variables import FOOTPRINT_LABELS, TRACK
from xlidar.cube.years import as_years
from xlidar.geo.paths import find_files
from xlidar.io.granules import SUFFIXES
from xlidar.lidar.satellites.biomass_granules import is_level_4a
from xlidar.lidar.sources.footprint_choice import WIDTH, FootprintChoice
from xlidar.lidar.sources.imagery import blaming

PLOTS_PIXEL = 15.0  # metres along a pixel of a map from field plots

_RESPONSE = "agbd"  # Level 4A's name for aboveground biomass density
_TIME = "year"


def granules_in(path: str) -> list[Path]:
    """Return the Level 4A granules that a path means, or none if it is a table of plots."""
    if is_level_4a(path):
        return find_files(path, SUFFIXES)
    if Path(path).suffix.lower() in SUFFIXES or _has_other_granules(Path(path)):
        raise ClickException(
            f"{path} has no GEDI Level 4A granule, which is the only kind with a biomass. Give "
            "other granules as --lidar, beside a table of field plots."
        )
    return []


def _has_other_granules(path: Path) -> bool:
    """Whether the path is a pattern, or a folder of granules.

    A folder may also be a vector file.
    """
    if not path.exists():
        return True
    return path.is_dir() and any(each.suffix.lower() in SUFFIXES for each in path.iterdir())


def is_table_of_footprints(options: Mapping[str, Any]) -> bool:
    """Whether `--plots` is a table of footprints, in a job that has imagery and no LiDAR.

    Such a table is known by a column that only a satellite has, such as its track.
    """
    if "imagery" not in options or "lidar" in options:
        return False
    return any(name in FOOTPRINT_LABELS for name in table_columns(options["plots"], options))


def defaults(
    options: Mapping[str, Any], *, are_granules: bool, are_footprints: bool
) -> dict[str, Any]:
    """Return the defaults for a new fit, and the options whose values follow from granules."""
    settled: dict[str, Any] = {
        "response": options.get("response", _RESPONSE if are_granules else "agb"),
        "resolution": options.get("resolution", WIDTH if are_footprints else PLOTS_PIXEL),
    }
    if not are_granules:
        return settled
    _check_options({**options, **settled})
    if "groups" in options:  # The fit groups by track without being asked.
        settled["groups"] = tuple(each for each in options["groups"] if each != TRACK)
    if "lidar" in options:
        settled["radius"] = options.get("radius", WIDTH / 2)
    lidar_dates, imagery_dates = (_dates(options, key) for key in ("lidar", "imagery"))
    if "time" in options or lidar_dates or len(imagery_dates) > 1:
        settled["time"] = _TIME
    elif imagery_dates:  # One date shows no change.
        settled["imagery"] = tuple(split_date(each)[1] for each in options["imagery"])
    return settled


def read_granules(
    key: str, files: list[Path], choice: FootprintChoice, crs: Any, options: Mapping[str, Any]
) -> xr.Dataset:
    """Read the footprints that `choice` keeps. In a job with a time, their dates are in years.

    `key` is the option that named the files, "plots" or "holdout", for any error to cite.
    """
    with blaming(key):
        shots = choice.read(files, crs, is_filtered=options.get("quality_filter") != "no")
    if "time" not in options:
        return shots
    shots = choice.keep(shots, "no_date", shots["time"].notnull().to_numpy())
    years = np.asarray(as_years(shots["time"].variable, "time"))
    return shots.drop_vars([_TIME, "time"]).assign({options["time"]: ("space", years)})


def _dates(options: Mapping[str, Any], key: str) -> set[str]:
    """Return the distinct dates in an option's values of the form DATE=PATH."""
    return {split_date(each)[0] for each in options.get(key, ())} - {""}


def _check_options(options: Mapping[str, Any]) -> None:
    """Refuse options that granules cannot have.

    Those for reading a table are allowed beside `--holdout`, which may be one.
    """
    allowed = {
        "response": (responses(options), [_RESPONSE]),
        "units": ([*by_response(options, "units").values()], ["Mg/ha"]),
        "response_sd": ([*by_response(options, "response_sd").values()], [f"{_RESPONSE}_sd"]),
        "time": ([options.get("time", _TIME)], [_TIME, "time"]),
        "clusters": ([options.get("clusters", TRACK)], [TRACK, "beam", _TIME]),
    }
    for key, (given, permitted) in allowed.items():
        if refused := [each for each in given if each not in permitted]:
            raise ClickException(
                f"Level 4A granules take {flag(key)} {permitted[0]}, and not {refused[0]}. "
                "Leave it out."
            )
    table_options = [key for key in TABLE_OPTIONS if key != "crs" and "holdout" not in options]
    table_options += ["radius"] if isinstance(options.get("radius"), str) else []
    for key in (*table_options, "plot_area", "strata"):
        if options.get(key):
            raise ClickException(
                f"{flag(key)} is for a table of plots, and --plots has Level 4A granules. Leave "
                "it out."
            )
