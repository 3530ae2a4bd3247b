import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from xlidar.inference.mode import Gaussian
from xlidar.inference.straightening import Bend, Straightening

SHAPES = np.array([1.0, 2.0, 5.0, 400.0])


def log_gamma(x):
    """The logarithms of gamma variables, which are the more skewed the smaller their shape."""
    return SHAPES @ x - np.exp(x).sum(), SHAPES - np.exp(x)


def test_the_map_has_its_inverse_its_jacobian_and_its_gradient():
    bend = Bend(np.log(SHAPES), np.array([0.5, 1, 2, 0.1]), np.array([-0.9, -0.3, 0, 0.6]))
    coordinates = Straightening(bend, np.array([0.1, 0, -0.2, 0.3]), np.tri(4))
    white, steps = np.array([-2, 2.1, 0.6, 0.8]), 1e-6 * np.eye(4)
    here = coordinates.visit(log_gamma, white)
    assert_allclose(coordinates.whiten(here.position), white)
    up, down = ([coordinates.visit(log_gamma, white + s) for s in each] for each in (steps, -steps))
    moves = [one.position - other.position for one, other in zip(up, down, strict=True)]
    jacobian = np.linalg.det(moves / (2e-6 * bend.scale))
    assert here.white_lp == pytest.approx(log_gamma(here.position)[0] + np.log(jacobian))
    rises = [one.white_lp - other.white_lp for one, other in zip(up, down, strict=True)]
    assert_allclose(here.white_gradient, np.divide(rises, 2e-6), rtol=1e-5)


def test_a_warm_ups_draws_take_out_most_of_the_skew():
    draws = stats.loggamma(SHAPES).rvs((200, 4), random_state=0)
    at_mode = Gaussian(np.log(SHAPES), np.diag(1 / SHAPES))
    bend = Straightening.learned(at_mode, draws, SHAPES - np.exp(draws)).bend
    exact = stats.loggamma(SHAPES).ppf(np.linspace(0.001, 0.999, 999)[:, None])
    assert stats.skew(exact)[0] < -1
    assert abs(stats.skew(bend.straighten(exact))).max() < 0.3


def test_draws_put_a_wrong_approximation_right():
    mean, covariance = np.array([3.0, -2.0]), np.array([[4.0, 1.8], [1.8, 1.0]])
    draws = np.random.default_rng(0).multivariate_normal(mean, covariance, 200, method="cholesky")
    gradients = (mean - draws) @ np.linalg.inv(covariance)
    bend, centre, root = Straightening.learned(Gaussian(np.zeros(2), np.eye(2)), draws, gradients)
    assert_allclose(bend(centre), mean, atol=0.1)
    assert_allclose(root @ root.T * np.outer(bend.scale, bend.scale), covariance, rtol=0.3)
