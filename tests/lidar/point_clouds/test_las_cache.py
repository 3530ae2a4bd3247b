"""A cache changes no result and no warning, and spares the files, in synthetic clouds."""

import warnings

import numpy as np
import pytest
import xarray as xr
from clouds import BINS, SOUTH, UTM, WEST, forest, hills, raised, sites, slope, write

from xlidar import grid, read_las
from xlidar.errors import InputError, StoreError
from xlidar.lidar.point_clouds import survey

# Many returns lie exactly on an edge, and some are of a class that is reported.
CLOUD = forest().assign(z=lambda c: np.round(2 * c.z) / 2)
CLOUD.loc[CLOUD.z == 11, "classification"] = 6
GRID = grid((WEST, SOUTH, WEST + 90, SOUTH + 90), crs=UTM)


def heard(*paths, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        cube = read_las(*paths, **options).compute()
    return cube, sorted(str(each.message) for each in caught)


def tiles(folder, cloud):
    west = cloud.x < WEST + 50
    return [write(folder / "west.laz", cloud[west]), write(folder / "east.laz", cloud[~west])]


@pytest.mark.parametrize("waveform", [False, True])
@pytest.mark.parametrize("cloud", [CLOUD, raised(CLOUD, hills)], ids=["heights", "elevations"])
def test_one_pass_serves_sites_and_cells_in_coarser_bins(tmp_path, monkeypatch, cloud, waveform):
    paths, options = tiles(tmp_path, cloud), {"chunks": 4, "waveform": waveform}
    asked = [(at, bins) for at in (sites(), GRID) for bins in ([0, 2, 5, 12], [1, 3, 40])]
    expected = [heard(paths, at=at, bins=bins, **options) for at, bins in asked]
    heard(paths, at=sites(), also=[GRID], bins=range(41), cache=tmp_path / "kept", **options)
    monkeypatch.delattr(survey, "distinct_returns")
    for (at, bins), (cube, said) in zip(asked, expected, strict=True):
        found, again = heard(paths, at=at, bins=bins, cache=tmp_path / "kept", **options)
        xr.testing.assert_allclose(found, cube, rtol=0, atol=1e-12 if waveform else 0)
        assert again == said != []


@pytest.mark.parametrize(
    "change",
    [
        {"bins": [0, 1.5, 9]},
        {"radius": 9},
        {"at": sites([30], [30])},
        {"drop_classes": [1]},
        {"keep_classes": [6]},
        {"z_unit": "ft"},
        {"intensity": True},
        {"terrain": (slope(GRID.x, GRID.y) + 0.5).rio.write_crs(UTM)},
    ],
    ids=lambda change: next(iter(change)),
)
def test_other_options_are_measured_afresh(tmp_path, change):
    options = {"paths": tiles(tmp_path, raised(CLOUD)), "at": sites(), "bins": BINS}
    heard(**options, cache=tmp_path)
    found, expected = (heard(**options | change, cache=cache)[0] for cache in (tmp_path, None))
    xr.testing.assert_identical(found, expected)


@pytest.mark.parametrize("intensity", [1, 60_000])
def test_sums_of_kept_bins_may_outgrow_the_type_that_they_are_kept_in(tmp_path, intensity):
    path = write(tmp_path / "a.laz", forest(count=40_000).assign(intensity=intensity))
    options = {"at": GRID, "intensity": True, "drop_classes": [2]}
    heard(path, bins=range(41), cache=tmp_path / "kept", **options)
    found, _ = heard(path, bins=[0, 20, 40], cache=tmp_path / "kept", **options)
    xr.testing.assert_identical(found, heard(path, bins=[0, 20, 40], **options)[0])


def test_what_was_accepted_once_is_not_served_to_a_call_that_does_not_accept_it(tmp_path):
    cloud = CLOUD.assign(classification=CLOUD.classification.mask(CLOUD.z == 20, 65))
    options = {"paths": tiles(tmp_path, cloud), "at": sites(), "bins": BINS, "cache": tmp_path}
    heard(**options, accept="unknown-classes")
    with pytest.raises(InputError, match="class 65"):
        read_las(**options)


def test_high_bins_that_are_kept_do_not_bring_birds_into_low_ones(tmp_path):
    cloud = CLOUD.assign(z=CLOUD.z.mask(CLOUD.z == 20, 150))
    options = {"paths": tiles(tmp_path, cloud), "at": sites()}
    heard(**options, bins=range(0, 202, 2), cache=tmp_path)
    (found, said), (fresh, again) = (heard(**options, bins=BINS, cache=c) for c in (tmp_path, None))
    xr.testing.assert_identical(found, fresh)
    assert said == again


def test_a_rewritten_tile_or_a_damaged_cache_is_read_again(tmp_path):
    options = {"at": sites(), "bins": BINS}
    heard(tiles(tmp_path, CLOUD), **options, cache=tmp_path)
    paths = tiles(tmp_path, CLOUD.assign(z=CLOUD.z / 2))
    expected = heard(paths, **options)[0]
    for length in (0, 500, None):
        xr.testing.assert_identical(heard(paths, **options, cache=tmp_path)[0], expected)
        for path in tmp_path.glob("*.npz"):
            path.write_bytes(path.read_bytes()[:length])


def test_a_grid_in_another_crs_waits_for_its_own_pass(tmp_path):
    paths = tiles(tmp_path, raised(CLOUD, hills))
    other = grid(GRID.rio.transform_bounds(32620), crs=32620)
    heard(paths, at=sites(), also=[other], bins=BINS, cache=tmp_path)
    found, expected = (heard(paths, at=other, bins=BINS, cache=c)[0] for c in (tmp_path, None))
    xr.testing.assert_identical(found, expected)


def test_mistakes_are_named(tmp_path):
    options = {"paths": tiles(tmp_path, CLOUD), "at": sites(), "bins": BINS}
    with pytest.raises(InputError, match="Pass one as cache="):
        read_las(**options, also=[GRID])
    with pytest.raises(InputError, match="path of a local folder"):
        read_las(**options, cache=True)
    with pytest.raises(InputError, match="must be a Dataset"):
        read_las(**options, cache=tmp_path, also="stands.gpkg")
    with pytest.raises(StoreError, match=r"west\.laz"):
        read_las(**options, cache=tmp_path / "west.laz")
