"""DIC and D at 50 and 100 knots on further draws of the paper's experiment, with default priors.

Run `python benchmarks/knot_trend.py [seed ...]`.
"""

import sys

from common import PAPER

import xlidar


def main():
    for seed in map(int, sys.argv[1:] or (1, 2)):
        ds = xlidar.datasets.paper_simulation(seed=seed)
        for knots in 50, 100:
            process = xlidar.PredictiveProcess(knots, design="grid")
            fit = ds.isel(space=~ds["holdout"]).lidarbhm.fit(
                **PAPER, process=process, method="laplace", draws=250, seed=1, progress=False
            )
            found = fit.criteria(draws=100)
            print(f"Seed {seed}, {knots} knots: DIC {found['dic']:.0f}, D {found['d']:.0f}")


if __name__ == "__main__":
    main()
