from functools import partial

import numpy as np
import pyproj
import pytest
import rasterio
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
