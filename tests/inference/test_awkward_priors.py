"""Priors that are tight, misplaced or vague, on a real posterior."""

import pytest
from dense_model import ragged_problem
from numpy.testing import assert_allclose

import xlidar

pytestmark = pytest.mark.filterwarnings(
    "ignore::xlidar.ConvergenceWarning", "error::RuntimeWarning"
)


def posterior(draws=30, **priors):
    cube = ragged_problem(sites=41, heights=(1.0, 3.0, 5.0, 7.0), gaps=0)[0]
    cube = cube.isel(space=slice(1, None), height=slice(None, None, -1))
    return cube.lidarbhm.fit(priors=priors, draws=draws, tune=30, seed=3, progress=False).posterior


@pytest.mark.parametrize("log_sd", [1e-3, 9e-4, 1e-4, 1e-6])
def test_a_prior_thousands_of_deviations_from_the_first_guess(log_sd):
    found = posterior(c=xlidar.Uniform(0.02, 0.021), tau2_z=xlidar.LogNormal([1, 2, 3, 4], log_sd))
    assert_allclose(found["tau2_z"].mean(["chain", "draw"]), [1, 2, 3, 4], rtol=log_sd)
    assert 0.3 < found["sigma2_u"].median() < 1.5  # the false peaks lie near 1e13


def intercept(sd):
    """The ranges are held, or its tails would be too long for so few draws to give its spread."""
    held = dict.fromkeys(["c", "phi_v"], xlidar.Uniform(0.02, 0.021))
    return posterior(60, beta_y=xlidar.Normal(0, sd), **held)["beta_y"]


@pytest.fixture(scope="module")
def wide():
    return intercept(100)


@pytest.mark.parametrize("sd", [1e6, 1e9])
def test_vague_priors_agree_with_a_wide_one(wide, sd):
    vague = intercept(sd)
    assert abs(vague.mean() - wide.mean()) < wide.std()
    assert 0.5 < vague.std() / wide.std() < 2
