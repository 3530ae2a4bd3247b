"""Stands, strata and clusters as groups, as users meet them."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from factor_forests import quick_fit, with_more_responses
from numpy.testing import assert_allclose
from stand_estates import covers, estate, in_strips, outlines, stand_means, survey

import xlidar
from xlidar.errors import InputError


@pytest.fixture(scope="module")
def grid():
    return estate()


@pytest.fixture(scope="module")
def plots(grid):
    """The last stand has none."""
    sites = survey(grid)
    return sites.isel(space=sites["stand"] < 15)


@pytest.fixture(scope="module")
def fit(plots):
    return quick_fit(plots, groups="stand")


def test_offsets_bring_stands_nearer_the_truth_and_their_intervals_hold(grid, plots, fit):
    truth = stand_means(grid)
    knowing, unknowing = (
        each.aggregate(grid, "stand", draws=200, seed=0) for each in (fit, quick_fit(plots))
    )
    errors = [np.abs(each["agb_mean"].values - truth)[:15].mean() for each in (knowing, unknowing)]
    assert errors[0] < 0.7 * errors[1]
    assert covers(knowing, truth).sum() >= 14
    assert covers(unknowing, truth).sum() >= 14


def test_a_stand_with_no_plot_has_a_wider_interval(grid, fit):
    areas = fit.aggregate(grid, "stand", draws=200, seed=0)
    relative = (areas["agb_sd"] / areas["agb_mean"]).values
    assert relative[15] > 1.8 * np.median(relative)


def test_polygons_that_the_fit_did_not_know_keep_the_maps_mean_but_are_not_falsely_sure(
    grid, plots
):
    fit = quick_fit(plots)
    areas = fit.aggregate(grid, outlines(), draws=400, seed=0)
    mapped = stand_means(fit.predict(grid).compute().assign(stand=grid["stand"]), "agb_mean")
    assert_allclose(areas["agb_mean"], mapped, rtol=0.02)
    plain = fit.sample(grid, draws=400, seed=0)["agb"].groupby(grid["stand"]).mean().std("draw")
    assert (areas["agb_sd"].values / plain.values).mean() > 1.4


def test_stands_keep_their_allowance_beside_finer_groups_and_overlapping_areas(grid, plots):
    def quarter(ds):
        return ds.assign(quarter=ds["x"] // 60 + 100 * (ds["y"] // 60))

    fit = quick_fit(plots)
    expected = fit.aggregate(grid, outlines(), draws=300, seed=0)["agb_sd"].mean().item()
    finer = quick_fit(quarter(plots), groups="quarter")
    found = finer.aggregate(quarter(grid), outlines(), draws=300, seed=0)
    assert covers(found, stand_means(grid)).sum() >= 14
    both = [*outlines(), *outlines(8).scale(0.5, 0.5, origin=(0, 0))]
    found = fit.aggregate(grid, both, draws=300, seed=0)["agb_sd"][:16]
    assert found.mean() == pytest.approx(expected, rel=0.15)


def test_zones_are_known_as_the_fits_groups_however_they_are_spelled(grid, plots, fit):
    as_text = quick_fit(plots.assign(stand=plots["stand"].astype(str)), groups="stand")
    found, expected = (each.aggregate(grid, "stand", draws=50, seed=0) for each in (as_text, fit))
    assert_allclose(found["agb_sd"], expected["agb_sd"])


def test_the_fits_own_stands_as_polygons_are_not_counted_twice(grid, fit):
    zones = fit.aggregate(grid, "stand", draws=400, seed=0)
    assert_allclose(fit.aggregate(grid, outlines(), draws=400, seed=0)["agb_sd"], zones["agb_sd"])
    alone = fit.aggregate(grid, outlines()[5:6], draws=400, seed=0)
    assert alone["agb_sd"].item() == pytest.approx(zones["agb_sd"][5].item(), rel=0.15)


def test_stands_that_the_target_does_not_label_still_share_an_offset(grid, fit):
    with pytest.warns(xlidar.XlidarWarning, match="The target has no stand"):
        areas = fit.aggregate(grid.drop_vars("stand"), outlines(), draws=200, seed=0)
    assert (areas["agb_sd"] > 0.12 * areas["agb_mean"]).all()
    assert covers(areas, stand_means(grid)).sum() >= 14


def test_a_new_label_is_shared_and_a_missing_one_is_a_group_of_its_own(grid, fit):
    corner = grid.isel(x=slice(6), y=slice(6))
    new, missing = (corner.assign(stand=label) for label in ("new", np.nan))
    xr.testing.assert_allclose(
        *(fit.predict(each)[["agb_mean", "agb_sd"]] for each in (new, missing))
    )
    sds = [
        fit.sample(each, draws=300, seed=0)["agb"].mean(["x", "y"]).std() for each in (new, missing)
    ]
    assert sds[0] > 2 * sds[1]


@pytest.mark.parametrize("seed", [0, 1])
def test_a_strip_speaks_for_its_own_stand_and_not_for_the_one_beside_it(seed):
    """Most plots have no LiDAR, so they must be given their own stand's features too."""
    whole = estate(offsets=0.02, bare=(1, 6, 8), seed=seed)
    grid, truth = in_strips(whole), stand_means(whole)
    knowing, unknowing = (
        quick_fit(survey(grid), groups=groups).aggregate(grid, "stand", draws=200, seed=0)
        for groups in ("stand", ())
    )
    errors = [np.abs(each["agb_mean"].values - truth).mean() for each in (knowing, unknowing)]
    assert errors[0] < min(0.06 * truth.mean(), 0.4 * errors[1])
    assert covers(knowing, truth).sum() >= 14
    assert (knowing["agb_lower"][truth == 0] == 0).all()


def test_a_harvest_stays_in_its_stand():
    dates = [estate(offsets=0.02, bare=bare) for bare in ((), (5, 10))]
    grids = [in_strips(each).assign(year=2015 + 6 * at) for at, each in enumerate(dates)]
    cube = xr.concat([survey(each) for each in grids], "space", data_vars="all")
    cube["signal"] = cube["signal"] * np.random.default_rng(0).normal(1, 0.01, cube["signal"].shape)
    fit = quick_fit(cube, groups="stand", time="year")
    found = fit.change(*grids, "stand", draws=200, seed=0)
    truth = stand_means(dates[1]) - stand_means(dates[0])
    assert_allclose(found["agb_change_mean"], truth, atol=0.15 * abs(truth).max())
    assert covers(found, truth, "agb_change").all()
    labelled_once = fit.change(grids[0].drop_vars("stand"), grids[1])
    xr.testing.assert_allclose(labelled_once, fit.change(*grids))


def test_strata_that_were_sampled_unevenly_do_not_bias_the_total():
    grid = estate(offsets=0.0)
    is_dense = grid["stand"].isin([0, 6, 9, 15])
    grid = grid.assign(stratum=is_dense, agb=grid["agb"] * xr.where(is_dense, 1.3, 1.0))
    sites = survey(grid, plots=400)
    sites = sites.isel(space=sites["stratum"] | (np.arange(400) % 12 == 0))
    found = quick_fit(sites, groups=["stratum", "stand"]).predict(grid)["agb_mean"]
    assert found.mean() == pytest.approx(grid["agb"].mean().item(), rel=0.03)


def test_a_map_depends_neither_on_chunks_nor_on_saving(tmp_path):
    grid = in_strips(estate())
    fit = quick_fit(survey(grid), groups="stand", plot_area=300)
    fit.save(tmp_path / "fit.zarr")
    grid["stand"] = grid["stand"].where(grid["stand"] != 3).where(grid["stand"] != 4, 99)
    again = xlidar.load(tmp_path / "fit.zarr").predict(grid.chunk(x=7), chunks=5)
    xr.testing.assert_allclose(again, fit.predict(grid), rtol=1e-4)
    assert again.attrs["xlidar_fit"] == fit.predict(grid).attrs["xlidar_fit"]


def test_pixels_far_smaller_than_the_plots_are_warned_of(grid, plots):
    with pytest.warns(xlidar.XlidarWarning, match="too high. Pixels of 50 m avoid that"):
        quick_fit(plots, plot_area=2500).predict(grid)


SPELLINGS = {
    "text": lambda labels: np.array([f"stand {99 - each}" for each in labels]),
    "mixed": lambda labels: np.array(
        [(int, float, " {} ".format)[at % 3](each) for at, each in enumerate(labels)], object
    ),
    "fractions": lambda labels: 1_234_567 + labels / 100,
    "long ids": lambda labels: labels + 2**60,
    "categorical": lambda labels: pd.Categorical(labels + 2**60),
}


@pytest.mark.parametrize("spell", SPELLINGS.values(), ids=SPELLINGS)
def test_the_spelling_of_labels_changes_nothing(grid, plots, fit, spell):
    target = survey(grid, plots=40, seed=1)
    cube, points = (ds.assign(stand=("space", spell(ds["stand"].values))) for ds in (plots, target))
    found = quick_fit(cube, groups="stand").predict(points)
    expected = fit.predict(target)
    assert_allclose(found["agb_mean"], expected["agb_mean"])
    assert_allclose(found["agb_sd"], expected["agb_sd"])


@pytest.mark.parametrize("count", [1, 80])
def test_one_group_for_all_or_for_each_is_as_good_as_none(count):
    grid = estate(offsets=0.0)
    cube = survey(grid).assign(stand=("space", np.arange(80) % count))
    target = grid.assign(stand=0 if count == 1 else np.nan, whole=1)
    found, plain = (
        quick_fit(cube, groups=groups).aggregate(target, "whole", draws=400, seed=0)
        for groups in ("stand", ())
    )
    assert abs(found["agb_mean"] - plain["agb_mean"]) < 0.5 * plain["agb_sd"]
    assert 0.7 < found["agb_sd"] / plain["agb_sd"] < 1.3


@pytest.mark.parametrize("count", [1, 2])
def test_the_prior_of_few_groups_does_not_raise_the_mean_of_a_new_one(count):
    grid = estate(offsets=0.0)
    cube = survey(grid).assign(stand=("space", np.arange(80) % count))
    fit = quick_fit(cube, groups="stand", draws=400)
    new, known = (fit.predict(grid.assign(stand=each))["agb_mean"].mean() for each in (9, 0))
    assert new == pytest.approx(known.values, rel=0.012)


def test_several_responses_have_offsets_that_go_together(grid, plots):
    fit = quick_fit(with_more_responses(plots), response=["agb", "volume"], groups="stand")
    areas = fit.aggregate(grid, "stand", draws=200, seed=0).sel(area=15)
    assert np.corrcoef(areas["agb_draws"], areas["volume_draws"])[0, 1] > 0.95
    assert areas["volume_sd"].item() == pytest.approx(1.9 * areas["agb_sd"].item(), rel=0.15)


@pytest.mark.parametrize(
    ("groups", "cause"),
    [
        ("owner", "no 'owner'"),
        ("agb", "agb is the response"),
        (["stand", "stand"], "different names"),
        ("blank", "blank is missing at every site"),
        ("signal", "signal must lie along"),
        ("lists", "labels of lists must be numbers or text"),
        (3, "takes the names"),
    ],
)
def test_groups_that_cannot_be_are_refused_by_name(plots, groups, cause):
    lists = pd.Series([[each] for each in plots["stand"].values]).to_numpy()
    cube = plots.assign(blank=np.nan * plots["agb"], lists=("space", lists))
    with pytest.raises(InputError, match=cause):
        quick_fit(cube, groups=groups)
