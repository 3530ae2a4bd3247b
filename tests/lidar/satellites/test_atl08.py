import h5py
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from synthetic_granules import BINS, CRS, FILL, write_atl08

from xlidar.errors import InputError, XlidarWarning
from xlidar.lidar.satellites.atl08 import read_atl08

METRICS = "canopy/canopy_h_metrics"


def read(paths, **options):
    return read_atl08(paths, **{"bins": BINS, "crs": CRS} | options)


@pytest.mark.parametrize("percentiles", [range(10, 100, 5), [25, 50, 60, 70, 75, 80, 85, 90, 95]])
def test_percentiles_recover_the_synthetic_canopy(tmp_path, percentiles):
    cube = read(write_atl08(tmp_path / "a.h5", 3, {METRICS: [np.divide(percentiles, 5)] * 3}))
    assert_allclose(cube.signal, [[0.25, 0.25, 0.25, 0.25, 0]] * 3)
    assert_allclose(cube.x, 500_000)
    assert_array_equal(cube.segment_id, [0, 5, 10])
    assert cube.strong_beam.all()


def test_ground_photons_and_bare_segments(tmp_path):
    changes = {
        METRICS: [np.arange(10, 100, 5) / 5, np.full(18, FILL)],
        "canopy/n_ca_photons": [50, 0],
        "canopy/n_toc_photons": [30, 0],
    }
    path = write_atl08(tmp_path / "a.h5", 2, changes)
    with pytest.warns(XlidarWarning, match="no canopy, which include_ground=True keeps"):
        assert read(path).attrs["dropped_no_signal"] == 1
    cube = read(path, include_ground=True)
    assert_allclose(cube.signal, [[0.4, 0.2, 0.2, 0.2, 0], [1, 0, 0, 0, 0]])
    assert_allclose(cube.ground_share, [0.2, 1])


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("dem_removal_flag", [0, 1]),
        ("ph_removal_flag", [0, 1]),
        ("msw_flag", [2, 3]),
        ("h_dif_ref", [-29.0, -31.0]),
        ("segment_watermask", [0, 1]),
    ],
)
def test_each_filter_counts_what_it_drops(tmp_path, name, values):
    path = write_atl08(tmp_path / "a.h5", 2, {name: values})
    with pytest.warns(XlidarWarning, match=name):
        cube = read(path)
    assert_array_equal(cube.segment_id, [0])
    assert cube.attrs[f"dropped_{name}"] == 1
    assert read(path, quality_filter=False).sizes["space"] == 2


def test_overlapping_subsets_in_an_area(tmp_path):
    write_atl08(tmp_path / "a.h5", 3)
    write_atl08(tmp_path / "b.h5", 5)
    write_atl08(tmp_path / "empty.h5", 0)
    cube = read(tmp_path, area=(499_000, 4_983_000, 501_000, 4_990_000))
    assert_array_equal(cube.segment_id, [5, 10, 15, 20])
    assert (cube.attrs["dropped_outside_area"], cube.attrs["dropped_duplicate"]) == (2, 2)


def test_two_releases_of_one_track(tmp_path):
    named = [write_atl08(tmp_path / f"ATL08_20190102184312_00810210_00{n}_01.h5", 3) for n in "56"]
    with pytest.raises(InputError, match=r"version 5.*version 6"):
        read(named)
    moved = {"delta_time": np.arange(3) + 0.002, "longitude": np.full(3, -69.0001)}
    with pytest.raises(InputError, match="two versions"):
        read([named[0], write_atl08(tmp_path / "renamed.h5", 3, moved)])
    later = write_atl08(tmp_path / "later.h5", 3, {"delta_time": np.arange(3) + 91 * 86_400.0})
    assert read([named[0], later]).sizes["space"] == 6


def test_undated_copies_count_once(tmp_path):
    for name in "ab":
        write_atl08(tmp_path / f"{name}.h5", 3, {"delta_time": None})
    assert_array_equal(read(tmp_path).segment_id, [0, 5, 10])


def test_a_subset_without_any_flag_is_refused_and_clouds_are_left_out(tmp_path):
    flags = ("dem_removal_flag", "ph_removal_flag", "msw_flag", "h_dif_ref", "segment_watermask")
    changes = dict.fromkeys(flags) | {"canopy/h_max_canopy": [20.0, 145]}
    path = write_atl08(tmp_path / "a.h5", 2, changes)
    with pytest.raises(InputError, match="unfiltered"):
        read(path)
    with pytest.warns(XlidarWarning, match="cloud"):
        assert_array_equal(read(path, accept="unfiltered").segment_id, [0])


def test_unknown_percentiles_are_not_guessed(tmp_path):
    with pytest.raises(InputError, match="has 12 columns"):
        read(write_atl08(tmp_path / "a.h5", 1, {METRICS: np.ones((1, 12))}))


def test_heights_need_no_bins_and_no_percentiles(tmp_path):
    changes = {
        METRICS: None,
        "canopy/h_canopy": np.array([12, FILL, 500, 8], "f4"),
        "canopy/n_ca_photons": [50, 0, 50, 50],
        "canopy/n_toc_photons": [30, 0, 30, 30],
    }
    path = write_atl08(tmp_path / "a.h5", 4, changes)
    with pytest.warns(XlidarWarning, match="1 over 120 m.*1 with no canopy"):
        segments = read(path, bins=None)
    assert_array_equal(segments.h_canopy, [12, 8])
    assert segments.h_canopy.attrs["units"] == "m"
    assert set(segments.dims) == {"space"}
    assert segments.rio.crs == CRS
    with pytest.warns(XlidarWarning, match="1 over 120 m"):
        assert_array_equal(read(path, bins=None, include_ground=True).h_canopy, [12, 0, 8])
    with pytest.raises(InputError, match="h_canopy is missing"):
        read(write_atl08(path, 4, {"canopy/h_canopy": None}), bins=None)


@pytest.mark.parametrize(
    ("name", "seconds", "track", "year"),
    [
        ("ATL08_20200101000000_01500602_006_01", 6.4e7, "015006_gt2l", 2020),
        ("subset", 6.4e7, "2020-01-11_gt2l", 2020),
        ("subset", FILL, "subset_gt2l", np.nan),
    ],
)
def test_tracks_and_years(tmp_path, name, seconds, track, year):
    segments = read(write_atl08(tmp_path / f"{name}.h5", 1, {"delta_time": [seconds]}))
    assert segments.coords["track"].item() == track
    assert_array_equal(segments.coords["year"], [year])
    assert segments.h_canopy.item() == 19.6


def test_real_heights_without_bins(data_dir):
    segments = read(data_dir / "icesat2", bins=None, crs=32613)
    with h5py.File(data_dir / "icesat2" / "atl08_clip.h5") as file:
        assert_array_equal(segments.h_canopy, file["gt1r/land_segments/canopy/h_canopy"])
    assert len(set(segments.track.values)) == 1


def test_real_track_matches_its_own_medians_and_means(data_dir, tmp_path):
    cube = read(data_dir / "icesat2", bins=np.arange(0, 15, 0.05), crs=32613)
    with h5py.File(data_dir / "icesat2" / "atl08_clip.h5") as file:
        canopy = file["gt1r/land_segments/canopy"]
        medians, means = canopy["h_median_canopy"][()], canopy["h_mean_canopy"][()]
    assert_allclose(cube.signal.sum("height"), np.ones(9))
    assert_allclose((cube.signal.cumsum("height") >= 0.5).idxmax("height"), medians, atol=0.08)
    assert_allclose((cube.signal * cube.height).sum("height"), means, atol=0.04)
    assert not cube.strong_beam.any()
    cube.to_zarr(tmp_path / "cube.zarr", zarr_format=2)
    xr.testing.assert_identical(xr.open_zarr(tmp_path / "cube.zarr").load(), cube)
