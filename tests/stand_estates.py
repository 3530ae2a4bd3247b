"""Synthetic estates of square stands, each with its own height and its own density of wood."""

import geopandas
import numpy as np
import shapely
import xarray as xr
from factor_forests import HEIGHTS, shares

import xlidar

PIXEL, SIDE = 20.0, 6  # a stand is SIDE pixels across


def estate(across=4, offsets=0.2, bare=(), seed=0):
    """A grid with the true `agb` of every pixel, its profile and its `stand`."""
    rng = np.random.default_rng(seed)
    metres = PIXEL * SIDE * across
    grid = xlidar.grid((0, 0, metres, metres), resolution=PIXEL, crs=32619)
    row, column = np.indices((SIDE * across,) * 2)
    stand = row // SIDE * across + column // SIDE
    top = rng.uniform(9, 22, across**2)[stand] * rng.normal(1, 0.08, stand.shape)
    cover = np.where(np.isin(stand, bare), 0.0, 0.8)
    density = rng.lognormal(0, offsets, across**2)[stand]
    agb = 4 * top**1.3 * cover * density * rng.lognormal(0, 0.1, stand.shape)
    signal = rng.multinomial(900, shares(top.ravel(), cover.ravel())) / 900
    return grid.assign_coords(height=HEIGHTS).assign(
        signal=(("y", "x", "height"), signal.reshape(*stand.shape, -1)),
        agb=(("y", "x"), agb, {"units": "Mg/ha"}),
        stand=(("y", "x"), stand),
    )


def survey(grid, plots=80, seed=0):
    """Its pixels as sites, of which some are plots. The rest are kept if the LiDAR has gaps."""
    sites = grid.stack(space=("y", "x")).reset_index("space").transpose("space", ...)
    is_plot = np.random.default_rng(seed).permutation(sites.sizes["space"]) < plots
    sites["agb"] = sites["agb"].where(xr.Variable("space", is_plot))
    return sites if sites["signal"].isnull().any() else sites.isel(space=is_plot)


def in_strips(grid):
    """With LiDAR on the first column of each stand alone, far from its other side."""
    return grid.assign(signal=grid["signal"].where(grid["x"] // PIXEL % SIDE == 0))


def stand_means(grid, name="agb"):
    return grid[name].groupby(grid["stand"]).mean().values


def outlines(across=4):
    row, column = np.divmod(np.arange(across**2), across)
    side = PIXEL * SIDE
    top = side * (across - row)
    return geopandas.GeoSeries(
        shapely.box(side * column, top - side, side * (column + 1), top), crs=32619
    )


def covers(areas, truth, name="agb"):
    return (areas[f"{name}_lower"].values <= truth) & (truth <= areas[f"{name}_upper"].values)
