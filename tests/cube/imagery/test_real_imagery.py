"""The real landscapes, whose scenes are of several sensors, seasons and kinds of land."""

import itertools

import numpy as np
import pytest
import rasterio
from scipy.ndimage import uniform_filter

import xlidar
from xlidar.cube.imagery.comparison import disagreement
from xlidar.cube.imagery.names import MULTIPLES, Label

OPTICAL = ["B2", "B3", "B4", "B5", "B6", "B7", "B8", "B8A", "B11", "B12"]


def bands_in(data_dir, name):
    with rasterio.open(data_dir / "landscapes" / name / "imagery.tif") as file:
        return dict(zip(file.descriptions, file.read(), strict=True))


@pytest.mark.parametrize(
    ("name", "band", "resolution"),
    [
        ("serc", "ndvi", 10),
        ("dsny", "ndvi_sd", 10),
        ("finland_a", "VH_asc", 10),
        ("finland_b", "B5", 10),
        ("foster", "nir_2007", 30),
        ("thuringia", "B4", 25),
    ],
)
def test_on_its_own_pixels_a_band_is_itself_and_its_moving_average(
    data_dir, name, band, resolution
):
    path = data_dir / "landscapes" / name / "imagery.tif"
    found = xlidar.grid(path).lidarbhm.with_imagery(path, resolution=resolution)["imagery"]
    values = bands_in(data_dir, name)[band]
    np.testing.assert_allclose(found.sel(band=band), values, rtol=1e-6)
    size = MULTIPLES[1]
    known = uniform_filter(1.0 * ~np.isnan(values), size, mode="constant")
    total = uniform_filter(np.nan_to_num(values).astype(float), size, mode="constant")
    wider = found.sel(band=f"{band} x{size}").values
    tolerance = 0.02 if name == "thuringia" else 1e-5  # Web Mercator's pixels are not quite square
    np.testing.assert_allclose(
        wider[known > 0.3], total[known > 0.3] / known[known > 0.3], tolerance
    )


def test_only_thuringias_land_cover_is_classes(data_dir):
    labels = []
    for path in sorted(data_dir.glob("landscapes/*/imagery.tif")):
        labels += xlidar.grid(path).lidarbhm.with_imagery(path)["band"].values.tolist()
    shares = [each for each in labels if "=" in each and " x" not in each]
    assert shares == [f"worldcover={each}" for each in (10, 30, 40, 50, 60, 80)]


def test_an_offset_is_told_from_other_land_at_other_places(data_dir):
    rng = np.random.default_rng(0)
    forests = []
    for name in "finland_a", "finland_b", "thuringia":
        bands = bands_in(data_dir, name)
        values = np.column_stack([bands[each].ravel() for each in OPTICAL])
        forests.append(rng.choice(values, 400))
    cover = bands["worldcover"].ravel()
    forests.append(rng.choice(values[cover == 10], 400))
    others = [rng.choice(values[cover == each], 400) for each in (30, 40, 50, 80)]
    labels = [*map(Label, OPTICAL)]
    for fitted, target in itertools.product(forests, forests + others):
        assert disagreement(labels, fitted, target, are_paired=False) is None
    for fitted, target in itertools.permutations(forests, 2):
        assert "04.00" in disagreement(labels, fitted, target + 1000, are_paired=False)
        assert "04.00" in disagreement(labels, fitted + 1000, target, are_paired=False)
        assert disagreement(labels, fitted, target / 10_000, are_paired=False)


def test_an_offset_is_told_from_three_years_of_landsat(data_dir):
    bands = bands_in(data_dir, "foster")
    names = ["blue", "green", "red", "nir", "swir1", "swir2"]
    years = [
        np.column_stack([bands[f"{name}_{year}"].ravel() for name in names])
        for year in (2006, 2007, 2008)
    ]
    for first, second in itertools.permutations(years, 2):
        assert disagreement([*map(Label, names)], first, second, are_paired=True) is None
        assert disagreement([*map(Label, names)], first, second + 1000, are_paired=True)
