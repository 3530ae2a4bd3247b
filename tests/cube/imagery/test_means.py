"""The means themselves, against a slow version that shares no code with the package."""

import cloudpickle
import dask
import numpy as np
import pyproj
import pytest
import rasterio
import rioxarray
import xarray as xr
from rasterio.transform import Affine
from synthetic_imagery import BANDS, PIXELS, SIDE, UTM, X, Y, save, scene, sites, slow_means

import xlidar
from xlidar.cube.imagery import lattice
from xlidar.cube.imagery.names import MULTIPLES, Label
from xlidar.errors import InputError, XlidarWarning
from xlidar.geo.rasters import files

EAST, NORTH = np.random.default_rng(1).uniform(0, SIDE, (2, 40))
WIDER = MULTIPLES[1]


@pytest.fixture(scope="module")
def holed():
    values = scene().astype(np.float32)
    values[1][np.random.default_rng(0).random(values[1].shape) < 0.2] = np.nan
    values[2, 40:60, 30:70] = np.nan
    return values


@pytest.fixture(scope="module")
def path(holed, tmp_path_factory):
    return save(tmp_path_factory.mktemp("imagery") / "scene.tif", holed)


@pytest.mark.parametrize("resolution", [4, 10, 25, 37.3])
def test_means_are_weighted_by_area(holed, path, resolution):
    found = sites(EAST, NORTH).lidarbhm.with_imagery(path, resolution=resolution)["imagery"]
    assert (found.dims, found.dtype) == (("space", "band"), np.float32)
    assert found.attrs["xlidar_resolution"] == resolution
    for multiple in MULTIPLES:
        side = resolution if multiple == 1 else multiple * max(resolution, 10)
        for band, values in zip(BANDS, holed, strict=True):
            own = found.sel(band=str(Label(band, multiple=multiple)))
            np.testing.assert_allclose(own, slow_means(values, EAST, NORTH, side), rtol=1e-6)


@pytest.mark.parametrize("chunks", [7, 20, -1])
def test_a_pixel_is_the_site_at_its_centre_whatever_the_chunks(path, chunks):
    mask = xr.DataArray(np.ones((48, 48), bool), dims=("y", "x")).chunk(chunks)
    pixels = PIXELS.assign(mask=mask).lidarbhm.with_imagery(path, resolution=25)["imagery"]
    assert pixels.chunks[:2] == mask.chunks
    x, y = np.meshgrid(PIXELS.x - X, PIXELS.y - Y)
    points = sites(x.ravel(), y.ravel()).lidarbhm.with_imagery(path, resolution=25)["imagery"]
    np.testing.assert_array_equal(pixels.values.reshape(points.shape), points)


def test_blocks_and_batches_leave_no_trace(path, monkeypatch):
    whole = PIXELS.lidarbhm.with_imagery(path)["imagery"].values
    monkeypatch.setattr(lattice, "_BLOCK", 16)
    monkeypatch.setattr(lattice, "_MOST_IN_TABLE", 6000)
    np.testing.assert_array_equal(PIXELS.lidarbhm.with_imagery(path)["imagery"], whole)


@pytest.mark.parametrize(
    ("crs", "pixel"), [(4326, 2e-5), (3857, 3), (32620, 2), (2263, 7), (6933, 2)]
)
def test_the_resolution_is_in_ground_metres_in_any_crs(tmp_path, crs, pixel):
    """The mean squared distance from the middle of a square is a sixth of its area."""
    to_crs = pyproj.Transformer.from_crs(UTM, crs, always_xy=True)
    x, y = to_crs.transform(X, Y)
    steps = pixel * (np.arange(201) - 100)
    east, north = to_crs.transform(*np.meshgrid(x + steps, y - steps), direction="INVERSE")
    squared = ((east - X) ** 2 + (north - Y) ** 2).astype(np.float32)
    corner = Affine(pixel, 0, x - 100.5 * pixel, 0, -pixel, y + 100.5 * pixel)
    path = save(tmp_path / "bowl.tif", squared, ["bowl"], crs=crs, transform=corner)
    found = sites([0], [0]).lidarbhm.with_imagery(path, resolution=40)["imagery"]
    assert found.sel(band="bowl").item() == pytest.approx(40**2 / 6, rel=0.015)
    assert found.sel(band=f"bowl x{WIDER}").item() == pytest.approx((40 * WIDER) ** 2 / 6, rel=0.01)


def test_an_image_may_run_south_to_north(holed, path, tmp_path):
    flipped = save(tmp_path / "up.tif", holed[:, ::-1], transform=Affine(10, 0, X, 0, 10, Y))
    one, other = (PIXELS.lidarbhm.with_imagery(each)["imagery"] for each in (path, flipped))
    np.testing.assert_allclose(one, other, rtol=1e-6)


def test_places_without_imagery_are_nan_and_counted(path):
    places = sites([600, -500, np.nan], [100, 100, 100])
    with pytest.warns(XlidarWarning, match="2 of 3 sites"):
        found = places.lidarbhm.with_imagery(path)["imagery"]
    assert found.notnull().sum("band").values.tolist() == [found.sizes["band"], 0, 0]


def test_a_single_site_has_only_bands(path):
    both = sites([100, 200], [100, 200])
    one = both.isel(space=1).lidarbhm.with_imagery(path)["imagery"]
    xr.testing.assert_equal(one, both.lidarbhm.with_imagery(path)["imagery"].isel(space=1))


def test_the_bands_get_a_free_dimension_and_replace_their_namesake(path):
    first = PIXELS.lidarbhm.with_imagery(path)
    second = first.lidarbhm.with_imagery(f"{path}:B4", name="red")
    assert second["red"].dims == ("y", "x", "red_band")
    again = second.lidarbhm.with_imagery(f"{path}:B8")
    assert again["band"].values[0] == "B8"
    assert again.sizes["band"] == len(MULTIPLES)
    assert again.rio.crs == PIXELS.rio.crs


@pytest.fixture
def huge(tmp_path):
    """A file of 60,000 pixels a side, of which a few blocks were written."""
    shape = {"count": 1, "height": 60_000, "width": 60_000, "dtype": "uint16", "nodata": 0}
    place = {"crs": UTM, "transform": Affine(10, 0, X, 0, -10, Y + 600_000)}
    path = tmp_path / "huge_B04.tif"
    with rasterio.open(path, "w", tiled=True, sparse_ok=True, **shape, **place) as file:
        for at in 0, 30_000, 59_000:
            window = (at, at + 200), (at, at + 200)
            file.write(np.full((1, 200, 200), 1 + at // 100, np.uint16), window=window)
    return path


@pytest.fixture
def pixels_read(monkeypatch):
    sizes = []
    read = files._read_band

    def counting(*arguments):
        sizes.append((values := read(*arguments)).size)
        return values

    monkeypatch.setattr(files, "_read_band", counting)
    return sizes


def test_scattered_sites_read_only_their_own_squares(huge, pixels_read):
    east = np.array([1000, 301_000, 591_000])
    found = sites(east, 600_000 - east).lidarbhm.with_imagery(huge)["imagery"]
    assert found.sel(band="B4").values.tolist() == [1, 301, 591]
    assert sum(pixels_read) < 3 * (2 * MULTIPLES[-1] + 2) ** 2


def test_a_large_grid_has_one_task_for_each_chunk_and_reads_what_is_asked(huge, pixels_read):
    large = xlidar.grid((X, Y + 350_000, X + 250_000, Y + 600_000), resolution=25, crs=UTM)
    found = large.lidarbhm.with_imagery(huge, resolution=25)["imagery"]
    assert len(found.data.dask) == 20 * 20 + 1
    assert len(cloudpickle.dumps(dict(found.data.dask))) < 8e6
    pixels_read.clear()
    assert found[5, 5].values.tolist() == [1] * len(MULTIPLES)
    assert sum(pixels_read) < 1.2 * (512 * 2.5 + 3 * MULTIPLES[-1]) ** 2


def test_a_dask_array_is_read_only_when_and_where_it_is_needed(path):
    computed = []

    def noting(block, block_id=None):
        computed.append(block_id)
        return block

    array = rioxarray.open_rasterio(path, chunks={"band": -1, "y": 30, "x": 30})
    array = array.copy(data=array.data.map_blocks(noting, meta=array.data._meta))
    mask = xr.DataArray(np.ones((48, 48), bool), dims=("y", "x")).chunk(4)
    found = PIXELS.assign(mask=mask).lidarbhm.with_imagery(array, resolution=5)["imagery"]
    assert computed == []
    expected = PIXELS.lidarbhm.with_imagery(path, resolution=5)["imagery"]
    xr.testing.assert_equal(found[:4, :4].compute(), expected[:4, :4].compute())
    assert computed == [(0, 0, 0)]
    xr.testing.assert_equal(found.compute(), expected.compute())


def test_the_tasks_run_in_other_processes(path):
    array = rioxarray.open_rasterio(path, chunks=64)
    found = [PIXELS.lidarbhm.with_imagery(each)["imagery"] for each in (path, array)]
    for elsewhere in dask.compute(*found, scheduler="processes", num_workers=1):
        xr.testing.assert_equal(elsewhere, found[0].compute())


def test_the_fingerprint_follows_the_file_and_the_resolution(tmp_path):
    def marks(resolution):
        found = PIXELS.lidarbhm.with_imagery(tmp_path / "a.tif", resolution=resolution)["imagery"]
        return {found.attrs["xlidar_source"], found.data.name}

    save(tmp_path / "a.tif", scene())
    first = marks(25)
    assert marks(25) == first
    assert not marks(30) & first
    save(tmp_path / "a.tif", scene(seed=1))
    assert not marks(25) & first


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"resolution": 0}, "positive number of metres"),
        ({"resolution": 0.0002}, "It is in metres"),
        ({"resolution": 1e5}, "pixels across"),
        ({"name": "x"}, "another name"),
        ({"time": "year"}, "needs imagery of known dates"),
    ],
)
def test_unusable_options_are_refused(path, options, said):
    with pytest.raises(InputError, match=said):
        PIXELS.lidarbhm.with_imagery(path, **options)
