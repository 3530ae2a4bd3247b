"""Stands and other groups in the command, and the sizes of plots."""

import json
import shutil
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
import small_estate as estate
import xarray as xr
from commands import run
from small_estate import X, Y

import xlidar

FIT = "--plots plots.csv --crs EPSG:32619 --lidar chm.tif --bins 0:30:3 --method laplace"
AREA = "--area stands.gpkg --id name"
MAP = f"map {FIT} {AREA} --out out"


@pytest.fixture(scope="module")
def survey(tmp_path_factory):
    return estate.write_estate(tmp_path_factory.mktemp("survey"))


@pytest.fixture(autouse=True)
def targets(monkeypatch):
    """The grids and the holdouts that the command makes. No report is drawn."""
    seen = {"grid": [], "holdout": []}
    predict = xlidar.Fit.predict

    def noting(fit, grid, **options):
        seen["grid"].append(grid)
        return predict(fit, grid, **options)

    def report(_, path, _maps, _areas, holdout, **__):
        seen["holdout"].append(holdout)
        Path(path).touch()

    monkeypatch.setattr(xlidar.Fit, "predict", noting)
    monkeypatch.setattr(xlidar.Fit, "report", report)
    return seen


def fitted(folder="out"):
    return xlidar.load(f"{folder}/fit.zarr")._data


def groups(folder="out"):
    return {each.name: set(each.labels) for each in fitted(folder).schema.groups}


def along_x(grid, name="stand"):
    """The labels from west to east, each once."""
    return pd.unique(grid[name].isel(y=5).values).tolist()


def test_stands_are_groups_unasked(targets):
    estate.plots(12, seed=1).to_csv("held.csv", index=False)
    run(f"{MAP} --holdout held.csv")
    assert groups() == {"stand": {"west", "middle", "east"}}
    assert along_x(targets["grid"][0]) == ["west", "middle", "east"]
    assert targets["holdout"][0]["stand"].values.tolist() == [*estate.stand_of(estate.plots(12, 1))]
    np.testing.assert_allclose(
        pd.read_csv("out/stands.csv")["agb_mean"][:3], estate.true_means(), 0.05
    )


def test_which_polygons_are_groups():
    def groups_of(polygons, options=""):
        polygons.to_file("area.gpkg")
        said = run(f"fit {FIT} --area area.gpkg {options} --out out --overwrite")
        return groups().get("stand"), said

    slivers, overlapping = estate.stands(), estate.stands()
    slivers.geometry = slivers.buffer(0.1, join_style="mitre")
    overlapping.geometry = overlapping.buffer(10, join_style="mitre")
    assert groups_of(slivers)[0] == {"row 1", "row 2", "row 3"}
    found, said = groups_of(overlapping)
    assert found is None
    assert "'row 1' and 'row 2' overlap" in said
    assert groups_of(estate.stands(), "--no-stand-offsets")[0] is None
    assert groups_of(estate.stands(["a", "b", "a"]), "--id name")[0] == {"a", "b"}
    assert groups_of(estate.stands(["outside"], (100, 200)), "--id name")[0] == {
        "outside",
        "(outside)",
    }
    assert groups_of(estate.stands(["all"], (0, 300)))[0] is None


def test_the_joint_model_has_no_groups():
    run(f"fit {FIT} {AREA} --model joint --radius 9 --out out")
    assert groups() == {}
    assert "--groups needs --model factors" in run(f"{MAP} --model joint --groups name", 1)


def test_a_users_own_stand_is_left_alone():
    estate.plots().assign(stand="mine").to_csv("plots.csv", index=False)
    run(f"{MAP} --covariate area_stand=metrics.tif:cover")
    assert groups() == {"area_area_stand": {"west", "middle", "east"}}
    assert set(fitted().plots["stand"]) == {"mine"}


def test_fit_and_predict_give_the_map_when_the_polygons_have_moved():
    estate.plots().query(f"x < {X + 200}").to_csv("plots.csv", index=False)
    run(MAP)
    run(f"fit {FIT} --area stands.gpkg --out parts")
    shutil.move("stands.gpkg", "moved.gpkg")
    run("predict --area moved.gpkg --id name --out parts")
    assert Path("parts/stands.csv").read_bytes() == Path("out/stands.csv").read_bytes()
    xr.testing.assert_equal(xr.open_zarr("parts/map.zarr"), xr.open_zarr("out/map.zarr"))
    west, middle, without_plots = pd.read_csv("out/stands.csv")["agb_sd"][:3]
    assert without_plots > 3 * max(west, middle)


def test_another_areas_stands_are_known_by_their_ground(targets):
    estate.plots().query(f"x < {X + 200}").to_csv("plots.csv", index=False)
    estate.stands(["west", "middle"], (0, 100, 200)).to_file("stands.gpkg")
    estate.stands(["west", "middle"], (105, 240, 300)).to_crs(4326).to_file("other.gpkg")
    run(f"fit {FIT} {AREA} --out fit")
    run("predict --fit fit --area other.gpkg --id name --out out")
    grid = targets["grid"][0]
    assert along_x(grid.sel(x=slice(X + 105, X + 300))) == ["middle", "new row 1", "new row 2"]


def test_a_column_of_the_polygons_reaches_other_ground_only_when_asked(targets):
    estate.stands([*"abc"], (0, 60, 120, 200), kind=["fir", "oak", "fir"]).to_file("stands.gpkg")
    estate.stands(["z"], (210, 300), kind=["oak"]).to_file("other.gpkg")
    run(f"{MAP} --groups kind")
    assert groups() == {"stand": {*"abc", "outside"}, "kind": {"fir", "oak"}}
    assert targets["grid"][0]["kind"].sel(x=X + 97.5).values[0] == "oak"
    predict = "predict --fit out --area other.gpkg --out other --overwrite"
    assert "pass --groups kind to predict" in run(predict)
    assert along_x(targets["grid"][1], "kind") == ["new oak"]
    assert "--groups" not in run(f"{predict} --groups kind")
    assert along_x(targets["grid"][2], "kind") == ["oak"]
    assert "no groups by age. It has name, kind" in run(f"{predict} --groups age", 1)


def test_clusters_are_missing_on_the_map_without_a_warning(targets):
    table = estate.plots()
    table.assign(cluster=table["plot"] % 7).to_csv("plots.csv", index=False)
    estate.plots(8, seed=1).assign(Cluster=3).to_csv("held.csv", index=False)
    said = run(f"{MAP} --groups cluster --holdout held.csv --spacing 100 --quiet")
    assert "cluster" not in said
    assert groups() == {"stand": {*estate.EXTRA}, "cluster": {*"0123456"}}
    assert targets["grid"][0]["cluster"].isnull().all()
    assert set(targets["holdout"][0]["cluster"].values) == {"3"}


@pytest.mark.parametrize(("column", "variable"), [("name", "name"), ("unit", "stand")])
def test_the_stands_are_not_doubled(column, variable):
    table = estate.plots()
    table.assign(unit=pd.factorize(estate.stand_of(table))[0]).to_csv("plots.csv", index=False)
    run(f"fit {FIT} {AREA} --groups {column} --groups {column} --out out")
    assert groups() == {variable: {*estate.EXTRA}}


def test_a_plots_own_label_comes_first_and_its_polygon_fills_a_blank():
    table = estate.plots()
    number = 1 + (table["x"] - X) // 100
    table["stand"] = [9, np.nan, *number[2:]]
    table.to_csv("plots.csv", index=False)
    estate.stands(stand=[1, 2, 3]).to_file("stands.gpkg")
    said = run(f"fit {FIT} {AREA} --groups stand --out out")
    assert "1 plot(s) lie in a polygon with another stand than their own" in said
    labels = fitted().plots.sort_index()["stand"].tolist()
    assert labels == ["9", *(f"{each:g}" for each in number[1:])]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--groups nothing", "have a column 'nothing' for --groups. The polygons have name"),
        ("--groups agb", "cannot be named agb"),
        ("--groups name", "no name in common"),
        ("--groups name --area nested.gpkg", "'west' and 'all' overlap"),
        ("--radius size", "no column 'size'"),
        ("--plot-area plot", "zero, negative or missing"),
        ("--plot-area 0.04", "--accept tiny-plots"),
        ("--plot-area 400 --model joint", "--plot-area needs --model factors"),
    ],
)
def test_mistakes(options, message):
    estate.plots().assign(name="W").to_csv("plots.csv", index=False)
    pd.concat([estate.stands(), estate.stands(["all"], (0, 300))]).to_file("nested.gpkg")
    assert message in run(f"{MAP} {options}", 1)


def test_a_recipe_from_before_there_were_groups_still_predicts():
    run(f"fit {FIT} --radius 7.5 --out out")
    fit = xlidar.load("out/fit.zarr")
    recipe = json.loads(fit.posterior.attrs["command"])
    del recipe["groups"], recipe["options"]["no_stand_offsets"]
    fit.posterior = fit.posterior.assign_attrs(command=json.dumps(recipe))
    fit.save("old.zarr")
    run(f"predict --fit old.zarr {AREA} --holdout plots.csv --out maps")
    assert pd.read_csv("maps/stands.csv")["agb_mean"].notna().all()


def test_the_groups_of_a_fit_from_python_are_named_to_predict(targets):
    plots = xlidar.read_plots("plots.csv", crs=32619).lidarbhm.with_covariates(unit=estate.stands())
    cube = xlidar.read_chm("chm.tif", at=plots, bins=range(0, 33, 3))
    with pytest.warns(xlidar.ConvergenceWarning):
        fit = cube.lidarbhm.fit(groups="unit", seed=0)
    fit.save("mine.zarr")
    predict = f"predict --fit mine.zarr --lidar chm.tif {AREA} --out out --overwrite"
    assert "pass --groups unit=COLUMN" in run(predict)
    assert targets["grid"][0]["unit"].isnull().all()
    run(f"{predict} --groups unit=name")
    assert along_x(targets["grid"][1], "unit") == [*estate.EXTRA]


@pytest.mark.parametrize(
    ("options", "area"),
    [
        ("", np.nan),
        ("--radius 10", np.pi * 100),
        ("--radius r", np.pi * np.array([64, 121] * 30)),
        ("--radius 10 --plot-area 250", 250),
        ("--plot-area m2", [200, 400] * 30),
        ("--plots squares.gpkg", 400),
    ],
)
def test_only_a_stated_size_is_recorded(options, area):
    table = estate.plots().assign(r=[8, 11] * 30, m2=[200, 400] * 30)
    table.to_csv("plots.csv", index=False)
    squares = shapely.buffer(shapely.points(table[["x", "y"]]), 10, cap_style="square")
    gpd.GeoDataFrame(table[["plot", "agb"]], geometry=squares, crs=32619).to_file("squares.gpkg")
    holdout = "squares.gpkg" if "squares" in options else "plots.csv"
    run(f"fit {FIT} {options} --holdout {holdout} --out out")
    fit = fitted()
    found = fit.model.sites.area[np.argsort(fit.plots.index)]
    np.testing.assert_allclose(found, np.broadcast_to(area, 60), rtol=0.002)


def test_profiles_between_strips_are_as_large_as_the_median_plot():
    x, y = estate.centres(2)
    strips = np.where((y - Y) % 100 < 60, estate.top(x, y), -9999)
    estate.write_raster("chm.tif", [strips], step=2)
    estate.plots().assign(r=[6, 9, 12] * 20).to_csv("plots.csv", index=False)
    run(f"fit {FIT} {AREA} --radius r --lidar-nodata unflown --out out")
    sites = fitted().model.sites
    assert (~sites.has_plot).sum() > 20
    np.testing.assert_allclose(sites.area[~sites.has_plot], np.pi * 81)
    assert (sites.groups >= 0).all()
