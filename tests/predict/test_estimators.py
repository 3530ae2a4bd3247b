import geopandas
import numpy as np
import pytest
import shapely
import xarray as xr
from scipy import stats

import xlidar
from xlidar.errors import InputError
from xlidar.predict.all_areas import together

pytestmark = pytest.mark.filterwarnings("ignore::xlidar.ConvergenceWarning")

# The television survey of Scheaffer, Mendenhall and Ott's Elementary Survey Sampling, which is
# Example 6-1 of Penn State's STAT 506: hours in a week, and the households of each stratum.
HOURS = {
    "A": [35, 43, 36, 39, 28, 28, 29, 25, 38, 27, 26, 32, 29, 40, 35, 41, 37, 31, 45, 34],
    "B": [27, 15, 4, 41, 49, 25, 10, 30],
    "C": [8, 14, 12, 15, 30, 32, 21, 20, 34, 7, 11, 24],
}
HOUSEHOLDS = {"A": 155, "B": 62, "C": 93}
STRIPS = {"A": (0, 150), "B": (150, 210), "C": (210, 300)}  # in the same proportions
ESTATE = [shapely.box(0, 0, 300, 300)]


@pytest.fixture(scope="module")
def cube():
    rng = np.random.default_rng(0)
    agb, town = np.concatenate(list(HOURS.values())), np.repeat(list(HOURS), [20, 8, 12])
    signal = agb[:, None] * [0.1, 0.2, 0.3] + rng.normal(0, 1, (40, 3))
    x, y = [rng.uniform(*STRIPS[each]) for each in town], rng.uniform(0, 300, 40)
    labels = {
        "agb": 1.0 * agb,
        "town": town,
        "block": np.arange(40) // 3,
        "pair": np.arange(40) // 2,
    }
    variables = {name: ("space", each) for name, each in labels.items()}
    coords = {"x": ("space", x), "y": ("space", y), "height": [1.0, 3, 5]}
    ds = xr.Dataset({"signal": (("space", "height"), signal), **variables}, coords)
    return ds.rio.write_crs(32619)


@pytest.fixture(scope="module", params=["joint", "factors"])
def fit(cube, request):
    options = {"method": "laplace", "draws": 100, "chains": 1, "seed": 1, "progress": False}
    return cube.lidarbhm.fit(model=request.param, transform="sqrt", **options)


@pytest.fixture
def grid():
    grid = xlidar.grid((0, 0, 300, 300), resolution=30, crs=32619)
    return grid.assign(town=("x", np.repeat(list(HOURS), [5, 2, 3])), estate=1)


def test_a_textbooks_stratified_sample(fit, grid):
    points = xr.Dataset({"town": ("space", np.repeat(list(HOURS), list(HOUSEHOLDS.values())))})
    points = points.assign_coords(x=("space", np.linspace(0, 300, 310)), y=("space", np.ones(310)))
    options = {"estimator": "plots", "strata": "town"}
    for area in (
        fit.aggregate(grid, ESTATE, **options),
        fit.aggregate(grid.chunk(4), "estate", **options),
        fit.aggregate(points, ESTATE, **options),
        together(fit.aggregate(points, "town", **options)),
        together(
            fit.aggregate(
                grid, [shapely.box(0, 0, 300, 210), shapely.box(0, 90, 300, 300)], **options
            )
        ),
    ):
        assert area["plots"].item() == 40
        assert area["agb_mean"].item() == pytest.approx(27.675)
        # The book's population is finite, and every stratum has the same sampling fraction.
        assert area["agb_sd"].item() ** 2 * (1 - 40 / 310) == pytest.approx(1.97, abs=0.005)
    parts = np.array([(HOUSEHOLDS[key] * stats.sem(each)) ** 2 for key, each in HOURS.items()])
    freedom = parts.sum() ** 2 / np.sum(parts**2 / [19, 7, 11])
    upper = stats.t.ppf(0.975, freedom, 27.675, area["agb_sd"].item())
    assert area["agb_total_upper"].item() == pytest.approx(9 * upper)


def test_clusters_of_unequal_size_are_a_ratio_of_their_totals(fit, cube, grid):
    area = fit.aggregate(grid, ESTATE, estimator="plots", clusters="block")
    totals, sizes = (np.bincount(cube["block"], each) for each in (cube["agb"].values, None))
    mean = totals.sum() / sizes.sum()
    sd = stats.sem(totals - mean * sizes) / sizes.mean()
    assert (area["agb_mean"].item(), area["agb_sd"].item()) == pytest.approx((mean, sd))
    assert area["agb_lower"].item() == pytest.approx(stats.t.ppf(0.025, 13, mean, sd))


def test_equal_clusters_within_strata_count_as_their_means(fit, grid):
    area = fit.aggregate(grid, ESTATE, estimator="plots", strata="town", clusters="pair")
    errors = [stats.sem(np.reshape(each, (-1, 2)).mean(axis=1)) for each in HOURS.values()]
    assert area["agb_sd"].item() == pytest.approx(
        np.linalg.norm(np.multiply(errors, [0.5, 0.2, 0.3]))
    )


def test_assisted_is_the_map_plus_the_residuals_without_each_plot(fit, cube):
    data = fit._data
    predicted = data.model.leave_one_out(data.draws, 100).moments(data.model.link)[0][0].mean(1)
    residuals = (data.plot_table()["agb"] - predicted).groupby(data.plot_table()["town"])
    mapped = fit.predict(cube)["agb_mean"].groupby(cube["town"]).mean(...)
    areas = fit.aggregate(cube, "town", estimator="assisted")
    np.testing.assert_allclose(areas["agb_mean"], mapped.values + residuals.mean(), rtol=1e-5)
    np.testing.assert_allclose(areas["agb_sd"], residuals.sem())


def test_a_shared_error_adds_its_variance(fit, grid):
    plain, wider = (
        fit.aggregate(grid, "town", estimator="plots", shared_error=each) for each in (0, 0.1)
    )
    added = (0.1 * plain["agb_mean"]) ** 2
    np.testing.assert_allclose(wider["agb_sd"] ** 2, plain["agb_sd"] ** 2 + added)
    np.testing.assert_allclose(wider["agb_shared_error_share"], added / wider["agb_sd"] ** 2)


def test_plots_count_where_the_total_does(fit, cube, grid):
    expected = cube["agb"].where((cube["x"] < 210) & (cube["y"] > 90)).mean().item()
    part = grid.assign(mask=grid["x"] < 210).sel(y=slice(None, 90))
    area = fit.aggregate(part, "estate", estimator="plots")
    assert area["agb_mean"].item() == pytest.approx(expected)
    with pytest.warns(xlidar.XlidarWarning, match="outside the grid"):
        area = fit.aggregate(part, ESTATE, estimator="plots")
    assert area["agb_mean"].item() == pytest.approx(expected)
    stand = geopandas.GeoSeries([shapely.Point(150, 150).buffer(140)], crs=32619)
    area = fit.aggregate(xlidar.grid(stand, resolution=60, crs=32618), stand, estimator="plots")
    assert area["plots"] == shapely.contains_xy(stand[0], cube["x"].values, cube["y"].values).sum()


def test_too_few_plots_give_no_estimate_and_a_reason(fit, cube, grid):
    speck = shapely.Point(cube["x"][0], cube["y"][0]).buffer(1e-2)
    shapes = {"speck": speck, "edge": shapely.box(0, 0, 150.01, 300), "all": ESTATE[0]}
    with pytest.warns(xlidar.XlidarWarning, match="no estimate for area 'speck', 'edge'"):
        areas = fit.aggregate(
            grid, geopandas.GeoSeries(shapes, crs=32619), estimator="assisted", strata="town"
        )
    assert areas["agb_total_mean"].isnull().values.tolist() == [True, True, False]
    assert [each[:22] for each in areas["reason"].values] == [
        "1 plot(s) in town 'A',",
        "0 plot(s) in town 'B',",
        "",
    ]
    assert together(areas)["agb_mean"].item() == pytest.approx(areas["agb_mean"][2].item())


def test_strata_must_be_known_on_both_sides(fit, cube, grid):
    options = {"estimator": "plots", "strata": "town"}
    with pytest.raises(InputError, match="in proportion to its area"):
        fit.aggregate(grid.drop_vars("town"), ESTATE, **options)
    area = fit.aggregate(grid.drop_vars("town"), ESTATE, accept="proportional-strata", **options)
    assert area["agb_sd"].item() == pytest.approx(stats.sem(cube["agb"].values))
    with pytest.raises(InputError, match="Label both alike"):
        fit.aggregate(grid.assign(town=grid["town"].str.lower()), ESTATE, **options)
    with pytest.raises(InputError, match="the fit has no 'estate'"):
        fit.aggregate(grid, ESTATE, **options | {"strata": "estate"})


def test_the_parameters_weigh_more_in_a_larger_area(fit, grid):
    areas = fit.aggregate(grid, [*ESTATE, shapely.box(0, 0, 30, 30)], seed=1)
    assert areas["agb_parameters_share"][0] > 2 * areas["agb_parameters_share"][1] > 0
    places = fit._data.target(grid).read()[1]
    expected = fit._data.simulator(100).expected(places, 2).mean(axis=1)
    np.testing.assert_allclose(expected, fit.predict(grid)["agb_mean"].values.ravel(), rtol=0.03)


@pytest.mark.parametrize("model", ["joint", "factors"])
def test_a_clusters_plots_do_not_hide_the_error_that_they_share(cube, grid, model):
    rng, clusters = np.random.default_rng(1), np.arange(40) // 4
    x, y = (
        ("space", each[clusters] + rng.uniform(0, 2, 40)) for each in rng.uniform(0, 298, (2, 10))
    )
    agb = rng.normal(100, 20, 10)[clusters] + rng.normal(0, 2, 40)
    ds = cube.assign(agb=("space", agb), cluster=("space", clusters)).assign_coords(x=x, y=y)
    ds["signal"] = ds["signal"].copy(data=rng.normal(size=(40, 3))).where(ds["pair"] > 1)
    fit = ds.lidarbhm.fit(
        model=model, method="laplace", draws=100, chains=1, seed=1, progress=False
    )
    assisted, plots = (
        fit.aggregate(grid, ESTATE, estimator=each, clusters="cluster")["agb_sd"].item()
        for each in ("assisted", "plots")
    )
    assert 0.75 < assisted / plots < 1.5  # these profiles say nothing


QUICK = {"method": "laplace", "draws": 40, "chains": 1, "seed": 1, "progress": False}


def test_subplots_that_share_coordinates_and_values_all_count(cube, grid, tmp_path):
    bare = cube.assign(agb=cube["agb"].where(cube["pair"] > 4, 0))
    shares = xr.DataArray([0.9, 1.0, 1.0, 1.2], dims="subplot")
    subplots = xr.concat([bare.assign(agb=bare["agb"] * each) for each in shares], "space")
    subplots["number"] = "space", np.arange(160)
    subplots.lidarbhm.fit(**QUICK).save(tmp_path / "fit.zarr")
    fit = xlidar.load(tmp_path / "fit.zarr")
    area = fit.aggregate(grid, ESTATE, estimator="plots")
    assert area["plots"].item() == 160
    assert area["agb_mean"].item() == pytest.approx(subplots["agb"].mean())
    assert area["agb_sd"].item() == pytest.approx(stats.sem(bare["agb"].values * 1.025))
    assert fit.aggregate(grid, ESTATE, estimator="assisted")["plots"].item() == 160
    residuals = fit.residuals()
    np.testing.assert_array_equal(residuals["number"], subplots["number"])
    np.testing.assert_array_equal(residuals["observed"], subplots["agb"])


@pytest.mark.parametrize("estimator", ["plots", "assisted"])
def test_what_no_plot_of_an_area_has_still_has_an_upper_bound(cube, grid, estimator):
    is_rare = (cube["town"] == "C") & (cube["agb"] > 20)
    unnoticed = 1 - 0.025 ** (1 / 20)  # the exact binomial bound, for none of town A's 20 plots
    fit = cube.assign(rare=is_rare).lidarbhm.fit(response="rare", **QUICK)
    areas = fit.aggregate(grid, "town", estimator=estimator)
    np.testing.assert_allclose(areas["rare_mean"].sum("category"), 1)
    assert (areas["rare_lower"] >= 0).all()
    assert (areas["rare_upper"] <= 1).all()
    common, rare = (areas.sel(area="A").isel(category=at) for at in (0, 1))
    assert unnoticed - 1e-9 <= rare["rare_upper"] < 2 * unnoticed
    assert common["rare_lower"] <= 1 - unnoticed + 1e-9

    amounts = cube.assign(oak=cube["agb"].where(is_rare, 0))
    fit = amounts.lidarbhm.fit(response="oak", transform=None, **QUICK)
    upper = fit.aggregate(grid, "town", estimator=estimator)["oak_upper"].sel(area="A")
    assert upper >= 0.999 * unnoticed * cube["agb"].where(is_rare).mean()


def test_a_classs_interval_is_nearly_the_exact_binomial_one(cube, grid):
    fit = cube.assign(tall=cube["agb"] > 38).lidarbhm.fit(response="tall", **QUICK)
    area = fit.aggregate(grid, ESTATE, estimator="plots").isel(area=0, category=1)
    exact = stats.binomtest(int((cube["agb"] > 38).sum()), 40).proportion_ci()
    np.testing.assert_allclose([area["tall_lower"], area["tall_upper"]], exact, atol=0.015)
