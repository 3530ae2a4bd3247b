"""The kernels of a map, each against dense algebra."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from xlidar.models.factors.covariates import CovariateBasis
from xlidar.models.factors.kriging import (
    KrigingPoints,
    TabulatedCovariance,
    error_correlation,
    krige,
    paired_covariance,
)
from xlidar.models.factors.kriging_kernels import add_weighted
from xlidar.models.factors.linear import PooledCoefficients
from xlidar.models.factors.terms import FixedExponentials
from xlidar.models.neighbours import Lattice

STEP = 1 / 2**16
VARIANCES, DECAYS, AGEING = (0.8, 0.3), (0.2, 1.1), (0.0, 0.15)
CELLS = 5


def tables():
    lattice = Lattice(np.zeros(2), STEP)
    found = []
    for variance, decay, ageing in zip(VARIANCES, DECAYS, AGEING, strict=True):
        term = FixedExponentials(np.array([variance]), np.array([decay]), 0.0)
        found.append(np.append(TabulatedCovariance.of([term], {}, lattice).table[:-1], ageing))
    return np.array(found)


def random_items(rng, *shape):
    xy = np.round(rng.uniform(0, 10, (*shape, 2)) / STEP)
    years = rng.integers(0, 3, (*shape, 1))
    blur = rng.integers(0, 2, (*shape, 1)) * (0.2 / STEP) ** 2
    points = np.concatenate([xy, years, blur], axis=-1)
    return KrigingPoints(points, rng.normal(size=(*shape, 2)), rng.uniform(0.1, 0.3, shape))


def covariance(first, second):
    a, b = first.points[:, None], second.points[None]
    distance = STEP * np.sqrt(((a - b)[..., :2] ** 2).sum(axis=-1) + a[..., 3] + b[..., 3])
    years = np.abs(a - b)[..., 2]
    return sum(
        np.outer(first.loads[:, j], second.loads[:, j])
        * VARIANCES[j]
        * np.exp(-DECAYS[j] * distance - AGEING[j] * years)
        for j in range(2)
    )


def dense_weights(known, targets):
    among = covariance(known, known) + np.diag(known.nugget)
    return np.linalg.solve(among, covariance(known, targets)).T


@pytest.mark.parametrize(("members", "columns"), [(1, 1), (4, 8), (9, 3), (16, 9), (55, 7)])
def test_kriging_agrees_with_dense_algebra(members, columns):
    rng = np.random.default_rng(0)
    known = random_items(rng, CELLS, members)
    known.loads[rng.random((CELLS, members)) < 0.2] = 0
    values = rng.normal(size=(CELLS, members, columns))
    cells = rng.permutation(np.repeat(np.arange(CELLS), [1, 0, 8, 13, 40]))
    targets = random_items(rng, len(cells))

    weights, variance = krige(tables(), known, cells, targets)
    sums, same_variance = krige(tables(), known, cells, targets, values)

    assert_array_equal(same_variance, variance)
    for cell in range(CELLS):
        rows = np.flatnonzero(cells == cell)
        own, some = KrigingPoints(*(each[cell] for each in known)), targets.at(rows)
        expected = dense_weights(own, some)
        left = some.loads**2 @ VARIANCES - np.vecdot(expected, covariance(some, own))
        assert_allclose(weights[rows], expected, atol=3e-4)
        assert_allclose(variance[rows], left + some.nugget, atol=3e-4)
        assert_allclose(sums[rows], weights[rows] @ values[cell], atol=1e-12)


def test_a_target_is_kriged_alike_whatever_else_is_asked_for():
    rng = np.random.default_rng(0)
    known, targets = random_items(rng, CELLS, 21), random_items(rng, 90)
    cells = rng.integers(CELLS, size=90)
    rows = np.arange(0, 90, 7)
    together = krige(tables(), known, cells, targets)
    apart = krige(tables(), known, cells[rows], targets.at(rows))
    assert_array_equal(apart[0], together[0][rows])


def test_members_with_no_variance_get_no_weight():
    rng = np.random.default_rng(0)
    known = random_items(rng, 1, 6)._replace(nugget=np.zeros((1, 6)))
    targets = random_items(rng, 3)
    weights, variance = krige(0 * tables(), known, np.zeros(3, int), targets)
    assert_array_equal(weights, 0)
    assert_array_equal(variance, targets.nugget)


def test_paired_errors_agree_with_dense_algebra():
    rng = np.random.default_rng(0)
    known = random_items(rng, 1, 11)
    own = KrigingPoints(*(each[0] for each in known))
    first = random_items(rng, 20)._replace(nugget=np.zeros(20))
    first.points[:, 3] = 0
    second = first._replace(points=first.points + np.array([0, 0, 2, 0]))

    def left(a, b):
        return np.diag(covariance(a, b) - dense_weights(own, a) @ covariance(own, b))

    assert_allclose(paired_covariance(tables(), first, second), np.diag(covariance(first, second)))
    assert_allclose(
        error_correlation(tables(), known, np.zeros(20, int), first, second),
        left(first, second) / np.sqrt(left(first, first) * left(second, second)),
        atol=3e-4,
    )


@pytest.mark.parametrize("members", [0, 1, 4, 11])
def test_weighted_sums_skip_members_with_no_weight(members):
    rng = np.random.default_rng(0)
    values = np.vstack([np.full(13, np.nan), rng.normal(size=(9, 13))])
    listed = rng.integers(10, size=(3, members))
    cells = rng.integers(3, size=20)
    weights = rng.normal(size=(20, members)) * (listed[cells] > 0)
    total = np.ones((20, 13))
    add_weighted(total, weights, listed, cells, values)
    expected = 1 + np.einsum("pm,pmc->pc", weights, np.nan_to_num(values)[listed[cells]])
    assert_allclose(total, expected, atol=1e-13)


def test_the_waves_are_cosines_of_the_ranks():
    rng = np.random.default_rng(0)
    columns = np.ones(500), rng.normal(size=500), rng.random(500) < 0.5, rng.poisson(1.0, 500)
    design = np.column_stack(columns)
    basis = CovariateBasis.learn(design)
    new = np.vstack([design[:70], design[70:140] * (1, 3, 1, 2.7) - (0, 0, 0, 1)])

    expected = [new[:, :1], (new[:, 1:] - design[:, 1:].mean(axis=0)) / design[:, 1:].std(axis=0)]
    levels = np.linspace(0, 1, 11)
    for column in 1, 3:
        knots = np.quantile(design[:, column], levels)
        ranks = [levels[knots == each].mean() for each in np.unique(knots)]
        rank = np.interp(new[:, column], np.unique(knots), ranks)
        expected += [np.cos(k * np.pi * rank[:, None]) / k for k in (1, 2, 3, 4)]
    assert_allclose(basis(new), np.hstack(expected), atol=1e-13)


@pytest.mark.parametrize(("draws", "columns", "places"), [(50, 1, 1), (5, 8, 4), (90, 21, 7)])
def test_pooled_moments_are_those_over_the_draws(draws, columns, places):
    rng = np.random.default_rng(0)
    theta = rng.normal(size=(draws, columns)) @ rng.normal(size=(columns, columns))
    rows = rng.normal(size=(places, columns + 1))
    outcomes = rows[:, :-1] @ theta.T + rows[:, -1:]
    mean, variance = PooledCoefficients(theta).moments(rows)
    assert_allclose(mean, outcomes.mean(axis=1))
    assert_allclose(variance, outcomes.var(axis=1))
