"""Convert percentiles of height to metres above ground, and refuse values that no forest has.

`from_percentiles` calls this on a table or a raster tile, with a row for each footprint or pixel
and a column for each percentile. It settles the unit, turns fill values such as -9999 and clouds
(rows taller than any tree) into NaN, and refuses heights that seem to be in feet or to be
elevations.

A series is the family of names that the heights came under: "rh" and "rh_p" are a waveform's
relative heights, "canopy_h_metrics" is ICESat-2's, and "zq" is lidR's for point clouds. `doubt`
raises an error that the user can override with `accept=`.
"""

from dataclasses import dataclass

import numpy as np
import pyproj
import xarray as xr

from xlidar.cube.bins import MAX_HEIGHT
from xlidar.doubts import doubt
from xlidar.errors import InputError, Message, Option
from xlidar.geo.crs import Z_UNITS, describe_crs, usual_z_unit, vertical_unit
from xlidar.geo.georeference import is_grid
from xlidar.limits import TALLEST_TREE
from xlidar.sentinels import LONG_CODES, SMALL, is_sentinel

# A waveform has width, so these series are all zero only where nothing was measured. In those of
# a point cloud, zeros are bare ground.
_SATELLITE_SERIES = ("rh", "rh_p", "canopy_h_metrics")
_FILLS = (*LONG_CODES, *SMALL)  # numbers that are written in place of a missing height
_FLAT_CODE = 90.0  # the same value at every percentile, from here up, is a code such as 103 or 255
# In metres:
_ROUNDING = 1e-6  # by which a higher percentile may lie under a lower one
_LEAST_FILL = 20.0  # nearer the ground, as 999 cm is, a fill value may be a measurement
_SHRUB = 2.0  # a row that reaches above this has a canopy
_TALL = 45.0  # the typical canopy is under this, once it is in the right unit
_GIANT = 80.0  # few real trees are taller
_WAVEFORM_FLOOR = 10.0  # a waveform starts at the ground, and never this far above it
_CANOPY_FLOOR = 50.0  # no forest has nine tenths of its returns above this

_MOST_CLOUDED = 0.05  # a share of the rows with a canopy, which is more than clouds would explain


def metres_per_height(
    heights: xr.DataArray, sites: xr.Dataset, crs: pyproj.CRS | None, z_unit: str | None
) -> float | None:
    """Return the metres in one unit of `heights`, or None if nothing says what the unit is.

    The unit is the user's `z_unit`, or else the one that the heights state, or else the CRS's
    vertical unit.
    """
    if z_unit is not None:
        if str(z_unit).lower() not in Z_UNITS:
            known = " is not 'm', 'ft', 'us-ft', 'dm' or 'cm'."
            raise InputError(Message(Option("z_unit", z_unit), known))
        return Z_UNITS[z_unit.lower()]
    names = {str(name).strip().lower() for name in np.ravel(heights.attrs["units"])}
    stated = {Z_UNITS[name] for name in names if name in Z_UNITS}
    if len(stated) > 1:
        raise InputError(f"The heights are in several units, {sorted(names)}. Convert them to one.")
    if stated:
        return stated.pop()
    is_from_a_survey = "x" in sites.variables and heights.name not in _SATELLITE_SERIES
    if not (is_grid(sites) or is_from_a_survey):
        return None
    if crs is not None and vertical_unit(crs) is None and usual_z_unit(crs) != 1:
        raise InputError(
            Message(
                f"The heights state no unit, and x and y in {describe_crs(crs)} are not in metres, "
                "so they may be feet or metres. Pass ",
                Message.joined(" or ", [Option("z_unit", "ft"), Option("z_unit", "m")]),
                ".",
            )
        )
    return vertical_unit(crs)


@dataclass(frozen=True)
class Heights:
    """What is known of a set of height percentiles before their values are read.

    The names of this class and of its fields enter Dask's hash of a grid, which stored maps record.
    """

    series: str  # such as "rh" or "zq", and "" for a bare array
    levels: np.ndarray  # the percentiles, from 0 to 100 and increasing
    metres: float  # metres in one unit of the heights
    is_unit_known: bool
    keeps_clouds: bool  # whether rows that are taller than any tree are kept
    is_raster: bool

    def in_metres(self, given: np.ndarray, fewest: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """Return metres (row, percentile), NaN for fills and clouds; and which rows are clouds.

        A wrong unit, or elevations, are refused only on the evidence of `fewest` rows or more.
        """
        values = np.where(self._is_fill(given), np.nan, given * self.metres)
        tops = np.fmax.reduce(values, axis=1)
        self._check_unit(tops, fewest)
        is_cloud = (tops > TALLEST_TREE) & (not self.keeps_clouds)
        values[is_cloud] = np.nan
        self._check_above_ground(values[:, 0], fewest)
        self._check_rising(values)
        return values, is_cloud

    def _is_fill(self, given: np.ndarray) -> np.ndarray:
        """Return which values are fills: known codes, or a whole row of one suspect value."""
        # Few values pass this quick test, and only those are compared with each code.
        fill = np.abs(given) >= max(np.abs(_FILLS).min(), _LEAST_FILL / self.metres)
        fill[fill] = is_sentinel(given[fill].round(2), _FILLS)
        last = given[:, -1]
        zero_is_fill = self.series in _SATELLITE_SERIES or not (self.series or self.is_raster)
        may_be_code = (last <= (0 if zero_is_fill else -1)) | (last >= _FLAT_CODE)
        is_flat = (given[may_be_code] == last[may_be_code, None]).all(axis=1, keepdims=True)
        fill[may_be_code] |= is_flat
        return fill

    def _check_unit(self, tops: np.ndarray, fewest: int) -> None:
        """Refuse heights that seem to be in a smaller unit than they are taken in.

        `tops` is (row,).

        Clouds also make rows too tall, but they are few and far above the trees. With a wrong unit
        such rows are many, or merge with the tall trees.
        """
        too_tall = (tops > TALLEST_TREE).sum()
        wooded = (tops > _SHRUB).sum()
        if too_tall < fewest or (too_tall == 1 and np.isfinite(tops).sum() > 1):
            return
        giants = (tops > _GIANT).sum() - too_tall
        shades_into_trees = too_tall > _MOST_CLOUDED * wooded and giants >= too_tall
        if too_tall > wooded / 2 or (shades_into_trees and not self.is_unit_known):
            typical = np.median(tops[tops > _SHRUB])
            unit = next((unit for unit in ("ft", "dm") if typical * Z_UNITS[unit] < _TALL), "cm")
            raise InputError(
                Message(
                    f"{too_tall:,} of {wooded:,} {'pixels' if self.is_raster else 'rows'} with a "
                    f"canopy reach over {TALLEST_TREE:g} m, up to {np.nanmax(tops):g}, which no "
                    "tree does. If they are in feet, decimetres or centimetres, pass the like of ",
                    Option("z_unit", unit),
                    ". If they are elevations, subtract the ground's.",
                )
            )

    def _check_above_ground(self, lowest: np.ndarray, fewest: int) -> None:
        """Refuse elevations.

        On low land they are under the tallest tree, but start far above zero.
        """
        if self.levels[0] > 10:
            return
        starts_at_ground = self.series in ("rh", "rh_p") and self.levels[0] <= 2
        floor = _WAVEFORM_FLOOR if starts_at_ground else _CANOPY_FLOOR
        floating = (lowest > floor).sum()
        if floating >= fewest and floating > np.isfinite(lowest).sum() / 2:
            doubt(
                "canopy-heights",
                f"Percentile {self.levels[0]:g} is typically {np.nanmedian(lowest):.3g} m, so "
                "these look like elevations, not heights above ground. Subtract the ground's.",
            )

    def _check_rising(self, values: np.ndarray) -> None:
        """Refuse heights that are absurdly large, or that fall from one percentile to the next."""
        is_absurd = np.abs(values) > MAX_HEIGHT
        is_falling = values < np.fmax.accumulate(values, axis=1) - _ROUNDING
        problems = {
            f"is past the limit of {MAX_HEIGHT:g} m. Replace": is_absurd,
            "is under that of a lower percentile. Check which is which, and replace": is_falling,
        }
        for problem, is_wrong in problems.items():
            if is_wrong.any():
                row, column = np.argwhere(is_wrong)[0]
                place = "a pixel" if self.is_raster else f"row {row} (from 0)"
                raise InputError(
                    f"In {place}, the height {values[row, column]:g} at percentile "
                    f"{self.levels[column]:g} {problem} fill values with NaN."
                )
