"""Dates as people write them, and which flight a dated plot belongs to."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from synthetic_estate import said, stands

import xlidar
from xlidar.cube.years import as_years
from xlidar.errors import InputError

APRIL_18, JULY_2 = 2013 + 107 / 365, 2015.5


def years(values):
    return as_years(xr.Variable("space", np.array(values)), "date").values


@pytest.mark.parametrize(
    "written",
    [
        ["2013-04-18", "2015-07-02"],
        ["2013/4/18", "2015/7/2"],
        ["4/18/2013", "7/2/2015"],
        ["18/04/2013", "02/07/2015"],
        ["18.4.2013", "2.7.2015"],
        ["4/18/13", "7/2/15"],
        ["4/18/2013 9:30 AM", "7/2/2015 14:00"],
        ["18-Apr-2013", "2-Jul-2015"],
        ["18-Apr-13", "2-Jul-15"],
        ["April 18, 2013", "July 2, 2015"],
        ["20130418", "20150702"],
        [20130418, 20150702],
        [20130418.0, 20150702.0],
    ],
)
def test_a_date_is_read_however_it_is_written(written):
    assert_allclose(years(written), [APRIL_18, JULY_2], atol=0.005)


def test_years_stay_and_so_do_gaps():
    assert_allclose(years(["2015", "", "2019.5"]), [2015, np.nan, 2019.5])
    assert_allclose(years([20150702, np.nan]), [JULY_2, np.nan], atol=0.005)
    assert_allclose(years(["", "7/2/2015", "4/18/2013"]), [np.nan, JULY_2, APRIL_18], atol=0.005)
    assert_allclose(years(["2.7.2015"]), [JULY_2], atol=0.005)


@pytest.mark.parametrize(
    ("written", "message"),
    [
        (["4/5/2013", "7/2/2015"], "'4/5/2013'.*date_format='%m/%d/%Y' or date_format='%d/%m/%Y'"),
        (["18/4/13", "20/7/15"], "date_format='%d/%m/%y' or date_format='%y/%m/%d'"),
        (["4/18/2013", "18/4/2013"], "written alike.*'18/4/2013'"),
        ([41382, 41747], "41382. If a spreadsheet"),  # days, as a spreadsheet counts them
        ([20151340], "'20151340'"),
    ],
)
def test_a_date_in_doubt_is_refused(written, message):
    with pytest.raises(InputError, match=message):
        years(written)


def paired(plots, flights):
    """The dates that plots at one place take, in the order of the plots."""
    flight = stands([16]).drop_vars("elevation")
    visits = flight.drop_dims("height").isel(space=[0] * len(plots))
    visits = visits.assign(agb=("space", np.arange(len(plots))), year=("space", plots))
    dated = dict.fromkeys(flights, flight)
    cube = said(lambda: xlidar.combine(visits, dated, tolerance=0, time="year"))[0]
    return cube.dropna("space", subset=["agb"]).sortby("agb")["year"].values


@pytest.mark.parametrize(
    ("plots", "flights", "expected"),
    [
        ([2020, 2021], ["2020-08-20", "2021-08-20"], [2020.63, 2021.63]),
        ([2020, 2021], [20200820, 20210820], [2020.63, 2021.63]),
        (["2020-11-01", "2021-02-01"], [2020, 2021], [2020, 2021]),
        ([2010, 2019], ["2020-08-20"], [2010.5, 2020.63]),
        ([2010, 2019], [2020], [2010, 2020]),
    ],
)
def test_a_bare_year_means_that_year(plots, flights, expected):
    assert_allclose(paired(plots, flights), expected, atol=0.01)


def test_a_bare_year_with_two_flights_is_refused():
    with pytest.raises(InputError, match="2020, and that year has several flights"):
        paired([2020], ["2020-03-01", "2020-10-01"])
