"""A layer of imagery, which is one band of one tile, and the reading of its pixels.

Opening imagery describes each layer as a `BandTile`, without keeping its pixels. When means are
computed, a `LayerReader` reads a window of it, and returns values with NaN for clouds, for no data
and for codes such as -9999. A raster's token is a hash that identifies it.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np

from xlidar.cube.imagery.clouds import any_within, is_hidden, pixels_under
from xlidar.cube.imagery.names import Label
from xlidar.geo.rasters.band import Raster, Window
from xlidar.geo.rasters.codes import left_out
from xlidar.workers import warn_from_task


@dataclass(frozen=True)
class BandTile:
    """One band of one tile, at one date."""

    band: str
    scene: str  # shared by the bands that were taken together, and by their quality band
    raster: Raster
    date: str = ""  # if its source has several
    stack: str = ""  # the array that it is a slice of, if that has a dimension of dates
    quality: tuple["BandTile", ...] = ()  # the scene's bands that mark its clouds
    # Other bands of the scene. Where they and this one are all 0, as on a black border, there is no
    # data.
    companions: tuple[Raster, ...] = ()

    @property
    def label(self) -> Label:
        return Label(self.band, date=self.date)

    @property
    def pixel_grid(self) -> tuple:
        """A key that layers share if they have the very same pixels."""
        raster = self.raster
        return raster.transform, raster.shape, raster.crs and raster.crs.srs

    @property
    def rasters(self) -> list[Raster]:
        """All the rasters that must be read to give this layer's values."""
        return [self.raster, *(each.raster for each in self.quality), *self.companions]


@dataclass
class LayerReader:
    """Reads layers for one task. A scene's clouds are found once for all its bands."""

    # For each raster that is a Dask array, by its token: a function that reads a window from the
    # blocks that this task was given.
    tile_readers: Mapping[str, Callable[..., np.ndarray]] = field(default_factory=dict)
    _clouds: dict[tuple, np.ndarray] = field(default_factory=dict)

    def values(self, layer: BandTile, window: Window) -> np.ndarray:
        """A window of a layer (row, column), with NaN for clouds and no data."""
        stored = self._stored(layer.raster, window)
        values, codes = layer.raster.decode(stored, np.float32)
        for code in codes:
            warn_from_task(left_out(layer.raster.name, [code]), layer.scene)
        if layer.companions and (is_black := stored == 0).any():
            for companion in layer.companions:
                is_black &= self._stored(companion, window) == 0
            np.putmask(values, is_black, np.nan)
        for quality in layer.quality:
            np.putmask(values, self._hidden(quality, layer.raster, window), np.nan)
        return values

    def forget(self) -> None:
        """Let go of the clouds found so far, before moving on to another window."""
        self._clouds.clear()

    def _stored(self, raster: Raster, window: Window) -> np.ndarray:
        """Read a window as it is stored, unscaled, with NaN where the file's own mask hides it."""
        read = self.tile_readers.get(raster.token, raster.read)
        return raster.hide(read(*window), window)

    def _hidden(self, quality: BandTile, band: Raster, window: Window) -> np.ndarray:
        """Return which pixels of a band's window `quality` marks as cloud, shadow or no data."""
        key = quality.raster.token, band.transform, repr(window)
        if key not in self._clouds:
            rows, columns = pixels_under(band, window, quality.raster)
            part = slice(rows.min(), rows.max() + 1), slice(columns.min(), columns.max() + 1)
            hidden = is_hidden(quality.band, self._stored(quality.raster, part))
            self._clouds[key] = any_within(hidden, rows - rows.min(), columns - columns.min())
        return self._clouds[key]
