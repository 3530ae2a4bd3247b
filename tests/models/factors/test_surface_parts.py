"""Block means, blending, the learners and their folds, each by itself."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist
from sklearn.ensemble import GradientBoostingRegressor
from sklearn.tree import DecisionTreeRegressor

from xlidar.models.factors.between.blending import blend
from xlidar.models.factors.between.learners import FOLDS, BoostedTrees, ElasticNet, FourierRidge
from xlidar.models.factors.between.regression_tree import Binned, grow_tree
from xlidar.models.factors.between.trend import Trend, spatial_folds
from xlidar.models.factors.block_means import BlockTree
from xlidar.models.factors.kriging import KrigingPoints, TabulatedCovariance, krige
from xlidar.models.factors.terms import FixedExponentials
from xlidar.models.neighbours import ABSENT, Lattice

LATTICE = Lattice(np.zeros(2), 1 / 2**16)


def points_at(xy, years=0.0):
    return np.column_stack([LATTICE.snap(xy), years + np.zeros(len(xy)), np.zeros(len(xy))])


@pytest.mark.parametrize("count", [1, 2, 7, 300])
def test_a_cut_holds_every_site_once(count):
    rng = np.random.default_rng(0)
    xy = rng.integers(0, 12, (count, 2)).astype(float)  # so that some coincide
    weights = rng.uniform(0.1, 1, count)
    tree = BlockTree(points_at(xy, 5.0 * rng.integers(0, 2, count)), weights)
    shares = tree.means(np.eye(count))
    for members in tree.around(LATTICE.snap(rng.uniform(-5, 20, (20, 2))), 25):
        own = shares[members[members != ABSENT]]
        assert len(own) == min(count, 25)
        assert ((own > 0).sum(axis=0) == 1).all()
        assert_allclose(own, (own > 0) * weights / ((own > 0) @ weights)[:, None])
    centres = shares @ xy
    blur = np.vecdot(shares, cdist(centres, xy) ** 2)
    assert_allclose(tree.points[:, 3] * LATTICE.step**2, blur, atol=1e-9)


def test_kriging_by_blocks_is_near_that_from_every_site():
    rng = np.random.default_rng(0)
    xy, new = rng.uniform(0, 60, (1500, 2)), rng.uniform(-10, 70, (100, 2))
    term = FixedExponentials(np.array([0.3, 0.3, 0.2]), np.array([0.5, 0.05, 0.0]), 0.5)

    def covariance(one, other):
        return np.exp(-cdist(one, other)[..., None] * term.decays) @ term.variances

    among = covariance(xy, xy) + term.nugget * np.eye(len(xy))
    values = np.linalg.cholesky(among) @ rng.standard_normal(len(xy))
    weights = np.linalg.solve(among, covariance(xy, new))
    left = 0.8 - np.vecdot(weights.T, covariance(new, xy))

    tables = TabulatedCovariance.of([term], {}, LATTICE).table[None]
    sites = KrigingPoints(points_at(xy), np.ones((len(xy), 1)), np.full(len(xy), term.nugget))
    tree = BlockTree(sites.points, np.ones(len(xy)))
    members = tree.around(LATTICE.snap(new), 50)
    known = tree.items(tables, sites).at(members)
    targets = KrigingPoints(points_at(new), np.ones((100, 1)), np.zeros(1))
    mean, variance = krige(
        tables, known, np.arange(100), targets, tree.means(values[:, None])[members]
    )
    assert_allclose(variance, left, rtol=0.03)
    assert np.std(mean[:, 0] - values @ weights) < 0.1 * np.sqrt(left.mean())


def test_blending_is_continuous_whatever_else_is_asked_for():
    rng = np.random.default_rng(0)
    sites = KDTree(LATTICE.snap(rng.normal(0, 4, (200, 2))))
    line = LATTICE.snap(np.linspace((-60, -31), (80, 47), 20_000))
    pairs = blend(line, sites)
    assert len(set(pairs.spacing)) > 3
    assert_allclose(pairs.mean(np.ones(len(pairs.places))), 1)
    anything = np.sin(pairs.xy @ (1.234, 5.678))[pairs.nodes]
    assert abs(np.diff(pairs.mean(anything))).max() < 0.02
    apart = blend(line[::7], sites)
    assert_allclose(
        apart.mean(np.sin(apart.xy @ (1.234, 5.678))[apart.nodes]), pairs.mean(anything)[::7]
    )


@pytest.mark.parametrize("leaves", [2, 7, 15])
@pytest.mark.parametrize("count", [60, 250])
def test_a_tree_is_grown_and_evaluated_as_in_scikit_learn(count, leaves):
    """With so few sites, each has a bin of its own."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(count, 3)).round(2)
    y = np.sin(3 * x[:, 0]) * x[:, 1] + rng.normal(0, 0.1, count)
    rows = rng.permutation(count)[:-10]
    tree = grow_tree(Binned.of(x), y, rows, leaves, 3, rng)
    spare = 0, 15 - len(tree.means)
    trees = BoostedTrees(
        start=np.zeros(1),
        covariates=np.pad(np.int32(tree.covariates), spare)[None, None],
        thresholds=np.pad(np.float32(tree.thresholds), spare, constant_values=np.inf)[None, None],
        ruled_out=np.pad(np.uint16(tree.ruled_out), spare)[None, None],
        leaves=np.pad(tree.means, spare)[None, None],
    )
    theirs = DecisionTreeRegressor(max_leaf_nodes=leaves, min_samples_leaf=10).fit(x[rows], y[rows])
    new = x[rng.choice(rows, 700)]
    assert_allclose(trees(new)[:, 0], theirs.predict(new))


def test_bins_share_many_values_evenly_and_keep_ties_together():
    values = np.random.default_rng(0).lognormal(0, 2, 25_600)
    bins = Binned.of(np.column_stack([values, values.clip(max=1), 0 * values])).bins
    assert (np.bincount(bins[0]) == 100).all()
    assert (values[bins[1] == bins[1].max()] >= 1).all()
    assert not bins[2].any()


def test_trees_are_boosted_as_well_as_by_scikit_learn():
    rng = np.random.default_rng(0)
    x, new = rng.normal(size=(2, 600, 3))
    y = np.sin(3 * x[:, 0]) * x[:, 1] + rng.normal(0, 0.1, 600)
    options = {"max_leaf_nodes": 15, "max_depth": None, "min_samples_leaf": 10, "subsample": 0.7}
    theirs = GradientBoostingRegressor(learning_rate=0.06, random_state=0, **options).fit(x, y)
    ours = BoostedTrees.learn(x, y, np.arange(600) % FOLDS)
    truth = np.sin(3 * new[:, 0]) * new[:, 1]
    assert np.std(ours(new).mean(axis=1) - truth) < 1.15 * np.std(theirs.predict(new) - truth)


@pytest.mark.parametrize("covariates", [1, 4, 42])
def test_waves_are_a_sum_of_cosines(covariates):
    rng = np.random.default_rng(0)
    frequencies = rng.normal(0, covariates**-0.5, (covariates, 300))
    phases = rng.uniform(0, 2 * np.pi, 300)
    coefficients = rng.normal(size=(301, FOLDS))
    x = rng.uniform(-5, 5, (700, covariates))
    expected = coefficients[0] + np.cos(x @ frequencies + phases) @ coefficients[1:]
    found = FourierRidge(frequencies, phases, coefficients)(x)
    assert_allclose(found, expected, rtol=0, atol=1e-5 * expected.std())


@pytest.mark.parametrize("kind", [FourierRidge, BoostedTrees])
def test_a_place_s_value_is_the_same_in_any_batch(kind):
    x = np.random.default_rng(0).normal(size=(300, 3))
    learner = kind.learn(x[:60], x[:60].prod(axis=1), np.arange(60) % FOLDS)
    pieces = [learner(each) for each in np.split(x, [0, 1, 14])]
    assert (np.vstack(pieces) == learner(x)).all()


@pytest.mark.parametrize("kind", [ElasticNet, FourierRidge, BoostedTrees])
def test_a_fold_s_model_has_not_seen_the_fold(kind):
    rng = np.random.default_rng(0)
    x, fold = rng.normal(size=(300, 2)), np.arange(300) % FOLDS
    found = kind.learn(x, x[:, 0] + 60 * (fold == 0), fold)(x).mean(axis=0)
    assert found[0] == pytest.approx(0, abs=0.5)
    assert_allclose(found[1:], 12, atol=1.5)


def test_the_trend_finds_an_interaction_and_goes_on_as_a_line():
    rng = np.random.default_rng(0)
    x, new = rng.uniform(-1, 1, (2, 1000, 2))
    trend = Trend.learn(x, 3 * x[:, 0] + 4 * x.prod(axis=1), np.arange(1000) % FOLDS)
    assert np.std(trend(new).mean(axis=1) - 3 * new[:, 0] - 4 * new.prod(axis=1)) < 0.4
    assert np.diff(trend(np.array([[1.5, 0], [2.5, 0]])).mean(axis=1)) == pytest.approx(3, rel=0.15)


def test_folds_are_blocks_as_wide_as_the_gaps():
    x, y = np.meshgrid(np.arange(400.0), np.arange(400.0))
    xy = np.column_stack([x[y % 100 < 2], y[y % 100 < 2]])
    fold = spatial_folds(xy)
    assert set(fold) == set(range(FOLDS))
    assert np.median(KDTree(xy[fold != 0]).query(xy[fold == 0])[0]) > 20
    assert set(spatial_folds(np.zeros((30, 2)))) == set(range(FOLDS))
