"""`read_chm` on synthetic rasters, against a plain histogram of their pixels."""

import pickle

import dask
import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import rioxarray
import xarray as xr
from clouds import BINS, SOUTH, UTM, WEST, distances, profiles, sites
from rasterio.transform import Affine

from xlidar import grid, read_chm
from xlidar.errors import InputError, XlidarWarning
from xlidar.lidar.canopy import pixels

DECIMETRES = np.random.default_rng(0).integers(0, 300, (90, 90))
HEIGHTS = DECIMETRES / 10
HEIGHTS[66:71, 12:30] = np.nan
NORTH_UP = Affine(1, 0, WEST, 0, -1, SOUTH + 90)
CELLS = grid((WEST, SOUTH, WEST + 90, SOUTH + 90), crs=UTM)


def write(path, values=HEIGHTS, transform=NORTH_UP, crs=UTM, *, band=(), **profile):
    values = values.reshape(-1, *values.shape[-2:])
    shape = dict(zip(("count", "height", "width"), values.shape, strict=True))
    with rasterio.open(
        path, "w", crs=crs, transform=transform, dtype=values.dtype, **shape, **profile
    ) as file:
        file.write(values)
        for name, value in dict(band).items():
            setattr(file, name, [value])
    return path


def pixel_table(values=HEIGHTS, transform=NORTH_UP, crs=UTM):
    x, y = rasterio.transform.xy(transform, *np.indices(values.shape).reshape(2, -1))
    x, y = pyproj.Transformer.from_crs(crs, UTM, always_xy=True).transform(x, y)
    return pd.DataFrame({"x": x, "y": y, "z": values.ravel()}).dropna()


def assert_reads(source, expected=None, **options):
    """At sites and on a grid, in chunks."""
    expected = pixel_table() if expected is None else expected
    cube = read_chm(source, bins=BINS, at=sites(), **options)
    np.testing.assert_array_equal(cube.n_returns, (distances(expected, sites()) <= 7.5).sum(axis=1))
    np.testing.assert_allclose(cube.signal, profiles(expected, sites()))
    cells = read_chm(source, bins=BINS, at=CELLS, chunks=4, **options).compute()
    edges = [SOUTH + np.arange(0, 91, 15), WEST + np.arange(0, 91, 15), BINS]
    counts = np.histogramdd(expected[["y", "x", "z"]].to_numpy(), edges)[0][::-1]
    np.testing.assert_allclose(cells.signal.fillna(0) * cells.n_returns, counts)


def test_windows_change_nothing(tmp_path, monkeypatch):
    assert_reads(write(tmp_path / "chm.tif", tiled=True, blockxsize=16, blockysize=16))
    for name, size in {
        "_READ_PIXELS": 600,
        "_READ_COLUMNS": 32,
        "_MOST_POINTS": 99,
        "_DECODED_PIXELS": 70,
    }.items():
        monkeypatch.setattr(pixels, name, size)
    assert_reads(tmp_path)


@pytest.mark.filterwarnings("ignore:Energy lies above")
@pytest.mark.parametrize(
    "bins", [range(0, 21, 2), range(5, 31, 5), np.arange(70) * 0.3, [0, 2, 5, 20], [1, 20]]
)
def test_pixels_on_edges_and_beyond_them(tmp_path, bins):
    cells = read_chm(write(tmp_path / "chm.tif"), bins=bins).compute()
    edges, z = np.round(bins, 9), pixel_table().z
    expected = np.histogram(z.clip(lower=edges[0]), edges)[0]
    np.testing.assert_allclose((cells.signal * cells.n_returns).sum(["y", "x"]), expected)
    assert (cells.above_top * cells.n_returns).sum() == pytest.approx((z > edges[-1]).sum())


def test_chunks_span_the_strips_of_a_wide_file(tmp_path):
    values = np.zeros((600, 1200), "uint8")
    place = Affine(15, 0, WEST, 0, -15, SOUTH)
    for tiled, shape in [(True, (512, 512, 15)), (False, (218, 1200, 15))]:
        path = write(tmp_path / f"{tiled}.tif", values, place, tiled=tiled)
        assert read_chm(path, bins=BINS).signal.data.chunksize == shape


def test_a_grid_is_lazy_and_respects_its_mask(tmp_path):
    def refuse(*args, **kwargs):
        raise AssertionError("something was computed")

    path = write(tmp_path / "chm.tif")
    at = CELLS.assign(mask=CELLS.x - WEST > CELLS.y - SOUTH).sortby("y")
    with dask.config.set(scheduler=refuse):
        whole, masked = read_chm(path, bins=BINS), read_chm(path, bins=BINS, at=at, chunks=2)
    xr.testing.assert_equal(whole.coords.to_dataset().drop_vars("height"), CELLS)
    expected = whole.signal.sortby("y").where(at.mask)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(masked)).signal, expected)


@pytest.mark.parametrize(
    ("dtype", "nodata", "times", "plus", "band", "options"),
    [
        ("float32", -3.4e38, 1, 0, {}, {}),
        ("int16", -1, 10, 0, {"scales": 0.1}, {}),
        ("uint16", 0, 100, 500, {"scales": 0.01, "offsets": -5}, {}),
        ("uint16", 65535, 100, 0, {}, {"z_unit": "cm"}),
        ("float64", np.nan, 1 / 0.3048, 0, {"units": "ft"}, {}),
    ],
)
def test_nodata_scales_and_units(tmp_path, dtype, nodata, times, plus, band, options):
    stored = np.nan_to_num((HEIGHTS * times + plus).round(9), nan=nodata).astype(dtype)
    path = write(tmp_path / "chm.tif", stored, nodata=nodata, band=band)
    assert_reads(path, **options)
    assert_reads(rioxarray.open_rasterio(path, chunks=40), **options)


def test_a_mask_band_and_a_text_grid(tmp_path):
    with rasterio.open(write(tmp_path / "chm.tif", DECIMETRES / 10), "r+") as file:
        file.write_mask(~np.isnan(HEIGHTS))
    assert_reads(tmp_path / "chm.tif")
    assert_reads(write(tmp_path / "a.asc", np.nan_to_num(HEIGHTS, nan=-9), crs=None, nodata=-9))


@pytest.mark.parametrize("mark", [-9999, -99, 65535, 3e38])
def test_undeclared_nodata_is_left_out_and_reported(tmp_path, mark):
    with pytest.warns(XlidarWarning, match="pixels below -20 m or above 120 m.*nodata"):
        assert_reads(write(tmp_path / "chm.tif", np.nan_to_num(HEIGHTS, nan=mark)))


def test_a_crs_in_feet(tmp_path):
    feet, crs = 3937 / 1200, "+proj=utm +zone=19 +datum=WGS84 +units=us-ft"
    path = write(tmp_path / "a.tif", HEIGHTS * feet, Affine.scale(feet) @ NORTH_UP, crs)
    with pytest.raises(InputError, match=r"states no unit.*z_unit='ft'"):
        read_chm(path, bins=BINS)
    assert_reads(path, z_unit="us-ft")
    assert read_chm(path, bins=BINS, z_unit="us-ft").n_returns.shape == (6, 6)
    assert_reads(write(tmp_path / "b.tif", HEIGHTS * feet, crs="EPSG:32619+6360"))


@pytest.mark.parametrize(
    "turn", [Affine.rotation(25, (45, 45)), Affine(1, 0, 0, 0, -1, 90)], ids=["rotated", "south-up"]
)
def test_any_orientation(tmp_path, turn):
    transform = NORTH_UP @ turn
    assert_reads(write(tmp_path / "chm.tif", transform=transform), pixel_table(transform=transform))


@pytest.mark.parametrize(("crs", "step"), [(3857, 1.4), (4326, 1e-5)])
def test_footprints_are_on_the_ground_in_any_crs(tmp_path, crs, step):
    left, top = pyproj.Transformer.from_crs(UTM, crs, always_xy=True).transform(WEST, SOUTH + 90)
    transform = Affine(step, 0, left, 0, -step, top)
    path, expected = (
        write(tmp_path / "a.tif", HEIGHTS, transform, crs),
        pixel_table(HEIGHTS, transform, crs),
    )
    cube, reach = read_chm(path, bins=BINS, at=sites()), distances(expected, sites())
    # UTM's own metres are 0.04% short here.
    assert ((reach <= 7.496).sum(axis=1) <= cube.n_returns).all()
    assert ((reach <= 7.5).sum(axis=1) >= cube.n_returns).all()
    inside = expected.x.between(WEST, WEST + 90) & expected.y.between(SOUTH, SOUTH + 90)
    assert read_chm(path, bins=BINS, at=CELLS).n_returns.sum() == inside.sum()


def test_tiles_that_abut_overlap_or_repeat_count_each_pixel_once(tmp_path):
    gap = HEIGHTS.copy()
    gap[60:, 20:40] = np.nan
    for name, values, top, bottom, left, right in [
        ("a", gap, 0, 90, 0, 52),
        ("b", HEIGHTS, 41, 90, 18, 90),
        ("c", HEIGHTS, 0, 41, 52, 90),
        ("d", HEIGHTS + 0.5, 0, 41, 52, 90),
    ]:
        transform = NORTH_UP @ Affine.translation(left, top)
        write(tmp_path / f"{name}.tif", values[top:bottom, left:right], transform)
    far = write(tmp_path / "far.tif", transform=Affine.translation(1000, 0) @ NORTH_UP)
    far.write_bytes(far.read_bytes()[:9000])
    assert_reads(tmp_path)


def test_pixels_larger_than_footprints_are_shared_out(tmp_path):
    heights = np.array([[5.0, 15.0]])
    path = write(tmp_path / "chm.tif", heights, Affine(30, 0, WEST, 0, -30, SOUTH + 30))
    cube = read_chm(path, bins=[0, 10, 20], at=sites([5, 30, 50], [8, 8, 8]))
    np.testing.assert_allclose(cube.signal[:, 0], [1, 0.5, 0])
    np.testing.assert_allclose(read_chm(path, bins=[0, 10, 20]).signal[..., 0], [[1, 1, 0, 0]] * 2)
    assert (read_chm(path, bins=[0, 10, 20], at=grid(path)).n_returns == 1).all()


def test_a_raster_without_data_gives_no_profiles(tmp_path):
    path = write(tmp_path / "chm.tif", HEIGHTS * np.nan)
    with pytest.warns(XlidarWarning, match="4 of 4 footprints have no"):
        assert read_chm(path, bins=BINS, at=sites()).signal.isnull().all()
    assert read_chm(path, bins=BINS).signal.isnull().all()


@pytest.mark.parametrize("profile", [{}, {"compress": "deflate"}, {"driver": "COG"}])
@pytest.mark.parametrize("kept", [0, 0.001, 0.5, 0.99])
def test_a_truncated_raster_is_refused_at_once(tmp_path, profile, kept):
    path = write(tmp_path / "cut.tif", **profile)
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(InputError, match=r"cut\.tif cannot be read"):
        read_chm(path, bins=BINS)


@pytest.mark.parametrize(
    ("raster", "options", "cause"),
    [
        ({"values": np.stack([HEIGHTS] * 3)}, {}, "has 3 bands"),
        ({"values": HEIGHTS.astype(complex)}, {}, "complex"),
        ({"crs": None}, {}, "has no CRS.*crs="),
        ({"crs": 32618}, {"at": sites()}, "do not overlap.*32619.*32618"),
        ({}, {"z_unit": "yard"}, "z_unit"),
        ({}, {"radius": -1}, "radius"),
        ({}, {"chunks": 0}, "chunks"),
        ({}, {"at": "plots.csv"}, "must be a Dataset"),
    ],
)
def test_refusals_name_the_cause(tmp_path, raster, options, cause):
    with pytest.raises(InputError, match=cause):
        read_chm(write(tmp_path / "chm.tif", **raster), bins=BINS, **options)
