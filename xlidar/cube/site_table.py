"""A cube's covariates, groups and known errors, at the sites that are fitted."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from xlidar.cube.banded_covariates import bands_of, with_bands
from xlidar.cube.bands import Bands
from xlidar.cube.groups import read_labels
from xlidar.cube.plot_draws import PlotErrors
from xlidar.cube.plot_tables import name_sites
from xlidar.cube.schema import Covariate, Outcome, design_matrix
from xlidar.cube.variables import (
    arrange,
    as_numbers,
    codes_of,
    find,
    without_codes,
)
from xlidar.cube.years import as_years
from xlidar.errors import InputError
from xlidar.limits import MAX_GROUPINGS, MAX_TERMS, check_limit

_LONGEST = 500  # years from the first date to the last


@dataclass(frozen=True)
class SiteTable:
    """A Dataset's variables at the sites that are used."""

    ds: xr.Dataset
    sizes: dict[Hashable, int]
    used: np.ndarray  # (site of the Dataset,)
    time: str | None

    def __getitem__(self, name: str) -> np.ndarray:
        variable = self.ds.variables[name]
        if name == self.time:
            variable = as_years(variable, name)
        return arrange(variable, name, self.sizes).values.ravel()[self.used]

    def require_known(self, name: str, is_unknown: np.ndarray) -> None:
        if is_unknown.any():
            where = name_sites(self.ds, self.sizes, np.flatnonzero(self.used)[is_unknown])
            raise InputError(
                f"{name} is missing (NaN, or a code such as -9999) at {is_unknown.sum():,} site(s) "
                f"with a plot or a profile: {where}. Fill it in, or drop those sites."
            )


def read_spectrum(table: SiteTable, bands: Bands) -> np.ndarray:
    """(site, band)"""
    values = bands.read(table.ds, table.sizes).values.reshape(len(table.used), -1)[table.used]
    spectrum = as_numbers(values, bands.name)
    return without_codes(spectrum, codes_of(spectrum), bands.name)


def read_covariates(
    table: SiteTable, covariates: str | Sequence[str] | None, responses: list[str]
) -> tuple[list[Covariate], np.ndarray]:
    """With any time last; and the design (site, term). A band that is constant, or that repeats
    another, says nothing and is left out."""
    names = _variable_names(table.ds, "covariates", covariates, responses)
    check_limit(len(names), MAX_TERMS, "The fit would have {} covariates", "Choose among them.")
    learned: list[Covariate] = []
    values: list[np.ndarray] = []
    for name in names:
        bands = bands_of(table.ds, name, table.sizes)
        apart = replace(table, ds=with_bands(table.ds, bands))
        seen: set[bytes] = set()
        for own, band in {each.name: each for each in bands}.items() or [(name, None)]:
            some = apart[own]
            covariate = replace(Covariate.learn(own, apart.ds.variables[own], some), band=band)
            table.require_known(f"The covariate {own}", _is_unknown(covariate, some))
            if band is None or (some.min() < some.max() and some.tobytes() not in seen):
                learned.append(covariate)
                values.append(some)
                seen.add(some.tobytes())
    if (time := table.time) is not None:
        learned.append(Covariate(time))
        values.append(_check_years(as_numbers(table[time], time, complete=True), time))
    terms = sum(len(each.terms) for each in learned)
    check_limit(terms, MAX_TERMS, "The covariates have {} terms", "Join their rarer classes.")
    return learned, design_matrix(learned, values, int(table.used.sum()))


def read_groups(
    table: SiteTable, groups: str | Sequence[str] | None, responses: list[str]
) -> dict[str, np.ndarray]:
    """Each grouping's labels: (site,)."""
    names = _variable_names(table.ds, "groups", groups, responses)
    check_limit(len(names), MAX_GROUPINGS, "groups names {} variables", "Choose among them.")
    if len(set(names)) < len(names):
        raise InputError(f"groups must be a name, or a list of different names; got {groups!r}.")
    each = ((name, read_labels(table.ds, name, table.sizes)) for name in names)
    return {name: variable.values.ravel()[table.used] for name, variable in each}


def known_errors(
    table: SiteTable, outcome: Outcome, measured: np.ndarray, of_draws: PlotErrors | None
) -> np.ndarray:
    """The sd of each plot's own error: any that is stated, with any that its draws show."""
    errors = np.zeros(len(measured))
    is_plot = ~np.isnan(measured)
    if (name := outcome.sd) is not None:
        find(table.ds, name, "response_sd names the variable with each plot's measurement error.")
        given = as_numbers(table[name][is_plot], name)
        errors[is_plot] = without_codes(given, codes_of(given), name)
        if (errors < 0).any():
            raise InputError(f"{name} is a standard deviation, but has negative values.")
        table.require_known(name, np.isnan(errors))
    return errors if of_draws is None else np.hypot(errors, of_draws.own[table.used])


def _check_years(years: np.ndarray, name: str) -> np.ndarray:
    if not np.ptp(years):
        raise InputError(
            f"{name} is {years[0]:g} at every site, so nothing can be learned of change. Give "
            "plots or LiDAR of two dates or more, or leave time out."
        )
    if np.ptp(years) > _LONGEST:
        raise InputError(
            f"{name} runs from {years.min():g} to {years.max():g}, but numbers are taken for "
            "years. Convert it to years or to dates, and mark what is unknown with NaN."
        )
    return years


def _variable_names(
    ds: xr.Dataset, option: str, given: str | Sequence[str] | None, responses: list[str]
) -> list[str]:
    """Those that the option `covariates` or `groups` gives."""
    if isinstance(given, xr.DataArray) or not isinstance(given, Iterable | None):
        raise InputError(f"{option} takes the names of the dataset's variables; got {given!r:.60}.")
    names = [given] if isinstance(given, str) else [] if given is None else list(given)
    for name in names:
        hint = f"{option.capitalize()} are variables of the dataset; with_covariates adds them."
        find(ds, name, hint)
        if name in responses:
            raise InputError(f"{name} is the response, so it cannot be among the {option} too.")
    return names


def _is_unknown(covariate: Covariate, values: np.ndarray) -> np.ndarray:
    if not covariate.terms:
        raise InputError(f"The covariate {covariate.name} is constant, like the intercept.")
    columns = covariate.encode(values)
    codes = codes_of(columns, is_from_raster=covariate.source is not None)
    return np.isnan(without_codes(columns, codes, covariate.name)).any(axis=1)
