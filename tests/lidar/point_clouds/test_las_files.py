"""Reference systems, units, damaged files and bad options, in synthetic clouds."""

import io
import struct
import sys
from dataclasses import replace

import laspy
import lazrs
import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr
from clouds import BINS, SOUTH, UTM, WEST, forest, profiles, sites, write

from xlidar import read_las
from xlidar.errors import InputError, XlidarWarning
from xlidar.geo.grid import grid
from xlidar.io.las import decoding
from xlidar.lidar.point_clouds import las_files
from xlidar.lidar.point_clouds.classes import SYNTHETIC, SYNTHETIC_GROUND
from xlidar.lidar.point_clouds.las_files import Returns
from xlidar.lidar.point_clouds.reader import planar_crs

CLOUD = forest().pipe(lambda c: c.assign(z=np.where(c.z == 0, 0, c.z // 2 * 2 + 1)))
AT = sites().assign_coords(x=lambda at: at.x + 0.003)  # no return is on a rim
EXPECTED = profiles(CLOUD, AT)
US_FOOT, MAINE_FEET = 1200 / 3937, 26847


def wkt_record(crs):
    return laspy.vlrs.known.WktCoordinateSystemVlr(pyproj.CRS(crs).to_wkt("WKT1_GDAL"))


def key_record(keys):
    entries = [(1, 1, 0, len(keys)), *((key, 0, 1, value) for key, value in keys.items())]
    data = b"".join(struct.pack("<4H", *entry) for entry in entries)
    return laspy.VLR("LASF_Projection", 34735, record_data=data)


def projected(data, crs):
    return pyproj.Transformer.from_crs(UTM, crs, always_xy=True).transform(data.x, data.y)


def patch(path, offset, layout, *values):
    data = bytearray(path.read_bytes())
    struct.pack_into(layout, data, offset, *values)
    path.write_bytes(data)
    return path


def test_a_crs_in_an_extended_record(tmp_path):
    path = write(tmp_path / "a.laz", CLOUD, None, evlrs=[wkt_record(UTM)])
    assert read_las(path, bins=BINS).rio.crs.to_epsg() == UTM
    path.write_bytes(path.read_bytes()[:-200])
    with pytest.raises(InputError, match="truncated"):
        read_las(path, bins=BINS, at=AT)


def test_the_crs_is_known_without_judging_the_returns(tmp_path):
    path = write(tmp_path / "a.las", CLOUD.assign(z=CLOUD.z + 300, classification=1))
    assert planar_crs(path).to_epsg() == UTM


def test_a_crs_without_a_code(tmp_path):
    crs = pyproj.CRS("+proj=tmerc +lon_0=-68.3 +x_0=500000 +ellps=GRS80")
    assert crs.equals(read_las(write(tmp_path / "a.las", CLOUD, crs), bins=BINS).rio.crs.to_wkt())


def test_a_missing_crs_comes_from_the_option_the_other_files_or_the_sites(tmp_path):
    path = write(tmp_path / "a.las", CLOUD[::2], None)
    with pytest.raises(InputError, match=r"a\.las has no CRS.*crs="):
        read_las(path, bins=BINS)
    assert read_las(path, bins=BINS, crs=UTM).rio.crs.to_epsg() == UTM
    assert read_las(path, bins=BINS, at=AT).rio.crs.to_epsg() == UTM
    with pytest.warns(XlidarWarning, match="read as metres"):
        assert read_las(path, bins=BINS, at=sites(crs=None)).rio.crs is None
    write(tmp_path / "b.las", CLOUD[1::2])
    assert read_las(tmp_path, bins=BINS, at=sites(crs=None)).rio.crs.to_epsg() == UTM


def test_degrees_without_any_crs_are_not_read_as_metres(tmp_path):
    x, y = projected(CLOUD, 4326)
    path = write(tmp_path / "a.las", CLOUD.assign(x=x, y=y), None, scale=[1e-9, 1e-9, 0.01])
    at = xr.Dataset(coords={"x": ("space", x[:1]), "y": ("space", y[:1])})
    with pytest.raises(InputError, match="look like degrees"):
        read_las(path, bins=BINS, at=at)
    np.testing.assert_allclose(read_las(path, bins=BINS, at=AT, crs=4326).signal, EXPECTED)


def test_the_option_corrects_a_wrong_header(tmp_path):
    path = write(tmp_path / "a.las", CLOUD, 32618)
    with pytest.raises(InputError, match=r"do not overlap.*32619.*32618"):
        read_las(path, bins=BINS, at=AT)
    with pytest.warns(XlidarWarning, match="does not reproject"):
        np.testing.assert_allclose(read_las(path, bins=BINS, at=AT, crs=UTM).signal, EXPECTED)


@pytest.mark.parametrize("crs", [4326, 3857, MAINE_FEET])
def test_sites_in_another_crs(tmp_path, crs):
    x, y = projected(AT, crs)
    at = AT.assign_coords(x=("space", x), y=("space", y)).rio.write_crs(crs)
    cube = read_las(write(tmp_path / "a.las", CLOUD), bins=BINS, at=at)
    np.testing.assert_allclose(cube.signal, EXPECTED)
    np.testing.assert_array_equal(cube.x, x)
    assert cube.rio.crs.to_epsg() == crs


@pytest.mark.parametrize(("crs", "step"), [(4326, 1e-9), (32620, 1e-4)])
def test_a_cloud_in_another_crs_than_the_grid(tmp_path, crs, step):
    x, y = projected(CLOUD, crs)
    path = write(tmp_path / "a.las", CLOUD.assign(x=x, y=y), crs, scale=[step, step, 0.01])
    at = grid((WEST - 0.005, SOUTH - 0.005, WEST + 89.995, SOUTH + 89.995), crs=UTM)
    expected = read_las(write(tmp_path / "b.las", CLOUD), bins=BINS, at=at)
    np.testing.assert_array_equal(read_las(path, bins=BINS, at=at).signal, expected.signal)


@pytest.mark.parametrize("crs", [3857, 4087, "ESRI:54008"])
@pytest.mark.parametrize("waveform", [False, True])
def test_a_radius_is_on_the_ground_at_every_latitude(tmp_path, crs, waveform):
    rng, geod = np.random.default_rng(0), pyproj.Geod(ellps="WGS84")
    reach = rng.choice([3, 14.9, 15.1, 29.9, 30.1], 500)
    to_map = pyproj.Transformer.from_crs(4326, crs, always_xy=True)
    for latitude in (30, 65):
        around = geod.fwd([-69] * 500, [latitude] * 500, rng.uniform(0, 360, 500), reach)
        x, y = to_map.transform(*around[:2])
        cloud = pd.DataFrame({"x": x, "y": y, "z": reach.round()})
        write(tmp_path / f"{latitude}.las", cloud, crs, scale=1e-4)
    at = xr.Dataset(coords={"x": ("space", [-69, -69]), "y": ("space", [30, 65])})
    options = {"bins": [0, 10, 40], "radius": 15, "waveform": waveform, "normalize": False}
    cube = read_las(tmp_path, at=at.rio.write_crs(4326), **options)
    weight = np.exp(-(reach**2) / 112.5) * (reach < 30) if waveform else reach < 15
    assert cube.n_returns.values.tolist() == [(reach < 15).sum()] * 2
    np.testing.assert_allclose(cube.signal[:, 0], weight[reach == 3].sum() / weight.sum(), 1e-4)


def test_cells_over_a_web_mercator_cloud_are_15_m_on_the_ground(tmp_path):
    x, y = projected(CLOUD, 3857)
    path = write(tmp_path / "a.las", CLOUD.assign(x=x, y=y), 3857)
    cells = read_las(path, bins=np.arange(0, 40, 2), waveform=True, min_returns=2)
    back = pyproj.Transformer.from_crs(3857, UTM, always_xy=True)
    east, north = back.transform(cells.x[2:4], cells.y[[3, 3]])
    assert np.hypot(np.ptp(east), np.ptp(north)) == pytest.approx(15, rel=0.003)
    at = sites(east - WEST, north - SOUTH)
    beams = read_las(path, bins=np.arange(0, 40, 2), waveform=True, at=at)
    np.testing.assert_allclose(cells.signal[3, 2:4], beams.signal, atol=1e-5)


@pytest.mark.parametrize("wkt_holds", [False, True])
def test_the_wkt_bit_says_which_record_holds(tmp_path, wkt_holds):
    records = [wkt_record(UTM), key_record({1024: 1, 3072: 32618, 4099: 9002})]
    if not wkt_holds:
        records = [wkt_record("EPSG:32618+6360"), key_record({1024: 1, 3072: UTM})]
    path = write(tmp_path / "a.las", CLOUD, None, point_format=1, vlrs=records)
    patch(path, 6, "<H", 16 * wkt_holds)
    np.testing.assert_allclose(read_las(path, bins=BINS, at=AT).signal, EXPECTED)


def as_laszip_1(path, chunk_size):
    """Rewrite a small LAZ file as one stream of version 1 items, with no index of chunks."""
    points = laspy.read(path).points.array.tobytes()
    with laspy.open(path) as reader:
        record, start = reader.header.vlrs[-1].record_data, reader.header.offset_to_point_data
    old = bytearray(record)
    for item in range(34, len(old), 6):
        struct.pack_into("<H", old, item + 4, 1)
    stream = io.BytesIO()
    compressor = lazrs.LasZipCompressor(stream, lazrs.LazVlr(bytes(old)))
    compressor.compress_many(points)
    compressor.done()
    (index,) = struct.unpack_from("<q", stream.getvalue())
    struct.pack_into("<HHBBHII", old, 0, 1, 0, 1, 2, 0, 0, chunk_size)
    path.write_bytes(path.read_bytes()[:start].replace(record, old) + stream.getvalue()[8:index])
    return path


@pytest.mark.parametrize("chunk_size", [0, 1, 2**32 - 1])
def test_a_file_from_laszip_1_is_read_unless_it_is_cut(tmp_path, chunk_size, caplog):
    path = as_laszip_1(write(tmp_path / "a.laz", CLOUD, point_format=1), chunk_size)
    np.testing.assert_allclose(read_las(path, bins=BINS, at=AT).signal, EXPECTED)
    assert not caplog.records
    path.write_bytes(path.read_bytes()[:-500])
    with pytest.raises(InputError, match="truncated"):
        read_las(path, bins=BINS, at=AT)


def decoded(path):
    """x, y, z, intensity and class, as the reader streams them, in order of intensity."""
    batches = replace(las_files.read_header(path), simulated=True).returns()
    rows = np.vstack([np.column_stack([batch.points, batch.classes]) for batch in batches])
    return rows[np.argsort(rows[:, 3])]


@pytest.fixture
def short_stretches(monkeypatch):
    for name, value in {"_THREADS": 3, "_CHUNK_POINTS": 700, "BATCH_POINTS": 900}.items():
        monkeypatch.setattr(las_files, name, value)


NUMBERED = CLOUD.assign(intensity=np.arange(len(CLOUD)))


@pytest.mark.usefixtures("short_stretches")
@pytest.mark.parametrize("suffix", ["las", "laz"])
@pytest.mark.parametrize("point_format", range(11))
def test_every_point_format_gives_each_return_once(tmp_path, point_format, suffix):
    rng, count = np.random.default_rng(0), len(NUMBERED)
    flags = {name: rng.integers(2, size=count) for name in ("withheld", "synthetic", "key_point")}
    classes = rng.choice([1, 2, 7, 31, *[40, 255] * (point_format >= 6)], count)
    cloud = NUMBERED.assign(classification=classes, **flags)
    path = write(tmp_path / f"a.{suffix}", cloud, point_format=point_format)
    kept = cloud.query("withheld == 0 and classification != 7")
    expected = kept[["x", "y", "z", "intensity", "classification"]]
    np.testing.assert_allclose(decoded(path), expected, rtol=0, atol=1e-7)
    returns = Returns.joined(las_files.read_header(path).returns())
    assert np.isin(returns.roles, [SYNTHETIC, SYNTHETIC_GROUND]).sum() == kept.synthetic.sum()


def test_laz_without_lazpy_names_the_extra(tmp_path, monkeypatch):
    path = write(tmp_path / "a.laz", NUMBERED)
    monkeypatch.setitem(sys.modules, "lazpy", None)
    with pytest.raises(ImportError, match=r"needs lazpy.*xlidar\[las\]"):
        decoded(path)


@pytest.mark.usefixtures("short_stretches")
def test_a_file_from_laszip_1_is_read_in_batches_without_an_index(tmp_path):
    path = write(tmp_path / "a.laz", NUMBERED, point_format=1)
    expected = decoded(path)
    np.testing.assert_array_equal(decoded(as_laszip_1(path, 0)), expected)


def rechunked(path, cuts, empty_last):
    """Rewrite a LAZ file of format 6 in chunks of any size, as COPC has them."""
    points = laspy.read(path).points.array
    with laspy.open(path) as reader:
        record, start = reader.header.vlrs[-1].record_data, reader.header.offset_to_point_data
    new = lazrs.LazVlr.new_for_compression(6, 0, True)
    stream = io.BytesIO(path.read_bytes()[:start].replace(record, bytes(new.record_data())))
    stream.seek(start)
    compressor = lazrs.LasZipCompressor(stream, new)
    *chunks, last = (chunk.tobytes() for chunk in np.split(points, cuts))
    compressor.compress_chunks(chunks)
    compressor.compress_many(last)
    if empty_last:
        compressor.finish_current_chunk()
    compressor.done()
    path.write_bytes(stream.getvalue())
    return path


@pytest.mark.usefixtures("short_stretches")
@pytest.mark.parametrize("empty_last", [False, True])
def test_a_stretch_may_begin_inside_a_chunk_of_any_size(tmp_path, monkeypatch, empty_last):
    path = write(tmp_path / "a.laz", NUMBERED)
    expected = decoded(path)
    if not empty_last:
        monkeypatch.delattr(decoding, "_by_laspy")
    rechunked(path, [1, 2_100, 2_150, 5_000], empty_last)
    np.testing.assert_array_equal(decoded(path), expected)


@pytest.mark.parametrize("last_words", [True, False], ids=["index at the end", "no index"])
def test_a_file_that_was_written_as_a_stream(tmp_path, last_words):
    """Its points begin with -1 for the place of their index, which its last bytes then give."""
    cloud = forest(count=110_000)
    path = write(tmp_path / "a.laz", cloud, point_format=1)
    with laspy.open(path) as reader:
        start = reader.header.offset_to_point_data
    place = path.read_bytes()[start : start + 8]
    data = patch(path, start, "<q", -1).read_bytes()
    path.write_bytes(data + place if last_words else data[: int.from_bytes(place, "little")])
    np.testing.assert_allclose(read_las(path, bins=BINS, at=AT).signal, profiles(cloud, AT))


FEET = pyproj.CRS("+proj=utm +zone=19 +datum=WGS84 +units=us-ft")


@pytest.mark.parametrize(
    ("across", "up", "record", "options"),
    [
        (US_FOOT, 1, wkt_record(pyproj.crs.CompoundCRS("", [FEET, pyproj.CRS(5703)])), {}),
        (1, US_FOOT, wkt_record("EPSG:32619+6360"), {}),
        (1, 0.3048, key_record({1024: 1, 3072: UTM, 4099: 9002}), {}),
        (1, US_FOOT, key_record({1024: 1, 3072: UTM, 4096: 6360}), {}),
        (US_FOOT, US_FOOT, key_record({1024: 1, 3072: UTM, 3076: 9003, 4099: 9003}), {}),
        (US_FOOT, 1, wkt_record(FEET), {"z_unit": "m"}),
        (1, US_FOOT, wkt_record(UTM), {"crs": "EPSG:32619+6360"}),
    ],
)
def test_horizontal_and_vertical_units_are_separate(tmp_path, across, up, record, options):
    cloud = CLOUD.assign(x=CLOUD.x / across, y=CLOUD.y / across, z=CLOUD.z / up)
    path = write(tmp_path / "a.las", cloud, None, scale=1e-5, vlrs=[record])
    np.testing.assert_allclose(read_las(path, bins=BINS, at=AT, **options).signal, EXPECTED)
    cells = read_las(path, bins=BINS, **options)
    assert cells.rio.resolution()[0] == pytest.approx(15 / across)
    assert cells.n_returns.sum() == len(CLOUD)


def test_z_is_in_the_feet_of_x_and_y_if_the_trees_show_it(tmp_path):
    cloud = CLOUD.assign(x=CLOUD.x / US_FOOT, y=CLOUD.y / US_FOOT)
    feet = write(tmp_path / "feet.las", cloud.assign(z=cloud.z / US_FOOT), FEET, scale=1e-5)
    with pytest.warns(XlidarWarning, match="z is read in the unit of its x and y"):
        np.testing.assert_allclose(read_las(feet, bins=BINS, at=AT).signal, EXPECTED)
    with pytest.raises(InputError, match=r"metres\.las states no.*z_unit='us-ft' or z_unit='m'"):
        read_las(write(tmp_path / "metres.las", cloud, FEET, scale=1e-5), bins=BINS, at=AT)


@pytest.mark.parametrize("suffix", ["las", "laz"])
@pytest.mark.parametrize("kept", [10, 300, 1_000, 20_000, -1])
def test_a_truncated_file_is_refused(tmp_path, suffix, kept):
    path = write(tmp_path / f"cut.{suffix}", CLOUD)
    path.write_bytes(path.read_bytes()[: kept if kept > 0 else -30])
    with pytest.raises(InputError, match=r"cut\.la. is truncated"):
        read_las(path, bins=BINS)


@pytest.mark.parametrize(
    ("offset", "layout", "value", "message"),
    [
        (0, "4s", b"x,y,", "not a LAS or LAZ file"),
        (100, "<I", 2**31, "header records"),
        (131, "<d", np.nan, "scales"),
        (179, "<d", WEST + 40, "outside the bounds in its header"),
        (247, "<Q", 2**50, "the limit is 1,000 GB"),
        (247, "<Q", 2**30, "truncated or damaged"),
    ],
)
def test_a_wrong_header_is_refused(tmp_path, offset, layout, value, message):
    path = patch(write(tmp_path / "a.laz", CLOUD), offset, layout, value)
    with pytest.raises(InputError, match=message):
        read_las(path, bins=BINS, at=AT)


def test_bounds_that_were_never_filled_in_are_measured(tmp_path):
    path = patch(write(tmp_path / "a.las", CLOUD), 179, "<6d", *[0] * 6)
    np.testing.assert_allclose(read_las(path, bins=BINS, at=AT).signal, EXPECTED)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"at": sites([900], [900])}, "do not overlap"),
        ({"at": grid((0, 0, 90, 90), crs=UTM)}, "do not overlap"),
        ({"at": xr.Dataset(coords=dict.fromkeys("xy", np.arange(3e5)))}, "the limit is"),
        ({"spacing": 0.01, "at": AT}, "in metres whatever the CRS"),
        ({"at": grid((0, 0, 90, 90)).rio.write_crs(4326)}, "planar"),
        ({"at": AT.to_dataframe()}, "must be a Dataset"),
        ({"at": AT.drop_vars("x")}, "x and y"),
        ({"at": sites([], [])}, "one or more"),
        ({"at": sites([1, np.nan], [1, 1])}, "position 1"),
        ({"at": AT.assign_coords(height=[1, 2])}, "would overwrite"),
        ({"bins": np.arange(5000) / 100}, "limit"),
        ({"radius": 0}, "radius"),
        ({"radius": 1e4}, "at most 500"),
        ({"pulse_sd": 1}, "waveform=True"),
        ({"pulse_sd": -1, "waveform": True}, "pulse_sd"),
        ({"z_unit": "yard"}, "z_unit"),
        ({"normalize": "terrain.tif"}, "terrain="),
        ({"normalize": False, "terrain": "terrain.tif"}, "leave out normalize"),
        ({"terrain": 3}, "DataArray"),
        ({"drop_classes": ["building"]}, "class numbers"),
        ({"drop_classes": [256]}, "0 to 255"),
        ({"keep_classes": [1.5]}, "keep_classes= takes class numbers"),
        ({"keep_classes": [6], "drop_classes": [6]}, "in both"),
        ({"min_returns": 0}, "min_returns"),
        ({"chunks": 0}, "chunks"),
        ({"intensity": True}, "no intensity"),
        ({"crs": "nowhere"}, "not a coordinate reference system"),
    ],
)
def test_bad_options_are_refused(tmp_path, options, message):
    path = write(tmp_path / "a.las", CLOUD.assign(intensity=0))
    with pytest.raises(InputError, match=message):
        read_las(path, **{"bins": BINS, **options})
