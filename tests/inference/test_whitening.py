import numpy as np
from numpy.testing import assert_allclose

from xlidar.inference.mode import Gaussian
from xlidar.inference.whitening import Twist

MOVED, ALONG, BY = np.array([6, 1]), np.array([0, 2, 5]), np.array([3, 4])
RATES = np.random.default_rng(0).normal(size=(2, 2, 3))
MODE, WIDTH = np.linspace(-1, 2, 7), 0.01


def turning_ridge(x):
    """Standard normal about the mode, but that two coordinates keep close to sums of products."""
    away = x - MODE
    off = (away[MOVED] - RATES @ away[ALONG] @ away[BY]) / WIDTH
    gradient = -away
    gradient[MOVED] = -off / WIDTH
    gradient[ALONG] += off @ (away[BY] @ RATES) / WIDTH
    gradient[BY] += off @ (RATES @ away[ALONG]) / WIDTH
    away[MOVED] = off
    return -0.5 * away @ away, gradient


def twist_and_points():
    sd = np.where(np.isin(np.arange(7), MOVED), WIDTH, 1.0)
    twist = Twist(turning_ridge, Gaussian(MODE, np.diag(sd**2)), MOVED, ALONG, BY)
    return twist, sd, MODE + sd * np.random.default_rng(1).normal(size=(5, 7))


def test_a_twist_makes_a_turning_ridge_normal():
    twist, sd, points = twist_and_points()
    values, gradients = zip(*map(twist.pull(turning_ridge), points), strict=True)
    white = (points - MODE) / sd
    assert_allclose(values, -0.5 * (white**2).sum(axis=1), atol=1e-6)
    assert_allclose(gradients * sd, -white, atol=1e-6)
    assert_allclose([turning_ridge(each)[0] for each in twist(points[None])[0]], values)


def test_a_twist_has_no_jacobian_and_passes_any_gradient_back():
    (twist, _, (point, *_)), steps = twist_and_points(), 1e-6 * np.eye(7)
    assert_allclose(np.linalg.det((twist(point + steps) - twist(point - steps)) / 2e-6), 1, 1e-6)
    twisted = twist.pull(lambda x: (np.sin(x).sum(), np.cos(x)))
    rises = [twisted(point + step)[0] - twisted(point - step)[0] for step in steps]
    assert_allclose(twisted(point)[1], np.divide(rises, 2e-6), atol=1e-6)
