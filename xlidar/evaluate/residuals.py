"""Each fitted plot against its prediction from all the others."""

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
    """In the order of the model's plots."""
    plots = fit.model.sites[fit.model.sites.has_plot]
    return Forecasts.of_plots(plots, _left_out(fit, draws), fit.model.link)


def left_out_probabilities(fit: FitData, draws: int) -> np.ndarray:
    """Likewise, for a response of classes: (plot, category)."""
    return _left_out(fit, draws).mean.mean(axis=2).T


def _left_out(fit: FitData, draws: int) -> Predictive:
    with serial_blas():
        return fit.model.leave_one_out(fit.draws, check_draws(draws))


def _compare(
    fit: FitData, rows: np.ndarray, draws: int
) -> dict[str, tuple[np.ndarray, str, str | None]]:
    """One response's variables, with their names in words and their units. It has the `rows`."""

    def spread(values: np.ndarray) -> np.ndarray:
        whole = np.full((len(rows), *values.shape[1:]), np.nan)
        whole[rows] = values
        return whole

    (outcome,), sites = fit.schema.outcomes, fit.model.sites
    name, observed = outcome.name, spread(sites.response[sites.has_plot])
    more: dict[str, tuple[np.ndarray, str, str | None]]
    if outcome.categories:
        chances = left_out_probabilities(fit, draws)
        predicted = outcome.decode(spread(chances.argmax(axis=1)))
        more = {
            "probability": (spread(chances), f"probability of each {name} without the plot", "1")
        }
    else:
        predicted, variance = map(spread, left_out_forecasts(fit, draws).moments())
        more = {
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
        "observed": (outcome.decode(observed), f"observed {name}", fit.schema.units.get(name)),
        "predicted": (predicted, f"{name} predicted without the plot", fit.schema.units.get(name)),
        **more,
    }


def residuals(fit: FitData, *, draws: int) -> xr.Dataset:
    table, fitted = fit.every_plot()
    table = table.drop(columns=[each.name for each in fit.schema.outcomes])
    variables = {}
    for part in fit.parts:
        own = _compare(part, part.model.sites.has_plot[fit.model.sites.has_plot], draws)
        for key, (values, text, units) in own.items():
            attrs = {"long_name": text, **({"units": units} if units else {})}
            name = fit.schema.prefix(part.schema.response) + key
            variables[name] = ("space", "category")[: values.ndim], values[fitted], attrs
    labels = {"space": table.index.to_numpy(), **as_columns(table)}
    coords = {key: ("space", values) for key, values in labels.items() if key not in variables}
    found = xr.Dataset(variables, coords, provenance(fit)).isel(space=np.argsort(table.index))
    if "category" in found.dims:
        found.coords["category"] = list(fit.schema.outcomes[-1].categories)
    if not fit.schema.is_located:
        return found
    if "x" in fit.schema.units:
        found["x"].attrs["units"] = found["y"].attrs["units"] = fit.schema.units["x"]
    return georeference(found, fit.schema.crs)
