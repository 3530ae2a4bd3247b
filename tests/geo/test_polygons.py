import json
import shutil
import zipfile

import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely

from xlidar.doubts import accepting
from xlidar.errors import InputError, Message, Option, XlidarWarning
from xlidar.geo.polygons import read_polygons
from xlidar.geo.vector_files import check_none_skipped, gdal_name

UTM = pyproj.CRS(32619)
X, Y = 500_000, 4_950_000
WEST, EAST = shapely.box(0, 0, 150, 300), shapely.box(150, 0, 300, 300)
LAKE, ISLAND = shapely.box(175, 50, 275, 250), shapely.box(200, 100, 250, 200)
PIN, ROAD = shapely.Point(0, 20), shapely.LineString([(0, 0), (90, 10), (200, 0), (300, 90)])
TO_ORIGIN = (-X, -Y)


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def table(**shapes):
    shapes = shapes or {"west": WEST, "east": EAST}
    placed = gpd.GeoSeries(list(shapes.values()), crs=UTM).translate(X, Y)
    return gpd.GeoDataFrame({"name": list(shapes)}, geometry=placed)


def hectares(source, **options):
    return (read_polygons(source, UTM, **options).area / 1e4).round(3).tolist()


def write_geojson(path, edit):
    content = json.loads(table().to_crs(4326).to_json(drop_id=True))
    edit(content["features"])
    path.write_text(json.dumps(content))
    return path


def write_rings(path, *rings):
    """A shapefile with these very rings. One of lines differs from it only in its type."""
    table(east=shapely.MultiLineString(rings)).to_file(path)
    for file, places in {path: (32, 108), path.with_suffix(".shx"): (32,)}.items():
        content = bytearray(file.read_bytes())
        for place in places:
            content[place] = 5
        file.write_bytes(content)
    return path


def write_kml(path, **folders):
    def placemark(name, shape):
        vertices = " ".join(f"{x},{y}" for x, y in shapely.get_coordinates(shape)[:4])
        inside = f"<coordinates>{vertices}</coordinates>"
        if shape.geom_type == "Polygon":  # with its ring left open
            inside = f"<outerBoundaryIs><LinearRing>{inside}</LinearRing></outerBoundaryIs>"
        kind = shape.geom_type
        return f"<Placemark><name>{name}</name><{kind}>{inside}</{kind}></Placemark>"

    body = ""
    for name, frame in folders.items():
        marks = "".join(map(placemark, frame["name"], frame.to_crs(4326).geometry))
        body += f"<Folder><name>{name}</name>{marks}</Folder>"
    path.write_text(
        f'<kml xmlns="http://www.opengis.net/kml/2.2"><Document>{body}</Document></kml>'
    )
    return path


# Files


@pytest.mark.parametrize("zipped", [False, True])
@pytest.mark.parametrize("file", ["stands.shp", "stands.gpkg", "stands.gdb", "stands.geojson"])
def test_a_dataset_in_a_folder_or_a_zipped_one(tmp_path, file, zipped):
    folder = tmp_path / "sent" / "Forêt 2020"
    folder.mkdir(parents=True)
    table().to_file(folder / file, driver="OpenFileGDB" if "gdb" in file else None)
    if zipped:
        folder = shutil.make_archive("new!; stands", "zip", ".", "sent")
        with zipfile.ZipFile(folder, "a") as archive:
            archive.writestr(f"__MACOSX/sent/._{file}", "litter")
            archive.writestr("sent/about.json", "{}")
    assert hectares(folder, id="name") == [4.5, 4.5]


def test_several_datasets_in_a_zip_are_layers(tmp_path):
    for year, frame in {"2019": table(), "2020": table(lake=LAKE)}.items():
        (tmp_path / "sent" / year).mkdir(parents=True)
        frame.to_file(f"sent/{year}/stands.shp")
    shutil.make_archive("sent", "zip", "sent")
    with pytest.raises(InputError, match=r"2019/stands\.shp.*2020/stands\.shp"):
        read_polygons("sent.zip")
    with pytest.raises(InputError, match="several datasets"):
        gdal_name(tmp_path / "sent.zip")
    assert hectares("sent.zip", layer="2020/stands.shp/stands") == [2]


def test_the_advice_on_layers_can_be_typed():
    table().to_file("forest.gpkg", layer="stands")
    table(lake=LAKE).to_file("forest.gpkg", layer="lakes")
    with pytest.raises(InputError, match="'stands', 'lakes'") as refusal:
        read_polygons("forest.gpkg")
    assert "geopandas.read_file('forest.gpkg', layer='stands')" in str(refusal.value)
    assert Option("area_layer", "stands") in Message.of(refusal.value).parts
    assert hectares("forest.gpkg", layer="lakes") == [2]
    with pytest.raises(InputError, match="no layer 'ponds'"):
        read_polygons("forest.gpkg", layer="ponds")


def test_layers_of_points_and_lines_leave_no_choice(tmp_path):
    layers = {"pins": table(gate=PIN), "stands": table(), "roads": table(road=ROAD)}
    for name, frame in layers.items():
        frame.to_file("forest.gpkg", layer=name)
    write_kml(tmp_path / "forest.kml", **layers, unused=table()[:0])
    with zipfile.ZipFile("forest.kmz", "w") as archive:
        archive.write("forest.kml", "doc.kml")
    for path in "forest.gpkg", "forest.kml", "forest.kmz":
        with pytest.warns(XlidarWarning, match="'pins', 'roads', and read 'stands'"):
            assert hectares(path) == [4.5, 4.5]


def test_open_rings_are_closed(tmp_path):
    def open_rings(features):
        for feature in features:
            feature["geometry"]["coordinates"][0].pop()

    assert hectares(write_geojson(tmp_path / "open.geojson", open_rings)) == [4.5, 4.5]
    assert hectares(write_kml(tmp_path / "open.kml", stands=table())) == [4.5, 4.5]
    assert hectares(write_rings(tmp_path / "open.shp", EAST.exterior.coords[:-1])) == [4.5]
    (tmp_path / "open.csv").write_text('name,WKT\na,"POLYGON ((0 0, 0 300, 150 300, 150 0))"\n')
    assert hectares("open.csv") == [4.5]


def test_curves_heights_and_measures(tmp_path):
    shapes = [
        "CURVEPOLYGON (CIRCULARSTRING (0 0, 200 0, 0 0))",
        "POLYGON ZM ((0 0 1 2, 0 300 1 2, 100 300 1 2, 0 0 1 2))",
    ]
    pd.DataFrame({"name": ["round", "high"], "WKT": shapes}).to_csv("drawn.csv", index=False)
    assert hectares("drawn.csv") == pytest.approx([np.pi, 1.5], rel=2e-3)


def test_a_feature_without_its_type_is_read(tmp_path):
    path = write_geojson(tmp_path / "a.geojson", lambda features: features[1].pop("type"))
    assert hectares(path, id="name") == [4.5, 4.5]
    with zipfile.ZipFile("a.zip", "w") as archive:
        archive.write(path, "sent/a.geojson")
    assert hectares("a.zip") == [4.5, 4.5]
    with pytest.raises(InputError, match="feature 2"):
        check_none_skipped(path, 1)


@pytest.mark.parametrize(
    ("edit", "words", "left"),
    [
        (lambda rows: rows.append(rows[0]["geometry"]), "feature 3", [4.5, 4.5]),
        (lambda rows: rows[1]["geometry"].update(coordinates=[[[-69, 44]]]), "row 2", [4.5, 0]),
        (lambda rows: rows[1]["geometry"].update(coordinates=[[-69, 44]]), "row 2", [4.5, 0]),
        (lambda rows: rows[1]["geometry"].update(type="Poligon"), "row 2", [4.5, 0]),
    ],
)
def test_a_feature_that_cannot_be_read_is_refused(tmp_path, edit, words, left):
    path = write_geojson(tmp_path / "a.geojson", edit)
    with pytest.raises(InputError, match=f"{words}.*skipped-features"):
        read_polygons(path)
    with accepting("skipped-features"):
        assert hectares(path) == left


def test_a_shapefile_that_was_cut_short(tmp_path):
    path = tmp_path / "cut.shp"
    table().to_file(path)
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(InputError, match="cannot be read"):
        read_polygons(path)


@pytest.mark.parametrize("path", ["a.shp", "a.gpkg", "a.geojson"])
def test_a_row_without_geometry_is_an_empty_area_unless_it_has_no_name(path):
    frame = table(west=WEST, sold=None, blank=None).replace({"name": {"blank": None}})
    frame.to_file(path)
    assert hectares(path) == [4.5, 0, 0]
    assert hectares(path, id="name") == [4.5, 0]


def test_a_primary_key_is_a_column():
    table().assign(stand=[12, 7]).to_file("keyed.gpkg", FID="stand")
    table().to_file("plain.gpkg")
    table().to_file("forest.gdb", driver="OpenFileGDB")
    keyed = read_polygons("keyed.gpkg", id="stand")
    assert dict(zip(keyed["stand"], keyed["name"], strict=True)) == {12: "west", 7: "east"}
    assert read_polygons("forest.gdb")["OBJECTID"].tolist() == [1, 2]
    assert read_polygons("plain.gpkg", id="fid")["fid"].tolist() == [1, 2]
    assert "fid" not in read_polygons("plain.gpkg")


def test_geojsons_own_ids(tmp_path):
    def number(features):
        features[0]["id"], features[1]["id"] = 12, 7

    path = write_geojson(tmp_path / "a.geojson", number)
    assert read_polygons(path, id="id")["id"].tolist() == [12, 7]


# Holes


@pytest.mark.filterwarnings("ignore:.*read as a hole")
@pytest.mark.parametrize("windings", list(np.ndindex(2, 2, 2)))
@pytest.mark.parametrize("order", [1, -1])
def test_a_shapefiles_rings_alternate_however_they_are_wound(tmp_path, windings, order):
    rings = [
        shape.exterior.coords[:: 1 - 2 * winding]
        for shape, winding in zip([EAST, LAKE, ISLAND], windings, strict=True)
    ]
    assert hectares(write_rings(tmp_path / "island.shp", *rings[::order])) == [3]
    assert hectares(write_rings(tmp_path / "lake.shp", *rings[:2][::order])) == [2.5]


def test_a_part_inside_another_is_a_hole_only_in_a_shapefile():
    frame = table(west=WEST, east=shapely.MultiPolygon([EAST, LAKE]))
    frame.to_file("lake.shp")
    with pytest.warns(XlidarWarning, match="'east'.*hole"):
        assert hectares("lake.shp") == [4.5, 2.5]
    with pytest.raises(InputError, match=r"'east'.*inside another.*make_valid"):
        read_polygons(frame)
    assert hectares(frame.make_valid()) == [4.5, 2.5]
    with accepting("nested-parts"):
        assert hectares(frame) == [4.5, 4.5]


@pytest.mark.parametrize("path", ["a.shp", "a.gpkg"])
def test_copies_overlaps_and_islands_are_land(path):
    parts = {
        "twice": [EAST, EAST],
        "traced": [EAST, EAST.buffer(-0.01)],
        "overlapping": [EAST, shapely.box(100, 0, 200, 300)],
        "along an edge": [EAST, shapely.box(150, 0, 200, 100)],
        "island": [EAST - LAKE, ISLAND],
    }
    table(**{name: shapely.MultiPolygon(each) for name, each in parts.items()}).to_file(path)
    assert hectares(path) == [4.5, 4.5, 6, 4.5, 3]


# Rows


def test_pins_and_lines_are_left_out_and_need_no_name():
    frame = table(gate=PIN, west=WEST, road=ROAD, east=EAST).replace({"name": {"road": None}})
    with pytest.warns(XlidarWarning, match="2 point.*'gate'"):
        result = read_polygons(frame, id="name")
    assert result["name"].to_dict() == {1: "west", 3: "east"}


@pytest.mark.parametrize("end", [(150, 0), (150, 4)])
def test_a_stand_drawn_as_a_path(end):
    path = shapely.LineString([(150, 0), (300, 0), (300, 300), (150, 300), end])
    with pytest.raises(InputError, match=r"'east'.*closed line.*skipped-features"):
        read_polygons(table(west=WEST, east=path))
    with pytest.warns(XlidarWarning, match="read as outlines"):
        assert hectares(table(east=path)) == [4.5]


def test_rows_that_share_an_id_are_joined_once():
    frame = table(a=shapely.box(150, 0, 220, 300), b=WEST, c=shapely.box(210, 0, 300, 300))
    frame = frame.assign(name=["east", "west", "east"], owner=list("pqp"), age=[10, 20, 30])
    with pytest.warns(XlidarWarning, match="joined.*'east'"):
        result = read_polygons(frame, id="name")
    assert result[["name", "owner"]].values.tolist() == [["east", "p"], ["west", "q"]]
    np.testing.assert_array_equal(result["age"], [np.nan, 20])
    assert result.area.tolist() == [45_000, 45_000]
    pd.testing.assert_frame_equal(read_polygons(result, UTM, id="name"), result)
    with pytest.warns(XlidarWarning, match="joined"):
        assert hectares(frame.set_index("name"), id="name") == [4.5, 4.5]


def test_an_unknown_or_blank_id_is_refused():
    table().assign(owner=["p", " "]).to_file("a.gpkg")
    with pytest.raises(InputError, match=r"no column 'label' for id=\. It has name, owner"):
        read_polygons("a.gpkg", id="label")
    with pytest.raises(InputError, match=r"row 2 of a\.gpkg, have no owner"):
        read_polygons("a.gpkg", id="owner")


def test_coordinates_that_look_like_degrees():
    bare = table().to_crs(4326).set_crs(None, allow_override=True)
    for crs in None, UTM:
        with pytest.raises(InputError, match=r"set_crs\(4326\).*accept='degrees'"):
            read_polygons(bare, crs)
    with accepting("degrees"):
        assert read_polygons(bare, UTM).crs == UTM
    assert read_polygons([shapely.box(10, 10, 60, 60)]).area.tolist() == [2500]


# Stray vertices


def with_strays(*strays):
    return shapely.Polygon([(150, 0), (300, 0), (300, 299), *strays, (294, 300), (150, 300)])


@pytest.mark.parametrize("crs", [32619, 4326, 2802])
@pytest.mark.parametrize(
    "shape",
    [
        with_strays((300, 3000)),
        with_strays((300, 30_000)),
        with_strays((700_000, 700_000)),
        with_strays(TO_ORIGIN),
        with_strays(TO_ORIGIN, TO_ORIGIN),
        with_strays((300, 30_000), (294, 30_000)),
        with_strays((300, 30_000), (297, 30_010), (294, 30_000)),
        with_strays((30_000, 300), (300, 30_000)),
        with_strays((300, 30_000), (297, 300), (294, -30_000)),
        shapely.Polygon([(150, 0), (300, 0), (300, 30_000), (150, 300)]),
        shapely.Polygon([(150, 0), (300, 0), (300, 1e6), (150, 1e6)]),
        shapely.Polygon([(150, 0), (300, 0), TO_ORIGIN]),
        shapely.MultiPolygon([shapely.box(-90, 0, -10, 50), with_strays((300, 30_000))]),
    ],
)
def test_a_stray_vertex_is_refused_by_its_stand(shape, crs):
    frame = table(west=WEST, east=shape).to_crs(crs)
    with pytest.raises(InputError, match=r"name 'east' \(row 1 .*vertex.*accept='spikes'"):
        read_polygons(frame, UTM)
    with accepting("spikes"):
        assert len(read_polygons(frame)) == 2


def test_long_thin_and_coarse_shapes_are_no_spikes():
    along = np.arange(0, 30_000, 100)
    stream = shapely.LineString(np.column_stack([along, 200 * np.sin(along / 500)]))
    road = shapely.LineString([(0, 0), (100, 0), (100, 5000)])
    frame = table(
        strip=shapely.box(0, 0, 30_000, 10),
        power_line=shapely.LineString([(0, 0), (40_000, 30_000)]).buffer(15),
        bent_road=road.buffer(10, cap_style="flat"),
        riparian=stream.buffer(15),
        panhandle=EAST | shapely.box(200, 0, 210, 3000),
        wedge=shapely.Polygon([(0, 0), (5000, 0), (0, 100)]),
        sliver=shapely.Polygon([(0, 0), (2000, 0), (0, 1), (-5, 0.5)]),
        county=shapely.Polygon([(0, 0), (60_000, 0), (0, 40_000)]),
        notched=shapely.box(0, 0, 20_000, 20_000) - shapely.box(0, 0, 100, 100),
        no_width=shapely.Polygon([(0, 0), (99, 0), (99, 99), (99, 30_000), (99, 99), (0, 99)]),
    )
    np.testing.assert_allclose(read_polygons(frame).area, frame.area)


@pytest.mark.parametrize(
    "file", ["vercors/ForestMask.shp", "penobscot/MU-bounds.shp", "penobscot/PEF-bounds.shp"]
)
def test_real_outlines_pass_in_silence(data_dir, file):
    stored = gpd.read_file(data_dir / file)
    np.testing.assert_allclose(read_polygons(data_dir / file).area, stored.area)
