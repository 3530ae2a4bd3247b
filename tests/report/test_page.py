import re
import tracemalloc
import warnings

import dask.array as da
import extended_fit
import numpy as np
import pytest
import xarray as xr
from synthetic_estate import scanned, survey

import xlidar
from xlidar.cube.units_in_names import units_in_name
from xlidar.report.rounding import margin
from xlidar.report.stocks import Carbon

AGB = "above-ground biomass"


def row(text, heading):
    """The numbers in the cells that follow a heading."""
    cells = re.match(r"[-\d.,%| to]*", text.replace("\N{MINUS SIGN}", "-").split(f"{heading} |")[1])
    return [float(each) for each in re.findall(r"-?[\d.]+", cells[0].replace(",", ""))]


@pytest.mark.parametrize("model", ["joint", "factors"])
def test_a_loaded_fit_gives_the_same_file(model, fit_quickly, grid, stands, tmp_path):
    fit = fit_quickly(survey(), model, draws=20, tune=20)
    fit.save(tmp_path / "fit.zarr")
    fit.predict(grid, draws=5, support=True).lidarbhm.to_zarr(tmp_path / "map.zarr", progress=False)
    maps, areas = xr.open_zarr(tmp_path / "map.zarr"), fit.aggregate(grid, stands, draws=20, seed=1)
    options = {"validation": None if model == "factors" else False, "progress": False}
    fit.report(tmp_path / "a.html", maps.compute(), areas, **options)
    xlidar.load(tmp_path / "fit.zarr").report(tmp_path / "b.html", maps, areas, **options)
    page = (tmp_path / "a.html").read_text("utf-8")
    assert page == (tmp_path / "b.html").read_text("utf-8")
    order = ["total", "trust", "maps", "validation", "areas", "basis", "warnings", "repeat"]
    assert re.findall(r'<section id="(\w+)"', page) == order
    assert "claims compliance with no standard" in page


def test_the_total_counts_shared_ground_once(fit, areas, read):
    page = read(fit, areas=areas, carbon_fraction=0.5)
    overlap = areas.hectares.sum() - 36
    assert overlap > 7
    assert "Total above-ground biomass on 36.0 ha" in page["total"]
    total = np.array(row(page["basis"], "Total above-ground biomass (Mg)"))
    assert total[0] == pytest.approx(36 * 8 * 16, rel=0.05)
    assert total[1] < total[0] < total[2]
    assert f"{total[0]:,.0f} Mg (tonnes)" in page["total"]
    assert row(page["basis"], "Total carbon (t)") == pytest.approx(total / 2, rel=0.02)
    assert row(page["basis"], "Total CO₂ (t)") == pytest.approx(total / 2 * 44 / 12, rel=0.02)
    assert "a fraction of 0.5 is carbon" in page["basis"]
    assert "was given as 5.0%" in page["basis"]


@pytest.mark.parametrize("estimator", ["model", "assisted", "plots"])
def test_the_only_interval_is_the_users(estimator, fit, grid, stands, read):
    options = {"estimator": estimator, "draws": 100, "seed": 1, "id": "<b>stand"}
    own = fit.aggregate(grid, stands[:2], interval=0.99, **options).isel(area=1)
    page = read(fit, areas=own)
    expected = margin(float((own.agb_upper - own.agb_lower) / 2 / own.agb_mean))
    assert f"or {expected}" in page["total"]
    assert page["areas"].count(f"| {expected} | {own.plots.item()} | 100% |") == 2
    assert set(re.findall(r"(\d+)% interval", " ".join(page.values()))) == {"99"}
    assert ("the model's" if estimator == "model" else "design-based") in page["total"]


@pytest.mark.parametrize(
    ("name", "units", "biomass", "carbon"),
    [
        ("agb", "Mg/ha", None, 0.47),
        ("AGBD", "kg m-2", None, 4.7),
        ("live_biomass", "kg/ha", None, 0.00047),
        ("agb_t_ha", None, None, 0.47),
        ("stock", "t/ha", True, 0.47),
        ("stock", "t/ha", None, None),
        ("agb", "Mg/ha", False, None),
        ("agb", None, None, None),
        ("agb", "Mg", None, None),
        ("agb", "Mg C/ha", None, None),
        ("agb_c", "Mg/ha", None, None),
        ("biomass_carbon", "Mg/ha", None, None),
        ("G_m2_ha", None, None, None),
    ],
)
def test_only_biomass_by_area_has_carbon(name, units, biomass, carbon):
    found = Carbon.of(name, units or units_in_name(name), biomass, 0.47)
    assert (found and found.factors.get("carbon")) == pytest.approx(carbon)


def test_basal_area_opens_with_its_mean_and_has_no_carbon(fit_quickly, grid, stands, read):
    cube = survey().rename(agb="G_m2_ha")
    fit = fit_quickly(cube.assign(G_m2_ha=cube.G_m2_ha.drop_attrs()), response="G_m2_ha")
    page = read(fit, areas=fit.aggregate(grid, stands, draws=20, seed=1))
    assert re.match(r"Mean basal area on 36.0 ha [\d.]+ m²/ha", page["total"])
    assert "m²/ha is read from its name" in page["basis"]
    assert not re.search("CO₂|Total", page["basis"] + page["areas"])
    with pytest.raises(xlidar.XlidarError, match="mass by area"):
        read(fit, biomass=True)


def test_without_any_other_test_each_plot_is_left_out(fit, read):
    page, residual = read(fit), fit.residuals().residual.values
    assert list(page) == ["total", "trust", "validation", "basis", "warnings", "repeat"]
    assert "This map has not been tested" in page["trust"]
    assert "no total" in page["total"]
    assert "leave-one-plot-out cross-validation" in page["validation"]
    rmse = np.sqrt(np.mean(residual**2))
    assert row(page["validation"], "RMSE (Mg/ha)") == pytest.approx([rmse], abs=0.051)
    assert row(page["validation"], "Bias (Mg/ha)") == pytest.approx([-residual.mean()], abs=0.051)


def test_a_holdout_gets_the_scores_of_score(fit, read):
    held = survey(30, seed=5)
    text = read(fit, holdout=held)["validation"]
    scores = fit.score(held).sel(target=["response_given_signal", "response"])
    assert "validation on a holdout of 30 plots" in text
    assert "cross-validation" not in text
    for heading, values, rounding in [
        ("Bias (Mg/ha)", scores.bias, 0.51),
        ("RMSE (Mg/ha)", scores.rmspe, 0.51),
        ("Relative RMSE", 100 * scores.relative_rmse, 0.51),
        ("R²", scores.r2, 0.0051),
        ("95% interval", 100 * scores.coverage, 0.51),
    ]:
        assert row(text, heading) == pytest.approx(values.values, abs=rounding)


def test_it_says_when_the_scores_do_not_hold_for_the_map(fit, grid, read):
    page = read(fit, maps=fit.predict(grid.drop_vars(["signal", "height"]), support=True))
    assert "100% of the map has none" in page["validation"]


@pytest.mark.filterwarnings("ignore::xlidar.XlidarWarning")
def test_what_was_accepted_is_shown(fit_quickly, stands, read):
    cube = survey()
    cube["agb"][3] = 999
    fit = fit_quickly(cube, accept=["plot-codes", "heavy-plots"])
    areas = fit.aggregate(scanned(16.0), stands, draws=20, accept="covariate-gaps")
    page = read(fit, areas=areas)
    assert "are measurements, not codes. (plot-codes)" in page["warnings"]
    assert "may be left out of the totals. (covariate-gaps)" in page["warnings"]
    assert "looked doubtful and was accepted" in page["trust"]


@pytest.mark.filterwarnings("ignore::xlidar.XlidarWarning")
def test_every_warning_is_listed_once_even_if_it_was_hidden(fit_quickly, stands, read, tmp_path):
    cube, tall = survey(), scanned(38.0)
    cube["agb"][3] /= 100
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        cube.lidarbhm.fit(model="factors", draws=8, tune=8, seed=1, progress=False)
    fit_quickly(cube, method="nuts", draws=8, tune=8, seed=1).save(tmp_path / "fit.zarr")
    fit = xlidar.load(tmp_path / "fit.zarr")
    fit.aggregate(tall, stands, estimator="plots").to_netcdf(tmp_path / "areas.nc")
    areas, maps = xr.load_dataset(tmp_path / "areas.nc"), fit.predict(tall, support=True).compute()

    holdout = survey(seed=1)
    holdout["agb"][0] = -9999

    assert len(caught) >= 2
    for given in ([], caught):
        page = read(fit, maps=maps, areas=areas, holdout=holdout, warnings=[*given, "A reader's."])
        assert all(page["repeat"].count(f"Fit | {each.message}") == 1 for each in caught)
        assert page["repeat"].count("Other steps |") == 1
    assert "100.0% of the pixels shown are unlike anything fitted" in page["warnings"]
    assert "There is no estimate for" in page["warnings"]
    assert "agb has 1 value(s) such as -9999" in page["warnings"]
    assert "did not settle fully" in page["warnings"]
    assert not re.search("R-hat|Raise|estimator=", page["warnings"])
    assert "No estimate: " in page["areas"]
    assert "100% of the area is unlike anything" in page["trust"]
    assert re.search(r"Read the \d+ notes", page["trust"])


def test_the_listed_options_repeat_the_fit(fit, areas, read):
    text = read(fit, areas=areas, inputs={"tiles": ["a.laz", "b.laz"]})["repeat"]
    options = eval("dict(" + re.search(r"fit \| (model=.*?) \|", text)[1] + ")")
    with warnings.catch_warnings(action="ignore"):
        again = survey().lidarbhm.fit(**options, progress=False)
    xr.testing.assert_allclose(again.posterior, fit.posterior)
    for part in ("tiles | a.laz, b.laz", "draws=100, seed=3", f"xlidar {xlidar.__version__}"):
        assert part in text


@pytest.mark.rendered
def test_a_large_map_is_never_held_whole(fit, read):
    side = 6000
    maps = xlidar.grid((0, 0, side, side), resolution=1, crs=32619).drop_vars(
        "mask", errors="ignore"
    )
    for value, each in enumerate(("lower", "mean", "upper")):
        maps[f"agb_{each}"] = (
            ("y", "x"),
            da.random.default_rng(0).random((side, side), chunks=500) + value,
        )
    tracemalloc.start()
    try:
        with pytest.warns(xlidar.XlidarWarning, match="taken on trust"):
            page = read(fit, maps=maps.assign_attrs(interval=0.9))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < maps.agb_mean.nbytes
    assert "one pixel in 6" in page["maps"]
    assert "extrapolates is not shown" in page["maps"]


@pytest.mark.filterwarnings("ignore::xlidar.XlidarWarning")
def test_partial_results_say_what_they_lack(fit, grid, stands, areas, read):
    page = read(fit, areas=areas.drop_vars("xlidar_record_agb"))
    assert "There is no total" in page["total"]
    assert "a fraction of 0.47" in page["basis"]
    zoned = survey(20, seed=2).assign(zone=("space", ["a", "b"] * 10))
    assert "over 20 points" in read(fit, areas=fit.aggregate(zoned, "zone", draws=20))["total"]
    corner = fit.aggregate(grid, stands[2:], estimator="plots")
    assert "no estimate for all the areas together: " in read(fit, areas=corner)["total"]
    blank = fit.predict(grid.assign(mask=grid.elevation < 0), support=True)
    assert "nan" not in read(fit, maps=blank)["maps"].split()


@pytest.mark.usefixtures("unrendered")
def test_bad_input_is_refused_and_nothing_is_lost(fit, fit_quickly, grid, areas, tmp_path):
    (path := tmp_path / "report.html").write_text("mine")
    other = fit_quickly(survey(seed=1))
    for options, cause in [
        ({"overwrite": False}, "already exists"),
        ({"path": tmp_path / "plots.csv"}, "local .html file"),
        ({"validation": areas}, "must be the Dataset of fit.validate"),
        ({"areas": areas, "by_design": areas}, "by_design must come from the estimator"),
        ({"carbon_fraction": 47}, "carbon_fraction"),
        ({"inputs": "plots.csv"}, "inputs must map"),
        ({"maps": areas}, "maps must be the Dataset of fit.predict"),
        ({"areas": "stands.gpkg"}, "areas must be the Dataset of fit.aggregate"),
        ({"areas": areas.isel(area=[])}, "no areas"),
        ({"maps": other.predict(grid)}, "another fit"),
        ({"maps": fit.predict(grid)[["agb_mean"]]}, "agb_lower"),
        ({"maps": fit.predict(survey(5))}, "over y and x"),
        ({"holdout": survey(9, seed=5).drop_vars("agb")}, "no agb to validate"),
    ]:
        with pytest.raises(xlidar.XlidarError, match=cause):
            fit.report(**{"path": path, "overwrite": True, "validation": False} | options)
    assert [each.read_text() for each in tmp_path.iterdir()] == ["mine"]


@pytest.mark.rendered
def test_each_response_has_its_part_and_only_biomass_has_carbon(read, tmp_path):
    fit, grid, held = extended_fit.fit(), extended_fit.grid(2020), extended_fit.survey()[1]
    areas = fit.aggregate(grid, "zone", draws=40, seed=1)
    page = read(fit, maps=fit.predict(grid), areas=areas, holdout=held.drop_vars("volume"))
    for name, (words, units) in {"agb": (AGB, "Mg"), "volume": ("volume", "m³")}.items():
        assert re.search(f"Total {words} on 100(.0)? ha in 2020", page["total"])
        total = row(page["basis"], f"Total {words} ({units})")[0]
        assert total == pytest.approx(areas[f"{name}_total_mean"].sum().item(), rel=0.01)
        assert f"The estimate of {words} in each pixel" in page["maps"]
    assert f"carbon of {AGB}" in page["basis"]
    assert "carbon of volume" not in page["basis"]
    assert "signal | spectrum: 80 sites, 8 along band" in page["repeat"]

    for at, name in enumerate(extended_fit.CLASSES):
        draws = areas["stage_total_draws"].sum("area").values[:, at]
        expected = [draws.mean(), *np.quantile(draws, [0.025, 0.975])]
        assert row(page["total"], name) == pytest.approx(expected, abs=0.51)
        own = areas["stage_total_mean"][0, at].item()
        assert row(page["areas"], name)[3] == pytest.approx(own, abs=0.51)
    assert "<b>old" not in (tmp_path / "report.html").read_text("utf-8")

    text, scores = page["validation"], fit.score(held).isel(target=[3, 2])
    assert row(text, "Brier score") == pytest.approx(scores["stage_brier"].values, abs=0.0051)
    assert row(text, "Accuracy") == pytest.approx(100 * scores["stage_accuracy"].values, abs=0.51)
    body = text.split(f"Predicted {extended_fit.CLASSES[-1]}")[1]
    table = np.array([row(body, k)[:3] for k in extended_fit.CLASSES])
    assert table.sum(axis=1).tolist() == [(held["stage"] == k).sum() for k in extended_fit.CLASSES]
    assert table.trace() == pytest.approx(20 * scores["stage_accuracy"][0].item())
    assert "The holdout has no volume, so this is a leave-one-plot-out" in text
    assert "there is another visit" not in text
    again = extended_fit.survey()[0].isel(space=slice(9)).assign_coords(year=2018)
    assert "At 9 of these 9 plots there is another visit" in read(fit, holdout=again)["validation"]
    with pytest.raises(xlidar.XlidarError, match="volume in a mass by area"):
        read(fit, biomass=["agb", "volume"])
    with pytest.raises(xlidar.XlidarError, match="biomass must be one of"):
        read(fit, biomass="stage")


@pytest.mark.filterwarnings("ignore:.*no LiDAR at either date")
def test_a_change_has_its_dates_its_sign_and_its_carbon(read):
    fit, grids = extended_fit.fit(), [extended_fit.grid(year) for year in (2015, 2020)]
    areas = fit.change(*grids, "zone", draws=40, seed=1).sel(area=["cut"])
    page = read(fit, maps=fit.change(*grids), areas=areas)
    loss = areas["agb_change_total_mean"].item()
    assert re.search(f"change in {AGB} on 10.00? ha between 2015 and 2020", page["total"])
    assert "This is a loss" in page["total"]
    carbon = row(page["basis"], f"Total change in carbon of {AGB} (t)")[0]
    assert carbon == pytest.approx(0.47 * loss, rel=0.03)
    assert row(page["basis"], f"Total change in stored CO₂ of {AGB} (t)")[0] < carbon
    assert page["maps"].count("The change in the probability") == 3
    assert "The change itself is untested" in page["trust"]
    assert "not the change between dates" in page["validation"]

    agb = fit.only("agb")
    still = agb.change(grids[0], grids[0].assign(year=2015.01), "zone", draws=40, seed=1)
    page = read(agb, areas=still)
    assert "neither a gain nor a loss" in page["total"]
    assert "±" not in page["total"]
    assert page["areas"].count("| \N{EN DASH} |") == 3


@pytest.mark.filterwarnings("ignore::xlidar.XlidarWarning")
def test_classes_alone_by_design_and_without_areas(read):
    fit, grid = extended_fit.fit().only("stage"), extended_fit.grid(2020)
    areas = fit.aggregate(grid.assign(zone=1), "zone", estimator="plots")
    page = read(fit, areas=areas)
    shares = [row(page["areas"], name)[0] for name in extended_fit.CLASSES]
    assert shares == pytest.approx(100 * areas["stage_mean"].values[0], abs=0.51)
    assert "allometric" not in page["basis"]
    assert "80 fitted plots have stage $x^$ (" in read(fit)["total"]
