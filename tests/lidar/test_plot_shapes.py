"""Plots of any shape and size: their outlines, their own radii and their areas."""

import warnings

import geopandas
import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
import xarray as xr
from clouds import BINS, SOUTH, UTM, WEST, distances, forest, raised, sites, write
from shapely import affinity

import xlidar
from xlidar import read_chm, read_las, read_plots
from xlidar.cube.combine import with_more_sites
from xlidar.errors import InputError, XlidarWarning
from xlidar.lidar.point_clouds.las_files import LasFile

pytestmark = pytest.mark.filterwarnings("error::xlidar.XlidarWarning")

CLOUD = forest(count=20_000)
FEET = pyproj.CRS("+proj=tmerc +lon_0=-66 +datum=WGS84 +units=us-ft")  # turned by two degrees
SHAPES = np.array(
    [
        affinity.translate(shape, WEST + 0.0037, SOUTH + 0.0041)  # so no return is on an edge
        for shape in (
            shapely.box(5, 5, 25, 25),
            affinity.rotate(shapely.box(30, 20, 80, 28), 33),
            shapely.box(10, 50, 40, 80).difference(shapely.box(20, 60, 30, 70)),
            shapely.MultiPolygon([shapely.box(50, 60, 60, 70), shapely.box(70, 72, 80, 82)]),
        )
    ]
)
AREAS = [400, 400, 800, 200]


def frame(shapes=SHAPES, crs=UTM):
    columns = {"plot": list("ABCD")[: len(shapes)], "agb": 100.5 + np.arange(len(shapes))}
    return geopandas.GeoDataFrame(columns, geometry=list(shapes), crs=crs)


def counts_in(shapes, points=CLOUD):
    """(plot, bin), by shapely."""
    inside = [shapely.contains_xy(shape, points.x, points.y) for shape in shapes]
    return np.array([np.histogram(points.z[each], BINS)[0] for each in inside])


def counts_of(cube):
    return (cube.signal * cube.n_returns).round().values


def canopy(step=1.0):
    along = np.arange(step / 2, 90, step)
    heights = np.random.default_rng(1).uniform(0, 28, (along.size, along.size))
    coords = {"y": SOUTH + along[::-1], "x": WEST + along}
    return xr.DataArray(heights, coords, name="z").rio.write_crs(UTM)


def as_points(raster):
    return raster.to_dataframe().reset_index()


@pytest.fixture(scope="module")
def tiles(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tiles")
    write(folder / "west.las", CLOUD[CLOUD.x < WEST + 55])
    write(folder / "east.las", CLOUD[CLOUD.x >= WEST + 55])
    return folder


@pytest.fixture(params=["las", "chm"])
def reader(request, tiles):
    """A reader, and the points that it has to count."""
    if request.param == "las":
        return lambda **options: read_las(tiles, **{"bins": BINS} | options), CLOUD
    return lambda **options: read_chm(canopy(), **{"bins": BINS} | options), as_points(canopy())


@pytest.mark.parametrize("crs", [UTM, 4326, 3857, FEET])
def test_readers_read_within_outlines_in_any_crs(reader, crs):
    read, points = reader
    plots = read_plots(frame().to_crs(crs))
    cube = read(at=plots)
    np.testing.assert_array_equal(counts_of(cube), counts_in(SHAPES, points))
    for each in plots, cube:
        np.testing.assert_allclose(each.footprint_area, AREAS, rtol=1e-9 if crs == UTM else 3e-3)
        assert each.footprint_area.attrs["units"] == "m2"


@pytest.mark.parametrize("suffix", ["gpkg", "shp", "parquet"])
def test_files_keep_outlines_for_the_rows_that_are_kept(tmp_path, tiles, suffix):
    path, table = tmp_path / f"plots.{suffix}", frame([SHAPES[2], None, SHAPES[3]])
    table.to_parquet(path) if suffix == "parquet" else table.to_file(path)
    plots = read_plots(path, skip_unlocated=True, columns="agb")
    assert list(plots.data_vars) == ["plot", "agb", "footprint_area"]
    np.testing.assert_allclose(plots.x, shapely.get_x(shapely.centroid(SHAPES[2:])))
    np.testing.assert_array_equal(
        counts_of(read_las(tiles, bins=BINS, at=plots)), counts_in(SHAPES[2:])
    )


def test_a_cloud_in_feet_and_raw_elevations(tmp_path):
    foot, cloud = 1200 / 3937, raised(CLOUD)
    crs = pyproj.CRS("+proj=utm +zone=19 +datum=WGS84 +units=us-ft")
    in_feet = cloud.assign(x=cloud.x / foot, y=cloud.y / foot)
    path = write(tmp_path / "a.las", in_feet, crs, scale=1e-5)
    cube = read_las(path, bins=BINS, at=read_plots(frame()), z_unit="m")
    expected = counts_in(SHAPES)
    np.testing.assert_array_equal(cube.n_returns, expected.sum(axis=1))
    np.testing.assert_allclose(cube.signal, expected / cube.n_returns.values[:, None], atol=0.01)


def test_adjoining_plots_share_no_return_and_agree_with_cells(tiles):
    boxes = [shapely.box(WEST + x, SOUTH + 15, WEST + x + 15, SOUTH + 30) for x in (0, 15, 30, 45)]
    assert ((CLOUD.x - WEST) % 15 == 0).any()
    cells = read_las(tiles, bins=BINS).sel(y=SOUTH + 22.5).isel(x=slice(4))
    cube = read_las(tiles, bins=BINS, at=read_plots(frame(boxes)))
    np.testing.assert_array_equal(counts_of(cube), counts_of(cells))


def by_hand(plots, folder):
    x, y = pyproj.Transformer.from_crs(UTM, FEET, always_xy=True).transform(plots.x, plots.y)
    return plots.assign_coords(x=("space", x), y=("space", y)).rio.write_crs(FEET)


def through_zarr(plots, folder):
    plots.to_zarr(folder / "plots.zarr", consolidated=False)
    return xr.open_zarr(folder / "plots.zarr", consolidated=False)


def through_netcdf(plots, folder):
    plots.to_netcdf(folder / "plots.nc")
    return xr.load_dataset(folder / "plots.nc")


def from_two_systems(plots, folder):
    other = read_plots(frame().to_crs(4326)[2:]).lidarbhm.to_crs(UTM)
    return xr.concat([plots.isel(space=[0, 1]), other], "space")


def with_satellites(plots, folder):
    shots = pd.DataFrame({"x": [WEST + 17, WEST], "y": SOUTH + 15, "rh0": 0, "rh100": 20})
    signals = xlidar.from_percentiles(shots, bins=BINS).rio.write_crs(UTM)
    cube = xlidar.combine(plots.lidarbhm.to_crs(4326), signals, tolerance=5)
    cube = through_zarr(cube.drop_dims("height"), folder)
    return cube.isel(space=slice(4)).drop_vars("above_top", errors="ignore")


def joined_to_points(plots, folder):
    points = read_plots(frame(shapely.centroid(SHAPES)))
    joined = xr.concat([points, plots.reset_coords("xlidar_outline")], "space", data_vars="all")
    return through_netcdf(joined, folder).isel(space=slice(4, None))


def labelled_late(plots, folder):
    return read_plots(frame(crs=None)).rio.write_crs(UTM).lidarbhm.to_crs(FEET)


def corrected(plots, folder):
    return read_plots(frame(crs=32618)).rio.write_crs(UTM).lidarbhm.to_crs(4326)


@pytest.mark.parametrize(
    "step",
    [
        lambda plots, _: plots.where(plots.agb > 101)[["agb"]],
        lambda plots, _: plots.isel(space=[3, 2, 1, 0]).sortby("agb"),
        lambda plots, _: plots.lidarbhm.to_crs(4326).lidarbhm.to_crs(FEET),
        *(by_hand, through_zarr, through_netcdf, from_two_systems),
        *(with_satellites, joined_to_points, labelled_late, corrected),
    ],
)
def test_outlines_survive_what_is_done_with_a_cube(tiles, tmp_path, step):
    cube = read_las(tiles, bins=BINS, at=step(read_plots(frame()), tmp_path))
    np.testing.assert_array_equal(counts_of(cube), counts_in(SHAPES))
    np.testing.assert_allclose(cube.footprint_area, AREAS, rtol=3e-3)


def test_areas_follow_a_crs_that_is_set_late():
    plots = read_plots(frame().to_crs(4326).set_crs(None, allow_override=True))
    projected = plots.rio.write_crs(4326).lidarbhm.to_crs(UTM)
    np.testing.assert_allclose(projected.footprint_area, AREAS, rtol=1e-3)


def test_an_outline_follows_a_corrected_centre(tiles):
    plots = read_plots(frame())
    cube = read_las(tiles, bins=BINS, at=plots.assign_coords(x=plots.x + 3))
    moved = [affinity.translate(shape, 3) for shape in SHAPES]
    np.testing.assert_array_equal(counts_of(cube), counts_in(moved))


def test_a_saved_fit_keeps_outlines_and_never_names_plots_by_them(tmp_path):
    cube = xlidar.datasets.forest()
    cube = cube.isel(space=np.flatnonzero(cube.agb.notnull())[:40])
    discs = shapely.buffer(shapely.points(cube.x, cube.y), 10)
    plots = read_plots(geopandas.GeoDataFrame({"agb": cube.agb}, geometry=discs, crs=cube.rio.crs))
    with warnings.catch_warnings(action="ignore"):
        fit = plots.assign(signal=cube.signal.variable).assign_coords(height=cube.height)
        fit.lidarbhm.fit(method="laplace", seed=0, progress=False).save(tmp_path / "fit.zarr")
        residuals = xlidar.load(tmp_path / "fit.zarr").residuals()
    np.testing.assert_array_equal(residuals.xlidar_outline, plots.xlidar_outline)
    with pytest.raises(InputError, match=r"missing at 40 site\(s\): position 0, 1, 2"):
        read_chm(canopy(), bins=BINS, at=plots.assign(r=np.nan, xlidar_outline=""), radius="r")


@pytest.mark.parametrize(
    ("name", "units", "metres"), [("r", None, 1), ("r", "ft", 0.3048), ("radius_cm", None, 0.01)]
)
def test_each_plot_has_its_own_radius(reader, name, units, metres):
    read, points = reader
    radii = np.array([4, 12.5, 7.98, 19])
    plots = sites().assign({name: ("space", radii / metres, {"units": units} if units else {})})
    cube = read(at=plots.lidarbhm.to_crs(3857), radius=name)
    inside = distances(points, sites()) <= radii[:, None]
    np.testing.assert_array_equal(
        counts_of(cube), [np.histogram(points.z[each], BINS)[0] for each in inside]
    )
    np.testing.assert_allclose(cube.footprint_area, np.pi * radii**2)


def test_waveforms_take_each_radius_and_fill_an_outline_evenly(tiles):
    plots, options = sites().assign(r=("space", [4, 12.5, 8, 9])), {"bins": BINS, "waveform": True}
    cube = read_las(tiles, at=plots, radius="r", **options)
    for row, radius in enumerate(plots.r.values):
        alone = read_las(tiles, at=plots.isel(space=[row]), radius=radius, **options)
        np.testing.assert_allclose(cube.signal[row], alone.signal[0])
    outlined = read_las(tiles, at=read_plots(frame()), pulse_sd=0, **options)
    np.testing.assert_array_equal(counts_of(outlined), counts_in(SHAPES))


@pytest.mark.parametrize(
    ("radii", "attrs", "message"),
    [
        ([5, np.nan, 5, np.nan], {}, r"missing at 2 site\(s\): plot 'B', 'D'"),
        ([5, 0, -3, 5], {}, "from 0.5 to 500 m.*plot 'B', 'C'"),
        ([5, 5, 1128, np.inf], {}, "plot 'C', 'D', where the first is 1128 m"),
        ([5, 5, 5, 5], {"units": "ha"}, "'ha', which is no length"),
        (list("5555"), {}, "variable of numbers"),
    ],
)
def test_bad_radii_are_refused_by_plot(reader, radii, attrs, message):
    plots = sites().assign(plot=("space", list("ABCD")), r=("space", radii, attrs))
    with pytest.raises(InputError, match=message):
        reader[0](at=plots, radius="r")


def test_a_radius_that_names_nothing_is_refused(reader):
    with pytest.raises(InputError, match=r"name a variable of the plots.*\['r'\]"):
        reader[0](at=sites().assign(r=5), radius="size")
    with pytest.raises(InputError, match="a grid are its cells"):
        reader[0](radius="size")


def test_bad_outlines_are_refused_by_plot(tiles):
    bow_tie = shapely.Polygon(np.array(SHAPES[0].exterior.coords)[[0, 2, 1, 3]])
    with pytest.raises(InputError, match=r"row 1 \(plot 'B'\).*Self-intersection"):
        read_plots(frame([SHAPES[0], bow_tie]))
    with pytest.raises(InputError, match=r"row 1.*has no coordinate"):
        read_plots(frame([SHAPES[0], shapely.Polygon()]))
    plots = read_plots(frame())
    plots.xlidar_outline.values[2] = plots.xlidar_outline.values[2][:40]
    with pytest.raises(InputError, match="outline of plot 'C' is empty, or is no valid"):
        read_las(tiles, bins=BINS, at=plots)


def test_touching_subplots_and_long_strips_are_plots_but_stands_are_not():
    halves = shapely.MultiPolygon([shapely.box(0, 0, 10, 20), shapely.box(10, 0, 20, 20)])
    plots = read_plots(frame([halves, shapely.box(0, 50, 1000, 60)], crs=None))
    assert plots.footprint_area.values.tolist() == [400, 10_000]
    with pytest.raises(InputError, match="300 m across, not a plot"):
        read_plots(frame([shapely.box(0, 0, 300, 50)]))


def test_a_radius_takes_the_place_of_an_outline(reader):
    read, points = reader
    plots = read_plots(frame())
    with pytest.warns(XlidarWarning, match="have outlines, but radius=6.0 reads a disc"):
        cube = read(at=plots, radius=6)
    discs = (distances(points, plots) <= 6).sum(axis=1)
    np.testing.assert_array_equal(cube.n_returns, discs)
    np.testing.assert_allclose(cube.footprint_area, 36 * np.pi)
    some = read(at=plots.assign(r=("space", [6, np.nan, np.nan, 6])), radius="r")
    outlined = counts_in(SHAPES[1:3], points).sum(axis=1)
    np.testing.assert_array_equal(some.n_returns, [discs[0], *outlined, discs[3]])


def test_a_point_among_outlines_gets_their_median_area_but_none_is_recorded(reader):
    read, points = reader
    plots = read_plots(frame([*SHAPES[:3], shapely.Point(WEST + 60, SOUTH + 60)]))
    with pytest.warns(XlidarWarning, match="1 of 4 sites have no outline: plot 'D'"):
        cube = read(at=plots)
    assert cube.n_returns[3] == (distances(points, plots)[3] <= np.sqrt(400 / np.pi)).sum()
    np.testing.assert_allclose(cube.footprint_area, [*AREAS[:3], np.nan])


def test_an_area_is_recorded_only_if_it_was_stated(reader):
    read, _ = reader
    assert "footprint_area" not in read(at=sites(), spacing=30)
    assert "footprint_area" not in read(radius=7.5)
    np.testing.assert_allclose(read(at=sites(), radius=7.5).footprint_area, np.pi * 7.5**2)
    with pytest.warns(XlidarWarning, match="now 'plot_footprint_area'"):
        cube = read(at=sites().assign(footprint_area=("space", [1, 2, 3, 4])), radius=5)
    assert cube.plot_footprint_area.values.tolist() == [1, 2, 3, 4]


def test_automatic_bins_and_sites_between_outlined_plots(reader):
    read, points = reader
    cube = read(at=read_plots(frame()), bins="auto", spacing=30)
    between = cube.isel(space=slice(4, None))
    assert between.sizes["space"] == 9
    assert cube.height[-1] > 28
    np.testing.assert_array_equal(cube.n_returns[:4], counts_in(SHAPES, points).sum(axis=1))
    inside = distances(points, between) <= np.sqrt(400 / np.pi)
    np.testing.assert_array_equal(between.n_returns, inside.sum(axis=1))
    np.testing.assert_allclose(cube.footprint_area, [*AREAS, *[400] * 9])
    assert between.xlidar_outline.isnull().all()


def test_the_cache_tells_outlines_with_one_box_apart(tiles, tmp_path, monkeypatch):
    filled = [shapely.Polygon(SHAPES[2].exterior)]
    first, second = read_plots(frame(SHAPES[2:3])), read_plots(frame(filled))
    options = {"bins": BINS, "cache": tmp_path, "normalize": False}
    read_las(tiles, at=first, also=[second], **options)
    monkeypatch.setattr(LasFile, "returns", lambda *_: pytest.fail("A tile was read again."))
    for plots, shapes in (first, SHAPES[2:3]), (second, filled):
        found = counts_of(read_las(tiles, at=plots, **options))
        np.testing.assert_array_equal(found, counts_in(shapes))


def test_min_returns_applies_within_outlines(tiles):
    with pytest.warns(XlidarWarning, match="1 of 4 footprints have fewer than 700"):
        cube = read_las(tiles, bins=BINS, at=read_plots(frame()), min_returns=700)
    assert cube.signal.isnull().all("height").values.tolist() == [False, False, False, True]


def test_coarse_pixels_are_cut_only_for_the_plots_that_need_it():
    raster, plots = canopy(5.0), sites().assign(r=("space", [1, 15, 2, 12]))
    cube = read_chm(raster, bins=BINS, at=plots, radius="r")
    for row, radius in enumerate(plots.r.values):
        alone = read_chm(raster, bins=BINS, at=plots.isel(space=[row]), radius=radius)
        np.testing.assert_array_equal(counts_of(cube)[row], counts_of(alone)[0])
    assert cube.n_returns.all()


def test_voids_are_judged_within_outlines_alone():
    raster = canopy().clip(min=1).rio.write_nodata(0)
    raster.loc[{"x": slice(WEST + 22, WEST + 28), "y": slice(SOUTH + 68, SOUTH + 62)}] = 0
    cube = read_chm(raster, bins=BINS, at=read_plots(frame()))  # They lie in a hole.
    assert cube.n_returns[2] == 800
    with pytest.raises(InputError, match="nodata="):
        read_chm(raster, bins=BINS, at=read_plots(frame([SHAPES[2].envelope])))


def test_a_plot_keeps_its_own_area_when_it_is_combined(tiles):
    plots = read_plots(frame())
    near = sites((17, 85), (15, 5))
    shots = read_las(tiles, bins=BINS, at=near, radius=5)
    cube = xlidar.combine(plots, shots, tolerance=5)
    assert cube.match_distance[0] < 3
    np.testing.assert_allclose(cube.footprint_area, [*AREAS, 25 * np.pi])
    assert "lidar_footprint_area" not in cube

    bare = plots.drop_vars(["footprint_area", "xlidar_outline"])
    assert xlidar.combine(bare, shots, tolerance=5).footprint_area[:4].isnull().all()
    own = read_las(tiles, bins=BINS, at=bare, radius=5)
    np.testing.assert_allclose(xlidar.combine(bare, own, tolerance=0).footprint_area, 25 * np.pi)
    more = with_more_sites(read_las(tiles, bins=BINS, at=bare), shots)
    np.testing.assert_allclose(more.footprint_area, [*[np.nan] * 4, *[25 * np.pi] * 2])


def test_dated_visits_keep_their_own_radii_and_profiles(tiles):
    plots = sites((20, 20, 60), (20, 20, 60)).assign(
        r=("space", [5.0, 10, 8]), year=("space", [2015, 2021, 2000]), agb=("space", [1.0, 2, 3])
    )
    flight = read_las(tiles, bins=BINS, at=plots, radius="r")
    with pytest.warns(XlidarWarning, match="1 of 3 plots were measured over a year"):
        cube = xlidar.combine(plots, {2015: flight, 2021: flight}, tolerance=0, time="year")
    assert cube.footprint_area.notnull().all()
    measured = cube.dropna("space", subset=["agb"]).sortby("agb")
    np.testing.assert_allclose(measured.footprint_area, np.pi * plots.r**2)
    np.testing.assert_array_equal(measured.signal[:2], flight.signal[:2])


def test_dated_flights_keep_outlines(tiles):
    plots = read_plots(frame().assign(year=[2015, 2021, 2015, 2021]))
    flight = read_las(tiles, bins=BINS, at=plots)
    cube = xlidar.combine(plots, {2015: flight, 2021: flight}, tolerance=0, time="year")
    measured = cube.dropna("space", subset=["agb"]).sortby("agb")
    np.testing.assert_array_equal(measured.xlidar_outline, plots.xlidar_outline)
    assert "xlidar_outline" in cube.coords
    np.testing.assert_allclose(np.sort(cube.footprint_area), np.sort(AREAS * 2))


def test_a_geodataframe_is_read_as_its_file_is(tmp_path):
    table = frame().assign(kind=pd.Categorical(list("xyxy")), shot=2**60 + np.arange(4))
    table.to_file(tmp_path / "plots.gpkg")
    plots = read_plots(table.set_index("plot"))
    xr.testing.assert_equal(
        plots, read_plots(tmp_path / "plots.gpkg").drop_vars("fid", errors="ignore")
    )
