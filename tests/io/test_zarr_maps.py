import re
import signal
import subprocess
import sys
import uuid
from functools import partial
from pathlib import Path, PureWindowsPath

import dask
import fsspec
import numpy as np
import obstore
import pandas as pd
import pyproj
import pytest
import rasterio
import synthetic_maps as helpers
import xarray as xr
import zarr
from synthetic_maps import NO_CODE, TRANSFORM, UTM, assert_same_maps, fail_at, synthetic_maps

from xlidar.errors import InputError, StoreError, XlidarWarning
from xlidar.geo.crs import crs_of
from xlidar.geo.georeference import georeference
from xlidar.io.stored_names import with_own_names
from xlidar.io.zarr_maps import to_zarr

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "map.zarr"


@pytest.fixture(
    params=["path", "file URL", "memory URL", "memory store", "obstore", "obstore path"]
)
def store(request, path):
    if request.param == "obstore path":
        return zarr.storage.ObjectStore(obstore.store.LocalStore(path, mkdir=True))
    return {
        "path": path,
        "file URL": f"file://{path}",
        "memory URL": f"memory://{uuid.uuid4().hex}/map.zarr",
        "memory store": zarr.storage.MemoryStore(),
        "obstore": zarr.storage.ObjectStore(obstore.store.MemoryStore()),
    }[request.param]


def interrupt(store, **options):
    with dask.config.set(scheduler="sync"), pytest.raises(RuntimeError, match="model failed"):
        to_zarr(synthetic_maps(on_tile=partial(fail_at, (8, 8)), fit="b"), store, **options)


def counted(**options):
    seen = []
    return synthetic_maps(on_tile=lambda *tile: seen.append(tile), **options), seen


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_round_trip_computes_each_tile_once(store, zarr_format, capsys):
    maps, seen = counted()
    to_zarr(maps, store, zarr_format=zarr_format)
    assert len(seen) == len(set(seen)) == 12
    assert "12/12" in capsys.readouterr().err
    read = xr.open_zarr(store)
    assert_same_maps(read, maps)
    assert read.rio.crs == read.agb_sd.rio.crs == UTM
    assert read.rio.transform()[:6] == TRANSFORM
    assert (read.xlidar_status, read.agb_mean.units, read.x.units) == ("complete", "Mg/ha", "m")
    assert zarr.open_group(store, mode="r").metadata.zarr_format == zarr_format
    assert "xlidar_status" not in maps.attrs


@pytest.mark.parametrize("crs", [UTM, NO_CODE, "EPSG:2056", "EPSG:2992"])
def test_gdal_places_the_map(path, crs):
    maps = synthetic_maps(chunks=16, crs=crs)
    to_zarr(maps, path)
    assert crs_of(xr.open_zarr(path)) == pyproj.CRS(crs)
    for name, bands in [("agb_mean", 1), ("signal_mean", 3)]:
        with rasterio.open(f'ZARR:"{path}":/{name}') as file:
            assert pyproj.CRS(file.crs) == pyproj.CRS(crs)
            assert (file.transform[:6], file.count) == (TRANSFORM, bands)
            assert np.isnan(file.nodata)
            np.testing.assert_array_equal(
                file.read().squeeze(), maps[name].transpose(..., "y", "x")
            )


@pytest.mark.parametrize(
    "change",
    [
        lambda maps: maps.compute(),
        lambda maps: maps.chunk(y=(3, 11, 6), x=(20, 1, 5), height=1),
        lambda maps: maps.transpose("x", "height", "y"),
        lambda maps: maps.isel(y=slice(None, None, -1)),
        lambda maps: maps.isel(y=[9]),
        lambda maps: maps.assign(agb_sd=maps.agb_sd.compute(), mask=maps.agb_sd > 900, n=4),
        lambda maps: maps.assign_coords(mask=maps.agb_sd > 900),
        lambda maps: maps.rio.write_crs(UTM),
    ],
)
def test_any_arrangement_is_written_and_resumed(path, change):
    maps = change(synthetic_maps(chunks=16))
    to_zarr(maps, path, progress=False)
    to_zarr(maps, path, resume=True)
    read = xr.open_zarr(path)
    assert_same_maps(read, maps)
    assert read.rio.crs == UTM
    assert np.abs(read.rio.resolution()).tolist() == [15, 15]


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_points(path, zarr_format):
    points = synthetic_maps((3, 12)).stack(space=("y", "x"))
    names = [f"plot {n}" for n in range(36)]
    points = points.assign_coords(plot=("space", names))
    points["stratum"] = ("space", pd.Categorical(["fir", "beech"] * 18))
    for _ in range(2):
        to_zarr(points, path, zarr_format=zarr_format, resume=True)
    read = xr.open_zarr(path)
    assert_same_maps(read, points.reset_index("space"))
    assert read.rio.crs == UTM


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_an_unfinished_store_says_so_and_is_resumed(store, zarr_format):
    interrupt(store, resume=True, zarr_format=zarr_format)
    maps, seen = counted(fit="b")
    unfinished = xr.open_zarr(store).load()
    assert unfinished.xlidar_status == "unfinished"
    assert unfinished.agb_mean[8:16, 8:16].isnull().all()
    with pytest.raises(InputError, match="unfinished"):
        to_zarr(unfinished, {})
    written = unfinished.agb_mean[::8, ::8].notnull().to_numpy()
    to_zarr(maps, store, resume=True)
    assert written.any()
    assert not any(written[row // 8, column // 8] for row, column in seen)
    assert_same_maps(xr.open_zarr(store), maps)
    assert xr.open_zarr(store).xlidar_status == "complete"


def test_resume_redoes_damaged_tiles_but_not_those_of_nan(path):
    to_zarr(synthetic_maps(), path)
    (path / "agb_sd" / "1.1").unlink()
    (path / "agb_mean" / "0.2").write_bytes(b"")
    edge = path / "signal_mean" / "0.2.3"
    edge.write_bytes(edge.read_bytes()[:-9])
    maps, seen = counted()
    to_zarr(maps, path, resume=True)
    assert sorted(seen) == [(0, 16), (8, 8), (16, 24)]
    assert_same_maps(xr.open_zarr(path), maps)


def test_resume_after_sigkill_with_other_chunks(path):
    code = f"""
import functools, dask
from synthetic_maps import die_once_at, synthetic_maps
from xlidar.io.zarr_maps import to_zarr
dask.config.set(scheduler="sync")
die = functools.partial(die_once_at, (8, 8), {str(path.with_name("flag"))!r})
to_zarr(synthetic_maps(on_tile=die), {str(path)!r}, resume=True)
"""
    run = subprocess.run([sys.executable, "-c", code], cwd=Path(helpers.__file__).parent)
    assert run.returncode == -signal.SIGKILL
    maps, seen = counted(chunks=5)
    to_zarr(maps, path, resume=True)
    assert len(seen) == len(set(seen)) < 24
    assert_same_maps(xr.open_zarr(path), maps)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda maps: maps.assign_attrs(xlidar_fit="c"), "another fit"),
        (lambda maps: maps.assign_attrs(xlidar_target="u"), "another target"),
        (lambda maps: maps.drop_vars("agb_sd"), "other variables"),
        (lambda maps: maps.assign_coords(x=maps.x + 15), "'x'"),
        (lambda maps: maps.assign_coords(height=[1, 2, 3]), "'height'"),
        (lambda maps: georeference(maps, 32618), "another CRS"),
    ],
)
def test_resume_refuses_other_maps(path, change, cause):
    interrupt(path)
    with pytest.raises(StoreError, match=cause):
        to_zarr(change(synthetic_maps(fit="b")), path, resume=True)


def test_resume_is_wary_of_what_it_cannot_identify(path, tmp_path):
    maps = synthetic_maps((2, 2)).drop_attrs(deep=False)
    maps.to_zarr(tmp_path / "plain.zarr", zarr_format=2)
    with pytest.raises(StoreError, match="not a map"):
        to_zarr(maps, tmp_path / "plain.zarr", resume=True)
    to_zarr(maps, path)
    with pytest.warns(XlidarWarning, match="on trust"):
        to_zarr(maps, path, resume=True)


def test_the_old_map_survives_until_the_new_one_is_whole(store, tmp_path):
    old = synthetic_maps(chunks=16)
    to_zarr(old, store)
    with pytest.raises(StoreError, match="overwrite=True"):
        to_zarr(synthetic_maps(fit="b"), store)
    interrupt(store, overwrite=True)
    assert_same_maps(xr.open_zarr(store), old)
    to_zarr(xr.open_zarr(store)[["agb_sd"]] * 2, store, overwrite=True, zarr_format=3)
    assert_same_maps(xr.open_zarr(store, consolidated=False), old[["agb_sd"]] * 2)
    assert xr.open_zarr(store).xlidar_status == "complete"
    assert {entry.name for entry in tmp_path.iterdir()} <= {"map.zarr"}


@pytest.mark.parametrize("options", [{}, {"overwrite": True}, {"resume": True}])
def test_what_is_not_a_store_is_never_replaced(tmp_path, options):
    (tmp_path / "notes.txt").write_text("field notes")
    (tmp_path / "zarr.json").write_text("{}")
    url = f"memory://{uuid.uuid4().hex}"
    fsspec.filesystem("memory").pipe(f"{url}/notes.txt", b"field notes")
    for target in (tmp_path, tmp_path / "notes.txt", url, f"{url}/notes.txt"):
        with pytest.raises(StoreError, match="not a Zarr store"):
            to_zarr(synthetic_maps(), target, **options)
    assert (tmp_path / "notes.txt").read_text() == "field notes"


def test_an_empty_folder_and_a_zip_file_are_written(tmp_path):
    maps = synthetic_maps(chunks=16)
    to_zarr(maps, tmp_path)
    assert_same_maps(xr.open_zarr(tmp_path), maps)
    with zarr.storage.ZipStore(tmp_path / "map.zip", mode="w") as zipped:
        to_zarr(maps, zipped)
    with zarr.storage.ZipStore(tmp_path / "map.zip", mode="r") as zipped:
        assert_same_maps(xr.open_zarr(zipped), maps)
        assert xr.open_zarr(zipped).xlidar_status == "complete"


def test_bad_requests_write_nothing(path):
    maps = synthetic_maps()
    for bad, options, cause in [
        (maps, {"zarr_format": 4}, "2 or 3"),
        (maps, {"overwrite": True, "resume": True}, "not both"),
        (maps.drop_vars("x"), {}, "coordinates"),
        (maps.isel(x=slice(0)), {}, "nothing to write"),
        (maps.assign_attrs(model=object()), {}, "cannot hold"),
    ]:
        with pytest.raises(InputError, match=cause):
            to_zarr(bad, path, **options)
    assert not path.exists()


@pytest.mark.parametrize("name", ["AGB (Mg/ha)", "a\\b:c", "nul.x", "..", "é" * 200, "AGB_SD"])
def test_any_name_is_stored_and_resumed(path, name):
    maps = synthetic_maps(chunks=16).rename(agb_mean=name)
    for _ in range(2):
        to_zarr(maps, path, resume=True)
    read = xr.open_zarr(path)
    assert len({each.lower() for each in read}) == len(maps)
    assert_same_maps(with_own_names(read), maps)
    assert name in [each.attrs.get("long_name", key) for key, each in read.items()]
    for folder in path.glob("[!.]*"):
        assert not PureWindowsPath(folder.name).is_reserved()
        assert not set(folder.name) & set('<>:"/\\|?*')


@pytest.mark.parametrize("is_cut", [False, True])
@pytest.mark.parametrize(
    "key",
    [".zattrs", ".zmetadata", "x/0", "agb_mean/.zarray", "agb_sd/.zattrs", "spatial_ref/.zattrs"],
)
def test_a_damaged_store_is_mended_or_called_damaged(path, key, is_cut):
    maps = synthetic_maps(chunks=16)
    to_zarr(maps, path)
    content = (path / key).read_bytes()
    (path / key).unlink()
    if is_cut:
        (path / key).write_bytes(content[: len(content) // 2])
    if key == ".zmetadata":
        to_zarr(maps, path, resume=True)
    else:
        with pytest.raises(StoreError, match=r"damaged.*overwrite=True"):
            to_zarr(maps, path, resume=True)
        to_zarr(maps, path, overwrite=True)
    assert_same_maps(xr.open_zarr(path), maps)


class LikeIcechunk(zarr.storage.MemoryStore):
    supports_consolidated_metadata = False

    async def set(self, key, value, byte_range=None):
        if "/c/" in key and not await self.exists(key.partition("/c/")[0] + "/zarr.json"):
            raise KeyError(key)
        await super().set(key, value)


def test_a_store_without_consolidated_metadata():
    store, maps = LikeIcechunk(), synthetic_maps(fit="b")
    interrupt(store, zarr_format=3)
    for option in "resume", "overwrite":
        to_zarr(maps, store, zarr_format=3, **{option: True})
        read = xr.open_zarr(store, consolidated=False)
        assert_same_maps(read, maps)
        assert read.xlidar_status == "complete"


def test_a_full_store_at_the_last_copy_loses_no_work():
    class FillingUp(zarr.storage.MemoryStore):
        is_full = False

        async def set(self, key, value, byte_range=None):
            if self.is_full and key.startswith("agb_sd/"):
                raise OSError(28, "No space left on device")
            await super().set(key, value)

    to_zarr(synthetic_maps(), store := FillingUp())
    store.is_full = True
    with pytest.raises(StoreError, match=r"No space left.*new store is whole in") as caught:
        to_zarr(synthetic_maps(fit="b"), store, overwrite=True)
    group = re.search(r"staging-\w+", str(caught.value))[0]
    kept = xr.open_zarr(store, group=group, consolidated=False)
    assert_same_maps(kept, synthetic_maps(fit="b"))
    assert kept.xlidar_status == "complete"


@pytest.mark.skipif(sys.platform == "win32", reason="no folder there has such a name")
def test_a_store_resumes_under_the_names_that_it_was_begun_with(path, monkeypatch):
    maps = synthetic_maps().assign_attrs(xlidar_fit="one", xlidar_target="one")
    maps = maps.rename({name: f"live:{name}" for name in maps.data_vars})
    with monkeypatch.context() as patch:
        patch.setattr("xlidar.io.zarr_maps.with_stored_names", lambda maps: maps)
        to_zarr(maps, path, progress=False)
    name = next(iter(maps))
    next((path / name).glob("0.*")).unlink()
    to_zarr(maps, path, resume=True, progress=False)
    xr.testing.assert_equal(xr.open_zarr(path)[name].variable, maps[name].variable)
