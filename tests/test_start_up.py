"""What a user meets in a new process: no compiling after the first, and no noise from libraries."""

import os
import subprocess
import sys

import matplotlib

SCRIPT = """
import warnings
import numba
from numba.core.event import install_recorder

with install_recorder("numba:compile") as compiled:
    import xlidar

    warnings.simplefilter("ignore", xlidar.ConvergenceWarning)
    ds = xlidar.datasets.forest().isel(space=slice(None, None, 12)).copy(deep=True)
    ds["signal"][:5, 3] = float("nan")
    fit = ds.lidarbhm.fit(model="joint", draws=5, tune=5, chains=1, seed=0, progress=False)
    grid = xlidar.datasets.forest(wall_to_wall=True)[["elevation"]].thin(16)
    fit.predict(grid).lidarbhm.to_zarr("map.zarr", overwrite=True, progress=False)
    fit.sample(grid, draws=2, seed=0)
    numba.njit(lambda: 0)()  # which shows that the recorder works
print([event.data["dispatcher"].__name__ for _, event in compiled.buffer if event.is_start])
"""


def test_a_second_process_compiles_nothing_and_neither_warns(tmp_path):
    environment = os.environ | {
        "XDG_CACHE_HOME": str(tmp_path / "cache"),  # ArviZ notes there that it has warned today
        "MPLCONFIGDIR": matplotlib.get_cachedir(),
    }
    options = {"cwd": tmp_path, "env": environment, "capture_output": True, "text": True}
    first, second = (
        subprocess.run([sys.executable, "-c", SCRIPT], check=False, **options) for _ in range(2)
    )
    assert first.stderr == second.stderr == ""
    assert second.stdout == "['<lambda>']\n"


def test_the_package_and_a_grid_of_bounds_need_no_plotting_or_vector_package():
    code = (
        "import sys; sys.modules.update(geopandas=None, shapely=None, pyogrio=None)\n"
        "import xlidar; assert 'matplotlib' not in sys.modules\n"
        "assert xlidar.grid((0, 0, 30, 30), crs=32619).x.size == 2"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
