"""Imagery of several dates, of which each place takes the nearest."""

import numpy as np
import pandas as pd
import pytest
import rioxarray
import xarray as xr
from synthetic_imagery import BANDS, PIXELS, biomass, means, save, scene, sites

from xlidar.errors import InputError, XlidarWarning

DATED = PIXELS.assign_coords(year=2023)


@pytest.fixture(scope="module")
def images(tmp_path_factory):
    folder = tmp_path_factory.mktemp("dates")
    cut = np.where(np.arange(120) < 60, 0, biomass())
    later = save(folder / "2023.tif", scene(cut, seed=1)[::-1], BANDS[::-1])
    return {2023: later, 2020: save(folder / "2020.tif", scene())}


@pytest.fixture(scope="module")
def each_year(images):
    first = means(images[2020])
    return {2020: first.values, 2023: means(images[2023]).sel(band=first["band"]).values}


@pytest.mark.parametrize(
    "dates",
    [
        [2019, 2021, 2022, 2024],
        [2020.1, 2021.9, 2022.1, 2023.9],
        pd.to_datetime(["2020-01-01", "2021-11-30", "2022-02-01", "2023-07-01"]),
    ],
)
def test_a_site_takes_the_nearest_image_and_a_bare_year_is_its_middle(images, each_year, dates):
    places = sites([12.5] * 4, [1187.5] * 4).assign_coords(year=("space", dates))
    expected = [each_year[year][0, 0] for year in (2020, 2020, 2023, 2023)]
    np.testing.assert_array_equal(means(images, places, time="year"), expected)


@pytest.mark.parametrize("is_lazy", [False, True])
def test_a_grid_has_one_date_or_one_for_each_pixel(images, each_year, is_lazy):
    if is_lazy:
        images = {year: rioxarray.open_rasterio(path, chunks=50) for year, path in images.items()}
    np.testing.assert_array_equal(means(images, DATED, time="year"), each_year[2023])
    years = np.random.default_rng(0).choice([2020, 2023, np.nan], (48, 48))
    mixed = PIXELS.assign(year=xr.DataArray(years, dims=("y", "x")).chunk(20))
    expected = np.select(
        [years[..., None] == year for year in each_year], [*each_year.values()], np.nan
    )
    np.testing.assert_array_equal(means(images, mixed, time="year"), expected)


def test_dates_may_have_a_dimension_of_their_own(images, each_year):
    found = means(images, PIXELS.assign_coords(year=[2020, 2023]), time="year")
    assert found.dims == ("year", "y", "x", "band")
    np.testing.assert_array_equal(found, [*each_year.values()])
    site = sites([12.5], [1187.5]).assign_coords(year=[2020, 2023])
    np.testing.assert_array_equal(means(images, site, time="year")[:, 0], found[:, 0, 0])


def stack(images, days):
    arrays = [rioxarray.open_rasterio(images[2020]), rioxarray.open_rasterio(images[2023])]
    arrays[1] = arrays[1][::-1].assign_coords(band=arrays[0]["band"])
    both = xr.concat(arrays, pd.DatetimeIndex(days, name="time"))
    return both.assign_coords(band=list(BANDS))


def test_an_array_of_dates_stands_for_a_mapping(images, each_year):
    found = means(stack(images, ["2020-07-01", "2023-07-01"]), DATED, time="year")
    np.testing.assert_array_equal(found, each_year[2023])


def test_the_seasons_of_each_year_are_matched_by_their_order(images, each_year):
    years = {
        year: stack(images, [f"{year}-09-0{year % 7 + 1}", f"{year}-05-01"]) for year in images
    }
    found = means(years, DATED, time="year")
    np.testing.assert_array_equal(found.sel(band="B4 date 1"), each_year[2023][..., 1])
    np.testing.assert_array_equal(found.sel(band="B4 date 2"), each_year[2020][..., 1])


@pytest.mark.parametrize("at", [DATED, sites(*np.mgrid[50:1200:200, 50:1200:200].reshape(2, -1))])
def test_an_offset_between_dates_is_refused_and_a_clear_cut_is_not(images, tmp_path, at):
    at = at.assign_coords(year=2023)
    shifted = images | {2023: save(tmp_path / "a.tif", scene(seed=1) + 1000)}
    with pytest.raises(InputError, match=r"of 2023 seems to have another offset.*of 2020"):
        means(shifted, at, time="year")
    felled = images | {2023: save(tmp_path / "b.tif", scene(0 * biomass()))}
    assert float(means(felled, at, time="year").sel(band="B4").mean()) == pytest.approx(1100, 0.01)


def test_every_date_needs_every_band(images, tmp_path):
    fewer = images | {2023: save(tmp_path / "a.tif", scene()[:3], BANDS[:3])}
    with pytest.raises(InputError, match="imagery of 2023 lacks B11, which the imagery of 2020"):
        means(fewer, DATED, time="year")


def test_dates_must_be_usable(images):
    with pytest.raises(InputError, match="as in time='year'"):
        means(images)
    with pytest.raises(InputError, match=r"assign_coords\(year=2020\)"):
        means(images, time="year")
    with pytest.raises(InputError, match="B4 is not a date"):
        means({"B4": images[2020]}, DATED, time="year")
    with pytest.raises(InputError, match="has 3, which is no calendar year"):
        means(images, PIXELS.assign_coords(year=3), time="year")
    with pytest.warns(XlidarWarning, match=r"7\.0 years from the nearest image"):
        means(images, PIXELS.assign_coords(year=2030), time="year")
