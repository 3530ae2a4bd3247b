import dask
import numpy as np
import pytest
import xarray as xr

from xlidar.cube.profiles import macarthur_horn, prepare
from xlidar.errors import InputError, XlidarWarning


def cube(values, heights):
    signal = (("space", "height"), np.atleast_2d(np.array(values, float)))
    ds = xr.Dataset({"signal": signal}, {"height": heights})
    return ds.assign(agb=("space", np.ones(ds.sizes["space"]))).rio.write_crs(32619)


def shaded(edges, density):
    """The returns of a synthetic canopy that follows Beer's law, above a ground bin."""
    area = density * np.diff(edges)[1:]
    gap = np.exp(-np.r_[np.cumsum(area[::-1])[::-1], 0])
    return cube(np.r_[gap[0], np.diff(gap)], (edges[:-1] + edges[1:]) / 2)


def never(*args, **kwargs):
    raise AssertionError("computed")


def test_prepare_truncates_then_averages_from_the_ground():
    ds = cube([[1, 3, 5, np.nan, 9, 11], [np.nan] * 6], [1, 3, 5, 7, 9, 11])
    result = prepare(ds, max_height=9, coarsen=2)
    np.testing.assert_equal(result.signal.values, [[2, 5, 9], [np.nan] * 3])
    assert result.height.values.tolist() == [2, 6, 9]
    assert result.signal.rio.crs == "EPSG:32619"
    xr.testing.assert_identical(result.agb, ds.agb)
    flipped = prepare(ds.isel(height=slice(None, None, -1)).transpose(), max_height=9, coarsen=2)
    xr.testing.assert_identical(flipped.transpose().isel(height=slice(None, None, -1)), result)
    xr.testing.assert_identical(prepare(ds), ds)


def test_preparing_twice_weighs_a_short_top_bin_by_its_size():
    ds = cube([3, 1, 1, 1, 1, 1, 4], np.arange(7) + 0.5)
    twice = prepare(prepare(ds, coarsen=2), coarsen=2)
    assert twice.signal.values.tolist() == [[1.5, 2]]
    xr.testing.assert_identical(twice, prepare(ds, coarsen=4))


@pytest.mark.parametrize(
    "edges",
    [
        [0, 2, 4, 6, 8],
        [-1, 1, 3, 5, 7],
        [0, 1, 3, 7, 15],
        [-0.5, 0.5, 1.5, 4, 10],
        [2, 5, 8, 11, 14],
    ],
)
def test_macarthur_horn_recovers_the_density(edges):
    density = np.array([0.05, 0.3, 0.1])
    ds = shaded(np.array(edges, float), density)
    expected = [[np.nan, *density]]
    np.testing.assert_allclose(macarthur_horn(ds).signal, expected)
    np.testing.assert_allclose(macarthur_horn(ds * 7, extinction=0.5).signal / 2, expected)
    shuffled = macarthur_horn(ds.isel(height=[2, 0, 3, 1]).transpose())
    assert shuffled.signal.dims == ("height", "space")
    np.testing.assert_allclose(shuffled.signal.sortby("height").T, expected)


def test_macarthur_horn_takes_edges_and_a_ground_height():
    edges = np.array([-2, 3, 4, 9.0])
    result = macarthur_horn(shaded(edges, np.array([0.2, 0.1])), bins=edges, ground=4)
    np.testing.assert_allclose(result.signal, [[np.nan, np.nan, 0.1]])


def test_macarthur_horn_after_prepare_with_a_short_top_group():
    ds = prepare(shaded(np.arange(8.0), np.full(6, 0.1)), coarsen=2)
    np.testing.assert_allclose(macarthur_horn(ds).signal, [[np.nan, 0.1, 0.1, 0.1]])


def test_macarthur_horn_with_gaps_negatives_and_no_ground():
    ds = cube([[1, 1, np.nan, 1], [1, -0.01, 1, 0], [0, 1, 1, 0]], [0.5, 1.5, 2.5, 3.5])
    with pytest.warns(XlidarWarning, match="1 of 3 profiles"):
        result = macarthur_horn(ds)
    nan, half = np.nan, np.log(2)
    expected = [[nan, half, nan, nan], [nan, 0, half, 0], [nan, nan, half, 0]]
    np.testing.assert_allclose(result.signal, expected)
    assert ds.signal[1, 1] == -0.01


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("operation", [macarthur_horn, lambda ds: prepare(ds, coarsen=2)])
def test_draws_stay_lazy_and_are_transformed_one_for_one(operation):
    values = np.random.default_rng(0).uniform(0.01, 1, (5, 3, 4))
    values[:, :, 0] = np.nan
    draws = xr.Dataset(
        {"signal": (("height", "draw", "space"), values)}, {"height": [9, 7, 5, 3, 1]}
    )
    with dask.config.set(scheduler=never):
        lazy = operation(draws.chunk(height=2, draw=1))
    assert lazy.signal.chunks
    xr.testing.assert_allclose(lazy.isel(draw=1).compute(), operation(draws.isel(draw=1)))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda ds: prepare(ds, coarsen=1.5), "whole number"),
        (lambda ds: prepare(ds, max_height=0), "leaves no bins"),
        (lambda ds: prepare(ds.drop_vars("height")), "coordinate 'height'"),
        (lambda ds: macarthur_horn(ds, signal="agb"), r"one of \['signal'\]"),
        (lambda ds: macarthur_horn(ds, extinction=0), "positive"),
        (lambda ds: macarthur_horn(ds, bins=[0, 1]), "3 edges"),
        (lambda ds: macarthur_horn(macarthur_horn(ds)), "already"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(InputError, match=message):
        call(cube([0.5, 0.5], [1, 3]))
