import os
import signal
import threading

import arviz
import numpy as np
import pytest
import xarray as xr
from dense_model import ragged_problem
from fixed_fits import built_model

import xlidar
from xlidar.models.joint.posterior import LogPosterior

SHORT = {"model": "joint", "draws": 30, "tune": 30, "seed": 3, "progress": False}
LAPLACE = {"covariates": "slope", "height_knots": 3, "method": "laplace", "progress": False}
short_chains = pytest.mark.filterwarnings("ignore::xlidar.ConvergenceWarning")


@pytest.fixture(scope="module")
def cube():
    return ragged_problem(sites=41, heights=(1.0, 3.0, 5.0, 7.0), gaps=0)[0].isel(
        space=slice(1, None)
    )


@pytest.fixture(scope="module")
def fit(cube):
    return cube.lidarbhm.fit(covariates="slope", height_knots=3, seed=1, progress=False)


@pytest.fixture(scope="module")
def quick(cube):
    return cube.lidarbhm.fit(**LAPLACE, seed=1)


def test_the_defaults_converge_and_label_the_posterior(fit):
    summary = fit.summary()
    assert summary["r_hat"].max() <= 1.02
    assert summary[["ess_bulk", "ess_tail"]].min(axis=None) >= 400
    assert summary.loc["beta_y[slope]", "median"] == fit.posterior["beta_y"][..., 1].median()
    assert fit.posterior["beta_z"].dims == ("chain", "draw", "height", "term")
    assert fit.posterior["knot"].values.tolist() == [1.0, 4.0, 7.0]


def test_arviz_reads_the_datatree(fit):
    data = tree = fit.to_datatree()
    if arviz.__version__.startswith("0."):
        arviz.Numba.disable_numba()  # which takes seconds to compile a histogram
        data = arviz.from_datatree(tree)
    table = arviz.summary(data, var_names=["c"], round_to="none")
    assert arviz.plot_trace(data, var_names=["c", "alpha"]) is not None
    assert table.loc["c", "mean"] == pytest.approx(fit.posterior["c"].mean().item(), rel=1e-2)
    assert tree["sample_stats"]["diverging"].shape == fit.posterior["c"].shape
    assert tree["observed_data"]["agb"].count() == 37


def test_each_draw_has_its_own_statistics(fit, cube):
    posterior = built_model(cube, covariates="slope", height_knots=3).find_posterior({})[1]
    draws, lp = fit._data.draws, fit.to_datatree()["sample_stats"]["lp"].values.ravel()
    chosen = np.arange(0, len(lp), 20)
    x = np.array([posterior.prior.locate({k: v[i] for k, v in draws.items()}) for i in chosen])
    back = [posterior.prior.parameters(each) for each in x]  # `locate` stops short of a bound
    exact = np.all(
        [np.isclose([each[k] for each in back], draws[k][chosen]) for k in ("gamma", "tau2_y")], 0
    )
    assert exact.mean() > 0.7
    found = [posterior.value(each) for each in x[exact]]
    np.testing.assert_allclose(found, lp[chosen[exact]], atol=1e-3)


def test_laplace_is_near_nuts_and_says_that_it_is_approximate(fit, quick, cube):
    assert "approximate" in quick.posterior.attrs["approximation"]
    assert 0 < quick.posterior.attrs["approximation_error"] < 1
    found, expected = quick.predict(cube, draws=400), fit.predict(cube, draws=400)
    np.testing.assert_allclose(found["agb_sd"], expected["agb_sd"], rtol=0.15)
    assert (abs(found["agb_mean"] - expected["agb_mean"]) < 0.3 * expected["agb_sd"]).all()


@short_chains
def test_a_seed_fixes_the_draws_whatever_the_cubes_layout(cube):
    before, brief = cube.copy(deep=True), SHORT | {"draws": 5, "tune": 15}
    expected = cube.lidarbhm.fit(**brief).posterior
    xr.testing.assert_identical(cube, before)
    shuffled = cube.isel(
        space=np.random.default_rng(0).permutation(40), height=slice(None, None, -1)
    )
    found = shuffled.transpose("height", "space").chunk(space=7).lidarbhm.fit(**brief).posterior
    assert found["height"].values.tolist() == [7.0, 5.0, 3.0, 1.0]
    xr.testing.assert_equal(found.sortby("height"), expected)
    assert not cube.lidarbhm.fit(**brief | {"seed": 4}).posterior.equals(expected)


def test_origin_and_units_leave_predictions_the_same(quick, cube):
    other = cube.assign(agb=cube["agb"] / 10, slope=30 * cube["slope"] + 900)
    other = other.assign_coords(x=cube["x"] / 1000 + 530, y=cube["y"] / 1000 + 4900)
    refit = other.lidarbhm.fit(**LAPLACE, seed=2)
    found, expected = 10 * refit.predict(other, draws=1000), quick.predict(cube, draws=1000)
    np.testing.assert_allclose(found["agb_sd"], expected["agb_sd"], rtol=0.06)
    assert (abs(found["agb_mean"] - expected["agb_mean"].values) < 0.1 * found["agb_sd"]).all()


def test_short_chains_warn_with_advice_and_show_progress(cube, capsys):
    with pytest.warns(xlidar.ConvergenceWarning, match="Raise .*draws"):
        fit = cube.lidarbhm.fit(**SHORT | {"chains": 3, "progress": True})
    assert fit.posterior["c"].shape == (3, 30)
    assert "180/180" in capsys.readouterr().err


AWKWARD = {
    "gaps": (lambda ds: ds.assign(signal=ds["signal"].where(abs(ds["signal"] % 1) > 0.2)), {}),
    "one height": (lambda ds: ds.isel(height=[1]), {}),
    "one knot": (lambda ds: ds, {"height_knots": 1, "weights": "point"}),
    "empty and unmeasured bins": (
        lambda ds: ds.reindex(height=[1, 3, 4, 5, 7]).reindex(
            height=[1, 3, 4, 5, 7, 9], fill_value=0.0
        ),
        {},
    ),
    "every site twice": (lambda ds: xr.concat([ds, ds.assign(agb=ds["agb"] + 0.3)], "space"), {}),
    "sites on a line": (lambda ds: ds.assign_coords(y=0 * ds["y"]), {}),
    "no shared site": (
        lambda ds: ds.assign(
            signal=ds["signal"].where(ds["slope"] > 0), agb=ds["agb"].where(ds["slope"] <= 0)
        ),
        {},
    ),
    "exact": (lambda ds: ds.isel(space=slice(15)), {"process": xlidar.Exact()}),
    "no residual": (lambda ds: ds, {"residual_process": False, "transform": "log"}),
    "known error": (lambda ds: ds, {"response_sd": "error", "transform": "sqrt", "chains": 1}),
}


@short_chains
@pytest.mark.parametrize(("change", "options"), AWKWARD.values(), ids=AWKWARD)
def test_awkward_cubes_fit_and_predict(cube, change, options):
    ds = change(cube)
    fit = ds.lidarbhm.fit(**SHORT | options)
    found = fit.predict(ds, signal=True, latent=True)
    assert all(np.isfinite(each).all() for each in (*fit.posterior.values(), *found.values()))
    errors = (found["agb_mean"] - ds["agb"]) / found["agb_sd"]
    assert abs(errors).max() < 4
    assert found["agb_sd"].max() < 2 * ds["agb"].std()


@short_chains
def test_priors_are_in_the_users_units(cube):
    priors = {"c": xlidar.Uniform(0.02, 0.021), "tau2_z": xlidar.LogNormal([1, 2, 3, 4], 1e-3)}
    flipped = cube.isel(height=slice(None, None, -1))
    posterior = flipped.lidarbhm.fit(priors=priors, **SHORT).posterior
    assert 0.02 <= posterior["c"].min() < posterior["c"].max() <= 0.021
    np.testing.assert_allclose(posterior["tau2_z"].mean(["chain", "draw"]), [1, 2, 3, 4], rtol=0.01)


@pytest.mark.skipif(os.name == "nt", reason="needs POSIX signals")
@pytest.mark.usefixtures("ctrl_c")
def test_ctrl_c_keeps_the_draws_so_far(cube, monkeypatch):
    calls, evaluate = iter(range(10**9)), LogPosterior.__call__

    def interrupting(self, position):
        if next(calls) == 3000:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        return evaluate(self, position)

    monkeypatch.setattr(LogPosterior, "__call__", interrupting)
    with pytest.warns(xlidar.ConvergenceWarning, match="interrupted"):
        fit = cube.lidarbhm.fit(**SHORT | {"draws": 3000})
    assert 10 < fit.posterior.sizes["draw"] < 3000
    assert np.isfinite(fit.predict(cube)["agb_mean"]).all()
