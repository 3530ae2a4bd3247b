"""The last step of every command: from a saved fit to maps, totals and reports.

It builds the area's grid for one date or two, and reads any held-out plots. It then writes the map
and the polygons' tables, the same for the change between two dates, and an HTML report on each. The
reports include `Fit.validate`, a cross-validation at the map's own distances from the data. For the
command `fit` there is no map, and only a report. `recipe` is the fit's record of how its inputs
were read (see `recipe.py`).
"""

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
from xlidar.evaluate.holdout import read_holdout
from xlidar.predict.change import Change
from xlidar.report.map_test import MapTest
from xlidar.report.workbook import write_workbook

# A smaller grid is kept in memory, so its checks, map and validation read it only once.
_HELD_BYTES = 2**29


class _Mapped(NamedTuple):
    """The results that a report is made from. The command `fit` has none of them."""

    maps: xr.Dataset | None = None
    areas: xr.Dataset | None = None  # the polygons' estimates by the model
    by_design: xr.Dataset | str | None = None  # the design-based ones, or why there are none
    workbook: str = ""  # the name of the Excel file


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
    for grouping in groups:
        grids = list(map(grouping.add_to_grid, grids))
    holdout = _holdout(job, fit, recipe, crs, groups)
    job.results.begin()
    if holdout is not None:  # Refuse it now, and not after the map.
        with without_warnings():
            read_holdout(fit._data, holdout)
    if not all(map(job.results.has, job.names)):
        grids = list(map(partial(_in_memory_if_small, job), grids))
        reports = {REPORT: _map_latest(job, fit, grids[-1]) if grids else _Mapped()}
        if len(grids) > 1:
            reports[CHANGE_REPORT] = _map_change(job, fit, *grids)
        validation = _validate(job, fit, grids[-1] if grids else None)
        _warn_if_too_narrow(job, fit, validation)
        for name, mapped in reports.items():
            _report(job, name, fit, mapped, holdout, validation)


def _check_area(job: Job, recipe: dict[str, Any], crs: Any) -> None:
    """Warn, or refuse, if the mask or the imagery does not suit the area."""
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
    """Return the plots of `--holdout` with their groups and remote sensing, or None."""
    if "holdout" not in job.options:
        return None
    if job.sensing.is_airborne and recipe["command"] is None:
        raise ClickException("--holdout needs a fit of this command, which has a --radius.")
    columns = [str(grouping.groups.column) for grouping in groups if grouping.groups.is_of_plots]
    plots = job.held_out(crs, columns, is_fit_located=fit._data.schema.is_located)
    for grouping in groups:
        plots = grouping.add_to_plots(plots)
    return job.sensing.holdout(plots, recipe["bins"])


def _in_memory_if_small(job: Job, grid: xr.Dataset) -> xr.Dataset:
    """Read a grid's LiDAR or imagery into memory now, unless it is large or on a cluster."""
    is_costly = "signal" in grid or job.imagery
    if not is_costly or grid.nbytes >= _HELD_BYTES or "scheduler" in job.options:
        return grid
    with progress(job, f"Reading the area's {'LiDAR' if 'signal' in grid else 'imagery'}"):
        return grid.persist()


def _validate(job: Job, fit: xlidar.Fit, grid: xr.Dataset | None) -> xr.Dataset | str:
    """Cross-validate the fit for this grid. If that cannot be done, return the reason as text."""
    job.messages.step("Testing the map", "on data that are left out")
    options = job.given("interval", "seed")
    try:
        return fit.validate(grid, **options, progress=not job.messages.quiet)
    except InputError as error:
        job.messages.advise(f"The map cannot be tested. {job.messages.plain(error)}")
        return job.messages.plain(error)


def _warn_if_too_narrow(job: Job, fit: xlidar.Fit, validation: xr.Dataset | str) -> None:
    """Warn if the validation found the intervals too narrow, as not everyone reads the report."""
    for response, test in zip(
        fit._data.schema.responses, MapTest.of_each(fit._data, validation), strict=True
    ):
        if test and (warning := test.warning(response.name)):
            job.messages.advise(warning)


def _map_latest(job: Job, fit: xlidar.Fit, grid: xr.Dataset) -> _Mapped:
    """Write the map of the latest date, and its polygons' tables.

    The tables hold the estimates of `--estimator`, but the report always gets the model's too.
    """
    job.messages.step("Mapping", f"{grid.sizes['x']:,} by {grid.sizes['y']:,} pixels")
    lazy = fit.predict(grid, support=True, **job.given("interval"))
    maps, areas, design_based = map_and_total(job, MAPS, fit._data, grid, lazy)
    _write_tables(job, MAPS, areas if job.options["estimator"] == "model" else design_based)
    return _Mapped(maps, areas, design_based, MAPS[-1])


def _map_change(job: Job, fit: xlidar.Fit, *grids: xr.Dataset) -> _Mapped:
    """Write the map and the tables of the change between two grids."""
    job.messages.step("Mapping the change")
    before, after = job.sensing.comparable(grids)
    lazy = fit.change(before, after, **job.given("interval"))
    maps, areas, _ = map_and_total(job, CHANGES, Change.of(fit._data, before), after, lazy)
    _write_tables(job, CHANGES, areas)
    return _Mapped(maps, areas, "A change is estimated by the model alone.", CHANGES[-1])


def _write_tables(job: Job, names: Sequence[str], areas: Any) -> None:
    """Write the CSV file and the GeoPackage among `names`.

    A resumed job writes them again, so that they agree with the report.
    """
    job.messages.begin("Writing the tables")
    for name in (each for each in names if each.endswith((".csv", ".gpkg"))):
        areas.lidarbhm.to_table(job.results.folder / name, overwrite=job.results.has(name))


def _report(
    job: Job, name: str, fit: xlidar.Fit, mapped: _Mapped, holdout: Any, validation: Any
) -> None:
    """Write a report, and first any workbook that goes with it."""
    job.messages.step(f"Writing {name}")
    maps, areas, design_based, workbook = mapped
    if areas is not None:
        write_workbook(job.results.folder / workbook, fit._data, areas, design_based, validation)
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
        by_design=design_based,
        **job.given("title", "carbon_fraction"),
        inputs={heading: text for heading, text in inputs.items() if text},
        warnings=job.messages.warnings,
        overwrite=job.results.has(name),
    )
