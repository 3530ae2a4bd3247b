"""Test a map by leaving the fit's data out as far from the rest as the map's places are.

This is `Fit.validate`, a spatial cross-validation with no refit. In go a fit and the target, the
grid or points to be mapped. Out comes a Dataset of scores for two checks (on left-out plots, and on
left-out LiDAR), for ground with LiDAR and without, and the coverage of the intervals of areas of
several sizes.

`target_sample.py` samples the map, `validation_design.py` divides the fitted sites into folds, and
`validation_run.py` predicts each fold from the others. `map_scores.py` and `area_coverage.py` judge
the predictions.
"""

from typing import Any

import numpy as np
import xarray as xr

from xlidar.cube.fit_data import FitData
from xlidar.cube.schema import Schema
from xlidar.errors import warn
from xlidar.evaluate.area_coverage import AreaCheck
from xlidar.evaluate.map_scores import CHECKS, GROUNDS, map_totals
from xlidar.evaluate.scores import scores_over
from xlidar.evaluate.target_sample import TargetSample
from xlidar.evaluate.validation_design import ValidationDesign
from xlidar.evaluate.validation_run import ValidationRun
from xlidar.inference.progress import progress_bar
from xlidar.options import check_interval, check_seed
from xlidar.predict.labels import keeping_warnings, provenance
from xlidar.threads import serial_blas
from xlidar.workers import gathering

_FAR_BEYOND = 3.0  # warn if the map is this many times as far from the data as the test reached
# Those that are also given for each kind of ground.
_MAP_SCORES = ("rmspe", "r2", "coverage", "brier", "accuracy", "n")
_AREA_VARIABLES = {  # in the order of an `AreaCheck`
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
    """Run the test. With no `target`, the map is taken to be the fitted sites' convex hull."""
    interval = check_interval(interval)
    seed = check_seed(seed)
    target_sample = (
        TargetSample.spanned_by(fit) if target is None else TargetSample.of_target(fit, target)
    )
    with serial_blas():
        design = ValidationDesign.of(fit, target_sample, seed)
        run = ValidationRun(fit, target_sample, design, interval, seed)
        with progress_bar("Validating", run.steps, bool(progress), unit="fold") as bar:
            predictions, areas = run.results(bar)
        check_sums, ground_sums = map_totals(fit, predictions, target_sample.lidar_share, interval)

    result = _labelled(fit.schema, check_sums, ground_sums, areas)
    result["lidar_share"] = (
        (),
        target_sample.lidar_share,
        {"long_name": "share of the map with LiDAR"},
    )
    units = fit.length_unit.name
    for (name, text), values in zip(_DISTANCES.items(), design.distances, strict=True):
        result[name] = "check", values, {"long_name": text, "units": units}
    _warn_if_beyond_reach(design.distances, units)
    coords = {"check": list(CHECKS), "ground": list(GROUNDS), "hectares": design.areas.hectares}
    return result.assign_coords(coords).assign_attrs(provenance(fit), interval=interval, seed=seed)


def _labelled(
    schema: Schema, check_sums: np.ndarray, ground_sums: np.ndarray, areas: list[list[AreaCheck]]
) -> xr.Dataset:
    """Return every response's scores and checks of areas, as named variables."""
    result = scores_over(schema, check_sums, "check")
    ground_scores = scores_over(schema, ground_sums, "ground")
    for response, checks in zip(schema.responses, areas, strict=True):
        prefix = schema.prefix(response.name)
        for name in _MAP_SCORES:
            if prefix + name in ground_scores:
                result[f"{prefix}map_{name}"] = ground_scores[prefix + name]
        for (name, text), values in zip(
            _AREA_VARIABLES.items(), zip(*checks, strict=True), strict=True
        ):
            result[prefix + name] = "hectares", np.array(values), {"long_name": text}
    return result


def _warn_if_beyond_reach(distances: np.ndarray, units: str) -> None:
    """Warn if the map lies much farther from the data than any site could be left out."""
    for kind, (map_distance, tested_distance) in zip(("plots", "LiDAR"), distances.T, strict=True):
        if map_distance > _FAR_BEYOND * tested_distance:
            warn(
                f"Half of the map is over {map_distance:,.0f} {units} from the {kind}, but the "
                "data span too little ground to be tested at more than about "
                f"{tested_distance:,.0f} {units}. The map's real error may be larger than this "
                "validation says."
            )
            return
