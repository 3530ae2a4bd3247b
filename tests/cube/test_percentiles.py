import dask
import geopandas
import numpy as np
import pandas as pd
import pytest
import rioxarray
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from xlidar.cube.bins import bin_cumulative
from xlidar.cube.percentiles import from_percentiles
from xlidar.errors import InputError, XlidarWarning

BINS = [0, 2, 6, 10]
HEIGHTS = np.array([[0.0, 2, 10], [2, 6, 8]])
PROFILES = [[0.5, 0.25, 0.25], [0, 0.5, 0.5]]
TABLE = pd.DataFrame(HEIGHTS, columns=["rh0", "rh50", "rh100"])


def halves(low, high, **options):
    """Sorted multiples of a half, so that heights often tie with each other and with edges."""
    return st.lists(st.integers(2 * low, 2 * high), **options).map(lambda v: np.sort(v) / 2)


@given(halves(-10, 40, min_size=2), halves(-5, 30, min_size=3, unique=True))
def test_binning_conserves_energy(heights, edges):
    below = np.linspace(0, 1, heights.size)
    fine = bin_cumulative(heights[None], below, edges)[0]
    assert (fine >= 0).all()
    assert_allclose(fine.sum(), 1)
    merged = bin_cumulative(heights[None], below, np.delete(edges, 1))[0]
    assert_allclose(merged, [fine[0] + fine[1], *fine[2:]], atol=1e-12)


@given(halves(-10, 40, min_size=1), halves(-5, 30, min_size=2, unique=True))
def test_point_masses_bin_like_a_histogram(points, edges):
    below = np.repeat(np.linspace(0, 1, points.size + 1), 2)[1:-1]
    shares = bin_cumulative(np.repeat(points, 2)[None], below, edges)[0]
    counts = [*np.histogram(points.clip(min=edges[0]), edges)[0], (points > edges[-1]).sum()]
    assert_allclose(shares * points.size, counts, atol=1e-9)


def test_many_rows_match_plain_interpolation():
    heights = np.sort(np.random.default_rng(0).uniform(-3, 39, (6000, 101)))
    edges = np.arange(0, 41, 4)
    expected = [np.interp(edges[1:], row, np.linspace(0, 1, 101)) for row in heights]
    assert_allclose(from_percentiles(heights, bins=edges).signal.cumsum("height"), expected)


@pytest.mark.parametrize(
    "heights",
    [
        TABLE,
        TABLE.iloc[:, ::-1],
        TABLE.astype("Float64"),
        TABLE.set_axis([" RH_000", "RH_050", "RH_100 "], axis=1),
        TABLE.set_axis(["zq0", "zq50", "zmax"], axis=1),
        TABLE.set_axis(["p0", "p50", "p100"], axis=1),
        TABLE.set_axis(range(0, 101, 50), axis=1),
        TABLE.assign(q1=7, q2=8),
        xr.Dataset({name: ("space", column.to_numpy()) for name, column in TABLE.items()}),
        xr.DataArray(HEIGHTS, {"level": [0, 50, 100]}, ("space", "level")),
        xr.DataArray(HEIGHTS.T, {"quantile": [0, 0.5, 1]}, ("quantile", "plot")),
    ],
)
def test_every_kind_of_input(heights):
    cube = from_percentiles(heights, bins=BINS)
    assert cube.signal.dims == ("space", "height")
    assert_allclose(cube.signal, PROFILES)
    assert_array_equal(cube.height, [1, 4, 8])


def test_plain_arrays():
    options = {"bins": BINS, "percentiles": [0, 50, 100]}
    assert_allclose(from_percentiles(HEIGHTS.tolist(), **options).signal, PROFILES)
    assert_allclose(from_percentiles(HEIGHTS[0], **options).signal, PROFILES[:1])
    masked = np.ma.masked_equal([[-9999] * 3], -9999)
    assert from_percentiles(masked, **options).signal.isnull().all()


def test_tails_and_energy_outside_the_bins():
    table = pd.DataFrame({"rh25": [4.0, -1, 2], "rh75": [8.0, 1, 18]})
    with pytest.warns(XlidarWarning, match="1 of 3 profiles have energy above"):
        cube = from_percentiles(table, bins=BINS)
    assert_allclose(cube.signal, [[0.125, 0.375, 0.5], [1, 0, 0], [0.25, 0.125, 0.125]])
    assert_allclose(cube.above_top, [0, 0, 0.5])


def test_missing_heights():
    table = TABLE.assign(rh75=[np.nan, 7])
    with pytest.warns(XlidarWarning, match="first row 0"):
        assert_allclose(from_percentiles(table, bins=BINS).signal, [[np.nan] * 3, PROFILES[1]])
    assert_allclose(from_percentiles(table, bins=BINS, percentiles=[0, 50, 100]).signal, PROFILES)


def test_other_columns_are_kept_through_zarr(tmp_path):
    numbers = np.array([306190500300000001, 306190500300000003], "u8")
    table = TABLE.assign(X=[1.0, 2], Y=[3.0, 4], shot_number=numbers, plot=["007", "b"])
    cube = from_percentiles(table.set_index("plot"), bins=BINS, crs=32619)
    cube.to_zarr(tmp_path / "cube.zarr", zarr_format=2)
    stored = xr.open_zarr(tmp_path / "cube.zarr")
    assert set(stored.coords) == {"x", "y", "height", "shot_number", "spatial_ref"}
    assert stored.shot_number.values.tolist() == numbers.tolist()
    assert stored["plot"].values.tolist() == ["007", "b"]
    assert stored.signal.rio.crs == "EPSG:32619"


def test_points_and_their_crs():
    points = geopandas.GeoDataFrame(TABLE, geometry=geopandas.points_from_xy([1, 2], [3, 4]))
    points = points.set_crs(32619)
    cube = from_percentiles(points, bins=BINS)
    assert_array_equal([cube.x, cube.y], [[1, 2], [3, 4]])
    assert cube.rio.crs == "EPSG:32619"
    with pytest.raises(InputError, match="to_crs"):
        from_percentiles(points, bins=BINS, crs=2154)


def test_a_dataarray_keeps_its_coordinates_and_is_not_changed():
    coords = {"rh": [0, 50, 100], "shot": [7, 8], "x": ("shot", [1.0, 2]), "y": ("shot", [3.0, 4])}
    heights = xr.DataArray(HEIGHTS, coords, ("shot", "rh")).rio.write_crs(2154)
    before = heights.copy(deep=True)
    cube = from_percentiles(heights, bins=BINS)
    assert cube.x.dims == cube.shot.dims == ("space",)
    assert cube.rio.crs == "EPSG:2154"
    xr.testing.assert_identical(heights, before)


@pytest.mark.parametrize(
    ("heights", "percentiles", "message"),
    [
        (HEIGHTS, None, "percentiles= must give"),
        (HEIGHTS, [0, 50], "has 3 columns"),
        (HEIGHTS, [0, 50, 50], "distinct"),
        (HEIGHTS, np.linspace(0, 100, 2001), "the limit"),
        (HEIGHTS[None], [0, 50, 100], "got the shape"),
        ([[0, 1], [2]], [0, 100], "only numbers"),
        (TABLE, [0, 75], r"no column for the percentiles \[75"),
        (TABLE[:0], None, "no rows"),
        (TABLE * 200, None, "centimetres"),
        (TABLE.assign(rh0=-5000), None, "fill values"),
        ("rh.tif", None, "not a path"),
        (pd.DataFrame({"agbd": [1.0]}), None, "L4A holds no profiles"),
        (TABLE.assign(rh75=[3, 5]), None, "row 1.*percentile 75 is under"),
        (TABLE.assign(rh50=["2", "tall"]), None, "Column rh50"),
        (TABLE.assign(height=3), None, "Rename"),
        (pd.concat([TABLE, TABLE], axis=1), None, "more than one column"),
        (pd.DataFrame({"low": [1], "high": [2]}), None, "named by percentile"),
        (pd.DataFrame({"p5": [1], "p9": [2], "h5": [1], "h9": [2]}), None, "several series"),
    ],
)
def test_refusals(heights, percentiles, message):
    with pytest.raises(InputError, match=message):
        from_percentiles(heights, bins=BINS, percentiles=percentiles)


@pytest.mark.parametrize("placed_by", ["nothing", "columns", "geometry"])
def test_a_column_called_name_is_kept_with_the_crs(placed_by):
    table, crs = TABLE.assign(name=["north", "south"]), 32619
    if placed_by == "columns":
        table = table.assign(x=[1.0, 2.0], y=[3.0, 4.0])
    elif placed_by == "geometry":
        points = geopandas.points_from_xy([1, 2], [3, 4], crs=crs)
        table, crs = geopandas.GeoDataFrame(table, geometry=points), None
    cube = from_percentiles(table, bins=BINS, crs=crs)
    assert cube.rio.crs.to_epsg() == 32619
    assert cube["name"].values.tolist() == ["north", "south"]
    assert_allclose(cube.signal, PROFILES)


@pytest.mark.parametrize("fill", [0, -1, -99, -999, -9999, np.float32(-999.9), 3.4028235e38])
def test_a_row_of_fill_values_has_no_profile(fill):
    table = pd.DataFrame([HEIGHTS[0], [fill] * 3], columns=TABLE.columns)
    with pytest.warns(XlidarWarning, match="only zeros or fill values, first row 1"):
        assert_allclose(from_percentiles(table, bins=BINS).signal, [PROFILES[0], [np.nan] * 3])


def test_one_fill_value_is_a_missing_height():
    with pytest.warns(XlidarWarning, match="lack some of their heights"):
        cube = from_percentiles(TABLE.assign(rh0=[-999, 2]), bins=BINS)
    assert_allclose(cube.signal, [[np.nan] * 3, PROFILES[1]])


def test_zeros_from_a_point_cloud_are_bare_ground():
    table = pd.DataFrame({"zq5": [0.0], "zq95": [0.0]})
    assert_allclose(from_percentiles(table, bins=BINS).signal, [[1, 0, 0]])


@pytest.mark.parametrize("flag", ["quality_flag", "QUALITY_FLAG", "l2a_quality_flag_rel3"])
def test_a_quality_flag_is_heeded(flag):
    table = TABLE.assign(**{flag: [1, 0]})
    with pytest.warns(XlidarWarning, match=f"1 of 2 rows .*{flag}"):
        cube = from_percentiles(table.assign(rh50=[2, 5000]), bins=BINS)
    assert_allclose(cube.signal, [PROFILES[0], [np.nan] * 3])
    assert_allclose(from_percentiles(table, bins=BINS, quality_filter=False).signal, PROFILES)


RH = np.linspace(0, 10, 101)  # synthetic: energy lies evenly from 0 to 10 m
EVEN = [[0.2, 0.4, 0.4]]
PLACE = {"longitude": [-69.0], "latitude": [45.0]}
FROM_ONE = {f"rh_{p + 1}": [height] for p, height in enumerate(RH)}
SHOTS = xr.Dataset(
    {"rh": (("shot_number", "profile_points"), [RH])},
    {name: ("shot_number", values) for name, values in PLACE.items()}
    | {"shot_number": np.array([2**60 + 1], "u8"), "profile_points": range(101)},
)
SEGMENTS = geopandas.GeoDataFrame(
    {"canopy_h_metrics": [(*RH[5:100:5], 0.1)], "h_canopy": 9.8, "h_max_canopy": 10.0},
    geometry=geopandas.points_from_xy([-69], [45], crs=4326),
).set_index(pd.DatetimeIndex(["2021-06-01"], name="time"))
EXPORTS = {
    "gediDB's table": pd.DataFrame(PLACE | FROM_ONE | {"rh100": [1000]}),
    "gediDB's chosen heights": pd.DataFrame(PLACE | {"rh_p50": [5], "rh_p100": [10]}),
    "gediDB's Dataset": SHOTS,
    "beside other profiles": SHOTS.assign(cover_z=SHOTS.rh / 10).transpose(),
    "its variable alone": SHOTS.rh,
    "a list in each cell": pd.DataFrame(PLACE | {"rh": [RH]}),
    "such lists as text": pd.DataFrame(PLACE | {"rh": [str(RH)]}),
    "SlideRule": SEGMENTS,
    "rGEDI": pd.DataFrame({"lon_lowestmode": [-69], "lat_lowestmode": 45, "rh0": 0, "rh100": 10}),
}


@pytest.mark.parametrize("name", EXPORTS)
def test_exports_of_relative_heights(name):
    cube = from_percentiles(EXPORTS[name], bins=BINS)
    assert_allclose(cube.signal, EVEN)
    assert (cube.x.item(), cube.y.item(), cube.rio.crs) == (-69, 45, "EPSG:4326")


def test_shots_keep_their_numbers_and_can_be_projected():
    cube = from_percentiles(SHOTS, bins=BINS, crs=32619, percentiles=[0, 100])
    assert_allclose(cube.signal, EVEN)
    assert_allclose([cube.x, cube.y], [[500_000], [4_982_950.4]], atol=0.01, rtol=0)
    assert cube.shot_number.item() == 2**60 + 1
    assert set(cube.dims) == {"space", "height"}


def rasters(names):
    """Synthetic bands of two rows: HEIGHTS, and then bare ground beside no data."""
    values = np.array([HEIGHTS, [[0] * 3, [-7] * 3]], "f4").transpose(2, 0, 1)
    coords = {"band": [1, 2, 3], "y": [4_900_030.0, 4_900_010], "x": [500_010.0, 500_030]}
    bands = xr.DataArray(values, coords, attrs={"long_name": names} if names else {})
    return bands.rio.write_crs(32619).rio.write_nodata(-7)


def never(*args, **kwargs):
    raise AssertionError("computed")


@pytest.mark.parametrize(
    "names",
    [("zq0", "zq50", "zmax"), tuple(f"elev_P{p}_2plus_30METERS" for p in ("00", "50", "99")), ()],
)
@pytest.mark.parametrize(
    "load",
    [
        rioxarray.open_rasterio,
        lambda path: rioxarray.open_rasterio(path, masked=True, chunks={"x": 1}),
        lambda path: rioxarray.open_rasterio(path, band_as_variable=True),
        lambda path: xr.open_dataset(path, engine="rasterio"),
    ],
)
def test_rasters_give_a_lazy_grid(tmp_path, names, load):
    rasters(names).rio.to_raster(tmp_path / "metrics.tif")
    opened, levels = load(tmp_path / "metrics.tif"), [0, 50, 99 if "99" in str(names) else 100]
    if not names:
        with pytest.raises(InputError, match="percentiles="):
            from_percentiles(opened, bins=BINS)
    with dask.config.set(scheduler=never):
        grid = from_percentiles(opened, bins=BINS, percentiles=None if names else levels)
    table = from_percentiles(HEIGHTS, bins=BINS, percentiles=levels)
    assert grid.signal.dims == ("y", "x", "height")
    assert_allclose(grid.signal, [table.signal, [[1, 0, 0], [np.nan] * 3]])
    assert grid.rio.crs == "EPSG:32619"
    assert grid.rio.transform() == rasters(names).rio.transform()


@pytest.mark.parametrize("key", ["_FillValue", "missing_value", "nodata"])
def test_rasters_of_one_band_each_with_a_scale_and_other_metrics(key):
    bands = (100 * rasters(())).astype("i2")
    bands.attrs = {"scale_factor": 0.01, key: -700}
    layers = {
        name: bands[[i]].assign_coords(band=[1]) for i, name in enumerate(["p0", "p50", "p100"])
    }
    grid = from_percentiles(xr.Dataset(layers | {"zsd": layers["p50"]}).transpose(), bins=BINS)
    assert_allclose(grid.signal, [PROFILES, [[1, 0, 0], [np.nan] * 3]])
    assert set(grid.data_vars) == {"zsd", "signal", "above_top"}


def test_doubtful_rasters():
    with pytest.raises(InputError, match="In a pixel, the height"):
        from_percentiles(rasters(("zq95", "zq50", "zq5")), bins=BINS).compute()
    with pytest.raises(InputError, match="one layer"):
        from_percentiles(rasters(())[0], bins=BINS)


@pytest.mark.parametrize("names", [("x", "y"), ("easting", "northing"), ("X", "Y")])
def test_the_unit_of_heights_does_not_depend_on_the_names_of_the_coordinates(names):
    table = TABLE.rename(columns=lambda name: name.replace("rh", "p"))
    table[list(names)] = [[1.0, 3], [2, 4]]
    with pytest.raises(InputError, match="z_unit='ft' or z_unit='m'"):
        from_percentiles(table, bins=BINS, crs=2249)
    with_heights_in_feet = from_percentiles(table, bins=BINS, crs="EPSG:2249+6360")
    expected = from_percentiles(TABLE * 1200 / 3937, bins=BINS)  # US survey feet, as metres
    assert_allclose(with_heights_in_feet.signal, expected.signal, atol=1e-6)


def test_heights_over_a_crs_in_feet_need_their_unit():
    feet = rasters(("zq0", "zq50", "zmax")).rio.write_crs(2249)
    feet.values[:, 0] /= 0.3048
    with pytest.raises(InputError, match="z_unit='ft' or z_unit='m'"):
        from_percentiles(feet, bins=BINS)
    for stated, z_unit in (feet, "ft"), (feet.assign_attrs(units="feet"), None):
        grid = from_percentiles(stated, bins=BINS, z_unit=z_unit)
        assert_allclose(grid.signal[0], PROFILES, atol=1e-6)
    table = TABLE.assign(x=[1.0, 2], y=[3.0, 4])
    assert_allclose(from_percentiles(table, bins=BINS, crs=2249).signal, PROFILES)  # GEDI's
    with pytest.raises(InputError, match="z_unit"):
        from_percentiles(table.rename(columns=lambda n: n.replace("rh", "p")), bins=BINS, crs=2249)


def test_each_band_has_its_own_scale():
    bands = rasters(("zq0", "zq50", "zmax"))
    bands.values[1, 0] *= 10
    grid = from_percentiles(bands.assign_attrs(scales=(1, 0.1, 1)), bins=BINS)
    assert_allclose(grid.signal[0], PROFILES)


def forest(tops):
    return pd.DataFrame(np.outer(tops, [0, 0.5, 1]), columns=TABLE.columns)


def as_grid(table):
    coords = {"y": np.arange(20.0), "x": np.arange(20.0)}
    layers = {name: (("y", "x"), table[name].to_numpy().reshape(20, 20)) for name in table}
    return xr.Dataset(layers, coords).chunk(10)


TOPS = np.random.default_rng(0).uniform(5, 45, 400)
TALL_BINS = [0, 10, 30, 120]


@pytest.mark.parametrize("layout", [lambda table: table, as_grid])
@pytest.mark.parametrize(("unit", "metres"), [("cm", 0.01), ("dm", 0.1), ("ft", 0.3048)])
def test_heights_in_a_smaller_unit(layout, unit, metres):
    given = layout(forest(np.append(TOPS[1:], 9.99) / metres))
    with pytest.raises(InputError, match=f"z_unit='{unit}'"):
        from_percentiles(given, bins=TALL_BINS).compute()
    expected = from_percentiles(layout(forest(np.append(TOPS[1:], 9.99))), bins=TALL_BINS)
    found = from_percentiles(given, bins=TALL_BINS, z_unit=unit)
    assert_allclose(found.signal, expected.signal, atol=1e-9)


@pytest.mark.parametrize("layout", [lambda table: table, as_grid])
def test_elevations_are_refused(layout):
    with pytest.raises(InputError, match="elevations"):
        from_percentiles(layout(forest(TOPS) + 400), bins=TALL_BINS).compute()
    lowland = layout(forest(TOPS) + 25)
    with pytest.raises(InputError, match=r"elevations.*canopy-heights"):
        from_percentiles(lowland, bins=TALL_BINS).compute()
    assert from_percentiles(lowland, bins=TALL_BINS, accept="canopy-heights").signal.notnull().all()


def test_clouds_and_codes_have_no_profile_and_giants_do():
    table = forest([*(TOPS[:396] + 70), 300, 2000, 255, 20])
    table.loc[399] = 103
    with pytest.warns(XlidarWarning) as caught:
        cube = from_percentiles(table, bins=TALL_BINS)
    assert "3 row(s) reach over 120 m, first row 396" in str(caught[0].message)
    assert_array_equal(cube.above_top.isnull(), np.arange(400) >= 396)
    grid = from_percentiles(as_grid(table), bins=TALL_BINS)
    assert_allclose(grid.signal.values.reshape(400, -1), cube.signal)


@pytest.mark.parametrize("code", [-1, -9, 255])
def test_a_code_at_every_percentile_of_a_point_cloud_is_not_ground(code):
    table = pd.DataFrame({"zq5": [0.0, code, code], "zq95": [0.0, code, code]})
    with pytest.warns(XlidarWarning, match="fill values"):
        assert_array_equal(from_percentiles(table, bins=BINS).above_top, [0, np.nan, np.nan])


@pytest.mark.parametrize(
    ("name", "good", "bad", "word"),
    [
        ("leaf_off_flag", 255, 1, "leaf-off"),
        ("land_cover_data/landsat_water_persistence", 0, 95, "water"),
        ("urban_proportion", np.nan, 90, "urban"),
        ("sensitivity", 0.95, 0.93, "weak"),
        ("degrade_flag", 0, 70, "degraded"),
    ],
)
def test_gedis_filter_applies_to_tables_and_rasters(name, good, bad, word):
    is_bad = np.arange(400) == 7
    table = forest(TOPS).assign(**{name: np.where(is_bad, bad, good)})
    with pytest.warns(XlidarWarning, match=word):
        assert_array_equal(from_percentiles(table, bins=TALL_BINS).above_top.isnull(), is_bad)
    with dask.config.set(scheduler=never):
        grid = from_percentiles(as_grid(table), bins=TALL_BINS)
    assert_array_equal(grid.above_top.isnull().values.ravel(), is_bad)
