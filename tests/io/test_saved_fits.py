import shutil

import numpy as np
import pytest
import xarray as xr
import zarr
from dense_model import KNOTS, ragged_problem
from fixed_fits import fixed_fit

import xlidar
from xlidar.io import saved_fits


@pytest.fixture(scope="module")
def cube():
    ds = ragged_problem()[0].isel(height=slice(None, None, -1)).rio.write_crs("+proj=laea +lat_0=5")
    return ds.assign(kind=("space", np.where(ds["slope"] > 0, "hêtre", "oak")))


def make_fit(cube, process):
    options = {"covariates": "kind", "transform": "sqrt", "response_sd": "error"}
    return fixed_fit(cube, ragged_problem()[1], height_knots=KNOTS, process=process, **options)


@pytest.fixture
def saved(cube, tmp_path):
    make_fit(cube, xlidar.NearestNeighbor()).save(tmp_path / "fit.zarr")
    return tmp_path / "fit.zarr"


@pytest.mark.parametrize(
    "process", [xlidar.Exact(), xlidar.NearestNeighbor(9, response_neighbors=4)]
)
@pytest.mark.parametrize("kind", ["path", "store", "url"])
def test_a_fit_comes_back_whole(cube, tmp_path, process, kind):
    place = {
        "path": tmp_path / "a" / "fit",
        "store": zarr.storage.MemoryStore(),
        "url": f"memory://{tmp_path.name}",
    }[kind]
    fit = make_fit(cube, process)
    fit.save(place)
    loaded = xlidar.load(place)
    xr.testing.assert_identical(loaded.to_datatree(), fit.to_datatree())
    xr.testing.assert_identical(loaded.predict(cube, signal=True), fit.predict(cube, signal=True))
    with pytest.raises(xlidar.XlidarError, match="overwrite=True"):
        loaded.save(place)
    loaded.save(place, overwrite=True)
    xr.testing.assert_identical(xlidar.load(place).posterior, fit.posterior)


def test_a_failed_save_leaves_the_old_fit(saved, monkeypatch):
    fit = xlidar.load(saved)

    def disk_full(group):
        raise OSError("No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(saved_fits, "_checksums", disk_full)
        with pytest.raises(xlidar.XlidarError, match="No space left"):
            fit.save(saved, overwrite=True)
    xr.testing.assert_identical(xlidar.load(saved).posterior, fit.posterior)
    assert [each.name for each in saved.parent.iterdir()] == ["fit.zarr"]


def test_a_folder_that_is_no_store_is_never_replaced(saved):
    with pytest.raises(xlidar.XlidarError, match="not a Zarr store"):
        xlidar.load(saved).save(saved.parent, overwrite=True)
    assert saved.exists()


@pytest.mark.parametrize(
    "damage",
    [
        lambda path: (path / "posterior/alpha/0.0.0").unlink(),
        lambda path: (path / "model/signal/0.0").write_bytes(b"\x02\x01"),
        lambda path: shutil.rmtree(path / "posterior/c"),
        lambda path: shutil.rmtree(path / "model"),
        lambda path: (path / "posterior/.zattrs").unlink(),
        lambda path: (path / "plots/position/.zattrs").unlink(),
        lambda path: (path / ".zattrs").write_text('{"kind": "xli'),
    ],
)
def test_a_truncated_store_says_so(saved, damage):
    damage(saved)
    with pytest.raises(xlidar.XlidarError, match="truncated"):
        xlidar.load(saved)


@pytest.mark.parametrize("version", [None, 0, "4"])
def test_an_impossible_format_version_is_damage_and_not_a_newer_release(saved, version):
    zarr.open_group(saved).attrs["format_version"] = version
    with pytest.raises(xlidar.XlidarError, match="is damaged: its format version"):
        xlidar.load(saved)


def test_newer_foreign_and_absent_stores_say_so(cube, saved, tmp_path):
    xlidar.load(saved).predict(cube).lidarbhm.to_zarr(tmp_path / "map.zarr", progress=False)
    zarr.open_group(saved).attrs["format_version"] = 99
    for path, message in {
        saved: "newer.*Upgrade",
        tmp_path / "map.zarr": "not a saved xlidar fit. It is a map",
        tmp_path: "not a saved xlidar fit",
        tmp_path / "absent": "does not exist",
    }.items():
        with pytest.raises(xlidar.XlidarError, match=message):
            xlidar.load(path)
