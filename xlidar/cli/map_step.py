"""The last step of every command: from a saved fit to maps, totals and reports."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import xarray as xr
from click import ClickException

import xlidar
from xlidar.cli.design import check_design
from xlidar.cli.fitted_groups import FittedGroups, fitted_groups
from xlidar.cli.job import Job
from xlidar.cli.one_pass import map_and_total, progress
from xlidar.cli.recipe import recipe_of
from xlidar.cli.results_folder import CHANGE_REPORT, CHANGES, MAPS, REPORT
from xlidar.errors import InputError, without_warnings
from xlidar.evaluate.measurements import read_holdout
from xlidar.predict.change import Change
from xlidar.report.map_test import MapTest
from xlidar.report.workbook import write_workbook

_HELD_BYTES = 2**29  # of a grid that is read only once, for its checks and its validation too


class _Mapped(NamedTuple):
    """What a report is made from. That of `fit` has none of it."""

    maps: xr.Dataset | None = None
    areas: xr.Dataset | None = None  # the model's
    by_design: xr.Dataset | str | None = None  # or the reason why there is no such estimate
    workbook: str = ""  # its name


def map_and_report(job: Job, fit: xlidar.Fit) -> None:
    """Write whichever maps, tables and reports the job still lacks."""
    recipe = recipe_of(fit)
    for line in recipe["warnings"]:
        job.messages.warn(line)
    crs = recipe["crs"] or job.sensing.crs_without_plots()
    if job.saved is None and job.metrics:
        job.keep_fitted_metrics(fit, recipe)
    if job.is_mapping:
        job.messages.begin("Checking the area")
        _check_area(job, recipe, crs)
        check_design(job, fit)
    groups = _fitted_groups(job, fit, recipe, crs)
    grids = job.grids(crs, recipe["bins"])
    for each in groups:
        grids = list(map(each.add_to_grid, grids))
    holdout = _holdout(job, fit, recipe, crs, groups)
    job.results.begin()
    if holdout is not None:  # Refuse it now, and not after the map.
        with without_warnings():
            read_holdout(fit._data, holdout)
    if not all(map(job.results.has, job.names)):
        grids = list(map(partial(_held, job), grids))
        reports = {REPORT: _map(job, fit, grids[-1]) if grids else _Mapped()}
        if len(grids) > 1:
            reports[CHANGE_REPORT] = _change(job, fit, *grids)
        validation = _validate(job, fit, grids[-1] if grids else None)
        _warn_if_too_narrow(job, fit, validation)
        for name, mapped in reports.items():
            _report(job, name, fit, mapped, holdout, validation)


def _check_area(job: Job, recipe: dict[str, Any], crs: Any) -> None:
    """Speak up if the mask or the imagery does not suit the area."""
    if job.sensing.mask:
        job.sensing.mask.check_covers(job.area, crs)
    elif recipe.get("mask") and recipe.get("footprints"):
        job.messages.warn(
            "The fit has only the footprints in its mask's forest, so this map takes all the area "
            "for forest, and may be far too high elsewhere. Pass --mask."
        )
    if job.imagery:
        job.imagery.warn_if_short_of(job.area, crs)


def _fitted_groups(
    job: Job, fit: xlidar.Fit, recipe: dict[str, Any], crs: Any
) -> list[FittedGroups]:
    named = job.options.get("groups", ()) if job.saved else ()
    stored = recipe.get("groups", [])
    return fitted_groups(fit._data.schema.groups, stored, job.area, named, crs)


def _holdout(
    job: Job, fit: xlidar.Fit, recipe: dict[str, Any], crs: Any, groups: list[FittedGroups]
) -> xr.Dataset | None:
    if "holdout" not in job.options:
        return None
    if job.sensing.is_airborne and recipe["command"] is None:
        raise ClickException("--holdout needs a fit of this command, which has a --radius.")
    columns = [str(each.groups.column) for each in groups if each.groups.is_of_plots]
    plots = job.held_out(crs, columns, is_fit_located=fit._data.schema.is_located)
    for each in groups:
        plots = each.add_to_plots(plots)
    return job.sensing.holdout(plots, recipe["bins"])


def _held(job: Job, grid: xr.Dataset) -> xr.Dataset:
    is_costly = "signal" in grid or job.imagery
    if not is_costly or grid.nbytes >= _HELD_BYTES or "scheduler" in job.options:
        return grid
    with progress(job, f"Reading the area's {'LiDAR' if 'signal' in grid else 'imagery'}"):
        return grid.persist()


def _validate(job: Job, fit: xlidar.Fit, grid: xr.Dataset | None) -> xr.Dataset | str:
    """The map's own test; or, for the report, why there can be none."""
    job.messages.step("Testing the map", "on data that are left out")
    options = job.given("interval", "seed")
    try:
        return fit.validate(grid, **options, progress=not job.messages.quiet)
    except InputError as error:
        job.messages.advise(f"The map cannot be tested. {job.messages.plain(error)}")
        return job.messages.plain(error)


def _warn_if_too_narrow(job: Job, fit: xlidar.Fit, validation: xr.Dataset | str) -> None:
    """Whoever takes only the map and the tables must learn of it too."""
    for outcome, test in zip(
        fit._data.schema.outcomes, MapTest.of_each(fit._data, validation), strict=True
    ):
        if test and (warning := test.warning(outcome.name)):
            job.messages.advise(warning)


def _map(job: Job, fit: xlidar.Fit, grid: xr.Dataset) -> _Mapped:
    """The report has the model's areas. The tables have those of `--estimator`."""
    job.messages.step("Mapping", f"{grid.sizes['x']:,} by {grid.sizes['y']:,} pixels")
    lazy = fit.predict(grid, support=True, **job.given("interval"))
    maps, areas, designed = map_and_total(job, MAPS, fit._data, grid, lazy)
    _write_tables(job, MAPS, areas if job.options["estimator"] == "model" else designed)
    return _Mapped(maps, areas, designed, MAPS[-1])


def _change(job: Job, fit: xlidar.Fit, *grids: xr.Dataset) -> _Mapped:
    job.messages.step("Mapping the change")
    before, after = job.sensing.comparable(grids)
    lazy = fit.change(before, after, **job.given("interval"))
    maps, areas, _ = map_and_total(job, CHANGES, Change.of(fit._data, before), after, lazy)
    _write_tables(job, CHANGES, areas)
    return _Mapped(maps, areas, "A change is estimated by the model alone.", CHANGES[-1])


def _write_tables(job: Job, names: Sequence[str], areas: Any) -> None:
    """Those with every column. They are written anew, to agree with the report."""
    job.messages.begin("Writing the tables")
    for name in (each for each in names if each.endswith((".csv", ".gpkg"))):
        areas.lidarbhm.to_table(job.results.folder / name, overwrite=job.results.has(name))


def _report(
    job: Job, name: str, fit: xlidar.Fit, mapped: _Mapped, holdout: Any, validation: Any
) -> None:
    """Write a report, and first any workbook that goes with it."""
    job.messages.step(f"Writing {name}")
    maps, areas, designed, workbook = mapped
    if areas is not None:
        write_workbook(job.results.folder / workbook, fit._data, areas, designed, validation)
    recipe = recipe_of(fit)
    lidars = job.sensing.lidars
    files = sum(len(each.files) for each in lidars)
    inputs = {
        "Command": job.command,
        "Command of the fit": recipe["command"] if job.saved else None,
        "LiDAR": lidars and f"{lidars[0].kind}, in {files:,} file(s)",
        "Edges of the bins (m)": ", ".join(f"{edge:g}" for edge in recipe["bins"]),
        "Metrics": job.metrics and ", ".join(sorted(job.metrics.labels)),
        "Imagery": job.imagery and job.imagery.describe(),
        "Mask of the forest": job.options.get("mask"),
        **recipe.get("footprints", {}),
    }
    fit.report(
        job.results.folder / name,
        maps,
        areas,
        holdout,
        validation=validation,
        by_design=designed,
        **job.given("title", "carbon_fraction"),
        inputs={key: each for key, each in inputs.items() if each},
        warnings=job.messages.warnings,
        overwrite=job.results.has(name),
    )
