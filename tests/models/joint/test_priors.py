import numpy as np
import pytest
from dense_model import ragged_problem
from fixed_fits import built_model
from scipy import stats

import xlidar
from xlidar.models.distributions import SquaredNormal
from xlidar.models.joint.blocks import CorrelationSplit, ResidualSplit, SharedLevel
from xlidar.models.joint.priors import build_prior


@pytest.mark.parametrize(
    ("prior", "reference"),
    [
        (xlidar.Normal(1, 2), stats.norm(1, 2)),
        (xlidar.LogNormal(3, 0.5), stats.lognorm(0.5, scale=3)),
        (xlidar.InverseGamma(2, 0.7), stats.invgamma(2, scale=0.7)),
        (xlidar.Uniform(2, 5), stats.uniform(2, 3)),
        (SquaredNormal(3.0, 0.1), stats.chi2(1, loc=0.1, scale=9)),
    ],
    ids=lambda each: type(each).__name__,
)
def test_coordinates_carry_the_stated_distribution(prior, reference):
    x = np.linspace(-2.5, 2.5, 11)
    value, slope, log_density, _ = prior._map(x)
    assert np.ptp(log_density - np.log(slope) - reference.logpdf(value)) < 1e-9
    np.testing.assert_allclose(slope, (prior._map(x + 1e-6).value - value) / 1e-6, rtol=1e-4)
    np.testing.assert_allclose(prior._locate(value), x, atol=1e-9)


@pytest.mark.parametrize("split", [ResidualSplit, CorrelationSplit])
def test_the_residual_block_is_three_independent_priors(split):
    block, gaps = split(3.0, 0.1, xlidar.LogNormal(0.1, 1.0), 5.0), []
    for x in np.random.default_rng(0).normal(size=(6, 3)):
        values, log_density, _ = block.evaluate(x)
        moved = [list(block.evaluate(x + step)[0].values()) for step in 1e-7 * np.eye(3)]
        jacobian = np.linalg.slogdet((np.array(moved) - list(values.values())) / 1e-7).logabsdet
        expected = stats.chi2(1, scale=9).logpdf([values["sigma2_v"], values["tau2_y"] - 0.1]).sum()
        expected += stats.lognorm(1.0, scale=0.1).logpdf(values["phi_v"])
        gaps.append(log_density - jacobian - expected)
    assert np.ptp(gaps) < 1e-4


def test_noise_variances_share_a_level():
    block, x = SharedLevel("tau2_z", (4,), np.ones(4), 1.5, 0.5), np.array([0.3, -1.0, 2.0, 0.1])
    normal = stats.multivariate_normal(np.zeros(4), 1.5**2 + 0.5**2 * np.eye(4))
    assert block.evaluate(x)[1] == pytest.approx(normal.logpdf(x) - normal.logpdf(0 * x))


def default_prior(ds):
    return build_prior(built_model(ds, covariates="slope").equations, {})


def test_default_priors_scale_with_the_units():
    ds = ragged_problem()[0]
    other = ds.assign(agb=10 * ds["agb"], signal=100 * ds["signal"])
    other = other.assign_coords(x=ds["x"] / 1000 + 700, y=ds["y"] / 1000)
    prior = default_prior(ds)
    x = np.random.default_rng(0).normal(size=prior.size)
    first, second = prior.parameters(x), default_prior(other).parameters(x)
    factors = {"c": 1e3, "phi_v": 1e3, "sigma2_v": 100, "tau2_y": 100, "tau2_z": 1e4}
    factors |= {"alpha": 0.1, "beta_y": 10, "beta_z": 100}
    for name, value in first.items():
        np.testing.assert_allclose(second[name], factors.get(name, 1) * value, err_msg=name)
    np.testing.assert_allclose(prior.locate(first), x, atol=1e-8)


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"tau": xlidar.Uniform(0, 1)}, "the parameters are"),
        ({"gamma": xlidar.Uniform(0, 2)}, "reaches outside"),
        ({"c": xlidar.Normal(1, 1)}, "reaches outside"),
        ({"c": (2, 1)}, "must be an xlidar.InverseGamma"),
        ({"alpha": xlidar.Normal([0, 0], 1)}, "shape"),
    ],
)
def test_impossible_priors_are_refused(priors, message):
    with pytest.raises(xlidar.XlidarError, match=message):
        ragged_problem()[0].lidarbhm.fit(priors=priors)


def test_impossible_arguments_are_refused():
    for kind, arguments in (
        (xlidar.Uniform, (2, 1)),
        (xlidar.InverseGamma, (2, 0)),
        (xlidar.Normal, ("a", 1)),
    ):
        with pytest.raises(xlidar.XlidarError, match=kind.__name__):
            kind(*arguments)
