"""Gathering a report's parts, and filling the template with them."""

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
from xlidar.cube.schema import Category
from xlidar.cube.variables import TRACK, find
from xlidar.doubts import DOUBTS, accepted_in, accepted_now
from xlidar.errors import InputError, recording, warn
from xlidar.evaluate.overview import Overview, covariate_names
from xlidar.inference.diagnostics import complaints, summary_table
from xlidar.io.area_tables import check_free
from xlidar.io.migrations import upgraded_areas
from xlidar.io.stored_names import with_own_names
from xlidar.io.stores import as_store_error, replacing
from xlidar.lidar.nouns import noun_of_fit
from xlidar.options import check_choice, check_flag
from xlidar.plot.maps import is_change
from xlidar.predict.estimators import SOURCES
from xlidar.report.pictures import MapViews, name_in
from xlidar.report.stocks import Carbon, Stocks, units_of
from xlidar.report.validation import Validation, validate
from xlidar.version import __version__

_LIBRARIES = ("numpy", "scipy", "numba", "xarray")  # that the numbers depend on
_USUAL_INTERVAL = 0.95
_MISSING = "\N{EN DASH}"


class _Part(NamedTuple):
    """What the page says of one response, apart from its maps."""

    name: str
    units: str | None
    units_stated: bool
    categories: tuple[Category, ...]
    plots: np.ndarray  # their values, or their places among the categories
    shared_error: float | None  # that its plots' Monte Carlo draws show, if they have any
    has_nasa_error: bool  # whether its totals carry the error of the model behind GEDI's biomass
    carbon: Carbon | None
    stocks: Stocks | None
    validation: Validation

    @classmethod
    def of(cls, whole: FitData, fit: FitData, *found: Any) -> Self:
        """`fit` is one of the parts of `whole`."""
        schema, sites = fit.schema, fit.model.sites
        stated, plots = bool(schema.units.get(schema.response)), sites.response[sites.has_plot]
        shared = schema.shared_errors.get(schema.response)
        errors = shared, schema.response in whole.model_errors
        return cls(
            schema.response, units_of(fit), stated, schema.categories, plots, *errors, *found
        )


def write_report(
    fit: FitData,
    path: Any,
    maps: Any,
    areas: Any,
    holdout: Any,
    *,
    title: Any,
    biomass: Any,
    carbon_fraction: Any,
    inputs: Any,
    warnings: Any,
    overwrite: Any,
) -> None:
    template, target = _template(), _target(path, overwrite)
    if not isinstance(inputs, Mapping | None):
        raise InputError(f"inputs must map names to values; got {inputs!r:.80}.")
    carbon = _carbon(fit, biomass, carbon_fraction)

    with recording() as of_areas:
        areas = None if areas is None else _own(fit, "areas", areas, of_areas)
        stocks = [None if areas is None else _stocks(fit, part, areas) for part in fit.parts]
    interval = _interval_of(maps, areas)
    with recording() as of_validation:
        validations = validate(fit, holdout, interval)
    with recording() as of_maps:
        views = None if maps is None else MapViews.of(fit, _own(fit, "maps", maps, of_maps), areas)
    said = {
        "Fit": _of_fit(fit),
        "Map": of_maps + (views.warnings if views else []),
        "Areas": of_areas,
        "Validation": of_validation,
        "Other steps": _given(warnings),
    }
    untimed = fit.posterior.copy()  # so that the same work gives the same file
    untimed.attrs.pop("seconds", None)
    noun = noun_of_fit(fit)
    by_track = noun == "footprint" and TRACK in fit.schema.groupings
    page = template.render(
        title=title and str(title),
        parts=list(map(partial(_Part.of, fit), fit.parts, carbon, stocks, validations)),
        noun=noun,
        causes={key: text.replace("plot", noun) for key, text in SOURCES.items()},
        spectra=[each.name for each in fit.schema.spectra],
        has_profiles=bool(fit.schema.signal),
        located=fit.schema.is_located,
        covariates=covariate_names(fit.schema),
        groups=[name for name in fit.schema.groupings if not (by_track and name == TRACK)],
        by_track=by_track,
        timed=fit.schema.time is not None,
        length_unit=fit.length_unit.name,
        maps=views,
        interval=interval,
        warnings=_distinct(said),
        accepted=_accepted(fit.posterior, maps, areas),
        inputs=[(str(key), _text(value)) for key, value in (inputs or {}).items()],
        overview=Overview.of(replace(fit, posterior=untimed)).sections,
        fit=untimed.attrs,
        fingerprint=fit.fingerprint(),
        version=__version__,
        libraries={"Python": platform.python_version()}
        | {each: metadata.version(each) for each in _LIBRARIES},
    )
    with replacing(target) as staging, as_store_error(target):
        staging.write_text(page, encoding="utf-8", errors="backslashreplace")


def _target(path: Any, overwrite: Any) -> Path:
    local = isinstance(path, str | os.PathLike) and "://" not in str(path)
    if not local or Path(path).suffix.lower() not in (".html", ".htm"):
        raise InputError(f"A report is written to a local .html file, not to {path!r:.80}.")
    with as_store_error(target := Path(path).expanduser().resolve()):
        check_free(target, check_flag("overwrite", overwrite))
    return target


def _interval_of(*results: Any) -> float:
    """The interval of the first result that records one, so that the page validates the same."""
    for result in results:
        if isinstance(result, xr.Dataset) and "interval" in result.attrs:
            return float(result.attrs["interval"])
    return _USUAL_INTERVAL


def _carbon(fit: FitData, biomass: Any, fraction: Any) -> list[Carbon | None]:
    """For each response. `biomass` is None, a flag for all of them, or the names of some."""
    numbers = [each.name for each in fit.schema.outcomes if not each.categories]
    if isinstance(biomass, str | list | tuple):
        biomass = [biomass] if isinstance(biomass, str) else biomass
        for name in biomass:
            check_choice("biomass", name, numbers)
    elif biomass is not None:
        biomass = numbers if check_flag("biomass", biomass) else []
    found = []
    for part in fit.parts:
        name = part.schema.response
        given = None if biomass is None and name in numbers else name in (biomass or ())
        found.append(Carbon.of(name, units_of(part), given, fraction))
    return found


def _stocks(fit: FitData, part: FitData, areas: xr.Dataset) -> Stocks:
    name = name_in(areas, part.schema.response)
    return Stocks.of(areas, name, units_of(part), fit.schema.prefix(name))


def _own(fit: FitData, role: str, result: Any, record: list[str]) -> xr.Dataset:
    """Check that a result is this fit's, and add the warnings that it keeps to the record."""
    call, dim = {"maps": ("predict", "x"), "areas": ("aggregate", "area")}[role]
    if not isinstance(result, xr.Dataset) or dim not in {*result.dims, *result.coords}:
        raise InputError(f"{role} must be the Dataset of fit.{call}; got {result!r:.80}.")
    result = upgraded_areas(with_own_names(result))
    if "xlidar_fit" not in result.attrs:
        warn(f"The {role} do not say which fit they come from, so they are taken on trust.")
    elif result.attrs["xlidar_fit"] != fit.fingerprint():
        raise InputError(f"The {role} come from another fit. Make them with this one's {call}.")
    hint = f"Pass all that fit.{'change' if is_change(result) else call} gives."
    for name, _, categories in fit.schema.outcomes:
        wanted = ["probability"] if categories and role == "maps" else ["mean", "lower", "upper"]
        for statistic in wanted:
            find(result, f"{name_in(result, name)}_{statistic}", hint)
        if categories and "category" not in result.dims:
            raise InputError(f"The {role} have lost their dimension category. {hint}")
    record.extend(_kept(result))
    return result


def _accepted(*results: xr.Dataset | None) -> list[tuple[str, str]]:
    """Each doubt that was accepted for any of these, or for the page, and what that vouches for."""
    names = set(accepted_now())
    for result in results:
        names.update(() if result is None else accepted_in(result.attrs))
    return [(name, DOUBTS[name]) for name in sorted(names)]


def _kept(result: xr.Dataset) -> list[str]:
    return str(result.attrs.get("warnings", "")).splitlines()


def _of_fit(fit: FitData) -> list[str]:
    """Convergence is judged again, since the draws may have been replaced."""
    diverging = np.asarray(fit.sample_stats.get("diverging", 0))
    found = complaints(summary_table(fit.posterior, _USUAL_INTERVAL), diverging)
    return [*_kept(fit.posterior), str(fit.posterior.attrs.get("caveats", "")), *found]


def _text(value: Any) -> str:
    plain = value.tolist() if isinstance(value, np.ndarray) else value
    return ", ".join(map(str, plain)) if isinstance(plain, list | tuple) else str(plain)


def _given(warnings: Any) -> list[str]:
    several = isinstance(warnings, Iterable) and not isinstance(warnings, str)
    listed = warnings if several else [warnings or ""]
    return [str(getattr(each, "message", each)) for each in listed]


def _distinct(said: dict[str, list[str]]) -> list[tuple[str, str]]:
    """Each line once, with the step that first said it."""
    steps: dict[str, str] = {}
    for step, messages in said.items():
        for line in "\n".join(messages).splitlines():
            if line.strip() and not any(line in earlier for earlier in steps):
                steps[line] = step
    return [(step, line) for line, step in steps.items()]


@cache
def _template() -> Any:
    jinja2 = extras.require("jinja2", extra="report")
    extras.require("matplotlib", extra="report")
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("xlidar.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"number": _number, "percent": _percent}
    return environment.get_template("page.html")


def _number(value: float, like: float | None = None, digits: int = 3) -> str:
    """With the decimals that give `like`, or the value itself, so many significant digits."""
    if not math.isfinite(value):
        return _MISSING
    size = abs(value if like is None else like)
    decimals = digits - 1 - math.floor(math.log10(size)) if 0 < size < math.inf else 0
    return f"{value:z,.{max(decimals, 0)}f}".replace("-", "\N{MINUS SIGN}")


def _percent(share: float, decimals: int = 0) -> str:
    if 0 < share < 0.005 / 10**decimals:
        return f"<{10**-decimals:g}%"
    return f"{share:.{decimals}%}" if math.isfinite(share) else _MISSING
