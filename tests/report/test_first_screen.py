"""What the page opens with: the number, its cross-check, and what the map's own test found."""

import re

import numpy as np
import pytest

import xlidar


@pytest.fixture(scope="module")
def strip(grid):
    """The grid, with LiDAR on its western quarter."""
    return grid.assign(signal=grid["signal"].where(grid["x"] < grid["x"].quantile(0.25)))


@pytest.fixture(scope="module")
def validation(fit, strip):
    return fit.validate(strip, seed=0, progress=False)


@pytest.fixture(scope="module")
def halves(fit, strip, stands):
    return fit.aggregate(strip, stands[:2], draws=50, seed=0)


def with_areas(validation, coverage, too_narrow):
    columns = {"area_coverage": coverage, "areas": [40, 12], "too_narrow": too_narrow}
    columns = {name: ("hectares", values) for name, values in columns.items()}
    return validation.drop_dims("hectares").assign(columns).assign_coords(hectares=[0.25, 4.0])


def errors_in(page):
    rows = re.findall(r"With(?:out)? LiDAR \| ([\d.]+)% \| ±([\d.]+) Mg/ha", page["trust"])
    return np.array(rows, float).T


def test_it_shows_the_error_with_lidar_and_without(fit, halves, validation, read):
    page = read(fit, areas=halves, validation=validation)
    shares, errors = errors_in(page)
    np.testing.assert_allclose(shares, [25, 75], atol=1)
    np.testing.assert_allclose(errors, validation["map_rmspe"], rtol=0.05)
    assert "LiDAR covers 25% of the area" in page["trust"]
    assert "leave-one-plot-out" not in page["validation"]


def test_unasked_it_tests_the_map_and_weighs_its_own_share_of_lidar(fit, halves, read):
    page = read(fit, areas=halves, validation=None)
    shares, errors = errors_in(page)
    np.testing.assert_allclose(shares, [25, 75], atol=1)
    whole = float(re.search(r"\(RMSE\) is ([\d.]+)", page["validation"])[1])
    assert whole == pytest.approx(np.sqrt(shares @ errors**2 / 100), rel=0.05)


def test_a_map_without_skill_says_so(fit, halves, validation, read):
    for r2, words in [(-0.02, "hardly better than the plots' average"), (0.6, "explains 60%")]:
        changed = validation.assign(map_r2=("ground", [0.73, r2]))
        text = read(fit, areas=halves, validation=changed)["trust"]
        assert re.search(f"Without LiDAR, the map (is )?{words}", text)


def test_intervals_that_are_too_narrow_come_first(fit, halves, validation, read):
    validation = validation.assign(coverage=("check", [0.95, 0.95]))

    def page(coverage, too_narrow):
        return read(fit, areas=halves, validation=with_areas(validation, coverage, too_narrow))

    failed = page([0.9, 0.5], [False, True])["total"]
    assert failed.startswith("The intervals in this report are too narrow.")
    assert "about 4 ha, with their LiDAR hidden, held only 50% of the time" in failed
    passed = page([0.96, 0.92], [False, False])
    assert "too narrow" not in passed["total"]
    assert re.search("0.25 to 4 ha .* held 92% to 96% of the time", passed["trust"])
    unknown = page([np.nan, np.nan], [False, False])
    assert "for the whole area are untested" in unknown["trust"]
    assert unknown["validation"].count("too few to tell") == 2

    at_plots = validation.assign(coverage=("check", [0.6, 0.95]))
    at_plots = with_areas(at_plots, [np.nan, np.nan], [False, False])
    assert "single plots held only 60%" in read(fit, validation=at_plots)["total"]


def test_a_design_based_total_stands_beside_the_models_stands(fit, grid, stands, areas, read):
    with pytest.warns(xlidar.XlidarWarning, match="no estimate"):
        designed = fit.aggregate(grid, stands, estimator="plots")
    page = read(fit, areas=areas, by_design=designed)
    total = re.search(r"design-based estimate ([\d,]+) Mg", page["total"])[1]
    expected = 36 * fit.residuals()["observed"].mean().item()
    assert float(total.replace(",", "")) == pytest.approx(expected, rel=0.012)
    assert "no estimate" not in (page["areas"] + page["warnings"]).lower()
    assert "disagrees" not in page["trust"]

    higher = designed.assign({name: 2 * each for name, each in designed.items() if "agb_" in name})
    assert "cross-check disagrees" in read(fit, areas=areas, by_design=higher)["trust"]
    with pytest.raises(xlidar.XlidarError, match="not for the same ground"):
        read(fit, areas=areas, by_design=designed.isel(area=[0]))
    with pytest.raises(xlidar.XlidarError, match="differ in their interval"):
        read(fit, areas=areas, by_design=designed.assign_attrs(interval=0.9))


def test_the_test_of_another_fit_is_refused(fit, validation, read):
    with pytest.raises(xlidar.XlidarError, match="another fit"):
        read(fit, validation=validation.assign_attrs(xlidar_fit="0"))
