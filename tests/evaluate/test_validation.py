"""`Fit.validate` on synthetic forests, whose real errors are known."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from factor_forests import (
    quick_fit,
    stands,
    two_dates,
    with_classes,
    with_more_responses,
    with_spectrum,
)
from landscape import as_grid, landscape, survey
from small_problems import PROCESSES, unconverged

import xlidar
from xlidar.errors import InputError
from xlidar.evaluate import left_out

BANDS = ["green", "dark"]


def validated(fit, target=None, **options):
    return fit.validate(target, seed=0, progress=False, **options)


def real_error(fit, places):
    return float(np.sqrt(((fit.predict(places)["agb_mean"] - places["agb"]) ** 2).mean()))


def in_clusters(count=16, each=4, seed=0):
    """Subplots within 30 m of each other, whose cluster departs from its LiDAR by an sd of 25%."""
    rng = np.random.default_rng(seed)
    cluster = np.repeat(np.arange(count), each)
    ds = stands(count, seed).isel(space=cluster)
    x, y = 3 * np.array([ds["x"], ds["y"]]) + rng.uniform(0, 20, (2, len(cluster)))
    departure = rng.normal(0, 0.25, count)[cluster] + rng.normal(0, 0.03, len(cluster))
    ds = ds.assign(agb=ds["agb"] * np.exp(departure), cluster=("space", cluster))
    return ds.assign_coords(x=("space", x), y=("space", y))


@pytest.fixture(scope="module")
def whole():
    return landscape()


@pytest.fixture(scope="module")
def strips(whole):
    """The flown pixels, and the others."""
    return survey(whole, (whole["row"] % 18 // 2 == 4).values)


@pytest.fixture(scope="module")
def on_strips(strips):
    return quick_fit(strips[0], covariates="green")


@pytest.fixture(scope="module")
def between(on_strips, strips):
    return validated(on_strips, strips[1])


def test_both_checks_foretell_the_error_between_strips(on_strips, strips, between):
    ratios = between["rmspe"] / real_error(on_strips, strips[1])
    assert ((ratios > 0.8) & (ratios < 1.25)).all()
    assert between["n"].values.tolist() == [80, 576]
    scored = on_strips.score(strips[1])["coverage"].sel(target="response").item()
    assert between["coverage"].values == pytest.approx(scored, abs=0.08)
    assert between["lidar_share"] == 0


def test_sites_are_left_out_as_far_as_the_map_is(between):
    lidar = between.sel(check="lidar")
    assert 40 <= lidar["map_distance"] <= 50
    assert 0.6 < lidar["left_out_distance"] / lidar["map_distance"] < 1.6


@pytest.fixture(scope="module")
def smooth():
    """A fit of 600 profiles of a forest with no edges, which the model describes well."""
    ds = stands(600)
    return quick_fit(ds.assign(agb=ds["agb"].where(np.arange(600) < 60)))


def test_honest_areas_are_not_accused(smooth):
    found = validated(smooth)
    assert found["hectares"].values.tolist() == [1, 4]
    assert (found["areas"] >= 25).all()
    assert (found["area_coverage"] > 0.88).all()
    assert not found["too_narrow"].any()


def test_areas_that_lack_their_shared_error_are_accused(smooth, monkeypatch):
    """Each pixel keeps its own distribution, so only the areas can show it."""
    honest = left_out.joint_draws

    def independent(model, draws, places, count, rng):
        return rng.permuted(honest(model, draws, places, count, rng), axis=-1)

    monkeypatch.setattr(left_out, "joint_draws", independent)
    found = validated(smooth)
    assert found["too_narrow"].sel(hectares=4)
    assert found["area_coverage"].sel(hectares=4) < 0.8
    assert (found["coverage"] > 0.88).all()


def test_plots_have_lidar_in_the_share_that_the_map_has(on_strips, whole):
    is_flown = whole["column"] < 18
    found = validated(on_strips, whole.assign(signal=whole["signal"].where(is_flown)))
    share = 1 - (1 - 1 / 4) * (1 - 1 / 9)  # The fitted strips are LiDAR too.
    assert found["lidar_share"].item() == pytest.approx(share)
    flown, unflown = found["map_rmspe"].values
    assert flown < unflown / 3
    mixed = np.sqrt(share * flown**2 + (1 - share) * unflown**2)
    assert found["rmspe"].sel(check="plots").item() == pytest.approx(mixed)


def test_with_no_target_it_is_the_ground_that_the_data_span(on_strips, between):
    found = validated(on_strips)
    assert found["lidar_share"].item() == pytest.approx(7 / 55, abs=0.01)
    assert found["map_rmspe"].values == pytest.approx(between["map_rmspe"].values, rel=0.15)


def test_a_loaded_fit_gives_the_same(on_strips, strips, between, tmp_path):
    on_strips.save(tmp_path / "fit.zarr")
    xr.testing.assert_allclose(validated(xlidar.load(tmp_path / "fit.zarr"), strips[1]), between)


def test_footprints_are_the_plots_and_have_areas(whole):
    is_flown = (whole["row"] % 18 // 2 == 4).values
    fit = quick_fit(whole.isel(space=is_flown), signal=None, covariates="green", trend="learned")
    found = validated(fit, as_grid(whole, BANDS))
    real = real_error(fit, whole.isel(space=~is_flown))
    assert found["rmspe"].sel(check="plots").item() == pytest.approx(real, rel=0.2)
    assert found["n"].values.tolist() == [576, 0]
    assert found["rmspe"].sel(check="lidar").isnull()
    assert found["map_n"].values.tolist() == [0, 576]
    assert (found["area_coverage"] > 0.8).all()


def test_a_huge_lazy_grid_is_only_sampled():
    fit = quick_fit(stands(40), covariates="slope")
    grid = xlidar.grid((0, 0, 1000, 1000), resolution=0.05)
    read = set()

    def slope(block, block_id=None):
        read.add(block_id)
        return np.broadcast_to(10.0, block.shape)

    empty = da.empty((20_000, 20_000), chunks=500, dtype=bool)
    grid["slope"] = ("y", "x"), empty.map_blocks(slope, dtype=float, meta=np.empty((0, 0)))
    found = validated(fit, grid)
    assert 32 <= len(read) < 100  # of 1,600
    near = validated(fit, xlidar.grid((0, 0, 1000, 1000), resolution=20).assign(slope=10.0))
    assert found["map_distance"].values == pytest.approx(near["map_distance"].values, rel=0.25)


def test_only_unmasked_places_count_and_a_distant_map_is_warned_of():
    fit = quick_fit(stands(40))
    grid = xlidar.grid((0, 0, 9000, 1000), resolution=50)
    assert validated(fit, grid.assign(mask=grid["x"] < 1000))["map_distance"].max() < 100
    with pytest.warns(xlidar.XlidarWarning, match="real error may be larger"):
        found = validated(fit, grid)
    assert "real error may be larger" in found.attrs["warnings"]
    with pytest.raises(InputError, match="no place to map"):
        validated(fit, grid.assign(mask=grid["x"] < 0))


@pytest.mark.parametrize("groups", [(), "cluster"])
def test_clusters_are_left_out_whole_whether_or_not_they_are_named(groups):
    ds = in_clusters()
    fit = quick_fit(ds, groups=groups)
    alone = np.sqrt((fit.residuals()["residual"] ** 2).mean())
    flown = validated(fit)["map_rmspe"].sel(ground="with LiDAR")
    assert flown > 3 * alone
    assert 0.15 < flown / ds["agb"].mean() < 0.45


def test_stands_that_the_map_knows_keep_their_offsets():
    ds = stands(120)
    stand = (ds["x"] // 200 + 5 * (ds["y"] // 500)).astype(int)
    offsets = np.exp(np.random.default_rng(0).normal(0, 0.4, 10))
    ds = ds.assign(stand=stand, agb=ds["agb"] * offsets[stand])
    fit = quick_fit(ds, groups="stand", residual_process=False)
    target = ds.assign_coords(x=ds["x"] + 5)
    known = validated(fit, target)["rmspe"].sel(check="plots")
    new = validated(fit, target.assign(stand=stand + 100))["rmspe"].sel(check="plots")
    assert known < 0.6 * new


def test_visits_to_a_plot_are_left_out_together():
    ds = xr.concat(two_dates(50), "space", data_vars="all")
    fit = quick_fit(ds, time="year")
    found = validated(fit, ds)
    assert found["lidar_share"] == 1
    assert found["relative_rmse"].sel(check="plots") > 0.1  # Each plot's oddity is 12%.


def test_each_of_several_responses_has_its_own_scores():
    ds = with_classes(with_more_responses(stands(90)))
    ds["stems"] = ds["stems"].where(np.arange(90) % 3 > 0)
    fit = quick_fit(ds, response=["agb", "stems", "stage"])
    assert validated(fit.only("stems"))["map_n"].values.tolist() == [60, 60]
    found = validated(fit)
    assert found["agb_map_n"].values.tolist() == [90, 90]
    assert found["stems_map_n"].values.tolist() == [60, 60]
    assert found["agb_map_r2"].sel(ground="with LiDAR") > 0.8
    flown, unflown = found["stage_map_accuracy"]
    assert flown > max(unflown, 0.7)
    assert found["stage_brier"].notnull().all()
    assert found["stage_too_narrow"].dtype == bool


def test_a_response_that_is_often_zero():
    ds = stands(90)
    ds["agb"] = ds["agb"].where(np.random.default_rng(0).random(90) < 0.4, 0.0)
    found = validated(quick_fit(ds)).sel(check="plots")
    assert found["rmspe"].item() == pytest.approx(ds["agb"].std().item(), rel=0.15)
    assert found["coverage"] > 0.88


def test_a_further_signal_helps_only_if_the_map_has_it():
    ds = with_spectrum(stands(70), bands=12)
    fit = quick_fit(ds, signal=["signal", "spectrum"])
    having, lacking = (validated(fit, each)["rmspe"][0] for each in (ds, ds.drop_vars("spectrum")))
    assert having < 0.85 * lacking


def test_plots_off_the_lidar_cannot_tell_the_error_under_it():
    ds = stands(80)
    is_plot = xr.Variable("space", np.arange(80) < 30)
    ds = ds.assign(agb=ds["agb"].where(is_plot), signal=ds["signal"].where(~is_plot))
    found = validated(quick_fit(ds))
    assert found["map_n"].values.tolist() == [0, 30]
    assert found["map_rmspe"].isnull().values.tolist() == [True, False]


def test_plots_without_coordinates_have_no_areas():
    ds = stands(60)
    ds = ds.assign(top=(ds["signal"] * ds["height"]).sum("height")).drop_vars(["x", "y", "signal"])
    fit = quick_fit(ds, signal=None, covariates="top")
    found = validated(fit, ds)
    alone = np.sqrt((fit.residuals()["residual"] ** 2).mean()).item()
    assert found["rmspe"].sel(check="plots").item() == pytest.approx(alone, rel=0.1)
    assert found["area_coverage"].isnull().all()
    assert not found["areas"].any()
    assert not found["too_narrow"].any()


@pytest.mark.parametrize("process", PROCESSES)
def test_the_joint_model_with_each_process(fits, process):
    fit = fits[process]
    found = validated(fit, interval=0.5)
    alone = np.sqrt((fit.residuals()["residual"] ** 2).mean()).item()
    assert 0.8 < found["map_rmspe"].sel(ground="with LiDAR") / alone < 1.6
    assert found["area_coverage"].isnull().all()
    assert 0.2 < found["coverage"].sel(check="plots") < 0.8


def test_default_folds_of_cross_validation_keep_close_plots_together():
    ds = in_clusters()
    quick = {"method": "laplace", "draws": 50, "chains": 1, "progress": False}
    with unconverged():
        folds = ds.lidarbhm.cross_validate(2, seed=0, **quick)["site_fold"]
    assert (folds.values.reshape(16, 4).std(axis=1) == 0).all()
    assert np.bincount(folds).min() >= 28


def test_vercors_against_whole_clusters_held_out(data_dir):
    """Refits without each of six folds of clusters give 8.6 with LiDAR, and 14.3 without."""
    table = pd.read_csv(data_dir / "vercors/plots.csv").set_index("plot_id")
    bins = pd.read_csv(data_dir / "vercors/profiles.csv", index_col=0).loc[table.index].values
    profiles = np.column_stack([bins[:, :19], bins[:, 19:].sum(axis=1)])
    ds = xr.Dataset(
        {"area": ("space", table["G_m2_ha"].values), "signal": (("space", "height"), profiles)},
        {"x": ("space", table["X"].values), "y": ("space", table["Y"].values)},
    )
    ds = ds.assign_coords(height=np.arange(1.0, 40, 2)).rio.write_crs(2154)
    grid = xlidar.grid(data_dir / "vercors/ForestMask.shp", crs=2154, resolution=60)
    found = validated(quick_fit(ds, response="area"), grid)
    assert found["map_rmspe"].values == pytest.approx([8.6, 14.3], rel=0.15)
    assert found["map_r2"].sel(ground="without LiDAR") < 0.15
