"""What is not forest stays out of the profiles, in synthetic clouds."""

import numpy as np
import pandas as pd
import pytest
from clouds import (
    BINS,
    SOUTH,
    WEST,
    distances,
    flight,
    forest,
    mean_heights,
    profiles,
    raised,
    sites,
    slope,
    terrain_raster,
    write,
)

from xlidar import read_las
from xlidar.errors import InputError, XlidarWarning

# Heights keep clear of the edges of BINS, so that the least error in the ground moves no return.
CLOUD = forest().pipe(lambda c: c.assign(z=np.where(c.z == 0, 0, c.z // 2 * 2 + 1)))
EXPECTED = profiles(CLOUD, sites())
FORMS = {
    "heights": (lambda cloud: cloud, {}),
    "elevations": (raised, {}),
    "terrain": (raised, {"terrain": terrain_raster(slope)}),
}


def with_more(count, seed=1, **fields):
    return pd.concat([CLOUD, forest(seed, count).assign(**fields)]).fillna(0).convert_dtypes()


def as_numpy(cloud):
    return cloud.apply(lambda column: np.array(column.tolist()))


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(("number", "point_format"), [(6, 1), (6, 6), (17, 1), (17, 6)])
def test_a_roof_or_a_deck_is_bare_ground(tmp_path, form, number, point_format):
    lift, options = FORMS[form]
    roof = distances(CLOUD, sites([54], [50]))[0] < 20
    built = CLOUD.assign(z=CLOUD.z.mask(roof, 13))
    built.loc[roof, "classification"] = number
    path = write(tmp_path / "a.las", lift(built), point_format=point_format)
    options = {"bins": BINS, "at": sites(), **options}
    bare = profiles(CLOUD.assign(z=CLOUD.z.mask(roof, 0)), sites())
    with pytest.warns(XlidarWarning, match=f"class {number} .* count as bare ground") as said:
        np.testing.assert_allclose(read_las(path, **options).signal, bare)
    assert len(said) == 1
    np.testing.assert_allclose(read_las(path, drop_classes=[number], **options).signal, bare)
    kept = read_las(path, keep_classes=[number], **options)
    np.testing.assert_allclose(kept.signal, profiles(built, sites()))


@pytest.mark.parametrize("point_format", [1, 6])
@pytest.mark.parametrize("number", [13, 14, 15, 16, 19])
def test_wires_and_towers_are_left_out(tmp_path, number, point_format):
    cloud = as_numpy(with_more(600, z=29, classification=number))
    path = write(tmp_path / "a.laz", cloud, point_format=point_format)
    with pytest.warns(XlidarWarning, match=rf"\d+ returns of class {number} "):
        np.testing.assert_allclose(read_las(path, bins=BINS, at=sites()).signal, EXPECTED)
    with pytest.warns(XlidarWarning, match=f"some returns of class {number} "):
        assert read_las(path, bins=BINS).n_returns.sum().compute() == len(CLOUD)


@pytest.mark.parametrize("point_format", [1, 6])
@pytest.mark.parametrize("fields", [{"classification": 7}, {"classification": 18}, {"withheld": 1}])
def test_marked_noise_is_left_out_in_silence(tmp_path, fields, point_format):
    cloud = as_numpy(with_more(600, z=29, **fields))
    path = write(tmp_path / "a.las", cloud, point_format=point_format)
    np.testing.assert_allclose(read_las(path, bins=BINS, at=sites()).signal, EXPECTED)


def test_overlap_that_an_older_survey_calls_17_is_no_bridge(tmp_path):
    cloud = as_numpy(with_more(3_000, classification=17))
    path = write(tmp_path / "a.las", cloud, point_format=1)
    with pytest.raises(InputError, match=r"too rough.*keep_classes=\[17\]"):
        read_las(path, bins=BINS, at=sites())
    cube = read_las(path, bins=BINS, at=sites(), keep_classes=[17])
    np.testing.assert_allclose(cube.signal, profiles(cloud, sites()))


@pytest.mark.parametrize("apart", [False, True], ids=["one file", "a file of its own"])
def test_synthetic_ground_gives_elevations_and_is_in_no_profile(tmp_path, apart):
    trees = CLOUD[CLOUD.classification != 2].assign(synthetic=0)
    added = forest(1).assign(z=0, classification=2, synthetic=1)
    for number, part in enumerate([trees, added] if apart else [pd.concat([added, trees])]):
        write(tmp_path / f"{number}.laz", raised(part))
    with pytest.warns(XlidarWarning, match="synthetic returns"):
        cube = read_las(tmp_path, bins=BINS, at=sites())
    np.testing.assert_allclose(cube.signal, profiles(trees, sites()))


@pytest.mark.parametrize("cloud", [CLOUD, CLOUD.assign(z=0, classification=2)])
def test_a_wholly_synthetic_file_counts(tmp_path, cloud):
    path = write(tmp_path / "a.las", raised(cloud).assign(synthetic=1))
    cube = read_las(path, bins=BINS, at=sites())
    np.testing.assert_allclose(cube.signal, profiles(cloud, sites()))


def test_a_producers_class_is_in_doubt_where_it_changes_a_profile(tmp_path):
    odd = distances(CLOUD, sites([54], [50]))[0] < 3
    path = write(
        tmp_path / "a.las", CLOUD.assign(classification=CLOUD.classification.mask(odd, 65))
    )
    read_las(path, bins=BINS, at=sites([54], [61]))
    ways_out = r"a\.las.*drop_classes=\[9, 65\].*keep_classes=\[65\].*accept='unknown-classes'"
    for at in (sites(), None):
        with pytest.raises(InputError, match=ways_out):
            read_las(path, bins=BINS, at=at, drop_classes=[9]).compute()
    assert read_las(path, bins=BINS, accept="unknown-classes").n_returns.sum() == len(CLOUD)
    np.testing.assert_allclose(
        read_las(path, bins=BINS, at=sites(), keep_classes=65).signal, EXPECTED
    )
    cube = read_las(path, bins=BINS, at=sites(), drop_classes=np.array([65]))
    np.testing.assert_allclose(cube.signal, profiles(CLOUD[~odd], sites()))


def test_much_of_a_producers_class_is_refused_at_once_and_a_trace_passes(tmp_path):
    with pytest.raises(InputError, match="class 64"):
        read_las(
            write(tmp_path / "a.las", as_numpy(with_more(2_000, classification=64))), bins=BINS
        )
    path = write(tmp_path / "b.las", as_numpy(with_more(10, classification=64)))
    assert read_las(path, bins=BINS).n_returns.sum() == len(CLOUD) + 10


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(("z", "words"), [(130, "120 m above"), (900, "above"), (-40, "below")])
def test_birds_clouds_and_low_noise_are_left_out(tmp_path, form, z, words):
    lift, options = FORMS[form]
    path = write(tmp_path / "a.las", lift(as_numpy(with_more(200, z=z, classification=1))))
    with pytest.warns(XlidarWarning, match=f"{words} the ground"):
        cube = read_las(path, bins=BINS, at=sites(), **options)
    np.testing.assert_allclose(cube.signal, EXPECTED)
    assert not cube.above_top.any()


def test_low_noise_that_is_classed_as_ground_does_not_make_heights_elevations(tmp_path):
    path = write(tmp_path / "a.las", as_numpy(with_more(100, z=-50, classification=2)))
    with pytest.warns(XlidarWarning, match="below the ground"):
        np.testing.assert_allclose(read_las(path, bins=BINS, at=sites()).signal, EXPECTED)


def test_the_tallest_trees_count_and_higher_bins_take_in_more(tmp_path):
    giants = flight(top=lambda x, _: 0 * x + 115)
    at = sites([75], [75])
    cube = read_las(write(tmp_path / "a.las", giants), bins="auto", at=at)
    assert cube.n_returns == (distances(giants, at) <= 7.5).sum()
    mast = pd.DataFrame({"x": [WEST + 75], "y": SOUTH + 75, "z": 140, "classification": 1})
    path = write(tmp_path / "b.las", pd.concat([giants, mast]))
    assert read_las(path, bins=range(0, 160, 10), at=at).n_returns == cube.n_returns + 1


@pytest.mark.parametrize(("unit", "factor"), [("ft", 1 / 0.3048), ("cm", 100)])
def test_a_canopy_that_goes_through_the_ceiling_is_not_cut_off(tmp_path, unit, factor):
    tall = flight(top=lambda x, _: 0 * x + 42)
    path = write(tmp_path / "a.las", tall.assign(z=tall.z * factor))
    options = {"bins": range(50), "at": sites(), "radius": 15}
    with pytest.raises(InputError, match=r"a\.las.*another unit.*z_unit="):
        read_las(path, **options)
    assert mean_heights(read_las(path, z_unit=unit, **options)) == pytest.approx([21] * 4, abs=1.5)
