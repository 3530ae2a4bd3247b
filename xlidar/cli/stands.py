"""Polygons with labels, such as stands or strata: which label a place has, and how they are stored.

The command uses them to put plots and pixels in groups (`groups.py`, `fitted_groups.py`) and in
strata (`design.py`). A site is a point, such as a plot, in a Dataset over the dimension `space`.
"""

import base64
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from xlidar import extras
from xlidar.cube.positions import with_positions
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
        """Pair shapes with labels. An empty shape, or one with an empty label, is left out."""
        geopandas = extras.require("geopandas", extra="vector")
        column = {"label": pd.Series(list(labels), dtype=object)}
        frame = geopandas.GeoDataFrame(column, geometry=list(shapes), crs=crs)
        return cls(frame[(frame["label"] != "") & ~frame.is_empty])

    @classmethod
    def none(cls) -> Self:
        return cls.of([], [], None)

    @classmethod
    def restore(cls, stored: dict[str, Any]) -> Self:
        """Rebuild the polygons from what `stored` returned."""
        shapely = extras.require("shapely", extra="vector")
        shapes = [shapely.from_wkb(base64.b64decode(each)) for each in stored["shapes"]]
        return cls.of(shapes, stored["labels"], stored["crs"])

    def stored(self) -> dict[str, Any]:
        """Return the polygons in JSON's types, with every coordinate exact."""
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
        """Return two labels whose polygons overlap by more than a sliver, or None."""
        labels = self.labels
        if len(labels) < 2:
            return None
        label_codes = pd.factorize(self.frame["label"])[0]
        pairs = overlapping_pairs(
            self.frame.geometry.to_numpy(), label_codes, stated_crs(self.frame.crs)
        )
        return (labels[pairs[0, 0]], labels[pairs[1, 0]]) if pairs.size else None

    def inner_points(self, crs: Any) -> xr.Dataset:
        """Return one site inside each polygon, in `crs`."""
        crs = None if crs is None else parse_crs(crs)
        points = self._reprojected(crs).representative_point()
        return with_positions(xr.Dataset(), np.column_stack([points.x, points.y]), crs)

    def at(self, places: xr.Dataset) -> xr.Variable | None:
        """The label at each site, or lazily at each pixel, and NaN outside all the polygons.

        It is None if no polygon comes within the places' bounds.
        """
        if not self.labels:
            return None
        west, south, east, north = self._reprojected(crs_of(places)).bounds.to_numpy().T
        x = places["x"].to_numpy()
        y = places["y"].to_numpy()
        is_near = (west <= x.max()) & (east >= x.min()) & (south <= y.max()) & (north >= y.min())
        if not is_near.any():
            return None
        # The polygons were checked when they were first read, so no check may refuse them now.
        with without_warnings(), accepting(DOUBTS):
            labelled = with_covariates(places, xlidar_label=self.frame[is_near])
        labels = labelled["xlidar_label"].variable
        return xr.Variable(labels.dims, labels.data)

    def at_sites(self, sites: xr.Dataset) -> np.ndarray:
        """Return each site's label (site,), which is "" outside all the polygons."""
        labels = self.at(sites)
        if labels is None:
            return np.full(sites.sizes["space"], "", object)
        return np.where(pd.isna(labels.values), "", labels.values)

    def _reprojected(self, crs: Any) -> Any:
        with without_warnings(), accepting(DOUBTS):
            return read_polygons(self.frame, crs)
