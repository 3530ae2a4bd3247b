"""The algebra of groups' offsets and plots' sizes, against dense algebra written here."""

import numpy as np
import pytest
import xarray as xr
from factor_forests import quick_fit
from numpy.testing import assert_allclose
from scipy.sparse import random_array
from scipy.spatial.distance import cdist
from scipy.stats import multivariate_normal

from xlidar.models.factors.block_means import BlockTree
from xlidar.models.factors.groups import group_effects, group_terms
from xlidar.models.factors.offsets import Offsets
from xlidar.models.factors.plot_size import NoiseBySize
from xlidar.models.factors.scatter import Scatter
from xlidar.models.factors.solver import Graph, Solver
from xlidar.models.factors.terms import Ageing, Exponential, TermParameter, with_dates
from xlidar.models.neighbours import ABSENT, Lattice
from xlidar.models.sites import NO_GROUP, Places

VALUES = {"noise": 0.3, "sigma2": 0.5, "phi": 0.02, "psi": 0.1, "odds": 1.5}
VALUES |= {"sigma2_a_offset": 0.7, "sigma2_a_change": 0.4}
VALUES |= {"sigma2_b_offset": 0.2, "sigma2_b_change": 0.6}


def parameter(name):
    return TermParameter(name, 1.0, 1.0)


class Problem:
    """Spots that were seen in 2010 and 2016, in two crossed groupings. A few have no group."""

    def __init__(self, spots=14, levels=4):
        rng = np.random.default_rng(0)
        xy = np.tile(rng.uniform(0, 100, (spots, 2)), (2, 1))
        groups = np.tile(rng.integers(levels, size=(spots, 2)), (2, 1))
        groups[:2, 0] = NO_GROUP
        nothing = np.empty((2 * spots, 0))
        years = np.repeat([2010.0, 2016.0], spots)
        self.sites = Places(xy, nothing, nothing, time=years, groups=groups)
        self.factors = rng.uniform(0.3, 3, 2 * spots)
        self.table = rng.standard_normal((2 * spots, 3))
        self.effects = [
            effect
            for at, name in enumerate("ab")
            for effect in group_effects(name, at, years, 1, 1)
        ]
        self.graph = Graph.of(xy, years, Lattice.of(xy, 10.0), neighbours=2 * spots)
        spatial = Exponential(parameter("sigma2"), parameter("phi"))
        ageing = Ageing(parameter("psi"), parameter("odds"))
        self.terms = with_dates(parameter("noise"), [spatial], ageing)
        self.terms.append(NoiseBySize.of(self.terms[0], self.graph, self.factors))

    def solver(self, *, with_groups):
        more = group_terms(self.effects, self.graph, self.sites)
        return Solver(
            self.graph, self.terms + more * with_groups, self.table, np.zeros(len(self.table))
        )

    def rest(self):
        distance = cdist(self.sites.xy, self.sites.xy)
        fading = np.exp(-VALUES["psi"] * abs(self.sites.time - self.sites.time[:, None]))
        kept = VALUES["odds"] / (1 + VALUES["odds"])
        noise = VALUES["noise"] * (kept * (distance == 0) + (1 - kept) * np.eye(len(distance)))
        noise *= np.sqrt(np.outer(self.factors, self.factors))
        return fading * (noise + VALUES["sigma2"] * np.exp(-VALUES["phi"] * distance))

    def of_groups(self, *, unshared=True):
        half = np.where(self.sites.time > 2013, 0.5, -0.5)
        total = 0.0
        for name, codes in zip("ab", self.sites.groups.T, strict=True):
            same = (codes == codes[:, None]) & (codes >= 0) | np.diag((codes < 0) & unshared)
            change = VALUES[f"sigma2_{name}_change"] * np.outer(half, half)
            total = total + same * (VALUES[f"sigma2_{name}_offset"] + change)
        return total

    def posterior(self):
        prior = Offsets.prior(self.effects, VALUES, self.sites)
        offsets = prior.given(self.solver(with_groups=False), VALUES, self.sites)
        design = offsets.design(self.sites)
        shared = self.of_groups(unshared=False)
        gain = shared @ np.linalg.inv(self.rest() + self.of_groups())
        dense = gain @ self.table, shared - gain @ shared
        return design @ offsets.means, design @ offsets.errors, *dense


def test_the_likelihood_is_the_dense_one_and_has_its_gradient():
    problem, scales = Problem(), np.array([0.8, 1.3])
    solver = problem.solver(with_groups=True)
    solution = solver.solve(VALUES, scales, gradient=True)
    x = problem.table[:, :2] * scales
    covariance = problem.rest() + problem.of_groups() + x @ x.T + 1e-4 * np.eye(len(x))
    expected = multivariate_normal(cov=covariance).logpdf(problem.table[:, 2])
    assert solution.log_likelihood == pytest.approx(expected, abs=1e-8)
    for name, value in VALUES.items():
        above, below = (
            solver.solve(VALUES | {name: value * np.exp(step)}, scales).log_likelihood
            for step in (1e-5, -1e-5)
        )
        assert solution.parameter_gradient[name] == pytest.approx(
            (above - below) / 2e-5, abs=1e-6
        ), name


def test_few_offsets_have_the_dense_posterior():
    means, errors, dense_means, covariance = Problem().posterior()
    assert_allclose(means, dense_means, atol=1e-3)
    assert_allclose(errors @ errors.T, covariance, atol=1e-3)


def test_many_offsets_have_the_dense_means_and_nearly_their_variances():
    means, errors, dense_means, covariance = Problem(spots=60, levels=45).posterior()
    assert_allclose(means, dense_means, atol=1e-3)
    ratios = np.sqrt(np.vecdot(errors, errors) / covariance.diagonal())
    assert ratios.mean() == pytest.approx(1, abs=0.03)
    assert_allclose(ratios, 1, atol=0.2)


def test_a_site_is_conditioned_on_its_own_group_however_far_that_is():
    xy = np.random.default_rng(0).uniform(0, 100, (400, 2))
    codes = np.arange(400) // 2
    members = Graph.of(xy, np.zeros(400), Lattice.of(xy, 3.0), groups=codes[:, None]).members
    is_fellow = (codes[members[:, :-1]] == codes[:, None]) & (members[:, :-1] != ABSENT)
    assert is_fellow.sum() == 200


def test_a_footprint_among_other_groups_may_have_a_part_of_their_offsets():
    xy = np.column_stack([np.arange(13.0), np.zeros(13)])
    codes = np.repeat([0, 1, 2], [6, 1, 6])[:, None]
    sites = Places(xy, xy[:, :0], xy[:, :0], groups=codes)
    offsets = Offsets.prior(group_effects("a", 0, sites.time, 1, 1), VALUES, sites)
    shares = np.sqrt(offsets.mixing_variance(sites, Lattice.of(xy, 1.0)) / offsets.variances)
    assert_allclose(shares[2:8], [0, 0, 0.25, 0.5, 1, 0.5])


def test_sparse_means_over_blocks_are_the_dense_ones():
    rng = np.random.default_rng(0)
    tree = BlockTree(np.pad(rng.uniform(0, 1e6, (90, 2)), ((0, 0), (0, 2))), rng.uniform(1, 3, 90))
    values = random_array((90, 7), density=0.2, rng=rng, format="csr")
    assert_allclose(tree.sparse_means(values).toarray(), tree.means(values.toarray()))


def test_maps_and_joint_draws_are_the_dense_ones(monkeypatch):
    """The last three places are in a new stand, twice, and in none."""
    monkeypatch.setattr(Scatter, "__call__", lambda self, inputs: np.ones(len(inputs.load)))
    rng = np.random.default_rng(1)
    stand = np.array([*"aaaabbbbccdd", *"aabd", "new", "new", ""], object)
    xy = rng.uniform(0, 500, (len(stand), 2))
    slope, area = rng.normal(size=len(stand)), rng.choice([200.0, 900.0], len(stand))
    y = 3 * slope + 4 * (stand == "a") + rng.normal(size=len(stand))
    columns = {"y_": y, "slope": slope, "stand": stand, "m2": area, "x": xy[:, 0], "y": xy[:, 1]}
    ds = xr.Dataset({name: ("space", each) for name, each in columns.items()}).set_coords(
        ["x", "y"]
    )
    options = {"covariates": "slope", "groups": "stand", "plot_area": "m2", "draws": 2000}
    fit = quick_fit(ds.isel(space=slice(12)), response="y_", signal=None, **options)

    (equation,) = fit._data.model.equations
    (draws,) = fit._data.model.equation_draws(fit._data.draws)
    mean_of = draws.mean_values()
    decay = np.exp(-draws.values["phi_v"][:, None, None] * cdist(xy, xy))
    covariance = np.mean(draws.values["sigma2_v"][:, None, None] * decay, axis=0)
    covariance += mean_of["sigma2_stand_offset"] * (stand == stand[:, None])
    law = equation.size_law
    covariance += mean_of["tau2_y"] * np.diag((law.reference / area) ** law.exponent)
    weights = np.linalg.solve(covariance[:12, :12], covariance[:12, 12:]).T
    x = equation.feature_field.basis(np.column_stack([slope**0, slope]))
    rows = x[12:] - weights @ x[:12]
    centre, spread = y[:12].mean(), y[:12].std()
    mean = centre + spread * (rows @ draws.theta.mean(0) + weights @ (y[:12] - centre) / spread)
    left = covariance[12:, 12:] - weights @ covariance[:12, 12:]
    left = spread**2 * (left + rows @ np.cov(draws.theta.T) @ rows.T)
    sd = np.sqrt(left.diagonal())

    target = ds.isel(space=slice(12, None))
    found = fit.predict(target)
    assert_allclose((found["y__mean"] - mean) / sd, 0, atol=0.05)
    assert_allclose(found["y__sd"], sd, rtol=0.03)
    drawn = fit.sample(target, draws=4000, seed=0)["y_"].values
    errors = np.corrcoef(drawn.T) - left / np.outer(sd, sd)
    assert_allclose([*errors[:4, :4].ravel(), errors[4, 5]], 0, atol=0.05)
    assert_allclose(errors, 0, atol=2 / 8)  # New offsets are a random projection on 64 normals.
