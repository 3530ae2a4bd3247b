"""Figures of several responses, classes, dates and further signals."""

import extended_fit
import numpy as np
import pytest
from extended_fit import CLASSES, grid, survey

import xlidar
from xlidar.plot.checks import draw_reliability

SHOWN = [r"\$x^\$", "<b>old", "_young"]
LINE = xlidar.transect([(0, 500), (1000, 500)], spacing=100).assign(year=2020)
JOINTS = ("intercepts", "slopes", "noise", "alpha", "correlation", "transect_latent")


@pytest.fixture(scope="module")
def fit():
    return extended_fit.fit()


@pytest.mark.parametrize("response", ["agb", "stage"])
def test_every_figure_is_drawn_or_refused(response, fit):
    plot, refused = (fit if response == "agb" else fit.only(response)).plot, set()
    given = dict.fromkeys(["transect_signal", "transect_latent", "transect_response"], LINE)
    given |= dict.fromkeys(["map", "support"], grid(2020))
    given |= dict.fromkeys(["observed_predicted", "calibration"], survey()[1])
    for name in (each for each in dir(plot) if each[0] != "_" and each != "contributions"):
        try:
            axes = getattr(plot, name)(*[given[name]] if name in given else [])
        except xlidar.XlidarError:
            refused.add(name)
        else:
            assert all(each.has_data() for each in np.ravel(axes))
    assert refused == {*JOINTS, *["residuals"] * (response == "stage")}
    with pytest.raises(xlidar.XlidarError, match="the target needs one"):
        plot.map(grid(2020).drop_vars("year"))


def test_a_class_map_has_the_class_and_its_probability(fit):
    maps = fit.predict(grid(2020)).compute()
    chances = maps["stage_probability"]
    classes, highest = maps.lidarbhm.plot.map(response="stage")
    classes.figure.draw_without_rendering()
    np.testing.assert_array_equal(classes.images[0].get_array(), chances.argmax("category"))
    np.testing.assert_array_equal(highest.images[0].get_array(), chances.max("category"))
    assert [each.get_text() for each in classes.images[0].colorbar.ax.get_yticklabels()] == SHOWN
    chosen = maps.sel(category=CLASSES[1]).lidarbhm.plot.map(response="stage")
    for ax in (fit.only("stage").plot.map(grid(2020), CLASSES[1]), chosen):
        np.testing.assert_allclose(ax.images[0].get_array(), chances[..., 1], atol=1e-5)
    with pytest.raises(xlidar.XlidarError, match="'class', 'probability'"):
        maps.lidarbhm.plot.map("median", response="stage")
    with pytest.raises(xlidar.XlidarError, match="choose with response="):
        maps.lidarbhm.plot.map()


@pytest.mark.filterwarnings("ignore:.*no LiDAR at either date")
def test_a_change_is_coloured_about_zero(fit):
    change = fit.change(grid(2015), grid(2020)).compute()
    median, width = change.lidarbhm.plot.map(response="agb_change")
    classes = change.lidarbhm.plot.map(response="stage_change")
    assert len(classes) == 3
    assert all(sum(ax.images[0].get_clim()) == 0 for ax in (median, *classes))
    assert width.images[0].get_clim()[0] > 0


def test_reliability_is_the_share_observed_among_like_probabilities():
    chances = np.repeat([0.1, 0.2, 0.9], [5, 5, 4])
    codes = np.array([1, 0, 0, 0, 0, 1, 1, 0, 0, 0, 1, 1, 1, 0])
    ax = draw_reliability(codes, np.c_[1 - chances, chances], "forest", (False, True), None)
    np.testing.assert_allclose(ax.lines[0].get_xydata(), [[15, 30], [90, 75]])
    assert [each.get_text() for each in ax.get_legend().get_texts()] == ["True"]


def test_predicted_plots_give_the_reliability_of_a_holdout(fit):
    classes, held = fit.only("stage"), survey()[1]
    predicted = classes.predict(held).assign(stage=held["stage"])
    ours, theirs = classes.plot.calibration(held), predicted.lidarbhm.plot.observed_predicted()
    assert [each.get_text() for each in ours.get_legend().get_texts()] == SHOWN
    for one, other in zip(ours.lines[:3], theirs.lines[:3], strict=True):
        np.testing.assert_allclose(one.get_xydata(), other.get_xydata())


def test_tall_bins_add_biomass_and_take_from_the_young(fit):
    few = fit.only("agb"), fit.only("stage")
    for each in few:
        each.posterior = each.posterior.isel(draw=slice(3))
    agb, stage = (each.plot.contributions() for each in few)
    for ax, line, sign in ((agb, 0, 1), (stage, 2, -1)):
        heights, effects = ax.containers[line].lines[0].get_xydata().T
        assert sign * effects[heights > 12].mean() > 0


def test_a_variogram_keeps_to_one_year(fit):
    later = survey()[0].pipe(lambda ds: ds.isel(space=ds["year"] == 2020))
    ours, theirs = fit.plot.variograms(heights=1), later.lidarbhm.plot.variograms(heights=1)
    np.testing.assert_allclose(ours.lines[0].get_xydata(), theirs.lines[0].get_xydata())
