"""The predictive process against the supplement's equations, and against `Exact`."""

import pickle
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from dense_predictive import HEIGHTS, LEVELS, Supplement, problem, profiles
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import block_diag

import xlidar
from xlidar.models.joint.processes.predictive import evidence, interpolator, knot_prediction
from xlidar.models.joint.processes.process import EarlierDraws, Quantities

SPACE, RESIDUAL = np.split(np.random.default_rng(2).uniform(0, 3, (11, 2)), [6])
PROCESS = xlidar.PredictiveProcess(SPACE, RESIDUAL)
CASES = {
    "smooth": {},
    "point": {"weights": "point"},
    "no v": {"sigma2_v": 0.0},
    "no plots": {"plots": 0},
    "no gaps": {"gaps": 0.0},
    "many heights": {"heights": np.linspace(0, 5, 40), "a": 12.0, "c": 5.0},
    "smooth in height": {"a": 0.02, "gamma": 0.3},
    "long range": {"c": 0.005, "phi_v": 0.005},
    "short range": {"c": 300.0, "a": 2000.0, "gamma": 1.0},
}


@pytest.fixture(params=CASES.values(), ids=CASES)
def case(request):
    data, state = problem(**request.param)
    return data, state, Supplement(state, data.support, SPACE, LEVELS, RESIDUAL)


@pytest.fixture(params=["one block", "many blocks"])
def _blocks(request, monkeypatch):
    if request.param == "many blocks":
        monkeypatch.setattr(evidence, "_BLOCK_ENTRIES", 3000)
        monkeypatch.setattr(knot_prediction, "_MOST_ENTRIES", 0)


def new_targets(heights):
    """One with no profile, one at a knot, and others with gaps."""
    rng = np.random.default_rng(3)
    xy = np.vstack([rng.uniform(-1, 4, (4, 2)), SPACE[:1], [[900.0, 0.0]]])
    signal = profiles(rng, xy, heights=heights)
    signal.signal[0] = np.nan
    return signal


@pytest.mark.usefixtures("_blocks")
def test_likelihood_is_the_supplements(case):
    data, state, dense = case
    likelihood, expected = PROCESS._likelihood(data, LEVELS, state), dense.log_density(data)
    assert_allclose([likelihood(state), likelihood(state, state.zeros())], expected, rtol=1e-8)


@pytest.mark.usefixtures("_blocks")
def test_gradient_matches_finite_differences(case):
    data, state, _ = case
    likelihood, gradient = PROCESS._likelihood(data, LEVELS, state), state.zeros()
    likelihood(state, gradient)
    rng = np.random.default_rng(4)
    for name, value in vars(state).items():
        step = 1e-3 * (0.1 * rng.normal(size=value.shape) if np.ndim(value) else value)
        values = [likelihood(replace(state, **{name: value + k * step})) for k in (-2, -1, 1, 2)]
        expected = np.dot(values, [1, -8, 8, -1]) / 12
        found = np.sum(getattr(gradient, name) * step)
        assert_allclose(found, expected, rtol=1e-6, atol=1e-9, err_msg=name)


@pytest.mark.usefixtures("_blocks")
def test_residual_knots_at_the_plots_take_v_whole(case):
    data, state, _ = case
    residual = np.unique(np.vstack([data.plots.xy, RESIDUAL]), axis=0)
    results = []
    for knots in (residual, np.nextafter(residual, np.inf)):
        likelihood = xlidar.PredictiveProcess(SPACE, knots)._likelihood(data, LEVELS, state)
        value = likelihood(state, gradient := state.zeros())
        results.append([value, likelihood.regression_information(state), *vars(gradient).values()])
    dense = Supplement(state, data.support, SPACE, LEVELS, residual)
    assert_allclose(results[0][0], dense.log_density(data), rtol=1e-8)
    for found, expected in zip(*results, strict=True):
        assert_allclose(found, expected, rtol=1e-6, atol=1e-7)


def test_gradient_is_added():
    data, state = problem()
    likelihood, once, twice = PROCESS._likelihood(data, LEVELS, state), state.zeros(), state.zeros()
    for gradient in (once, twice, twice):
        likelihood(state, gradient)
    for name, value in vars(once).items():
        assert_allclose(getattr(twice, name), 2 * value)


def test_gamma_of_zero_is_one_level():
    data, state = problem(gamma=0.0)
    dense = Supplement(state, data.support, SPACE, LEVELS[:1], RESIDUAL)
    found = PROCESS._likelihood(data, LEVELS, state)(state)
    assert_allclose(found, dense.log_density(data), rtol=1e-8)


@pytest.mark.usefixtures("_blocks")
def test_regression_information(case):
    data, state, dense = case
    units = np.eye(len(data.heights))
    of_signal = np.vstack([np.kron(units, row) for row in data.profiles.design])
    design = block_diag(of_signal[data.profiles.seen.ravel()], data.plots.design)
    expected = design.T @ np.linalg.solve(dense.stack(data)[1], design)
    found = PROCESS._likelihood(data, LEVELS, state).regression_information(state)
    assert_allclose(found, expected, atol=1e-8 * expected.max())


@pytest.mark.usefixtures("_blocks")
@pytest.mark.parametrize(
    "quantities",
    [Quantities(), Quantities(residual=True), Quantities(np.array([0.6, 2.2, 9.0]), True)],
)
def test_predictions_are_the_supplements(case, quantities):
    data, state, dense = case
    targets = new_targets(data.heights)
    mean, variance = PROCESS._predictor(data, LEVELS, [state], quantities)(targets)
    for index in range(len(targets)):
        one = targets[[index]]
        parts = dense.w(one.xy), dense.u(one.xy, quantities.heights), dense.v(one.xy)
        rows, delta = (np.concatenate(each)[: len(quantities)] for each in zip(*parts, strict=True))
        centre, spread = dense.predict(rows, delta, data, dense.signal(one))
        assert_allclose(mean[:, index, 0], centre, rtol=1e-6, atol=1e-6)
        assert_allclose(variance[:, index, 0], spread.diagonal(), rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("weights", ["smooth", "point"])
def test_knots_at_the_observed_points_give_the_exact_process(weights):
    data, state = problem(weights=weights)
    levels, quantities = np.unique(data.support), Quantities(HEIGHTS[2:4], True)
    targets = profiles(np.random.default_rng(5), data.locations, gaps=0.6)
    results = []
    for process in (xlidar.PredictiveProcess(), xlidar.Exact()):
        gradient = state.zeros()
        value = process._likelihood(data, levels, state)(state, gradient)
        moments = process._predictor(data, levels, [state], quantities)(targets)
        results.append([value, *vars(gradient).values(), *moments])
    assert_allclose(results[0][0], results[1][0], rtol=1e-8)
    for found, expected in zip(*results, strict=True):
        assert_allclose(found, expected, rtol=1e-6, atol=1e-7)


def test_predictor_survives_pickling_threads_and_a_full_cache(monkeypatch):
    data, state = problem()
    states, targets = [state, replace(state, c=2.0)], new_targets(HEIGHTS)
    predictor = PROCESS._predictor(data, LEVELS, states, Quantities())
    size, expected = len(pickle.dumps(predictor)), predictor(targets)
    assert len(pickle.dumps(predictor)) < 2 * size
    monkeypatch.setattr(knot_prediction, "_CACHED_BYTES", 0)
    with ThreadPoolExecutor(2) as pool:
        for found in pool.map(pickle.loads(pickle.dumps(predictor)), [targets] * 4):
            assert_array_equal(found, expected)
    assert_allclose(predictor(targets[2:3]).mean, expected.mean[:, 2:3], rtol=1e-12)


class Scripted:
    """Stands in for a generator, and hands out the given numbers."""

    def __init__(self, numbers):
        self.numbers = iter(numbers)

    def standard_normal(self, shape):
        return np.fromiter(self.numbers, float, np.prod(shape)).reshape(shape)


@pytest.mark.parametrize("options", [{}, {"weights": "point"}, {"sigma2_v": 0.0}])
@pytest.mark.parametrize("continued", [False, True])
def test_draws_have_the_exact_joint_distribution(options, continued):
    data, state = problem(**options)
    dense, rng = Supplement(state, data.support, SPACE, LEVELS, RESIDUAL), np.random.default_rng(6)
    targets = new_targets(HEIGHTS)
    earlier, given = EarlierDraws(targets[:0], np.empty((0, 1))), [dense.signal(targets)]
    if continued:
        earlier = EarlierDraws(profiles(rng, rng.uniform(0, 3, (4, 2))), rng.normal(size=(4, 1)))
        drawn = *dense.w(earlier.targets.xy), earlier.values[:, 0]
        given += [dense.signal(earlier.targets), drawn]
    mean, covariance = dense.predict(*dense.w(targets.xy), data, *given)

    # A draw is affine in its normal numbers, so unit vectors reveal its whole distribution.
    simulator, count = PROCESS._simulator(data, LEVELS, [state]), len(targets) + len(dense.j)
    centre = simulator(targets, earlier, Scripted(np.zeros(count)))
    root = np.hstack([simulator(targets, earlier, Scripted(row)) - centre for row in np.eye(count)])
    assert_allclose(centre[:, 0], mean, atol=1e-7)
    assert_allclose(root @ root.T, covariance, atol=1e-7)


@pytest.mark.parametrize("span", [0.1, 2, 7])
def test_draws_of_many_states_are_those_of_each_alone(span):
    data, state = problem(weights="point")
    targets, rng = new_targets(HEIGHTS), np.random.default_rng(8)
    decays = np.exp(span * rng.uniform(-0.5, 0.5, 60))
    states = [replace(state, phi_v=phi, sigma2_v=rng.uniform(0.2, 1)) for phi in decays]
    own = rng.normal(size=(len(targets), 60))
    of_knots = rng.normal(size=(60, len(RESIDUAL) + len(SPACE) * len(LEVELS)))

    def draw(some):
        nothing = EarlierDraws(targets[:0], np.empty((0, len(states[some]))))
        numbers = Scripted(np.append(own[:, some], of_knots[some]))
        return PROCESS._simulator(data, LEVELS, states[some])(targets, nothing, numbers)

    alone = np.hstack([draw(slice(index, index + 1)) for index in range(60)])
    assert_allclose(draw(slice(None)), alone, rtol=0, atol=1e-7)


@pytest.mark.parametrize("weights", ["point", "smooth"])
@pytest.mark.parametrize("most", [2, 128])
def test_interpolated_adjustments_are_the_supplements(weights, most, monkeypatch):
    monkeypatch.setattr(interpolator, "_MOST_SHAPES", most)
    (data, state), rng = problem(weights=weights), np.random.default_rng(9)
    xy = np.vstack([rng.uniform(-1, 4, (300, 2)), SPACE, RESIDUAL, [[900.0, 0.0]]])
    targets = replace(profiles(rng, xy), signal=np.full((len(xy), len(HEIGHTS)), np.nan))
    states = [
        replace(state, a=state.a * a, c=state.c * c, phi_v=state.phi_v * phi, sigma2_v=sigma2)
        for a, c, phi, sigma2 in rng.lognormal(0, [0.1, 0.05, 0.5, 0.3], (40, 4))
    ]
    simulator = PROCESS._simulator(data, LEVELS, states)
    nothing, of_knots = EarlierDraws(targets[:0], np.empty((0, 40))), np.zeros(40 * 100)
    mean, above = (
        simulator(targets, nothing, Scripted(np.append(np.full(40 * len(xy), own), of_knots)))
        for own in (0, 1)
    )
    for index in range(3, 40, 9):
        dense = Supplement(states[index], data.support, SPACE, LEVELS, RESIDUAL)
        assert_allclose((above - mean)[:, index] ** 2, dense.w(xy)[1], rtol=0, atol=2e-7)


def test_functions_that_differ_little_are_seldom_evaluated_in_full():
    xy, asked = np.random.default_rng(10).uniform(0, 1, (5000, 2)), []

    def function(rate, places):
        asked.append(len(places))
        return np.exp(-rate * np.hypot(*places.T))

    interpolate = interpolator.Interpolator(xy, 700)
    rates = np.random.default_rng(11).uniform(1, 4, 200)
    found = [interpolate(partial(function, rate), 1.0) for rate in rates]
    assert max(asked) <= 700
    assert sum(asked) < 0.1 * np.size(found)
    assert_allclose(found, [function(rate, xy) for rate in rates], rtol=0, atol=1e-7)


def test_means_alone_are_the_supplements(case):
    data, state, dense = case
    targets = new_targets(data.heights)
    targets.signal[::2] = np.nan
    mean = PROCESS._predictor(data, LEVELS, [state], Quantities(variances=False))(targets).mean
    for index in range(len(targets)):
        one = targets[[index]]
        centre = dense.predict(*dense.w(one.xy), data, dense.signal(one))[0]
        assert_allclose(mean[:, index, 0], centre, rtol=1e-6, atol=1e-6)


def test_a_draw_at_a_knot_repeats_an_earlier_one():
    data, state = problem(weights="point")
    targets, rng = new_targets(HEIGHTS)[4:5], np.random.default_rng(7)
    simulator = xlidar.PredictiveProcess(SPACE, SPACE)._simulator(data, LEVELS, [state] * 3)
    first = simulator(targets, EarlierDraws(targets[:0], np.empty((0, 3))), rng)
    assert_allclose(simulator(targets, EarlierDraws(targets, first), rng), first, atol=1e-3)
