"""Covariates, masks and bands as people have them: read rightly, or refused with a way out."""

from pathlib import Path

import dask
import numpy as np
import pyproj
import pytest
import rasterio
import rioxarray
import xarray as xr
from raster_files import CELLS, UTM, X, Y, centres, sites, write
from rasterio.enums import ColorInterp
from rasterio.transform import from_origin

from xlidar import grid
from xlidar.cube.raster_covariates import with_covariates
from xlidar.errors import InputError, XlidarWarning
from xlidar.lidar.sources.spectra import band_labels, bands_at

EAST, NORTH = centres(10)
GROUND = 300 + 0.1 * EAST + 8 * np.sin(NORTH / 40)
NOISE = np.random.default_rng(0).normal(size=EAST.shape)
TYPES = np.kron(np.random.default_rng(0).choice([11, 41, 42, 43, 90], (6, 6)), np.ones((5, 5)))
BANDS = np.array([400, 3300, 3400, 1700])[:, None, None] + EAST + 40 * NOISE
ON_PIXELS = grid((X, Y, X + 300, Y + 300), resolution=10, crs=UTM)


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(source, at=ON_PIXELS, name="z", **options):
    return with_covariates(at, **{name: source}, **options)[name].compute()


def forms(path):
    """A file, and the ways in which rioxarray opens it."""
    ways = {}, {"chunks": 7}, {"masked": True}, {"mask_and_scale": True, "chunks": 11}
    return [path, *(rioxarray.open_rasterio(path, **options) for options in ways)]


# What a raster says of itself


@pytest.mark.filterwarnings("ignore:(Scales|Offsets) differ")
def test_each_band_has_its_own_scale_offset_and_unit():
    stored = np.array([0 * EAST + 2137, 0 * EAST + 80], "uint16")
    write("stack.tif", stored, 10, scales=[0.01, 1], offsets=[0, -5], units=["m", "%"])
    _, *arrays = forms("stack.tif")
    for band, value, unit in (1, 21.37, "m"), (2, 75, "%"):
        for source in (f"stack.tif:{band}", *(array.sel(band=band) for array in arrays)):
            found = read(source, sites(60))
            assert (found.item(), found.units) == (pytest.approx(value), unit)
    with pytest.raises(InputError, match="not which band"):
        read(arrays[0].sel(band=1, drop=True))


@pytest.mark.parametrize("at", [CELLS, sites(60)], ids=["grid", "sites"])
@pytest.mark.parametrize("chunks", [None, 7])
def test_a_scale_that_may_have_been_applied(at, chunks):
    write("dem.tif", (GROUND * 10).astype("int16"), 10, scales=[0.1])
    packed = rioxarray.open_rasterio("dem.tif", masked=True, chunks=chunks)
    with pytest.raises(InputError, match=r"scale of 0\.1.*accept='raster-scale'"):
        read((packed / 10).assign_attrs(packed.attrs), at)
    resampled = (packed + 0.25).assign_attrs(packed.attrs)
    np.testing.assert_allclose(read(resampled, at, accept="raster-scale"), read(packed, at), 1e-3)


def test_coordinates_that_are_corners():
    attrs = {"transform": from_origin(X, Y + 300, 10, 10)}
    corners = {"y": Y + NORTH[:, 0] + 5, "x": X + EAST[0] - 5, "epsg": UTM}
    stacked = xr.DataArray(EAST + NORTH, corners, ("y", "x"), attrs=attrs)
    centred = stacked.assign_coords(x=stacked.x + 5, y=stacked.y - 5)
    for each in (stacked, stacked[3:, 2::2], stacked[::-1], stacked.drop_attrs(), centred):
        assert read(each, sites(75)).item() == pytest.approx(225)
    coarser = centred.drop_vars("epsg").coarsen(x=2, y=2).mean().assign_attrs(attrs)
    assert read(coarser.rio.write_crs(UTM), sites(75)).item() == pytest.approx(225)


def test_a_geotiff_whose_pixels_are_points():
    for source in forms(write("z.tif", EAST, 10, tags={"AREA_OR_POINT": "Point"})):
        assert read(source, sites(75)).item() == pytest.approx(75)


@pytest.mark.parametrize("first", [0, -180, 0.5])
@pytest.mark.parametrize("chunks", [None, 50])
def test_longitudes_run_around_the_globe(first, chunks):
    lon, lat = first + np.arange(360.0), np.arange(55.0, 45, -1)
    climate = xr.DataArray(np.sin(np.radians(lon)) + 0 * lat[:, None], {"lat": lat, "lon": lon})
    climate = climate.chunk(chunks) if chunks else climate
    for meridian in (-69, 0, 180):
        crs = f"+proj=tmerc +lon_0={meridian} +lat_0=50"
        pixels = grid((-90_000, 0, 90_000, 9_000), resolution=9_000, crs=crs)
        pixels = pixels.assign(mask=(pixels.y + 0 * pixels.x > 0).chunk(x=3))
        to_degrees = pyproj.Transformer.from_crs(crs, 4326, always_xy=True)
        east = to_degrees.transform(*np.meshgrid(pixels.x, pixels.y))[0]
        np.testing.assert_allclose(read(climate, pixels), np.sin(np.radians(east)), atol=1e-4)


def test_a_region_whose_longitudes_jump_from_360_to_0():
    lon = np.array([358.0, 359, 0, 1])
    climate = xr.DataArray([[-2.0, -1, 0, 1]] * 2, {"latitude": [51, 50], "longitude": lon})
    places = xr.Dataset(coords={"x": ("space", [-0.5, 0.5]), "y": ("space", [50, 50])})
    np.testing.assert_allclose(read(climate, places.rio.write_crs(4326)), [-0.5, 0.5])


def test_a_variable_of_a_netcdf_file():
    ground = rioxarray.open_rasterio(write("dem.tif", GROUND, 10)).squeeze(drop=True).drop_attrs()
    both = xr.Dataset({"low": ground, "high": (ground + 1).assign_attrs(units="m")})
    both.rio.write_crs(UTM).rio.write_coordinate_system().to_netcdf("both.nc", engine="scipy")
    with pytest.raises(InputError, match=r"both\.nc:(low|high)"):
        read("both.nc")
    np.testing.assert_allclose(found := read("both.nc:high"), GROUND + 1)
    assert found.units == "m"


def test_the_source_is_the_same_at_sites_and_on_a_grid():
    for source in forms(write("dem.tif", GROUND, 10)):
        assert read(source).xlidar_source == read(source, sites(60)).xlidar_source
    assert read(write("b.tif", GROUND, 10)).xlidar_source != read("dem.tif").xlidar_source


# Codes


@pytest.mark.parametrize(
    ("values", "code", "dtype", "options"),
    [
        (GROUND, 32767, "int16", {"nodata": -9999}),
        (GROUND, -999, "int16", {"nodata": -9999}),
        (GROUND * 5, 9999, "int16", {}),
        (GROUND * 10, 65535, "uint16", {"scales": [0.1]}),
        (EAST // 3, 255, "uint8", {}),
        ((EAST - 150) * 66, -32768, "int16", {}),
        ((EAST - 150) * 69, -9999, "int16", {}),
        (GROUND, 3.4e38, "float32", {}),
    ],
)
def test_certain_codes_are_left_out(values, code, dtype, options):
    write("z.tif", np.where(NORTH > 230, code, values).astype(dtype), 10, **options)
    for source in forms("z.tif"):
        with pytest.warns(XlidarWarning, match="can only mean no data"):
            np.testing.assert_array_equal(read(source).isnull(), NORTH > 230)


@pytest.mark.parametrize(
    ("values", "code"),
    [(GROUND, -99), (GROUND, 0), (EAST // 3, 999), (EAST // 3, 254), (GROUND, -3047.5)],
)
def test_doubtful_codes_are_refused_until_they_are_named(values, code):
    stored = np.where(NORTH > 230, code, values)
    for source in forms(write("z.tif", stored, 10))[:3]:
        with pytest.raises(InputError, match=rf"missing=\[{code}\]"):
            read(source)
        np.testing.assert_array_equal(read(source, missing=[code]).isnull(), NORTH > 230)
        np.testing.assert_allclose(read(source, accept="raster-codes"), stored)


def test_missing_may_be_given_for_one_raster():
    write("z.tif", EAST, 10)
    both = with_covariates(ON_PIXELS, a="z.tif", b="z.tif", missing={"a": 255})
    assert (both.a.isnull().sum(), both.b.isnull().sum()) == (30, 0)
    for options in ({"missing": {"c": 1}}, {"classes": "c"}, {"missing": "none"}):
        with pytest.raises(InputError, match=r"(missing|classes)="):
            read("z.tif", **options)


@pytest.mark.parametrize(
    ("stored", "nodata"),
    [
        (np.where(EAST < 100, -999, -1000).astype("int16"), -32768),
        (np.where(EAST < 100, -999, -200).astype("int16"), -32768),
        (np.where(EAST < 20, -999, -1100 + 200 * NOISE).astype("int16"), -32768),
        ((200 + 60 * NOISE).clip(0, 255).astype("uint8"), None),
        (np.where(EAST < 100, 0, 255).astype("uint8"), None),
        (np.where(EAST < 100, -1, NORTH * 1.2).astype("float32"), None),
        (np.where(EAST < 100, 0, 20 + NOISE).astype("float32"), None),
        (np.exp(3 * NOISE), None),
    ],
    ids=["radar", "two levels", "noisy radar", "saturated", "mask", "aspect", "clearing", "skewed"],
)
def test_measurements_that_look_like_codes_stay(stored, nodata):
    np.testing.assert_array_equal(read(write("z.tif", stored, 10, nodata=nodata)), stored)


def test_a_mask_of_classes_must_leave_something_out():
    forest = EAST < 150
    for source in forms(write("a.tif", np.where(forest, 1, 2).astype("uint8"), 10)):
        with pytest.raises(InputError, match=r"leaves nothing out.*missing=\[2\]"):
            read(source, name="mask")
        np.testing.assert_array_equal(read(source, name="mask", missing=[2]), forest)
    np.testing.assert_array_equal(read(write("b.tif", TYPES * forest, 10), name="mask"), forest)
    assert read(write("c.tif", 1 + 0 * EAST, 10), name="mask").all()


def test_255_in_a_mask_is_true_only_if_nothing_else_is():
    forest = EAST < 100
    np.testing.assert_array_equal(
        read(write("a.tif", 255 * forest.astype("uint8"), 10), name="mask"), forest
    )
    with pytest.warns(XlidarWarning, match="255"):
        mask = read(
            write("b.tif", np.where(EAST > 200, 255, forest).astype("uint8"), 10), name="mask"
        )
    np.testing.assert_array_equal(mask, forest)


# Classes


def with_palette(path):
    with rasterio.open(path, "r+") as file:
        file.write_colormap(1, {code: (code, 0, 0, 255) for code in range(256)})
    return path


def test_classes_that_are_stated_are_flagged_and_never_blended():
    write("floats.tif", TYPES, 10)
    write("flags.tif", TYPES, 10, tags={"flag_values": "11 41 42 43 90"})
    with_palette(write("palette.tif", TYPES.astype("uint8"), 10))
    write("named.tif", TYPES.astype("uint8"), 10)
    names = "<CategoryNames><Category>water</Category></CategoryNames>"
    xml = f'<PAMDataset><PAMRasterBand band="1">{names}</PAMRasterBand></PAMDataset>'
    Path("named.tif.aux.xml").write_text(xml)
    for path, classes in ("floats", "z"), ("flags", ()), ("palette", ()), ("named", ()):
        for source in forms(f"{path}.tif"):
            on_grid = read(source, CELLS, classes=classes)
            assert set(np.unique(on_grid)) == {11, 41, 42, 43, 90}
            found = read(source, sites(50), classes=classes)
            assert found.flag_values == [11, 41, 42, 43, 90]
            assert "xlidar_like_classes" not in found.attrs


@pytest.mark.parametrize(
    "values",
    [TYPES, TYPES.astype("uint8"), TYPES % 4, 101 + (EAST // 10 * 5 + NORTH // 10 * 3) % 12],
)
def test_what_only_looks_like_classes_is_marked(values):
    found = read(write("z.tif", values, 10), sites(50))
    assert found.xlidar_like_classes == 1
    assert "flag_values" not in found.attrs


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("z", 300 + EAST / 60),
        ("z", 30 + EAST / 60 + 0.6 * NOISE),
        ("z", 30 + NOISE),
        ("z", EAST > 100),
        ("z", 1950 + TYPES // 2),
        ("stand_age", TYPES),
    ],
)
def test_whole_quantities_are_not_classes(name, values):
    found = read(write("z.tif", np.round(1.0 * values).astype("int16"), 10), sites(50), name)
    assert not {"flag_values", "xlidar_like_classes"} & set(found.attrs)


@pytest.mark.parametrize("cover", [EAST / 3 + NOISE, EAST / 10 + 40 + NOISE])
def test_a_palette_over_a_quantity_is_not_classes(cover):
    found = read(with_palette(write("z.tif", cover.clip(0, 100).astype("uint8"), 10)), sites(50))
    assert not {"flag_values", "xlidar_like_classes"} & set(found.attrs)


# Tiles


def quarters(values, change=lambda part: part, **last):
    Path("tiles/more").mkdir(parents=True, exist_ok=True)
    write("tiles/a.tif", values[:15, :15], 10)
    write("tiles/b.tif", values[:15, 15:], 10, 150)
    write("tiles/c.tif", values[15:, :15], 10, 0, 150)
    write("tiles/more/d.tif", change(values[15:, 15:]), 10, 150, 150, **last)
    return "tiles"


def test_tiles_have_no_seams_and_stay_lazy():
    def forbid(*args, **kwargs):
        raise AssertionError("something was computed")

    whole = read(write("whole.tif", GROUND, 10), CELLS)
    chunked = CELLS.assign(mask=(CELLS.y + CELLS.x > 0).chunk(7))
    for source in (quarters(GROUND), "tiles/**/*.tif", [*Path("tiles").rglob("*.tif")]):
        with dask.config.set(scheduler=forbid):
            lazy = with_covariates(chunked, z=source)
        np.testing.assert_allclose(lazy.z, whole)
    at = sites(149, 151, north=151)
    np.testing.assert_allclose(read("tiles", at), read("whole.tif", at))


def test_tiles_in_other_systems_sizes_and_units_are_joined():
    plane = 300 + 0.1 * EAST
    write("a.tif", plane[:, :15], 10, units=["m"])
    write("b.tif", plane[1::3, 16::3] / 0.3048, 30, 150, units=["ft"])
    east = rioxarray.open_rasterio(write("c.img", plane + 29, 10, 290))
    east.rio.reproject(4326, resampling=1, nodata=np.nan).rio.to_raster("c.tif")
    eastings = np.array([20, 140, 170, 250, 330, 500])
    found = read("*.tif", sites(*eastings))
    np.testing.assert_allclose(found, 300 + 0.1 * eastings, atol=0.3)
    assert found.units == "m"


@pytest.mark.parametrize("change", [lambda z: z / 0.3048, lambda z: z + 30, lambda z: z * 10])
@pytest.mark.parametrize("ground", [GROUND, 300 + 0.1 * EAST], ids=["hills", "plane"])
def test_a_tile_in_other_units_or_another_datum_is_refused(ground, change):
    with pytest.raises(InputError, match=r"d\.tif and .* disagree"):
        read(quarters(ground, change))
    assert read("tiles", sites(20, north=280)).notnull()


def test_tiles_that_overlap_must_agree():
    write("a.tif", GROUND, 10)
    write("b.tif", GROUND + 0.2 * NOISE, 10)
    np.testing.assert_allclose(read("*.tif"), GROUND)
    write("c.tif", GROUND + 20, 10)
    with pytest.raises(InputError, match=r"a\.tif and c\.tif overlap and disagree"):
        read("*.tif")
    np.testing.assert_allclose(read("*.tif", accept="tiles-disagree"), GROUND)


def test_tiles_of_classes_and_a_tile_that_is_all_code():
    found = read(quarters(TYPES), CELLS, classes="z")
    assert found.flag_values == np.unique(found).tolist()
    with pytest.warns(XlidarWarning, match="255"):
        found = read(quarters((EAST // 3).astype("uint8"), lambda part: 0 * part + 255))
    assert found.isnull().sum() == 225


# Bands


def test_named_bands_are_matched_whatever_their_order_and_spelling():
    write("a.tif", BANDS, 10, descriptions=["B04", "B08", "B8A", "B11"])
    write("b.tif", BANDS[::-1], 10, descriptions=["b11", "B8a", "B8", "b_4"])
    write("c.tif", BANDS, 10)
    labels = band_labels("s", "a.tif")
    assert labels == ["B04", "B08", "B8A", "B11"]
    for path in ("a.tif", "b.tif", "c.tif"):
        found = bands_at(ON_PIXELS, "s", path, labels)
        assert found.s_band.values.tolist() == labels
        np.testing.assert_allclose(found.transpose("s_band", ...), BANDS)
    np.testing.assert_allclose(
        bands_at(sites(5, north=295), "s", "a.tif", [1, 2, 3, 4])[0], BANDS[:, 0, 0]
    )
    with pytest.raises(InputError, match=r"B12, which b\.tif lacks"):
        bands_at(CELLS, "s", "b.tif", ["B04", "B08", "B8A", "B12"])
    with pytest.raises(InputError, match=r"3 bands, and c\.tif has 4"):
        bands_at(CELLS, "s", "c.tif", labels[:3])


@pytest.mark.parametrize("names", ["Band 1,Band 2,Band 3", "a,a,b", "a,,b", "x_1,x_2,x_3"])
def test_bands_without_names_of_their_own_are_numbered(names):
    assert band_labels("s", write("a.tif", BANDS[:3], 10, descriptions=names.split(","))) == [
        1,
        2,
        3,
    ]


def test_alpha_and_a_black_border_are_no_data():
    flown = NORTH > 100
    colours = [ColorInterp.gray, *[ColorInterp.undefined] * 3, ColorInterp.alpha]
    write("a.tif", np.array([*BANDS * flown, 65535 * flown], "uint16"), 10, colorinterp=colours)
    expected = np.where(flown, BANDS.astype("uint16"), np.nan).transpose(1, 2, 0)
    np.testing.assert_array_equal(bands_at(ON_PIXELS, "s", "a.tif"), expected)
    with pytest.warns(XlidarWarning, match="0 in every band"):
        found = bands_at(ON_PIXELS, "s", write("b.tif", (BANDS * flown).astype("uint16"), 10))
    np.testing.assert_array_equal(found, expected)


def test_a_near_infrared_band_that_gdal_calls_alpha_is_a_band():
    stored = (BANDS / 20).astype("uint8")
    with rasterio.open(write("a.tif", stored, 10)) as file:
        assert file.colorinterp[3] == ColorInterp.alpha
    np.testing.assert_array_equal(bands_at(ON_PIXELS, "s", "a.tif"), stored.transpose(1, 2, 0))


def test_bands_in_tiles():
    write("a.tif", BANDS[:2, :, :15], 10, descriptions=["red", "nir"])
    write("b.tif", BANDS[1::-1, :, 15:], 10, 150, descriptions=["nir", "red"])
    np.testing.assert_allclose(bands_at(ON_PIXELS, "s", ".").transpose("s_band", ...), BANDS[:2])


@pytest.mark.filterwarnings("ignore:.*lie outside")
def test_real_rasters_need_no_option(data_dir):
    paths = sorted((data_dir / "landscapes").glob("*/*.tif"))
    assert paths
    for path in paths:
        found = bands_at(grid(path), "s", path).transpose("s_band", ...)
        np.testing.assert_allclose(found, rioxarray.open_rasterio(path, masked=True), 1e-6)
