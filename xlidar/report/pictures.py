"""The report's figures, as images that the page holds itself."""

import base64
import io
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np
import xarray as xr

from xlidar import extras
from xlidar.cube.fit_data import FitData
from xlidar.cube.novel_places import LEVELS, too_novel
from xlidar.errors import recording
from xlidar.geo.crs import crs_of
from xlidar.io.tiling import reading_stored
from xlidar.lidar.nouns import noun_of_fit
from xlidar.models.mixtures import STATISTICS
from xlidar.plot.canvas import Axes
from xlidar.plot.maps import PIXELS, SUPPORT, draw_maps, is_change, thin, usual_statistics
from xlidar.predict.area_records import polygons_of, read_records
from xlidar.workers import gathering

_WIDTH = 5.6  # inches
_DPI = 170
_OF_NUMBERS = ("mean", "width")


def picture(draw: Callable[[Axes], object], height: float = 5.0) -> str:
    """A data URL. Neither pyplot's figures nor the user's style play any part."""
    style, figures = (
        extras.require(f"matplotlib.{m}", extra="report") for m in ("style", "figure")
    )
    with style.context("default"):
        figure = figures.Figure((_WIDTH, height), layout="compressed")
        draw(figure.add_subplot())
        figure.savefig(file := io.BytesIO(), format="png", dpi=_DPI, bbox_inches="tight")
    return f"data:image/png;base64,{base64.b64encode(file.getvalue()).decode()}"


def name_in(result: xr.Dataset, response: str) -> str:
    """What a response's variables start with in maps or areas."""
    return f"{response}_change" if is_change(result) else response


@dataclass(frozen=True)
class MapViews:
    pictures: dict[str, dict[str, str]]  # by response, and then by statistic
    support: dict[str, str]  # pictures, by layer
    step: int  # one pixel is shown in so many, along each side
    novel_share: float | None  # of the pixels shown, like the next two
    blind_share: float | None  # without LiDAR of their own
    plot_distance: float | None  # the median
    outlined: bool
    attrs: dict[str, Any]
    warnings: list[str]  # of a map that was computed before, as far as its values still tell

    @classmethod
    def of(cls, fit: FitData, maps: xr.Dataset, areas: xr.Dataset | None) -> Self:
        """Only the pixels that are shown are held, and each lazy tile is computed once."""
        names = {each.name: name_in(maps, each.name) for each in fit.schema.outcomes}
        endings, shown = (*STATISTICS, "class", "probability"), thin(maps, PIXELS)
        wanted = {f"{name}_{each}" for name in names.values() for each in endings}
        wanted |= {"spatial_ref", *SUPPORT}
        with recording() as said, gathering(), reading_stored(maps):
            shown = shown.drop_vars(set(shown.data_vars) - wanted).compute()
        outlines = None if areas is None else _outline(areas, crs_of(maps))
        height = 1 + 3.8 * np.clip(shown.sizes["y"] / shown.sizes["x"], 0.4, 1.1)

        def pictures(name: str, layers: Iterable[str]) -> dict[str, str]:
            draw = partial(_draw, shown, outlines, noun_of_fit(fit), name)
            return {layer: picture(partial(draw, layer), height) for layer in layers}

        novelty, to_lidar, to_plot = (_finite(shown, each) for each in SUPPORT)
        return cls(
            {
                name: pictures(
                    names[name], usual_statistics(shown, names[name]) if classes else _OF_NUMBERS
                )
                for name, _, classes in fit.schema.outcomes
            },
            pictures("", (each for each in ("novelty", "plot_distance") if each in shown)),
            math.ceil(max(maps.sizes["y"], maps.sizes["x"]) / PIXELS),
            float(np.mean(novelty > 1)) if novelty.size else None,
            float(np.mean(to_lidar > 0)) if to_lidar.size else None,
            float(np.median(to_plot)) if to_plot.size else None,
            outlines is not None,
            maps.attrs,
            [] if said else list(_warnings(fit, shown)),
        )


def _outline(areas: xr.Dataset, crs: Any) -> np.ndarray | None:
    """The edges of any polygons, as one line that NaN breaks between rings: (vertex, axis)."""
    if not (records := [each for each in read_records(areas) or () if each.polygon]):
        return None
    shapely, own = extras.require("shapely", extra="vector"), polygons_of(records)
    rings = shapely.get_rings(shapely.get_parts(own.to_crs(crs) if crs and own.crs else own))
    xy, ring = shapely.get_coordinates(rings, return_index=True)
    return np.insert(xy, np.flatnonzero(np.diff(ring)) + 1, np.nan, axis=0)


def _draw(maps: xr.Dataset, outlines: Any, noun: str, name: str, statistic: str, ax: Axes) -> None:
    draw_maps(maps, name, [statistic], ax, noun)
    ax.set_title("")  # the caption says it in plainer words
    if outlines is not None:
        ax.plot(*outlines.T, color="white", linewidth=1.1, alpha=0.7)
        ax.plot(*outlines.T, color="black", linewidth=0.4)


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
