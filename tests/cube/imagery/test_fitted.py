"""A target's imagery beside a fit's."""

import numpy as np
import pytest
import rioxarray
import xarray as xr
from synthetic_imagery import BANDS, PIXELS, UTM, X, Y, biomass, save, scene, sites, slow_means

import xlidar
from xlidar.cube.imagery.fitted import FittedImagery
from xlidar.cube.training import read_cube
from xlidar.errors import InputError

pytestmark = pytest.mark.filterwarnings("ignore:.*(unlike|beyond|outside|far from).*")

EAST, NORTH = np.random.default_rng(2).uniform(30, 1170, (2, 150))
BESIDE = xlidar.grid((X + 1200, Y, X + 2400, Y + 1200), resolution=25, crs=UTM)
FIT = {"signal": None, "covariates": "imagery", "method": "laplace", "seed": 0, "progress": False}


def plots(agb):
    noise = np.random.default_rng(3).normal(0, 8, len(EAST))
    values = (slow_means(agb, EAST, NORTH, 25) + noise).clip(1)
    return sites(EAST, NORTH).assign(agb=("space", values))


def on(places, source, **options):
    return places.lidarbhm.with_imagery(source, **{"resolution": 25} | options)


def mapped(fit, target, **options):
    return fit.predict(target, **options)["agb_mean"].values


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return save(tmp_path_factory.mktemp("imagery") / "scene.tif", scene())


@pytest.fixture(scope="module")
def fit(path):
    return on(plots(biomass()), path).lidarbhm.fit(**FIT)


def test_bands_are_matched_whatever_their_order_spelling_and_dimension(fit, path, tmp_path):
    expected = mapped(fit, on(PIXELS, path))
    truth = slow_means(biomass(), *np.meshgrid(PIXELS.x - X, PIXELS.y - Y), 25)
    assert np.sqrt(np.mean((expected - truth) ** 2)) < 10
    values = np.array([*scene()[::-1], scene()[0]])
    other = save(tmp_path / "a.tif", values, ["B11", "B08", "SR_B4", "b2", "B3"])
    target = on(PIXELS.assign_coords(band=[1, 2]), other).transpose("imagery_band", "x", "y", ...)
    np.testing.assert_array_equal(mapped(fit, target), expected)


def test_a_stored_fit_remembers_its_resolution(fit, path, tmp_path):
    fit.save(tmp_path / "fit.zarr")
    stored = xlidar.load(tmp_path / "fit.zarr")
    with pytest.raises(InputError, match=r"squares of 15 m, and the fit's over 25.*resolution=25"):
        stored.predict(PIXELS.lidarbhm.with_imagery(path))
    assert np.isfinite(mapped(stored, on(PIXELS, path, resolution=20))).all()
    accepted = on(PIXELS, path, resolution=15, accept="imagery-resolution")
    assert np.isfinite(mapped(stored, accepted)).all()


def test_a_target_that_lacks_the_imagery_or_a_band_is_refused(fit, tmp_path):
    with pytest.raises(InputError, match=r"with_imagery\(source, resolution=25\)"):
        fit.predict(PIXELS)
    fewer = save(tmp_path / "a.tif", scene()[:3], BANDS[:3])
    with pytest.raises(InputError, match=r"lacks B11, which the fit uses\. It has B2, B4, B8\."):
        fit.predict(on(PIXELS, fewer))


@pytest.mark.parametrize("places", [PIXELS, BESIDE, sites(EAST, NORTH), sites(EAST + 1200, NORTH)])
@pytest.mark.parametrize(
    ("scale", "offset", "said"),
    [(1, 1000, "baseline 04.00"), (1e-4, 0, "ten-thousandths"), (1 / 0.275, 7273, "Landsat")],
)
def test_another_offset_or_scale_is_refused(fit, tmp_path, places, scale, offset, said):
    values = np.tile(scale * scene(seed=1).astype(np.float32) + offset, 2)
    with pytest.raises(InputError, match=f"another offset or scale.*{said}.*'imagery-units'"):
        mapped(fit, on(places, save(tmp_path / "a.tif", values)))


def test_imagery_that_was_changed_afterwards_is_judged_by_its_values(fit, path):
    target = on(PIXELS, path)
    target["imagery"] = target["imagery"].copy(data=target["imagery"].data + 1000)
    with pytest.raises(InputError, match="another offset"):
        mapped(fit, target)
    assert np.isfinite(mapped(fit, target, accept="imagery-units")).all()


@pytest.mark.parametrize("places", [PIXELS, BESIDE])
@pytest.mark.parametrize("agb", [0, 290])
def test_other_land_cover_and_real_change_raise_no_alarm(fit, tmp_path, places, agb):
    path = save(tmp_path / "a.tif", scene(np.full((120, 240), agb), seed=1))
    assert mapped(fit, on(places, path)).mean() == pytest.approx(agb, abs=30)


def test_nameless_bands_in_another_order_are_refused(tmp_path):
    fit = on(plots(biomass()), save(tmp_path / "a.tif", scene(), None)).lidarbhm.fit(**FIT)
    with pytest.raises(InputError, match="matched by their order"):
        mapped(fit, on(PIXELS, save(tmp_path / "b.tif", scene()[[0, 2, 1, 3]], None)))


def test_a_lazy_array_that_is_all_cloud_is_refused_when_it_is_mapped(fit, tmp_path):
    values = np.array([*scene(), np.full((120, 120), 9)], np.uint16)
    array = rioxarray.open_rasterio(save(tmp_path / "a.tif", values, [*BANDS, "SCL"]), chunks=64)
    with pytest.raises(InputError, match="all cloud or no data"):
        mapped(fit, on(PIXELS, array))


def test_classes_that_one_side_lacks_are_zero_or_unknown(tmp_path):
    def with_cover(places, name, classes):
        cover = np.repeat(classes, 40) * np.ones((120, 1))
        values = np.array([scene()[1], cover], np.uint16)
        return on(places, save(tmp_path / name, values, ["B4", "worldcover"]))

    fitted = with_cover(plots(biomass()), "a.tif", [10, 30, 40])
    (imagery,) = FittedImagery.all_in(read_cube(fitted, signal=None, covariates="imagery").schema)
    target = with_cover(PIXELS, "b.tif", [10, 40, 80])
    labels = [*map(str, imagery.labels)]
    found = xr.DataArray(imagery.read(target).values[0], {"x": PIXELS.x, "band": labels})
    shares = found.sel(band=["worldcover=10", "worldcover=30", "worldcover=40"])
    np.testing.assert_array_equal(shares[[5, 24, 40]], [[1, 0, 0], [0, 0, 1], [np.nan] * 3])
    assert found.sel(band="B4").notnull().all()
    assert np.isfinite(mapped(fitted.lidarbhm.fit(**FIT), target)).all()


def test_change_is_mapped_from_dated_imagery(path, tmp_path):
    later = np.where(np.arange(120) < 40, 0, biomass())
    images = {2020: path, 2023: save(tmp_path / "later.tif", scene(later, seed=1))}
    visits = [plots(biomass()).assign(year=2020), plots(later).assign(year=2023)]
    visits = xr.concat(visits, "space", data_vars="all")
    fit = on(visits, images, time="year").lidarbhm.fit(time="year", **FIT)
    before, after = (on(PIXELS.assign(year=year), images, time="year") for year in images)
    change = fit.change(before, after)["agb_change_mean"].values
    assert change[:, :14].mean() == pytest.approx(-biomass()[:, :35].mean(), abs=15)
    assert change[:, 20:].mean() == pytest.approx(0, abs=10)
    with pytest.raises(InputError, match="chosen for another date"):
        fit.change(before, before.assign(year=2023))
