"""Assign dated field plots to the LiDAR flights that were made closest in time to them.

`by_flight` takes the plots and the flights, and returns one Dataset of sites (points with a plot, a
profile or both) for all the dates. Dates are years with a fraction, such as 2021.54. A bare year,
such as 2021, has no fraction: it stands for an unknown day of that year, and is compared as if it
were the middle.
"""

from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from xlidar.cube.plot_tables import name_sites
from xlidar.cube.variables import booleans_as_flags, find, has_profile, profiles_in
from xlidar.cube.years import YEARS, as_years
from xlidar.errors import InputError, Message, Option, warn

_SAME_DATE = 1.01  # the most years between a plot and a flight whose profile it takes
_XY = "x", "y"

_Flight = TypeVar("_Flight")


def as_year(date: Any) -> float:
    """Convert a year, a date, or the text of either, to a year with a fraction."""
    values = np.array([date], float if isinstance(date, Real) else object)
    try:
        year = float(as_years(xr.Variable("flight", values), "A flight's date")[0])
    except InputError:
        year = np.nan
    if not YEARS[0] <= year <= YEARS[1]:
        raise InputError(f"{date} is not a date such as 2021-07-15, or a year.")
    return year


def with_years(plots: xr.Dataset, time: str) -> xr.Dataset:
    """Convert the plots' variable `time` to years, and refuse any plot that lacks a date."""
    given = find(plots, time, "time names the plots' years or dates.").set_dims(("space",))
    need = " needs a year or a date, such as 2021 or 2021-07-15, for each plot"
    try:
        years = as_years(given, time).values.astype(float)
    except InputError as error:
        raise InputError(Message(Option("time", time), f"{need}. ", Message.of(error))) from error
    years = np.broadcast_to(years, plots.sizes["space"])
    if (invalid := np.flatnonzero(~((years >= YEARS[0]) & (years <= YEARS[1])))).size:
        culprit = f", but {_name_plot(plots, invalid[0])} has {years[invalid[0]]:g}."
        raise InputError(Message(Option("time", time), need, culprit))
    return plots.drop_vars(time).assign({time: ("space", years)})


def by_flight(
    plots: xr.Dataset,
    time: str,
    flights: Mapping[float, _Flight],
    measure: Callable[[_Flight, np.ndarray], xr.Dataset],
) -> xr.Dataset:
    """Join the sites of all the flights, from the latest, and then the plots that are near none.

    The plots' `time` and the keys of `flights` are in years. `measure(flight, rows)` returns the
    sites of one flight, given the rows of the plots assigned to it, the closest in time first. A
    site with a profile takes the flight's date.
    """
    labels = [name for name in plots.coords if "space" in plots[name].dims and name not in _XY]
    plots = plots.reset_coords(labels)  # so that they may be missing at other sites
    plots = plots.assign({name: booleans_as_flags(plots.variables[name]) for name in plots})
    gaps, flight_index = _nearest_flights(plots, np.array(list(flights)), time)
    order = np.argsort(gaps, kind="stable")
    if not _is_bare_year(
        np.array(list(flights))
    ).any():  # so that the plots' dates compare with these
        plots = plots.assign({time: plots[time].copy(data=at_mid_year(plots[time].to_numpy()))})
    parts = [plots.isel(space=flight_index < 0)]
    if count := parts[0].sizes["space"]:
        warn(
            f"{count:,} of {len(flight_index):,} plots were measured over a year from every "
            "flight, so they have no profile of their own."
        )
    for index, (year, flight) in enumerate(flights.items()):
        part = measure(flight, order[flight_index[order] == index])
        part = part.reset_coords([name for name in labels if name in part.coords])
        parts.append(_with_flight_date(part, time, year))
    parts = [each for each in parts[::-1] if each.sizes["space"]]
    cube = xr.concat(
        parts, "space", data_vars="all", coords="minimal", compat="override", join="outer"
    )
    return cube.set_coords(labels)


def _name_plot(plots: xr.Dataset, row: int) -> str:
    """Name one plot, for a message."""
    return name_sites(plots, {"space": plots.sizes["space"]}, np.array([row]))


def _is_bare_year(years: np.ndarray) -> np.ndarray:
    """A year without a fraction stands for some day of that year, and not for its first."""
    return years % 1 == 0


def at_mid_year(years: np.ndarray) -> np.ndarray:
    """Move each bare year to its middle, so that 2021 becomes 2021.5."""
    return years + 0.5 * _is_bare_year(years)


def _nearest_flights(plots: xr.Dataset, flights: np.ndarray, time: str) -> tuple[np.ndarray, ...]:
    """Return each plot's years from the nearest flight, and that flight's index, or -1 if far."""
    years = plots[time].to_numpy()
    gaps = np.abs(at_mid_year(years) - at_mid_year(flights)[:, None])  # (flight, plot)
    within = _is_bare_year(years) & (np.floor(flights)[:, None] == years)
    if (is_unsure := within.sum(axis=0) > 1).any():
        row = int(is_unsure.argmax())
        raise InputError(
            f"The {time} of {_name_plot(plots, row)} is {years[row]:g}, and that year "
            "has several flights. Give the plots their dates, such as 2021-07-15."
        )
    nearest = gaps.argmin(axis=0)
    gaps = gaps.min(axis=0)
    # If just one of the two dates is a bare year, they may be half a year closer than they seem.
    leeway = 0.5 * (_is_bare_year(years) != _is_bare_year(flights)[nearest])
    return gaps, np.where(gaps - leeway <= _SAME_DATE, nearest, -1)


def _with_flight_date(sites: xr.Dataset, time: str, year: float) -> xr.Dataset:
    """Give the flight's `year` to sites with a profile, and subplots of that position and date."""
    sites = sites.reset_coords(time) if time in sites.coords else sites
    if not profiles_in(sites):
        return sites
    flown = has_profile(sites)
    dates = np.broadcast_to(sites.get(time, np.nan), flown.shape)
    visits = [sites["x"].to_numpy(), sites["y"].to_numpy(), dates]
    flown = pd.Series(flown).groupby(visits, dropna=False).transform("any")
    return sites.assign({time: ("space", np.where(flown, year, dates))})
