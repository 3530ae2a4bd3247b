"""The report's numbers: the total, the table of areas, and their carbon."""

import re
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, NamedTuple, Self

import numpy as np
import xarray as xr

from xlidar.cube.fit_data import FitData
from xlidar.cube.units import conversion
from xlidar.errors import InputError
from xlidar.options import check_flag
from xlidar.predict.estimators import SOURCES
from xlidar.predict.ledger import Ledger, together, total_units

_PRECISION = 0.9  # the interval whose half-width is given as a share of the mean
_CO2 = 44 / 12  # by mass, to its carbon
_SPELLINGS = {"mg": "Mg", "t": "t", "kg": "kg", "m2": "m²", "m3": "m³"}
_BIOMASS = re.compile(r"biomass|(?<![a-z])(agbd?|bgbd?)(?![a-z])", re.IGNORECASE)
_CARBON = re.compile(r"carbon|(?<![a-z])(c|co2e?)(?![a-z])", re.IGNORECASE)


def units_of(fit: FitData) -> str | None:
    """Of a fit's one response."""
    name = fit.schema.response
    return None if fit.schema.categories else fit.schema.units.get(name) or units_in_name(name)


def units_in_name(name: str) -> str | None:
    """Those that end a column's name, as in `agb_Mg_ha`."""
    found = re.search(rf"_({'|'.join(_SPELLINGS)})_?(per_)?ha$", name.lower())
    return f"{_SPELLINGS[found[1]]}/ha" if found else None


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
    sources: dict[str, float]  # the shares of the whole's variance
    total_units: str | None
    label: str
    attrs: dict[str, Any]

    @classmethod
    def of(cls, areas: xr.Dataset, name: str, units: str | None, prefix: str) -> Self:
        """`prefix` starts the names of the response's `plots` and `reason`."""
        areas = areas if "area" in areas.dims else areas.expand_dims("area")
        if not areas.sizes["area"]:
            raise InputError("There are no areas to report. Check the selection.")
        ledger, whole, sources, last = Ledger.unpack(areas), together(areas), {}, None
        if whole is not None:
            narrow: Any = together(areas, interval=_PRECISION)
            (last,) = _rows(whole, name, prefix, narrow[f"{name}_upper"] - narrow[f"{name}_lower"])
            shares = {cause: whole.get(f"{name}_{key}_share") for key, cause in SOURCES.items()}
            sources = {k: v.item() for k, v in shares.items() if v is not None and v.ndim == 1}
        return cls(
            areas["category"].values.tolist() if areas[f"{name}_mean"].ndim > 1 else [],
            _rows(areas, name, prefix, _widths(areas, name, ledger)),
            last,
            {cause: share for cause, share in sources.items() if share > 0},
            total_units(units),
            ledger.settings["label_name"] if ledger else "area",
            areas.attrs | ({"draws": ledger.settings["draws"]} if ledger else {}),
        )


def _widths(areas: xr.Dataset, name: str, ledger: Ledger | None) -> Any:
    """Of each mean's interval at `_PRECISION`, by the areas' own estimator."""
    if f"{name}_draws" in areas:
        draws = areas[f"{name}_draws"].transpose("draw", "area", ...).values
        return np.ptp(np.quantile(draws, [(1 - _PRECISION) / 2, (1 + _PRECISION) / 2], 0), axis=0)
    if ledger is None or ledger.sample is None:
        return np.nan
    table = replace(ledger, settings=ledger.settings | {"interval": _PRECISION}).table()
    return (table[f"{name}_upper"] - table[f"{name}_lower"]).values[areas["position"].astype(int)]


def _rows(areas: xr.Dataset, name: str, prefix: str, widths: Any) -> list[dict[str, Any]]:
    areas = areas.transpose("area", ...)
    keys = {key: key for key in ("area", "hectares", "points", "novel_share")}
    keys |= {key: prefix + key for key in ("plots", "reason")}
    columns = {key: np.ravel(areas[own]) for key, own in keys.items() if own in areas.variables}
    for key, start in {"mean": name, "total": f"{name}_total"}.items():
        names = [f"{start}_{each}" for each in ("mean", "lower", "upper")]
        if all(each in areas for each in names):
            columns[key] = np.stack([areas[each] for each in names], axis=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        columns["half_width"] = np.asarray(widths) / 2 / np.abs(columns["mean"][:, 0])
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
