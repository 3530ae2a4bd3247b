"""Canopy rasters as people have them: read rightly, or refused with a way out that works."""

import numpy as np
import pytest
import rasterio
import rioxarray
import xarray as xr
from raster_files import CELLS, X, centres, sites, write
from rasterio.enums import ColorInterp
from scipy import ndimage

from xlidar import read_chm
from xlidar.errors import InputError, XlidarWarning

EAST, NORTH = centres()
SMOOTH = (17 + 6 * np.sin(EAST / 37) + 4 * np.cos(NORTH / 23)).astype("float32")
BINS = np.arange(-0.25, 120, 0.5)


def rough(seed=0):
    """Crowns a few metres wide, with bare gaps between some."""
    noise = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=EAST.shape), 2)
    noise /= noise.std()
    return np.where(noise < -1.3, 0, SMOOTH + 3 * noise).clip(0).astype("float32")


ROUGH = rough()


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def assert_holds(source, heights, at=CELLS, **options):
    """That the grid has these pixels, by their number and their mean."""
    cells = read_chm(source, at=at, bins=BINS, **options).compute()
    count = cells.n_returns.sum().item()
    assert count == np.isfinite(heights).sum()
    total = (cells.signal * cells.height * cells.n_returns).sum().item()
    assert total / count == pytest.approx(np.nanmean(heights), abs=0.1)


def refusal(source, at=CELLS, **options):
    with pytest.raises(InputError) as caught:
        read_chm(source, at=at, bins=BINS, **options)
    return str(caught.value)


def halves(west, east, buffer=0):
    return [
        write("a.tif", west[:, : 150 + buffer].astype("float32")),
        write("b.tif", east[:, 150 - buffer :].astype("float32"), left=150 - buffer),
    ]


# What a raster says of itself


@pytest.mark.parametrize(("unit", "metres"), [("ft", 0.3048), ("Centimeters", 0.01), ("m AGL", 1)])
def test_a_unit_that_rioxarray_saved(unit, metres):
    canopy = rioxarray.open_rasterio(write("chm.tif", SMOOTH))
    (canopy / metres).assign_attrs(units=unit).rio.to_raster("saved.tif")
    assert_holds("saved.tif", SMOOTH)
    assert_holds(rioxarray.open_rasterio("saved.tif"), SMOOTH)


def test_an_unknown_unit_is_refused():
    write("chm.tif", SMOOTH, tags={"UNITS": "cubits"})
    assert "unknown unit 'cubits'" in refusal("chm.tif")
    assert_holds("chm.tif", SMOOTH, z_unit="m")


def test_heights_that_are_a_forest_only_in_feet_settle_a_crs_in_feet():
    crs = "+proj=utm +zone=19 +datum=WGS84 +units=ft"
    cube = read_chm(write("chm.tif", np.full((99, 99), 131.0), crs=crs), bins=[0, 39, 41])
    assert cube.signal.sel(height=40).min() == 1


@pytest.mark.parametrize("chunks", [None, 100])
def test_a_scale_is_applied_once(chunks):
    write("packed.tif", (SMOOTH * 100).astype("uint16"), scales=[0.01])
    for options in ({}, {"masked": True}, {"mask_and_scale": True}):
        assert_holds(rioxarray.open_rasterio("packed.tif", chunks=chunks, **options), SMOOTH)
    packed = rioxarray.open_rasterio("packed.tif", chunks=chunks, masked=True)
    assert_holds(packed + 0.5, SMOOTH)  # as after resampling
    scaled = (packed / 100).assign_attrs(packed.attrs)
    for each in (scaled, scaled.round()):
        assert "scale of 0.01" in refusal(each)
    assert_holds(scaled.assign_attrs(scale_factor=1, add_offset=0), SMOOTH)


@pytest.mark.parametrize("dtype", ["uint8", "float32"])
def test_an_alpha_band_hides_pixels(dtype):
    flown = EAST < 200
    bands = np.array([SMOOTH.round() * flown, 255 * flown], dtype)
    write("chm.tif", bands, colorinterp=[ColorInterp.gray, ColorInterp.alpha])
    opened = rioxarray.open_rasterio("chm.tif")
    for source in ("chm.tif", opened, opened.sel(band=1)[::-1].chunk(99)):
        assert_holds(source, np.where(flown, SMOOTH.round(), np.nan))


def test_one_band_of_several():
    write("stack.tif", np.array([SMOOTH / 30, SMOOTH]), descriptions=["cover", "Height"])
    assert "as in stack.tif:2" in refusal("stack.tif")
    assert "no one band '3'" in refusal("stack.tif:3")
    assert_holds("stack.tif:2", SMOOTH)
    assert_holds("st*.tif:height", SMOOTH)


# Codes and impossible heights


@pytest.mark.parametrize("codes", [[103], [101, 102, 103], [99], [111], [-1], [-9]])
def test_a_plateau_is_refused_until_it_is_named(codes):
    coded = np.where(EAST > 225, np.resize(codes, EAST.shape), ROUGH.round())
    write("chm.tif", coded.astype("int16"))
    assert f"missing={codes}" in refusal("chm.tif")
    assert_holds("chm.tif", np.where(EAST > 225, np.nan, coded), missing=codes)
    assert_holds("chm.tif", coded.clip(0), accept="raster-codes")


def test_a_plateau_outside_the_sample_is_refused_when_it_is_read():
    heights = np.tile(SMOOTH.round(), (4, 5)).astype("uint8")
    heights[:10, :10] = 102
    cells = read_chm(write("chm.tif", heights), bins=BINS)
    with pytest.raises(InputError, match=r"missing=\[102\]"):
        cells.compute()
    assert read_chm("chm.tif", bins=BINS, accept="raster-codes").n_returns.sum() == heights.size


@pytest.mark.parametrize(
    ("code", "dtype", "scale"),
    [(255, "uint8", 1), (254, "uint8", 1), (255, "uint8", 0.2), (9999, "int16", 0.01)],
)
def test_certain_codes_are_left_out(code, dtype, scale):
    stored = np.where(EAST > 225, code, SMOOTH / scale).round().astype(dtype)
    with pytest.warns(XlidarWarning, match="left out"):
        assert_holds(write("chm.tif", stored, scales=[scale]), np.where(EAST > 225, np.nan, SMOOTH))


@pytest.mark.parametrize(
    "stand", [45 + np.cos(NORTH / 23), 21 + 0 * NORTH, 0 * NORTH, 4 * ROUGH.clip(max=28)]
)
@pytest.mark.parametrize("dtype", ["float32", "uint8"])
def test_even_stands_clearings_and_giants_pass(stand, dtype):
    for heights in (stand.astype(dtype), np.where(EAST > 150, stand, SMOOTH).astype(dtype)):
        assert_holds(write("chm.tif", heights), heights)


def test_a_few_birds_are_left_out_unless_the_bins_reach_them():
    heights = ROUGH.copy()
    heights[::40, ::40] = np.linspace(130, 190, 64).reshape(8, 8)
    with pytest.warns(XlidarWarning, match="above 120 m"):
        assert_holds(write("chm.tif", heights), np.where(heights > 120, np.nan, heights))
    assert read_chm("chm.tif", bins=[0, 100, 200]).n_returns.sum() == heights.size


@pytest.mark.parametrize(
    ("heights", "cure"),
    [
        (ROUGH * 1000, "z_unit='mm'"),
        (ROUGH * 100, "z_unit='cm'"),
        (ROUGH * 10, "z_unit='dm'"),
        (ROUGH * 1.45 / 0.3048, "z_unit='ft'"),
        (ROUGH + 300, "elevations"),
        (0 * ROUGH + 2137, "z_unit='cm'"),
        (-2 * ROUGH, "no forest"),
    ],
)
def test_many_impossible_heights_are_refused(heights, cure):
    assert cure in refusal(write("chm.tif", heights))


def blocks(side, low, high, seed=0):
    levels = np.random.default_rng(seed).uniform(low, high, (300 // side, 300 // side))
    return np.kron(levels, np.ones((side, side)))


@pytest.mark.parametrize("ground", [8 + 0 * EAST, 15 + EAST / 10, 40 + 2 * np.sin(NORTH / 60)])
def test_a_surface_model_of_low_land_shows_in_its_gaps(ground):
    surface = (ROUGH + ground).astype("float32")
    write("tile.tif", surface)
    assert "subtract the terrain" in refusal("tile.tif", sites(240))
    assert "subtract the terrain" in refusal(rioxarray.open_rasterio("tile.tif"))
    assert_holds("tile.tif", surface, accept="canopy-heights")


def test_a_raster_without_ground_that_is_named_as_elevations():
    assert "site_DSM_1m.tif hardly goes below" in refusal(write("site_DSM_1m.tif", SMOOTH + 20))
    assert_holds(write("dsm.tif", ROUGH), ROUGH)
    for name in ("ndsm.tif", "dsm-dtm.tif", "canopy_surface.tif"):
        assert_holds(write(name, SMOOTH), SMOOTH)


@pytest.mark.parametrize(
    "heights", [SMOOTH + 50, blocks(3, 40, 70), blocks(10, 10, 30), 30 + 10 * (EAST > 150)]
)
def test_closed_canopies_are_not_elevations(heights):
    assert_holds(write("chm.tif", heights.astype("float32")), heights)


def test_classes_of_height_are_refused_but_not_coloured_metres():
    for name, values in ("classes.tif", SMOOTH // 5), ("metres.tif", SMOOTH.round()):
        with rasterio.open(write(name, values.astype("uint8")), "r+") as file:
            file.write_colormap(1, {value: (value, 0, 0, 255) for value in range(30)})
    assert "classes of height" in refusal("classes.tif")
    assert_holds("metres.tif", SMOOTH.round())


# Zeros that are not ground, and nodata that is


@pytest.mark.parametrize(
    "flown", [abs(EAST - 150) + abs(NORTH - 150) < 170, abs(EAST - NORTH) < 90]
)
def test_a_collar_of_zeros_that_is_not_declared(flown):
    for source in (write("chm.tif", SMOOTH * flown), halves(SMOOTH * flown, SMOOTH * flown)):
        assert "missing=[0]" in refusal(source)
        assert_holds(source, np.where(flown, SMOOTH, np.nan), missing=[0])
        assert_holds(source, SMOOTH * flown, accept="raster-codes")
        assert read_chm(source, at=sites(150), bins=BINS).n_returns > 150


@pytest.mark.parametrize(
    "heights",
    [
        ROUGH * (np.hypot(EAST - 150, NORTH - 150) < 120),
        SMOOTH * (abs(EAST % 100 - 50) < 30),
        SMOOTH * (blocks(5, 0, 1) < 0.1),
        SMOOTH * (EAST < 60),
    ],
    ids=["woodlot", "strip harvest", "savanna", "clear-cut"],
)
def test_open_ground_is_no_collar(heights):
    assert_holds(write("chm.tif", heights), heights)


@pytest.mark.parametrize("heights", [ROUGH, SMOOTH * (EAST < 225)], ids=["gaps", "clearing"])
def test_zero_as_nodata_is_refused_until_it_is_explained(heights):
    write("chm.tif", heights, nodata=0)
    for source in ("chm.tif", rioxarray.open_rasterio("chm.tif")):
        assert "nodata='ground'" in refusal(source)
    assert "nodata='ground'" in refusal("chm.tif", sites(100, 220, 280))
    assert "nodata='ground'" in refusal(rioxarray.open_rasterio("chm.tif", masked=True))
    assert_holds("chm.tif", heights, nodata="ground")
    assert_holds("chm.tif", np.where(heights > 0, heights, np.nan), nodata="unflown")


def test_zeros_that_are_a_collar_or_beside_the_footprints_pass():
    flown = abs(EAST - 150) + abs(NORTH - 150) < 170
    assert_holds(write("a.tif", SMOOTH * flown, nodata=0), np.where(flown, SMOOTH, np.nan))
    assert "nodata" in refusal(write("b.tif", ROUGH * flown, nodata=0))
    write("c.tif", SMOOTH * (EAST < 225), nodata=0)
    west = CELLS.assign(mask=(CELLS.x < X + 150) & (CELLS.y > 0))
    assert_holds("c.tif", SMOOTH[:, :150], west)
    assert read_chm("c.tif", at=sites(100), bins=BINS).n_returns > 150


@pytest.mark.parametrize("nodata", [np.nan, -9999])
def test_vegetation_returns_only(nodata):
    write("chm.tif", np.where(ROUGH > 0, ROUGH, nodata), nodata=nodata)
    assert "nodata='ground'" in refusal("chm.tif")
    assert_holds("chm.tif", ROUGH, nodata="ground")


@pytest.mark.parametrize(
    ("heights", "void"),
    [
        (SMOOTH, NORTH % 60 > 40),
        (SMOOTH, (NORTH + EAST) % 30 > 22),
        (SMOOTH, np.hypot(EAST % 75 - 37, NORTH % 75 - 37) < 20),
        (SMOOTH, np.hypot(EAST - 150, NORTH - 150) > 140),
        (SMOOTH, np.random.default_rng(0).random(EAST.shape) < 0.2),
        (ROUGH, np.random.default_rng(0).random(EAST.shape) < 0.2),
    ],
    ids=["strips", "narrow strips", "lakes", "collar", "empty cells", "voids beside ground"],
)
def test_voids_that_were_not_measured_pass(heights, void):
    heights = np.where(void, np.nan, heights)
    assert_holds(write("chm.tif", heights), heights)


# Tiles


@pytest.mark.parametrize(
    "other",
    [ROUGH * 1.12, np.where((EAST > 230) & (NORTH > 230), 0.5, ROUGH), ROUGH + 40, ROUGH * 3],
    ids=["grown", "harvested", "surface", "scaled"],
)
def test_two_rasters_of_one_place_must_agree(other):
    files = [write("a.tif", ROUGH), write("b.tif", other.astype("float32"))]
    assert "a.tif and b.tif overlap and disagree" in refusal(files, sites(20))
    assert_holds(files, ROUGH, accept=["tiles-disagree", "canopy-heights"])


def test_copies_coarser_copies_and_ragged_buffers_pass():
    coarse = ROUGH.reshape(60, 5, 60, 5).mean(axis=(1, 3))
    assert_holds([write("a.tif", ROUGH), write("b.tif", ROUGH), write("c.tif", coarse, 5)], ROUGH)
    noisy = (ROUGH + np.random.default_rng(0).normal(0, 2, EAST.shape)).clip(0)
    assert_holds(halves(ROUGH, noisy * (EAST > 133), buffer=20), ROUGH)


def test_zero_padding_over_a_neighbour():
    files = halves(ROUGH * (EAST < 150), ROUGH, buffer=60)
    assert "missing=[0] and nodata='ground'" in refusal(files)
    assert_holds(files, ROUGH, missing=[0], nodata="ground")
    files = [write("a.tif", (SMOOTH * (EAST < 150))[:, :230], nodata=0)]
    assert_holds([*files, write("b.tif", SMOOTH[:, 150:], left=150)], SMOOTH)


@pytest.mark.parametrize("forest", [SMOOTH, ROUGH], ids=["smooth", "rough"])
@pytest.mark.parametrize("buffer", [0, 1])
def test_a_tile_in_feet_or_with_elevations_shows_at_its_seam(forest, buffer):
    for other in (forest / 0.3048, forest + 25, forest + 30 + NORTH / 20):
        files = halves(forest, other, buffer)
        for at in (CELLS, sites(240)):
            assert "b.tif and a.tif disagree" in refusal(files, at, accept="canopy-heights")
        assert read_chm(files, at=sites(60), bins=BINS).n_returns > 150
    assert "b.tif has heights" in refusal(halves(forest, forest + 300, buffer))


@pytest.mark.parametrize(
    "other", [0 * ROUGH, 0.3 * rough(1), 0.1 * ROUGH, 2 * rough(1), 45 + np.cos(NORTH / 23)]
)
def test_a_stand_that_ends_at_a_tiles_edge_passes(other):
    for forest in (SMOOTH, ROUGH):
        assert_holds(halves(forest, other), np.where(EAST < 150, forest, other))


def test_a_seam_between_unrelated_crowns_tells_feet_from_giants():
    assert "disagree" in refusal(halves(blocks(3, 2, 18), blocks(3, 2, 18, seed=1) / 0.3048))
    low, giants = blocks(3, 14, 28), 72 + np.cos(NORTH / 5)
    assert_holds(halves(low, giants), np.where(EAST < 150, low, giants))


def test_only_the_tiles_that_are_used_are_checked():
    assert read_chm(halves(ROUGH, ROUGH + 300), at=sites(60), bins=BINS).n_returns > 150


def test_many_tiles_are_sampled_once(monkeypatch):
    for top, left in np.ndindex(3, 3):
        part = ROUGH[100 * top :, 100 * left :][:100, :100]
        write(f"{top}{left}.tif", part, left=100 * left, top=300 - 100 * top)
    assert_holds(".", ROUGH)
    pixels, read = [], rasterio.DatasetReader.read

    def counted(file, *args, **kwargs):
        pixels.append((values := read(file, *args, **kwargs)).size)
        return values

    monkeypatch.setattr(rasterio.DatasetReader, "read", counted)
    read_chm(".", at=CELLS, bins=BINS)
    assert sum(pixels) <= 9


@pytest.mark.parametrize(
    "path",
    [
        "la_selva/chm_2009.tif",
        "la_selva/chm_2019.tif",
        "landscapes/dsny/lidar.tif:h_p95",
        "landscapes/serc/lidar.tif:h_mean",
        "landscapes/foster/lidar.tif:p95",
    ],
)
def test_real_rasters_need_no_option(data_dir, path):
    cells = read_chm(data_dir / path, bins=range(0, 62, 2))
    xr.testing.assert_allclose(cells.signal.sum("height") > 0.99, cells.n_returns > 0)
    assert cells.n_returns.sum() > 0


def test_two_real_flights_disagree(data_dir):
    assert "overlap and disagree" in refusal(data_dir / "la_selva" / "chm_*.tif", at=None)
