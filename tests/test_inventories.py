"""Every member of a fit that has no profiles or no coordinates, or has groups, sizes or draws."""

import html
import re

import inventories
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
from inventories import QUICK, SHARED_ERROR, halves, plots, revisited, unlocated, with_draws

import xlidar
from xlidar.errors import InputError
from xlidar.evaluate import cross_validation

pytestmark = [
    pytest.mark.filterwarnings("error::RuntimeWarning"),
    pytest.mark.filterwarnings("ignore::xlidar.ConvergenceWarning"),
]

IN_STANDS = {"groups": "stand", "plot_area": "size"}
NO_PROFILES = "needs LiDAR profiles, but this fit has none: it was made with signal=None"
NO_COORDINATES = "needs the plots' coordinates"


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def grid():
    return inventories.grid()


@pytest.fixture(scope="module")
def located():
    return inventories.fit(plots(), **IN_STANDS)


@pytest.fixture(scope="module")
def table():
    """A fit of plots with no coordinates."""
    return inventories.fit(unlocated(plots()), **IN_STANDS)


@pytest.fixture(scope="module")
def several():
    """Likewise, of draws of one response, of another without, and of classes."""
    return inventories.fit(unlocated(with_draws(plots())), response=["agb", "volume", "kind"])


@pytest.fixture(scope="module")
def timed():
    return inventories.fit(unlocated(revisited()), time="year", groups="stand")


@pytest.fixture(scope="module")
def holdout():
    return unlocated(plots(40, seed=5))


def report_of(fit, folder, *results, **options):
    fit.report(folder / "report.html", *results, **options)
    page = (folder / "report.html").read_text(encoding="utf-8")
    return " ".join(html.unescape(re.sub(r"<[^>]*>", "", page)).split())


def true_means(grid):
    return grid["truth"].groupby(grid["side"]).mean().values


# Descriptions.


def test_repr_names_what_was_fitted(located, table, several):
    for text in repr(located), located._repr_html_():
        assert "unavailable" not in text
        assert "there are no LiDAR profiles" in text
        assert "metrics (2 bands)" in text
        assert "stand: 16, 16 with plots" in text
        assert "100 to 900 square metres" in text
        assert "Ranges" in text
    assert "no spatial terms" in repr(table)
    assert "Ranges" not in repr(table)
    assert "agb: the plots share an error of 8.0%" in repr(several)
    assert "share an error" not in repr(several.only("volume"))


def test_report_names_the_groups_and_the_lack_of_profiles(located, grid, tmp_path):
    areas = located.aggregate(grid, halves(), draws=50, seed=0)
    text = report_of(located, tmp_path, located.predict(grid, support=True), areas)
    assert "There were no LiDAR profiles" in text
    assert "The places of one stand share an offset" in text
    assert "another fitted plot within" in text
    assert "the LiDAR" not in text
    assert "own LiDAR" not in text


def test_report_with_draws_and_no_coordinates(several, grid, holdout, tmp_path):
    areas = several.aggregate(grid, "side", draws=50, seed=0)
    text = report_of(several, tmp_path, areas=areas, holdout=holdout)
    assert "The plots have no coordinates" in text
    assert "fitted plot within" not in text
    assert re.search(r"draws of agb show an error common to all plots[^.]* 8.0%", text)
    assert "The interval of volume leaves out any error common to all plots" in text


def test_datatree_has_groups_and_areas_but_no_made_up_coordinates(table):
    tree = table.to_datatree()
    assert not any({"x", "y", "height"} & set(node.variables) for node in tree.subtree)
    order = np.argsort(tree["observed_data"]["agb"].values)
    expected = plots().sortby("agb")
    constant = tree["constant_data"].dataset.isel(space=order)
    np.testing.assert_array_equal(constant["group_stand"].astype(int), expected["stand"])
    np.testing.assert_array_equal(constant["plot_area"], expected["size"])
    assert np.isfinite(table.summary()["median"]).all()


# Predictions.


def test_support_has_only_the_distances_that_exist(located, table, grid):
    layers = {"novelty", "lidar_distance", "plot_distance"}
    maps = located.predict(grid, support=True)
    assert layers & set(maps) == {"novelty", "plot_distance"}
    nearest = np.hypot(grid["x"] - plots()["x"].values[0], grid["y"] - plots()["y"].values[0])
    assert (maps["plot_distance"] <= nearest + 0.1).all()
    assert layers & set(table.predict(grid, support=True)) == {"novelty"}


def test_latent_is_the_spatial_residual_alone(located, table, grid):
    found = located.predict(grid, latent=True)
    assert "v_mean" in found
    assert "factor" not in found.dims
    with pytest.raises(InputError, match=NO_PROFILES):
        table.predict(grid, latent=True)


@pytest.mark.parametrize(
    "call",
    [
        lambda fit, grid: fit.predict(grid, signal=True),
        lambda fit, grid: fit.sample(plots(), signal=[2.0]),
        lambda fit, grid: fit.plan(grid, 2, "lidar"),
        lambda fit, grid: fit.plot.map(grid, "lidar_distance"),
        lambda fit, grid: fit.plot.profiles(),
        lambda fit, grid: fit.plot.variograms(),
        lambda fit, grid: fit.plot.contributions(),
        lambda fit, grid: fit.plot.intercepts(),
        lambda fit, grid: fit.plot.alpha(),
    ],
)
def test_what_needs_profiles_is_refused(located, grid, call):
    with pytest.raises(InputError, match=NO_PROFILES):
        call(located, grid)


@pytest.mark.parametrize(
    "call",
    [
        lambda fit, grid: fit.plot.sites(),
        lambda fit, grid: fit.plot.map(grid, "plot_distance"),
        lambda fit, grid: fit.aggregate(grid, halves(), estimator="plots"),
        lambda fit, grid: fit.aggregate(grid.rename(side="owner"), "owner", estimator="assisted"),
        lambda fit, grid: unlocated(plots()).lidarbhm.cross_validate(
            xlidar.SpatialBlocks(200), **QUICK
        ),
    ],
)
def test_what_needs_coordinates_is_refused(table, grid, call):
    with pytest.raises(InputError, match=NO_COORDINATES):
        call(table, grid)


def test_no_polygon_holds_points_without_coordinates(table, holdout):
    with pytest.raises(InputError, match="no polygon can hold its points"):
        table.aggregate(holdout, halves())


@pytest.mark.parametrize("option", [{"groups": "stand"}, {"plot_area": 400}, {"signal": None}])
def test_joint_model_refuses_by_name(option):
    with pytest.raises(InputError, match=rf"{next(iter(option))}.* belongs to model=.factors"):
        plots().lidarbhm.fit(model="joint", **option)


def test_no_result_has_made_up_coordinates(table, holdout):
    one = table.predict(holdout.isel(space=0))
    assert dict(one.sizes) == {"space": 1}
    results = [
        one,
        table.predict(holdout, support=True),
        table.sample(holdout, draws=3, seed=0),
        table.residuals(),
        table.plan(holdout, 3, draws=50),
    ]
    for result in results:
        assert not {"x", "y", "spatial_ref"} & set(result.variables)
    np.testing.assert_allclose(table.residuals()["observed"], plots()["agb"])


def test_a_row_of_a_target_is_no_revisit_of_a_fitted_row(timed):
    points = revisited(20, seed=5)
    backwards = {"space": slice(None, None, -1)}
    found = timed.predict(unlocated(points))
    xr.testing.assert_allclose(
        found, timed.predict(unlocated(points).isel(backwards)).isel(backwards)
    )
    np.testing.assert_allclose(found["agb_sd"], timed.predict(points)["agb_sd"])


def test_change_without_profiles_or_coordinates(timed):
    points = unlocated(plots(30))
    dates = points.assign(year=2015), points.assign(year=2020)
    assert timed.change(*dates)["agb_change_mean"].mean() == pytest.approx(20, abs=3)
    by_side = timed.change(*dates, "side", draws=50, seed=0)
    np.testing.assert_allclose(by_side["agb_change_mean"], 20, atol=4)


def test_a_fit_without_coordinates_maps_and_totals_a_real_grid(table, grid, tmp_path):
    maps = table.predict(grid, support=True)
    maps.lidarbhm.to_zarr(tmp_path / "map.zarr")
    stored = xr.open_zarr(tmp_path / "map.zarr")
    assert stored.rio.crs == grid.rio.crs
    assert abs(stored["agb_mean"] - grid["truth"]).mean() < 6
    maps[["agb_mean"]].lidarbhm.to_geotiff(tmp_path / "map.tif")
    with rasterio.open(tmp_path / "map.tif") as raster:
        assert raster.crs.to_epsg() == inventories.CRS
        np.testing.assert_allclose(raster.read(1), stored["agb_mean"])
    areas = table.aggregate(grid, halves(), draws=100, seed=0)
    np.testing.assert_allclose(areas["hectares"], 18, rtol=0.01)
    np.testing.assert_allclose(areas["agb_mean"], true_means(grid), rtol=0.03)


# Estimates by design.


def test_plots_without_coordinates_are_in_their_own_zones(table, grid):
    by_side = plots()[["agb", "side"]].to_dataframe().groupby("side")["agb"]
    alone = table.aggregate(grid, "side", estimator="plots")
    np.testing.assert_allclose(alone["agb_mean"], by_side.mean())
    np.testing.assert_allclose(alone["agb_sd"], by_side.sem())
    np.testing.assert_array_equal(alone["plots"], by_side.size())

    assisted = table.aggregate(grid, "side", estimator="assisted")
    assert (assisted["agb_sd"] < 0.4 * alone["agb_sd"]).all()
    assert (abs(assisted["agb_mean"] - true_means(grid)) < 3 * assisted["agb_sd"]).all()

    whole = table.aggregate(grid.assign(estate=1), "estate", estimator="plots", strata="side")
    assert whole["agb_mean"].item() == pytest.approx(by_side.mean().mean())


def test_plots_without_coordinates_speak_for_their_own_date(timed, grid):
    later = revisited()[["agb", "side", "year"]].to_dataframe().query("year == 2020")
    found = timed.aggregate(grid.assign_coords(year=2020), "side", estimator="plots")
    np.testing.assert_allclose(found["agb_mean"], later.groupby("side")["agb"].mean())
    with pytest.raises(InputError, match="Give the target one date"):
        timed.aggregate(unlocated(revisited()), "side", estimator="plots")


@pytest.mark.parametrize("name", ["located", "table"])
def test_assisted_residuals_have_only_the_groups_of_the_map(request, grid, name):
    """A map with no stands misses their offsets of sd 25, and so must the plots' predictions."""
    fit = request.getfixturevalue(name)
    estate = grid.assign(estate=1)
    known = fit.aggregate(estate, "estate", estimator="assisted")
    with pytest.warns(xlidar.XlidarWarning, match="The target has no stand"):
        unknown = fit.aggregate(estate.drop_vars("stand"), "estate", estimator="assisted")
    assert unknown["agb_sd"].item() > 1.4 * known["agb_sd"].item()


def test_a_small_plot_is_left_out_with_the_mean_that_the_map_has():
    ds = plots()
    noise = np.random.default_rng(0).lognormal(0, 0.3 * np.sqrt(400 / ds["size"].values))
    fit = inventories.fit(
        unlocated(ds.assign(agb=ds["truth"] * noise)), plot_area="size", transform="log"
    )
    ratio = fit.residuals()["predicted"].values / fit.predict(ds)["agb_mean"].values
    np.testing.assert_allclose(pd.Series(ratio).groupby(ds["size"].values).mean(), 1, atol=0.02)


@pytest.mark.parametrize("estimator", ["model", "plots", "assisted"])
def test_all_areas_keeps_the_error_of_the_draws(several, grid, tmp_path, estimator):
    areas = several.aggregate(grid, "side", estimator=estimator, draws=200, seed=0)
    areas.isel(area=[1, 0]).lidarbhm.to_table(tmp_path / "areas.csv")
    whole = pd.read_csv(tmp_path / "areas.csv").iloc[-1]
    shared_sd = whole["agb_sd"] * np.sqrt(whole["agb_shared_error_share"])
    assert shared_sd / whole["agb_mean"] == pytest.approx(SHARED_ERROR, rel=0.1)
    assert whole["volume_shared_error_share"] == 0


def test_zones_of_separate_calls_may_share_points_without_coordinates(table, holdout, tmp_path):
    points = holdout.assign(stand_name=holdout["stand"].astype(str))
    each = [table.aggregate(points, name, draws=20, seed=0) for name in ("side", "stand_name")]
    with pytest.warns(xlidar.XlidarWarning, match="may share ground"):
        xr.concat(each, "area").lidarbhm.to_table(tmp_path / "areas.csv")


# Scores.


def test_scores_and_criteria_without_profiles(table, holdout):
    scores = table.score(holdout)
    assert scores["n"].to_series().tolist() == [40, 0, 40, 40]
    errors = table.predict(holdout)["agb_mean"] - holdout["agb"]
    assert scores["rmspe"].sel(target="response") == pytest.approx(np.sqrt(np.mean(errors**2)))
    plain = inventories.fit(unlocated(plots()))
    compared = xlidar.compare({"stands": table, "plain": plain}, holdout)
    for row in "dic", "d", "response_rmspe":
        assert compared.loc[row, "stands"] < compared.loc[row, "plain"]


def test_draws_of_a_holdout_are_its_known_error(table, holdout):
    stated = inventories.fit(
        unlocated(plots()).assign(error=0.0), response_sd="error", **IN_STANDS
    ).score(holdout.assign(error=30.0))
    drawn = table.score(with_draws(holdout, own=30.0))
    assert drawn["width"][2] > 2 * table.score(holdout)["width"][2]
    assert drawn["width"][2] == pytest.approx(stated["width"][2].item(), rel=0.05)


def test_fitted_plots_in_a_holdout_are_known_by_their_values(table, holdout):
    fitted = unlocated(plots()).isel(space=slice(70, None))
    mixed = xr.concat([holdout, fitted], "space")
    with pytest.raises(InputError, match="10 of the holdout's 50 plots were fitted"):
        table.score(mixed)


def test_classes_that_agree_by_chance_are_not_fitted_plots(holdout):
    fit = inventories.fit(unlocated(plots()), response="kind", covariates="side")
    assert fit.score(holdout)["n"].sel(target="response") == 40


def test_cross_validation_keeps_groups_areas_and_draws(monkeypatch):
    fits = []

    def recorded(*arguments):
        fits.append(fit_cube(*arguments))
        return fits[-1]

    fit_cube = cross_validation.fit_cube
    monkeypatch.setattr(cross_validation, "fit_cube", recorded)
    ds = unlocated(with_draws(plots()))
    found = ds.lidarbhm.cross_validate(2, **QUICK, **IN_STANDS)
    assert len(fits) == 2
    for fit in fits:
        sites = fit.model.sites
        assert len(sites) == 40
        assert fit.schema.groupings == ["stand"]
        assert set(sites.area) == {100, 400, 900}
        assert sites.response_sd.mean() == pytest.approx(6, rel=0.05)
        assert fit.schema.shared_errors["agb"] == pytest.approx(SHARED_ERROR, rel=0.05)
    assert "x" not in found.variables
    np.testing.assert_allclose(found["agb"], plots()["agb"])
    plain = ds.lidarbhm.cross_validate(2, **QUICK)
    assert (found["rmspe"] < plain["rmspe"]).sel(target="response")
    assert len(found.lidarbhm.plot.observed_predicted().lines[0].get_xdata()) == 80


def test_variogram_of_draws_is_that_of_their_mean():
    xr.testing.assert_allclose(
        with_draws(plots()).lidarbhm.variogram(), plots().lidarbhm.variogram()
    )


def test_visits_are_told_by_their_ids_without_coordinates():
    ds = unlocated(revisited()).assign(plot=("space", np.tile(np.arange(50), 2)))
    with pytest.raises(InputError, match="several rows, one for each year"):
        inventories.fit(ds)


# Plans and figures.


def test_a_plan_goes_to_the_stands_that_have_no_plot(grid):
    ds = plots()
    ds = ds.assign(estate=xr.ones_like(ds["stand"])).isel(space=ds["stand"] > 2)
    fit = inventories.fit(unlocated(ds), groups="stand")
    sites = fit.plan(grid, 3, draws=100)
    assert sorted(sites["stand"].values) == [0, 1, 2]
    total = fit.aggregate(grid.assign(estate=1), "estate", draws=300, seed=0)
    assert sites["expected_sd"].attrs["before"] == pytest.approx(total["agb_sd"].item(), rel=0.25)


def test_no_plan_lowers_the_error_that_plots_share(several, grid):
    sites = several.plan(grid, 3, draws=50)
    assert sites["expected_sd"][-1] > 0.95 * SHARED_ERROR * grid["truth"].mean()


def test_figures_leave_out_what_needs_coordinates(located, table, grid, holdout):
    assert len(located.plot.residuals()) == 2
    assert table.plot.residuals().get_xlabel().startswith("Predicted agb")
    assert len(located.plot.support(grid)) == 2
    assert table.plot.support(grid).get_title().startswith("Novelty")
    assert table.predict(grid, support=True).lidarbhm.plot.support().get_title()[:7] == "Novelty"
    assert located.plot.sites().get_legend_handles_labels()[1] == ["Plots"]
    assert table.plot.calibration(holdout).get_legend_handles_labels()[1] == ["Response (n = 40)"]


def test_traces_of_a_fit_with_no_scalar_parameter():
    fit = inventories.fit(unlocated(plots()), response="kind")
    assert len(fit.plot.traces()) == len(fit.summary())
