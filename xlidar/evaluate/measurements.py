"""Reading what a Dataset has measured, when it may lack the plots or the profiles altogether."""

from typing import Any

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from xlidar.cube.fit_data import FitData
from xlidar.cube.plot_tables import name_plots
from xlidar.cube.responses import read_numbers, read_outcome, side_by_side
from xlidar.doubts import doubt
from xlidar.errors import InputError, Option
from xlidar.models.sites import Sites
from xlidar.sentinels import doubtful_codes
from xlidar.workers import gathering, warn_later


@gathering(local=True)
def read_holdout(fit: FitData, ds: Any) -> Sites:
    """The sites with something to score, in the fit's CRS and over its heights."""
    if not isinstance(ds, xr.Dataset):
        raise InputError(f"The holdout must be an xarray.Dataset; got {type(ds).__name__}.")
    schema, target = fit.schema, fit.target(ds)
    block = {name: variable.values for name, variable in target.variables.items()}
    measured = [
        read_outcome(ds, each, target.sizes, schema.units.get(each.name))
        for each in schema.outcomes
    ]
    wanted = ~np.isnan(measured).all(axis=0)
    if schema.signal in block:
        wanted |= ~np.isnan(block[schema.signal]).all(axis=-1)
    wanted &= np.nan_to_num(block.get("mask", 1)) != 0
    if not wanted.any():
        raise InputError(
            f"The holdout has nothing to score: {schema.response} and {schema.signal} are absent, "
            "NaN or masked at every site."
        )
    active, places = target.reader(block | {"mask": wanted})
    if lacking := wanted.sum() - len(places):
        names = ", ".join(each.name for each in schema.covariates)
        text = f"{lacking} site(s) of the holdout lack a covariate ({names}), and are not scored."
        warn_later(text)
    measured = [each[active] for each in measured]
    errors = [np.zeros(len(places)) for _ in measured]
    for (name, sd, _), values, own in zip(schema.outcomes, measured, errors, strict=True):
        if sd is not None and sd in ds.variables:
            given = read_numbers(ds, sd, target.sizes, schema.units.get(name))[active]
            own[:] = np.where(np.isnan(values), 0.0, given)
            if count := (~(own >= 0)).sum():
                raise InputError(
                    f"{sd} is missing or negative at {count} plot(s) of the holdout. "
                    "Give each a standard deviation, or drop the variable."
                )
    sites = Sites(
        **places.arrays(), response=side_by_side(measured), response_sd=side_by_side(errors)
    )
    for part, plots in zip(fit.parts, sites.by_response(), strict=True):
        if plots.has_plot.any():
            _compare_plots(part, plots[plots.has_plot])
    return sites


def _compare_plots(fit: FitData, plots: Sites) -> None:
    """Refuse a holdout that the fit has seen, or that seems to be in other units."""
    name, fitted = fit.schema.response, fit.model.sites[fit.model.sites.has_plot]
    # The same place to a tenth of a metre, as after a change of CRS, and the same value.
    step = min(0.1 / fit.length_unit.per_coordinate, 1e-4 * np.ptp(fitted.xy, axis=0).max()) or 1e-9
    scale = np.array([step, step, 1e-6 * np.abs(fitted.response).max(), 0.01])
    old, new = (
        np.column_stack([each.xy, each.response, each.time]) / scale for each in (fitted, plots)
    )
    distances, nearest = KDTree(old).query(new)
    if (is_fitted := distances < 1).any():
        finding = (
            f"{is_fitted.sum():,} of the holdout's {len(plots):,} plots were fitted "
            f"({name_plots(fit.plot_table(), np.unique(nearest[is_fitted]))})"
        )
        advice = "use fit.residuals() or ds.lidarbhm.cross_validate()."
        if is_fitted.all():
            warn_later(f"{finding}, so this is the fit to its own data. To validate it, {advice}")
        else:
            doubt("fitted-holdout", f"{finding}, which flatters it. Leave them out, or {advice}")
    if not fit.schema.categories:
        _check_values(name, plots.response, fitted.response)


def _check_values(name: str, held_out: np.ndarray, fitted: np.ndarray) -> None:
    """Refuse codes for missing values, and plots in other units."""
    if codes := sorted(set(doubtful_codes(np.append(held_out, fitted))) - set(fitted)):
        doubt(
            "plot-codes",
            f"The holdout's {name} has {' and '.join(map(str, codes))}, which looks like a code "
            "for a missing value. If it is one, read the plots with ",
            Option("missing", codes),
            " to leave those values out.",
        )
    sizes, largest = np.abs(held_out), np.abs(fitted).max()
    is_heavy = np.median(sizes) > 3 * largest or sizes.max() > 20 * largest
    is_light = len(sizes) >= 8 and sizes.max() < np.median(fitted) / 50
    if is_heavy or is_light:
        doubt(
            "holdout-units",
            f"The holdout's {name} runs from {held_out.min():,.4g} to {held_out.max():,.4g}, but "
            f"that of the fitted plots from {fitted.min():,.4g} to {fitted.max():,.4g}. Check its "
            "units.",
        )
