"""`Fit.report`: gathering the parts of the HTML report, and filling its template with them.

In goes a fit, with any of its results: `maps` from `predict`; `areas`, the estimates for polygons
from `aggregate`; `by_design`, design-based estimates for the same ground; a `validation` from
`validate`; and a `holdout` of plots kept out of the fit. Each is checked to come from this fit, by
the fit's fingerprint, a hash that results carry. Out comes one self-contained HTML file.

The other modules of `report/` work out the numbers and pictures, and `templates/` has the wording.
A fit's `parts` are fits of each of its responses alone. A doubt is a check of the input that stops
the work unless the user accepts it by name.
"""

import math
import os
import platform
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cache, partial
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
import xarray as xr

from xlidar import extras
from xlidar.cube.fit_data import FitData
from xlidar.cube.nouns import noun_of_fit
from xlidar.cube.schema import Category
from xlidar.cube.variables import TRACK, find
from xlidar.doubts import DOUBTS, accepted_in, accepted_now
from xlidar.errors import InputError, recording, warn
from xlidar.evaluate.overview import Overview, covariate_names
from xlidar.evaluate.validation import validate
from xlidar.inference.diagnostics import complaints, summary_table
from xlidar.io.area_tables import check_free
from xlidar.io.migrations import upgraded_areas
from xlidar.io.stored_names import with_own_names
from xlidar.io.stores import as_store_error, replacing
from xlidar.options import check_choice, check_flag
from xlidar.plot.maps import is_change
from xlidar.predict.estimators import SOURCES
from xlidar.report import rounding
from xlidar.report.map_test import MapTest
from xlidar.report.map_views import MapViews, name_in
from xlidar.report.notes import findings, reader_notes
from xlidar.report.plot_scores import PlotScores, plot_spacing, score_plots
from xlidar.report.quantities import Quantity, quantities_of, units_of
from xlidar.report.stocks import Carbon, Stocks
from xlidar.version import __version__

_LIBRARIES = ("numpy", "scipy", "numba", "xarray")  # that the numbers depend on
_USUAL_INTERVAL = 0.95
# The functions of `rounding.py` that the templates use.
_FILTERS = ("known", "number", "roughly", "percent", "cover", "margin")


class _ResponseSection(NamedTuple):
    """What the page says of one response, apart from its maps."""

    quantity: Quantity
    units_stated: bool
    categories: tuple[Category, ...]
    plots: np.ndarray  # the plots' values, or their indices among the categories
    shared_error: float | None  # the error common to all plots, from any Monte Carlo draws of them
    has_nasa_error: bool  # whether its totals carry the error of the model behind GEDI's biomass
    carbon: Carbon | None
    stocks: Stocks | None  # the model's estimates for the areas
    by_design: Stocks | None
    test: MapTest | None
    scores: PlotScores | None

    @classmethod
    def of(cls, whole: FitData, fit: FitData, quantity: Quantity, *results: Any) -> Self:
        """`fit` is one response's part of `whole`. `results` are the fields from `carbon` on."""
        schema = fit.schema
        sites = fit.model.sites
        return cls(
            quantity,
            bool(schema.units.get(schema.response)),
            schema.categories,
            sites.response[sites.has_plot],
            schema.shared_errors.get(schema.response),
            schema.response in whole.model_errors,
            *results,
        )


def write_report(
    fit: FitData,
    path: Any,
    maps: Any,
    areas: Any,
    holdout: Any,
    *,
    validation: Any,
    by_design: Any,
    title: Any,
    biomass: Any,
    carbon_fraction: Any,
    inputs: Any,
    warnings: Any,
    overwrite: Any,
    progress: Any,
) -> None:
    """Check what `Fit.report` was given, work out the parts of the page, and write it."""
    template = _template()
    target = _checked_path(path, overwrite)
    if not isinstance(inputs, Mapping | None):
        raise InputError(f"inputs must map names to values; got {inputs!r:.80}.")
    carbon = _carbon(fit, biomass, carbon_fraction)
    progress = check_flag("progress", progress)
    none_for_each = [None] * len(fit.parts)

    with recording() as area_warnings:
        areas = None if areas is None else _checked_result(fit, "areas", areas, area_warnings)
        stocks: Any = none_for_each if areas is None else Stocks.of_each(fit, areas)
    design_stocks: Any = none_for_each
    if not isinstance(by_design, str | None):
        design_stocks = _design_based_stocks(fit, by_design, areas, stocks)
    with recording() as map_warnings:
        maps = None if maps is None else _checked_result(fit, "maps", maps, map_warnings)
        views = None if maps is None else MapViews.of(fit, maps, areas)
    interval = _interval_of(areas, maps, validation)
    with recording() as validation_warnings:
        if validation is None:
            validation = _validate(fit, interval, progress=progress)
        tests = MapTest.of_each(fit, validation, _lidar_share(stocks[0], views))
        scores = score_plots(fit, holdout, interval, is_map_tested=any(tests))
    warnings_by_step = {
        "Fit": _fit_warnings(fit),
        "Map": map_warnings + (views.warnings if views else []),
        "Areas": area_warnings,
        "Validation": validation_warnings + (_stored_warnings(validation) if any(tests) else []),
        "Other steps": _given_warnings(warnings),
    }
    messages = _distinct_warnings(warnings_by_step)
    untimed = fit.posterior.copy()  # so that the same work gives the same file
    untimed.attrs.pop("seconds", None)
    by_response = quantities_of(fit), carbon, stocks, design_stocks, tests, scores
    page = template.render(
        **_description(fit),
        title=title and str(title),
        parts=list(map(partial(_ResponseSection.of, fit), fit.parts, *by_response)),
        maps=views,
        interval=interval,
        no_design=findings(by_design) if isinstance(by_design, str) else None,
        no_test=findings(validation) if isinstance(validation, str) else None,
        warnings=messages,
        notes=reader_notes(line for _, line in messages),
        accepted=_accepted_doubts(fit.posterior, maps, areas, by_design, validation),
        inputs=[(str(key), _as_text(value)) for key, value in (inputs or {}).items()],
        overview=Overview.of(replace(fit, posterior=untimed), interval).sections,
        fit=untimed.attrs,
        fingerprint=fit.fingerprint(),
        version=__version__,
        libraries={"Python": platform.python_version()}
        | {library: metadata.version(library) for library in _LIBRARIES},
    )
    with replacing(target) as staging, as_store_error(target):
        staging.write_text(page, encoding="utf-8", errors="backslashreplace")


def _validate(fit: FitData, interval: float, *, progress: bool) -> xr.Dataset | str:
    """Validate the map over the ground that the data span, or else say why that cannot be done."""
    try:
        return validate(fit, None, interval=interval, seed=0, progress=progress)
    except InputError as error:
        return str(error)


def _lidar_share(stocks: Stocks | None, views: MapViews | None) -> float:
    """Return the share of the ground with LiDAR: that of the areas at one date, or of the map.

    It is NaN if neither tells it.
    """
    whole = stocks.whole if stocks and "time_before" not in stocks.attrs else None
    share = float((whole or {}).get("lidar_share", math.nan))
    if math.isnan(share) and views and views.blind_share is not None:
        return 1 - views.blind_share
    return share


def _description(fit: FitData) -> dict[str, Any]:
    """What the fit was made from, by the names that the templates use."""
    noun = noun_of_fit(fit)
    by_track = noun == "footprint" and TRACK in fit.schema.groupings
    return {
        "noun": noun,
        "causes": {key: text.replace("plot", noun) for key, text in SOURCES.items()},
        "spectra": [each.name for each in fit.schema.spectra],
        "has_profiles": bool(fit.schema.signal),
        "located": fit.schema.is_located,
        "covariates": covariate_names(fit.schema),
        "groups": [name for name in fit.schema.groupings if not (by_track and name == TRACK)],
        "by_track": by_track,
        "timed": fit.schema.time is not None,
        "length_unit": fit.length_unit.name,
        "spacing": plot_spacing(fit),
    }


def _design_based_stocks(
    fit: FitData, by_design: Any, areas: xr.Dataset | None, stocks: Any
) -> list[Stocks]:
    """Read the design-based estimates, and check that their ground and interval are the model's."""
    by_design = _checked_result(fit, "by_design", by_design, [])
    if by_design.attrs.get("estimator") == "model":
        raise InputError('by_design must come from the estimator "assisted" or "plots".')
    if areas is None or areas.attrs.get("estimator", "model") != "model" or is_change(areas):
        raise InputError("by_design stands beside the model's fit.aggregate. Pass that as areas.")
    for key in ("interval", "time"):
        if by_design.attrs.get(key) != areas.attrs.get(key):
            raise InputError(f"by_design and areas differ in their {key}. Give both the same.")
    design_stocks = Stocks.of_each(fit, by_design)
    wholes = [each[0].whole or {} for each in (design_stocks, stocks)]
    sizes: list[Any] = [each.get("hectares", each.get("points")) for each in wholes]
    if None not in sizes and not math.isclose(*sizes, rel_tol=0.005):
        raise InputError("by_design and areas are not for the same ground. Give both the same.")
    return design_stocks


def _checked_path(path: Any, overwrite: Any) -> Path:
    """Return the report's path, after checking that it is a local HTML file that may be written."""
    local = isinstance(path, str | os.PathLike) and "://" not in str(path)
    if not local or Path(path).suffix.lower() not in (".html", ".htm"):
        raise InputError(f"A report is written to a local .html file, not to {path!r:.80}.")
    target = Path(path).expanduser().resolve()
    with as_store_error(target):
        check_free(target, check_flag("overwrite", overwrite))
    return target


def _interval_of(*results: Any) -> float:
    """The interval of the first result that records one, so that the page validates the same."""
    for result in results:
        if isinstance(result, xr.Dataset) and "interval" in result.attrs:
            return float(result.attrs["interval"])
    return _USUAL_INTERVAL


def _carbon(fit: FitData, biomass: Any, fraction: Any) -> list[Carbon | None]:
    """Return each response's conversion to carbon, or None for one that is not biomass.

    `biomass` is the names of the responses that are, a flag for all of them, or None to judge by
    their names.
    """
    amounts = [response.name for response in fit.schema.responses if not response.categories]
    if isinstance(biomass, str | list | tuple):
        biomass = [biomass] if isinstance(biomass, str) else biomass
        for name in biomass:
            check_choice("biomass", name, amounts)
    elif biomass is not None:
        biomass = amounts if check_flag("biomass", biomass) else []
    conversions = []
    for part in fit.parts:
        name = part.schema.response
        is_biomass = None if biomass is None and name in amounts else name in (biomass or ())
        conversions.append(Carbon.of(name, units_of(part), is_biomass, fraction))
    return conversions


def _checked_result(fit: FitData, role: str, result: Any, record: list[str]) -> xr.Dataset:
    """Check that a result is this fit's and is complete, and add its warnings to `record`.

    `role` names the argument that it was given as. It is returned in the present format.
    """
    call, dim = ("predict", "x") if role == "maps" else ("aggregate", "area")
    if not isinstance(result, xr.Dataset) or dim not in {*result.dims, *result.coords}:
        raise InputError(f"{role} must be the Dataset of fit.{call}; got {result!r:.80}.")
    result = upgraded_areas(with_own_names(result))
    if "xlidar_fit" not in result.attrs:
        warn(f"The {role} do not say which fit they come from, so they are taken on trust.")
    elif result.attrs["xlidar_fit"] != fit.fingerprint():
        raise InputError(f"The {role} come from another fit. Make them with this one's {call}.")
    hint = f"Pass all that fit.{'change' if is_change(result) else call} gives."
    for name, _, categories in fit.schema.responses:
        wanted = ["probability"] if categories and role == "maps" else ["mean", "lower", "upper"]
        for statistic in wanted:
            find(result, f"{name_in(result, name)}_{statistic}", hint)
        if categories and "category" not in result.dims:
            raise InputError(f"The {role} have lost their dimension category. {hint}")
    record.extend(_stored_warnings(result))
    return result


def _accepted_doubts(*results: Any) -> list[tuple[str, str]]:
    """List each doubt accepted for these results or this page, with what accepting it asserts."""
    names = set(accepted_now())
    for result in results:
        names.update(accepted_in(result.attrs) if isinstance(result, xr.Dataset) else ())
    return [(name, DOUBTS[name]) for name in sorted(names)]


def _stored_warnings(result: xr.Dataset) -> list[str]:
    return str(result.attrs.get("warnings", "")).splitlines()


def _fit_warnings(fit: FitData) -> list[str]:
    """List the fit's warnings. Convergence is judged again, as the draws may have been replaced."""
    diverging = np.asarray(fit.sample_stats.get("diverging", 0))
    convergence = complaints(summary_table(fit.posterior, _USUAL_INTERVAL), diverging)
    return [
        *_stored_warnings(fit.posterior),
        str(fit.posterior.attrs.get("caveats", "")),
        *convergence,
    ]


def _as_text(value: Any) -> str:
    plain = value.tolist() if isinstance(value, np.ndarray) else value
    return ", ".join(map(str, plain)) if isinstance(plain, list | tuple) else str(plain)


def _given_warnings(warnings: Any) -> list[str]:
    """Return the texts of the user's `warnings`: one or several, as texts or as recorded."""
    several = isinstance(warnings, Iterable) and not isinstance(warnings, str)
    listed = warnings if several else [warnings or ""]
    return [str(getattr(each, "message", each)) for each in listed]


def _distinct_warnings(warnings_by_step: dict[str, list[str]]) -> list[tuple[str, str]]:
    """List each line of the warnings once, with the step that first gave it."""
    steps: dict[str, str] = {}
    for step, messages in warnings_by_step.items():
        for line in "\n".join(messages).splitlines():
            if line.strip() and not any(line in earlier for earlier in steps):
                steps[line] = step
    return [(step, line) for line, step in steps.items()]


@cache
def _template() -> Any:
    jinja2 = extras.require("jinja2", extra="report")
    extras.require("matplotlib", extra="report")
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("xlidar.report", "templates"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {name: getattr(rounding, name) for name in _FILTERS}
    return environment.get_template("page.html")
