"""Means and totals over areas: each tile of a target adds what it holds of them."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, NamedTuple, Self

import dask
import numpy as np
import xarray as xr
from scipy.sparse import csr_array

from xlidar.cube.block_reader import BlockReader
from xlidar.cube.fit_data import FitData
from xlidar.cube.unlocated import check_zones, is_located
from xlidar.errors import InputError, Message, Option
from xlidar.models.contract import Predictor, Simulator, predicted_means
from xlidar.models.sites import Places
from xlidar.options import check_choice, check_draws, check_interval, check_seed
from xlidar.predict.area_draws import finish_draws
from xlidar.predict.area_records import write_records
from xlidar.predict.area_sums import AreaSums
from xlidar.predict.area_warnings import report_losses, report_missing_estimates
from xlidar.predict.areas_as_groups import AreasAsGroups
from xlidar.predict.edges import beside_cut_pixels, edge_sums
from xlidar.predict.estimators import Sample, combined_error
from xlidar.predict.joint_draws import (
    Block,
    Drawn,
    Tile,
    check_room,
    draw_field,
    draw_tiles,
    narrowed,
    tile_blocks,
)
from xlidar.predict.labels import keeping_warnings, provenance
from xlidar.predict.lidar_cover import LidarCover, lidar_cover
from xlidar.predict.map_at_plots import NearestPlaces, PlotFinder, as_mapped, left_out_means
from xlidar.predict.model_error import ModelErrors, sample_slopes
from xlidar.predict.plots_in_areas import count_plots
from xlidar.predict.regions import Classes, Overlay, Regions, read_regions
from xlidar.predict.sample_design import Design, read_design
from xlidar.threads import serial_blas
from xlidar.workers import gathering

MOST_LEFT_OUT = 0.1  # of an area, for want of a covariate, before its total is in doubt
_FEW_DRAWS = 100  # enough for a mean, or for the shares of a variance


class _Sums(NamedTuple):
    """What some tiles add to the regions that they touch."""

    regions: np.ndarray  # (region,)
    parts: dict[str, np.ndarray]  # each (region, ...)
    at_plots: tuple[NearestPlaces, ...] = ()


@dataclass(frozen=True)
class _Tally:
    """All that a task needs to add up its tile. A graph holds it once."""

    overlay: Overlay
    reader: BlockReader
    novelty: Callable[[Places], np.ndarray]
    has_lidar: LidarCover
    strata: Classes | None = None
    predictor: Predictor | None = None  # with `finder`, for the assisted estimator
    finder: PlotFinder | None = None
    as_groups: AreasAsGroups | None = None  # for the model's estimator, as is the next
    cut_pixel: float | None = None  # a pixel's hectares, if the areas' edges can cut one
    model_errors: ModelErrors | None = None

    @classmethod
    def of(cls, fit: FitData, regions: Regions) -> Self:
        return cls(regions.overlay, regions.target.reader, fit.support, lidar_cover(fit))

    def prepare(self, tile: Tile, block: Block) -> Block:
        """The block that is to be drawn: the areas' cells, and those beside any that are cut."""
        assert self.as_groups is not None
        weights = self.overlay.weights(tile, block)
        shape = np.broadcast_shapes(block["x"].shape, block["y"].shape)
        wanted = (weights.sum(axis=0) > 0).reshape(shape)
        if self.cut_pixel is not None:
            wanted |= beside_cut_pixels(weights, self.cut_pixel, shape)
        return self.as_groups.add_to(narrowed(block, wanted), weights, shape)

    def of_draws(self, tile: Tile, drawn: Drawn) -> _Sums:
        every = max(drawn.simulator.draws // _FEW_DRAWS, 1)
        with serial_blas():
            expected = drawn.simulator.expected(drawn.places, every)
        values = {"draws": drawn.values, "parameters": expected}
        columns = drawn.values.shape[1] // drawn.simulator.draws
        means = expected.reshape(len(expected), columns, expected.shape[1] // columns).mean(2)
        if self.model_errors is not None:
            values["model_error"] = self.model_errors(drawn.places, means)
        weights = self.overlay.weights(tile, drawn.block)
        sums = self._add_up(tile, drawn.block, weights, drawn.active, drawn.places, values)
        regions, parts, _ = sums
        if self.cut_pixel is not None:
            parts |= edge_sums(weights[regions], self.cut_pixel, drawn.active, means)._asdict()
        some = np.arange(drawn.values.shape[1]) % drawn.simulator.draws % every == 0
        return _Sums(regions, parts | {"unseen": parts["draws"][:, some] - parts["parameters"]})

    def of_map(self, tile: Tile, block: Block) -> _Sums:
        active, places = self.reader(narrowed(block, self.overlay.wanted(tile, block)))
        weights = self.overlay.weights(tile, block)
        values: dict[str, Any] = {"strata": np.ones((len(places), 1))}
        if self.strata is not None:
            values["strata"] = self.strata.indicators(block[self.strata.key][active]).T
        if self.predictor is None or self.finder is None:
            return self._add_up(tile, block, weights, active, places, values)
        values["mapped"] = predicted_means(self.predictor, places)
        has_signals, at_plots = self.finder.look(places)
        for number, has_signal in enumerate(has_signals.T):
            values[f"signal {number}"] = values["strata"] * has_signal[:, None]
        return self._add_up(tile, block, weights, active, places, values)._replace(
            at_plots=at_plots
        )

    def _add_up(
        self,
        tile: Tile,
        block: Block,
        weights: csr_array,
        active: np.ndarray,
        places: Places,
        values: dict[str, Any],
    ) -> _Sums:
        unmasked = np.broadcast_to(np.nan_to_num(block.get("mask", 1)) != 0, active.shape)
        on = np.column_stack([active.ravel(), unmasked.ravel()]).astype(float)
        touched = np.flatnonzero(np.diff(weights.indptr))
        parts = {"cover": self.overlay.cover(tile, weights, on)[touched]}
        weights = weights[touched][:, np.flatnonzero(active)]
        of_places = {
            "predicted": np.ones(len(places)),
            "novel": 1.0 * (self.novelty(places) > 1),
            "lidar": self.has_lidar(places),
        }
        for key, each in (values | of_places).items():
            total = weights @ each
            parts[key] = total if isinstance(total, np.ndarray) else total.toarray()
        return _Sums(touched, parts)


@keeping_warnings
@gathering()
def aggregate(
    fit: FitData,
    ds: xr.Dataset,
    polygons: Any,
    *,
    id: Any,
    estimator: str,
    strata: str | None,
    clusters: str | None,
    shared_error: float,
    draws: int,
    seed: Any,
    interval: float,
) -> xr.Dataset:
    _check_options(estimator, strata, clusters, shared_error)
    draws, seed = check_draws(draws), check_seed(seed)
    attrs = {"seed": seed, "interval": check_interval(interval), "estimator": estimator}
    attrs["shared_error"] = float(shared_error)
    attrs |= {key: name for key, name in {"strata": strata, "clusters": clusters}.items() if name}
    target = fit.target(ds)
    check_zones(ds, polygons)
    regions = read_regions(ds, target, polygons, id, fit.schema.units.get("x"))
    attrs |= regions.target.dates
    of_plots = [fit.schema.shared_errors.get(each.name, 0.0) for each in fit.schema.outcomes]
    sample = None
    if estimator == "model":
        check_room(draws * fit.schema.columns, regions.target, regions.count)
        errors = [combined_error(shared_error, each) for each in of_plots]
        parts = _by_model(fit, regions, draws, seed, errors)
    else:
        design = read_design(fit, ds, regions, strata, clusters)
        regions = design.regions
        attrs |= {"clusters": design.clustered_by} if design.clustered_by else {}
        parts, sample = _by_design(fit, design, estimator, min(draws, _FEW_DRAWS))

    cover, predicted = parts.pop("cover"), parts.pop("predicted")
    size, unmasked = regions.overlay.size(cover).T
    report_losses(regions, cover, size, unmasked, MOST_LEFT_OUT)
    sums = {"size": size}
    if regions.coverage is not None:
        sums["polygon_hectares"] = regions.coverage.hectares / regions.coverage.stretch
    with np.errstate(invalid="ignore"):
        means = {key: (each.T / predicted).T for key, each in parts.items()}
    sums["lidar"] = np.where(predicted > 0, size * means.pop("lidar"), 0.0)
    if sample is None:
        sums |= {f"plots {at}": each for at, each in enumerate(count_plots(fit, regions).T)}
    if sample is not None and fit.model_errors:
        means["model_error"] = sample_slopes(fit, sample, design.fitted, means["strata"])
    origin, schema = provenance(fit), fit.schema
    settings = attrs | {
        "responses": [(name, schema.units_of(name), own) for name, _, own in schema.outcomes],
        "draws": draws,
        "fit": origin["xlidar_fit"],
        "on_grid": regions.target.is_grid,
        "label_name": regions.label_name,
        "crs": regions.crs and regions.crs.to_string(),
        "bounds": regions.bounds() if is_located(ds) else None,
    }
    if any(of_plots):
        settings["shared_errors_of_plots"] = of_plots
    area_sums = AreaSums(settings, len(regions.labels), sums, means, regions.holders, sample)
    areas = area_sums.table().assign_attrs(origin | attrs)
    if sample is None:
        areas.coords["draw"] = np.arange(draws)
    report_missing_estimates(fit, areas, regions, size)
    areas.coords.update(write_records(area_sums, regions.wkb()))
    return _labelled(areas, regions)


def _by_model(
    fit: FitData, regions: Regions, draws: int, seed: int, shared_errors: list[float]
) -> dict[str, np.ndarray]:
    as_groups, simulator = AreasAsGroups.with_simulator(fit, regions, draws)
    tally = replace(_Tally.of(fit, regions), as_groups=as_groups, model_errors=ModelErrors.of(fit))
    if regions.coverage is not None:
        tally = replace(tally, cut_pixel=regions.coverage.pixel_hectares)
    parts = _tally_draws(tally, regions, simulator, seed).parts
    parts["draws"] = finish_draws(fit, parts, regions, shared_errors, seed)
    return parts


def _by_design(
    fit: FitData, design: Design, estimator: str, draws: int
) -> tuple[dict[str, np.ndarray], Sample]:
    """The regions' sums and the sample, with the map's predictions if the estimator is assisted."""
    regions, plots = design.regions, design.sample.plots
    tally = replace(_Tally.of(fit, regions), strata=design.strata)
    if estimator == "plots":
        return _tally_map(tally, regions).parts, design.sample
    fit = replace(fit, model=fit.model.as_left_out())  # The residuals must be this map's.
    finder = PlotFinder.of(fit)
    sums = _tally_map(replace(tally, predictor=fit.predictor(draws), finder=finder), regions)

    count = fit.model.sites.has_plot.sum()  # the model's plots come first in the design's
    fitted, own = design.fitted[plots["number"]], (plots["area"], plots["stratum"])
    shares = np.full((count, 1 + len(fit.schema.spectra)), np.nan)  # of the map, by signal
    for number in range(shares.shape[1]):
        with np.errstate(invalid="ignore"):
            share = sums.parts.pop(f"signal {number}")[own] / sums.parts["strata"][own]
        shares[fitted, number] = share.clip(0, 1)
    clusters = design.clusters[:count]
    mapped = as_mapped(finder, sums.at_plots, regions.target, shares, clusters)
    predicted = left_out_means(fit, mapped, clusters, np.isin(np.arange(count), fitted), draws)
    return sums.parts, design.sample._replace(plots=plots | {"predicted": predicted[fitted]})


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


def _tally_draws(tally: _Tally, regions: Regions, simulator: Simulator, seed: int) -> _Sums:
    target = regions.target
    if target.is_grid:
        lazy = draw_tiles(
            simulator,
            target,
            regions.tiles or [(0, 0)],
            seed=seed,
            pixels=regions.pixels,
            finish=_Tally.of_draws,
            shared=tally,
            prepare=tally.prepare,
        )
        return _combine(list(lazy.values()), regions.count)
    block, rng = _points(regions), np.random.default_rng(seed)
    active, places = target.reader(tally.prepare((0, 0), block))
    values = simulator.response(places, draw_field(simulator, places, [], rng), rng)
    drawn = Drawn(active, values, places, block, simulator)
    return _combine([tally.of_draws((0, 0), drawn)], regions.count)


def _tally_map(tally: _Tally, regions: Regions) -> _Sums:
    if not regions.target.is_grid:
        return _combine([tally.of_map((0, 0), _points(regions))], regions.count)
    shared, task = dask.delayed(tally, traverse=False), dask.delayed(_Tally.of_map)
    blocks = tile_blocks(regions.target, regions.tiles or [(0, 0)])
    return _combine([task(shared, *each) for each in blocks.items()], regions.count)


def _points(regions: Regions) -> Block:
    return {name: variable.values for name, variable in regions.target.variables.items()}


def _combine(sums: list[Any], count: int) -> _Sums:
    """Each part for every region."""
    while len(sums) > 1:  # a tree, so that the tiles' sums are not all held at once
        sums = [dask.delayed(_merge)(sums[at : at + 16]) for at in range(0, len(sums), 16)]
    total = dask.compute(sums[0])[0]
    nothing = {key: np.zeros((count, *each.shape[1:])) for key, each in total.parts.items()}
    return _merge([_Sums(np.arange(count), nothing), total])


def _merge(sums: list[_Sums]) -> _Sums:
    regions, place = np.unique(np.concatenate([each.regions for each in sums]), return_inverse=True)
    parts = {key: np.zeros((len(regions), *each.shape[1:])) for key, each in sums[0].parts.items()}
    for key, total in parts.items():
        np.add.at(total, place, np.concatenate([each.parts[key] for each in sums]))
    return _Sums(regions, parts, tuple(found for each in sums for found in each.at_plots))


def _labelled(areas: xr.Dataset, regions: Regions) -> xr.Dataset:
    """With the labels, and the polygons' columns under names that are free and can be stored."""
    areas = areas.assign_coords(area=regions.labels)
    for name, values in regions.columns.items():
        name = re.sub(r"[/\\\x00-\x1f]", "_", name).strip()
        while name in {*areas.variables, "draw", "category"} or not re.match(r"\w", name):
            name = f"polygon_{name}"
        areas.coords[name] = "area", values
    return areas
