"""The design-based estimate beside the model's, the map's own test, and stands.xlsx."""

import html
import json
import re
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
import shapely
import small_estate as estate
from commands import run
from small_estate import X, Y

import xlidar
from xlidar.errors import InputError

FIT = "--plots plots.csv --crs EPSG:32619 --lidar chm.tif --bins 0:30:3 --method laplace"
AREA = "--area stands.gpkg --id name --resolution 30"
MAP = f"map {FIT} {AREA} --units Mg/ha --out out"


@pytest.fixture(scope="module")
def survey(tmp_path_factory):
    return estate.write_estate(tmp_path_factory.mktemp("survey"))


def page():
    text = Path("out/report.html").read_text("utf-8").partition("<main>")[2]
    return " ".join(html.unescape(re.sub("<.*?>", "", text)).split())


def workbook():
    return pd.read_excel("out/stands.xlsx", index_col=0)


@pytest.mark.validated
def test_the_workbook_has_a_foresters_columns_and_text_stays_text():
    names = ["=1+1", "007", "林班\x07"]
    estate.stands(names).to_file("stands.gpkg")
    run(f"{MAP} --interval 0.8 --carbon-fraction 0.5 --transform none")
    sheet = openpyxl.load_workbook("out/stands.xlsx").active
    labels = ["name", "=1+1", "007", "林班\ufffd", "All areas", "All areas, design-based"]
    assert [(each.value, each.data_type) for each in sheet["A"]] == [(k, "s") for k in labels]

    table, full = workbook(), pd.read_csv("out/stands.csv")
    assert len(table.columns) == 9
    for column, name in {
        "Area (ha)": "hectares",
        "Mean above-ground biomass (Mg/ha)": "agb_mean",
        "Total above-ground biomass, lower 80% bound (Mg)": "agb_total_lower",
        "Plots": "plots",
    }.items():
        np.testing.assert_allclose(table[column][:4], full[name], rtol=0.02)
    assert set(table["LiDAR cover (%)"]) == {100}
    assert set(re.findall(r"(\d+)% interval", page())) == {"80"}
    for words in "How often the 80% intervals held", "fraction of 0.5 is", "transform=None":
        assert words in page()


def test_an_estimator_that_is_asked_for_blanks_only_its_own_tables():
    estate.stands([*"abc"], (0, 10, 150, 300)).to_file("stands.gpkg")
    assert "There is no estimate for" in run(f"{MAP} --estimator plots")
    full, means = pd.read_csv("out/stands.csv"), workbook().iloc[:, 1]
    assert full["agb_mean"].isna().tolist() == [True, False, False, False]
    assert means.notna().all()
    assert means["All areas, design-based"] == pytest.approx(full["agb_mean"][3], abs=0.5)
    assert "no estimate" not in page().lower()


@pytest.mark.validated
def test_a_refused_cross_check_is_explained_unless_it_was_asked_for():
    plots = estate.plots()
    plots.assign(cluster=plots["plot"] // 4).to_csv("plots.csv", index=False)
    said = run(MAP)
    assert "--clusters cluster" in said
    assert "No design-based cross-check The plots seem to lie in clusters" in page()
    assert "--clusters" not in page()
    assert "--clusters cluster" in run(f"predict {AREA} --fit out --estimator plots --out two", 1)


@pytest.mark.parametrize("kinds", [("fir", "oak"), (1, 2)])
def test_strata_are_weighted_by_their_polygons(kinds):
    plots = estate.plots(120)
    plots = plots[(plots["x"] < X + 105) | (plots["plot"] % 4 == 0)]
    plots = plots.assign(kind=np.where(plots["x"] < X + 105, *kinds))
    plots.to_csv("plots.csv", index=False)
    stands = estate.stands(["a", "b"], (0, 105, 300), kind=kinds)
    stands.geometry = stands.intersection(shapely.box(X + 4, Y + 4, X + 296, Y + 296))
    stands.to_file("stands.gpkg")
    run(f"{MAP} --estimator plots --strata kind")
    expected = np.average(plots.groupby("kind")["agb"].mean(), weights=stands.area)
    assert pd.read_csv("out/stands.csv")["agb_mean"].iloc[-1] == pytest.approx(expected, rel=0.01)
    assert "stratified by kind" in page()


def test_strata_that_cannot_be_matched_are_refused_before_the_fit():
    assert "plots.csv has no column 'kind'" in run(f"{MAP} --strata kind", 1)
    estate.plots().assign(kind="Fir").to_csv("plots.csv", index=False)
    for kinds, cause in [
        ({}, "polygons of --area have no column 'kind'"),
        ({"kind": ["fir", "oak", "fir"]}, "no kind in common"),
        ({"kind": ["Fir", None, "Fir"]}, "1 polygon(s) have no kind"),
    ]:
        estate.stands(**kinds).to_file("stands.gpkg")
        assert cause in run(f"{MAP} --strata kind", 1)
    assert not Path("out").exists()


def test_a_map_that_cannot_be_tested_is_still_made_and_a_users_workbook_is_kept(monkeypatch):
    def refuse(*_, **__):
        raise InputError("The plots are too few. Fit more plots.")

    monkeypatch.setattr(xlidar.Fit, "validate", refuse)
    assert "Warning: The map cannot be tested" in run(MAP)
    assert "has not been tested on ground like its own. The plots are too few." in page()

    record = json.loads((path := Path("out/.xlidar-job.json")).read_text())
    record["the results"].remove("stands.xlsx")  # as an earlier release wrote it
    path.write_text(json.dumps(record))
    assert "stands.xlsx was not written by the job" in run(f"{MAP} --overwrite", 1)
