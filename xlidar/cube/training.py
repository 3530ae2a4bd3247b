"""Reading the cube that a model is fitted to."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyproj
import xarray as xr

from xlidar.cube.bands import Bands
from xlidar.cube.bins import bin_edges
from xlidar.cube.plot_checks import find_copies
from xlidar.cube.plot_tables import SAME_AS, name_sites, read_plot_table
from xlidar.cube.responses import as_names, learn_outcomes, read_outcome, side_by_side
from xlidar.cube.schema import Covariate, Outcome, Schema, check_identified, design_matrix
from xlidar.cube.signals import Shares, add_above_to_top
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
from xlidar.limits import MAX_SITES, MAX_TERMS, check_limit
from xlidar.models.sites import Sites, constant_bins

_FEWEST = 3  # plots, and profiles, in a fit
_LONGEST = 500  # years from the first date to the last
_THIN = "Fit on a sample of the profiles, and give all of them to predict."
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
        return bin_edges(self.heights)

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
    signal: str | Sequence[str] = "signal",
    covariates: str | Sequence[str] | None = (),
    response_sd: str | Sequence[str | None] | None = None,
    time: str | None = None,
) -> Cube:
    """Check a Dataset, and keep the sites that have a profile or a plot."""
    sizes = site_sizes(ds)
    if time is not None:
        dims = find(ds, time, "time names the coordinate with each site's year or date.").dims
        if not set(dims) <= set(sizes):
            raise InputError(
                f"{time} lies along {dims}, but a fit takes a row for each site and date. Use "
                f"ds.stack(visit={list(dict.fromkeys([*dims, *sizes]))})."
            )
    outcomes = learn_outcomes(ds, sizes, response, response_sd)
    responses, (lidar, *others) = [each.name for each in outcomes], as_names("signal", signal)
    profiles, heights, height_order = _read_profiles(ds, lidar, sizes)
    bands = tuple(Bands.learn(ds, name, sizes) for name in others)
    measured = [read_outcome(ds, each, sizes).ravel() for each in outcomes]
    used = ~np.isnan(measured).all(axis=0) | ~np.isnan(profiles).all(axis=1)
    if not used.any():
        raise InputError(
            f"The dataset has no plots and no LiDAR: {responses[0]} and {lidar} are NaN."
        )
    check_limit(used.sum(), MAX_SITES, "The dataset has {} plots and profiles", _THIN)
    profiles, measured = profiles[used], [each[used] for each in measured]
    if np.isnan(profiles).all():
        raise InputError(f"The dataset has no LiDAR profiles: {lidar} is all NaN.")

    def column(name: str) -> np.ndarray:
        variable = as_years(ds.variables[name], name) if name == time else ds.variables[name]
        return arrange(variable, name, sizes).values.ravel()[used]

    def require_known(name: str, is_unknown: np.ndarray) -> None:
        if is_unknown.any():
            where = name_sites(ds, sizes, np.flatnonzero(used)[is_unknown])
            raise InputError(
                f"{name} is missing (NaN, or a code such as -9999) at {is_unknown.sum():,} site(s) "
                f"with a plot or a profile: {where}. Fill it in, or drop those sites."
            )

    spectra = []
    for each in bands:
        spectrum = as_numbers(each.read(ds, sizes).values.reshape(len(used), -1)[used], each.name)
        spectra.append(without_codes(spectrum, codes_of(spectrum), each.name))
    for name in "xy":
        check_numeric(ds.variables[name], name)
    xy = np.column_stack([as_numbers(column(name), name, complete=True) for name in "xy"])

    names = _covariate_names(ds, () if covariates is None else covariates, responses)
    check_limit(len(names), MAX_TERMS, "The fit would have {} covariates", "Choose among them.")
    values = list(map(column, names))
    learned = list(map(Covariate.learn, names, (ds.variables[name] for name in names), values))
    for covariate, some in zip(learned, values, strict=True):
        require_known(f"The covariate {covariate.name}", _is_unknown(covariate, some))
    if time is not None:
        learned.append(Covariate(time))
        values.append(_check_years(as_numbers(column(time), time, complete=True), time))
    terms = sum(len(each.terms) for each in learned)
    check_limit(terms, MAX_TERMS, "The covariates have {} terms", "Join their rarer classes.")
    design = design_matrix(learned, values, len(xy))
    errors = [_known_errors(ds, *each, column) for each in zip(outcomes, measured, strict=True)]
    for outcome, own in zip(outcomes, errors, strict=True):
        require_known(str(outcome.sd), np.isnan(own))

    numbers = (each.name for each in outcomes if not each.categories)
    labelled = (name for name in (*numbers, lidar, "x", "height") if "units" in ds[name].attrs)
    units = {name: str(ds[name].attrs["units"]) for name in labelled}
    crs, places = _planar_crs(ds), tuple(height_order.tolist())
    schema = Schema("", lidar, None, tuple(learned), crs, places, units, spectra=bands, time=time)
    further = np.hstack([profiles[:, :0], *spectra])
    sites = Sites(
        xy,
        design,
        profiles,
        side_by_side(measured),
        side_by_side(errors),
        spectra=further,
        time=schema.times(design),
    )
    sites = _as_shares(sites, lidar, heights)
    order = _canonical_order(xy, *errors, *design.T, *sites.signal.T, *measured)
    sites = sites[order := order[(sites.has_plot | sites.has_profile)[order]]]
    rows = np.flatnonzero(used)[order][sites.has_plot]
    plots = read_plot_table(ds, sizes, rows, leave_out={"x", "y", *responses})
    return Cube(sites, heights, schema.with_outcomes(outcomes), plots)


def _read_profiles(ds: xr.Dataset, name: str, sizes: dict[Hashable, int]) -> tuple[np.ndarray, ...]:
    """The profiles (site, height) and their heights, ascending; and each height's former place."""
    variable = find(ds, name, "Name the LiDAR profiles with signal=, before any other signals.")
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
    ds: xr.Dataset, outcome: Outcome, measured: np.ndarray, column: Callable[[str], np.ndarray]
) -> np.ndarray:
    errors, name, is_plot = np.zeros(len(measured)), outcome.sd, ~np.isnan(measured)
    if name is not None:
        find(ds, name, "response_sd names the variable with each plot's measurement error.")
        given = as_numbers(column(name)[is_plot], name)
        errors[is_plot] = without_codes(given, codes_of(given), name)
        if (errors < 0).any():
            raise InputError(f"{name} is a standard deviation, but has negative values.")
    return errors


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
    sites, terms, timed = cube.sites, cube.schema.terms, cube.schema.time is not None
    at = {"plots": sites.has_plot, "profiles": sites.has_profile}
    check_identified(sites.design, terms)
    check_identified(sites.design[:, : len(terms) - timed], terms[: len(terms) - timed], **at)


def _check_varied(cube: Cube) -> None:
    sites, schema = cube.sites, cube.schema
    outcome, profiles = sites.response[sites.has_plot], sites.signal[sites.has_profile]
    for name, kind, count in (
        (schema.response, "plots", len(outcome)),
        (schema.signal, "LiDAR profiles", len(profiles)),
    ):
        if count < _FEWEST:
            raise InputError(
                f"The dataset has {count or 'no'} {kind}: {name} is NaN at "
                f"{'every other' if count else 'every'} site. A fit needs at least {_FEWEST}."
            )
    if np.ptp(outcome) <= 1e-12 * np.abs(outcome).max():
        raise InputError(
            f"{schema.response} is constant ({outcome[0]:g} at every plot), so there is nothing "
            "to fit."
        )
    if not (np.fmax.reduce(profiles) > np.fmin.reduce(profiles))[~constant_bins(profiles)].any():
        raise InputError(f"{schema.signal} is constant: it is the same at every site.")


def _covariate_names(
    ds: xr.Dataset, covariates: str | Sequence[str], responses: list[str]
) -> list[str]:
    names = [covariates] if isinstance(covariates, str) else list(covariates)
    for name in names:
        find(ds, name, "Covariates are variables of the dataset; with_covariates adds rasters.")
        if name in responses:
            raise InputError(f"{name} is the response, so it cannot be a covariate too.")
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
