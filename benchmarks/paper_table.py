"""Redo the paper's simulation table, with the nearest-neighbour process beside it.

    python benchmarks/paper_table.py [column ...]
    python benchmarks/paper_table.py trend

The 50-knot columns and the nearest-neighbour one use NUTS. The others use the Laplace method and
fewer draws, since a gradient at 300 knots takes seconds. Columns that are named for their knots
alone have priors of the paper's forms, and the rest have xlidar's defaults.
"""

import sys

import numpy as np
import pandas as pd
from common import PAPER, hardware, paper_experiment, timed, warm_up

import xlidar

# The paper gives no settings. These inverse gammas have infinite variance, and the truth as mean.
PRIORS = {
    "sigma2_u": xlidar.InverseGamma(2, 0.2),
    "sigma2_v": xlidar.InverseGamma(2, 0.5),
    "tau2_y": xlidar.InverseGamma(2, 0.05),
    "tau2_z": xlidar.InverseGamma(2, 0.3),
    "a": xlidar.Uniform(0.1, 50),
    "c": xlidar.Uniform(0.1, 10),
    "phi_v": xlidar.Uniform(0.1, 10),
    "alpha": xlidar.Normal(0, 10),
}
QUICK = {"method": "laplace", "draws": 400}
COLUMNS = {
    "50": {"process": xlidar.PredictiveProcess(50, design="grid"), "priors": PRIORS},
    "100": {"process": xlidar.PredictiveProcess(100, design="grid"), "priors": PRIORS, **QUICK},
    "200": {"process": xlidar.PredictiveProcess(200, design="grid"), "priors": PRIORS, **QUICK},
    "50-default": {"process": xlidar.PredictiveProcess(50, design="grid")},
    "300-default": {"process": xlidar.PredictiveProcess(design="grid"), **QUICK, "draws": 250},
    "nearest": {"process": xlidar.NearestNeighbor()},
}


def column(training, holdout, options):
    fit, seconds = timed(training.lidarbhm.fit, **PAPER, **options, seed=1, progress=False)
    summary, is_quick = fit.summary(), "method" in options
    shown = summary[~summary.index.str.contains("_z")]
    rows = {
        name: f"{row['median']:.2f} ({row['lower']:.2f}, {row['upper']:.2f})"
        for name, row in shown.iterrows()
    }
    rows |= {k: f"{v:.1f}" for k, v in fit.criteria(draws=100 if is_quick else 500).items()}
    scores = fit.score(holdout, draws=25 if is_quick else 100)
    for target in ("joint", "response_given_signal"):
        own = scores.sel(target=target)
        rows[f"{target} rmspe"] = f"{own['rmspe']:.3f}"
        rows |= {f"{target} {name}": f"{own[name] * own['n']:.1f}" for name in ("crps", "grs")}
        rows[f"{target} coverage %"] = f"{100 * own['coverage']:.1f}"
        rows[f"{target} width"] = f"{own['width']:.2f}"
    ess = np.min(summary[["ess_bulk", "ess_tail"]].values)
    rows |= {"worst r_hat": f"{summary['r_hat'].max():.3f}", "worst ess": f"{ess:.0f}"}
    return pd.Series(rows | {"method": fit.posterior.attrs["method"], "seconds": f"{seconds:.0f}"})


def trend():
    """DIC and D at 50 and 100 knots on further draws of the experiment, with default priors."""
    for seed in 1, 2:
        ds = xlidar.datasets.paper_simulation(seed=seed)
        for knots in 50, 100:
            process = xlidar.PredictiveProcess(knots, design="grid")
            fit = ds.isel(space=~ds["holdout"]).lidarbhm.fit(
                **PAPER, process=process, method="laplace", draws=250, seed=1, progress=False
            )
            criteria = fit.criteria(draws=100)
            print(f"Seed {seed}, {knots} knots: DIC {criteria['dic']:.0f}, D {criteria['d']:.0f}")


def main():
    training, holdout, _ = paper_experiment()
    warm_up()
    table = pd.DataFrame()
    for name in sys.argv[1:] or COLUMNS:
        table[name] = column(training, holdout, COLUMNS[name])
        print(table.to_string(), end="\n\n", flush=True)
    print(hardware())


if __name__ == "__main__":
    run = trend if sys.argv[1:] == ["trend"] else main
    run()
