import numpy as np
import pytest
import xarray as xr

from xlidar.cube.combine import combine
from xlidar.cube.positions import to_crs
from xlidar.errors import InputError, XlidarWarning

UTM = "EPSG:32619"
X0, Y0 = 530_000.0, 4_966_000.0


def sites(east, crs=UTM, **columns):
    coords = {"x": ("space", X0 + np.array(east, float)), "y": ("space", np.full(len(east), Y0))}
    ds = xr.Dataset({name: ("space", values) for name, values in columns.items()}, coords)
    return ds.rio.write_crs(crs) if crs else ds


def with_profiles(ds, lowest):
    values = np.column_stack([lowest, 1 - np.array(lowest)])
    return ds.assign(signal=(("space", "height"), values)).assign_coords(height=[1.0, 3.0])


def test_closest_pairs_share_a_site_and_the_rest_stay_apart():
    plots = sites([0, 4, 100], agb=[1.0, 2, 3], label=["a", "b", "c"], stems=[5, 6, 7])
    signals = with_profiles(sites([3, 50, 110]), [0.1, 0.2, 0.3])
    before = plots.copy(deep=True), signals.copy(deep=True)
    cube = combine(plots, signals, tolerance=10)
    np.testing.assert_equal(cube.x.values - X0, [0, 4, 100, 50])
    np.testing.assert_equal(cube.signal.values[:, 0], [np.nan, 0.1, 0.3, 0.2])
    np.testing.assert_equal(cube.match_distance.values, [np.nan, 1, 10, np.nan])
    np.testing.assert_equal(cube.stems.values, [5, 6, 7, np.nan])
    np.testing.assert_equal(cube.label.values.tolist(), ["a", "b", "c", np.nan])
    assert cube.rio.crs == UTM
    xr.testing.assert_identical(plots, before[0])
    xr.testing.assert_identical(signals, before[1])


def test_shot_numbers_text_and_crs_survive_zarr(tmp_path):
    shots = np.array([2**63 + 1, 19640513500108371], dtype=np.uint64)
    signals = with_profiles(sites([0, 50], shot_number=shots, beam=["p", "q"]), [0.1, 0.2])
    cube = combine(sites([20, 0], label=["a", "b"]), signals.set_coords("shot_number"), tolerance=1)
    cube.to_zarr(tmp_path / "cube.zarr", zarr_format=2)
    back = xr.open_zarr(tmp_path / "cube.zarr")
    assert back.shot_number.dtype == np.uint64
    assert back.shot_number.values.tolist() == [0, *shots.tolist()]
    assert back.beam.values.tolist() == ["", "p", "q"]
    assert back.rio.crs == UTM
    assert to_crs(back, 4326).rio.crs == "EPSG:4326"


def test_profiles_read_at_the_plots_return_to_their_own():
    plots = sites([0, 0, 3], label=["a", "b", "c"], agb=[1, np.nan, 3])
    signals = with_profiles(plots, [0.1, 0.2, np.nan]).isel(space=[2, 1, 0])
    cube = combine(plots, signals, tolerance=5)
    assert set(cube.data_vars) == {"label", "agb", "signal", "match_distance"}
    np.testing.assert_equal(cube.signal.values[:, 0], [0.1, 0.2, np.nan])


def test_a_measured_profile_beats_a_nearer_empty_one():
    cube = combine(sites([0]), with_profiles(sites([1, 2]), [np.nan, 0.2]), tolerance=5)
    np.testing.assert_equal(cube.signal.values[:, 0], [0.2, np.nan])


def test_clashing_names_lose_nothing():
    plots = sites([0], elevation=[10.0], height=[25.0])
    signals = with_profiles(sites([0, 9], elevation=[11.0, 12.0]), [0.1, 0.2])
    with pytest.warns(XlidarWarning, match="plot_height|lidar_elevation"):
        cube = combine(plots, signals, tolerance=0)
    assert cube.elevation.values.tolist() == [10, 12]
    assert cube.lidar_elevation.values.tolist() == [11, 12]
    assert (cube.plot_height.values[0], cube.height.values.tolist()) == (25, [1, 3])


@pytest.mark.parametrize(("crs", "expected"), [(4326, UTM), (2249, "EPSG:2249")])
def test_tolerance_is_in_metres_whatever_the_crs(crs, expected):
    signals = with_profiles(sites([9, 111]), [0.1, 0.2])
    cube = combine(to_crs(sites([0, 100]), crs), signals, tolerance=10)
    assert cube.rio.crs == expected
    np.testing.assert_allclose(cube.match_distance, [9, np.nan, np.nan], rtol=0.0015)


@pytest.mark.parametrize("chunked", [False, True])
def test_a_grid_gives_a_site_for_each_cell_with_a_profile(chunked):
    values = np.arange(12.0).reshape(2, 3, 2)
    values[:, 2, 0] = np.nan
    grid = xr.Dataset(
        {"signal": (("height", "x", "y"), values)},
        {"height": [1, 3], "x": X0 + np.array([0, 15, 30]), "y": [Y0 + 15, Y0]},
    ).rio.write_crs(UTM)
    grid["mask"] = (grid.x > X0) | (grid.y > Y0)
    cube = combine(sites([17], agb=[5.0]), grid.chunk(x=1) if chunked else grid, tolerance=7.5)
    assert cube.signal.sel(height=1).values.tolist() == [3, 0, 2, 5]
    assert (cube.x.values - X0).tolist() == [17, 0, 15, 30]


@pytest.mark.parametrize("key", ["_FillValue", "missing_value", "nodata"])
def test_cells_on_a_masks_nodata_are_left_out(key):
    grid = xr.Dataset(
        {
            "signal": (("y", "x", "height"), np.ones((1, 3, 2))),
            "mask": (("y", "x"), np.array([[1, 255, 0]], "u1"), {key: 255}),
        },
        {"height": [1, 3], "x": X0 + np.array([0, 15, 30]), "y": [Y0]},
    ).rio.write_crs(UTM)
    assert combine(sites([0], agb=[5.0]), grid, tolerance=1).x.values.tolist() == [X0]


def test_chunked_profiles_stay_chunked():
    signals = with_profiles(sites([0, 50], quality=[1, 2]), [0.1, 0.2]).transpose()
    cube = combine(sites([0, 20]), signals.chunk(space=1), tolerance=1)
    assert cube.signal.chunks
    xr.testing.assert_identical(cube.compute(), combine(sites([0, 20]), signals, tolerance=1))


def test_refusals_and_warnings():
    plots, signals = sites([0, 100]), with_profiles(sites([20, 70]), [0.1, 0.2])
    with pytest.warns(XlidarWarning, match="closest pair is 20.0 m"):
        assert combine(plots, signals, tolerance=5).sizes["space"] == 4
    with pytest.warns(XlidarWarning, match="plots has no CRS"):
        assert combine(sites([20], crs=None), signals, tolerance=5).rio.crs == UTM
    for first, second, tolerance, message in [
        (sites([0], crs=32618), signals, 5, "do not overlap"),
        (plots, signals * np.nan, 5, "Every profile is NaN"),
        (to_crs(plots, 4326), to_crs(signals, 4326), 5, "to_crs"),
        (signals, plots, 5, r"combine\(plots, signals\)"),
        (sites([np.nan]), signals, 5, "no coordinates"),
        (plots, signals, -1, "tolerance"),
    ]:
        with pytest.raises(InputError, match=message):
            combine(first, second, tolerance=tolerance)


def test_to_crs():
    ds = xr.Dataset({"agb": ("space", [1.0])}, {"x": ("space", [-69.0]), "y": ("space", [0.0])})
    with pytest.raises(InputError, match="no CRS"):
        to_crs(ds, UTM)
    with pytest.raises(InputError, match="Rename the variable 'name' first"):
        to_crs(ds.rename(agb="name"), UTM)
    ds = ds.rio.write_crs(4326)
    moved = to_crs(ds, UTM)
    np.testing.assert_allclose([moved.x, moved.y], [[500_000], [0]], atol=1e-6)
    assert (moved.rio.crs, moved.agb.rio.crs, ds.agb.rio.crs) == (UTM, UTM, "EPSG:4326")
    xr.testing.assert_allclose(to_crs(moved, 4326), ds)
    with pytest.warns(XlidarWarning, match="far outside"):
        to_crs(ds, 32615)
    with pytest.raises(InputError, match="cannot be moved"):
        to_crs(ds.assign_coords(y=("space", [120.0])), UTM)
    with pytest.raises(InputError, match="grid"):
        to_crs(xr.Dataset(coords={"x": [0], "y": [0]}), UTM)


def test_a_tolerance_is_on_the_ground_in_web_mercator():
    at = {"x": ("space", [0.0]), "y": ("space", [8.4e6])}  # where a map metre is half a metre
    plot = xr.Dataset({"agb": ("space", [1.0])}, at).rio.write_crs(3857)
    shot = xr.Dataset({"signal": (("space", "height"), [[0.5, 0.5]])}, at | {"height": [1, 3]})
    shot = shot.assign_coords(x=shot["x"] + 16).rio.write_crs(3857)
    cube = combine(plot, shot, tolerance=10)
    assert cube["match_distance"].values == pytest.approx([8], abs=0.1)


def with_tops(east, counts):
    """A flight whose tree tops have these counts, and heights of a tenth of them."""
    flight = with_profiles(sites(east), np.array(counts) / 1000)
    tops = ("space", "metric"), np.outer(counts, [1, 0.1]), {"long_name": "tree tops"}
    return flight.assign(tree_tops=tops).assign_coords(metric=["count_per_ha", "mean_height"])


def assert_tops_go_with_profiles(cube):
    assert cube.tree_tops.dims == ("space", "metric")
    assert cube.tree_tops.attrs["long_name"] == "tree tops"
    assert cube.metric.values.tolist() == ["count_per_ha", "mean_height"]
    np.testing.assert_allclose(cube.tree_tops.sel(metric="count_per_ha"), 1000 * cube.signal[:, 0])


def test_tree_tops_go_with_their_profiles():
    cube = combine(sites([50, 20], agb=[1.0, 2]), with_tops([0, 50], [100, 200]), tolerance=1)
    assert_tops_go_with_profiles(cube)
    np.testing.assert_equal(cube.tree_tops.values[:, 0], [200, np.nan, 100])


def test_each_flight_keeps_its_own_tree_tops():
    plots = sites([0, 50, 50], agb=[1.0, 2, 3], year=[2015, 2021, 2000])
    counts = {2015: [100, 200], 2018: [300, 400], 2021: [500, 600]}
    flights = {year: with_tops([0, 50], each) for year, each in counts.items()}
    with pytest.warns(XlidarWarning, match="over a year from every flight"):
        cube = combine(plots, flights, tolerance=1, time="year")
    assert_tops_go_with_profiles(cube)
    np.testing.assert_equal(cube.year.values, [2021, 2021, 2018, 2018, 2015, 2015, 2000])
    np.testing.assert_equal(cube.tree_tops.values[:, 0], [600, 500, 300, 400, 100, 200, np.nan])


@pytest.mark.parametrize("bare", [2015, 2021])
def test_a_flight_without_tree_tops_is_named(bare):
    plots = sites([0, 50], agb=[1.0, 2], year=[2015, 2021], metric=["a", "b"])
    flights = {year: with_tops([0, 50], [100, 200]) for year in (2015, 2021)}
    flights[bare] = flights[bare].drop_dims("metric")
    with pytest.warns(XlidarWarning) as said:
        cube = combine(plots, flights, tolerance=1, time="year")
    assert f"NaN for the flight(s) of {bare}" in str(said[0].message)
    assert "'plot_metric'" in str(said[1].message)
    np.testing.assert_equal(cube.tree_tops.isnull().all("metric").values, cube.year.values == bare)
