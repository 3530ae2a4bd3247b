"""The report's numbers: the total, the table of areas, and their carbon."""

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

_OF_AN_AREA = ("area", "hectares", "polygon_hectares", "points", "lidar_share", "novel_share")
_CO2 = 44 / 12  # by mass, to its carbon
_BIOMASS = re.compile(r"biomass|(?<![a-z])(agbd?|bgbd?)(?![a-z])", re.IGNORECASE)
_CARBON = re.compile(r"carbon|(?<![a-z])(c|co2e?)(?![a-z])", re.IGNORECASE)


class Carbon(NamedTuple):
    fraction: float
    tonnes: float | None  # of biomass on a hectare, for one unit of the response; None if unknown

    @classmethod
    def of(cls, name: str, units: str | None, biomass: Any, fraction: Any) -> Self | None:
        """None unless the response is biomass."""
        if not isinstance(fraction, Real) or not 0 < float(fraction) < 1:
            raise InputError(
                f"carbon_fraction must lie between 0 and 1, such as 0.47; got {fraction!r}."
            )
        named = bool(_BIOMASS.search(name)) and not _CARBON.search(name)
        if not (named if biomass is None else check_flag("biomass", biomass)):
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
        """What turns the response into tonnes a hectare."""
        if self.tonnes is None:
            return {}
        return {"carbon": self.tonnes * self.fraction, "CO₂": self.tonnes * self.fraction * _CO2}


@dataclass(frozen=True)
class Stocks:
    """Rows for the page. `mean` and `total` are each an estimate, a lower and an upper bound.

    For classes they are shares and hectares, with a second axis over the `categories`.
    """

    categories: list[Any]
    rows: list[dict[str, Any]]
    whole: dict[str, Any] | None
    sources: dict[str, float]  # the shares of the whole's variance, by the keys of `SOURCES`
    total: Total
    label: str
    attrs: dict[str, Any]

    @classmethod
    def of_each(cls, fit: FitData, areas: xr.Dataset) -> list[Self]:
        """For each of the fit's responses."""
        areas = over_areas(areas)
        if not areas.sizes["area"]:
            raise InputError("There are no areas to report. Check the selection.")
        whole = together(areas)
        return [cls._of(fit, part, areas, whole) for part in fit.parts]

    @classmethod
    def _of(cls, fit: FitData, part: FitData, areas: xr.Dataset, whole: xr.Dataset | None) -> Self:
        name = name_in(areas, part.schema.response)
        prefix = fit.schema.prefix(name)
        last, sources = None, {}
        if whole is not None:
            (last,) = _rows(whole.assign_attrs(areas.attrs), name, prefix)
            shares = {key: whole.get(f"{name}_{key}_share") for key in SOURCES}
            sources = {k: v.item() for k, v in shares.items() if v is not None and v.ndim == 1}
        records = read_records(areas)
        settings = records[0].settings if records else {}
        return cls(
            areas["category"].values.tolist() if areas[f"{name}_mean"].ndim > 1 else [],
            _rows(areas, name, prefix),
            last,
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
        """The largest size in a column. It is NaN if the column is absent or unknown throughout."""
        return float(np.fmax.reduce(np.abs([row.get(key, np.nan) for row in self.rows]), None))

    def has(self, key: str) -> bool:
        """Whether any area has a value in this column."""
        return not np.isnan(self.largest(key))


def _rows(areas: xr.Dataset, name: str, prefix: str) -> list[dict[str, Any]]:
    """`prefix` starts the names of the response's `plots` and `reason`."""
    areas = areas.transpose("area", ...)
    keys = {key: key for key in _OF_AN_AREA} | {key: prefix + key for key in ("plots", "reason")}
    columns = {key: np.ravel(areas[own]) for key, own in keys.items() if own in areas.variables}
    for key, start in {"mean": name, "total": f"{name}_total"}.items():
        names = [f"{start}_{each}" for each in ("mean", "lower", "upper")]
        if all(each in areas for each in names):
            columns[key] = np.stack([areas[each] for each in names], axis=1)
    columns["margin"] = _margins(*columns["mean"].swapaxes(0, 1), is_change=is_change(areas))
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _margins(
    mean: np.ndarray, lower: np.ndarray, upper: np.ndarray, *, is_change: bool
) -> np.ndarray:
    """Half of each interval, over its mean. A change that may be zero has none."""
    with np.errstate(divide="ignore", invalid="ignore"):
        margins = (upper - lower) / 2 / np.abs(mean)
    return np.where(is_change & (lower <= 0) & (upper >= 0), np.nan, margins)
