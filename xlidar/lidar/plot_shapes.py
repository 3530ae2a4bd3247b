"""The footprint within which LiDAR is read at each site: a disc, or the plot's outline.

The sites (`at`, a Dataset of plots or other points) and the option `radius` of `read_las` or
`read_chm` go in. `radius` is metres for all the sites, the name of a variable with each plot's own
radius, or None, which means the plots' outlines or else a default disc. `PlotShapes` comes out. The
readers lay their footprints by it, and record each plot's area in the cube that is fitted.
"""

from dataclasses import dataclass
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd
import pyproj
import xarray as xr

from xlidar.cube.plot_outlines import (
    FOOTPRINT_AREA,
    Outlines,
    area_variable,
    is_recorded_area,
    named,
    outlines_of,
)
from xlidar.cube.plot_tables import OUTLINE
from xlidar.cube.positions import free_name
from xlidar.cube.units import look_up_unit
from xlidar.cube.units_in_names import units_in_name
from xlidar.errors import InputError, Message, Option, warn
from xlidar.geo.crs import crs_of
from xlidar.geo.georeference import is_grid

Radius = float | str | None

DEFAULT_RADIUS = 7.5  # metres
MAX_RADIUS = 500.0  # metres
# Metres. Less than this in a column is more likely hectares or kilometres.
_MIN_PLOT_RADIUS = 0.5


@dataclass(frozen=True)
class PlotShapes:
    """The footprints of a set of sites. Lengths are metres on the ground."""

    radius: float  # of every disc; where the footprints differ, of a disc of their median area
    radii: np.ndarray | None = None  # (site,) where they differ; infinite for an outline
    outlines: Outlines | None = None
    areas: np.ndarray | float | None = None  # in square metres, where the user has stated them

    @classmethod
    def of(cls, at: xr.Dataset | None, radius: Any, frame: pyproj.CRS | None = None) -> Self:
        """Work out the footprints that a reader's `radius` gives the sites or the grid `at`.

        Sites without a CRS are taken to be in `frame`, the planar CRS that the reader works in.
        """
        radius = check_radius(radius)
        if at is None or is_grid(at):
            if isinstance(radius, str):
                cause = " names a variable of plots, but the footprints of a grid are its cells."
                raise InputError(Message(Option("radius", radius), cause, " Leave it out."))
            return cls(radius or DEFAULT_RADIUS)
        if isinstance(radius, float):
            _warn_if_outlined(at, radius)
            return cls(radius, areas=np.pi * radius**2)
        outlines = outlines_of(at, crs_of(at) or frame)
        if radius is None and outlines is None:
            return cls(DEFAULT_RADIUS)

        radii = (
            np.full(at.sizes["space"], np.nan) if radius is None else _radii_in_metres(at, radius)
        )
        areas = np.pi * radii**2
        is_outlined = np.zeros(len(radii), bool)
        if outlines is not None:
            has_no_radius = np.isnan(radii[outlines.rows])  # A radius overrides an outline.
            outlines = Outlines(*(column[has_no_radius] for column in outlines))
            is_outlined[outlines.rows] = True
            areas[outlines.rows] = outlines.areas()
        if radius is not None:
            _check_plot_radii(at, radius, radii, ~is_outlined)
        median_radius = float(np.sqrt(np.nanmedian(areas) / np.pi))
        unknown = np.flatnonzero(np.isnan(areas))
        if unknown.size:
            warn(
                f"{unknown.size:,} of {len(areas):,} sites have no outline: {named(at, unknown)}. "
                f"They are read within {median_radius:.3g} m, which gives the others' median area."
            )
        radii = np.where(is_outlined, np.inf, np.where(np.isnan(radii), median_radius, radii))
        return cls(median_radius, radii, outlines if is_outlined.any() else None, areas)

    def typical(self) -> "PlotShapes":
        """Return discs of these footprints' median area, for sites that are not plots."""
        return PlotShapes(self.radius, areas=None if self.areas is None else np.pi * self.radius**2)

    def record(self, sites: xr.Dataset) -> xr.Dataset:
        """Add the variable `FOOTPRINT_AREA` to sites whose size was stated. A grid gets none."""
        if self.areas is None or is_grid(sites):
            return sites
        areas = np.broadcast_to(self.areas, sites.sizes["space"])
        if FOOTPRINT_AREA in sites.variables and _holds_users_data(sites[FOOTPRINT_AREA], areas):
            label = free_name(FOOTPRINT_AREA, "plot", sites.variables)
            warn(f"The cube has its own {FOOTPRINT_AREA!r}, so the plots' column is now {label!r}.")
            sites = sites.rename_vars({FOOTPRINT_AREA: label})
        sites = sites.drop_vars(FOOTPRINT_AREA, errors="ignore")
        return sites.assign({FOOTPRINT_AREA: area_variable(areas)})


def check_radius(radius: Any) -> Radius:
    """Return `radius` as metres, the name of a variable or None, and refuse anything else."""
    if radius is None or isinstance(radius, str):
        return radius
    if not isinstance(radius, Real) or not 0 < float(radius) <= MAX_RADIUS:
        raise InputError(
            f"radius must be above 0 and at most {MAX_RADIUS:g} m, or the name of the plots' "
            f"variable of radii; got {radius!r}."
        )
    return float(radius)


def _holds_users_data(column: xr.DataArray, areas: np.ndarray) -> bool:
    """Whether `column` holds the user's own data, which would be lost if `areas` replaced it."""
    if is_recorded_area(column.variable):
        return False
    is_alike = column.dtype.kind in "fiu" and column.shape == areas.shape
    return not (is_alike and np.allclose(column, areas, equal_nan=True))


def _warn_if_outlined(at: xr.Dataset, radius: float) -> None:
    if OUTLINE in at.variables and (at[OUTLINE].fillna("") != "").any():
        warn(
            Message(
                "The plots have outlines, but ",
                Option("radius", radius),
                " reads a disc around each centre. Leave it out to read within the outlines.",
            )
        )


def _radii_in_metres(at: xr.Dataset, name: str) -> np.ndarray:
    """Read the radii (site,) from the variable `name`, and convert them to metres.

    Their unit is that of the variable's attributes, or else of its name, or else metres.
    """
    option = Option("radius", name)
    if name not in at.variables or not set(at[name].dims) <= {"space"}:
        numeric_names = [
            str(key) for key, variable in at.data_vars.items() if variable.dtype.kind in "fiu"
        ]
        cause = (
            " must be a number of metres, or name a variable of the plots. Those of numbers are "
        )
        raise InputError(Message(option, cause, f"{numeric_names[:30]}."))
    radii = pd.Series(np.broadcast_to(at[name].to_numpy(), at.sizes["space"]))
    if pd.api.types.infer_dtype(radii) not in ("floating", "integer", "mixed-integer-float"):
        cause = f" must name a variable of numbers, but it holds {radii.tolist()[0]!r}."
        raise InputError(Message(option, cause))
    units = str(at[name].attrs.get("units") or _length_in_name(name) or "m")
    unit = look_up_unit(units)
    if unit is None or unit[0] != "length":
        raise InputError(
            Message(
                option,
                f" is in {units!r}, which is no length that xlidar knows. Give the radii in "
                "metres, with attrs['units'] = 'm'.",
            )
        )
    return radii.to_numpy(float, na_value=np.nan) * unit[1]


def _length_in_name(name: str) -> str | None:
    """The unit of length in a column's name, as in `radius (ft)` or `radius_ft`, or None."""
    ending = name.lower().replace(".", "_").replace(" ", "_").rpartition("_")[2]
    return units_in_name(name) or (ending if ending in ("ft", "feet", "cm", "dm") else None)


def _check_plot_radii(at: xr.Dataset, name: str, radii: np.ndarray, is_disc: np.ndarray) -> None:
    """Refuse a variable of radii that is missing at a plot with no outline, or is out of range."""
    option = Option("radius", name)
    if (rows := np.flatnonzero(is_disc & np.isnan(radii))).size:
        cause = f" is missing at {rows.size:,} site(s): {named(at, rows)}. "
        raise InputError(Message(option, cause, "Fill it in, or drop those sites."))
    if (rows := np.flatnonzero((radii < _MIN_PLOT_RADIUS) | (radii > MAX_RADIUS))).size:
        raise InputError(
            Message(
                option,
                f" must be from {_MIN_PLOT_RADIUS:g} to {MAX_RADIUS:g} m, but is not at "
                f"{named(at, rows)}, where the first is {radii[rows[0]]:g} m. Correct it, or if it "
                "is in another unit, state that in its attrs['units'].",
            )
        )
