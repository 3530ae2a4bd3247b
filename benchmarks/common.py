"""What the benchmarks share: the paper's experiment, timing, and the hardware."""

import os
import platform
import resource
import time
from pathlib import Path

import numpy as np

import xlidar

PAPER = {"weights": "point", "scale_by_height": False, "height_knots": 5}


def paper_experiment():
    """The synthetic training cube, its holdout, and the true parameters."""
    ds = xlidar.datasets.paper_simulation()
    truth = {name[5:]: value for name, value in ds.attrs.items() if name.startswith("true_")}
    return ds.isel(space=~ds["holdout"]), ds.isel(space=ds["holdout"]), truth


def with_gaps(ds, share=0.05):
    """With a random share of the bins missing."""
    kept = np.random.default_rng(0).random(ds["signal"].shape) > share
    return ds.assign(signal=ds["signal"].where(kept))


def timed(function, *args, **kwargs):
    """The result, and the seconds that it took."""
    started = time.perf_counter()
    return function(*args, **kwargs), time.perf_counter() - started


def typical_seconds(function, repeats):
    """The median time, after one call to warm up."""
    function()
    return float(np.median([timed(function)[1] for _ in range(repeats)]))


def peak_gibibytes():
    """Of this process. Linux's getrusage would count the memory of the one that started it too."""
    status = Path("/proc/self/status")
    if not status.exists():
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**30
    return int(status.read_text().split("VmHWM:")[1].split()[0]) / 2**20


def warm_up():
    """Compile or load the kernels, so that no timing includes them."""
    ds = xlidar.datasets.forest()
    ds.lidarbhm.fit(model="joint", method="laplace", seed=0, progress=False).predict(ds)


def hardware():
    description = Path("/proc/cpuinfo")
    lines = description.read_text().splitlines() if description.exists() else []
    names = [line.split(":")[1].strip() for line in lines if line.startswith("model name")]
    name = names[0] if names else platform.processor() or platform.machine()
    return f"{name}, {os.cpu_count()} cores, Python {platform.python_version()}"
