import geopandas
import numpy as np
import openpyxl
import pandas as pd
import pytest
import shapely
from dense_model import KNOTS, ragged_problem
from fixed_fits import fixed_fit

import xlidar
from xlidar.errors import InputError, StoreError

NAMES = ["007", "=A1", "Ås, øst"]
SHAPES = [
    shapely.box(100, 100, 250, 340),
    shapely.box(220, 100, 400, 340),
    shapely.box(100, 340, 400, 400),
]
READERS = {"csv": pd.read_csv, "xlsx": pd.read_excel, "gpkg": geopandas.read_file}


@pytest.fixture(scope="module")
def fit():
    ds, params = ragged_problem()
    ds["agb"].attrs["units"] = "Mg/ha"
    return fixed_fit(ds.rio.write_crs(32619), params, covariates="slope", height_knots=KNOTS)


@pytest.fixture(scope="module")
def grid():
    return xlidar.grid((100, 100, 400, 400), resolution=30, crs=32619).assign(slope=0.5)


@pytest.fixture(scope="module")
def areas(fit, grid):
    columns = {
        "stand": NAMES,
        "fid": ["a", "a", "@b"],
        "HECTARES": [1, 2, 3],
        "code": [2**60 + 1, 2, -3],
        "cut": pd.to_datetime(["2020-01-02", None, "2021-03-04"]),
        "owned": [True, False, True],
    }
    stands = geopandas.GeoDataFrame(columns, geometry=SHAPES, crs=32619)
    return fit.aggregate(grid, stands, id="stand", draws=50, seed=1)


@pytest.mark.parametrize("kind", READERS)
def test_a_row_for_each_area_and_one_for_all_with_units(areas, kind, tmp_path):
    areas.lidarbhm.to_table(path := tmp_path / f"stands.{kind}")
    table = READERS[kind](path)
    assert table["stand"].str.lstrip("'").tolist() == [*NAMES, "All areas"]
    np.testing.assert_allclose(table["agb_total_upper"][:3], areas["agb_total_upper"])
    np.testing.assert_allclose(table["hectares"], [3.6, 4.32, 1.8, 9])
    assert set(zip(table["agb_units"], table["agb_total_units"], strict=True)) == {("Mg/ha", "Mg")}

    apart = areas.isel(area=[2, 0])
    apart.lidarbhm.to_table(path, overwrite=True)
    table = READERS[kind](path)
    upper = apart["agb_total_draws"].sum("area").quantile(0.975)
    assert table["agb_total_upper"][2] == pytest.approx(upper)
    if kind == "gpkg":
        assert table.crs == 32619
        assert shapely.equals(table.geometry[:2], [SHAPES[2], SHAPES[0]]).all()
    assert list(tmp_path.iterdir()) == [path]


def test_text_stays_text(areas, tmp_path):
    for kind in "csv", "xlsx":
        areas.lidarbhm.to_table(tmp_path / f"stands.{kind}")
    lines = (tmp_path / "stands.csv").read_text(encoding="utf-8-sig").splitlines()
    assert lines[1].startswith(f'"007","a",1,{2**60 + 1},')
    assert lines[2].startswith('"\'=A1",')
    sheet = openpyxl.load_workbook(tmp_path / "stands.xlsx").active
    assert [(cell.value, cell.data_type) for cell in sheet["A"][1:4]] == [
        (each, "s") for each in NAMES
    ]
    assert [cell.value for cell in sheet["D"][1:]] == [str(2**60 + 1), 2, -3, None]


@pytest.mark.parametrize("kind", READERS)
def test_zones_and_a_single_area(fit, grid, kind, tmp_path):
    zones = fit.aggregate(grid.assign(zone=grid["x"] // 200), "zone", draws=5)
    zones.sel(area=1).lidarbhm.to_table(path := tmp_path / f"zones.{kind}")
    table = READERS[kind](path)
    assert table["zone"].astype(str).tolist() == ["1", "All areas"]
    np.testing.assert_allclose(table["hectares"], 6.3)


def test_one_variable_keeps_its_row_for_all_unless_the_records_are_dropped(areas, tmp_path):
    areas[["agb_mean"]].lidarbhm.to_table(tmp_path / "means.csv")
    assert pd.read_csv(tmp_path / "means.csv")["agb_mean"].count() == 4
    with pytest.warns(xlidar.XlidarWarning, match="no row for all"):
        areas.reset_coords(drop=True).lidarbhm.to_table(tmp_path / "bare.csv")
    assert len(pd.read_csv(tmp_path / "bare.csv")) == 3


def test_nothing_is_replaced_unasked(areas, grid, tmp_path):
    (path := tmp_path / "stands.csv").write_text("mine")
    with pytest.raises(StoreError, match="overwrite=True"):
        areas.lidarbhm.to_table(path)
    assert path.read_text() == "mine"
    (folder := tmp_path / "folder.csv").mkdir()
    for layer in "stands", "roads":
        geopandas.GeoSeries(SHAPES, crs=32619).to_file(tmp_path / "estate.gpkg", layer=layer)
    for taken in folder, tmp_path / "estate.gpkg":
        with pytest.raises(StoreError, match="never replaced"):
            areas.lidarbhm.to_table(taken, overwrite=True)
    with pytest.raises(InputError, match="must end in"):
        areas.lidarbhm.to_table(tmp_path / "stands.shp")
    with pytest.raises(InputError, match="lies over area"):
        grid.lidarbhm.to_table(tmp_path / "grid.csv")
