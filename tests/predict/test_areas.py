import warnings

import geopandas
import numpy as np
import pytest
import shapely
import xarray as xr
from dense_model import KNOTS, DenseModel, gneiting, ragged_problem
from fixed_fits import fixed_fit

import xlidar
from xlidar.errors import InputError
from xlidar.predict import joint_draws as joint
from xlidar.predict import tiles
from xlidar.predict.all_areas import together

BASE = {"covariates": "slope", "height_knots": KNOTS, "scale_by_height": False}
DRAWS = 3000  # an sd from these is good to 1.3%


def small_grid(bounds=(100, 100, 400, 340), resolution=30):
    return xlidar.grid(bounds, resolution=resolution, crs=32619).assign(slope=0.5)


def as_points(grid):
    points = grid.stack(space=("y", "x")).reset_index("space").drop_vars("spatial_ref")
    return points.assign(slope=points["slope"].broadcast_like(points["x"]))


def dense_pixels(ds, params, grid):
    """The mean and covariance of the response at a grid's pixels."""
    both = xr.concat([ds.drop_vars("error"), as_points(grid)], "space", data_vars="all")
    model, count = DenseModel(both, params, knots=KNOTS, covariates=["slope"]), ds.sizes["space"]
    mean, covariance = model.given(np.append(model.z, model.y[:count]))
    return mean[model.y[count:]], covariance[np.ix_(model.y[count:], model.y[count:])]


@pytest.mark.parametrize("with_signal", [False, True])
def test_an_areas_mean_and_sd_match_dense_algebra(with_signal):
    ds, params = ragged_problem()
    grid = small_grid()
    if with_signal:
        truth = xlidar.simulate(
            grid.assign_coords(height=ds["height"]),
            params | {"beta_z": params["beta_z"] @ [1, 0.5], "beta_y": 0},
            height_knots=KNOTS,
            seed=0,
        )
        grid = truth.drop_vars("agb")
    mean, covariance = dense_pixels(ds, params, grid)
    boxes = [shapely.box(100, 100, 400, 340), shapely.box(100, 220, 190, 340)]
    areas = fixed_fit(ds, params, **BASE).aggregate(grid, boxes, draws=DRAWS, seed=1)
    corner = np.zeros((8, 10))
    corner[:4, :3] = 1 / 12
    weights = np.array([np.full(80, 1 / 80), corner.ravel()])
    expected = weights @ covariance @ weights.T
    sd = np.sqrt(expected.diagonal())
    np.testing.assert_allclose(areas["agb_sd"], sd, rtol=0.05)
    assert (abs(areas["agb_mean"] - weights @ mean) < 0.35 * sd).all()
    assert np.corrcoef(areas["agb_draws"].T)[0, 1] == pytest.approx(
        expected[0, 1] / sd.prod(), abs=0.06
    )
    np.testing.assert_allclose(areas["hectares"], [7.2, 1.08])
    np.testing.assert_allclose(areas["agb_total_upper"], areas["agb_upper"] * areas["hectares"])


def test_exact_draws_match_dense_algebra():
    ds, params = ragged_problem(sites=12)
    grid = small_grid((100, 100, 190, 160))
    mean, covariance = dense_pixels(ds, params, grid)
    fit = fixed_fit(ds, params, process=xlidar.Exact(), **BASE)
    draws = fit.sample(as_points(grid), draws=2000, seed=1)["agb"].values
    white = np.linalg.solve(np.linalg.cholesky(covariance), (draws - mean).T)
    np.testing.assert_allclose(white.mean(axis=1), 0, atol=0.08)
    np.testing.assert_allclose(np.cov(white), np.eye(6), atol=0.1)


@pytest.mark.parametrize("decay", [0.002, 0.03])
def test_correlation_carries_across_tiles(monkeypatch, decay):
    monkeypatch.setattr(tiles, "SIDE", 10)
    monkeypatch.setattr(joint, "_SKELETON", 36)
    ds, params = ragged_problem()
    params = params | {"c": decay, "phi_v": decay}
    grid = small_grid((2000, 2000, 2450, 2450), resolution=15)
    fit = fixed_fit(ds.assign_coords(x=ds["x"] * 40 - 2e4, y=ds["y"] * 40), params, **BASE)
    areas = fit.aggregate(grid, [shapely.box(2000, 2000, 2450, 2450)], draws=3000, seed=1)

    xy, heights = np.column_stack([as_points(grid)[axis] for axis in "xy"]), ds["height"].values
    distances, counts = np.unique(np.linalg.norm(xy[:, None] - xy, axis=-1), return_counts=True)
    loading, origin = np.interp(heights, KNOTS, params["alpha"]), np.zeros((len(heights), 2))
    curve = [
        loading @ gneiting(params, origin, heights, origin + np.array([d, 0]), heights) @ loading
        for d in distances
    ]
    curve += params["sigma2_v"] * np.exp(-decay * distances)
    expected = np.sqrt(counts @ curve / len(xy) ** 2 + params["tau2_y"] / len(xy))
    assert areas["agb_sd"].item() == pytest.approx(expected, rel=0.05)


@pytest.fixture(scope="module")
def fit():
    ds, params = ragged_problem()
    ds["agb"].attrs["units"] = "Mg/ha"
    draws = [params | {"beta_y": np.array([level, 0.1])} for level in (1.0, 2.0)]
    ds["agb"].values[:] = (ds["agb"].values - 23) ** 2
    return fixed_fit(ds.rio.write_crs(32619), *draws, transform="sqrt", **BASE)


def test_draws_follow_the_map_with_its_transform_and_its_parameters(fit):
    grid = small_grid()
    grid["mask"] = grid["x"] + grid["y"] < 600
    draws, maps = fit.sample(grid, draws=2000, seed=1)["agb"], fit.predict(grid).compute()
    assert draws.chunks
    draws = draws.compute()
    np.testing.assert_array_equal(draws[0].notnull(), maps["agb_mean"].notnull())
    assert (abs(draws.mean("draw") - maps["agb_mean"]) / maps["agb_sd"]).max() < 0.2
    assert abs(draws.std("draw") / maps["agb_sd"] - 1).max() < 0.15
    again = fit.sample(grid.chunk(3), draws=2000, seed=1)["agb"]
    xr.testing.assert_equal(again.compute(), draws)


@pytest.mark.parametrize("with_profile", [False, True])
def test_profiles_are_drawn_whole(with_profile):
    ds, params = ragged_problem()
    site = 20 if with_profile else 2
    ds["agb"][site] = np.nan
    model = DenseModel(ds, params, knots=KNOTS, covariates=["slope"])
    covariance = model.given(np.append(model.z, model.y))[1]
    rows = model.z[site]
    if with_profile:  # a replicate: the error of u, which is that of the noise, and new noise
        noise = np.diag(params["tau2_z"])
        seen = np.flatnonzero(~np.isnan(model.values))
        own = np.searchsorted(seen, rows)
        precision = np.linalg.inv(model.covariance[np.ix_(seen, seen)])[np.ix_(own, own)]
        expected = 2 * noise - noise @ precision @ noise
    else:
        expected = covariance[np.ix_(rows, rows)]
    draws = fixed_fit(ds, params, **BASE).sample(
        ds.isel(space=[site]), draws=1500, seed=1, signal=True
    )
    np.testing.assert_allclose(
        np.cov(draws["signal"][:, 0].T), expected, atol=0.12 * expected.max()
    )


def test_awkward_polygons(fit):
    left, right = shapely.box(100, 100, 250, 340), shapely.box(250, 100, 400, 340)
    shapes = {
        "left": left,
        "right": right,
        "both": shapely.MultiPolygon([left, right.buffer(-1e-6)]),
        "bow tie": shapely.Polygon([(130, 130), (250, 250), (250, 130), (130, 250)]),
        "speck": shapely.box(105, 105, 106, 106),
        "pixel": shapely.box(100, 100, 130, 130),
        "half out": shapely.box(340, 100, 460, 160),
        "away": shapely.box(900, 900, 950, 950),
    }
    polygons = geopandas.GeoSeries(shapes, crs=32619).to_crs(32618)
    with pytest.warns(xlidar.XlidarWarning) as caught:
        areas = fit.aggregate(small_grid(), polygons, draws=50, seed=1)
    (summary,) = (str(each.message) for each in caught)
    assert "no predicted pixel" in summary
    assert "reach outside the grid" in summary
    assert areas["area"].values.tolist() == list(shapes)
    np.testing.assert_allclose(
        areas["hectares"], [3.6, 3.6, 7.2, 0.72, 1e-4, 0.09, 0.36, 0], atol=1e-6
    )
    totals, means = areas["agb_total_draws"], areas["agb_draws"]
    np.testing.assert_allclose(totals[:, 0] + totals[:, 1], totals[:, 2], rtol=1e-5)
    np.testing.assert_allclose(means[:, 4], means[:, 5], atol=1e-5)
    assert means[:, -1].isnull().all()
    assert areas["agb_total_mean"].attrs["units"] == "Mg"


def test_a_mask_removes_its_share_but_not_the_slivers_of_its_own_polygons(fit):
    stand = geopandas.GeoSeries([shapely.Point(250, 250).buffer(110)], crs=32619)
    grid = xlidar.grid(stand).assign(slope=0.0)
    whole = fit.aggregate(grid, stand, draws=2, seed=1)["hectares"].item()
    assert whole == pytest.approx(stand.area.item() / 1e4)
    halved = grid.assign(mask=grid["mask"] & (grid["x"] < 255))
    assert fit.aggregate(halved, stand, draws=2)["hectares"].item() == pytest.approx(
        0.53 * whole, rel=0.03
    )


def test_a_thin_strip_keeps_its_area_on_its_own_grid(fit):
    strip = geopandas.GeoSeries([shapely.LineString([(100, 100), (390, 350)]).buffer(2)], crs=32619)
    areas = fit.aggregate(xlidar.grid(strip).assign(slope=0.0), strip, draws=2)
    assert areas["hectares"].item() == pytest.approx(strip.area.item() / 1e4)


def test_hectares_are_true_in_web_mercator_and_in_kilometres():
    ds, params = ragged_problem()
    north = ds.assign_coords(x=ds["x"] + 5e5, y=ds["y"] + 5e6).rio.write_crs(32619)
    stand = geopandas.GeoSeries([shapely.box(500_100, 5_000_100, 500_200, 5_000_200)], crs=32619)
    grid = xlidar.grid(stand, crs=3857).assign(slope=0.0)
    areas = fixed_fit(north, params, **BASE).aggregate(grid, stand, draws=2)
    assert areas["hectares"].item() == pytest.approx(1, rel=0.01)

    in_km = ds.assign_coords({k: (ds[k] / 1000).assign_attrs(units="km") for k in "xy"})
    grid = xlidar.grid((0, 0, 0.3, 0.3), resolution=0.05).assign(slope=0.0)
    areas = fixed_fit(in_km, params, **BASE).aggregate(grid, [shapely.box(0, 0, 0.1, 0.2)], draws=2)
    assert areas["hectares"].item() == pytest.approx(2)


def masked_grid(on):
    grid = small_grid((0, 0, 300, 300), resolution=15)
    return grid.assign(mask=on(grid).broadcast_like(grid["x"] + grid["y"]))


@pytest.mark.parametrize("side", [128, 7])
@pytest.mark.parametrize(
    "shape",
    [
        shapely.box(0, 100, 300, 104),
        shapely.box(0, 100, 300, 110),
        shapely.LineString([(10, 20), (290, 170)]).buffer(2),
        shapely.box(0, 30, 30, 60) | shapely.box(0, 40, 300, 44),
        shapely.box(200, 30, 260, 90) | shapely.box(0, 40, 300, 44),
    ],
    ids=["no centre", "two rows", "diagonal", "tail masked", "head masked"],
)
def test_a_thin_polygon_keeps_what_anothers_mask_leaves(fit, monkeypatch, shape, side):
    monkeypatch.setattr(tiles, "SIDE", side)
    areas = fit.aggregate(masked_grid(lambda grid: grid["x"] < 60), [shape], draws=2)
    assert areas["hectares"].item() == pytest.approx(
        (shape & shapely.box(0, 0, 60, 300)).area / 1e4
    )


def test_no_shape_loses_slivers_to_a_mask_of_its_own(fit):
    shapes = [
        shapely.box(0, 0, 45, 45) - shapely.Point(22.5, 22.5).buffer(2),
        shapely.box(100, 32, 160, 91) | shapely.box(100, 40, 300, 44),
        shapely.Polygon([(0, 200), (290, 230), (0, 240)]),
    ]
    stands = geopandas.GeoSeries(shapes, crs=32619)
    for chosen in stands, stands[1:2]:
        areas = fit.aggregate(xlidar.grid(stands).assign(slope=0.0), chosen, draws=2)
        np.testing.assert_allclose(areas["hectares"], chosen.area / 1e4)


@pytest.fixture
def stands():
    columns = {"stand": ["007", "=A1"], "owner": ["Ås", None], "area": [3, 4], "m3/ha": [1.5, 2]}
    shapes = [shapely.box(100, 100, 250, 340), shapely.box(250, 100, 400, 340)]
    return geopandas.GeoDataFrame(columns, geometry=shapes, crs=32619)


def test_ground_without_a_covariate_is_reported_by_label(fit, stands):
    grid = small_grid()
    grid["slope"] = grid["slope"].where(grid["x"] < 340)
    finding = r"1.44 ha of stand '=A1' lack a covariate \(slope"
    with pytest.raises(xlidar.XlidarError, match=finding):
        fit.aggregate(grid, stands, id="stand", draws=2)
    with pytest.warns(xlidar.XlidarWarning, match=finding):
        areas = fit.aggregate(grid, stands, id="stand", draws=2, accept="covariate-gaps")
    np.testing.assert_allclose(areas["hectares"], [3.6, 2.16])
    masked = fit.aggregate(grid.assign(mask=grid["x"] < 340), stands, draws=2)
    np.testing.assert_allclose(masked["hectares"], [3.6, 2.16])


def test_rows_that_share_an_id_are_one_area(fit, stands):
    with pytest.warns(xlidar.XlidarWarning, match="joined"):
        joined = fit.aggregate(small_grid(), stands.assign(same="a"), id="same", draws=5, seed=1)
    whole = fit.aggregate(small_grid(), [stands.union_all()], draws=5, seed=1)
    assert joined["area"].values.tolist() == ["a"]
    np.testing.assert_allclose(joined["agb_total_draws"], whole["agb_total_draws"])


def test_ids_label_the_areas_and_columns_come_along_into_a_store(fit, stands, tmp_path):
    areas = fit.aggregate(small_grid(), stands, id="stand", draws=5, seed=1)
    assert areas["area"].values.tolist() == ["007", "=A1"]
    assert areas["owner"].values.tolist() == ["Ås", ""]
    assert areas["polygon_area"].values.tolist() == [3, 4]
    assert areas["m3_ha"].values.tolist() == [1.5, 2]
    areas.to_zarr(tmp_path / "areas.zarr", zarr_format=2)
    areas.to_netcdf(tmp_path / "areas.nc", engine="scipy")
    for stored in xr.load_dataset(tmp_path / "areas.nc"), xr.open_zarr(tmp_path / "areas.zarr"):
        xr.testing.assert_equal(together(stored), together(areas))


@pytest.mark.parametrize(
    ("areas", "options", "words"),
    [
        (None, {"id": "name"}, "no column 'name'"),
        (None, {"id": "owner"}, "row 1 .*have no owner"),
        (None, {"strata": "slope"}, "belongs to estimator"),
        (None, {"estimator": "greg"}, "one of"),
        (None, {"shared_error": 10}, "0.1 for 10%"),
        ("slope", {"id": "stand"}, "labelled by slope"),
        ("zone", {}, "no such variable"),
    ],
)
def test_refusals(fit, stands, areas, options, words):
    with pytest.raises(InputError, match=words):
        fit.aggregate(small_grid(), areas or stands, **options)


@pytest.mark.parametrize("labels", [("b", "a", ""), (7.0, 2.0, np.nan), (7, 2, -1)])
def test_zones_are_sorted_and_equal_the_same_polygons(fit, stands, labels):
    grid = small_grid((100, 100, 460, 340))
    zone = np.array(labels)[((grid["x"].values - 100) // 150).astype(int)]
    grid["zone"] = "x", zone, {"_FillValue": -1}
    zones = fit.aggregate(grid.chunk(5), "zone", draws=20, seed=1)
    assert zones["area"].values.tolist() == [labels[1], labels[0]]
    polygons = fit.aggregate(grid, stands[::-1], draws=20, seed=1)
    np.testing.assert_allclose(zones["agb_total_draws"], polygons["agb_total_draws"])


def test_points_count_equally_and_give_means_only(fit, stands):
    points = as_points(small_grid((85, 100, 415, 340)))  # with columns on the stands' edges
    points["zone"] = points["x"] >= 250
    expected = fit.sample(points, draws=20, seed=1)["agb"].groupby(points["zone"]).mean()
    for areas in "zone", stands:
        found = fit.aggregate(points, areas, draws=20, seed=1)
        np.testing.assert_allclose(found["agb_draws"], expected)
        assert found["points"].values.tolist() == [40, 48]
        assert not {"hectares", "agb_total_mean"} & set(found)


def test_the_novel_share_is_that_of_the_area(fit, stands):
    grid = small_grid()
    grid["slope"] = grid["slope"].where(grid["x"] < 340, 50)
    with warnings.catch_warnings(action="ignore"):
        areas = fit.aggregate(grid, stands, draws=2)
    np.testing.assert_allclose(areas["novel_share"], [0, 0.4])
    assert together(areas)["novel_share"].item() == pytest.approx(0.2)


@pytest.mark.parametrize("chosen", [[0, 1, 2, 3, 4], [0, 1], [2, 0], [1, 3, 3], [4]])
def test_areas_together_count_shared_ground_once(fit, chosen):
    boxes = [(100, 100, 280, 280), (190, 160, 400, 340), (220, 190, 250, 340), (190, 160, 400, 340)]
    shapes = [*(shapely.box(*each) for each in boxes), shapely.box(340, 100, 400, 160)]
    union = shapely.union_all([shapes[each] for each in chosen])
    areas = fit.aggregate(small_grid(), [*shapes, union], draws=20, seed=1, shared_error=0.1)
    whole, expected = together(areas.isel(area=chosen)), areas.isel(area=[-1])
    for name in whole:
        np.testing.assert_allclose(whole[name], expected[name], err_msg=name)


def test_a_heap_of_polygons_is_joined_only_as_a_whole(fit):
    shapes = [shapely.box(100 + shift, 100, 300 + shift, 340) for shift in range(101)]
    areas = fit.aggregate(small_grid(), shapes, draws=2)
    assert together(areas)["hectares"].item() == pytest.approx(7.2)
    with pytest.warns(xlidar.XlidarWarning, match="too many ways"):
        assert together(areas.isel(area=[0, 1])) is None


def test_the_variance_is_split_by_its_source():
    ds, params = ragged_problem()
    ds["agb"] += 100
    draws = [params | {"beta_y": np.array([123.0, slope])} for slope in (-0.3, 0.5)]
    grid, box = small_grid().assign(slope=1.0), [shapely.box(100, 100, 400, 340)]
    means, covariances = zip(*(dense_pixels(ds, each, grid) for each in draws), strict=True)
    mean = np.mean(means)
    parts = np.array([np.mean(means, axis=1).var(), np.mean(covariances), (0.005 * mean) ** 2])
    area = fixed_fit(ds, *draws, **BASE).aggregate(
        grid, box, draws=3000, seed=1, shared_error=0.005
    )
    shares = [area[f"agb_{each}_share"].item() for each in ("parameters", "unseen", "shared_error")]
    assert parts.min() > 0.1 * parts.sum()
    np.testing.assert_allclose(shares, parts / parts.sum(), atol=0.08)
    assert area["agb_sd"].item() == pytest.approx(np.sqrt(parts.sum()), rel=0.05)
