"""The notice that kernels are being compiled."""

import numba
import pytest

import xlidar
from xlidar.cli.messages import Messages
from xlidar.kernels import notice
from xlidar.models.factors.predictor import FactorPredictor


@pytest.fixture(autouse=True)
def as_in_a_new_process(monkeypatch):
    monkeypatch.setattr(notice._notice, "is_due", True)
    monkeypatch.setattr(notice._notice, "is_wanted", True)


def compile_in(module="xlidar.kernels.new"):
    def zero():
        return 0

    zero.__module__ = module
    numba.njit(zero)()


def test_it_is_shown_once_and_only_for_the_package_s_kernels(capsys):
    compile_in("elsewhere")
    assert capsys.readouterr().err == ""
    compile_in()
    compile_in()
    assert capsys.readouterr() == ("", f"{notice.NOTICE}\n")


@pytest.mark.parametrize("quiet", [False, True])
def test_the_command_shows_it_unless_quiet(quiet, capsys):
    with Messages({}, quiet=quiet).listening():
        compile_in()
    assert (notice.NOTICE in capsys.readouterr().err) != quiet


def fit_few(progress):
    ds = xlidar.datasets.forest().isel(space=slice(None, None, 12))
    return ds.lidarbhm.fit(signal=None, method="laplace", seed=0, progress=progress)


def compiling_first(monkeypatch, owner, name):
    function = getattr(owner, name)

    def compiling(*arguments, **options):
        compile_in()
        return function(*arguments, **options)

    monkeypatch.setattr(owner, name, compiling)


@pytest.mark.parametrize("progress", [False, True])
def test_a_fit_shows_it_with_its_progress(progress, monkeypatch, capsys):
    compiling_first(monkeypatch, xlidar.fitting, "build")
    fit_few(progress)
    assert (notice.NOTICE in capsys.readouterr().err) == progress


@pytest.mark.parametrize("progress", [None, False, True])
def test_a_saved_fit_s_map_shows_it(progress, monkeypatch, capsys, tmp_path):
    """None stands for `compute`, which has no such option."""
    fit_few(progress=False).save(tmp_path / "fit.zarr")
    grid = xlidar.datasets.forest(wall_to_wall=True)[["elevation"]].thin(16)
    maps = xlidar.load(tmp_path / "fit.zarr").predict(grid)
    notice.show_compiling(True)
    compiling_first(monkeypatch, FactorPredictor, "__call__")
    if progress is None:
        maps.compute()
    else:
        maps.lidarbhm.to_zarr(tmp_path / "map.zarr", progress=progress)
    assert (notice.NOTICE in capsys.readouterr().err) == (progress is not False)
