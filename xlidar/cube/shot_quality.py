"""Decide which GEDI shots are good enough for biomass, by the mission's own rules.

The same rules serve the readers of granules (GEDI's HDF5 files) and of tables exported from them.
In go GEDI's variables, one value for each shot, and out come booleans. `sensitivity` is the densest
canopy cover through which a shot could still detect the ground. `pft_class` is the plant functional
type.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

# The names of the main quality flag, by product. The first that is present counts. Version 3 has
# one flag by its own rules (rel3), and one by those of version 2.
QUALITY_FLAGS = {
    "L2A": ("l2a_quality_flag_rel3", "quality_flag", "l2a_quality_flag", "l2a_quality_flag_rel2"),
    "L2B": ("l2b_quality_flag_rel3", "l2b_quality_flag", "l2b_quality_flag_rel2"),
}
LAND_COVER = ("leaf_off_flag", "landsat_water_persistence", "urban_proportion")

# Why a shot is left out, by the variable that says so.
REASONS = {
    **{flag: "failed by the mission" for flags in QUALITY_FLAGS.values() for flag in flags},
    "degrade_flag": "with degraded pointing or position",
    "sensitivity": "too weak to be sure of reaching the ground",
    "leaf_off_flag": "in the leaf-off season",
    "landsat_water_persistence": "over water",
    "urban_proportion": "over urban land",
}

_SENSITIVITY, _TROPICAL_SENSITIVITY = 0.95, 0.98  # the least that a shot needs
_ROUNDING = 1e-6  # granules store single precision
_WATER_PERCENT, _URBAN_PERCENT = 10, 50  # a shot fails from these values up
_EVERGREEN_NEEDLELEAF, _EVERGREEN_BROADLEAF = 1, 2  # in pft_class
_REGIONS = {"Eu": 1, "NAs": 2, "Au": 3, "Af": 4, "SAs": 5, "SA": 6, "NAm": 7}  # in region_class
_TEMPERATE_REGIONS = (1, 2, 3, 7)  # Europe, North Asia, Australasia and North America
_TROPIC = 23.44  # degrees of latitude


def failures(flag: str, variable: Callable[[str], Any]) -> dict[str, Any]:
    """Return, for each variable, which shots fail on it. A value that is not known fails nothing.

    `variable` gives a GEDI variable by name, as floats that may be lazy, or NaN if it is absent.
    `flag` is the name of the main quality flag.
    """
    quality = variable(flag)
    sensitivity = variable("sensitivity")
    plant_type = variable("pft_class")
    is_evergreen = np.isin(plant_type, (_EVERGREEN_NEEDLELEAF, _EVERGREEN_BROADLEAF))
    rainforest = is_rainforest(plant_type, variable("region_class"), variable("lat_lowestmode"))
    needed = needed_sensitivity(rainforest)
    return {
        flag: (quality != 1) & ~np.isnan(quality),
        "degrade_flag": np.abs(variable("degrade_flag")) > 0,
        "sensitivity": (sensitivity < needed) | (sensitivity > 1),
        "leaf_off_flag": (variable("leaf_off_flag") == 1) & ~is_evergreen,
        "landsat_water_persistence": _reaches(
            variable("landsat_water_persistence"), _WATER_PERCENT
        ),
        "urban_proportion": _reaches(variable("urban_proportion"), _URBAN_PERCENT),
    }


def is_rainforest(plants: Any, region: Any, latitude: Any) -> Any:
    """Which shots are in tropical evergreen forest, from `pft_class` and `region_class`."""
    from_equator = np.abs(latitude)
    is_temperate = np.isin(region, _TEMPERATE_REGIONS) & ~(from_equator < _TROPIC)
    is_temperate = is_temperate | np.isnan(region) & (from_equator >= _TROPIC)
    return (plants == _EVERGREEN_BROADLEAF) & ~is_temperate


def is_rainforest_stratum(strata: np.ndarray, latitude: np.ndarray) -> np.ndarray:
    """Which shots are in tropical evergreen forest, from Level 4A's `predict_stratum`.

    A stratum joins a plant type and a region, as in "EBT_SA": evergreen broadleaf trees in South
    America.
    """
    plants = [_EVERGREEN_BROADLEAF if name.startswith("EBT_") else np.nan for name in strata]
    regions = [_REGIONS.get(name.partition("_")[2], np.nan) for name in strata]
    return is_rainforest(np.array(plants), np.array(regions), latitude)


def needed_sensitivity(rainforest: Any) -> Any:
    """The least sensitivity that serves for biomass, given which shots are in rainforest."""
    return np.where(rainforest, _TROPICAL_SENSITIVITY, _SENSITIVITY) - _ROUNDING


def _reaches(percent: Any, limit: float) -> Any:
    """Whether a valid percentage is at least `limit`."""
    return (percent >= limit) & (percent <= 100)  # 255 is the fill value
