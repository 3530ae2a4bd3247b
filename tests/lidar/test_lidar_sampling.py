"""Bins that are chosen from the data, profiles between the plots, and plots paired with flights."""

from collections import Counter

import clouds
import forest_files
import numpy as np
import pytest
import rioxarray
import xarray as xr
from synthetic_estate import fitted

import xlidar
from xlidar.errors import InputError
from xlidar.lidar.point_clouds.las_files import LasFile


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("survey")
    truth = xlidar.datasets.forest(wall_to_wall=True).isel(x=slice(30), y=slice(30))
    sites = truth.stack(space=("y", "x")).reset_index("space").transpose("space", ...)
    plots = sites.isel(space=np.random.default_rng(0).choice(900, 40, replace=False))
    forest_files.write_table(folder / "plots.csv", plots, "x", "y")
    forest_files.write_stands(folder / "stands.gpkg", truth)
    forest_files.write_tiles(folder / "tiles", truth, plots)
    forest_files.write_canopy(folder / "chm.tif", truth)
    forest_files.write_granule(folder / "granules", sites.isel(space=slice(None, None, 11)))
    return folder


@pytest.fixture
def plots(folder):
    return xlidar.read_plots(folder / "plots.csv", crs=32619)


@pytest.fixture(params=["tiles", "chm.tif"])
def read(request, folder):
    reader = xlidar.read_las if request.param == "tiles" else xlidar.read_chm
    return lambda **options: reader(folder / request.param, **options)


@pytest.mark.parametrize(("scale", "top", "width"), [(1, 42, 2), (0.2, 9, 0.5), (2.5, 108, 4)])
@pytest.mark.filterwarnings("ignore:Energy lies above the top")
def test_bins_follow_the_canopy_and_not_a_stray_return(scale, top, width, tmp_path):
    cloud = clouds.forest().assign(z=lambda cloud: scale * cloud["z"])
    cloud.loc[0, ["z", "classification"]] = 115, 1
    path = clouds.write(tmp_path / "one.laz", cloud)
    plot = xr.Dataset(coords={name: ("space", cloud[name][:1]) for name in "xy"})
    auto, named = (
        xlidar.read_las(path, at=plot.rio.write_crs(32619), radius=60, bins=bins)
        for bins in ("auto", np.arange(0, top + width, width))
    )
    xr.testing.assert_identical(auto, named)


@pytest.mark.filterwarnings("ignore::xlidar.XlidarWarning")
def test_a_grid_gives_the_same_map_in_the_cubes_bins_and_in_its_own(read, plots, folder):
    cube, grid = read(at=plots, bins="auto"), xlidar.grid(folder / "stands.gpkg")
    alike, own = (read(at=grid, bins=bins) for bins in (cube, "auto"))
    np.testing.assert_array_equal(alike["height"], cube["height"])
    fit = fitted(cube)
    # With five returns in a pixel, the rounding of a sum of shares can move a percentile.
    np.testing.assert_allclose(fit.predict(own)["agb_mean"], fit.predict(alike)["agb_mean"], 0.02)


@pytest.mark.filterwarnings("ignore::xlidar.XlidarWarning")
def test_a_satellites_bins_reach_over_its_canopy(folder):
    shots = xlidar.read_gedi(iter([folder / "granules"]), bins="auto", crs=32619)
    assert 10 < shots.sizes["height"] <= 30
    assert shots["above_top"].max() == shots["signal"][:, -1].max() == 0


@pytest.mark.parametrize("crs", [32619, 4326])
def test_spacing_adds_profiles_and_leaves_the_plots_their_own(read, plots, crs):
    plots = plots.lidarbhm.to_crs(crs)
    alone, spaced = (read(at=plots, bins=range(0, 34, 2), spacing=each) for each in (None, 75))
    assert spaced.sizes["space"] == 40 + 6 * 6
    xr.testing.assert_equal(spaced.isel(space=slice(40)), alone)
    between = spaced.isel(space=slice(40, None))
    assert between["agb"].isnull().all()
    again = read(at=between[["x", "y", "spatial_ref"]], bins=alone)
    np.testing.assert_allclose(between["signal"], again["signal"])
    np.testing.assert_allclose(np.diff(between.lidarbhm.to_crs(32619)["x"][:6]), 75)


def test_chosen_bins_and_spacing_read_each_tile_once(folder, plots, monkeypatch):
    counts, returns = Counter(), LasFile.returns

    def counting(file):
        counts[file.path] += 1
        yield from returns(file)

    monkeypatch.setattr(LasFile, "returns", counting)
    xlidar.read_las(folder / "tiles", at=plots, bins="auto", spacing=75)
    assert list(counts.values()) == [1, 1]


def test_plots_that_all_have_too_few_returns_are_told_so(folder, plots):
    with pytest.raises(InputError, match=r"enough returns.*radius=.*min_returns=1"):
        xlidar.read_las(folder / "tiles", at=plots, bins="auto", radius=0.3, min_returns=5)


def test_refusals(read, plots, folder):
    for options, words in [
        ({"at": plots, "spacing": 0.1}, "limit is 1,000,000"),
        ({"at": plots, "spacing": -5}, "positive"),
        ({"at": xlidar.grid(folder / "stands.gpkg"), "spacing": 50}, "not a grid"),
        ({"at": plots, "bins": plots}, "no height"),
    ]:
        with pytest.raises(InputError, match=words):
            read(**{"bins": "auto"} | options)


def test_a_plot_takes_the_flight_within_a_year(read, plots):
    dates = ["2015-10-01", "2015-06-01", "2018-01-01", "2020-08-01"]
    visits = plots.isel(space=[0, 0, 0, 1]).assign(
        year=("space", dates), agb=("space", [1, 2, 3, 4])
    )
    flight = read(at=visits, bins=range(0, 34, 2))
    flights = {2021: flight, "2015-05-15": flight}
    with pytest.warns(xlidar.XlidarWarning, match="1 of 4 plots were measured over a year"):
        cube = xlidar.combine(visits, flights, tolerance=0, time="year")
    is_second, has_profile = cube["x"] == plots["x"][1], cube["signal"][:, 0].notnull()
    rows = np.column_stack([is_second, cube["year"].round(1), cube["agb"].fillna(0), has_profile])
    assert sorted(rows.tolist()) == [
        [0, 2015.4, 2, 1],
        [0, 2015.7, 1, 0],
        [0, 2018, 3, 0],
        [0, 2021, 0, 1],
        [1, 2015.4, 0, 1],
        [1, 2021, 4, 1],
    ]
    for signals, time, words in [
        (flights, None, "need both their dates"),
        (flight, "year", "need both their dates"),
        ({"spring": flight}, "year", "spring is not a date"),
        (flights, "agb", "position 0 has 1"),
        ({2015: flight, 2021: flight.isel(height=slice(9))}, "year", "different bins"),
    ]:
        with pytest.raises(InputError, match=words):
            xlidar.combine(visits, signals, tolerance=0, time=time)


@pytest.mark.filterwarnings("ignore::xlidar.XlidarWarning")
def test_a_young_forest_in_its_own_bins_has_nothing_above_them(plots, folder):
    cube = xlidar.read_chm(folder / "chm.tif", at=plots, bins="auto")
    young = 0.2 * rioxarray.open_rasterio(folder / "chm.tif", mask_and_scale=True).squeeze().load()
    fit, grid = fitted(cube), xlidar.grid(folder / "stands.gpkg")
    alike, own = (xlidar.read_chm(young, at=grid, bins=bins) for bins in (cube, "auto"))
    assert own["height"].max() < cube["height"].max() / 2
    np.testing.assert_allclose(fit.predict(own)["agb_mean"], fit.predict(alike)["agb_mean"], 0.02)


@pytest.mark.parametrize("edges", [[2, 5, 10, 20, 40], [0.5, 2, 4, 6, 8, 40], [0, 40]])
def test_a_cube_gives_its_own_bins_though_its_centres_hide_them(read, plots, edges):
    cube = read(at=plots, bins=edges)
    xr.testing.assert_identical(read(at=plots, bins=cube), cube)
    if len(edges) > 2:
        upper = read(at=plots, bins=cube.isel(height=slice(1, None)))
        xr.testing.assert_identical(upper, read(at=plots, bins=edges[1:]))


@pytest.mark.filterwarnings("ignore::xlidar.XlidarWarning")
def test_booleans_stay_classes_beside_sites_without_a_plot(read, plots):
    plots = plots.assign(old=plots["agb"] > plots["agb"].median(), year=2020)
    spaced = read(at=plots, bins="auto", spacing=75)
    flight = spaced[["signal"]]
    for cube in (
        spaced,
        xlidar.combine(plots, flight, tolerance=0),
        xlidar.combine(plots, {2015: flight, 2020: flight}, tolerance=0, time="year"),
    ):
        assert cube["old"].count() == 40
        mapped = fitted(cube, response="old").predict(flight)
        assert mapped["category"].values.tolist() == [False, True]
        assert mapped["category"].dtype == bool


def test_labelled_subplots_take_the_date_of_profiles_with_any_name(read, plots):
    visits = plots.isel(space=[0, 0, 1]).assign(year=2020.5)
    visits = visits.assign_coords(space=[7, 8, 9], name=("space", ["a", "b", "c"]))
    flight = read(at=plots.isel(space=[0, 1]), bins="auto").rename(signal="waveform")
    cube = xlidar.combine(visits, {2015: flight, 2021: flight}, tolerance=0, time="year")
    assert cube["year"].values.tolist() == [2021, 2021, 2021, 2015, 2015]
    assert cube.coords["name"].values[:3].tolist() == ["a", "b", "c"]
