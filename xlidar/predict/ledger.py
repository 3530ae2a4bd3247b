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
from xlidar.predict.estimators import SOURCES, Sample, from_draws, from_plots, shared_factors
from xlidar.predict.labels import describe

_PER_HECTARE = re.compile(r"\s*(/\s*ha|\s(per\s+)?ha(\^?-1)?)$")
_KEY = "xlidar_ledger"


@dataclass(frozen=True)
class Ledger:
    """What is known of each region: the areas, then the pieces where they overlap."""

    settings: dict[str, Any]  # in JSON's types; those of `aggregate`, and the response's name
    sums: dict[str, np.ndarray]  # "size", in hectares or points, and any "polygon_hectares"
    means: dict[str, np.ndarray]  # "novel"; and those of `from_draws`, or "strata" and "mapped"
    holders: np.ndarray  # as from `find_overlaps`
    sample: Sample | None  # for the estimators by design
    wkb: np.ndarray  # the bytes of a collection of the areas' polygons, if they have any

    def table(self) -> xr.Dataset:
        """The estimates over `area`."""
        count, name, units = (self.settings[key] for key in ("areas", "response", "units"))
        sums, means = ({k: v[:count] for k, v in each.items()} for each in (self.sums, self.means))
        interval, error = self.settings["interval"], self.settings["shared_error"]
        others: dict[str, Any] = {}
        if self.sample is None:
            found = from_draws(means, self.factors, interval)
        else:
            mapped = means.get("mapped", np.zeros(count))
            found, plots, reasons = from_plots(
                self.sample, means["strata"], mapped, error, interval
            )
            others["plots"] = plots, "plots that the estimate rests on", None
            others["reason"] = reasons, "why there is no estimate", None

        sizes: dict[str, Any]
        scales: list[Any] = [(name, f"mean {name}", units, 1.0)]
        if self.settings["on_grid"]:
            scales.append((f"{name}_total", f"total {name}", total_units(units), sums["size"]))
            sizes = {"hectares": (sums["size"], "area that the total is for", "ha")}
        else:
            sizes = {"points": (sums["size"].astype(int), "points that the mean is for", None)}
        if "polygon_hectares" in sums:
            sizes["polygon_hectares"] = sums["polygon_hectares"], "the polygon's whole area", "ha"
        areas = xr.Dataset()
        for prefix, subject, unit, scale in scales:
            for key in (each for each in (*STATISTICS, "draws") if each in found):
                attrs = describe(key, subject, unit, interval)
                if self.sample is not None:
                    attrs["long_name"] = attrs["long_name"].replace(
                        "posterior predictive", "design-based"
                    )
                areas[f"{prefix}_{key}"] = (
                    ("draw", "area")[-found[key].ndim :],
                    found[key] * scale,
                    attrs,
                )
        others = sizes | others
        others["novel_share"] = means["novel"], "share that is unlike anything fitted", None
        for source, cause in SOURCES.items():
            if (share := found.get(f"{source}_share")) is not None:
                others[f"{name}_{source}_share"] = (
                    share,
                    f"share of the variance from {cause}",
                    None,
                )
        for key, (values, long_name, unit) in others.items():
            attrs = {"long_name": long_name, **({"units": unit} if unit else {})}
            areas[key] = "area", values, attrs
        return areas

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
    drawn = ledger and not ledger.sample and f"{ledger.settings['response']}_draws"
    if ledger is None or (drawn and drawn not in areas):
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
        own = np.zeros((count, areas.sizes["draw"]))
        own[chosen] = areas[drawn].transpose("area", "draw").values[rows]
        means["draws"] = np.vstack([own, means["draws"][:, settings["chosen"]]])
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


def total_units(units: str | None) -> str | None:
    return units and (_PER_HECTARE.sub("", units) if _PER_HECTARE.search(units) else f"{units} ha")
