import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from xlidar.inference.density import Settings
from xlidar.inference.mode import Gaussian
from xlidar.inference.scouting import Bend, sample_scouted, scout

SHAPES = np.array([1.0, 2.0, 5.0, 400.0])
AT_MODE = Gaussian(np.log(SHAPES), np.diag(1 / SHAPES))


def log_gamma(x):
    """The logarithms of gamma variables, which are the more skewed the smaller their shape."""
    with np.errstate(over="ignore"):
        return SHAPES @ x - np.exp(x).sum(), SHAPES - np.exp(x)


def test_a_bend_has_its_inverse_its_jacobian_and_its_gradient():
    bend = Bend(np.log(SHAPES), np.array([0.5, 1, 2, 0.1]), np.array([-0.9, -0.3, 0, 0.6]))
    z, steps, pulled = np.array([-2, 0.1, 0.7, 1.5]), 1e-6 * np.eye(4), bend.pull(log_gamma)
    assert_allclose(bend.straighten(bend(z)), z)
    jacobian = np.linalg.det((bend(z + steps) - bend(z - steps)) / (2e-6 * bend.scale))
    assert pulled(z)[0] == pytest.approx(log_gamma(bend(z))[0] + np.log(jacobian))
    differences = [(pulled(z + step)[0] - pulled(z - step)[0]) / 2e-6 for step in steps]
    assert_allclose(pulled(z)[1], differences, rtol=1e-5)


def test_scouts_take_out_most_of_the_skew():
    bend = scout(log_gamma, AT_MODE, np.random.default_rng(0))[0]
    exact = stats.loggamma(SHAPES).ppf(np.linspace(0.001, 0.999, 999)[:, None])
    assert stats.skew(exact)[0] < -1
    assert abs(stats.skew(bend.straighten(exact))).max() < 0.3


def test_scouts_put_a_wrong_approximation_right():
    mean, covariance = np.array([3.0, -2.0]), np.array([[4.0, 1.8], [1.8, 1.0]])

    def normal(x):
        pull = np.linalg.solve(covariance, mean - x)
        return -0.5 * (mean - x) @ pull, pull

    bend, straight, _ = scout(normal, Gaussian(np.zeros(2), np.eye(2)), np.random.default_rng(0))
    assert_allclose(bend(straight.mean), mean, atol=0.1)
    assert_allclose(straight.covariance * np.outer(bend.scale, bend.scale), covariance, rtol=0.3)


def test_the_draws_have_the_densitys_own_distribution_and_repeat():
    settings = Settings(draws=2000, tune=None, chains=2, seed=0, progress=False)
    none_bounded = np.empty(0, int)
    first, again = (
        sample_scouted(log_gamma, AT_MODE, none_bounded, abs, settings) for _ in range(2)
    )
    assert_array_equal(first.positions, again.positions)
    assert first.notes["tune"] == 150
    draws, levels = first.positions.reshape(-1, 4), np.array([0.025, 0.25, 0.5, 0.75, 0.975])
    assert_allclose(first.stats["lp"].ravel(), [log_gamma(x)[0] for x in draws])
    shares = (stats.loggamma(SHAPES).cdf(draws)[..., None] < levels).mean(axis=0)
    assert (abs(shares - levels) < 4 * np.sqrt(levels * (1 - levels) / 2000)).all()
