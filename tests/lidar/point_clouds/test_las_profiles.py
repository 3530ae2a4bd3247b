"""What `read_las` measures, at sites and on grids, in synthetic clouds."""

import pickle
import tempfile
from pathlib import Path

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from clouds import BINS, SOUTH, UTM, WEST, distances, forest, hills, profiles, raised, sites, write
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

from xlidar import read_las
from xlidar.errors import XlidarWarning
from xlidar.geo.grid import grid
from xlidar.lidar.point_clouds import spool

CLOUD = forest()
SQUARE = (WEST, SOUTH, WEST + 90, SOUTH + 90)
seeds = st.integers(0, 2**32 - 1)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return write(tmp_path_factory.mktemp("cloud") / "forest.laz", CLOUD)


def test_sites_get_the_histogram_of_their_disc_and_keep_their_variables(path):
    at = sites().assign(agb=("space", [1.0, 2, 3, 4], {"units": "Mg/ha"}))
    before = at.copy(deep=True)
    cube = read_las(path, bins=BINS, at=at)
    np.testing.assert_allclose(cube.signal, profiles(CLOUD, at), atol=1e-15)
    np.testing.assert_array_equal(cube.n_returns, (distances(CLOUD, at) <= 7.5).sum(axis=1))
    np.testing.assert_array_equal(cube.height, BINS[:-1] + 1)
    assert cube.agb.values.tolist() == [1, 2, 3, 4]
    assert cube.agb.units == "Mg/ha"
    assert cube.rio.crs.to_epsg() == UTM
    xr.testing.assert_identical(at, before)


def test_a_column_of_the_plots_that_is_called_height_is_renamed(path):
    at = sites().assign(height=("space", [20.0, 21, 22, 23]))
    with pytest.warns(XlidarWarning, match="'height' is renamed 'plot_height'") as said:
        cube = read_las(path, bins="auto", at=at, spacing=45)
    assert cube.plot_height[:4].values.tolist() == [20, 21, 22, 23]
    assert len(said) == 1


def test_a_plot_with_a_handful_of_returns_has_no_profile_unless_asked(tmp_path):
    corner = (CLOUD.x < WEST + 30) & (CLOUD.y < SOUTH + 30)
    few = CLOUD[distances(CLOUD, sites([10], [10]))[0] < 7][:3]
    path = write(tmp_path / "a.las", pd.concat([CLOUD[~corner], few]))
    options = {"bins": BINS, "at": sites([10, 50], [10, 50])}
    with pytest.warns(XlidarWarning, match="1 of 2 footprints have fewer than 5.*min_returns="):
        assert read_las(path, **options).above_top.isnull().values.tolist() == [True, False]
    assert read_las(path, min_returns=3, **options).signal.notnull().all()


def test_a_stray_return_above_the_bins_needs_no_word(tmp_path):
    stray = pd.DataFrame({"x": [WEST + 45], "y": SOUTH + 45, "z": 57, "classification": 1})
    path = write(tmp_path / "a.las", pd.concat([CLOUD.drop(columns="intensity"), stray]))
    cube = read_las(path, bins=BINS, at=sites([45], [45]), radius=15)
    assert cube.above_top * cube.n_returns == pytest.approx(1)


def test_footprints_with_few_returns_are_reported_or_left_without_a_profile(tmp_path):
    corner = (CLOUD.x < WEST + 15) & (CLOUD.y < SOUTH + 15)
    path = write(tmp_path / "a.las", pd.concat([CLOUD[~corner], CLOUD[corner][:3]]))
    with pytest.warns(XlidarWarning, match="fewer than 5 returns in some .*min_returns="):
        every = read_las(path, bins=BINS).compute()
    for least, empty in [(3, 0), (4, 1)]:
        cube = read_las(path, bins=BINS, min_returns=least).compute()
        assert cube.above_top.isnull().sum() == empty
        np.testing.assert_array_equal(cube.signal, every.signal.where(every.n_returns >= least))
        np.testing.assert_array_equal(cube.n_returns, every.n_returns)
    with pytest.warns(XlidarWarning, match="1 of 2 footprints have fewer than 20 returns"):
        read_las(path, bins=BINS, at=sites([7.5, 50], [7.5, 50]), min_returns=20)


@pytest.mark.parametrize("elevations", [False, True])
@pytest.mark.parametrize("at", [sites(), None], ids=["sites", "grid"])
def test_buffered_and_copied_tiles_count_each_return_once(tmp_path, monkeypatch, elevations, at):
    monkeypatch.setattr(spool, "MEMORY_BYTES", 5_000)
    cloud = pd.concat([CLOUD, CLOUD[:200]])  # Twins within one file are two returns.
    cloud = raised(cloud, hills) if elevations else cloud
    east, north = cloud.x - WEST, cloud.y - SOUTH
    parts = [east < 60, (east > 20) & (north < 55), (east > 20) & (north > 40), east < 60]
    tiles = [write(tmp_path / f"{n}.laz", cloud[part]) for n, part in enumerate(parts)]
    whole = read_las(write(tmp_path / "whole.las", cloud), bins=BINS, at=at)
    xr.testing.assert_equal(read_las(tiles, bins=BINS, at=at, chunks=4), whole)


def test_returns_on_edges_and_beyond_them(tmp_path):
    cloud = pd.DataFrame({"x": WEST + 3, "y": SOUTH + 4, "z": [-1, 0, 0.29, 0.3, 0.9, 0.91]})
    options = {"bins": np.arange(4) * 0.1 * 3, "at": sites([0], [0]), "normalize": False}
    with pytest.warns(XlidarWarning, match=r"above the top edge, 0.9 m, in 1 of 1 .*16.67%"):
        cube = read_las(write(tmp_path / "a.las", cloud), radius=5, **options)
    np.testing.assert_allclose(cube.signal[0] * 6, [3, 1, 1])
    np.testing.assert_allclose(cube.above_top * 6, 1)


@pytest.mark.parametrize("waveform", [False, True])
def test_a_footprint_without_returns_is_nan(path, waveform):
    at = sites([20, -8, 5000], [20, 40, 5000])
    with pytest.warns(XlidarWarning, match="2 of 3 footprints have no returns"):
        cube = read_las(path, bins=np.arange(40), at=at, waveform=waveform)
    assert cube.signal[0].notnull().all()
    assert cube.signal[1:].isnull().all()


def test_intensity_weights_the_returns(path):
    cube = read_las(path, bins=BINS, at=sites(), intensity=True)
    np.testing.assert_allclose(
        cube.signal, profiles(CLOUD, sites(), weights=CLOUD.intensity.values)
    )


@pytest.mark.parametrize("intensity", [False, True])
def test_waveforms_are_sums_of_gaussian_pulses_under_a_gaussian_beam(path, intensity):
    bins, reach = np.arange(-3, 34, 0.3), distances(CLOUD, sites())
    beam = norm.pdf(reach, scale=5) * (reach <= 20) * (CLOUD.intensity.values if intensity else 1)
    below = norm.cdf(bins[1:], CLOUD.z.values[:, None], 0.7)
    expected = beam @ np.diff(below, prepend=0) / beam.sum(axis=1, keepdims=True)
    options = {"radius": 10, "waveform": True, "pulse_sd": 0.7, "intensity": intensity}
    cube = read_las(path, bins=bins, at=sites(), **options)
    np.testing.assert_allclose(cube.signal, expected, atol=1e-9)


def test_the_default_grid_counts_each_cell(path):
    cube = read_las(path, bins=BINS)
    edges = [SOUTH + np.arange(0, 91, 15), WEST + np.arange(0, 91, 15), BINS]
    counts = np.histogramdd(CLOUD[["y", "x", "z"]].to_numpy(), edges)[0][::-1]
    assert cube.signal.dims == ("y", "x", "height")
    assert cube.rio.bounds() == SQUARE
    assert cube.rio.crs.to_epsg() == UTM
    np.testing.assert_allclose(cube.signal * cube.n_returns, counts)


@pytest.mark.parametrize("step", [1, -1])
def test_returns_in_runs_across_the_edges_of_cells_and_of_the_grid(tmp_path, step):
    east, north = (axis.ravel() for axis in np.meshgrid(*[np.arange(0, 90, 1.5)] * 2))
    cloud = pd.DataFrame({"x": WEST + east, "y": SOUTH + north, "z": (east + north) % 7})
    at = grid((WEST + 15, SOUTH + 30, WEST + 60, SOUTH + 75), crs=UTM)
    at = at.isel(x=slice(None, None, step), y=slice(None, None, step))
    cube = read_las(write(tmp_path / "a.las", cloud), bins=BINS, at=at).sortby(["y", "x"])
    inside = cloud[(east < 60) & (north < 75)][["y", "x", "z"]].to_numpy()
    edges = [SOUTH + np.arange(30, 76, 15), WEST + np.arange(15, 61, 15), BINS]
    np.testing.assert_allclose(cube.signal * 100, np.histogramdd(inside, edges)[0])


def test_the_default_grid_holds_points_on_its_far_bounds(tmp_path):
    corners = pd.DataFrame({"x": [WEST, WEST + 30], "y": [SOUTH, SOUTH + 15], "z": 0.0})
    cube = read_las(write(tmp_path / "a.las", corners), bins=BINS, min_returns=2)
    assert cube.n_returns.values.tolist() == [[0, 0, 1], [1, 0, 0]]


def test_a_grid_is_lazy_and_respects_its_mask(path):
    def refuse(*args, **kwargs):
        raise AssertionError("something was computed")

    at = grid(SQUARE, crs=UTM)
    at["mask"] = (at.x - WEST > at.y - SOUTH).chunk(4)
    with dask.config.set(scheduler=refuse):
        cube = read_las(path, bins=BINS, at=at, chunks=2)
    assert cube.signal.data.chunksize == (2, 2, 15)
    expected = read_las(path, bins=BINS).signal.where(at.mask)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(cube)).signal, expected)


@pytest.mark.parametrize("waveform", [False, True])
def test_chunks_and_directions_change_nothing(tmp_path, waveform):
    path = write(tmp_path / "a.las", raised(CLOUD, hills))
    at, options = grid(SQUARE, crs=UTM), {"bins": np.arange(0, 40, 2), "waveform": waveform}
    whole = read_las(path, at=at, **options)
    backwards = {"x": slice(None, None, -1), "y": slice(None, None, -1)}
    cut = read_las(path, at=at.isel(backwards), chunks=4, **options)
    np.testing.assert_allclose(cut.signal.isel(backwards), whole.signal, atol=1e-13)


def test_a_waveform_on_a_grid_is_that_of_the_cells_centre(path):
    options = {"bins": np.arange(40), "waveform": True}
    cell = read_las(path, **options).signal.sel(x=WEST + 22.5, y=SOUTH + 52.5)
    np.testing.assert_allclose(cell, read_las(path, at=sites([22.5], [52.5]), **options).signal[0])


def test_a_grid_reports_tall_returns_when_it_is_computed(path):
    cube = read_las(path, bins=[0, 10, 20])
    with pytest.warns(XlidarWarning, match="above the top edge, 20 m"):
        cube = cube.compute()
    assert (cube.above_top * cube.n_returns).sum() == pytest.approx((CLOUD.z > 20).sum())


def test_tiles_that_no_footprint_touches_are_not_read(tmp_path):
    write(tmp_path / "near.laz", CLOUD)
    far = write(tmp_path / "far.laz", CLOUD.assign(x=CLOUD.x + 1000))
    far.write_bytes(far.read_bytes()[:5000])
    write(tmp_path / "empty.las", CLOUD[:0])
    for paths in (tmp_path, str(tmp_path / "*.la?"), [*tmp_path.iterdir(), tmp_path / "near.laz"]):
        cube = read_las(paths, bins=BINS, at=sites())
        np.testing.assert_array_equal(cube.n_returns, (distances(CLOUD, sites()) <= 7.5).sum(1))


@pytest.mark.filterwarnings("ignore:Energy lies above")
@given(
    edges=st.lists(st.integers(-50, 400), min_size=2, max_size=30, unique=True),
    radius=st.floats(4, 60),
    waveform=st.booleans(),
    intensity=st.booleans(),
)
def test_binning_conserves_energy(path, edges, radius, waveform, intensity):
    bins = np.sort(edges) / 10
    options = {"radius": radius, "waveform": waveform, "intensity": intensity}
    cube = read_las(path, bins=bins, at=sites(), **options)
    merged = read_las(path, bins=bins[[0, -1]], at=sites(), **options)
    assert (cube.signal >= 0).all()
    np.testing.assert_allclose(cube.signal.sum("height") + cube.above_top, 1)
    np.testing.assert_allclose(cube.signal.sum("height"), merged.signal[:, 0], atol=1e-8)
    if not (waveform or intensity):
        np.testing.assert_allclose(cube.signal, profiles(CLOUD, sites(), radius, bins), atol=1e-15)


@given(
    seed=seeds,
    elevations=st.booleans(),
    on_grid=st.booleans(),
    waveform=st.booleans(),
    flight_lines=st.integers(1, 2),
)
def test_splitting_a_cloud_changes_nothing(seed, elevations, on_grid, waveform, flight_lines):
    rng = np.random.default_rng(seed)
    cloud = raised(forest(seed), hills) if elevations else forest(seed)
    columns = np.digitize(cloud.x - WEST, np.sort(rng.uniform(0, 90, 2)))
    rows = np.digitize(cloud.y - SOUTH, rng.uniform(0, 90, 1))
    pieces = cloud.groupby([columns, rows, rng.integers(flight_lines, size=len(cloud))])
    options = {"bins": np.arange(0, 40, 0.5), "at": None if on_grid else sites(), "radius": 12}
    with tempfile.TemporaryDirectory() as folder:
        tiles = [write(Path(folder, f"{key}.las"), piece) for key, piece in pieces]
        one = write(Path(folder, "whole.las"), cloud)
        split = read_las(tiles, waveform=waveform, **options).compute()
        whole = read_las(one, waveform=waveform, **options).compute()
    xr.testing.assert_allclose(split, whole, rtol=0, atol=1e-13 if waveform else 0)
