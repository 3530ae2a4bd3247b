"""What is checked of a cube before it is fitted: what would ruin the fit, and what limits it."""

import unicodedata
from itertools import combinations

import numpy as np
import xarray as xr

from xlidar.cube.bins import is_from_a_reader
from xlidar.cube.heavy_plots import check_heavy_plots
from xlidar.cube.plot_checks import GivenPlots, check_codes, check_plots
from xlidar.cube.plot_tables import name_plots
from xlidar.cube.schema import Covariate
from xlidar.cube.training import Cube
from xlidar.cube.variables import LIKE_CLASSES
from xlidar.cube.years import SEASON
from xlidar.doubts import doubt
from xlidar.errors import Message, Option
from xlidar.geo.crs import metres_per_unit
from xlidar.models.contract import Model
from xlidar.models.sites import FEWEST_IN_COMMON, is_energy
from xlidar.models.transforms import Identity
from xlidar.sentinels import IN_CUBES
from xlidar.workers import warn_later

_CHANCE = 1e-6  # of a coincidence
_NO_CLASS = {"nan", "na", "n/a", "<na>", "null", "nodata", *map(str, IN_CUBES)}


def check_data(ds: xr.Dataset, cube: Cube) -> None:
    """Refuse what is in real doubt. `cube` was read from `ds`."""
    _check_planar(cube)
    plots, at_plots = _plots_of(cube), cube.sites[cube.sites.has_plot]
    check_plots(plots)
    _check_right_way_up(ds, cube)
    for part, own in zip(cube.parts(), at_plots.by_response(), strict=True):
        name = part.schema.response
        if part.schema.categories:
            _check_class_names(ds, name, part.schema.categories)
        else:
            check_heavy_plots(plots, name, at_plots.signal, cube.heights)
        if part.schema.categories or _is_zero_or_one(part):
            _check_class_of_the_unmeasured(part)
        if part.schema.response_sd is not None:
            check_codes(plots, part.schema.response_sd, own.response_sd)
    for covariate in cube.schema.covariates:
        if covariate.levels is not None:
            _check_class_names(ds, covariate.name, covariate.levels)
        elif covariate.name != cube.schema.time:
            column = at_plots.design[:, cube.schema.terms.index(covariate.name)]
            _check_quantity(ds, covariate, plots, column)
    _check_profiles_differ(cube)


def check_model(cube: Cube, model: Model) -> None:
    """Refuse a transform that would inflate the totals, and say what the data cannot show."""
    found = []
    for part, (own, _) in zip(cube.parts(), model.parts(), strict=True):
        if not part.schema.categories:
            _check_transform(part, own.link)
            found.append(_two_valued(part))
        found.append(_one_season(part))
    found.append(_never_together(cube))
    if message := Message.joined("\n", filter(None, found)):
        warn_later(message)


def _plots_of(cube: Cube) -> GivenPlots:
    schema, sites = cube.schema, cube.sites[cube.sites.has_plot]
    each = zip(schema.outcomes, sites.by_response(), strict=True)
    values = {outcome.name: own.response for outcome, own in each if not outcome.categories}
    units = {name: schema.units_of(name) for name in values}
    years = None if schema.time is None else sites.time
    xy = sites.xy * metres_per_unit(schema.crs) if schema.is_located else None
    return GivenPlots(cube.plots, xy, values, units, years)


def _check_planar(cube: Cube) -> None:
    """Local coordinates start near zero. Degrees span little beside their size."""
    xy = cube.sites.xy
    in_range, span = (np.abs(xy) <= (360, 90)).all(), np.ptp(xy, axis=0).max()
    if (
        cube.schema.is_located
        and cube.schema.crs is None
        and in_range
        and 0 < span < 0.15 * np.abs(xy).max()
    ):
        doubt(
            "degrees",
            "x and y have no CRS and look like degrees of longitude and latitude. If they are, "
            "say so with ds.rio.write_crs(4326), and project them with ds.lidarbhm.to_crs.",
        )


def _check_right_way_up(ds: xr.Dataset, cube: Cube) -> None:
    """Energy thins out towards the top of the bins, not towards the ground."""
    signal = cube.sites.signal[cube.sites.has_profile]
    if not len(signal):
        return
    if is_from_a_reader(ds["height"]) or not is_energy(signal) or np.isnan(signal[:, 0]).all():
        return
    totals = np.nansum(signal, axis=0)
    lowest = totals[: len(totals) // 5]
    is_top_heavy = len(lowest) and totals.argmax() == len(totals) - 1
    if is_top_heavy and np.abs(lowest).sum() <= 0.01 * totals.sum():
        doubt(
            "upside-down",
            f"{cube.schema.signal} has most energy in its top bin and next to none near the "
            "ground. If it is upside down, use ds.assign_coords(height=ds.height.values[::-1]).",
        )


def _check_class_names(ds: xr.Dataset, name: str, classes: tuple) -> None:
    """Refuse marks of a missing value, and other spellings of one class."""
    flags = ds[name].attrs.get("flag_values")
    plain = (unicodedata.normalize("NFKC", str(each)) for each in classes)
    spellings = [each.strip().casefold().rstrip(".") for each in plain]
    suspects = [
        each
        for each, spelling in zip(classes, spellings, strict=True)
        if spelling in _NO_CLASS
        or spellings.count(spelling) > 1
        or (flags is not None and not isinstance(each, str) and each not in np.ravel(flags))
    ]
    if suspects:
        doubt(
            "class-names",
            f"{name} has {suspects}, and each would be fitted as a class. Spell a class in one "
            "way, and leave a value that is missing empty or NaN.",
        )


def _check_class_of_the_unmeasured(cube: Cube) -> None:
    """Comparing NaN with a limit gives a class too, so that every site seems to be a plot."""
    if not cube.sites.has_plot.all():
        return
    codes, name = cube.sites.response, cube.schema.response
    classes = cube.schema.categories or (0, 1)
    as_labels = ".astype(object)" if cube.schema.categories else ""
    for source, values in cube.plots.select_dtypes("floating").items():
        unmeasured = values.isna().to_numpy()
        if len(own := np.unique(codes[unmeasured])) != 1 or unmeasured.all():
            continue
        if 0 < np.mean(codes[~unmeasured] == own) < _CHANCE ** (1 / unmeasured.sum()):
            doubt(
                "unmeasured-class",
                f"{name} is {classes[int(own[0])]!r} at all {unmeasured.sum():,} "
                f"sites where {source} is NaN, as comparing NaN with a limit would make it. If "
                f"those are no plots, use ds[{name!r}]{as_labels}"
                f".where(ds[{source!r}].notnull()).",
            )


def _check_quantity(
    ds: xr.Dataset, covariate: Covariate, plots: GivenPlots, values: np.ndarray
) -> None:
    """A covariate that is fitted as a number. A raster's codes were judged when it was read."""
    name = covariate.name
    if covariate.source is None:
        check_codes(plots, name, values)
    if ds[covariate.band.variable if covariate.band else name].attrs.get(LIKE_CLASSES):
        doubt(
            "class-numbers",
            f"The covariate {name} has a few whole numbers in patches, like classes, but would be "
            "fitted as a quantity. If it is classes, read its raster with ",
            Option("classes", [name]),
            " as well.",
        )


def _check_profiles_differ(cube: Cube) -> None:
    """Bare ground may have the same profile at two dates, but most of a forest does not."""
    if not (cube.sites.is_dated and cube.schema.signal):
        return
    sites = cube.sites[cube.sites.has_profile]
    sites = sites[np.lexsort([sites.time, *sites.xy.T])]
    again = (sites.xy[1:] == sites.xy[:-1]).all(axis=1) & (np.diff(sites.time) != 0)
    later = 1 + np.flatnonzero(again)
    copies = np.isclose(sites.signal[later], sites.signal[later - 1], equal_nan=True).all(axis=1)
    varied = (sites.signal[later] > 0).sum(axis=1) > 1  # one full bin is easily met twice
    if (copies & varied).sum() > len(copies) / 2:
        doubt(
            "copied-profiles",
            f"{copies.sum():,} profile(s) are repeated exactly at another {cube.schema.time}, "
            f"which says that the canopy has not changed. Give {cube.schema.signal} at the date "
            "of its flight only, and NaN at the others.",
        )


def _check_transform(cube: Cube, link: Identity) -> None:
    """A normal distribution on the transformed scale should give back the plots' mean."""
    response = cube.sites.response[cube.sites.has_plot]
    tiny = np.flatnonzero(response < 0.02 * response.mean())
    if not len(tiny) or response.min() < 0 or link.name != "log":
        return
    values = link.forward(response)
    implied = link.moments(values.mean(keepdims=True), values.var(keepdims=True))[0][0]
    skewness = np.mean((values - values.mean()) ** 3) / values.std() ** 3
    if implied >= (1.2 if skewness < -1 else 2) * response.mean():
        tiny = tiny[np.argsort(response[tiny], kind="stable")]
        doubt(
            "log-transform",
            f"transform={link.name!r} makes outliers of the {len(tiny)} plot(s) near zero "
            f"({name_plots(cube.plots, tiny)}), which can inflate means and totals up to "
            f'{implied / response.mean():,.1f} times. Use transform="power", which takes zeros.',
        )


def _one_season(cube: Cube) -> str | None:
    if cube.schema.time is None or np.ptp(cube.sites.time[cube.sites.has_plot]) > SEASON:
        return None
    subject = "LiDAR means" if cube.schema.signal else "covariates mean"
    return (
        f"The plots all have one {cube.schema.time} for {cube.schema.response}, to within a "
        f"season, so none checks that the {subject} the same at other dates. Intervals of change "
        "allow for a little drift, by the prior alone."
    )


def _never_together(cube: Cube) -> str | None:
    numbers = [part for part in cube.parts() if not part.schema.categories]
    for first, second in combinations(numbers, 2):
        if (count := (first.sites.has_plot & second.sites.has_plot).sum()) < FEWEST_IN_COMMON:
            return (
                f"Only {count} plot(s) have both {first.schema.response} and "
                f"{second.schema.response}, too few to learn how their errors go together. Each is "
                "mapped rightly, but the intervals of their sums and ratios are not to be trusted."
            )
    return None


def _is_zero_or_one(cube: Cube) -> bool:
    return bool(np.isin(cube.sites.response[cube.sites.has_plot], (0, 1)).all())


def _two_valued(cube: Cube) -> str | None:
    if not _is_zero_or_one(cube):
        return None
    return Message(
        f"{cube.schema.response} is only ever 0 or 1, but is fitted as a number. For two "
        "classes, fit with ",
        Option("model", "factors"),
        " and give it as booleans, text or a categorical.",
    )
