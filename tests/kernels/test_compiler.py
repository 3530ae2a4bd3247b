import os
import shutil
import subprocess
import sys
from pathlib import Path

import xlidar
from xlidar.kernels import notice

SCRIPT = """
import numpy as np
import xlidar
from xlidar.kernels.gaussian import inverse_factor

print(xlidar.__file__, inverse_factor(np.full((1, 1), 4.0))[0, 0], sep="\\n")
"""


def test_kernels_run_where_no_cache_can_be_written(tmp_path):
    # Permissions do not bind root, so a file stands where each cache folder would have to be.
    package, blocked = tmp_path / "xlidar", tmp_path / "blocked"
    shutil.copytree(Path(xlidar.__file__).parent, package, ignore=lambda *_: ["__pycache__"])
    for path in [blocked, *(each.parent / "__pycache__" for each in package.rglob("__init__.py"))]:
        path.touch()
    folders = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], str(blocked))
    options = {"cwd": tmp_path, "env": os.environ | folders, "capture_output": True, "text": True}
    result = subprocess.run([sys.executable, "-c", SCRIPT], check=False, **options)
    assert result.stderr == f"{notice.NOTICE}\n"
    assert result.stdout.splitlines() == [str(package / "__init__.py"), "0.5"]
