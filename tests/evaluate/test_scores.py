import copy
import sys

import numpy as np
import pytest
import xarray as xr
from scipy.special import ndtri
from small_problems import short_fit

import xlidar
from xlidar.evaluate.forecasts import mixture_crps
from xlidar.models import contract
from xlidar.models.transforms import Identity, Log, Sqrt

with pytest.MonkeyPatch.context() as patch:
    patch.setitem(sys.modules, "numba", None)  # or it spends seconds compiling what goes unused
    import scoringrules


def by_hand(observed, predicted, name):
    """Every score but CRPS, from the summaries that `predict` gives."""
    seen = observed.notnull().values
    y = observed.values[seen]
    mean, sd, lower, upper = (
        predicted[f"{name}_{each}"].values[seen] for each in ("mean", "sd", "lower", "upper")
    )
    return {
        "rmspe": np.sqrt(np.mean((y - mean) ** 2)),
        "grs": np.mean(-(((y - mean) / sd) ** 2) - np.log(sd**2)),
        "coverage": np.mean((lower <= y) & (y <= upper)),
        "width": np.mean(upper - lower),
        "n": len(y),
        "bias": np.mean(mean - y),
        "relative_rmse": np.sqrt(np.mean((y - mean) ** 2)) / abs(y.mean()),
        "r2": 1 - np.mean((y - mean) ** 2) / y.var(),
    }


def assert_scores(scores, target, expected):
    found = {name: scores[name].sel(target=target).item() for name in expected}
    assert found == pytest.approx(expected, rel=1e-6)


def one_draw(fit, draw):
    single = copy.copy(fit)
    single.posterior = fit.posterior.isel(draw=[draw])
    return single


def test_scores_follow_from_the_predictions(fit, holdout):
    holdout = holdout.drop_vars("error")
    scores = fit.score(holdout, interval=0.6)
    blind = fit.predict(holdout.drop_vars("signal"), signal=True, interval=0.6)
    informed = fit.predict(holdout, interval=0.6)
    assert list(scores.data_vars) == [
        "rmspe",
        "crps",
        "grs",
        "coverage",
        "width",
        "n",
        "bias",
        "relative_rmse",
        "r2",
    ]
    assert_scores(scores, "signal", by_hand(holdout["signal"], blind, "signal"))
    assert_scores(scores, "response", by_hand(holdout["agb"], blind, "agb"))
    assert_scores(scores, "response_given_signal", by_hand(holdout["agb"], informed, "agb"))

    parts = scores.assign(rmspe=scores["rmspe"] ** 2).sel(target=["signal", "response"])
    pooled = parts.drop_vars(["n", "relative_rmse", "r2"]).weighted(parts["n"]).mean()
    pooled = pooled.assign(rmspe=np.sqrt(pooled["rmspe"]), n=parts["n"].sum())
    assert_scores(scores, "joint", {name: value.item() for name, value in pooled.items()})


def test_crps_is_that_of_scoringrules_with_the_known_error_added(fit, holdout):
    plots = holdout.dropna("space", subset=["agb"])
    parts = xr.concat([one_draw(fit, draw).predict(plots) for draw in range(12)], "draw")
    mean, sd = parts["agb_mean"].values.T, np.hypot(parts["agb_sd"], plots["error"]).values.T
    y, variance = plots["agb"].values, mean.var(axis=1) + (sd**2).mean(axis=1)
    expected = {
        "crps": scoringrules.crps_mixnorm(y, mean, sd, backend="numpy").mean(),
        "grs": np.mean(-((y - mean.mean(axis=1)) ** 2) / variance - np.log(variance)),
    }
    assert_scores(fit.score(holdout), "response_given_signal", expected)


def test_crps_of_uneven_mixtures_and_of_outliers():
    rng = np.random.default_rng(0)
    mean, sd = rng.normal(0, 1, (200, 50)), rng.lognormal(0, 0.7, (200, 50))
    y = rng.standard_cauchy(200) * 3
    expected = scoringrules.crps_mixnorm(y, mean, sd, backend="numpy")
    np.testing.assert_allclose(mixture_crps(y, mean, sd**2, Identity()), expected, rtol=1e-4)


def test_crps_under_a_logarithm():
    rng = np.random.default_rng(1)
    mean, sd, y = rng.normal(3, 1, 50), rng.uniform(0.05, 2, 50), rng.lognormal(3, 2, 50)
    found = mixture_crps(y, mean[:, None], sd[:, None] ** 2, Log())
    np.testing.assert_allclose(found, scoringrules.crps_lognormal(y, mean, sd), rtol=1e-5)


@pytest.mark.parametrize("link", [Sqrt(), Log()])
@pytest.mark.parametrize("y", [-1.0, 0.0, 0.01, 2.0, 500.0])
def test_crps_near_and_below_zero(link, y):
    mean, sd = np.array([[-0.5, 0.3, 1.5]]), np.array([[0.5, 1.0, 0.7]])
    scores = ndtri((np.arange(50_000) + 0.5) / 50_000)
    ensemble = link.inverse(mean + sd * scores[:, None]).ravel()
    expected = scoringrules.crps_ensemble(y, ensemble, estimator="pwm", backend="numpy")
    assert mixture_crps(np.array([y]), mean, sd**2, link) == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("transform", ["log", "sqrt"])
def test_scores_are_on_the_original_scale(training, holdout, transform):
    fit = short_fit(training, transform=transform, response_sd="error")
    plots = holdout.dropna("space", subset=["agb"]).drop_vars("signal")
    exact = plots.drop_vars("error")
    scores = fit.score(exact)
    assert_scores(scores, "response", by_hand(plots["agb"], fit.predict(plots), "agb"))
    ensemble = fit.sample(plots, draws=2400, seed=0)["agb"].transpose(..., "draw").values
    sampled = scoringrules.crps_ensemble(plots["agb"].values, ensemble, backend="numpy").mean()
    assert scores["crps"].sel(target="response") == pytest.approx(sampled, rel=0.03)

    noisy = fit.score(plots.assign(error=plots["error"] * 0 + 2)).sel(target="response")
    sd = np.hypot(fit.predict(plots)["agb_sd"], 2)
    assert noisy["rmspe"] == scores["rmspe"].sel(target="response")
    assert noisy["width"] == pytest.approx(3.92 * sd.mean().item(), rel=0.03)


def test_holdouts_without_lidar_or_without_plots(fit, holdout):
    whole = fit.score(holdout)
    plots, lidar = fit.score(holdout.drop_dims("height")), fit.score(holdout.drop_vars("agb"))
    for part, kept, empty in ((plots, "response", "signal"), (lidar, "signal", "response")):
        xr.testing.assert_allclose(
            part.sel(target="joint", drop=True), whole.sel(target=kept, drop=True)
        )
        assert part["n"].sel(target=empty) == 0
        assert np.isnan(part["crps"].sel(target=empty))
    assert plots["crps"].sel(target="response_given_signal") == plots["crps"].sel(target="response")


def test_layout_and_batches_do_not_matter(fit, holdout, monkeypatch):
    expected = fit.score(holdout)
    monkeypatch.setattr(contract, "_BATCH_ENTRIES", 100)
    backwards = slice(None, None, -1)
    turned = holdout.isel(space=backwards, height=backwards).transpose().chunk(space=4)
    xr.testing.assert_allclose(fit.score(turned), expected)


def test_masked_sites_and_those_without_a_covariate_are_left_out(fits, holdout):
    fit, first = fits["nearest"], xr.DataArray(np.arange(15) == 0, dims="space")
    expected = fit.score(holdout.isel(space=slice(1, None)))
    xr.testing.assert_allclose(fit.score(holdout.assign(mask=~first)), expected)
    with pytest.warns(xlidar.XlidarWarning, match="1 site.* lack a covariate"):
        found = fit.score(holdout.assign(slope=holdout["slope"].where(~first)))
    xr.testing.assert_allclose(found, expected)
    assert fit.score(holdout.isel(space=0))["n"].values.tolist() == [4, 3, 1, 1]


def test_a_return_in_a_bin_that_was_always_empty_is_reported(training, holdout):
    def emptied(ds):
        return ds.assign(signal=ds["signal"] * (ds["height"] < 5))

    fit = short_fit(emptied(training))
    assert np.isfinite(fit.score(emptied(holdout))["grs"]).all()
    with pytest.warns(xlidar.XlidarWarning, match="never varied .* 1 height"):
        fit.score(holdout)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda ds: ds["agb"], "must be an xarray.Dataset"),
        (lambda ds: ds.drop_vars(["agb", "signal"]), "nothing to score"),
        (lambda ds: ds.drop_vars("slope"), "no 'slope'"),
        (lambda ds: ds.assign(error=-ds["error"]), "error is missing or negative"),
        (lambda ds: ds.assign(agb=ds["agb"] * np.inf), "infinite"),
    ],
)
def test_bad_holdouts_are_refused(fits, holdout, spoil, message):
    with pytest.raises(xlidar.XlidarError, match=message):
        fits["nearest"].score(spoil(holdout))
