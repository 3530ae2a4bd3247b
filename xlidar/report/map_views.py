"""The HTML report's maps: each response's layers, and what the estimates rest on.

In goes the Dataset of `Fit.predict` or `Fit.change` on a grid, which may be lazy or stored. It is
thinned to a size that a page can show, and computed once. Out comes `MapViews`, for the page's
templates: coloured images of the mean and of the margin, which is half the interval's width, or of
classes and their probabilities.

The support layers say what a prediction rests on: the distances to LiDAR and to a plot, and the
novelty, which is above one where a pixel is unlike anything fitted.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import xarray as xr

from xlidar.cube.fit_data import FitData
from xlidar.cube.novel_places import NOVELTY_LEVELS, too_novel
from xlidar.errors import recording, warn
from xlidar.geo.georeference import north_up
from xlidar.io.tiling import STATUS, UNFINISHED, reading_stored
from xlidar.plot import canvas
from xlidar.plot.maps import SUPPORT, categories_of, is_change, thin, usual_statistics
from xlidar.report.map_layers import MapLayer
from xlidar.report.map_overlay import MapOverlay
from xlidar.workers import gathering

_PIXELS = 1_000  # along a map's longer side, at most
_ENDINGS = ("mean", "lower", "upper", "class", "probability")  # of the variables that are shown
_LIDAR_COLOUR = "#56b4e9"
_PLAIN_COLOUR = "#dcdfdd"
_NOVEL_COLOUR = canvas.RED


def name_in(result: xr.Dataset, response: str) -> str:
    """Return the start of the names of a response's variables, in maps or in areas."""
    return f"{response}_change" if is_change(result) else response


@dataclass(frozen=True)
class MapViews:
    """All that the page shows of the maps. A figure is None if its support layer is absent."""

    layers: dict[str, dict[str, MapLayer]]  # by response, and then by statistic or by class
    support: MapLayer | None  # where there is LiDAR, and where the model extrapolates
    overlay: MapOverlay
    step: int  # every `step`th row and column of the map is shown
    novel_share: float | None  # of the pixels shown, those unlike anything fitted
    blind_share: float | None  # of the pixels shown, those without LiDAR of their own
    plot_distance: float | None  # the median over the pixels shown
    attrs: dict[str, Any]
    warnings: list[str]  # for a map computed earlier, those that its values still show

    @classmethod
    def of(cls, fit: FitData, maps: xr.Dataset, areas: xr.Dataset | None) -> Self:
        with recording() as new_warnings:
            shown = shown_pixels(fit, maps)
        if maps.attrs.get(STATUS) == UNFINISHED:
            warn("The map's store is unfinished, so parts are blank. Finish it with resume=True.")
        novelty, to_lidar, to_plot = (_finite(shown, each) for each in SUPPORT)
        return cls(
            {each.name: _layers(shown, name_in(maps, each.name)) for each in fit.schema.responses},
            _support_layer(shown),
            MapOverlay.of(fit, shown, areas),
            math.ceil(max(maps.sizes["y"], maps.sizes["x"]) / _PIXELS),
            float(np.mean(novelty > 1)) if novelty.size else None,
            float(np.mean(to_lidar > 0)) if to_lidar.size else None,
            float(np.median(to_plot)) if to_plot.size else None,
            maps.attrs,
            [] if new_warnings else list(_novelty_warnings(fit, shown)),
        )


def shown_pixels(fit: FitData, maps: xr.Dataset) -> xr.Dataset:
    """Load only the pixels and variables that are shown, with north at the top.

    Each lazy tile is computed once.
    """
    names = [name_in(maps, each.name) for each in fit.schema.responses]
    wanted = {f"{name}_{each}" for name in names for each in _ENDINGS} | {"spatial_ref", *SUPPORT}
    shown = north_up(thin(maps, _PIXELS))
    with gathering(), reading_stored(maps):
        return shown.drop_vars(set(shown.data_vars) - wanted).compute().transpose("y", "x", ...)


def _layers(maps: xr.Dataset, name: str) -> dict[str, MapLayer]:
    """Return the layers of one response, whose variables start with `name`."""
    if categories := categories_of(maps, name):
        return _layers_of_classes(maps, name, categories)
    mean, lower, upper = (maps[f"{name}_{each}"].values for each in ("mean", "lower", "upper"))
    mean_layer = (
        MapLayer.of_change(mean)
        if is_change(maps)
        else MapLayer.of_numbers(mean, canvas.SEQUENTIAL)
    )
    return {"mean": mean_layer, "margin": MapLayer.of_numbers((upper - lower) / 2, "magma_r")}


def _layers_of_classes(maps: xr.Dataset, name: str, categories: list[Any]) -> dict[str, MapLayer]:
    """Return the most probable class and its probability, or else each class's probability.

    A change, or a selection of classes, has no most probable one.
    """

    def probability_layer(values: np.ndarray) -> MapLayer:
        if is_change(maps):
            return MapLayer.of_change(100 * values)
        return MapLayer.of_numbers(100 * values, canvas.SEQUENTIAL, (0, 100))

    probabilities = maps[f"{name}_probability"].variable.set_dims(("category", "y", "x")).values
    if usual_statistics(maps, name) == list(map(str, categories)):
        return {
            str(category): probability_layer(probability)
            for category, probability in zip(categories, probabilities, strict=True)
        }
    colours = canvas.class_colours(len(categories)).colors
    return {
        "class": MapLayer.of_classes(maps[f"{name}_class"].values, categories, colours),
        "probability": probability_layer(probabilities.max(axis=0)),
    }


def _support_layer(maps: xr.Dataset) -> MapLayer | None:
    """Return a layer of where there is LiDAR and where pixels are novel, if the maps say."""
    if "novelty" not in maps:
        return None
    novelty = maps["novelty"].values
    keys = {"Like the fitted data": _PLAIN_COLOUR}
    codes = np.zeros(novelty.shape)
    if "lidar_distance" in maps:
        keys = {"No LiDAR": _PLAIN_COLOUR, "LiDAR": _LIDAR_COLOUR}
        codes[maps["lidar_distance"].values == 0] = 1
    codes[novelty > 1] = len(keys)
    keys["Unlike anything fitted"] = _NOVEL_COLOUR
    codes[np.isnan(novelty)] = np.nan
    return MapLayer.of_classes(codes, [*keys], [*keys.values()])


def _novelty_warnings(fit: FitData, maps: xr.Dataset) -> Iterator[str]:
    """Yield a warning if too many of the pixels are unlike anything fitted."""
    novelty = _finite(maps, "novelty")
    counts = [(novelty > level).sum() for level in NOVELTY_LEVELS]
    if too_novel(fit.model.sites.has_plot.sum(), novelty.size, *counts):
        yield (
            f"{counts[0] / novelty.size:.1%} of the pixels shown are unlike anything fitted, so "
            "their values and intervals are extrapolated."
        )


def _finite(maps: xr.Dataset, name: str) -> np.ndarray:
    """Return a variable's finite values, flat. There are none if it is absent."""
    values = np.ravel(maps.get(name, np.nan))
    return values[np.isfinite(values)]
