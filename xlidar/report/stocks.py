"""The report's numbers: the total, the table of areas, and their carbon.

In goes the Dataset of `Fit.aggregate`, with estimates for each of the user's areas, such as stands.
Out comes, for each response, a `Stocks` with a row for each area and one for all of them together,
the whole. The HTML page's templates and the workbook show those. `Carbon` converts biomass to
carbon and to CO₂. A fit's `parts` are fits of each of its responses alone.
"""

import re
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple, Self

import numpy as np
import xarray as xr

from xlidar.cube.fit_data import FitData
from xlidar.cube.units import Total, conversion, total_of
from xlidar.errors import InputError
from xlidar.options import check_flag
from xlidar.plot.maps import is_change
from xlidar.predict.all_areas import over_areas, together
from xlidar.predict.area_records import read_records
from xlidar.predict.estimators import SOURCES
from xlidar.report.map_views import name_in
from xlidar.report.quantities import units_of

# The columns that all responses share. The shares are of the area: that with LiDAR, and that unlike
# anything fitted.
_AREA_COLUMNS = ("area", "hectares", "polygon_hectares", "points", "lidar_share", "novel_share")
_CO2 = 44 / 12  # the mass of CO₂ for each unit of mass of its carbon
_BIOMASS_NAME = re.compile(r"biomass|(?<![a-z])(agbd?|bgbd?)(?![a-z])", re.IGNORECASE)
_CARBON_NAME = re.compile(r"carbon|(?<![a-z])(c|co2e?)(?![a-z])", re.IGNORECASE)


class Carbon(NamedTuple):
    """What converts a response that is biomass to carbon."""

    fraction: float  # of biomass that is carbon
    tonnes: float | None  # of biomass on a hectare, for one unit of the response; None if unknown

    @classmethod
    def of(cls, name: str, units: str | None, biomass: Any, fraction: Any) -> Self | None:
        """Return the conversion, or None unless the response is biomass.

        `biomass` says whether it is. None judges by the response's name.
        """
        if not isinstance(fraction, Real) or not 0 < float(fraction) < 1:
            raise InputError(
                f"carbon_fraction must lie between 0 and 1, such as 0.47; got {fraction!r}."
            )
        is_named_biomass = bool(_BIOMASS_NAME.search(name)) and not _CARBON_NAME.search(name)
        if not (is_named_biomass if biomass is None else check_flag("biomass", biomass)):
            return None
        try:
            tonnes = conversion(name, units, "Mg/ha")[0] if units else None
        except InputError:
            tonnes = None
        if biomass and tonnes is None:
            raise InputError(
                f"Carbon needs {name} in a mass by area, but its units are {units!r}. Set its "
                "attrs['units'], such as 'Mg/ha', before fitting."
            )
        return cls(float(fraction), tonnes)

    @property
    def factors(self) -> dict[str, float]:
        """The factors that turn the response into tonnes a hectare, of carbon and of CO₂."""
        if self.tonnes is None:
            return {}
        return {"carbon": self.tonnes * self.fraction, "CO₂": self.tonnes * self.fraction * _CO2}


@dataclass(frozen=True)
class Stocks:
    """One response's estimates for the areas, as rows for the page.

    A row's `mean` and `total` are each an estimate, a lower and an upper bound.

    For classes they are shares and hectares, with a second axis over the `categories`.
    """

    categories: list[Any]
    rows: list[dict[str, Any]]
    whole: dict[str, Any] | None  # the row of all the areas together, if there is one
    sources: dict[str, float]  # each source of error's share of the whole's variance; see `SOURCES`
    total: Total  # how the response adds up over an area
    label: str  # the heading of the column of areas' names
    attrs: dict[str, Any]

    @classmethod
    def of_each(cls, fit: FitData, areas: xr.Dataset) -> list[Self]:
        """Return the stocks of each of the fit's responses."""
        areas = over_areas(areas)
        if not areas.sizes["area"]:
            raise InputError("There are no areas to report. Check the selection.")
        whole = together(areas)
        return [cls._of(fit, part, areas, whole) for part in fit.parts]

    @classmethod
    def _of(cls, fit: FitData, part: FitData, areas: xr.Dataset, whole: xr.Dataset | None) -> Self:
        name = name_in(areas, part.schema.response)
        prefix = fit.schema.prefix(name)
        whole_row = None
        sources = {}
        if whole is not None:
            (whole_row,) = _rows(whole.assign_attrs(areas.attrs), name, prefix)
            shares = {key: whole.get(f"{name}_{key}_share") for key in SOURCES}
            sources = {
                key: share.item()
                for key, share in shares.items()
                if share is not None and share.ndim == 1
            }
        records = read_records(areas)
        settings = records[0].settings if records else {}
        return cls(
            areas["category"].values.tolist() if areas[f"{name}_mean"].ndim > 1 else [],
            _rows(areas, name, prefix),
            whole_row,
            {key: share for key, share in sources.items() if share > 0},
            total_of(units_of(part)) or Total(None, np.nan),
            settings.get("label_name", "area"),
            areas.attrs | ({"draws": settings["draws"]} if settings else {}),
        )

    @property
    def has_estimate(self) -> bool:
        """Whether all the areas together have one."""
        return self.whole is not None and bool(np.isfinite(self.whole["mean"]).all())

    def largest(self, key: str) -> float:
        """Return a column's largest absolute value; NaN if it is absent or unknown throughout."""
        return float(np.fmax.reduce(np.abs([row.get(key, np.nan) for row in self.rows]), None))

    def has(self, key: str) -> bool:
        """Whether any area has a value in this column."""
        return not np.isnan(self.largest(key))


def _rows(areas: xr.Dataset, name: str, prefix: str) -> list[dict[str, Any]]:
    """Return a row for each area, of the response whose variables start with `name`.

    `prefix` starts the names of its count of `plots`, and of the `reason` why an area has no
    estimate.
    """
    areas = areas.transpose("area", ...)
    variables = {key: key for key in _AREA_COLUMNS} | {
        key: prefix + key for key in ("plots", "reason")
    }
    columns = {
        key: np.ravel(areas[variable])
        for key, variable in variables.items()
        if variable in areas.variables
    }
    for key, stem in {"mean": name, "total": f"{name}_total"}.items():
        names = [f"{stem}_{each}" for each in ("mean", "lower", "upper")]
        if all(each in areas for each in names):
            columns[key] = np.stack([areas[each] for each in names], axis=1)
    columns["margin"] = _margins(*columns["mean"].swapaxes(0, 1), is_change=is_change(areas))
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _margins(
    mean: np.ndarray, lower: np.ndarray, upper: np.ndarray, *, is_change: bool
) -> np.ndarray:
    """Return half of each interval's width, over its mean. A change that may be zero gets NaN."""
    with np.errstate(divide="ignore", invalid="ignore"):
        margins = (upper - lower) / 2 / np.abs(mean)
    return np.where(is_change & (lower <= 0) & (upper >= 0), np.nan, margins)
