import numpy as np

from xlidar.kernels.gaussian import standard_normals


def test_normals_are_those_of_numpy_and_leave_the_generator_where_it_would():
    ours, theirs = np.random.default_rng(3), np.random.default_rng(3)
    found, expected = standard_normals(ours, (2, 500, 30)), theirs.standard_normal((2, 500, 30))
    np.testing.assert_allclose(found, expected, rtol=1e-12)
    assert ours.random() == theirs.random()
