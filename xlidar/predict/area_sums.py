"""From what was added up over regions to the estimates of areas, with their names and units."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import xarray as xr

from xlidar.cube.units import Total, total_of
from xlidar.models.mixtures import STATISTICS
from xlidar.predict.estimators import (
    SOURCES,
    Estimates,
    PlotSample,
    as_shares,
    combined_error,
    from_draws,
    from_plots,
    model_error_draws,
    shared_factors,
)
from xlidar.predict.labels import describe

# The means that have a run of values for each column.
_OF_RESPONSES = ("draws", "parameters", "unseen", "mapped", "model_error")


@dataclass(frozen=True)
class AreaSums:
    """What is known of each region: first the areas, then the pieces where they overlap.

    A column is a response that is a number, or one class. The draws of the columns lie in turn.
    """

    settings: dict[str, Any]  # in JSON's types: those of `aggregate`, and the responses' labels
    count: int  # of the areas
    # (region,): "size" in hectares or points, and how much of that has "lidar"; any
    # "polygon_hectares"; and for the model's estimator, "plots 0" and so on for each response.
    sums: dict[str, np.ndarray]
    means: dict[str, np.ndarray]  # (region, ...): "novel"; `from_draws`', or "strata" and "mapped"
    holders: np.ndarray  # (2, pair): a piece, and an area that it lies in
    sample: PlotSample | None  # for the estimators by design

    @property
    def columns(self) -> int:
        return sum(len(categories) or 1 for *_, categories in self.settings["responses"])

    @property
    def has_overlaps(self) -> bool:
        return len(self.sums["size"]) > self.count

    def table(self) -> xr.Dataset:
        """The estimates over `area`."""
        own = slice(self.count)
        sums = {key: each[own] for key, each in self.sums.items()}
        return label_estimates(self.settings, sums, self.means["novel"][own], self.estimates())

    def estimates(self) -> list[Estimates]:
        """For each response, over (area,) or (area, category)."""
        found = []
        for column, (*_, categories) in enumerate(self.settings["responses"]):
            if not categories:
                found.append(self._of_column(column, is_class=False))
                continue
            each = [self._of_column(column + at, is_class=True) for at in range(len(categories))]
            classes = {key: np.stack([own[key] for own in each], -1) for key in each[0]}
            found.append(classes if self.sample is None else as_shares(classes))
        return found

    def _of_column(self, column: int, *, is_class: bool) -> Estimates:
        settings, count = self.settings, self.count
        error = 0.0  # Classes have no allometry.
        if not is_class:
            of_plots = settings.get("shared_errors_of_plots")
            error = combined_error(settings["shared_error"], of_plots[column] if of_plots else 0.0)
        own = {
            key: self.means[key][:count].reshape(count, self.columns, -1)[:, column]
            for key in _OF_RESPONSES
            if key in self.means
        }
        slopes = own.pop("model_error", np.empty((count, 0)))
        if self.sample is None:
            factors = shared_factors(error, settings["draws"], settings["seed"])
            of_model = model_error_draws(slopes, settings["draws"], settings["seed"])
            return from_draws(own, factors, of_model, settings["interval"])
        return from_plots(
            self.sample,
            column,
            self.means["strata"][:count],
            own["mapped"][:, 0] if own else np.zeros(count),
            is_class=is_class,
            shared_error=error,
            of_model=slopes,
            interval=settings["interval"],
        )

    def as_one_area(self) -> Self:
        """All the areas together. Ground and plots that several of them hold count once."""
        size = self.sums["size"]
        if self.has_overlaps and not self.holders.size:  # the one piece is their union
            signs = np.append(np.zeros(self.count), 1.0)
        else:
            signs = np.append(np.ones(self.count), 1.0 - np.bincount(self.holders[0]))
        with np.errstate(invalid="ignore"):
            weights = signs * size / (signs @ size)
        return replace(
            self,
            count=1,
            sums={key: signs[None] @ each for key, each in self.sums.items()},
            means={key: weights[None] @ np.nan_to_num(each) for key, each in self.means.items()},
            holders=np.empty((2, 0), int),
            sample=self.sample and self.sample.pooled(),
        )

    def rescaled(self, factors: np.ndarray) -> Self:
        """With every response of each area multiplied by its factor. None may overlap."""
        scaled = {
            key: self.means[key] * factors[:, None] for key in _OF_RESPONSES if key in self.means
        }
        sample = self.sample and self.sample.rescaled(factors)
        return replace(self, means=self.means | scaled, sample=sample)


def label_estimates(
    settings: dict[str, Any], sums: dict[str, np.ndarray], novel: np.ndarray, found: list[Estimates]
) -> xr.Dataset:
    """The Dataset that `aggregate` gives, without its labels. Every array lies over the areas."""
    size, areas = sums["size"], xr.Dataset()
    others = {"points": _described(size.astype(int), "points that the mean is for")}
    if settings["on_grid"]:
        others = {"hectares": _described(size, "area that the total is for", "ha")}
    if "polygon_hectares" in sums:
        whole = sums["polygon_hectares"]
        others["polygon_hectares"] = _described(whole, "the polygon's whole area", "ha")
    shares = {"novel_share": _described(novel, "share that is unlike anything fitted")}
    if "lidar" in sums:
        with np.errstate(invalid="ignore"):
            flown = np.clip(sums["lidar"] / size, 0.0, 1.0)
        shares = {"lidar_share": _described(flown, "share that has LiDAR"), **shares}

    for at, (name, units, categories) in enumerate(settings["responses"]):
        own = found[at]
        mean, subject, total = f"mean {name}", f"total {name}", total_of(units)
        if categories:
            areas.coords["category"] = list(categories)
            mean, subject = f"share in each {name}", f"area in each {name}"
            units, total = "1", Total("ha", 1.0)
        areas.update(_statistics(own, name, mean, units, 1.0, settings))
        if settings["on_grid"] and total is not None:
            scale = total.per_hectare * (size[:, None] if categories else size)
            areas.update(_statistics(own, f"{name}_total", subject, total.units, scale, settings))
        prefix = f"{name}_" if len(found) > 1 else ""
        if (counts := sums.get(f"plots {at}")) is not None:
            counts = counts if np.isnan(counts).any() else counts.astype(int)
            others[f"{prefix}plots"] = _described(counts, "fitted plots in the area")
        if "plots" in own:
            plots, reason = (own[key].reshape(len(size), -1)[:, 0] for key in ("plots", "reason"))
            others[f"{prefix}plots"] = _described(plots, "plots that the estimate rests on")
            others[f"{prefix}reason"] = _described(reason, "why there is no estimate")
        for source, cause in SOURCES.items():
            if (share := own.get(f"{source}_share")) is not None:
                text = f"share of the variance from {cause}"
                shares[f"{name}_{source}_share"] = _described(share, text)
    return areas.assign(others | shares)


def _statistics(
    found: Estimates,
    prefix: str,
    subject: str,
    units: str | None,
    scale: Any,
    settings: dict[str, Any],
) -> dict[str, xr.Variable]:
    """The variables `<prefix>_mean` and so on, of the means times `scale`."""
    variables = {}
    for key in (each for each in (*STATISTICS, "draws") if each in found):
        attrs = describe(key, subject, units, settings["interval"])
        if settings["estimator"] != "model":
            attrs["long_name"] = attrs["long_name"].replace("posterior predictive", "design-based")
        dims = ("draw", "area", "category") if key == "draws" else ("area", "category")
        variables[f"{prefix}_{key}"] = xr.Variable(
            dims[: found[key].ndim], found[key] * scale, attrs
        )
    return variables


def _described(values: np.ndarray, long_name: str, units: str | None = None) -> xr.Variable:
    attrs = {"long_name": long_name, **({"units": units} if units else {})}
    return xr.Variable(("area", "category")[: values.ndim], values, attrs)
