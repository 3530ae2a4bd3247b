"""Pixels that a stand's edge cuts, and stands that have been cleared."""

import geopandas
import numpy as np
import pytest
import shapely
import xarray as xr
from factor_forests import HEIGHTS, quick_fit, shares
from numpy.testing import assert_allclose
from scipy.sparse import csr_array

from xlidar.predict.edges import edge_sums

EDGES = [0, 150, 217, 242, 300]  # of old forest, a clear-cut, a strip of 25 m, and another cut
STANDS = geopandas.GeoSeries(shapely.box(EDGES[:-1], 0, EDGES[1:], 300), crs=32619)


def forest(edges=EDGES):
    """Pixels of 15 m, as the means of cells of 1 m; and each cell's biomass."""
    x, y = np.meshgrid(np.arange(300) + 0.5, 299.5 - np.arange(300))
    top = 16 + 3 * np.sin(x / 37) + 3 * np.cos(y / 23)
    cover = 0.8 * (np.digitize(x, edges) % 2)
    cells = xr.Dataset(
        {
            "signal": (
                ("y", "x", "height"),
                shares(top.ravel(), cover.ravel()).reshape(300, 300, -1),
            ),
            "agb": (("y", "x"), 10 * top * cover),
        },
        {"x": x[0], "y": y[:, 0], "height": HEIGHTS},
    )
    return cells.coarsen(x=15, y=15).mean().rio.write_crs(32619), cells["agb"]


def fitted(grid):
    rng = np.random.default_rng(0)
    plots = grid.stack(space=("y", "x")).reset_index("space").isel(space=rng.permutation(400)[:90])
    return quick_fit(plots.assign(agb=plots["agb"] * rng.lognormal(0, 0.05, 90)))


@pytest.fixture(scope="module")
def cut():
    grid, cells = forest()
    return fitted(grid), grid, cells.groupby_bins("x", EDGES).mean(...).values


def test_a_narrow_stand_between_clear_cuts_has_its_own_biomass(cut):
    fit, grid, truth = cut
    for chosen in ([0, 1, 2, 3], [2]):
        strip = fit.aggregate(grid, STANDS[chosen], draws=200, seed=0).sel(area=2)
        assert strip["agb_mean"] == pytest.approx(truth[2], rel=0.1)
        assert strip["agb_lower"] < truth[2] < strip["agb_upper"]


def test_a_cleared_stands_interval_reaches_zero(cut):
    fit, grid, truth = cut
    inner = shapely.box(165, 0, 210, 300)  # which cuts no pixel
    areas = fit.aggregate(grid, [*STANDS[[1, 3]], inner], draws=200, seed=0)
    assert (areas["agb_lower"] == 0).all()
    assert (areas["agb_mean"] < 0.04 * truth[0]).all()
    mapped = fit.predict(grid)["agb_mean"].sel(x=slice(165, 210)).mean()
    alone = fit.aggregate(grid, [inner], draws=400, seed=0)
    assert alone["agb_lower"] == 0
    assert alone["agb_mean"].item() == pytest.approx(mapped.values, rel=0.1)


def test_a_line_through_even_forest_changes_nothing():
    grid = forest(edges=[0, 300])[0]
    fit = fitted(grid)
    halves = [shapely.box(0, 0, 143, 300), shapely.box(143, 0, 300, 300)]
    share = np.clip((143 - grid["x"] + 7.5) / 15, 0, 1)
    mapped = fit.predict(grid)["agb_mean"].compute()
    expected = [mapped.weighted(each).mean().item() for each in (share, 1 - share)]
    assert_allclose(fit.aggregate(grid, halves, seed=0)["agb_mean"], expected, rtol=0.002)


def test_a_sharp_step_is_unmixed_and_what_one_stand_gains_the_other_loses():
    share = np.tile([1, 1, 0.3, 0, 0], 6)
    means = (200 * share + 50 * (1 - share))[:, None]
    weights = csr_array(0.04 * np.array([share, 1 - share]))
    steps, _, variance = edge_sums(weights, 0.04, np.ones((6, 5), bool), means)
    assert steps.sum() == pytest.approx(0, abs=1e-9)
    assert_allclose((weights @ means + steps)[:, 0] / weights.sum(axis=1), [200, 50], rtol=0.003)
    assert (np.sqrt(variance) < 0.3 * abs(steps)).all()


def test_an_edge_that_the_outline_does_not_follow_widens_the_interval(cut):
    """The buffer is forest, but lies in pixels that are half cleared."""
    fit, grid, _ = cut
    buffer = fit.aggregate(grid, [shapely.box(217, 0, 227, 300)], draws=200, seed=0)
    assert buffer["agb_upper"] > forest()[1].sel(x=slice(217, 227)).mean()


def test_a_stands_mean_does_not_depend_on_the_other_polygons(cut):
    fit, grid, _ = cut
    parts = [shapely.box(217, 0, 227, 300), shapely.box(227, 0, 242, 300)]
    alone, with_parts = (
        fit.aggregate(grid, [STANDS[2], *more], draws=200, seed=0)["agb_mean"][0]
        for more in ([], parts)
    )
    assert with_parts == pytest.approx(alone.item(), rel=0.01)
