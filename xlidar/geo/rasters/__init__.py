"""One way to open a raster, whatever it is for, and to get its value at any place.

`opening.as_raster` turns a file, a set of tiles or a DataArray into a `band.Raster`. `files` and
`arrays` read a raster's metadata. `samples` reads a part of its pixels, from which `codes` finds
undeclared values for no data, and `classes` whether the values are classes. `agreement` compares
tiles, and `mosaic` joins them.
"""

from xlidar.geo.rasters.arrays import with_xy
from xlidar.geo.rasters.band import Raster
from xlidar.geo.rasters.files import locate, open_raster, raster_files, split_band
from xlidar.geo.rasters.opening import Wanted, as_raster

__all__ = [
    "Raster",
    "Wanted",
    "as_raster",
    "locate",
    "open_raster",
    "raster_files",
    "split_band",
    "with_xy",
]
