import gc
import os
import signal
from pathlib import Path

import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

gc.set_threshold(50_000)  # with so many libraries loaded, frequent collections are slow
os.environ.setdefault("MPLBACKEND", "agg")
settings.register_profile("quick", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def data_dir():
    """The folder of real data. Tests that ask for it skip without XLIDAR_DATA."""
    folder = os.environ.get("XLIDAR_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("XLIDAR_DATA does not name the folder of real data")
    return Path(folder).resolve()


@pytest.fixture(scope="session", autouse=True)
def one_blas_thread():
    """The tests' matrices are small, and threads only slow them down."""
    with threadpool_limits(1, "blas"):
        yield


@pytest.fixture
def ctrl_c():
    """Let SIGINT interrupt. A process started in the background inherits an order to ignore it."""
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, inherited)
