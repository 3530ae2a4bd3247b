"""Leave-one-out residuals: each fitted plot against its prediction from all the other data.

This is `Fit.residuals`, and the source of the figures of observed against predicted. The model
leaves a plot out by algebra, with no refit. The result is a Dataset with a row for each plot, along
the dimension `space`.
"""

import numpy as np
import xarray as xr

from xlidar.cube.fit_data import FitData
from xlidar.cube.plot_tables import as_columns
from xlidar.evaluate.forecasts import Forecasts
from xlidar.geo.georeference import georeference
from xlidar.models.contract import Predictive
from xlidar.options import check_draws
from xlidar.predict.labels import provenance
from xlidar.threads import serial_blas


def left_out_forecasts(fit: FitData, draws: int) -> Forecasts:
    """Return each plot's value and its prediction without that plot, in the model's order."""
    plots = fit.model.sites[fit.model.sites.has_plot]
    return Forecasts.of_plots(plots, _left_out(fit, draws), fit.model.link)


def left_out_probabilities(fit: FitData, draws: int) -> np.ndarray:
    """Return the probability of each class at each plot, without that plot: (plot, category)."""
    return _left_out(fit, draws).mean.mean(axis=2).T


def _left_out(fit: FitData, draws: int) -> Predictive:
    with serial_blas():
        return fit.model.leave_one_out(fit.draws, check_draws(draws))


def _variables_of_response(
    fit: FitData, has_value: np.ndarray, draws: int
) -> dict[str, tuple[np.ndarray, str, str | None]]:
    """Return one response's variables by name, each as its values, its long name and its units.

    `has_value` (plot,) says which of all the fit's plots have this response. The others get NaN.
    """

    def at_every_plot(values: np.ndarray) -> np.ndarray:
        padded = np.full((len(has_value), *values.shape[1:]), np.nan)
        padded[has_value] = values
        return padded

    (response,) = fit.schema.responses
    sites = fit.model.sites
    name = response.name
    observed = at_every_plot(sites.response[sites.has_plot])
    extra: dict[str, tuple[np.ndarray, str, str | None]]
    if response.categories:
        probabilities = left_out_probabilities(fit, draws)
        predicted = response.decode(at_every_plot(probabilities.argmax(axis=1)))
        extra = {
            "probability": (
                at_every_plot(probabilities),
                f"probability of each {name} without the plot",
                "1",
            )
        }
    else:
        predicted, variance = map(at_every_plot, left_out_forecasts(fit, draws).moments())
        extra = {
            "residual": (
                observed - predicted,
                f"observed less predicted {name}",
                fit.schema.units.get(name),
            ),
            "standardised": (
                (observed - predicted) / np.sqrt(variance),
                "residual over its sd",
                "1",
            ),
        }
    return {
        "observed": (response.decode(observed), f"observed {name}", fit.schema.units.get(name)),
        "predicted": (predicted, f"{name} predicted without the plot", fit.schema.units.get(name)),
        **extra,
    }


def residuals(fit: FitData, *, draws: int) -> xr.Dataset:
    """Return the observed and predicted values of every response at every plot.

    See `Fit.residuals`.
    """
    # A plot that repeats another's place and values was fitted once, and shares its row.
    table, model_rows = fit.every_plot()
    table = table.drop(columns=[each.name for each in fit.schema.responses])
    variables = {}
    for part in fit.parts:
        response_variables = _variables_of_response(
            part, part.model.sites.has_plot[fit.model.sites.has_plot], draws
        )
        for key, (values, long_name, units) in response_variables.items():
            attrs = {"long_name": long_name, **({"units": units} if units else {})}
            name = fit.schema.prefix(part.schema.response) + key
            variables[name] = ("space", "category")[: values.ndim], values[model_rows], attrs
    labels = {"space": table.index.to_numpy(), **as_columns(table)}
    coords = {key: ("space", values) for key, values in labels.items() if key not in variables}
    result = xr.Dataset(variables, coords, provenance(fit)).isel(space=np.argsort(table.index))
    if "category" in result.dims:
        result.coords["category"] = list(fit.schema.responses[-1].categories)
    if not fit.schema.is_located:
        return result
    if "x" in fit.schema.units:
        result["x"].attrs["units"] = result["y"].attrs["units"] = fit.schema.units["x"]
    return georeference(result, fit.schema.crs)
