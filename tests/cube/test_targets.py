"""Targets that are not measured as the fit was, or are unlike anything fitted."""

import dask
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from synthetic_estate import EDGES, SOUTH, WEST, fitted, said, scanned, stands, survey

import xlidar
from xlidar.cube.units import conversion
from xlidar.errors import InputError, XlidarWarning

TOPS = [9, 16, 23]


@pytest.fixture(scope="module", params=["joint", "factors"])
def fit(request):
    return fitted(survey(), request.param, covariates="elevation")


def means(fit, target):
    return fit.predict(target)["agb_mean"].values


def scaled(target, factor):
    return target.assign(signal=target["signal"] * factor)


@pytest.mark.parametrize(
    "change",
    [
        lambda ds: scaled(ds, 100),
        lambda ds: scaled(ds, 1 / 4),
        lambda ds: scaled(ds, xr.DataArray([1, 100, 25], dims="space")),
        lambda ds: ds.isel(height=slice(None, None, -1)),
        lambda ds: stands(TOPS, np.arange(0.0, 41, 2)),
        lambda ds: stands(TOPS, np.arange(0.0, 61, 4)),
        lambda ds: scaled(stands(TOPS, np.arange(0.0, 51, 0.5)), 2),
        lambda ds: stands(TOPS, np.r_[0, 2, EDGES[1:]]).pipe(
            scaled, xr.Variable("height", [0.5] * 2 + [0.25] * 9)
        ),
        lambda ds: ds.assign(elevation=(ds["elevation"] / 0.3048).assign_attrs(units="Feet")),
        lambda ds: ds.assign_coords(height=(ds["height"] * 100).assign_attrs(units="cm")),
    ],
    ids=[
        "percent",
        "density",
        "mixed",
        "descending",
        "narrower",
        "more",
        "all",
        "uneven",
        "feet",
        "cm",
    ],
)
def test_what_converts_exactly_is_converted_in_silence(fit, change):
    assert_allclose(means(fit, change(stands(TOPS))), means(fit, stands(TOPS)), rtol=1e-9)


def test_counts_are_shares_of_their_own_total(fit):
    counts = scaled(stands(TOPS), xr.DataArray([50, 800, 3000], dims="space"))
    counts["signal"] = counts["signal"].round().astype(int)
    shares = scaled(counts, 1 / counts["signal"].sum("height"))
    assert_allclose(means(fit, counts), means(fit, shares))


def test_profiles_of_unknown_scale_are_refused_and_empty_ones_are_no_lidar(fit):
    target = stands(TOPS)
    odd = scaled(target, xr.Variable("space", [0, 37.3, 1]))
    with pytest.raises(InputError, match=r"sums to 37.3.*accept='profile-totals'"):
        fit.predict(odd)
    with pytest.warns(XlidarWarning, match=r"1 profile\(s\) of signal are all zero"):
        found = fit.predict(odd, accept="profile-totals")
    assert found.attrs["accepted"] == "profile-totals"
    expected = means(fit, scaled(target, xr.Variable("space", [np.nan, 1, 1])))
    assert_allclose(found["agb_mean"], expected)


def test_what_is_accepted_reaches_the_tasks_of_a_lazy_map(fit):
    odd = scaled(scanned(16), 37.3)
    with pytest.raises(InputError, match=r"sums to 37.3"):
        fit.predict(odd).compute()
    lazy = fit.predict(odd, accept="profile-totals")
    assert_allclose(lazy["agb_mean"], means(fit, scanned(16)), rtol=1e-5)


@pytest.mark.parametrize("top", [16, 50, 70])
def test_energy_above_the_fits_bins_counts_in_the_top_one(fit, top):
    fine = stands([top], np.arange(0.0, 81, 4))
    expected = fine["signal"].values[0, :10].copy()
    expected[-1] = fine["signal"].values[0, 9:].sum()
    cut = fine.isel(height=slice(10)).assign(above_top=fine["signal"][:, 10:].sum("height"))
    for target in fine, cut:
        read = said(lambda target=target: fit._data.target(target).read())[0]
        assert_allclose(read[1].signal[0], expected, atol=1e-12)


def test_a_stand_wholly_above_the_bins_is_no_lighter_than_the_tallest_plots():
    fit = fitted(survey())
    above = scaled(stands([16]), 0).assign(above_top=("space", [1.0]))
    with pytest.warns(XlidarWarning, match="unlike anything fitted"):
        assert means(fit, above) > means(fit, stands([25]))


@pytest.mark.parametrize("kept", [slice(1, None, 3), slice(5), [0, 4, 5]])
def test_some_of_the_fits_bins_are_a_profile_with_gaps(fit, kept):
    some = stands(TOPS).isel(height=kept)
    assert_allclose(means(fit, some), means(fit, some.reindex(height=EDGES[1:] - 2)))


@pytest.mark.parametrize(
    ("target", "message"),
    [
        (stands(TOPS, np.arange(0.0, 37, 12)), "bins are wider"),
        (stands(TOPS, np.arange(0.0, 41, 8)), "heights that the fit lacks"),
        (stands(TOPS, np.arange(0.0, 41, 2.5)), "heights that the fit lacks"),
        (scaled(stands(TOPS), 731).isel(height=slice(3)), "cannot be rescaled"),
        (stands(TOPS).rename(signal="profile"), r"rename\({'profile': 'signal'}\)"),
        (stands(TOPS).rename(signal="profile", height="z"), "'profile' over z"),
        (stands(TOPS).assign_coords(height=EDGES[:0:-1] - 2), "upside down"),
        (stands([3]).assign_coords(height=EDGES[:0:-1] - 2), "upside down"),
        (stands([8]).pipe(lambda ds: ds.assign(signal=ds["signal"].variable[:, ::-1])), "upside"),
        (stands(TOPS).assign(elevation=("space", [1200.0] * 3)), "other units"),
        (scaled(stands(TOPS), 0.6), "sums to 0.6"),
        (stands(TOPS).lidarbhm.macarthur_horn(), "given in 'm2 m-3'"),
        (stands(TOPS).assign(elevation=("space", [1, 2, 3], {"units": "hPa"})), "given in 'hPa'"),
    ],
)
def test_the_rest_is_refused_with_the_fix(fit, target, message):
    with pytest.raises(InputError, match=message):
        fit.predict(target)


@pytest.mark.parametrize(
    ("given", "fitted", "value", "expected"),
    [
        ("rad", "degrees", np.pi, 180),
        ("kg m-2", "Mg/ha", 1, 10),
        ("Mg ha-1", "t per hectare", 1, 1),
        ("degF", "K", 212, 373.15),
        ("0.1 m", "km", 5000, 0.5),
        ("%", "1", 50, 0.5),
    ],
)
def test_units(given, fitted, value, expected):
    factor, offset = conversion("it", given, fitted)
    assert factor * value + offset == pytest.approx(expected)


@pytest.mark.parametrize(
    ("target", "message"),
    [
        (
            stands([35]),
            "100% of the 1 place.* unlike anything fitted, mostly in (canopy|mean) height",
        ),
        (stands([16] * 95 + [38] * 5), "5% of the 100 place"),
        (stands([45]).pipe(lambda ds: scaled(ds, 1 / ds["signal"].sum())), "unlike anything"),
        (stands(TOPS).assign(elevation=("space", [1200.0] * 3, {"units": "m"})), "elevation from"),
        (stands(TOPS).assign(elevation=("space", [650.0] * 3)), "elevation from 3"),
    ],
)
def test_novel_places_are_reported_with_their_share(fit, target, message):
    with pytest.warns(XlidarWarning, match=message):
        fit.predict(target)


def test_a_covariate_in_radians_hides_inside_the_range_of_degrees():
    slope = np.linspace(0, 40, 60)
    fit = fitted(survey().assign(slope=("space", slope)), covariates="slope")
    with pytest.raises(InputError, match="slope seems to be in other units"):
        fit.predict(survey(seed=1).assign(slope=("space", np.radians(slope))))


def on_a_slope(grid):
    """From 0 m up, so that in feet a third of it is still within the range in metres."""
    return (0.5 * (grid["x"] - WEST) + 0 * grid["y"]).drop_attrs()


def test_unlabelled_feet_show_at_the_plots_before_any_tile_is_written(tmp_path):
    cube, grid = survey(), scanned(16)
    fit = fitted(cube.assign(elevation=on_a_slope(cube)), covariates="elevation")
    metres = grid.assign(elevation=on_a_slope(grid).chunk(10))
    feet = metres.assign(elevation=metres["elevation"] / 0.3048)
    assert fit.predict(metres)["agb_mean"].notnull().all()
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("something was computed")):
        lazy = fit.predict(feet)
    with pytest.raises(InputError, match=r"At the plots it is 3\.\d+ times"):
        lazy.lidarbhm.to_zarr(tmp_path / "map.zarr", progress=False)
    assert xr.open_zarr(tmp_path / "map.zarr")["agb_mean"].isnull().all()
    with pytest.raises(InputError, match="accept='covariate-units'"):
        fit.aggregate(feet.assign(all=1), "all", draws=2)


def test_the_fits_own_raster_is_in_its_units_whatever_the_target_holds():
    pixels = xlidar.grid((WEST, SOUTH, WEST + 900, SOUTH + 600), crs=32619)
    greenness = xr.where(pixels["x"] < WEST + 700, 0.8, 0.25) + 1e-4 * (pixels["y"] - SOUTH)
    greenness = greenness.rio.write_crs(32619)
    fit = fitted(survey().lidarbhm.with_covariates(ndvi=greenness), covariates="ndvi")
    clearing = pixels.sel(x=slice(WEST + 750, None)).lidarbhm.with_covariates(ndvi=greenness)
    with pytest.warns(XlidarWarning, match="mostly in ndvi"):
        assert fit.predict(clearing).compute()["agb_mean"].notnull().all()


def test_a_code_in_a_targets_covariate_is_no_value(fit):
    target = stands(TOPS)
    target["elevation"][0] = -9999
    with pytest.warns(XlidarWarning, match="-9999, which is a code"):
        found = means(fit, target)
    assert_allclose(found, np.append(np.nan, means(fit, stands(TOPS))[1:]))


def test_plots_from_the_same_forest_raise_no_alarm(fit):
    others = survey(400, seed=1)
    novelty = fit.predict(others, support=True)["novelty"]
    assert (novelty > 1).mean() < 0.05
    fit.predict(others.isel(space=int(novelty.argmax("space"))))


def test_a_grid_is_converted_lazily(fit):
    grid = scanned(16)
    other = scaled(grid, 100).assign(elevation=(grid["elevation"] / 1e3).assign_attrs(units="km"))
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("something was computed")):
        lazy = fit.predict(other, support=True)
    assert_allclose(lazy["agb_mean"], means(fit, grid), rtol=1e-5)


def test_a_loaded_fit_knows_its_units(fit, tmp_path):
    fit.save(tmp_path / "fit")
    target = stands(TOPS)
    feet = target.assign(elevation=(target["elevation"] / 0.3048).assign_attrs(units="ft"))
    assert_allclose(means(xlidar.load(tmp_path / "fit"), scaled(feet, 100)), means(fit, target))


@pytest.mark.parametrize(
    "change",
    [lambda bands: bands / 10_000, lambda bands: bands + 1000, lambda bands: bands[..., ::-1]],
    ids=["reflectance", "offset", "reversed"],
)
def test_a_second_signal_on_another_scale_is_refused(change):
    def with_image(ds, change=lambda bands: bands):
        brightness = 1 + (ds["x"] - WEST + 0 * ds["y"]) / 3000
        bands = (brightness * xr.Variable("band", [350.0, 3000, 650])).transpose(*ds["y"].dims, ...)
        return ds.assign(image=(bands.dims, change(bands.values)))

    fit = fitted(with_image(survey()), signal=["signal", "image"], accept="degrees")
    assert fit.predict(with_image(scanned(16))).compute().attrs["accepted"] == "degrees"
    with pytest.raises(InputError, match="image at band 0 seems to be in other units"):
        fit.predict(with_image(scanned(16), change))


def test_a_code_that_fills_a_rasters_gaps_is_no_value(fit):
    target = stands(TOPS)
    target["elevation"].attrs["xlidar_source"] = "another raster"
    target["elevation"][0] = -9999
    with pytest.warns(XlidarWarning, match="-9999, which is a code"):
        assert np.isnan(means(fit, target)[0])


def test_energy_above_the_bins_is_left_out_of_profiles_that_are_no_shares():
    brightness = xr.Variable("space", np.linspace(1, 5, 60))
    fit = fitted(scaled(survey(), brightness))
    with pytest.warns(XlidarWarning, match="above the fit's top bin, which is left out"):
        fit.predict(stands([50], np.arange(0.0, 61, 4)))
