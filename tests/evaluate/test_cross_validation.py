import inspect

import numpy as np
import pytest
import xarray as xr
from small_problems import PROCESSES, SHORT, TRUTH, short_fit, small_cube, unconverged

import xlidar
from xlidar.evaluate import cross_validation
from xlidar.evaluate.folds import make_folds

BRIEF = {"draws": 4, "tune": 1}


def validate(ds, folds, **options):
    with unconverged():
        return ds.lidarbhm.cross_validate(folds=folds, **SHORT | BRIEF | options)


def folds_of(ds, folds, seed=0):
    has_plot = ds["agb"].notnull().values
    return make_folds(
        ds, dict(ds["x"].sizes), folds, has_plot, np.ones_like(has_plot), seed
    ).of_site


def test_it_equals_fitting_and_scoring_by_hand(training):
    before = training.copy(deep=True)
    found = validate(training.rio.write_crs(32619), 3)
    xr.testing.assert_identical(training, before)
    assert found.rio.crs.to_epsg() == 32619

    held_out = (found["site_fold"] == 1).values
    fit = short_fit(training.isel(space=~held_out), **BRIEF)
    for name, expected in fit.score(training.isel(space=held_out)).items():
        np.testing.assert_allclose(found[f"fold_{name}"].sel(fold=1), expected)
    for name, expected in fit.predict(training.isel(space=held_out)).items():
        np.testing.assert_allclose(found[name][held_out], expected)

    pooled = found.sel(target="response_given_signal")
    assert pooled["n"] == training["agb"].count()
    assert pooled["rmspe"] == pytest.approx(np.sqrt(((found.agb - found.agb_mean) ** 2).mean()))
    assert pooled["crps"] == pytest.approx(np.average(pooled.fold_crps, weights=pooled.fold_n))


@pytest.mark.parametrize("process", PROCESSES)
def test_nothing_held_out_reaches_a_fit(training, process, monkeypatch):
    results, fit_cube = [], cross_validation.fit_cube

    def recording(*arguments):
        results.append(fit_cube(*arguments))
        return results[-1]

    monkeypatch.setattr(cross_validation, "fit_cube", recording)
    options = {"process": PROCESSES[process], "transform": "sqrt", "response_sd": "error"}
    first = validate(training, 2, **options)
    held_out = first["site_fold"] == 0
    changed = {name: training[name] * (1 + 2 * held_out) for name in ("agb", "signal", "error")}
    second = validate(training.assign(changed), 2, **options)

    xr.testing.assert_equal(first["site_fold"], second["site_fold"])
    assert results[0].fingerprint() == results[2].fingerprint()  # data, scales, knots and draws
    assert results[1].fingerprint() != results[3].fingerprint()
    without_lidar = (held_out & training["signal"].isnull().all("height")).values
    assert without_lidar.any()
    xr.testing.assert_equal(first["agb_mean"][without_lidar], second["agb_mean"][without_lidar])


@pytest.mark.parametrize("folds", [4, xlidar.SpatialBlocks(1.0, folds=4)])
def test_folds_depend_on_the_seed_and_not_on_the_order(training, folds):
    order = np.random.default_rng(0).permutation(30)
    found = folds_of(training, folds)
    np.testing.assert_array_equal(folds_of(training.isel(space=order), folds), found[order])
    assert (folds_of(training, folds, seed=1) != found).any()
    assert set(found[training["agb"].notnull()]) == {0, 1, 2, 3}


def test_random_folds_share_out_the_plots_and_keep_coincident_sites_together(training):
    assert np.bincount(folds_of(training, 4)[training["agb"].notnull()]).tolist() == [6] * 4
    twice = folds_of(xr.concat([training, training], "space"), 4)
    np.testing.assert_array_equal(twice[:30], twice[30:])


def test_a_block_is_never_split():
    ds = small_cube(200)
    found = folds_of(ds, xlidar.SpatialBlocks(1.0))
    block = ((ds["x"] - ds["x"].min()) // 1 + 10 * ((ds["y"] - ds["y"].min()) // 1)).values
    assert all(np.ptp(found[block == each]) == 0 for each in np.unique(block))


def test_groups_keep_their_labels_and_sites_without_one_stay_in(training):
    groups = np.array(["west", "east", None] * 10)
    ds = training.assign_coords(fold=("space", groups))
    found = validate(ds, "fold")
    assert found["fold"].values.tolist() == ["east", "west"]
    xr.testing.assert_equal(found["site_fold"].variable, ds["fold"].variable)
    has_data = ds["agb"].notnull() | ds["signal"].notnull().any("height")
    np.testing.assert_array_equal(found["agb_mean"].notnull(), has_data & ds["fold"].notnull())
    assert folds_of(ds, ds["fold"])[:2].tolist() == ["west", "east"]


def test_a_gridded_cube():
    grid = xr.Dataset(coords={"x": np.arange(6.0), "y": np.arange(4.0), "height": [0.0, 2.0, 5.0]})
    ds = xlidar.simulate(grid, TRUTH, height_knots=2, seed=0).transpose("height", "x", "y")
    found = validate(ds, xlidar.SpatialBlocks(2, folds=2))
    assert found["n"].values.tolist() == [96, 72, 24, 24]
    error = np.sqrt(((ds["agb"] - found["agb_mean"]) ** 2).mean())
    assert found["rmspe"].sel(target="response_given_signal") == pytest.approx(error.item())


@pytest.mark.parametrize(
    ("folds", "options", "message"),
    [
        (1, {}, "2 or more"),
        (2.5, {}, "folds must be a count"),
        (25, {}, "24 place.* too few for 25 folds"),
        (xlidar.SpatialBlocks(100), {}, "Use smaller blocks"),
        ("absent", {}, "no 'absent'"),
        ("same", {}, "1 group"),
        ("lopsided", {}, "Fold True cannot be held out.* needs at least 3"),
        (2, {"covariates": "soil"}, r"cannot be held out.* soil has \['peat'\]"),
        (2, {"knots": 3}, "not model options"),
    ],
)
def test_bad_folds_are_refused_before_any_fit(training, folds, options, message, monkeypatch):
    monkeypatch.delattr(cross_validation, "fit_cube")
    ds = training.assign(
        same=("space", np.ones(30)),
        lopsided=("space", np.arange(30) > 1),
        soil=("space", ["peat", "sand", *["clay", "sand"] * 14]),
    )
    with pytest.raises(xlidar.XlidarError, match=message):
        validate(ds, folds, **options)


@pytest.mark.parametrize("arguments", [(0,), (np.nan,), ("big",), (10, 1)])
def test_bad_blocks_are_refused(arguments):
    with pytest.raises(xlidar.XlidarError, match="must be"):
        xlidar.SpatialBlocks(*arguments)


def test_options_default_as_in_fit():
    own, of_fit = (
        inspect.signature(method).parameters
        for method in (xr.Dataset.lidarbhm.cross_validate, xr.Dataset.lidarbhm.fit)
    )
    for name in ("method", "draws", "tune", "chains", "seed", "progress"):
        assert own[name].default == of_fit[name].default
