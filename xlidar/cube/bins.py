"""Height bins: choosing and checking their edges, and sharing a footprint's energy among them.

A profile is the share of a LiDAR footprint's returned energy in each bin of height above ground. A
cube, the Dataset that is fitted, holds profiles as `signal` over the coordinate `height`, which is
the bins' centres. The readers, which make cubes from LiDAR files, use this module to do three
things: choose edges for `bins="auto"`, go between edges and centres, and bin a cumulative curve of
energy such as GEDI's relative heights.
"""

from collections.abc import Callable
from itertools import accumulate

import numpy as np
import pyproj
import xarray as xr
from numpy.typing import ArrayLike

from xlidar.errors import InputError, Message, Option, warn, without_warnings
from xlidar.geo.georeference import georeference, write_crs
from xlidar.limits import MAX_BINS, MAX_VALUES

MAX_HEIGHT = 1_000.0  # metres, either side of the ground

_HEIGHT = "height above ground"  # the `long_name` by which a reader's `height` is known
_BLOCK_VALUES = 500_000  # values that are interpolated at once, to bound memory
_NEGLIGIBLE = 1e-9  # a share of energy above the bins that is only rounding

# Edges in metres for a first reading, which finds the canopy's height to choose bins by.
TRIAL_BINS = np.arange(0.0, 121, 2)
_HEADROOM = 1.5  # times the tallest plot's canopy, since a map will meet taller trees
_WIDTHS = (0.5, 1, 2, 3, 4, 6)  # metres; the widths of bin that can be chosen
_MOST_CHOSEN = 30  # bins
_COMMON_MULTIPLE = 12  # metres; a common multiple of all the `_WIDTHS`


def _bins_over(canopy_height: float) -> np.ndarray:
    """Return the edges of the narrowest bins, 30 at most, that clear a canopy with headroom."""
    top = _HEADROOM * canopy_height
    width = next(each for each in _WIDTHS if top <= each * _MOST_CHOSEN)
    return width * np.arange(np.ceil(top / width) + 1)


# The edges of the trial bins, and of any that can be chosen.
EVERY_EDGE = np.unique(np.concatenate([TRIAL_BINS, *map(_bins_over, TRIAL_BINS[1:])]))


def is_auto(bins: object) -> bool:
    return isinstance(bins, str) and bins == "auto"


def choose_bins(trial: xr.DataArray) -> np.ndarray:
    """Choose round edges that reach well over the canopy, from profiles in `TRIAL_BINS`."""
    return _bins_over(np.quantile(_canopy_heights(trial), 0.995, method="higher"))


def bins_by_trial(read: Callable[..., xr.Dataset]) -> np.ndarray:
    """Choose edges as `choose_bins` does, by a first call of `read(bins=...)` without warnings."""
    with without_warnings():
        trial = read(bins=TRIAL_BINS)
    return choose_bins(trial["signal"])


def nesting_bins(trial: xr.DataArray) -> np.ndarray:
    """Choose edges for a grid, from profiles in `TRIAL_BINS`.

    The bins are narrow, so that they can be summed into those that `choose_bins` gave the plots.
    """
    top = _HEADROOM * _canopy_heights(trial).max()
    width = _WIDTHS[0] if top <= 2 * _WIDTHS[0] * _MOST_CHOSEN else _WIDTHS[1]
    return np.arange(
        0, _COMMON_MULTIPLE * np.ceil(top / _COMMON_MULTIPLE) + width, width, dtype=float
    )


def _canopy_heights(trial: xr.DataArray) -> np.ndarray:
    """Return the height under which 99% of each profile lies, which a stray return cannot move."""
    below = trial.dropna("space").cumsum("height").to_numpy()
    if not below.any():
        raise InputError(
            Message(
                f"No footprint has LiDAR within {TRIAL_BINS[-1]:g} m of the ground, so no bins can "
                "be chosen. Check ",
                Message.joined(", ", [Option("crs"), Option("radius"), Option("z_unit")]),
                ".",
            )
        )
    return TRIAL_BINS[1:][(below >= 0.99 * below[:, -1:]).argmax(axis=1)]


def check_bins(bins: ArrayLike | xr.Dataset) -> np.ndarray:
    """Return `bins`, or a cube's own, as increasing edges in metres, or refuse them."""
    if isinstance(bins, xr.Dataset):
        if "height" not in bins.indexes:
            raise InputError("bins is a Dataset with no height. Pass a cube of profiles, or edges.")
        bins = _edges_of(bins["height"])
    example = "such as numpy.arange(0, 42, 2)"
    try:
        edges = np.asarray(bins, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"bins must be edges in metres, {example}; got {bins!r}.") from error
    if edges.ndim != 1 or edges.size < 2:
        raise InputError(f"bins must be two or more edges in metres, {example}; got {bins!r}.")
    if edges.size > MAX_BINS + 1:
        raise InputError(f"bins has {edges.size - 1:,} bins; the limit is {MAX_BINS:,}.")
    if not np.isfinite(edges).all() or (np.diff(edges) <= 0).any():
        raise InputError(f"bins must be finite and strictly increasing; got {edges}.")
    if np.abs(edges).max() > MAX_HEIGHT:
        raise InputError(
            f"bins run from {edges[0]:g} to {edges[-1]:g}, past the limit of {MAX_HEIGHT:g} m. "
            "They are metres above ground, not elevations or centimetres."
        )
    return edges


def height_coordinate(edges: np.ndarray) -> xr.Variable:
    """Make the cube's `height` from the bins' centres.

    The edges become an attribute if the centres do not imply them.
    """
    centres = (edges[:-1] + edges[1:]) / 2
    height = xr.Variable("height", centres, {"long_name": _HEIGHT, "units": "m"})
    if not np.allclose(bin_edges(centres), edges):
        height.attrs["edges"] = edges.tolist()
    return height


def is_from_a_reader(height: xr.DataArray) -> bool:
    """Whether `height` is still as `height_coordinate` made it, so no profile is upside down."""
    return height.attrs.get("long_name") == _HEIGHT and bool((np.diff(height) > 0).all())


def _edges_of(height: xr.DataArray) -> np.ndarray:
    """Invert `height_coordinate`, even after a run of consecutive bins has been selected."""
    centres = np.sort(height.to_numpy())
    edges = np.array(height.attrs.get("edges", []))
    lowest = max(np.searchsorted(edges, centres[0]) - 1, 0)
    edges = edges[lowest:][: centres.size + 1]
    edges_match = edges.size > centres.size and np.allclose(edges[:-1] + edges[1:], 2 * centres)
    return edges if edges_match else bin_edges(centres)


def signal_attributes() -> dict[str, str]:
    """Return the attributes that every reader gives its `signal`."""
    return {"long_name": "share of returned energy", "units": "1"}


def bin_edges(centres: np.ndarray, bins: ArrayLike | None = None) -> np.ndarray:
    """The edges of bins with increasing centres: `bins`, if they are given.

    Centres fix every edge once the lowest is known. It is taken to be the ground, or to make
    the two lowest bins equal, whichever gives the steadier widths. Centres that fit neither
    get edges half-way between them.
    """
    if bins is not None:
        edges = check_bins(bins)
        if edges.size != centres.size + 1 or not _enclose(edges, centres):
            raise InputError(f"bins must be the {centres.size + 1} edges around {centres}.")
        return edges
    if centres.size == 1:
        return centres + np.array([-0.5, 0.5])
    bottom = 1.5 * centres[0] - 0.5 * centres[1]
    # A centre is half-way up its bin, so the next edge is twice the centre less the last edge.
    guesses = [
        np.array([*accumulate(centres, lambda edge, centre: 2 * centre - edge, initial=lowest)])
        for lowest in (0.0, bottom)
    ]
    halfway = np.r_[bottom, (centres[:-1] + centres[1:]) / 2, 1.5 * centres[-1] - 0.5 * centres[-2]]
    return min(
        (guess for guess in guesses if _enclose(guess, centres)), key=_unevenness, default=halfway
    )


def _unevenness(edges: np.ndarray) -> tuple[int, bool]:
    """Rank a guess at the edges: by how often the width changes, and then by whether it ever does.

    The count leaves out the change from the first bin to the second, which one guess makes zero.
    """
    changes = np.abs(np.diff(edges, 2)) > 1e-4
    return int(changes[1:].sum()), bool(changes.any())


def _enclose(edges: np.ndarray, centres: np.ndarray) -> bool:
    """Whether each centre lies strictly inside its bin."""
    return bool(((edges[:-1] < centres) & (centres < edges[1:])).all())


def check_size(sites: int, edges: np.ndarray) -> None:
    """Refuse a cube that is too large, before it is made."""
    if sites * (edges.size - 1) > MAX_VALUES:
        raise InputError(
            f"{sites:,} profiles of {edges.size - 1:,} bins are past the limit of "
            f"{MAX_VALUES:,} values. Use wider bins, or read a smaller area at a time."
        )


def bin_cumulative(heights: np.ndarray, below: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Divide each row's energy among bins, evenly between one point of its curve and the next.

    Parameters
    ----------
    heights : (n, k) array
        Metres above ground, never decreasing along a row. Equal heights hold energy at one level.
    below : (n, k) or (k,) array
        The share of energy below each height, rising from 0 to 1.
    edges : (bins + 1,) array
        A bin includes its lower edge. The top one includes both, and the lowest has no floor.

    Returns
    -------
    (n, bins + 1) array
        Rows sum to one: the last column is the share above the top edge. A row with a
        missing value is all NaN.
    """
    below = np.broadcast_to(below, heights.shape)
    tops = np.append(edges[1:-1], np.nextafter(edges[-1], np.inf))
    shares = np.full((len(heights), edges.size), np.nan)
    complete = np.flatnonzero((np.isfinite(heights) & np.isfinite(below)).all(axis=1))
    step = max(1, _BLOCK_VALUES // (heights.shape[1] + edges.size))
    for start in range(0, complete.size, step):
        rows = complete[start : start + step]
        curve = _interpolate(heights[rows], below[rows], tops)
        shares[rows] = np.diff(curve, prepend=0.0, append=1.0).clip(min=0)
    return shares


def close_tails(heights: np.ndarray, percentiles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Complete (n, k) heights at increasing `percentiles` into curves that run from 0 to 1.

    Energy under the lowest percentile spreads down to the ground. Energy over the highest stays
    at that percentile's height, so that no canopy is invented.
    """
    closed = np.column_stack([np.minimum(heights[:, 0], 0), heights, heights[:, -1]])
    return closed, np.concatenate([[0], percentiles / 100, [1]])


def add_profiles(
    sites: xr.Dataset, shares: np.ndarray, edges: np.ndarray, crs: pyproj.CRS | None
) -> xr.Dataset:
    """Make `sites` a cube with the result of `bin_cumulative`, reporting energy over the top.

    A grid's `shares` are a Dask array (y, x, bins + 1), which is not computed for the report.
    """
    above = shares[..., -1]
    dims = ("space",) if shares.ndim == 2 else ("y", "x")
    if isinstance(above, np.ndarray) and (above > _NEGLIGIBLE).any():
        warn(
            f"{(above > _NEGLIGIBLE).sum():,} of {above.size:,} profiles have energy above the top "
            f"edge of {edges[-1]:g} m (up to {100 * np.nanmax(above):.3g}%), which "
            "`above_top` holds. Fits and maps count it in the top bin."
        )
    cube = sites.assign_coords(height=height_coordinate(edges)).assign(
        signal=((*dims, "height"), shares[..., :-1], signal_attributes()),
        above_top=(dims, above, {"long_name": "share of energy above the bins", "units": "1"}),
    )
    if crs is None:
        return cube
    return georeference(cube, crs) if {"x", "y"} <= set(cube.coords) else write_crs(cube, crs)


def _interpolate(heights: np.ndarray, below: np.ndarray, tops: np.ndarray) -> np.ndarray:
    """Interpolate each row's cumulative curve (n, k) just under each of `tops`: (n, top)."""
    n, k = heights.shape
    rows = np.arange(n)[:, None]
    # Count each row's points under each top, for all rows at once. A slot is a row's bin.
    slots = np.searchsorted(tops, heights, side="right") + rows * (tops.size + 1)
    per_slot = np.bincount(slots.ravel(), minlength=n * (tops.size + 1)).reshape(n, -1)
    points_under = per_slot[:, :-1].cumsum(axis=1)
    lower = rows, (points_under - 1).clip(min=0)
    upper = rows, points_under.clip(max=k - 1)
    span = heights[upper] - heights[lower]
    fraction = np.divide(tops - heights[lower], span, out=np.zeros_like(span), where=span > 0)
    return below[lower] + fraction * (below[upper] - below[lower])
