"""Choose which image each place takes, when there is imagery of several dates.

Each point or pixel of the Dataset has a date in its variable `time`, and takes the image that is
nearest in time. Dates are compared as years with a fraction. A bare year, such as 2021, stands for
its middle. A grid with a single date records the years that its image serves, so that a fit can
refuse to predict there if the date is changed afterwards.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from xlidar.cube.dates import as_year, at_mid_year
from xlidar.cube.imagery.arrays import date_dim, days_along
from xlidar.cube.imagery.placing import NO_IMAGE
from xlidar.cube.variables import find
from xlidar.cube.years import YEARS, as_years
from xlidar.errors import InputError, Message, Option, warn

# The attribute of a grid's imagery with the first and last year that its image serves.
SERVES = "xlidar_years"

_FAR = 2.0  # years before the first image or after the last, from which the user is warned


def by_date(source: Any, time: str | None) -> dict[str, Any]:
    """Map each date, as the user wrote it, to its imagery, from the earliest.

    Undated imagery has "".
    """
    is_array = isinstance(source, xr.DataArray | xr.Dataset)
    if time is not None and is_array and (dim := date_dim(source)) is not None:
        days = np.array(days_along(source, dim))
        source = {str(day): source.isel({dim: days == day}) for day in np.unique(days)}
    is_dated = isinstance(source, Mapping) and not isinstance(source, xr.Dataset)
    if not is_dated and time is None:
        return {"": source}
    if not is_dated or not source:
        need = " needs imagery of known dates, such as {2020: first, 2023: second}."
        raise InputError(Message(Option("time", time), need))
    years = {date: as_year(date) for date in source}
    if time is None:
        need = "Imagery of several dates needs the name of the places' own dates, as in "
        raise InputError(Message(need, Option("time", "year"), "."))
    if len(set(years.values())) < len(years):
        raise InputError(f"Two of the imagery's dates are the same: {[*map(str, source)]}.")
    return {str(date): source[date] for date in sorted(source, key=years.__getitem__)}


def nearest_images(ds: xr.Dataset, time: str | None, dates: list[str]) -> xr.Variable:
    """Return the index of the nearest image to each of the Dataset's dates, or `NO_IMAGE` for NaN.

    Of two images that are equally near, the earlier counts.
    """
    if time is None:
        return xr.Variable((), np.int16(0))
    image_years = at_mid_year(np.array([*map(as_year, dates)]))
    hint = f"Each place needs a date to take its image by, as in ds.assign_coords({time}=2020)."
    given = as_years(find(ds, time, hint), time)
    years = at_mid_year(given.to_numpy().astype(float))
    known = years[~np.isnan(years)]
    if not known.size or known.min() < YEARS[0]:
        problem = (
            f"has {known.min() // 1:g}, which is no calendar year" if known.size else "is empty"
        )
        raise InputError(f"{time} {problem}. {hint}")
    if (gap := max(image_years[0] - known.min(), known.max() - image_years[-1])) > _FAR:
        warn(
            f"Some places' {time} is {gap:.1f} years from the nearest image; the images are of "
            f"{', '.join(dates)}. What changed in between is not seen."
        )
    image_index = np.searchsorted(_switch_years(dates), years)
    return xr.Variable(
        given.dims, np.where(np.isnan(years), NO_IMAGE, image_index).astype(np.int16)
    )


def years_served(dates: list[str], number: int) -> list[float]:
    """Return the first and the last year for which image `number` is the nearest."""
    return [
        float(each) for each in [YEARS[0], *_switch_years(dates), YEARS[1]][number : number + 2]
    ]


def check_not_redated(ds: xr.Dataset, name: str, time: str | None) -> None:
    """Refuse a grid that got another date after its image was chosen, and would show no change."""
    served = ds.variables[name].attrs.get(SERVES)
    if served is None or time not in ds.variables or ds.variables[time].ndim:
        return
    year = float(as_years(ds.variables[time], time))
    if not served[0] <= at_mid_year(np.array(year)) <= served[1]:
        raise InputError(
            f"The target's {time} is {year:g}, but its {name} was chosen for another date. Give "
            f"the grid its {time} first, and then call with_imagery."
        )


def _switch_years(dates: list[str]) -> np.ndarray:
    """The years halfway between each image and the next."""
    image_years = at_mid_year(np.array([*map(as_year, dates)]))
    return (image_years[:-1] + image_years[1:]) / 2
