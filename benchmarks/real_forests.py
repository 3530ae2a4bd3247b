"""Both models on real forests, beside what foresters would run instead. It needs XLIDAR_DATA.

python benchmarks/real_forests.py [with_lidar] [away] [totals] [tree_tops]
"""

import sys
import warnings

import forests
import numpy as np
import pandas as pd
import peers
import xarray as xr

import xlidar

REGRESSIONS = {
    "ridge": peers.ridge,
    "random forest": peers.random_forest,
    "area-based": peers.area_based,
}


def model(**options):
    """Like a peer, but it gives intervals too."""

    def predict(training, response, targets):
        fit = training.lidarbhm.fit(response=response, seed=1, progress=False, **options)
        found = fit.predict(targets)
        return np.array([found[f"{response}_{each}"] for each in ("mean", "lower", "upper")])

    return predict


def contest(entrants, response, splits):
    """RMSEs and coverages over pairs of training and target cubes; and the ratio to the best."""
    observed, row = np.concatenate([targets[response] for _, targets in splits]), {}
    for name, predict in entrants.items():
        found = np.hstack([np.atleast_2d(predict(fitted, response, new)) for fitted, new in splits])
        row[name] = np.sqrt(np.mean((found[0] - observed) ** 2))
        if len(found) == 3:
            row[f"{name} cover"] = np.mean((found[1] <= observed) & (observed <= found[2]))
            row[f"{name} below 0"] = np.mean(found[1] < 0)
    best = min(row[name] for name in entrants if name not in ("factors", "joint"))
    return row | {"ratio": row["factors"] / best, "n": len(observed)}


def show(rows):
    table = pd.DataFrame(rows).T
    print(table.round(3).T.to_string())
    print(f"Geometric mean of the ratios: {np.exp(np.log(table['ratio']).mean()):.3f}")
    print(
        f"Coverage, factors: {np.average(table['factors cover'], weights=table['n']):.1%}",
        flush=True,
    )


def with_lidar():
    entrants = {
        **REGRESSIONS,
        "joint": model(model="joint", method="laplace"),
        "factors": model(model="factors"),
    }
    show(
        {
            name: contest(entrants, response, [(ds.isel(space=m), ds.isel(space=~m)) for m in seen])
            for name, ds, response, seen in forests.seven_cases()
        }
    )


def northwest_designs():
    """Half of a region's places are withheld whole. The rest have LiDAR, and about 100 a plot."""
    for place, regions in {"coast": ["coast_range"], "dry": forests.DRY}.items():
        ds = forests.northwest(regions)
        number = pd.factorize(ds["x"].values + 1j * ds["y"].values)[0]
        splits = []
        for half in (0, 1):
            training = ds.isel(space=number % 2 == half)
            rank = training["agb"].notnull().cumsum()
            training["agb"] = training["agb"].where(rank % (rank.max() // 100) == 0)
            targets = forests.plots_of(ds.isel(space=number % 2 != half)).drop_vars("signal")
            splits.append((training, targets))
        yield f"Northwest {place}", "agb", [], splits


def away():
    training, held = forests.bonanza()
    bonanza = "Bonanza", "canopy_height", ["tree_cover"], [(training, held.drop_vars("signal"))]
    rows = {}
    for name, response, covariates, splits in [*northwest_designs(), bonanza]:
        entrants = {
            f"{kind}, kriged": peers.then_kriging(regression, covariates)
            for kind, regression in REGRESSIONS.items()
        }
        entrants["GPBoost"] = peers.then_gpboost(peers.area_based, covariates)
        if not covariates:  # Bonanza's 100,000 profiles are beyond the joint model
            entrants["joint"] = model(model="joint", method="laplace")
        entrants["factors"] = model(model="factors", covariates=covariates)
        rows[name] = contest(entrants, response, splits)
    show(rows)


def totals(samples=200):
    """The Northwest's plots as a population with LiDAR at all, and random samples of 100."""
    ds, rng, rows = forests.plots_of(forests.northwest()), np.random.default_rng(0), []
    regions = ds["region"].to_series().value_counts()
    masks = {"all": xr.ones_like(ds["agb"], bool)}
    masks |= {name: ds["region"] == name for name in regions.index[regions > 100]}
    for seed in range(samples):
        chosen = xr.Variable("space", rng.permutation(ds.sizes["space"]) < 100)
        options = {"model": "factors", "method": "laplace", "seed": seed, "progress": False}
        fit = ds.assign(agb=ds["agb"].where(chosen)).lidarbhm.fit(**options)
        draws = fit.sample(ds, draws=400, seed=seed)["agb"]
        for name, mask in masks.items():
            means, truth = draws[:, mask.values].mean("space"), ds["agb"][mask.values].mean().item()
            lower, upper = np.quantile(means, [0.025, 0.975])
            rows.append((name, means.mean().item() / truth - 1, lower <= truth <= upper))
    table = pd.DataFrame(rows, columns=["area", "bias", "cover"])
    found = table.assign(rmse=table["bias"] ** 2).groupby("area").mean()
    print(found.assign(rmse=found["rmse"] ** 0.5, plots=regions).round(4).to_string())


def tree_tops():
    """Vercors on its reference folds, without and with the tree tops that `read_las` finds."""
    ds = forests.vercors()
    clouds = forests.folder("vercors") / "heights"
    plots = ds.drop_dims("height")
    read = xlidar.read_las(clouds, bins=ds, at=plots, radius=15, tree_tops=True)
    ds["tree_tops"] = read["tree_tops"]
    splits = [(ds.isel(space=ds["fold"] != k), ds.isel(space=ds["fold"] == k)) for k in range(6)]
    entrants = {
        "without tops": model(model="factors"),
        "factors": model(model="factors", covariates="tree_tops"),
    }
    responses = {"basal area": "G_m2_ha", "stems": "N_ha", "diameter": "D_mean_cm"}
    show({name: contest(entrants, response, splits) for name, response in responses.items()})


if __name__ == "__main__":
    warnings.simplefilter("ignore", xlidar.XlidarWarning)
    parts = {part.__name__: part for part in (with_lidar, away, totals, tree_tops)}
    for name in sys.argv[1:] or parts:
        parts[name]()
