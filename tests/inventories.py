"""A small synthetic estate with stands, LiDAR metrics and no profiles, and quick fits of it."""

import warnings

import geopandas
import numpy as np
import shapely
import xarray as xr

import xlidar

CRS = 32619
WEST, SOUTH = 500_000.0, 4_900_000.0
SIDE = 600.0
STAND_SIDE = 150.0
SHARED_ERROR = 0.08
OFFSETS = np.random.default_rng(0).normal(0, 25, 16)  # of each stand, in Mg/ha


def at(x, y):
    """What is known everywhere, at places whose x and y are DataArrays."""
    east, north = xr.broadcast(x - WEST, y - SOUTH)
    height = 18 + 5 * np.sin(east / 37) + 4 * np.cos(north / 53)
    cover = 0.6 + 0.2 * np.sin((east + north) / 41)
    stand = (4 * (north // STAND_SIDE) + east // STAND_SIDE).astype(int)
    return {
        "metrics": xr.concat([height, cover], "band").assign_coords(band=["height", "cover"]),
        "stand": stand,
        "side": xr.where(east < SIDE / 2, "west", "east"),
        "truth": 8 * height + 40 * cover + stand.copy(data=OFFSETS[stand]),
    }


def plots(count=80, seed=1):
    """A simple random sample. `agb` has noise of sd 8 on 400 square metres."""
    rng = np.random.default_rng(seed)
    x, y = (
        xr.DataArray(start + rng.uniform(0, SIDE, count), dims="space") for start in (WEST, SOUTH)
    )
    ds = xr.Dataset(at(x, y), {"x": x, "y": y})
    ds["size"] = "space", rng.choice([100.0, 400.0, 900.0], count)
    ds["agb"] = ds["truth"] + rng.normal(0, 8, count) * np.sqrt(400 / ds["size"])
    ds["agb"].attrs["units"] = "Mg/ha"
    ds["volume"] = 1.7 * ds["agb"] + rng.normal(0, 15, count)
    ds["volume"].attrs["units"] = "m3/ha"
    ds["kind"] = xr.where(ds["truth"] + rng.normal(0, 30, count) > 170, "old", "young")
    return ds.rio.write_crs(CRS)


def revisited(count=50, seed=1):
    """The same plots in 2015 and in 2020, by when they have gained 20 Mg/ha."""
    first = plots(count, seed)
    gain = np.random.default_rng(seed).normal(20, 4, count)
    second = first.assign(agb=first["agb"].copy(data=first["agb"].values + gain))
    visits = [first.assign(year=2015), second.assign(year=2020)]
    return xr.concat(visits, "space", data_vars="all")


def unlocated(ds):
    return ds.drop_vars(["x", "y", "spatial_ref"])


def with_draws(ds, own=6.0, count=200, seed=2):
    """`agb` as Monte Carlo values, with an error of sd `own` in each plot and one in all."""
    rng = np.random.default_rng(seed)
    factors = rng.normal(size=count)
    factors = 1 + SHARED_ERROR * (factors - factors.mean()) / factors.std(ddof=1)
    errors = rng.normal(0, own, (ds.sizes["space"], count))
    draws = np.outer(ds["agb"], factors) + errors - errors.mean(axis=1, keepdims=True)
    return ds.assign(agb=(("space", "draw"), draws, ds["agb"].attrs))


def grid():
    blank = xlidar.grid((WEST, SOUTH, WEST + SIDE, SOUTH + SIDE), resolution=30, crs=CRS)
    known = at(blank["x"], blank["y"])
    return blank.assign({name: each.transpose("y", "x", ...) for name, each in known.items()})


def halves():
    middle = WEST + SIDE / 2
    boxes = shapely.box([middle, WEST], SOUTH, [WEST + SIDE, middle], SOUTH + SIDE)
    return geopandas.GeoDataFrame({"half": ["east", "west"]}, geometry=boxes, crs=CRS)


QUICK = {"signal": None, "covariates": "metrics", "method": "laplace", "seed": 0, "progress": False}


def fit(ds, **options):
    with warnings.catch_warnings(action="ignore", category=xlidar.ConvergenceWarning):
        return ds.lidarbhm.fit(**(QUICK | options))
