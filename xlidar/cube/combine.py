"""Joining field plots and LiDAR profiles into one cube."""

from collections.abc import Hashable, Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import pyproj
import xarray as xr
from scipy.spatial import KDTree

from xlidar.cube.dates import as_year, by_flight, with_years
from xlidar.cube.plot_outlines import FOOTPRINT_AREA, areas_of, with_outlines_crs
from xlidar.cube.plot_tables import OUTLINE
from xlidar.cube.positions import free_name, place, reproject, site_points, to_crs
from xlidar.cube.shared_slopes import split_slopes, with_slopes
from xlidar.cube.variables import MAX_EXACT, booleans_as_flags, has_profile, profiles_in
from xlidar.errors import InputError, Message, Option, warn, without_warnings
from xlidar.geo.crs import crs_of, describe_crs, ground_metres
from xlidar.geo.georeference import GRID_MAPPING, is_grid
from xlidar.geo.grid import unmasked
from xlidar.models.neighbours import extent_of

_SAME_PLACE = 1e-3  # metres; allows for the rounding of a reprojection
_NEARBY = 1_000.0  # metres; plots and LiDAR this close always count as one forest
_MAX_PAIRS = 20_000_000
_NONE = -1  # in an index of sites: this input has nothing there
_TREE_TOPS = "tree_tops"  # the readers' variable over space and metric
_OF_FOOTPRINTS = FOOTPRINT_AREA, OUTLINE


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
    at_plots, at_signals, crs = _common_points(plots, signals)
    plots, plot_slopes = split_slopes(_as_columns(with_outlines_crs(plots), "plot"))
    signals, signal_slopes = split_slopes(_as_columns(with_outlines_crs(signals), "lidar"))
    plots = _rename_clashes(plots, signals)
    metres = ground_metres(crs, *at_plots.T)
    in_metres = [points * metres for points in (at_plots, at_signals)]
    _check_overlap(in_metres[0], in_metres[1][has_profile(signals)], tolerance)
    partner, distance = _match(plots, signals, in_metres, tolerance)
    alone = np.setdiff1d(np.arange(len(at_signals)), partner)
    from_plots = np.r_[np.arange(len(at_plots)), np.full(alone.size, _NONE)]
    ours, theirs = (each.drop_vars(_OF_FOOTPRINTS, errors="ignore") for each in (plots, signals))
    from_signals = np.r_[partner, alone]
    cube = _merge(ours, theirs, from_plots, from_signals)
    for name in [each for each in plot_slopes | signal_slopes if each in cube.variables]:
        # Slopes come from the input that gave the value: the plots, if both have one.
        is_taken = (from_plots != _NONE) & (name in plots.variables)
        the_rest = np.where(is_taken, _NONE, from_signals)
        sources = [(plot_slopes, from_plots), (signal_slopes, the_rest)]
        parts = [_spread_slopes(each[name], rows) for each, rows in sources if name in each]
        cube = with_slopes(cube, name, parts)
    read_there = np.where(distance <= _SAME_PLACE, partner, _NONE)
    cube = _with_footprints(cube, [(plots, from_plots), (signals, np.r_[read_there, alone])])
    about = {"long_name": "distance from the plot to its profile", "units": "m"}
    cube["match_distance"] = _spread(xr.Variable("space", distance, about), from_plots)
    return place(cube, np.vstack([at_plots, at_signals[alone]]), crs)


def _spread_slopes(slopes: xr.DataArray, rows: np.ndarray) -> xr.DataArray:
    """Pick sites by `rows`, as `_spread` does, and keep the labels of the parameters."""
    return xr.DataArray(_spread(slopes.variable, rows), slopes.coords, name=slopes.name)


def _with_flights(plots: xr.Dataset, signals: Any, tolerance: float, time: Any) -> xr.Dataset:
    is_dated = isinstance(signals, Mapping) and not isinstance(signals, xr.Dataset)
    if time is None or not is_dated or not signals:
        raise InputError(
            "Flights of several dates need both their dates and the plots', as in "
            "combine(plots, {2015: first, 2021: second}, tolerance=0, time='year')."
        )
    flights = {as_year(date): each for date, each in signals.items()}
    if len(flights) < len(signals):
        raise InputError(f"Two of the flights have one date: {list(signals)}. Join those first.")
    for year, each in flights.items():
        _check_roles(plots, each)
        flights[year] = _as_sites(each)
    first = next(iter(flights.values()))
    if not all(np.array_equal(each["height"], first["height"]) for each in flights.values()):
        raise InputError(
            "The flights have different bins. Read the tallest forest first, and the others with "
            "that cube as bins=."
        )
    _check_tree_tops(dict(zip(signals, flights.values(), strict=True)))
    points, _, crs = _common_points(plots, first)
    plots = _as_columns(with_outlines_crs(plots), "plot")
    for each in flights.values():
        plots = _rename_clashes(plots, each)
    plots = with_years(place(plots, points, crs), time)
    for each in flights.values():  # A plot far from every flight's date has an area too.
        if FOOTPRINT_AREA in each.variables:
            plots = _with_areas_read(plots, each, _rows_read_at(plots, each))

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
    """A flight's profiles and tree tops, one to a place, joined to any plots of its date."""
    order = np.arange(flight.sizes["space"])
    kept = [each.name for each in profiles_in(flight)]
    kept += [_TREE_TOPS] if _TREE_TOPS in flight else []
    if FOOTPRINT_AREA in flight.variables:
        # Visits to one place may differ in their footprints, so these plots' own profiles go first.
        own = _rows_read_at(plots, flight)
        plots = _with_areas_read(plots, flight, own)
        order = pd.unique(np.r_[own[own != _NONE], order])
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
    """For each plot, the flight's site that was read at its very place, or _NONE."""
    if not plots.sizes["space"]:
        return np.empty(0, int)
    with without_warnings():  # `combine` gives them.
        at_plots, at_flight, crs = _common_points(plots, flight)
    metres = ground_metres(crs, *at_plots.T)
    return _match(plots, flight, [at_plots * metres, at_flight * metres], _SAME_PLACE)[0]


def _with_areas_read(plots: xr.Dataset, flight: xr.Dataset, rows: np.ndarray) -> xr.Dataset:
    """Plots without an area take that of their `rows` of the flight."""
    areas = _spread(areas_of(flight), rows)
    if FOOTPRINT_AREA in plots.variables:
        areas = _first_known([areas_of(plots), areas])
    return plots.assign({FOOTPRINT_AREA: areas})


def _first_known(variables: list[xr.Variable]) -> xr.Variable:
    """The first of one or two variables, with its gaps filled from the other."""
    return variables[0].copy(data=variables[0].fillna(variables[-1]).data)


def with_more_sites(cube: xr.Dataset, more: xr.Dataset) -> xr.Dataset:
    """The cube, and after it sites in the same CRS that have only some of its variables."""
    count = cube.sizes["space"]
    points = np.vstack([site_points(cube, "at"), site_points(more, "spacing")])
    rows = np.r_[np.arange(count), np.full(more.sizes["space"], _NONE)]
    columns = _as_columns(cube, "plot")
    variables = {name: _spread(each, rows) for name, each in columns.variables.items()}
    for name, added in more.data_vars.variables.items():
        own = cube.variables[name] if name in cube else _spread(added, np.full(count, _NONE))
        variables[name] = xr.Variable.concat([own, added], "space")
    joined = xr.Dataset(variables, attrs=cube.attrs).set_coords(list(columns.coords))
    return place(joined, points, crs_of(cube))


def _check_roles(plots: xr.Dataset, signals: xr.Dataset) -> None:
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


def _common_points(
    plots: xr.Dataset, signals: xr.Dataset
) -> tuple[np.ndarray, np.ndarray, pyproj.CRS | None]:
    """The sites of both inputs in one planar CRS, and that CRS."""
    inputs = {"plots": plots, "signals": signals}
    systems = {name: crs_of(ds) for name, ds in inputs.items()}
    known = [crs for crs in systems.values() if crs is not None]
    target = next((crs for crs in known if not crs.is_geographic), None)
    if known and target is None:
        raise InputError(
            "combine needs a planar CRS, and has only longitude and latitude. Give both inputs "
            "their CRS, and project one of them with ds.lidarbhm.to_crs."
        )
    points = []
    for name, source in systems.items():
        own = site_points(inputs[name], name)
        if not own.size:
            raise InputError(f"{name} has no sites, or no cells with a profile.")
        if target and not source:
            warn(
                f"{name} has no CRS, so it was taken to be in {describe_crs(target)} too. "
                "Pass crs= to its reader."
            )
        points.append(reproject(own, source, target) if source and target else own)
    return points[0], points[1], target


def _as_columns(ds: xr.Dataset, prefix: str) -> xr.Dataset:
    """Strip the position. Labels of `space` become a column, as they no longer label it."""
    if "space" in ds.indexes:
        ds = ds.reset_index("space")
    if "space" in ds.variables:
        ds = ds.rename_vars(space=free_name("space", prefix, ds.variables))
    return ds.drop_vars(["x", "y"])


def _rename_clashes(plots: xr.Dataset, signals: xr.Dataset) -> xr.Dataset:
    """Move aside columns, such as a stand's `height`, whose names the profiles need."""
    needed = {name for name, v in signals.variables.items() if v.dims != ("space",)}
    for name in sorted(needed | set(signals.dims) | {"match_distance"}, key=str):
        if name in plots.variables and "space" in plots[name].dims:
            label = free_name(name, "plot", plots.variables)
            warn(f"The cube has its own {name!r}, so the plots' column is now {label!r}.")
            plots = plots.rename_vars({name: label})
    return plots


def _common_columns(plots: xr.Dataset, signals: xr.Dataset) -> list[Hashable]:
    both = [name for name in plots.variables if name in signals.variables]
    return [name for name in both if plots[name].dims == signals[name].dims == ("space",)]


def _match(
    plots: xr.Dataset, signals: xr.Dataset, points: list[np.ndarray], tolerance: float
) -> tuple[np.ndarray, np.ndarray]:
    """Each plot's profile, or _NONE, and the distance to it. `points` are in metres."""
    at_plots, at_signals = points
    measured = has_profile(signals)
    trees, reach = (KDTree(at_plots), KDTree(at_signals)), tolerance + 1e-6
    if trees[0].count_neighbors(trees[1], reach) > _MAX_PAIRS:
        raise InputError(
            Message(
                Option("tolerance", tolerance),
                f" m allows more than {_MAX_PAIRS:,} pairs. It should be about the radius of a "
                "plot.",
            )
        )
    pairs = trees[0].sparse_distance_matrix(trees[1], reach, output_type="ndarray")
    plot, profile, gap = pairs["i"], pairs["j"], pairs["v"]
    # A profile that was read at a plot carries its columns, which tell coinciding plots apart.
    agreeing = np.zeros(gap.size, dtype=int)
    for name in _common_columns(plots, signals):
        agreeing += _equal(plots[name].to_numpy()[plot], signals[name].to_numpy()[profile])
    agreeing[gap > _SAME_PLACE] = 0
    partner, distance = np.full(len(at_plots), _NONE), np.full(len(at_plots), np.nan)
    used = np.zeros(len(at_signals), dtype=bool)
    for pair in np.lexsort((profile, plot, gap, ~measured[profile], -agreeing)):
        if partner[plot[pair]] == _NONE and not used[profile[pair]]:
            partner[plot[pair]], distance[plot[pair]] = profile[pair], gap[pair]
            used[profile[pair]] = True
    return partner, distance


def _check_overlap(at_plots: np.ndarray, at_profiles: np.ndarray, tolerance: float) -> None:
    """Refuse inputs that lie further apart than either is wide; warn if no pair is close."""
    advice = (
        "Check the CRS of each, that x and y are not swapped, and that the LiDAR is of this forest."
    )
    if not at_profiles.size:
        raise InputError(f"Every profile is NaN: the LiDAR does not overlap its sites. {advice}")
    nearest = KDTree(at_profiles).query(at_plots)[0].min()
    widths = [extent_of(points) for points in (at_plots, at_profiles)]
    if nearest > max(*widths, tolerance, _NEARBY):
        x, y = np.median(at_plots, axis=0)
        lidar_x, lidar_y = np.median(at_profiles, axis=0)
        raise InputError(
            f"The plots and the LiDAR do not overlap: they are {nearest / 1000:,.1f} km apart, "
            f"around ({x:.0f}, {y:.0f}) and ({lidar_x:.0f}, {lidar_y:.0f}) m. {advice}"
        )
    if nearest > tolerance + 1e-6:
        warn(
            Message(
                "No plot has a profile within ",
                Option("tolerance", tolerance),
                f" m, so none shares a site. The closest pair is {nearest:,.1f} m apart.",
            )
        )


def _equal(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    same = first.astype(object) == second.astype(object)
    return same | (pd.isna(first) & pd.isna(second))


def _with_footprints(cube: xr.Dataset, inputs: list[tuple[xr.Dataset, np.ndarray]]) -> xr.Dataset:
    """Give each site the area and the outline of the first input that has them there.

    Each input comes with its row for each of the cube's sites, or _NONE.
    """
    areas = [_spread(areas_of(ds), rows) for ds, rows in inputs if FOOTPRINT_AREA in ds.variables]
    outlines = [_spread(ds.variables[OUTLINE], rows) for ds, rows in inputs if OUTLINE in ds]
    if areas:
        cube = cube.assign({FOOTPRINT_AREA: _first_known(areas)})
    return cube.assign_coords({OUTLINE: _first_known(outlines)}) if outlines else cube


def _merge(
    plots: xr.Dataset, signals: xr.Dataset, from_plots: np.ndarray, from_signals: np.ndarray
) -> xr.Dataset:
    """Lay both inputs out over the cube's sites. A name in both takes the plots' value."""
    variables = {name: _spread(v, from_signals) for name, v in signals.variables.items()}
    variables |= {name: _spread(v, from_plots) for name, v in plots.variables.items()}
    paired = (from_plots != _NONE) & (from_signals != _NONE)
    for name in _common_columns(plots, signals):
        ours, theirs = plots[name].to_numpy(), signals[name].to_numpy()
        joinable = _family(ours) == _family(theirs)
        if joinable:
            values = np.concatenate([ours, theirs[from_signals[ours.size :]]])
            variables[name] = xr.Variable("space", values, plots[name].attrs)
        ours, theirs = ours[from_plots[paired]], theirs[from_signals[paired]]
        if not joinable or not (_equal(ours, theirs) | pd.isna(theirs)).all():
            label = free_name(name, "lidar", variables)
            warn(f"plots and signals differ in {name!r}. The LiDAR's values are in {label!r}.")
            variables[label] = _spread(signals[name].variable, from_signals)
    coords = [name for name in variables if name in plots.coords or name in signals.coords]
    return xr.Dataset(variables, attrs=signals.attrs | plots.attrs).set_coords(coords)


def _family(values: np.ndarray) -> str:
    """Columns of one family can be joined without loss."""
    if _is_long(values):
        return values.dtype.name
    return next((kinds for kinds in ("biuf", "OSTU") if values.dtype.kind in kinds), "time")


def _is_long(values: np.ndarray) -> bool:
    """Whether a column holds whole numbers that a float could round."""
    if values.dtype == np.int64:
        return bool((abs(values) > MAX_EXACT).any())
    return values.dtype == np.uint64


def _spread(variable: xr.Variable, index: np.ndarray) -> xr.Variable:
    """Pick sites by `index`, with a missing value where it is _NONE."""
    variable = variable.to_base_variable()
    if "space" not in variable.dims:
        return variable
    if not isinstance(variable.dtype, np.dtype):  # one of pandas' types, such as a categorical
        variable = variable.copy(data=variable.to_numpy())
    present = xr.Variable("space", index != _NONE)
    picked = xr.Variable(variable.dims, variable.isel(space=index).data, variable.attrs)
    if present.all():
        return picked
    if _is_long(variable.data):
        picked.attrs["comment"] = "0 at sites that have none"
        return picked.copy(data=picked.where(present, picked.dtype.type(0)).data)
    picked = booleans_as_flags(picked)
    if picked.dtype.kind in "iuSTU":
        picked = picked.astype(float if picked.dtype.kind in "iu" else object)
    return picked.copy(data=picked.where(present).data)
