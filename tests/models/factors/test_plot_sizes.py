"""Plots' areas, and their Monte Carlo draws."""

import numpy as np
import pytest
import xarray as xr
from factor_forests import quick_fit
from numpy.testing import assert_allclose

import xlidar
from xlidar.errors import InputError

METRICS = {"signal": None, "covariates": "top"}


def inventory(areas, seed=0):
    """Plots whose scatter is that of trees which stand at random."""
    rng = np.random.default_rng(seed)
    top = rng.uniform(10, 30, len(areas))
    trees = areas / 40
    columns = {"top": top, "agb": 8 * top * rng.gamma(trees, 1 / trees), "m2": areas}
    coords = {axis: ("space", rng.uniform(0, 3000, len(areas))) for axis in "xy"}
    return xr.Dataset({k: ("space", each) for k, each in columns.items()}, coords).rio.write_crs(
        32619
    )


def pixels(resolution):
    return xlidar.grid((0, 0, 400, 400), resolution=resolution, crs=32619).assign(top=20.0)


@pytest.fixture(scope="module")
def plots():
    return inventory(np.full(200, 400.0))


def test_a_pixel_has_the_scatter_of_its_own_area_and_the_same_mean(plots):
    fit = quick_fit(plots, plot_area=400, **METRICS)
    small, usual, large = (fit.predict(pixels(side)).mean() for side in (10, 20, 40))
    assert usual["agb_sd"] == pytest.approx(160 / 10**0.5, rel=0.15)
    assert 0.5 < large["agb_sd"] / usual["agb_sd"] < 0.65
    assert 1.6 < small["agb_sd"] / usual["agb_sd"] < 2.0
    assert_allclose([small["agb_mean"], large["agb_mean"]], usual["agb_mean"], rtol=1e-3)


def test_plots_of_unknown_area_leave_every_pixel_a_plots_scatter(plots):
    fit = quick_fit(plots, **METRICS)
    small, large = (fit.predict(pixels(side))["agb_sd"].mean() for side in (10, 40))
    assert small == pytest.approx(large.values, rel=1e-3)


def test_an_area_may_be_a_number_a_variable_or_what_the_readers_recorded(plots):
    expected = quick_fit(plots, plot_area=400, **METRICS).predict(pixels(40))
    hectares = plots.assign(ha=(plots["m2"] / 1e4).assign_attrs(units="hectares"))
    for cube, area in (plots, "m2"), (hectares, "ha"), (plots.rename(m2="footprint_area"), None):
        found = quick_fit(cube, plot_area=area, **METRICS).predict(pixels(40))
        xr.testing.assert_allclose(found, expected, rtol=1e-4)


def test_plots_of_two_sizes_are_each_weighted_and_judged_by_their_own():
    areas = np.tile([100.0, 2500.0], 1000)
    fit = quick_fit(inventory(areas[:300]), plot_area="m2", **METRICS)
    assert fit._data.model.equations[0].size_law.exponent == pytest.approx(1, abs=0.15)
    held = inventory(areas, seed=1)
    found = fit.predict(held)
    scores = ((found["agb_mean"] - held["agb"]) / found["agb_sd"]).values.reshape(-1, 2)
    assert_allclose(scores.std(axis=0), 1, atol=0.15)
    assert found["agb_mean"].mean() == pytest.approx(8 * held["top"].mean().item(), rel=0.025)


@pytest.mark.parametrize(
    ("area", "cause"),
    [
        (0, "above zero"),
        (np.nan, "above zero"),
        ([400], "a number of square metres"),
        (0.04, "If that is hectares"),
        ("size", "no 'size'"),
        ("zero", "zero, negative or missing at position 7"),
        ("blank", "zero, negative or missing at position 7"),
    ],
)
def test_areas_that_cannot_be_are_refused_by_name(plots, area, cause):
    blank = plots["m2"].where(np.arange(200) != 7)
    with pytest.raises(InputError, match=cause):
        quick_fit(plots.assign(blank=blank, zero=blank.fillna(0)), plot_area=area, **METRICS)


def with_draws(plots, own, shared, count=400):
    rng = np.random.default_rng(0)
    factors = rng.normal(1, own, (200, count)) * rng.normal(1, shared, count)
    return plots.assign(agb=plots["agb"] * xr.DataArray(factors, dims=("space", "draw")))


def total(cube):
    fit = quick_fit(cube.assign(agb=cube["agb"].assign_attrs(units="Mg/ha")), **METRICS)
    return fit.aggregate(pixels(20).assign(whole=1), "whole", seed=0).isel(area=0)


def test_what_the_draws_share_reaches_the_total_and_the_rest_averages_out(plots):
    plain = total(plots)
    own, shared = total(with_draws(plots, 0.1, 0.0)), total(with_draws(plots, 0.1, 0.1))
    assert own["agb_shared_error_share"] < 0.02
    assert own["agb_sd"] == pytest.approx(plain["agb_sd"].item(), rel=0.15)
    expected = np.hypot(plain["agb_sd"], 0.1 * plain["agb_mean"]).item()
    assert shared["agb_sd"] == pytest.approx(expected, rel=0.1)
    assert shared["agb_shared_error_share"] == pytest.approx(
        1 - (plain["agb_sd"].item() / expected) ** 2, abs=0.06
    )


def test_a_plots_own_spread_is_its_known_error(plots):
    cube = with_draws(plots, 0.2, 0.1).transpose("draw", "space")
    sites = quick_fit(cube, **METRICS)._data.model.sites
    assert_allclose(sites.response_sd / sites.response, 0.2, rtol=0.15)


def test_what_only_some_plots_share_is_not_taken_for_their_own_error(plots):
    factors = xr.DataArray(np.random.default_rng(0).normal(1, 0.15, 300), dims="draw")
    cube = plots.assign(agb=plots["agb"] * factors.where(plots["x"] < 1500, 1.0))
    data = quick_fit(cube, **METRICS)._data
    assert data.model.sites.response_sd.max() < 1e-6
    west = plots["agb"].where(plots["x"] < 1500).sum() / plots["agb"].sum()
    assert data.schema.shared_errors["agb"] == pytest.approx(0.15 * west.item(), rel=0.1)


def test_too_few_draws_are_refused(plots):
    with pytest.raises(InputError, match=r"3 draw.*too few"):
        quick_fit(with_draws(plots, 0.1, 0.1, count=3), **METRICS)


def test_bands_are_matched_by_label_and_repeats_do_no_harm(plots):
    def banded(ds, labels):
        bands = {"top": ds["top"], "copy": ds["top"], "flat": 0 * ds["top"], "other": -ds["top"]}
        return ds.assign(metrics=xr.concat([bands[each] for each in labels], "band")).assign_coords(
            band=labels
        )

    fit = quick_fit(banded(plots, ["top", "flat", "copy"]), signal=None, covariates="metrics")
    target = plots.isel(space=slice(20))
    found = fit.predict(banded(target, ["other", "copy", "top"]))
    assert_allclose(found["agb_mean"], quick_fit(plots, **METRICS).predict(target)["agb_mean"])
    with pytest.raises(InputError, match="metrics lacks the band"):
        fit.predict(banded(target, ["other"]))
