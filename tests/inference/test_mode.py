import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from xlidar.errors import NumericalError
from xlidar.inference.density import Settings
from xlidar.inference.metropolis import sample_metropolis
from xlidar.inference.mode import Gaussian, find_mode, laplace_approximation
from xlidar.inference.whitening import Whitening

PRECISION = np.array([[4.0, 1.0, 0.5], [1.0, 3.0, -1.0], [0.5, -1.0, 2.0]])
PEAK = np.array([0.5, -1.0, 2.0])


def normal(x, precision=PRECISION):
    pull = precision @ (PEAK - x)
    return -0.5 * (PEAK - x) @ pull, pull


def rounding(x):
    """Standard normal errors that change with every bit of x."""
    return np.random.default_rng(x.view(np.uint64)).standard_normal(len(x))


def test_a_normal_density_is_matched():
    mean, covariance = laplace_approximation(normal, find_mode(normal, np.zeros(3)))
    assert_allclose(mean, PEAK, atol=0.02)
    assert_allclose(covariance, np.linalg.inv(PRECISION), rtol=1e-7)


def test_the_search_goes_on_where_the_optimiser_finds_progress_slow():
    def steep_then_gentle(x):
        value, gradient = normal(x)
        return value - 1e13 * (x[0] - PEAK[0]) ** 2, gradient - [2e13 * (x[0] - PEAK[0]), 0, 0]

    assert_allclose(find_mode(steep_then_gentle, np.array([1.5, 2.0, -2.0])), PEAK, atol=0.05)


@pytest.mark.parametrize("far_out", ["a minor peak", "rounding", "no density"])
def test_a_remote_start_does_not_decide_the_mode(far_out):
    def density(x):
        if x[0] < 20:
            return normal(x)
        value, gradient = normal(x - 40)
        if far_out == "rounding":
            return -50 + rounding(x)[0], 1e3 * rounding(x)
        return (value - 50 if far_out == "a minor peak" else -np.inf), gradient

    assert_allclose(find_mode(density, np.full(3, 40.0)), PEAK, atol=0.02)


def test_a_true_peak_far_from_the_prior_is_kept():
    found = find_mode(lambda x: normal(x - 40), np.full(3, 40.0))
    assert_allclose(found, PEAK + 40, atol=0.02)


def test_curvatures_of_very_different_sizes_are_measured():
    scales = np.outer([1e9, 1.0, 1e4], [1e9, 1.0, 1e4])
    found = laplace_approximation(lambda x: normal(x, PRECISION * scales), PEAK).covariance
    assert_allclose(found * scales, np.linalg.inv(PRECISION), rtol=0.01)


def test_longer_steps_rise_above_rounding():
    found = laplace_approximation(lambda x: (0.0, normal(x)[1] + 1e-4 * rounding(x)), PEAK)
    assert_allclose(found.covariance, np.linalg.inv(PRECISION), atol=0.02)


@pytest.mark.parametrize(
    ("density", "message"),
    [
        (lambda x: (-np.inf, 0 * x), "no density at the first guess"),
        (lambda x: (rounding(x)[0], 1e3 * rounding(x)), "rounding swamps"),
        (lambda x: normal(x - 5) if x[0] < 1 else (-np.inf, 0 * x), "stalled|no smooth peak"),
    ],
    ids=["nowhere", "rounding", "wall"],
)
def test_a_density_without_a_peak_is_refused(density, message):
    with pytest.raises(NumericalError, match=message):
        find_mode(density, np.zeros(3))


def test_a_singular_covariance_is_explained():
    singular = Gaussian(PEAK, np.ones((3, 3)))
    with pytest.raises(NumericalError, match="singular to rounding"):
        Whitening(singular, np.array([0]))
    with pytest.raises(NumericalError, match="singular to rounding"):
        sample_metropolis(lambda x: normal(x)[0], singular, Settings(5, 5, 1, 0, False))
    assert_array_equal(find_mode(normal, PEAK, singular.covariance), PEAK)


def test_measuring_the_curvature_early_saves_steps():
    rng, calls = np.random.default_rng(0), []
    axes, peak = np.linalg.qr(rng.normal(size=(40, 40))).Q, rng.normal(size=40)
    precision = (axes * np.geomspace(1, 1e5, 40)) @ axes.T

    def narrow(x):
        calls.append(x)
        return -0.5 * (peak - x) @ precision @ (peak - x), precision @ (peak - x)

    np.testing.assert_allclose(find_mode(narrow, np.zeros(40), measure=True), peak, atol=0.01)
    assert len(calls) < 100
