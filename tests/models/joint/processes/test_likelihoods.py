import numpy as np
import pytest
from dense_model import KNOTS, DenseModel, ragged_problem
from fixed_fits import PAPER, built_model, paper_truth

import xlidar
from xlidar.cube.training import read_cube
from xlidar.models.joint.posterior import LogPosterior
from xlidar.models.joint.priors import first_guess
from xlidar.models.joint.processes.nearest import rotated
from xlidar.models.neighbours import maxmin_order
from xlidar.threads import claim_cores

BASE = {"covariates": ["slope"], "height_knots": KNOTS, "scale_by_height": False}
OPTIONS = {
    "plain": {},
    "point": {"weights": "point"},
    "scaled": {"scale_by_height": True},
    "scaled point": {"scale_by_height": True, "weights": "point"},
    "no residual": {"residual_process": False},
    "known error": {"response_sd": "error"},
    "log": {"transform": "log", "response_sd": "error"},
    "sqrt": {"transform": "sqrt", "response_sd": "error"},
}
PROCESSES = {
    "exact": xlidar.Exact(),
    "nearest": xlidar.NearestNeighbor(),
    "valuewise": xlidar.NearestNeighbor(8, response_neighbors=4, rotate=False),
}


def dense_log_likelihood(ds, params, options):
    response, slope = ds["agb"].values, np.ones(ds.sizes["space"])
    if options.get("transform") == "log":
        response, slope = np.log(response), 1 / response
    elif options.get("transform") == "sqrt":
        response, slope = np.sqrt(response), 0.5 / np.sqrt(response)
    if not options.get("residual_process", True):
        params = {**params, "sigma2_v": 0.0}
    model = DenseModel(
        ds.assign(agb=("space", response)),
        params,
        knots=KNOTS,
        weights=options.get("weights", "smooth"),
        scale=ds["signal"].std("space").values if options.get("scale_by_height") else 1.0,
        covariates=["slope"],
        sd=np.nan_to_num(slope * ds["error"].values) if "response_sd" in options else 0.0,
    )
    return model.log_density() + np.nansum(np.log(slope))


@pytest.mark.parametrize("options", OPTIONS.values(), ids=OPTIONS)
def test_exact_is_the_dense_gaussian_density(options):
    ds, params = ragged_problem()
    value = ds.lidarbhm.log_likelihood(params, process=xlidar.Exact(), **BASE | options)
    assert value == pytest.approx(dense_log_likelihood(ds, params, options), rel=1e-10)


@pytest.mark.parametrize("gaps", [0.0, 0.3])
@pytest.mark.parametrize("silence", ["no plots", "zero alpha"])
def test_all_earlier_neighbours_give_the_exact_likelihood_of_the_signal(gaps, silence):
    ds, params = ragged_problem(gaps=gaps)
    if silence == "no plots":
        ds = ds.assign(agb=ds["agb"] * np.nan)
    else:
        params = {**params, "alpha": np.zeros(3), "sigma2_v": 0.0}
    process = xlidar.NearestNeighbor(ds["signal"].size)
    value = ds.lidarbhm.log_likelihood(params, process=process, **BASE)
    assert value == pytest.approx(dense_log_likelihood(ds, params, {}), rel=1e-10)


@pytest.mark.parametrize("options", OPTIONS.values(), ids=OPTIONS)
def test_nearest_neighbours_are_close_on_ragged_data(options):
    ds, params = ragged_problem()
    if "transform" in options:
        params = {**params, "beta_y": np.array([4.0, 0.0])}
    value = ds.lidarbhm.log_likelihood(params, **BASE | options)
    assert value == pytest.approx(dense_log_likelihood(ds, params, options), abs=1.2)


def test_defaults_are_within_a_few_nats_on_the_papers_experiment():
    whole = xlidar.datasets.paper_simulation()
    ds, truth = whole.isel(space=(whole["x"] < 2.4) & (whole["y"] < 2.4)), paper_truth(whole)
    assert ds.sizes["space"] == 144
    exact = ds.lidarbhm.log_likelihood(truth, process=xlidar.Exact(), **PAPER)
    for rotate, loss in (True, 2.5), (False, 4.5):
        process = xlidar.NearestNeighbor(rotate=rotate)
        assert abs(ds.lidarbhm.log_likelihood(truth, process=process, **PAPER) - exact) < loss


def test_a_few_gaps_are_exact_where_sites_are_independent():
    ds, params = ragged_problem(gaps=0.08, heights=np.arange(1.0, 13))
    params = {**params, "c": 1e4, "alpha": np.zeros(3), "sigma2_v": 0.0}
    ds = ds.assign_coords(x=ds["x"] + np.arange(ds.sizes["space"]))
    assert {1, 2} <= set(ds["signal"].isnull().sum("height").values)
    value = ds.lidarbhm.log_likelihood(params, **BASE)
    assert value == pytest.approx(dense_log_likelihood(ds, params, {}), rel=1e-8)


def test_a_gap_in_the_last_profile_is_integrated_out():
    ds, params = ragged_problem(gaps=0)
    ds = ds.assign(agb=ds["agb"] * np.nan).dropna("space", subset=["signal"])
    sites = read_cube(ds).sites  # in the model's order, which decides between two at one place
    profile = sites.signal[maxmin_order(sites.xy)[-1]]
    last = np.abs(ds["signal"].values - profile).sum(axis=1).argmin()

    def with_value(value):
        signal = ds["signal"].copy()
        signal[last, 2] = value
        return ds.assign(signal=signal).lidarbhm.log_likelihood(params, **BASE)

    curvature, slope, level = np.polyfit([-1, 0, 1], [with_value(x) for x in (-1, 0, 1)], 2)
    integral = level - slope**2 / (4 * curvature) + 0.5 * np.log(np.pi / -curvature)
    assert with_value(np.nan) == pytest.approx(integral, abs=1e-8)


def test_scattered_gaps_lose_no_more_than_going_value_by_value():
    whole = xlidar.datasets.paper_simulation()
    ds, truth = whole.isel(space=(whole["x"] < 1.6) & (whole["y"] < 1.6)), paper_truth(whole)
    ds["signal"] = ds["signal"].where(np.random.default_rng(0).random(ds["signal"].shape) > 0.05)
    exact, by_rotation, valuewise = (
        ds.lidarbhm.log_likelihood(truth, process=process, **PAPER)
        for process in (xlidar.Exact(), PROCESSES["nearest"], xlidar.NearestNeighbor(rotate=False))
    )
    assert abs(by_rotation - exact) < abs(valuewise - exact)


def log_posterior(process, options, priors=None):
    equations = built_model(ragged_problem()[0], process=process, **BASE | options).equations
    pilot = equations.state(first_guess(equations))
    posterior = LogPosterior.of(equations, process, priors or {}, pilot)
    return posterior, 0.3 * np.random.default_rng(1).standard_normal(posterior.prior.size)


def assert_gradient(density, x, coordinates=slice(None)):
    steps = 1e-5 * np.eye(len(x))[coordinates]
    differences = [(density(x + step)[0] - density(x - step)[0]) / 2e-5 for step in steps]
    np.testing.assert_allclose(density(x)[1][coordinates], differences, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("options", OPTIONS.values(), ids=OPTIONS)
@pytest.mark.parametrize("process", PROCESSES.values(), ids=PROCESSES)
def test_gradient_matches_finite_differences(process, options):
    assert_gradient(*log_posterior(process, options))


@pytest.mark.parametrize(
    "priors",
    [
        {"phi_v": xlidar.Uniform(0.001, 0.1), "a": xlidar.LogNormal(0.3, 1)},
        {"tau2_y": xlidar.InverseGamma(2, 0.3), "tau2_z": xlidar.InverseGamma(2, 0.2)},
        {"alpha": xlidar.Normal(0, 2), "beta_z": xlidar.Normal(0, 1), "c": xlidar.Uniform(0, 0.1)},
    ],
)
def test_gradient_with_the_papers_priors(priors):
    assert_gradient(*log_posterior(xlidar.NearestNeighbor(), {}, priors))


@pytest.mark.parametrize("options", [{}, {"weights": "point"}, {"residual_process": False}])
@pytest.mark.parametrize(
    "process",
    [xlidar.NearestNeighbor(), xlidar.PredictiveProcess(8), xlidar.PredictiveProcess(8, 6)],
    ids=repr,
)
def test_the_conditional_density_follows_the_whole_one(process, options):
    posterior, x = log_posterior(process, options)
    given, own = posterior.given_signal(x), posterior.prior.coordinates("alpha", "beta_y", "tau2_y")
    moved = x.copy()
    moved[own] += 0.2
    assert given.likelihood is not posterior.likelihood
    assert given(moved)[0] - given(x)[0] == pytest.approx(posterior(moved)[0] - posterior(x)[0])
    assert_gradient(given, moved, own)


def test_using_spare_cores_changes_nothing():
    posterior, x = log_posterior(xlidar.NearestNeighbor(), {})
    with claim_cores(1):
        shared = posterior(x)
    np.testing.assert_array_equal(np.hstack(shared), np.hstack(posterior(x)))


def test_cutting_the_sites_into_parts_changes_nothing(monkeypatch):
    whole, x = log_posterior(xlidar.NearestNeighbor(), {})
    monkeypatch.setattr(rotated, "_SITES_PER_THREAD", 1)
    monkeypatch.setattr(rotated, "CPU_COUNT", 3)
    in_parts, _ = log_posterior(xlidar.NearestNeighbor(), {})
    assert [len(each) for each in in_parts.likelihood.terms[0]._parts] == [3, 3]
    np.testing.assert_allclose(np.hstack(in_parts(x)), np.hstack(whole(x)), rtol=1e-8, atol=1e-8)
    assert in_parts.value(x) == pytest.approx(whole.value(x))


def test_parameters_follow_the_cubes_order_of_heights():
    ds, params = ragged_problem()
    flipped = {**params, "tau2_z": params["tau2_z"][::-1], "beta_z": params["beta_z"][::-1]}
    value = ds.isel(height=slice(None, None, -1)).lidarbhm.log_likelihood(flipped, **BASE)
    assert value == ds.lidarbhm.log_likelihood(params, **BASE)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"gamma": 1.5}, r"gamma must be finite and in \[0, 1\]"),
        ({"tau2_z": [1.0, 2.0]}, r"tau2_z takes numbers of shape \(7,\)"),
        ({"range": 3.0}, "range"),
        ({"a": np.nan}, "a must be finite"),
    ],
)
def test_bad_parameters_are_named(change, message):
    ds, params = ragged_problem()
    with pytest.raises(xlidar.XlidarError, match=message):
        ds.lidarbhm.log_likelihood(params | change, **BASE)


def test_a_singular_covariance_is_explained():
    ds, params = ragged_problem()
    singular = {**params, "gamma": 0.0, "tau2_z": 0.0}
    for process in xlidar.Exact(), xlidar.NearestNeighbor():
        with pytest.raises(xlidar.XlidarError, match="not positive definite"):
            ds.lidarbhm.log_likelihood(singular, process=process, **BASE)


def test_too_much_data_for_exact_is_refused():
    with pytest.raises(xlidar.XlidarError, match="NearestNeighbor"):
        xlidar.datasets.paper_simulation().lidarbhm.fit(process=xlidar.Exact())
