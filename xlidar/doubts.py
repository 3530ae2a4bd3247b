"""Input that looks wrong but may be right. It is refused, unless the user accepts it by name.

A check calls `doubt`. A public function with an option `accept` is decorated with `takes_accept`.
A Dask task does not see the call that made it, so it carries `accepted_now()` and works inside
`accepting`. Accepting never changes how data are read: a fact that does is an option of its own.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import xarray as xr

from xlidar.errors import InputError, Message, Option

Accept = str | Iterable[str]

ATTRIBUTE = "accepted"  # of a Dataset: names, separated by spaces

# What a user vouches for with each name, in the words of the report.
DOUBTS = {
    # Plots
    "row-names": "The first value of each row of the table is a row name.",
    "utm-zone": "The eastings are in the CRS that was given, whatever zone the table suggests.",
    "file-crs": "The plots are in the CRS that was given, whatever their file states.",
    "plot-codes": "Values such as 999 or -9 at the plots are measurements, not codes.",
    "heavy-plots": "Plots that are far heavier than the others, or than any forest, are right.",
    "distant-plots": "Plots that lie far from all the others are in their right place.",
    "repeated-plots": "Rows at one place are separate plots, not visits or species of one plot.",
    "tiny-plots": "The plots' areas are square metres, though they are very small.",
    "unmeasured-class": "Sites where nothing else was measured have a true class.",
    "class-names": "Classes that look like marks for missing values, or like each other, are real.",
    "class-numbers": "A covariate that looks like numbered classes is a quantity.",
    "log-transform": "The transform suits the plots that are near zero.",
    "proportional-strata": "Each stratum got plots in proportion to its area.",
    "independent-plots": "Plots that seem to lie in clusters were each sampled by themselves.",
    "blank-plots": "Plots with no response were missed by chance, and are like the others.",
    "fitted-holdout": "Plots that were fitted may be scored, though that flatters the fit.",
    "holdout-units": "The plots that are held out are in the units that were fitted.",
    # Places
    "degrees": "Coordinates that look like longitudes and latitudes are planar.",
    "distortion": "The CRS suits places that are far outside the region it was made for.",
    "spikes": "Long, thin spikes in the polygons are part of their outlines.",
    "nested-parts": "A part of a polygon that lies inside another part is land, and no hole.",
    "skipped-features": "Features of a vector file that cannot be read may be left out.",
    "distant-target": "The places to predict at do lie far from all the data.",
    "scattered-area": "The polygons do lie far apart, in a grid that is nearly all empty.",
    "fine-pixels": "Pixels far smaller than a plot are meant.",
    # Rasters
    "raster-codes": "Values of a raster that look like codes for missing data are measurements.",
    "raster-scale": "The scale factor that a raster states has not been applied yet.",
    "tiles-disagree": "Where raster tiles disagree, the first by name counts.",
    "canopy-heights": "A canopy raster holds heights above ground, in the unit that was taken.",
    "covariate-units": "The covariates and bands of the map are in the units that were fitted.",
    "covariate-gaps": "Ground that lacks a covariate may be left out of the totals.",
    "unseen-classes": "Most of the map may have classes that no fitted site has.",
    "imagery-units": "The imagery has one offset and scale in every tile, date and target.",
    "imagery-resolution": "The map's imagery may be averaged over other squares than the fit's.",
    "imagery-clouds": "The map's imagery has clear pixels, though a sample of it has none.",
    # LiDAR
    "surveys-disagree": "Point clouds that differ over the same ground belong to one survey.",
    "terrain-offset": "The terrain raster is right, though the returns lie above or below it.",
    "groundless": "Returns with no ground beneath them may be left out.",
    "unknown-classes": "Returns of classes that their producer defines are vegetation or ground.",
    "unfiltered": "Footprints that lack their quality flags are good.",
    "no-model-error": "Totals may leave out the error of the model that gave the shots' biomass.",
    "mixed-products": "Profiles from different products or versions are alike.",
    "upside-down": "Profiles that look upside down are the right way up.",
    "profile-totals": "Profiles whose totals are unlike the fitted ones are the same quantity.",
    "copied-profiles": "Profiles that are the same at two dates were measured at both.",
}

_ACCEPTED: ContextVar[frozenset[str]] = ContextVar("accepted", default=frozenset())
_Options = ParamSpec("_Options")
_Result = TypeVar("_Result")


def doubt(name: str, *finding: str | Option) -> None:
    """Refuse, unless `name` is accepted. `finding` says what is wrong, where, and the cure."""
    if name not in accepted_now():
        raise InputError(refusal(name, *finding))


def refusal(name: str, *finding: str | Option) -> Message:
    """The words in which `doubt` refuses."""
    assert name in DOUBTS, name
    return Message(*finding, " If all is as it should be, pass ", Option("accept", name), ".")


def accepted_now() -> frozenset[str]:
    """The names that the present call accepts."""
    return _ACCEPTED.get()


def accepted_in(attrs: Mapping[Any, Any]) -> list[str]:
    """The names that a result was made with."""
    return [name for name in str(attrs.get(ATTRIBUTE, "")).split() if name in DOUBTS]


def accepted_attribute(earlier: Mapping[Any, Any] | None = None) -> dict[str, str]:
    """What a result records: the present call's names, and any in some `earlier` attributes."""
    names = sorted(accepted_now().union(accepted_in(earlier or {})))
    return {ATTRIBUTE: " ".join(names)} if names else {}


@contextmanager
def accepting(accept: Accept | None, *inputs: Any) -> Iterator[None]:
    """Inside this context, also accept the names in `accept`, and the names that any Dataset among
    the `inputs` was made with."""
    names = set(_checked(accept))
    for each in inputs:
        if isinstance(each, xr.Dataset):
            names.update(accepted_in(each.attrs))
    token = _ACCEPTED.set(accepted_now() | names)
    try:
        yield
    finally:
        _ACCEPTED.reset(token)


def takes_accept(function: Callable[_Options, _Result]) -> Callable[_Options, _Result]:
    """Run a function under its keyword `accept`, and record the names in a Dataset it returns."""

    @wraps(function)
    def run(*args: _Options.args, **kwargs: _Options.kwargs) -> _Result:
        accept: Any = kwargs.get("accept")
        with accepting(accept, *args, *kwargs.values()):
            result: Any = function(*args, **kwargs)
            if isinstance(result, xr.Dataset) and accepted_now():
                result = result.assign_attrs(accepted_attribute(result.attrs))
        return result

    return run


def _checked(accept: Any) -> list[str]:
    """The user's `accept` as a list of names. An unknown name is refused."""
    if accept is None:
        return []
    is_several = isinstance(accept, Iterable) and not isinstance(accept, str)
    names = list(accept) if is_several else [accept]
    for name in names:
        if not isinstance(name, str) or name not in DOUBTS:
            known = ", ".join(DOUBTS)
            cause = f" takes the name that a refusal gave, not {name!r}. The names are {known}."
            raise InputError(Message(Option("accept"), cause))
    return names
