"""One plot, one profile or one option that would ruin a fit; and forests that only look so."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from synthetic_estate import fitted, profiles, said, stands, survey

import xlidar
from xlidar.cube.data_checks import check_data
from xlidar.cube.training import read_cube
from xlidar.errors import InputError, XlidarWarning


def check(cube, **options):
    check_data(cube, read_cube(cube, **options))


def plots_of(cube, **options):
    sites = read_cube(cube, **options).sites
    return np.sort(sites.response[sites.has_plot])


@pytest.mark.parametrize("code", [-9999, -999, -99999, -32768, 9999, 99999, 32767, 3.4e38])
def test_a_certain_code_is_a_plot_that_was_not_measured(code):
    cube = survey()
    cube["agb"][:2] = code
    with pytest.warns(XlidarWarning, match="agb has 2 value.* left out"):
        assert_allclose(plots_of(cube), np.sort(survey()["agb"][2:]))


@pytest.mark.parametrize("count", [1, 6])
@pytest.mark.parametrize("code", [999, 999.9, 888, -1, -7, -9, -99, -99.9])
def test_a_doubtful_code_is_refused_with_the_option_that_states_it(code, count):
    cube = survey()
    cube["agb"][3 : 3 + count] = code
    with pytest.raises(InputError, match=rf"plot_id 'P003'.*missing=\[{code}\].*'plot-codes'"):
        check(cube)


def test_a_code_among_heavier_plots_shows_by_its_repeats():
    cube = survey()
    cube["agb"] *= 6
    cube["agb"][0] = 999
    check(cube)
    cube["agb"][:4] = 999
    with pytest.raises(InputError, match="agb is 999 at"):
        check(cube)


def test_a_loss_is_no_code():
    cube = survey()
    cube["agb"] = (cube["agb"] - 130).round()
    cube["agb"][:3] = [-1, -9, -99]
    check(cube)


def test_codes_count_only_in_the_variables_that_are_fitted():
    cube = survey().assign(slope=("space", np.linspace(0, 40, 60)), error=("space", np.ones(60)))
    cube["slope"][5], cube["error"][6] = 999, 999
    check(cube)
    with pytest.raises(InputError, match="slope is 999 at plot_id 'P005'"):
        check(cube, covariates="slope")
    with pytest.raises(InputError, match="error is 999 at plot_id 'P006'"):
        check(cube, response_sd="error")
    cube["slope"][5] = -9999
    with pytest.raises(InputError, match="slope is missing"):
        fitted(cube, covariates="slope")


def test_a_covariate_may_lie_around_a_code():
    check(survey().assign(vv=("space", np.arange(-1029, -969))), covariates="vv")


@pytest.mark.parametrize(
    ("factor", "count", "lidar"),
    [(1000, 1, 1), (10, 1, 1), (1000, 1, np.nan), (1000, 10, 1), (1000, 27, 1), (10, 10, 1)],
)
def test_plots_in_other_units_are_refused_by_name(factor, count, lidar):
    cube = survey()
    cube["agb"][3 : 3 + count] *= factor
    cube["signal"][3] *= lidar
    with pytest.raises(InputError, match="out of all proportion at plot_id 'P003'"):
        check(cube)


def test_several_slips_of_a_decimal_point_in_biomass_without_units():
    cube = survey()
    cube["agb"] = cube["agb"].drop_attrs()
    cube["agb"][3:9] *= 10
    with pytest.raises(InputError, match="out of all proportion at plot_id 'P003'"):
        check(cube)


@pytest.mark.parametrize(("units", "factor"), [("Mg/ha", 3), ("kg/ha", 1000), (None, 1)])
def test_what_a_harvest_left_standing_is_no_slip_in_any_units(units, factor):
    cube = survey()
    cube["agb"] = (cube["agb"] * factor).drop_attrs()
    cube["agb"].attrs = {"units": units} if units else {}
    cube["agb"][:50] /= 30
    assert said(lambda: check(cube))[0] is None


def test_all_the_plots_in_kilograms():
    cube = survey()
    cube["agb"] *= 1000
    with pytest.raises(InputError, match="more than forests hold"):
        check(cube)
    cube["agb"].attrs["units"] = "kg/ha"
    check(cube)


def test_what_is_accepted_is_kept_with_the_fit_and_its_folds_are_not_checked_again(tmp_path):
    cube = survey()
    cube["agb"][3] *= 10
    quick = {"method": "laplace", "seed": 0, "progress": False}
    with pytest.raises(InputError, match="accept='heavy-plots'"):
        cube.lidarbhm.cross_validate(2, **quick)
    scores = said(lambda: cube.lidarbhm.cross_validate(2, accept="heavy-plots", **quick))[0]
    assert scores.attrs["accepted"] == "heavy-plots"
    fitted(cube, accept=["heavy-plots"]).save(tmp_path / "fit")
    assert xlidar.load(tmp_path / "fit").posterior.attrs["accepted"] == "heavy-plots"
    with pytest.raises(InputError, match="out of all proportion"):
        fitted(cube, accept="plot-codes")
    with pytest.raises(InputError, match=r"not 'heavy'. The names are"):
        fitted(cube, accept="heavy")


def test_a_giant_is_no_slip():
    cube = survey()
    cube["agb"][3], cube["signal"][3] = 1400, profiles(45) / profiles(45).sum()
    check(cube)


@pytest.mark.parametrize("cut", [1, 15, 48, 57])
@pytest.mark.parametrize("left", [0, 0.1, 2])
def test_a_harvest_that_the_lidar_saw_is_no_slip(cut, left):
    cube = survey()
    cube["agb"][:cut] = left * np.random.default_rng(0).uniform(0.5, 1.5, cut)
    cube["signal"][:cut] = np.eye(10)[0]
    check(cube)


@pytest.mark.parametrize("cut", [1, 15, 48])
def test_a_harvest_after_the_flight_is_fitted(cut):
    cube = survey()
    cube["agb"][:cut] = np.random.default_rng(0).uniform(0.5, 3, cut)
    assert said(lambda: check(cube))[0] is None


def test_a_plot_that_was_cut_before_the_flight_is_named_and_fitted():
    cube = survey()
    cube["agb"][:12], cube["signal"][:13] = np.linspace(1, 2, 12), np.eye(10)[0]
    with pytest.warns(XlidarWarning, match="plot_id 'P012' is far from that of plots with like"):
        check(cube)


@pytest.mark.parametrize("seed", range(5))
def test_one_species_has_a_long_tail(seed):
    cube, rng = survey(), np.random.default_rng(seed)
    cube["agb"] *= rng.beta(0.3, 2, 60) * (rng.random(60) < 0.6)
    assert said(lambda: check(cube))[0] is None


def moved(cube, rows, x, y):
    east, north = cube["x"].values.copy(), cube["y"].values.copy()
    east[rows], north[rows] = x, y
    return cube.assign_coords(x=("space", east), y=("space", north))


@pytest.mark.parametrize(
    ("rows", "x", "y"),
    [(3, 0, 0), (slice(3, 20), 0, 0), (3, 4_965_100, 528_100), (3, 628_100, 4_965_100)],
)
def test_a_plot_far_from_the_rest(rows, x, y):
    with pytest.raises(InputError, match=r"position of plot_id 'P003'.* km or more"):
        check(moved(survey(), rows, x, y))


def test_two_forests_far_apart_and_local_coordinates_pass():
    cube = survey()
    check(cube.assign_coords(x=cube["x"] + 300_000 * (np.arange(60) < 20)))
    local = cube.assign_coords(x=cube["x"] - cube["x"][0], y=cube["y"] - cube["y"][0])
    check(local.drop_vars("spatial_ref"))


def twice(**columns):
    """Each plot in two rows with different values."""
    cube = survey(30)
    cube = xr.concat([cube, cube.assign(agb=cube["agb"] * 0.8)], "space")
    return cube.assign({name: ("space", np.repeat(each, 30)) for name, each in columns.items()})


@pytest.mark.parametrize(
    ("cube", "message"),
    [
        (twice(year=[2015.0, 2020]), "one for each year: plot_id 'P000'.*time='year'"),
        (twice(year=[2015.0, 2020]).drop_vars("plot_id"), "one for each year"),
        (twice(INVYR=[2015, 2020], subplot=[1, 1]), "one for each INVYR"),
        (twice(date=["4/18/2013", "4/22/2018"]), "one for each date"),
        (
            twice(year=[2015, 2020]).pipe(
                lambda ds: moved(ds, slice(30), ds.x[:30] + 3, ds.y[:30])
            ),
            "one for each year",
        ),
        (twice(species=["oak", "pine"]), "one for each species"),
        (twice(species=["oak", "pine"]).drop_vars("plot_id"), "one for each species"),
        (twice(), "with different values"),
        (twice().rename(plot_id="PLT_CN"), "with different values"),
        (twice(Inventory=[1, 2]).drop_vars("plot_id"), "one for each Inventory"),
        (twice(sp=["oak", "fir"]).assign(id=("space", range(60))), "one for each sp"),
        (
            twice(sp=["oak", "fir"]).drop_vars("plot_id").assign(id=("space", range(60))),
            "one for each sp",
        ),
    ],
)
def test_a_row_for_each_visit_or_species_is_refused(cube, message):
    with pytest.raises(InputError, match=message):
        check(cube)


@pytest.mark.parametrize(
    "cube",
    [
        twice(subplot=[1, 2], species=["oak", "pine"]),
        twice().drop_vars("plot_id"),
        twice(date=["2020-06-01", "2020-06-02"]).assign(plot_id=("space", np.arange(60))),
        twice(year=[2015, 2020]).assign(agb=lambda ds: ds["agb"][np.arange(60) % 30]),
        twice(growth_per_year=[1.2, 3.4]).drop_vars("plot_id"),
    ],
    ids=["subplots", "unnamed subplots", "on two days", "one visit and two flights", "a rate"],
)
def test_subplots_may_share_a_position(cube):
    check(cube)


def plots_counted(cube):
    return len(fitted(cube).residuals()["space"])


@pytest.mark.parametrize("dropped", [[], ["plot_id"]])
def test_a_copy_of_a_row_is_no_further_plot(dropped):
    cube = survey(30).drop_vars(dropped)
    assert plots_counted(xr.concat([cube, cube], "space")) == 30


def test_subplots_with_equal_values_are_no_copies():
    cube = twice().drop_vars("plot_id")
    cube["agb"][30] = cube["agb"][0]
    assert plots_counted(cube) == 60
    cube["agb"][30:] = cube["agb"].values[:30]
    assert plots_counted(cube.assign(subplot=("space", np.repeat([1, 2], 30)))) == 60


@pytest.mark.parametrize("option", ["covariates", "response_sd"])
def test_a_plot_that_lacks_a_value_is_named(option):
    cube = survey().assign(other=("space", np.linspace(1, 9, 60)))
    cube["other"][7] = np.nan
    with pytest.raises(InputError, match=r"other is missing.*plot_id 'P007'"):
        check(cube, **{option: "other"})


def test_zeros_and_ones_made_by_comparing_nan():
    cube = survey(120)
    cube["agb"][:60] = np.nan
    cube["heavy"] = (cube["agb"] > 130).astype(int)
    with pytest.raises(InputError, match="heavy is 0 at all 60 sites where agb is NaN"):
        check(cube, response="heavy")
    check(cube.assign(heavy=cube["heavy"].where(cube["agb"].notnull())), response="heavy")


def test_visits_are_fitted_with_a_time_but_species_still_are_not():
    cube = twice(year=[2015.0, 2020])
    cube["signal"][30:] = np.nan
    check(cube, time="year")
    both = xr.concat([cube, cube.assign(agb=cube["agb"] / 2)], "space")
    with pytest.raises(InputError, match="one for each species"):
        check(both.assign(species=("space", np.repeat(["oak", "fir"], 60))), time="year")


@pytest.mark.parametrize("names", [["oak", "Oak", "fir"], ["oak", "NA", "fir"]])
def test_a_covariates_classes_are_spelled_in_one_way(names):
    with pytest.raises(InputError, match=r"kind has .*accept='class-names'"):
        check(survey().assign(kind=("space", names * 20)), covariates="kind")


def test_a_covariate_that_looks_like_classes_is_no_quantity():
    kind = ("space", [11.0, 41, 42] * 20, {"xlidar_like_classes": 1})
    with pytest.raises(InputError, match=r"classes=\['kind'\]"):
        check(survey().assign(kind=kind), covariates="kind")


def test_cleared_plots_are_no_slip_but_under_a_logarithm():
    cube = survey()
    cube["agb"][:15], cube["signal"][:15] = 0.1, np.eye(10)[0]
    fitted(cube, transform="power")
    with pytest.raises(InputError, match=r"15 plot.* near zero.*transform=\"power\""):
        fitted(cube, transform="log")
    fitted(survey(), transform="log")


def test_energy_above_the_bins_is_fitted_in_the_top_one():
    cube, low = survey(), survey().isel(height=slice(4))
    low["above_top"] = 1 - low["signal"].sum("height")
    whole = read_cube(cube).sites.signal
    expected = np.column_stack([whole[:, :3], whole[:, 3:].sum(axis=1)])
    assert_allclose(read_cube(low).sites.signal, expected, atol=1e-12)
    assert_allclose(low["signal"], cube["signal"][:, :4])


@pytest.mark.parametrize("count", [1, 30])
def test_profiles_in_percent_among_shares_are_converted(count):
    cube = survey()
    cube["signal"][:count] *= 100
    assert_allclose(read_cube(cube).sites.signal, read_cube(survey()).sites.signal)


def test_empty_profiles_among_shares_are_no_lidar_unless_their_plots_are_bare():
    cube = survey()
    cube["signal"][:20] = 0
    with pytest.warns(XlidarWarning, match=r"20 profile\(s\) of signal are all zero"):
        assert read_cube(cube).sites.has_profile.sum() == 40
    cube["agb"][:20] = 0
    bare = stands([16]).assign(signal=lambda ds: 0 * ds["signal"])
    assert fitted(cube).predict(bare)["agb_median"] < 10


def test_a_cube_that_is_upside_down():
    cube = stands(np.linspace(1, 9, 30)).assign(agb=("space", np.linspace(8, 72, 30)))
    with pytest.raises(InputError, match="upside down"):
        fitted(cube.assign_coords(height=cube["height"].values[::-1]))
