import numpy as np
import pytest
import xarray as xr
from fixed_fits import fixed_fit
from small_problems import TRUTH

import xlidar
from xlidar.evaluate import overview


def given(ds, truth=TRUTH, **options):
    return fixed_fit(ds, truth, height_knots=2, process=xlidar.Exact(), **options)


def test_data_model_and_ranges_in_metres(stepped):
    # log(20) / c feet for c = 3, 5, 1; sqrt(20^(1 / 0.7) - 1) metres; log(20) / 2 feet
    ranges = ("0.304 m (0.183 to 0.913)", "8.44 m (8.44 to 8.44)", "0.457 m (0.457 to 0.457)")
    facts = ("agb (Mg/ha): 24 plots", "26 profiles", "slope", "EPSG:2263", "Exact()", *ranges)
    for shown in (repr(stepped), stepped._repr_html_()):
        assert [fact for fact in facts if fact not in shown] == []


@pytest.mark.filterwarnings("error")
def test_one_draw_without_a_crs_or_v(cube):
    shown = repr(given(cube.drop_vars("spatial_ref"), TRUTH | {"gamma": 0}, residual_process=False))
    assert "3 coordinate units (3 to 3)" in shown
    assert "inf m" in shown
    assert "too few distinct draws" in shown
    assert "phi_v" not in shown
    assert "unavailable" not in shown


@pytest.mark.parametrize(("scaled", "word"), [(True, "yes"), (False, "no")])
def test_scaling_by_height_is_stated(cube, scaled, word):
    assert f"scale by height    {word}\n" in repr(given(cube, scale_by_height=scaled))


def test_names_and_attributes_are_escaped(cube):
    name = "<script>alert(1)</script>"
    ds = cube.rename(agb=name, slope="a&b\x1b[2J")
    ds[name].attrs = {"units": "<img src=x>"}
    fit = given(ds, response=name, covariates="a&b\x1b[2J")
    fit.posterior = fit.posterior.assign_attrs(method="<b>")
    html = fit._repr_html_()
    assert not any(raw in html for raw in ("<script", "<img", "<b>", "a&b"))
    assert "&lt;script&gt;alert(1)&lt;/script&gt; (&lt;img src=x&gt;)" in html
    assert "mathjax_ignore" in html
    assert r"a&b\x1b[2J" in repr(fit)


def test_convergence_is_judged_once_for_each_posterior(cube, monkeypatch):
    calls, table = [], overview.summary_table
    monkeypatch.setattr(overview, "summary_table", lambda *args: calls.append(1) or table(*args))
    fit = given(cube)
    noise = xr.DataArray(np.random.default_rng(0).random((2, 400)), dims=("chain", "draw"))
    mixed = fit.posterior.isel(chain=0, draw=0, drop=True) + 0.01 * noise
    fit.posterior = mixed.assign_attrs(method="laplace", approximation_error=0.2)
    assert "which is approximate (error 0.20)\n" in repr(fit)
    assert ">converged<" in fit._repr_html_()
    assert len(calls) == 1
    apart = mixed.assign(c=mixed["c"] + mixed["chain"])
    fit.posterior = apart.assign_attrs(method="laplace", approximation_error=3.0)
    assert "NOT CONVERGED. R-hat" in repr(fit)
    assert "POOR" in repr(fit)


def test_a_mangled_posterior_does_not_raise(cube):
    fit = given(cube)
    fit.posterior = fit.posterior[["alpha"]].mean("chain")
    assert "24 plots" in repr(fit)
    assert "unavailable" in fit._repr_html_()
