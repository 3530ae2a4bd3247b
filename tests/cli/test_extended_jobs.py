"""Several responses, classes, change and a second signal, on a small synthetic survey."""

import signal
from pathlib import Path

import forest_files
import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
from click.testing import CliRunner
from commands import run

import xlidar
from xlidar import accessor
from xlidar.cli.__main__ import main
from xlidar.cli.inputs import find_flights, read_table
from xlidar.lidar.sources.flights import CovariateFiles, RemoteSensing

MAP = "map --crs EPSG:32619 --area stands.gpkg --id name --resolution 30 --method laplace --out out"
ONCE = f"{MAP} --plots plots.csv --lidar 2015.tif"
FLIGHTS = "--lidar 2021=2021.tif --lidar 2015=2015.tif"
TWICE = f"{MAP} --plots visits.csv --time year {FLIGHTS}"
STAGES = ["=young", "old growth"]
BINS = range(0, 36, 4)


def write_survey(folder):
    """Stand A is cut between the dates, and only the spectrum shows which stands are conifers."""
    rng, side, count = np.random.default_rng(0), 40, 30
    truth = xlidar.datasets.forest(wall_to_wall=True).isel(x=slice(side), y=slice(side))
    conifers = np.sin(truth["stand"]) ** 2
    truth["volume"] = truth["agb"] * (1.5 + conifers)
    truth["stage"] = xr.where(truth["agb"] < truth["agb"].median(), *STAGES)
    spectrum = xr.DataArray([1, np.nan, 2, -1], dims="band") * conifers
    spectrum += rng.normal(0, 0.02, spectrum.shape)
    spectrum.transpose("band", "y", "x").rio.write_crs(32619).rio.to_raster(folder / "bands.tif")
    kept = (truth["x"] > truth["x"].mean()) | (truth["y"] > truth["y"].mean())
    bare = truth["height"] == truth["height"][0]
    later = truth.assign(
        agb=truth["agb"].where(kept, 0), signal=truth["signal"].where(kept, bare), year=2021
    )
    forest_files.write_stands(folder / "stands.gpkg", truth)
    rows, tables = rng.choice(side**2, count, replace=False), []
    for each in (truth.assign(year=2015), later):
        forest_files.write_canopy(folder / f"{each['year'].item()}.tif", each)
        table = each[["agb", "volume", "stage", "year"]].to_dataframe().reset_index().iloc[rows]
        tables.append(table.assign(error=2.0, id=rows).drop(columns="spatial_ref"))
    tables[0].to_csv(folder / "plots.csv", index=False)
    pd.concat(tables).to_csv(folder / "visits.csv", index=False)
    return (later["agb"] - truth["agb"]).where(~kept).mean().item()


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    return (folder := tmp_path_factory.mktemp("survey")), write_survey(folder)


@pytest.fixture(scope="module")
def survey(written):
    return written[0]


@pytest.mark.filterwarnings("ignore::xlidar.XlidarWarning")
def test_numbers_classes_and_a_signal_give_what_python_does():
    responses = "--response stage --response agb --response volume --response-sd volume=error"
    run(f"{ONCE} {responses} --units agb=Mg/ha --signal s=bands.tif --bins 0:32:4")

    fit, plots = xlidar.load("out/fit.zarr"), xlidar.read_plots("plots.csv", crs=32619)
    assert "response_sd=[None, None, 'error']" in fit.posterior.attrs["options"]
    bands = xr.load_dataarray("bands.tif", engine="rasterio").rename(band="s_band")
    grid = xlidar.read_chm("2015.tif", at=xlidar.grid("stands.gpkg", resolution=30), bins=BINS)
    grid["s"] = bands.coarsen(x=2, y=2).mean().assign_coords(x=grid["x"], y=grid["y"])
    grid = grid.lidarbhm.with_covariates(stand=gpd.read_file("stands.gpkg")[["name", "geometry"]])
    observed = fit.to_datatree()["observed_data"]
    np.testing.assert_allclose(observed["s"].T, bands.sel(x=observed["x"], y=observed["y"]))
    assert observed["agb"].sum() == pytest.approx(plots["agb"].sum())
    areas, table = fit.aggregate(grid, "stands.gpkg", seed=0), pd.read_csv("out/stands.csv")[:4]
    np.testing.assert_allclose(table["volume_total_mean"], areas["volume_total_mean"], 1e-4)
    hectares = table[[f"stage_total_mean[{name}]" for name in STAGES]]
    np.testing.assert_allclose(hectares, areas["stage_total_mean"], 1e-3)
    assert table.loc[0, ["agb_total_units", "stage_total_units"]].tolist() == ["Mg", "ha"]
    assert "volume_units" not in table
    with rasterio.open("out/map.tif") as file:
        layers = dict(zip(file.descriptions, file.read(), strict=True))
        tags = file.tags(file.descriptions.index("stage_class") + 1)
    assert tags == {"flag_values": "0 1", "flag_meanings": "=young old_growth"}
    is_old = layers["stage_probability[category=old growth]"] > 0.5
    np.testing.assert_array_equal(layers["stage_class"], is_old)

    predict = "predict --fit out --area stands.gpkg --out other"
    assert "The fit's s has 4 bands" in run(f"{predict} --signal s=2021.tif", 1)
    assert "no signal z. It has s" in run(f"{predict} --signal z=bands.tif", 1)
    assert "needs a fit with --time" in run(f"{predict} {FLIGHTS}", 1)


def test_change_finds_the_cut_stand_resumes_and_is_predicted_again(written, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(xlidar.Fit, "report", lambda *_, **__: signal.raise_signal(signal.SIGINT))
        run(TWICE, 130)
        run("predict --fit out --area stands.gpkg --id name --resolution 30 --out again", 130)
    Path("out/change.zarr/agb_change_mean/0.0").rename("out/change.zarr/agb_change_mean/0.partial")
    Path("out/change.csv").unlink()
    assert "--lidar has changed" in run(f"{TWICE.replace('2021=', '2022=')} --resume", 1)
    assert "--signal has changed" in run(f"{TWICE} --signal 2021=s=bands.tif --resume", 1)
    run(f"{TWICE} --resume")
    for name in ("stands.csv", "change.csv", "change.tif", "change.zarr/agb_change_mean/0.0"):
        assert Path("out", name).read_bytes() == Path("again", name).read_bytes()
    assert not list(Path("out").rglob("*.partial"))

    cut, *others, _ = (table := pd.read_csv("out/change.csv"))["agb_change_mean"]
    assert table.loc[0, ["time_before", "time"]].tolist() == [2015, 2021]
    assert cut == pytest.approx(written[1], rel=0.25)
    assert np.abs(others).max() < 0.1 * abs(cut)
    assert pd.read_csv("out/stands.csv")["agb_mean"][0] < 0.1 * abs(cut)
    assert "The map in 2021" in Path("out/report.html").read_text("utf-8")
    assert "The change between 2015 and 2021" in Path("out/change.html").read_text("utf-8")


def test_a_plot_takes_the_flight_within_a_year_and_each_profile_counts_once():
    table = pd.read_csv("plots.csv").iloc[[0, 0, 0, 1]]
    dates = ["2015-10-01", "2015-06-01", "2018-01-01", "2020-08-01"]
    table.assign(year=dates, agb=[1, 2, 3, 4]).to_csv("few.csv", index=False)
    options = {"time": "year", "crs": 32619, "signal": ["2021=s=bands.tif"]}
    options["lidar"] = ["2021=2021.tif", "2015-05-15=2015.tif"]
    flights = find_flights(options, Path("cache"), {})
    sensing = RemoteSensing(flights, "year", CovariateFiles({}), 7.5, None)
    plots = read_table("few.csv", options)
    with pytest.warns(xlidar.XlidarWarning, match="1 of 4 plots were measured over a year"):
        cube = sensing.cube(plots, BINS, ["agb"], sensing.sample_area(plots))
    with pytest.warns(xlidar.XlidarWarning, match="1 of 4 plots"):
        held = sensing.holdout(plots, BINS)

    def rows(ds):
        """Each site's place, its year, its plot, and whether it has a profile and a spectrum."""
        sensed = ds["signal"][:, 0].notnull(), ds["s"][:, 0].notnull()
        columns = ds["x"] == plots["x"][3], ds["year"].round(1), ds["agb"].fillna(0), *sensed
        return sorted(np.column_stack(columns).tolist())

    shared = [[0, 2015.4, 2, 1, 0], [0, 2018, 3, 0, 0], [1, 2021, 4, 1, 1]]
    alone = [[0, 2015.7, 1, 0, 0], [0, 2021, 0, 1, 1], [1, 2015.4, 0, 1, 0]]
    assert rows(cube) == sorted(shared + alone)
    assert rows(held) == sorted([*shared, [0, 2015.4, 1, 1, 0]])


def test_flags_beside_gaps_and_named_codes_are_classes_but_other_numbers_are_not():
    Path("few.csv").write_text("x,y,dead,count\n5e5,5e6,TRUE,1\n5e5,5e6,,0\n5e5,5e6,false,1\n")

    def values(**options):
        return read_table("few.csv", options)[options["response"]].values

    assert str(values(response="dead").tolist()) == "[True, nan, False]"
    assert values(response="count").dtype == float
    assert values(response="count", text=("count",)).tolist() == ["1", "0", "1"]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (f"{ONCE} --response agb --response agb", "cannot be named agb"),
        (f"{ONCE} --response agb --response volume --units t/ha", "as in --units agb=t/ha"),
        (f"{ONCE} --response agb --response volume --response-sd agb=e", "no column 'e'"),
        (f"{ONCE} --response agb --response volume --model joint", "need --model factors"),
        (f"{ONCE} --response stage --response-sd error", "take no --response-sd"),
        (
            f"{ONCE} --response agb --text agb",
            "20 classes at most that are all text or all numbers. It has 30",
        ),
        (f"{TWICE} --response stage --response year --text year", "cannot be named year"),
        (f"{ONCE} --signal s=plots.csv", "cannot be read as a raster"),
        (f"{ONCE} --signal agb=bands.tif", "cannot be named agb"),
        (f"{ONCE} --lidar 2021=2021.tif", "needs a fit with --time"),
        (f"{ONCE} --time year", "each --lidar needs its date"),
        (f"{TWICE} --time stage", "needs a year or a date"),
        (f"{TWICE} --lidar 2021-13-01=2021.tif", "is not a date"),
        (f"{TWICE} --lidar 2018=2021.tif", "is given two dates"),
        (f"{TWICE} --signal 2018=s=bands.tif", "the date of the --lidar"),
    ],
)
def test_a_mistake_gets_one_message_before_the_lidar_is_read(line, message, monkeypatch):
    monkeypatch.delattr(accessor, "fit_cube")
    result = CliRunner().invoke(main, line, catch_exceptions=False)
    assert result.exit_code in (1, 2)
    assert sum(line.startswith("Error: ") for line in result.stderr.splitlines()) == 1
    assert message in result.stderr
    assert "Reading" not in result.stderr
