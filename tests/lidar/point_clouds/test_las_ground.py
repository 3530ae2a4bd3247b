"""Elevations become heights, from ground returns or a terrain raster, in synthetic clouds."""

import pickle
import tempfile

import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr
from clouds import BINS, SOUTH, UTM, WEST, forest, hills, profiles, raised, sites, slope, write

from xlidar import read_las
from xlidar.errors import InputError, XlidarWarning
from xlidar.lidar.point_clouds import las_files, spool
from xlidar.lidar.point_clouds.ground import SIDE

# Heights keep clear of the edges of BINS, so that the least error in the ground moves no return.
CLOUD = forest().pipe(lambda c: c.assign(z=np.where(c.z == 0, 0, c.z // 2 * 2 + 1)))
EXPECTED = profiles(CLOUD, sites())


def raster(ground=slope, east=100):
    x, y = WEST + np.arange(-9.0, east, 2), SOUTH + np.arange(99.0, -10, -2)
    return xr.DataArray(ground(x, y[:, None]), {"y": y, "x": x}).rio.write_crs(UTM)


@pytest.mark.parametrize(("ground", "tolerance"), [(slope, 0.02), (hills, 0.2)])
def test_heights_are_recovered(tmp_path, ground, tolerance):
    level = CLOUD.assign(z=np.where(CLOUD.classification == 2, 0, 10))
    path = write(tmp_path / "a.las", raised(level, ground))
    cube = read_las(path, bins=[0, 1, 10 - tolerance, 10 + tolerance, 20], at=sites(), radius=15)
    np.testing.assert_allclose(cube.signal[:, [1, 3]], 0)


@pytest.mark.parametrize("elevation", [-40, 0.6, 3, 4000])
def test_any_elevation_is_recognised(tmp_path, elevation):
    path = write(tmp_path / "a.las", CLOUD.assign(z=CLOUD.z + elevation))
    cube = read_las(path, bins=BINS + 1.2, at=sites())
    np.testing.assert_allclose(cube.signal, profiles(CLOUD, sites(), bins=BINS + 1.2))


def test_a_file_that_begins_at_sea_level_is_recognised(tmp_path):
    sea = forest(count=25_000).assign(x=lambda c: c.x - 200, z=0.0, classification=9)
    path = write(tmp_path / "a.las", pd.concat([sea, raised(CLOUD)]))
    np.testing.assert_allclose(read_las(path, bins=BINS, at=sites()).signal, EXPECTED)


def test_ground_comes_from_neighbouring_files_and_across_gaps(tmp_path):
    cloud = raised(CLOUD)
    thicket = (abs(cloud.x - WEST - 54) < 14) & (abs(cloud.y - SOUTH - 50) < 14)
    write(tmp_path / "thicket.las", cloud[thicket & (cloud.classification != 2)])
    write(tmp_path / "east.las", cloud[~thicket & (cloud.x > WEST + 68)])
    write(tmp_path / "west.las", cloud[~thicket & (cloud.x < WEST + 40)])
    at = sites([54], [50])
    expected = profiles(CLOUD[CLOUD.classification != 2], at)
    np.testing.assert_allclose(read_las(tmp_path, bins=BINS, at=at).signal, expected)


def test_returns_far_from_any_ground_are_reported(tmp_path):
    cloud = raised(CLOUD)
    path = write(tmp_path / "a.las", cloud[(cloud.classification != 2) | (cloud.x < WEST + 25)])
    with pytest.warns(XlidarWarning, match="in 1 of 2 footprints are left out.*terrain="):
        cube = read_las(path, bins=BINS, at=sites([12, 80], [40, 40]))
    assert cube.signal.notnull().all("height").values.tolist() == [True, False]


def test_spilling_to_disk_changes_nothing_and_leaves_nothing(tmp_path, monkeypatch):
    path = write(tmp_path / "a.las", raised(CLOUD))
    monkeypatch.setattr(las_files, "BATCH_POINTS", 700)
    monkeypatch.setattr(spool, "MEMORY_BYTES", 5_000)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    np.testing.assert_allclose(read_las(path, bins=BINS, at=sites()).signal, EXPECTED)
    assert list(tmp_path.iterdir()) == [path]


def test_distant_stands_in_one_shuffled_file_keep_their_own_ground(tmp_path):
    gap = 64 * SIDE
    far = raised(CLOUD).assign(x=lambda c: c.x + gap, z=lambda c: c.z + 500)
    both = pd.concat([raised(CLOUD), far]).sample(frac=1, random_state=0)
    at = sites([20, 20 + gap], [20, 20])
    cube = read_las(write(tmp_path / "a.las", both), bins=BINS, at=at)
    np.testing.assert_allclose(cube.signal, EXPECTED[[0, 0]])


def test_negative_coordinates_work(tmp_path):
    shift = {"x": lambda c: c.x - WEST - 50, "y": lambda c: c.y - SOUTH - 50}
    path = write(tmp_path / "a.las", raised(CLOUD).assign(**shift))
    cube = read_las(path, bins=BINS, at=sites().assign_coords(**shift))
    np.testing.assert_allclose(cube.signal, EXPECTED)


def test_unclassified_clouds(tmp_path):
    bare = CLOUD.assign(classification=1)
    heights = write(tmp_path / "heights.las", bare)
    np.testing.assert_allclose(read_las(heights, bins=BINS, at=sites()).signal, EXPECTED)
    with pytest.raises(InputError, match="no ground returns"):
        read_las(heights, bins=BINS, at=sites(), normalize=True)
    with pytest.raises(InputError, match=r"no ground returns.*terrain="):
        read_las(write(tmp_path / "raw.las", raised(bare)), bins=BINS)
    doubtful = write(tmp_path / "doubtful.las", bare[bare.z > 8])
    with pytest.raises(InputError, match=r"may be elevation.*normalize=False"):
        read_las(doubtful, bins=BINS, at=sites())
    read_las(doubtful, bins=BINS, at=sites(), normalize=False)


@pytest.mark.parametrize("form", ["array", "south-up", "lazy", "file", "feet", "degrees"])
def test_a_terrain_raster_is_subtracted(tmp_path, form):
    terrain = raster(hills)
    terrain.rio.to_raster(tmp_path / "terrain.tif")
    forms = {
        "array": lambda: terrain,
        "south-up": lambda: terrain.sortby("y").T,
        "lazy": lambda: terrain.chunk(16),
        "file": lambda: tmp_path / "terrain.tif",
        "feet": lambda: (terrain / 0.3048).assign_attrs(units="ft"),
        "degrees": lambda: in_degrees(hills),
    }
    path = write(tmp_path / "a.las", raised(CLOUD, hills).assign(classification=1))
    cube = read_las(path, bins=BINS, at=sites(), terrain=forms[form]())
    np.testing.assert_allclose(cube.signal, EXPECTED)
    cells = read_las(path, bins=BINS, terrain=forms[form](), chunks=4)
    flat = read_las(write(tmp_path / "flat.las", CLOUD), bins=BINS)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(cells)).signal, flat.signal)


def in_degrees(ground):
    to_utm = pyproj.Transformer.from_crs(4326, UTM, always_xy=True)
    lon, lat = to_utm.transform(WEST, SOUTH, direction="INVERSE")
    x, y = lon + np.arange(-10, 80) * 2e-5, lat + np.arange(-10, 60) * 2e-5
    values = ground(*to_utm.transform(*np.meshgrid(x, y)))
    return xr.DataArray(values, {"y": y, "x": x}).rio.write_crs(4326)


def test_faults_in_a_terrain_raster_are_reported(tmp_path):
    options = {"paths": write(tmp_path / "a.las", raised(CLOUD)), "bins": [0, 80], "at": sites()}
    for partial in (raster(east=40), raster().where(raster().x < WEST + 40, -9999)):
        with pytest.warns(XlidarWarning, match="2 of 4 footprints are left out"):
            cube = read_las(terrain=partial, **options)
        assert cube.signal[2:].isnull().all()
    with pytest.raises(InputError, match="No returns can be used"):
        read_las(terrain=raster(east=0), **options)
    with pytest.raises(InputError, match="one layer"):
        read_las(terrain=raster().expand_dims(band=3), **options)
    with pytest.raises(InputError, match=r"absent\.tif"):
        read_las(terrain=tmp_path / "absent.tif", **options)


def test_key_points_are_ground_in_the_older_formats_only(tmp_path):
    cloud = raised(CLOUD).replace({"classification": {2: 8}})
    older = write(tmp_path / "older.las", cloud, point_format=1)
    np.testing.assert_allclose(read_las(older, bins=BINS, at=sites()).signal, EXPECTED)
    with pytest.raises(InputError, match="no ground returns"):
        read_las(write(tmp_path / "newer.las", cloud), bins=BINS, at=sites())


@pytest.mark.parametrize("terrain", [None, raster()])
def test_ground_that_is_dropped_still_gives_heights(tmp_path, terrain):
    path = write(tmp_path / "a.las", raised(CLOUD))
    cube = read_las(path, bins=BINS, at=sites(), drop_classes=[2], terrain=terrain)
    np.testing.assert_allclose(cube.signal, profiles(CLOUD[CLOUD.classification != 2], sites()))
