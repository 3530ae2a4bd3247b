"""The error of the model behind the footprints, in totals."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from gedi_landscapes import PIXEL, blank_grid, image, landscape, shots

import xlidar

pytestmark = pytest.mark.filterwarnings("ignore::xlidar.XlidarWarning")

OPTIONS = {"response": "agbd", "signal": None, "seed": 0, "progress": False}


def shared_sd(areas, name="agbd"):
    return (areas[f"{name}_sd"] * np.sqrt(areas[f"{name}_shared_error_share"])).values


@pytest.fixture(scope="module")
def synthetic():
    """Shots and a grid. The west and the east have models of their own, the east's far worse."""
    land = landscape(seed=4, side=64)
    cube, grid = (
        each.lidarbhm.with_imagery(image(land), resolution=PIXEL).compute()
        for each in (shots(land, apart=6), blank_grid(land))
    )
    middle = land["x"].mean().item()
    slopes = cube["agbd_model_error"]
    by_half = [slopes.where(cube["x"] < middle), 4 * slopes.where(cube["x"] > middle)]
    cube = cube.drop_dims("model_parameter").assign(
        agbd_model_error=xr.concat(by_half, "model_parameter")
    )
    half = (1 + (grid["x"] > middle) + 0 * grid["y"]).transpose("y", "x").astype(int)
    truth = land["agbd"].isel(year=0).values
    expected = [
        times * np.hypot(np.mean(0.25 * np.sqrt(own)), np.mean(0.022 * own))
        for times, own in zip((1, 4), np.hsplit(truth, 2), strict=True)
    ]
    return cube, grid.assign(half=half, all=1 + 0 * half), np.array(expected)


@pytest.fixture(scope="module")
def fit(synthetic):
    return synthetic[0].lidarbhm.fit(covariates="imagery", **OPTIONS)


@pytest.mark.parametrize("estimator", ["model", "assisted", "plots"])
def test_each_area_has_the_error_of_its_own_model(synthetic, fit, estimator):
    _, grid, expected = synthetic
    areas = fit.aggregate(grid, "half", estimator=estimator, draws=200, seed=0)
    np.testing.assert_allclose(shared_sd(areas), expected, rtol=0.25)


def test_it_widens_the_total_and_reaches_the_row_for_all_the_areas(synthetic, fit, tmp_path):
    cube, grid, expected = synthetic
    without = cube.drop_vars("agbd_model_error").lidarbhm.fit(
        covariates="imagery", accept="no-model-error", **OPTIONS
    )
    total, narrow = (each.aggregate(grid, "all", draws=200, seed=0) for each in (fit, without))
    assert shared_sd(total) == pytest.approx(np.linalg.norm(expected) / 2, rel=0.15)
    assert narrow["agbd_shared_error_share"] == 0
    added = np.sqrt(total["agbd_sd"] ** 2 - narrow["agbd_sd"] ** 2)
    assert added.values == pytest.approx(shared_sd(total), rel=0.15)
    fit.aggregate(grid, "half", draws=200, seed=0).lidarbhm.to_table(tmp_path / "halves.csv")
    last = pd.read_csv(tmp_path / "halves.csv").iloc[-1]
    assert last["agbd_shared_error_share"] == pytest.approx(
        total["agbd_shared_error_share"].item(), abs=0.1
    )


def test_it_follows_a_change_of_units_and_is_not_lost_in_silence(synthetic, fit):
    cube, grid, _ = synthetic
    corner = grid.isel(x=slice(16), y=slice(16))
    in_carbon = cube.assign(agbd=("space", 0.47 * cube["agbd"].values))
    carbon = in_carbon.lidarbhm.fit(covariates="imagery", **OPTIONS)
    found = [shared_sd(each.aggregate(corner, "all", draws=100, seed=0)) for each in (fit, carbon)]
    assert found[1] == pytest.approx(0.47 * found[0], rel=0.05)
    with pytest.raises(xlidar.XlidarError, match=r"has lost agbd_model_error.*no-model-error"):
        cube[["agbd", "imagery"]].lidarbhm.fit(covariates="imagery", **OPTIONS)


@pytest.mark.parametrize("estimator", ["model", "assisted", "plots"])
def test_the_real_granules_shots_share_an_error_of_1_85(data_dir, estimator):
    real = xlidar.read_gedi(next(data_dir.glob("gedi_l4a/GEDI04_A_2020*")), crs=32639)
    points = real[["x", "y"]].drop_vars("track").assign(zone=("space", np.ones(321, int)))
    areas = real.lidarbhm.fit(**OPTIONS).aggregate(points, "zone", estimator=estimator, seed=0)
    assert shared_sd(areas) == pytest.approx(1.85, rel=0.03)
    assert areas["agbd_mean"].item() == pytest.approx(35.48, rel=0.05)
