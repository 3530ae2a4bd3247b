"""Tables of plots as people have them: each is read rightly, or refused by name."""

import csv
import json
import shutil
import zipfile

import geopandas
import numpy as np
import openpyxl
import pandas as pd
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st

from xlidar.errors import InputError, XlidarWarning
from xlidar.io.plots import read_plots
from xlidar.io.tables import workbook
from xlidar.io.tables.numerals import decimal_mark, readings_of
from xlidar.io.tables.table import JOINT, Column, Table

UTM = "EPSG:32619"


def plots(count=12):
    rng = np.random.default_rng(0)
    x, y = rng.uniform(0, 300, (2, count)).round(1) + np.array([[500_000], [4_900_000]])
    agb = rng.uniform(50, 300, count).round(1)
    return pd.DataFrame({"plot": range(1, count + 1), "x": x, "y": y, "agb": agb})


def as_points(frame):
    points = geopandas.points_from_xy(frame.x, frame.y, crs=UTM)
    return geopandas.GeoDataFrame(frame.drop(columns=["x", "y"]), geometry=points)


def changed(frame, rows, **values):
    others = ~frame.index.isin(rows)
    return frame.assign(**{name: frame[name].where(others, v) for name, v in values.items()})


@pytest.fixture
def read(tmp_path):
    def read(content, form="csv", **options):
        path = tmp_path / f"plots.{form}"
        if isinstance(content, str | bytes):
            path.write_bytes(content if isinstance(content, bytes) else content.encode())
        elif form == "gpkg":
            as_points(content).to_file(path)
        else:
            getattr(content, f"to_{form.replace('xlsx', 'excel')}")(path, index=False)
        return read_plots(path, **{"crs": UTM, **options})

    return read


FORMS = ["csv", "xlsx", "parquet", "gpkg"]


# Codes for missing values


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("as_text", [False, True])
@pytest.mark.parametrize("code", [-9999, 99999, -3.4e38])
def test_certain_codes_are_missing(read, form, as_text, code):
    frame = changed(plots(), [3, 7], agb=code)
    with pytest.warns(XlidarWarning, match="left out: .* in 2 of 12 rows of 'agb'"):
        ds = read(frame.astype({"agb": str}) if as_text else frame, form)
    np.testing.assert_equal(ds.agb.values, changed(plots(), [3, 7], agb=np.nan).agb.values)


@pytest.mark.parametrize("form", ["csv", "gpkg"])
def test_a_code_is_no_class(read, form):
    with pytest.warns(XlidarWarning, match="-9999 in 1 of 12 rows of 'kind'"):
        ds = read(plots().assign(kind=["-9999"] + ["oak"] * 11), form)
    assert ds.kind.isnull().values.tolist() == [True] + [False] * 11


def test_numbered_classes_in_a_text_field_stay_text(read):
    assert read(plots().assign(kind=["1.5", "2"] * 6), "gpkg").kind.values[0] == "1.5"


@pytest.mark.parametrize("code", [999, -9])
def test_doubtful_codes_stay_until_they_are_declared(read, code):
    frame = changed(plots(), [0, 1], agb=code)
    with pytest.warns(XlidarWarning, match=rf"{code} in 'agb'.*missing=\[{code}\]"):
        assert read(frame).agb[0] == code
    assert read(frame, missing=[code]).agb.count() == 10
    assert read(frame, accept="plot-codes").agb.count() == 12


def test_measurements_that_equal_a_code_are_kept(read):
    frame = plots().assign(stems=[999, 9999, *range(500, 20_500, 2000)])
    assert read(frame).stems.values.tolist() == frame.stems.tolist()


@pytest.mark.parametrize("form", FORMS)
def test_bare_missing_values_spare_identifiers(read, form):
    frame = changed(plots(), [2], plot=999, agb=999).assign(tag=["007", "999"] * 6)
    ds = read(frame, form, missing=999)
    assert (ds["plot"].values[2], ds.tag.values[1], ds.agb.count()) == (999, "999", 11)
    assert read(frame, form, missing={"plot": 999, "agb": 999})["plot"].count() == 11


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("place", [{"x": 0, "y": 0}, {"y": -9999}, {"x": 9999, "y": 9999}])
def test_coded_coordinates_are_missing(read, form, place):
    frame = changed(plots(), [3], **place)
    with pytest.raises(InputError, match=r"row [45],.*no coordinate.*skip_unlocated=True"):
        read(frame, form)
    kept = read(frame, form, skip_unlocated=True)
    np.testing.assert_array_equal(kept.agb, frame.agb.drop(3))


def test_zero_zero_in_degrees_and_on_a_local_grid(read):
    with pytest.raises(InputError, match=r"row 3.*0, 0 stands for a missing one"):
        read("lon,lat\n-68.6,44.8\n0,0\n-68.7,44.9", crs=4326)
    local = "x,y\n0,0\n0,2000\n2000,0\n2000,2000"
    assert read(local, crs=None).sizes["space"] == 4


# Text and numbers


@pytest.mark.parametrize("word", ["m²", "\u22123 °C", "ÉPICÉA", "松树", "Mg·ha⁻¹"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_unicode_is_never_taken_for_a_code_page(read, word, encoding):
    assert read(f"x,y,name\n1,2,{word}".encode(encoding)).name.item() == word


def test_a_wrong_code_page_changes_no_number(read):
    with pytest.warns(XlidarWarning, match="cp1252"):
        assert read("x,y,a,b\n1,2,Сосна,3.5".encode("cp1251")).b.item() == 3.5
    with pytest.warns(XlidarWarning, match="cp1252"), pytest.raises(InputError, match="12³"):
        read("x,y,a\n1,2,3\n1,2,12ł".encode("cp1250"))


def test_thousands_need_evidence(read):
    assert read('x,y,n\n1.5,2,"1,234"\n1,2,850').n.values.tolist() == [1234, 850]
    assert read('x,y,n\n"1,001.5",2,"1,234"').n.item() == 1234
    with pytest.raises(InputError, match=r"'120,500' is ambiguous.*decimal='\.'"):
        read('x,y,agb\n1.5,2,"120,500"\n1,2,0')


NUMERALS = st.from_regex(r"-?[0-9]{0,4}(\.([0-9]|[0-9]{3}))?(e[0-9])?|NA", fullmatch=True)


@given(st.lists(NUMERALS, min_size=1, max_size=3), st.sampled_from(".,"), st.sampled_from(".,"))
def test_whole_columns_are_read_as_their_cells_are(cells, mark, habit):
    cells = [cell.replace(".", mark) for cell in cells]

    def values(column):
        table, readings = Table("", np.arange(3), {"a": column}), readings_of(column)
        return readings[decimal_mark(table, "a", readings, lambda: {habit: True})]

    np.testing.assert_equal(values(Column(JOINT.join(cells))), values(Column(cells)))


def test_units_in_cells(read):
    ds = read("x,y,agb\n1,2,120.5 t/ha\n1,2,NA\n1,2,80 t/ha")
    np.testing.assert_equal(ds.agb.values, [120.5, np.nan, 80])
    assert ds.agb.units == "t/ha"
    mixed = "x,y,h,kind\n1,2,25 m,1 oak\n1,2,80 ft,2 fir"
    with pytest.raises(InputError, match="'25 m' has a unit"):
        read(mixed, columns="h")
    assert read(mixed, columns="kind").kind.values.tolist() == ["1 oak", "2 fir"]


# Tables from R


def as_from_r(frame, row_names, separator, quoted, blank):
    quoting = csv.QUOTE_NONNUMERIC if quoted else csv.QUOTE_NONE
    text = frame.set_axis(row_names).to_csv(
        sep=separator, index_label=False, quoting=quoting, na_rep="?"
    )
    return text.replace('"?"' if quoted else "?", blank)


@pytest.mark.parametrize("separator", " \t;,")
@pytest.mark.parametrize("quoted", [True, False])
@pytest.mark.parametrize("blank", ["NA", ""])
@pytest.mark.parametrize("last", [[np.nan] * 12, [np.nan, 2.5] * 6])
def test_row_names_that_repeat_before_a_last_column_with_gaps(read, separator, quoted, blank, last):
    frame = plots().assign(h=last)
    ds = read(as_from_r(frame, ["1", "2"] * 6, separator, quoted, blank))
    for name in frame:
        np.testing.assert_array_equal(ds[name], frame[name])


@pytest.mark.parametrize("separator", " \t;,")
def test_rows_that_end_in_a_separator_have_no_row_names(read, separator):
    header, *rows = plots().to_csv(sep=separator, index=False).splitlines()
    ds = read("\n".join([header, *(row + separator for row in rows)]))
    np.testing.assert_array_equal([ds.x, ds.agb], [plots().x, plots().agb])


@pytest.mark.parametrize(
    "text",
    [
        "plot agb ba stand x y\n1 120 30 Stand 12 500000 4900000",
        "plot,agb,x,y\n1,120,5,500000,4900000",
        "x y agb\n7 1 2 3",
    ],
)
def test_row_names_in_doubt(read, text):
    with pytest.raises(InputError, match=r"in row 2\) may be a row name.*accept='row-names'"):
        read(text)
    assert read(text, accept="row-names").column_1.size == 1


def test_an_unnamed_last_column_is_not_shifted(read):
    with pytest.raises(InputError, match="values beyond the last column"):
        read('"id";"x";"y";"agb"\n"A";500000;4900000;120;7')


# Dates, and the choice of columns


@pytest.mark.parametrize("form", FORMS)
def test_date_format(read, form):
    frame = plots(3).assign(visit=["4/5/2013", None, "11/12/2018"], note=["4/5/2013", "a", "b"])
    ds = read(frame, form, date_format="%d/%m/%Y", columns="agb")
    np.testing.assert_equal(ds.visit.values.tolist(), ["2013-05-04", np.nan, "2018-12-11"])
    assert ds.note.values[0] == "4/5/2013"


def test_dates_as_digits_and_formats_that_fit_nothing(read):
    ds = read("x,y,day,n\n1,2,1072015,112015\n1,2,20072015,112015", date_format="%d%m%Y")
    assert ds.day.values.tolist() == ["2015-07-01", "2015-07-20"]
    assert ds.n.values.tolist() == [112015] * 2
    with pytest.raises(InputError, match=r"no column whose dates.*row 3.*'4/18/2013'"):
        read("x,y,day\n1,2,4/5/2013\n1,2,4/18/2013", date_format="%d/%m/%Y")
    for wrong in ("dd/mm/yyyy", "%Y"):
        with pytest.raises(InputError, match="not a format of dates"):
            read("x,y\n1,2", date_format=wrong)


def test_junk_in_unused_columns_stops_nothing(read):
    text = (
        "plot,x,y,agb,junk,coded,twice,twice,space,year,SPCD,kind,measured\n"
        "1,1,2,3.5,4,-9999,1,2,a,2019,316,oak,2019\n"
        "2,1,2,4.5,c. 4,999,1,2,b,20?9,12,Oak,2021"
    )
    ds = read(text, columns=["AGB", "x"])
    assert list(ds) == ["plot", "agb", "plot_space", "year", "SPCD", "kind", "measured"]
    for name, cause in {"junk": "c. 4", "twice": "all named", "b": "It has 'plot'"}.items():
        with pytest.raises(InputError, match=cause):
            read(text, columns=name)


def test_unused_columns_still_tell_the_decimal_mark_and_the_zone(read):
    assert read("x;y;agb;h\n1;2;1,234;2,5", columns="agb").agb.item() == 1.234
    with pytest.raises(InputError, match="zone 17"):
        read(plots().assign(utm_zone=17), columns="agb")


def test_only_so_many_labels_are_kept(read):
    notes = {f"note{index}": "a" for index in range(150)}
    ds = read(pd.DataFrame({**notes, **plots()}), columns="agb")
    assert len(ds) == 101
    assert "plot" in ds


# Workbooks and long tables


def test_formats_far_down_a_sheet_lose_no_row(tmp_path, monkeypatch):
    monkeypatch.setattr(workbook, "_BLOCK", 500)
    book, path = openpyxl.Workbook(), tmp_path / "plots.xlsx"
    sheet = book.active
    for row in (["plot", "x", "y", "gap", "agb", "unused"], [1, 2, 3, None, 4.5, "=B2"]):
        sheet.append(row)
    for row in sheet["A2:H400"]:
        for cell in row:
            cell.number_format = "000"
    sheet["A300"], sheet["B300"], sheet["C300"], sheet["E300"] = 7, 5, 6, "#DIV/0!"
    book.save(path)
    with pytest.raises(InputError, match="row 300, column 'agb': '#DIV/0!'"):
        read_plots(path, columns="agb")
    sheet["E300"] = 8.5
    book.save(path)
    ds = read_plots(path, columns="agb")
    assert (ds["plot"].values.tolist(), ds.agb.values.tolist()) == (["001", "007"], [4.5, 8.5])
    slim, _ = workbook._without_empty_cells(path)
    with zipfile.ZipFile(path) as whole:
        name = "xl/worksheets/sheet1.xml"
        assert zipfile.ZipFile(slim).getinfo(name).file_size < whole.getinfo(name).file_size


@pytest.mark.parametrize("count", [255, 256, 512, 700])
def test_a_long_table_with_totals(read, count):
    frame = plots(count)
    with pytest.warns(XlidarWarning, match=f"row {count + 2} is a row of totals"):
        ds = read(frame.to_csv(index=False) + "Total,,,1", accept="plot-codes")
    np.testing.assert_array_equal(ds.agb, frame.agb)


def test_stored_numbers_keep_their_values(read):
    frame = plots(2).assign(cover=np.float32(0.1), stems=pd.array([3, None], "Int16"))
    ds = read(frame, "parquet")
    np.testing.assert_equal([ds.cover.values, ds.stems.values], [[0.1, 0.1], [3, np.nan]])
    with pytest.raises(InputError, match="'inf' is not a finite number"):
        read(frame.assign(agb=np.inf), "parquet")


# Vector files


@pytest.mark.parametrize("name", ["plots.gdb", "plots.shp"])
def test_geodatabases_and_zipped_folders(tmp_path, name):
    (tmp_path / "survey").mkdir()
    path = tmp_path / "survey" / name
    driver = "OpenFileGDB" if name.endswith("gdb") else None
    as_points(plots().astype({"plot": "int32"})).to_file(path, driver=driver)
    zipped = shutil.make_archive(str(tmp_path / "sent"), "zip", tmp_path, "survey")
    for source in (path, zipped):
        ds = read_plots(source)
        np.testing.assert_array_equal(ds.agb, plots().agb)
        np.testing.assert_allclose(ds.x, plots().x, rtol=0, atol=1e-3)


def test_geojson_as_people_write_it(read):
    ring = [[-69, 45], [-68.9998, 45], [-68.9998, 45.0002], [-69, 45.0002]]
    features = [
        {"type": "Feature", "geometry": {"type": "Polygon", "coordinates": [ring]}},
        {"type": "Feature", "geometry": {"type": "MultiPoint", "coordinates": [[-68, 45]]}},
        {"geometry": {"type": "Point", "coordinates": [-67, 45]}},
    ]
    features = [{**each, "properties": {"agb": 1.5}} for each in features]
    collection = {"type": "FeatureCollection", "features": features}
    ds = read(json.dumps(collection), "geojson", crs=None)
    np.testing.assert_allclose(ds.x, [-68.9999, -68, -67], rtol=0, atol=1e-9)


def test_a_crs_that_shifts_the_datum_of_a_file(tmp_path):
    path = tmp_path / "plots.gpkg"
    frame = geopandas.GeoDataFrame(geometry=[shapely.Point(500_000, 4_900_000)], crs=23031)
    frame.to_file(path)
    with pytest.raises(InputError, match=r"EPSG:23031.*moves its plots \d+ m"):
        read_plots(path, crs=25831)
    assert read_plots(path, crs=25831, accept="file-crs").rio.crs == "EPSG:25831"
    frame.set_crs(32631, allow_override=True).to_file(path)
    assert read_plots(path, crs=25831).rio.crs == "EPSG:25831"
