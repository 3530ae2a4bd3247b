"""Reading the cube that a model is fitted to."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from math import prod

import numpy as np
import pandas as pd
import pyproj
import xarray as xr

from xlidar.cube.banded_covariates import bands_of, with_bands
from xlidar.cube.bands import Bands
from xlidar.cube.bins import bin_edges
from xlidar.cube.groups import Grouping, read_labels
from xlidar.cube.plot_areas import area_variable, fitted_areas
from xlidar.cube.plot_checks import find_copies
from xlidar.cube.plot_draws import PlotErrors
from xlidar.cube.plot_tables import SAME_AS, name_sites, read_plot_table
from xlidar.cube.responses import as_names, learn_outcomes, read_outcome, side_by_side
from xlidar.cube.schema import Covariate, Outcome, Schema, check_identified, design_matrix
from xlidar.cube.signals import Shares, add_above_to_top
from xlidar.cube.unlocated import is_located, numbered
from xlidar.cube.variables import (
    ABOVE,
    IN_PROFILES,
    arrange,
    as_numbers,
    check_numeric,
    codes_of,
    find,
    read_heights,
    site_sizes,
    without_codes,
)
from xlidar.cube.years import as_years
from xlidar.errors import InputError
from xlidar.geo.crs import crs_of, describe_crs
from xlidar.limits import MAX_GROUPINGS, MAX_SITES, MAX_TERMS, check_limit
from xlidar.models.sites import Sites, constant_bins

_FEWEST = 3  # plots, and profiles, in a fit
_LONGEST = 500  # years from the first date to the last
_THIN = "Fit on a sample of the profiles, and give all of them to predict."
_NO_SIGNAL = "If there are none, fit the covariates alone with signal=None."
_PROJECT = "Project them first, with ds.lidarbhm.to_crs(crs) and a planar CRS such as a UTM zone."


@dataclass(frozen=True)
class Cube:
    """A checked cube. Heights ascend, and the sites' order depends on their values alone."""

    sites: Sites
    heights: np.ndarray
    schema: Schema
    plots: pd.DataFrame  # the Dataset's other variables, in the order of the sites' plots

    @property
    def edges(self) -> np.ndarray:
        return bin_edges(self.heights) if len(self.heights) else self.heights

    def parts(self) -> list["Cube"]:
        """A cube for each response."""
        return [
            Cube(
                own,
                self.heights,
                self.schema.with_outcomes([outcome]),
                self.plots[own.has_plot[self.sites.has_plot]],
            )
            for own, outcome in zip(self.sites.by_response(), self.schema.outcomes, strict=True)
        ]

    def repeated_plots(self, is_repeat: np.ndarray) -> pd.DataFrame | None:
        """Those rows of `plots`, each with the position of the first plot that has its values.

        A mere copy of a row is no further plot, and is left out.
        """
        if not is_repeat.any():
            return None
        plots = self.sites[self.sites.has_plot]
        values = np.nan_to_num(
            np.column_stack([plots.xy, plots.response, plots.design]), nan=np.inf
        )
        _, first, kind = np.unique(values, axis=0, return_index=True, return_inverse=True)
        places = np.column_stack([plots.xy, plots.design])
        is_copy = find_copies(self.plots, places, plots.response.reshape(len(plots), -1))
        return self.plots.assign(**{SAME_AS: self.plots.index[first[kind]]})[is_repeat & ~is_copy]


def read_cube(
    ds: xr.Dataset,
    *,
    response: str | Sequence[str] = "agb",
    signal: str | Sequence[str] | None = "signal",
    covariates: str | Sequence[str] | None = (),
    response_sd: str | Sequence[str | None] | None = None,
    time: str | None = None,
    groups: str | Sequence[str] | None = (),
    plot_area: float | str | None = None,
) -> Cube:
    """Check a Dataset, and keep the sites that have a profile or a plot."""
    located = signal is not None or is_located(ds)
    if not located:
        ds = numbered(ds, as_names("response", response))
    sizes = site_sizes(ds)
    _check_one_row_for_each_date(ds, time, sizes)
    outcomes = learn_outcomes(ds, sizes, response, response_sd)
    responses = [each.name for each in outcomes]
    lidar, *others = as_names("signal", signal)
    if lidar is None and others:
        raise InputError(f"{others} need LiDAR profiles beside them. Give them as covariates.")
    profiles, heights, height_order = _read_profiles(ds, lidar, sizes)
    bands = tuple(Bands.learn(ds, name, sizes) for name in others)
    measured = [read_outcome(ds, each, sizes).ravel() for each in outcomes]
    is_plot = np.asarray(~np.isnan(measured).all(axis=0))
    used = is_plot | ~np.isnan(profiles).all(axis=1)
    _check_enough(used, profiles, responses[0], lidar)
    table = _Table(ds, sizes, used, time)
    profiles = profiles[used]
    measured = [each[used] for each in measured]

    spectra = [_read_spectrum(table, each) for each in bands]
    for name in "xy":
        check_numeric(ds.variables[name], name)
    xy = np.column_stack([as_numbers(table[name], name, complete=True) for name in "xy"])
    learned, design = _read_covariates(table, covariates, responses)
    of_draws = {name: PlotErrors.read(ds, name, sizes) for name in responses}
    errors = [
        _known_errors(table, outcome, values, of_draws[outcome.name])
        for outcome, values in zip(outcomes, measured, strict=True)
    ]
    areas_name = area_variable(ds, plot_area)
    labels = _read_groups(table, groups, responses)

    numbers = (each.name for each in outcomes if not each.categories)
    labelled = (name for name in (*numbers, lidar, "x", "height") if name in ds.variables)
    schema = Schema(
        response="",
        signal=lidar or "",
        response_sd=None,
        covariates=tuple(learned),
        crs=_planar_crs(ds) if located else None,
        height_order=tuple(height_order.tolist()),
        units={key: str(ds[key].attrs["units"]) for key in labelled if "units" in ds[key].attrs},
        spectra=bands,
        time=time,
        plot_area=areas_name,
        shared_errors={name: each.shared for name, each in of_draws.items() if each},
        is_located=located,
    )
    sites = Sites(
        xy * located,
        design,
        profiles,
        side_by_side(measured),
        side_by_side(errors),
        spectra=np.hstack([profiles[:, :0], *spectra]),
        time=schema.times(design),
        area=fitted_areas(ds, plot_area, sizes, is_plot)[used],
    )
    if lidar is not None:
        sites = _as_shares(sites, lidar, heights)
    order = _canonical_order(sites.xy, *errors, *design.T, *sites.signal.T, *measured)
    order = order[(sites.has_plot | sites.has_profile)[order]]
    groupings = [Grouping.learn(name, each[order]) for name, each in labels.items()]
    codes = [each.encode(labels[each.name][order]) for each in groupings]
    sites = replace(
        sites[order], groups=np.array(codes, np.int64).reshape(len(codes), len(order)).T
    )
    if not located:
        sites = replace(sites, xy=np.outer(np.arange(len(sites)), (1.0, 0.0)))
    rows = np.flatnonzero(used)[order][sites.has_plot]
    plots = read_plot_table(ds, sizes, rows, leave_out={"x", "y", *responses})
    schema = replace(schema.with_outcomes(outcomes), groups=tuple(groupings))
    return Cube(sites, heights, schema, plots)


@dataclass(frozen=True)
class _Table:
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


def _check_one_row_for_each_date(
    ds: xr.Dataset, time: str | None, sizes: dict[Hashable, int]
) -> None:
    if time is None:
        return
    dims = find(ds, time, "time names the coordinate with each site's year or date.").dims
    if not set(dims) <= set(sizes):
        raise InputError(
            f"{time} lies along {dims}, but a fit takes a row for each site and date. Use "
            f"ds.stack(visit={list(dict.fromkeys([*dims, *sizes]))})."
        )


def _check_enough(used: np.ndarray, profiles: np.ndarray, response: str, lidar: str | None) -> None:
    if not used.any() and lidar is None:
        raise InputError(f"The dataset has no plots: {response} is all NaN.")
    if not used.any():
        raise InputError(f"The dataset has no plots and no LiDAR: {response} and {lidar} are NaN.")
    check_limit(used.sum(), MAX_SITES, "The dataset has {} plots and profiles", _THIN)
    if lidar is not None and np.isnan(profiles).all():
        raise InputError(f"The dataset has no LiDAR profiles: {lidar} is all NaN. {_NO_SIGNAL}")


def _read_spectrum(table: _Table, bands: Bands) -> np.ndarray:
    """(site, band)"""
    values = bands.read(table.ds, table.sizes).values.reshape(len(table.used), -1)[table.used]
    spectrum = as_numbers(values, bands.name)
    return without_codes(spectrum, codes_of(spectrum), bands.name)


def _read_covariates(
    table: _Table, covariates: str | Sequence[str] | None, responses: list[str]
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


def _read_groups(
    table: _Table, groups: str | Sequence[str] | None, responses: list[str]
) -> dict[str, np.ndarray]:
    """Each grouping's labels: (site,)."""
    names = _variable_names(table.ds, "groups", groups, responses)
    check_limit(len(names), MAX_GROUPINGS, "groups names {} variables", "Choose among them.")
    if len(set(names)) < len(names):
        raise InputError(f"groups must be a name, or a list of different names; got {groups!r}.")
    each = ((name, read_labels(table.ds, name, table.sizes)) for name in names)
    return {name: variable.values.ravel()[table.used] for name, variable in each}


def _read_profiles(
    ds: xr.Dataset, name: str | None, sizes: dict[Hashable, int]
) -> tuple[np.ndarray, ...]:
    """The profiles (site, height) and their heights, ascending; and each height's former place."""
    if name is None:
        return np.empty((prod(sizes.values()), 0)), np.empty(0), np.empty(0, int)
    hint = f"Name the LiDAR profiles with signal=, before any other signals. {_NO_SIGNAL}"
    variable = find(ds, name, hint)
    heights = read_heights(ds, name)
    if not set(sizes) <= set(variable.dims):
        raise InputError(f"{name} must lie along {(*sizes, 'height')}, but has {variable.dims}.")
    check_numeric(variable, name)
    order = np.argsort(heights)
    profiles = arrange(variable, name, {**sizes, "height": len(heights)}).values
    profiles = as_numbers(profiles.reshape(-1, len(heights) or 1), name)[:, order]
    profiles = without_codes(profiles, IN_PROFILES, name)
    if ABOVE in ds and ds[ABOVE].dtype.kind == "f" and set(ds[ABOVE].dims) == set(sizes):
        add_above_to_top(profiles, arrange(ds.variables[ABOVE], ABOVE, sizes).values.ravel())
    return profiles, heights[order], order


def _known_errors(
    table: _Table, outcome: Outcome, measured: np.ndarray, of_draws: PlotErrors | None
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


def _as_shares(sites: Sites, name: str, heights: np.ndarray) -> Sites:
    """Where nearly all profiles have one total, bring those in percent or in counts to it too."""
    if (shares := Shares.of(sites, name)) is None:
        return sites
    widths = np.diff(bin_edges(heights))
    shares = replace(shares, least=0.05 * shares.total)  # `prepare` may have cut off the rest
    return replace(sites, signal=shares.rescale(sites.signal, widths, ~shares.unused, 0.0, None))


def _canonical_order(xy: np.ndarray, *tiebreaks: np.ndarray) -> np.ndarray:
    """By y, then by x. Sites that coincide are sorted by the `tiebreaks`, and then shuffled.

    The shuffle is always the same. Without it the smallest subplot would come first at every place,
    and the nearest-neighbour likelihood, which weighs sites by their order, would be biased.
    """
    order = np.lexsort(xy.T)
    same = (np.diff(xy[order], axis=0) == 0).all(axis=1)
    tied = np.append(same, False) | np.append(False, same)
    rows = order[tied]
    rows = rows[np.lexsort([each[rows] for each in (*tiebreaks, *xy.T)])]
    lots = np.random.default_rng(0).random(len(rows))
    order[tied] = rows[np.lexsort([lots, *xy[rows].T])]
    return order


def check_fittable(cube: Cube) -> None:
    """Refuse a cube that has a likelihood, but nothing to learn from."""
    for part in cube.parts():
        _check_varied(part)
    sites, schema = cube.sites, cube.schema
    # Bands may be collinear, as a canopy's percentiles nearly are. Their prior copes with that.
    bands = {each.name for each in schema.bands}
    columns = [at for at, term in enumerate(schema.terms) if term not in bands]
    terms = [schema.terms[at] for at in columns]
    check_identified(sites.design[:, columns], terms)
    undated = slice(len(terms) - (schema.time is not None))
    at = {"plots": sites.has_plot} | ({"profiles": sites.has_profile} if schema.signal else {})
    check_identified(sites.design[:, columns[undated]], terms[undated], **at)


def _check_varied(cube: Cube) -> None:
    sites, schema = cube.sites, cube.schema
    outcome, profiles = sites.response[sites.has_plot], sites.signal[sites.has_profile]
    for name, kind, count in (
        (schema.response, "plots", len(outcome)),
        (schema.signal, "LiDAR profiles", len(profiles)),
    ):
        if name and count < _FEWEST:
            raise InputError(
                f"The dataset has {count or 'no'} {kind}: {name} is NaN at "
                f"{'every other' if count else 'every'} site. A fit needs at least {_FEWEST}."
            )
    if np.ptp(outcome) <= 1e-12 * np.abs(outcome).max():
        raise InputError(
            f"{schema.response} is constant ({outcome[0]:g} at every plot), so there is nothing "
            "to fit."
        )
    if not schema.signal:
        return
    if not (np.fmax.reduce(profiles) > np.fmin.reduce(profiles))[~constant_bins(profiles)].any():
        raise InputError(f"{schema.signal} is constant: it is the same at every site.")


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


def _planar_crs(ds: xr.Dataset) -> pyproj.CRS | None:
    crs = crs_of(ds)
    if crs is not None and crs.is_geographic:
        raise InputError(f"x and y are in {describe_crs(crs)}, a geographic CRS. {_PROJECT}")
    return crs
