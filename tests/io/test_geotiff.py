from functools import partial

import numpy as np
import pyproj
import pytest
import rasterio
import rasterio.shutil
import xarray as xr
from rasterio._err import CPLE_AppDefinedError
from synthetic_maps import NO_CODE, TRANSFORM, UTM, fail_at, synthetic_maps

from xlidar.errors import InputError, StoreError, XlidarWarning
from xlidar.geo.grid import grid
from xlidar.io.geotiff import to_geotiff

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "map.tif"


@pytest.mark.parametrize(("crs", "step"), [(UTM, 1), (NO_CODE, -1)])
def test_named_bands_north_up(path, crs, step):
    seen = []
    maps = synthetic_maps((530, 40), 100, crs=crs, on_tile=lambda *tile: seen.append(tile))
    to_geotiff(maps.isel(y=slice(None, None, step)).transpose("x", "height", "y"), path)
    assert len(seen) == 6
    with rasterio.open(path) as file:
        assert file.tags(ns="IMAGE_STRUCTURE")["LAYOUT"] == "COG"
        assert file.overviews(1) == [2]
        assert file.descriptions[:4] == (
            "agb_mean",
            "agb_sd",
            "signal_mean[height=0.0]",
            "signal_mean[height=2.5]",
        )
        assert (file.units[0], file.tags()["xlidar_fit"]) == ("Mg/ha", "a")
        assert pyproj.CRS(file.crs).equals(crs)
        assert file.transform[:6] == TRANSFORM
        assert np.isnan(file.nodata)
        np.testing.assert_array_equal(file.read(1), maps.agb_mean)
        np.testing.assert_array_equal(file.read(5), maps.signal_mean[..., 2])


def test_one_row_keeps_its_transform(path):
    to_geotiff(synthetic_maps((1, 12)), path)
    with rasterio.open(path) as file:
        assert file.transform[:6] == TRANSFORM


def test_unit_pixels_from_the_origin_keep_their_transform(path):
    to_geotiff(grid((0, -3, 3, 0), resolution=1).assign(agb=(("y", "x"), np.eye(3))), path)
    with rasterio.open(path) as file:
        assert file.transform[:6] == (1, 0, 0, 0, -1, 0)


def test_overviews_invent_no_class(path):
    maps = grid((0, 0, 1030, 2), resolution=1)
    flags = {"flag_values": [0, 1, 2], "flag_meanings": "ash elm oak"}
    maps["kind"] = ("y", "x"), np.tile([0.0, 2.0], (2, 515)), flags
    to_geotiff(maps, path, progress=False)
    with rasterio.open(path, overview_level=0) as overview:
        assert set(np.unique(overview.read())) <= {0, 2}


def test_the_old_file_survives_until_the_new_one_is_whole(path):
    to_geotiff(synthetic_maps(), path)
    old = path.read_bytes()
    with pytest.raises(StoreError, match="overwrite=True"):
        to_geotiff(synthetic_maps(fit="b"), path)
    with pytest.raises(RuntimeError, match="model failed"):
        to_geotiff(synthetic_maps(on_tile=partial(fail_at, (8, 8))), path, overwrite=True)
    assert path.read_bytes() == old
    to_geotiff(synthetic_maps(fit="b"), path, overwrite=True)
    assert path.read_bytes() != old
    assert list(path.parent.iterdir()) == [path]


def test_refusals_and_warnings(path):
    maps = synthetic_maps()
    with pytest.raises(InputError, match="not points"):
        to_geotiff(maps.stack(space=("y", "x")), path)
    with pytest.raises(InputError, match="evenly spaced"):
        to_geotiff(maps.isel(x=[0, 1, 5]), path)
    path.write_text("field notes")
    for target in (path, path.parent):
        with pytest.raises(StoreError, match="not a TIFF"):
            to_geotiff(maps, target, overwrite=True)
    with pytest.warns(XlidarWarning, match="unfinished"):
        to_geotiff(maps.assign_attrs(xlidar_status="unfinished"), path.with_name("part.tif"))


@pytest.mark.parametrize("chunks", [None, 1])
@pytest.mark.parametrize("mark", ["_FillValue", "missing_value", "nodata"])
def test_a_packed_layer_keeps_its_nodata_and_its_scale(path, mark, chunks):
    attrs = {mark: 65535, "scale_factor": 0.01, "add_offset": 5, "units": "m"}
    maps = grid((0, 0, 30, 15), crs=UTM)
    maps["canopy"] = ("y", "x"), np.array([[65535, 2137]], "uint16"), attrs
    to_geotiff(maps.chunk(chunks) if chunks else maps, path)
    with rasterio.open(path) as file:
        np.testing.assert_allclose(file.read(1), [[np.nan, 26.37]], rtol=1e-6)
        assert (file.scales, file.units) == ((1,), ("m",))


def test_a_crs_that_the_file_cannot_hold_goes_beside_it_and_never_outlives_it(path):
    crs = pyproj.CRS("+proj=eqearth +lon_0=-70 +datum=WGS84")
    with pytest.warns(XlidarWarning, match=r"map\.tif\.aux\.xml"):
        to_geotiff(synthetic_maps(crs=crs), path)
    with rasterio.open(path) as file:
        assert crs.equals(file.crs.to_wkt())
    to_geotiff(synthetic_maps(crs="EPSG:32619+4326"), path, overwrite=True)
    with rasterio.open(path) as file:
        assert file.crs == UTM
    assert list(path.parent.iterdir()) == [path]


def test_a_stored_map_keeps_its_order_and_its_names_and_a_selection_its_own(path):
    maps = synthetic_maps().rename(agb_mean="V (m3/ha)_mean", agb_sd="V (m3/ha)_lower")
    maps.lidarbhm.to_zarr(store := path.with_name("map.zarr"))
    stored = xr.open_zarr(store).drop_dims("height")
    own = stored[["V (m3_ha)_lower", "V (m3_ha)_mean"]].assign(A=stored["V (m3_ha)_mean"])
    for each, first in [(stored, "V (m3/ha)_mean"), (own, "V (m3/ha)_lower")]:
        to_geotiff(each, path, overwrite=True)
        with rasterio.open(path) as file:
            assert file.descriptions[0] == first


@pytest.mark.parametrize("kept", [0, 0.9])
def test_a_full_disk_at_the_last_copy_leaves_the_old_file(path, monkeypatch, kept):
    to_geotiff(synthetic_maps(), path)
    old, copy = path.read_bytes(), rasterio.shutil.copy

    def filling_the_disk(source, target, **options):
        if not kept:
            raise CPLE_AppDefinedError(3, 1, "TIFFAppendToStrip:Write error")
        copy(source, target, **options)  # GDAL can also stop short without a word
        target.write_bytes(target.read_bytes()[: int(kept * target.stat().st_size)])

    monkeypatch.setattr(rasterio.shutil, "copy", filling_the_disk)
    with pytest.raises(StoreError, match=r"map\.tif cannot be written"):
        to_geotiff(synthetic_maps((300, 300), 300, fit="b"), path, overwrite=True)
    assert path.read_bytes() == old
    assert list(path.parent.iterdir()) == [path]


def test_a_damaged_store_says_so(path):
    synthetic_maps().lidarbhm.to_zarr(store := path.with_name("map.zarr"))
    (store / "agb_mean" / "1.1").write_bytes(b"not a chunk")
    with pytest.raises(StoreError, match="opened from is damaged"):
        to_geotiff(xr.open_zarr(store), path)
