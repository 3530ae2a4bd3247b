"""Read the user's Dataset into the arrays that a model is fitted to. This is a fit's first step.

The Dataset is called a cube. Its sites are points with a field plot, a LiDAR profile (the signal,
over `height`) or both. `read_cube` checks it and returns a `Cube`: the arrays as `Sites`, and their
names, units and CRS as a `Schema`. `check_fittable` then refuses data with nothing to learn from.
`sizes` gives the dimensions along which the sites lie, with their lengths.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from math import prod

import numpy as np
import pandas as pd
import pyproj
import xarray as xr

from xlidar.cube.bins import bin_edges
from xlidar.cube.further_signals import FurtherSignal
from xlidar.cube.groups import Grouping
from xlidar.cube.model_errors import read_model_error
from xlidar.cube.plot_areas import fitted_areas, name_of_areas
from xlidar.cube.plot_checks import find_copies
from xlidar.cube.plot_draws import PlotErrors
from xlidar.cube.plot_tables import SAME_AS, read_plot_table
from xlidar.cube.responses import as_names, learn_responses, read_response, side_by_side
from xlidar.cube.schema import Schema, check_identified
from xlidar.cube.signals import Shares, add_above_to_top
from xlidar.cube.site_table import (
    SiteTable,
    known_errors,
    read_covariates,
    read_groups,
    read_spectrum,
)
from xlidar.cube.unlocated import is_located, numbered
from xlidar.cube.variables import (
    ABOVE_TOP,
    IN_PROFILES,
    TRACK,
    arrange,
    as_numbers,
    check_numeric,
    find,
    read_heights,
    site_sizes,
    without_codes,
)
from xlidar.errors import InputError
from xlidar.geo.crs import crs_of, describe_crs
from xlidar.limits import MAX_SITES, check_limit
from xlidar.models.filled_covariates import CovariateFiller
from xlidar.models.sites import Sites, constant_bins

_FEWEST = 3  # plots, and profiles, in a fit
_ADVICE_TO_THIN = "Fit on a sample of the profiles, and give all of them to predict."
_ADVICE_NO_SIGNAL = "If there are none, fit the covariates alone with signal=None."
_ADVICE_TO_PROJECT = (
    "Project them first, with ds.lidarbhm.to_crs(crs) and a planar CRS such as a UTM zone."
)


@dataclass(frozen=True)
class Cube:
    """A checked cube. Heights ascend, and the sites' order depends on their values alone."""

    sites: Sites
    heights: np.ndarray
    schema: Schema
    plots: pd.DataFrame  # the Dataset's other variables, in the order of the sites' plots
    # For each response that is another model's estimate, as GEDI's biomass is: its relative slopes
    # on that model's parameters (plot, parameter).
    model_errors: dict[str, np.ndarray] = field(default_factory=dict)

    @property
    def edges(self) -> np.ndarray:
        return bin_edges(self.heights) if len(self.heights) else self.heights

    def parts(self) -> list["Cube"]:
        """A cube for each response."""
        return [
            Cube(
                response_sites,
                self.heights,
                self.schema.with_responses([response]),
                self.plots[response_sites.has_plot[self.sites.has_plot]],
            )
            for response_sites, response in zip(
                self.sites.by_response(), self.schema.responses, strict=True
            )
        ]

    def repeated_plots(self, is_repeat: np.ndarray) -> pd.DataFrame | None:
        """Return the rows of `plots` where `is_repeat` (plot,) is true, or None if there are none.

        A repeat has the same coordinates and values as another plot, as treeless subplots may. Each
        gets the position of the first such plot. A mere copy of a row is no further plot, and is
        left out.
        """
        if not is_repeat.any():
            return None
        plots = self.sites[self.sites.has_plot]
        values = np.nan_to_num(
            np.column_stack([plots.xy, plots.response, plots.design]), nan=np.inf
        )
        _, first, value_index = np.unique(values, axis=0, return_index=True, return_inverse=True)
        places = np.column_stack([plots.xy, plots.design])
        is_copy = find_copies(self.plots, places, plots.response.reshape(len(plots), -1))
        return self.plots.assign(**{SAME_AS: self.plots.index[first[value_index]]})[
            is_repeat & ~is_copy
        ]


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
    fills_gaps: bool = False,
) -> Cube:
    """Check a Dataset, and keep the sites that have a profile or a plot.

    `fills_gaps` is for a model that allows for covariates that were filled.
    """
    located = signal is not None or is_located(ds)
    if not located:
        ds = numbered(ds, as_names("response", response))
    sizes = site_sizes(ds)
    _check_one_row_for_each_date(ds, time, sizes)
    responses = learn_responses(ds, sizes, response, response_sd)
    response_names = [each.name for each in responses]
    lidar, *further_signals = as_names("signal", signal)
    if lidar is None and further_signals:
        raise InputError(
            f"{further_signals} need LiDAR profiles beside them. Give them as covariates."
        )
    profiles, heights, height_order = _read_profiles(ds, lidar, sizes)
    bands = tuple(FurtherSignal.learn(ds, name, sizes) for name in further_signals)
    measured = [read_response(ds, each, sizes).ravel() for each in responses]
    is_plot = np.asarray(~np.isnan(measured).all(axis=0))
    used = is_plot | ~np.isnan(profiles).all(axis=1)
    _check_enough(used, profiles, response_names[0], lidar)
    table = SiteTable(ds, sizes, used, time)
    profiles = profiles[used]
    measured = [each[used] for each in measured]

    spectra = [read_spectrum(table, each) for each in bands]
    for name in "xy":
        check_numeric(ds.variables[name], name)
    xy = np.column_stack([as_numbers(table[name], name, complete=True) for name in "xy"])
    fitted_covariates, design = read_covariates(
        table, covariates, response_names, fills_gaps=fills_gaps
    )
    draw_errors = {name: PlotErrors.read(ds, name, sizes) for name in response_names}
    errors = [
        known_errors(table, variable, values, draw_errors[variable.name])
        for variable, values in zip(responses, measured, strict=True)
    ]
    areas_name = name_of_areas(ds, plot_area)
    track_is_modelled = TRACK in (*response_names, *(each.name for each in fitted_covariates))
    labels = read_groups(
        table, groups, response_names, by_track=lidar is None and not track_is_modelled
    )

    numeric_responses = (each.name for each in responses if not each.categories)
    labelled = (name for name in (*numeric_responses, lidar, "x", "height") if name in ds.variables)
    schema = Schema(
        response="",  # `with_responses` sets the responses below
        signal=lidar or "",
        response_sd=None,
        covariates=tuple(fitted_covariates),
        crs=_planar_crs(ds) if located else None,
        height_order=tuple(height_order.tolist()),
        units={key: str(ds[key].attrs["units"]) for key in labelled if "units" in ds[key].attrs},
        spectra=bands,
        time=time,
        plot_area=areas_name,
        shared_errors={name: each.shared for name, each in draw_errors.items() if each},
        is_located=located,
        fills_gaps=fills_gaps,
    )
    sites = Sites(
        xy * located,  # zero without coordinates, so that the order depends on the values alone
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
    sites = _with_filled_covariates(sites)
    if not located:
        sites = replace(sites, xy=np.outer(np.arange(len(sites)), (1.0, 0.0)))
    rows = np.flatnonzero(used)[order][sites.has_plot]
    plots = read_plot_table(ds, sizes, rows, leave_out={"x", "y", *response_names})
    schema = replace(schema.with_responses(responses), groups=tuple(groupings))

    slopes = {
        name: read_model_error(ds, name, sizes, rows, response_sites.has_plot[sites.has_plot])
        for name, response_sites in zip(response_names, sites.by_response(), strict=True)
    }
    model_errors = {name: each for name, each in slopes.items() if each is not None}
    return Cube(sites, heights, schema, plots, model_errors)


def _with_filled_covariates(sites: Sites) -> Sites:
    """Fill each missing covariate with its mean given the others, and record which were filled."""
    is_unknown = np.isnan(sites.design)
    if not is_unknown.any():
        return sites
    design = CovariateFiller.learn(sites.design)(sites.design)
    return replace(sites, design=design, is_filled=is_unknown)


def _check_one_row_for_each_date(
    ds: xr.Dataset, time: str | None, sizes: dict[Hashable, int]
) -> None:
    """Refuse a time that has a dimension of its own, rather than one value for each site."""
    if time is None:
        return
    dims = find(ds, time, "time names the coordinate with each site's year or date.").dims
    if not set(dims) <= set(sizes):
        raise InputError(
            f"{time} lies along {dims}, but a fit takes a row for each site and date. Use "
            f"ds.stack(visit={list(dict.fromkeys([*dims, *sizes]))})."
        )


def _check_enough(used: np.ndarray, profiles: np.ndarray, response: str, lidar: str | None) -> None:
    """Refuse a Dataset with no usable sites, with too many, or with a signal that is all NaN."""
    if not used.any() and lidar is None:
        raise InputError(f"The dataset has no plots: {response} is all NaN.")
    if not used.any():
        raise InputError(f"The dataset has no plots and no LiDAR: {response} and {lidar} are NaN.")
    check_limit(used.sum(), MAX_SITES, "The dataset has {} plots and profiles", _ADVICE_TO_THIN)
    if lidar is not None and np.isnan(profiles).all():
        raise InputError(
            f"The dataset has no LiDAR profiles: {lidar} is all NaN. {_ADVICE_NO_SIGNAL}"
        )


def _read_profiles(
    ds: xr.Dataset, name: str | None, sizes: dict[Hashable, int]
) -> tuple[np.ndarray, ...]:
    """Return the profiles (site, height), their ascending heights, and each one's index in `ds`."""
    if name is None:
        return np.empty((prod(sizes.values()), 0)), np.empty(0), np.empty(0, int)
    hint = f"Name the LiDAR profiles with signal=, before any other signals. {_ADVICE_NO_SIGNAL}"
    variable = find(ds, name, hint)
    heights = read_heights(ds, name)
    if not set(sizes) <= set(variable.dims):
        raise InputError(f"{name} must lie along {(*sizes, 'height')}, but has {variable.dims}.")
    check_numeric(variable, name)
    order = np.argsort(heights)
    profiles = arrange(variable, name, {**sizes, "height": len(heights)}).values
    profiles = as_numbers(profiles.reshape(-1, len(heights) or 1), name)[:, order]
    profiles = without_codes(profiles, IN_PROFILES, name)
    if (
        ABOVE_TOP in ds
        and ds[ABOVE_TOP].dtype.kind == "f"
        and set(ds[ABOVE_TOP].dims) == set(sizes)
    ):
        add_above_to_top(
            profiles, arrange(ds.variables[ABOVE_TOP], ABOVE_TOP, sizes).values.ravel()
        )
    return profiles, heights[order], order


def _as_shares(sites: Sites, name: str, heights: np.ndarray) -> Sites:
    """Where nearly all profiles have one total, bring those in percent or in counts to it too."""
    if (shares := Shares.of(sites, name)) is None:
        return sites
    widths = np.diff(bin_edges(heights))
    shares = replace(shares, least=0.05 * shares.total)  # `prepare` may have cut off the rest
    return replace(sites, signal=shares.rescale(sites.signal, widths, ~shares.unused, 0.0, None))


def _canonical_order(xy: np.ndarray, *tiebreaks: np.ndarray) -> np.ndarray:
    """Return an order of the sites that does not depend on the Dataset's: by y, then by x.

    Sites that coincide are sorted by the `tiebreaks`, and then shuffled. The shuffle is always the
    same. Without it the smallest subplot would come first at every place, and the nearest-neighbour
    (Vecchia) likelihood, which weighs sites by their order, would be biased.
    """
    order = np.lexsort(xy.T)
    same = (np.diff(xy[order], axis=0) == 0).all(axis=1)
    tied = np.append(same, False) | np.append(False, same)
    rows = order[tied]
    rows = rows[np.lexsort([each[rows] for each in (*tiebreaks, *xy.T)])]
    random_keys = np.random.default_rng(0).random(len(rows))
    order[tied] = rows[np.lexsort([random_keys, *xy[rows].T])]
    return order


def check_fittable(cube: Cube) -> None:
    """Refuse a cube with nothing to learn from: too few sites, constants, or collinear terms."""
    for part in cube.parts():
        _check_varied(part)
    sites, schema = cube.sites, cube.schema
    # Bands may be collinear, as a canopy's percentiles nearly are. Their prior copes with that.
    bands = {each.name for each in schema.bands}
    columns = [column for column, term in enumerate(schema.terms) if term not in bands]
    terms = [schema.terms[column] for column in columns]
    check_identified(sites.design[:, columns], terms)
    without_time = slice(len(terms) - (schema.time is not None))
    subsets = {"plots": sites.has_plot}
    if schema.signal:
        subsets["profiles"] = sites.has_profile
    check_identified(sites.design[:, columns[without_time]], terms[without_time], **subsets)


def _check_varied(cube: Cube) -> None:
    """Refuse a cube of one response if its plots or its profiles are too few, or all the same."""
    sites, schema = cube.sites, cube.schema
    response = sites.response[sites.has_plot]
    profiles = sites.signal[sites.has_profile]
    for name, kind, count in (
        (schema.response, "plots", len(response)),
        (schema.signal, "LiDAR profiles", len(profiles)),
    ):
        if name and count < _FEWEST:
            raise InputError(
                f"The dataset has {count or 'no'} {kind}: {name} is NaN at "
                f"{'every other' if count else 'every'} site. A fit needs at least {_FEWEST}."
            )
    if np.ptp(response) <= 1e-12 * np.abs(response).max():
        raise InputError(
            f"{schema.response} is constant ({response[0]:g} at every plot), so there is nothing "
            "to fit."
        )
    if not schema.signal:
        return
    if not (np.fmax.reduce(profiles) > np.fmin.reduce(profiles))[~constant_bins(profiles)].any():
        raise InputError(f"{schema.signal} is constant: it is the same at every site.")


def _planar_crs(ds: xr.Dataset) -> pyproj.CRS | None:
    crs = crs_of(ds)
    if crs is not None and crs.is_geographic:
        raise InputError(
            f"x and y are in {describe_crs(crs)}, a geographic CRS. {_ADVICE_TO_PROJECT}"
        )
    return crs
