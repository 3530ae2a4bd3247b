import gc
import multiprocessing
import os
import signal
import sys
import tempfile
import warnings
from contextlib import suppress
from pathlib import Path
from unittest import mock

import dask
import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

gc.set_threshold(200_000)  # with so many libraries loaded, frequent collections are slow
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # or each new process compiles the package again
os.environ.setdefault("MPLBACKEND", "agg")
with suppress(AttributeError, OSError):  # on busy cores, threads that wake need not cut in
    os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
settings.register_profile("quick", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("quick")

# Two workers take whole files in this order. Each then compiles its own share of the kernels, and
# long files do not come last.
FIRST = ["joint/test_fits", "cli/test_command", "joint/test_experiments", "test_examples"]
FIRST += ["report/test_page", "test_docs", "test_metropolis", "test_las_ground", "test_areas"]


def pytest_collection():
    """ArviZ 0.23 writes a stamp file when imported. Each worker gets its own, so none can race."""
    with (
        tempfile.TemporaryDirectory() as own,
        mock.patch("platformdirs.user_cache_dir", return_value=own),
        warnings.catch_warnings(action="ignore", category=FutureWarning),
    ):
        import arviz  # noqa: F401


def pytest_collection_modifyitems(config, items):
    # In pyproject.toml these would have the workers wait while their parent imports the package.
    for category in "xlidar.XlidarWarning", "numba.NumbaWarning":
        config.addinivalue_line("filterwarnings", f"error::{category}")

    from xlidar.kernels import notice

    notice._notice.is_due = False  # or whichever test compiles first would print it

    def turn(item):
        found = (at for at, name in enumerate(FIRST) if f"/{name}.py::" in item.nodeid)
        return next(found, len(FIRST))

    items.sort(key=turn)
    gc.freeze()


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


@pytest.fixture(scope="session", autouse=True)
def workers_import_once():
    """A cluster's processes are forked from one that has imported the package, and nothing more."""
    if sys.platform == "linux":
        from distributed.utils import get_mp_context

        dask.config.set({"distributed.worker.multiprocessing-method": "forkserver"})
        get_mp_context()  # which sets a list of its own, the first time
        multiprocessing.set_forkserver_preload(["distributed", "xlidar"])


@pytest.fixture
def unrendered(request, monkeypatch):
    """Figures are built but not turned into pixels, unless the test is marked `rendered`."""
    if not request.node.get_closest_marker("rendered"):
        monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)


@pytest.fixture
def no_allowance_for_areas(monkeypatch):
    """Totals are then plain sums of the fit's own joint draws."""
    from xlidar.models.factors.factor_model import FactorModel

    def plain(model, draws, count, _):
        return model.simulator(draws, count)

    monkeypatch.setattr(FactorModel, "simulator_in_areas", plain)
