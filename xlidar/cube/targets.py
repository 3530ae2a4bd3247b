"""Check the points or the grid to predict at, called the target, against what was fitted.

`read_target` takes the user's Dataset and returns a `Target`: the variables that the fit needs, in
the fit's units, and a `TileReader` that turns any tile of them into a model's arrays. Dask arrays
stay lazy, apart from a time. A check that needs their values becomes a pending Dask task.

The `schema` holds the names and units of the fitted data, and `sites` its arrays. The signal is the
LiDAR profiles, and further signals (`spectra`) are other curves. `doubt` raises an error that the
user can override with `accept=`.
"""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import filterfalse
from math import prod
from typing import Any

import dask
import numpy as np
import pyproj
import xarray as xr

from xlidar.cube.banded_covariates import with_bands
from xlidar.cube.bins import is_from_a_reader
from xlidar.cube.covariate_gaps import CovariateReader, check_classes
from xlidar.cube.groups import read_labels
from xlidar.cube.imagery.fitted import FittedImagery, is_imagery
from xlidar.cube.novel_places import NoveltyCheck
from xlidar.cube.plot_areas import check_like_the_plots, pixel_area, read_areas
from xlidar.cube.schema import Schema
from xlidar.cube.signals import SignalReader
from xlidar.cube.support import Support
from xlidar.cube.target_checks import (
    BANDS,
    LABELLED,
    UNLABELLED,
    UnitsCheck,
    UnitTolerance,
    WayUpCheck,
    pixels_at_plots,
    run_when_known,
    sample_of,
)
from xlidar.cube.tile_reader import IMAGERY, LABELS, PLOT_AREA, TileReader
from xlidar.cube.units import conversion, in_units
from xlidar.cube.unlocated import is_located, numbered
from xlidar.cube.variables import (
    ABOVE_TOP,
    RESOLUTION,
    SOURCE,
    TRACK,
    arrange,
    check_numeric,
    find,
    missing_codes_of,
    read_heights,
    site_sizes,
)
from xlidar.cube.years import YEARS, as_years
from xlidar.doubts import accepted_now, doubt
from xlidar.errors import InputError, warn
from xlidar.geo.crs import crs_of, describe_crs, metres_per_unit, same_crs
from xlidar.geo.georeference import is_grid
from xlidar.geo.grid import unmasked
from xlidar.limits import MAX_PIXELS, check_limit
from xlidar.models.mixtures import STATISTICS
from xlidar.models.neighbours import extent_of
from xlidar.models.sites import Places, Sites
from xlidar.workers import gather_when_computed

AREA_DENSITY = "m2 m-3"  # the units of MacArthur and Horn's profiles
# A target that is farther from the data than both of these probably has the wrong CRS.
_FAR_METRES = 100_000.0
_FAR_WIDTHS = 10.0  # times the extent of the data
_BANDS_JUDGED = 6  # bands of a further signal whose units are checked, at most


@dataclass(frozen=True)
class Target:
    """Points or a grid. Each variable has the target's dimensions, perhaps of length one."""

    sizes: dict[Hashable, int]  # the dimensions along which its places lie
    variables: dict[str, xr.Variable]  # a signal or imagery has a last dimension of its own
    coords: dict[Hashable, Any]
    crs: pyproj.CRS | None
    reader: TileReader
    dates: dict[str, str]  # for a result's attributes: any `time`, in years, or its range
    # Dask tasks that may yet refuse a lazy target. They must run before any result is made.
    pending: list[Any] = field(default_factory=list)

    @property
    def is_grid(self) -> bool:
        return len(self.sizes) == 2

    def labels(self, grouping: str) -> xr.Variable | None:
        """Return the target's labels for one of the fit's groupings, such as stands, or None."""
        return self.variables.get(LABELS + grouping)

    def checked(self) -> "Target":
        """Run the pending checks, and return the target without them."""
        dask.compute(*self.pending)
        return replace(self, pending=[])

    def without_imagery(self) -> "Target":
        """Return a target that shows which places can be predicted at, without reading any imagery.

        If the fit fills gaps in imagery, that rules no place out, and is replaced by NaN. Otherwise
        the target is returned as it is.
        """
        if self.reader.covariates.filler is None:
            return self
        blank = {
            name: xr.Variable(
                variable.dims, np.full([1] * (variable.ndim - 1) + [variable.shape[-1]], np.nan)
            )
            for name, variable in self.variables.items()
            if name.startswith(IMAGERY)
        }
        return replace(self, variables=self.variables | blank)

    def read(self) -> tuple[np.ndarray, Places]:
        """Load the whole target.

        Returns which of its cells can be predicted at, and their `Places`.
        """
        return self.reader({name: variable.values for name, variable in self.variables.items()})


def read_target(
    ds: Any, schema: Schema, heights: np.ndarray, sites: Sites, support: Support
) -> Target:
    """Check that a Dataset is measured as the fitted `sites` were, or can be converted exactly.

    What depends on the values is left to the target's reader, one tile at a time.
    """
    if not isinstance(ds, xr.Dataset):
        raise InputError(
            f"The target must be an xarray.Dataset of points, or a grid from xlidar.grid; got "
            f"{type(ds).__name__}."
        )
    located = schema.is_located or is_located(ds)
    imagery = [(each, each.read(ds)) for each in FittedImagery.all_in(schema)]
    plain_covariates = [each for each in schema.covariates if not is_imagery(each)]
    ds = with_bands(ds, [each.band for each in plain_covariates if each.band])
    if not located:
        ds = ds.assign({fitted.covariates[0].name: bands[..., 0] for fitted, bands in imagery})
        names = [
            each.name for each in schema.covariates if each in plain_covariates or each.name in ds
        ]
        ds = numbered(ds, [*names, *schema.groupings])
    if not site_sizes(ds):  # a single site, as `isel` leaves it
        ds = ds.expand_dims("space").assign_coords(
            {axis: ("space", [ds[axis].item()]) for axis in "xy"}
        )
    sizes = site_sizes(ds)
    if len(sizes) > 2 or 0 in sizes.values():
        raise InputError(f"The target must be one or more points, or a grid; x and y span {sizes}.")
    check_limit(prod(sizes.values()), MAX_PIXELS, "The target has {} pixels", "Map it in parts.")

    variables = {}
    hint = "The fit uses it as a covariate; with_covariates puts a raster onto a target."
    for name in ["x", "y", *(each.name for each in plain_covariates), "mask"]:
        if name != "mask" or name in ds.variables:
            variable = _read_years(ds, name, sites) if name == schema.time else find(ds, name, hint)
            variable_sizes = {dim: variable.sizes.get(dim, 1) for dim in sizes}
            variables[name] = arrange(variable, name, variable_sizes)
    for name in {"x", "y", "mask"} & set(variables):
        check_numeric(variables[name], name)
    if "mask" in variables and variables["mask"].dtype != bool:
        variables["mask"] = unmasked(variables["mask"])

    for each in plain_covariates:
        variables[each.name] = in_units(variables[each.name], each.name, each.units)
    for fitted, values in imagery:  # One variable for all its bands keeps a Dask graph small.
        variable_sizes = {dim: values.sizes.get(dim, 1) for dim in (*sizes, values.dims[-1])}
        values = arrange(values, fitted.name, variable_sizes)
        variables[IMAGERY + fitted.name] = in_units(values, fitted.name, fitted.covariates[0].units)
    variables |= _groups_and_areas(ds, schema, sizes)
    signal = None
    if schema.signal in ds.variables:
        profiles, signal = _read_signal(ds, sizes, schema, heights, sites)
        variables |= profiles
    elif schema.signal:
        _refuse_renamed(ds, schema, schema.signal, "height", len(heights))
    for bands in schema.spectra:
        if bands.name in ds.variables:
            variables[bands.name] = bands.read(ds, sizes)
        else:
            _refuse_renamed(ds, schema, bands.name, bands.dim, None)

    crs = crs_of(ds)
    if crs is not None and schema.crs is None and crs.is_geographic:
        raise InputError(
            f"The target is in {describe_crs(crs)}, a geographic CRS, and the fit has no CRS to "
            "move it to. Give the target in the planar coordinates of the fitted cube."
        )
    crs_differs = crs is not None and schema.crs is not None and not same_crs(crs, schema.crs)
    novelty_check = NoveltyCheck.of(support, sites)
    codes = _missing_codes(ds, schema, sites)
    covariates = CovariateReader.of(schema, sites)
    reader = TileReader(
        schema=schema,
        covariates=covariates,
        crs=crs if crs_differs else None,
        signal=signal,
        heights=len(heights),
        novelty_check=novelty_check,
        codes=codes,
        accepted=accepted_now(),
        pixel_area=np.nan,
    )
    if is_grid(ds) and not np.isnan(sites.area).all():
        reader = replace(reader, pixel_area=pixel_area(ds, schema, reader.project))
        if signal is not None:
            check_like_the_plots(reader.pixel_area, sites.area[sites.has_plot])
    coords: dict[Hashable, Any] = {name: ds[name].variable for name in "xy"}
    coords |= {
        name: coord.variable for name, coord in ds.coords.items() if set(coord.dims) <= set(sizes)
    }
    if not located:
        del coords["x"], coords["y"]
    dates = {}
    if schema.time is not None:
        ends = variables[schema.time].min(), variables[schema.time].max()
        dates["time"] = " to ".join(dict.fromkeys(f"{float(each):g}" for each in ends))
    target = Target(sizes, variables, coords, crs or schema.crs, reader, dates)

    if schema.is_located:
        _check_near(target, sites.xy)
    plots = sites[sites.has_plot]
    checks = [*_check_covariates_units(ds, target, plots), *_check_bands_units(ds, target, plots)]
    checks += [fitted.check(ds, values, schema, sites) for fitted, values in imagery]
    checks += _check_classes(target)
    checks.append(_check_way_up(ds, target, sites, support))
    gather_when_computed()
    return replace(target, pending=[each for each in checks if each is not None])


def _groups_and_areas(
    ds: xr.Dataset, schema: Schema, sizes: dict[Hashable, int]
) -> dict[str, xr.Variable]:
    """Return the target's labels for the fit's groupings, and any plot areas of its points."""
    variables = {}
    for name in schema.groupings:
        if name in ds.variables:
            variable_sizes = {dim: ds.variables[name].sizes.get(dim, 1) for dim in sizes}
            variables[LABELS + name] = read_labels(ds, name, variable_sizes)
        elif name != TRACK:  # A map has no tracks.
            warn(
                f"The target has no {name}, so no place gets the offset of its group, and the "
                "intervals are wider for that. That is right for clusters. For stands, add them "
                f"with target.lidarbhm.with_covariates({name}=polygons)."
            )
    if schema.plot_area is not None and schema.plot_area in ds.variables and len(sizes) == 1:
        variables[PLOT_AREA] = xr.Variable(tuple(sizes), read_areas(ds, schema.plot_area, sizes))
    return variables


def _missing_codes(ds: xr.Dataset, schema: Schema, sites: Sites) -> dict[str, np.ndarray]:
    """Return the numbers, such as -9999, that mean missing data, by further signal and covariate.

    They are the usual codes that lie far from the fitted values.
    """
    spectra = zip(schema.spectra, schema.split_spectra(sites.spectra), strict=True)
    codes = {bands.name: missing_codes_of(values) for bands, values in spectra}
    for covariate in schema.covariates:
        name = covariate.name
        if covariate.levels is None and not is_imagery(covariate) and name != schema.time:
            fitted = sites.design[:, schema.terms.index(name)]
            codes[name] = missing_codes_of(fitted, is_from_raster=SOURCE in ds[name].attrs)
    return codes


def _check_covariates_units(ds: xr.Dataset, target: Target, plots: Sites) -> Iterator[Any]:
    """Check the units of each numeric covariate, unless it is imagery or from the fit's own raster.

    This and the next checks give a pending Dask task, or None for a check that has already run.
    """
    schema = target.reader.schema
    for covariate in filterfalse(is_imagery, schema.covariates):
        attrs = ds[covariate.name].attrs
        variable = target.variables[covariate.name]
        is_same_raster = covariate.source is not None and covariate.source == attrs.get(SOURCE)
        is_quantity = covariate.levels is None and covariate.name != schema.time
        if is_quantity and not is_same_raster:
            check_numeric(variable, covariate.name)
            fitted = plots.design[:, schema.terms.index(covariate.name)]
            tolerance = LABELLED if covariate.units and attrs.get("units") else UNLABELLED
            yield _check_units(ds, target, covariate.name, variable, plots.xy, fitted, tolerance)


def _check_classes(target: Target) -> Iterator[Any]:
    """Check each categorical covariate's classes, if the fit would fill in for unknown ones."""
    schema = target.reader.schema
    for covariate in schema.covariates:
        if covariate.levels is not None and schema.fills_gaps:
            classes = target.variables[covariate.name].set_dims(target.sizes)
            mask = target.variables.get("mask", xr.Variable((), True)).set_dims(target.sizes)
            sample = sample_of(classes.where(mask.astype(bool)), [*target.sizes])
            yield run_when_known(partial(check_classes, covariate), sample)


def _check_bands_units(ds: xr.Dataset, target: Target, plots: Sites) -> Iterator[Any]:
    """Check the units of a few bands of each further signal."""
    schema = target.reader.schema
    for bands, fitted in zip(schema.spectra, schema.split_spectra(plots.spectra), strict=True):
        seen = np.flatnonzero(~np.isnan(fitted).all(axis=0))
        if bands.name not in target.variables:
            continue
        for band in seen[:: len(seen) // _BANDS_JUDGED + 1]:
            name = f"{bands.name} at {bands.dim} {bands.labels[band]!r}"
            variable = target.variables[bands.name][..., band]
            known = ~np.isnan(fitted[:, band])
            xy = plots.xy[known]
            values = fitted[known, band]
            yield _check_units(ds, target, name, variable, xy, values, BANDS)


def _check_units(
    ds: xr.Dataset,
    target: Target,
    name: str,
    variable: xr.Variable,
    xy: np.ndarray,
    fitted: np.ndarray,
    tolerance: UnitTolerance,
) -> Any:
    """Compare a variable of the target with the values that were `fitted` at the plots `xy`."""
    compared = np.empty(0, int)
    at_plots = np.empty(0)
    # Where the fit has a time, the variable may well have changed at the plots.
    schema = target.reader.schema
    if is_grid(ds) and target.reader.crs is None and schema.time is None and schema.is_located:
        compared, rows, columns = pixels_at_plots(ds["x"].values, ds["y"].values, xy)
        if len(compared):
            pixels = {"y": xr.Variable("plot", rows), "x": xr.Variable("plot", columns)}
            # The remainder is for a variable that has length one along a dimension.
            at_plots = variable.isel(
                {dim: index % variable.sizes[dim] for dim, index in pixels.items()}
            ).data
    check = UnitsCheck(name, fitted, compared, tolerance)
    return run_when_known(check, at_plots, sample_of(variable, [*target.sizes]))


def _check_way_up(ds: xr.Dataset, target: Target, sites: Sites, support: Support) -> Any:
    """Check that the profiles are not upside down, unless one of xlidar's readers made them."""
    reader = target.reader.signal
    schema = target.reader.schema
    if reader is None or is_from_a_reader(ds["height"]):
        return None
    ascends = ds["height"].values[0] < ds["height"].values[-1]
    is_reversed = ascends != (schema.height_order[0] < schema.height_order[-1])
    check = WayUpCheck.of(reader, support, sites, is_reversed=is_reversed)
    sample = sample_of(target.variables[schema.signal], [*target.sizes])
    return check and run_when_known(check, sample)


def _read_signal(
    ds: xr.Dataset, sizes: dict[Hashable, int], schema: Schema, heights: np.ndarray, sites: Sites
) -> tuple[dict[str, xr.Variable], SignalReader]:
    """Return the target's profiles, any share above their bins, and the reader that rebins them."""
    name = schema.signal
    fitted_units = schema.units.get(name)
    given_heights = read_heights(ds, name)
    height_factor = conversion(
        "height", ds["height"].attrs.get("units"), schema.units.get("height")
    )[0]
    reader = SignalReader.of(name, given_heights * height_factor, heights, sites)
    check_numeric(ds.variables[name], name)
    variables = {name: arrange(ds.variables[name], name, {**sizes, "height": len(given_heights)})}
    units = variables[name].attrs.get("units")
    if reader.shares is None or units == AREA_DENSITY:  # shares show their own scale
        fitted_units = fitted_units if reader.shares is None else fitted_units or "1"
        variables[name] = in_units(variables[name], name, fitted_units)
    elif (
        ABOVE_TOP in ds
        and ds[ABOVE_TOP].dtype.kind == "f"
        and set(ds[ABOVE_TOP].dims) == set(sizes)
    ):
        variables[ABOVE_TOP] = arrange(ds.variables[ABOVE_TOP], ABOVE_TOP, sizes)
    return variables, reader


def _refuse_renamed(
    ds: xr.Dataset, schema: Schema, signal: str, signal_dim: str, size: int | None
) -> None:
    """Refuse a target that lacks a `signal`, but seems to have it under another name.

    It would be ignored, and the map would be near the mean. A variable is suspect if it lies along
    `signal_dim`, or along a dimension of the signal's `size`.
    """
    place_dims = set(site_sizes(ds))
    result_suffixes = tuple(f"_{each}" for each in (*STATISTICS, "probability"))
    fitted = {schema.signal, *(each.name for each in schema.spectra)}
    for name, variable in ds.data_vars.items():
        other_dims = set(variable.dims) - place_dims
        if (
            place_dims & set(variable.dims)
            and len(other_dims) == 1
            and not str(name).endswith(result_suffixes)
        ):
            (dim,) = other_dims
            is_alike = dim == signal_dim or (ds.sizes[dim] == size and dim not in ("draw", "band"))
            if is_alike and name not in fitted and RESOLUTION not in variable.attrs:
                raise InputError(
                    f"The fit's profiles are named {signal!r}, which the target lacks, but it has "
                    f"{name!r} over {dim}. If they are the same quantity, use "
                    f"target.rename({{{name!r}: {signal!r}}}); to predict without "
                    f"{'LiDAR' if size else 'them'}, use target.drop_vars({name!r})."
                )


def _read_years(ds: xr.Dataset, name: str, sites: Sites) -> xr.Variable:
    """Return the target's dates in years, with a warning if any lie far outside the fitted ones."""
    first, last = sites.time.min(), sites.time.max()
    hint = f"The fit has a time, so the target needs one: target.assign_coords({name}={last:g})."
    years = as_years(find(ds, name, hint), name).compute()
    if extra_dims := set(years.dims) - set(site_sizes(ds)):
        raise InputError(
            f"The target's {name} has a dimension of its own, but a result is for one date at "
            f"each place. Choose one, as in target.isel({extra_dims.pop()}=0)."
        )
    if np.isnan(years.values).all():
        raise InputError(f"The target's {name} is missing everywhere. {hint}")
    known = years.values[~np.isnan(years.values)]
    if first >= YEARS[0] > known.min():
        raise InputError(f"The target's {name} of {known.min():g} is no calendar year. {hint}")
    beyond = np.abs(years.values - (first + last) / 2) - (last - first) / 2
    if np.nanmax(beyond) > max((last - first) / 2, min(last - first, 1.0)):
        warn(
            f"The target's {name} of {years.values.flat[np.nanargmax(beyond)]:g} is far outside "
            f"the fitted dates, {first:g} to {last:g}. Their trend goes on in a straight line, "
            "which no data check."
        )
    return years


def _check_near(target: Target, fitted_xy: np.ndarray) -> None:
    """Warn of points, or a whole grid, farther from the fitted data than those are wide.

    A target that is very far away and has no LiDAR is refused.
    """
    x, y = target.variables["x"], target.variables["y"]
    if target.is_grid:
        if x.chunks or y.chunks:
            return
        outline = [np.linspace(each.values.min(), each.values.max(), 9) for each in (x, y)]
        xy = target.reader.project(*(each.ravel() for each in np.meshgrid(*outline)))
        lowest, highest = xy.min(axis=0, keepdims=True), xy.max(axis=0, keepdims=True)
    else:
        xy = np.array(np.broadcast_arrays(x.values, y.values))
        lowest = highest = target.reader.project(*xy[:, ~np.isnan(xy).any(axis=0)])
    outside = np.maximum(lowest - fitted_xy.max(axis=0), fitted_xy.min(axis=0) - highest)
    gaps = np.hypot(*np.maximum(outside, 0.0).T)
    width = extent_of(fitted_xy)
    unit = metres_per_unit(target.reader.schema.crs)
    if not (far := gaps > width).any():
        return
    subject = "The grid is" if target.is_grid else f"{far.sum()} of the target's points are"
    consequence = "With no LiDAR there, a prediction is just the mean."
    if not target.reader.schema.signal:
        consequence = "There a prediction rests on the covariates alone."
    finding = (
        f"{subject} far from all the data, {gaps[far].min():,.0f} coordinate units or more. "
        f"{consequence} Check the target's CRS and its units."
    )
    is_elsewhere = gaps.min() > max(_FAR_WIDTHS * width, _FAR_METRES / unit)
    if is_elsewhere and target.reader.signal is None:
        doubt("distant-target", finding)
    else:
        warn(finding)
