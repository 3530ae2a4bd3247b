"""Time the knot design at the paper's sizes, against searches that use no updates.

Run `python benchmarks/knot_design.py`. With XLIDAR_DATA it also compares the variance that
designed, random and grid knots leave at the Penobscot plots.
"""

import os
import time
from itertools import combinations, islice
from math import comb
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from xlidar.models.joint.covariance import CovarianceOfV, Gneiting, HeightLags
from xlidar.models.joint.processes.predictive import design
from xlidar.models.joint.state import State
from xlidar.threads import serial_blas

HEIGHTS = np.arange(39) * 0.6
NOTHING = np.empty(0)
# In metres: u and v both have an effective range of 600 m.
STATE = State(1.0, 0.5, 0.9, 0.005, 1.0, 0.005, 0.0, NOTHING, NOTHING, NOTHING, NOTHING)


def timed(function, *arguments):
    start = time.process_time()
    result = function(*arguments)
    return result, time.process_time() - start


def unexplained(own, cross):
    return 1 - np.sum(cross * np.linalg.solve(own, cross)) / cross.shape[1]


def left_in_u(sites, knots, levels):
    lags = HeightLags(levels)

    def covariance(places):
        table = Gneiting(STATE, cdist(knots, places), lags.values).values[..., lags.index]
        return table.transpose(0, 2, 1, 3).reshape(len(knots) * len(levels), -1)

    return unexplained(covariance(knots), covariance(sites))


def left_in_v(sites, knots):
    return unexplained(*(CovarianceOfV(STATE, cdist(knots, xy)).values for xy in (knots, sites)))


def subsets_from_scratch(count):
    lags = HeightLags(HEIGHTS)
    correlation = Gneiting(STATE, np.zeros(1), lags.values).values[0, lags.index]
    for subset in map(list, islice(combinations(range(39), 6), count)):
        unexplained(correlation[subset][:, subset], correlation[subset])


def time_designs():
    sites = np.random.default_rng(0).uniform(0, 3000, (339, 2))
    levels, for_heights = timed(design.design_heights, 6, HEIGHTS, STATE)
    for_u = timed(design.design_space, 170, sites, sites, levels, STATE)[1]
    for_v = timed(design.design_space, 170, sites, sites, None, STATE)[1]
    # The baselines time a sample of the trials, and scale it to all of them.
    sizes = range(9, 170, 17)
    trials = [(sites[:size], 17 * (339 - size)) for size in sizes]
    baselines = (
        timed(subsets_from_scratch, 5000)[1] * comb(39, 6) / 5000,
        sum(timed(left_in_u, sites, knots, levels)[1] * count for knots, count in trials),
        sum(timed(left_in_v, sites, knots)[1] * count for knots, count in trials),
    )
    names = "6 of 39 heights", "170 of 339 synthetic sites for u", "170 of 339 for v"
    for name, seconds, baseline in zip(names, (for_heights, for_u, for_v), baselines, strict=True):
        print(f"{name}: {seconds:.2f} s, {baseline / seconds:.0f} times as fast as from scratch")
    return levels


def compare_designs(folder, levels):
    table = pd.read_csv(folder / "penobscot" / "PEF-plots.csv").dropna(subset="biomass.mg.ha")
    sites, rng = table[["easting", "northing"]].to_numpy(), np.random.default_rng(0)
    print("Share of the variance left at the Penobscot plots: designed, grid, best of 10 random")
    for count in (25, 50, 100, 170):
        others = [design.grid(count, sites), *(rng.permutation(sites)[:count] for _ in range(10))]
        for_u = design.design_space(count, sites, sites, levels, STATE)
        for_v = design.design_space(count, sites, sites, None, STATE)
        for name, left in (
            ("u", [left_in_u(sites, knots, levels) for knots in (for_u, *others)]),
            ("v", [left_in_v(sites, knots) for knots in (for_v, *others)]),
        ):
            print(f"{count} knots, {name}: {left[0]:.3f}, {left[1]:.3f}, {min(left[2:]):.3f}")


if __name__ == "__main__":
    with serial_blas():
        height_knots = time_designs()
        if data := os.environ.get("XLIDAR_DATA"):
            compare_designs(Path(data), height_knots)
