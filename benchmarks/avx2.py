"""What each kernel loses on a processor that has AVX2 and no more. It needs one with AVX-512.

Two processes take turns, so that both meet the same noise, and each keeps its least time.
"""

import multiprocessing
import os
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial

import dask
import numpy as np
from common import PAPER, hardware, paper_experiment
from numba.core.codegen import get_host_cpu_features

import xlidar
from xlidar.cube.parameters import read_parameters
from xlidar.cube.training import read_cube
from xlidar.models.joint.joint_model import JointModel
from xlidar.threads import serial_blas

HELD = {
    "NUMBA_CPU_NAME": "haswell",
    "NUMBA_CPU_FEATURES": "+avx,+avx2,+fma,+bmi,+bmi2,+sse4.2",
    "OPENBLAS_CORETYPE": "Haswell",
    "NPY_DISABLE_CPU_FEATURES": "X86_V4 AVX512_ICL AVX512_SPR",
}
TURNS, SECONDS = 12, 0.05  # and the least length of a turn


@cache
def tasks():
    """The terms of the experiment's gradient, and the calls that the other kernels serve."""
    warnings.simplefilter("ignore", xlidar.ConvergenceWarning)
    training, _, truth = paper_experiment()
    cube, found = read_cube(training), {}
    for name, rotate in {"The signal, rotated": True, "The signal, value by value": False}.items():
        process = xlidar.NearestNeighbor(rotate=rotate)
        model = JointModel.build(cube.sites, cube.edges, cube.heights, **PAPER, process=process)
        data = model.equations
        state = data.state(read_parameters(truth, model, cube.schema))
        signal, plots = process._likelihood(data.observations, data.axis.knots, state).terms
        found[name] = partial(signal, state, state.zeros())
    found["The plots, given the signal"] = partial(plots, state, state.zeros())

    ds = xlidar.datasets.forest()
    west, south = ds["x"].min().item(), ds["y"].min().item()
    grid = xlidar.grid((west, south, west + 1920, south + 1920), crs=ds.rio.crs)
    short = {"draws": 50, "tune": 20, "seed": 1, "progress": False}
    for name in "joint", "factors":
        fit = ds.lidarbhm.fit(model=name, **short)
        found[f"A map, {name}"] = partial(fit.predict(grid).compute)
    found["A fit, factors"] = partial(ds.lidarbhm.fit, model="factors", **short)
    return found


def names():
    return list(tasks())


def least_seconds(name):
    task, times = tasks()[name], []
    with serial_blas(), dask.config.set(scheduler="synchronous"):
        while sum(times) < SECONDS:
            started = time.process_time()
            task()
            times.append(time.process_time() - started)
    return min(times)


def main():
    print(hardware())
    if "+avx512f" not in get_host_cpu_features():
        print("Skipped: this processor has no AVX-512 to compare with")
        return
    pool = partial(ProcessPoolExecutor, 1, multiprocessing.get_context("spawn"))
    with pool() as wide, pool() as narrow, tempfile.TemporaryDirectory() as folder:
        listed = wide.submit(names)  # a process starts with its first task, and takes the setting
        os.environ.update(HELD, NUMBA_CACHE_DIR=folder)
        narrow.submit(names).result()
        for name in listed.result():
            turns = [
                [each.submit(least_seconds, name).result() for each in (wide, narrow)]
                for _ in range(TURNS)
            ]
            free, held = 1e3 * np.min(turns, axis=0)
            print(
                f"{name}: {free:.2f} ms, {held:.2f} with AVX2, {held / free:.2f} times (target 1.6)"
            )


if __name__ == "__main__":
    main()
