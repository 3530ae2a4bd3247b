import pickle
from types import SimpleNamespace

import numpy as np
import pyproj
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist
from synthetic_estate import fitted, said, scanned, stands, survey

from xlidar.cube.support import Support
from xlidar.models.sites import Sites


def places(ds):
    return np.column_stack([ds["x"], ds["y"]])


@pytest.mark.parametrize("crs", [32619, 3857, pyproj.CRS("+proj=utm +zone=19 +units=ft")])
def test_distances_are_in_ground_metres(crs):
    cube, target = survey(), stands([16] * 20)
    cube["agb"][:20], cube["signal"][40:], target["signal"][1:] = np.nan, np.nan, np.nan
    found = fitted(cube.lidarbhm.to_crs(crs)).predict(target, support=True)
    apart = cdist(places(target), places(cube))
    assert_allclose(found["plot_distance"], apart[:, 20:].min(axis=1), rtol=0.005)
    assert_allclose(found["lidar_distance"], [0, *apart[1:, :40].min(axis=1)], rtol=0.005)
    assert found["plot_distance"].units == "m"


def test_ranges_and_variograms_are_in_ground_metres():
    cubes = survey(), survey().lidarbhm.to_crs(3857)
    true, stretched = (each.lidarbhm.plot.variograms().lines[0].get_xdata() for each in cubes)
    assert_allclose(stretched, true, rtol=0.01)
    assert fitted(cubes[1])._data.length_unit.per_coordinate == pytest.approx(0.71, abs=0.01)


def test_what_the_plots_cover_counts_and_not_the_lidar_between_them():
    cube = xr.concat([survey(), stands([35] * 30)], "space", data_vars="all")
    fit = fitted(cube.drop_vars("plot_id"))
    found, (message,) = said(lambda: fit.predict(stands([16, 35]), support=True))
    assert (found["novelty"] > 1).values.tolist() == [False, True]
    assert message.startswith("50% of the 2 place")
    support = pickle.loads(pickle.dumps(fit._data.support))
    assert_allclose(support(fit._data.target(stands([16])).read()[1]), found["novelty"][0])


def test_an_unseen_combination_of_what_is_in_range():
    cube = survey()
    fit = fitted(
        cube.assign(age=cube["agb"].drop_attrs() / 2 + np.arange(60) % 5), covariates="age"
    )
    target = stands([8, 24, 24]).assign(age=("space", [34, 98, 34]))
    found, (message,) = said(lambda: fit.predict(target, support=True))
    assert (found["novelty"] > 1).values.tolist() == [False, False, True]
    assert "unseen combination" in message


def test_a_maps_support_changes_no_value_and_follows_the_mask():
    fit, grid = fitted(survey()), scanned(16)
    grid["mask"] = (grid["x"] + grid["y"]) % 2 > 0
    found, plain = fit.predict(grid, support=True, chunks=7), fit.predict(grid)
    xr.testing.assert_equal(found[list(plain)], plain)
    for name in ("novelty", "lidar_distance", "plot_distance"):
        assert (found[name].notnull() == grid["mask"]).all()


@pytest.mark.parametrize("bands", [3, 12])
def test_novelty_is_that_of_a_search_through_every_plot(bands):
    rng = np.random.default_rng(0)
    design = np.column_stack([np.ones(3000), rng.standard_t(5, (3000, bands))])
    nothing = np.empty((3000, 0))
    sites = Sites(design[:, 1:3], design, nothing, response=design[:, 1], response_sd=design[:, 0])
    plots, places = sites[:1000], sites[1000:]
    schema = SimpleNamespace(
        terms=range(1 + bands), time=None, is_located=True, spectra=(), split_spectra=lambda _: []
    )
    support = Support.of(plots, np.empty(0), schema)
    envelope = support.covariates
    known, new = (envelope.scaled(each.design[:, 1:]) for each in (plots, places))
    gaps = np.sort(cdist(known, known), axis=1)[:, 1]
    assert envelope.spacing == pytest.approx(max(2 * np.quantile(gaps, 0.9, method="lower"), 0.5))
    dense = np.maximum(abs(new).max(axis=1), cdist(new, known).min(axis=1) / envelope.spacing)
    np.testing.assert_allclose(support(places), dense, rtol=1e-5)
    np.testing.assert_array_equal(support.is_novel(places), dense > 1)
    assert 0 < np.mean(dense > 1) < 0.1
