"""The real forests under XLIDAR_DATA as cubes, and their reference splits. See docs/data.md."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

DRY = ["eastern_slopes", "blue_mountains", "northern_rockies"]


def folder(name):
    return Path(os.environ["XLIDAR_DATA"]) / name


def cube(table, profiles, heights, crs):
    ds = xr.Dataset({name: ("space", column.to_numpy()) for name, column in table.items()})
    ds = ds.set_coords(["x", "y"]).assign(signal=(("space", "height"), profiles))
    return ds.assign_coords(height=heights).rio.write_crs(crs)


def vercors():
    """With every bin from 38 m up summed into one, and six folds of whole clusters."""
    table = pd.read_csv(folder("vercors") / "plots.csv").rename(columns={"X": "x", "Y": "y"})
    bins = pd.read_csv(folder("vercors") / "profiles.csv", index_col=0).loc[table["plot_id"]].values
    table["fold"] = pd.factorize(table["cluster_id"])[0] % 6
    profiles = np.column_stack([bins[:, :19], bins[:, 19:].sum(axis=1)])
    return cube(table, profiles, np.arange(1.0, 40, 2), 2154)


def northwest(regions=None):
    """Every site and flight, with or without a plot."""
    table = pd.read_csv(folder("northwest") / "sites.csv")
    profiles = pd.read_csv(folder("northwest") / "profiles.csv").values
    ds = cube(table, profiles, np.arange(1.0, 80, 2), 26910)
    return ds if regions is None else ds.isel(space=ds["region"].isin(regions))


def plots_of(ds, response="agb"):
    return ds.isel(space=ds[response].notnull())


def bonanza(seed=0, held_out=1):
    """The training lines, with the height itself at 200 sites; and the held-out lines.

    With `held_out=0` the source's two sets of lines change places.
    """
    table = pd.read_csv(folder("bonanza") / "canopy.csv.gz")
    heights = np.arange(0.0, table["canopy_height"].max() + 2, 2)
    shares = np.maximum(1 - np.abs(table[["canopy_height"]].values - heights) / 2, 0)
    ds = cube(table, shares, heights, 3338)
    training, held = (ds.isel(space=ds["holdout"] == flag) for flag in (1 - held_out, held_out))
    is_plot = np.random.default_rng(seed).permutation(training.sizes["space"]) < 200
    measured = training["canopy_height"].where(xr.Variable("space", is_plot))
    return training.assign(canopy_height=measured), held


def as_points(table):
    return xr.Dataset({name: ("space", column.to_numpy()) for name, column in table.items()})


def penobscot():
    """The 451 plots that have biomass, with their management units. There is no LiDAR."""
    names = {"easting": "x", "northing": "y", "biomass.mg.ha": "agb", "MU": "unit"}
    table = pd.read_csv(folder("penobscot") / "PEF-plots.csv")[list(names)].rename(columns=names)
    return as_points(table.dropna()).set_coords(["x", "y"]).rio.write_crs(32619)


def grisons():
    return as_points(pd.read_csv(folder("small_areas") / "grisons.csv"))


def stokke():
    """The plots, and the stands as points. A plot is taken to be as large as a stand's pixel."""
    names = {"stand.ID": "stand", "w.VMPRHA": "volume", "elev.mean": "height"}
    plots, stands = (
        pd.read_csv(folder("small_areas") / f"stokke_{each}.csv").rename(columns=names)
        for each in ("plots", "stands")
    )
    plots["square_metres"] = 250.0
    stands["square_metres"] = 250.0 * stands["n.pixels"]
    return as_points(plots), as_points(stands)


def samples_of_about_100(count):
    return [np.arange(count) % (count // 100) == j for j in range(min(4, count // 100))]


def seven_cases():
    """Each case's name, plots, response, and which plots each of its fits sees."""
    ds = vercors()
    for name, response in {
        "basal area": "G_m2_ha",
        "stems": "N_ha",
        "diameter": "D_mean_cm",
    }.items():
        yield f"Vercors, {name}", ds, response, [ds["fold"].values != fold for fold in range(6)]
    for place, regions in {"coast": ["coast_range"], "dry": DRY}.items():
        for name, response in {"biomass": "agb", "basal area": "basal_area"}.items():
            ds = plots_of(northwest(regions), response)
            yield (
                f"Northwest {place}, {name}",
                ds,
                response,
                samples_of_about_100(ds.sizes["space"]),
            )
