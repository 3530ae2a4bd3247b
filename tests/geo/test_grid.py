import dask
import geopandas as gpd
import numpy as np
import pyproj
import pytest
import shapely
import xarray as xr

from xlidar.errors import InputError
from xlidar.geo.crs import crs_of
from xlidar.geo.georeference import georeference, pixel_transform
from xlidar.geo.grid import grid, unmasked
from xlidar.geo.polygons import read_polygons
from xlidar.io.zarr_maps import to_zarr

UTM = "EPSG:32619"
X, Y = 500_010.0, 4_950_000.0


def forbid(*args, **kwargs):
    raise AssertionError("something was computed")


def stands():
    ring = shapely.Point(X + 5000, Y + 4000).buffer(4100) - shapely.Point(X + 5000, Y).buffer(900)
    island = shapely.Point(X + 9000, Y + 8000).buffer(2000) - shapely.Point(
        X + 9500, Y + 8500
    ).buffer(300)
    return gpd.GeoDataFrame({"name": ["ring", "island"]}, geometry=[ring, island], crs=UTM)


def test_bounds_are_covered_from_the_top_left():
    result = grid((X, Y, X + 40, Y + 30), crs=UTM)
    np.testing.assert_array_equal(result.x, X + np.array([7.5, 22.5, 37.5]))
    np.testing.assert_array_equal(result.y, Y + np.array([22.5, 7.5]))
    assert result.rio.crs == UTM
    assert result.rio.transform()[:6] == (15, 0, X, 0, -15, Y + 30)
    reused = grid((result.x.min() - 7.5, Y, result.x.max(), result.y.max() + 7.5), crs=UTM)
    xr.testing.assert_identical(reused, result)
    assert grid((0, 0, 0.1 + 0.2, 0.3), resolution=0.1).sizes == {"y": 3, "x": 3}


@pytest.mark.parametrize("size", [(20, 200), (200, 20), (20, 20)])
def test_one_row_or_column_keeps_its_resolution(size):
    result = grid((X, Y, X + size[0], Y + size[1]), resolution=20, crs=UTM)
    assert result.rio.resolution() == (20, -20)
    assert pixel_transform(grid(result)) == result.rio.transform()


def test_resolution_is_in_metres_where_the_crs_is_in_feet():
    result = grid((0, 0, 1000, 1000), resolution=30.48, crs=2992)
    np.testing.assert_allclose(np.diff(result.x), 100)
    assert result.x.units == "0.3048 m"


@pytest.mark.parametrize("extent", [stands(), stands().to_crs(3857).total_bounds])
def test_resolution_is_on_the_ground_in_web_mercator(extent):
    result = grid(extent, resolution=30, crs=3857)
    x, y = result.x.values[150:152], result.y.values[150:152]
    ring = pyproj.Transformer.from_crs(3857, 4326, always_xy=True).transform(
        x[[0, 0, 1, 1]], y[[0, 1, 1, 0]]
    )
    assert pyproj.Geod(ellps="WGS84").polygon_area_perimeter(*ring)[0] == pytest.approx(900, 1e-3)
    xr.testing.assert_equal(grid(result, resolution=30).x, result.x)


def test_cells_that_rioxarray_fills_are_masked(tmp_path):
    forest, owner = shapely.Point(X, Y).buffer(101), shapely.Point(X + 80, Y).buffer(62)
    pixels = grid(forest, crs=UTM)
    clipped, padded = pixels.rio.clip([owner]), pixels.rio.pad_box(*forest.buffer(99).bounds)
    to_zarr(clipped, tmp_path, progress=False)
    stored = xr.open_zarr(tmp_path)
    for result, shape in [(clipped, forest & owner), (stored, forest & owner), (padded, forest)]:
        assert result.mask.dtype == bool
        inside = shapely.contains_xy(shape, *np.meshgrid(result.x, result.y))
        np.testing.assert_array_equal(result.mask, inside)

    # GDAL has no booleans. A mask that has lost its attributes is filled with 255.
    moved = pixels.astype("uint8").rio.reproject(3035, resolution=15).mask
    bare = pixels.mask.drop_attrs(deep=False).astype("uint8").rio.reproject(3035, resolution=15)
    assert (moved.max(), bare.max()) == (1, 255)
    assert moved.sum() == pytest.approx(int(pixels.mask.sum()), abs=4)
    np.testing.assert_array_equal(unmasked(bare.variable), moved)


def test_mask_holds_the_centres_inside(tmp_path):
    stands().to_file(tmp_path / "stands.gpkg")
    result = grid(tmp_path / "stands.gpkg")
    inside = shapely.contains_xy(stands().union_all(), *np.meshgrid(result.x, result.y))
    assert result.mask.data.npartitions == 4
    np.testing.assert_array_equal(result.mask, inside)
    assert result.mask.rio.crs == UTM


def test_neighbours_leave_no_seam_through_pixel_centres():
    halves = [shapely.Polygon([(0, 0), (150, 150), corner]) for corner in [(0, 150), (150, 0)]]
    assert grid(halves).mask.all()


def test_polygons_are_reprojected():
    there = grid(stands().to_crs(4326), resolution=60, crs=UTM)
    xr.testing.assert_equal(there, grid(stands().geometry, resolution=60))


def test_a_huge_grid_computes_nothing():
    with dask.config.set(scheduler=forbid):
        result = grid(gpd.GeoSeries([shapely.Point(X, Y).buffer(150_000)], crs=UTM))
    assert result.mask.size >= 400e6
    assert result.mask[10_000, 10_000]
    assert not result.mask[0, 0]


def test_a_raster_lends_its_exact_coordinates(tmp_path):
    x, y = X + 0.1 + 9.7 * np.arange(5), Y + 0.3 + 9.7 * np.arange(4)
    raster = xr.DataArray(np.ones((4, 5)), {"y": y, "x": x}).rio.write_crs(UTM)
    result = grid(raster)
    np.testing.assert_array_equal(result.x, x)
    np.testing.assert_array_equal(result.y, y[::-1])
    raster.rio.to_raster(tmp_path / "dem.tif")
    with xr.open_dataarray(tmp_path / "dem.tif", engine="rasterio") as read:
        np.testing.assert_array_equal(grid(tmp_path / "dem.tif").y, read.y[::-1])
    assert grid(tmp_path / "dem.tif").rio.crs == UTM
    with pytest.raises(InputError, match=r"9\.7 m wide"):
        grid(raster, resolution=30)
    with pytest.raises(InputError, match="cannot be reused"):
        grid(raster, crs=2154)
    with pytest.raises(InputError, match="evenly spaced"):
        grid(raster.isel(x=[0, 1, 4]))


@pytest.mark.parametrize(
    ("extent", "options", "cause"),
    [
        ((5, 45, 6, 46), {"crs": 4326}, "geographic"),
        (stands().to_crs(4326), {}, "geographic"),
        (stands().set_crs(4326, allow_override=True), {"crs": UTM}, "Check that their CRS"),
        ((0, 0, -1, 1), {}, "Bounds"),
        ((0, 0, np.nan, 1), {}, "Bounds"),
        ((0, 0, 1), {}, "Bounds"),
        ((0, 0, 1, 1), {"resolution": 0}, "resolution"),
        ((0, 0, 1e6, 1e6), {"resolution": 1e-4}, "resolution"),
        ("absent.gpkg", {}, "no file"),
        ("absent.tif", {}, "absent.tif"),
        (stands().centroid, {}, "Point"),
        (stands().iloc[:0], {}, "empty"),
        (None, {}, "no polygons"),
    ],
)
def test_refusals_name_the_cause(extent, options, cause):
    with pytest.raises(InputError, match=cause):
        grid(extent, **options)


def test_a_file_of_several_layers_is_not_guessed_at(tmp_path):
    for layer in ("stands", "roads"):
        stands().to_file(tmp_path / "forest.gpkg", layer=layer)
    with pytest.raises(InputError, match="roads"):
        grid(tmp_path / "forest.gpkg")


def test_polygons_are_repaired_in_order_without_touching_the_input():
    bow_tie = shapely.Polygon([(0, 0), (2, 2), (2, 0), (0, 2)])
    overlap = shapely.MultiPolygon([shapely.box(0, 0, 2, 2), shapely.box(1, 1, 3, 3)])
    mixed = shapely.GeometryCollection([shapely.box(0, 0, 1, 1), shapely.Point(5, 5)])
    frame = gpd.GeoDataFrame(geometry=[bow_tie, None, overlap, mixed], index=[7, 7, 3, 1])
    result = read_polygons(frame)
    assert result.area.tolist() == [2, 0, 7, 1]
    assert result.index.tolist() == [7, 7, 3, 1]
    assert frame.geometry.iloc[0] is bow_tie
    with pytest.raises(InputError, match="degrees"):
        read_polygons(frame, stands().crs)


@pytest.mark.parametrize("points", [False, True])
def test_plain_to_zarr_keeps_the_crs(tmp_path, points):
    ds = grid((X, Y, X + 45, Y + 30)).assign(agb=(("y", "x"), np.ones((2, 3))))
    if points:
        ds = ds.stack(space=("y", "x")).reset_index("space")
    georeference(ds.rio.write_crs(2154), UTM).to_zarr(tmp_path / "map.zarr", zarr_format=2)
    read = xr.open_zarr(tmp_path / "map.zarr")
    assert crs_of(read).to_epsg() == crs_of(read.agb).to_epsg() == 32619
    assert list(read.data_vars) == ["agb"]
    assert "grid_mapping" not in ds.agb.attrs


def test_transform_follows_slices_and_flips():
    part = grid((0, 0, 150, 150)).isel(x=slice(2, None, 2), y=slice(None, None, -1))
    assert georeference(part, UTM).rio.transform()[:6] == (30, 0, 22.5, 0, 15, 0)


def test_vercors_forest_mask(data_dir):
    result = grid(data_dir / "vercors" / "ForestMask.shp")
    assert int(result.mask.sum()) == pytest.approx(231_750, rel=2e-4)


def test_plots_are_refused_with_the_way_to_cover_them():
    plots = xr.Dataset({"name": ("space", ["a", "b"])})
    plots = plots.assign_coords(x=("space", [X, X + 30]), y=("space", [Y, Y + 30]))
    with pytest.raises(InputError, match=r"holds sites.*ds\.x\.min"):
        grid(georeference(plots, UTM))


def test_millions_of_pixels_under_a_metre_are_a_slip_unless_accepted():
    bounds = (528_000, 4_965_000, 528_600, 4_965_600)
    with pytest.raises(InputError, match=r"resolution=0\.15 is in metres.*'fine-pixels'"):
        grid(bounds, resolution=0.15, crs=32619)
    assert grid(bounds, resolution=0.15, crs=32619, accept="fine-pixels").sizes["x"] == 4000
    assert grid(bounds, resolution=0.5, crs=32619).sizes["x"] == 1200
