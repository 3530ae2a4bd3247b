import numpy as np
import pytest
from funnel import funnel
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from xlidar.inference.density import Settings
from xlidar.inference.mode import Gaussian, find_mode, laplace_approximation
from xlidar.inference.nuts import sample_nuts

MEAN, COVARIANCE = np.array([1.0, -2.0]), np.array([[1.0, 0.6], [0.6, 0.5]])
SHAPES, LEVELS = np.array([1.0, 2.0, 5.0, 400.0]), np.array([0.025, 0.25, 0.5, 0.75, 0.975])


def sample(log_density, size, draws, *, tune=None, start=None, bounded=()):
    start = start or laplace_approximation(log_density, find_mode(log_density, np.zeros(size)))
    settings = Settings(draws=draws, tune=tune, chains=2, seed=0, progress=False)
    return sample_nuts(log_density, start, np.array(bounded, int), np.asarray, settings)


def normal(x):
    pull = np.linalg.solve(COVARIANCE, MEAN - x)
    return -0.5 * (MEAN - x) @ pull, pull


def log_gamma(x):
    return SHAPES @ x - np.exp(x).sum(), SHAPES - np.exp(x)


def student(x):
    return -2 * np.log1p(x * x / 3).sum(), -4 * x / (3 + x * x)


def ridge(x):
    """x[0] is standard normal, and x[1] follows the share whose probit that is."""
    off = (x[1] - 5 * stats.norm.cdf(x[0])) / 0.2
    return -0.5 * (x[0] ** 2 + off**2), np.array([25 * off * stats.norm.pdf(x[0]) - x[0], -5 * off])


def test_a_wrong_approximation_is_put_right_and_the_draws_repeat():
    wrong = Gaussian(np.zeros(2), np.eye(2))
    first, again = (sample(normal, 2, 1000, start=wrong) for _ in range(2))
    assert_array_equal(first.positions, again.positions)
    assert first.notes["tune"] == 150
    draws = first.positions.reshape(-1, 2)
    assert_allclose(first.stats["lp"].ravel(), [normal(x)[0] for x in draws])
    assert_allclose(draws.mean(axis=0), MEAN, atol=0.15)
    assert_allclose(np.cov(draws.T), COVARIANCE, atol=0.15)


def test_steps_are_exact_on_a_normal_of_any_size():
    start = Gaussian(np.zeros(500), np.eye(500))
    found = sample(lambda x: (-0.5 * x @ x, -x), 500, 50, tune=4, start=start).stats
    assert_allclose(found["acceptance_rate"], 1.0)
    assert (found["n_steps"] == 3).all()


@pytest.mark.parametrize(
    ("log_density", "exact"), [(log_gamma, stats.loggamma(SHAPES)), (student, stats.t(3))]
)
def test_skewed_and_long_tailed_draws_have_the_densitys_own_distribution(log_density, exact):
    draws = sample(log_density, 4, 2000).positions.reshape(-1, 4)
    shares = (exact.cdf(draws)[..., None] < LEVELS).mean(axis=0)
    assert (abs(shares - LEVELS) < 4 * np.sqrt(LEVELS * (1 - LEVELS) / 1000)).all()


def test_a_bounded_coordinate_takes_the_others_along_its_curve():
    found = sample(ridge, 2, 300, bounded=[0])
    probit, follower = found.positions.reshape(-1, 2).T
    assert_allclose([probit.std(), np.std(follower - 5 * stats.norm.cdf(probit))], [1, 0.2], 0.15)
    assert found.stats["n_steps"].mean() < 5


def test_the_chains_move_from_the_mode_to_the_bulk():
    assert find_mode(funnel, np.zeros(62))[0] < -2.3
    assert abs(sample(funnel, 62, 400).positions.mean(axis=(0, 1))).max() < 0.3


def test_a_run_that_diverges_starts_again_and_stays_in_the_support():
    def cut(x):
        return normal(x) if x[0] < 2.5 else (-np.inf, np.zeros(2))

    found = sample(cut, 2, None, start=Gaussian(MEAN, COVARIANCE))
    assert found.notes["target_accept"] == 0.95
    assert found.stats["diverging"].any()
    assert found.positions[..., 0].max() < 2.5
