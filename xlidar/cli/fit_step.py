"""The first step of the commands `fit` and `map`: from the input files to a saved fit.

It reads the plots, which may be a satellite's footprints, and the LiDAR, imagery and covariates at
them. Those make the cube, the xarray Dataset that a model is fitted on. The fit is saved as
`fit.zarr` with its recipe, a record of how the inputs were read (see `recipe.py`). `map_step.py`
goes on from there.
"""

import json
from typing import Any

import numpy as np
import xarray as xr
from click import ClickException

from xlidar.cli.design import check_strata
from xlidar.cli.groups import choose_groups, with_labels
from xlidar.cli.inputs import check_responses, check_table, in_cube, plot_area_name
from xlidar.cli.job import Job
from xlidar.cli.model_abilities import model_takes
from xlidar.cli.recipe import OF_THE_RUN, RECIPE
from xlidar.cli.results_folder import FIT
from xlidar.cli.spelling import by_response, responses
from xlidar.cube.plot_outlines import FOOTPRINT_AREA
from xlidar.cube.unlocated import is_located
from xlidar.cube.variables import TRACK
from xlidar.errors import warn, without_warnings
from xlidar.lidar.sites_and_cells import ADDED
from xlidar.lidar.sources.gaps import AreaSample

# Variables that a cube makes for itself, so no grouping may have their names.
_RESERVED_NAMES = (*ADDED, "mask", "match_distance", FOOTPRINT_AREA)


def fit_and_save(job: Job) -> None:
    """Read the plots and the remote sensing at them, fit, and save the fit with its recipe."""
    options = job.options
    sensing = job.sensing
    response_names = list(map(in_cube, responses(options)))
    job.messages.begin("Reading the inputs")
    footprint_choice = job.footprint_choice()
    plots = job.read_fitted(footprint_choice)
    check_responses(plots, options)
    plots = job.with_comparable_years(sensing.on_a_plane(plots))
    _check_mask(job, plots)
    if job.has_footprints:
        plots = footprint_choice.around_area(plots)
    check_table(plots, options)
    if not is_located(plots) and options.get("estimator", "model") != "model":
        raise ClickException(
            f"--estimator {options['estimator']} needs the plots' coordinates, to find those "
            "in each polygon. Give them, or leave it out."
        )
    if "strata" in options and job.area is not None:
        check_strata(job, plots[in_cube(options["strata"])].to_numpy())
    plots = job.with_sizes_and_metrics(plots, options["plots"])
    taken = [*_RESERVED_NAMES, *sensing.covariates.names, *sensing.signals]
    groups, plots = choose_groups(plots, job.area, options, taken)
    cube, bins = _build_cube(job, plots, response_names)
    footprint_summary = {}
    if job.has_footprints:
        cube = footprint_choice.keep(cube, "no_covariate", sensing.covariates.are_known(cube))
        cube = footprint_choice.with_any_imagery(cube, _is_plot(cube, response_names))
        footprint_summary = footprint_choice.summary(
            cube.isel(space=_is_plot(cube, response_names))
        )
    if job.imagery and job.imagery.years:
        years = cube[options["time"]].to_numpy()
        job.imagery.check_dates_are_measured(years, "footprint" if job.has_footprints else "plot")
    groups, cube = with_labels(cube, groups)
    covariates = sensing.covariates.names
    if job.metrics:
        job.metrics.check_varied(cube)
        cube, covariates[-1] = job.metrics.plainly_named(cube)

    job.results.begin()
    inputs = [f"{len(bins) - 1} bins up to {bins[-1]:g} m"] if bins else []
    inputs += [f"{len(job.metrics.labels)} metric(s)"] if job.metrics else []
    inputs += ["imagery"] if job.imagery else []
    for heading, text in footprint_summary.items():
        job.messages.say(f"{heading}: {text}")
    job.messages.step("Fitting", f"{', '.join(response_names)} on {' and '.join(inputs)}")
    for grouping in groups:
        job.messages.say(f"Groups: {grouping.describe()}")
    model_options: dict[str, Any] = {}
    if model_takes(options, "groups"):
        model_options["groups"] = [each.variable for each in groups]
    if model_takes(options, "plot_area"):
        model_options["plot_area"] = plot_area_name(options)
    signal = ["signal", *sensing.signals] if sensing.signals else "signal"
    error_columns = list(map(by_response(options, "response_sd").get, responses(options)))
    transform = options.get("transform", "auto")
    has_several = len(response_names) > 1
    fit = cube.lidarbhm.fit(
        **job.given("model", "time", "method", "draws", "seed"),
        transform=None if transform == "none" else transform,
        response=response_names if has_several else response_names[0],
        response_sd=error_columns if has_several else error_columns[0],
        signal=signal if bins else None,
        covariates=covariates,
        progress=not job.messages.quiet,
        **model_options,
    )
    fitted_labels = {each.name: each.labels for each in fit._data.schema.groups}
    if TRACK in fitted_labels.keys() - {each.variable for each in groups}:
        # The fit groups footprints by their track without being asked.
        job.messages.say("Groups: the satellite's tracks")
    recipe: dict[str, Any] = {
        "command": job.command,
        "options": {key: value for key, value in options.items() if key not in OF_THE_RUN},
        "kind": sensing.lidars[0].kind if bins else None,
        "bins": bins,
        "covariates": {key: (file, job.fingerprints[file]) for key, file in job.covariates.items()},
        "groups": [each.stored(fitted_labels[each.variable]) for each in groups],
        "warnings": job.messages.warnings,
    }
    if footprint_summary:
        recipe["footprints"] = footprint_summary
    if job.imagery:
        recipe["imagery"] = {path: job.fingerprints[path] for path in job.imagery.paths}
    if sensing.mask:
        recipe["mask"] = job.fingerprints[sensing.mask.path]
    if job.metrics:
        recipe["metrics"] = {
            "file": job.metrics.path,
            "fingerprint": job.fingerprints[job.metrics.path],
            "labels": job.metrics.labels,
        }
    fit.posterior = fit.posterior.assign_attrs({RECIPE: json.dumps(recipe)})
    job.messages.begin("Saving the fit")
    fit.save(job.results.folder / FIT)


def _check_mask(job: Job, plots: xr.Dataset) -> None:
    """Refuse a mask that cannot be the area's. Field plots outside its forest get a warning."""
    mask = job.sensing.mask
    if mask is None or not is_located(plots):
        return
    if job.area is not None:
        mask.check_covers(job.area, plots.rio.crs)
    if not job.has_footprints and (outside := (~mask.is_forest(plots)).sum()):
        warn(
            f"{outside:,} of {plots.sizes['space']:,} plots are not in the mask's forest. They "
            "are fitted all the same. Check that --mask is 1 in the forest, and 0 elsewhere."
        )


def _is_plot(cube: xr.Dataset, names: list[str]) -> np.ndarray:
    """Return which sites (site,) have a value of any of these responses."""
    return np.any([cube[name].notnull() for name in names], axis=0)


def _build_cube(
    job: Job, plots: xr.Dataset, response_names: list[str]
) -> tuple[xr.Dataset, list[float]]:
    """Return the Dataset to fit on, and the edges of its height bins (none without LiDAR)."""
    sensing = job.sensing
    if not is_located(plots):
        with without_warnings():  # Only to refuse a bad area before the fit.
            job.grids(sensing.crs_without_plots(), [])
        return plots, []
    area_sample = sensing.sample_area(plots)
    _read_ahead(job, plots, area_sample)
    if not sensing.lidars:
        return sensing.without_profiles(plots), []
    bins = job.options.get("bins") or sensing.choose_bins(plots)
    return sensing.cube(plots, bins, response_names, area_sample), bins


def _read_ahead(job: Job, plots: xr.Dataset, area_sample: AreaSample) -> None:
    """Check the later steps' inputs now. Then read the point clouds once for all the steps.

    `area_sample` is a sample of places in the area to be mapped.
    """
    crs = plots.rio.crs
    bins = job.options.get("bins")
    lidars = job.sensing.lidars
    job.sensing.check_rasters(plots, area_sample)
    with without_warnings():
        job.grids(crs, bins or [0, 1, 2])
        pixels = [job.pixels(crs)] if job.is_mapping else []
        holdouts = [job.held_out(crs)] if "holdout" in job.options else []
    probes = job.sensing.probes(area_sample)
    for lidar in lidars:
        files = f"{len(lidar.files):,} file(s)"
        job.messages.step(f"Reading {lidar.kind}", f"from {files} at {plots['x'].size:,} plots")
        is_mapped = lidar in (lidars[0], lidars[-1])  # Only the first and last dates are.
        other_places = (pixels if is_mapped else []) + holdouts
        lidar.read_ahead(plots, other_places + probes, bins, job.sensing.radius)
