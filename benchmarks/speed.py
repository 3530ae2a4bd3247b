"""The joint model's speed, each figure against a baseline timed in the same run.

python benchmarks/speed.py [fits] [likelihood] [maps] [start_up]

The real cases of `fits` need XLIDAR_DATA.
"""

import os
import subprocess
import sys
import time
from functools import partial

import forests
import numpy as np
import xarray as xr
from baselines import EFFECTIVE_DRAWS_PER_ITERATION, Supplement
from common import PAPER, hardware, paper_experiment, timed, typical_seconds, warm_up, with_gaps

import xlidar
from xlidar.cube.parameters import read_parameters
from xlidar.cube.training import read_cube
from xlidar.models.joint.joint_model import JointModel
from xlidar.threads import serial_blas

SEEDS = (1, 2, 3)


def sample(ds, response, profiles, plots):
    """Random plots, and other random sites with only their profiles."""
    order = np.random.default_rng(0).permutation(ds.sizes["space"])
    chosen = order[ds[response].notnull().values[order]][:plots]
    ds = ds.isel(space=np.append(chosen, order[~np.isin(order, chosen)])[:profiles])
    is_plot = xr.Variable("space", np.arange(profiles) < plots)
    return ds.assign({response: ds[response].where(is_plot)})


def real_cases():
    if "XLIDAR_DATA" not in os.environ:
        print("The real cases are skipped: XLIDAR_DATA is not set")
        return
    yield "Vercors", forests.vercors(), SEEDS, {"response": "G_m2_ha"}
    yield "Northwest coast", sample(forests.northwest(["coast_range"]), "agb", 450, 80), SEEDS, {}
    bonanza = sample(forests.bonanza()[0], "canopy_height", 195, 60)
    yield "Bonanza", bonanza, SEEDS, {"response": "canopy_height"}


def cost(name, ds, seeds, **options):
    """Seconds on the clock and of the processor, for an effective draw of the worst parameter."""
    totals = np.zeros(4)
    for seed in seeds:
        started = time.process_time()
        fit, seconds = timed(ds.lidarbhm.fit, model="joint", **options, seed=seed, progress=False)
        used = time.process_time() - started
        least = fit.summary()[["ess_bulk", "ess_tail"]].min(axis=None)
        totals += seconds, used, fit.to_datatree()["sample_stats"]["n_steps"].sum(), least
    each = totals[:3] / totals[3]
    print(
        f"{name}: {totals[0] / len(seeds):.1f} s a fit; for an effective draw, {1e3 * each[0]:.1f} "
        f"ms ({1e3 * each[1]:.1f} of CPU) and {each[2]:.1f} steps after warm-up",
        flush=True,
    )
    return each[:2]


def fits():
    training, _, truth = paper_experiment()
    step = Supplement(training, truth).iteration  # timed on both sides, since the cores drift
    before, complete = typical_seconds(step, 2), cost("The experiment", training, SEEDS, **PAPER)
    iteration = (before + typical_seconds(step, 2)) / 2
    baseline = iteration / EFFECTIVE_DRAWS_PER_ITERATION
    print(f"The supplement: {iteration:.2f} s an iteration, {baseline:.0f} s an effective draw")
    print(f"  {baseline / complete[0]:,.0f} times as fast as the supplement (target 30,000)")
    report = "  {:.2f} times the experiment's cost, {:.2f} in CPU (target {})".format
    for name, ds, seeds, options in real_cases():
        print(report(*cost(name, ds, seeds, **options) / complete, 1))
    gappy = cost("With 5% of its bins missing", with_gaps(training), SEEDS[:1], **PAPER)
    print(report(*gappy / complete, 3))


def likelihood():
    import gpboost  # only this part needs it

    training, _, truth = paper_experiment()
    signal_only = training.assign(agb=training["agb"] * np.nan)
    times = {}
    for name, ds in ("the signal", signal_only), ("signal and response", training):
        cube = read_cube(ds)
        model = JointModel.build(cube.sites, cube.edges, cube.heights, **PAPER, fitting=False)
        data = model.equations
        state = data.state(read_parameters(truth, model, cube.schema))
        function = model.process._likelihood(data.observations, data.axis.knots, state)
        with serial_blas():
            times[name] = typical_seconds(partial(function, state, state.zeros()), 200)

    values = (training["signal"] - np.array(truth["beta_z"])).stack(value=("space", "height"))
    coordinates = np.column_stack([values["height"], values["x"], values["y"]])
    peer = partial(
        gpboost.GPModel,
        gp_coords=coordinates,
        cov_function="matern_space_time",
        cov_fct_shape=0.5,
        gp_approx="vecchia",
        num_neighbors=30,
    )
    evaluate = partial(peer().neg_log_likelihood, np.array([0.3, 0.2, 0.5, 0.2]), values.values)
    theirs = typical_seconds(evaluate, 5)
    print(f"GPBoost {gpboost.__version__}, likelihood alone, all cores: {1e3 * theirs:.0f} ms")
    for name, ours in times.items():
        print(f"With gradient, one core, {name}: {1e3 * ours:.2f} ms, {theirs / ours:.0f} times")
    print(f"GPBoost's point estimate for the signal: {timed(peer().fit, values.values)[1]:.1f} s")


def maps():
    training, _, truth = paper_experiment()
    fit = training.lidarbhm.fit(**PAPER, method="laplace", seed=1, progress=False)
    supplement, places = (
        Supplement(training, truth),
        np.random.default_rng(0).uniform(0, 4, (2000, 2)),
    )
    rows = partial(supplement.response_rows, places, supplement.factors())
    baseline = typical_seconds(rows, 3) / len(places)
    print(f"The supplement's map: {1e6 * baseline:.0f} µs a pixel and draw")
    for side in 162, 1000:  # about the paper's 26,286 pixels, and a million
        grid = xlidar.grid((0, 0, 4, 4), resolution=4 / side)
        seconds = typical_seconds(
            lambda grid=grid: fit.predict(grid).compute(), 3 if side < 500 else 1
        )
        each = seconds / (100 * grid["x"].size * grid["y"].size)
        print(f"A map of {side} by {side}: {1e6 * each:.3f} µs, {baseline / each:,.0f} times")


def start_up():
    script = (
        "import time, xarray, rioxarray; t = time.perf_counter(); import xlidar;"
        "print(time.perf_counter() - t)"
    )
    runs = [subprocess.check_output([sys.executable, "-c", script]) for _ in range(5)]
    print(f"import xlidar, after xarray and rioxarray: {np.median([float(r) for r in runs]):.2f} s")


if __name__ == "__main__":
    print(hardware())
    warm_up()
    parts = {part.__name__: part for part in (fits, likelihood, maps, start_up)}
    for name in sys.argv[1:] or parts:
        parts[name]()
