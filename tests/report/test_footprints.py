"""The report and the figures of a fit to satellite footprints, on a synthetic landscape."""

import html
import re
import warnings

import numpy as np
import pytest
import satellite_estate as estate
from matplotlib.figure import Figure

import xlidar
from xlidar.plot.checks import draw_scatter


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return estate.write_estate(tmp_path_factory.mktemp("estate"))


@pytest.fixture(scope="module")
def fit(folder, fit_quickly):
    with warnings.catch_warnings(action="ignore", category=xlidar.XlidarWarning):
        shots = xlidar.read_gedi(folder / "l4a/2020", crs=estate.UTM)
        shots = shots.lidarbhm.with_imagery(folder / "2020.tif", resolution=25)
    return fit_quickly(shots, response="agbd", signal=None, covariates="imagery")


@pytest.fixture(scope="module")
def grid(folder):
    pixels = xlidar.grid(estate.stands(), resolution=50)
    pixels = pixels.lidarbhm.with_covariates(mask=folder / "forest.tif")
    return pixels.lidarbhm.with_imagery(folder / "2020.tif", resolution=25).compute()


@pytest.fixture
def read(fit, tmp_path, unrendered):
    """Write a report, and give its text up to the warnings."""

    def text(**results):
        fit.report(tmp_path / "report.html", **results, progress=False)
        page = (tmp_path / "report.html").read_text("utf-8").partition("<main>")[2]
        page = page.partition('<section id="warnings">')[0]
        return " ".join(html.unescape(re.sub("<.*?>", "", page)).split())

    return text


def new_axes():
    return Figure().add_subplot()


def test_the_page_speaks_of_footprints_and_of_nasas_model(fit, grid, read):
    areas = fit.aggregate(
        grid, estate.stands().dissolve(), draws=50, seed=0, shared_error=0.02, interval=0.8
    )
    page = read(maps=fit.predict(grid, support=True, interval=0.8), areas=areas)
    share = areas["agbd_shared_error_share"].item()
    assert f"{share:.0%} comes from the error of NASA's model with the further error" in page
    assert "leaves out any error" not in page
    assert "of which 87.50 ha are counted" in page
    assert "How often the 80% intervals held" in page
    assert "The places of one" not in page
    assert set(re.findall(r"\w+ plots?\b", page)) == {"field plots", "the plots"}


def test_the_summary_speaks_of_footprints_and_not_of_chains(fit):
    shown = repr(fit)
    assert re.search(r"agbd \(Mg/ha\): \d+ footprints", shown)
    assert "totals carry the error of the shots' own model" in shown
    assert not re.search("plots|R-hat|laplace|converged", shown)


def test_a_design_based_estimate_says_that_tracks_are_clusters(fit, grid, read):
    page = read(areas=fit.aggregate(grid, estate.stands(), estimator="plots"), validation=False)
    assert "Each track counts as one cluster" in page
    assert "comes from which footprints were sampled" in page


def test_figures_speak_of_footprints(fit, grid):
    assert fit.plot.sites(ax=new_axes()).get_legend_handles_labels()[1] == ["Footprints"]
    assert "without the footprint" in fit.plot.residuals(ax=new_axes()).get_xlabel()
    title = fit.plot.map(grid, "plot_distance", ax=new_axes()).get_title()
    assert title == "Distance to the nearest footprint"


def test_a_crowd_has_every_dot_and_few_intervals():
    mean = np.random.default_rng(0).uniform(0, 300, 6_000)
    ax = draw_scatter(np.array([mean, mean, mean - 9, mean + 9]), "agbd", None, 0.9, new_axes())
    assert len(ax.lines[0].get_xdata()) == 6_000
    assert len(ax.collections[0].get_segments()) == 150
    assert ax.get_legend_handles_labels()[1][1] == "90% interval, of one in 40"
