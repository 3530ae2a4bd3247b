"""Empirical semivariograms of the plots' response and of the LiDAR profiles at each height.

This is `ds.lidarbhm.variogram`, for looking at a Dataset before any fit. A site is a place with a
plot or a profile. Every pair of sites counts, but a compiled loop adds them up without storing the
pairs. A layer is one column of values: the response, or the profiles at one height.
"""

from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import xarray as xr
from dask.system import CPU_COUNT
from numpy.typing import ArrayLike

from xlidar.cube.responses import read_numbers, read_response
from xlidar.cube.schema import ResponseVariable
from xlidar.cube.variables import (
    as_numbers,
    find,
    missing_codes_of,
    read_heights,
    site_sizes,
    without_codes,
)
from xlidar.errors import InputError
from xlidar.geo.crs import crs_of, describe_crs
from xlidar.kernels.compiler import kernel
from xlidar.models.neighbours import extent_of
from xlidar.options import check_count, check_positive

_ROWS = 512  # sites whose pairs make one task


def variogram(
    ds: xr.Dataset,
    *,
    bins: int | ArrayLike = 15,
    max_distance: float | None = None,
    response: str = "agb",
    signal: str = "signal",
) -> xr.Dataset:
    """Half the mean squared difference between sites, by their distance apart.

    It is computed for the signal at each height and for the response, from the pairs of sites
    where both values were measured. A cube may lack either variable. No trend is removed.

    Parameters
    ----------
    bins
        How many equal classes of distance, or their ascending edges, in the units of `x` and `y`.
        A class includes its lower edge, and the last one its upper edge too.
    max_distance
        Where equal classes end. None takes half the diagonal of the sites' bounding box.
    response, signal
        The names of the forest variable and of the profiles.

    Returns
    -------
    xarray.Dataset
        `<signal>_semivariance` and `<signal>_pairs` over `height` and `distance`, and the
        response's over `distance`, which holds the classes' centres; their edges are
        `distance_lower` and `distance_upper`. A semivariance is in its variable's units squared,
        and NaN where there are no pairs.

    Examples
    --------
    >>> line = xlidar.transect([(0, 0), (30, 0)], spacing=10).assign(agb=("space", [0, 2, 4, 6]))
    >>> line.lidarbhm.variogram(bins=[5, 15, 25])["agb_semivariance"].values
    array([2., 8.])
    """
    layers = _read_layers(ds, response, signal)
    measured = {name: ~np.isnan(values).all(axis=1) for name, values in layers.items()}
    used = np.logical_or.reduce(list(measured.values()))
    xy = _read_places(ds, used)
    edges = _distance_edges(bins, max_distance, xy)

    units = {"units": ds["x"].attrs["units"]} if "units" in ds["x"].attrs else {}
    classes = {"": (edges[:-1] + edges[1:]) / 2, "_lower": edges[:-1], "_upper": edges[1:]}
    result = xr.Dataset(coords={f"distance{k}": ("distance", v, units) for k, v in classes.items()})
    for name, values in layers.items():
        squares, pairs = _sum_pairs(xy[measured[name][used]], values[measured[name]], edges)
        statistics = {
            "semivariance": squares / np.where(pairs > 0, 2 * pairs, np.nan),
            "pairs": pairs.astype(np.int64),
        }
        for statistic, table in statistics.items():
            variable = xr.Variable(("height", "distance"), table.T)
            variable.attrs["long_name"] = f"{name}: {statistic}"
            result[f"{name}_{statistic}"] = variable if name == signal else variable[0]
    return result.assign_coords(height=ds["height"].variable) if signal in layers else result


def _read_layers(ds: xr.Dataset, response: str, signal: str) -> dict[str, np.ndarray]:
    """Return whichever of the two variables the Dataset has, each as (site, layer)."""
    sizes = site_sizes(ds)
    layers = {}
    # A name that the user chose must be there, and so must one of the two.
    if signal in ds.variables or signal != "signal" or response not in ds.variables:
        find(ds, signal, "Name the LiDAR profiles with signal=, or a variable with response=.")
        count = len(read_heights(ds, signal))
        layers[signal] = read_numbers(ds, signal, {**sizes, "height": count}).reshape(-1, count)
    if response in ds.variables or response != "agb":
        find(ds, response, "Name the forest variable with response=.")
        layers[response] = read_response(ds, ResponseVariable(response), sizes).reshape(-1, 1)
    for name, values in layers.items():
        layers[name] = without_codes(values, missing_codes_of(values), name)
    return layers


def _read_places(ds: xr.Dataset, used: np.ndarray) -> np.ndarray:
    """Return the planar coordinates (site, 2) of the sites that are `used`."""
    if (crs := crs_of(ds)) is not None and crs.is_geographic:
        raise InputError(
            f"Distances mean nothing in {describe_crs(crs)}, a geographic CRS. Project the sites "
            "first, with ds.lidarbhm.to_crs(crs)."
        )
    if used.sum() < 2:
        raise InputError(f"A variogram needs 2 or more sites with data; there are {used.sum()}.")
    columns = {name: read_numbers(ds, name, site_sizes(ds)).ravel()[used] for name in "xy"}
    return np.column_stack([as_numbers(v, name, complete=True) for name, v in columns.items()])


def _distance_edges(bins: Any, max_distance: Any, xy: np.ndarray) -> np.ndarray:
    """Return the edges of the classes of distance, from their count or the user's own edges."""
    if np.ndim(bins) == 0:
        if max_distance is None:
            max_distance = extent_of(xy) / 2 or 1.0
        end = check_positive("max_distance", max_distance, "length")
        return np.linspace(0.0, end, check_count("bins", bins) + 1)
    if max_distance is not None:
        raise InputError("Give the edges as bins, or a count with max_distance, but not both.")
    edges = as_numbers(bins, "bins", complete=True)
    if edges.ndim != 1 or len(edges) < 2 or edges[0] < 0 or (np.diff(edges) <= 0).any():
        raise InputError(f"bins must be two or more ascending distances; got {edges.tolist()}.")
    return np.ascontiguousarray(edges)


def _sum_pairs(xy: np.ndarray, values: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """The sums of squared differences, and the numbers of pairs: (2, class, layer)."""
    order = np.argsort(xy[:, 0], kind="stable")
    xy, values = xy[order], np.ascontiguousarray(values[order])
    with ThreadPoolExecutor(CPU_COUNT) as pool:
        parts = pool.map(lambda row: _sum_rows(xy, values, edges, row), range(0, len(xy), _ROWS))
        return sum(parts, np.zeros((2, len(edges) - 1, values.shape[1])))


@kernel
def _sum_rows(xy: np.ndarray, values: np.ndarray, edges: np.ndarray, start: int) -> np.ndarray:
    """The part of `_sum_pairs` that pairs some sites with later ones. Their x must ascend."""
    sums = np.zeros((2, len(edges) - 1, values.shape[1]))
    for first in range(start, min(start + _ROWS, len(xy))):
        for second in range(first + 1, len(xy)):
            east, north = xy[second, 0] - xy[first, 0], xy[second, 1] - xy[first, 1]
            if east > edges[-1]:
                break
            distance = np.sqrt(east * east + north * north)
            if not edges[0] <= distance <= edges[-1]:
                continue
            slot = 0
            for edge in range(1, len(edges) - 1):
                slot += edges[edge] <= distance
            for layer in range(values.shape[1]):
                square = (values[first, layer] - values[second, layer]) ** 2
                known = not np.isnan(square)
                sums[0, slot, layer] += square if known else 0.0
                sums[1, slot, layer] += known
    return sums
