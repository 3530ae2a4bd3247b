"""Change and a second signal, on synthetic forests that rules grow, and not the model.

python benchmarks/synthetic_extensions.py [change] [spectrum] [number of forests]
"""

import sys
import warnings

import numpy as np
import pandas as pd
import xarray as xr
from scipy.ndimage import gaussian_filter
from scipy.spatial import KDTree

import xlidar

SIDE, PIXEL, STANDS = 32, 40.0, 20
HEIGHTS = np.arange(1.0, 40, 2)
Y, X = (PIXEL * (each.ravel() + 0.5) for each in np.indices((SIDE, SIDE)))


def smooth(rng, pixels):
    """A random field with a variance of about one."""
    field = gaussian_filter(rng.standard_normal((3 * SIDE, 3 * SIDE)), pixels, mode="wrap")
    return field[:SIDE, :SIDE].ravel() / field.std()


def scanned(rng, top, cover):
    crowns = np.exp(-0.5 * ((HEIGHTS - 0.7 * top[:, None]) / (1 + 0.15 * top[:, None])) ** 2)
    shares = crowns * (cover / crowns.sum(axis=1))[:, None] + np.outer(1 - cover, HEIGHTS == 1)
    return rng.multinomial(500, shares) / 500


def as_points(**variables):
    dims = {"signal": ("space", "height"), "spectrum": ("space", "band")}
    variables = {name: (dims.get(name, "space"), each) for name, each in variables.items()}
    return xr.Dataset(variables, {"x": ("space", X), "y": ("space", Y), "height": HEIGHTS})


def changing_forest(rng):
    """The truth in 2015 and 2021. Stands grow, but about one in seven is cut and one is thinned."""
    stand = KDTree(rng.uniform(0, SIDE * PIXEL, (STANDS, 2))).query(np.c_[X, Y])[1]
    age, fate = rng.uniform(5, 100, STANDS)[stand], rng.random(STANDS)[stand]
    site = 30 * np.exp(0.1 * smooth(rng, 4) + rng.normal(0, 0.05, len(X)))
    cover = 0.9 / (1 + np.exp(-1.5 - 0.5 * smooth(rng, 1)))
    unseen = 0.05 * smooth(rng, 4) + rng.normal(0, 0.14, len(X))  # such as the wood's density
    is_cut, is_thinned = fate < 0.15, fate > 0.85
    for year in (2015, 2021):
        top = site * (1 - np.exp(-age / 35)) ** 1.3
        closed = cover * (1 - np.exp(-top / 4))
        agb = 3.5 * top**1.3 * closed * np.exp(unseen)
        yield as_points(agb=agb, signal=scanned(rng, top, closed), stand=stand).assign_coords(
            year=("space", np.full(len(X), year))
        )
        age, cover = np.where(is_cut, 2.0, age + 6), cover * np.where(is_thinned, 0.7, 1.0)
        unseen = unseen + 0.015 * smooth(rng, 4) + rng.normal(0, 0.04, len(X))


def fit(ds, **options):
    return ds.lidarbhm.fit(
        model="factors", method="laplace", draws=200, seed=0, progress=False, **options
    )


def change(forests=60):
    """100 plots at each date, 70 at both. LiDAR is everywhere, or on every fourth row."""
    rows = []
    for seed in range(forests):
        rng = np.random.default_rng(seed)
        dates, rank = list(changing_forest(rng)), rng.permutation(len(X))
        truth = (dates[1]["agb"] - dates[0]["agb"]).groupby(dates[0]["stand"]).mean().values
        for lidar in ("everywhere", "strips"):
            cubes, targets = [], []
            for at, ds in enumerate(dates):
                is_plot = xr.Variable("space", (30 * at <= rank) & (rank < 100 + 30 * at))
                is_flown = is_plot if lidar == "everywhere" else (ds["y"] // PIXEL) % 4 == 0
                measured = ds["agb"] * np.exp(rng.normal(0, 0.03, len(X)))
                cubes.append(
                    ds.assign(agb=measured.where(is_plot), signal=ds["signal"].where(is_flown))
                )
                targets.append(ds if lidar == "everywhere" else ds.drop_vars("signal"))
            found = {}
            for method, groups in {"change": "stand", "change, no groups": ()}.items():
                if groups or seed < forests // 5:
                    timed = fit(xr.concat(cubes, "space"), time="year", groups=groups)
                    areas = timed.change(*targets, "stand", draws=200, seed=0)
                    found[method] = areas["agb_change_draws"].values
            if seed < forests // 5:
                before, after = (
                    fit(cube, groups="stand")
                    .aggregate(target, "stand", draws=200, seed=at)["agb_draws"]
                    .values
                    for at, (cube, target) in enumerate(zip(cubes, targets, strict=True))
                )
                found["two fits"] = after - before
            is_cut = (
                dates[1]["agb"].groupby(dates[0]["stand"]).mean().values
                < 0.2 * dates[0]["agb"].groupby(dates[0]["stand"]).mean().values
            )
            for method, draws in found.items():
                lower, upper = np.quantile(draws, [0.025, 0.975], axis=0, method="hazen")
                columns = {
                    "cover": (lower <= truth) & (truth <= upper),
                    "width": upper - lower,
                    "error": draws.mean(axis=0) - truth,
                    "truth": truth,
                }
                rows.append(
                    pd.DataFrame({"lidar": lidar, "method": method, "cut": is_cut, **columns})
                )
    table = pd.concat(rows).assign(rmse=lambda each: each["error"] ** 2)
    for keys in (["lidar", "method"], ["lidar", "method", "cut"]):
        means = table.groupby(keys).mean()
        print(means.assign(rmse=means["rmse"] ** 0.5).round(3).to_string())


def mixed_forest(rng, bands=200):
    """Three species, whose wood differs in density. The spectrum shows them and the height."""
    ds = next(changing_forest(rng)).drop_vars("year")
    mix = np.exp(2 * np.array([smooth(rng, 2) for _ in range(3)]).T)
    mix /= mix.sum(axis=1, keepdims=True)
    curves = gaussian_filter(rng.standard_normal((5, bands)), (0, 10)) / 3
    height = (ds["signal"] * ds["height"]).sum("height").values
    sources = np.c_[mix, np.tanh(height / 10), 0.5 * smooth(rng, 3)]  # the last is the lighting
    spectrum = 0.3 + sources @ curves + rng.normal(0, 0.02, (len(X), bands))
    return ds.assign(
        agb=ds["agb"] * (mix @ [0.65, 1.0, 1.35]), spectrum=(("space", "band"), spectrum)
    )


def spectrum(forests=20):
    """100 plots, and LiDAR at them and on a quarter of the rows. Errors are at the other pixels."""
    rows = []
    for seed in range(forests):
        rng = np.random.default_rng(seed)
        ds = mixed_forest(rng)
        is_plot = xr.Variable("space", rng.permutation(len(X)) < 100)
        is_flown = ((ds["y"] // PIXEL) % 4 == 0) | is_plot
        cube, held = (
            ds.assign(agb=ds["agb"].where(is_plot)).isel(space=is_flown),
            ds.isel(space=~is_flown),
        )
        noise = [
            each.assign(spectrum=each["spectrum"].copy(data=rng.random(each["spectrum"].shape)))
            for each in (cube, held)
        ]
        both = {"signal": ["signal", "spectrum"]}
        for name, model, target in (
            ("no spectrum", fit(cube), held),
            ("spectrum", fit(cube, **both), held),
            ("noise", fit(noise[0], **both), noise[1]),
        ):
            for has, dropped in {
                "both": [],
                "LiDAR": ["spectrum"],
                "spectrum": ["signal"],
                "neither": ["signal", "spectrum"],
            }.items():
                found = model.predict(target.drop_vars(dropped))
                covered = (found["agb_lower"] <= held["agb"]) & (held["agb"] <= found["agb_upper"])
                stands = model.aggregate(target.drop_vars(dropped), "stand", draws=200, seed=0)
                truth = held["agb"].groupby(held["stand"]).mean().values
                totals = (stands["agb_lower"] <= truth) & (truth <= stands["agb_upper"])
                rows.append(
                    (
                        has,
                        name,
                        *(
                            each.mean().item()
                            for each in ((found["agb_mean"] - held["agb"]) ** 2, covered, totals)
                        ),
                    )
                )
    table = pd.DataFrame(rows, columns=["target has", "fit", "rmse", "cover", "stands' cover"])
    means = table.groupby(["target has", "fit"], sort=False).mean()
    print(means.assign(rmse=means["rmse"] ** 0.5).unstack().round(3).to_string())


if __name__ == "__main__":
    warnings.simplefilter("ignore", xlidar.XlidarWarning)
    counts = [int(each) for each in sys.argv[1:] if each.isdigit()]
    for part in (change, spectrum):
        if part.__name__ in sys.argv or len(sys.argv) == 1 + len(counts):
            part(*counts)
