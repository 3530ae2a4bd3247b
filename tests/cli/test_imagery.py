"""GEDI's Level 4A, imagery, a mask and an interval in the command, on a synthetic landscape."""

import html
import re
import shutil
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import satellite_estate as estate
import small_estate
import xarray as xr
from commands import run
from synthetic_granules import write_gedi

import xlidar
from xlidar.cli import map_step
from xlidar.cube import raster_covariates
from xlidar.cube.imagery import placing
from xlidar.geo import grid
from xlidar.geo.crs import crs_of
from xlidar.lidar.satellites.biomass_granules import choose_utm
from xlidar.lidar.sources import footprint_choice as footprints
from xlidar.lidar.sources.imagery import Imagery

AREA = "--area project.gpkg --id name"
FIT = "--plots l4a/2020 --imagery 2020.tif"
MAP = f"map {FIT} {AREA} --out out"
DATED = "--plots l4a --imagery 2020=2020.tif --imagery 2023=2023.tif"


@pytest.fixture(scope="module")
def survey(tmp_path_factory):
    return estate.write_estate(tmp_path_factory.mktemp("survey"))


@pytest.fixture
def cube_of(monkeypatch):
    """Run a command up to its fit, and give the cube and what the command said."""
    found = []

    def stop(ds, *_):
        found.append(ds)
        raise xlidar.XlidarError("Stopped before the fit.")

    def cube(line):
        monkeypatch.setattr(xlidar.accessor, "fit_cube", stop)
        said = run(f"{line} --overwrite", 1)
        assert "Stopped before the fit." in said
        return found[-1], said

    return cube


def text_of(path):
    return " ".join(html.unescape(re.sub("<.*?>", " ", Path(path).read_text("utf-8"))).split())


def table_of_shots(**columns):
    east, north, agbd, track = estate.shots()
    own = {"x": estate.X + east, "y": estate.Y + north, "agb": agbd, "track": track}
    return pd.DataFrame(own | columns)


@pytest.mark.validated
def test_granules_and_imagery_give_a_map_a_table_and_a_report():
    said = run(f"{MAP} --interval 0.9")
    table = pd.read_csv("out/stands.csv")
    np.testing.assert_allclose(table["agbd_mean"][:2], estate.true_means(), rtol=0.04)
    maps = xr.open_zarr("out/map.zarr")
    assert crs_of(maps).to_epsg() == estate.UTM
    assert np.diff(maps["x"][:2]) == 25
    assert maps.attrs["interval"] == table["interval"][0] == 0.9

    page = text_of("out/report.html")
    for text in said, page:
        assert re.search(r"294, on 12 track\(s\), of 2020; 143 of them in the area", text)
        assert "9 with no biomass; 57 with no imagery" in text
    share = table["agbd_shared_error_share"].iloc[-1]
    assert share > 0.5
    assert f"{share:.0%} comes from the error of NASA's model" in page
    assert "leaves out that model's bias in a new region" in page
    assert "groups by track" not in said
    assert "How often the 90% intervals held" in page
    assert "95% interval" not in page
    assert "Groups: the satellite's tracks" in said
    assert "Each track counts as one cluster" in page


def test_dated_imagery_gives_the_change_and_a_later_job_removes_it(request):
    run(f"map {DATED} {AREA} --interval 0.8 --resolution 50 --out out")
    change = pd.read_csv("out/change.csv")
    truth = estate.true_means(2023) - estate.true_means(2020)
    np.testing.assert_allclose(change["agbd_change_mean"][:2], truth, atol=5)
    assert change["interval"][0] == xr.open_zarr("out/change.zarr").attrs["interval"] == 0.8
    page = text_of("out/change.html")
    assert "between 2020 and 2023" in page
    assert "so it cancels in a change" in page

    request.getfixturevalue("unreported")
    assert "needs them" in run(f"predict --fit out --imagery 2020.tif {AREA} --out other", 1)
    run(f"predict --imagery 2020=2020.tif {AREA} --out out --overwrite")
    assert not list(Path("out").glob("change*"))
    means = pd.read_csv("out/stands.csv")["agbd_mean"][:2]
    np.testing.assert_allclose(means, estate.true_means(2020), rtol=0.04)


@pytest.mark.usefixtures("unreported")
def test_predict_takes_the_fits_imagery_mask_and_resolution():
    said = run(f"fit {FIT} {AREA} --mask forest.tif --resolution 50 --out out")
    assert re.search(r"\d+ outside the mask's forest", said)
    run(f"predict {AREA} --out out --estimator assisted")
    table = pd.read_csv("out/stands.csv")
    np.testing.assert_allclose(table["hectares"][:2], [37.5, 50], rtol=0.02)
    np.testing.assert_allclose(
        table["agbd_mean"][:2], estate.true_means(forest_only=True), rtol=0.05
    )
    assert np.diff(xr.open_zarr("out/map.zarr")["x"][:2]) == 50

    again = f"predict --fit out {AREA} --out other"
    estate.write_raster("lacking.tif", {"B4": estate.bands()["B4"]})
    assert "lacks B8" in run(f"{again} --imagery lacking.tif", 1)
    estate.write_raster("forest.tif", {"forest": np.ones((150, 150))})
    assert "forest.tif has moved or changed since. Pass --mask PATH" in run(again, 1)
    assert "takes all the area for forest" in run(f"{again} --no-mask")
    assert "forest.tif has changed" in run(
        f"predict {AREA} --out out --estimator assisted --mask forest.tif --resume", 1
    )
    estate.write_raster("2020.tif", estate.bands(2023))
    assert "2020.tif has moved or changed since. Pass --imagery" in run(f"{again} --no-mask", 1)


@pytest.mark.usefixtures("unreported")
def test_field_plots_strips_of_lidar_imagery_and_a_mask_work_together():
    top = small_estate.top(*small_estate.centres(2))
    top[np.arange(150) // 25 % 2 == 1] = -9999
    small_estate.write_raster("strips.tif", [top], step=2)
    x, y = small_estate.centres(5)
    small_estate.write_raster("scene.tif", [small_estate.top(x, y), x % 7], ["B8", "B4"], step=5)
    small_estate.write_raster("forest.tif", [x < small_estate.X + 255], step=5)
    small_estate.plots().to_csv("plots.csv", index=False)
    small_estate.stands().to_file("stands.gpkg")
    said = run(
        "map --plots plots.csv --crs EPSG:32619 --lidar strips.tif --lidar-nodata unflown "
        "--imagery scene.tif --mask forest.tif --area stands.gpkg --method laplace --out out"
    )
    assert re.search(r"\d+ of 60 plots are not in the mask's forest", said)
    table = pd.read_csv("out/stands.csv")
    np.testing.assert_allclose(table["hectares"][:3], [3, 3, 1.65], rtol=0.06)
    np.testing.assert_allclose(table["agb_mean"][:2], small_estate.true_means()[:2], rtol=0.06)
    fit = xlidar.load("out/fit.zarr")._data
    assert {each.resolution for each in fit.schema.covariates} == {15}
    profiles = fit.model.sites[~fit.model.sites.has_plot]
    assert len(profiles) > 30
    assert profiles.xy[:, 0].max() < small_estate.X + 255


class TestWhatIsFitted:
    @pytest.mark.parametrize(("resolution", "side"), [(10, 25), (40, 40)])
    def test_imagery_is_averaged_over_a_footprint_at_least(self, cube_of, resolution, side):
        cube, _ = cube_of(f"{MAP} --resolution {resolution}")
        assert cube["imagery"].attrs["xlidar_resolution"] == side

    def test_a_table_with_shot_numbers_is_footprints(self, cube_of):
        line = f"map --plots shots.csv --crs EPSG:32632 --imagery 2020.tif {AREA} --out out"
        table_of_shots(shot_number=range(360)).to_csv("shots.csv", index=False)
        cube, said = cube_of(line)
        assert cube["imagery"].attrs["xlidar_resolution"] == 25
        assert f"Footprints fitted: {cube.sizes['space']}, on 12 track(s)" in said
        table_of_shots().drop(columns="track").to_csv("shots.csv", index=False)
        cube, said = cube_of(line)
        assert cube["imagery"].attrs["xlidar_resolution"] == 15
        assert "Footprints" not in said

    def test_the_nearest_footprints_make_up_the_number(self, cube_of, monkeypatch):
        monkeypatch.setattr(footprints, "_NEAR", 0.0)
        monkeypatch.setattr(footprints, "_ENOUGH", 200)
        cube, said = cube_of(MAP)
        assert cube.sizes["space"] == pytest.approx(200, abs=1)
        assert "143 of them in the area" in said
        assert re.search(r"9\d far from the area", said)

    @pytest.mark.parametrize(
        ("area_crs", "more", "expected"),
        [(25832, "", 25832), (3857, "", 32632), (4326, "--crs EPSG:25832", 25832)],
    )
    def test_the_crs_has_true_metres(self, cube_of, area_crs, more, expected):
        estate.stands().to_crs(area_crs).to_file("project.gpkg")
        assert crs_of(cube_of(f"{MAP} {more}")[0]).to_epsg() == expected

    def test_shots_without_imagery_stay_only_in_the_area(self, cube_of):
        east, _ = estate.centres(10)
        clear = {name: np.where(east < 900, own, np.nan) for name, own in estate.bands().items()}
        estate.write_raster("2020.tif", clear)
        cube, said = cube_of(MAP)
        assert "143 of them in the area" in said
        blank = cube.isel(space=cube["imagery"].isnull().all("band"))
        assert blank.sizes["space"] > 20
        assert blank["x"].max() < estate.X + 1_250

    def test_without_an_area_the_imagery_says_where(self, cube_of):
        cube, _ = cube_of('fit --plots "l4a/2020/*.h5" --imagery 2020=2020.tif --out out')
        assert cube.sizes["space"] == 294

    def test_full_dates_pair_with_the_shots_own(self, cube_of):
        dated = DATED.replace("2020=", "2020-08-01=").replace("2023=", "2023-08-01=")
        cube, _ = cube_of(f"map {dated} {AREA} --out out")
        assert np.unique(cube["year"].round(2)).tolist() == [2020.54, 2023.54]


def test_tiles_and_further_bands_join_but_other_images_stay_apart():
    own = estate.bands()
    optical = {name: own[name] for name in ("B4", "B8")}
    for name, columns in {"west": slice(0, 75), "east": slice(75, 150)}.items():
        half = {band: values[:, columns] for band, values in optical.items()}
        estate.write_raster(f"{name}.tif", half, left=10 * columns.start)
    estate.write_raster("radar.tif", {"VH": own["VH"]})
    estate.write_raster("nameless.tif", optical, named=False)

    def sources(*names):
        imagery = Imagery.of({"": [f"{name}.tif" for name in names]}, 25, None)
        return [[Path(path).stem for path in each[""]] for each in imagery.sources.values()]

    assert sources("west", "radar", "east") == [["west", "radar", "east"]]
    assert sources("2020", "2023") == [["2020"], ["2023"]]
    assert sources("nameless", "radar") == [["nameless"], ["radar"]]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        (f"{FIT} --response agb", "take --response agbd, and not agb"),
        (f"{FIT} --decimal ,", "--decimal is for a table of plots"),
        (f"{FIT} --mask-missing 2", "--mask-missing goes with --mask"),
        (f"{FIT} --time year", "dated imagery: --imagery 2021=PATH"),
        ("--plots l2 --imagery 2020.tif", "has no GEDI Level 4A granule"),
        (
            "--plots shots.csv --imagery 2020=2020.tif",
            "A date in --imagery needs a fit with --time",
        ),
        ("--plots l4a --imagery far.tif", "with no imagery. Check that --imagery covers them"),
        ("--plots l4a --imagery blank.tif", "--imagery: The imagery is all cloud or no data"),
        ("--plots l4a --imagery 2020=2020.tif --imagery 2023=2020.tif", "is given two dates"),
        (DATED.replace("l4a", "l4a/2020"), "none is nearest to the --imagery of 2023"),
        (f"{FIT} --mask far.tif:1", "lies outside the area"),
        (f"{FIT} --mask blank.tif", "has no forest in the area"),
        (f"{FIT} --mask half.tif", "--accept covariate-gaps"),
        (f"{FIT} --mask classes.tif", "--mask-missing 2"),
    ],
)
def test_a_refusal_names_the_cause_and_the_option(line, cause):
    ones = np.ones((150, 150))
    estate.write_raster("far.tif", estate.bands(), left=50_000)
    estate.write_raster("blank.tif", {"B4": np.nan * ones})
    estate.write_raster("half.tif", {"forest": ones[:, :75]})
    estate.write_raster("classes.tif", {"cover": ones + np.tri(150)})
    table_of_shots().to_csv("shots.csv", index=False)
    Path("l2").mkdir()
    write_gedi(Path("l2"), "L2A", np.arange(1, 4))
    assert cause in run(f"map {line} {AREA} --out out", 1)
    assert not Path("out").exists()


@pytest.mark.usefixtures("unreported")
def test_one_track_gives_a_reason_for_a_design_based_estimate():
    east, north, agbd, track = estate.shots()
    estate.write_shots("one", 2020, *(each[track == 4] for each in (east, north, agbd, track)))
    run(
        f"map --plots one --imagery 2020.tif {AREA} --holdout l4a/2023 --resolution 100 "
        "--estimator plots --method laplace --out out"
    )
    assert pd.read_csv("out/stands.csv")["reason"][0].startswith("1 track(s)")


def test_an_interval_is_a_share():
    assert "For a 90% interval, give 0.9" in run(f"{MAP} --interval 90", 2)


def test_the_real_granules(data_dir, cube_of):
    for each in (data_dir / "gedi_l4a").glob("GEDI04_A_*.h5"):
        shutil.copy(each, "l4a")
    shutil.rmtree("l4a/2020")
    shutil.rmtree("l4a/2023")
    (good,), (blank,) = (list(Path("l4a").glob(f"*_{year}*.h5")) for year in (2020, 2019))
    with pytest.warns(xlidar.XlidarWarning, match="Kept 321"):
        shots = xlidar.read_gedi(good, crs=choose_utm(good)).lidarbhm.to_crs(4326)
    longitude, latitude = shots["x"].values, shots["y"].values
    along = {
        "y": np.linspace(latitude.max() + 0.01, latitude.min() - 0.01, 400),
        "x": np.linspace(longitude.min() - 0.01, longitude.max() + 0.01, 400),
    }
    noise = np.random.default_rng(0).normal(900, 50, (400, 400))
    xr.DataArray(noise, along).rio.write_crs(4326).rio.to_raster("synthetic.tif")

    cube, _ = cube_of("fit --plots l4a --imagery synthetic.tif --out out")
    assert cube.sizes["space"] == 321
    assert cube["agbd"].mean() == pytest.approx(35.48, abs=0.01)
    assert blank.name in run(
        f"fit --plots {blank} --imagery synthetic.tif --out out --overwrite", 1
    )


@pytest.mark.validated
@pytest.mark.usefixtures("unreported")
def test_a_large_areas_imagery_is_read_once_for_the_map_and_all_the_totals(monkeypatch):
    run(f"fit {FIT} {AREA} --out out")
    monkeypatch.setattr(map_step, "_HELD_BYTES", 0)
    monkeypatch.setattr(raster_covariates, "TILE_SIDE", 16)
    monkeypatch.setattr(grid, "TILE_SIDE", 16)
    monkeypatch.setattr(xlidar.Fit, "validate", lambda *_, **__: False)
    reads, average = Counter(), placing._average_tile

    def counting(images, x, y, *more):
        reads[x[0], y[0]] += 1
        return average(images, x, y, *more)

    monkeypatch.setattr(placing, "_average_tile", counting)
    run(f"predict {AREA} --out out")
    assert len(reads) > 4
    assert set(reads.values()) == {1}
