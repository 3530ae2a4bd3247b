"""Means and totals over areas: the estimators, from a pass over the target to a Dataset."""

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
from xlidar.predict.area_warnings import report_losses, report_missing_estimates
from xlidar.predict.estimators import PlotSample, combined_error
from xlidar.predict.joint_draws import check_room
from xlidar.predict.labels import keeping_warnings, provenance
from xlidar.predict.map_at_plots import PlotFinder, as_mapped, left_out_means
from xlidar.predict.model_error import sample_slopes
from xlidar.predict.plots_in_areas import count_plots
from xlidar.predict.regions import Regions, read_regions
from xlidar.predict.sample_design import SampleDesign, read_design
from xlidar.predict.tally import FEW_DRAWS, MAPPED, Sums, sums_by_design, sums_by_model
from xlidar.workers import gathering

MOST_LEFT_OUT = 0.1  # of an area, for want of a covariate, before its total is in doubt


@dataclass(frozen=True)
class AreaOptions:
    """Those of `Fit.aggregate`. Making one checks them, and chooses a seed if there is none."""

    id: Any = None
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
        """What a result records of them."""
        attrs = {"seed": self.seed, "interval": self.interval, "estimator": self.estimator}
        attrs["shared_error"] = float(self.shared_error)
        names = {"strata": self.strata, "clusters": self.clusters}
        return attrs | {key: name for key, name in names.items() if name}


class LazyTotals(NamedTuple):
    """Totals whose pass over the target is still to come, so that a map can share that pass."""

    sums: Delayed
    from_sums: Callable[[Sums], xr.Dataset]

    def finish(self, sums: Sums) -> xr.Dataset:
        """What `aggregate` gives, from the computed `sums`."""
        return keeping_warnings(gathering()(self.from_sums))(sums)


@keeping_warnings
@gathering()
def aggregate(fit: FitData, ds: xr.Dataset, polygons: Any, options: AreaOptions) -> xr.Dataset:
    totals = lazy_totals(fit, ds, fit.target(ds), polygons, options)
    return totals.from_sums(totals.sums.compute())


def lazy_totals(
    fit: FitData,
    ds: xr.Dataset,
    target: Target,
    polygons: Any,
    options: AreaOptions,
    maps: xr.Dataset | None = None,
) -> LazyTotals:
    """`target` is `ds` as the fit has read it. Any `maps` of it spare a second prediction."""
    check_zones(ds, polygons)
    # The assisted estimator's residuals must be those of the map that it adds up.
    mapping = (
        replace(fit, model=fit.model.as_left_out()) if options.estimator == "assisted" else fit
    )
    if maps is not None and mapping.model is fit.model and options.estimator != "plots":
        target = replace(target, variables=target.variables | {MAPPED: _means_and_sds(fit, maps)})
    regions = read_regions(ds, target, polygons, options.id, fit.schema.units.get("x"))
    if options.estimator == "model":
        check_room(options.draws * fit.schema.columns, target, regions.count)
        sums = sums_by_model(fit, regions, options.draws, options.seed)
        return LazyTotals(sums, partial(_by_model, fit, ds, regions, options))
    design = read_design(fit, ds, regions, options.strata, options.clusters)
    finder = PlotFinder.of(mapping) if options.estimator == "assisted" else None
    sums = sums_by_design(mapping, design.regions, design.strata, finder, options.draws)
    return LazyTotals(sums, partial(_by_design, fit, mapping, ds, design, finder, options))


def _means_and_sds(fit: FitData, maps: xr.Dataset) -> xr.Variable:
    """As `MAPPED`. A class has its probability, and no sd."""
    columns = []
    for name, _, categories in fit.schema.outcomes:
        if categories:
            chances = maps.variables[f"{name}_probability"]
            both = [chances, 0 * chances]
        else:
            both = [
                maps.variables[f"{name}_{each}"].set_dims(("category", "y", "x"))
                for each in ("mean", "sd")
            ]
        columns.append(xr.Variable.concat(both, "moment").transpose("y", "x", "category", "moment"))
    return xr.Variable.concat(columns, "category")


def _by_model(
    fit: FitData, ds: xr.Dataset, regions: Regions, options: AreaOptions, sums: Sums
) -> xr.Dataset:
    parts = sums.of_all(regions.count).parts
    errors = [combined_error(options.shared_error, each) for each in _errors_of_plots(fit)]
    parts["draws"] = finish_draws(fit, parts, regions, errors, options.seed)
    return _result(fit, ds, regions, options, parts, None)


def _by_design(
    fit: FitData,
    mapping: FitData,
    ds: xr.Dataset,
    design: SampleDesign,
    finder: PlotFinder | None,
    options: AreaOptions,
    sums: Sums,
) -> xr.Dataset:
    """`mapping` is the fit that made the map, and there is a `finder` if the map assists."""
    sums = sums.of_all(design.regions.count)
    if finder is not None:
        draws = min(options.draws, FEW_DRAWS)
        design = design._replace(sample=_with_predictions(mapping, design, finder, sums, draws))
    options = replace(options, clusters=design.clustered_by)
    return _result(fit, ds, design.regions, options, sums.parts, design)


def _with_predictions(
    fit: FitData, design: SampleDesign, finder: PlotFinder, sums: Sums, draws: int
) -> PlotSample:
    """The sample, with what the map would say at each plot. The signals leave the `sums`."""
    plots = design.sample.plots
    count = fit.model.sites.has_plot.sum()  # the model's plots come first in the design's
    fitted, own = design.fitted[plots["number"]], (plots["area"], plots["stratum"])
    shares = np.full((count, 1 + len(fit.schema.spectra)), np.nan)  # of the map, by signal
    for number in range(shares.shape[1]):
        with np.errstate(invalid="ignore"):
            share = sums.parts.pop(f"signal {number}")[own] / sums.parts["strata"][own]
        shares[fitted, number] = share.clip(0, 1)
    clusters = design.clusters[:count]
    mapped = as_mapped(finder, sums.at_plots, design.regions.target, shares, clusters)
    predicted = left_out_means(fit, mapped, clusters, np.isin(np.arange(count), fitted), draws)
    return design.sample._replace(plots=plots | {"predicted": predicted[fitted]})


def _errors_of_plots(fit: FitData) -> list[float]:
    """For each response, the relative error that its plots have in common."""
    return [fit.schema.shared_errors.get(each.name, 0.0) for each in fit.schema.outcomes]


def _result(
    fit: FitData,
    ds: xr.Dataset,
    regions: Regions,
    options: AreaOptions,
    parts: dict[str, np.ndarray],
    design: SampleDesign | None,
) -> xr.Dataset:
    """From the regions' sums, each (region, ...), to what `aggregate` gives."""
    cover, predicted = parts.pop("cover"), parts.pop("predicted")
    size, unmasked = regions.overlay.size(cover).T
    report_losses(regions, cover, size, unmasked, MOST_LEFT_OUT)
    sums = {"size": size}
    if regions.coverage is not None:
        sums["polygon_hectares"] = regions.coverage.hectares / regions.coverage.stretch
    with np.errstate(invalid="ignore"):
        means = {key: (each.T / predicted).T for key, each in parts.items()}
    sums["lidar"] = np.where(predicted > 0, size * means.pop("lidar"), 0.0)
    if design is None:
        sums |= {f"plots {at}": each for at, each in enumerate(count_plots(fit, regions).T)}
    elif fit.model_errors:
        means["model_error"] = sample_slopes(fit, design.sample, design.fitted, means["strata"])

    origin, schema = provenance(fit), fit.schema
    attrs = options.attrs | regions.target.dates
    settings = attrs | {
        "responses": [(name, schema.units_of(name), own) for name, _, own in schema.outcomes],
        "draws": options.draws,
        "fit": origin["xlidar_fit"],
        "on_grid": regions.target.is_grid,
        "label_name": regions.label_name,
        "crs": regions.crs and regions.crs.to_string(),
        "bounds": regions.bounds() if is_located(ds) else None,
    }
    if any(of_plots := _errors_of_plots(fit)):
        settings["shared_errors_of_plots"] = of_plots
    sample = None if design is None else design.sample
    area_sums = AreaSums(settings, len(regions.labels), sums, means, regions.holders, sample)
    areas = area_sums.table().assign_attrs(origin | attrs)
    if design is None:
        areas.coords["draw"] = np.arange(options.draws)
    report_missing_estimates(fit, areas, regions, size)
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
    """With the labels, and the polygons' columns under names that are free and can be stored."""
    areas = areas.assign_coords(area=regions.labels)
    for name, values in regions.columns.items():
        name = re.sub(r"[/\\\x00-\x1f]", "_", name).strip()
        while name in {*areas.variables, "draw", "category"} or not re.match(r"\w", name):
            name = f"polygon_{name}"
        areas.coords[name] = "area", values
    return areas
