"""The design-based estimators refuse a design that would make them wrong, and no other."""

import os
from pathlib import Path

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from scipy import stats
from scipy.spatial import KDTree
from synthetic_estate import SIDE, SOUTH, WEST, fitted, profiles, survey

import xlidar
from xlidar.errors import InputError
from xlidar.predict import map_at_plots
from xlidar.predict.all_areas import together
from xlidar.predict.unnamed_clusters import are_evident, bunches

pytestmark = pytest.mark.filterwarnings("ignore::xlidar.XlidarWarning")
CORNER = np.array([WEST, SOUTH])


def boxes(corners, width=SIDE, height=SIDE):
    west, south = (CORNER + corners).T
    return geopandas.GeoSeries(shapely.box(west, south, west + width, south + height), crs=32619)


ESTATE = boxes([(0, 0)])
LATTICE = 50 + 140 * np.argwhere(np.ones((4, 4)))[:15]
CLUSTER = np.arange(60) // 4


def placed(xy, **labels):
    """A synthetic survey of 60 plots, moved to those metres from the estate's corner."""
    x, y = (CORNER + xy).T
    cube = survey().assign_coords(x=("space", x), y=("space", y))
    return cube.assign({name: ("space", each) for name, each in labels.items()})


def in_clusters(width=15, **labels):
    return placed(LATTICE[CLUSTER] + np.random.default_rng(0).uniform(0, width, (60, 2)), **labels)


def estimate(fit, areas=ESTATE, **options):
    grid = xlidar.grid(areas, resolution=15)
    return together(fit.aggregate(grid, areas, **{"estimator": "plots"} | options))


def alone(cube, **options):
    return fitted(cube.drop_dims("height"), signal=None, **options)


@pytest.mark.parametrize("estimator", ["plots", "assisted"])
def test_clusters_show_by_their_places_and_the_refusal_finds_their_column(estimator):
    fit = alone(in_clusters(site=CLUSTER))
    with pytest.raises(InputError, match=r"15 tight clusters.*Pass clusters='site'"):
        estimate(fit, estimator=estimator)
    assert estimate(fit, estimator=estimator, clusters="site")["plots"] == 60


def test_clusters_with_no_column_are_refused_at_points_too_unless_that_is_accepted():
    cube = in_clusters(estate=np.ones(60))
    fit = alone(cube)
    with pytest.raises(InputError, match="a column that names it, fit again"):
        fit.aggregate(cube[["estate"]], "estate", estimator="plots")
    found = estimate(fit, accept="independent-plots")
    assert found["agb_sd"].item() == pytest.approx(stats.sem(cube["agb"].values))


@pytest.mark.parametrize(
    ("labels", "column"),
    [
        ({"ClusterID": CLUSTER}, "ClusterID"),
        ({"plot_id": CLUSTER, "subplot": np.arange(60) % 4}, "plot_id"),
    ],
)
def test_clusters_show_by_their_names_even_without_coordinates(labels, column):
    cube = in_clusters(estate=np.ones(60), **labels).drop_vars(["x", "y", "spatial_ref"])
    with pytest.raises(InputError, match=f"clusters='{column}'"):
        alone(cube).aggregate(cube[["estate"]], "estate", estimator="plots")


def test_lines_of_plots_and_plots_in_scattered_woods_are_no_clusters():
    cruise = placed((15, 100) + np.argwhere(np.ones((20, 3))) * (30, 200))
    assert estimate(alone(cruise))["plots"] == 60
    assert estimate(alone(in_clusters(30)), boxes(LATTICE, 30, 30))["plots"] == 60


def test_zones_and_strata_show_how_much_ground_the_plots_had():
    fit = alone(in_clusters(30, kind=np.full(60, "wood")))
    grid = xlidar.grid(ESTATE, resolution=10)
    in_wood = ((grid["y"] - SOUTH - 50) % 140 < 30) & ((grid["x"] - WEST - 50) % 140 < 30)
    grid = grid.assign(estate=1, kind=xr.where(in_wood, "wood", "")).chunk(30)
    with pytest.raises(InputError, match="tight clusters"):
        fit.aggregate(grid, "estate", estimator="plots")
    assert fit.aggregate(grid, "kind", estimator="plots")["plots"].item() == 60
    assert fit.aggregate(grid, ESTATE, estimator="plots", strata="kind")["plots"].item() == 60


@pytest.mark.parametrize("count", [12, 30, 200])
def test_random_samples_are_not_bunched(count):
    samples = np.random.default_rng(count).random((100, count, 2))
    assert not any(are_evident(bunches(xy, count // 2)) for xy in samples)


def with_bare_plots_blank():
    cube = survey()
    is_bare = cube["x"] > WEST + 450
    cube["signal"].values[is_bare] = profiles(0.0)
    return cube.assign(agb=cube["agb"].where(~is_bare)), int(is_bare.sum())


@pytest.mark.parametrize("has_id", [True, False])
@pytest.mark.parametrize("make", [fitted, alone])
def test_blank_plots_are_refused_where_they_lie(make, has_id, tmp_path):
    cube, blank = with_bare_plots_blank()
    make(cube if has_id else cube.drop_vars("plot_id")).save(tmp_path / "fit.zarr")
    fit = xlidar.load(tmp_path / "fit.zarr")
    with pytest.raises(InputError, match=f"agb is blank at {blank} plot.*accept='blank-plots'"):
        estimate(fit)
    assert estimate(fit, accept="blank-plots")["plots"] == 60 - blank
    assert estimate(fit, boxes([(0, 0)], 450))["plots"] == 60 - blank


def test_sites_that_only_have_lidar_are_no_blank_plots():
    cube = survey()
    is_plot = xr.DataArray(np.arange(60) < 40, dims="space")
    cube = cube.assign(agb=cube["agb"].where(is_plot), plot_id=cube["plot_id"].where(is_plot))
    for each in cube, cube.drop_vars("plot_id"):
        assert estimate(fitted(each))["plots"] == 40


def test_one_of_several_responses_may_be_blank_only_at_random():
    cube = survey()
    volume = 2 * cube["agb"] + np.random.default_rng(0).normal(0, 9, 60)
    both = {"response": ["agb", "volume"]}
    subsample = cube.assign(volume=volume.where(np.arange(60) % 3 > 0))
    assert estimate(alone(subsample, **both))["volume_plots"] == 40
    with pytest.raises(InputError, match="volume is blank at"):
        estimate(alone(cube.assign(volume=volume.where(cube["agb"] > 90)), **both))


def test_tracks_are_clusters_unasked_and_one_gives_no_estimate():
    grid = xlidar.grid(ESTATE, resolution=30)
    fit = alone(survey().assign(track=("space", np.arange(60) // 10)))
    found = fit.aggregate(grid, ESTATE, estimator="plots")
    assert found.attrs["clusters"] == "track"
    means = survey()["agb"].values.reshape(6, 10).mean(axis=1)
    assert found["agb_sd"].item() == pytest.approx(stats.sem(means))
    fit = alone(survey().assign(track=("space", np.full(60, "beam 1"))))
    for estimator in "plots", "assisted":
        found = fit.aggregate(grid, ESTATE, estimator=estimator)
        assert found["agb_mean"].isnull().all()
        assert found["reason"].item() == "1 track(s), and at least 2 are needed"


def test_the_fewer_folds_of_many_plots_give_nearly_the_same_estimate(monkeypatch):
    fit = fitted(in_clusters(site=CLUSTER))
    grid = xlidar.grid(ESTATE, resolution=30)
    options = {"estimator": "assisted", "clusters": "site"}
    twenty = fit.aggregate(grid, ESTATE, **options)
    monkeypatch.setattr(map_at_plots, "_PLOTS_IN_PASSES", 0)
    four = fit.aggregate(grid, ESTATE, **options)
    assert 0 < abs(four["agb_mean"] - twenty["agb_mean"]) < 0.5 * twenty["agb_sd"]
    np.testing.assert_allclose(four["agb_sd"], twenty["agb_sd"], rtol=0.2)


@pytest.mark.skipif("XLIDAR_DATA" not in os.environ, reason="needs the real data")
def test_the_whole_of_vercors_has_an_estimate_though_most_stands_have_none():
    folder = Path(os.environ["XLIDAR_DATA"]) / "vercors"
    table = pd.read_csv(folder / "plots.csv")
    plots = xlidar.read_plots(folder / "plots.csv", crs=2154)
    fit = fitted(plots, response="G_m2_ha", signal=None)
    stands = geopandas.read_file(folder / "ForestMask.shp")
    grid = xlidar.grid(stands, resolution=90)
    # The strata's outlines are not published, so each pixel takes that of the nearest plot.
    centres = np.stack(np.meshgrid(grid["x"], grid["y"]), axis=-1)
    nearest = KDTree(table[["X", "Y"]]).query(centres)[1]
    grid["stratum"] = ("y", "x"), table["stratum"].to_numpy(object)[nearest]
    options = {"estimator": "plots", "strata": "stratum", "clusters": "cluster_id"}
    areas = fit.aggregate(grid, stands, **options)
    assert areas["G_m2_ha_mean"].isnull().sum() > 70
    whole, one = together(areas), fit.aggregate(grid, stands.dissolve(), **options)
    for name in "plots", "G_m2_ha_mean", "G_m2_ha_sd":
        assert whole[name].item() == pytest.approx(one[name].item(), rel=0.01)
