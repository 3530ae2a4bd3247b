"""`read_las` on real point clouds, against figures that were made without it."""

import laspy
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.interpolate import LinearNDInterpolator

from xlidar import read_las
from xlidar.errors import InputError, XlidarWarning

BINS = np.arange(0, 62, 2)


@pytest.fixture(scope="module")
def plots(data_dir):
    table = pd.read_csv(data_dir / "vercors/plots.csv").rename(columns={"X": "x", "Y": "y"})
    sites = xr.Dataset({name: ("space", column.to_numpy()) for name, column in table.items()})
    return sites.set_coords(["x", "y"]).rio.write_crs(2154)


@pytest.fixture(scope="module")
def cube(data_dir, plots):
    return read_las(data_dir / "vercors/heights", bins=BINS, at=plots, radius=15)


def test_vercors_heights_reproduce_the_profiles(data_dir, cube):
    profiles = pd.read_csv(data_dir / "vercors/profiles.csv", index_col="plot_id")
    np.testing.assert_allclose(cube.signal, profiles.loc[cube.plot_id.values], atol=2e-4)
    np.testing.assert_array_equal(cube.height, profiles.columns.astype(float))


def test_vercors_heights_reproduce_the_sources_metrics(cube):
    top = cube.height.where(cube.signal > 0).max("height")
    canopy = cube.signal.sel(height=slice(2, None))
    median = (canopy.cumsum("height") >= canopy.sum("height") / 2).idxmax("height")
    assert abs(top - cube.zmax).max() <= 1
    assert abs(median - cube.zq50).max() <= 1


def test_vercors_elevations_agree_with_heights(data_dir, plots, cube):
    with pytest.warns(XlidarWarning, match="84 of 96 footprints have no returns"):
        raw = read_las(data_dir / "vercors/elevations", bins=BINS, at=plots, radius=15)
    gaps = (raw.signal - cube.signal).dropna("space").cumsum("height")
    assert gaps.sizes["space"] == 12
    assert abs(gaps).max() <= 0.003


def whole_profile(cube):
    return (cube.signal * cube.n_returns).sum(["y", "x"]) / cube.n_returns.sum()


def test_megaplot_keeps_every_return(data_dir):
    path = data_dir / "las/Megaplot.laz"
    cube = read_las(path, bins=BINS).compute()
    z = np.round(laspy.read(path).z, 6)
    assert cube.rio.crs.to_epsg() == 26917
    assert cube.n_returns.sum() == z.size
    np.testing.assert_allclose(whole_profile(cube), np.histogram(z, BINS)[0] / z.size)


@pytest.mark.parametrize(("name", "unit"), [("Topography", "m"), ("autzen_trim", "ft")])
def test_elevations_agree_with_a_triangulated_ground(data_dir, name, unit):
    path, metres = data_dir / f"las/{name}.laz", {"m": 1, "ft": 0.3048}[unit]
    with pytest.warns(XlidarWarning, match="fewer than 5 returns"):  # at its edges
        cube = read_las(path, bins=BINS, z_unit=unit).compute()
    las = laspy.read(path)
    xy, ground = las.xyz[:, :2] - las.header.mins[:2], np.isin(las.classification, [2, 9])
    heights = (las.z - LinearNDInterpolator(xy[ground], las.z[ground])(xy)) * metres
    heights = heights[np.isfinite(heights)].clip(min=0)
    expected = np.histogram(heights, BINS)[0] / heights.size
    assert cube.n_returns.sum() == len(las)
    assert cube.rio.resolution()[0] == pytest.approx(15 / metres)
    np.testing.assert_allclose(whole_profile(cube).cumsum(), expected.cumsum(), atol=0.0012)


def test_autzen_says_that_it_takes_z_as_feet(data_dir):
    with pytest.warns(XlidarWarning, match=r"no vertical unit.*0\.3048"):
        read_las(data_dir / "las/autzen_trim.laz", bins=BINS)


def test_autzen_is_placed_by_its_geotiff_keys_alone(data_dir, tmp_path):
    las = laspy.read(data_dir / "las/autzen_trim.laz")
    expected = las.header.parse_crs()
    las.header.vlrs = [record for record in las.header.vlrs if record.record_id != 2112]
    las.write(tmp_path / "keys.las")
    cube = read_las(tmp_path / "keys.las", bins=BINS, z_unit="ft")
    assert expected.equals(cube.rio.crs.to_wkt())


def test_simple_asks_for_its_crs(data_dir):
    with pytest.raises(InputError, match=r"simple\.laz has no CRS.*crs="):
        read_las(data_dir / "las/simple.laz", bins=BINS)


def test_simple_is_too_sparse_to_put_its_feet_in_doubt(data_dir):
    with pytest.warns(XlidarWarning, match=r"no vertical unit.*0\.3048"):
        read_las(data_dir / "las/simple.laz", bins=BINS, crs=2992)


@pytest.mark.parametrize("name", ["Verc-S4-2", "Verc-07-2", "Verc-07-4"])
def test_oblique_flight_lines_in_files_of_their_own_are_one_survey(data_dir, tmp_path, plots, name):
    """These see the same crowns least alike, and their times of the week give no date."""
    path = data_dir / f"vercors/heights/{name}.laz"
    las = laspy.read(path)
    times = np.sort(las.gps_time)
    lines = np.digitize(las.gps_time, times[1:][np.diff(times) > 20])
    for line in np.unique(lines):
        laspy.LasData(las.header, las.points[lines == line].copy()).write(tmp_path / f"{line}.las")
    at = plots.isel(space=plots.plot_id.values == name)
    apart, whole = (read_las(each, bins=BINS, at=at, radius=15) for each in (tmp_path, path))
    xr.testing.assert_allclose(apart.signal, whole.signal, atol=1e-3)


def test_a_gedi_granule_is_sent_to_its_reader(data_dir):
    with pytest.raises(InputError, match="read_gedi"):
        read_las(next((data_dir / "gedi").glob("*.h5")), bins=BINS)
