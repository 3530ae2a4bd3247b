"""Transform LiDAR profiles along their height, before they are fitted.

A profile is the returned energy in each bin of height, and a cube is a Dataset that holds profiles
over the coordinate `height`. Both functions take a cube and return one. `prepare` trims and
coarsens the bins, as in the paper that the joint model follows (see docs/paper.md).
`macarthur_horn` turns energy into plant area density, by the MacArthur-Horn transform.
"""

from numbers import Real

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xlidar.cube.bins import bin_edges
from xlidar.errors import InputError, warn
from xlidar.options import check_count, check_positive

# A coordinate, present when the top bin averages fewer than the rest.
_BINS_AVERAGED = "bins_averaged"


def prepare(ds: xr.Dataset, *, max_height: float | None = None, coarsen: int = 1) -> xr.Dataset:
    """Cut profiles off above the canopy, then average neighbouring bins, as the paper does.

    Parameters
    ----------
    ds
        A cube with ``height`` in metres, in any order. A chunked cube stays lazy.
    max_height
        Bins whose centres are above this height, in metres, are dropped.
    coarsen
        How many consecutive bins to average, counted from the ground up.

    Returns
    -------
    xarray.Dataset
        The cube with fewer heights. Each value is the mean of the measured bins in its group,
        at the mean of the group's centres, so a profile sums to about ``1 / coarsen``. A short
        group at the top is kept, and ``bins_averaged(height)`` then gives each group's size.

    Examples
    --------
    >>> cube = xr.Dataset({"signal": ("height", [4.0, 2, 3, 1, 0])}, {"height": [1, 3, 5, 7, 9]})
    >>> cube.lidarbhm.prepare(max_height=8, coarsen=2).signal.to_series().to_dict()
    {2.0: 3.0, 6.0: 2.0}
    """
    coarsen = check_count("coarsen", coarsen)
    if max_height is not None and not isinstance(max_height, Real):
        raise InputError(f"max_height must be a height in metres; got {max_height!r}.")
    heights = _heights(ds)
    kept = np.arange(heights.size)
    if max_height is not None:
        kept = np.flatnonzero((heights <= max_height) | np.isclose(heights, max_height, rtol=1e-7))
    if not kept.size:
        raise InputError(
            f"max_height={max_height} leaves no bins: the lowest is at {heights.min():g} m."
        )
    if coarsen == 1:
        return ds.isel(height=kept)
    averaged = _average(ds.isel(height=kept[np.argsort(heights[kept])]), coarsen)
    return averaged.isel(height=slice(None, None, -1)) if heights[0] > heights[-1] else averaged


def macarthur_horn(
    ds: xr.Dataset,
    *,
    signal: str = "signal",
    ground: float = 0.0,
    extinction: float = 1.0,
    bins: ArrayLike | None = None,
) -> xr.Dataset:
    """Turn returned energy into plant area density, allowing for the shade of the canopy above.

    A bin's density is ``log(energy in and below it / energy below it)``, divided by its
    thickness and by ``extinction``. The scale of a profile does not matter.

    Parameters
    ----------
    ds
        A cube, or predictive draws. A chunked one stays lazy.
    signal
        The variable to transform, over ``height`` and any other dimensions. Negative values,
        which draws can have, count as zero.
    ground
        Bins whose centres are at or below this height, in metres, are ground. The lowest bin
        always is.
    extinction
        The extinction coefficient: 1 gives effective area, 0.5 suits randomly oriented leaves.
    bins
        The edges of the bins in metres, shape (height + 1,). By default they are worked out
        from the centres.

    Returns
    -------
    xarray.Dataset
        ``ds`` with ``signal`` replaced by density in m² per m³, of the same shape. It is NaN
        in the ground bins, where no energy came from below, and in and above a missing bin.

    Examples
    --------
    Each of these 1 m layers stops half of the light that reaches it, so both are equally dense.

    >>> cube = xr.Dataset({"signal": ("height", [0.25, 0.25, 0.5])}, {"height": [0.5, 1.5, 2.5]})
    >>> cube.lidarbhm.macarthur_horn().signal.values.round(3)
    array([  nan, 0.693, 0.693])
    """
    heights = _heights(ds)
    if signal not in ds or "height" not in ds[signal].dims or ds[signal].dtype.kind not in "iuf":
        profiles = [name for name, variable in ds.data_vars.items() if "height" in variable.dims]
        raise InputError(f"There is no profile {signal!r}. Pass signal= one of {profiles}.")
    if ds[signal].attrs.get("units") == "m2 m-3":
        raise InputError(f"{signal!r} is a density already. Transform the returned energy.")
    check_positive("extinction", extinction, "number")
    if heights.size < 2 or not isinstance(ground, Real) or not ground < heights.max():
        raise InputError(f"There must be a ground bin, and a bin above ground={ground!r} m.")
    order = np.argsort(heights)
    centres = heights[order]
    counts = ds[_BINS_AVERAGED].variable if _BINS_AVERAGED in ds.coords else 1
    energy = (ds[signal].variable.astype(float) * counts).isel(height=order).clip(min=0)
    below = energy.cumsum("height", skipna=False).shift(height=1)
    canopy = xr.Variable("height", centres > ground)
    thickness = xr.Variable("height", np.diff(bin_edges(centres, bins)))
    density = np.log1p(energy / below.where((below > 0) & canopy)) / (thickness * extinction)
    if energy.chunks is None and (dark := ((below == 0) & canopy).any("height")).any():
        warn(
            f"In {int(dark.sum())} of {dark.size} profiles no energy came from the ground, so the "
            "density is NaN up to the lowest bin that has some. A higher ground= leaves fewer."
        )
    density = density.isel(height=np.argsort(order)).transpose(*ds[signal].dims)
    result = ds[signal].copy(data=density.data)
    result.attrs.update(long_name="plant area density (MacArthur-Horn)", units="m2 m-3")
    result.encoding = {
        key: value for key, value in result.encoding.items() if key == "grid_mapping"
    }
    return ds.assign({signal: result})


def _heights(ds: xr.Dataset) -> np.ndarray:
    """Return the centres of the bins in the cube's order, or refuse them."""
    if "height" not in ds.indexes or ds["height"].dtype.kind not in "iuf":
        raise InputError("The cube needs a coordinate 'height': the bin centres in metres.")
    heights = ds["height"].to_numpy().astype(float)
    if not heights.size or not np.isfinite(heights).all() or not ds.indexes["height"].is_unique:
        raise InputError(f"height must hold finite bin centres, each once; got {heights}.")
    return heights


def _average(ds: xr.Dataset, size: int) -> xr.Dataset:
    """Average groups of `size` bins of a cube whose heights increase."""
    bin_count = ds.sizes["height"]
    size = min(size, bin_count)
    counts = (
        ds[_BINS_AVERAGED].to_numpy()
        if _BINS_AVERAGED in ds.coords
        else np.ones(bin_count, dtype=int)
    )
    ds = ds.drop_vars(_BINS_AVERAGED, errors="ignore")
    for name, variable in ds.variables.items():
        if "height" in variable.dims and variable.dtype.kind not in "biuf":
            raise InputError(f"{name!r} is over height but cannot be averaged. Drop it first.")
    window = size
    if counts[-1] < counts[0] and (counts[:-1] == counts[0]).all():  # a short top bin weighs less
        ds = ds.isel(height=np.repeat(np.arange(bin_count), counts.astype(int)))
        window *= int(counts[0])
    averaged = ds.coarsen(height=window, boundary="pad").mean()
    for name, variable in averaged.variables.items():
        if "grid_mapping" in ds[name].encoding:
            variable.encoding["grid_mapping"] = ds[name].encoding["grid_mapping"]
    counts = np.add.reduceat(counts, np.arange(0, bin_count, size))
    return (
        averaged.assign_coords({_BINS_AVERAGED: ("height", counts)}) if np.ptp(counts) else averaged
    )
