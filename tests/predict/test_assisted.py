"""The assisted estimator's residuals are the errors of the map that it corrects."""

import numpy as np
import pytest
import xarray as xr
from synthetic_estate import fitted, scanned

pytestmark = pytest.mark.filterwarnings("ignore::xlidar.XlidarWarning")
PLOTS = 50


@pytest.fixture(scope="module")
def forest():
    """Neighbouring pixels are unalike, so a map without LiDAR knows nothing but the mean."""
    rng = np.random.default_rng(0)
    top = rng.uniform(6, 26, (40, 40))
    grid = scanned(top).compute().drop_vars("elevation").assign(estate=1)
    is_plot = rng.permutation(1600).reshape(40, 40) < PLOTS
    return grid.assign(
        agb=(("y", "x"), 8 * top + rng.normal(0, 4, top.shape)),
        is_plot=(("y", "x"), is_plot),
        in_strip=("y", np.arange(40) % 10 < 5),
    )


def as_points(grid):
    return grid.stack(space=("y", "x")).reset_index("space").transpose("space", ...)


def fit_with_lidar(forest, where, model="factors"):
    cube = forest.assign(agb=forest["agb"].where(forest["is_plot"]))
    return fitted(as_points(cube.assign(signal=forest["signal"].where(where))), model)


def sd_beside_the_plots_own(fit, target):
    assisted, plots = (
        fit.aggregate(target, "estate", estimator=each) for each in ("assisted", "plots")
    )
    return (assisted["agb_sd"] / plots["agb_sd"]).item()


@pytest.mark.parametrize("model", ["factors", "joint"])
@pytest.mark.parametrize("arrange", [lambda grid: grid, as_points], ids=["grid", "points"])
def test_lidar_that_only_the_plots_have_does_not_count(forest, model, arrange):
    fit = fit_with_lidar(forest, forest["is_plot"], model)
    at_plots = forest.assign(signal=forest["signal"].where(forest["is_plot"]))
    for target in forest.drop_vars("signal"), at_plots:
        assert 0.9 < sd_beside_the_plots_own(fit, arrange(target)) < 1.2
    assert sd_beside_the_plots_own(fit, arrange(forest)) < 0.3


def test_lidar_clipped_around_the_plots_does_not_count(forest):
    few = forest.assign(is_plot=(forest["y"][::10] + forest["x"][5::10]).reindex_like(forest) > 0)
    clips = few["is_plot"].rolling(x=3, y=3, center=True, min_periods=1).sum() > 0
    fit = fit_with_lidar(few, clips)
    assert 0.85 < sd_beside_the_plots_own(fit, few.assign(signal=few["signal"].where(clips))) < 1.3


@pytest.mark.parametrize("also_at_plots", [False, True])
def test_a_plot_has_lidar_if_it_lies_in_the_maps_strips(forest, also_at_plots):
    fit = fit_with_lidar(forest, forest["is_plot"])
    flown = forest["in_strip"] | (forest["is_plot"] & also_at_plots)
    plots = as_points(forest).isel(space=forest["is_plot"].values.ravel())
    errors = (plots["agb"] - plots["agb"].mean()).where(~plots["in_strip"], 0)
    found = sd_beside_the_plots_own(fit, forest.assign(signal=forest["signal"].where(flown)))
    assert found == pytest.approx((errors.std() / plots["agb"].std()).item(), rel=0.15)


def test_profiles_that_the_fit_has_everywhere_count_though_the_target_has_none(forest):
    fit = fit_with_lidar(forest, True)
    assert sd_beside_the_plots_own(fit, forest.drop_vars("signal")) < 0.3


def test_a_map_from_other_lidar_is_corrected(forest):
    fit = fit_with_lidar(forest, forest["is_plot"])
    lower = forest["signal"].shift(height=-1, fill_value=0)
    lower = lower + forest["signal"][..., 0].drop_vars("height") * (forest["height"] == 2)
    model, assisted = (
        fit.aggregate(forest.assign(signal=lower), "estate", estimator=each, draws=50, seed=0)
        for each in ("model", "assisted")
    )
    truth = forest["agb"].mean()
    assert model["agb_mean"].item() < 0.85 * truth
    assert abs(assisted["agb_mean"].item() - truth) < 3 * assisted["agb_sd"].item() < 0.05 * truth


def test_tiles_change_nothing(forest, monkeypatch):
    fit = fit_with_lidar(forest, forest["is_plot"])
    target = forest.assign(signal=forest["signal"].where(forest["in_strip"]))
    whole = fit.aggregate(target, "estate", estimator="assisted", seed=0)
    monkeypatch.setattr("xlidar.predict.tiles.SIDE", 7)
    tiled = fit.aggregate(target, "estate", estimator="assisted", seed=0)
    xr.testing.assert_allclose(tiled.reset_coords(drop=True), whole.reset_coords(drop=True))


def test_lidar_that_the_plots_had_at_another_visit_does_not_count(forest):
    plots = as_points(forest).isel(space=forest["is_plot"].values.ravel())
    returns = np.random.default_rng(0).multinomial(800, plots["signal"].values)
    earlier = plots.assign(signal=plots["signal"].copy(data=returns / 800), agb=0.95 * plots["agb"])
    visits = xr.concat([earlier.assign(year=2015), plots.assign(year=2020)], "space", "all")
    fit, target = fitted(visits, time="year"), forest.assign(year=2020)
    assert 0.9 < sd_beside_the_plots_own(fit, target.drop_vars("signal")) < 1.2
    assert sd_beside_the_plots_own(fit, target) < 0.3


def test_a_second_signal_that_only_the_plots_have_does_not_count(forest):
    noise = np.random.default_rng(0).normal(0, 0.002, (40, 40, 6))
    bands = xr.DataArray(np.linspace(0.1, 1, 6), {"band": np.arange(6)})
    both = forest.assign(spectrum=0.3 - 0.001 * forest["agb"] * bands + noise)
    plots = as_points(both).isel(space=forest["is_plot"].values.ravel())
    fit, target = fitted(plots, signal=["signal", "spectrum"]), both.drop_vars("signal")
    at_plots = target.assign(spectrum=both["spectrum"].where(both["is_plot"]))
    assert 0.9 < sd_beside_the_plots_own(fit, at_plots) < 1.2
    assert sd_beside_the_plots_own(fit, target) < 0.3


def test_subplots_at_one_place_bias_neither_the_map_nor_its_correction(forest):
    plots = as_points(forest).isel(space=forest["is_plot"].values.ravel())
    parts = [plots.assign(agb=factor * plots["agb"]) for factor in (0.9, 1.0, 1.1)]
    whole, split = fitted(plots), fitted(xr.concat(parts, "space", "all"))
    for estimator in "model", "assisted":
        expected, found = (
            fit.aggregate(forest, "estate", estimator=estimator, seed=0)["agb_mean"].item()
            for fit in (whole, split)
        )
        assert found == pytest.approx(expected, rel=0.007)
