import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from synthetic_estate import fitted, survey

import xlidar
from xlidar.errors import XlidarError


@pytest.fixture(scope="module")
def cube():
    cube = survey().assign_coords(space=np.arange(60)[::-1] * 7)
    cube["agb"][:5] = np.nan
    cube["agb"][20] *= 2
    return cube


@pytest.fixture(scope="module", params=["joint", "factors"])
def fit(cube, request):
    return fitted(cube, request.param)


def test_residuals_have_the_cubes_order_and_labels(cube, fit, tmp_path):
    found, plots = fit.residuals(), cube.isel(space=slice(5, None))
    for name in ("space", "plot_id", "x", "y"):
        np.testing.assert_array_equal(found[name], plots[name])
    assert_allclose(found["observed"], plots["agb"])
    assert_allclose(found["residual"], found["observed"] - found["predicted"])
    assert found["plot_id"].sel(space=found["standardised"].idxmax()) == "P020"
    assert found["standardised"].std() == pytest.approx(1, abs=0.3)
    fit.save(tmp_path / "fit")
    xr.testing.assert_identical(xlidar.load(tmp_path / "fit").residuals(), found)


def test_the_plots_of_a_gridded_or_stacked_cube_are_found_by_position():
    whole = xlidar.datasets.forest(wall_to_wall=True).isel(x=slice(0, 160, 20), y=slice(0, 160, 20))
    stacked = whole.stack(space=("y", "x"))
    for ds in (whole, stacked):
        found = fitted(ds).residuals()
        assert_allclose(found["observed"], stacked["agb"][found["space"].values])
        assert_allclose(found["stand"], stacked["stand"])


def test_fitted_plots_are_no_holdout(cube, fit):
    holdout = xr.concat([cube.isel(space=[7, 8]).drop_vars("space"), survey(10, seed=1)], "space")
    for each in (holdout, holdout.lidarbhm.to_crs(3857)):
        with pytest.raises(XlidarError, match=r"2 of the holdout's 12 plots were fitted.*'P007'"):
            fit.score(each)
    fit.score(holdout.assign(agb=holdout["agb"] + 1))  # measured again


def test_a_holdout_in_other_units(fit):
    holdout = survey(10, seed=1)
    heavy = holdout.assign(agb=(holdout["agb"] * 1000).assign_attrs(units="kg/ha"))
    xr.testing.assert_allclose(fit.score(heavy), fit.score(holdout))
    with pytest.raises(XlidarError, match="Check its units"):
        fit.score(heavy.assign(agb=heavy["agb"].drop_attrs()))


@pytest.mark.parametrize(("value", "message"), [(999, r"missing=\[999\]"), (130_000, "its units")])
def test_a_slip_in_one_plot_of_a_holdout(fit, value, message):
    holdout = survey(10, seed=1)
    holdout["agb"][3] = value
    with pytest.raises(XlidarError, match=message):
        fit.score(holdout)
