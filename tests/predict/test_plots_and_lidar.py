"""Each area's count of plots, and its share of LiDAR."""

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from synthetic_estate import SIDE, SOUTH, WEST, fitted, scanned, survey

import xlidar
from xlidar.predict.all_areas import together

pytestmark = pytest.mark.filterwarnings("ignore::xlidar.XlidarWarning")
QUICK = {"draws": 20, "seed": 0}


def strips(*spans):
    west, east = WEST + np.transpose(spans)
    return geopandas.GeoSeries(shapely.box(west, SOUTH, east, SOUTH + SIDE), crs=32619)


def plots_within(cube, west, east):
    return int(((cube["x"] > WEST + west) & (cube["x"] < WEST + east)).sum())


@pytest.fixture(scope="module")
def fit():
    return fitted(survey())


@pytest.fixture(scope="module")
def grid():
    """With LiDAR over its western 150 m."""
    grid = scanned(16.0).compute()
    return grid.assign(signal=grid["signal"].where(grid["x"] < WEST + 150))


@pytest.mark.parametrize("estimator", ["model", "assisted", "plots"])
def test_overlaps_count_once_in_any_selection_and_on_disk(fit, grid, estimator, tmp_path):
    spans = [(0, 300), (75, 450), (450, 600)]
    areas = fit.aggregate(grid, strips(*spans), estimator=estimator, **QUICK)
    assert areas["plots"].values.tolist() == [plots_within(survey(), *each) for each in spans]
    np.testing.assert_allclose(areas["lidar_share"], [0.5, 0.2, 0], atol=2e-3)
    two = together(areas.isel(area=[0, 1]))
    assert two["plots"].item() == plots_within(survey(), 0, 450)
    assert two["lidar_share"].item() == pytest.approx(1 / 3, abs=2e-3)
    areas.to_netcdf(tmp_path / "areas.nc")
    xr.load_dataset(tmp_path / "areas.nc").lidarbhm.to_table(tmp_path / "areas.csv")
    last = pd.read_csv(tmp_path / "areas.csv").iloc[-1]
    assert (last["plots"], last["lidar_share"]) == pytest.approx((60, 0.25), abs=2e-3)


def test_masked_ground_has_no_part_in_either(fit, grid):
    masked = grid.assign(mask=grid["x"] < WEST + 300, estate=1)
    area = fit.aggregate(masked, "estate", **QUICK)
    assert area["plots"].item() == plots_within(survey(), 0, 300)
    assert area["lidar_share"].item() == pytest.approx(0.5)


def test_a_profile_that_was_fitted_at_the_very_place_counts(fit):
    points = survey()[["x", "y"]].assign(zone=("space", np.arange(60) // 40))
    points["x"] = points["x"] + 5 * (np.arange(60) >= 10)
    np.testing.assert_allclose(fit.aggregate(points, "zone", **QUICK)["lidar_share"], [0.25, 0])


def test_a_change_has_lidar_where_both_dates_do(grid):
    visits = [survey().assign(year=2015), survey().assign(year=2020)]
    visits[1]["agb"] = visits[1]["agb"] + np.random.default_rng(0).normal(10, 3, 60)
    visits[1]["signal"] = np.nan * visits[1]["signal"]
    fit = fitted(xr.concat(visits, "space", data_vars="all"), time="year")
    after = scanned(17.0).compute().assign(year=2020)
    change = fit.change(grid.assign(year=2015), after, strips((0, 600)), **QUICK)
    assert change["plots"].item() == 60
    assert change["lidar_share"].item() == pytest.approx(0.25, abs=2e-3)


@pytest.mark.parametrize(("name", "share"), [("zq95", 1.0), (None, 0.0), ("elevation", np.nan)])
def test_without_profiles_it_goes_by_what_the_covariates_are(grid, name, share):
    cube = survey().assign(zq95=survey()["elevation"])
    fit = fitted(cube, signal=None, covariates=name)
    target = grid.drop_dims("height").assign(zq95=grid["elevation"])
    areas = fit.aggregate(target, strips((0, 300), (300, 600)), **QUICK)
    np.testing.assert_allclose([*areas["lidar_share"], *together(areas)["lidar_share"]], share)


def test_footprints_cover_their_own_ground():
    shots = survey().drop_dims("height").assign(track=("space", np.arange(60) // 10))
    grid = xlidar.grid(strips((0, 600)), resolution=15)
    area = fitted(shots, signal=None).aggregate(grid, strips((0, 600)), **QUICK)
    assert area["lidar_share"].item() == pytest.approx(60 * np.pi * 12.5**2 / SIDE**2, rel=0.15)
