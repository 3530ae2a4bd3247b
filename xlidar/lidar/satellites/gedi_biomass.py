"""Read GEDI Level 4A as each shot's biomass, filtered as the mission does for its own maps.

`read_gedi` hands its Level 4A granules (HDF5 files) to `read_biomass`. Out comes a cube, the
Dataset that is fitted, with a site for each laser shot. It has the aboveground biomass density
`agbd`, its standard error, and its slopes: the relative change of the shot's biomass with each
independent error in the parameters of NASA's models. Shots share those errors, so totals need them.

A `FootprintCollector` gathers the shots one beam at a time, and counts those that are left out.
Throughout, `keep` marks the shots of a beam that are still in use.
"""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xlidar.cube import shot_quality
from xlidar.cube.variables import MODEL_ERROR
from xlidar.doubts import doubt
from xlidar.errors import InputError, warn
from xlidar.io import granules
from xlidar.io.granule_versions import advice_on_versions, edition_of
from xlidar.io.granules import Beam
from xlidar.lidar.satellites.collector import FootprintCollector, describe_shots, with_year
from xlidar.lidar.satellites.gedi_models import ModelErrors

_SLOPES = "agbd_model_error"  # the name of the cube's variable of slopes
_FLAG = "l4_quality_flag"  # the mission's quality flag in version 2
_FLAG_OF_VERSION_3 = "l4a_quality_flag_rel3"  # and in version 3
_OUTLIER_FLAG = "elev_highestreturn_outlier_flag"
# The tens of degrade_flag describe the pointing, and its units the position.
_MILD_DEGRADATION = [10 * tens + units for tens in (0, 1, 2, 3, 4, 6) for units in (0, 3, 8)]
_FAULTY_ALGORITHM = 10  # the setting that gave wrong biomass in version 2's first production
# For each variable, why a shot is left out, and the values that pass.
_FILTERS: dict[str, tuple[str, Callable[[np.ndarray], np.ndarray]]] = {
    _FLAG: ("failed by the mission", lambda flag: flag == 1),
    _FLAG_OF_VERSION_3: ("failed by the mission", lambda flag: flag == 1),
    "degrade_flag": (
        "with degraded pointing or position",
        lambda code: np.isin(code, _MILD_DEGRADATION),
    ),
    "degrade_include_flag": ("with degraded pointing or position", lambda flag: flag == 1),
    _OUTLIER_FLAG: ("on a stretch of orbit with outlying heights", lambda flag: flag == 0),
    "selected_algorithm": (
        "whose biomass is wrong in files that end in 01_V002",
        lambda setting: setting != _FAULTY_ALGORITHM,
    ),
}
_REASONS = {name: words for name, (words, _) in _FILTERS.items()} | {
    "no_biomass": "with a fill value for biomass",
    "sensitivity": "too weak to be sure of reaching the ground under rainforest",
}
_MOST_NAMED = 3  # files, in one message


def read_biomass(files: Sequence[Path], crs: Any, area: Any, quality_filter: bool) -> xr.Dataset:
    """Read the shots of Level 4A granules as a cube. The options are those of `read_gedi`."""
    blank = find_blank(files)
    usable = [path for path in files if path not in blank]
    version = _one_version(usable)
    collector = FootprintCollector(usable, None, crs, area, _REASONS)
    collector.count_unread("no_biomass", sum(blank.values()))
    errors = ModelErrors()
    for path in usable:
        with granules.open_beams(path) as beams:
            for beam in beams:
                _read_beam(beam, collector, errors, quality_filter)
    shots = with_year(collector.to_cube(source="GEDI L4A"))
    if with_shots := [path for path, count in blank.items() if count]:
        warn(f"{_no_biomass_in(with_shots)} The other granules were read.")
    errors.report_revisions(version)
    return _with_errors(shots, errors)


def find_blank(files: Sequence[Path]) -> dict[Path, int]:
    """Count the shots of each granule that has no biomass at all. Refuse if no granule has any."""
    blank = {}
    for path in files:
        with granules.open_beams(path) as beams:
            if not any(has_biomass(beam).any() for beam in beams):
                blank[path] = sum(beam.size for beam in beams)
    if len(blank) == len(files):
        raise InputError(
            f"{_no_biomass_in(files)} The mission gives none over sea or cloud. Fetch other "
            "granules that cross your area."
        )
    return blank


def has_biomass(beam: Beam) -> np.ndarray:
    """Which of a beam's shots have a biomass, and not a fill value."""
    return beam.numbers("agbd") >= 0


def _no_biomass_in(files: Sequence[Path]) -> str:
    names = ", ".join(map(str, files[:_MOST_NAMED]))
    more = f" and {len(files) - _MOST_NAMED:,} more" if len(files) > _MOST_NAMED else ""
    return f"No shot has a biomass in {names}{more}: agbd is empty, or only fill values (-9999)."


def _one_version(files: Sequence[Path]) -> int | None:
    """The granules' version, if any states it or shows it by its flag. A mix is refused."""
    versions: dict[int, Path] = {}
    for path in files:
        if (version := edition_of(path).version or _version_by_flag(path)) is not None:
            versions.setdefault(version, path)
    if len(versions) > 1:
        raise InputError(
            "The Level 4A granules are of different versions, whose biomass comes from different "
            f"models: {advice_on_versions(versions)}"
        )
    return next(iter(versions), None)


def _version_by_flag(path: Path) -> int | None:
    """Tell a granule's version from the name of its quality flag, or return None."""
    with granules.open_beams(path) as beams:
        if any(_FLAG_OF_VERSION_3 in beam for beam in beams):
            return 3
        return 2 if any(_FLAG in beam for beam in beams) else None


def _read_beam(
    beam: Beam, collector: FootprintCollector, errors: ModelErrors, quality_filter: bool
) -> None:
    """Add a beam's usable shots to `collector`, each with the key to its slopes in `errors`."""
    longitude = beam.numbers(beam.path_of("lon_lowestmode"))
    latitude = beam.numbers(beam.path_of("lat_lowestmode"))
    keep = collector.locate(longitude, latitude, np.ones(beam.size, dtype=bool))
    if keep.any():
        keep = collector.drop(keep, "no_biomass", has_biomass(beam))
    if quality_filter and keep.any():
        keep = _filter_by_flags(beam, keep, collector)
    if quality_filter and keep.any():
        keep = _filter_rainforest(beam, keep, latitude, collector)
    if not keep.any():
        return
    agbd = beam.numbers("agbd")
    agbd_sd, keys = errors.add(beam, keep, agbd)
    collector.add(
        beam,
        keep,
        agbd[keep, None],
        longitude=longitude,
        latitude=latitude,
        agbd=agbd,
        agbd_sd=agbd_sd,
        key=keys,
        **describe_shots(beam, beam.integers("shot_number", np.uint64)),
    )


def _filter_by_flags(beam: Beam, keep: np.ndarray, collector: FootprintCollector) -> np.ndarray:
    """Narrow `keep` by the quality flags of the beam's version.

    A granule that lacks one is refused, unless the user accepts "unfiltered".
    """
    edition = collector.editions[beam.path]
    if _FLAG_OF_VERSION_3 in beam or (edition.version == 3 and _FLAG not in beam):
        has_include_flag = beam.path_of("degrade_include_flag") in beam
        has_codes = beam.path_of("degrade_flag") in beam
        degrade = "degrade_flag" if has_codes and not has_include_flag else "degrade_include_flag"
        names = [_FLAG_OF_VERSION_3, degrade, _OUTLIER_FLAG]
    else:
        names = [_FLAG, "degrade_flag"]
        if edition.is_early:
            names.append("selected_algorithm")
    if absent := [name for name in names if beam.path_of(name) not in beam]:
        doubt(
            "unfiltered",
            f"{beam.path} lacks {' and '.join(absent)}, so shots with a wrong biomass or position "
            "cannot be told from good ones. Use a whole granule, or a subset that keeps the flags.",
        )
    for name in names:
        if name not in absent:
            _, passes = _FILTERS[name]
            keep = collector.drop(keep, name, passes(beam.numbers(beam.path_of(name))))
    return keep


def _filter_rainforest(
    beam: Beam, keep: np.ndarray, latitude: np.ndarray, collector: FootprintCollector
) -> np.ndarray:
    """Narrow `keep` by the higher sensitivity that tropical evergreen forest needs."""
    if "predict_stratum" not in beam:
        return keep
    rainforest = np.zeros(beam.size, dtype=bool)
    strata = beam.labels("predict_stratum", np.flatnonzero(keep))
    rainforest[keep] = shot_quality.is_rainforest_stratum(strata, latitude[keep])
    if "sensitivity" not in beam:
        collector.note_absent(["sensitivity"] if rainforest.any() else [])
        return keep
    is_enough = beam.numbers("sensitivity") >= shot_quality.needed_sensitivity(rainforest)
    return collector.drop(keep, "sensitivity", is_enough | ~rainforest)


def _with_errors(shots: xr.Dataset, errors: ModelErrors) -> xr.Dataset:
    """Give the biomass its attributes, and replace each shot's temporary key with its slopes."""
    shots["agbd"].attrs |= {"long_name": "aboveground biomass density", "units": "Mg/ha"}
    shots["agbd_sd"].attrs |= {"long_name": "error of one shot's biomass", "units": "Mg/ha"}
    slopes = errors.slopes(shots["key"].to_numpy())
    shots = shots.drop_vars("key")
    if slopes is None:
        return shots
    shots["agbd"].attrs[MODEL_ERROR] = _SLOPES
    return shots.assign({_SLOPES: slopes})
