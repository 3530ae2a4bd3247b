import geopandas
import h5py
import numpy as np
import pytest
import shapely
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from synthetic_granules import (
    BINS,
    CRS,
    TRUTH,
    geolocation,
    l1b_beam,
    l2a_beam,
    shots,
    write,
    write_gedi,
)

from xlidar.errors import InputError, XlidarWarning
from xlidar.lidar.satellites.gedi import read_gedi

# Percentiles cannot show a gap: L2A's 41st percent is spread from 1 m up to the crown's 10 1/6 m.
EXPECTED = {"L1B": TRUTH, "L2A": TRUTH + np.array([24, 30, -54, 0, 0]) / 5500, "L2B": TRUTH}
# L1B's samples of 15 cm straddle the edges, and L2A's synthetic step is 0.001 percent wide.
ERROR = {"L1B": 1.3e-3, "L2A": 1e-5, "L2B": 1e-12}


def read(paths, **options):
    return read_gedi(paths, **{"bins": BINS, "crs": CRS} | options)


def dropped(cube):
    return {k.removeprefix("dropped_"): n for k, n in cube.attrs.items() if "dropped" in k and n}


@pytest.mark.parametrize(
    ("products", "used"),
    [("L1B L2A L2B", "L1B"), ("L1B L2B", "L1B"), ("L2A L2B", "L2A"), ("L2B", "L2B")],
)
def test_the_best_product_recovers_the_synthetic_forest(tmp_path, products, used):
    for product in products.split():
        write_gedi(tmp_path, product, shots(6))
    cube = read(tmp_path)
    assert cube.signal.dims == ("space", "height")
    assert set(cube["product"].values) == {used}
    assert_allclose(cube.signal, [EXPECTED[used]] * 6, atol=ERROR[used])
    assert_array_equal(cube.height, [2.5, 7.5, 12.5, 17.5, 22.5])
    assert_allclose(cube.x, 500_000)  # on the zone's central meridian
    assert_allclose(cube.y[0], 4_982_950.4 + 111.1, atol=0.02)
    assert cube.time[0] == np.datetime64("2018-01-02T00:00:00.5")
    assert cube.strong_beam.all()
    assert cube.rio.crs == CRS
    assert cube.attrs["footprints_read"] == 6
    assert dropped(cube) == {}


def test_noise_and_padding_stay_out_of_the_profile(tmp_path):
    write_gedi(tmp_path, "L1B", shots(40), noise=3.0, padding=620)
    write_gedi(tmp_path, "L2A", shots(40))
    cube = read(tmp_path)
    assert_allclose(cube.signal, [TRUTH] * 40, atol=0.005)
    assert (cube.above_top == 0).all()
    write_gedi(tmp_path, "L1B", shots(40))
    assert_allclose((cube.signal - read(tmp_path).signal).mean("space"), 0, atol=1.1e-3)


def test_the_start_index_counts_from_one(tmp_path):
    beam = l1b_beam(shots(1))
    spike = np.full(800, 220.0)
    spike[300] = 4000  # 60 m less 300 steps of 15 cm
    write(tmp_path / "L1B.h5", "GEDI_L1B", {"BEAM0101": beam | {"rxwaveform": spike}})
    write_gedi(tmp_path, "L2A", shots(1))
    assert_allclose(
        read(tmp_path, bins=[0, 14.925, 15, 15.075, 20]).signal, [[0, 0.5, 0.5, 0]], atol=1e-9
    )


def test_waveforms_are_matched_by_number_not_by_row(tmp_path):
    write_gedi(tmp_path, "L1B", shots(600, first=3)[::-1])
    write_gedi(tmp_path, "L2A", shots(601))
    cube = read(tmp_path)
    assert_array_equal(cube.shot_number, shots(599, first=3))
    assert_allclose(cube.signal, [TRUTH] * 599, atol=ERROR["L1B"])
    assert dropped(cube) == {"no_waveform": 2, "no_ground": 1}


def test_losing_many_shots_for_want_of_waveforms_is_announced(tmp_path):
    write_gedi(tmp_path, "L1B", shots(2))
    write_gedi(tmp_path, "L2A", shots(9))
    with pytest.warns(XlidarWarning, match="7 shots were left out"):
        read(tmp_path)
    assert read(tmp_path, product="L2A").sizes["space"] == 9


@pytest.mark.filterwarnings("ignore:Kept .* footprints")
def test_shots_without_a_return_are_counted(tmp_path):
    beam = l1b_beam(shots(3), noise=3.0)
    beam["rxwaveform"][:800] = np.random.default_rng(1).normal(220, 3, 800)
    beam["rx_sample_count"][1] = 0
    write(tmp_path / "L1B.h5", "GEDI_L1B", {"BEAM0101": beam})
    heights = l2a_beam(shots(3))["rh"]
    heights[0], heights[1] = 0, -9999
    write_gedi(tmp_path, "L2A", shots(3), {"rh": heights})
    assert dropped(read(tmp_path)) == dropped(read(tmp_path, product="L2A")) == {"no_signal": 2}


@pytest.mark.parametrize("product", ["L1B", "L2A", "L2B"])
def test_energy_outside_the_bins(tmp_path, product):
    for name in ("L1B", "L2A", "L2B"):
        write_gedi(tmp_path, name, shots(1))
    with pytest.warns(XlidarWarning, match="above the top edge of 15 m"):
        cube = read(tmp_path, bins=[5, 10, 15], product=product)
    assert_allclose(
        cube.signal, [[sum(EXPECTED[product][:2]), EXPECTED[product][2]]], atol=ERROR[product]
    )
    assert_allclose(cube.above_top + cube.signal.sum("height"), 1)


def test_l2b_ends_at_rh100_and_can_use_plant_area(tmp_path):
    path = write_gedi(tmp_path, "L2B", shots(1), {"rh100": [1700], "cover_z": None})
    assert_allclose(read(path, bins=[0, 15, 16, 17, 20]).signal, [[0.7, 0.15, 0.15, 0]], atol=1e-9)


@pytest.mark.parametrize(
    ("product", "flag", "where"),
    [("L2A", "quality_flag", ""), ("L2B", "l2b_quality_flag", "geolocation/")],
)
def test_each_filter_counts_what_it_drops(tmp_path, product, flag, where):
    changes = {
        flag: [0, 0, 1, 1, 1, 1, 1],
        f"{where}degrade_flag": [0, 30, 70, 0, 0, 0, 0],
        "sensitivity": np.array([0.95, 0.95, 0.95, 0.94, 1.4, 0.95, 0.95], "f4"),
        f"{where}lat_lowestmode": [45.0] * 6 + [-9999],
    }
    path = write_gedi(tmp_path, product, shots(7), changes)
    with pytest.warns(XlidarWarning, match="Kept 1 .* 2 failed.* 1 with degraded.* 2 too weak"):
        cube = read(path)
    assert_array_equal(cube.shot_number, shots(7)[[5]])
    assert dropped(cube) == {"no_position": 1, flag: 2, "degrade_flag": 1, "sensitivity": 2}
    assert read(path, quality_filter=False).sizes["space"] == 6


def test_a_filter_that_cannot_run_or_leaves_nothing_is_reported(tmp_path):
    with pytest.warns(XlidarWarning, match="lack degrade_flag"):
        read(write_gedi(tmp_path, "L2A", shots(2), {"degrade_flag": None}))
    with pytest.raises(InputError, match=r"2 failed by the mission.*quality_filter=False"):
        read(write_gedi(tmp_path, "L2A", shots(2), {"quality_flag": [0, 0]}))


@pytest.mark.parametrize("release", [2, 3])
@pytest.mark.parametrize("product", ["L2A", "L2B"])
@pytest.mark.filterwarnings("ignore:Kept .* footprints")
def test_version_3_renames_flags_and_moves_positions(tmp_path, product, release):
    places = geolocation(shots(4)) | {"degrade_flag": [0, 0, 0, 3]}
    del places["solar_elevation"]  # which stays where it was
    flag = f"{product.lower()}_quality_flag_rel"
    changes = places | {f"geolocation/{name}": None for name in places}
    changes |= {"quality_flag": None, "l2b_quality_flag": None, f"{flag}2": [1, 1, 0, 1]}
    if release == 3:
        changes[f"{flag}3"] = [1, 0, 1, 1]
    cube = read(write_gedi(tmp_path, product, shots(4), changes))
    assert_array_equal(cube.shot_number, shots(4)[[0, release - 1]])
    assert dropped(cube) == {f"{flag}{release}": 1, "degrade_flag": 1}
    assert_allclose(cube.signal, [EXPECTED[product]] * 2, atol=ERROR[product])
    assert_array_equal(cube.solar_elevation, -10)


def test_version_3_gives_the_ratio_of_the_reflectances(tmp_path):
    path = write_gedi(tmp_path, "L2B", shots(2), {"rhov_rhog": [1.5, 1.0]})
    assert_allclose(read(path).signal, [TRUTH, [0.5, 0, 0.25, 0.25, 0]], atol=1e-12)


def test_the_lack_of_any_quality_flag_is_refused(tmp_path):
    path = write_gedi(tmp_path, "L2A", shots(2), {"quality_flag": None})
    with pytest.raises(InputError, match=r"L2A\.h5 lacks a quality flag.*accept='unfiltered'"):
        read(path)
    assert read(path, accept="unfiltered", bins="auto").attrs["accepted"] == "unfiltered"
    assert read(path, quality_filter=False).sizes["space"] == 2


@pytest.mark.parametrize("product", ["L2A", "L2B"])
@pytest.mark.parametrize(
    ("name", "values", "word"),
    [
        ("leaf_off_flag", [0, 255, 1], "leaf-off"),
        ("landsat_water_persistence", [9, 255, 10], "water"),
        ("urban_proportion", [49, 255, 50], "urban"),
    ],
)
def test_shots_that_do_not_serve_for_biomass(tmp_path, product, name, values, word):
    changes = {f"land_cover_data/{name}": np.array(values, "u1")}
    path = write_gedi(tmp_path, product, shots(3), changes)
    with pytest.warns(XlidarWarning, match=word):
        cube = read(path)
    assert_array_equal(cube.shot_number, shots(2))
    assert dropped(cube) == {name: 1}
    assert read(path, quality_filter=False).sizes["space"] == 3


def test_evergreens_are_never_leaf_off_and_need_more_sensitivity_in_the_tropics(tmp_path):
    changes = {
        "sensitivity": np.array([0.97, 0.97, 0.97, 0.98, 0.97], "f4"),
        "land_cover_data/pft_class": [1, 2, 4, 2, 2],
        "land_cover_data/region_class": [7, 7, 6, 6, 6],
        "land_cover_data/leaf_off_flag": [1, 0, 0, 0, 0],
    }
    with pytest.warns(XlidarWarning, match="1 too weak"):
        cube = read(write_gedi(tmp_path, "L2A", shots(5), changes))
    assert_array_equal(cube.shot_number, shots(4))


@pytest.mark.parametrize("product", ["L1B", "L2A", "L2B"])
def test_a_cloud_is_left_out_and_a_giant_is_not(tmp_path, product):
    write_gedi(tmp_path, "L1B", shots(2))
    write_gedi(tmp_path, "L2A", shots(2), {"rh": np.linspace(0, [110, 300], 101, axis=1)})
    write_gedi(tmp_path, "L2B", shots(2), {"rh100": [11_000, 30_000]})
    with pytest.warns(XlidarWarning, match="cloud"):
        cube = read(tmp_path, bins=[0, 60, 120], product=product)
    assert_array_equal(cube.shot_number, shots(1))
    assert dropped(cube) == {"too_tall": 1}


V1 = "GEDI02_A_2019162222610_O02812_T01244_02_001_01"
V2 = "GEDI02_A_2019162222610_O02812_04_T01244_02_003_01_V002"
V3 = "processed_GEDI02_A_2019162222610_O02812_04_T01244_02_004_02_V003"


@pytest.mark.parametrize(("old", "version"), [(V1, 1), (V2, 2)])
@pytest.mark.parametrize("renamed", [False, True])
def test_two_versions_of_one_orbit_by_name_or_metadata(tmp_path, old, version, renamed):
    write_gedi(tmp_path, "L2A", shots(2), name=V3)
    path = write_gedi(tmp_path, "L2A", shots(2, first=50), name="old" if renamed else old)
    with h5py.File(path, "a") as file:
        file.create_group("METADATA/DatasetIdentification").attrs["fileName"] = old * renamed
    with pytest.raises(InputError, match=f"is version {version}.*only the files of version 3"):
        read(tmp_path, accept="mixed-products")


@pytest.mark.parametrize("renumbered", [0, 10**8])
@pytest.mark.parametrize("name", ["rh", "lon_lowestmode"])
def test_two_versions_by_their_values(tmp_path, name, renumbered):
    write_gedi(tmp_path, "L2A", shots(3), name="a")
    other = l2a_beam(shots(3))[name] + {"rh": 2, "lon_lowestmode": 1e-4}[name]
    write_gedi(tmp_path, "L2A", shots(3) + np.uint64(renumbered), {name: other}, name="b")
    with pytest.raises(InputError, match=r"a\.h5 and .*b\.h5 .*two versions"):
        read(tmp_path)


def test_copies_count_once_and_subsets_may_abut(tmp_path):
    for name, first in {V2: 1, f"{V2} (1)": 1, "copy": 1, "next": 4}.items():
        write_gedi(tmp_path, "L2A", shots(3, first=first), name=name)
    assert_array_equal(read(tmp_path).shot_number, shots(6))


def test_other_orbits_in_other_versions_are_in_doubt(tmp_path):
    write_gedi(tmp_path, "L2A", shots(2), name=V2)
    write_gedi(tmp_path, "L2A", shots(2, orbit=30700), name=V3.replace("O02812", "O02900"))
    with pytest.raises(InputError, match=r"different versions.*mixed-products"):
        read(tmp_path)
    assert read(tmp_path, accept="mixed-products").sizes["space"] == 4


def test_absent_and_empty_beams(tmp_path):
    beams = {"BEAM0000": {}, "BEAM0001": l2a_beam(shots(0)), "BEAM0010": l2a_beam(shots(2))}
    some = write(tmp_path / "some.h5", "GEDI_L2A", beams)
    none = write(tmp_path / "none.h5", "GEDI_L2A", {"BEAM0000": {}})
    cube = read([some, none])
    assert list(cube.beam.values) == ["BEAM0010"] * 2
    assert not cube.strong_beam.any()
    with pytest.raises(InputError, match="absent or empty"):
        read(none)


def test_several_granules_however_they_are_named(tmp_path):
    paths = [
        write_gedi(tmp_path, "L2A", shots(4), name="a"),
        write_gedi(tmp_path, "L2A", shots(4, first=3), name="b"),
        write_gedi(tmp_path, "L2A", shots(2, orbit=30700), name="c"),
    ]
    cube = read(paths[::-1])
    assert_array_equal(cube.shot_number, np.append(shots(6), shots(2, orbit=30700)))
    assert dropped(cube) == {"duplicate": 2}
    xr.testing.assert_identical(cube, read(tmp_path))
    xr.testing.assert_identical(cube, read(str(tmp_path / "*.h5")))


def test_granules_with_different_products(tmp_path):
    write_gedi(tmp_path, "L1B", shots(2))
    write_gedi(tmp_path, "L2A", shots(2))
    write_gedi(tmp_path, "L2A", shots(1, orbit=30700), name="later")
    with pytest.raises(InputError, match=r"L1B .* and L2A .*later\.h5.*mixed-products"):
        read(tmp_path)
    assert list(read(tmp_path, accept="mixed-products")["product"].values) == ["L1B", "L1B", "L2A"]
    assert dropped(read(tmp_path, product="L1B")) == {"no_waveform": 1}
    with pytest.raises(InputError, match="hold only GEDI L1B, GEDI L2A"):
        read(tmp_path, product="L2B")


def test_waveforms_need_their_own_l2a(tmp_path):
    write_gedi(tmp_path, "L1B", shots(2))
    write_gedi(tmp_path, "L2A", shots(2, orbit=30700))
    with pytest.raises(InputError, match="add the L2A granule"):
        read(tmp_path)
    write_gedi(tmp_path, "L1B", shots(2, orbit=30700), name="paired")
    with pytest.warns(XlidarWarning, match="They were left out"):
        assert dropped(read(tmp_path)) == {"no_ground": 2}


def test_area_of_interest(tmp_path):
    path = write_gedi(tmp_path, "L2A", shots(9))
    y = read(path).y.values
    bounds = (499_900, y[2] - 1, 500_100, y[4] + 1)
    degrees = geopandas.GeoDataFrame(geometry=[shapely.box(*bounds)], crs=CRS).to_crs(4326)
    degrees.to_file(tmp_path / "area.gpkg")
    for area in (bounds, shapely.box(*bounds), degrees, degrees.geometry, tmp_path / "area.gpkg"):
        cube = read(path, area=area)
        assert_array_equal(cube.y, y[2:5])
        assert dropped(cube) == {"outside_area": 6}
    discs = [shapely.Point(500_000, y[row]).buffer(20) for row in (2, 4)]
    assert_array_equal(read(path, area=discs).y, y[[2, 4]])
    holed = shapely.box(*bounds) - shapely.Point(500_000, y[3]).buffer(20)
    assert_array_equal(read(path, area=holed).y, y[[2, 4]])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"area": (-70, 44, -68, 46)}, r"No footprint lies in area.*\(500000, "),
        ({"area": (1, 1, 0, 0)}, "xmin, ymin"),
        ({"area": shapely.Point(0, 0)}, "Polygons are needed"),
        ({"area": shapely.Polygon()}, "holds no polygons"),
        ({"area": "absent.gpkg"}, "no file"),
        ({"area": __file__}, "cannot be read as polygons"),
        ({"crs": 4326}, "projected"),
        ({"crs": None}, "projected"),
        ({"product": "L4B"}, "product must be"),
        ({"product": "L4A"}, "hold only GEDI L2A"),
    ],
)
def test_bad_options(tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        read(write_gedi(tmp_path, "L2A", shots(2)), **options)


def test_a_crs_for_another_region_is_refused_if_it_distorts(tmp_path):
    path = write_gedi(tmp_path, "L2A", shots(2))
    with pytest.raises(InputError, match=r"far outside the region of EPSG:32723.*'distortion'"):
        read(path, crs=32723)
    assert read(path, crs=32723, accept="distortion").sizes["space"] == 2
    assert_allclose(read(path, crs=32719).x, 500_000)  # the same zone, of the other hemisphere


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_shot_numbers_survive_zarr_and_where(tmp_path, zarr_format):
    cube = read(write_gedi(tmp_path, "L2A", shots(5)))
    cube.to_zarr(tmp_path / "cube.zarr", zarr_format=zarr_format, consolidated=False)
    stored = xr.open_zarr(tmp_path / "cube.zarr", consolidated=False).load()
    xr.testing.assert_identical(stored, cube)
    assert stored.signal.rio.crs == CRS
    for result in (stored, cube.where(cube.sensitivity > 0.95, drop=True)):
        assert result.shot_number.dtype == np.uint64
        assert result.shot_number.values.tolist() == shots(5).tolist()


@pytest.mark.filterwarnings("ignore:Kept .* footprints")
def test_real_products_agree(data_dir):
    means = {}
    for product in ("L1B", "L2A", "L2B"):
        bins = np.arange(-15, 40, 0.25)
        cube = read(data_dir / "gedi", bins=bins, crs=32723, product=product)
        assert_allclose(cube.signal.sum("height"), 1)
        means[product] = (cube.signal * cube.height).sum("height").swap_dims(space="shot_number")
    assert [mean.size for mean in means.values()] == [246, 247, 247]
    assert abs(means["L1B"] - means["L2A"]).median() < 0.05


def test_real_l2b_gives_back_the_granules_own_energies(data_dir):
    path = next(data_dir.glob("gedi/GEDI02_B*"))
    cube = read(path, bins=[0, 1e-6, 50], crs=32723, quality_filter=False)
    with h5py.File(path) as file:
        beams = [file[name] for name in sorted(file) if name.startswith("BEAM")]
        ground = np.concatenate([b["rg"][()] / (b["rg"][()] + b["rv"][()]) for b in beams])
    assert_allclose(cube.signal[:, 0], ground, atol=1.5e-4)


def test_real_shot_numbers_are_exact_through_zarr(data_dir, tmp_path):
    with h5py.File(next(data_dir.glob("gedi/GEDI01_B*"))) as file:
        beams = [file[name] for name in sorted(file) if name.startswith("BEAM")]
        numbers = [number for beam in beams for number in beam["shot_number"][()].tolist()]
    cube = read(data_dir / "gedi", crs=32723, quality_filter=False)
    cube.to_zarr(tmp_path / "cube.zarr", zarr_format=2)
    assert xr.open_zarr(tmp_path / "cube.zarr").shot_number.values.tolist() == numbers
    assert dropped(cube) == {"no_waveform": 1}


def test_real_l1b_alone_asks_for_l2a(data_dir):
    with pytest.raises(InputError, match="add the L2A granule"):
        read(data_dir / "gedi" / "GEDI01_B*", crs=32723)
