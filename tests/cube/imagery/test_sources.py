"""The ways in which one scene may be stored all give the same means."""

import numpy as np
import pandas as pd
import pyproj
import pytest
import rioxarray
import xarray as xr
from rasterio.transform import Affine
from synthetic_imagery import BANDS, PIXELS, SIDE, UTM, X, Y, means, save, scene, sites, slow_grid

from xlidar.cube.imagery.names import MULTIPLES, Label, band_in_path
from xlidar.errors import InputError, XlidarWarning

DAYS = pd.to_datetime(["2020-06-01T10:20", "2020-08-15T10:30"])
CORNERS = 10.0 * np.arange(120)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return save(tmp_path_factory.mktemp("imagery") / "scene.tif", scene())


@pytest.fixture(scope="module")
def expected(path):
    return means(path)


def narrowest(found):
    return found["band"].values[: found.sizes["band"] // len(MULTIPLES)].tolist()


def stackstac_like(values, bands, days=DAYS):
    """Floats (time, band, y, x), labelled by their corners."""
    coords = {"time": days, "band": list(bands), "y": Y + SIDE - CORNERS, "x": X + CORNERS}
    array = xr.DataArray(values.astype(float), coords, name="stackstac-2931a13e")
    place = {"crs": f"epsg:{UTM}", "transform": Affine(10, 0, X, 0, -10, Y + SIDE)}
    return array.assign_coords(epsg=UTM).assign_attrs(place, resolution=10.0).chunk((1, 1, 50, 50))


def odc_like(values, bands):
    """A variable (time, y, x) for each band, with its nodata among the attributes."""
    coords = {"time": DAYS, "y": Y + SIDE - CORNERS - 5, "x": X + CORNERS + 5}
    layers = zip(bands, values.swapaxes(0, 1), strict=True)
    variables = {band: (("time", "y", "x"), own, {"nodata": 0}) for band, own in layers}
    return xr.Dataset(variables, coords).rio.write_crs(UTM).chunk(time=1, y=64)


@pytest.mark.parametrize(
    "options",
    [{}, {"masked": True}, {"chunks": 50}, {"band_as_variable": True}, {"mask_and_scale": True}],
)
def test_rioxarray_gives_what_its_file_does(path, expected, options):
    xr.testing.assert_equal(means(rioxarray.open_rasterio(path, **options)), expected)


def test_selected_bands_keep_their_names(path, expected):
    array = rioxarray.open_rasterio(path)
    for chosen, names in ([3, 2], ["B8", "B4"]), (4, ["B11"]):
        found = means(array.sel(band=chosen))
        assert narrowest(found) == names
        xr.testing.assert_equal(found, expected.sel(band=found["band"]))
    assert narrowest(means((array.sel(band=3) / 2).rename("half"))) == ["half"]
    with pytest.raises(InputError, match="imagery is empty"):
        means(array.isel(band=[]))


@pytest.mark.parametrize("layout", ["stackstac", "its Dataset", "odc-stac"])
@pytest.mark.parametrize("at", [PIXELS, sites([100, 900, 503], [150, 333, 1000])])
def test_dates_become_bands_and_each_has_its_own_clouds(tmp_path, layout, at):
    classes = np.full((2, 1, 120, 120), 4, np.uint16)
    classes[1, :, 10:30, 50:70] = 9
    values = np.concatenate([[scene(), scene(seed=1)], classes], axis=1)
    names = [*BANDS, "SCL"]
    stack = odc_like(values, names) if layout == "odc-stac" else stackstac_like(values, names)
    found = means(stack.to_dataset("band") if layout == "its Dataset" else stack, at)
    assert found.sizes["band"] == 2 * len(BANDS) * len(MULTIPLES)
    for day, own in zip(DAYS.strftime("%Y-%m-%d"), values, strict=True):
        expected = means(save(tmp_path / f"{day}.tif", own, names), at)
        labels = [str(Label.parse(each)._replace(date=day)) for each in expected["band"].values]
        np.testing.assert_array_equal(found.sel(band=labels), expected)


def test_the_tiles_of_one_day_are_one_date(expected):
    halves = np.array([scene(), scene()], float)
    halves[0, :, :, 70:] = halves[1, :, :, :50] = np.nan
    days = pd.to_datetime(["2020-06-01T10:20:05", "2020-06-01T10:20:19"])
    xr.testing.assert_equal(means(stackstac_like(halves, BANDS, days)), expected)


@pytest.mark.parametrize(
    ("name", "band"),
    [
        ("T32UPB_20200601T102031_B04_10m.jp2", "B4"),
        ("T32UPB_20200601T102031_B8A_20m.jp2", "B8A"),
        ("LC08_L2SP_194025_20200601_20200824_02_T1_SR_B4.TIF", "B4"),
        ("LE07_L2SP_194025_20100601_20200824_02_T1_SR_B4.TIF", "B5"),
        ("LC08_L2SP_194025_20200601_20200824_02_T1_QA_PIXEL.TIF", "QA_PIXEL"),
        ("HLS.S30.T32UPB.2020153T102031.v2.0.B11.tif", "B11"),
        ("nir08.tif", "nir08"),
        ("s1a-iw-grd-vh-20200601.tiff", "vh"),
        ("ESA_WorldCover_10m_2021_v200_N48E009_Map.tif", "worldcover"),
        ("shredded_2020.tif", None),
    ],
)
def test_a_band_is_named_by_its_file(name, band):
    assert band_in_path(name)[0] == band


def test_a_product_has_each_band_averaged_on_its_finest_pixels(tmp_path):
    values = scene()
    coarse = values[:, ::2, ::2]
    classes = np.full((60, 60), 4, np.uint8)
    classes[10:20, 5:25] = 8
    stem = "T19TEK_20200601T102031"
    save(tmp_path / f"R10m/{stem}_B04_10m.tif", values[1], None)
    save(tmp_path / f"R10m/{stem}_TCI_10m.tif", values[:3].astype(np.uint8), None)
    for band, own in ("B04", coarse[0]), ("B11", coarse[3]), ("SCL", classes), ("AOT", coarse[0]):
        save(tmp_path / f"R20m/{stem}_{band}_20m.tif", own, None, step=20)
    found = means(tmp_path)
    assert narrowest(found) == ["B4", "B11"]
    red = np.where(np.kron(classes, np.ones((2, 2))) == 8, np.nan, values[1])
    infrared = np.where(classes == 8, np.nan, coarse[3])
    np.testing.assert_allclose(found.sel(band="B4"), slow_grid(red), rtol=1e-6)
    np.testing.assert_allclose(found.sel(band="B11"), slow_grid(infrared, step=20), rtol=1e-6)


def test_nameless_files_on_one_ground_are_bands_and_otherwise_tiles(tmp_path, expected):
    values = scene()
    bands = [save(tmp_path / f"{name}.tif", values[at], None) for at, name in enumerate("pq")]
    assert narrowest(means(bands)) == ["p", "q"]
    save(tmp_path / "tiles/west.tif", values[0, :, :60], None)
    save(tmp_path / "tiles/east.tif", values[0, :, 60:], None, left=600)
    np.testing.assert_array_equal(means(tmp_path / "tiles").sel(band="1"), expected.sel(band="B2"))


@pytest.mark.parametrize("overlap", [0, 15])
def test_tiles_have_no_seam_and_match_their_bands_by_name(tmp_path, expected, overlap):
    values = scene()
    save(tmp_path / "a.tif", values[:, :, : 60 + overlap])
    save(tmp_path / "b.tif", values[::-1, :, 60:], ["B11", "B08", "B04", "B02"], left=600)
    xr.testing.assert_equal(means(tmp_path), expected)
    xr.testing.assert_equal(means(str(tmp_path / "*.tif")), expected)


@pytest.mark.parametrize("overlap", [0, 300])
def test_tiles_may_lie_in_two_zones(tmp_path, overlap):
    def slope(east, north):
        return (2000 + 0.5 * (east - X) + 0.2 * (north - Y)).astype(np.float32)

    west = slope(*np.meshgrid(X + 5 + CORNERS[: 60 + overlap // 10], Y + SIDE - 5 - CORNERS))
    save(tmp_path / "a.tif", west, ["B8"])
    way = pyproj.Transformer.from_crs(UTM + 1, UTM, always_xy=True)
    left, top = way.transform(X + 300, Y + SIDE + 300, direction="INVERSE")
    steps = 5 + 10 * np.arange(180)
    east, north = way.transform(*np.meshgrid(left + steps, top - steps))
    values = np.where(east > X + 600, slope(east, north), np.nan)
    corner = Affine(10, 0, left, 0, -10, top)
    save(tmp_path / "b.tif", values, ["B8"], crs=UTM + 1, transform=corner)
    found = means(tmp_path).sel(band=["B8", f"B8 x{MULTIPLES[1]}"])[6:-6, 6:-6]
    truth = slope(found["x"], found["y"])
    assert abs(found - truth).max() < (0.7 if overlap else 3)


def test_a_second_scene_of_the_same_ground_only_fills_gaps_if_that_is_accepted(tmp_path):
    first, second = scene(), scene(seed=1) + 150
    first[:, :30] = 0
    paths = [save(tmp_path / "may.tif", first), save(tmp_path / "september.tif", second)]
    with pytest.raises(InputError, match=r"same bands over the same ground.*'tiles-disagree'"):
        means(paths)
    found = means(paths, accept="tiles-disagree").sel(band="B4")
    np.testing.assert_allclose(found, slow_grid(np.where(first, first, second)[1]), rtol=1e-6)


@pytest.mark.parametrize("overlap", [0, 15])
@pytest.mark.parametrize(("scale", "offset"), [(1, 1000), (1e-4, 0)])
def test_tiles_that_are_stored_otherwise_are_refused(tmp_path, overlap, scale, offset):
    values = scene().astype(np.float32)
    save(tmp_path / "a.tif", values[:, :, : 60 + overlap])
    save(tmp_path / "b.tif", scale * values[:, :, 60:] + offset, left=600)
    with pytest.raises(
        InputError, match=r"b\.tif seems to have another offset or scale than .*a\."
    ):
        means(tmp_path)
    assert means(tmp_path, accept="imagery-units").notnull().all()


def test_a_tile_that_states_its_offset_is_converted(tmp_path, expected):
    save(tmp_path / "a.tif", scene()[:, :, :70])
    save(tmp_path / "b.tif", scene()[:, :, 60:] + 1000, left=600, offsets=[-1000] * 4)
    xr.testing.assert_equal(means(tmp_path), expected)


def test_a_tile_of_forest_may_lie_beside_a_bare_one(tmp_path):
    save(tmp_path / "a.tif", scene(np.full((120, 60), 280)))
    save(tmp_path / "b.tif", scene(np.zeros((120, 60))), left=600)
    red = means(tmp_path).sel(band="B4")
    assert float(red[:, -1].mean() - red[:, 0].mean()) == pytest.approx(821, abs=10)


def test_a_tile_that_lacks_a_band_is_named(tmp_path):
    save(tmp_path / "a.tif", scene()[:, :, :60])
    save(tmp_path / "b.tif", scene()[:3, :, 60:], BANDS[:3], left=600)
    with pytest.warns(XlidarWarning, match=r"no B11 on the ground of .*b\.tif"):
        found = means(tmp_path)
    assert found.sel(band="B11")[:, -1].isnull().all()
    assert found.sel(band="B8").notnull().all()


def test_tiles_whose_bands_cannot_be_matched_are_refused(tmp_path):
    named = save(tmp_path / "a.tif", scene()[:, :, :60])
    four = save(tmp_path / "b.tif", scene()[:, :, 60:], None, left=600)
    three = save(tmp_path / "c.tif", scene()[:3, :, :60], None)
    with pytest.raises(InputError, match=r"those of .*b\.tif have none"):
        means([named, four])
    with pytest.raises(InputError, match=r"has 4 bands and .* has 3"):
        means([four, three])


def test_embeddings_fit_within_the_limit_and_a_year_of_scenes_does_not(tmp_path):
    values = np.random.default_rng(0).normal(size=(64, 120, 120)).astype(np.float32)
    path = save(tmp_path / "a.tif", values, [f"A{number:02}" for number in range(64)])
    assert means(path).sizes["band"] == 64 * len(MULTIPLES)
    year = stackstac_like(np.ones((1, 4, 120, 120)), BANDS, DAYS[:1]).isel(time=[0] * 365)
    with pytest.raises(InputError, match=r"the limit is 500\. Choose among them"):
        means(year.assign_coords(time=pd.date_range("2020", periods=365)))


def test_imagery_without_a_crs_takes_that_of_the_places(tmp_path, expected):
    with pytest.warns(XlidarWarning, match="has no CRS"):
        xr.testing.assert_equal(means(save(tmp_path / "a.tif", scene(), crs=None)), expected)


@pytest.mark.parametrize("at", [PIXELS, sites([100], [100])])
def test_imagery_that_misses_the_places_is_refused(tmp_path, at):
    with pytest.raises(InputError, match=r"does not reach the places\. .*far\.tif spans x 628000"):
        means(save(tmp_path / "far.tif", scene(), left=100_000), at)


@pytest.mark.parametrize("source", [np.ones((3, 3)), 5, None])
def test_what_is_no_imagery_is_refused(source):
    with pytest.raises(InputError, match="must be a path"):
        means(source)
