"""Plans on synthetic cubes, against dense algebra and real refits."""

from dataclasses import replace

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from factor_forests import quick_fit, stands
from fixed_fits import fixed_fit
from scipy.spatial.distance import cdist
from small_problems import TRUTH, small_cube

import xlidar
from xlidar.errors import InputError
from xlidar.evaluate import planning
from xlidar.evaluate.candidates import Candidates
from xlidar.evaluate.dense_kriging import DenseKriging
from xlidar.models.sites import Places

pytestmark = pytest.mark.filterwarnings("ignore:.*unlike anything fitted")
FIRST = 40


@pytest.fixture(scope="module")
def forest():
    return stands(400).rio.write_crs(32619)


@pytest.fixture(scope="module")
def factor_fit(forest):
    return quick_fit(forest.isel(space=slice(FIRST)), covariates="slope", draws=500)


@pytest.fixture(scope="module")
def pool(forest):
    return forest.isel(space=slice(FIRST, None))


def grid_of(side):
    centres = (np.arange(side) + 0.5) * 1000 / side
    grid = xr.Dataset(coords={"y": centres[::-1], "x": centres})
    grid["slope"] = 10 + 5 * np.sin(grid["x"] / 90) * np.cos(grid["y"] / 70)
    grid["stand"] = xr.where(grid["x"] < 500, "west", "east")
    return grid.assign(mask=grid["x"] + grid["y"] < 1400).rio.write_crs(32619)


def sd_of_mean(fit, candidates):
    return fit.aggregate(candidates.assign(all=1), "all", draws=1500, seed=0)["agb_sd"].item()


def test_each_choice_is_the_best_by_dense_algebra():
    rng, size = np.random.default_rng(0), 12
    of_responses, of_measurements = rng.standard_normal((2, size, 6))
    responses, cross = of_responses @ of_responses.T, of_responses @ of_measurements.T
    among, noise = of_measurements @ of_measurements.T, rng.uniform(1, 3, size)
    covariances = planning._Covariances(responses.sum(), np.ones(size), cross, among, noise)
    places = Places(rng.random((size, 2)), np.ones((size, 1)), np.ones((size, 1)))
    sample = Candidates(np.arange(size), places, np.arange(size) > 2, np.array([3, 9]))
    apart = cdist(of_measurements, of_measurements, "sqeuclidean")
    likeness = np.exp(-apart / (2 * apart.mean()))

    def left(rows, fade):
        some, seen = (fade * cross)[:, rows], (fade * among + np.diag(noise))[np.ix_(rows, rows)]
        return responses - some @ np.linalg.solve(seen, some.T)

    chosen = planning._choose(covariances, sample, 9)
    variances = planning._variances_of_mean(covariances, sample.weights, chosen)
    for step, row in enumerate(chosen):
        past = chosen[:step]
        others = [each for each in range(3, size) if each not in past]
        drops = [left(past, likeness) - left([*past, each], likeness) for each in others]
        gains = np.array([(each.trace(), each.sum()) for each in drops])
        assert row == others[(gains / gains.max(axis=0)).sum(axis=1).argmax()]
        assert variances[step + 1] == pytest.approx(left([*past, row], 1).mean())


def test_a_freak_is_not_taken_to_speak_for_the_rest():
    """On a straight line, one place far out would tell the most about the slope."""
    x = np.append(np.linspace(-1, 1, 99), 8.0)
    among = np.outer(x, x)
    covariances = planning._Covariances(among.sum(), np.ones(100), among, among, np.ones(100) * 0.5)
    places = Places(np.column_stack([x, x]), np.ones((100, 1)), np.ones((100, 1)))
    weights = np.array([0, 10_000])
    sample = Candidates(np.arange(100), places, np.ones(100, bool), weights)
    assert ((among**2).sum(axis=0) / (x**2 + 0.5)).argmax() == 99
    assert 99 not in planning._choose(covariances, sample, 4)


def test_margins_are_what_kriging_from_few_plots_adds(forest, pool):
    """The same draws of the parameters, carried to the candidates from 16 plots and from all."""
    fit = quick_fit(forest.isel(space=slice(3 * FIRST)), draws=500)._data
    fit = replace(fit, model=replace(fit.model.as_left_out(), neighbours=16))
    target = fit.target(pool.isel(space=slice(-100, None)))
    places = target.reader({name: each.values for name, each in target.variables.items()})[1]
    expected = fit.simulator(500).expected(places, 1)
    link, middle = fit.model.link, fit.model.link.forward(expected.mean(axis=1))
    slope = link.inverse(middle + 0.5) - link.inverse(middle - 0.5)
    margin = DenseKriging(fit, places).margins(places, slope, [0])[0]
    from_all = replace(fit, model=replace(fit.model, neighbours=None))
    dense = from_all.simulator(500).expected(places, 1)
    assert margin == pytest.approx(expected.mean(axis=0).var() - dense.mean(axis=0).var(), rel=0.25)


@pytest.mark.parametrize(
    ("measure", "has_lidar"), [("plot", True), ("plot", False), ("lidar", False)]
)
def test_the_factor_model_expects_what_a_refit_gives(forest, factor_fit, pool, measure, has_lidar):
    candidates = pool if has_lidar else pool.drop_vars("signal")
    plan = factor_fit.plan(candidates, 40, measure)
    added = (candidates if measure == "plot" else pool.drop_vars("agb")).isel(space=plan["space"])
    cube = xr.concat(
        [forest.isel(space=slice(FIRST)), added.drop_vars("space")], "space", data_vars="all"
    )
    refit, sd = quick_fit(cube, covariates="slope", draws=500), plan["expected_sd"]
    assert sd.attrs["before"] == pytest.approx(sd_of_mean(factor_fit, candidates), rel=0.1)
    assert sd[-1] == pytest.approx(sd_of_mean(refit, candidates), rel=0.15)
    assert sd[-1] < 0.85 * sd.attrs["before"]
    assert (np.diff(sd) <= 0).all()


@pytest.mark.parametrize("has_lidar", [True, False])
def test_the_joint_model_expects_what_exact_draws_give(has_lidar):
    cube, options = small_cube(60), {"height_knots": 2, "process": xlidar.Exact()}
    first, candidates = cube.isel(space=slice(15)), cube.isel(space=slice(15, None))
    candidates = candidates if has_lidar else candidates.drop_vars("signal")
    fit = fixed_fit(first, TRUTH, **options)
    plan = fit.plan(candidates, 15)
    added = candidates.isel(space=plan["space"].values)
    refit = fixed_fit(xr.concat([first, added], "space", data_vars="all"), TRUTH, **options)
    assert plan["expected_sd"].before == pytest.approx(sd_of_mean(fit, candidates), rel=0.06)
    assert plan["expected_sd"][-1] == pytest.approx(sd_of_mean(refit, candidates), rel=0.06)


@pytest.mark.parametrize("measure", ["plot", "lidar"])
def test_every_process_plans(fit, holdout, measure):
    sd = fit.plan(holdout.drop_vars("signal"), 15, measure)["expected_sd"]
    assert sorted(sd["space"].values) == list(range(15))
    assert (np.diff([sd.attrs["before"], *sd.values]) < 0).all()
    assert sd[-1] > 0


def test_points_keep_their_labels_and_their_own_crs(factor_fit, pool):
    names = [f"site {each}" for each in range(pool.sizes["space"])]
    moved = pool.assign_coords(space=names).lidarbhm.to_crs(4326)
    plan = factor_fit.plan(moved, 5)
    assert plan.rio.crs == "EPSG:4326"
    assert plan["expected_sd"].attrs["units"] == "Mg/ha"
    assert plan.to_dataframe()["order"].tolist() == [1, 2, 3, 4, 5]
    for name in ("x", "y", "slope", "error"):
        np.testing.assert_array_equal(plan[name], moved[name].sel(space=plan["space"]))
    assert plan["space"].values.tolist() == [names[i] for i in factor_fit.plan(pool, 5).space.data]
    assert factor_fit.plan(pool.isel(space=3), 1)["x"] == pool["x"][3]


def test_a_grid_gives_unmasked_pixels_whatever_its_chunks(factor_fit, monkeypatch):
    monkeypatch.setattr("xlidar.evaluate.candidates._SAMPLE", 300)
    grid = grid_of(300)
    grid["slope"] = grid["slope"].where(grid["y"] > 200)
    plan = factor_fit.plan(grid, 12, "lidar")
    there = grid.sel(x=plan["x"], y=plan["y"])
    assert there["mask"].all()
    assert (plan["y"] > 200).all()
    assert plan["stand"].values.tolist() == there["stand"].values.tolist()
    assert plan.rio.crs == grid.rio.crs
    monkeypatch.setattr(
        "xlidar.evaluate.candidates.choose_chunks", lambda *_: ((100, 200), (7, 293))
    )
    with dask.config.set(scheduler="synchronous"):
        xr.testing.assert_identical(factor_fit.plan(grid.chunk(50), 12, "lidar"), plan)


@pytest.mark.parametrize("measure", ["plot", "lidar"])
def test_a_sample_stands_for_all_the_candidates(factor_fit, monkeypatch, measure):
    whole = factor_fit.plan(grid_of(45), 20, measure)["expected_sd"]
    monkeypatch.setattr("xlidar.evaluate.candidates._SAMPLE", 400)
    sampled = factor_fit.plan(grid_of(45), 20, measure)["expected_sd"]
    assert sampled.before == pytest.approx(whole.before, rel=0.1)
    assert sampled[-1] == pytest.approx(whole[-1].item(), rel=0.15)


def test_merging_clusters_of_fitted_sites_loses_little(forest, monkeypatch):
    """Four profiles lie within a metre of each of a hundred places."""
    near = {k: ("space", np.tile(forest[k][:100], 4) + forest[k].values / 1000) for k in "xy"}
    cube = forest.assign_coords(near).assign(agb=forest["agb"].where(forest["space"] < 100))
    fit = quick_fit(cube)
    whole = fit.plan(grid_of(20), 20, "lidar")["expected_sd"]
    monkeypatch.setattr("xlidar.evaluate.dense_kriging._MOST_FITTED", 130)
    merged = fit.plan(grid_of(20), 20, "lidar")["expected_sd"]
    np.testing.assert_allclose(merged, whole, rtol=0.02)


def test_the_few_gaps_in_lidar_are_found(factor_fit, pool, monkeypatch):
    monkeypatch.setattr("xlidar.evaluate.candidates._SAMPLE", 20)
    gaps = pool.assign(signal=pool["signal"].where(~pool["space"].isin([7, 70, 170])))
    assert sorted(factor_fit.plan(gaps, 3, "lidar")["space"].values) == [7, 70, 170]


def test_no_place_is_measured_twice(forest, factor_fit):
    candidates = forest.isel(space=[0, 1, 50, 50, 51, 51, 52]).drop_vars("signal")
    for measure in ("plot", "lidar"):
        plan = factor_fit.plan(candidates, 3, measure)
        assert sorted(plan["x"].values) == sorted(forest["x"].values[50:53])
        with pytest.raises(InputError, match="only 3 distinct place"):
            factor_fit.plan(candidates, 4, measure)


@pytest.mark.parametrize(
    ("change", "arguments", "message"),
    [
        (lambda ds: ds, (0,), "n must be a whole number"),
        (lambda ds: ds, (2.5,), "n must be a whole number"),
        (lambda ds: ds, (5000,), "n is 5,000, but the candidates have only 360"),
        (lambda ds: ds, (3, "drone"), "measure must be one of"),
        (lambda ds: ds, (3, "lidar"), "All 360 candidate.* have LiDAR already"),
        (lambda ds: ds.assign(mask=False), (3,), "Every candidate is masked"),
        (lambda ds: ds.drop_vars("slope"), (3,), "slope"),
        (lambda ds: grid_of(60), (2001,), "2,000 sites at most"),
        (lambda ds: pd.DataFrame(), (3,), "must be an xarray.Dataset"),
    ],
)
def test_bad_input_is_refused(factor_fit, pool, change, arguments, message):
    with pytest.raises(InputError, match=message):
        factor_fit.plan(change(pool), *arguments)
