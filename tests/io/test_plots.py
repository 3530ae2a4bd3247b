import datetime
import zipfile

import geopandas
import numpy as np
import openpyxl
import pandas as pd
import pyproj
import pytest
import shapely
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import xlidar
from xlidar.errors import InputError, XlidarWarning
from xlidar.io.plots import read_plots
from xlidar.io.tables import table

UTM = "EPSG:32619"


@pytest.fixture
def read(tmp_path):
    def read(content, name="plots.csv", **options):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_plots(path, **options)

    return read


def synthetic_table(seed):
    rng = np.random.default_rng(seed)
    n = rng.integers(3, 9)
    frame = pd.DataFrame(
        {
            "plot_id": rng.permutation(["007", "1.10", "1.1", "1e3", "12", "NA", "Ré 4", "a,b;c"])[
                :n
            ],
            "easting": rng.integers(500_000, 510_000, n) + 0.25,
            "northing": rng.uniform(4.9e6, 5e6, n).round(3),
            "agb": rng.uniform(0, 400, n).round(rng.integers(0, 5)),
            "stems": rng.integers(0, 900, n),
            "cover": rng.choice(["spruce", 'say "fir"', "Chêne", "None"], n),
            "thinned": rng.random(n) < 0.5,
        }
    )
    frame.loc[rng.integers(n), "agb"] = np.nan
    frame.loc[rng.integers(n), "cover"] = np.nan
    return frame


def assert_same_table(ds, frame):
    assert list(ds.data_vars) == list(frame)
    for name in frame:
        assert pd.Series(ds[name].values).equals(
            frame[name].astype(pd.Series(ds[name].values).dtype)
        )
    assert list(ds.plot_id.values) == list(frame.plot_id)
    assert (ds.agb.dtype, ds.stems.dtype, ds.thinned.dtype) == (float, float, bool)
    np.testing.assert_array_equal(ds.x, frame.easting)
    np.testing.assert_array_equal(ds.y, frame.northing)


@given(
    seed=st.integers(0, 1000),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"]),
    separator=st.sampled_from(",;\t|"),
    decimal=st.sampled_from(".,"),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    blank=st.sampled_from(["", "NA", "n/a", "NaN", "#N/A", "NULL"]),
    title=st.sampled_from(["", "Inventory, 2021; X and Y in metres\n\n", "sep=;\n"]),
    quoting=st.sampled_from([0, 1]),
    untidy=st.booleans(),
)
def test_a_table_survives_every_delimited_form(
    tmp_path_factory, seed, encoding, separator, decimal, newline, blank, title, quoting, untidy
):
    frame = synthetic_table(seed)
    saved = frame.rename(columns=" {} ".format) if untidy else frame
    lines = saved.to_csv(
        index=False, sep=separator, decimal=decimal, na_rep=blank, quoting=quoting
    ).splitlines()
    if untidy:
        lines = [line + separator * 2 for line in [*lines[:2], "", *lines[2:], separator * 6]]
    path = tmp_path_factory.mktemp("table") / "plots.csv"
    path.write_bytes((title + "\n".join(lines)).replace("\n", newline).encode(encoding))
    assert_same_table(read_plots(path, encoding=encoding if encoding == "cp1252" else None), frame)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("form", ["xlsx", "parquet", "geoparquet", "gpkg", "geojson", "shp"])
def test_a_table_survives_every_other_format(tmp_path, form, seed):
    frame, path = synthetic_table(seed), tmp_path / f"plots.{form}"
    points = geopandas.points_from_xy(frame.easting, frame.northing, crs=UTM)
    located = geopandas.GeoDataFrame(frame.copy(), geometry=points)
    if form == "xlsx":
        frame.to_excel(path, index=False, startrow=2, startcol=1)
    elif form.endswith("parquet"):
        (frame if form == "parquet" else located).to_parquet(path)
    else:
        located.to_file(path)
    ds = read_plots(path, crs=UTM if form in ("xlsx", "parquet") else None)
    assert_same_table(ds, frame)
    assert ds.rio.crs == UTM


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_the_result_survives_zarr(read, tmp_path, zarr_format):
    ds = read(
        "id,x,y,kind,shot_number\n007,1,2,,19640513500108371\n8,3,4,é,19640513500108373", crs=UTM
    )
    ds.to_zarr(tmp_path / "plots.zarr", zarr_format=zarr_format, consolidated=False)
    back = xr.open_zarr(tmp_path / "plots.zarr", consolidated=False)
    assert back.rio.crs == UTM
    assert back.id.values.tolist() == ["007", "8"]
    assert back.kind.values.tolist() == ["", "é"]
    assert back.shot_number.dtype == np.uint64
    assert back.shot_number.values.tolist() == [19640513500108371, 19640513500108373]


@pytest.mark.parametrize(
    "header",
    [
        "X,Y",
        " Easting , NORTHING ",
        "POINT_X,POINT_Y",
        "x (m),y (m)",
        "UTM_E,UTM_N",
        "Xcoord,Ycoord",
    ],
)
def test_finds_the_usual_coordinate_columns(read, header):
    ds = read(f"agb_x,agb_y,{header}\n1,2,500000,4900000")
    assert (ds.x.item(), ds.y.item()) == (500000, 4900000)


@pytest.mark.parametrize("crs", [None, UTM])
def test_a_column_called_name_does_not_hide_the_crs(read, crs):
    assert read("name,x,y\na,1,2\nb,3,4", crs=crs).rio.crs == crs


def test_named_columns_match_in_any_case_and_may_displace_x(read):
    with pytest.warns(XlidarWarning, match="now 'plot_x'"):
        ds = read("x,Ost,Nord\n9,1,2", x="ost", y="NORD")
    assert (ds.x.item(), ds.y.item(), ds.plot_x.item()) == (1, 2, 9)


@pytest.mark.parametrize(
    ("name", "cells", "expected"),
    [
        ("PlotID", ["1.10", "2.20"], ["1.10", "2.20"]),
        ("plot", ["11", "13"], [11, 13]),
        ("plot", ["11.0", "13.0"], [11, 13]),
        ("kind", ["red\u00a0oak", "red oak"], ["red oak", "red oak"]),
        ("plot", ["11", ""], ["11", np.nan]),
        ("anything", ["007", "12"], ["007", "12"]),
        ("anything", ["1.1", "1.10"], ["1.1", "1.10"]),
        ("anything", ["7A", "7B", "10", "11", "12"], ["7A", "7B", "10", "11", "12"]),
        ("agb_per_plot", ["1.10", "-"], [1.1, np.nan]),
        ("damage", ["None", "None"], ["None", "None"]),
        ("stems", ["1 234,5", "1.234,5", "\u22123,5"], [1234.5, 1234.5, -3.5]),
        ("stems", ["1,234.5", "1,234", "1e2"], [1234.5, 1234, 100]),
    ],
)
def test_types_columns(read, name, cells, expected):
    ds = read(f"{name};x;y\n" + "".join(f"{cell};1;2\n" for cell in cells))
    np.testing.assert_equal(ds[name].values.tolist(), expected)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("x,y\n", "no rows"),
        ("a,b\n1,2", "'a', 'b'. Name them with x= and y="),
        ("x,y,easting,northing\n1,2,3,4", "several pairs"),
        ("x,y,a,a\n1,2,3,4", "columns 3 and 4 are all named 'a'"),
        ("Title\n\nx,y,a\n1,2,3.5\n1,2,c. 4", "row 5, column 'a': 'c. 4' is not a finite number"),
        ("x,y,a\n1,2,3\n1,2,inf", "row 3, column 'a'"),
        ("x,y,a\n1,2,3\n,2,4", "row 3, column 'x' has no coordinate"),
        ("x;y;a\n1;2;1,234", "row 2, column 'a': '1,234' is ambiguous"),
        ("x;y;a\n1;2;1,5\n1;2;2.5", "row 2, column 'a' has '1,5' with a decimal comma, but row 3"),
        ("x,y,a\n1,2,3\n1,2,3,5", "row 3 has values beyond the last column"),
        ("x,y,a\n1,2,3\n1,2", "row 3 ends before column 'a'"),
        ('x,y,a\n1,2,"oak\n3,4,fir', "row 2 has a quote"),
        (b"x,y,a\n1,2,\x81", "not text in Unicode or in cp1252.*encoding="),
        ("x,y\n1,2\n".encode("utf-16")[:-1], "truncated"),
        ("x;y;a\n1,5;2;1.234", "'1.234' is ambiguous.*decimal=','"),
        (b"PK\x03\x04", "not text"),
        ("a b\n1 2", "'a', 'b'. Name them with x= and y="),
        ("x y a\n1 2 oak\n3 4 red oak", "row 3 has values beyond the last column"),
        ("x  y  a  b\n1  2  3  4\n1  2     4", "row 3 ends before column 'b'.*write NA"),
    ],
)
def test_refusals_name_the_place_and_the_cause(read, content, message):
    with pytest.raises(InputError, match=rf"plots\.csv.*{message}"):
        read(content)


def test_options_settle_what_a_file_leaves_open(read):
    assert read("x;y;a\n1;2;1,234", decimal=",").a.item() == 1.234
    assert read("x;y;a\n1;2;1,234", decimal=".").a.item() == 1234
    assert read("x,y,a\n1,2,Сосна".encode("cp1251"), encoding="cp1251").a.item() == "Сосна"
    assert read("x,y,a\n1,2,3.50", text="A").a.item() == "3.50"
    assert read("x,y,a\n1,2,3\n,,4\nA note", skip_unlocated=True).a.values.tolist() == [3]


@pytest.mark.parametrize(
    ("content", "message", "expected"),
    [
        ("x,y,a\n1,2,Chêne".encode("cp1252"), "cp1252, which gives 'Chêne'", "Chêne"),
        ("x,y,a\n1,2,(2.5)", "brackets or a sign", "(2.5)"),
        ("x,y,a\n1,2,2.5-", "brackets or a sign", "2.5-"),
        ("n,x,y,a\nA,1,2,3\nTotal,1,2,3", "row 3 is a row of totals", 3),
    ],
)
def test_judgements_are_reported(read, content, message, expected):
    with pytest.warns(XlidarWarning, match=message):
        assert read(content).a.item() == expected


def test_sentinels_can_be_declared(read):
    content = "x;y;a;b\n1;2;-9999,0;0\n1;2;0;999\n1;2;5,5;800"
    np.testing.assert_equal(read(content, missing=-9999).a.values, [np.nan, 0, 5.5])
    ds = read(content, missing={"a": [-9999, 0]})
    np.testing.assert_equal([ds.a.values, ds.b.values], [[np.nan, np.nan, 5.5], [0, 999, 800]])


def test_a_row_of_units_becomes_attributes(read):
    ds = read("id,x,y,agb\n,m,m,(Mg/ha)\nA,1,2,3")
    assert (ds.agb.item(), ds.agb.units) == (3, "Mg/ha")


def test_longitude_and_latitude(read):
    content = "lat,lon\n44.85,-68.62"
    with pytest.warns(XlidarWarning, match="WGS 84 was taken"):
        ds = read(content)
    assert (ds.x.item(), ds.y.item(), ds.rio.crs) == (-68.62, 44.85, "EPSG:4326")
    assert read(content, crs=4269).rio.crs == "EPSG:4269"
    with pytest.raises(InputError, match="to_crs"):
        read(content, crs=UTM)
    with pytest.raises(InputError, match="not a longitude"):
        read("x,y\n500000,4900000", crs=4326)
    both = "lat,lon,easting,northing\n44.85,-68.62,530000,4966000"
    assert [read(both, crs=crs).x.item() for crs in (4326, UTM)] == [-68.62, 530000]


def test_crs_replaces_a_wrong_one_without_moving_plots(tmp_path):
    outline = shapely.box(529_990, 4_965_990, 530_010, 4_966_010)
    geopandas.GeoDataFrame({"agb": [1.5]}, geometry=[outline], crs=32618).to_file(
        tmp_path / "p.shp"
    )
    with pytest.warns(XlidarWarning, match="says that it is in EPSG:32618"):
        ds = read_plots(tmp_path / "p.shp", crs=UTM)
    assert (ds.x.item(), ds.y.item(), ds.rio.crs) == (530_000, 4_966_000, UTM)
    (tmp_path / "p.dbf").unlink()
    with pytest.raises(InputError, match=r"needs p\.dbf"):
        read_plots(tmp_path / "p.shp")


def test_layers_and_long_identifiers(tmp_path):
    path, shots = tmp_path / "plots.gpkg", pd.array([2**60 + 1, None], dtype="Int64")
    for layer in ("old", "new"):
        points = geopandas.points_from_xy([1, 2], [3, 4], crs=UTM)
        frame = geopandas.GeoDataFrame({"shot": shots, "plot": [5, 9]}, geometry=points)
        frame.to_file(path, layer=layer, FID="plot")
    with pytest.raises(InputError, match="layer="):
        read_plots(path)
    ds = read_plots(path, layer="new")
    assert ds.shot.values[0] == str(2**60 + 1)
    assert ds["plot"].values.tolist() == [5, 9]


def test_workbooks(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "plots.xlsx"
    book.active.append(["Notes", "on", "the", "survey", "of", "2021"])
    sheet = book.create_sheet("Plots")
    sheet.append(["plot", "x", "y", "agb", "date"])
    sheet.append([7, 1, 2, 1.234, datetime.datetime(2021, 6, 1)])
    sheet["A2"].number_format, sheet["D2"].number_format = "000", "0.0"
    book.save(path)
    ds = read_plots(path)
    assert (ds["plot"].item(), ds.agb.item(), ds.date.item()) == ("007", 1.234, "2021-06-01")
    sheet["D2"] = "=B2*2"
    book.save(path)
    with pytest.raises(InputError, match="row 2, column D is a formula"):
        read_plots(path)
    book.copy_worksheet(sheet)
    book.save(path)
    with pytest.raises(InputError, match="several sheets"):
        read_plots(path)


@pytest.mark.parametrize("suffix", ["xlsx", "parquet", "gpkg", "geojson", "shp", "dbf"])
def test_truncated_files_are_refused(tmp_path, suffix):
    frame = pd.concat([synthetic_table(0)] * 20)
    path = tmp_path / f"plots.{suffix.replace('dbf', 'shp')}"
    points = geopandas.points_from_xy(frame.easting, frame.northing, crs=UTM)
    writers = {"xlsx": frame.to_excel, "parquet": frame.to_parquet}
    writers.get(suffix, geopandas.GeoDataFrame(frame, geometry=points).to_file)(path)
    part = path.with_suffix(f".{suffix}")
    part.write_bytes(part.read_bytes()[: part.stat().st_size // 2])
    with pytest.raises(InputError, match="truncated"):
        read_plots(path)


def test_limits(read, tmp_path, monkeypatch):
    with pytest.raises(InputError, match="5,002 columns; the limit is 5,000"):
        read("x,y," + ",".join(f"c{i}" for i in range(5000)))
    monkeypatch.setattr(table, "MAX_BYTES", 2**20)
    monkeypatch.setattr(table, "MAX_MARKUP", 2**20)
    monkeypatch.setattr(table, "MAX_CELLS", 10_000)
    monkeypatch.setattr(table, "MAX_SITES", 7_000)
    with pytest.raises(InputError, match="rows or more; the limit is 7,000"):
        read("x,y\n" + "1,2\n" * 8000)
    with pytest.raises(InputError, match="cells or more"):
        read("x,y\n" + "1,2\n" * 6000)
    with zipfile.ZipFile(tmp_path / "big.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sharedStrings.xml", " " * 2**21)
    pd.DataFrame({"x": 1, "y": 2, "a": ["a" * 2000] * 1000}).to_parquet(tmp_path / "big.parquet")
    for name in ("big.xlsx", "big.parquet"):
        with pytest.raises(InputError, match="when decompressed"):
            read_plots(tmp_path / name)


def test_real_tables(data_dir):
    for name, x, y in [
        ("vercors/plots.csv", "X", "Y"),
        ("penobscot/PEF-plots.csv", "easting", "northing"),
    ]:
        ds, frame = read_plots(data_dir / name), pd.read_csv(data_dir / name, skipinitialspace=True)
        np.testing.assert_array_equal([ds.x, ds.y], [frame[x], frame[y]])
        for column, values in frame.items():
            expected = values.str.strip() if values.dtype.kind == "O" else values
            np.testing.assert_equal(ds[column].values.tolist(), expected.tolist())
    assert ds["biomass.mg.ha"].count() == 451


def test_real_files_that_hold_no_plots(data_dir):
    for path in data_dir.glob("*/*.shp"):
        with pytest.raises(InputError, match=r"not a plot\. Supply points"):
            read_plots(path)
    with pytest.raises(InputError, match="Name them with x= and y="):
        read_plots(data_dir / "vercors/profiles.csv")
    with pytest.raises(InputError, match="read_las"):
        read_plots(data_dir / "las/simple.laz")


def test_excels_lock_file_is_refused_by_name():
    with pytest.raises(InputError, match=r"~\$plots.xlsx is not found"):
        read_plots("~$plots.xlsx")


SPACED = {
    "plain": "id x y agb\nA 500000 4900000 120.5\nB 500100 4900100 NA\n",
    "with tabs too": "id x\ty agb \r\nA 500000\t4900000 120,5\r\nB\t500100 4900100 -\r\n",
    "aligned": "  id       x        y    agb\n  --  ------  -------  -----\n"
    "   A  500000  4900000  120.5\n   B  500100  4900100     NA\n",
    "aligned, with spaces in values": "id  kind        X (m)   Y (m)    agb\n"
    "A   Scots pine  500000  4900000  120.5\nB   oak         500100  4900100  NA\n",
    "R": '"id" "a note" "x" "y" "agb"\n"1" "A" "a \\"b\\" c" 5e+05 4900000 120.5\n'
    '"2" "B" "" 500100 4900100 NA\n',
    "R with tabs": '"id"\t"x"\t"y"\t"agb"\n"1"\t"A"\t5e+05\t4900000\t120.5\n'
    '"2"\t"B"\t500100\t4900100\tNA\n',
    "comments": "# Survey, 2021; x and y are in metres\n#id x y agb\nA 500000 4900000 120.5\n"
    "# the second day\nB 500100 4900100 NA\n",
}


@pytest.mark.parametrize("layout", SPACED)
def test_tables_separated_by_spaces(read, layout):
    ds = read(SPACED[layout], "plots.txt")
    assert ds.id.values.tolist() == ["A", "B"]
    np.testing.assert_equal(ds.agb.values, [120.5, np.nan])
    np.testing.assert_equal([ds.x.values, ds.y.values], [[500000, 500100], [4900000, 4900100]])


def test_lvis_level_2_gives_profiles(read):
    text = (
        "# Synthetic, in the layout of LVIS: GLON and GLAT are the ground, in degrees\n#\n"
        "# LFID SHOTNUMBER GLON GLAT ZG TLON TLAT RH10 RH50 RH100 CHANNEL_RH\n"
        "1958000001   700  291.0000  45.0000   50.12  291.0001  45.0001   2.00  10.00  20.00 1\n"
    )
    shots = read(text, "LVIS2.TXT", crs=4326).lidarbhm.to_crs(UTM)
    cube = xlidar.from_percentiles(shots, bins=[0, 5, 20])
    np.testing.assert_allclose(cube.signal, [[0.25, 0.75]])
    np.testing.assert_allclose([cube.x, cube.y], [[500_000], [4_982_950.4]], atol=0.01, rtol=0)


def two_zones(longitudes=(-78.02, -78.01, -77.99), latitude=39.06, zones=(17, 17, 18), code=32600):
    """A synthetic table in NEON's layout, and its plots in the first plot's zone."""
    projections = [pyproj.Proj(code + zone) for zone in zones]
    own = np.array([p(lon, latitude) for p, lon in zip(projections, longitudes, strict=True)])
    frame = pd.DataFrame(own, columns=["easting", "northing"]).assign(
        decimalLongitude=longitudes, decimalLatitude=latitude, utmZone=[f"{z}N" for z in zones]
    )
    return frame, projections[0](longitudes, [latitude] * len(zones))


DEGREES = ["decimalLongitude", "decimalLatitude"]


@pytest.mark.parametrize(
    "change",
    [
        lambda frame: frame,
        lambda frame: frame.drop(columns="utmZone"),
        lambda frame: frame.drop(columns=DEGREES),
        lambda frame: frame.drop(columns=[*DEGREES, "utmZone"]).assign(zone=[17, 17, 18]),
        lambda frame: frame.drop(columns=[*DEGREES, "utmZone"]).assign(EPSG=[32617, 32617, 32618]),
        lambda frame: frame.assign(decimalLongitude=[-78.02, -78.01, np.nan]),
    ],
)
def test_eastings_of_two_zones_are_placed_in_one(read, change):
    frame, expected = two_zones()
    text = change(frame).to_csv(index=False)
    with pytest.warns(XlidarWarning, match="zone 17 and 18. 1 of 3 plots were moved"):
        ds = read(text, crs=32617)
    np.testing.assert_allclose([ds.x, ds.y], expected, atol=1e-4, rtol=0)
    with pytest.raises(InputError, match=r"zone 17 and 18\. .*crs='EPSG:32617'"):
        read(text)


def test_zones_in_the_south_under_another_name(read):
    frame, expected = two_zones((149.99, 150.01), -35.0, (55, 56), code=7800)
    with pytest.warns(XlidarWarning, match="1 of 2 plots were moved"):
        ds = read(frame.to_csv(index=False), crs=7855)
    np.testing.assert_allclose([ds.x, ds.y], expected, atol=1e-4, rtol=0)


def test_northings_from_both_sides_of_the_equator(read):
    with pytest.warns(XlidarWarning, match="both sides of the equator"):
        ds = read("easting,northing\n500000,100\n500000,9999900", crs=32636)
    assert ds.y.values.tolist() == [100, -100]


def test_zones_that_move_nothing_or_are_in_doubt(read):
    frame, (east, north) = two_zones()
    projected = frame.assign(easting=east, northing=north)
    forest_zones = projected[["easting", "northing"]].assign(zone=[17, 17, 18])
    for same in (projected, forest_zones):
        np.testing.assert_array_equal(read(same.to_csv(index=False), crs=32617).x, east)
    with pytest.raises(InputError, match="too far from EPSG:32610"):
        read(frame.to_csv(index=False), crs=32610)
    with pytest.raises(InputError, match=r"zone 17, it seems.*accept='utm-zone'"):
        read(frame[:1].to_csv(index=False), crs=32610)
    accepted = read(frame[:1].to_csv(index=False), crs=32610, accept="utm-zone")
    assert (accepted.x.item(), accepted.accepted) == (frame.easting[0], "utm-zone")
    unknown = frame.drop(columns=DEGREES).assign(utmZone=["17N", "", "18N"])
    with pytest.raises(InputError, match="row 3 does not say which zone"):
        read(unknown.to_csv(index=False), crs=32617)


@pytest.mark.parametrize("suffix", ["kml", "kmz", "gpx"])
def test_kml_and_gpx_from_a_gis(tmp_path, suffix):
    points = geopandas.points_from_xy([-69, -69.5], [45, 45.5], crs=4326)
    frame = geopandas.GeoDataFrame({"name": ["007", "8"], "agb": [120.5, 3]}, geometry=points)
    options = {"GPX_USE_EXTENSIONS": "YES"} if suffix == "gpx" else {"driver": "LIBKML"}
    frame.to_file(tmp_path / f"plots.{suffix}", **options)
    ds = read_plots(tmp_path / f"plots.{suffix}")
    assert ds["name" if suffix == "gpx" else "Name"].values.tolist() == ["007", "8"]
    assert ds.agb.values.tolist() == [120.5, 3]
    assert (ds.x.values.tolist(), ds.y.values.tolist()) == ([-69, -69.5], [45, 45.5])
    assert ds.rio.crs == "EPSG:4326"


def test_kml_with_untyped_data_in_folders(read):
    mark = (
        '<Placemark><name>A</name><ExtendedData><Data name="agb"><value>120.5</value></Data>'
        "</ExtendedData><Point><coordinates>-69,45,0</coordinates></Point></Placemark>"
    )
    kml = (
        '<kml xmlns="http://www.opengis.net/kml/2.2"><Document><Folder><name>old</name>{}</Folder>'
        "<Folder><name>new</name>{}</Folder></Document></kml>"
    )
    ds = read(kml.format("", mark), "plots.kml")
    assert {name: ds[name].item() for name in ds} == {"Name": "A", "agb": 120.5}
    with pytest.raises(InputError, match=r"\['old', 'new'\].*layer='old'"):
        read(kml.format(mark, mark), "plots.kml")
    with pytest.raises(InputError, match="truncated"):
        read(kml.format(mark, mark)[:-90], "plots.kml")


def test_gpx_gives_its_waypoints_and_not_its_track(read):
    gpx = '<gpx version="1.1" creator="a test" xmlns="http://www.topografix.com/GPX/1/1">{}</gpx>'
    track = '<trk><trkseg><trkpt lat="1" lon="2"/><trkpt lat="3" lon="4"/></trkseg></trk>'
    waypoint = '<wpt lat="45" lon="-69"><ele>50.5</ele><name>A</name></wpt>'
    ds = read(gpx.format(waypoint + track), "plots.gpx")
    assert {name: ds[name].item() for name in ds} == {"ele": 50.5, "name": "A"}
    with pytest.raises(InputError, match=r"no waypoints.*track_points"):
        read(gpx.format(track), "plots.gpx")


@pytest.mark.parametrize("encoding", ["UTF-8", "UTF-16", "windows-1251", "GBK"])
@pytest.mark.parametrize(
    ("suffix", "body"),
    [
        ("gpx", '<gpx version="1.1"><wpt lat="45" lon="-69"><name>Пихта</name></wpt></gpx>'),
        (
            "kml",
            "<kml><Document><Placemark><name>Пихта</name><Point><coordinates>-69,45</coordinates>"
            "</Point></Placemark></Document></kml>",
        ),
    ],
)
def test_xml_in_the_encoding_that_it_declares(read, suffix, body, encoding):
    text = f'<?xml version="1.0" encoding="{encoding}"?>\n{body}'
    ds = read(text.encode(encoding), f"plots.{suffix}")
    assert [values.item() for values in ds.values()] == ["Пихта"]
    with pytest.raises(InputError, match="is empty"):
        read(b"", f"plots.{suffix}")
