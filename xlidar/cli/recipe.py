"""A fit's recipe: the record of how the command read its inputs.

`fit_step.py` saves the recipe with the fit, as JSON. `predict` must read the area's LiDAR and
rasters just as the fit's were read, so it inherits options and files from the recipe, through the
`inherit_` functions here. A file is inherited only if its fingerprint, a hash, is unchanged.

A recipe is a dict. It has the `command` line and its `options`; the `kind` of LiDAR and the edges
of its height `bins`; the `covariates`, `imagery`, `mask` and `metrics` with their fingerprints; the
`groups`; a summary of any satellite `footprints`; and the fit's `warnings`. A fit's `schema` has
the names and units of its variables.
"""

import json
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from click import ClickException

from xlidar.cli.inputs import TABLE_OPTIONS, find_imagery
from xlidar.cli.messages import as_typed, flag
from xlidar.cli.results_folder import fingerprint
from xlidar.cli.spelling import split_date
from xlidar.cube.fit_data import observed_cube
from xlidar.cube.schema import Schema
from xlidar.errors import InputError
from xlidar.fit import Fit
from xlidar.lidar.sources.flights import Flight
from xlidar.lidar.sources.footprint_choice import WIDTH
from xlidar.lidar.sources.imagery import Imagery
from xlidar.lidar.sources.metrics import Metrics, metric_labels

RECIPE = "command"  # the posterior's attribute that holds it
OF_THE_RUN = ("out", "overwrite", "resume", "scheduler", "quiet")  # options that change no result
_LIDAR_FILE_OPTIONS = (  # inherited only together with the fit's own LiDAR files
    *("lidar", "lidar_crs", "lidar_missing", "lidar_nodata"),
    *("z_unit", "terrain", "normalize"),
)
_INHERITED = (  # always, unless they are given again
    *("response", "response_sd", "units", "time", "radius", "classes", "covariate_missing"),
    *("drop_classes", "keep_classes", "min_returns", "plot_area"),
)


def recipe_of(fit: Fit) -> dict[str, Any]:
    """Return a fit's recipe, with its `crs` and the labels of the `bands` of its further signals.

    A fit that was made in Python has no recipe, so one is made up from what its data show.
    """
    observed = observed_cube(fit._data)
    spectra = {name: data for name, data in observed.items() if data.ndim > 1 and name != "signal"}
    bands = {name: data[data.dims[1]].values.tolist() for name, data in spectra.items()}
    schema = fit._data.schema
    from_data = {"crs": observed.rio.crs if schema.is_located else None, "bands": bands}
    if RECIPE in fit.posterior.attrs:
        return json.loads(fit.posterior.attrs[RECIPE]) | from_data
    time = {"time": schema.time} if schema.time else {}
    if time and not schema.signal and not _imagery_in(schema):
        raise ClickException(
            "This fit was made in Python, and has a time but no profiles or imagery, so the "
            "command has no date to map. Predict from it in Python."
        )
    rasters = [each.name for each in schema.covariates if not each.band]
    return from_data | {
        "command": None,
        "options": {"response": [each.name for each in schema.responses]} | time,
        "kind": None,
        "bins": _even_bins(observed) if schema.signal else [],
        "covariates": {name: ("", "") for name in rasters if name != schema.time},
        "warnings": [],
    }


def _imagery_in(schema: Schema) -> dict[str, float]:
    """The fit's variables of imagery, each with the metres that it was averaged over."""
    return {
        covariate.band.variable: covariate.resolution
        for covariate in schema.covariates
        if covariate.band and covariate.resolution
    }


def _even_bins(observed: xr.Dataset) -> list[float]:
    """Return the edges of the height bins from their centres, which must be evenly spaced."""
    centres = np.sort(observed["height"].to_numpy())
    widths = np.diff(centres)
    if not widths.size or not np.allclose(widths, widths[0]) or "signal" not in observed:
        raise ClickException(
            "This fit was made in Python, and its profiles are not a `signal` in even bins, so "
            "LiDAR cannot be read to match. Predict from it in Python."
        )
    return np.append(centres - widths[0] / 2, centres[-1] + widths[0] / 2).tolist()


def command_line(command: str, options: dict[str, Any]) -> str:
    """The command that repeats a job, with its defaults spelt out."""
    words = ["xlidar", command]
    for name, value in options.items():
        if name == "bins" and value:
            value = ",".join(map(str, value))
        for each in value if isinstance(value, tuple) else [value]:
            if name not in OF_THE_RUN and each is not None and each is not False:
                words += [flag(name)] if each is True else [flag(name), str(each)]
    return as_typed([*words, "--out", "results"])


def inherit_options(recipe: dict[str, Any], options: dict[str, Any]) -> dict[str, Any]:
    """Return `options` with the fit's filled in.

    Its further signals (`--signal`) are inherited only together with its LiDAR, and not for another
    area's.
    """
    inherited = [*_INHERITED, *TABLE_OPTIONS]
    if "lidar" not in options:
        inherited += [*_LIDAR_FILE_OPTIONS, *["signal"] * (not options["no_lidar"])]
    return {key: value for key, value in recipe["options"].items() if key in inherited} | options


def inherit_accepted(recipe: dict[str, Any], options: dict[str, Any]) -> list[str]:
    """Return the names that the fit was given with `--accept`, unless other files are now read."""
    has_other_files = any(options[key] for key in ("lidar", "metrics", "imagery", "mask"))
    return [] if has_other_files else recipe["options"].get("accept", [])


def inherit_resolution(recipe: dict[str, Any], schema: Schema) -> float | None:
    """A pixel's side in metres, if the fit's imagery or its footprints were read for one."""
    if recipe.get("imagery") or recipe.get("footprints"):
        return float(recipe["options"].get("resolution", WIDTH))
    return max(_imagery_in(schema).values(), default=None)


def inherit_imagery(
    recipe: dict[str, Any], schema: Schema, options: dict[str, Any]
) -> Imagery | None:
    """Return the imagery that is given, or else the fit's own, averaged as the fit's was.

    If the fit's own is taken, it is also added to `options`.
    """
    if not (resolutions := _imagery_in(schema)):
        if "imagery" in options:
            raise ClickException("The fit has no imagery. Leave out --imagery, or fit again.")
        return None
    if len(set(resolutions.values())) > 1:
        raise ClickException(
            "This fit was made in Python, and its imagery has several resolutions. Predict from it "
            "in Python."
        )
    if "imagery" not in options:
        fingerprints = recipe.get("imagery", {})
        changed = [
            path for path, saved in fingerprints.items() if not _is_unchanged(Path(path), saved)
        ]
        if changed or not fingerprints:
            lost = f", and {changed[0]} has moved or changed since" if changed else ""
            raise ClickException(f"The fit used imagery{lost}. Pass --imagery PATH.")
        options["imagery"] = recipe["options"]["imagery"]
    was_dated = any(split_date(each)[0] for each in recipe["options"].get("imagery", ()))
    if was_dated and not any(split_date(each)[0] for each in options["imagery"]):
        raise ClickException(
            "The fit's imagery had dates, so this needs them: --imagery 2021=PATH."
        )
    imagery = find_imagery(options, max(resolutions.values()))
    assert imagery is not None
    return imagery.named(list(resolutions))


def inherit_mask(recipe: dict[str, Any], options: dict[str, Any]) -> dict[str, Any]:
    """The options of the fit's mask, unless another is given, or none is wanted."""
    if "mask" in options or "no_mask" in options or not recipe.get("mask"):
        return {}
    fit_options = recipe["options"]
    if not _is_unchanged(Path(fit_options["mask"]), recipe["mask"]):
        raise ClickException(
            f"The fit used a mask, and {fit_options['mask']} has moved or changed since. Pass "
            "--mask PATH, or --no-mask."
        )
    return {
        key: fit_options[key]
        for key in ("mask", "mask_missing")
        if key in fit_options and key not in options
    }


def inherit_covariates(recipe: dict[str, Any], given: dict[str, str]) -> dict[str, str]:
    """Return the path of each fitted covariate: the one that is given, or else the fit's own."""
    _check_known("covariate", given, recipe["covariates"])
    paths = dict(given)
    for name, (file, saved_fingerprint) in recipe["covariates"].items():
        if name not in given and not (file and _is_unchanged(Path(file), saved_fingerprint)):
            lost = f", and {file} has moved or changed since" if file else ""
            raise ClickException(f"The fit used {name}{lost}. Pass --covariate {name}=PATH.")
        paths.setdefault(name, file)
    return paths


def inherit_metrics(
    recipe: dict[str, Any], schema: Schema, options: dict[str, Any]
) -> Metrics | None:
    """Return the LiDAR metrics that were fitted, from the given raster or else the fit's own."""
    bands = [each for each in schema.bands if each.variable not in _imagery_in(schema)]
    if not bands:
        if "metrics" in options:
            raise ClickException("The fit has no metrics. Leave out --metrics, or fit again.")
        return None
    (variable, dims), *others = {(each.variable, each.dims) for each in bands}
    if others or len(dims) > 1:
        raise ClickException(
            "This fit was made in Python, and the bands of its covariates are not those of one "
            "raster. Predict from it in Python."
        )
    fitted = recipe.get("metrics") or {"file": "", "fingerprint": "", "labels": []}
    file = fitted["file"]
    if "metrics" not in options and not (file and _is_unchanged(Path(file), fitted["fingerprint"])):
        lost = f", and {file} has moved or changed since" if file else ""
        raise ClickException(f"The fit used metrics{lost}. Pass --metrics PATH.")
    path = options.get("metrics", file)
    fitted_count = len(fitted["labels"])
    given_count = len(metric_labels(path))
    if fitted_count != given_count and fitted_count and all(map(str.isdigit, fitted["labels"])):
        raise ClickException(
            f"The fit's metrics are {fitted_count} bands without names, and {path} has "
            f"{given_count}. Give a raster with the same bands, in the same order."
        )
    labels = tuple(each.labels[0] for each in bands)
    return Metrics(path, labels, options.get("covariate_missing", ()), variable, dims[0])


def _is_unchanged(path: Path, saved_fingerprint: str) -> bool:
    try:
        return fingerprint(path) == saved_fingerprint
    except InputError:
        return False


def check_flight(recipe: dict[str, Any], flight: Flight, options: dict[str, Any]) -> None:
    """Refuse LiDAR or signals, of one date, that are not of the kind that was fitted."""
    lidar = flight.lidar
    if not recipe["bins"]:
        if lidar is not None:
            raise ClickException(
                "The fit has no profiles. Leave out --lidar, or fit again with it."
            )
    elif lidar is None:
        if not options["no_lidar"] and recipe["kind"] is None:
            raise ClickException("The fit does not name its LiDAR. Pass --lidar or --no-lidar.")
    elif recipe["kind"] not in (None, lidar.kind):
        raise ClickException(
            f"The fit is of {recipe['kind']}, and --lidar has {lidar.kind}, whose "
            "profiles differ. Fit again on these."
        )
    elif lidar.is_satellite and [*options["lidar"]] != recipe["options"].get("lidar"):
        raise ClickException(
            f"{lidar.kind} inform a map through its fit. Fit again, or pass --no-lidar."
        )
    _check_known("signal", flight.signals, recipe["bands"])


def _check_known(kind: str, given: dict[str, str], fitted: dict[str, Any]) -> None:
    """Refuse a covariate or a signal whose name the fit does not have."""
    if unknown := [name for name in given if name not in fitted]:
        known = ", ".join(fitted) or "none"
        raise ClickException(f"The fit has no {kind} {unknown[0]}. It has {known}.")
