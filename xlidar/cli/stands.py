"""Labelled polygons: which label a place has, and how they are kept with a fit."""

import base64
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from xlidar import extras
from xlidar.cube.positions import place
from xlidar.cube.raster_covariates import with_covariates
from xlidar.doubts import DOUBTS, accepting
from xlidar.errors import without_warnings
from xlidar.geo.crs import crs_of, parse_crs, stated_crs
from xlidar.geo.polygon_index import overlapping_pairs
from xlidar.geo.polygons import read_polygons


@dataclass(frozen=True)
class Stands:
    """Polygons with a label each. Several may share one, as the stands of a stratum do."""

    frame: Any  # a GeoDataFrame with the column `label`, in the CRS in which they were drawn

    @classmethod
    def of(cls, shapes: Any, labels: Any, crs: Any) -> Self:
        """Polygons that are empty, or whose label is, are left out."""
        geopandas = extras.require("geopandas", extra="vector")
        column = {"label": pd.Series(list(labels), dtype=object)}
        frame = geopandas.GeoDataFrame(column, geometry=list(shapes), crs=crs)
        return cls(frame[(frame["label"] != "") & ~frame.is_empty])

    @classmethod
    def none(cls) -> Self:
        return cls.of([], [], None)

    @classmethod
    def restore(cls, stored: dict[str, Any]) -> Self:
        shapely = extras.require("shapely", extra="vector")
        shapes = [shapely.from_wkb(base64.b64decode(each)) for each in stored["shapes"]]
        return cls.of(shapes, stored["labels"], stored["crs"])

    def stored(self) -> dict[str, Any]:
        """As JSON holds them, with every coordinate exact."""
        return {
            "shapes": [base64.b64encode(each.wkb).decode() for each in self.frame.geometry],
            "labels": self.labels,
            "crs": self.frame.crs and self.frame.crs.to_wkt(),
        }

    @property
    def labels(self) -> list[str]:
        return self.frame["label"].tolist()

    def only(self, labels: Collection[str]) -> Self:
        return type(self)(self.frame[self.frame["label"].isin(labels)])

    def with_prefix(self, prefix: str) -> Self:
        labels = [prefix + each for each in self.labels]
        return self.of(self.frame.geometry, labels, self.frame.crs)

    def overlap(self) -> tuple[str, str] | None:
        """Two labels that share more ground than a sliver, if any do."""
        labels = self.labels
        if len(labels) < 2:
            return None
        kinds = pd.factorize(self.frame["label"])[0]
        pairs = overlapping_pairs(self.frame.geometry.to_numpy(), kinds, stated_crs(self.frame.crs))
        return (labels[pairs[0, 0]], labels[pairs[1, 0]]) if pairs.size else None

    def inner_points(self, crs: Any) -> xr.Dataset:
        """A site within each polygon."""
        crs = None if crs is None else parse_crs(crs)
        points = self._moved(crs).representative_point()
        return place(xr.Dataset(), np.column_stack([points.x, points.y]), crs)

    def at(self, places: xr.Dataset) -> xr.Variable | None:
        """The label at each site, or lazily at each pixel, and NaN outside all the polygons.

        It is None if no polygon comes within the places' bounds.
        """
        if not self.labels:
            return None
        west, south, east, north = self._moved(crs_of(places)).bounds.to_numpy().T
        x = places["x"].to_numpy()
        y = places["y"].to_numpy()
        is_near = (west <= x.max()) & (east >= x.min()) & (south <= y.max()) & (north >= y.min())
        if not is_near.any():
            return None
        with without_warnings(), accepting(DOUBTS):  # They were checked when they were first read.
            labelled = with_covariates(places, xlidar_label=self.frame[is_near])
        found = labelled["xlidar_label"].variable
        return xr.Variable(found.dims, found.data)

    def at_sites(self, sites: xr.Dataset) -> np.ndarray:
        """(site,) of labels, which are empty outside all the polygons."""
        found = self.at(sites)
        if found is None:
            return np.full(sites.sizes["space"], "", object)
        return np.where(pd.isna(found.values), "", found.values)

    def _moved(self, crs: Any) -> Any:
        with without_warnings(), accepting(DOUBTS):
            return read_polygons(self.frame, crs)
