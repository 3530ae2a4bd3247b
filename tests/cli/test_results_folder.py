"""A job's files change together or not at all, whatever their folder and columns are called."""

import os
import shlex
import shutil
import stat
import subprocess
import sys
from pathlib import Path

import click.utils
import forest_files
import geopandas
import numpy as np
import pandas as pd
import pytest
import rasterio
import zarr
from commands import run

import xlidar
from xlidar import accessor
from xlidar.cli.__main__ import main

FIT = "fit --plots plots.csv --crs EPSG:32619 --lidar chm.tif --method laplace"
AREA = "--area stands.gpkg --id name --resolution 45"
MAP = f"{FIT.replace('fit', 'map')} {AREA}"


@pytest.fixture(scope="module")
def survey(tmp_path_factory):
    folder = tmp_path_factory.mktemp("survey")
    truth = xlidar.datasets.forest(wall_to_wall=True).isel(x=slice(30), y=slice(30))
    sites = truth.stack(space=("y", "x")).reset_index("space")
    plots = sites.isel(space=np.random.default_rng(0).choice(900, 30, replace=False))
    forest_files.write_stands(folder / "stands.gpkg", truth)
    forest_files.write_table(folder / "plots.csv", plots, "x", "y")
    forest_files.write_canopy(folder / "chm.tif", truth)
    shutil.copy(folder / "chm.tif", folder / "later.tif")
    table = pd.read_csv(folder / "plots.csv")
    table.eval("agb = 2 * agb").to_csv(folder / "double.csv", index=False)
    visits = pd.concat([table.assign(year=2015), table.eval("agb = agb + 9").assign(year=2020)])
    visits.to_csv(folder / "visits.csv", index=False)
    return folder


def visible():
    """The bytes of each file that a user finds in the folder."""
    files = (path for path in Path("out").rglob("*") if path.is_file())
    return {path: path.read_bytes() for path in files if not path.parts[1].startswith(".")}


def means():
    """By the fit, by the map and by the table."""
    observed = xlidar.load("out/fit.zarr").to_datatree()["observed_data"]["agb"]
    with rasterio.open("out/map.tif") as file:
        assert file.descriptions[0] == "agb_mean"
        mapped = np.nanmean(file.read(1))
    return np.array([observed.mean(), mapped, pd.read_csv("out/stands.csv")["agb_mean"].iloc[-1]])


@pytest.mark.parametrize("held", ["stands.csv", "fit.zarr", ".xlidar-job.json"])
def test_overwrite_replaces_all_the_files_or_none(held, monkeypatch):
    run(f"{MAP} --out out")
    Path("out/map.tif.ovr").write_text("overviews of the old map")
    before, old, rename = means(), visible(), os.rename

    def as_on_windows(source, target):
        if Path(source).resolve() == Path("out", held).resolve():
            raise PermissionError(13, "Access is denied")
        rename(source, target)

    with monkeypatch.context() as patch:
        patch.setattr(os, "rename", as_on_windows)
        said = run(f"{MAP} --plots double.csv --out out --overwrite", 1)
    assert f"{held} cannot be replaced" in said
    assert visible() == old
    assert "--resume" in run(f"{MAP} --plots double.csv --out out", 1)
    monkeypatch.delattr(accessor, "fit_cube")  # Nothing has been lost.
    run(f"{MAP} --plots double.csv --out out --resume")
    np.testing.assert_allclose(means(), 2 * before, rtol=0.02)
    assert [path.name for path in Path("out").glob(".*")] == [".xlidar-job.json"]
    assert not Path("out/map.tif.ovr").exists()


@pytest.mark.parametrize("moves", [3, 9])
def test_a_kill_in_the_middle_of_the_swap_mixes_nothing_and_is_undone(moves, monkeypatch):
    run(f"{MAP} --out out")
    old, rename, left = visible(), Path.rename, []

    def dying(source, target):
        if Path(".xlidar-new", "moves.json") in {
            p.relative_to("out") for p in Path("out").glob("*/*")
        }:
            left.append(source)
        if len(left) > moves:
            raise SystemExit(9)  # at every later try too, so nothing is put back
        return rename(source, target)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "rename", dying)
        run(f"{MAP} --plots double.csv --out out --overwrite", 9)
    whole = [path for path in visible() if len(path.parts) == 2]
    assert len({visible()[path] == old[path] for path in whole}) <= 1
    assert "already has" in run(f"{MAP} --out out", 1)
    assert visible() == old


def test_overwrite_leaves_no_file_of_the_earlier_job():
    dated = "--plots visits.csv --time year --lidar 2015=chm.tif --lidar 2020=later.tif"
    run(f"{MAP.replace('--lidar chm.tif', dated)} --out out")
    Path("out/notes.txt").write_text("mine")
    assert len(list(Path("out").glob("change.*"))) == 6
    run(f"{MAP} --out out --overwrite")
    assert not list(Path("out").glob("change.*"))
    assert "is an input" in run(f"{FIT} --area out/stands.gpkg --out out --overwrite", 1)
    run(f"{FIT} --plots double.csv --out out --overwrite")
    assert {path.parts[1] for path in visible()} == {"fit.zarr", "notes.txt", "report.html"}
    run(f"predict {AREA} --out out")
    np.testing.assert_allclose(means(), pd.read_csv("double.csv")["agb"].mean(), rtol=0.2)


def test_a_fit_never_removes_files_that_no_job_wrote():
    run(f"{FIT} --out .")
    run(f"{FIT} --out . --overwrite")
    assert Path("stands.gpkg").exists()


def test_maps_are_not_put_beside_another_fit():
    run(f"{FIT} --out out")
    run(f"{FIT} --plots double.csv --out other")
    assert "is another fit" in run(f"predict --fit other {AREA} --out out --overwrite", 1)


def test_a_busy_folder_is_refused_until_its_job_has_ended():
    code = (
        "import filelock, sys\n"
        "with filelock.FileLock('out/.xlidar-lock'): print(flush=True); sys.stdin.read()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", code], **pipes) as other:
        other.stdout.readline()
        assert "is busy" in run(f"{FIT} --out out --overwrite", 1)
        assert not visible()
        other.kill()
    run(f"{FIT} --out out")


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no such modes")
def test_results_have_ordinary_permissions(monkeypatch):
    modes, mkdir = set(), os.mkdir

    def noting(path, mode=0o777, **options):
        modes.add(mode if Path(path).resolve().is_relative_to(Path.cwd()) else 0o777)
        mkdir(path, mode, **options)

    monkeypatch.setattr(os, "mkdir", noting)
    umask = os.umask(0o002)
    try:
        run(f"{MAP} --out out")
    finally:
        os.umask(umask)
    assert modes == {0o777}  # On Windows, what is made in a private folder stays private.
    assert {stat.S_IMODE(path.stat().st_mode) for path in Path("out").rglob("*")} == {0o664, 0o775}


def test_any_folder_holds_the_inputs_and_the_results(monkeypatch):
    folder = Path("Done! [2021]; 50%")
    folder.mkdir()
    table = pd.read_csv("plots.csv")
    points = geopandas.points_from_xy(table["x"], table["y"], crs=32619)
    geopandas.GeoDataFrame(table[["agb"]], geometry=points).to_file("plots.shp")
    for path in [*Path().glob("plots.*"), Path("stands.gpkg")]:
        path.rename(folder / path.name)
    Path("chm.tif").rename(folder / "CHM.TIF")
    monkeypatch.chdir(folder)
    for overwrite in "", "--overwrite":
        run(f"map --plots plots.shp --lidar chm*.tif --method laplace {AREA} --out out {overwrite}")
    assert len(geopandas.read_file(Path("out/stands.gpkg").open("rb"))) == 5  # noqa: SIM115


def test_windows_does_not_expand_patterns(monkeypatch):
    seen = {}
    monkeypatch.setattr(click.Command, "main", lambda *_, **options: seen.update(options))
    main()
    assert seen["windows_expand_args"] is False


@pytest.mark.parametrize(
    ("columns", "labels"),
    [
        (["AGB (Mg/ha)", 'vol: "m3"\\$^$?'], None),
        (["agb", "AGB"], None),
        (["height"], ["plot_height"]),
    ],
)
def test_any_column_is_a_response_and_its_mean_comes_first(columns, labels):
    table, rng = pd.read_csv("plots.csv"), np.random.default_rng(0)
    table = table.assign(**{name: table["agb"] * rng.uniform(1, 1.2, 30) for name in columns})
    table.to_csv("plots.csv", index=False)
    responses = shlex.join(word for name in columns for word in ("--response", name))
    run(f"{MAP} {responses} --out out")
    names = {path.name for path in Path("out").rglob("*")}
    assert not set("".join(names)) & set('<>:"\\|?*')
    for folder in Path("out/map.zarr"), Path("out/fit.zarr/posterior"):
        assert len({path.name.lower() for path in folder.iterdir()}) == len(list(folder.iterdir()))
    expected = [f"{name}_mean" for name in labels or columns]
    with rasterio.open("out/map.tif") as file:
        assert list(file.descriptions[: 5 * len(columns) : 5]) == expected
    found = pd.read_csv("out/stands.csv")[expected].iloc[-1]
    np.testing.assert_allclose(found, table[columns].mean(), rtol=0.2)
    assert len(geopandas.read_file("out/stands.gpkg")) == 5


@pytest.mark.parametrize("crs", ["EPSG:32619+4326", "+proj=eqearth +lon_0=-69 +datum=WGS84"])
def test_a_crs_that_the_files_own_keys_cannot_hold(crs):
    if "eqearth" in crs:
        plots = xlidar.read_plots("plots.csv", crs=32619).lidarbhm.to_crs(crs)
        forest_files.write_table("plots.csv", plots, "x", "y")
    for overwrite in "", "--overwrite":
        run(f"{MAP} --crs '{crs}' --out out {overwrite}")
        with rasterio.open("out/map.tif") as file:
            found = geopandas.read_file("out/stands.gpkg").crs
            assert found.equals(file.crs.to_wkt())
        assert found.is_projected


def test_a_new_fit_is_not_put_beside_a_map_that_has_no_record():
    run(f"{MAP} --out out")
    Path("out/.xlidar-job.json").unlink()
    old = visible()
    assert "would seem to be of the new fit" in run(f"{FIT} --out out --overwrite", 1)
    assert visible() == old


def test_a_later_version_resumes_and_writes_the_tables_with_the_report(monkeypatch):
    run(f"{MAP} --out out")
    table = Path("out/stands.csv").read_bytes()
    Path("out/report.html").unlink()
    Path("out/stands.csv").write_text("as an earlier version totalled them")
    monkeypatch.setattr(xlidar, "__version__", "99.0")
    run(f"{MAP} --out out --resume")
    assert Path("out/stands.csv").read_bytes() == table


def test_a_replacement_that_has_lost_its_fit_starts_again():
    run(f"{MAP} --out out")
    before = means()
    run(f"{MAP} --plots double.csv --out other")
    shutil.move("other", "out/.xlidar-new")
    shutil.rmtree("out/.xlidar-new/fit.zarr")
    zarr.open_group("out/.xlidar-new/map.zarr").update_attributes({"xlidar_fit": "the lost one"})
    run(f"{MAP} --plots double.csv --out out --resume")
    np.testing.assert_allclose(means(), 2 * before, rtol=0.02)
