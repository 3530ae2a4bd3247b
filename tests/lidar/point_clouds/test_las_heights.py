"""Heights are told from elevations, and a terrain raster from a wrong one, in synthetic clouds."""

import numpy as np
import pandas as pd
import pytest
from clouds import (
    WEST,
    flight,
    hills,
    mean_heights,
    raised,
    sites,
    slope,
    terrain_raster,
    true_heights,
    write,
)

from xlidar import read_las
from xlidar.errors import InputError, XlidarWarning

BINS = np.arange(0, 80, 0.5)
AT = sites([30, 75, 125], [75, 75, 75])
CLOUD = flight()
UNCLASSIFIED = CLOUD.assign(classification=1)


def assert_right(path, cloud=CLOUD, **options):
    found = mean_heights(read_las(path, bins=BINS, at=AT, **options))
    np.testing.assert_allclose(found, true_heights(cloud, AT), atol=0.5)


@pytest.mark.parametrize(
    "ground",
    [
        lambda x, _: 0 * x + 2,
        lambda x, _: 0 * x + 30,
        lambda x, _: 0 * x - 5,
        lambda x, _: 0.03 * (x - WEST),
        lambda x, _: 0.2 * (x - WEST),
    ],
)
def test_an_unclassified_cloud_on_low_land_needs_its_terrain(tmp_path, ground):
    path = write(tmp_path / "a.las", raised(UNCLASSIFIED, ground))
    with pytest.raises(InputError, match=r"terrain=.*normalize=False"):
        read_las(path, bins=BINS)
    assert_right(path, terrain=terrain_raster(ground))


@pytest.mark.parametrize("sea", [1, 9])
def test_the_sea_does_not_make_the_land_beside_it_normalised(tmp_path, sea):
    at_sea = CLOUD.x < WEST + 110
    coast = CLOUD.assign(
        z=np.where(at_sea, 0, CLOUD.z + 8), classification=np.where(at_sea, sea, 1)
    )
    with pytest.raises(InputError, match="may be elevation"):
        read_las(write(tmp_path / "a.las", coast), bins=BINS)


@pytest.mark.parametrize("ground_share", [0.3, 0.01])
def test_a_normalised_cloud_without_classes_passes(tmp_path, ground_share):
    cloud = flight(ground_share=ground_share).assign(classification=0)
    assert_right(write(tmp_path / "a.laz", cloud.sort_values("z", ascending=False)), cloud)


def test_normalize_false_reads_a_cut_cloud_and_refuses_raised_ground(tmp_path):
    cut = UNCLASSIFIED[CLOUD.z > 2]
    assert_right(write(tmp_path / "a.las", cut), cut, normalize=False)
    with pytest.raises(InputError, match=r"b\.las holds elevations.*Leave out normalize=False"):
        read_las(write(tmp_path / "b.las", raised(CLOUD)), bins=BINS, normalize=False)


@pytest.mark.parametrize("suffix", ["las", "laz"])
def test_land_near_sea_level_is_the_same_in_any_chunks(tmp_path, suffix):
    shore = raised(CLOUD, lambda x, _: 0.02 * (x - WEST - 40).clip(0)).sort_values("x")
    for number, tile in shore.groupby((shore.x - WEST) // 76):
        write(tmp_path / f"{number}.{suffix}", tile)
    whole, cut = (read_las(tmp_path, bins=BINS, chunks=chunks).signal for chunks in (None, 2))
    np.testing.assert_array_equal(whole, cut)
    assert_right(tmp_path)


@pytest.mark.parametrize("cloud", [CLOUD, UNCLASSIFIED], ids=["classified", "unclassified"])
@pytest.mark.parametrize(
    ("factor", "shift"), [(1, 3), (1, -3), (1, 12), (1, -30), (3.28, 0), (0.3, 0)]
)
def test_terrain_in_another_datum_or_unit_is_refused(tmp_path, cloud, factor, shift):
    path = write(tmp_path / "a.las", raised(cloud, hills))
    with pytest.raises(InputError, match=r"a\.las.*datum and unit.*accept='terrain-offset'"):
        read_las(path, bins=BINS, terrain=factor * terrain_raster(hills) + shift)


def test_an_accepted_terrain_is_subtracted_as_it_is(tmp_path):
    path, terrain = write(tmp_path / "a.las", raised(CLOUD)), terrain_raster(slope) - 5
    assert_right(path, CLOUD.assign(z=CLOUD.z + 5), terrain=terrain, accept="terrain-offset")


@pytest.mark.parametrize("ground_share", [0.3, 0.005, 0])
@pytest.mark.parametrize("step", [2, 10])
def test_a_closed_canopy_on_a_steep_slope_rests_on_its_terrain(tmp_path, ground_share, step):
    def steep(x, y):
        return hills(x, y) + 0.7 * (x - WEST)

    cloud = flight(ground_share=ground_share).assign(classification=1)
    path = write(tmp_path / "a.las", raised(cloud, steep))
    assert_right(path, cloud, terrain=terrain_raster(steep, step))


def test_a_surface_from_photographs_rests_on_its_terrain(tmp_path):
    cloud = UNCLASSIFIED.assign(z=25 + 4 * np.sin(CLOUD.x / 3) * np.cos(CLOUD.y / 4))
    assert_right(write(tmp_path / "a.las", raised(cloud)), cloud, terrain=terrain_raster(slope))


@pytest.mark.parametrize("cloud", [CLOUD, UNCLASSIFIED], ids=["classified", "unclassified"])
def test_terrain_is_not_subtracted_from_a_tile_that_is_normalised(tmp_path, cloud):
    is_west = cloud.x < WEST + 75
    write(tmp_path / "a.las", cloud[is_west])
    write(tmp_path / "b.las", raised(UNCLASSIFIED[~is_west]))
    with pytest.warns(XlidarWarning, match=r"not subtracted from .*a\.las, whose z is normalised"):
        assert_right(tmp_path, terrain=terrain_raster(slope))


def test_a_footprint_that_loses_much_of_its_canopy_has_no_profile(tmp_path):
    cloud = raised(CLOUD)
    path = write(
        tmp_path / "a.las",
        pd.concat([cloud[CLOUD.z > 0], cloud[CLOUD.z == 0].query(f"x < {WEST + 43}")]),
    )
    with pytest.warns(XlidarWarning, match="loses over 10% of its returns has no profile"):
        cube = read_las(path, bins=BINS, at=AT)
    assert cube.above_top.isnull().values.tolist() == [False, True, True]
    assert cube.n_returns[1] > 0


@pytest.mark.parametrize("lacking", ["class", "terrain"])
def test_a_grid_does_not_ignore_much_of_a_file_for_want_of_ground(tmp_path, lacking):
    cloud, terrain = raised(CLOUD), terrain_raster(slope)
    path = write(tmp_path / "a.las", cloud[(CLOUD.z > 0) | (CLOUD.x < WEST + 60)])
    options = {"bins": BINS, "cache": tmp_path / "kept"}
    if lacking == "terrain":
        options["terrain"] = terrain.where(terrain.x < WEST + 90)
    with pytest.warns(XlidarWarning, match="no ground is known"):
        assert read_las(path, accept="groundless", **options).compute().signal.isnull().any()
    with pytest.raises(InputError, match=r"a\.las.*no ground beneath.*accept='groundless'"):
        read_las(path, **options).compute()


def test_a_lake_needs_no_terrain(tmp_path):
    is_lake, terrain = CLOUD.x > WEST + 100, terrain_raster(slope)
    cloud = CLOUD.assign(z=CLOUD.z.mask(is_lake, 0))
    cloud["classification"] = CLOUD.classification.mask(is_lake, 9)
    path = write(tmp_path / "a.las", raised(cloud))
    assert_right(path, cloud, terrain=terrain.where(terrain.x < WEST + 110))


def test_a_handful_of_returns_are_heights_unless_they_start_too_high(tmp_path):
    cloud = UNCLASSIFIED[:6].assign(x=WEST + 30, y=AT.y.values[0], z=range(5, 35, 5))
    at = AT.isel(space=[0])
    with pytest.warns(XlidarWarning, match="too few returns to show its ground"):
        cube = read_las(write(tmp_path / "a.las", cloud), bins=[0, 12, 40], at=at)
    np.testing.assert_allclose(cube.signal, [[1 / 3, 2 / 3]])
    with pytest.raises(InputError, match="no ground returns"):
        read_las(write(tmp_path / "b.las", cloud.assign(z=cloud.z + 40)), bins=BINS, at=at)
