import uuid
from functools import partial

import dask.array as da
import numpy as np
import obstore
import pytest
import rasterio
import rioxarray
import shapely
import xarray as xr
import zarr
from clouds import forest, write
from synthetic_maps import (
    assert_same_maps,
    die_in_a_block,
    die_once_at,
    fail_at,
    note_worker,
    synthetic_maps,
)

import xlidar
from xlidar import read_chm, read_las
from xlidar.cube.raster_covariates import with_covariates
from xlidar.errors import XlidarWarning
from xlidar.geo.grid import grid
from xlidar.io.geotiff import to_geotiff
from xlidar.io.zarr_maps import to_zarr

distributed = pytest.importorskip("distributed")


@pytest.fixture(scope="module", autouse=True)
def _cluster():
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with (
        distributed.LocalCluster(
            n_workers=2, scheduler_kwargs={"dashboard_address": "127.0.0.1:0"}, **options
        ) as cluster,
        distributed.Client(cluster),
    ):
        yield


def test_workers_compute_each_tile_once(tmp_path, capsys):
    to_zarr(synthetic_maps(on_tile=partial(note_worker, tmp_path)), tmp_path / "map.zarr")
    assert "12/12" in capsys.readouterr().err
    assert_same_maps(xr.open_zarr(tmp_path / "map.zarr"), synthetic_maps())


@pytest.mark.parametrize(
    "store", [zarr.storage.MemoryStore(), f"memory://{uuid.uuid4().hex}"], ids=["store", "URL"]
)
def test_a_store_in_memory_gets_the_workers_tiles(store):
    to_zarr(synthetic_maps(), store)
    assert_same_maps(xr.open_zarr(store, chunks=None), synthetic_maps())


def test_geotiff(tmp_path):
    to_geotiff(synthetic_maps(), tmp_path / "map.tif")
    with rasterio.open(tmp_path / "map.tif") as file:
        np.testing.assert_array_equal(file.read(2), synthetic_maps().agb_sd)


@pytest.mark.parametrize("opened", [False, True])
def test_covariates_go_from_file_to_store_and_warn_from_workers(tmp_path, opened):
    elevation = synthetic_maps((900, 12), 512).agb_sd.compute()
    elevation[300, 3] = -9999  # Between the windows that are probed when the grid is built.
    elevation.rio.to_raster(tmp_path / "dem.tif")
    source = rioxarray.open_rasterio(tmp_path / "dem.tif") if opened else tmp_path / "dem.tif"
    target = with_covariates(grid(elevation), elevation=source)
    with pytest.warns(XlidarWarning, match="-9999"):
        to_zarr(target, tmp_path / "map.zarr")
    stored = xr.open_zarr(tmp_path / "map.zarr", chunks=None).elevation
    np.testing.assert_array_equal(stored, elevation.where(elevation > 0))


def test_a_point_cloud_warns_from_workers_of_energy_above_the_bins(tmp_path):
    cube = read_las(write(tmp_path / "forest.las", forest()), bins=[0, 5, 10])
    with pytest.warns(XlidarWarning, match="above the top edge"):
        to_zarr(cube, tmp_path / "map.zarr")


def test_workers_read_a_canopy_raster_into_an_object_store(tmp_path):
    (synthetic_maps().agb_sd.compute() % 20).rio.to_raster(tmp_path / "chm.tif")
    cube = read_chm(tmp_path / "chm.tif", bins=[0, 10, 20], chunks=8)
    store = zarr.storage.ObjectStore(obstore.store.LocalStore(tmp_path / "map.zarr", mkdir=True))
    to_zarr(cube, store)
    assert_same_maps(xr.open_zarr(store), cube)


def test_a_failure_is_raised_and_resumed(tmp_path):
    with pytest.raises(RuntimeError, match="model failed"):
        to_zarr(synthetic_maps(on_tile=partial(fail_at, (8, 8))), tmp_path)
    assert xr.open_zarr(tmp_path).xlidar_status == "unfinished"
    to_zarr(synthetic_maps(), tmp_path, resume=True)
    assert_same_maps(xr.open_zarr(tmp_path), synthetic_maps())


def test_a_killed_worker_loses_nothing(tmp_path):
    die = partial(die_once_at, (8, 8), tmp_path / "died")
    to_zarr(synthetic_maps(on_tile=die), tmp_path / "map.zarr")
    assert (tmp_path / "died").exists()
    assert_same_maps(xr.open_zarr(tmp_path / "map.zarr"), synthetic_maps())


def test_totals_survive_a_killed_worker(tmp_path):
    fit = xlidar.datasets.forest().lidarbhm.fit(method="laplace", seed=0, progress=False)
    west, south = (fit._data.model.sites.xy.min(axis=0) // 15 * 15).tolist()
    grid = xlidar.grid((west, south, west + 4500, south + 1500), crs=fit._data.schema.crs)
    ones = da.ones((100, 300), chunks=100, dtype=bool)
    stand = [shapely.box(west, south, west + 4500, south + 1500)]
    dying = ones.map_blocks(partial(die_in_a_block, tmp_path / "died"), dtype=bool, meta=ones)
    whole, disturbed = (
        fit.aggregate(grid.assign(mask=(("y", "x"), mask)), stand, draws=5, seed=0)
        for mask in (ones, dying)
    )
    assert (tmp_path / "died").exists()
    np.testing.assert_allclose(disturbed["agb_draws"], whole["agb_draws"])
