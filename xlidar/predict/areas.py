"""Means and totals over areas: each tile of a target adds what it holds of them."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import dask
import numpy as np
import xarray as xr

from xlidar import extras
from xlidar.cube.fit_data import FitData
from xlidar.cube.targets import BlockReader
from xlidar.errors import InputError
from xlidar.models.contract import Predictor, Simulator, batches, depth
from xlidar.models.sites import Places
from xlidar.options import check_choice, check_count, check_interval, check_seed
from xlidar.predict.estimators import shared_factors
from xlidar.predict.joint_draws import (
    Block,
    Drawn,
    Tile,
    draw_field,
    draw_tiles,
    narrowed,
    tile_blocks,
)
from xlidar.predict.labels import keeping_warnings, provenance
from xlidar.predict.ledger import Ledger
from xlidar.predict.regions import Classes, Overlay, Regions, read_regions
from xlidar.predict.sample_design import read_sample, residuals
from xlidar.threads import serial_blas
from xlidar.workers import gathering, warn_later

_FEW_DRAWS = 100  # enough for a mean, or for the shares of a variance


class _Sums(NamedTuple):
    """What some tiles add to the regions that they touch."""

    regions: np.ndarray  # (region,)
    parts: dict[str, np.ndarray]  # each (region, ...)


@dataclass(frozen=True)
class _Tally:
    """All that a task needs to add up its tile. A graph holds it once."""

    overlay: Overlay
    reader: BlockReader
    novelty: Callable[[Places], np.ndarray]
    strata: Classes | None = None
    predictor: Predictor | None = None

    def of_draws(self, tile: Tile, drawn: Drawn) -> _Sums:
        every = max(drawn.simulator.draws // _FEW_DRAWS, 1)
        with serial_blas():
            expected = drawn.simulator.expected(drawn.places, every)
        values = {"draws": drawn.values, "parameters": expected}
        regions, parts = self._add_up(tile, drawn.block, drawn.active, drawn.places, values)
        some = np.arange(drawn.values.shape[1]) % drawn.simulator.draws % every == 0
        return _Sums(regions, parts | {"unseen": parts["draws"][:, some] - parts["parameters"]})

    def of_map(self, tile: Tile, block: Block) -> _Sums:
        active, places = self.reader(narrowed(block, self.overlay.wanted(tile, block)))
        values: dict[str, Any] = {"strata": np.ones((len(places), 1))}
        if self.strata is not None:
            values["strata"] = self.strata.indicators(block[self.strata.key][active]).T
        if self.predictor is not None:
            values["mapped"], layers = (
                np.empty((len(places), depth(self.predictor))),
                self.predictor.layers,
            )
            for rows, moments in batches(self.predictor, places):
                means = [layer.link.moments(*moments[key])[0] for key, layer in layers.items()]
                values["mapped"][rows] = np.vstack(means).mean(axis=2).T
        return self._add_up(tile, block, active, places, values)

    def _add_up(
        self, tile: Tile, block: Block, active: np.ndarray, places: Places, values: dict[str, Any]
    ) -> _Sums:
        weights = self.overlay.weights(tile, block)
        unmasked = np.broadcast_to(np.nan_to_num(block.get("mask", 1)) != 0, active.shape)
        on = np.column_stack([active.ravel(), unmasked.ravel()]).astype(float)
        touched = np.flatnonzero(np.diff(weights.indptr))
        parts = {"cover": self.overlay.cover(tile, weights, on)[touched]}
        weights = weights[touched][:, np.flatnonzero(active)]
        novel = self.novelty(places) > 1
        for key, each in (
            values | {"predicted": np.ones(len(places)), "novel": 1.0 * novel}
        ).items():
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
    draws, seed = check_count("draws", draws), check_seed(seed)
    attrs = {"seed": seed, "interval": check_interval(interval), "estimator": estimator}
    attrs["shared_error"] = float(shared_error)
    attrs |= {key: name for key, name in {"strata": strata, "clusters": clusters}.items() if name}
    regions = read_regions(ds, fit.target(ds), polygons, id, fit.schema.units.get("x"))
    attrs |= regions.target.dates
    common = regions.overlay, regions.target.reader, fit.support
    sample = None
    if estimator == "model":
        parts = _tally_draws(_Tally(*common), regions, fit.simulator(draws), seed)
        numbers = sum(
            not each.categories for each in fit.schema.outcomes
        )  # classes have no allometry
        parts["draws"][:, : numbers * draws] *= np.tile(
            shared_factors(shared_error, draws, seed), numbers
        )
    else:
        sample, classes, regions = read_sample(fit, ds, regions, strata, clusters)
        predictor = None
        if estimator == "assisted":
            predictor = fit.predictor(min(draws, _FEW_DRAWS))
            groups = np.arange(len(sample.clusters)) if clusters is None else sample.clusters
            sample = sample._replace(values=residuals(fit, groups, min(draws, _FEW_DRAWS)))
        parts = _tally_map(_Tally(*common, classes, predictor), regions)

    cover, predicted = parts.pop("cover"), parts.pop("predicted")
    size, unmasked = regions.overlay.size(cover).T
    _report_losses(regions, cover, size, unmasked)
    sums, wkb = {"size": size}, b""
    if regions.coverage is not None:
        sums["polygon_hectares"] = regions.coverage.hectares / regions.coverage.stretch
    if regions.shapes is not None:
        shapely = extras.require("shapely", extra="vector")
        wkb = (
            shapely.to_wkb(shapely.geometrycollections(regions.shapes[: len(regions.labels)]))
            or b""
        )
    with np.errstate(invalid="ignore"):
        means = {key: (each.T / predicted).T for key, each in parts.items()}
    settings = attrs | {
        "responses": [
            (name, fit.schema.units.get(name), own) for name, _, own in fit.schema.outcomes
        ],
        "draws": draws,
        "areas": len(regions.labels),
        "on_grid": regions.target.is_grid,
        "label_name": regions.label_name,
        "crs": regions.crs and regions.crs.to_wkt(),
    }
    ledger = Ledger(settings, sums, means, regions.holders, sample, np.frombuffer(wkb, np.uint8))
    areas = ledger.table().assign(position=ledger.pack()).assign_attrs(provenance(fit) | attrs)
    if sample is None:
        areas.coords["draw"] = np.arange(draws)
    for name in (f"{fit.schema.prefix(each.name)}reason" for each in fit.schema.outcomes if sample):
        if (lacking := (areas[name].values != "") & (size[: len(regions.labels)] > 0)).any():
            warn_later(
                f"There is no estimate for {regions.name(lacking)}. The variable {name} says why, "
                f"such as: {areas[name].values[lacking][0]}. Join small areas, or use "
                "estimator='model'."
            )
    return _labelled(areas, regions)


def _check_options(estimator: str, strata: Any, clusters: Any, shared_error: Any) -> None:
    check_choice("estimator", estimator, ["model", "assisted", "plots"])
    if estimator == "model" and (strata is not None or clusters is not None):
        raise InputError("strata and clusters belong to estimator='assisted' and 'plots'.")
    if not isinstance(shared_error, Real) or not 0 <= float(shared_error) < 1:
        raise InputError(
            "shared_error is a relative standard deviation from 0 to below 1, such as 0.1 for 10%; "
            f"got {shared_error!r}."
        )


def _tally_draws(
    tally: _Tally, regions: Regions, simulator: Simulator, seed: int
) -> dict[str, np.ndarray]:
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
            wanted=tally.overlay.wanted,
        )
        return _combine(list(lazy.values()), regions.count)
    block, rng = _points(regions), np.random.default_rng(seed)
    active, places = target.reader(narrowed(block, tally.overlay.wanted((0, 0), block)))
    values = simulator.response(places, draw_field(simulator, places, [], rng), rng)
    drawn = Drawn(active, values, places, block, simulator)
    return _combine([tally.of_draws((0, 0), drawn)], regions.count)


def _tally_map(tally: _Tally, regions: Regions) -> dict[str, np.ndarray]:
    if not regions.target.is_grid:
        return _combine([tally.of_map((0, 0), _points(regions))], regions.count)
    shared, task = dask.delayed(tally, traverse=False), dask.delayed(_Tally.of_map)
    blocks = tile_blocks(regions.target, regions.tiles or [(0, 0)])
    return _combine([task(shared, *each) for each in blocks.items()], regions.count)


def _points(regions: Regions) -> Block:
    return {name: variable.values for name, variable in regions.target.variables.items()}


def _combine(sums: list[Any], count: int) -> dict[str, np.ndarray]:
    """Each part for every region."""
    while len(sums) > 1:  # a tree, so that the tiles' sums are not all held at once
        sums = [dask.delayed(_merge)(sums[at : at + 16]) for at in range(0, len(sums), 16)]
    total = dask.compute(sums[0])[0]
    nothing = {key: np.zeros((count, *each.shape[1:])) for key, each in total.parts.items()}
    return _merge([_Sums(np.arange(count), nothing), total]).parts


def _merge(sums: list[_Sums]) -> _Sums:
    regions, place = np.unique(np.concatenate([each.regions for each in sums]), return_inverse=True)
    parts = {key: np.zeros((len(regions), *each.shape[1:])) for key, each in sums[0].parts.items()}
    for key, total in parts.items():
        np.add.at(total, place, np.concatenate([each.parts[key] for each in sums]))
    return _Sums(regions, parts)


def _report_losses(
    regions: Regions, cover: np.ndarray, size: np.ndarray, unmasked: np.ndarray
) -> None:
    """Warn of any ground that is left out, unless a mask asked for that."""
    on_grid, coverage = regions.target.is_grid, regions.coverage
    if empty := regions.name(size == 0):
        advice = (
            " A mask from xlidar.grid goes by pixel centres: for polygons smaller than a pixel, "
            "use grid.drop_vars('mask')."
        )
        warn_later(
            f"There is no predicted {'pixel' if on_grid else 'point'} in {empty}: they are empty, "
            "outside the target, masked or without covariates. Their results are NaN."
            + (advice if coverage else "")
        )
    if gaps := regions.name(lost := (size > 0) & (size < (1 - 1e-9) * unmasked)):
        names = ", ".join(each.name for each in regions.target.reader.schema.covariates)
        amount = np.sum((unmasked - size)[: len(regions.labels)], where=lost[: len(regions.labels)])
        warn_later(
            f"{amount:,.6g} {'ha' if on_grid else 'point(s)'} of {gaps} lack a covariate "
            f"({names}), and are left out of the results. Fill the gaps, or mask them."
        )
    if coverage and (
        cut := regions.name((size > 0) & (cover[:, 0, 0, 0] < 0.999 * coverage.hectares))
    ):
        warn_later(
            f"Parts of {cut} reach outside the grid. Their results are for the part inside; "
            "compare hectares with polygon_hectares."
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
