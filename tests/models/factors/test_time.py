"""Plots and LiDAR of several dates, and the change between two. The forests are synthetic."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from dense_factors import Dense, posterior_at_random, regression_alone
from factor_forests import quick_fit, two_dates, with_classes, with_more_responses
from numpy.testing import assert_allclose
from scipy import stats

import xlidar
from xlidar.cube.years import as_years
from xlidar.models.neighbours import same_spots

QUIET = pytest.mark.filterwarnings("ignore::xlidar.XlidarWarning")


def one_cube(dates):
    return xr.concat(dates, "space")


@pytest.fixture(scope="module")
def dates():
    return two_dates(100)


@pytest.fixture(scope="module")
def fit(dates):
    """Sixty sites are plots at the first date, and forty of those at the second."""
    before, after = (
        ds.assign(agb=ds["agb"].where(ds["space"] < n))
        for ds, n in zip(dates, (60, 40), strict=True)
    )
    return quick_fit(one_cube([before, after]), time="year")


@pytest.fixture(scope="module")
def tiny():
    """Twelve plots and twelve profiles, so that all are neighbours; and fixed variances."""
    ds = one_cube(two_dates(8, seed=2))
    ds["signal"][[0, 1, 9, 10]], ds["agb"][[6, 7, 13, 15]] = np.nan, np.nan
    fit = regression_alone(quick_fit(ds, time="year", factors=2, draws=15))
    held = ["tau2_y", "sigma2_v", "phi_v", "psi_v", "kept_odds"]
    fit.posterior = fit.posterior.assign(
        {name: 0 * fit.posterior[name] + fit.posterior[name].median() for name in held}
    )
    return fit


def targets(tiny):
    """New places and two fitted ones, at two dates that were not fitted."""
    new, fitted = two_dates(10, seed=3), tiny._data.model.sites.xy[[0, -1]]
    for ds, year in zip(new, (2016, 2021), strict=True):
        ds["x"][:2], ds["y"][:2], ds["year"][:], ds["signal"][::2] = *fitted.T, year, np.nan
    return new


def test_the_likelihood_is_the_dense_one(tiny):
    dense, (posterior, x) = Dense(tiny), posterior_at_random(tiny)
    values, solution = posterior.solve(x)
    floor = 1e-4 * np.eye(len(dense.t))
    expected = stats.multivariate_normal(cov=dense.outcome_covariance(values) + floor).logpdf(
        dense.t
    )
    assert solution.log_likelihood == pytest.approx(expected, abs=1e-3)


def test_visits_are_left_out_together(tiny):
    dense, (posterior, x) = Dense(tiny), posterior_at_random(tiny)
    values, spots = posterior.solve(x)[0], same_spots(tiny._data.model.equations[0].plots.places.xy)
    covariance = dense.outcome_covariance(values) + 1e-4 * np.eye(len(dense.t))
    found = posterior.solver.leave_out(*values, spots)
    assert set(np.bincount(spots)) == {1, 2}
    for plot, (mean, variance) in enumerate(np.transpose(found)):
        rest = spots != spots[plot]
        weights = np.linalg.solve(covariance[rest][:, rest], covariance[rest, plot])
        left = covariance[plot, plot] - weights @ covariance[rest, plot]
        assert (mean, variance) == pytest.approx((weights @ dense.t[rest], left), abs=2e-3)


@pytest.mark.parametrize("residual_process", [True, False])
def test_the_gradient(residual_process):
    ds = one_cube(two_dates(25))
    ds["signal"][:8], ds["year"][40:] = np.nan, 2023
    fit = quick_fit(ds, time="year", draws=4, residual_process=residual_process)
    posterior, x = posterior_at_random(fit, {"kept_odds": xlidar.LogNormal(2, 1)})
    steps = 1e-5 * np.eye(len(x))
    differences = [(posterior(x + h)[0] - posterior(x - h)[0]) / 2e-5 for h in steps]
    assert_allclose(posterior(x)[1], differences, rtol=1e-5, atol=1e-6)


@QUIET
def test_change_is_the_dense_one(tiny, no_allowance_for_areas):
    before, after = targets(tiny)
    mean, covariance = Dense(tiny).predictive(one_cube([before, after]), tiny._data.draws)
    normal = np.random.default_rng(0).multivariate_normal(mean, covariance, 200_000)
    truth = np.subtract(*np.hsplit(tiny._data.model.link.inverse(normal), 2)[::-1])
    found, sd = tiny.change(before, after), truth.std(axis=0)
    assert_allclose(found["agb_change_sd"], sd, rtol=0.02)
    assert_allclose((found["agb_change_mean"] - truth.mean(axis=0)) / sd, 0, atol=0.02)
    for name, level in {"lower": 0.025, "median": 0.5, "upper": 0.975}.items():
        assert_allclose(
            (found[f"agb_change_{name}"] - np.quantile(truth, level, 0)) / sd, 0, atol=0.1
        )

    zones = np.arange(10) // 5
    areas = tiny.change(before, after.assign(zone=("space", zones)), "zone", draws=6000, seed=0)
    means = np.array([truth[:, zones == zone].mean(axis=1) for zone in (0, 1)])
    assert_allclose(areas["agb_change_sd"], means.std(axis=1), rtol=0.04)
    assert_allclose(
        (areas["agb_change_mean"] - means.mean(axis=1)) / means.std(axis=1), 0, atol=0.06
    )


@QUIET
def test_change_where_one_date_has_a_fitted_profile(tiny):
    """The place is seen at one date and kriged at the other."""
    model = tiny._data.model
    site = model.sites[model.sites.has_profile & ~model.sites.has_plot][:1]
    seen = targets(tiny)[0].isel(space=[0]).copy(deep=True)
    seen["x"][:], seen["y"][:], seen["year"][:], seen["signal"][:] = (
        *site.xy[0],
        site.design[0, -1],
        site.signal,
    )
    blind = seen.assign(signal=np.nan * seen["signal"], year=seen["year"] + 1)
    mean, covariance = Dense(tiny).predictive(one_cube([seen, blind]), tiny._data.draws)
    values = model.link.inverse(
        np.random.default_rng(0).multivariate_normal(mean, covariance, 100_000)
    )
    found = tiny.change(seen.drop_vars("signal"), blind)
    assert found["agb_change_sd"].item() == pytest.approx(np.diff(values).std(), rel=0.02)


def test_a_revisited_plot_keeps_its_peculiarity(fit, dates):
    errors = abs(fit.predict(dates[1])["agb_mean"] - dates[1]["agb"]).where(dates[1]["x"] > 150)
    assert errors[40:60].mean() < 0.6 * errors[60:].mean()


def test_common_errors_cancel_and_a_clear_cut_shows(fit, dates):
    new = [ds.isel(space=slice(60, None)) for ds in dates]
    found, truth = fit.change(*new), new[1]["agb"].values - new[0]["agb"].values
    is_cut = new[0]["x"].values < 150
    assert found["agb_change_mean"][is_cut].sum() == pytest.approx(truth[is_cut].sum(), rel=0.15)
    assert (
        np.mean((found["agb_change_lower"] <= truth) & (truth <= found["agb_change_upper"])) > 0.85
    )
    apart = np.hypot(*(fit.predict(each)["agb_sd"] for each in new))
    assert (found["agb_change_sd"] < 0.6 * apart)[~is_cut].all()
    assert found["agb_change_mean"].attrs["units"] == "Mg/ha"


def test_a_clear_cut_shows_between_sparse_profiles(fit):
    grid = xlidar.grid((0, 300, 1000, 700), resolution=50)
    with pytest.warns(xlidar.XlidarWarning, match="160 place.* no LiDAR at either date"):
        change = fit.change(grid.assign(year=2015), grid.assign(year=2020)).compute()
    found = change["agb_change_mean"]
    assert found.sel(x=slice(100)).mean() < -40
    assert found.sel(x=slice(400, None)).mean() > 5


@pytest.mark.filterwarnings("ignore:.*no LiDAR at either date")
def test_a_map_of_change_has_no_tiles_and_adds_up(fit):
    grid = xlidar.grid((0, 0, 1000, 60), resolution=7)
    before = grid.assign_coords(year=2015).assign(mask=grid["x"] > 50)
    after = grid.assign_coords(year=2020).assign(mask=grid["x"] < 950, side=grid["x"] > 500)
    found = fit.change(before, after).compute()
    xr.testing.assert_allclose(found, fit.change(before, after, chunks=5))
    assert (found["agb_change_mean"].notnull() == (before["mask"] & after["mask"])).all()
    assert (found["year_before"], found["year_after"]) == (2015, 2020)
    areas = fit.change(before, after, "side", draws=200, seed=0)
    means = [found["agb_change_mean"].where(after["side"] == side).mean() for side in (False, True)]
    assert_allclose(areas["agb_change_mean"], means, atol=1.0)
    assert_allclose(areas["agb_change_total_mean"], areas["agb_change_mean"] * areas["hectares"])


def test_exact_repeats_can_be_fitted(dates):
    again = dates[0].assign_coords(year=dates[1]["year"])
    cube = one_cube([dates[0], again])
    with pytest.raises(xlidar.XlidarError, match=r"100 profile.* repeated exactly"):
        quick_fit(cube, time="year", draws=20)
    fit = quick_fit(cube, time="year", draws=20, accept="copied-profiles")
    found = fit.change(dates[0], again)
    assert (abs(found["agb_change_mean"]) < 0.5).all()


def test_no_time_means_no_change(fit, dates):
    assert not fit.change(dates[0], dates[0]).to_array().any()


def test_dates_are_years(fit, dates):
    as_dates = dates[1].assign_coords(year=pd.Timestamp("2020-01-01"))
    for target in (as_dates, as_dates.assign_coords(year="2020-01-01")):
        assert_allclose(
            fit.predict(target)["agb_mean"], fit.predict(dates[1])["agb_mean"], rtol=0.01
        )


@pytest.mark.parametrize(
    "years",
    [
        np.array([2019.5, None], object),
        pd.Categorical([2019.5, None]),
        np.array(["2019.5", ""]),
        np.array(["20190702", ""]),
        np.array(["2019-07-02", "NaT"], "M8[s]"),
    ],
)
def test_years_in_any_form(years):
    assert_allclose(as_years(xr.Variable("space", years), "year"), [2019.5, np.nan], atol=0.005)


def test_a_sample_of_plots_speaks_for_its_own_date(fit, dates):
    found = fit.aggregate(dates[1].assign(everywhere=1), "everywhere", estimator="plots")
    assert found["plots"].item() == 40
    assert found["agb_mean"].item() == pytest.approx(dates[1]["agb"][:40].mean().item())


@QUIET
def test_each_zone_s_plots_are_those_of_its_date(fit, dates):
    stacked = one_cube(dates)
    found = fit.aggregate(stacked.assign(zone=stacked["year"]), "zone", estimator="plots")
    assert found["plots"].values.tolist() == [60, 40]
    grid = xlidar.grid((0, 0, 1000, 1000), resolution=100)
    grid = grid.assign(east=grid["x"] > 500, year=xr.where(grid["x"] > 500, 2020, 2015))
    is_east = dates[0]["x"].values > 500
    found = fit.aggregate(grid, "east", estimator="plots")
    assert found["plots"].values.tolist() == [(~is_east[:60]).sum(), is_east[:40].sum()]


@QUIET
def test_of_yearly_visits_only_the_nearest_counts():
    first, second = two_dates(20)
    fit = quick_fit(
        one_cube([first.assign_coords(year=first["year"] + 4), second]), time="year", draws=4
    )
    found = fit.aggregate(second.assign(zone=1, year=2019.9), "zone", estimator="plots")
    assert found["agb_mean"].item() == pytest.approx(second["agb"].mean().item())


@QUIET
def test_assisted_residuals_leave_out_every_visit(fit, dates):
    """The map has no earlier visit to most places, so its errors are those of one date's fit."""
    alone = quick_fit(dates[1].assign(agb=dates[1]["agb"].where(dates[1]["space"] < 40)), draws=20)
    target = dates[1].assign(zone=1)
    timed, plain = (each.aggregate(target, "zone", estimator="assisted") for each in (fit, alone))
    assert timed["agb_sd"].item() == pytest.approx(plain["agb_sd"].item(), rel=0.2)


@QUIET
@pytest.mark.parametrize("year", [2017.5, 2021])
def test_a_mean_at_a_date_without_lidar_varies_as_the_dense_one(fit, dates, year):
    ds = dates[1].isel(space=slice(40)).assign_coords(year=("space", np.full(40, year)))
    ds = ds.assign(signal=np.nan * ds["signal"], zone=1)
    fit = regression_alone(fit)
    mean, covariance = Dense(fit).predictive(ds, fit._data.draws)
    normal = np.random.default_rng(0).multivariate_normal(mean, covariance, 5000)
    expected = fit._data.model.link.inverse(normal).mean(axis=1).std()
    found = fit.aggregate(ds, "zone", draws=1000, seed=0)["agb_sd"].item()
    assert found == pytest.approx(expected, rel=0.08)


@QUIET
def test_a_plan_knows_that_data_age(fit, dates):
    plots = dates[1].isel(space=slice(40)).drop_vars("signal")
    with pytest.raises(xlidar.XlidarError, match="have a plot already"):
        fit.plan(plots, 2)
    later = plots.assign(year=2022, zone=1)
    drawn = fit.aggregate(later, "zone", draws=400, seed=0)["agb_sd"].item()
    assert fit.plan(later, 2)["expected_sd"].attrs["before"] == pytest.approx(drawn, rel=0.2)


@QUIET
def test_other_covariates_at_one_date_are_refused():
    ds = one_cube(two_dates(15))
    fit = quick_fit(ds.assign(cover=np.sin(ds["x"])), time="year", covariates="cover", draws=4)
    with pytest.raises(xlidar.XlidarError, match=r"same year .* or covariates"):
        fit.change(ds.assign(cover=0.1), ds.assign(cover=0.5))


@QUIET
def test_several_responses_and_classes_change_together(tmp_path):
    ds = with_classes(with_more_responses(one_cube(two_dates(40))))
    quick_fit(ds, response=["stage", "agb", "volume"], time="year", draws=20).save(tmp_path / "fit")
    fit = xlidar.load(tmp_path / "fit")
    before, after = (each.assign(everywhere=1) for each in two_dates(30, seed=1))
    found, areas = (
        fit.change(before, after),
        fit.change(before, after, "everywhere", draws=100, seed=0),
    )
    levels = [fit.predict(each)["stage_probability"] for each in (before, after)]
    assert_allclose(found["stage_change_probability"], levels[1] - levels[0], atol=1e-12)
    assert_allclose(areas["stage_change_draws"].sum("category"), 0, atol=1e-12)
    assert xr.corr(areas["agb_change_draws"], areas["volume_change_draws"]) > 0.8


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit, a, b: fit.predict(b.drop_vars("year")), "no 'year'.*assign_coords"),
        (lambda fit, a, b: fit.predict(b.assign_coords(year="spring")), "years, such as"),
        (lambda fit, a, b: fit.predict(b.assign_coords(year="03/07/2020")), "either way round"),
        (lambda fit, a, b: fit.predict(b.assign_coords(year=20)), "no calendar year"),
        (lambda fit, a, b: fit.predict(b.assign_coords(year=((), 9, {"units": "days"}))), "days"),
        (lambda fit, a, b: fit.predict(b.assign_coords(year=[2015, 2020])), r"isel\(year=0"),
        (lambda fit, a, b: quick_fit(a.assign_coords(year=[2015, 2020]), time="year"), "ds.stack"),
        (lambda fit, a, b: fit.predict(b.assign_coords(year=np.nan)), "missing everywhere"),
        (lambda fit, a, b: fit.change(a, b.isel(space=slice(None, None, -1))), "the same points"),
        (lambda fit, a, b: fit.change(a, b.assign_coords(year=2015)), "same year in before"),
        (lambda fit, a, b: fit.change(a, b, id="name"), "belong to the change of polygons"),
        (lambda fit, a, b: quick_fit(a).change(a, b), "fit that knows the dates"),
        (lambda fit, a, b: quick_fit(a, time="year"), "2015 at every site"),
        (lambda fit, a, b: quick_fit(a.assign(day=1e4 * a["x"]), time="day"), "must hold years"),
        (lambda fit, a, b: quick_fit(a.assign(day=2 * a["x"]), time="day"), "taken for years"),
        (lambda fit, a, b: quick_fit(a, time="year", model="joint"), "time belongs to"),
    ],
)
def test_refusals(fit, dates, call, message):
    with pytest.raises(xlidar.XlidarError, match=message):
        call(fit, *dates)


def test_warnings(fit, dates):
    before, after = dates
    with pytest.warns(xlidar.XlidarWarning, match="year of 2040 is far outside"):
        fit.predict(after.assign_coords(year=2040))
    with pytest.warns(xlidar.XlidarWarning, match="100 place.* one of the two dates only"):
        fit.change(before, after.drop_vars("signal"))
    before = before.assign_coords(year=before["year"] + before["x"] / 4000)  # over one summer
    with pytest.warns(xlidar.XlidarWarning, match="plots all have one year"):
        quick_fit(one_cube([before, after.assign(agb=np.nan * after["agb"])]), time="year", draws=4)
