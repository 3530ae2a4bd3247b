"""A further signal. The forests are synthetic."""

import numpy as np
import pytest
import xarray as xr
from factor_forests import quick_fit, stands, with_spectrum
from numpy.testing import assert_allclose

import xlidar
from xlidar.cube.further_signals import FurtherSignal
from xlidar.models.factors.spectra import given_components

BOTH = ["signal", "spectrum"]
pytestmark = pytest.mark.filterwarnings("ignore:.*unlike anything fitted")


@pytest.fixture(scope="module")
def forest():
    ds = with_spectrum(stands(500))
    return ds.isel(space=slice(120)), ds.isel(space=slice(120, None))


@pytest.fixture(scope="module")
def fit(forest):
    """A sixth of the plots lack the spectrum, and another sixth the LiDAR."""
    ds = forest[0].copy(deep=True)
    ds["spectrum"][:20], ds["signal"][20:40] = np.nan, np.nan
    return quick_fit(ds, signal=BOTH)


@pytest.fixture(scope="module")
def plain(forest):
    return quick_fit(forest[0])


def rmse(fit, held):
    return float(((fit.predict(held)["agb_mean"] - held["agb"]) ** 2).mean()) ** 0.5


def test_the_components_correct_the_scores_by_the_normal_conditional():
    rng = np.random.default_rng(0)
    mean, variance, gamma = (
        rng.normal(size=(2, 5)),
        rng.uniform(1, 2, (2, 5)),
        rng.normal(size=(4, 2)),
    )
    y = np.array([[0.3, -1.0], [np.nan, 2.0]])
    found, covariance = given_components(mean, variance, y, gamma)
    for place, seen in enumerate(~np.isnan(y)):
        rows, prior = np.hstack([gamma[1:].T, np.eye(2)])[seen], np.diag(variance[place])
        gain = prior @ rows.T @ np.linalg.inv(rows @ prior @ rows.T)
        assert_allclose(
            found[place],
            mean[place] + gain @ ((y[place] - gamma[0])[seen] - rows @ mean[place]),
            atol=1e-7,
        )
        assert_allclose(covariance[place], prior - gain @ rows @ prior, atol=1e-7)


@pytest.mark.parametrize(
    ("dropped", "most"), [([], 0.6), (["signal"], 0.6), (["spectrum"], 1.05), (BOTH, 1.1)], ids=str
)
def test_it_informs_where_it_is_seen_and_intervals_hold_anywhere(fit, plain, forest, dropped, most):
    held = forest[1].drop_vars(dropped)
    found, draws = fit.predict(held), fit.sample(held, draws=60, seed=0)["agb"]
    assert rmse(fit, held) < most * rmse(plain, held)
    assert (
        0.88
        < ((found["agb_lower"] < held["agb"]) & (held["agb"] < found["agb_upper"])).mean()
        < 0.995
    )
    assert (draws.std("draw") / found["agb_sd"]).mean() == pytest.approx(1, abs=0.05)


def test_alone_it_informs_the_profiles(fit, plain, forest):
    held = forest[1]
    found = [
        each.predict(held.drop_vars("signal"), signal=True)["signal_mean"] for each in (fit, plain)
    ]
    with_it, without = (((each - held["signal"]) @ held["height"]).std() for each in found)
    assert with_it < 0.5 * without  # in the mean height


def test_noise_does_no_harm_even_beside_a_real_signal(plain, forest):
    rng = np.random.default_rng(0)
    training, held = (
        ds.assign(noise=(("space", "channel"), rng.random((ds["x"].size, 200)))) for ds in forest
    )
    assert rmse(quick_fit(training, signal=["signal", "noise"]), held) < 1.02 * rmse(plain, held)
    assert rmse(quick_fit(training, signal=["signal", "noise", "spectrum"]), held) < 0.6 * rmse(
        plain, held
    )


def test_bands_may_have_gaps_and_any_order(fit, forest):
    held = forest[1].copy(deep=True)
    whole = fit.predict(held)
    assert_allclose(
        fit.predict(held.isel(band=slice(None, None, -1)))["agb_mean"], whole["agb_mean"]
    )
    held["spectrum"][:, ::4] = np.nan
    assert (abs(fit.predict(held)["agb_mean"] - whole["agb_mean"]) < whole["agb_sd"]).all()


def test_a_lazy_grid_from_a_saved_fit(fit, forest, tmp_path):
    grid, held = xlidar.grid((0, 0, 1000, 750), resolution=50), forest[1].isel(space=slice(300))
    for name in BOTH:
        grid[name] = ("y", "x", held[name].dims[1]), held[name].values.reshape(15, 20, -1)
    grid = grid.assign_coords(height=held["height"], band=held["band"])
    fit.save(tmp_path / "fit")
    found = xlidar.load(tmp_path / "fit").predict(grid.transpose("band", ...).chunk(7))
    points = fit.predict(grid.stack(space=("y", "x")).reset_index("space"))
    assert_allclose(found["agb_mean"].values.ravel(), points["agb_mean"], rtol=1e-5)
    total = fit.aggregate(grid.assign(everywhere=1), "everywhere", draws=100, seed=0)
    assert total["agb_mean"].item() == pytest.approx(points["agb_mean"].mean().item(), rel=0.01)
    xr.testing.assert_equal(
        fit.to_datatree()["observed_data"]["band"].variable, held["band"].variable
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit, ds: fit.predict(ds.isel(band=slice(1, None))), "fit's spectrum has 1 band"),
        (
            lambda fit, ds: fit.predict(ds.assign_coords(band=ds["band"] + 5)),
            "target's spectrum has 60",
        ),
        (lambda fit, ds: fit.predict(ds.rename(spectrum="image")), "named 'spectrum'"),
        (lambda fit, ds: quick_fit(ds, signal=["signal", "slope"]), "is a covariate"),
        (lambda fit, ds: quick_fit(ds, signal=BOTH[::-1]), "needs a dimension named height"),
        (lambda fit, ds: quick_fit(ds, signal=BOTH, model="joint"), "belongs to model='factors'"),
        (
            lambda fit, ds: quick_fit(ds.assign(spectrum=np.nan * ds["spectrum"]), signal=BOTH),
            "it is at 0",
        ),
        (
            lambda fit, ds: quick_fit(ds.assign(spectrum=0 * ds["spectrum"]), signal=BOTH),
            "constant",
        ),
    ],
)
def test_refusals(fit, forest, call, message):
    with pytest.raises(xlidar.XlidarError, match=message):
        call(fit, forest[0])


def test_other_units_are_refused(fit, forest):
    with pytest.raises(xlidar.XlidarError, match=r"spectrum at band 400.0 seems to be in other"):
        fit.predict(forest[1].assign(spectrum=1e4 * forest[1]["spectrum"]))


def test_bands_with_large_labels_are_told_apart(forest):
    ds = forest[0].assign_coords(band=20200601 + np.arange(60))
    sizes = {"space": ds.sizes["space"]}
    found = FurtherSignal.learn(ds, "spectrum", sizes).read(
        ds.isel(band=slice(None, None, -1)), sizes
    )
    assert_allclose(found, ds["spectrum"])


def test_declared_nodata_is_missing(fit, forest):
    held = forest[1].isel(space=slice(10))
    gapped = held["spectrum"].where(held["space"] % 2 == 0)
    filled = gapped.fillna(0).assign_attrs(_FillValue=0)
    found, expected = (fit.predict(held.assign(spectrum=each)) for each in (filled, gapped))
    xr.testing.assert_equal(found, expected)


def test_bands_that_were_not_fitted_are_not_novel(forest):
    ds = forest[0].isel(space=slice(50)).copy(deep=True)
    ds["spectrum"][:, :10], ds["spectrum"][:, -10:] = np.nan, 0.0
    found = quick_fit(ds, signal=BOTH, draws=4).predict(forest[1], support=True)
    assert (found["novelty"] > 1).mean() < 0.1


def test_a_signal_over_descending_heights_keeps_its_labels():
    ds = stands(30)
    ds = ds.assign(intensity=np.sin(ds["x"] * ds["height"])).isel(height=slice(None, None, -1))
    found = quick_fit(ds, signal=["signal", "intensity"], draws=4).to_datatree()["observed_data"]
    for name in ("signal", "intensity"):
        assert_allclose(found[name].mean("space"), ds[name].mean("space"))
