"""No negative amount, and no bias from preventing it."""

import numpy as np
import pytest
from factor_forests import quick_fit
from numpy.testing import assert_allclose
from scipy import stats

import xlidar
from xlidar.models.matching import above_zero, matching_normal, move_draws
from xlidar.models.transforms import Identity, Log, NonNegative, Power, Sqrt

LINKS = [NonNegative(), Sqrt(), Log(), Power(0.34, 3.0), Power(0.5, 0.02), Power(1.4, 40.0)]
pytestmark = pytest.mark.filterwarnings("ignore::xlidar.XlidarWarning")


@pytest.mark.parametrize("link", LINKS, ids=str)
def test_the_way_back_has_the_wanted_moments(link):
    mean, ratio = np.meshgrid(np.geomspace(0.01, 1e4, 13), np.geomspace(1e-4, 2.5, 15))
    centre, variance = matching_normal(link, mean, (ratio * mean) ** 2)
    found = link.moments(centre, variance)
    assert_allclose(found[0], mean, rtol=1e-3)
    assert_allclose(np.sqrt(found[1]), ratio * mean, rtol=0.03)


@pytest.mark.parametrize("link", LINKS[:2] + LINKS[3:], ids=str)
def test_a_mean_near_zero_is_hardly_raised_and_keeps_an_interval(link):
    mean = np.array([-50.0, -10, 0, 1])
    centre, variance = matching_normal(link, mean, np.full(4, 100.0))
    upper = link.inverse(centre + 1.96 * np.sqrt(variance))
    assert (upper[1:] > 1).all()
    assert (link.moments(centre, variance)[0] - mean.clip(0) < 0.35).all()


def test_a_normal_cut_off_at_zero_has_those_moments():
    mean, sd = np.array([-3.0, 0.0, 2.0, 30.0]), np.array([2.0, 1.0, 3.0, 4.0])
    values = stats.norm.ppf((np.arange(200_000)[:, None] + 0.5) / 200_000, mean, sd).clip(0)
    assert_allclose(NonNegative().moments(mean, sd**2), [values.mean(0), values.var(0)], rtol=1e-3)


@pytest.mark.parametrize("model", ["joint", "factors"])
def test_with_no_transform_nothing_is_negative_and_the_mean_is_kept(model):
    cube = xlidar.datasets.forest(realistic=True)
    cube = cube.isel(space=np.flatnonzero(cube["agb"].notnull().values)[::2])
    target = xlidar.datasets.forest(realistic=True, wall_to_wall=True).thin(x=12, y=12)
    fit = quick_fit(cube, model=model, transform=None, draws=40, chains=1)
    # The same fit, with every plot and so every prediction lowered until one plot is negative.
    free = quick_fit(
        cube.assign(agb=cube["agb"] - 1e-6), model=model, transform=None, draws=40, chains=1
    )
    assert type(free._data.model.link) is Identity
    for places in target, target.drop_vars("signal"):
        found, plain = fit.predict(places).compute(), free.predict(places).compute()
        drawn = fit.sample(places, draws=400, seed=0)["agb"].compute()
        assert plain["agb_lower"].min() < 0
        assert min(found.to_array().min(), drawn.min()) == 0
        assert found["agb_mean"].mean() == pytest.approx(plain["agb_mean"].mean().item(), rel=0.02)
        assert drawn.mean() == pytest.approx(found["agb_mean"].mean().item(), rel=0.02)
        is_clear = (plain["agb_lower"] > 0).values
        assert_allclose(
            found["agb_upper"].values[is_clear], plain["agb_upper"].values[is_clear], rtol=0.01
        )


def test_draws_that_are_far_from_normal_keep_their_mean():
    values = 5 + 10 * np.random.default_rng(0).standard_t(2.5, (30, 400))
    before = values.mean(axis=1)
    move_draws(values, *above_zero(NonNegative(), before, values.var(axis=1)))
    assert_allclose(values.clip(0).mean(axis=1), before, rtol=1e-3)
