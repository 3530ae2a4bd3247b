"""What a release stored opens whole, and gives what it gave then."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from kept_fits import FORMATS, STANDS, opened, results

import xlidar
from xlidar.io import saved_fits

pytestmark = pytest.mark.filterwarnings("ignore::xlidar.XlidarWarning")


@pytest.mark.parametrize("store", sorted(FORMATS.glob("*.zarr")), ids=lambda path: path.name)
def test_a_small_fit_of_each_format_predicts_the_same(store):
    expected = xr.Dataset.from_dict(json.loads(store.with_suffix(".json").read_text()))
    found = xlidar.load(store).predict(expected)
    for name, values in found.items():
        old, lower = expected[name].variable, expected.get("agb_lower", found["agb_lower"]).variable
        if name in ("agb_median", "agb_lower", "agb_upper") and (lower < 0).any():
            assert (values >= 0).all()
            assert (abs(values.variable - old.clip(0)) < 0.2 * expected["agb_sd"].variable).all()
        else:
            xr.testing.assert_allclose(values.variable, old, rtol=1e-5)


def test_every_format_has_a_kept_store():
    for version in range(1, saved_fits.FORMAT + 1):
        assert list(FORMATS.glob(f"{version}-*.zarr"))


@pytest.fixture(scope="module", params=sorted(FORMATS.glob("*.zip")), ids=lambda path: path.stem)
def folder(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("kept")
    shutil.unpack_archive(request.param, folder)
    return folder


def stored(folder, name):
    return xr.load_dataset(folder / "results" / f"{name}.zarr", engine="zarr")


def assert_same_values(found, expected):
    for name in set(expected.data_vars) - {"position"}:
        values = expected[name].values
        if values.dtype.kind == "f":
            margin = 1e-4 * np.nanmax(np.abs(values), initial=0)
            np.testing.assert_allclose(found[name], values, atol=margin, err_msg=name)
        else:
            np.testing.assert_array_equal(found[name], values, err_msg=name)


def assert_same_distributions(found, expected):
    """Another processor's rounding can give other draws, so each is held to its own error."""
    np.testing.assert_allclose(found["hectares"], expected["hectares"])
    names = [name.removesuffix("_sd") for name in expected.data_vars if name.endswith("_sd")]
    assert names
    for name in names:
        sd = expected[f"{name}_sd"]
        assert (abs(found[f"{name}_mean"] - expected[f"{name}_mean"]) < 0.25 * sd).all(), name
        np.testing.assert_allclose(found[f"{name}_sd"], sd, rtol=0.2, err_msg=name)


def test_totals_now_allow_for_the_stands_and_keep_their_means(folder):
    fit, _, grid = opened(folder)
    if fit.posterior.attrs["model"] == "joint":
        pytest.skip("The joint model has no offsets.")
    found, expected = fit.aggregate(grid, STANDS, seed=0), stored(folder, "totals")
    for name in (name.removesuffix("_sd") for name in expected.data_vars if name.endswith("_sd")):
        sd = expected[f"{name}_sd"]
        assert (abs(found[f"{name}_mean"] - expected[f"{name}_mean"]) < 0.25 * sd).all(), name
        assert (found[f"{name}_sd"] > 0.8 * sd).all(), name


def test_maps_totals_change_and_residuals_are_the_same(folder, request):
    fit, points, grid = opened(folder)
    if "groups=" not in fit.posterior.attrs.get("options", ""):  # Its totals made none.
        request.getfixturevalue("no_allowance_for_areas")
    found = results(fit, points, grid)
    assert set(found) == {path.stem for path in (folder / "results").iterdir()}
    for name, result in found.items():
        expected = stored(folder, name)
        assert result.attrs["xlidar_fit"] == expected.attrs["xlidar_fit"]
        if name == "plots" and "category" in expected.dims:  # Its bounds have been corrected.
            expected = expected.drop_vars(
                [key for key in expected if key[-5:] in ("lower", "upper")]
            )
        check = assert_same_distributions if name.endswith("totals") else assert_same_values
        check(result, expected)


def test_a_half_written_map_resumes_also_after_the_fit_is_saved_again(folder, tmp_path):
    fit, _, grid = opened(folder)
    fit.save(tmp_path / "again.zarr")
    store = shutil.copytree(folder / "map.zarr", tmp_path / "map.zarr")
    written = {path: path.stat().st_mtime_ns for path in store.glob("*/*0.0")}
    assert all(each.isnull().mean() == 0.5 for each in xr.open_zarr(store).values())

    maps = xlidar.load(tmp_path / "again.zarr").predict(grid)
    maps.lidarbhm.to_zarr(store, resume=True, progress=False)
    finished = xr.open_zarr(store).transpose("y", "x", ...)
    assert finished.attrs["xlidar_status"] == "complete"
    assert_same_values(finished, stored(folder, "map"))
    assert written == {path: path.stat().st_mtime_ns for path in written}


def test_stored_totals_keep_their_row_for_all_the_areas(folder, tmp_path):
    for name in {"totals", "plots"} & {path.stem for path in (folder / "results").iterdir()}:
        stored(folder, name).lidarbhm.to_table(tmp_path / f"{name}.csv")
        table = pd.read_csv(tmp_path / f"{name}.csv", index_col=0)
        assert table.loc["All areas", "hectares"] == pytest.approx(100)
        means = table.filter(regex=r"(?<!total)_mean(\[|$)")
        assert means.loc["All areas"].between(0.9 * means[:2].min(), 1.1 * means[:2].max()).all()


def test_stored_totals_of_format_2_keep_their_row_for_all_the_areas(tmp_path):
    areas = xr.Dataset.from_dict(json.loads((FORMATS / "areas.json").read_text()))
    areas.lidarbhm.to_table(tmp_path / "areas.csv")
    *each, whole = pd.read_csv(tmp_path / "areas.csv")["agb_total_mean"]
    assert whole == pytest.approx(sum(each))
