import sys

import dask
import dask.array as da
import matplotlib.pyplot as plt
import numpy as np
import pytest
import synthetic_estate
import xarray as xr
from fixed_fits import fixed_fit
from numpy.testing import assert_allclose
from small_problems import TRUTH

import xlidar
from xlidar.errors import InputError, MissingExtraError
from xlidar.plot.of_fit import FitPlots

FOOT = 1200 / 3937
LINE = xlidar.transect([(0, 0), (3, 4)], spacing=FOOT, crs=2263)
GRID = xlidar.grid((0, 0, 4, 3), resolution=FOOT / 2, crs=2263)
ARGUMENTS = {"transect": LINE, "map": GRID}
FIGURES = [name for name in dir(FitPlots) if not name.startswith("_")]


def lines(ax):
    return {line.get_label(): line.get_xydata() for line in ax.lines}


def xy(ds):
    return np.column_stack([ds["x"], ds["y"]])


def assert_same_places(first, second):
    assert_allclose(np.unique(first, axis=0), np.unique(second, axis=0), atol=1e-6)


def test_profiles_span_the_plots_from_least_to_most(cube, true_fit):
    plots = cube.isel(space=cube["signal"].notnull().any("height")).dropna("space", subset=["agb"])
    expected = plots.sortby(["agb", "height"]).isel(space=[0, -1])
    for plot in (cube.lidarbhm.plot, true_fit.plot):
        ax = plot.profiles(count=2)
        assert_allclose([line.get_xdata() for line in ax.lines], expected["signal"])
        assert_allclose(ax.lines[0].get_ydata(), expected["height"])
        assert_allclose(ax.figure.axes[1].get_ylim(), expected["agb"])
        assert ax.figure.axes[1].get_ylabel() == "agb (Mg/ha)"
    assert len(cube.drop_vars("agb").lidarbhm.plot.profiles(count=3).lines) == 3


def test_sites_with_a_holdout_in_another_crs(cube, held, true_fit):
    for plot in (cube.lidarbhm.plot, true_fit.plot):
        ax = plot.sites(holdout=held.lidarbhm.to_crs(32618), transect=LINE)
        drawn = lines(ax)
        assert_same_places(drawn["Plots"], xy(cube)[cube["agb"].notnull()])
        assert_same_places(drawn["LiDAR"], xy(cube)[cube["signal"].notnull().any("height")])
        assert_same_places(drawn["Holdout"], xy(held))
        assert_allclose(drawn["Transect"], xy(LINE))
        assert "Knots of u" not in drawn
        assert ax.get_xlabel() == "x (US survey foot)"


@pytest.mark.parametrize("with_v", [True, False])
def test_knots(cube, with_v):
    space, residual = [[1, 1], [3, 3], [1, 3]], [[2, 2], [3, 1]]
    process = xlidar.PredictiveProcess(space, residual)
    fit = fixed_fit(cube, TRUTH, height_knots=2, process=process, residual_process=with_v)
    drawn = lines(fit.plot.sites())
    assert_same_places(drawn["Knots of u"], space)
    if with_v:
        assert_same_places(drawn["Knots of v"], residual)
    assert ("Knots of v" in drawn) == with_v


def test_variograms_are_in_metres(cube, true_fit):
    table = cube.lidarbhm.variogram(bins=4, max_distance=3)["signal_semivariance"]
    for plot in (cube.lidarbhm.plot, true_fit.plot):
        drawn = lines(plot.variograms(bins=4, max_distance=3, heights=[4.9]))
        assert list(drawn) == ["5 m"]
        assert_allclose(drawn["5 m"].T, [table["distance"] * FOOT, table.sel(height=5)])
        assert len(plot.variograms().lines) == 4


@pytest.mark.parametrize(
    ("figure", "pattern"),
    [
        ("intercepts", [1, 2, 3, 4]),
        ("slopes", [-0.1, -0.2, -0.3, -0.4]),
        ("noise", [0.1, 0.2, 0.3, 0.4]),
        ("alpha", [1, -0.5]),
    ],
)
def test_parameters_by_height(stepped, figure, pattern):
    ax = getattr(stepped.plot, figure)(interval=0.5)
    points, _, (bars,) = ax.containers[0]
    assert_allclose(points.get_xydata().T, [np.linspace(0, 5, len(pattern)), 3 * np.array(pattern)])
    assert_allclose(np.array(bars.get_segments())[..., 1], np.sort(np.outer(pattern, [2, 4])))


def test_correlation_surface_and_its_contours(stepped):
    ax = stepped.plot.correlation(interval=0.5)
    mesh, _, *contours = ax.collections

    def correlation(points, c):
        r = (points[..., 1] ** 2 + 1) ** -0.7
        return r * np.exp(-c * points[..., 0] / FOOT * np.sqrt(r))

    assert_allclose(mesh.get_array(), correlation(mesh.get_coordinates(), 3))
    for contour, c in zip(contours, (3, 4, 2), strict=True):
        assert_allclose(correlation(contour.get_paths()[0].vertices, c), 0.05, rtol=0.01)


def test_correlation_that_never_fades_with_height(cube):
    fit = fixed_fit(cube, TRUTH | {"gamma": 0.0}, height_knots=2, process=xlidar.Exact())
    assert fit.plot.correlation().get_ylim() == (0, 5)


def test_traces(stepped):
    panels = {ax.get_ylabel(): ax.lines[0].get_ydata() for ax in stepped.plot.traces()}
    assert list(panels) == ["sigma2_u", "a", "gamma", "c", "sigma2_v", "phi_v", "tau2_y"]
    assert_allclose(panels["c"], [1, 2, 3, 4, 5])
    panels = {ax.get_ylabel(): ax.lines[0].get_ydata() for ax in stepped.plot.traces("beta_z")}
    assert_allclose(panels["beta_z[5, slope]"], -0.4 * np.arange(1, 6))


def test_traces_state_their_units(stepped, cube):
    titles = {ax.get_ylabel(): ax.get_title() for ax in stepped.plot.traces()}
    assert titles["c"] == "decay of u over distance (1 / US survey foot)"
    assert titles["a"].endswith("(1 / m²)")
    assert titles["tau2_y"].endswith("((Mg/ha)²)")
    options = {"transform": "sqrt", "scale_by_height": False, "height_knots": 2}
    ds = cube.assign(agb=abs(cube["agb"]).assign_attrs(units="t"))
    ds["signal"] = ds["signal"].assign_attrs(units="J")
    plot = fixed_fit(ds, TRUTH, process=xlidar.Exact(), **options).plot
    assert plot.traces("sigma2_u").get_title().endswith("(J²)")
    assert plot.traces("sigma2_v").get_title().endswith("((sqrt(t))²)")
    assert plot.alpha().get_ylabel() == "alpha (sqrt(t) per unit of signal)"


def test_transects(true_fit):
    expected = true_fit.predict(LINE, signal=True, latent=True, interval=0.8).sortby("height")
    backwards = LINE.isel(space=slice(None, None, -1))
    image = true_fit.plot.transect_signal(backwards).collections[0].get_array()
    assert_allclose(image, expected["signal_median"].T)
    image = expected.lidarbhm.plot.transect_signal(signal="signal_sd").collections[0].get_array()
    assert_allclose(image, expected["signal_sd"].T)
    assert_allclose(
        lines(true_fit.plot.transect_latent(LINE))["5 m"][:, 1], expected.u_median[:, 1]
    )

    ax = true_fit.plot.transect_response(LINE.assign(agb=LINE["distance"]), interval=0.8)
    assert_allclose(lines(ax)["Median"].T, [FOOT * np.arange(6), expected["agb_median"]])
    assert_allclose(lines(ax)["Observed"][:, 1], LINE["distance"])
    band = np.unique(ax.collections[0].get_paths()[0].vertices[:, 1])
    assert_allclose(band, np.unique([expected["agb_lower"], expected["agb_upper"]]))


def test_maps_of_a_fit_and_of_a_store(true_fit, tmp_path):
    maps = true_fit.predict(GRID, interval=0.8, latent=True).compute()
    maps.lidarbhm.to_zarr(tmp_path / "map.zarr")
    stored = xr.open_zarr(tmp_path / "map.zarr")
    for median, width in (true_fit.plot.map(GRID, interval=0.8), stored.lidarbhm.plot.map()):
        assert_allclose(median.images[0].get_array(), maps["agb_median"], rtol=1e-6)
        assert_allclose(width.images[0].get_array(), maps.agb_upper - maps.agb_lower, rtol=1e-5)
        assert_allclose(median.images[0].get_extent(), (0, 4, 0, 3), atol=1e-9)
        assert width.get_title() == "Width of the 80% interval"


@pytest.mark.parametrize("step", [1, -1])
def test_north_is_up_and_east_is_right(step):
    maps = GRID.assign(agb_median=((GRID["x"] > 2) & (GRID["y"] > 1.5)).astype(float))
    ax = maps.isel(x=slice(None, None, step), y=slice(None, None, step)).lidarbhm.plot.map("median")
    ax.figure.canvas.draw()
    picture = np.asarray(ax.figure.canvas.buffer_rgba())[::-1]
    corners = ax.transAxes.transform([(0.8, 0.8), (0.2, 0.8), (0.8, 0.2)]).astype(int)
    assert [picture[row, column, 0] > 200 for column, row in corners] == [True, False, False]


def test_a_huge_map_is_thinned_and_each_tile_computed_once():
    computed = []

    def tile(block):
        computed.append(block.shape)
        return np.broadcast_to(np.float32(7), block.shape)

    values = da.zeros((100_000,) * 2, chunks=50_000).map_blocks(tile, meta=np.empty((0, 0), "f4"))
    layers = {f"ba_{name}": (("y", "x"), values) for name in ("median", "lower", "upper")}
    huge = xlidar.grid((0, 0, 1e5, 1e5), resolution=1).assign(layers)
    with dask.config.set(scheduler="synchronous"):
        median, _ = huge.lidarbhm.plot.map(pixels=100)
    assert_allclose(median.images[0].get_array(), np.full((100, 100), 7))
    assert_allclose(median.images[0].get_extent(), (0, 1e5, 0, 1e5), atol=1)
    assert len(computed) == 4


def test_one_wild_pixel_does_not_stretch_a_maps_colours():
    values = np.linspace(0, 100, 400).reshape(20, 20)
    values[0, 0] = 1e6
    maps = xlidar.grid((0, 0, 20, 20), resolution=1).assign(ba_median=(("y", "x"), values))
    (image,) = maps.lidarbhm.plot.map("median").images
    assert image.get_clim() == pytest.approx((0, 100), abs=3)
    assert image.colorbar.extend == "max"


def test_support_maps_show_the_predicted_layers(true_fit):
    maps = true_fit.predict(GRID, support=True)
    for axes in (true_fit.plot.support(GRID), maps.lidarbhm.plot.support()):
        for ax, name in zip(axes, ("novelty", "lidar_distance", "plot_distance"), strict=True):
            assert_allclose(ax.images[0].get_array(), maps[name])
    assert axes[2].images[0].colorbar.ax.get_ylabel() == "plot_distance (m)"


def test_residuals_name_the_plot_that_stands_out():
    cube = synthetic_estate.survey()
    cube["agb"][20] *= 2
    for ax in synthetic_estate.fitted(cube).plot.residuals():
        assert ax.texts[0].get_text() == "P020"


def test_observed_against_predicted(true_fit, held):
    plots = held.dropna("space", subset=["agb"])
    seen, unseen = (true_fit.predict(each) for each in (plots, plots.drop_vars("signal")))
    for ax, expected in (
        (true_fit.plot.observed_predicted(held), seen),
        (true_fit.plot.observed_predicted(held, given_signal=False), unseen),
        (seen.assign(agb=plots["agb"]).lidarbhm.plot.observed_predicted(), seen),
    ):
        assert_allclose(lines(ax)["Mean"].T, [expected["agb_mean"], plots["agb"]])
        ends = np.array(ax.collections[0].get_segments())[..., 0]
        assert_allclose(ends.T, [expected["agb_lower"], expected["agb_upper"]])


def test_calibration_agrees_with_the_scores(true_fit, held):
    curves = [line.get_xydata() for line in true_fit.plot.calibration(held).lines[:3]]
    for index in (2, 7):
        coverage = true_fit.score(held, interval=curves[0][index, 0] / 100)["coverage"]
        assert_allclose([curve[index, 1] for curve in curves], 100 * coverage[1:])
    assert len(true_fit.plot.calibration(held.drop_vars("signal")).get_legend().texts) == 1


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("figure", FIGURES)
def test_each_takes_axes_shows_names_as_they_are_and_leaves_no_state(survey, figure):
    names = {"response": r"$\bad{$", "signal": "$^^$", "covariates": "_$__$"}
    ds = survey.rename(dict(zip(("agb", "signal", "slope"), names.values(), strict=True)))
    for name in names.values():
        ds[name].attrs = {"units": r"$\per$"}
    fit = fixed_fit(ds, TRUTH, height_knots=2, process=xlidar.Exact(), **names)
    target = ARGUMENTS.get(figure.split("_")[0].replace("support", "map"))
    arguments = (
        []
        if target is None
        else [target.assign({"_$__$": (target["x"] + target["y"]).drop_attrs()})]
    )
    settings, ax = dict(plt.rcParams), plt.Figure().subplots()
    arguments += (
        [ds.assign_coords(x=ds["x"] + 0.01)]
        if figure in ("calibration", "observed_predicted")
        else []
    )
    assert getattr(fit.plot, figure)(*arguments, ax=ax) is ax
    ax.figure.draw_without_rendering()  # the names are not valid maths, so parsing would raise
    assert ax.get_xlabel()
    assert ax.get_ylabel()
    assert (dict(plt.rcParams), plt.get_fignums()) == (settings, [])


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda fit, ds: fit.plot.slopes(), "no covariates"),
        (lambda fit, ds: fit.plot.alpha(interval=95), "between 0 and 1"),
        (lambda fit, ds: fit.plot.alpha(ax="left"), "Matplotlib axes"),
        (lambda fit, ds: fit.plot.traces("rho"), "names must be one of"),
        (lambda fit, ds: fit.plot.map(ds), "xlidar.grid"),
        (lambda fit, ds: fit.plot.map(GRID, "mode"), "statistic must be one of"),
        (lambda fit, ds: fit.plot.transect_latent(ds), "xlidar.transect"),
        (lambda fit, ds: fit.plot.sites(holdout=[1, 2]), "holdout must be"),
        (lambda fit, ds: fit.plot.observed_predicted(ds.drop_vars("agb")), "no plots"),
        (lambda fit, ds: GRID.lidarbhm.plot.map(), "fit.predict"),
        (lambda fit, ds: ds.lidarbhm.plot.profiles(response="volume"), "no 'volume'"),
        (lambda fit, ds: ds.where(ds["x"] < 0).lidarbhm.plot.profiles(), "no profiles"),
    ],
)
def test_refusals_leave_no_figure(true_fit, cube, draw, message):
    with pytest.raises(InputError, match=message):
        draw(true_fit, cube)
    assert not plt.get_fignums()


def test_matplotlib_is_optional(true_fit, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(MissingExtraError, match=r"xlidar\[plot\]"):
        true_fit.plot.alpha()
