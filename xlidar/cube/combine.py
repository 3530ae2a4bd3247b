"""Join field plots and LiDAR profiles into one cube, the Dataset that a model is fitted to.

A profile is the LiDAR energy in each bin of height. A site is one position along the cube's
dimension `space`: a point with a plot, a profile or both. `combine` pairs plots with nearby
profiles (`site_pairing.py`) and lays the variables of both out over the sites (`site_merging.py`).
Where the LiDAR was flown at several dates, each flight is joined to the plots that were measured
closest to it in time.

A site's footprint is the ground that it covers. Its outline and its area go with the site.
"""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xlidar.cube.dates import as_year, by_flight, with_years
from xlidar.cube.plot_outlines import FOOTPRINT_AREA, areas_of, with_outlines_crs
from xlidar.cube.plot_tables import OUTLINE
from xlidar.cube.positions import site_points, to_crs, with_positions
from xlidar.cube.site_merging import (
    fill_gaps,
    merge_sites,
    rename_clashes,
    split_slopes,
    take_rows,
    take_slopes,
    with_footprints,
    with_slopes,
    without_position,
)
from xlidar.cube.site_pairing import NO_ROW, SAME_PLACE, check_overlap, common_points, pair_sites
from xlidar.cube.variables import has_profile, profiles_in
from xlidar.errors import InputError, Message, Option, warn, without_warnings
from xlidar.geo.crs import crs_of, ground_metres
from xlidar.geo.georeference import GRID_MAPPING, is_grid
from xlidar.geo.grid import unmasked

_TREE_TOPS = "tree_tops"  # the readers' variable of metrics of tree tops, over space and metric
_FOOTPRINT_VARIABLES = FOOTPRINT_AREA, OUTLINE  # which `with_footprints` joins by its own rule


def combine(
    plots: xr.Dataset,
    signals: xr.Dataset | Mapping[Any, xr.Dataset],
    *,
    tolerance: float,
    time: str | None = None,
) -> xr.Dataset:
    """Join plots and LiDAR profiles into one cube.

    A plot and a profile within ``tolerance`` become one site, at the plot's position. The closest
    pairs are made first, and each plot and each profile is used once. The rest stay apart.

    Parameters
    ----------
    plots
        Variables over ``space``, with ``x`` and ``y``, as from `read_plots`.
    signals
        Profiles over ``space`` and ``height``, or a grid of them over ``y``, ``x`` and
        ``height``. Each cell of a grid that has a profile becomes a site. With `time`, one for
        each flight, by its year or date: ``{2015: first, "2021-07-15": second}``.
    tolerance
        The greatest distance between a plot and its profile, in metres whatever the CRS.
    time
        The plots' variable of years or dates. A plot within a year of a flight is paired with the
        nearest one's profiles, and takes its date if it gets one. Any other has no profile.

    Returns
    -------
    xarray.Dataset
        The plots in their order, then the profiles without a plot, in the plots' CRS (the
        LiDAR's, if theirs is geographic). ``match_distance(space)`` is the distance in metres
        within each pair. What a site lacks is NaN, but 0 in identifiers too long for a float,
        such as ``shot_number``. With `time`, the flights follow one another from the latest, each
        with only its variables over ``height`` and its ``tree_tops``, and the dates are years with
        a fraction. A plot keeps its own outline and ``footprint_area``.

    Examples
    --------
    >>> plots = xr.Dataset({"agb": ("space", [120.0])}, {"x": ("space", [0]), "y": ("space", [0])})
    >>> shots = pd.DataFrame({"x": [3, 60], "y": [4, 0], "rh0": [0, 0], "rh100": [20, 10]})
    >>> cube = xlidar.combine(plots, xlidar.from_percentiles(shots, bins=[0, 10, 20]), tolerance=10)
    >>> cube.agb.values, cube.match_distance.values
    (array([120.,  nan]), array([ 5., nan]))
    """
    is_number = isinstance(tolerance, Real) and not isinstance(tolerance, bool)
    if not (is_number and 0 <= tolerance < np.inf):
        raise InputError(f"tolerance must be a distance in metres, 0 or more; got {tolerance!r}.")
    if time is not None or (isinstance(signals, Mapping) and not isinstance(signals, xr.Dataset)):
        return _with_flights(plots, signals, tolerance, time)
    if isinstance(signals, xr.DataArray):
        signals = signals.to_dataset(name=signals.name or "signal")
    _check_roles(plots, signals)
    signals = _as_sites(signals)
    plot_xy, signal_xy, crs = common_points(plots, signals)
    plots, plot_slopes = split_slopes(without_position(with_outlines_crs(plots), "plot"))
    signals, signal_slopes = split_slopes(without_position(with_outlines_crs(signals), "lidar"))
    plots = rename_clashes(plots, signals)

    metres = ground_metres(crs, *plot_xy.T)
    in_metres = [points * metres for points in (plot_xy, signal_xy)]
    check_overlap(in_metres[0], in_metres[1][has_profile(signals)], tolerance)
    partner, distance = pair_sites(plots, signals, in_metres, tolerance)
    unpaired = np.setdiff1d(np.arange(len(signal_xy)), partner)
    # For each site of the cube, its row in each input.
    plot_rows = np.r_[np.arange(len(plot_xy)), np.full(unpaired.size, NO_ROW)]
    signal_rows = np.r_[partner, unpaired]
    plot_variables = plots.drop_vars(_FOOTPRINT_VARIABLES, errors="ignore")
    signal_variables = signals.drop_vars(_FOOTPRINT_VARIABLES, errors="ignore")
    cube = merge_sites(plot_variables, signal_variables, plot_rows, signal_rows)
    # A response that a model estimated, as GEDI's biomass is, has slopes on that model's
    # parameters. They come from the input that gave the value: the plots, if both have one.
    for name in [each for each in plot_slopes | signal_slopes if each in cube.variables]:
        is_from_plots = (plot_rows != NO_ROW) & (name in plots.variables)
        other_rows = np.where(is_from_plots, NO_ROW, signal_rows)
        sources = [(plot_slopes, plot_rows), (signal_slopes, other_rows)]
        parts = [take_slopes(slopes[name], rows) for slopes, rows in sources if name in slopes]
        cube = with_slopes(cube, name, parts)
    # A plot takes its profile's footprint only if that profile was read at the plot itself.
    coinciding = np.where(distance <= SAME_PLACE, partner, NO_ROW)
    cube = with_footprints(cube, [(plots, plot_rows), (signals, np.r_[coinciding, unpaired])])
    attrs = {"long_name": "distance from the plot to its profile", "units": "m"}
    cube["match_distance"] = take_rows(xr.Variable("space", distance, attrs), plot_rows)
    return with_positions(cube, np.vstack([plot_xy, signal_xy[unpaired]]), crs)


def _with_flights(plots: xr.Dataset, signals: Any, tolerance: float, time: Any) -> xr.Dataset:
    """Do what `combine` does, for `signals` that map each flight's date to its profiles."""
    is_dated = isinstance(signals, Mapping) and not isinstance(signals, xr.Dataset)
    if time is None or not is_dated or not signals:
        raise InputError(
            "Flights of several dates need both their dates and the plots', as in "
            "combine(plots, {2015: first, 2021: second}, tolerance=0, time='year')."
        )
    flights = {as_year(date): flight for date, flight in signals.items()}
    if len(flights) < len(signals):
        raise InputError(f"Two of the flights have one date: {list(signals)}. Join those first.")
    for year, flight_sites in flights.items():
        _check_roles(plots, flight_sites)
        flights[year] = _as_sites(flight_sites)
    first = next(iter(flights.values()))
    if not all(
        np.array_equal(flight_sites["height"], first["height"]) for flight_sites in flights.values()
    ):
        raise InputError(
            "The flights have different bins. Read the tallest forest first, and the others with "
            "that cube as bins=."
        )
    _check_tree_tops(dict(zip(signals, flights.values(), strict=True)))
    points, _, crs = common_points(plots, first)
    plots = without_position(with_outlines_crs(plots), "plot")
    for flight_sites in flights.values():
        plots = rename_clashes(plots, flight_sites)
    plots = with_years(with_positions(plots, points, crs), time)
    for flight_sites in flights.values():  # A plot far from every flight's date has an area too.
        if FOOTPRINT_AREA in flight_sites.variables:
            plots = _with_areas_read(plots, flight_sites, _rows_read_at(plots, flight_sites))

    def measure(flight: xr.Dataset, rows: np.ndarray) -> xr.Dataset:
        return with_own_plots(plots.isel(space=rows), flight, tolerance)

    return by_flight(plots, time, dict(sorted(flights.items())), measure)


def _check_tree_tops(flights: Mapping[Any, xr.Dataset]) -> None:
    """Warn if only some flights have tree tops, which a fit would need at every date."""
    lacking = [str(date) for date, each in flights.items() if _TREE_TOPS not in each]
    if 0 < len(lacking) < len(flights):
        warn(
            Message(
                f"{_TREE_TOPS} is NaN for the flight(s) of {', '.join(lacking)}. To fit on it, "
                "read every flight with ",
                Option("tree_tops", True),
                ".",
            )
        )


def with_own_plots(plots: xr.Dataset, flight: xr.Dataset, tolerance: float) -> xr.Dataset:
    """Return a flight's profiles and tree tops, joined to any `plots` of the flight's date.

    Only one profile is kept at each point, and sites without a profile are dropped.
    """
    order = np.arange(flight.sizes["space"])
    kept = [each.name for each in profiles_in(flight)]
    kept += [_TREE_TOPS] if _TREE_TOPS in flight else []
    if FOOTPRINT_AREA in flight.variables:
        # Visits to one place may differ in their footprints, so these plots' own profiles go first.
        rows_at_plots = _rows_read_at(plots, flight)
        plots = _with_areas_read(plots, flight, rows_at_plots)
        order = pd.unique(np.r_[rows_at_plots[rows_at_plots != NO_ROW], order])
        kept.append(FOOTPRINT_AREA)
        flight = flight.reset_coords(list({FOOTPRINT_AREA} & set(flight.coords)))
    flight = flight[kept]
    flight = flight.drop_vars(set(flight.coords) - {"x", "y", "height", "metric", GRID_MAPPING})
    is_repeat = np.empty(len(order), bool)
    is_repeat[order] = pd.DataFrame(site_points(flight, "signals")[order]).duplicated()
    flight = flight.isel(space=~is_repeat & has_profile(flight))
    if plots.sizes["space"]:
        return combine(plots, flight, tolerance=tolerance)
    crs = crs_of(plots)
    return to_crs(flight, crs) if crs and crs_of(flight) else flight


def _rows_read_at(plots: xr.Dataset, flight: xr.Dataset) -> np.ndarray:
    """Return, for each plot, the flight's row whose position is the plot's own, or `NO_ROW`."""
    if not plots.sizes["space"]:
        return np.empty(0, int)
    with without_warnings():  # `combine` gives the same warnings later.
        plot_xy, flight_xy, crs = common_points(plots, flight)
    metres = ground_metres(crs, *plot_xy.T)
    return pair_sites(plots, flight, [plot_xy * metres, flight_xy * metres], SAME_PLACE)[0]


def _with_areas_read(plots: xr.Dataset, flight: xr.Dataset, rows: np.ndarray) -> xr.Dataset:
    """Give each plot that has no area the footprint area of its row of the flight."""
    areas = take_rows(areas_of(flight), rows)
    if FOOTPRINT_AREA in plots.variables:
        areas = fill_gaps([areas_of(plots), areas])
    return plots.assign({FOOTPRINT_AREA: areas})


def with_more_sites(cube: xr.Dataset, more: xr.Dataset) -> xr.Dataset:
    """Append the sites of `more`, which share the cube's CRS but lack some of its variables."""
    count = cube.sizes["space"]
    points = np.vstack([site_points(cube, "at"), site_points(more, "spacing")])
    rows = np.r_[np.arange(count), np.full(more.sizes["space"], NO_ROW)]
    columns = without_position(cube, "plot")
    variables = {name: take_rows(variable, rows) for name, variable in columns.variables.items()}
    for name, added in more.data_vars.variables.items():
        existing = (
            cube.variables[name] if name in cube else take_rows(added, np.full(count, NO_ROW))
        )
        variables[name] = xr.Variable.concat([existing, added], "space")
    joined = xr.Dataset(variables, attrs=cube.attrs).set_coords(list(columns.coords))
    return with_positions(joined, points, crs_of(cube))


def _check_roles(plots: xr.Dataset, signals: xr.Dataset) -> None:
    """Refuse inputs that are no Datasets, or of which the wrong one has the profiles."""
    for name, given in {"plots": plots, "signals": signals}.items():
        if not isinstance(given, xr.Dataset):
            raise InputError(
                f"{name} must be an xarray.Dataset, as the readers return; "
                f"got a {type(given).__name__}."
            )
    if not profiles_in(signals):
        raise InputError(
            "signals has no profiles over 'height'. Call combine(plots, signals). Footprints "
            "without profiles, such as GEDI Level 4A, take the place of the plots."
        )
    if "height" in plots.dims:
        raise InputError(
            "plots has profiles already. To pair it with others, pass plots.drop_dims('height')."
        )


def _as_sites(signals: xr.Dataset) -> xr.Dataset:
    """Turn a grid into one site for each cell that has a profile."""
    if not is_grid(signals):
        return signals
    sites = signals.compute().stack(space=("y", "x")).reset_index("space").transpose("space", ...)
    keep = has_profile(sites)
    if "mask" in sites.variables:
        keep &= unmasked(sites["mask"].variable).values
    return sites.isel(space=keep).drop_vars("mask", errors="ignore")
