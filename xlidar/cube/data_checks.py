"""Check a cube before it is fitted, for slips that would ruin the fit and for limits of the data.

A cube is an xarray Dataset of sites, which are points with a field plot, a LiDAR profile or both.
In go the user's Dataset and the `Cube` of arrays that `training.py` read from it. `check_data`
refuses likely slips, such as coordinates in degrees or profiles that are upside down. `check_model`
runs once the model is built, and mostly warns. `doubt` raises an error that the user can override
with `accept=`. `cube.parts()` gives a cube for each response.
"""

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

_CHANCE = 1e-6  # a pattern that is less probable than this is taken to be no coincidence
# Ways of writing a missing value, which would be fitted as a class.
_NO_CLASS = {"nan", "na", "n/a", "<na>", "null", "nodata", *map(str, IN_CUBES)}


def check_data(ds: xr.Dataset, cube: Cube) -> None:
    """Refuse data that are probably wrong. `cube` was read from `ds`."""
    _check_planar(cube)
    plots = _plots_of(cube)
    plot_sites = cube.sites[cube.sites.has_plot]
    check_plots(plots)
    _check_right_way_up(ds, cube)
    for part, response_sites in zip(cube.parts(), plot_sites.by_response(), strict=True):
        name = part.schema.response
        if part.schema.categories:
            _check_class_names(ds, name, part.schema.categories)
        else:
            check_heavy_plots(plots, name, plot_sites.signal, cube.heights)
        if part.schema.categories or _is_zero_or_one(part):
            _check_class_of_the_unmeasured(part)
        if part.schema.response_sd is not None:
            check_codes(plots, part.schema.response_sd, response_sites.response_sd)
    for covariate in cube.schema.covariates:
        if covariate.levels is not None:
            _check_class_names(ds, covariate.name, covariate.levels)
        elif covariate.name != cube.schema.time:
            column = plot_sites.design[:, cube.schema.terms.index(covariate.name)]
            _check_quantity(ds, covariate, plots, column)
    _check_profiles_differ(cube)


def check_model(cube: Cube, model: Model) -> None:
    """Refuse a transform that would inflate the totals, and warn of what the data cannot show."""
    cautions = []
    for part, (response_model, _) in zip(cube.parts(), model.parts(), strict=True):
        if not part.schema.categories:
            _check_transform(part, response_model.link)
            cautions.append(_zero_or_one_warning(part))
        cautions.append(_one_season_warning(part))
    cautions.append(_few_joint_plots_warning(cube))
    if message := Message.joined("\n", filter(None, cautions)):
        warn_later(message)


def _plots_of(cube: Cube) -> GivenPlots:
    """Return the cube's plots in the form that `plot_checks.py` takes."""
    schema = cube.schema
    sites = cube.sites[cube.sites.has_plot]
    values = {
        response.name: response_sites.response
        for response, response_sites in zip(schema.responses, sites.by_response(), strict=True)
        if not response.categories
    }
    units = {name: schema.units_of(name) for name in values}
    years = None if schema.time is None else sites.time
    xy = sites.xy * metres_per_unit(schema.crs) if schema.is_located else None
    return GivenPlots(cube.plots, xy, values, units, years)


def _check_planar(cube: Cube) -> None:
    """Refuse coordinates that have no CRS and look like degrees.

    Local coordinates start near zero, whereas degrees span little compared with their size.
    """
    xy = cube.sites.xy
    in_range = (np.abs(xy) <= (360, 90)).all()
    span = np.ptp(xy, axis=0).max()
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
    """Refuse profiles that seem upside down. Energy should thin out upwards, not downwards."""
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
    """Refuse classes that mark a missing value, respell another, or are not in `flag_values`."""
    flags = ds[name].attrs.get("flag_values")
    normalised = (unicodedata.normalize("NFKC", str(each)) for each in classes)
    spellings = [each.strip().casefold().rstrip(".") for each in normalised]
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
    """Refuse classes that seem to come from a comparison such as `agb > 100`, where agb has NaN.

    Comparing NaN gives a class too, so that every site seems to be a plot. The sign is that all the
    sites where some column is NaN have one class, which chance would hardly give.
    """
    if not cube.sites.has_plot.all():
        return
    codes, name = cube.sites.response, cube.schema.response
    classes = cube.schema.categories or (0, 1)
    as_labels = ".astype(object)" if cube.schema.categories else ""
    for column, values in cube.plots.select_dtypes("floating").items():
        unmeasured = values.isna().to_numpy()
        if len(classes_at_nan := np.unique(codes[unmeasured])) != 1 or unmeasured.all():
            continue
        if 0 < np.mean(codes[~unmeasured] == classes_at_nan) < _CHANCE ** (1 / unmeasured.sum()):
            doubt(
                "unmeasured-class",
                f"{name} is {classes[int(classes_at_nan[0])]!r} at all {unmeasured.sum():,} "
                f"sites where {column} is NaN, as comparing NaN with a limit would make it. If "
                f"those are no plots, use ds[{name!r}]{as_labels}"
                f".where(ds[{column!r}].notnull()).",
            )


def _check_quantity(
    ds: xr.Dataset, covariate: Covariate, plots: GivenPlots, values: np.ndarray
) -> None:
    """Refuse a numeric covariate that has codes for missing data, or that looks like classes.

    A covariate from a raster was checked for codes when the raster was read.
    """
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
    """Refuse profiles that were copied from one date to another.

    Bare ground may have the same profile at two dates, but most of a forest does not.
    """
    if not (cube.sites.is_dated and cube.schema.signal):
        return
    sites = cube.sites[cube.sites.has_profile]
    sites = sites[np.lexsort([sites.time, *sites.xy.T])]
    is_revisit = (sites.xy[1:] == sites.xy[:-1]).all(axis=1) & (np.diff(sites.time) != 0)
    later = 1 + np.flatnonzero(is_revisit)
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
    """Refuse a log transform under which plots near zero would inflate the mean.

    A normal distribution fitted on the log scale should give back about the plots' own mean.
    """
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


def _one_season_warning(cube: Cube) -> str | None:
    """Return a warning if the fit has a time, but all the plots are of one season."""
    if cube.schema.time is None or np.ptp(cube.sites.time[cube.sites.has_plot]) > SEASON:
        return None
    subject = "LiDAR means" if cube.schema.signal else "covariates mean"
    return (
        f"The plots all have one {cube.schema.time} for {cube.schema.response}, to within a "
        f"season, so none checks that the {subject} the same at other dates. Intervals of change "
        "allow for a little drift, by the prior alone."
    )


def _few_joint_plots_warning(cube: Cube) -> str | None:
    """Return a warning if two numeric responses were measured together at too few plots."""
    numeric_parts = [part for part in cube.parts() if not part.schema.categories]
    for first, second in combinations(numeric_parts, 2):
        if (count := (first.sites.has_plot & second.sites.has_plot).sum()) < FEWEST_IN_COMMON:
            return (
                f"Only {count} plot(s) have both {first.schema.response} and "
                f"{second.schema.response}, too few to learn how their errors go together. Each is "
                "mapped rightly, but the intervals of their sums and ratios are not to be trusted."
            )
    return None


def _is_zero_or_one(cube: Cube) -> bool:
    return bool(np.isin(cube.sites.response[cube.sites.has_plot], (0, 1)).all())


def _zero_or_one_warning(cube: Cube) -> str | None:
    """Return a warning if a response that is fitted as a number is only ever 0 or 1."""
    if not _is_zero_or_one(cube):
        return None
    return Message(
        f"{cube.schema.response} is only ever 0 or 1, but is fitted as a number. For two "
        "classes, fit with ",
        Option("model", "factors"),
        " and give it as booleans, text or a categorical.",
    )
