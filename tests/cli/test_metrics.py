"""A raster of LiDAR metrics in the command, with and without the plots' own columns."""

import csv
import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import small_estate as estate
import xarray as xr
from commands import run

import xlidar

FIT = "--plots plots.csv --crs EPSG:32619 --metrics metrics.tif --method laplace"
AREA = "--area stands.gpkg --id name"
MAP = f"map {FIT} {AREA} --out out"
TOP, COVER = estate.top(*estate.centres(15)), estate.cover(*estate.centres(15))


@pytest.fixture(scope="module")
def survey(tmp_path_factory):
    return estate.write_estate(tmp_path_factory.mktemp("survey"))


def with_columns(count=60, seed=0):
    table = estate.plots(count, seed)
    x, y = table["x"], table["y"]
    return table.assign(zq95=estate.top(x, y), cover=estate.cover(x, y))


def unlocated(count=60, seed=0):
    table = with_columns(count, seed)
    return table.assign(name=estate.stand_of(table)).drop(columns=["x", "y"])


def fitted_metrics():
    """(plot, band) by name, in the order of the file."""
    fit = xlidar.load("out/fit.zarr")._data
    design = fit.model.sites.design[fit.model.sites.has_plot]
    names = [each.labels[0] for each in fit.schema.bands]
    return pd.DataFrame(design[:, 1:], fit.plots.index, names).sort_index()


def assert_stands_are_right(folder="out"):
    means = pd.read_csv(f"{folder}/stands.csv")["agb_mean"][:3]
    np.testing.assert_allclose(means, estate.true_means(), rtol=0.06)


@pytest.mark.parametrize("make", [estate.plots, with_columns, unlocated])
def test_metrics_alone_give_a_map_and_a_report(make):
    for name, table in ("plots.csv", make()), ("held.csv", make(15, seed=1)):
        table.assign(volume=2 * table["agb"] + table["plot"] % 9).to_csv(name, index=False)
    said = run(f"{MAP} --response agb --response volume --holdout held.csv --plot-area 225")
    assert_stands_are_right()
    assert not re.search(r"\bbins?\b|LiDAR cover|profile", said)
    report = Path("out/report.html").read_text()
    assert "cover, zq95" in report
    assert "Edges of the bins" not in report


@pytest.mark.usefixtures("unreported")
class TestColumns:
    def test_they_come_first_in_any_case_and_the_raster_fills_a_blank(self):
        table = with_columns()
        own = table["zq95"] + 0.5
        table = table.drop(columns=["zq95", "cover"]).assign(ZQ95=own.mask(table["plot"] == 7))
        table.to_csv("plots.csv", index=False)
        said = run(f"fit {FIT} --out out")
        assert "but not for cover" in said
        assert "no value of ZQ95 at 1 plot(s): plot 7" in said
        found = fitted_metrics()
        np.testing.assert_allclose(found["zq95"].drop(7), own.drop(7))
        assert found["zq95"][7] == pytest.approx(own[7] - 0.5, abs=1)
        np.testing.assert_allclose(found["cover"], with_columns()["cover"], atol=0.06)

    def test_a_response_is_no_metric_and_names_do_not_collide(self):
        estate.write_raster("metrics.tif", [TOP, COVER], ["height", "agb"])
        table = with_columns().rename(columns={"zq95": "height"})
        table.assign(metrics="a", band="b").to_csv("plots.csv", index=False)
        run(f"{MAP} --holdout plots.csv")
        found = fitted_metrics()
        np.testing.assert_allclose(found["height"], table["height"])
        assert found["agb"].max() < 1

    def test_stated_units_are_converted(self):
        estate.write_raster("metrics.tif", [TOP, COVER], ["zq95", "cover"], units=["m", ""])
        table = with_columns()
        feet = [f"{each / 0.3048:.4f} ft" for each in table["zq95"]]
        table.assign(zq95=feet).to_csv("plots.csv", index=False)
        run(f"fit {FIT} --out out")
        np.testing.assert_allclose(fitted_metrics()["zq95"], table["zq95"], rtol=1e-4)

    @pytest.mark.parametrize("make", [with_columns, unlocated])
    @pytest.mark.parametrize(("column", "factor"), [("zq95", 3.28), ("cover", 100)])
    def test_other_units_are_refused(self, make, column, factor):
        table = make()
        table.assign(**{column: factor * table[column]}).to_csv("plots.csv", index=False)
        said = run(f"fit {FIT} --out out", 1)
        assert f"The column {column} of " in said
        assert "--accept covariate-units" in said

    @pytest.mark.parametrize(
        "layout",
        [
            {},  # with a first column that has no name, as from R's write.csv
            {"sep": " ", "index_label": False, "quoting": csv.QUOTE_NONNUMERIC},  # write.table
            {"sep": ";", "decimal": ",", "index": False},
        ],
    )
    def test_a_header_is_found_without_coordinates(self, layout):
        unlocated().to_csv("plots.csv", **layout)
        run(f"fit {FIT} --out out")
        np.testing.assert_allclose(fitted_metrics()["zq95"], unlocated()["zq95"])

    def test_a_mistyped_response_lists_the_columns_and_not_a_row(self):
        unlocated().to_csv("plots.csv")
        said = run(f"fit {FIT} --response abg --out out", 1)
        assert "no column 'abg'. It has 'column_1', 'plot', 'agb'" in said

    def test_a_holdout_may_have_coordinates_that_the_fit_lacks(self, monkeypatch):
        held = with_columns(10, seed=1).assign(name="a plot's own")
        held.to_csv("held.csv", index=False)
        unlocated().to_csv("plots.csv", index=False)
        seen = []
        monkeypatch.setattr(xlidar.Fit, "report", lambda *given, **_: seen.append(given[4]))
        run(f"fit --plots plots.csv --metrics metrics.tif {AREA} --holdout held.csv --out out")
        assert seen[0]["stand"].values.tolist() == [*estate.stand_of(held)]

    def test_plots_beyond_the_raster_need_only_their_columns(self):
        table = with_columns()
        table.assign(y=table["y"] - 400).to_csv("plots.csv", index=False)
        run(MAP)
        np.testing.assert_allclose(fitted_metrics()["zq95"], table["zq95"])

    @pytest.mark.parametrize(
        ("change", "options", "groups", "words"),
        [
            ({}, "", ["stand"], ""),
            ({}, "--groups name", ["name"], ""),
            ({"name": "other"}, "", [], "No plot's name is that of a polygon"),
            ({"name": ["west", *range(59)]}, "", [], "may name the plots"),
        ],
    )
    def test_plots_without_coordinates_name_their_stands(self, change, options, groups, words):
        unlocated().assign(**change).to_csv("plots.csv", index=False)
        assert words in run(f"{MAP} {options}")
        assert xlidar.load("out/fit.zarr")._data.schema.groupings == groups

    @pytest.mark.parametrize(
        ("table", "options", "message"),
        [
            (unlocated().drop(columns="cover"), "", "no column for the band(s) cover"),
            (
                unlocated().assign(cover=[np.nan, *COVER.flat[:59]]),
                "",
                "cover at 1 plot(s): plot 0",
            ),
            (unlocated().assign(cover="dense"), "", "holds text"),
            (unlocated(), "--metrics unnamed.tif", "Those bands have no names"),
            (unlocated(), "--estimator plots", "needs the plots' coordinates"),
            (unlocated(), "--lidar chm.tif", "no columns named like coordinates"),
            (
                unlocated(),
                "--lidar chm.tif",
                "pass --metrics, with no --lidar, --imagery or --covariate.",
            ),
            (with_columns(), "--holdout unlocated.csv", "need them too"),
            (with_columns().rename(columns={"zq95": "ZQ95", "cover": "Zq95"}), "", "either may be"),
            (with_columns(), "--metrics twice.tif", "several bands named zq95"),
            (with_columns(), "--bins 0:30:2", "--bins goes with --lidar"),
            (with_columns(), "--spacing 30", "--spacing goes with --lidar"),
            (with_columns(), "--model joint", "needs --lidar"),
            (with_columns(), "--time plot", "of one date"),
        ],
    )
    def test_mistakes(self, table, options, message):
        table.to_csv("plots.csv", index=False)
        unlocated().to_csv("unlocated.csv", index=False)
        estate.write_raster("unnamed.tif", [TOP, COVER])
        estate.write_raster("twice.tif", [TOP, COVER], ["zq95", "zq95"])
        assert message in run(f"{MAP} {options}", 1)
        assert not Path("out").exists()


@pytest.mark.usefixtures("unreported")
class TestRasters:
    def test_one_source_is_needed(self):
        assert "'--lidar', or '--metrics'" in run("fit --plots plots.csv --out out", 2)

    def test_nodata_is_filled_and_bare_ground_and_repeated_bands_are_not_faults(self):
        with_columns().assign(again=lambda t: t["zq95"], mean=lambda t: t["cover"] ** 2).to_csv(
            "plots.csv", index=False
        )
        bands = np.array([TOP, COVER, TOP, COVER**2, TOP])
        bands[:, 0, :4] = 0
        bands[1, 19, 19] = -9999
        bands[:, 18, 19] = -9999
        estate.write_raster("metrics.tif", bands, ["zq95", "cover", "again", "mean", "zq95"])
        said = run(MAP)
        assert "1 place(s) lack some bands" in said
        assert "lack a covariate" in said
        is_blank = xr.open_zarr("out/map.zarr")["agb_mean"].isnull().values
        assert np.argwhere(is_blank).tolist() == [[18, 19]]

    def test_wide_gaps_are_refused_before_the_fit(self):
        with_columns().to_csv("plots.csv", index=False)
        estate.write_raster(
            "metrics.tif", [TOP, np.where(TOP > 20, -9999, COVER)], ["zq95", "cover"]
        )
        assert "the metric cover has no data in" in run(MAP, 1)

    @pytest.mark.parametrize("make", [estate.plots, unlocated])
    def test_predict_matches_bands_by_name_in_tiles(self, make):
        make().to_csv("plots.csv", index=False)
        run(MAP)
        run(f"fit {FIT} {AREA} --out fit")
        run(f"predict --fit fit {AREA} --out same")
        assert Path("same/stands.csv").read_bytes() == Path("out/stands.csv").read_bytes()

        Path("tiles").mkdir()
        estate.write_raster("tiles/a.tif", [COVER[:, :10], TOP[:, :10]], ["Cover", "ZQ95"])
        bands = [TOP[:, 10:] ** 2, TOP[:, 10:], COVER[:, 10:]]
        estate.write_raster("tiles/b.tif", bands, ["other", "zq95", "cover"], left=150)
        estate.write_raster("unnamed.tif", [COVER, TOP])
        shutil.move("metrics.tif", "moved.tif")
        predict = f"predict --fit fit {AREA} --out other"
        assert "has moved or changed since. Pass --metrics" in run(predict, 1)
        assert "lacks the band(s) cover, zq95" in run(f"{predict} --metrics unnamed.tif", 1)
        assert "has no profiles" in run(f"{predict} --metrics tiles --lidar chm.tif", 1)
        run(f"{predict} --metrics tiles")
        maps = (xr.open_zarr(f"{each}/map.zarr")["agb_mean"] for each in ("out", "other"))
        np.testing.assert_allclose(*maps, rtol=1e-5)

    def test_unnamed_bands_go_by_their_order(self):
        estate.write_raster("metrics.tif", [TOP, COVER])
        estate.write_raster("more.tif", [COVER, TOP, COVER])
        run(MAP)
        assert_stands_are_right()
        said = run(f"predict --fit out {AREA} --metrics more.tif --out other", 1)
        assert "2 bands without names" in said

    def test_metrics_beside_lidar(self):
        with_columns().to_csv("plots.csv", index=False)
        run(f"{MAP} --lidar chm.tif --spacing 60")
        fit = xlidar.load("out/fit.zarr")._data
        assert fit.schema.signal == "signal"
        assert (~fit.model.sites.has_plot).any()
        np.testing.assert_allclose(fitted_metrics()["zq95"], with_columns()["zq95"])
        assert_stands_are_right()

    def test_plots_in_degrees_and_their_radius(self):
        table = estate.plots()
        moved = xlidar.read_plots("plots.csv", crs=32619).lidarbhm.to_crs(4326)
        table.assign(x=moved["x"], y=moved["y"]).to_csv("plots.csv", index=False)
        run(f"{MAP} --crs EPSG:4326 --radius 10")
        assert_stands_are_right()
        np.testing.assert_allclose(xlidar.load("out/fit.zarr")._data.model.sites.area, np.pi * 100)

    def test_a_fit_from_python(self):
        table = unlocated()
        metrics = ("space", "metric"), table[["zq95", "cover"]].to_numpy()
        variables = {"agb": ("space", table["agb"]), "als": metrics}
        cube = xr.Dataset(variables, {"metric": ["zq95", "cover"]})
        with pytest.warns(xlidar.ConvergenceWarning):
            fit = cube.lidarbhm.fit(signal=None, covariates="als", seed=0)
        fit.save("mine.zarr")
        predict = f"predict --fit mine.zarr {AREA} --out out"
        assert "Pass --metrics PATH" in run(predict, 1)
        run(f"{predict} --metrics metrics.tif")
        mean = pd.read_csv("out/stands.csv")["agb_mean"].iloc[-1]
        assert mean == pytest.approx(estate.true_means().mean(), rel=0.08)
