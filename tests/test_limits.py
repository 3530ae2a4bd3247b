"""Jobs that a slip makes far too large are refused before anything is allocated."""

import numpy as np
import pytest
from synthetic_estate import SOUTH, WEST, fitted, scanned, stands, survey

import xlidar
from xlidar.errors import InputError


@pytest.fixture(scope="module")
def fit():
    return fitted(survey())


@pytest.mark.parametrize("option", ["draws", "tune", "chains"])
def test_too_long_a_run(option):
    with pytest.raises(InputError, match=f"{option}=100000000 is too many; the limit is"):
        survey().lidarbhm.fit(**{option: 10**8})


@pytest.mark.parametrize(
    "call",
    [
        lambda fit, draws: fit.predict(stands([16]), draws=draws),
        lambda fit, draws: fit.sample(scanned(16), draws=draws),
        lambda fit, draws: fit.aggregate(scanned(16).assign(all=1), "all", draws=draws),
        lambda fit, draws: fit.score(survey(seed=1), draws=draws),
        lambda fit, draws: fit.residuals(draws=draws),
        lambda fit, draws: fit.plan(scanned(16), 2, draws=draws),
        lambda fit, draws: fit.criteria(draws=draws),
    ],
)
def test_too_many_draws(fit, call):
    with pytest.raises(InputError, match="the limit is 1,000,000"):
        call(fit, 10**8)


def test_draws_that_could_not_be_held(fit):
    grid = xlidar.grid((WEST, SOUTH, WEST + 3000, SOUTH + 3000), crs=32619).assign(all=1)
    with pytest.raises(InputError, match="values at once"):
        fit.sample(grid, draws=50_000)
    with pytest.raises(InputError, match="values at once"):
        fit.aggregate(grid, "all", draws=50_000)


@pytest.mark.parametrize("resolution", [0.01, 0.000135])
def test_a_resolution_that_is_not_in_metres(resolution):
    with pytest.raises(InputError, match=r"too fine.*not in degrees.*resolution=15"):
        xlidar.grid((WEST, SOUTH, WEST + 300, SOUTH + 300), resolution=resolution, crs=32619)
    assert xlidar.grid((0, 0, 1000 * resolution, resolution), resolution=resolution).x.size == 1000


def test_the_largest_state_passes_at_15_m_and_not_at_1_m():
    alaska = -2_180_000, 400_000, 1_490_000, 2_380_000
    grid = xlidar.grid(alaska, crs=3338)
    assert grid.sizes["x"] * grid.sizes["y"] > 3e10
    with pytest.raises(InputError, match="the limit is 40,000,000,000"):
        xlidar.grid(alaska, resolution=1, crs=3338)


def test_too_many_covariates():
    columns = {f"c{number}": ("space", np.arange(60.0)) for number in range(501)}
    with pytest.raises(InputError, match="501 covariates; the limit is 500"):
        survey().assign(columns).lidarbhm.fit(covariates=list(columns))
