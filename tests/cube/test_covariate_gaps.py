"""Places that lack some bands, or have a class that no fitted site has. All data are synthetic."""

import numpy as np
import pytest
import xarray as xr
from factor_forests import stands
from gedi_landscapes import PIXEL, blank_grid, dated, image, landscape, shots

import xlidar
from xlidar.models.filled_covariates import CovariateFiller

pytestmark = pytest.mark.filterwarnings("ignore::xlidar.XlidarWarning")

OPTIONS = {"response": "agbd", "signal": None, "method": "laplace", "seed": 0, "progress": False}


@pytest.fixture(scope="module")
def land():
    return landscape(seed=3, side=64)


def places(land, scene):
    both = shots(land, apart=8), blank_grid(land)
    return [each.lidarbhm.with_imagery(scene, resolution=PIXEL).compute() for each in both]


def without_model_error(cube):
    return cube.assign(agbd=cube["agbd"].drop_attrs()).drop_dims("model_parameter")


def test_missing_covariates_get_their_mean_given_the_others():
    rng = np.random.default_rng(0)
    values = 50 + rng.standard_normal((4000, 5)) @ rng.standard_normal((5, 5)) * [1, 10, 1, 100, 1]
    design = np.column_stack([np.ones(4000), values])
    is_missing = rng.random((30, 5)) < 0.4
    gapped = np.where(np.pad(is_missing, ((0, 0), (1, 0))), np.nan, design[:30])
    found = CovariateFiller.learn(design)(gapped)[:, 1:]
    mean, covariance = values.mean(axis=0), np.cov(values.T)
    for row, filled, lacks in zip(values, found, is_missing, strict=False):
        weights = covariance[np.ix_(lacks, ~lacks)] @ np.linalg.inv(covariance[~lacks][:, ~lacks])
        expected = mean[lacks] + weights @ (row - mean)[~lacks]
        assert (abs(filled[lacks] - expected) < 0.05 * values.std(axis=0)[lacks]).all()
        np.testing.assert_array_equal(filled[~lacks], row[~lacks])


@pytest.mark.parametrize("trend", ["learned", "regression"])
@pytest.mark.parametrize("hidden", [["B4", "B11"], ["B4", "B8", "B11"]])
def test_a_cloud_is_mapped_with_wider_intervals_that_hold(land, trend, hidden):
    is_cloud = (land["y"] // 400 + land["x"] // 400) % 2 == 0
    cube, grid = places(land, image(land))
    cloudy = places(land, image(land).where(~(is_cloud & land["band"].isin(hidden))))[1]
    fit = without_model_error(cube).lidarbhm.fit(covariates="imagery", trend=trend, **OPTIONS)
    clear = fit.predict(grid).compute()
    with pytest.warns(xlidar.XlidarWarning, match="lack some bands"):
        found = fit.predict(cloudy).compute()
    assert found["agbd_mean"].notnull().all()
    assert found["agbd_sd"].where(is_cloud).mean() > 1.15 * clear["agbd_sd"].where(is_cloud).mean()
    truth = land["agbd"].isel(year=0)
    is_held = (found["agbd_lower"] <= truth) & (truth <= found["agbd_upper"])
    assert is_held.where(is_cloud).mean() > 0.9

    zone = is_cloud.transpose("y", "x").variable + 1
    totals = [
        fit.aggregate(each.assign(zone=zone), "zone", draws=100, seed=0) for each in (grid, cloudy)
    ]
    np.testing.assert_array_equal(totals[0]["hectares"], totals[1]["hectares"])
    assert totals[1]["agbd_sd"][1] > 1.15 * totals[0]["agbd_sd"][1]


def test_shots_under_a_cloud_are_fitted_and_inform_the_map_there(land, tmp_path):
    is_cloud = land["x"] < land["x"].quantile(0.35)
    cube, grid = places(land, image(land).where(~is_cloud))
    cube.lidarbhm.fit(covariates="imagery", **OPTIONS).save(tmp_path / "fit.zarr")
    fit = xlidar.load(tmp_path / "fit.zarr")
    assert fit.residuals().sizes["space"] == cube.sizes["space"]
    plain = cube.lidarbhm.fit(**OPTIONS)
    errors = [each.predict(grid)["agbd_mean"] - land["agbd"].isel(year=0) for each in (fit, plain)]
    with_cloud, without_imagery = (np.sqrt((each**2).where(is_cloud).mean()) for each in errors)
    assert with_cloud < 1.05 * without_imagery


def test_between_the_lidar_a_missing_band_widens_too_and_the_joint_model_leaves_it_out():
    ds = stands(300)
    noise = np.random.default_rng(0).standard_normal((300, 2))
    ds["bands"] = ("space", "band"), noise + np.outer(ds["agb"] / ds["agb"].std(), [4, 0])
    ds = ds.assign_coords(band=["red", "blue"])
    options = {"covariates": "bands", "method": "laplace", "seed": 0, "progress": False}
    target = ds[["bands", "x", "y"]].assign_coords(x=ds["x"] + 20)
    gapped = target.assign(bands=target["bands"].where(ds["band"] == "blue"))
    fit = ds.lidarbhm.fit(**options)
    assert fit.predict(gapped)["agb_sd"].mean() > 1.2 * fit.predict(target)["agb_sd"].mean()
    assert fit.predict(target.assign(bands=np.nan * target["bands"]))["agb_mean"].isnull().all()
    joint = ds.isel(space=slice(60)).lidarbhm.fit(model="joint", height_knots=3, **options)
    assert joint.predict(gapped)["agb_mean"].isnull().all()


@pytest.fixture(scope="module")
def with_cover(land):
    cube = shots(land, apart=8)
    cube["cover"] = xr.where(cube["is_forest"], "forest", "field")
    cover = np.where(land["is_forest"], "forest", "field").astype("U6")
    return cube.lidarbhm.fit(covariates="cover", **OPTIONS), cover


def test_a_class_that_no_footprint_has_is_mapped_wider_and_totalled(land, with_cover):
    fit, cover = with_cover
    with_scrub = np.where(np.arange(64) < 10, "scrub", cover)
    known, new = (
        blank_grid(land).assign(cover=(("y", "x"), each), zone=(("y", "x"), np.ones((64, 64), int)))
        for each in (cover, with_scrub)
    )
    with pytest.warns(xlidar.XlidarWarning, match=r"640 place.* class of cover that no fitted"):
        total = fit.aggregate(new, "zone", draws=100, seed=0)
    assert total["hectares"].item() == pytest.approx(256, rel=0.01)
    sds = [fit.predict(each)["agbd_sd"][:, :10].mean() for each in (known, new)]
    assert sds[1] > sds[0]


def test_classes_that_are_misspelled_or_mostly_unseen_are_refused(land, with_cover):
    fit, cover = with_cover
    misspelled = np.where(np.arange(64) < 10, "Forest", cover)
    with pytest.raises(xlidar.XlidarError, match="Spell each class"):
        fit.predict(blank_grid(land).assign(cover=(("y", "x"), misspelled)))
    recoded = blank_grid(land).assign(cover=(("y", "x"), np.where(cover == "forest", "10", "40")))
    with pytest.raises(xlidar.XlidarError, match=r"most of the target.*unseen-classes"):
        fit.predict(recoded)
    assert fit.predict(recoded, accept="unseen-classes")["agbd_mean"].notnull().all()
    water = np.where(np.arange(64) < 50, "water", cover)
    masked = blank_grid(land).assign(cover=(("y", "x"), water), mask=(("y", "x"), water != "water"))
    assert fit.predict(masked)["agbd_mean"].count() == 14 * 64


def test_a_total_under_much_cloud_is_neither_surer_nor_far_less_sure_than_with_no_imagery(land):
    cube, grid = places(land, image(land).where(land["x"] > land["x"].quantile(0.7)))
    grid["all"] = ("y", "x"), np.ones((64, 64), int)
    cube = without_model_error(cube)
    fits = (cube.lidarbhm.fit(covariates=each, **OPTIONS) for each in ("imagery", ()))
    cloudy, plain = (each.aggregate(grid, "all", draws=100, seed=0)["agbd_sd"] for each in fits)
    assert 0.8 * plain < cloudy < 3 * plain


def test_change_under_a_cloud_at_both_dates_is_as_unsure_as_with_no_imagery():
    land = landscape(seed=8, side=56, cleared=0.2)
    clear, *_ = dated(land, apart=8)
    land["bands"] = land["bands"].where(land["x"] > land["x"].median())
    _, *dates = dated(land, apart=8)
    hidden = (land["stand"] + 1).where(land["x"] < land["x"].median() - 100, 0).variable
    before, after = (each.compute().assign(zone=hidden, mask=hidden > 0) for each in dates)
    fits = (clear.lidarbhm.fit(covariates=each, time="year", **OPTIONS) for each in ("imagery", ()))
    changes = (each.change(before, after, "zone", draws=100, seed=0) for each in fits)
    cloudy, plain = (each["agbd_change_sd"].mean() for each in changes)
    assert 0.8 * plain < cloudy < 2 * plain
