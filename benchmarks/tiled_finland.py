"""A Finnish landscape, repeated side by side to any size. It needs XLIDAR_DATA."""

import forests
import geopandas
import numpy as np
import pandas as pd
import rasterio
import shapely
import xarray as xr
from rasterio.windows import Window

SIDE = 256  # pixels of the real landscape
PIXEL = 10
STRIPS, STRIP_WIDTH = 50, 5  # rows
HEIGHTS = np.arange(0.0, 40, 2)


class TiledFinland:
    """A square of so many pixels a side."""

    def __init__(self, side):
        folder = forests.folder("landscapes") / "finland_a"
        with rasterio.open(folder / "imagery.tif") as raster:
            self.image = raster.read()
            self.bands = list(raster.descriptions)
            self.crs = raster.crs
            self.transform = raster.transform
        with rasterio.open(folder / "lidar.tif") as raster:
            self.biomass = np.nan_to_num(raster.read(1)).clip(0).astype(float)
        self.side = side
        west, north = self.transform.c, self.transform.f
        self.bounds = west, north - PIXEL * side, west + PIXEL * side, north

    def grid(self):
        """With no variables."""
        x = self.bounds[0] + PIXEL * (0.5 + np.arange(self.side))
        y = self.bounds[3] - PIXEL * (0.5 + np.arange(self.side))
        return xr.Dataset(coords={"y": y, "x": x}).rio.write_crs(self.crs)

    def with_bands(self):
        """The grid, with a variable in memory for each band."""
        at = np.arange(self.side) % SIDE
        each = zip(self.bands, self.image, strict=True)
        return self.grid().assign({name: (("y", "x"), band[np.ix_(at, at)]) for name, band in each})

    def profiles(self, row, column):
        """Synthetic ones, as in landscapes.py: (..., height)."""
        height = 36 * self.biomass[row % SIDE, column % SIDE] / self.biomass.max()
        return np.maximum(1 - np.abs(height[..., None] - HEIGHTS) / 2, 0)

    def strips(self, count, plots=100):
        """A cube of so many random pixels of the LiDAR strips, of which some are plots."""
        rng = np.random.default_rng(0)
        rows = np.flatnonzero(np.arange(self.side) % STRIPS < STRIP_WIDTH)
        flown = len(rows) * self.side
        strip_row, column = np.divmod(
            np.sort(rng.choice(flown, min(count, flown), False)), self.side
        )
        row = rows[strip_row]
        grid = self.grid()
        table = dict(zip(self.bands, self.image[:, row % SIDE, column % SIDE], strict=True))
        table["truth"] = self.biomass[row % SIDE, column % SIDE]
        table["agb"] = np.where(rng.permutation(len(row)) < plots, table["truth"], np.nan)
        table |= {"x": grid["x"].values[column], "y": grid["y"].values[row]}
        ds = forests.cube(pd.DataFrame(table), self.profiles(row, column), HEIGHTS, self.crs)
        ds = ds.dropna("space", subset=self.bands)
        for name in "truth", "agb":
            ds[name].attrs["units"] = "Mg/ha"
        return ds

    def stands(self, count):
        """Synthetic ones that fill the square, and whose edges cut pixels."""
        west, south, east, north = self.bounds
        centres = np.random.default_rng(0).uniform((west, south), (east, north), (count, 2))
        square = shapely.box(*self.bounds)
        cells = shapely.voronoi_polygons(shapely.multipoints(centres), extend_to=square)
        shapes = shapely.intersection(shapely.get_parts(cells), square)
        return geopandas.GeoDataFrame({"stand": np.arange(count)}, geometry=shapes, crs=self.crs)

    def write_imagery(self, path):
        """As a tiled and compressed GeoTIFF."""
        size = {"height": self.side, "width": self.side, "count": len(self.bands)}
        place = {"crs": self.crs, "transform": self.transform}
        layout = {"tiled": True, "compress": "zstd", "zstd_level": 1, "bigtiff": "yes"}
        with rasterio.open(path, "w", dtype="float32", **size, **place, **layout) as raster:
            raster.descriptions = self.bands
            for top in range(0, self.side, SIDE):
                for left in range(0, self.side, SIDE):
                    part = self.image[:, : self.side - top, : self.side - left]
                    raster.write(part, window=Window(left, top, *part.shape[:0:-1]))
