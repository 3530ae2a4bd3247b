import numba
import numpy as np
import pytest

from xlidar.kernels.elementary import exp, log
from xlidar.models.transforms import Power


def test_exp_and_log_are_right_but_for_rounding():
    both = numba.njit(lambda x, y: (exp(x), log(y)))
    x = np.append(np.linspace(-700, 700, 2001), np.random.default_rng(0).normal(0, 0.5, 2000))
    found = np.array([both(each, np.exp(each)) for each in x])
    np.testing.assert_allclose(found[:, 0], np.exp(x), rtol=2e-15)
    np.testing.assert_allclose(found[:, 1], np.log(np.exp(x)), rtol=2e-15)


@pytest.mark.parametrize(("power", "shift"), [(1 / 3, 0), (0.43, 2.5), (1, 1), (1.5, 0.1)])
def test_the_way_back_from_a_power(power, shift):
    odd = [0.0, -0.0, -1e300, np.inf, -np.inf, np.nan]
    values = np.append(np.random.default_rng(0).normal(3, 4, 294), odd).reshape(3, -1).T
    expected = np.maximum(np.maximum(values, 0) ** (1 / power) - shift, 0)
    found = Power(power, shift).inverse(values)
    np.testing.assert_allclose(found, expected, rtol=1e-13, atol=1e-13 * shift)
