"""One synthetic fit with two numbers, classes, two dates and a spectrum, for pages and figures."""

from functools import cache

import numpy as np
import xarray as xr
from factor_forests import quick_fit, two_dates, with_classes, with_more_responses, with_spectrum

import xlidar

CLASSES = ["$x^$", "<b>old", "_young"]  # sorted; each means something to HTML or to Matplotlib


@cache
def survey():
    """Forty places to fit and ten to hold out, each at both dates."""
    ds = with_classes(with_more_responses(xr.concat(two_dates(50), "space")))
    names = dict(zip(["mature", "old", "young"], CLASSES, strict=True))
    ds["stage"] = "space", np.array([names[each] for each in ds["stage"].values], object)
    ds, held = with_spectrum(ds, 8), np.arange(100) % 50 >= 40
    return ds.isel(space=~held), ds.isel(space=held)


@cache
def fit():
    options = {"response": ["agb", "volume", "stage"], "signal": ["signal", "spectrum"]}
    return quick_fit(survey()[0], time="year", draws=20, **options)


def grid(year):
    """Its zone "cut" was cleared between the dates."""
    pixels = xlidar.grid((0, 0, 1000, 1000), resolution=100)
    return pixels.assign(zone=xr.where(pixels["x"] < 100, "cut", "kept"), year=year)
