"""`with_covariates(stand=frame)`: the value of the polygon that holds each place."""

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr

from xlidar.errors import InputError, XlidarWarning

WEST, SOUTH, UTM = 500_000.0, 4_960_000.0, 32619


def squares(values, overlap=0.0):
    """Stands of 100 m in a row from west to east."""
    wests = WEST + 100 * np.arange(len(values))
    shapes = shapely.box(wests, SOUTH, wests + 100 + overlap, SOUTH + 100)
    return geopandas.GeoDataFrame({"label": values}, geometry=shapes, crs=UTM)


def sites(east, north=50.0):
    x, y = np.broadcast_arrays(WEST + np.array(east, float), SOUTH + np.array(north, float))
    return xr.Dataset(coords={"x": ("space", x), "y": ("space", y)}).rio.write_crs(UTM)


def pixels(east, north):
    coords = {"y": SOUTH + np.array(north, float), "x": WEST + np.array(east, float)}
    return xr.Dataset(coords=coords).rio.write_crs(UTM)


@pytest.mark.parametrize(
    ("values", "expected", "flags"),
    [
        (["a", "b", None], ["a", "b"], None),
        (["a", "b", ""], ["a", "b"], None),
        (pd.Categorical(["b", "a", None]), ["b", "a"], None),
        (pd.Categorical([7, 3, None]), [7, 3], [3, 7]),
        (pd.array([16_777_217, 2**53, None], "Int64"), [16_777_217, 2**53], None),
        (pd.array([2**60 + 1, 2**60, None], "Int64"), [str(2**60 + 1), str(2**60)], None),
        ([0.1, -2.5, np.nan], [0.1, -2.5], None),
        (pd.array([True, False, None], "boolean"), [1, 0], [0, 1]),
    ],
)
def test_every_type_of_column_reaches_sites_and_pixels(values, expected, flags):
    east = [50, 150, 250, 350]
    with pytest.warns(XlidarWarning, match="2 of 4 sites lie in no polygon"):
        at_sites = sites(east).lidarbhm.with_covariates(stand=squares(values)).stand
    on_grid = pixels(east, [50, 40]).lidarbhm.with_covariates(stand=squares(values)).stand
    assert on_grid.chunks
    for found in at_sites, on_grid.isel(y=0).compute():
        assert found.values[:2].tolist() == expected
        assert found[2:].isnull().all()
        assert found.attrs.get("flag_values") == flags


def test_classes_missing_and_mask_apply_as_to_rasters():
    grid = pixels([50, 150, 250, 350], [50, 40])
    frame = squares([4, 0, 999])
    found = grid.lidarbhm.with_covariates(kind=frame, mask=frame, classes="kind", missing=[999])
    np.testing.assert_array_equal(found.kind[0], [4, 0, np.nan, np.nan])
    assert found.kind.attrs["flag_values"] == [0, 4]
    assert found["mask"][0].values.tolist() == [True, False, False, False]


@pytest.mark.parametrize("crs", [UTM, 4326, 2249])
def test_irregular_stands_in_any_crs_give_the_nearest_seed(crs):
    seeds = np.random.default_rng(0).uniform(0, 1000, (60, 2)) + np.array([WEST, SOUTH])
    cells = shapely.voronoi_polygons(shapely.multipoints(seeds), ordered=True).geoms
    shapes = shapely.clip_by_rect(list(cells), WEST, SOUTH, WEST + 1000, SOUTH + 1000)
    frame = geopandas.GeoDataFrame({"id": range(60)}, geometry=shapes, crs=UTM).to_crs(crs)
    grid = pixels(np.arange(5, 1000, 10), np.arange(995, 0, -10))
    grid["other"] = (grid.y + grid.x).chunk(32)
    found = grid.lidarbhm.with_covariates(stand=frame).stand
    x, y = np.meshgrid(grid.x, grid.y)
    distances = np.hypot(x[..., None] - seeds[:, 0], y[..., None] - seeds[:, 1])
    is_clear = np.diff(np.sort(distances)[..., :2])[..., 0] > 0.05
    assert found.chunks == grid.other.chunks
    assert len(found.data.dask) < 2 * found.data.npartitions
    np.testing.assert_array_equal(found.values[is_clear], distances.argmin(axis=-1)[is_clear])


def test_one_polygon_wins_on_a_shared_edge_and_outer_edges_count():
    frame = squares([1, 2, 3])
    east, north = np.arange(0, 301, 50), [100, 50, 0]
    expected = np.tile([1, 1, 2, 2, 3, 3, 3], (3, 1))
    on_grid = pixels(east, north).lidarbhm.with_covariates(stand=frame).stand
    points = sites(*(each.ravel() for each in np.meshgrid(east, north)))
    at_sites = points.lidarbhm.with_covariates(stand=frame).stand
    np.testing.assert_array_equal(on_grid[1:], expected[1:])
    np.testing.assert_array_equal(at_sites.values.reshape(3, -1), on_grid)
    assert on_grid.notnull().all()


def test_a_hole_is_outside_unless_another_polygon_fills_it():
    ring = squares([1]).geometry[0].difference(shapely.Point(WEST + 50, SOUTH + 50).buffer(30))
    island = shapely.Point(WEST + 50, SOUTH + 50).buffer(10)
    frame = geopandas.GeoDataFrame({"id": [1, 2]}, geometry=[ring, island], crs=UTM)
    found = pixels([10, 30, 50], [50, 49]).lidarbhm.with_covariates(stand=frame).stand
    np.testing.assert_array_equal(found[0], [1, np.nan, 2])


def test_slivers_and_overlaps_of_one_value_pass():
    at = sites([50, 100.1, 150])
    slivers = at.lidarbhm.with_covariates(stand=squares(["a", "b"], overlap=0.2))
    alike = at.lidarbhm.with_covariates(stand=squares(["a", "a"], overlap=30))
    assert slivers.stand.values.tolist() == ["a", "a", "b"]
    assert alike.stand.values.tolist() == ["a"] * 3


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (squares(["a", "b"], overlap=1), "overlap.*label 'a' and 'b'.*difference"),
        (squares(["a", "b"], overlap=1).to_crs(4326), "overlap.*label 'a' and 'b'"),
        (squares(["a"]).assign(age=3), r"2 columns.*stand=frame\[\['label', 'geometry'\]\]"),
        (squares(["a"])[["geometry"]], "no column of values.*assign"),
        (squares(["a"]).geometry, "no column of values"),
        (squares([None]), "No polygon for 'stand' has both"),
        (pd.DataFrame({"label": ["a"]}), "holds no polygons"),
        (squares(["a"]).set_crs(32618, allow_override=True), "do not reach.*CRS"),
    ],
)
def test_unusable_polygons_are_refused(frame, message):
    with pytest.raises(InputError, match=message):
        sites([50]).lidarbhm.with_covariates(stand=frame)
