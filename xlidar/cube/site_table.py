"""A cube's covariates, groups and known errors, at the sites that are fitted."""

from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from xlidar.cube.banded_covariates import bands_of, with_bands
from xlidar.cube.bands import Bands
from xlidar.cube.covariate_gaps import can_be_filled
from xlidar.cube.groups import as_text, read_labels
from xlidar.cube.plot_draws import PlotErrors
from xlidar.cube.plot_tables import name_sites
from xlidar.cube.schema import Covariate, Outcome
from xlidar.cube.variables import (
    TRACK,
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
    table: SiteTable,
    covariates: str | Sequence[str] | None,
    responses: list[str],
    *,
    fills_gaps: bool,
) -> tuple[list[Covariate], np.ndarray]:
    """With any time last; and the design (site, term), which has NaN for bands that are to be
    filled. A band that is constant, or that repeats another, says nothing and is left out."""
    names = _variable_names(table.ds, "covariates", covariates, responses)
    check_limit(len(names), MAX_TERMS, "The fit would have {} covariates", "Choose among them.")
    learned: list[Covariate] = []
    columns = [np.ones((int(table.used.sum()), 1))]
    for name in names:
        for covariate, own in _read_variable(table, name, fills_gaps=fills_gaps):
            learned.append(covariate)
            columns.append(own)
    if (time := table.time) is not None:
        learned.append(Covariate(time))
        columns.append(_check_years(as_numbers(table[time], time, complete=True), time)[:, None])
    terms = sum(len(each.terms) for each in learned)
    check_limit(terms, MAX_TERMS, "The covariates have {} terms", "Join their rarer classes.")
    return learned, np.hstack(columns)


def _read_variable(
    table: SiteTable, name: str, *, fills_gaps: bool
) -> Iterator[tuple[Covariate, np.ndarray]]:
    """The covariate of that name, or each of its bands; with its columns (site, term)."""
    bands = bands_of(table.ds, name, table.sizes)
    if not bands:
        covariate = Covariate.learn(name, table.ds.variables[name], table[name])
        columns = _encoded(covariate, table[name])
        table.require_known(f"The covariate {name}", np.isnan(columns).any(axis=1))
        yield covariate, columns
        return
    loaded = table.ds.assign({name: table.ds.variables[name].compute()})  # once for all its bands
    apart = replace(table, ds=with_bands(loaded, bands))
    covariates, values = [], []
    for band in bands:
        some = apart[band.name]
        covariate = Covariate.learn(band.name, apart.ds.variables[band.name], some)
        covariates.append(replace(covariate, band=band))
        values.append(_encoded(covariate, some))
    may_lack = can_be_filled(covariates, [own[:, 0] for own in values]) & fills_gaps
    seen: set[bytes] = set()
    for covariate, own, is_allowed in zip(covariates, values, may_lack, strict=True):
        is_unknown = np.isnan(own).any(axis=1)
        table.require_known(f"The covariate {covariate.name}", is_unknown & ~is_allowed)
        if not is_unknown.all() and np.ptp(own[~is_unknown]) and own.tobytes() not in seen:
            seen.add(own.tobytes())
            yield covariate, own
    if all(np.isnan(own).all() for own in values):
        table.require_known(f"The covariate {name}", np.ones(len(values[0]), bool))


def _encoded(covariate: Covariate, values: np.ndarray) -> np.ndarray:
    """Its columns (site, term), with NaN for any codes of missing values."""
    if not covariate.terms:
        raise InputError(f"The covariate {covariate.name} is constant, like the intercept.")
    columns = covariate.encode(values)
    codes = codes_of(columns, is_from_raster=covariate.source is not None)
    return without_codes(columns, codes, covariate.name)


def read_groups(
    table: SiteTable, groups: str | Sequence[str] | None, responses: list[str], *, by_track: bool
) -> dict[str, np.ndarray]:
    """Each grouping's labels: (site,). If they are grouped `by_track`, any tracks come last."""
    names = _variable_names(table.ds, "groups", groups, responses)
    if by_track and TRACK not in names and len(names) < MAX_GROUPINGS and _has_tracks(table):
        names.append(TRACK)
    check_limit(len(names), MAX_GROUPINGS, "groups names {} variables", "Choose among them.")
    if len(set(names)) < len(names):
        raise InputError(f"groups must be a name, or a list of different names; got {groups!r}.")
    each = ((name, read_labels(table.ds, name, table.sizes)) for name in names)
    return {name: variable.values.ravel()[table.used] for name, variable in each}


def _has_tracks(table: SiteTable) -> bool:
    """Whether the sites are a satellite's footprints, of which those on a track share its beam, its
    day and its error of position."""
    if TRACK not in table.ds.variables or set(table.ds[TRACK].dims) != set(table.sizes):
        return False
    labels = as_text(table[TRACK], TRACK)[1]
    return bool(1 < np.count_nonzero(labels) < table.used.sum())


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
