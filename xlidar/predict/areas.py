"""Means and totals over areas: the work of `Fit.aggregate`, from its options to its Dataset.

In go a fit, a target (the grid or points to predict at) and the areas (polygons, or zones: the
cells that share a value of some variable). One lazy pass over the target adds up each region
(`tile_sums`), where a region is an area or a piece of ground that several areas share. The sums
then become estimates, by one of three estimators:

    model      model-based: the area's mean in each joint posterior draw of the whole forest
    assisted   design-based: the map's mean, plus the mean residual of the area's field plots
    plots      design-based: the stratified mean of the area's field plots alone

A "column" is one predicted number: a numeric response, or the probability of one class. A "signal"
is the vertical LiDAR profile, or a further one such as a spectrum. A "shared error" is a relative
error common to all plots, such as that of the allometry, which no number of plots averages out.

The fit's "sites" are the fitted locations, with a plot, LiDAR or both. Its `schema` has the
variables' names and units, and `FitData` holds it with the fitted `model` and the posterior.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from dask.delayed import Delayed

from xlidar.cube.fit_data import FitData
from xlidar.cube.targets import Target
from xlidar.cube.unlocated import check_zones, is_located
from xlidar.errors import InputError, Message, Option
from xlidar.options import check_choice, check_draws, check_interval, check_seed
from xlidar.predict.area_draws import finish_draws
from xlidar.predict.area_records import write_records
from xlidar.predict.area_sums import AreaSums
from xlidar.predict.area_warnings import report_ground_left_out, report_missing_estimates
from xlidar.predict.design_sums import sums_by_design
from xlidar.predict.estimators import PlotSample, combined_error
from xlidar.predict.joint_draws import check_room
from xlidar.predict.labels import keeping_warnings, provenance
from xlidar.predict.map_at_plots import PlotFinder, as_mapped, left_out_means
from xlidar.predict.model_error import sample_slopes
from xlidar.predict.model_sums import sums_by_model
from xlidar.predict.plots_in_areas import count_plots
from xlidar.predict.regions import Regions, read_regions
from xlidar.predict.sample_design import SampleDesign, read_design
from xlidar.predict.tile_sums import FEW_DRAWS, Sums
from xlidar.predict.tiles import SharedPass, TileTasks
from xlidar.workers import gathering

MOST_LEFT_OUT = 0.1  # the share of an area that may lack a covariate before its total is refused


@dataclass(frozen=True)
class AreaOptions:
    """The options of `Fit.aggregate`, checked on creation. A missing seed is chosen then."""

    id: Any = None  # the polygons' column that labels the areas
    estimator: str = "model"
    strata: str | None = None
    clusters: str | None = None
    shared_error: float = 0.0
    draws: int = 500
    seed: Any = None
    interval: float = 0.95

    def __post_init__(self) -> None:
        _check_options(self.estimator, self.strata, self.clusters, self.shared_error)
        object.__setattr__(self, "draws", check_draws(self.draws))
        object.__setattr__(self, "seed", check_seed(self.seed))
        object.__setattr__(self, "interval", check_interval(self.interval))

    @property
    def attrs(self) -> dict[str, Any]:
        """The options that a result records in its attributes."""
        attrs = {"seed": self.seed, "interval": self.interval, "estimator": self.estimator}
        attrs["shared_error"] = float(self.shared_error)
        names = {"strata": self.strata, "clusters": self.clusters}
        return attrs | {key: name for key, name in names.items() if name}


class LazyTotals(NamedTuple):
    """Totals whose pass over the target is still to come, so that a map can share that pass."""

    sums: Delayed
    from_sums: Callable[[Sums], xr.Dataset]
    # The tasks that read the tiles (squares of pixels). Other totals in the same pass wait for
    # them, so that each tile is done with, and can be freed, before many more are read.
    readers: tuple[TileTasks, ...] = ()

    def finish(self, sums: Sums) -> xr.Dataset:
        """What `aggregate` gives, from the computed `sums`."""
        # `gathering` joins the tiles' warnings into one, and `keeping_warnings` also records any
        # warning in the result's attributes.
        return keeping_warnings(gathering()(self.from_sums))(sums)


@keeping_warnings
@gathering()
def aggregate(fit: FitData, ds: xr.Dataset, polygons: Any, options: AreaOptions) -> xr.Dataset:
    """Compute the estimates for each area. `Fit.aggregate` documents the options and the result."""
    totals = lazy_totals(fit, ds, fit.target(ds), polygons, options, SharedPass())
    return totals.from_sums(totals.sums.compute())


def lazy_totals(
    fit: FitData,
    ds: xr.Dataset,
    target: Target,
    polygons: Any,
    options: AreaOptions,
    shared: SharedPass,
) -> LazyTotals:
    """Check the request, and set up the pass over the target without running it.

    `target` is `ds` as the fit has read it. `shared` describes other work in the same Dask graph,
    such as writing a map. Its `layers` are that map's arrays, if any, which are added up so that no
    pixel is predicted twice.
    """
    check_zones(ds, polygons)  # refuses polygons for points that have no coordinates
    # The assisted estimator's residuals must be those of the map that it adds up, and they come
    # from leave-one-out. So the map is made by the variant of the model that leave-one-out uses.
    # It is the regression alone: it does not interpolate its predictions between LiDAR profiles,
    # or correct for extrapolating beyond the plots' range.
    map_fit = (
        replace(fit, model=fit.model.as_left_out()) if options.estimator == "assisted" else fit
    )
    if map_fit.model is not fit.model or options.estimator == "plots":
        shared = replace(shared, layers={})  # The shared map is another model's, or is not needed.
    regions = read_regions(ds, target, polygons, options.id, unit=fit.schema.units.get("x"))
    if options.estimator == "model":
        # Refuse more draws than memory could hold.
        check_room(options.draws * fit.schema.columns, target, areas=regions.count)
        sums = sums_by_model(fit, regions, options.draws, options.seed, shared)
        return LazyTotals(sums, partial(_by_model, fit, ds, regions, options))
    # The sampling design: each area's plots, with their strata and clusters.
    design = read_design(fit, ds, regions, options.strata, options.clusters)
    finder = PlotFinder.of(map_fit) if options.estimator == "assisted" else None
    sums, readers = sums_by_design(
        map_fit, design.regions, design.strata, finder, options.draws, shared
    )
    return LazyTotals(sums, partial(_by_design, fit, map_fit, ds, design, finder, options), readers)


def _by_model(
    fit: FitData, ds: xr.Dataset, regions: Regions, options: AreaOptions, sums: Sums
) -> xr.Dataset:
    """Finish the model-based estimator, from the sums of the joint draws."""
    # Named arrays of sums, with a row for every region, even one that no tile touched.
    parts = sums.of_all(regions.count).parts
    errors = [combined_error(options.shared_error, error) for error in _errors_of_plots(fit)]
    # The regions' totals in each draw, with corrections such as the shared errors.
    parts["draws"] = finish_draws(fit, parts, regions, errors, options.seed)
    return _result(fit, ds, regions, options, parts, design=None)


def _by_design(
    fit: FitData,
    map_fit: FitData,
    ds: xr.Dataset,
    design: SampleDesign,
    finder: PlotFinder | None,
    options: AreaOptions,
    sums: Sums,
) -> xr.Dataset:
    """Finish a design-based estimator.

    `map_fit` is the fit that made the map. `finder`, which looks up what the map has at each plot,
    is given only for the assisted estimator.
    """
    sums = sums.of_all(design.regions.count)
    if finder is not None:
        draws = min(options.draws, FEW_DRAWS)  # Only means are needed, so a few draws will do.
        design = design._replace(sample=_with_predictions(map_fit, design, finder, sums, draws))
    # `clustered_by` is the variable that names the clusters. It may have been chosen by default.
    options = replace(options, clusters=design.clustered_by)
    return _result(fit, ds, design.regions, options, sums.parts, design)


def _with_predictions(
    fit: FitData, design: SampleDesign, finder: PlotFinder, sums: Sums, draws: int
) -> PlotSample:
    """The sample of plots, with what the map would predict at each had it not been sampled.

    The parts "signal 0", "signal 1" and so on of `sums` are the ground in each area and stratum
    that has that signal. They are removed from `sums`, since only this step uses them.
    """
    # Named arrays, with a row for each plot in each area. "number" is its index in the design.
    plots = design.sample.plots
    # The design lists the fitted plots first, and then any repeats: exact copies of a plot, which
    # the fit left out. `design.fitted` gives each one's index among the fitted plots.
    plot_count = fit.model.sites.has_plot.sum()
    model_rows = design.fitted[plots["number"]]
    area_and_stratum = plots["area"], plots["stratum"]
    # (plot, signal): the share of the plot's area and stratum in which the map has that signal.
    # It shows whether LiDAR was flown for the plots' sake. `spectra` are all the further signals.
    shares = np.full((plot_count, 1 + len(fit.schema.spectra)), np.nan)
    for number in range(shares.shape[1]):
        with np.errstate(invalid="ignore"):
            share = (
                sums.parts.pop(f"signal {number}")[area_and_stratum]
                / sums.parts["strata"][area_and_stratum]
            )
        shares[model_rows, number] = share.clip(0, 1)
    clusters = design.clusters[:plot_count]
    # The plots, with the LiDAR, covariates and groups (such as stands) that the map has at each.
    # `at_plots` are the target's cells nearest to them.
    mapped = as_mapped(finder, sums.at_plots, design.regions.target, shares, clusters)
    is_in_an_area = np.isin(np.arange(plot_count), model_rows)
    predicted = left_out_means(fit, mapped, clusters, is_in_an_area, draws)
    return design.sample._replace(plots=plots | {"predicted": predicted[model_rows]})


def _errors_of_plots(fit: FitData) -> list[float]:
    """For each response, the relative error that its plots have in common."""
    return [fit.schema.shared_errors.get(each.name, 0.0) for each in fit.schema.responses]


def _result(
    fit: FitData,
    ds: xr.Dataset,
    regions: Regions,
    options: AreaOptions,
    parts: dict[str, np.ndarray],
    design: SampleDesign | None,
) -> xr.Dataset:
    """Turn the regions' sums into the Dataset that `aggregate` gives, and warn of any gaps or
    refuse them.

    `parts` are sums over each region's cells (pixels or points), each (region, ...). They are
    weighted by the hectares of a cell that lie in the region, which `regions.overlay` gives:

        cover        two amounts of ground, not canopy cover: that predicted, and that unmasked
        predicted    the plain sum of the predicted cells' weights
        lidar        the ground that has LiDAR of any kind
        strata       the ground in each stratum of the sample's design

    The others are the predictions. `design` is None for the model-based estimator.
    """
    cover = parts.pop("cover")
    predicted = parts.pop("predicted")
    # The hectares or points that the predicted cells stand for, and those that the user's mask
    # keeps. `size` puts back the parts of edge pixels that a mask by pixels' centres drops from a
    # polygon. Those have no predictions, so means are divided by `predicted` instead.
    size, unmasked = regions.overlay.size(cover).T
    report_ground_left_out(regions, cover, size, unmasked, MOST_LEFT_OUT)
    sums = {"size": size}
    if regions.coverage is not None:  # the geometry of polygons on a grid
        # The stretch is the projection's area over the ground's.
        sums["polygon_hectares"] = regions.coverage.hectares / regions.coverage.stretch
    with np.errstate(invalid="ignore"):
        means = {key: (total.T / predicted).T for key, total in parts.items()}
    sums["lidar"] = np.where(predicted > 0, size * means.pop("lidar"), 0.0)
    if design is None:
        plot_counts = count_plots(fit, regions).T  # (response, region)
        sums |= {f"plots {number}": counts for number, counts in enumerate(plot_counts)}
    elif fit.model_errors:
        # The plots' values are the estimates of an outside regression, as GEDI's biomass is. These
        # are the slopes of each area's mean on the errors of that regression's coefficients.
        means["model_error"] = sample_slopes(fit, design.sample, design.fitted, means["strata"])

    origin = provenance(fit)  # attributes that name the release, the fit and the model
    schema = fit.schema
    attrs = options.attrs | regions.target.dates  # with any time that is predicted for
    settings = attrs | {
        "responses": [
            (name, schema.units_of(name), classes) for name, _, classes in schema.responses
        ],
        "draws": options.draws,
        "fit": origin["xlidar_fit"],  # a hash of the fit
        "on_grid": regions.target.is_grid,
        "label_name": regions.label_name,
        "crs": regions.crs and regions.crs.to_string(),
        "bounds": regions.bounds() if is_located(ds) else None,
    }
    if any(plot_errors := _errors_of_plots(fit)):
        settings["shared_errors_of_plots"] = plot_errors
    sample = None if design is None else design.sample
    # `holders` says which areas share each piece of ground where they overlap.
    area_sums = AreaSums(settings, len(regions.labels), sums, means, regions.holders, sample)
    areas = area_sums.table().assign_attrs(origin | attrs)
    if design is None:
        areas.coords["draw"] = np.arange(options.draws)
    report_missing_estimates(fit, areas, regions, size)
    # A coordinate from which any selection of the areas can later be totalled together.
    areas.coords.update(write_records(area_sums, regions.wkb()))
    return _labelled(areas, regions)


def _check_options(estimator: str, strata: Any, clusters: Any, shared_error: Any) -> None:
    check_choice("estimator", estimator, ["model", "assisted", "plots"])
    if estimator == "model" and (strata is not None or clusters is not None):
        raise InputError(
            Message(
                Option("clusters" if strata is None else "strata"),
                " belongs to ",
                Option("estimator", "assisted"),
                " and to ",
                Option("estimator", "plots"),
                ".",
            )
        )
    if not isinstance(shared_error, Real) or not 0 <= float(shared_error) < 1:
        raise InputError(
            "shared_error is a relative standard deviation from 0 to below 1, such as 0.1 for 10%; "
            f"got {shared_error!r}."
        )


def _labelled(areas: xr.Dataset, regions: Regions) -> xr.Dataset:
    """Add the areas' labels, and the polygons' attributes under unused names that can be stored."""
    areas = areas.assign_coords(area=regions.labels)
    for name, values in regions.columns.items():
        name = re.sub(r"[/\\\x00-\x1f]", "_", name).strip()
        while name in {*areas.variables, "draw", "category"} or not re.match(r"\w", name):
            name = f"polygon_{name}"
        areas.coords[name] = "area", values
    return areas
