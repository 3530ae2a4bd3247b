"""From what was tallied over regions to a table of areas, and to one row for any of them together.

A result keeps its ledger in the attributes of its variable `position`. There it survives a
selection of areas, Zarr and netCDF, and adds neither a dimension nor a column of long text.
"""

import base64
import io
import json
import re
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import xarray as xr

from xlidar.errors import warn
from xlidar.models.mixtures import STATISTICS
from xlidar.predict.estimators import (
    SOURCES,
    Estimates,
    Sample,
    from_draws,
    from_plots,
    shared_factors,
)
from xlidar.predict.labels import describe

_PER_HECTARE = re.compile(r"\s*(/\s*ha|\s(per\s+)?ha(\^?-1)?)$")
_KEY = "xlidar_ledger"


@dataclass(frozen=True)
class Ledger:
    """What is known of each region: the areas, then the pieces where they overlap."""

    settings: dict[str, Any]  # in JSON's types; those of `aggregate`, and the responses' labels
    sums: dict[str, np.ndarray]  # "size", in hectares or points, and any "polygon_hectares"
    means: dict[str, np.ndarray]  # "novel"; and those of `from_draws`, or "strata" and "mapped"
    holders: np.ndarray  # as from `find_overlaps`
    sample: Sample | None  # for the estimators by design
    wkb: np.ndarray  # the bytes of a collection of the areas' polygons, if they have any

    def table(self) -> xr.Dataset:
        """The estimates over `area`."""
        count, areas = self.settings["areas"], xr.Dataset()
        others: dict[str, Any] = {
            "points": (self.sums["size"].astype(int), "points that the mean is for", None)
        }
        if self.settings["on_grid"]:
            others = {"hectares": (self.sums["size"], "area that the total is for", "ha")}
        if "polygon_hectares" in self.sums:
            others["polygon_hectares"] = (
                self.sums["polygon_hectares"],
                "the polygon's whole area",
                "ha",
            )
        shares = {
            "novel_share": (self.means["novel"], "share that is unlike anything fitted", None)
        }
        for column, (name, units, categories) in enumerate(self.settings["responses"]):
            each = [
                self._estimates(column + at, not categories) for at in range(len(categories) or 1)
            ]
            found = (
                {key: np.stack([own[key] for own in each], -1) for key in each[0]}
                if categories
                else each[0]
            )
            if categories:
                areas.coords["category"] = list(categories)
            areas = areas.assign(self._label(found, name, units, categories))
            if self.sample is not None:
                prefix = f"{name}_" * (len(self.settings["responses"]) > 1)
                others[f"{prefix}plots"] = (
                    each[0]["plots"],
                    "plots that the estimate rests on",
                    None,
                )
                others[f"{prefix}reason"] = each[0]["reason"], "why there is no estimate", None
            for source, cause in SOURCES.items():
                if (share := found.get(f"{source}_share")) is not None:
                    shares[f"{name}_{source}_share"] = (
                        share,
                        f"share of the variance from {cause}",
                        None,
                    )
        for key, (values, long_name, unit) in (others | shares).items():
            attrs = {"long_name": long_name, **({"units": unit} if unit else {})}
            areas[key] = ("area", "category")[: values.ndim], values[:count], attrs
        return areas

    @property
    def columns(self) -> int:
        """One for each response that is a number, and for each class. Their draws lie in turn."""
        return sum(len(categories) or 1 for *_, categories in self.settings["responses"])

    def _estimates(self, column: int, has_shared_error: bool) -> Estimates:
        count, interval = self.settings["areas"], self.settings["interval"]
        own = {
            key: each[:count].reshape(count, self.columns, -1)[:, column]
            for key, each in self.means.items()
            if key not in ("novel", "strata")
        }
        if self.sample is None:
            return from_draws(own, self.factors**has_shared_error, interval)
        mapped = own["mapped"][:, 0] if own else np.zeros(count)
        error, weights = (
            self.settings["shared_error"] * has_shared_error,
            self.means["strata"][:count],
        )
        found, plots, reasons = from_plots(self.sample, column, weights, mapped, error, interval)
        return found | {"plots": plots, "reason": reasons}

    def _label(
        self, found: Estimates, name: str, units: str | None, categories: Any
    ) -> dict[str, xr.Variable]:
        """The means and, on a grid, the totals: for classes, shares of the area and hectares."""
        size = self.sums["size"][: self.settings["areas"]]
        scales: list[Any] = [
            (name, f"mean {name}", units, 1.0),
            (f"{name}_total", f"total {name}", total_units(units), size),
        ]
        if categories:
            scales = [
                (name, f"share in each {name}", "1", 1.0),
                (f"{name}_total", f"area in each {name}", "ha", size[:, None]),
            ]
        dims, variables = ("draw", "area", "category")[: 2 + bool(categories)], {}
        for prefix, subject, unit, scale in scales[: 1 + self.settings["on_grid"]]:
            for key in (each for each in (*STATISTICS, "draws") if each in found):
                attrs = describe(key, subject, unit, self.settings["interval"])
                if self.sample is not None:
                    attrs["long_name"] = attrs["long_name"].replace(
                        "posterior predictive", "design-based"
                    )
                variables[f"{prefix}_{key}"] = xr.Variable(
                    dims[-found[key].ndim :], found[key] * scale, attrs
                )
        return variables

    @property
    def factors(self) -> np.ndarray:
        error, draws, seed = (self.settings[key] for key in ("shared_error", "draws", "seed"))
        return shared_factors(error, draws, seed)[self.settings.get("chosen", slice(None))]

    def pack(self) -> xr.Variable:
        """The variable `position`. The areas' own draws are left out, since the result has them."""
        count = self.settings["areas"]
        means = {key: each[count:] if key == "draws" else each for key, each in self.means.items()}
        groups = {
            "sums": self.sums,
            "means": means,
            "sample": self.sample._asdict() if self.sample else {},
        }
        arrays = {f"{group}.{k}": v for group, each in groups.items() for k, v in each.items()}
        np.savez(file := io.BytesIO(), holders=self.holders, wkb=self.wkb, **arrays)
        attrs = {
            "long_name": "place among the areas as they were given",
            "xlidar_settings": json.dumps(self.settings),
            _KEY: base64.b64encode(file.getvalue()).decode(),
        }
        return xr.Variable("area", np.arange(count), attrs)

    @classmethod
    def unpack(cls, areas: xr.Dataset) -> Self | None:
        """That of a result, if it still has one."""
        position = areas.variables.get("position")
        if position is None or _KEY not in position.attrs:
            return None
        settings = json.loads(position.attrs["xlidar_settings"])
        if "response" in settings:  # as it was stored when a fit had only one
            settings["responses"] = [(settings.pop("response"), settings.pop("units"), ())]
        if not np.isin(position.values, np.arange(settings["areas"])).all():
            return None
        arrays = dict(np.load(io.BytesIO(base64.b64decode(position.attrs[_KEY]))))
        sums, means, sample = (
            {key.removeprefix(group): each for key, each in arrays.items() if key.startswith(group)}
            for group in ("sums.", "means.", "sample.")
        )
        plots = Sample(**sample) if sample else None
        return cls(settings, sums, means, arrays["holders"], plots, arrays["wkb"])


def together(areas: xr.Dataset, **changes: Any) -> xr.Dataset | None:
    """One area for all those of a result, in which ground that several share counts once.

    It is None, with a warning, if what that needs has been dropped from the result. `changes`
    replace settings, such as the interval.
    """
    ledger = Ledger.unpack(areas)
    responses = ledger.settings["responses"] if ledger and not ledger.sample else []
    drawn = {f"{name}_draws": categories for name, _, categories in responses}
    if ledger is None or not all(_is_whole(areas, *each) for each in drawn.items()):
        warn(
            "There is no row for all the areas together, which needs the result's draws and its "
            "variable position. Select areas if you like, but keep the variables."
        )
        return None
    count, size = ledger.settings["areas"], ledger.sums["size"]
    chosen, rows = np.unique(areas["position"].values.astype(int), return_index=True)
    # Each chosen area is added, and each piece that several of them hold is taken off again.
    piece, holder = ledger.holders
    repeats = np.bincount(piece, np.isin(holder, chosen), minlength=len(size) - count) - 1
    signs = np.append(np.isin(np.arange(count), chosen), -np.maximum(repeats, 0))
    if len(size) > count and not len(piece):  # only the union is known
        if len(chosen) < count:
            warn(
                "There is no row for all the areas together: they overlap in too many ways for a "
                "selection to be joined. Call aggregate with just these polygons."
            )
            return None
        signs = np.append(np.zeros(count), 1.0)

    means, settings = dict(ledger.means), ledger.settings | changes | {"areas": 1}
    if drawn:
        settings["chosen"] = areas["draw"].values
        own = np.zeros((count, ledger.columns * areas.sizes["draw"]))
        given = (areas[name].transpose("area", ..., "draw").values[rows] for name in drawn)
        own[chosen] = np.hstack([each.reshape(len(rows), -1) for each in given])
        columns = ledger.settings["draws"] * np.arange(ledger.columns)[:, None] + settings["chosen"]
        means["draws"] = np.vstack([own, means["draws"][:, columns.ravel()]])
    with np.errstate(invalid="ignore"):
        weights = signs * size / (signs @ size)
    sample = ledger.sample
    if sample is not None:
        plots = np.unique(sample.members[1, np.isin(sample.members[0], chosen)])
        sample = sample._replace(members=np.array([0 * plots, plots]))
    return replace(
        ledger,
        settings=settings,
        sums={key: signs[None] @ each for key, each in ledger.sums.items()},
        means={key: weights[None] @ np.nan_to_num(each) for key, each in means.items()},
        sample=sample,
    ).table()


def _is_whole(areas: xr.Dataset, name: str, categories: Any) -> bool:
    return name in areas and (
        not categories or np.array_equal(areas[name].coords.get("category", ()), categories)
    )


def total_units(units: str | None) -> str | None:
    return units and (_PER_HECTARE.sub("", units) if _PER_HECTARE.search(units) else f"{units} ha")
