import numpy as np

from xlidar.models.joint.covariance import gneiting


def test_the_table_is_the_formula_to_rounding():
    distances, lags = np.append(0, np.geomspace(1e-6, 39, 500)), np.linspace(0, 30, 21)
    r = (0.3 * lags**2 + 1) ** -0.8
    expected = 1.7 * r * np.exp(-2 * distances[:, None] * np.sqrt(r))
    np.testing.assert_allclose(gneiting((1.7, 0.3, 0.8, 2.0), distances, lags), expected, 1e-13)


def test_far_places_stay_clear_of_subnormal_numbers_and_nan_is_kept():
    far = gneiting((1.0, 1.0, 1.0, 1.0), np.array([1e3, np.inf, np.nan]), np.zeros(1))
    np.testing.assert_allclose(far[:, 0], [np.exp(-80), np.exp(-80), np.nan])
