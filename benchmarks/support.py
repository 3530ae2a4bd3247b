"""Whether the checks keep quiet on clean data, flag what goes wrong, and cost little.

    python benchmarks/support.py [quiet] [transfer] [cost]

`quiet` and `transfer` need XLIDAR_DATA.
"""

import sys
import time
import warnings
from unittest.mock import patch

import dask
import forests
import numpy as np
from common import hardware

import xlidar
from xlidar.cube.novel_places import NoveltyCheck
from xlidar.cube.signals import Shares

QUICK = {"model": "factors", "method": "laplace", "seed": 1, "progress": False}


def northwest():
    regions = {"all": None, "coast": ["coast_range"], "dry": forests.DRY}
    return {name: forests.plots_of(forests.northwest(each)) for name, each in regions.items()}


def fit_and_predict(training, target, **options):
    """The prediction, and every warning but that of convergence."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = training.lidarbhm.fit(**QUICK, **options).predict(target, support=True).compute()
    return found, [str(each.message) for each in caught if each.category is xlidar.XlidarWarning]


def quiet():
    """Held-out plots from the fitted forest: how many are called novel, and who warns."""
    cube = forests.vercors().rename(G_m2_ha="agb")
    folds = cube["fold"].values
    splits = {
        "Vercors": [(cube.isel(space=folds != k), cube.isel(space=folds == k)) for k in range(6)]
    }
    for name, plots in northwest().items():
        number = np.arange(plots.sizes["space"]) % (plots.sizes["space"] // 100)
        splits[f"Northwest, {name}"] = [
            (plots.isel(space=number == k), plots.isel(space=number != k)) for k in range(4)
        ]
    forest = xlidar.datasets.forest
    splits["Synthetic forest"] = [
        (forest(seed=k), forest(seed=k, wall_to_wall=True)) for k in range(4)
    ]
    for name, pairs in splits.items():
        found, said = zip(*(fit_and_predict(*pair) for pair in pairs), strict=True)
        novel = np.concatenate([each["novelty"].values > 1 for each in found], axis=None)
        print(f"{name}: {novel.mean():.1%} of {novel.size:,} novel; {len(pairs)} fits said {said}")


def transfer():
    """Fitted on the dry Northwest, and taken to the coast."""
    plots = northwest()
    for covariates in ([], ["elevation", "slope"]):
        dry, coast = (plots[k].dropna("space", subset=covariates) for k in ("dry", "coast"))
        found, said = fit_and_predict(dry, coast, covariates=covariates)
        error, novel = found["agb_mean"] - coast["agb"], found["novelty"] > 1
        inside = (found["agb_lower"] <= coast["agb"]) & (coast["agb"] <= found["agb_upper"])
        print(f"Covariates {covariates}, {dry.sizes['space']} plots: {said}")
        for name, rows in (("flagged", novel), ("others", ~novel)):
            print(
                f"  {int(rows.sum())} {name}: RMSE {np.sqrt((error[rows] ** 2).mean()):.0f}, "
                f"bias {error[rows].mean():.0f}, coverage {inside[rows].mean():.1%}, "
                f"mean {coast['agb'][rows].mean():.0f} Mg/ha"
            )


def cost(repeats=3):
    """The processor time of the checks within a map of 512 by 512 pixels, and of support=True."""
    survey, truth = xlidar.datasets.forest(), xlidar.datasets.forest(wall_to_wall=True)
    grid = xlidar.grid(truth.rio.bounds(), resolution=2400 / 512, crs=truth.rio.crs)
    scanned = (
        truth[["signal", "elevation"]].reindex_like(grid, method="nearest").chunk(x=256, y=256)
    )
    spent = []

    def clocked(method):
        def run(*args):
            started = time.process_time()
            result = method(*args)
            spent.append(time.process_time() - started)
            return result

        return run

    def seconds(maps):
        spent.clear()
        started = time.process_time()
        maps.compute()
        return time.process_time() - started, sum(spent)

    print(hardware())
    with (
        dask.config.set(scheduler="synchronous"),
        patch.object(NoveltyCheck, "__call__", clocked(NoveltyCheck.__call__)),
        patch.object(Shares, "rescale", clocked(Shares.rescale)),
    ):
        for model in ("factors", "joint"):
            fit = survey.lidarbhm.fit(**QUICK | {"model": model}, covariates="elevation")
            for name, target in (("LiDAR", scanned), ("none", scanned.drop_vars("signal"))):
                plain, full = (fit.predict(target, support=each) for each in (False, True))
                runs = [
                    (*seconds(plain), seconds(full)[0])
                    for _ in range(repeats if model == "factors" else 1)
                ]
                whole, checks, supported = np.median(runs, axis=0)
                print(
                    f"{model}, {name}: {whole:.2f} s, to which the checks add "
                    f"{checks / (whole - checks):.1%}; with support {supported / whole:.2f} times"
                )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (quiet, transfer, cost)}
    for name in sys.argv[1:] or parts:
        parts[name]()
