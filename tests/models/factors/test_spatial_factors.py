"""The regressions of the factors' scores."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from xlidar.models.factors.covariates import CovariateBasis
from xlidar.models.factors.spatial_factors import _ScoreRegression
from xlidar.models.sites import Sites


@pytest.mark.parametrize("is_dated", [False, True])
def test_the_covariance_of_weighted_sums_is_the_dense_one(is_dated):
    rng = np.random.default_rng(0)
    count = 600  # so that the last block is not full
    xy = rng.uniform(0, 1000, (count, 2))
    years = np.zeros(count)
    values = {"nugget": 0.3, "sigma2": 0.8, "phi": 0.01}
    if is_dated:
        xy[-200:] = xy[:200]
        years[300:] = 4.0
        values |= {"psi": 0.1, "odds": 3.0}
    design = np.column_stack([np.ones(count), rng.normal(size=count), years])[:, : 2 + is_dated]
    sites = Sites(xy, design, np.ones((count, 1)), np.ones(count), np.zeros(count), time=years)
    regression = _ScoreRegression(sites, CovariateBasis.learn(design, ends_in_time=is_dated), [])

    distance = np.linalg.norm(xy[:, None] - xy, axis=2)
    dense = 0.8 * np.exp(-0.01 * distance) + 0.3 * np.where(distance == 0, 0.75, 0.0)
    dense *= np.exp(-0.1 * np.abs(years[:, None] - years))
    np.fill_diagonal(dense, 0.8 + 0.3)
    weights = rng.normal(size=(count, 4))
    assert_allclose(regression._covariance_of_sums(values, weights), weights.T @ dense @ weights)
