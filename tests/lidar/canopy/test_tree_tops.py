"""Tree tops from both readers, against the cones that a synthetic canopy was made of."""

import pickle

import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
import xarray as xr
from clouds import SOUTH, UTM, WEST, distances, raised, sites, slope, terrain_raster, write
from dask.tokenize import tokenize

import xlidar
from xlidar import grid, read_chm, read_las
from xlidar.errors import InputError, XlidarWarning
from xlidar.lidar.canopy import tree_tops
from xlidar.lidar.canopy.tree_tops import METRICS, find_tops

BINS = np.arange(0, 42, 2)
OPTIONS = {"bins": BINS, "tree_tops": True}
CELLS = grid((WEST, SOUTH, WEST + 90, SOUTH + 90), crs=UTM)
FOOT = 0.3048
UTM_IN_FEET = "+proj=utm +zone=19 +datum=WGS84 +units=ft"


def plant():
    """Apexes at the centres of 1 m cells, 4 m apart or more. The north-east cell is bare."""
    rng = np.random.default_rng(0)
    east, north = np.mgrid[2:88:6, 2:88:6].reshape(2, -1) + rng.integers(0, 3, (2, 225)) + 0.5
    heights = rng.integers(15, 25, 225).astype(float)
    trees = pd.DataFrame({"x": WEST + east, "y": SOUTH + north, "z": heights})
    return trees[(east < 72) | (north < 72)]


TREES = plant()


def cones(step=1.0, trees=TREES):
    """A raster of steep cones, which are too narrow to hide one another's apexes."""
    along = np.arange(step / 2, 90, step)
    x, y = WEST + along, SOUTH + along[::-1]
    heights = np.zeros((y.size, x.size))
    for tree in trees.itertuples():
        heights = np.maximum(heights, tree.z - 8 * np.hypot(x - tree.x, y[:, None] - tree.y))
    return xr.DataArray(heights, {"y": y, "x": x}).rio.write_crs(UTM)


def returns_of(raster):
    """A return at each pixel, and one from the ground beneath it."""
    crowns = raster.to_dataframe("z").reset_index()[["x", "y", "z"]].round(2)
    ground = crowns.assign(z=0.0, classification=2)
    return pd.concat([crowns[crowns.z > 0].assign(classification=5), ground])


CANOPY = cones()
CLOUD = returns_of(CANOPY)
CENTRES = CLOUD[CLOUD.classification == 2]


def metrics(heights, square_metres):
    per_hectare = 10_000 / square_metres
    mean = heights.mean() if len(heights) else 0
    sums = [heights.sum() * per_hectare, (heights**2).sum() * per_hectare]
    return [len(heights) * per_hectare, mean, *sums]


def within(holds, trees=TREES):
    """The true metrics of the footprint that `holds` tells of."""
    return metrics(trees.z[holds(trees)], holds(CENTRES).sum())


def in_discs(at, radii=7.5, trees=TREES):
    radii = np.broadcast_to(radii, at.sizes["space"])
    return [
        within(lambda points, k=k: distances(points, at)[k] <= radii[k], trees)
        for k in range(len(radii))
    ]


def in_cells():
    row = (SOUTH + 90 - TREES.y) // 15
    column = (TREES.x - WEST) // 15
    found = [metrics(TREES.z[(row == i) & (column == j)], 225) for i, j in np.ndindex(6, 6)]
    return np.reshape(found, (6, 6, 4))


def quarters(folder, cloud):
    for (east, north), tile in cloud.groupby([cloud.x > WEST + 45, cloud.y > SOUTH + 33]):
        write(folder / f"{east}_{north}.las", tile)
    return folder


@pytest.fixture(params=["raster", "raster tiles", "heights", "elevations", "terrain"])
def read(request, tmp_path):
    """A reader of the cones, from each kind of file."""
    reader, source, options = read_las, tmp_path, OPTIONS
    if request.param == "raster":
        reader, source = read_chm, CANOPY
    elif request.param == "raster tiles":
        reader = read_chm
        CANOPY[:, :45].rio.to_raster(tmp_path / "west.tif")
        CANOPY[:60, 40:].rio.to_raster(tmp_path / "north.tif")
        CANOPY[60:, 45:].rio.to_raster(tmp_path / "south.tif")
    else:
        quarters(tmp_path, CLOUD if request.param == "heights" else raised(CLOUD))
    if request.param == "terrain":
        options = options | {"terrain": terrain_raster(slope)}
    return lambda **more: reader(source, **options | more)


def test_plots_and_pixels_hold_the_planted_trees(read):
    plots = read(at=sites())
    assert plots.tree_tops.dims == ("space", "metric")
    assert plots.metric.values.tolist() == list(METRICS)
    np.testing.assert_allclose(plots.tree_tops, in_discs(sites()), rtol=1e-3)
    cells = read(at=CELLS, chunks=4).tree_tops
    assert cells.chunks == ((4, 2), (4, 2), (4,))
    np.testing.assert_allclose(cells, in_cells(), rtol=1e-3)
    assert cells[0, -1].values.tolist() == [0, 0, 0, 0]


def test_a_tile_beside_a_footprint_hides_a_false_top(read):
    """The cell ends at a seam, where the flanks of the next tile's trees are highest."""
    cell = grid((WEST + 15, SOUTH + 45, WEST + 44.9, SOUTH + 75), crs=UTM)
    np.testing.assert_allclose(read(at=cell).tree_tops, in_cells()[1:3, 1:3], rtol=1e-3)


def test_plots_with_their_own_radii_and_spaced_sites(read):
    at = sites().assign(reach=("space", [5.0, 9, 9, 14]))
    cube = read(at=at, radius="reach", spacing=30, bins="auto")
    assert cube.sizes["space"] > 8
    radii = cube.reach.fillna(9).values
    np.testing.assert_allclose(cube.tree_tops, in_discs(cube, radii), rtol=1e-3)


def test_a_top_on_the_border_of_two_outlines_counts_once(tmp_path):
    border = TREES.x.iloc[100]
    halves = [(WEST + 5, border), (border, WEST + 70)]
    outlines = [shapely.box(west, SOUTH, east, SOUTH + 90) for west, east in halves]
    gpd.GeoDataFrame({"agb": [90, 120]}, geometry=outlines, crs=UTM).to_file(tmp_path / "two.gpkg")
    at = xlidar.read_plots(tmp_path / "two.gpkg")
    expected = [within(lambda p, ends=ends: p.x.between(*ends, "left")) for ends in halves]
    np.testing.assert_allclose(read_chm(CANOPY, at=at, **OPTIONS).tree_tops, expected)


def test_chunks_and_files_change_nothing_in_a_rough_sparse_canopy(tmp_path, monkeypatch):
    rng = np.random.default_rng(1)
    x, y, z = rng.uniform(0, [[89.9], [89.9], [30]], (3, 7_000))
    cloud = pd.DataFrame({"x": WEST + x, "y": SOUTH + y, "z": z, "classification": 5}).round(2)
    cloud = cloud[np.hypot(x - 40, y - 50) > 9]
    options = OPTIONS | {"at": CELLS, "normalize": False}
    whole = read_las(write(tmp_path / "whole.las", cloud), **options).tree_tops.compute()
    assert whole.sel(metric="count_per_ha").min() > 100
    monkeypatch.setattr(tree_tops, "_READ_SIDE", 50)
    monkeypatch.setattr(tree_tops, "_SEARCH_SIDE", 13)
    (tmp_path / "tiles").mkdir()
    cut = read_las(quarters(tmp_path / "tiles", cloud), chunks=2, **options).tree_tops
    np.testing.assert_allclose(cut, whole, rtol=1e-12)


@pytest.mark.parametrize("shape", [(1, 2), (2, 2), (3, 12), (9, 9)])
def test_a_flat_top_counts_once(shape):
    heights = np.random.default_rng(0).uniform(0, 4, (20, 20))
    heights[4 : 4 + shape[0], 4 : 4 + shape[1]] = 20
    tops, _ = find_tops(heights)
    assert tops[tops > 0].tolist() == [20]


def test_a_flat_top_across_chunks_counts_once():
    disc = np.hypot(CANOPY.x - WEST - 45, CANOPY.y - SOUTH - 45) < 8
    canopy = CANOPY.copy(data=np.where(disc.transpose("y", "x"), 20.0, 0))
    cube = read_chm(canopy, at=CELLS, chunks=1, accept="raster-codes", **OPTIONS)
    counts = cube.tree_tops.sel(metric="count_per_ha")
    assert counts.values.sum() * 225 / 10_000 == pytest.approx(1)


def test_a_top_is_above_five_metres_before_smoothing():
    heights = np.zeros((9, 9))
    heights[2, 2], heights[6, 6] = 5, 5.1
    tops, _ = find_tops(heights)
    assert tops[tops > 0].tolist() == [5.1]


def test_narrow_gaps_were_flown_and_wide_ones_were_not():
    heights = np.ones((30, 30))
    heights[5:9] = heights[18:23] = np.nan
    _, is_flown = find_tops(heights)
    assert np.flatnonzero(~is_flown.all(axis=1)).tolist() == [18, 19, 20, 21, 22]


def test_a_partly_flown_footprint_is_scaled_and_an_unflown_one_is_nan(tmp_path):
    """The flight ends between two rows of trees, 4 m into the fourth column of cells."""
    trees = TREES[TREES.x < WEST + 49]
    canopy = CANOPY.where(CANOPY.x < WEST + 49, drop=True)
    canopy = canopy.where(canopy.x < WEST + 47.9, 0)
    inside = trees[(trees.x >= WEST + 45) & (trees.y < SOUTH + 15)]
    assert len(inside)
    path = write(tmp_path / "strip.las", returns_of(canopy))
    for cube in (read_chm(canopy, at=CELLS, **OPTIONS), read_las(path, at=CELLS, **OPTIONS)):
        np.testing.assert_allclose(cube.tree_tops[-1, 3], metrics(inside.z, 4 * 15))
        assert cube.tree_tops[:, 4:].isnull().all()
        assert cube.tree_tops[:, :4].notnull().all()


def test_a_footprint_without_a_profile_has_no_tops(tmp_path):
    path = write(tmp_path / "cloud.las", CLOUD)
    with pytest.warns(XlidarWarning, match="1 of 2 footprints have fewer than 100 returns"):
        cube = read_las(path, at=sites((20, -6), (20, 20)), min_returns=100, **OPTIONS)
    assert cube.tree_tops.isnull().all("metric").values.tolist() == [False, True]


def test_noise_is_no_top_and_waveforms_change_nothing(tmp_path):
    noise = pd.DataFrame({"x": [WEST + 20], "y": SOUTH + 20, "z": 38.0, "classification": 7})
    path = write(tmp_path / "cloud.las", pd.concat([CLOUD, noise]))
    cube = read_las(path, at=CELLS, waveform=True, **OPTIONS)
    np.testing.assert_allclose(cube.tree_tops, in_cells())


@pytest.mark.parametrize("step", [0.2, 1 / 3])
def test_a_fine_raster_is_taken_to_a_metre_by_the_maximum(step):
    cube = read_chm(cones(step), at=CELLS, **OPTIONS)
    np.testing.assert_allclose(cube.tree_tops, in_cells(), rtol=1e-6)


def test_the_coarsest_raster_shows_separate_trees_and_a_coarser_is_refused(tmp_path):
    apart = TREES[TREES.index % 2 == 0]  # Pixels this large can merge crowns that touch.
    cube = read_chm(cones(1.5, apart), at=CELLS, **OPTIONS)
    counts = cube.tree_tops.sel(metric="count_per_ha")
    assert counts.values.sum() * 225 / 10_000 == pytest.approx(len(apart))
    cones(2).rio.to_raster(tmp_path / "coarse.tif")
    with pytest.raises(InputError, match=r"coarse\.tif has pixels of 2 m.*tree_tops=True"):
        read_chm(tmp_path / "coarse.tif", at=CELLS, **OPTIONS)


def test_feet(tmp_path):
    canopy = (CANOPY / FOOT).assign_coords(x=CANOPY.x / FOOT, y=CANOPY.y / FOOT)
    cloud = CLOUD.assign(x=CLOUD.x / FOOT, y=CLOUD.y / FOOT, z=CLOUD.z / FOOT)
    path = write(tmp_path / "feet.las", cloud, UTM_IN_FEET, scale=0.001)
    for reader, source in (read_chm, canopy.rio.write_crs(UTM_IN_FEET)), (read_las, path):
        for at, expected in (sites(), in_discs(sites())), (CELLS, in_cells()):
            cube = reader(source, at=at, z_unit="ft", **OPTIONS)
            np.testing.assert_allclose(cube.tree_tops, expected, rtol=1e-4)


@pytest.mark.parametrize("crs", [32618, 3857])
def test_a_grid_in_another_crs_sees_the_same_tops(read, crs):
    projection = pyproj.Transformer.from_crs(UTM, crs, always_xy=True)
    inner = projection.transform_bounds(WEST + 20, SOUTH + 20, WEST + 60, SOUTH + 60)
    found = read(at=grid(inner, crs=crs), chunks=2).tree_tops.compute()
    half = abs(found.rio.resolution()[0]) / 2
    for i, j in np.ndindex(found.shape[:2]):
        cell = found[i, j]
        centre = cell.x.item(), cell.y.item()

        def holds(points, centre=centre):
            places = np.column_stack(projection.transform(points.x, points.y))
            return (abs(places - centre) < half).all(axis=1)

        np.testing.assert_allclose(cell, within(holds), rtol=2e-3)


def test_files_in_web_mercator_have_cells_of_a_metre_on_the_ground(tmp_path):
    cloud = returns_of(cones(1 / 3))
    x, y = pyproj.Transformer.from_crs(UTM, 3857, always_xy=True).transform(cloud.x, cloud.y)
    path = write(tmp_path / "mercator.las", cloud.assign(x=x, y=y), 3857)
    at = sites([45], [45])
    cube = read_las(path, at=at, radius=70, **OPTIONS)
    np.testing.assert_allclose(cube.tree_tops[0], metrics(TREES.z, 90**2), rtol=0.03)


def test_a_lazy_grid_can_go_to_a_cluster_and_be_resumed(read):
    first, second = (read(at=CELLS).tree_tops for _ in range(2))
    assert tokenize(first) == tokenize(second)
    xr.testing.assert_identical(pickle.loads(pickle.dumps(first)).compute(), second.compute())


def test_tops_are_added_only_on_request():
    with_tops = read_chm(CANOPY, at=sites(), **OPTIONS)
    plain = read_chm(CANOPY, at=sites(), bins=BINS)
    xr.testing.assert_identical(with_tops.drop_dims("metric"), plain)
    with pytest.raises(InputError, match=r"tree_tops.* is True or False, not 'yes'"):
        read_chm(CANOPY, bins=BINS, tree_tops="yes")
    with pytest.raises(InputError, match=r"at already has \['metric'\]"):
        read_chm(CANOPY, at=sites().assign(metric=("space", [1, 2, 3, 4])), **OPTIONS)


def test_a_fit_maps_a_response_that_the_tops_explain():
    rng = np.random.default_rng(0)
    at = sites(*rng.uniform(8, 82, (2, 60)))
    stems = np.array(in_discs(at))[:, 0] + rng.normal(0, 3, 60)
    cube = read_chm(CANOPY, at=at.assign(stems=("space", stems)), **OPTIONS)
    options = {"method": "laplace", "seed": 0, "progress": False}
    fit = cube.lidarbhm.fit(response="stems", covariates="tree_tops", **options)
    with pytest.warns(XlidarWarning, match="unlike anything fitted"):  # No plot is bare.
        mapped = fit.predict(read_chm(CANOPY, at=CELLS, **OPTIONS)).stems_mean.values
    assert np.corrcoef(mapped.ravel(), in_cells()[..., 0].ravel())[0, 1] > 0.95


def test_vercors_tops_follow_the_field_plots(data_dir):
    plots = xlidar.read_plots(data_dir / "vercors/plots.csv", crs=2154)
    options = {"bins": np.arange(0, 62, 2), "radius": 15, "tree_tops": True}
    tops = read_las(data_dir / "vercors/heights", at=plots, **options).tree_tops
    assert tops.notnull().all()
    assert (tops.sel(metric="mean_height") <= plots.zmax).all()
    assert xr.corr(tops.sel(metric="count_per_ha"), plots.N_ha) > 0.5
    assert xr.corr(tops.sel(metric="mean_height"), plots.D_mean_cm) > 0.5


def test_vercors_elevations_have_the_tops_of_its_heights(data_dir):
    """The elevations are clipped at 15 m, so the discs keep clear of that edge."""
    plots = xlidar.read_plots(data_dir / "vercors/plots.csv", crs=2154).isel(space=slice(12))
    options = {"bins": np.arange(0, 62, 2), "at": plots, "radius": 12, "tree_tops": True}
    raw = read_las(data_dir / "vercors/elevations", **options).tree_tops
    normalised = read_las(data_dir / "vercors/heights", **options).tree_tops
    np.testing.assert_allclose(raw.mean("space"), normalised.mean("space"), rtol=0.03)
