"""The factor model as users meet it: every pattern of data, and every member of a fit."""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from factor_forests import quick_fit, stands
from numpy.testing import assert_allclose
from small_problems import short_fit, small_cube

import xlidar


@pytest.fixture(scope="module")
def whole():
    return stands(400)


@pytest.fixture
def cube(whole):
    return whole.isel(space=slice(250)).copy(deep=True)


@pytest.fixture(scope="module")
def held(whole):
    return whole.isel(space=slice(250, None))


@pytest.fixture(scope="module")
def fit(whole):
    survey = whole.isel(space=slice(250)).copy(deep=True)
    survey["agb"][100:], survey["signal"][:20] = np.nan, np.nan
    return quick_fit(survey, covariates="slope")


def judge(fit, held):
    """The error as a part of the response's spread, and the intervals' coverage."""
    found = fit.predict(held)
    inside = (found["agb_lower"] <= held["agb"]) & (held["agb"] <= found["agb_upper"])
    error = ((found["agb_mean"] - held["agb"]) ** 2).mean() ** 0.5 / held["agb"].std()
    return error.item(), inside.mean().item()


@pytest.fixture(scope="module")
def best(whole, held):
    """The error when every site has both a plot and a whole profile."""
    return judge(quick_fit(whole.isel(space=slice(250))), held)[0]


def test_the_error_is_near_the_plots_own_scatter(best, held):
    assert best < 1.15 * np.hypot(0.08, 0.04) * (held["agb"] ** 2).mean() ** 0.5 / held["agb"].std()


def test_nuts_converges_and_laplace_agrees(cube, held):
    cube["agb"][80:] = np.nan
    sampled = cube.lidarbhm.fit(model="factors", seed=0, progress=False)
    assert sampled.summary()["r_hat"].max() < 1.03
    exact, quick = sampled.predict(held), quick_fit(cube, draws=400).predict(held)
    assert_allclose(quick["agb_mean"], exact["agb_mean"], rtol=0.02)
    assert_allclose(quick["agb_sd"], exact["agb_sd"], rtol=0.05)


def no_plot_has_lidar(ds):
    ds["signal"][:90], ds["agb"][90:] = np.nan, np.nan
    return ds


def gaps(ds):
    return ds.assign(
        signal=ds["signal"].where(np.random.default_rng(0).random(ds["signal"].shape) > 0.1)
    )


def coincident(ds):
    again = ds.isel(space=slice(60))
    return xr.concat([ds, again, again.assign(agb=again["agb"] * 1.05)], "space")


def in_rows_of_their_own(ds):
    return xr.concat(
        [ds.assign(agb=ds["agb"] * np.nan), ds.assign(signal=ds["signal"] * np.nan)], "space"
    )


def a_centimetre_apart(ds):
    rows = in_rows_of_their_own(ds)
    return rows.assign_coords(x=rows["x"] + 0.01 * rows["agb"].notnull())


def lowest_bin_unmeasured(ds):
    return ds.assign(signal=ds["signal"].where(ds["height"] > 1))


def counts(ds):
    return ds.assign(signal=ds["signal"] * (600 + ds["x"] % 7 * 100))


def signed(ds):
    return ds.assign(signal=ds["signal"] - 0.1)


@pytest.mark.parametrize(
    ("change", "also_the_targets", "most"),
    [
        (no_plot_has_lidar, False, 1.5),
        (gaps, True, 1.1),
        (coincident, False, 1.05),
        (in_rows_of_their_own, False, 1.05),
        (a_centimetre_apart, False, 1.05),
        (lowest_bin_unmeasured, True, 1.05),
        (counts, True, 1.05),
        (signed, True, 1.1),
    ],
    ids=lambda each: getattr(each, "__name__", ""),
)
def test_every_pattern_of_data(cube, held, change, also_the_targets, most, best):
    error, coverage = judge(quick_fit(change(cube)), change(held) if also_the_targets else held)
    assert error < most * best
    assert coverage > 0.9


def test_a_profile_of_one_bin_is_no_worse_than_none(fit, held):
    scrap = held.assign(signal=held["signal"].where(held["height"] == 3))
    xr.testing.assert_equal(fit.predict(scrap), fit.predict(held.drop_vars("signal")))


def test_nothing_is_negative_where_ground_is_cleared():
    survey = xlidar.datasets.forest(realistic=True)
    grid = xlidar.datasets.forest(realistic=True, wall_to_wall=True).thin({"x": 4, "y": 4})
    fit, cleared = quick_fit(survey), grid["agb"] == 0
    for target in (grid, grid.drop_vars("signal")):
        assert fit.predict(target)["agb_lower"].min() == 0
        assert fit.sample(target, draws=20, seed=0)["agb"].min() == 0
    assert fit.predict(grid)["agb_mean"].where(cleared).mean() < 3


def test_predicted_profiles_are_shares(fit, held):
    blind = held.drop_vars("signal")
    found, drawn = fit.predict(blind, signal=True), fit.sample(blind, signal=True, draws=50, seed=0)
    assert min(found["signal_lower"].min(), drawn["signal"].min()) >= 0
    assert_allclose(found["signal_mean"].sum("height"), 1)
    assert_allclose(drawn["signal"].sum("height"), 1)
    assert abs(drawn["signal"].mean("draw") - found["signal_mean"]).mean() < 0.01
    error, spread = (
        (each - held["signal"]).std()
        for each in (found["signal_mean"], held["signal"].mean("space"))
    )
    assert error < 0.8 * spread
    assert_allclose(fit.predict(held, signal=True)["signal_mean"], held["signal"], atol=1e-9)


def test_useless_covariates_do_no_harm(whole):
    rng = np.random.default_rng(0)
    bands = {f"band{k}": ("space", rng.standard_normal(400)) for k in range(20)}
    ds = whole.assign(bands)
    survey, blind = ds.isel(space=slice(100)), ds.isel(space=slice(100, None)).drop_vars("signal")
    few, many = (quick_fit(survey, covariates=["slope", *more]) for more in ([], bands))
    assert judge(many, blind)[0] < 1.06 * judge(few, blind)[0]


def test_a_curved_effect_of_a_covariate_is_found(cube, held, best):
    def bent(ds):
        return ds.assign(agb=ds["agb"] * (1 + 0.4 * np.cos(ds["slope"] / 2.5)))

    assert judge(quick_fit(bent(cube), covariates="slope"), bent(held))[0] < best


def test_a_plot_with_a_known_error_counts_less(cube, held, best):
    cube["agb"][:25] *= 1.6
    cube["error"][:25] = 100
    told, untold = quick_fit(cube, response_sd="error"), quick_fit(cube)
    assert judge(told, held)[0] < 1.05 * best < judge(untold, held)[0]


def test_units_do_not_matter(cube, held):
    def converted(ds):
        ds = ds.assign(agb=ds["agb"] / 10, signal=100 * ds["signal"], slope=3 * ds["slope"] + 9)
        return ds.assign_coords(x=ds["x"] / 1000 + 5, y=ds["y"] / 1000)

    blind = held.assign(signal=held["signal"].where(held["x"] > 500))
    first = quick_fit(cube, covariates="slope").predict(blind)
    second = quick_fit(converted(cube), covariates="slope").predict(converted(blind))
    assert_allclose(10 * second["agb_mean"], first["agb_mean"], rtol=0.01)


@pytest.mark.parametrize("model", ["joint", "factors"])
def test_the_power_is_learned_in_either_model(model):
    ds, powers = small_cube(90), []
    for truth in (0.35, 1.0):
        bent = ds.assign(agb=(ds["agb"] - ds["agb"].min() + 0.5) ** (1 / truth))
        fit = quick_fit(bent, model=model, transform="power", draws=20, tune=20, chains=1)
        powers.append(fit.posterior.attrs["power"])
        assert fit.predict(bent)["agb_lower"].min() >= 0
    assert powers[0] < 0.45 < 0.6 < powers[1]


def test_a_negative_plot_turns_the_automatic_transform_off(cube):
    assert "power" not in quick_fit(cube.assign(agb=cube["agb"] - 100)).posterior.attrs


def test_a_map_depends_on_neither_chunks_nor_saving(fit, tmp_path):
    grid = xlidar.grid((0, 0, 1000, 1000), resolution=20).assign(slope=10.0)
    fit.save(tmp_path / "fit.zarr")
    loaded = xlidar.load(tmp_path / "fit.zarr")
    xr.testing.assert_identical(loaded.to_datatree(), fit.to_datatree())
    options = {"signal": True, "latent": True}
    expected = fit.predict(grid, **options).compute()
    xr.testing.assert_identical(loaded.predict(grid, **options).compute(), expected)
    xr.testing.assert_allclose(
        fit.predict(grid, chunks=7, **options).compute(), expected, rtol=1e-6
    )
    xr.testing.assert_identical(
        *(each.sample(grid, draws=3, seed=0).compute() for each in (fit, loaded))
    )


def test_scores_criteria_and_folds(fit, cube, held, best):
    scores = fit.score(held)
    assert scores["rmspe"].sel(target="response_given_signal") < scores["rmspe"].sel(
        target="response"
    )
    assert np.isfinite(scores["crps"]).all()
    assert (abs(scores["coverage"] - 0.95) < 0.05).all()
    assert 3 < fit.criteria()["p_d"] < 30
    options = {"model": "factors", "method": "laplace", "seed": 0, "progress": False}
    folds = cube.lidarbhm.cross_validate(3, **options)
    assert folds["rmspe"].sel(target="response_given_signal") < 1.1 * best * cube["agb"].std()


def test_the_models_are_compared_by_their_scores(cube, held):
    few = cube.isel(space=slice(60))
    with pytest.warns(xlidar.XlidarWarning, match="dic cannot be compared"):
        table = xlidar.compare({"joint": short_fit(few), "factors": quick_fit(few)}, held)
    assert table.loc["response_given_signal_rmspe"].idxmin() == "factors"


@pytest.mark.parametrize("model", ["joint", "factors"])
def test_high_bins_contribute_and_the_ground_takes_away(cube, model):
    fit = quick_fit(cube.isel(space=slice(80)), model=model, draws=20, tune=20, chains=1)
    heights, effects = fit.plot.contributions().lines[0].get_data()
    plt.close("all")
    assert effects[0] < 0 < effects[heights == 15]


def test_the_joint_models_figures_say_so(fit):
    for figure in ("alpha", "noise", "intercepts", "slopes", "correlation"):
        with pytest.raises(xlidar.XlidarError, match="belongs to model='joint'"):
            getattr(fit.plot, figure)()
    assert len(fit.plot.traces()) == 4
    plt.close("all")


def test_six_plots_give_honest_intervals(whole, held):
    coverages = []
    for start in range(0, 60, 6):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*unlike anything fitted")
            coverages.append(judge(quick_fit(whole.isel(space=slice(start, start + 6))), held)[1])
    assert np.mean(coverages) > 0.85


def test_averaged_shares_with_a_short_top_group_are_left_as_they_are(cube):
    coarse = cube.lidarbhm.prepare(coarsen=5)
    assert_allclose(quick_fit(coarse)._data.model.sites.signal.sum(), coarse["signal"].sum())


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda ds: ds.assign(agb=0 * ds["agb"]), {}, "agb is constant"),
        (
            lambda ds: ds.assign(signal=0 * ds["signal"] + ds["signal"][0].values),
            {},
            "signal is constant",
        ),
        (lambda ds: ds.assign(agb=ds["agb"] - 100), {"transform": "power"}, "zero or more"),
        (lambda ds: ds.isel(space=slice(3)), {}, "at least 6 plots"),
        (None, {"height_knots": 6}, "height_knots belongs to model='joint'"),
        (None, {"process": xlidar.NearestNeighbor()}, "process belongs to model='joint'"),
        (None, {"model": "joint", "factors": 3}, "factors belongs to model='factors'"),
        (None, {"method": "metropolis"}, "model 'factors', method must be"),
        (None, {"priors": {"alpha": xlidar.Normal(0, 1)}}, "priors has 'alpha'"),
        (None, {"factors": 0}, "factors must be a whole number"),
        (None, {"factors": 500}, "profiles vary in only"),
        (None, {"model": "forest"}, "model must be one of"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_refusals_name_their_cause(cube, change, options, message):
    with pytest.raises(xlidar.XlidarError, match=message):
        quick_fit(change(cube) if change else cube, **options)
