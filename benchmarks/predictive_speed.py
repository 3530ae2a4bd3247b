"""Time the predictive process on the paper's synthetic experiment, with 50 x 5 and 300 knots.

    python benchmarks/predictive_speed.py [--side 100] [--draws 500]

The likelihood's baseline is the least that forming the cross-covariance would cost: one product to
whiten it, and one for its Gram matrix. That of totals is the default process, on the same draws.
"""

import argparse
import time
from dataclasses import replace

import numpy as np
import xarray as xr
from common import PAPER, paper_experiment

import xlidar
from xlidar.cube.training import read_cube
from xlidar.models.contract import shapes
from xlidar.models.joint.data import Profiles
from xlidar.models.joint.joint_model import JointModel
from xlidar.models.joint.processes.process import Quantities
from xlidar.threads import serial_blas

TARGETS, MAX_RATIO = 4000, 5
PROCESS = xlidar.PredictiveProcess(50, design="grid")


def seconds(function, *arguments):
    times = []
    for _ in range(7):
        start = time.process_time()
        function(*arguments)
        times.append(time.process_time() - start)
    return np.median(times)


def dense_products(cross, whiten):
    white = cross @ whiten
    return white.T @ white


def time_kernels(train, truth):
    rng, cube = np.random.default_rng(0), read_cube(train)
    model = JointModel.build(cube.sites, cube.edges, cube.heights, **PAPER).equations
    state = model.state(
        {name: np.reshape(truth[name], shape) for name, shape in shapes(model).items()}
    )
    given = model.observations, model.axis.knots
    likelihood = PROCESS._likelihood(*given, state)
    baseline = seconds(dense_products, rng.random((15_000, 250)), rng.random((250, 250)))
    for name, gradient in (("value", None), ("value and gradient", state.zeros())):
        taken = seconds(likelihood, state, gradient)
        print(f"{name}: {1e3 * taken:.0f} ms, {taken / baseline:.2f} of the baseline")

    blank = np.full((TARGETS, 50), np.nan)
    targets = Profiles(rng.uniform(0, 4, (TARGETS, 2)), np.ones((TARGETS, 1)), blank)
    for name, each in (("point", state), ("smooth", replace(state, loading=state.loading + 0.1))):
        taken = seconds(PROCESS._predictor(*given, [each], Quantities()), targets)
        print(f"{name} weights: {1e6 * taken / TARGETS:.0f} µs to predict a target with one draw")


def time_totals(fit, side, draws):
    """CPU seconds for four zones of a square grid without LiDAR, after a call that compiles."""
    along = np.linspace(0, 4, side)
    grid = xr.Dataset(coords={"y": along[::-1], "x": along})
    grid["zone"] = 2 * (grid["y"] > 2) + (grid["x"] > 2)
    fit.aggregate(grid.isel(x=slice(3), y=slice(3)), "zone", draws=2, seed=0)
    start = time.process_time()
    fit.aggregate(grid, "zone", draws=draws, seed=0)
    return time.process_time() - start


def compare_totals(default, side, draws):
    data = default._data
    predictive = xlidar.Fit(replace(data, model=replace(data.model, process=PROCESS)))
    before, ours, after = (time_totals(fit, side, draws) for fit in (default, predictive, default))
    theirs = (before + after) / 2
    print(
        f"totals of {side**2:,} pixels: {ours:.1f} s / {theirs:.1f} s = {ours / theirs:.1f} times "
        f"the default process; the target is {MAX_RATIO}"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=100, help="pixels along the grid")
    parser.add_argument("--draws", type=int, default=500)
    options, (train, _, truth) = parser.parse_args(), paper_experiment()
    with serial_blas():
        time_kernels(train, truth)
    fit = train.lidarbhm.fit(method="laplace", seed=0, progress=False, **PAPER)
    compare_totals(fit, options.side, options.draws)


if __name__ == "__main__":
    main()
