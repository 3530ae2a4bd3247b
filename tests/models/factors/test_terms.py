"""Every covariance term through the one solver, against dense algebra; and a new term."""

from dataclasses import dataclass

import numpy as np
import pytest
import xarray as xr
from factor_forests import quick_fit, stands, two_dates, with_more_responses
from numpy.testing import assert_allclose
from scipy import stats
from scipy.spatial.distance import cdist

import xlidar
from xlidar.models.factors.posterior import Posterior, Prior, ScalePrior
from xlidar.models.factors.solver import Graph, Solver
from xlidar.models.factors.terms import (
    RESIDUAL_TERMS,
    VARIANCE,
    Exponential,
    FadingInTime,
    FixedExponentials,
    Nugget,
    PriorScale,
    RevisitedNugget,
    Term,
    TermParameter,
)
from xlidar.models.neighbours import Lattice


@dataclass
class Matern(Term):
    """A term that xlidar does not have. It is this one class."""

    scale: PriorScale

    @property
    def parameters(self):
        variance = TermParameter("sigma2_m", 0.1 * self.scale.sd**2, 1.0, "variance", VARIANCE)
        return variance, TermParameter("phi_m", 10 / self.scale.extent, 0.5, "decay")

    def covariance(self, values, lags):
        scaled = values["phi_m"] * lags.distance
        return values["sigma2_m"] * (1 + scaled) * np.exp(-scaled)


NOISE, VAR, DECAY, RATE, ODDS = (
    TermParameter(name, median, 0.5)
    for name, median in {"noise": 0.3, "var": 0.8, "decay": 0.1, "rate": 0.2, "odds": 2}.items()
)
# Each with its covariance, from values v, distances d, years t and the identity matrix i.
TERMS = {
    "nugget": (Nugget(VAR), lambda v, d, t, i: v["var"] * i),
    "exponential": (Exponential(VAR, DECAY), lambda v, d, t, i: v["var"] * np.exp(-v["decay"] * d)),
    "revisited": (
        RevisitedNugget(VAR, ODDS),
        lambda v, d, t, i: v["var"] * np.where(i, 1, (d == 0) * v["odds"] / (1 + v["odds"])),
    ),
    "fading": (
        FadingInTime(Exponential(VAR, DECAY), RATE),
        lambda v, d, t, i: v["var"] * np.exp(-v["decay"] * d - v["rate"] * t),
    ),
    "factors": (
        FixedExponentials(np.array([1.0, 2.0]), np.array([0.3, 0.02]), 0.5, 0.4, 0.1),
        lambda v, d, t, i: (
            np.exp(-0.1 * t) * (np.exp(-0.3 * d) + 2 * np.exp(-0.02 * d) + 0.2 * (d == 0) + 0.3 * i)
        ),
    ),
    "new": (
        Matern(PriorScale(1.0, 1.0, 50.0)),
        lambda v, d, t, i: v["sigma2_m"] * (1 + v["phi_m"] * d) / np.exp(v["phi_m"] * d),
    ),
}


def problem(term, neighbours):
    """Thirty sites, of which five revisit others."""
    rng = np.random.default_rng(0)
    xy = rng.uniform(0, 40, (25, 2))[np.arange(30) % 25]
    years = np.append(rng.integers(0, 3, 25), np.full(5, 6.0))
    graph = Graph.of(xy, years, Lattice.of(xy, 3.0), neighbours)
    solver = Solver(graph, [Nugget(NOISE), term], rng.normal(size=(30, 4)), rng.random(30) / 10)
    prior = Prior.of(solver.terms, [ScalePrior(np.ones(3), np.eye(3))])
    return Posterior(solver, prior), rng.normal(size=len(prior)), xy, years


@pytest.mark.parametrize("name", TERMS)
def test_with_every_site_a_neighbour_the_solver_is_exact(name):
    term, dense = TERMS[name]
    posterior, x, xy, years = problem(term, neighbours=29)
    (values, scales), solution = posterior.solve(x)
    solver = posterior.solver
    columns, outcome = solver.table[:, :-1], solver.table[:, -1]
    residual = dense(values, cdist(xy, xy), abs(years[:, None] - years), np.eye(30))
    residual = residual + np.diag(values["noise"] + solver.known_variance + 1e-4)
    whole = residual + columns * scales**2 @ columns.T

    assert solution.log_likelihood == pytest.approx(
        stats.multivariate_normal(cov=whole).logpdf(outcome)
    )
    gain = np.linalg.solve(whole, columns * scales**2).T
    assert_allclose(solution.mean, gain @ outcome, atol=1e-9)
    expected = np.diag(scales**2) - gain @ columns * scales**2
    assert_allclose(solution.root.T @ solution.root, expected, atol=1e-9)
    given = stats.multivariate_normal(columns @ scales, residual).logpdf(outcome)
    assert solver.log_density(values, scales) == pytest.approx(given)
    precision = np.linalg.inv(whole)
    mean, variance = solver.leave_out(values, scales)
    assert_allclose(variance, 1 / precision.diagonal())
    assert_allclose(mean, outcome - precision @ outcome * variance, atol=1e-9)


@pytest.mark.parametrize("name", TERMS)
def test_the_gradient(name):
    posterior, x, *_ = problem(TERMS[name][0], neighbours=6)
    steps = 1e-5 * np.eye(len(x))
    differences = [(posterior(x + h)[0] - posterior(x - h)[0]) / 2e-5 for h in steps]
    assert_allclose(posterior(x)[1], differences, rtol=1e-5, atol=1e-6)


@pytest.mark.filterwarnings("ignore::xlidar.XlidarWarning")
def test_a_new_term_is_fitted_mapped_and_saved(monkeypatch, tmp_path):
    ds = stands(300)
    ds["agb"] = ds["agb"] * (1 + 0.3 * np.sin(ds["x"] / 90) * np.cos(ds["y"] / 90))
    survey, held = ds.isel(space=slice(150)), ds.isel(space=slice(150, None))
    without = quick_fit(survey, residual_process=False)
    monkeypatch.delitem(RESIDUAL_TERMS, "exponential")
    monkeypatch.setitem(RESIDUAL_TERMS, "matern", Matern)
    fit = quick_fit(survey, priors={"phi_m": xlidar.LogNormal(0.01, 0.5)})

    assert {"sigma2_m", "phi_m"} <= set(fit.posterior)
    errors = [(each.predict(held)["agb_mean"] - held["agb"]).std() for each in (fit, without)]
    assert errors[0] < 0.8 * errors[1]
    grid = xlidar.grid((0, 0, 1000, 1000), resolution=50).assign(everywhere=1)
    maps = fit.predict(grid).compute()
    total = fit.aggregate(grid, "everywhere", draws=200, seed=0)
    assert total["agb_mean"].item() == pytest.approx(maps["agb_mean"].mean().item(), rel=0.02)
    assert fit.plan(held, 2)["expected_sd"].notnull().all()
    fit.save(tmp_path / "fit.zarr")
    xr.testing.assert_identical(xlidar.load(tmp_path / "fit.zarr").predict(grid).compute(), maps)

    monkeypatch.delitem(RESIDUAL_TERMS, "matern")
    with pytest.raises(xlidar.XlidarError, match="the term 'matern'"):
        xlidar.load(tmp_path / "fit.zarr")


@pytest.mark.filterwarnings("ignore::xlidar.XlidarWarning")
def test_a_new_term_serves_dates_and_several_responses(monkeypatch):
    monkeypatch.setitem(RESIDUAL_TERMS, "matern", Matern)
    before, after = two_dates(40)
    cube = with_more_responses(xr.concat([before, after], "space"))
    fit = quick_fit(cube, response=["agb", "volume"], time="year", draws=20)
    assert (fit.posterior["volume_sigma2_m"] > 0).all()
    found = fit.change(before, after)["agb_change_mean"]
    assert np.corrcoef(found, after["agb"] - before["agb"])[0, 1] > 0.95
