"""Jobs on files as people have them. Biomass is eight times the canopy's height, on 9 hectares."""

import re
import shutil
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from commands import run

import xlidar
from xlidar.lidar.sources.files import LidarFiles

WEST, SOUTH = 528_000.0, 4_965_000.0
FIT = "--plots plots.csv --crs EPSG:32619 --method laplace"
AREA = "--area stands.gpkg --id name --out out"
MAP = f"map {FIT} --lidar chm.tif {AREA}"


def canopy(x, y):
    return 17 + 6 * np.sin(x / 37) + 4 * np.cos(y / 23)


def write_raster(path, heights, step=1):
    """`heights` is a function of the metres east and north of the corner."""
    along = np.arange(step / 2, 300, step)
    values = heights(*np.meshgrid(along, along[::-1])).astype("float32")
    raster = xr.DataArray(values, {"y": SOUTH + along[::-1], "x": WEST + along})
    raster.rio.write_crs(32619).rio.to_raster(path)


def plots(count=60, heights=canopy, east=290, north=290):
    rng = np.random.default_rng(0)
    x, y = rng.uniform(10, east, count), rng.uniform(10, north, count)
    agb = 8 * heights(x, y) * rng.lognormal(0, 0.05, count)
    return pd.DataFrame({"plot": range(count), "x": WEST + x, "y": SOUTH + y, "agb": agb})


def write_stands(**boxes):
    shapes = [shapely.box(*np.add(each, [WEST, SOUTH] * 2)) for each in boxes.values()]
    gpd.GeoDataFrame({"name": [*boxes]}, geometry=shapes, crs=32619).to_file("stands.gpkg")


def mean_of(stand, table="stands.csv", column="agb_mean"):
    return pd.read_csv(f"out/{table}", index_col=0).loc[stand, column]


EAST = 8 * canopy(*np.mgrid[150.5:300, 0.5:300]).mean()


@pytest.fixture(scope="module")
def survey(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder := tmp_path_factory.mktemp("survey"))
        write_raster("chm.tif", canopy)
        plots().to_csv("plots.csv", index=False)
        write_stands(west=(0, 0, 150, 300), east=(150, 0, 300, 300))
    return folder


@pytest.fixture
def unread(monkeypatch):
    """A refusal must come before any LiDAR is read."""
    with monkeypatch.context() as patch:
        patch.setattr(LidarFiles, "read", lambda *_, **__: pytest.fail("LiDAR was read"))
        yield patch


def test_a_doubtful_code_is_refused_first_and_the_advice_can_be_typed(unread):
    plots().assign(agb=lambda t: t["agb"].mask(t.index < 6, -9)).to_csv("plots.csv", index=False)
    said = run(MAP, 1)
    assert "plot 0, 1, 2 and 3 more" in said
    assert "--accept plot-codes" in said
    unread.undo()
    run(f"{MAP} {re.search(r'--missing -9', said)[0]}")
    assert mean_of("east") == pytest.approx(EAST, rel=0.05)


@pytest.mark.usefixtures("unread")
@pytest.mark.parametrize(
    ("table", "message"),
    [
        (
            pd.concat([plots().assign(year=2015), plots()[:9].assign(year=2020, agb=9)]),
            "--time year",
        ),
        (
            pd.concat([plots().assign(species="oak"), plots()[:9].assign(species="fir", agb=9)]),
            "species",
        ),
        (plots().assign(x=lambda t: t["x"] + 1e5 * (t.index == 7)), "position of plot 7 is far"),
        (
            pd.concat([plots(), plots()[:9].assign(agb=9)]).rename(columns={"plot": "PLT_CN"}),
            "several rows, with different values: PLT_CN 0",
        ),
    ],
)
def test_rows_that_are_no_plots_are_refused_first(table, message):
    table.to_csv("plots.csv", index=False)
    assert message in run(MAP, 1)


def test_subplots_that_are_numbered_in_a_column_may_share_their_plots_position():
    second = plots(30).assign(SUBP=2, agb=lambda t: t["agb"] * 1.02)
    pd.concat([plots(30).assign(SUBP=1), second]).to_csv("plots.csv", index=False)
    run(MAP)
    assert mean_of("east") == pytest.approx(EAST, rel=0.05)


def test_a_code_in_the_holdout_is_refused_before_the_fit():
    held = plots(20, east=140).assign(agb=lambda t: t["agb"].mask(t.index == 4, 999))
    held.to_csv("held.csv", index=False)
    said = run(f"{MAP} --holdout held.csv", 1)
    assert re.search(r"999 at plot 4 of .*held\.csv.*--missing 999", said)
    assert "Fitting" not in said


@pytest.mark.usefixtures("unread")
@pytest.mark.parametrize("date", ["2021", "2021-07", "7/15/2021", "2021/07/15", "15.7.2021"])
@pytest.mark.parametrize(
    ("year", "message"),
    [(0, "plot 3 has 0"), (9999, "9999 among its years")],
)
def test_a_flights_date_is_read_and_a_plot_without_one_is_named(date, year, message):
    plots().assign(year=np.where(np.arange(60) == 3, year, 2021)).to_csv("plots.csv", index=False)
    assert message in run(f"map {FIT} {AREA} --time year --lidar {date}=chm.tif", 1)


def test_what_is_accepted_is_in_the_results_and_the_report():
    plots().assign(agb=lambda t: t["agb"] * 10 ** (t.index == 3)).to_csv("plots.csv", index=False)
    assert re.search("out of all proportion at plot 3:.*--accept heavy-plots", run(MAP, 1))
    run(f"{MAP} --accept heavy-plots")
    assert xr.open_zarr("out/map.zarr").attrs["accepted"] == "heavy-plots"
    assert "<code>heavy-plots</code>" in Path("out/report.html").read_text(encoding="utf-8")
    assert "The names are" in run(f"{MAP} --accept heavy --overwrite", 1)


def test_a_job_that_is_refused_late_goes_on_with_the_advice_as_it_stands():
    """The gap is a twentieth of the area, so it shows only in its stand's total."""
    write_raster("dem.tif", lambda x, y: np.where(x > 285, np.nan, 300 + y / 9), 15)
    write_stands(west=(0, 0, 240, 300), east=(240, 0, 300, 300))
    plots(east=270).to_csv("plots.csv", index=False)
    job = f"{MAP} --covariate elevation=dem.tif"
    assert "over 10% of name 'east'" in run(job, 1)
    said = run(f"{job} --accept covariate-gaps")
    assert "Fitting" not in said
    assert mean_of("east", column="hectares") == pytest.approx(1.35)
    assert "already has" in run(job, 1)

    shutil.rmtree("out")
    run(job, 1)
    run(MAP)
    assert mean_of("east", column="hectares") == pytest.approx(1.8)
    assert xlidar.load("out/fit.zarr").posterior["term"].size == 1


@pytest.mark.usefixtures("unread")
def test_a_covariate_that_ends_halfway_is_refused_first():
    write_raster("dem.tif", lambda x, y: np.where(x > 150, np.nan, 300 + y / 9), 15)
    plots(east=140).to_csv("plots.csv", index=False)
    assert re.search(r"no data in \d\d% of the area", run(f"{MAP} --covariate dem=dem.tif", 1))


def test_a_stand_above_the_top_bin_is_no_lighter_than_the_tallest_plots():
    write_raster("chm.tif", lambda x, y: np.where(x > 150, 45 + np.cos(y / 23), canopy(x, y)))
    plots(east=140).to_csv("plots.csv", index=False)
    assert "upside" not in run(MAP)
    assert mean_of("east") > 8 * 26


def test_lidar_in_strips_informs_its_gaps_unasked():
    def heights(x, y):
        return np.where(y < 110, 16 + 10 * np.sin(x / 48), 7) + np.cos(y / 23)

    write_raster("chm.tif", lambda x, y: np.where(y % 60 < 40, heights(x, y), np.nan))
    table = plots(90, heights, north=92)
    table[abs((table["y"] - SOUTH) % 60 - 20) < 12].to_csv("plots.csv", index=False)
    write_stands(north=(0, 150, 300, 300))
    run(MAP)
    truth = 8 * heights(*np.mgrid[0.5:300, 150.5:300]).mean()
    assert mean_of("north") == pytest.approx(truth, rel=0.1)


def test_an_area_beyond_all_the_lidar_is_still_mapped_from_the_plots():
    write_stands(east=(150, 0, 300, 300), beyond=(300, 0, 450, 300))
    run(MAP)
    assert mean_of("east") == pytest.approx(EAST, rel=0.05)
    assert 60 < mean_of("beyond") < 220


def test_tiles_in_a_subfolder_are_read_but_not_other_kinds():
    Path("tiles/late/granules").mkdir(parents=True)
    Path("tiles/late/granules/a.laz").touch()
    whole = xr.load_dataarray("chm.tif", engine="rasterio")
    whole[..., :150].rio.to_raster("tiles/a.tif")
    whole[..., 150:].rio.to_raster("tiles/late/b.tif")
    run(MAP.replace("chm.tif", "tiles"))
    assert xr.open_zarr("out/map.zarr")["lidar_distance"].max() == 0


@pytest.mark.parametrize(
    ("dates", "options"),
    [
        ((2020, 2021), ""),
        (("8/18/2020", "7/2/2021"), ""),
        (("01/08/2020", "02/07/2021"), "--date-format %d/%m/%Y"),
    ],
)
def test_each_visit_goes_with_the_flight_of_its_year(dates, options):
    def after(x, y):
        return np.where(x > 150, 2.0, canopy(x, y))

    write_raster("new.tif", after)
    visits = plots(50).assign(when=dates[0]), plots(50, after).assign(when=dates[1])
    pd.concat(visits).to_csv("plots.csv", index=False)
    flights = "--lidar 2020-08-20=chm.tif --lidar 20210820=new.tif"
    job = f"map {FIT} {AREA} --time when {flights}"
    if options:
        assert options in run(job, 1)
    run(f"{job} {options}")
    assert mean_of("east", "change.csv", "agb_change_mean") == pytest.approx(16 - EAST, rel=0.1)


@pytest.mark.usefixtures("unread")
@pytest.mark.parametrize(
    ("options", "status", "message"),
    [
        ("--resolution 0.01", 1, "--resolution 0.01 is too fine"),
        ("--resolution 0.15", 1, "--accept fine-pixels"),
        ("--bins 0:40:0.0001", 2, "400,000 bins, too many"),
        ("--draws 100000000", 2, "<=1000000"),
    ],
)
def test_a_slip_that_makes_a_job_huge(options, status, message):
    assert message in run(f"{MAP} {options}", status)


@pytest.mark.usefixtures("unread")
def test_a_stand_that_lies_far_from_the_rest():
    far = (700_000, 700_000, 700_100, 700_100)
    write_stands(west=(0, 0, 150, 300), east=(150, 0, 300, 300), stray=far)
    assert re.search("such as that in row 3.*--accept scattered-area", run(MAP, 1))
