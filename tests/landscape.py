"""A synthetic landscape with clearings, two bands of imagery, and LiDAR on tracks."""

import numpy as np
import xarray as xr
from factor_forests import HEIGHTS, shares
from scipy.ndimage import gaussian_filter

import xlidar

SIDE, PIXEL = 72, 10


def landscape(seed=0):
    """Every pixel, over `space`. Its canopy varies at three ranges, and a quarter is cleared."""
    rng = np.random.default_rng(seed)

    def smooth(pixels):
        values = gaussian_filter(rng.standard_normal((SIDE, SIDE)), pixels, mode="wrap").ravel()
        return (values - values.mean()) / values.std()

    top = np.clip(14 * np.exp(0.15 * (smooth(1) + smooth(3) + smooth(9))), 3, 27)
    cover = np.where(smooth(2.5) < -0.7, 0.0, 0.8)
    noise = rng.standard_normal((3, SIDE**2))
    row, column = np.divmod(np.arange(SIDE**2), SIDE)
    variables = {
        "signal": (("space", "height"), shares(top, cover)),
        "agb": ("space", 4 * top**1.3 * cover * np.exp(0.05 * noise[0]), {"units": "Mg/ha"}),
        "green": ("space", cover + 0.25 * noise[1]),
        "dark": ("space", np.log(top) * cover + 0.5 * noise[2]),
        "row": ("space", row),
        "column": ("space", column),
    }
    coords = {"x": ("space", PIXEL * (column + 0.5)), "y": ("space", PIXEL * (SIDE - row - 0.5))}
    return xr.Dataset(variables, coords | {"height": HEIGHTS})


def on_tracks(ds):
    rising, falling = ((ds["row"] + sign * ds["column"]) % 12 == 0 for sign in (1, -1))
    return ((rising | falling) & (ds["row"] % 2 == 0)).values


def survey(ds, is_flown, plots=80, responses=("agb",), seed=0):
    """The flown pixels, of which some are plots; and the others, with no LiDAR."""
    flown = ds.isel(space=is_flown)
    is_plot = xr.Variable("space", np.random.default_rng(seed).permutation(is_flown.sum()) < plots)
    measured = {name: flown[name].where(is_plot) for name in responses}
    return flown.assign(measured), ds.isel(space=~is_flown).drop_vars("signal")


def as_grid(ds, names):
    grid = xlidar.grid((0, 0, SIDE * PIXEL, SIDE * PIXEL), resolution=PIXEL)
    return grid.assign({name: (("y", "x"), ds[name].values.reshape(SIDE, SIDE)) for name in names})


def square_means(ds, values, side):
    """From (..., space) to (..., square)."""
    labels = (ds["row"] // side * SIDE + ds["column"] // side).values
    members = labels[:, None] == np.unique(labels)
    return np.asarray(values) @ (members / members.sum(axis=0))
