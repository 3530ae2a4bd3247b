"""The report's maps: each response's layers, and what the estimates rest on."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import xarray as xr

from xlidar.cube.fit_data import FitData
from xlidar.cube.novel_places import LEVELS, too_novel
from xlidar.errors import recording, warn
from xlidar.geo.georeference import north_up
from xlidar.io.tiling import STATUS, UNFINISHED, reading_stored
from xlidar.plot import canvas
from xlidar.plot.maps import SUPPORT, categories_of, is_change, thin, usual_statistics
from xlidar.report.map_layers import MapLayer
from xlidar.report.map_overlay import MapOverlay
from xlidar.workers import gathering

_PIXELS = 1_000  # along a map's longer side, at most
_ENDINGS = ("mean", "lower", "upper", "class", "probability")
_FLOWN, _UNFLOWN, _NOVEL = "#56b4e9", "#dcdfdd", canvas.RED


def name_in(result: xr.Dataset, response: str) -> str:
    """What a response's variables start with in maps or areas."""
    return f"{response}_change" if is_change(result) else response


@dataclass(frozen=True)
class MapViews:
    layers: dict[str, dict[str, MapLayer]]  # by response, and then by statistic or by class
    support: MapLayer | None  # where there is LiDAR, and where the model extrapolates
    overlay: MapOverlay
    step: int  # one pixel is shown in so many, along each side
    novel_share: float | None  # of the pixels shown, like the next two
    blind_share: float | None  # without LiDAR of their own
    plot_distance: float | None  # the median
    attrs: dict[str, Any]
    warnings: list[str]  # of a map that was computed before, as far as its values still tell

    @classmethod
    def of(cls, fit: FitData, maps: xr.Dataset, areas: xr.Dataset | None) -> Self:
        with recording() as said:
            shown = shown_pixels(fit, maps)
        if maps.attrs.get(STATUS) == UNFINISHED:
            warn("The map's store is unfinished, so parts are blank. Finish it with resume=True.")
        novelty, to_lidar, to_plot = (_finite(shown, each) for each in SUPPORT)
        return cls(
            {each.name: _layers(shown, name_in(maps, each.name)) for each in fit.schema.outcomes},
            _support(shown),
            MapOverlay.of(fit, shown, areas),
            math.ceil(max(maps.sizes["y"], maps.sizes["x"]) / _PIXELS),
            float(np.mean(novelty > 1)) if novelty.size else None,
            float(np.mean(to_lidar > 0)) if to_lidar.size else None,
            float(np.median(to_plot)) if to_plot.size else None,
            maps.attrs,
            [] if said else list(_warnings(fit, shown)),
        )


def shown_pixels(fit: FitData, maps: xr.Dataset) -> xr.Dataset:
    """Only these are held, with north at the top. Each lazy tile is computed once."""
    names = [name_in(maps, each.name) for each in fit.schema.outcomes]
    wanted = {f"{name}_{each}" for name in names for each in _ENDINGS} | {"spatial_ref", *SUPPORT}
    shown = north_up(thin(maps, _PIXELS))
    with gathering(), reading_stored(maps):
        return shown.drop_vars(set(shown.data_vars) - wanted).compute().transpose("y", "x", ...)


def _layers(maps: xr.Dataset, name: str) -> dict[str, MapLayer]:
    if categories := categories_of(maps, name):
        return _layers_of_classes(maps, name, categories)
    mean, lower, upper = (maps[f"{name}_{each}"].values for each in ("mean", "lower", "upper"))
    level = (
        MapLayer.of_change(mean)
        if is_change(maps)
        else MapLayer.of_numbers(mean, canvas.SEQUENTIAL)
    )
    return {"mean": level, "margin": MapLayer.of_numbers((upper - lower) / 2, "magma_r")}


def _layers_of_classes(maps: xr.Dataset, name: str, categories: list[Any]) -> dict[str, MapLayer]:
    """The most probable class and its probability; or, where none is, each one's probability."""

    def of_chances(values: np.ndarray) -> MapLayer:
        if is_change(maps):
            return MapLayer.of_change(100 * values)
        return MapLayer.of_numbers(100 * values, canvas.SEQUENTIAL, (0, 100))

    chances = maps[f"{name}_probability"].variable.set_dims(("category", "y", "x")).values
    if usual_statistics(maps, name) == list(map(str, categories)):
        return {str(each): of_chances(own) for each, own in zip(categories, chances, strict=True)}
    colours = canvas.class_colours(len(categories)).colors
    return {
        "class": MapLayer.of_classes(maps[f"{name}_class"].values, categories, colours),
        "probability": of_chances(chances.max(axis=0)),
    }


def _support(maps: xr.Dataset) -> MapLayer | None:
    if "novelty" not in maps:
        return None
    novelty = maps["novelty"].values
    keys = {"Like the fitted data": _UNFLOWN}
    codes = np.zeros(novelty.shape)
    if "lidar_distance" in maps:
        keys = {"No LiDAR": _UNFLOWN, "LiDAR": _FLOWN}
        codes[maps["lidar_distance"].values == 0] = 1
    codes[novelty > 1] = len(keys)
    keys["Unlike anything fitted"] = _NOVEL
    codes[np.isnan(novelty)] = np.nan
    return MapLayer.of_classes(codes, [*keys], [*keys.values()])


def _warnings(fit: FitData, maps: xr.Dataset) -> Iterator[str]:
    novelty = _finite(maps, "novelty")
    counts = [(novelty > level).sum() for level in LEVELS]
    if too_novel(fit.model.sites.has_plot.sum(), novelty.size, *counts):
        yield (
            f"{counts[0] / novelty.size:.1%} of the pixels shown are unlike anything fitted, so "
            "their values and intervals are extrapolated."
        )


def _finite(maps: xr.Dataset, name: str) -> np.ndarray:
    values = np.ravel(maps.get(name, np.nan))
    return values[np.isfinite(values)]
