"""The command, run in this process on a small synthetic survey, with very short fits."""

import json
import pickle
import shutil
import signal
import subprocess
import sys
from collections import Counter
from pathlib import Path

import forest_files
import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from click.testing import CliRunner
from commands import run

import xlidar
from xlidar import accessor
from xlidar.cli import map_step
from xlidar.cli.__main__ import main
from xlidar.cli.messages import Messages, as_typed
from xlidar.errors import InputError, Message, Option
from xlidar.lidar.point_clouds import reader as las_reader
from xlidar.lidar.point_clouds.las_files import LasFile
from xlidar.lidar.sources.files import ATL08, CLOUDS, GEDI, RASTERS, LidarFiles
from xlidar.predict.areas import LazyTotals

FIT = "fit --plots plots.csv --crs EPSG:32619 --lidar tiles"
MAP = "map --plots plots.csv --crs EPSG:32619 --lidar tiles --area stands.gpkg --id name"
RESULTS = ["fit.zarr", "map.tif", "map.zarr", "report.html", "stands.csv", "stands.gpkg"]
RESULTS += ["stands.xlsx"]


@pytest.fixture(scope="module")
def survey(tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("survey"), np.random.default_rng(0)
    truth = xlidar.datasets.forest(wall_to_wall=True).isel(x=slice(30), y=slice(30))
    sites = truth.stack(space=("y", "x")).reset_index("space").transpose("space", ...)
    plots = sites.isel(space=rng.choice(900, 40, replace=False))
    truth["elevation"].rio.to_raster(folder / "dem.tif")
    forest_files.write_stands(folder / "stands.gpkg", truth)
    forest_files.write_table(folder / "plots.csv", plots, "x", "y")
    forest_files.write_table(folder / "gps.csv", plots.lidarbhm.to_crs(4326), "lon", "lat")
    forest_files.write_tiles(folder / "tiles", truth, plots)
    forest_files.write_canopy(folder / "chm.tif", truth)
    forest_files.write_granule(folder / "granules", sites.isel(space=slice(None, None, 11)))
    return folder


def contents(folder):
    """Every file's bytes, but for the three that hold a time."""
    files = (path for path in Path(folder).rglob("*") if path.is_file())
    found = {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}
    found["fit.zarr/posterior/.zattrs"] = json.loads(found["fit.zarr/posterior/.zattrs"])
    del found["fit.zarr/posterior/.zattrs"]["seconds"]
    found["stands.gpkg"] = gpd.read_file(Path(folder) / "stands.gpkg").to_json()
    found["stands.xlsx"] = pd.read_excel(Path(folder) / "stands.xlsx").to_json()
    return found


def test_map_gives_what_python_does():
    run(f"{MAP} --bins 0:32:2 --radius 7 --units Mg/ha --covariate z=dem.tif --seed 3 --out out")
    assert sorted(path.name for path in Path("out").glob("[!.]*")) == RESULTS

    plots, bins = xlidar.read_plots("plots.csv", crs=32619), range(0, 34, 2)
    cube = xlidar.read_las("tiles", at=plots, bins=bins, radius=7)
    grid = xlidar.read_las("tiles", at=xlidar.grid("stands.gpkg"), bins=bins)
    added = {"z": "dem.tif", "stand": gpd.read_file("stands.gpkg")[["name", "geometry"]]}
    cube, grid = (each.lidarbhm.with_covariates(**added) for each in (cube, grid))
    with pytest.warns(xlidar.XlidarWarning):  # noqa: PT031  (the chains are short)
        fit = cube.lidarbhm.fit(model="factors", covariates="z", groups="stand", seed=3)
        maps, areas = fit.predict(grid).compute(), fit.aggregate(grid, "stands.gpkg", seed=3)
    np.testing.assert_allclose(xr.open_zarr("out/map.zarr")["agb_mean"], maps["agb_mean"], 1e-5)
    table = pd.read_csv("out/stands.csv")
    assert table["name"].tolist() == [*"ABCD", "All areas"]
    assert set(table["agb_total_units"]) == {"Mg"}
    np.testing.assert_allclose(table["agb_total_mean"][:4], areas["agb_total_mean"], 1e-6)


def test_predict_needs_nothing_again_and_keeps_the_fits_report(monkeypatch):
    options = "--radius 7 --covariate z=dem.tif --drop-classes 6"
    run(f"{MAP} {options} --out whole")
    run(f"{FIT} {options} --area stands.gpkg --id name --out parts")
    report = Path("parts/report.html").read_bytes()
    monkeypatch.chdir("parts")
    run("predict --area ../stands.gpkg --id name --out .")
    assert Path("stands.csv").read_bytes() == Path("../whole/stands.csv").read_bytes()
    assert Path("map.tif").read_bytes() == Path("../whole/map.tif").read_bytes()
    assert Path("fit-report.html").read_bytes() == report


def test_predict_checks_its_inputs_against_the_fit():
    run(f"{FIT} --covariate z=dem.tif --out out")
    predict = "predict --fit out/fit.zarr --area stands.gpkg --out maps"
    assert "fit is of point clouds" in run(f"{predict} --lidar chm.tif", 1)
    assert "no covariate slope. It has z" in run(f"{predict} --covariate slope=dem.tif", 1)
    shutil.move("dem.tif", "moved.tif")
    shutil.copy("chm.tif", "dem.tif")
    assert "dem.tif has moved or changed" in run(predict, 1)
    run(f"{predict} --covariate z=moved.tif --no-lidar")
    assert xr.open_zarr("maps/map.zarr")["lidar_distance"].max() > 0


def test_predict_takes_a_fit_from_python():
    plots = xlidar.read_plots("plots.csv", crs=32619)
    with pytest.warns(xlidar.ConvergenceWarning):
        fit = xlidar.read_las("tiles", at=plots, bins=range(0, 36, 3)).lidarbhm.fit(model="factors")
    fit.save("mine.zarr")
    predict = "predict --fit mine.zarr --area stands.gpkg --out out"
    assert "Pass --lidar or --no-lidar" in run(predict, 1)
    run(f"{predict} --lidar tiles")
    assert "0, 3, 6, 9, 12, 15, 18, 21, 24, 27, 30, 33<" in Path("out/report.html").read_text()


@pytest.mark.parametrize(
    "options",
    [
        "--lidar chm.tif --plots gps.csv --crs EPSG:4326 --holdout gps.csv",
        "--lidar granules --plots gps.csv --crs EPSG:4326",
        "--lidar tiles --plots plots.csv --spacing 90 --estimator assisted",
    ],
)
def test_other_sources_map_the_same_forest(options):
    run(f"map {options} --area stands.gpkg --out out")
    assert xr.open_zarr("out/map.zarr").rio.crs == "EPSG:32619"
    mean = pd.read_csv("plots.csv")["agb"].mean()
    assert pd.read_csv("out/stands.csv")["agb_mean"].iloc[-1] == pytest.approx(mean, rel=0.25)


def test_a_fit_takes_the_areas_crs():
    said = run("fit --plots plots.csv --lidar granules --area stands.gpkg --out out")
    assert "the area's was taken: EPSG:32619. Pass --crs." in said
    assert "Give it, as in --crs" in run("fit --plots plots.csv --lidar granules --out other", 1)


def test_kinds_are_told_apart(data_dir):
    kinds = {"las": CLOUDS, "gedi": GEDI, "icesat2": ATL08}
    assert {name: LidarFiles.find([data_dir / name], {}).kind for name in kinds} == kinds
    assert LidarFiles.find(["ch*"], {}).kind == RASTERS


def test_warnings_are_said_once_and_reach_the_report():
    stands = gpd.read_file("stands.gpkg")
    stands.loc[0, "geometry"] = shapely.buffer(stands.geometry[0], 400)
    stands.to_file("wide.gpkg")
    run(f"{FIT} --bins 0:10:2 --out fit")
    lines = run("predict --fit fit --area wide.gpkg --quiet --out out").splitlines()
    assert len(set(lines)) == len(lines)
    assert all(line.startswith("Warning: ") for line in lines)
    for words in ("above the top edge, 10 m, in 40 of 40", "The LiDAR covers only"):
        assert sum(words in line for line in lines) == 1
        assert Path("out/report.html").read_text().partition("How to repeat")[0].count(words) == 1


def test_advice_names_the_commands_options_and_leaves_other_text_alone():
    given = dict.fromkeys(["z_unit", "crs", "lidar_crs", "missing", "normalize"])
    plain = Messages(given | {"skip_unlocated": False}, quiet=True).plain
    assert plain(Message(Option("normalize", False))) == "--normalize no"
    options = [
        Option("z_unit", "ft"),
        Option("crs"),
        Option("crs", "EPSG:2154", of="lidar"),
        Option("skip_unlocated", True),
        Option("missing", [999, "no data"]),
        Option("chunks", 3),
    ]
    error = pickle.loads(pickle.dumps(InputError(Message.joined(", ", ["crs=1.csv", *options]))))
    assert str(error) == (
        "crs=1.csv, z_unit='ft', crs=, crs='EPSG:2154', skip_unlocated=True, "
        "missing=[999, 'no data'], chunks=3"
    )
    assert plain(error) == (
        "crs=1.csv, --z-unit ft, --crs, --lidar-crs EPSG:2154, --skip-unlocated, "
        "--missing 999 --missing 'no data', chunks=3"
    )


def test_advice_from_the_readers_can_be_typed():
    table = pd.read_csv("plots.csv")
    table.assign(agb=[-9999, *table["agb"][1:]]).to_csv("x=1.csv", index=False)
    said = run(f"{MAP} --plots x=1.csv --radius 0.3 --out out")
    assert "x=1.csv: codes for missing values were left out" in said
    assert "Pass --min-returns to" in said  # which comes back from the cache of profiles


def test_a_command_is_quoted_for_windows(monkeypatch):
    monkeypatch.setattr(sys, "platform", "win32")
    assert (
        as_typed(["--out", r"C:\maps", "R&D 2021", "*.laz"]) == r'--out C:\maps "R&D 2021" "*.laz"'
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--plots nowhere.csv", "nowhere.csv does not exist"),
        ("--response volume", "no column 'volume'. It has 'x', 'y', 'agb', 'elevation'"),
        ("--id label", "no column 'label' for --id. It has name"),
        ("--area plots.csv", "needs one layer of polygons"),
        ("--area dem.tif", "cannot be read as polygons"),
        ("--lidar chm.tif", "whose profiles differ"),
        ("--lidar plots.csv", "is not a point cloud"),
        ("--lidar nowhere", "does not exist"),
        ("--crs EPSG:32618", "(--lidar-crs sets the files')"),
        ("--crs nonsense", "nonsense"),
        ("--covariate dem.tif", "is not NAME=PATH"),
        ("--covariate z=plots.csv", "plots.csv"),
        ("--bins 0:40:0", "is neither"),
        ("--bins 4,2,0", "bins"),
        ("--tolerance 5", "does not apply to point clouds"),
        ("--clusters nothing", "has no column 'nothing'"),
        ("--holdout dem.tif", "dem.tif"),
        ("--resume --overwrite", "not both"),
        ("--out plots.csv", "must be a folder"),
        ("--out . --overwrite", "stands.gpkg is an input"),
    ],
)
def test_a_mistake_gets_one_message_before_the_fit(options, message, monkeypatch):
    monkeypatch.delattr(accessor, "fit_cube")
    result = CliRunner().invoke(main, f"{MAP} --out out {options}", catch_exceptions=False)
    assert result.exit_code in (1, 2)
    assert sum(line.startswith("Error: ") for line in result.stderr.splitlines()) == 1
    assert message in result.stderr
    assert not Path("out").exists()


def test_nothing_is_replaced_unasked_or_before_its_successor_is_whole(monkeypatch):
    run(f"{MAP} --out out")
    Path("out/notes.txt").write_text("mine")
    before = contents("out")
    assert "already has fit.zarr" in run(f"{MAP} --out out", 1)
    assert "already has map.zarr" in run("predict --area stands.gpkg --out out", 1)
    assert "--seed has changed" in run(f"{MAP} --out out --seed 1 --resume", 1)
    assert contents("out") == before

    with monkeypatch.context() as patch:
        patch.setattr(xlidar.Fit, "report", lambda *_, **__: signal.raise_signal(signal.SIGINT))
        run(f"{MAP} --out out --seed 1 --overwrite", 130)
    assert contents("out").items() >= before.items()
    run(f"{MAP} --out out --seed 1 --resume")
    assert xlidar.load("out/fit.zarr").posterior.attrs["seed"] == 1
    assert contents("out").keys() == before.keys()

    with Path("plots.csv").open("a") as file:
        file.write("528100,4967300,100,120\n")
    assert "plots.csv has changed" in run(f"{MAP} --out out --seed 1 --resume", 1)


@pytest.mark.rendered
@pytest.mark.validated
def test_a_job_stopped_at_every_stage_gives_the_same_files(monkeypatch):
    run(f"{MAP} --covariate z=dem.tif --out whole")
    monkeypatch.setattr(map_step, "_HELD_BYTES", 0)  # as for a large area
    stages = [(accessor, "fit_cube"), (xlidar.Fit, "predict")]
    stages += [(accessor.LidarAccessor, "to_geotiff"), (LazyTotals, "finish")]
    for owner, name in [*stages, (xlidar.Fit, "report")]:
        with monkeypatch.context() as patch:
            patch.setattr(owner, name, lambda *_, **__: signal.raise_signal(signal.SIGINT))
            assert "--resume" in run(f"{MAP} --covariate z=dem.tif --out out --resume", 130)
    Path("out/map.zarr/agb_mean/0.0").rename("out/map.zarr/agb_mean/0.partial")
    Path("out/.report.html.a1b2c3d4").mkdir()
    Path("out/.report.html.a1b2c3d4/new").touch()
    monkeypatch.delattr(accessor, "fit_cube")
    run(f"{MAP} --covariate z=dem.tif --out out --resume")
    assert contents("out") == contents("whole")


@pytest.fixture
def passes(monkeypatch):
    """How often each tile is streamed, apart from the samples of its first returns."""
    counts, returns = Counter(), LasFile.returns

    def counting(file):
        counts[file.path.name] += 1
        yield from returns(file)

    monkeypatch.setattr(LasFile, "returns", counting)
    return counts


@pytest.mark.parametrize("options", ["", "--bins 0:40:1 --spacing 90 --holdout plots.csv"])
def test_each_tile_is_read_once(options, passes):
    run(f"{MAP} {options} --out out")
    assert passes == {path.name: 1 for path in Path("tiles").iterdir()}
    assert sorted(path.name for path in Path("out").iterdir()) == [".xlidar-job.json", *RESULTS]


@pytest.mark.parametrize("options", ["--plots squares.gpkg", "--radius size --holdout plots.csv"])
def test_plots_of_their_own_sizes_need_no_further_pass(options, passes):
    table = pd.read_csv("plots.csv").assign(size=[5, 7] * 20)
    table.to_csv("plots.csv", index=False)
    squares = shapely.buffer(shapely.points(table[["x", "y"]]), 5, cap_style="square")
    gpd.GeoDataFrame(table[["agb"]], geometry=squares, crs=32619).to_file("squares.gpkg")
    run(f"{MAP} {options} --out out")
    assert set(passes.values()) == {1}


def test_a_radius_gives_the_plots_their_area_beside_satellites():
    run("fit --plots plots.csv --crs EPSG:32619 --lidar granules --radius 10 --out out")
    sites = xlidar.load("out/fit.zarr")._data.model.sites
    np.testing.assert_allclose(sites.area[sites.has_plot], np.pi * 100)


def test_a_large_area_is_read_once_after_the_plots(passes, monkeypatch):
    monkeypatch.setattr(las_reader, "_MOST_AT_ONCE", 70_000)
    monkeypatch.setattr(map_step, "_HELD_BYTES", 0)
    run(f"{MAP} --out out")
    assert set(passes.values()) == {2}


def test_a_scheduler_gives_the_same_table(passes):
    distributed = pytest.importorskip("distributed")
    run(f"{MAP} --out threads")
    passes.clear()
    options = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=1, processes=False, **options) as cluster:
        run(f"{MAP} --scheduler {cluster.scheduler_address} --out cluster")
        assert cluster.scheduler.n_tasks > 0
    assert set(passes.values()) == {1}
    tables = (pd.read_csv(f"{folder}/stands.csv") for folder in ("threads", "cluster"))
    pd.testing.assert_frame_equal(*tables)


def test_help_needs_no_extra():
    code = (
        "import runpy, sys; sys.modules.update(geopandas=None, matplotlib=None, laspy=None)\n"
        "runpy.run_module('xlidar.cli', run_name='__main__')"
    )
    done = subprocess.run([sys.executable, "-c", code, "map", "--help"], capture_output=True)
    assert done.stdout.startswith(b"Usage: xlidar map")
