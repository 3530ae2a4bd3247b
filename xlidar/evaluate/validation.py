"""A map's own test: the fit's data are left out as far from the rest as the map's places are.

`ground.py` samples the map, `validation_design.py` divides the sites, and `validation_run.py`
predicts each fold from the others. `map_scores.py` and `area_coverage.py` judge the predictions.
"""

from typing import Any

import numpy as np
import xarray as xr

from xlidar.cube.fit_data import FitData
from xlidar.cube.schema import Schema
from xlidar.errors import warn
from xlidar.evaluate.area_coverage import AreaCheck
from xlidar.evaluate.ground import TargetSample
from xlidar.evaluate.map_scores import CHECKS, GROUNDS, map_totals
from xlidar.evaluate.scores import scores_over
from xlidar.evaluate.validation_design import ValidationDesign
from xlidar.evaluate.validation_run import ValidationRun
from xlidar.inference.progress import progress_bar
from xlidar.options import check_interval, check_seed
from xlidar.predict.labels import keeping_warnings, provenance
from xlidar.threads import serial_blas
from xlidar.workers import gathering

_FAR_BEYOND = 3.0  # times as far from the data as the sites could be left out
_MAP_SCORES = ("rmspe", "r2", "coverage", "brier", "accuracy", "n")
_OF_AREAS = {  # in the order of an `AreaCheck`
    "area_coverage": "share of the left-out areas whose intervals held their means",
    "areas": "number of left-out areas",
    "too_narrow": "whether the areas' intervals miss more often than chance allows",
}
_DISTANCES = {
    "map_distance": "median distance from the map to the nearest plot, or LiDAR",
    "left_out_distance": "median distance from a left-out site to the nearest that was kept",
}


@keeping_warnings
@gathering(local=True)
def validate(fit: FitData, target: Any, *, interval: float, seed: Any, progress: Any) -> xr.Dataset:
    interval = check_interval(interval)
    seed = check_seed(seed)
    ground = TargetSample.spanned_by(fit) if target is None else TargetSample.of_target(fit, target)
    with serial_blas():
        design = ValidationDesign.of(fit, ground, seed)
        run = ValidationRun(fit, ground, design, interval, seed)
        with progress_bar("Validating", run.steps, bool(progress), unit="fold") as bar:
            trial, areas = run.results(bar)
        of_checks, of_grounds = map_totals(fit, trial, ground.lidar_share, interval)

    found = _labelled(fit.schema, of_checks, of_grounds, areas)
    found["lidar_share"] = (), ground.lidar_share, {"long_name": "share of the map with LiDAR"}
    units = fit.length_unit.name
    for (name, text), values in zip(_DISTANCES.items(), design.distances, strict=True):
        found[name] = "check", values, {"long_name": text, "units": units}
    _warn_if_beyond_reach(design.distances, units)
    coords = {"check": list(CHECKS), "ground": list(GROUNDS), "hectares": design.areas.hectares}
    return found.assign_coords(coords).assign_attrs(provenance(fit), interval=interval, seed=seed)


def _labelled(
    schema: Schema, of_checks: np.ndarray, of_grounds: np.ndarray, areas: list[list[AreaCheck]]
) -> xr.Dataset:
    """Every response's variables."""
    found = scores_over(schema, of_checks, "check")
    on_grounds = scores_over(schema, of_grounds, "ground")
    for outcome, checks in zip(schema.outcomes, areas, strict=True):
        prefix = schema.prefix(outcome.name)
        for name in _MAP_SCORES:
            if prefix + name in on_grounds:
                found[f"{prefix}map_{name}"] = on_grounds[prefix + name]
        for (name, text), values in zip(_OF_AREAS.items(), zip(*checks, strict=True), strict=True):
            found[prefix + name] = "hectares", np.array(values), {"long_name": text}
    return found


def _warn_if_beyond_reach(distances: np.ndarray, units: str) -> None:
    for kind, (of_map, reached) in zip(("plots", "LiDAR"), distances.T, strict=True):
        if of_map > _FAR_BEYOND * reached:
            warn(
                f"Half of the map is over {of_map:,.0f} {units} from the {kind}, but the data span "
                f"too little ground to be tested at more than about {reached:,.0f} {units}. The "
                "map's real error may be larger than this validation says."
            )
            return
