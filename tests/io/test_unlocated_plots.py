"""Tables of plots that are read without coordinates."""

import csv
import os
from pathlib import Path

import geopandas
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from xlidar.errors import InputError, XlidarWarning
from xlidar.io.plots import look_at_plots, read_plots

TABLE = pd.DataFrame(
    {
        "stand": ["A", "A", "B", "C"],
        "agb": [np.nan, 120.5, 80.25, 0.5],
        "zq95": [12.5, 20.5, 15.75, 2.5],
    },
    index=[*"1234"],
)
FROM_R = {"index_label": False, "quoting": csv.QUOTE_NONNUMERIC, "na_rep": "NA"}
LAYOUTS = [
    {},  # The first column has no name.
    {"sep": ";", "decimal": ","},
    {"sep": "\t", "index": False},
    {"sep": " ", "index": False, "na_rep": "NA"},
    {"sep": " ", "index": False, "na_rep": "NA", "decimal": ","},
    {"sep": " ", **FROM_R},
    {"sep": ",", **FROM_R},
]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "plots.csv"


def assert_is_the_table(plots):
    assert not plots.coords
    for name in TABLE:
        np.testing.assert_equal(plots[name].values.tolist(), TABLE[name].tolist())


@pytest.mark.parametrize("title", ["", "Plots of 2020\n\n", "Plots, north, by the canton\n"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_header_is_found(path, layout, title):
    path.write_text(title + TABLE.to_csv(**layout))
    assert_is_the_table(read_plots(path, located=False))
    with pytest.raises(InputError, match=r"no column 'abg'. It has .*'stand', 'agb', 'zq95'\.$"):
        read_plots(path, located=False, columns="abg")
    names, has_coordinates = look_at_plots(path)
    assert set(TABLE) <= set(names)
    assert not has_coordinates


@pytest.mark.parametrize(
    "text",
    [
        "agb\n1.5\n2.5",
        ",agb\nA,1.5\nB,2.5",
        "plot agb\nA 1.5\nB 2.5",
        "Plots\nplot,agb,2015,2020\nA,1.5,3,4\nB,2.5,5,6",
        "plot,agb,h\n,Mg/ha,m\nA,1.5,3\nB,2.5,4",
        "plot agb h\n- Mg/ha m\nA 1.5 3\nB 2.5 4",
        "plot,agb,h\nA,1.5,3\nB,2.5,4\n",
    ],
)
def test_narrow_tables_units_and_years_as_names(path, text):
    path.write_text(text)
    assert read_plots(path, located=False)["agb"].values.tolist() == [1.5, 2.5]


def test_a_column_that_is_asked_for_marks_the_header(path):
    path.write_text("Project,North\nplot,agb\nA,1.5\nB,2.5")
    assert read_plots(path, located=False, columns="agb")["plot"].values.tolist() == ["A", "B"]


def test_it_is_the_same_dataset_without_x_and_y(path):
    path.write_text("plot,easting,northing,agb,day\n007,5,6,1.5 t/ha,02/03/2020\n8,7,9,77,")
    options = {"missing": [77], "date_format": "%d/%m/%Y"}
    expected = read_plots(path, **options).drop_vars(["x", "y"])
    xr.testing.assert_identical(read_plots(path, located=False, **options), expected)


def test_coordinates_are_plain_columns_that_may_have_gaps(path):
    path.write_text("x,y,agb\n5,6,1.5\n,,2.5")
    with pytest.warns(XlidarWarning, match="now 'plot_[xy]'"):
        plots = read_plots(path, located=False)
    assert list(plots.variables) == ["plot_x", "plot_y", "agb"]
    np.testing.assert_equal(plots["plot_x"].values, [5, np.nan])


def test_geometry_is_ignored(tmp_path):
    frame = geopandas.GeoDataFrame(TABLE, geometry=geopandas.points_from_xy(range(4), range(4)))
    frame = frame.set_crs(32619)
    frame.to_file(tmp_path / "plots.gpkg", index=False)
    TABLE.to_parquet(tmp_path / "plots.parquet")
    for source in frame, tmp_path / "plots.gpkg", tmp_path / "plots.parquet":
        assert_is_the_table(read_plots(source, located=False))
    assert look_at_plots(tmp_path / "plots.gpkg") == (list(TABLE), True)


def test_the_sheet_is_the_only_table_or_has_the_first_column(tmp_path):
    path = tmp_path / "plots.xlsx"
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"Notes": ["Measured in summer"]}).to_excel(book, index=False)
        TABLE.to_excel(book, sheet_name="plots", startrow=2)
    assert_is_the_table(read_plots(path, located=False))
    with pd.ExcelWriter(path, mode="a") as book:
        TABLE.rename(columns={"agb": "dbh"}).to_excel(book, sheet_name="trees")
    with pytest.raises(InputError, match=r"tables on several sheets.*layer='plots'"):
        read_plots(path, located=False)
    assert_is_the_table(read_plots(path, located=False, columns=["agb", "zq95"]))
    assert_is_the_table(read_plots(path, located=False, layer="plots"))


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("plot,agb\nA,1", {"located": True}, "It has 'plot', 'agb'.*pass located=False"),
        ("plot,agb\nA,1", {"located": "no"}, "True or False"),
        ("plot,agb\nA,1", {"crs": 32619}, "cannot go with crs="),
        ("plot,agb\nA,1", {"x": "plot", "y": "agb"}, "cannot go with x= or y="),
        ("plot,agb\nA,1", {"y": "agb"}, "cannot go with y="),
        ("plot,agb\nA,1", {"skip_unlocated": True}, "cannot go with skip_unlocated="),
        ("plot,agb\nA,1\nMeasured in May", {}, "row 3 has only 'Measured in May'"),
        ("plot,agb\n", {}, "no rows"),
        ("plot,agb,h\nA,1,2\nB,3", {}, "row 3 ends before column 'h'"),
        ("plot,agb,h\nA,1,2\nB,3,5,4", {}, "row 3 has values beyond"),
        ("plot,agb\nA,1,5\nB,3,5", {}, "may be a row name"),
    ],
)
def test_refusals(path, text, options, message):
    path.write_text(text)
    with pytest.raises(InputError, match=message):
        read_plots(path, **{"located": False, **options})


@pytest.mark.skipif("XLIDAR_DATA" not in os.environ, reason="needs the real data")
@pytest.mark.parametrize("name", ["grisons", "stokke_plots", "stokke_stands"])
def test_real_tables_agree_with_pandas(name):
    path = Path(os.environ["XLIDAR_DATA"], "small_areas", f"{name}.csv")
    found = read_plots(path, located=False).to_dataframe().reset_index(drop=True)
    pd.testing.assert_frame_equal(found, pd.read_csv(path), check_dtype=False, rtol=1e-12)
