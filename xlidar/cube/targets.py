"""Reading the places to predict at. Of lazy variables, only a time is computed unasked."""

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
from xlidar.cube.block_reader import IMAGERY, LABELS, PLOT_AREA, BlockReader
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
from xlidar.cube.units import conversion, in_units
from xlidar.cube.unlocated import is_located, numbered
from xlidar.cube.variables import (
    ABOVE,
    RESOLUTION,
    SOURCE,
    TRACK,
    arrange,
    check_numeric,
    codes_of,
    find,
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
_FAR_METRES, _FAR_WIDTHS = 100_000.0, 10.0  # beyond both, a target's CRS is likely wrong
_BANDS_JUDGED = 6  # of a further signal, for their units


@dataclass(frozen=True)
class Target:
    """Points or a grid. Each variable has the target's dimensions, perhaps of length one."""

    sizes: dict[Hashable, int]
    variables: dict[str, xr.Variable]  # the last dimension of a signal or imagery is its own
    coords: dict[Hashable, Any]
    crs: pyproj.CRS | None
    reader: BlockReader
    dates: dict[str, str]  # for a result's attributes: any `time`, in years, or its range
    # Dask tasks that may yet refuse a lazy target. They must run before any result is made.
    pending: list[Any] = field(default_factory=list)
    # Whether something else reads it in the same pass, and so leaves the notes on its tiles.
    is_shared: bool = False

    @property
    def is_grid(self) -> bool:
        return len(self.sizes) == 2

    def labels(self, grouping: str) -> xr.Variable | None:
        """Those of one of the fit's groupings, if the target has them."""
        return self.variables.get(LABELS + grouping)

    def checked(self) -> "Target":
        """The same target, once its pending checks have passed."""
        dask.compute(*self.pending)
        return replace(self, pending=[])

    def without_imagery(self) -> "Target":
        """For finding which places can be predicted at, without the cost of reading any imagery.

        Where gaps in it are filled, it decides nothing, and is taken to be missing everywhere.
        """
        if self.reader.covariates.filler is None:
            return self
        blank = {
            name: xr.Variable(each.dims, np.full([1] * (each.ndim - 1) + [each.shape[-1]], np.nan))
            for name, each in self.variables.items()
            if name.startswith(IMAGERY)
        }
        return replace(self, variables=self.variables | blank)

    def read(self) -> tuple[np.ndarray, Places]:
        """Load the whole target."""
        return self.reader({name: variable.values for name, variable in self.variables.items()})


def read_target(
    ds: Any, schema: Schema, heights: np.ndarray, sites: Sites, support: Support
) -> Target:
    """Check that a Dataset is measured as the fitted `sites` were, or can be converted exactly.

    What depends on the values is left to the target's reader, one block at a time.
    """
    if not isinstance(ds, xr.Dataset):
        raise InputError(
            f"The target must be an xarray.Dataset of points, or a grid from xlidar.grid; got "
            f"{type(ds).__name__}."
        )
    located = schema.is_located or is_located(ds)
    imagery = [(each, each.read(ds)) for each in FittedImagery.all_in(schema)]
    others = [each for each in schema.covariates if not is_imagery(each)]
    ds = with_bands(ds, [each.band for each in others if each.band])
    if not located:
        ds = ds.assign({fitted.covariates[0].name: bands[..., 0] for fitted, bands in imagery})
        names = [each.name for each in schema.covariates if each in others or each.name in ds]
        ds = numbered(ds, [*names, *schema.groupings])
    if not site_sizes(ds):  # a single site, as `isel` leaves it
        ds = ds.expand_dims("space").assign_coords({k: ("space", [ds[k].item()]) for k in "xy"})
    sizes = site_sizes(ds)
    if len(sizes) > 2 or 0 in sizes.values():
        raise InputError(f"The target must be one or more points, or a grid; x and y span {sizes}.")
    check_limit(prod(sizes.values()), MAX_PIXELS, "The target has {} pixels", "Map it in parts.")
    variables = {}
    hint = "The fit uses it as a covariate; with_covariates puts a raster onto a target."
    for name in ["x", "y", *(each.name for each in others), "mask"]:
        if name != "mask" or name in ds.variables:
            variable = _times(ds, name, sites) if name == schema.time else find(ds, name, hint)
            own = {dim: variable.sizes.get(dim, 1) for dim in sizes}
            variables[name] = arrange(variable, name, own)
    for name in {"x", "y", "mask"} & set(variables):
        check_numeric(variables[name], name)
    if "mask" in variables and variables["mask"].dtype != bool:
        variables["mask"] = unmasked(variables["mask"])

    for each in others:
        variables[each.name] = in_units(variables[each.name], each.name, each.units)
    for fitted, values in imagery:  # One variable for all its bands keeps a Dask graph small.
        own = {dim: values.sizes.get(dim, 1) for dim in (*sizes, values.dims[-1])}
        values = arrange(values, fitted.name, own)
        variables[IMAGERY + fitted.name] = in_units(values, fitted.name, fitted.covariates[0].units)
    variables |= _groups_and_areas(ds, schema, sizes)
    signal = None
    if schema.signal in ds.variables:
        profiles, signal = _signal(ds, sizes, schema, heights, sites)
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
    differs = crs is not None and schema.crs is not None and not same_crs(crs, schema.crs)
    lookout, codes = NoveltyCheck.of(support, sites), _codes(ds, schema, sites)
    own_crs = crs if differs else None
    covariates = CovariateReader.of(schema, sites)
    reader = BlockReader(
        schema, covariates, own_crs, signal, len(heights), lookout, codes, accepted_now(), np.nan
    )
    if is_grid(ds) and not np.isnan(sites.area).all():
        reader = replace(reader, pixel_area=pixel_area(ds, schema, reader.project))
        if signal is not None:
            check_like_the_plots(reader.pixel_area, sites.area[sites.has_plot])
    coords: dict[Hashable, Any] = {name: ds[name].variable for name in "xy"}
    coords |= {k: v.variable for k, v in ds.coords.items() if set(v.dims) <= set(sizes)}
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
    """The labels that a target has of the fit's groupings; and any areas of its points."""
    variables = {}
    for name in schema.groupings:
        if name in ds.variables:
            own = {dim: ds.variables[name].sizes.get(dim, 1) for dim in sizes}
            variables[LABELS + name] = read_labels(ds, name, own)
        elif name != TRACK:  # A map has no tracks.
            warn(
                f"The target has no {name}, so no place gets the offset of its group, and the "
                "intervals are wider for that. That is right for clusters. For stands, add them "
                f"with target.lidarbhm.with_covariates({name}=polygons)."
            )
    if schema.plot_area is not None and schema.plot_area in ds.variables and len(sizes) == 1:
        variables[PLOT_AREA] = xr.Variable(tuple(sizes), read_areas(ds, schema.plot_area, sizes))
    return variables


def _codes(ds: xr.Dataset, schema: Schema, sites: Sites) -> dict[str, np.ndarray]:
    """Those that the fitted values rule out, for each further signal and numeric covariate."""
    spectra = zip(schema.spectra, schema.split_spectra(sites.spectra), strict=True)
    codes = {bands.name: codes_of(values) for bands, values in spectra}
    for name in (e.name for e in schema.covariates if e.levels is None and not is_imagery(e)):
        if name != schema.time:
            fitted = sites.design[:, schema.terms.index(name)]
            codes[name] = codes_of(fitted, is_from_raster=SOURCE in ds[name].attrs)
    return codes


def _check_covariates_units(ds: xr.Dataset, target: Target, plots: Sites) -> Iterator[Any]:
    """For each quantity among the covariates, but for imagery and the fit's own rasters."""
    schema = target.reader.schema
    for each in filterfalse(is_imagery, schema.covariates):
        attrs, variable = ds[each.name].attrs, target.variables[each.name]
        is_same = each.source is not None and each.source == attrs.get(SOURCE)
        is_quantity = each.levels is None and each.name != schema.time
        if is_quantity and not is_same:
            check_numeric(variable, each.name)
            fitted = plots.design[:, schema.terms.index(each.name)]
            tolerance = LABELLED if each.units and attrs.get("units") else UNLABELLED
            yield _check_units(ds, target, each.name, variable, plots.xy, fitted, tolerance)


def _check_classes(target: Target) -> Iterator[Any]:
    """For each categorical covariate, if the fit takes classes that it does not know."""
    schema = target.reader.schema
    for each in schema.covariates:
        if each.levels is not None and schema.fills_gaps:
            classes = target.variables[each.name].set_dims(target.sizes)
            mask = target.variables.get("mask", xr.Variable((), True)).set_dims(target.sizes)
            sample = sample_of(classes.where(mask.astype(bool)), [*target.sizes])
            yield run_when_known(partial(check_classes, each), sample)


def _check_bands_units(ds: xr.Dataset, target: Target, plots: Sites) -> Iterator[Any]:
    """For a few bands of each further signal."""
    schema = target.reader.schema
    for bands, fitted in zip(schema.spectra, schema.split_spectra(plots.spectra), strict=True):
        seen = np.flatnonzero(~np.isnan(fitted).all(axis=0))
        if bands.name not in target.variables:
            continue
        for band in seen[:: len(seen) // _BANDS_JUDGED + 1]:
            name = f"{bands.name} at {bands.dim} {bands.labels[band]!r}"
            variable, known = target.variables[bands.name][..., band], ~np.isnan(fitted[:, band])
            xy, values = plots.xy[known], fitted[known, band]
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
    compared, at_plots = np.empty(0, int), np.empty(0)
    # Where the fit has a time, the variable may well have changed at the plots.
    schema = target.reader.schema
    if is_grid(ds) and target.reader.crs is None and schema.time is None and schema.is_located:
        compared, rows, columns = pixels_at_plots(ds["x"].values, ds["y"].values, xy)
        if len(compared):
            pixels = {"y": xr.Variable("plot", rows), "x": xr.Variable("plot", columns)}
            at_plots = variable.isel({k: v % variable.sizes[k] for k, v in pixels.items()}).data
    check = UnitsCheck(name, fitted, compared, tolerance)
    return run_when_known(check, at_plots, sample_of(variable, [*target.sizes]))


def _check_way_up(ds: xr.Dataset, target: Target, sites: Sites, support: Support) -> Any:
    reader, schema = target.reader.signal, target.reader.schema
    if reader is None or is_from_a_reader(ds["height"]):
        return None
    ascends = ds["height"].values[0] < ds["height"].values[-1]
    is_reversed = ascends != (schema.height_order[0] < schema.height_order[-1])
    check = WayUpCheck.of(reader, support, sites, is_reversed=is_reversed)
    sample = sample_of(target.variables[schema.signal], [*target.sizes])
    return check and run_when_known(check, sample)


def _signal(
    ds: xr.Dataset, sizes: dict[Hashable, int], schema: Schema, heights: np.ndarray, sites: Sites
) -> tuple[dict[str, xr.Variable], SignalReader]:
    name = schema.signal
    fitted = schema.units.get(name)
    given = read_heights(ds, name)
    stretch = conversion("height", ds["height"].attrs.get("units"), schema.units.get("height"))[0]
    reader = SignalReader.of(name, given * stretch, heights, sites)
    check_numeric(ds.variables[name], name)
    variables = {name: arrange(ds.variables[name], name, {**sizes, "height": len(given)})}
    units = variables[name].attrs.get("units")
    if reader.shares is None or units == AREA_DENSITY:  # shares show their own scale
        fitted = fitted if reader.shares is None else fitted or "1"
        variables[name] = in_units(variables[name], name, fitted)
    elif ABOVE in ds and ds[ABOVE].dtype.kind == "f" and set(ds[ABOVE].dims) == set(sizes):
        variables[ABOVE] = arrange(ds.variables[ABOVE], ABOVE, sizes)
    return variables, reader


def _refuse_renamed(
    ds: xr.Dataset, schema: Schema, signal: str, own: str, size: int | None
) -> None:
    """A signal under another name would be ignored, and the map would be near the mean."""
    places, outputs = (
        set(site_sizes(ds)),
        tuple(f"_{each}" for each in (*STATISTICS, "probability")),
    )
    fitted = {schema.signal, *(each.name for each in schema.spectra)}
    for name, variable in ds.data_vars.items():
        others = set(variable.dims) - places
        if places & set(variable.dims) and len(others) == 1 and not str(name).endswith(outputs):
            (dim,) = others
            is_alike = dim == own or (ds.sizes[dim] == size and dim not in ("draw", "band"))
            if is_alike and name not in fitted and RESOLUTION not in variable.attrs:
                raise InputError(
                    f"The fit's profiles are named {signal!r}, which the target lacks, but it has "
                    f"{name!r} over {dim}. If they are the same quantity, use "
                    f"target.rename({{{name!r}: {signal!r}}}); to predict without "
                    f"{'LiDAR' if size else 'them'}, use target.drop_vars({name!r})."
                )


def _times(ds: xr.Dataset, name: str, sites: Sites) -> xr.Variable:
    """In years, with a warning of those that lie far outside the fitted ones."""
    first, last = sites.time.min(), sites.time.max()
    hint = f"The fit has a time, so the target needs one: target.assign_coords({name}={last:g})."
    years = as_years(find(ds, name, hint), name).compute()
    if own := set(years.dims) - set(site_sizes(ds)):
        raise InputError(
            f"The target's {name} has a dimension of its own, but a result is for one date at "
            f"each place. Choose one, as in target.isel({own.pop()}=0)."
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
    """Look for points, or a whole grid, farther from the data than the data are wide."""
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
    width, unit = extent_of(fitted_xy), metres_per_unit(target.reader.schema.crs)
    if not (far := gaps > width).any():
        return
    which = "The grid is" if target.is_grid else f"{far.sum()} of the target's points are"
    outcome = "With no LiDAR there, a prediction is just the mean."
    if not target.reader.schema.signal:
        outcome = "There a prediction rests on the covariates alone."
    finding = (
        f"{which} far from all the data, {gaps[far].min():,.0f} coordinate units or more. "
        f"{outcome} Check the target's CRS and its units."
    )
    is_elsewhere = gaps.min() > max(_FAR_WIDTHS * width, _FAR_METRES / unit)
    if is_elsewhere and target.reader.signal is None:
        doubt("distant-target", finding)
    else:
        warn(finding)
