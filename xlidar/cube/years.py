"""Convert years and dates, however they are written, to years with a fraction, such as 2019.5.

That is the form in which a fit takes the dates of plots, flights and imagery. In may go numbers,
datetimes or text. A date that could be read in two ways, such as 02/07/2019, is refused unless the
others settle which.
"""

import re
from collections.abc import Hashable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xlidar.errors import InputError, Message, Option

YEARS = 1800, 2200  # between which a number is a calendar year
SEASON = 0.75  # years, within which two dates count as one visit

_SERIAL_DAYS = 30_000, 60_000  # how a spreadsheet stores the dates from 1982 to 2064
# Units that show a number to be no year.
_NOT_YEARS = re.compile(r"since|month|week|day|hour|minute|second|^[dhs]$", re.IGNORECASE)
_TIME_OF_DAY = r"[ T]+\d\d?:\d\d.*$"
# Ways to write a date, with its parts between spaces. All those of one group are tried together.
_LAYOUTS = [
    ["%Y %m %d"],
    ["%m %d %Y", "%d %m %Y"],
    ["%m %d %y", "%d %m %y", "%y %m %d"],
    ["%d %b %Y"],
    ["%d %B %Y"],
    ["%b %d %Y"],
    ["%B %d %Y"],
    ["%d %b %y"],
]


def as_years(variable: xr.Variable, name: Hashable) -> xr.Variable:
    """Convert a variable to years. Numbers are years already, unless they are dates like 20150720.

    `name` is for messages.
    """
    units = str(variable.attrs.get("units", "no units"))
    kind = variable.dtype.kind
    if kind not in "fiuMOUT" or (kind != "M" and _NOT_YEARS.search(units)):
        raise _no_dates(name, f"it is {variable.dtype}, in {units}")
    if kind in "fiu" and not (variable > YEARS[1]).any():
        return xr.Variable(variable.dims, variable.data)
    is_pandas = variable.ndim == 1 and not variable.chunks  # whose own types may hold a time zone
    values = pd.Series(variable.data if is_pandas else variable.values.ravel())
    if kind != "M":
        values = values.astype(object).replace("", None)
        if (numbers := _as_numbers(values)) is not None:
            if not (numbers > YEARS[1]).any():
                return xr.Variable(variable.dims, numbers.reshape(variable.shape))
            _check_eight_digits(numbers[~np.isnan(numbers)], name)
            values = pd.Series(numbers).map("{:.10g}".format, na_action="ignore")
    days = (_as_dates(values, name) - pd.Timestamp("1970", tz="UTC")) / pd.Timedelta(days=1)
    years = 1970 + days.to_numpy(float) / 365.2425
    return xr.Variable(variable.dims, years.reshape(variable.shape))


def _as_numbers(values: pd.Series) -> np.ndarray | None:
    """Return the values as floats, or None if some are not numbers."""
    with suppress(TypeError, ValueError):
        return values.to_numpy(float, na_value=np.nan)
    return None


def _check_eight_digits(numbers: np.ndarray, name: Hashable) -> None:
    """Refuse numbers that are not all years, and are plainly no dates such as 20150720 either."""
    typical = np.median(numbers)
    if typical <= YEARS[1]:
        raise _no_dates(name, f"it has {numbers.max():.10g} among its years")
    if _SERIAL_DAYS[0] <= typical <= _SERIAL_DAYS[1]:
        cure = "If a spreadsheet counted those days, format the column as dates and save it again"
        raise _no_dates(name, f"it has numbers such as {numbers[0]:.10g}. {cure}")


def _as_dates(values: pd.Series, name: Hashable) -> pd.Series:
    """Parse dates.

    One layout must suit them all, and if several do, they must give the same dates.
    """
    with suppress(TypeError, ValueError):
        dates = pd.to_datetime(values, utc=True, format="ISO8601")
        if dates.dt.year.dropna().between(*YEARS).all():
            return dates
    text = values.dropna().astype(str).str.strip().str.replace(_TIME_OF_DAY, "", regex=True)
    parts = text.str.replace(r"[-/., ]+", " ", regex=True)
    is_dotted = text.str.contains(".", regex=False).all()  # no country puts the month first then
    first_unread = 0  # the row that stops the layout which gets farthest, for the message
    for layouts in _LAYOUTS:
        readings = {}
        for layout in layouts:
            dates = pd.to_datetime(parts, utc=True, format=layout, errors="coerce")
            if not dates.notna().all():
                first_unread = max(first_unread, int(dates.isna().argmax()))
            elif not (is_dotted and layout.startswith("%m")):
                readings[layout] = dates
        if readings:
            return _agreed(readings, text, name).reindex(values.index)
    raise _no_dates(name, f"it has {text.iloc[first_unread]!r:.40}")


def _agreed(readings: dict[str, pd.Series], text: pd.Series, name: Hashable) -> pd.Series:
    """Return the dates if the `readings` by different layouts agree, and refuse them otherwise."""
    first, *others = readings.values()
    for other in others:
        if (differs := first != other).any():
            example = text[differs].iloc[0]
            separator = re.findall(r"\D", example)[0]
            formats = [Option("date_format", each.replace(" ", separator)) for each in readings]
            raise InputError(
                Message(
                    f"{name} has dates such as {example!r}, whose day and month could be either "
                    "way round. Write them as 2019-07-02, or read the plots with ",
                    Message.joined(" or ", formats),
                    " to say which.",
                )
            )
    return first


def _no_dates(name: Any, cause: str) -> InputError:
    return InputError(
        f"{name} must hold years, such as 2019.5, or dates that are all written alike, such as "
        f"2019-07-02: {cause}."
    )
