import arviz
import numpy as np
import pytest
import xarray as xr
from scipy.signal import lfilter

from xlidar.inference.diagnostics import mixing


@pytest.mark.parametrize("shape", [(2, 4), (2, 13), (3, 30), (2, 501)])
def test_mixing_is_what_arviz_finds(shape):
    noise = np.random.default_rng(0).standard_normal((6, *shape))
    columns = [lfilter([1], [1, -memory], noise[0]) for memory in (-0.8, 0, 0.5, 0.99)]
    columns += [noise[1].round(), np.exp(3 * noise[2]), noise[3] + np.arange(shape[0])[:, None]]
    data = xr.Dataset({"x": (("chain", "draw", "element"), np.stack(columns, axis=-1))})
    found = mixing(data["x"].values)
    np.testing.assert_allclose(found["r_hat"], arviz.rhat(data)["x"])
    np.testing.assert_allclose(found["ess_bulk"], arviz.ess(data, method="bulk")["x"])
    tails = arviz.ess(data, method="tail", prob=(0.05, 0.95))["x"]
    np.testing.assert_allclose(found["ess_tail"], tails)


def test_a_lone_chain_is_compared_with_itself_and_a_still_one_is_not_judged():
    drifting = np.linspace(0, 5, 101) + np.random.default_rng(0).standard_normal(101)
    r_hat = mixing(np.column_stack([drifting, np.ones(101)])[None])["r_hat"]
    assert r_hat[0] > 1.3
    assert np.isnan(r_hat[1])
    assert np.isnan(mixing(np.ones((2, 3, 1)))["ess_bulk"]).all()
