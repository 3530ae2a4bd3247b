"""When `--plots` is satellite footprints: their defaults, and the options that cannot apply."""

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
from xlidar.lidar.sources.footprints import WIDTH, FootprintChoice
from xlidar.lidar.sources.imagery import blaming

PLOTS_PIXEL = 15.0  # metres along a pixel of a map from field plots

_RESPONSE, _TIME = "agbd", "year"


def granules_in(path: str) -> list[Path]:
    """The Level 4A granules that a path means. There are none if it is a table."""
    if is_level_4a(path):
        return find_files(path, SUFFIXES)
    if Path(path).suffix.lower() in SUFFIXES or _has_other_granules(Path(path)):
        raise ClickException(
            f"{path} has no GEDI Level 4A granule, which is the only kind with a biomass. Give "
            "other granules as --lidar, beside a table of field plots."
        )
    return []


def _has_other_granules(path: Path) -> bool:
    """Whether it is a pattern or a folder of granules. A folder may also be a vector file."""
    if not path.exists():
        return True
    return path.is_dir() and any(each.suffix.lower() in SUFFIXES for each in path.iterdir())


def is_table_of_footprints(options: Mapping[str, Any]) -> bool:
    """Whether the plots' table labels its rows as a satellite does, in a job of imagery alone."""
    if "imagery" not in options or "lidar" in options:
        return False
    return any(name in FOOTPRINT_LABELS for name in table_columns(options["plots"], options))


def defaults(
    options: Mapping[str, Any], *, are_granules: bool, are_footprints: bool
) -> dict[str, Any]:
    """The options of a new fit that were not given, or that granules settle."""
    found: dict[str, Any] = {
        "response": options.get("response", _RESPONSE if are_granules else "agb"),
        "resolution": options.get("resolution", WIDTH if are_footprints else PLOTS_PIXEL),
    }
    if not are_granules:
        return found
    _check_options({**options, **found})
    if "groups" in options:  # The fit takes the tracks unasked.
        found["groups"] = tuple(each for each in options["groups"] if each != TRACK)
    if "lidar" in options:
        found["radius"] = options.get("radius", WIDTH / 2)
    of_lidar, of_imagery = (_dates(options, key) for key in ("lidar", "imagery"))
    if "time" in options or of_lidar or len(of_imagery) > 1:
        found["time"] = _TIME
    elif of_imagery:  # One date shows no change.
        found["imagery"] = tuple(split_date(each)[1] for each in options["imagery"])
    return found


def read_granules(
    key: str, files: list[Path], choice: FootprintChoice, crs: Any, options: Mapping[str, Any]
) -> xr.Dataset:
    """The shots of the option `key`. In a job with a time, they have their dates in years."""
    with blaming(key):
        shots = choice.read(files, crs, is_filtered=options.get("quality_filter") != "no")
    if "time" not in options:
        return shots
    shots = choice.keep(shots, "no_date", shots["time"].notnull().to_numpy())
    years = np.asarray(as_years(shots["time"].variable, "time"))
    return shots.drop_vars([_TIME, "time"]).assign({options["time"]: ("space", years)})


def _dates(options: Mapping[str, Any], key: str) -> set[str]:
    return {split_date(each)[0] for each in options.get(key, ())} - {""}


def _check_options(options: Mapping[str, Any]) -> None:
    """Refuse the options of a table, unless a holdout may need them."""
    allowed = {
        "response": (responses(options), [_RESPONSE]),
        "units": ([*by_response(options, "units").values()], ["Mg/ha"]),
        "response_sd": ([*by_response(options, "response_sd").values()], [f"{_RESPONSE}_sd"]),
        "time": ([options.get("time", _TIME)], [_TIME, "time"]),
        "clusters": ([options.get("clusters", TRACK)], [TRACK, "beam", _TIME]),
    }
    for key, (given, known) in allowed.items():
        if others := [each for each in given if each not in known]:
            raise ClickException(
                f"Level 4A granules take {flag(key)} {known[0]}, and not {others[0]}. Leave it out."
            )
    of_tables = [key for key in TABLE_OPTIONS if key != "crs" and "holdout" not in options]
    of_tables += ["radius"] if isinstance(options.get("radius"), str) else []
    for key in (*of_tables, "plot_area", "strata"):
        if options.get(key):
            raise ClickException(
                f"{flag(key)} is for a table of plots, and --plots has Level 4A granules. Leave "
                "it out."
            )
