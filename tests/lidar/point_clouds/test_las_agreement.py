"""Files that are not one survey are refused, and those that are pass, in synthetic clouds."""

from collections import Counter

import numpy as np
import pandas as pd
import pytest
from clouds import (
    SOUTH,
    WEST,
    canopy_top,
    flight,
    hills,
    mean_heights,
    raised,
    sites,
    true_heights,
    write,
)

from xlidar import read_las
from xlidar.errors import InputError
from xlidar.lidar.point_clouds.las_files import LasFile

BINS = np.arange(0, 80, 0.5)
AT = sites([30, 75, 125], [75, 75, 75])
EAST = sites([125], [75])
CLOUD = flight()
IS_WEST = CLOUD.x < WEST + 75
THEN, DAY, YEAR = 1.2e8, 86_400, 3.156e7
US_FOOT = 1200 / 3937


def felled(x, y):
    return canopy_top(x, y) * ((x < WEST + 100) | (abs(y - SOUTH - 75) > 25))


def grown(x, y):
    return 1.2 * canopy_top(x, y)


def pair(folder, first, second, suffix="las", **options):
    return [write(folder / f"a.{suffix}", first), write(folder / f"b.{suffix}", second, **options)]


def assert_right(paths, at=AT, cloud=CLOUD, **options):
    found = mean_heights(read_las(paths, bins=BINS, at=at, **options))
    np.testing.assert_allclose(found, true_heights(cloud, at), rtol=0.1)


@pytest.mark.parametrize("suffix", ["las", "laz"])
def test_flights_of_different_years_are_refused_before_they_are_read(tmp_path, suffix):
    later = flight(1).assign(gps_time=THEN + YEAR)
    paths = pair(tmp_path, CLOUD.assign(gps_time=THEN), later, suffix)
    for at in (AT, None):
        with pytest.raises(InputError, match=r"(?=.*a\.la)(?=.*b\.la).*same ground.*2016-07"):
            read_las(paths, bins=BINS, at=at)
    cells = read_las(paths, bins=BINS, accept="surveys-disagree")
    assert cells.n_returns.sum() > 1.99 * len(CLOUD)
    assert cells.accepted == "surveys-disagree"


@pytest.mark.parametrize("suffix", ["las", "laz"])
@pytest.mark.parametrize("order", ["x", "gps_time"])
def test_two_years_in_one_file(tmp_path, order, suffix):
    years = [flight(n).sort_values("x").assign(gps_time=THEN + 3 * n * YEAR) for n in (0, 1)]
    path = write(tmp_path / f"a.{suffix}", pd.concat(years).sort_values(order, kind="stable"))
    with pytest.raises(InputError, match=r"Two flights in .*a\.la. overlap"):
        read_las(path, bins=BINS, at=AT)


@pytest.mark.parametrize("lift", [lambda cloud: cloud, raised], ids=["heights", "elevations"])
@pytest.mark.parametrize("top", [felled, grown])
@pytest.mark.parametrize("at", [AT, None], ids=["sites", "grid"])
def test_undated_flights_are_told_by_their_canopies(tmp_path, top, lift, at):
    paths = pair(tmp_path, lift(CLOUD), lift(flight(1, top)))
    with pytest.raises(InputError, match=r"overlap.*canopies differ.*accept='surveys-disagree'"):
        read_las(paths, bins=BINS, at=at).compute()


@pytest.mark.parametrize("times", [(0, 0), (4e5, 2e4), (THEN, THEN + 40 * DAY), (THEN, THEN + 1e9)])
@pytest.mark.parametrize("density", [0.5, 2, 8])
def test_flight_lines_of_one_campaign_pass(tmp_path, times, density):
    lines = [CLOUD[CLOUD.x < WEST + 130], flight(1, density=density).query(f"x > {WEST + 20}")]
    dated = (raised(line, hills).assign(gps_time=t) for line, t in zip(lines, times, strict=True))
    assert_right(pair(tmp_path, *dated), cloud=pd.concat(lines))


@pytest.mark.parametrize("slant", [0, 0.7])
@pytest.mark.parametrize("merged", [False, True])
def test_tiles_of_different_years_that_only_touch_pass(tmp_path, slant, merged):
    is_old = CLOUD.x - WEST < 77 + slant * (CLOUD.y - SOUTH - 75)
    cloud = raised(CLOUD).assign(gps_time=np.where(is_old, THEN, THEN + 5 * YEAR))
    if merged:
        assert_right(write(tmp_path / "a.las", cloud))
    else:
        assert_right(pair(tmp_path, cloud[is_old], cloud[~is_old]))


def test_an_overlap_of_two_years_matters_only_under_a_footprint(tmp_path):
    old = CLOUD[CLOUD.x < WEST + 95].assign(gps_time=THEN)
    paths = pair(tmp_path, old, flight(1).query(f"x > {WEST + 55}").assign(gps_time=THEN + YEAR))
    assert read_las(paths, bins=BINS, at=sites([20, 130], [75, 75])).signal.notnull().all()
    with pytest.raises(InputError, match="overlap"):
        read_las(paths, bins=BINS, at=AT)


def test_ground_and_vegetation_in_files_of_their_own_pass(tmp_path):
    cloud = raised(CLOUD)
    assert_right(
        pair(tmp_path, cloud.query("classification == 2"), cloud.query("classification > 2"))
    )


@pytest.mark.parametrize("ground", [hills, lambda x, _: 0 * x + 4])
def test_a_tile_beside_its_normalised_copy_is_refused(tmp_path, ground):
    with pytest.raises(InputError, match=r"normalised copy.*elevations"):
        read_las(pair(tmp_path, raised(CLOUD, ground), CLOUD), bins=BINS, at=AT)


@pytest.mark.parametrize("classified", [True, False])
def test_normalised_tiles_beside_raw_ones_are_each_read_rightly(tmp_path, classified):
    heights = CLOUD[~IS_WEST] if classified else CLOUD[~IS_WEST].assign(classification=1)
    paths = pair(tmp_path, raised(CLOUD[IS_WEST]), heights)
    assert_right(paths)
    whole, cut = (read_las(paths, bins=BINS, chunks=chunks).signal for chunks in (None, 3))
    np.testing.assert_array_equal(whole, cut)


@pytest.mark.parametrize(("good", "bad"), [(0, 9), (0, 300), (300, 300)])
def test_one_tile_of_many_without_ground_is_refused_by_name(tmp_path, good, bad):
    for number in range(9):
        tile = CLOUD[::8].assign(
            x=CLOUD.x + 150 * number, z=CLOUD.z + (bad if number == 3 else good)
        )
        write(tmp_path / f"{number}.las", tile.assign(classification=1) if number == 3 else tile)
    with pytest.raises(InputError, match=r"3\.las has no ground returns.*terrain="):
        read_las(tmp_path, bins=BINS)


@pytest.mark.parametrize("lift", [lambda cloud: cloud, raised], ids=["heights", "elevations"])
def test_a_sliver_without_ground_is_as_its_neighbour(tmp_path, lift):
    sliver = (CLOUD.x > WEST + 147) & (CLOUD.z > 8)
    cloud = lift(CLOUD)
    assert_right(pair(tmp_path, cloud[~sliver], cloud[sliver]), sites([145], [75]))


def test_a_narrow_tile_of_elevations_is_no_sliver(tmp_path):
    narrow = CLOUD.x > WEST + 120
    paths = pair(tmp_path, CLOUD[~narrow], CLOUD[narrow].assign(z=CLOUD.z + 9, classification=1))
    with pytest.raises(InputError, match=r"b\.las has no ground returns"):
        read_las(paths, bins=BINS, at=AT)


def test_a_flight_of_bare_ground_disagrees_with_one_of_forest(tmp_path):
    with pytest.raises(InputError, match="canopies differ"):
        read_las(pair(tmp_path, CLOUD, flight(1, lambda x, _: 0 * x)), bins=BINS, at=AT)


def test_a_tile_without_a_crs_takes_the_vertical_unit_of_the_others(tmp_path):
    feet = CLOUD.assign(z=CLOUD.z / US_FOOT)
    write(tmp_path / "a.las", feet[IS_WEST], "EPSG:32619+6360")
    write(tmp_path / "b.las", feet[~IS_WEST], None)
    assert_right(tmp_path, EAST)
    write(tmp_path / "b.las", feet[~IS_WEST], 32619)
    with pytest.raises(InputError, match=r"b\.las states no vertical unit.*z_unit='us-ft'"):
        read_las(tmp_path, bins=BINS, at=EAST)
    assert_right(tmp_path, EAST, z_unit="us-ft")


@pytest.mark.parametrize("elevation", [0, 12, 300])
@pytest.mark.parametrize("at", [EAST, None], ids=["far from the seam", "grid"])
def test_a_tile_in_feet_among_metres_is_told_by_the_seam(tmp_path, elevation, at):
    cloud = CLOUD.assign(z=(CLOUD.z + elevation) / np.where(IS_WEST, 1, US_FOOT))
    with pytest.raises(InputError, match=r"b\.las and .*a\.las disagree in their vertical unit"):
        read_las(pair(tmp_path, cloud[IS_WEST], cloud[~IS_WEST]), bins=BINS, at=at).compute()


@pytest.mark.parametrize("east", [0, 5, 55])
def test_a_stand_that_ends_at_a_seam_passes(tmp_path, east):
    cloud = flight(top=lambda x, _: np.where(x < WEST + 75, 17, east))
    cells = read_las(pair(tmp_path, cloud[IS_WEST], cloud[~IS_WEST]), bins=BINS)
    assert cells.n_returns.sum() == len(cloud)


def test_a_step_in_the_ground_is_refused_at_the_seam_and_a_steep_slope_is_not(tmp_path):
    steep = raised(CLOUD, lambda x, _: 1.2 * (x - WEST) + 5)
    assert_right(pair(tmp_path, steep[IS_WEST], steep[~IS_WEST]))
    paths = pair(tmp_path, raised(CLOUD)[IS_WEST], raised(CLOUD.assign(z=CLOUD.z + 30))[~IS_WEST])
    assert_right(paths, EAST)
    with pytest.raises(InputError, match=r"steps by 3\d m.*datums"):
        read_las(paths, bins=BINS, at=AT)


def test_files_are_sampled_once_and_decoded_once(tmp_path, monkeypatch):
    decoded, read = Counter(), LasFile._read

    def counting(file, spans, timed):
        decoded[file.path] += sum(map(len, spans))
        return read(file, spans, timed)

    monkeypatch.setattr(LasFile, "_read", counting)
    paths = pair(tmp_path, raised(CLOUD), raised(flight(1)), "laz")
    for _ in range(3):
        read_las(paths, bins="auto", at=AT, cache=tmp_path / "kept")
    assert [*decoded.values()] == [1.04 * len(CLOUD)] * 2


def test_a_margin_of_two_years_is_judged_by_its_canopies(tmp_path):
    old = CLOUD[CLOUD.x < WEST + 88].assign(gps_time=THEN)
    new = flight(1).query(f"x > {WEST + 62}").assign(gps_time=THEN + YEAR)
    assert_right(pair(tmp_path, old, new), cloud=pd.concat([old, new]))
    with pytest.raises(InputError, match="canopies differ"):
        read_las(pair(tmp_path, old, new.assign(z=new.z / 10)), bins=BINS, at=AT)


def test_good_tiles_do_not_hide_one_in_centimetres(tmp_path):
    is_east = CLOUD.x > WEST + 105
    paths = pair(tmp_path, CLOUD[~is_east], CLOUD[is_east].eval("z = 100 * z"))
    with pytest.raises(InputError, match=r"b\.las.*another unit"):
        read_las(paths, bins=BINS, at=AT)
