"""Maps and totals between the LiDAR. The landscapes are synthetic, but for one."""

import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import rioxarray
import xarray as xr
from factor_forests import quick_fit, stands, two_dates, with_classes, with_more_responses
from landscape import as_grid, landscape, on_tracks, square_means, survey
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

import xlidar

BANDS = ["green", "dark"]
pytestmark = pytest.mark.filterwarnings("ignore::xlidar.XlidarWarning")


@pytest.fixture(scope="module")
def land():
    return landscape()


@pytest.fixture(scope="module")
def unflown(land):
    return survey(land, on_tracks(land))[1]


@pytest.fixture(scope="module")
def fit(land):
    return quick_fit(survey(land, on_tracks(land))[0], covariates=BANDS)


@pytest.fixture(scope="module")
def maps(fit, unflown):
    return fit.predict(unflown)


@pytest.fixture(scope="module")
def draws(fit, unflown):
    return fit.sample(unflown, draws=400, seed=0)["agb"].values


def coverage(draws, truth):
    lower, upper = np.quantile(draws, [0.025, 0.975], axis=0)
    return np.mean((lower <= truth) & (truth <= upper))


def test_the_map_is_unbiased_and_its_intervals_hold(maps, draws, unflown):
    truth = unflown["agb"].values
    assert maps["agb_mean"].mean() == pytest.approx(truth.mean(), rel=0.03)
    assert 0.9 < np.mean((maps["agb_lower"] <= truth) & (truth <= maps["agb_upper"])) < 0.98
    assert coverage(*(square_means(unflown, each, 12) for each in (draws, truth))) > 0.85
    assert min(draws.min(), maps["agb_lower"].min()) == 0


def test_a_clearing_is_known_better_than_a_forest(maps, unflown):
    is_plainly_bare = (unflown["green"] < 0) & (unflown["dark"] < 0)
    assert maps["agb_sd"][is_plainly_bare].mean() < 0.5 * maps["agb_sd"][unflown["agb"] > 0].mean()


def test_a_map_has_the_moments_of_the_parts_that_are_drawn(fit, unflown):
    system = fit._data.simulator(50)._system
    assert system.surface_weight == 1
    places = fit._data.target(unflown).read()[1]
    ((_, (linear,)),) = system.outcomes(places)
    expected = *system.krigings[0].normal(linear)[:2], linear.kriged
    assert_allclose(system.normals(places)[:, 0, :, 0], expected, atol=1e-12)


def test_pixels_draws_and_totals_agree(fit, land, maps, draws):
    assert draws.mean() == pytest.approx(maps["agb_mean"].mean().item(), rel=0.005)
    assert draws.var(axis=0).mean() == pytest.approx((maps["agb_sd"] ** 2).mean().item(), rel=0.03)
    for name, level in {"lower": 0.025, "upper": 0.975}.items():
        gaps = (np.quantile(draws, level, axis=0) - maps[f"agb_{name}"]) / maps["agb_sd"]
        assert abs(gaps.mean()) < 0.05
    grid = as_grid(land, BANDS).assign(everywhere=1)
    total = fit.aggregate(grid, "everywhere", draws=200, seed=0)["agb_mean"].item()
    assert total == pytest.approx(float(fit.predict(grid)["agb_mean"].mean()), rel=0.005)


def test_the_plots_uncertainty_reaches_a_total_between_the_lidar(land):
    """With few and noisy plots it is nearly all of the error, with LiDAR or without."""
    flown, unflown = survey(land, on_tracks(land), plots=25)
    flown["agb"] *= np.exp(np.random.default_rng(0).normal(0, 0.3, flown.sizes["space"]))
    fit = quick_fit(flown, covariates=BANDS, draws=200)
    some = unflown.isel(space=slice(None, None, 3))
    scanned = land.isel(space=~on_tracks(land)).isel(space=slice(None, None, 3))
    between, seen = (
        fit.sample(each, draws=400, seed=0)["agb"].mean("space") for each in (some, scanned)
    )
    assert seen.std() > 0.04 * seen.mean()
    assert 0.9 < between.std() / seen.std() < 1.25
    assert xr.corr(between, seen) > 0.6  # They have the same draws of the coefficients.


def dense_errors(surface, places):
    """The covariance of a surface's kriging errors, from every datum."""
    data = surface.geometry.sites[surface.rows]

    def covariance(one, one_loads, other, other_loads):
        apart, years = cdist(one.xy, other.xy), abs(one.time[:, None] - other.time)
        level, slope = (
            np.exp(-apart[..., None] * each.decays) @ each.variances
            for each in (surface.level, surface.slope)
        )
        level += surface.level.nugget * surface.level.kept_share * (apart == 0)
        level *= np.exp(-surface.level.ageing * years)
        return level + slope * np.outer(one_loads, other_loads)

    known, new = (data, surface.scores), (places, surface.loads(places)[:, 1])
    fresh = surface.level.nugget * (1 - surface.level.kept_share) * np.eye(len(data))
    weights = np.linalg.solve(covariance(*known, *known) + fresh, covariance(*known, *new))
    return covariance(*new, *new) - covariance(*new, *known) @ weights, weights


def drawn_errors(fit, places, count):
    simulator = fit._data.simulator(count)
    nothing = np.empty((0, 2 * count))
    return simulator.field(places, places[:0], nothing, np.random.default_rng(0))[:, count:]


def test_the_surface_is_the_dense_one(fit, unflown):
    some = unflown.isel(space=slice(None, None, 5))
    places = fit._data.target(some).read()[1]
    surface = fit._data.model.equations[0].equation_surface.surface
    covariance, weights = dense_errors(surface, places)
    found = surface(places)
    assert_allclose(found.field_variance, covariance.diagonal(), rtol=0.15)
    assert found.field_variance.sum() == pytest.approx(covariance.trace(), rel=0.02)
    kriged = (found.mean - surface.trend(places.design[:, 1:]).mean(axis=1)) / found.spread**0.5
    assert np.std(kriged - surface.residuals[:, 0] @ weights) < 0.1 * surface.residuals[:, 0].std()
    errors = drawn_errors(fit, places, 1500)
    for side in 1, 12, 36:
        means = square_means(some, np.eye(len(places)), side)
        expected = np.vecdot(means.T @ covariance, means.T).mean()
        assert (means.T @ errors).var(axis=1).mean() == pytest.approx(expected, rel=0.1)


def test_with_dates_the_surface_is_the_dense_one():
    fit = quick_fit(xr.concat(two_dates(100), "space"), time="year", draws=20)
    new = two_dates(60, seed=1)[0].drop_vars("signal")
    dates = [new.assign_coords(year=new["year"] + each) for each in (0, 6)]
    first, second, both = (
        fit._data.target(each).read()[1] for each in (*dates, xr.concat(dates, "space"))
    )
    surface = fit._data.model.equations[0].equation_surface.surface
    covariance = dense_errors(surface, both)[0]
    sd = np.sqrt(covariance.diagonal())
    expected = covariance.diagonal(60) / sd[:60] / sd[60:]
    assert_allclose(surface.error_correlation((first, second)), expected, atol=0.03)
    errors = drawn_errors(fit, both, 3000)
    for sign in 0, -1:  # the later mean, and the mean change
        weights = np.repeat([sign, 1], 60)
        assert (weights @ errors).var() == pytest.approx(weights @ covariance @ weights, rel=0.15)


def test_a_fine_map_has_no_steps(land):
    """Away from the LiDAR a map is smooth, so it bends by far less than it rises."""
    fit = quick_fit(survey(land, (land["row"] % 36 < 3).values)[0])
    grid = xlidar.grid((100, 400, 600, 640), resolution=2)
    for name, values in fit.predict(grid).compute()[["agb_mean", "agb_sd"]].items():
        bends = [abs(values.diff(axis, 2)).max() for axis in "xy"]
        assert max(bends) < 0.003 * values.mean(), name


def test_there_is_no_step_at_the_edge_of_the_lidar(land):
    is_flown = (land["row"] % 18 < 3).values
    fit = quick_fit(survey(land, is_flown)[0])
    flown = land.isel(space=is_flown)
    beside = flown.drop_vars("signal").assign_coords(x=flown["x"] + 0.5)
    on, off = (fit.predict(each)["agb_mean"] for each in (flown, beside))
    assert off.mean() == pytest.approx(on.mean().item(), rel=0.015)
    assert xr.corr(on, off) > 0.97


def test_with_few_profiles_it_falls_back_smoothly():
    ds = stands(200)
    held = ds.isel(space=slice(100, None)).drop_vars("signal")
    few, more = (quick_fit(ds.isel(space=slice(count)), draws=40) for count in (20, 21))
    assert "between the LiDAR  kriged features" in repr(few)
    model = more._data.model

    def with_weight(weight):
        equation_surfaces = [
            replace(each.equation_surface, weight=weight) for each in model.equations
        ]
        own = model._with_surfaces(equation_surfaces if weight else None)
        return xlidar.Fit(replace(more._data, model=own))

    kriged = with_weight(0).predict(held)
    for name, values in more.predict(held).items():
        assert (abs(values - kriged[name]) < 0.12 * kriged["agb_sd"]).all(), name
    halfway = with_weight(0.5)
    maps, drawn = halfway.predict(held), halfway.sample(held, draws=1000, seed=0)["agb"]
    assert drawn.mean() == pytest.approx(maps["agb_mean"].mean().item(), rel=0.01)
    assert (drawn.std("draw") / maps["agb_sd"]).mean() == pytest.approx(1, abs=0.03)


def test_plots_without_lidar_speak_for_their_surroundings():
    """The LiDAR is all in the west, and the east has only plots, which are heavier."""
    ds = stands(300)
    is_east = ds["x"] > 500
    ds = ds.assign(agb=ds["agb"] + 60 * is_east, signal=ds["signal"].where(~is_east))
    held = ds.isel(space=slice(200, None)).where(is_east[200:], drop=True).drop_vars("signal")
    found = quick_fit(ds.isel(space=slice(200))).predict(held)["agb_mean"]
    plots = ds["agb"][:200][is_east[:200]]
    assert found.mean() == pytest.approx(plots.mean().item(), rel=0.06)
    assert xr.corr(found, held["agb"]) > 0.5


def test_several_responses_and_classes(land):
    land = with_classes(with_more_responses(land))
    names = ["agb", "volume", "stage"]
    flown, unflown = survey(land, on_tracks(land), plots=120, responses=names)
    unflown = unflown.isel(space=slice(None, None, 2))
    fit = quick_fit(flown, response=names, covariates="dark", draws=50)
    maps, drawn = fit.predict(unflown), fit.sample(unflown, draws=200, seed=0)
    assert maps["volume_mean"].mean() == pytest.approx(unflown["volume"].mean().item(), rel=0.04)
    errors = [drawn[name] - maps[f"{name}_mean"] for name in names[:2]]
    assert xr.corr(*errors) > 0.97
    for stage in maps["category"].values:
        is_drawn, truth = (each["stage"].values == stage for each in (drawn, unflown))
        chances = maps["stage_probability"].sel(category=stage).values
        assert is_drawn.mean() == pytest.approx(chances.mean(), abs=0.01)
        assert chances.mean() == pytest.approx(truth.mean(), abs=0.05)
        assert coverage(*(square_means(unflown, each, 12) for each in (is_drawn, truth))) > 0.85


def test_a_map_of_change_is_the_difference_of_maps_and_agrees_with_draws():
    fit = quick_fit(xr.concat(two_dates(100), "space"), time="year")
    dates = [each.drop_vars("signal").assign(zone=each["space"]) for each in two_dates(40, seed=1)]
    found = fit.change(*dates)
    before, after = (fit.predict(each)["agb_mean"] for each in dates)
    assert (abs(found["agb_change_mean"] - (after - before)) < 0.05 * found["agb_change_sd"]).all()
    drawn = fit.change(*dates, "zone", draws=2000, seed=0)
    assert_allclose(drawn["agb_change_sd"], found["agb_change_sd"], rtol=0.12)


def test_a_saved_fit_maps_the_same_on_any_chunks_and_without_scikit_learn(fit, land, tmp_path):
    grid = as_grid(land, BANDS)
    expected = fit.predict(grid).compute()
    fit.save(tmp_path / "fit.zarr")
    loaded = xlidar.load(tmp_path / "fit.zarr")
    xr.testing.assert_identical(loaded.predict(grid).compute(), expected)
    xr.testing.assert_allclose(loaded.predict(grid, chunks=25).compute(), expected, atol=1e-3)
    code = (
        "import sys; sys.modules['sklearn'] = None\n"
        "import xlidar\n"
        "grid = xlidar.grid((0, 0, 20, 20), resolution=10).assign(green=0.8, dark=2.0)\n"
        "assert xlidar.load('fit.zarr').predict(grid)['agb_mean'].min() > 0"
    )
    subprocess.run([sys.executable, "-c", code], check=True, cwd=tmp_path)


def test_a_real_landscape_under_tracks(data_dir):
    folder = data_dir / "landscapes" / "dsny"
    layers = {"signal": "profile", "imagery": "imagery", "lidar": "lidar"}
    signal, imagery, lidar = (
        rioxarray.open_rasterio(folder / f"{name}.tif").values for name in layers.values()
    )
    row, column = np.nonzero(~np.isnan(imagery.sum(axis=0) + lidar[0]))
    bands = {f"band{at}": ("space", each[row, column]) for at, each in enumerate(imagery)}
    variables = {"signal": (("space", "height"), signal[:, row, column].T), **bands}
    variables |= {"top": ("space", lidar[0, row, column].clip(0))}
    variables |= {"row": ("space", row), "column": ("space", column)}
    coords = {"x": ("space", 10.0 * column), "y": ("space", -10.0 * row)}
    ds = xr.Dataset(variables, coords | {"height": 1.0 + 2 * np.arange(len(signal))})
    flown, unflown = survey(ds, on_tracks(ds), plots=100, responses=["top"])
    fit = quick_fit(flown, response="top", covariates=list(bands))
    drawn, truth = fit.sample(unflown, draws=200, seed=0)["top"].values, unflown["top"].values
    assert drawn.mean() == pytest.approx(truth.mean(), rel=0.03)
    assert 0.93 < coverage(drawn, truth) < 0.98
    assert coverage(*(square_means(unflown, each, 8) for each in (drawn, truth))) > 0.91


def test_mostly_bare_land_has_an_unbiased_total():
    land = landscape(1)
    is_wood = (land["row"] // 12 * 5 + land["column"] // 12) % 6 == 0
    bare = xr.DataArray(1.0 * (land["height"] == 1))
    land = land.assign(agb=land["agb"] * is_wood, signal=land["signal"].where(is_wood, bare))
    flown, unflown = survey(land, on_tracks(land), plots=150)
    found = quick_fit(flown).predict(unflown)["agb_mean"].mean()
    assert found == pytest.approx(land["agb"][on_tracks(land)].mean().item(), rel=0.03)


@pytest.mark.parametrize("covariates", [[], ["slope"]])
def test_lidar_in_one_patch_among_scattered_plots(covariates):
    ds = stands(160)
    is_flown = ds["space"] < 40
    ds = ds.assign_coords({axis: ds[axis].where(~is_flown, ds[axis] / 20) for axis in "xy"})
    ds["signal"] = ds["signal"].where(is_flown)
    held = stands(100, seed=1).drop_vars("signal")
    found = quick_fit(ds, covariates=covariates, draws=20).predict(held)["agb_mean"]
    assert found.mean() == pytest.approx(ds["agb"].mean().item(), rel=0.1)


def test_far_from_a_small_patch_of_lidar_the_interval_goes_on_growing():
    ds = stands(400)
    patch = ds.isel(space=np.argsort(np.hypot(ds["x"] - 500, ds["y"] - 500).values)[:80])
    away = xr.Dataset(
        coords={"x": ("space", 500 + np.array([1e3, 1e4])), "y": ("space", [500, 500])}
    )
    near, far = quick_fit(patch).predict(away)["agb_sd"].values
    assert far > 1.04 * near > 1.1 * patch["agb"].std()
