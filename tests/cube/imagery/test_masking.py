"""What is left out before averaging, and bands of classes."""

import numpy as np
import pytest
import rioxarray
from synthetic_imagery import BANDS, PIXELS, means, save, scene, sites, slow_grid

from xlidar.cube.imagery.names import MULTIPLES
from xlidar.errors import InputError, XlidarWarning

PATCH = np.zeros((120, 120), bool)
PATCH[31:62, 43:90] = True
CLEAR_LANDSAT = 21824


def assert_patch_is_left_out(found, values, *, is_hidden=True):
    expected = slow_grid(np.where(PATCH & is_hidden, np.nan, values))
    np.testing.assert_allclose(found, expected, rtol=1e-6)


def cover():
    blocks = np.random.default_rng(0).choice([10, 30, 40, 80], (12, 12))
    return np.kron(blocks, np.ones((10, 10), int))


@pytest.mark.parametrize(
    ("name", "clear", "flag", "is_hidden"),
    [
        *(
            ("SCL", 4, flag, flag not in (2, 5, 6, 7))
            for flag in (0, 1, 2, 3, 5, 6, 7, 8, 9, 10, 11)
        ),
        *(("QA_PIXEL", CLEAR_LANDSAT, CLEAR_LANDSAT | 1 << bit, bit < 5) for bit in range(8)),
        ("Fmask", 64, 66, True),
        ("QA60", 0, 1024, True),
    ],
)
def test_a_quality_band_masks_and_is_no_band(tmp_path, name, clear, flag, is_hidden):
    red = scene()[1]
    values = np.array([red, np.where(PATCH, flag, clear)], np.uint16)
    found = means(save(tmp_path / "a.tif", values, ["B4", name]))
    assert found.sizes["band"] == len(MULTIPLES)
    assert_patch_is_left_out(found.sel(band="B4"), red, is_hidden=is_hidden)


def test_clouds_spare_radar_and_terrain_and_follow_a_chosen_band(tmp_path):
    values = np.array([*scene()[:3], np.where(PATCH, 9, 4)], np.float32)
    path = save(tmp_path / "a.tif", values, ["B2", "VV", "elevation", "SCL"])
    found = means(path)
    assert_patch_is_left_out(found.sel(band="VV"), values[1], is_hidden=False)
    assert_patch_is_left_out(found.sel(band="elevation"), values[2], is_hidden=False)
    assert_patch_is_left_out(means(f"{path}:B2").sel(band="B2"), values[0])


def test_a_coarse_pixel_with_any_cloud_in_it_is_left_out(tmp_path):
    coarse = scene()[0, ::6, ::6]
    save(tmp_path / "a_B01.tif", coarse, None, step=60)
    save(tmp_path / "a_SCL.tif", np.where(PATCH, 9, 4).astype(np.uint8), None)
    is_clouded = PATCH.reshape(20, 6, 20, 6).any(axis=(1, 3))
    expected = slow_grid(np.where(is_clouded, np.nan, coarse), step=60)
    np.testing.assert_allclose(means(tmp_path).sel(band="B1"), expected, rtol=1e-6)


def test_each_scene_has_its_own_clouds_and_fills_the_other(tmp_path):
    red = scene()[1]
    for day, clouds in ("0601", PATCH), ("0606", ~PATCH):
        stem = f"LC08_L2SP_194025_2020{day}_02_T1"
        save(tmp_path / f"{stem}_SR_B4.TIF", np.where(clouds, 9000, red).astype(np.uint16), None)
        flags = np.where(clouds, CLEAR_LANDSAT | 8, CLEAR_LANDSAT).astype(np.uint16)
        save(tmp_path / f"{stem}_QA_PIXEL.TIF", flags, None)
        save(tmp_path / f"{stem}_QA_RADSAT.TIF", flags, None)
    found = means(tmp_path)
    assert found.sizes["band"] == len(MULTIPLES)
    assert_patch_is_left_out(found.sel(band="B4"), red, is_hidden=False)


def test_a_quality_file_of_another_name_goes_with_the_bands_on_its_ground(tmp_path):
    stack = save(tmp_path / "stack.tif", scene())
    flags = save(tmp_path / "masks/SCL.tif", np.where(PATCH, 9, 4).astype(np.uint8), None)
    assert_patch_is_left_out(means([stack, flags]).sel(band="B4"), scene()[1])
    arrays = [rioxarray.open_rasterio(each, chunks=50) for each in (stack, flags)]
    assert_patch_is_left_out(means(arrays).sel(band="B4"), scene()[1])
    with pytest.raises(InputError, match="not clear of which scene"):
        means([stack, flags, save(tmp_path / "other.tif", scene())])
    with pytest.raises(InputError, match="no bands but quality bands"):
        means(flags)


@pytest.mark.parametrize(
    ("names", "dtype", "zeroed", "is_hidden"),
    [
        (BANDS, np.uint16, [1], True),
        (BANDS, np.float32, [1], False),
        (BANDS, np.float32, [0, 1, 2, 3], True),
        (None, np.uint16, [1], False),
        (None, np.uint16, [0, 1, 2, 3], True),
        (["cover", "height", "gaps", "stems"], np.uint16, [0, 1, 2, 3], False),
    ],
)
def test_zero_is_no_data_only_in_a_satellites_bands(tmp_path, names, dtype, zeroed, is_hidden):
    values = scene().astype(dtype)
    values[zeroed] *= ~PATCH
    found = means(save(tmp_path / "a.tif", values, names))
    assert_patch_is_left_out(found[..., 1], values[1], is_hidden=is_hidden)


@pytest.mark.parametrize("options", [None, {}, {"mask_and_scale": True}, {"masked": True}])
def test_a_stated_scale_is_applied_once_and_after_the_zeros_are_masked(tmp_path, options):
    values = (scene() + 1000) * ~PATCH
    path = save(tmp_path / "a.tif", values, scales=[1e-4] * 4, offsets=[-0.1] * 4)
    found = means(path if options is None else rioxarray.open_rasterio(path, **options))
    expected = slow_grid(np.where(PATCH, np.nan, scene()[1] / 1e4))
    np.testing.assert_allclose(found.sel(band="B4"), expected, rtol=1e-5)


def test_nodata_and_undeclared_codes_are_left_out(tmp_path):
    red = scene()[1].astype(np.float32)
    declared = save(tmp_path / "a.tif", np.where(PATCH, 7, red), ["B4"], nodata=7)
    assert_patch_is_left_out(means(declared).sel(band="B4"), red)
    with pytest.warns(XlidarWarning, match="holds -9999"):
        found = means(save(tmp_path / "b.tif", np.where(PATCH, -9999, red), ["B4"]))
    assert_patch_is_left_out(found.sel(band="B4"), red)


@pytest.mark.parametrize("at", [PIXELS, sites([100, 500], [100, 500])])
def test_imagery_that_is_all_cloud_is_refused_though_its_terrain_is_known(tmp_path, at):
    values = np.array([*scene()[:2], np.full((120, 120), 9)], np.uint16)
    with pytest.raises(InputError, match="all cloud or no data"):
        means(save(tmp_path / "a.tif", values, ["B2", "elevation", "SCL"]), at)


def test_one_small_gap_in_the_clouds_is_enough(tmp_path):
    flags = np.full((120, 120), 9, np.uint16)
    flags[3:5, 3:5] = 4
    found = means(save(tmp_path / "a.tif", np.array([scene()[1], flags]), ["B4", "SCL"]))
    assert found.sel(band="B4").notnull().sum() == 1


@pytest.mark.parametrize("name", ["worldcover", "kind"])
def test_classes_become_shares(tmp_path, name):
    values = np.array([scene()[1], np.where(PATCH, np.nan, cover())], np.float32)
    found = means(save(tmp_path / "a.tif", values, ["B4", name]))
    labels = [f"{name}={each}" for each in (10, 30, 40, 80)]
    assert found["band"].values[:5].tolist() == ["B4", *labels]
    assert_patch_is_left_out(found.sel(band=f"{name}=30"), cover() == 30)
    wider = found.sel(band=[f"{label} x{MULTIPLES[1]}" for label in labels])
    total = wider.sum("band", skipna=False).values
    np.testing.assert_allclose(total[~np.isnan(total)], 1, rtol=1e-6)


def test_a_lazy_band_has_classes_by_its_name_its_bytes_or_its_flags(tmp_path):
    path = save(tmp_path / "a.tif", cover().astype(np.float32), ["kind"])
    lazy = rioxarray.open_rasterio(path, chunks=50)
    flagged = lazy.assign_attrs(flag_values=[10, 30, 40, 80])
    for array in lazy.rename("landcover"), lazy.astype(np.uint8), flagged:
        np.testing.assert_array_equal(means(array), means(path))


def test_a_few_levels_of_brightness_are_no_classes(tmp_path):
    found = means(save(tmp_path / "a.tif", (40 * cover()).astype(np.uint16), None))
    assert_patch_is_left_out(found.sel(band="1"), 40 * cover(), is_hidden=False)
