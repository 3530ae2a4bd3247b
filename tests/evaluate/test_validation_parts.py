"""The parts of a validation, on synthetic places and numbers."""

import numpy as np
import pytest
from factor_forests import quick_fit, stands
from landscape import landscape, on_tracks, survey

from xlidar.evaluate import left_out
from xlidar.evaluate.area_coverage import check_areas
from xlidar.evaluate.close_plots import close_plots
from xlidar.evaluate.weights import tilted


def test_clusters_are_found_in_any_order():
    rng = np.random.default_rng(0)
    centres = 700 * np.argwhere(np.ones((4, 4))) + rng.uniform(0, 200, (16, 2))
    cluster = rng.permutation(np.repeat(np.arange(16), 5))
    found = close_plots(centres[cluster] + rng.uniform(0, 60, (80, 2)), folds=5)
    assert ((found[:, None] == found) == (cluster[:, None] == cluster)).all()


@pytest.mark.parametrize(("rows", "step"), [(10, 100), (6, 1_000), (1, 1)], ids=str)
def test_a_grid_and_transects_are_no_clusters(rows, step):
    xy = np.argwhere(np.ones((rows, 40))) * (float(step), 100.0)
    assert len(np.unique(close_plots(xy, folds=5))) == len(xy)


def test_patches_of_many_footprints_are_no_clusters():
    patch = 10.0 * np.argwhere(np.ones((3, 20)))
    xy = np.vstack([patch + corner for corner in 2_000 * np.argwhere(np.ones((3, 3)))])
    assert len(np.unique(close_plots(xy, folds=5))) == len(xy)


def test_weights_reach_a_wanted_mean_but_keep_enough_sites():
    values = np.random.default_rng(0).normal(size=100)
    even = np.ones(100)
    near = tilted(even, values, -0.2)
    assert np.average(values, weights=near) == pytest.approx(-0.2, abs=0.02)
    assert near.sum() == pytest.approx(100)
    far = tilted(even, values, 5.0)
    assert 80 <= far.sum() ** 2 / (far**2).sum() < 84


def accused(true_sd, shared, count, trials=200):
    """How often areas are called too narrow. Each six of them have so much error in common."""
    rng = np.random.default_rng(0)
    area = np.repeat(np.arange(count), 4)
    verdicts = []
    for _ in range(trials):
        common = rng.normal(size=(count // 6, 1, 101)).repeat(6, axis=0)
        values = np.sqrt(shared) * common + np.sqrt(1 - shared) * rng.normal(size=common.shape)
        drawn, truth = values[area, :, 1:], true_sd * values[area, :, :1]
        verdicts.append(check_areas(area, area // 6, drawn, truth, 0.95).too_narrow)
    return np.mean(verdicts)


def test_honest_areas_are_seldom_accused_even_if_they_are_not_independent():
    assert accused(1.0, shared=0.0, count=24) <= 0.03
    assert accused(1.0, shared=0.9, count=96) <= 0.03


def test_intervals_half_as_wide_as_they_should_be_are_accused():
    assert accused(2.0, shared=0.0, count=24) > 0.85


def test_too_few_areas_tell_nothing():
    area = np.repeat(np.arange(9), 4)
    drawn = np.random.default_rng(0).normal(size=(36, 1, 100))
    found = check_areas(area, area, drawn, np.full((36, 1, 1), 50.0), 0.95)
    assert np.isnan(found.coverage)
    assert found[1:] == (9, False)


def means_without_the_first_fold(fit, fold):
    data = fit._data
    rows = np.flatnonzero(fold == 0)
    reduced = next(left_out.Division.of(data, fold).models(data, rows))
    predictor = reduced.model.predictor(reduced.draws, 10)
    places = data.model.sites[rows].only_places()
    each = (left_out.distributions(predictor, own)[0] for own in (places, places.without_signal()))
    return np.array([own.moments(data.model.link)[0].mean(axis=2)[0] for own in each])


def test_a_fold_is_predicted_nearly_as_by_a_fit_without_it():
    ds = stands(100).sortby("y")  # as a fit orders its sites
    fold = (ds["x"] // 167).values.astype(int)
    ds["agb"] = ds["agb"] * np.where(fold == 0, 1.3, 1.0)  # which no other fold can know
    fit = quick_fit(ds, residual_process=False)
    held = ds.isel(space=fold == 0)
    refit = quick_fit(ds.isel(space=fold > 0), residual_process=False)
    wanted = refit.predict(held)["agb_mean"].values
    seen = fit.predict(held)["agb_mean"].values
    found = means_without_the_first_fold(fit, fold)[0]
    assert abs(found.mean() - wanted.mean()) < 0.25 * abs(seen.mean() - wanted.mean())


def test_the_trend_between_the_lidar_forgets_a_fold():
    """A covariate tells where the fold is, so a trend that had seen it would know its level."""
    whole = landscape()
    ds = whole.isel(space=on_tracks(whole))
    ds = ds.assign(agb=ds["agb"] + 300 * (ds["x"] // 120 == 2), east=ds["x"].variable)
    fit = quick_fit(ds, signal=None, covariates="east", trend="learned")
    sites = fit._data.model.sites
    fold = (sites.xy[:, 0] // 120 - 2).astype(int) % 6
    found = means_without_the_first_fold(fit, fold)[1]
    assert found.mean() == pytest.approx(sites.response[fold > 0].mean(), abs=40)


def test_far_sites_of_a_large_fit_are_thinned_with_little_effect(monkeypatch):
    whole = landscape()
    fit = quick_fit(survey(whole, on_tracks(whole))[0], covariates="green")
    xy = fit._data.model.sites.xy
    fold = np.where(xy.max(axis=1) < 150, 0, 1 + np.arange(len(xy)) % 5)
    full = means_without_the_first_fold(fit, fold)
    monkeypatch.setattr(left_out, "_FARTHER_SITES", 60)
    thinned = means_without_the_first_fold(fit, fold)
    assert 0 < np.abs(thinned - full)[1].mean() < 0.05 * full[1].mean()
