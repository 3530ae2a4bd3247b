"""The row for all the areas, after what users do to a result."""

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from synthetic_estate import SIDE, SOUTH, WEST, fitted, scanned, survey

import xlidar
from xlidar.predict.all_areas import together

STATISTICS = ["mean", "sd", "median", "lower", "upper"]


@pytest.fixture(scope="module")
def fit():
    return fitted(survey())


@pytest.fixture(scope="module")
def grid():
    return scanned(np.linspace(10, 22, 40)).compute()


def strips(*edges, crs=32619):
    """Stands from the west, named by their western edges in metres."""
    edges = np.array(edges)
    boxes = shapely.box(WEST + edges[:-1], SOUTH, WEST + edges[1:], SOUTH + SIDE)
    return geopandas.GeoSeries(boxes, edges[:-1], crs=32619).to_crs(crs)


@pytest.fixture(scope="module", params=["model", "assisted", "plots"])
def total(request, fit, grid):
    def total(polygons, **options):
        options = {"draws": 200, "seed": 0, "shared_error": 0.05} | options
        return fit.aggregate(grid, polygons, estimator=request.param, **options)

    return total


@pytest.fixture(scope="module")
def areas(total):
    return total(strips(0, 150, 300, 450, 600))


def totals(row):
    return np.array([row[f"agb_total_{each}"].item() for each in STATISTICS])


@pytest.mark.filterwarnings("ignore:The areas come from separate calls")
def test_joined_results_add_up_and_are_never_surer_than_one_call(total, areas):
    joined = xr.concat([total(strips(0, 150, 300)), total(strips(300, 450, 600), seed=1)], "area")
    found, expected = together(joined), together(areas)
    assert found["hectares"].item() == pytest.approx(36)
    if areas.attrs["estimator"] != "model":  # whose plots are the same in any call
        np.testing.assert_allclose(totals(found), totals(expected), rtol=1e-6)
        return
    assert totals(found)[0] == pytest.approx(joined["agb_total_mean"].sum())
    assert 0.95 < totals(found)[1] / totals(expected)[1] < 1.25
    np.testing.assert_allclose(totals(found), totals(expected), atol=0.6 * totals(expected)[1])


def test_pieces_of_one_result_join_exactly_and_a_repeat_counts_once(areas):
    again = xr.concat([areas.isel(area=[3, 1]), areas.isel(area=[0, 1, 2])], "area")
    xr.testing.assert_allclose(together(again), together(areas))


def test_joined_results_that_share_ground_have_no_row(total, areas):
    with pytest.warns(xlidar.XlidarWarning, match="may share ground"):
        assert together(xr.concat([areas, total(strips(100, 200))], "area")) is None


def test_joined_zones_add_up_only_if_they_are_of_one_variable(fit, grid):
    zoned = grid.assign(owner=grid["x"] > WEST + 300, soil=grid["y"] > SOUTH + 300)
    owners, again, soils = (
        fit.aggregate(zoned, name, draws=20, seed=seed)
        for seed, name in enumerate(["owner", "owner", "soil"])
    )
    with pytest.warns(xlidar.XlidarWarning, match="widest interval"):
        row = together(xr.concat([owners.isel(area=[0]), again.isel(area=[1])], "area"))
    assert row["hectares"].item() == pytest.approx(36)
    with pytest.warns(xlidar.XlidarWarning, match="may share ground"):
        assert together(xr.concat([owners.isel(area=[0]), soils.isel(area=[1])], "area")) is None


@pytest.mark.filterwarnings("ignore::xlidar.XlidarWarning")
def test_a_joined_table_has_each_areas_own_polygon_and_interval(fit, grid, tmp_path):
    west = fit.aggregate(grid, strips(0, 300), draws=20)
    east = xlidar.grid(strips(300, 600), crs=32618)
    east = fit.aggregate(east, strips(300, 600), draws=20, interval=0.8)
    xr.concat([west, east], "area").lidarbhm.to_table(tmp_path / "both.gpkg")
    table = geopandas.read_file(tmp_path / "both.gpkg")
    assert table["interval"].tolist() == [0.95, 0.8]  # so there is no row for both
    np.testing.assert_allclose(table.bounds, strips(0, 300, 600).bounds, atol=1e-3, rtol=0)


@pytest.mark.parametrize(
    "select",
    [
        lambda areas: areas.sel(area=[450, 150]),
        lambda areas: areas.where(areas["area"].isin([150, 450]), drop=True),
        lambda areas: areas.where(areas["area"].isin([150, 450])),
        lambda areas: areas[[f"agb_total_{each}" for each in STATISTICS]].isel(area=[1, 3]),
    ],
)
def test_any_selection_has_its_own_row(areas, select):
    expected = together(areas.isel(area=[1, 3]))
    assert expected["hectares"].item() == pytest.approx(18)
    np.testing.assert_allclose(totals(together(select(areas))), totals(expected))


def test_each_variable_follows_its_own_factor(areas):
    before = together(areas)
    carbon = areas.assign(agb_total_mean=0.47 * areas["agb_total_mean"])
    carbon["hectares"] = 2.471 * areas["hectares"]
    found = together(carbon)
    np.testing.assert_allclose(totals(found), totals(before) * [0.47, 1, 1, 1, 1])
    assert found["hectares"].item() == pytest.approx(2.471 * 36)
    whole = together(areas.drop_vars("reason", errors="ignore") / 1000)
    np.testing.assert_allclose(totals(whole), totals(before) / 1000)
    rounded = together(areas.drop_vars("reason", errors="ignore").round(0))
    np.testing.assert_allclose(totals(rounded), totals(before))


def test_a_factor_for_each_area_reaches_the_interval(fit, grid):
    areas = fit.aggregate(grid, strips(0, 200, 400, 600), draws=50, seed=0)
    factors = xr.DataArray([0.45, 0.5, 0.0], dims="area")
    carbon = areas.assign({name: areas[name] * factors for name in areas if "total" in name})
    draws, row = carbon["agb_total_draws"].sum("area"), together(carbon)
    np.testing.assert_allclose(totals(row)[[0, 4]], [draws.mean(), draws.quantile(0.975)])


def test_what_does_not_add_up_is_left_blank(fit, grid, tmp_path):
    areas = fit.aggregate(grid, strips(0, 200, 400, 600), draws=50, seed=0)
    edited = areas.assign(
        {name: areas[name] + 500 for name in ("agb_total_mean", "agb_total_lower")}
    )
    with pytest.warns(xlidar.XlidarWarning, match="has no agb_total_lower, which"):
        edited.lidarbhm.to_table(tmp_path / "stands.csv")
    last = pd.read_csv(tmp_path / "stands.csv").iloc[-1]
    assert last["agb_total_mean"] == pytest.approx(edited["agb_total_mean"].sum())
    assert np.isnan(last["agb_total_lower"])


def test_one_class_can_be_selected(grid):
    cube = survey()
    fit = fitted(cube.assign(stage=xr.where(cube["agb"] > 130, "old", "young")), response="stage")
    areas = fit.aggregate(grid, strips(0, 300, 600), draws=20, seed=0)
    row = together(areas.sel(category="young"))
    assert row["stage_total_mean"].item() == pytest.approx(areas["stage_total_mean"][:, 1].sum())


def test_merged_responses_each_have_their_row(fit, grid):
    stands, cube = strips(0, 200, 600), survey()
    other = fitted(cube.assign(volume=cube["agb"] ** 1.1), response="volume")
    results = [each.aggregate(grid, stands, draws=20, seed=0) for each in (fit, other)]
    row = together(xr.merge(results, compat="no_conflicts"))
    for own in map(together, results):
        xr.testing.assert_allclose(row[list(own)], own)


def test_a_multiple_under_a_new_name_has_its_row(areas):
    carbon = {f"c_{name}": 0.47 * areas[f"agb_{name}"] for name in ("mean", "total_upper")}
    row = together(areas.assign(carbon))
    for name in "mean", "total_upper":
        assert row[f"c_{name}"].item() == pytest.approx(0.47 * row[f"agb_{name}"].item())


@pytest.mark.filterwarnings("ignore:There is no estimate")
def test_factors_are_not_guessed_for_areas_with_no_estimate(fit, grid):
    areas = fit.aggregate(grid, strips(*range(0, 601, 15)), estimator="plots")
    scaled = areas.assign(agb_mean=areas["agb_mean"] * np.linspace(0.4, 0.5, 40))
    with pytest.warns(xlidar.XlidarWarning, match="has no agb_mean, which"):
        assert np.isnan(together(scaled)["agb_mean"].item())


def test_scenarios_side_by_side_are_refused(areas, tmp_path):
    with pytest.raises(xlidar.XlidarError, match="Select one scenario"):
        xr.concat([areas, areas], "scenario", "all").lidarbhm.to_table(tmp_path / "both.csv")


@pytest.mark.parametrize("estimator", ["model", "plots"])
def test_a_stored_result_gives_the_same_table_whatever_its_name(grid, estimator, tmp_path):
    named = fitted(survey().rename(agb="AGB (Mg/ha)"), response="AGB (Mg/ha)")
    areas = named.aggregate(grid, strips(0, 200, 600), estimator=estimator, draws=20, seed=0)
    areas.lidarbhm.to_zarr(tmp_path / "areas.zarr", progress=False)
    tables = []
    for each in areas, xr.open_zarr(tmp_path / "areas.zarr"):
        each.lidarbhm.to_table(tmp_path / "stands.csv", overwrite=True)
        tables.append(pd.read_csv(tmp_path / "stands.csv"))
    assert tables[0]["AGB (Mg/ha)_total_mean"].notna().all()
    pd.testing.assert_frame_equal(*tables)
