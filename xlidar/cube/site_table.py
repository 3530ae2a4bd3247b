"""Read a Dataset's covariates, groups, spectra and known errors at the sites that are fitted.

`read_cube` in `training.py` calls these functions. A site is a point of the Dataset, and it is
fitted if it has a field plot or a LiDAR profile. Each function returns flat arrays with a row for
each such site. Numbers that stand for missing data, such as -9999, are called codes and become NaN.
A band is one slice of a variable that has a further dimension, as imagery does.
"""

from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from xlidar.cube.banded_covariates import bands_of, with_bands
from xlidar.cube.covariate_gaps import can_be_filled
from xlidar.cube.further_signals import FurtherSignal
from xlidar.cube.groups import as_text, read_labels
from xlidar.cube.plot_draws import PlotErrors
from xlidar.cube.plot_tables import name_sites
from xlidar.cube.schema import Covariate, ResponseVariable
from xlidar.cube.variables import (
    TRACK,
    arrange,
    as_numbers,
    find,
    missing_codes_of,
    without_codes,
)
from xlidar.cube.years import as_years
from xlidar.errors import InputError
from xlidar.limits import MAX_GROUPINGS, MAX_TERMS, check_limit

_LONGEST = 500  # the most years from the first date to the last


@dataclass(frozen=True)
class SiteTable:
    """A Dataset as a table: `table[name]` is a variable's values at the sites that are used."""

    ds: xr.Dataset
    sizes: dict[Hashable, int]  # the dimensions along which the sites lie
    used: np.ndarray  # booleans, for all the Dataset's sites in flat order
    time: str | None  # the variable of dates, which is read as years

    def __getitem__(self, name: str) -> np.ndarray:
        variable = self.ds.variables[name]
        if name == self.time:
            variable = as_years(variable, name)
        return arrange(variable, name, self.sizes).values.ravel()[self.used]

    def require_known(self, name: str, is_unknown: np.ndarray) -> None:
        """Refuse the data if `is_unknown` (site,) is true anywhere, and name those sites."""
        if is_unknown.any():
            where = name_sites(self.ds, self.sizes, np.flatnonzero(self.used)[is_unknown])
            raise InputError(
                f"{name} is missing (NaN, or a code such as -9999) at {is_unknown.sum():,} site(s) "
                f"with a plot or a profile: {where}. Fill it in, or drop those sites."
            )


def read_spectrum(table: SiteTable, bands: FurtherSignal) -> np.ndarray:
    """Return a signal other than the LiDAR profile, such as a spectrum: (site, band)."""
    values = bands.read(table.ds, table.sizes).values.reshape(len(table.used), -1)[table.used]
    spectrum = as_numbers(values, bands.name)
    return without_codes(spectrum, missing_codes_of(spectrum), bands.name)


def read_covariates(
    table: SiteTable,
    covariates: str | Sequence[str] | None,
    responses: list[str],
    *,
    fills_gaps: bool,
) -> tuple[list[Covariate], np.ndarray]:
    """Describe the covariates, with any time last, and return their design matrix (site, term).

    With `fills_gaps`, the matrix has NaN for missing bands, which are filled later. A band that is
    constant, or that repeats another, says nothing and is left out.
    """
    names = _variable_names(table.ds, "covariates", covariates, responses)
    check_limit(len(names), MAX_TERMS, "The fit would have {} covariates", "Choose among them.")
    learned: list[Covariate] = []
    columns = [np.ones((int(table.used.sum()), 1))]
    for name in names:
        for covariate, covariate_columns in _read_variable(table, name, fills_gaps=fills_gaps):
            learned.append(covariate)
            columns.append(covariate_columns)
    if (time := table.time) is not None:
        learned.append(Covariate(time))
        columns.append(_check_years(as_numbers(table[time], time, complete=True), time)[:, None])
    terms = sum(len(each.terms) for each in learned)
    check_limit(terms, MAX_TERMS, "The covariates have {} terms", "Join their rarer classes.")
    return learned, np.hstack(columns)


def _read_variable(
    table: SiteTable, name: str, *, fills_gaps: bool
) -> Iterator[tuple[Covariate, np.ndarray]]:
    """Yield the covariate of that name, or one for each band, with its columns (site, term)."""
    bands = bands_of(table.ds, name, table.sizes)
    if not bands:
        covariate = Covariate.learn(name, table.ds.variables[name], table[name])
        columns = _encoded(covariate, table[name])
        table.require_known(f"The covariate {name}", np.isnan(columns).any(axis=1))
        yield covariate, columns
        return
    loaded = table.ds.assign({name: table.ds.variables[name].compute()})  # once for all its bands
    band_table = replace(table, ds=with_bands(loaded, bands))
    covariates = []
    values = []
    for band in bands:
        band_values = band_table[band.name]
        covariate = Covariate.learn(band.name, band_table.ds.variables[band.name], band_values)
        covariates.append(replace(covariate, band=band))
        values.append(_encoded(covariate, band_values))
    may_lack = (
        can_be_filled(covariates, [band_columns[:, 0] for band_columns in values]) & fills_gaps
    )
    seen: set[bytes] = set()
    for covariate, band_columns, is_allowed in zip(covariates, values, may_lack, strict=True):
        is_unknown = np.isnan(band_columns).any(axis=1)
        table.require_known(f"The covariate {covariate.name}", is_unknown & ~is_allowed)
        if (
            not is_unknown.all()
            and np.ptp(band_columns[~is_unknown])
            and band_columns.tobytes() not in seen
        ):
            seen.add(band_columns.tobytes())
            yield covariate, band_columns
    if all(np.isnan(band_columns).all() for band_columns in values):
        table.require_known(f"The covariate {name}", np.ones(len(values[0]), bool))


def _encoded(covariate: Covariate, values: np.ndarray) -> np.ndarray:
    """Return a covariate's columns (site, term), with NaN for any codes."""
    if not covariate.terms:
        raise InputError(f"The covariate {covariate.name} is constant, like the intercept.")
    columns = covariate.encode(values)
    codes = missing_codes_of(columns, is_from_raster=covariate.source is not None)
    return without_codes(columns, codes, covariate.name)


def read_groups(
    table: SiteTable, groups: str | Sequence[str] | None, responses: list[str], *, by_track: bool
) -> dict[str, np.ndarray]:
    """Return the labels (site,) of each variable in `groups`, such as stands.

    With `by_track`, a satellite's tracks are added last, if the Dataset has them.
    """
    names = _variable_names(table.ds, "groups", groups, responses)
    if by_track and TRACK not in names and len(names) < MAX_GROUPINGS and _has_tracks(table):
        names.append(TRACK)
    check_limit(len(names), MAX_GROUPINGS, "groups names {} variables", "Choose among them.")
    if len(set(names)) < len(names):
        raise InputError(f"groups must be a name, or a list of different names; got {groups!r}.")
    return {
        name: read_labels(table.ds, name, table.sizes).values.ravel()[table.used] for name in names
    }


def _has_tracks(table: SiteTable) -> bool:
    """Whether the sites are a satellite's footprints on several tracks.

    Those on one track share a beam, a day and an error of position.
    """
    if TRACK not in table.ds.variables or set(table.ds[TRACK].dims) != set(table.sizes):
        return False
    labels = as_text(table[TRACK], TRACK)[1]
    return bool(1 < np.count_nonzero(labels) < table.used.sum())


def known_errors(
    table: SiteTable,
    response: ResponseVariable,
    measured: np.ndarray,
    draw_errors: PlotErrors | None,
) -> np.ndarray:
    """Return the sd (site,) of each plot's measurement error, or zero where none is known.

    It joins in quadrature the sd that the user stated and the one that the plot's Monte Carlo draws
    show. `measured` is the response, with NaN where there is no plot.
    """
    errors = np.zeros(len(measured))
    is_plot = ~np.isnan(measured)
    if (name := response.sd) is not None:
        find(table.ds, name, "response_sd names the variable with each plot's measurement error.")
        given = as_numbers(table[name][is_plot], name)
        errors[is_plot] = without_codes(given, missing_codes_of(given), name)
        if (errors < 0).any():
            raise InputError(f"{name} is a standard deviation, but has negative values.")
        table.require_known(name, np.isnan(errors))
    return errors if draw_errors is None else np.hypot(errors, draw_errors.own[table.used])


def _check_years(years: np.ndarray, name: str) -> np.ndarray:
    """Return the years, unless they are all the same or span too long to be years."""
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
    """Return the names given as `covariates` or `groups`, checked against the Dataset."""
    if isinstance(given, xr.DataArray) or not isinstance(given, Iterable | None):
        raise InputError(f"{option} takes the names of the dataset's variables; got {given!r:.60}.")
    if given is None:
        return []
    names = [given] if isinstance(given, str) else list(given)
    for name in names:
        hint = f"{option.capitalize()} are variables of the dataset; with_covariates adds them."
        find(ds, name, hint)
        if name in responses:
            raise InputError(f"{name} is the response, so it cannot be among the {option} too.")
    return names
