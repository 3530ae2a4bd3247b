"""Totals from one draw in each block of pixels, against totals from a draw at every pixel."""

from dataclasses import replace

import dask
import dask.array as da
import gedi_landscapes
import numpy as np
import pytest
import shapely
import stand_estates
import xarray as xr
from dask.callbacks import Callback
from dask.sizeof import sizeof
from scipy.spatial.distance import cdist

import xlidar
from xlidar.cube.tile_reader import TileReader
from xlidar.models.factors.geometry import Geometry
from xlidar.models.sites import Places, Sites
from xlidar.predict import model_sums, pixel_blocks, tiles
from xlidar.predict.joint_draws import ToDraw
from xlidar.predict.regions import read_regions

OPTIONS = {"method": "laplace", "seed": 1, "progress": False}
DRAWS = {"draws": 600, "seed": 0}  # A ratio of two sds from these is good to 4%.


@pytest.fixture(autouse=True)
def _blocks_on_small_grids(monkeypatch):
    monkeypatch.setattr(pixel_blocks, "_FEWEST_IN_ALL", 1)
    monkeypatch.setattr(pixel_blocks, "_FEWEST_IN_AN_AREA", 36)


@pytest.fixture(scope="module")
def estate():
    """It has LiDAR on a row in three, and is cut into four zones of 18 by 18 pixels."""
    grid = stand_estates.estate(across=6)
    flown = grid.assign(signal=grid["signal"].where(grid["y"] // stand_estates.PIXEL % 3 == 0))
    sites = stand_estates.survey(flown, plots=150)
    kind = np.where(sites["agb"] > sites["agb"].median(), "tall", "short").astype(object)
    sites["kind"] = xr.DataArray(kind, dims="space").where(sites["agb"].notnull())
    fit = sites.lidarbhm.fit(response=["agb", "kind"], **OPTIONS)
    return fit, flown[["signal"]].assign(zone=gedi_landscapes.squares(grid, 18))


@pytest.fixture(scope="module")
def shots():
    """A fit of footprints on two dates, whose tracks have errors, and a grid for each date."""
    land = gedi_landscapes.landscape(side=54)
    ds, *grids = gedi_landscapes.dated(land, of_track=0.15, apart=8)
    fit = ds.lidarbhm.fit(
        response="agbd", signal=None, covariates="imagery", time="year", **OPTIONS
    )
    zone = gedi_landscapes.squares(land, 18)
    return fit, *(each.compute().assign(zone=zone) for each in grids)


def assert_like_every_pixel(monkeypatch, total, names):
    in_blocks = total()
    monkeypatch.setattr(pixel_blocks, "_WIDEST", 1)
    everywhere = total()
    for name in names:
        sd = everywhere[f"{name}_sd"]
        assert not in_blocks[f"{name}_sd"].equals(sd)
        assert 0.93 < (in_blocks[f"{name}_sd"] / sd).mean() < 1.15
        assert (abs(in_blocks[f"{name}_mean"] - everywhere[f"{name}_mean"]) < 0.25 * sd).all()
        of_all = [
            each[f"{name}_draws"].mean("area").std("draw") for each in (in_blocks, everywhere)
        ]
        assert 0.88 < (of_all[0] / of_all[1]).mean() < 1.2


def test_numbers_and_classes_between_strips(estate, monkeypatch):
    fit, grid = estate
    assert_like_every_pixel(
        monkeypatch, lambda: fit.aggregate(grid, "zone", **DRAWS), ["agb", "kind"]
    )


def test_footprints_whose_tracks_have_errors(shots, monkeypatch):
    fit, _, grid = shots
    assert_like_every_pixel(monkeypatch, lambda: fit.aggregate(grid, "zone", **DRAWS), ["agbd"])


def test_change(shots, monkeypatch):
    fit, *grids = shots
    assert_like_every_pixel(
        monkeypatch, lambda: fit.change(*grids, "zone", **DRAWS), ["agbd_change"]
    )


def test_an_areas_mean_is_the_maps_however_few_the_draws(estate):
    fit, grid = estate
    mapped = fit.predict(grid)["agb_mean"].compute().groupby(grid["zone"]).mean()
    np.testing.assert_allclose(fit.aggregate(grid, "zone", draws=2)["agb_mean"], mapped, rtol=1e-5)


def test_overlapping_areas_add_up_in_every_draw(estate):
    fit, grid = estate
    boxes = shapely.box([0, 360, 0], 0, [360, 720, 720], 720)
    west, east, both = fit.aggregate(grid, boxes, draws=20, seed=0)["agb_total_draws"].T.values
    np.testing.assert_allclose(west + east, both)


def test_chunks_and_a_second_reading_change_nothing(estate, monkeypatch):
    fit, grid = estate
    monkeypatch.setattr(tiles, "SIDE", 9)
    reads = []
    read = TileReader.__call__
    monkeypatch.setattr(TileReader, "__call__", lambda *given: reads.append(1) or read(*given))
    once = fit.aggregate(grid, "zone", draws=5, seed=0)
    assert len(reads) == 4
    monkeypatch.setattr(model_sums, "_HELD", (0, 0))
    twice = fit.aggregate(grid.chunk(x=7, y=11), "zone", draws=5, seed=0)
    assert len(reads) == 12
    np.testing.assert_allclose(twice["agb_draws"], once["agb_draws"])


def blocks_in(estate, polygons):
    fit, grid = estate
    target = fit._data.target(grid)
    regions = read_regions(grid, target, polygons, None, None)
    active, places = target.read()
    weights = regions.overlay.weights(tiles.Tile(0, 0, 128), {})
    blocking = pixel_blocks.Blocking.of(regions)
    return blocking(np.argwhere(active), places, weights, places.has_profile), places, weights


def test_no_block_mixes_stands_or_lidar_and_a_road_has_its_own_pixels(estate):
    road = shapely.box(0, 305, 720, 315)
    stands = [shapely.box(0, 0, 340, 720), shapely.box(340, 0, 720, 720)]
    blocks, places, weights = blocks_in(estate, [*stands, road])
    assert blocks.sizes.sum() == len(places) > 3 * len(blocks.middles)
    for is_of_kind in places.has_profile, places.xy[:, 0] < 340:
        assert set(blocks.members.T @ is_of_kind / blocks.sizes) == {0.0, 1.0}
    assert set((blocks.members @ blocks.sizes)[weights[[2]].indices]) == {1}


def test_a_middle_pixel_stands_for_its_blocks_mean_sd(estate):
    blocks, places, _ = blocks_in(estate, [shapely.box(0, 0, 720, 720)])
    sd = np.random.default_rng(0).uniform(1, 2, (len(places), 1))
    scaled = blocks.spread(sd).ratios * sd[blocks.middles]
    np.testing.assert_allclose(scaled, blocks.members.T @ sd / blocks.sizes[:, None])


@pytest.mark.parametrize("reach", [2.0, 5.0, 30.0])
@pytest.mark.parametrize("stride", [3, 5])
def test_blurred_blocks_vary_as_their_pixels_do(stride, reach):
    """For an exponential covariance whose range is so many pixels. A short one errs on the wide
    side."""
    xy = np.indices((45, 45)).reshape(2, -1).T.astype(float)
    nothing = np.empty((len(xy), 0))
    pixels = Sites(xy, nothing, nothing, response=xy[:, 0], response_sd=xy[:, 0])
    geometry = Geometry(pixels, np.arange(len(xy)), ())
    middles = pixels[(xy % stride == stride // 2).all(axis=1)]
    sides = np.full(len(middles), stride - 1 / stride**2)
    points = geometry.locate_blocks(replace(middles, block_side=sides))
    squares = cdist(points[:, :2], points[:, :2], "sqeuclidean") + 2 * points[0, 3]
    of_blocks = np.exp(-geometry.lattice.step * np.sqrt(squares) / reach).mean()
    assert 0.97 < of_blocks / np.exp(-cdist(xy, xy) / reach).mean() < 1.1


def test_the_graph_has_a_few_tasks_for_each_tile_and_none_for_a_stand(estate):
    fit = estate[0]._data
    grid = xlidar.grid((0, 0, 20 * 2048, 20 * 2048), resolution=20, crs=32619)
    west, south = 20 * 128 * np.indices((16, 16)).reshape(2, -1)
    stands = shapely.box(west, south, west + 20 * 128, south + 20 * 128)
    regions = read_regions(grid, fit.target(grid), stands, None, None)
    assert len(model_sums.sums_by_model(fit, regions, 500, 0, tiles.SharedPass()).dask) < 8 * 64


def test_the_simulator_is_made_while_most_tiles_are_still_to_be_read(estate, monkeypatch):
    fit, grid = estate[:2]
    monkeypatch.setattr(tiles, "SIDE", 6)
    started = []
    with (
        dask.config.set(scheduler="synchronous"),
        Callback(pretask=lambda key, *_: started.append(key[0].rsplit("-", 1)[0])),
    ):
        fit.aggregate(grid, "zone", draws=5, seed=0)
    steps = [name for name in started if name in ("add-up", "simulator")]
    assert len(steps) > 4
    assert steps.index("simulator") < len(steps) / 2


def test_dask_knows_how_much_memory_a_tiles_places_take():
    places = Places(np.zeros((1000, 2)), np.ones((1000, 40)), np.ones((1000, 20)))
    to_draw = ToDraw(np.zeros((1000, 2), int), places, strides=1, kept=None)
    values = 8 * 1000 * (2 + 2 + 40 + 20)
    assert values <= sizeof(to_draw) <= 1.2 * values


def test_a_tile_waits_for_the_other_work_on_its_own_pixels_alone(estate, monkeypatch):
    fit, grid = estate[0]._data, estate[1]
    monkeypatch.setattr(tiles, "SIDE", 9)
    others = da.zeros((36, 36), chunks=12)
    keys = {index: (others.name, *index) for index in np.ndindex(3, 3)}
    shared = tiles.SharedPass(after=(tiles.TileTasks(others, (12, 12), keys),))
    regions = read_regions(grid, fit.target(grid), "zone", None, None)
    graph = dict(model_sums.sums_by_model(fit, regions, 5, 0, shared).dask)
    (last,) = (key for key in graph if key[0].startswith("add-up") and key[1:] == (1, 1))
    awaited = {key[1:] for key in graph[last].dependencies if key[0] == others.name}
    assert awaited == {(1, 1), (1, 2), (2, 1), (2, 2)}
