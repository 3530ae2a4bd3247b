"""The last step of `Fit.aggregate`: from sums over pixels to a labelled table of estimates.

`AreaSums` holds what the pass over the grid or points added up for each "region". The regions are
the user's areas, followed by the "pieces" of ground that several areas share. From it, `table`
gives each area's means and totals by way of `estimators`, and `as_one_area` joins the areas.

A "column" is one estimated number: a numeric response, or the share of one class. The model-based
estimator works from posterior "draws" of each region's mean, and the design-based ones from a
sample of field plots. The "shared error" is a relative error common to all plots, such as that of
the allometry. "Novel" ground is unlike anything in the fitted data. The "model error" is that of
the regression behind a satellite's biomass values, where those serve as plots. Its "slopes" are the
derivatives of a mean by that regression's standardised coefficients.

`Estimates` maps the name of a statistic, such as "mean" or "sd", to its values over the areas.
"""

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

# The keys of `AreaSums.means` that are in the responses' units. Each has the values of one column
# after another along its second axis.
_IN_RESPONSE_UNITS = ("draws", "parameters", "unseen", "mapped", "model_error")


@dataclass(frozen=True)
class AreaSums:
    """What is known of each region: first the areas, then the pieces where they overlap.

    The keys of `settings`, `sums` and `means` are saved with results (`area_records.py`).
    """

    # In JSON's types: `aggregate`'s options, and as "responses" the (name, units, categories) of
    # each response. Only a response of classes has categories, and it comes last.
    settings: dict[str, Any]
    count: int  # how many of the regions are areas
    # Each (region,): "size" in hectares or points, and how much of that has "lidar"; any
    # "polygon_hectares"; and for the model-based estimator, the counts "plots 0" and so on for each
    # response.
    sums: dict[str, np.ndarray]
    # Means over each region, (region, ...): the "novel" share, and any slopes of "model_error". The
    # model-based estimator has the "draws", and their parts that are due to the model's
    # "parameters" and to the "unseen" (unmeasured) forest. The design-based ones have the shares of
    # the sampling "strata" and, if a map assists them, its mean as "mapped".
    means: dict[str, np.ndarray]
    holders: np.ndarray  # (2, pair): a piece, and an area that it lies in
    sample: PlotSample | None  # for the design-based estimators

    @property
    def columns(self) -> int:
        return sum(len(categories) or 1 for *_, categories in self.settings["responses"])

    @property
    def has_overlaps(self) -> bool:
        return len(self.sums["size"]) > self.count

    def table(self) -> xr.Dataset:
        """The areas' estimates, as a Dataset over `area`."""
        area_rows = slice(self.count)
        sums = {key: each[area_rows] for key, each in self.sums.items()}
        return label_estimates(
            self.settings, sums, self.means["novel"][area_rows], self.estimates()
        )

    def estimates(self) -> list[Estimates]:
        """The estimates of each response, over (area,), or over (area, category) for classes."""
        by_response = []
        for column, (*_, categories) in enumerate(self.settings["responses"]):
            if not categories:
                by_response.append(self._column_estimates(column, is_class=False))
                continue
            by_class = [
                self._column_estimates(column + offset, is_class=True)
                for offset in range(len(categories))
            ]
            classes = {
                key: np.stack([one_class[key] for one_class in by_class], -1) for key in by_class[0]
            }
            # `as_shares` clips design-based shares at zero, and makes them sum to one.
            by_response.append(classes if self.sample is None else as_shares(classes))
        return by_response

    def _column_estimates(self, column: int, *, is_class: bool) -> Estimates:
        """One column's estimates, by whichever estimator these sums were made for."""
        settings, count = self.settings, self.count
        error = 0.0  # Classes have no allometry.
        if not is_class:
            # The user's relative sd, compounded with any that came with the plots' values.
            plot_errors = settings.get("shared_errors_of_plots")
            error = combined_error(
                settings["shared_error"], plot_errors[column] if plot_errors else 0.0
            )
        column_means = {
            key: self.means[key][:count].reshape(count, self.columns, -1)[:, column]
            for key in _IN_RESPONSE_UNITS
            if key in self.means
        }
        slopes = column_means.pop("model_error", np.empty((count, 0)))
        if self.sample is None:
            # The draws were shifted by the model error and multiplied by factors for the shared
            # error. Both are made again from the seed, to tell their shares of the variance.
            factors = shared_factors(error, settings["draws"], settings["seed"])
            model_errors = model_error_draws(slopes, settings["draws"], settings["seed"])
            return from_draws(column_means, factors, model_errors, settings["interval"])
        return from_plots(
            self.sample,
            column,
            self.means["strata"][:count],
            column_means["mapped"][:, 0] if column_means else np.zeros(count),
            is_class=is_class,
            shared_error=error,
            model_slopes=slopes,
            interval=settings["interval"],
        )

    def as_one_area(self) -> Self:
        """All the areas together. Ground and plots that several of them hold count once."""
        size = self.sums["size"]
        if self.has_overlaps and not self.holders.size:
            # The overlaps were too many to cut up, so the one piece is the areas' whole union.
            multiples = np.append(np.zeros(self.count), 1.0)
        else:
            # Add every area, and take a piece that k areas hold away again k - 1 times.
            multiples = np.append(np.ones(self.count), 1.0 - np.bincount(self.holders[0]))
        with np.errstate(invalid="ignore"):
            weights = multiples * size / (multiples @ size)
        return replace(
            self,
            count=1,
            sums={key: multiples[None] @ each for key, each in self.sums.items()},
            means={key: weights[None] @ np.nan_to_num(each) for key, each in self.means.items()},
            holders=np.empty((2, 0), int),
            sample=self.sample and self.sample.pooled(),  # each plot once
        )

    def rescaled(self, factors: np.ndarray) -> Self:
        """The sums with each area's responses multiplied by its factor. No areas may overlap."""
        scaled = {
            key: self.means[key] * factors[:, None]
            for key in _IN_RESPONSE_UNITS
            if key in self.means
        }
        sample = self.sample and self.sample.rescaled(factors)
        return replace(self, means=self.means | scaled, sample=sample)


def label_estimates(
    settings: dict[str, Any],
    sums: dict[str, np.ndarray],
    novel: np.ndarray,
    by_response: list[Estimates],
) -> xr.Dataset:
    """Name and describe the variables that `aggregate` gives. The areas' labels are added later.

    `by_response` has each response's estimates of the mean. On a grid, totals are those times the
    hectares. Every array lies over the areas.
    """
    size = sums["size"]
    areas = xr.Dataset()
    descriptors = {"points": _described(size.astype(int), "points that the mean is for")}
    if settings["on_grid"]:
        descriptors = {"hectares": _described(size, "area that the total is for", "ha")}
    if "polygon_hectares" in sums:
        whole = sums["polygon_hectares"]
        descriptors["polygon_hectares"] = _described(whole, "the polygon's whole area", "ha")
    shares = {"novel_share": _described(novel, "share that is unlike anything fitted")}
    if "lidar" in sums:
        with np.errstate(invalid="ignore"):
            lidar_share = np.clip(sums["lidar"] / size, 0.0, 1.0)
        shares = {"lidar_share": _described(lidar_share, "share that has LiDAR"), **shares}

    for number, (name, units, categories) in enumerate(settings["responses"]):
        estimates = by_response[number]
        mean_name, total_name = f"mean {name}", f"total {name}"
        # The total's units, and the total on a hectare where the response is 1. It is None if the
        # response is no amount per area.
        total = total_of(units)
        if categories:
            areas.coords["category"] = list(categories)
            mean_name, total_name = f"share in each {name}", f"area in each {name}"
            units, total = "1", Total(units="ha", per_hectare=1.0)
        areas.update(_statistics(estimates, name, mean_name, units, 1.0, settings))
        if settings["on_grid"] and total is not None:
            scale = total.per_hectare * (size[:, None] if categories else size)
            areas.update(
                _statistics(estimates, f"{name}_total", total_name, total.units, scale, settings)
            )
        prefix = f"{name}_" if len(by_response) > 1 else ""
        if (counts := sums.get(f"plots {number}")) is not None:
            counts = counts if np.isnan(counts).any() else counts.astype(int)
            descriptors[f"{prefix}plots"] = _described(counts, "fitted plots in the area")
        if "plots" in estimates:  # only design-based ones have it
            plots, reason = (
                estimates[key].reshape(len(size), -1)[:, 0] for key in ("plots", "reason")
            )
            descriptors[f"{prefix}plots"] = _described(plots, "plots that the estimate rests on")
            descriptors[f"{prefix}reason"] = _described(reason, "why there is no estimate")
        for source, cause in SOURCES.items():
            if (share := estimates.get(f"{source}_share")) is not None:
                text = f"share of the variance from {cause}"
                shares[f"{name}_{source}_share"] = _described(share, text)
    return areas.assign(descriptors | shares)


def _statistics(
    estimates: Estimates,
    prefix: str,
    subject: str,
    units: str | None,
    scale: Any,
    settings: dict[str, Any],
) -> dict[str, xr.Variable]:
    """The variables `<prefix>_mean`, `_sd`, `_median`, `_lower`, `_upper` and any `_draws`.

    Each is an estimate times `scale`. `subject` begins their long names.
    """
    variables = {}
    for key in (each for each in (*STATISTICS, "draws") if each in estimates):
        attrs = describe(key, subject, units, settings["interval"])
        if settings["estimator"] != "model":
            attrs["long_name"] = attrs["long_name"].replace("posterior predictive", "design-based")
        dims = ("draw", "area", "category") if key == "draws" else ("area", "category")
        variables[f"{prefix}_{key}"] = xr.Variable(
            dims[: estimates[key].ndim], estimates[key] * scale, attrs
        )
    return variables


def _described(values: np.ndarray, long_name: str, units: str | None = None) -> xr.Variable:
    attrs = {"long_name": long_name, **({"units": units} if units else {})}
    return xr.Variable(("area", "category")[: values.ndim], values, attrs)
