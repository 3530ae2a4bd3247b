"""Read a holdout: a Dataset of plots or LiDAR profiles that were kept out of a fit, to score it.

It may lack the plots or the profiles altogether. Out come `Sites`, the arrays that a model works
on, in the fit's CRS, units and height bins. A holdout that seems to have been fitted, to be in
other units, or to hold codes for missing values goes to `doubt`, which refuses it unless the user
accepts that by name.
"""

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from xlidar.cube.fit_data import FitData
from xlidar.cube.plot_draws import PlotErrors
from xlidar.cube.plot_tables import name_plots
from xlidar.cube.responses import read_numbers, read_response, side_by_side
from xlidar.cube.units import conversion
from xlidar.doubts import doubt
from xlidar.errors import InputError, Option
from xlidar.models.sites import Sites
from xlidar.sentinels import doubtful_codes
from xlidar.workers import gathering, warn_later


@gathering(local=True)
def read_holdout(fit: FitData, ds: Any) -> Sites:
    """Return the holdout's sites that have something to score, in the fit's CRS and height bins."""
    if not isinstance(ds, xr.Dataset):
        raise InputError(f"The holdout must be an xarray.Dataset; got {type(ds).__name__}.")
    schema = fit.schema
    target = fit.target(ds)
    arrays = {name: variable.values for name, variable in target.variables.items()}
    measured = [
        read_response(ds, each, target.sizes, schema.units.get(each.name))
        for each in schema.responses
    ]
    wanted = ~np.isnan(measured).all(axis=0)
    if schema.signal in arrays:
        wanted |= ~np.isnan(arrays[schema.signal]).all(axis=-1)
    wanted &= np.nan_to_num(arrays.get("mask", 1)) != 0
    if not wanted.any():
        subject = (
            f"{schema.response} and {schema.signal} are"
            if schema.signal
            else f"{schema.response} is"
        )
        raise InputError(
            f"The holdout has nothing to score: {subject} absent, NaN or masked at every site."
        )
    active, places = target.reader(arrays | {"mask": wanted})
    if unscored := wanted.sum() - len(places):
        names = ", ".join(each.name for each in schema.covariates)
        text = f"{unscored} site(s) of the holdout lack a covariate ({names}), and are not scored."
        warn_later(text)
    measured = [each[active] for each in measured]
    errors = [np.zeros(len(places)) for _ in measured]
    for (name, sd, _), values, error_sd in zip(schema.responses, measured, errors, strict=True):
        if sd is not None and sd in ds.variables:
            stated_sd = read_numbers(ds, sd, target.sizes, schema.units.get(name))[active]
            error_sd[:] = np.where(np.isnan(values), 0.0, stated_sd)
            if count := (~(error_sd >= 0)).sum():
                raise InputError(
                    f"{sd} is missing or negative at {count} plot(s) of the holdout. "
                    "Give each a standard deviation, or drop the variable."
                )
        error_sd[:] = np.hypot(
            error_sd, _sd_of_draws(ds, name, target.sizes, schema.units.get(name))[active]
        )
    sites = Sites(
        **places.arrays(), response=side_by_side(measured), response_sd=side_by_side(errors)
    )
    for part, plots in zip(fit.parts, sites.by_response(), strict=True):
        if plots.has_plot.any():
            _compare_plots(part, plots[plots.has_plot])
    return sites


def _sd_of_draws(
    ds: xr.Dataset, name: str, sizes: dict[Hashable, int], units: str | None
) -> np.ndarray:
    """Return each plot's own error if the response is given as Monte Carlo draws, and else zeros.

    The error that all plots share is left out. The fitted plots have it too, so it cancels in a
    residual.
    """
    shape = tuple(sizes.values())
    if name not in ds.variables or (errors := PlotErrors.read(ds, name, sizes)) is None:
        return np.zeros(shape)
    return errors.own.reshape(shape) * conversion(name, ds[name].attrs.get("units"), units)[0]


def _compare_plots(fit: FitData, plots: Sites) -> None:
    """Refuse a holdout that the fit has seen, or that seems to be in other units."""
    name = fit.schema.response
    fitted = fit.model.sites[fit.model.sites.has_plot]
    match = _at_same_place if fit.schema.is_located else _with_same_values
    is_fitted, nearest = match(fit, fitted, plots)
    if is_fitted.any():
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


def _at_same_place(fit: FitData, fitted: Sites, plots: Sites) -> tuple[np.ndarray, np.ndarray]:
    """Return which `plots` are among the `fitted`, and the row there of each: both (plot,).

    A match has the same value and date, and the same place to a tenth of a metre, which allows for
    a change of CRS.
    """
    step = min(0.1 / fit.length_unit.per_coordinate, 1e-4 * np.ptp(fitted.xy, axis=0).max()) or 1e-9
    scale = np.array([step, step, 1e-6 * np.abs(fitted.response).max(), 0.01])
    fitted_keys, holdout_keys = (
        np.column_stack([sites.xy, sites.response, sites.time]) / scale for sites in (fitted, plots)
    )
    distances, nearest = KDTree(fitted_keys).query(holdout_keys)
    return distances < 1, nearest


def _with_same_values(_: FitData, fitted: Sites, plots: Sites) -> tuple[np.ndarray, np.ndarray]:
    """Match plots that have no coordinates, by their covariates and value. See `_at_same_place`.

    Classes and rounded numbers also agree by chance, about as often as the fitted plots do with
    each other. So no match counts unless there are clearly more than that.
    """
    fitted_keys, holdout_keys = (
        np.column_stack([sites.design, sites.response]) for sites in (fitted, plots)
    )
    step = 1e-6 * np.abs(fitted_keys).max(axis=0) + 1e-300
    tree = KDTree(fitted_keys / step)
    distances, nearest = tree.query(holdout_keys / step, p=np.inf)
    twins = np.sum(tree.query(tree.data, [2], p=np.inf)[0] < 1)
    by_chance = len(holdout_keys) * (twins + 1) / len(fitted_keys)
    is_same = distances < 1
    return is_same & (is_same.sum() > by_chance + 3 * np.sqrt(by_chance)), nearest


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
    magnitudes = np.abs(held_out)
    largest = np.abs(fitted).max()
    is_too_large = np.median(magnitudes) > 3 * largest or magnitudes.max() > 20 * largest
    is_too_small = len(magnitudes) >= 8 and magnitudes.max() < np.median(fitted) / 50
    if is_too_large or is_too_small:
        doubt(
            "holdout-units",
            f"The holdout's {name} runs from {held_out.min():,.4g} to {held_out.max():,.4g}, but "
            f"that of the fitted plots from {fitted.min():,.4g} to {fitted.max():,.4g}. Check its "
            "units.",
        )
