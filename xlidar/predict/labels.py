"""Turning arrays of predictions into labelled Datasets: names, units, CF attributes and CRS.

Maps, draws, area totals and validation all end here. The "target" is the grid or the points that
were predicted at. A "layer" is one predicted quantity: a response, the "signal" (the LiDAR profile,
over heights) or one of the model's latent spatial processes. Each gets a variable for each of the
`STATISTICS`, such as `agb_mean` and `agb_sd`. A response of classes gets probabilities instead.

A `Layer` has one value at a place, or one for each of its `labels` along a dimension `dim`. Its
`units` is the word "response" or "signal" if it has the units of either, and otherwise None. The
fit's `schema` has the user's names and units for the responses and the signal.
"""

from collections.abc import Callable, Hashable, Sequence
from functools import wraps
from typing import Any, ParamSpec

import numpy as np
import xarray as xr

from xlidar.cube.fit_data import FitData
from xlidar.cube.schema import ResponseVariable
from xlidar.cube.targets import Target
from xlidar.cube.unlocated import is_located
from xlidar.doubts import accepted_attribute
from xlidar.errors import InputError, recording, warn
from xlidar.geo.georeference import georeference
from xlidar.models.contract import Layer
from xlidar.models.mixtures import STATISTICS
from xlidar.options import check_heights
from xlidar.version import __version__

_Options = ParamSpec("_Options")


def signal_heights(fit: FitData, signal: Any) -> np.ndarray | None:
    """The heights that `signal=` asks for: none, those of the fitted data, or those listed."""
    is_flag = signal is None or isinstance(signal, bool | np.bool_)
    if is_flag and not signal:
        return None
    fit.require_profiles("Predicting the signal")  # refuses a fit that had no LiDAR profiles
    if is_flag:
        return fit.posterior["height"].values
    heights, fitted = check_heights(name="signal", value=signal), fit.model.heights
    margin = np.diff(fitted).max(initial=0.0)
    if heights.min() < fitted[0] - margin or heights.max() > fitted[-1] + margin:
        warn(
            f"The fit's profiles run from {fitted[0]:g} to {fitted[-1]:g} m. At heights beyond "
            "those, the signal's mean and noise are those of the nearest bin."
        )
    return heights


def describe(statistic: str, subject: str, units: str | None, interval: float) -> dict[str, str]:
    """The attributes of one statistic of a predictive distribution.

    `interval` is the probability between its lower and upper bounds, such as 0.95.
    """
    bound = f"bound of the {100 * interval:g}% interval"
    names = {"sd": "standard deviation", "lower": f"lower {bound}", "upper": f"upper {bound}"}
    long_name = f"{subject}: posterior predictive {names.get(statistic, statistic)}"
    return {"long_name": long_name, **({"units": units} if units else {})}


def label_layers(
    fit: FitData, layers: dict[str, Layer], stack: Any, dims: Sequence[Hashable], interval: float
) -> tuple[dict[str, xr.Variable], dict[str, Any]]:
    """Cut a stack of summaries into named variables, and give the coordinates that they need.

    `stack` is (statistic, row, *dims). The `layers` lie along its rows in turn, each taking a row
    for each of its labels, such as heights or classes.
    """
    schema = fit.schema
    variables: dict[str, xr.Variable] = {}
    coords: dict[str, Any] = {}
    # The responses' layers come first. They and the signal take the user's names.
    names = dict(zip(layers, (each.name for each in schema.responses), strict=False))
    names["signal"] = schema.signal
    if len({names.get(key, key) for key in layers}) < len(layers):
        latent = " and ".join(key for key in layers if key not in names)
        raise InputError(
            f"latent=True needs the names {latent}. Rename the response or the signal."
        )
    start = 0
    for key, layer in layers.items():
        name = names.get(key, key)
        stop = start + len(layer.labels)
        statistics = stack[:, start:stop]
        start = stop
        if layer.dim == "category":
            variables |= label_classes(fit, statistics[0], dims)
            coords["category"] = list(schema.responses[-1].categories)
            continue
        # A latent layer borrows the units of the response or of the signal, if it has any.
        units = schema.units.get(name if key in names else names.get(layer.units or "", ""))
        for statistic, values in zip(STATISTICS, statistics, strict=True):
            attrs = describe(statistic, name, units, interval)
            variable = xr.Variable((layer.dim or "layer", *dims), values, attrs)
            variables[f"{name}_{statistic}"] = (
                variable.transpose(*dims, ...) if layer.dim else variable[0]
            )
        if layer.dim:
            coords[layer.dim] = layer.dim, layer.labels, {"units": "m"} if layer.units else {}
    return variables, coords


def label_classes(
    fit: FitData, probabilities: Any, dims: Sequence[Hashable]
) -> dict[str, xr.Variable]:
    """The variables of a response of classes, from its probabilities (category, *dims).

    They are the probabilities themselves and the most probable class. The class is left out if the
    prediction is of a change between two dates (`is_change`).
    """
    response = fit.schema.responses[-1]  # A response of classes is always the last.
    name = response.name
    attrs = {"long_name": f"{name}: probability", "units": "1"}
    by_category = xr.Variable(("category", *dims), probabilities, attrs)
    variables = {f"{name}_probability": by_category.transpose(*dims, ...)}
    if not fit.is_change:
        # Adding 0 times a probability keeps NaN at the places that were not predicted.
        codes = (np.nan_to_num(probabilities).argmax(axis=0) + 0 * probabilities[0]).astype(
            probabilities.dtype
        )
        variables[f"{name}_class"] = as_classes(
            response, codes, dims, f"{name}: most probable class"
        )
    return variables


def as_classes(
    response: ResponseVariable, codes: Any, dims: Sequence[Hashable], long_name: str
) -> xr.Variable:
    """A variable of classes, from their numbers (`codes`).

    At points it holds the classes' labels. A grid keeps the numbers, which a raster can hold, with
    CF flag attributes to explain them.
    """
    if len(set(dims) - {"draw"}) == 1:
        return xr.Variable(dims, response.decode(np.asarray(codes)), {"long_name": long_name})
    meanings = " ".join("_".join(str(each).split()) for each in response.categories)
    flags = {"flag_values": list(range(len(response.categories))), "flag_meanings": meanings}
    return xr.Variable(
        dims, codes, {"long_name": f"{long_name}, as its place along category", **flags}
    )


def provenance(fit: FitData) -> dict[str, str]:
    """The global attributes that say which release, fit and model made a result."""
    return {
        "Conventions": "CF-1.8",
        "source": f"xlidar {__version__}",
        "xlidar_fit": fit.fingerprint(),  # a hash of all that predictions depend on
        "xlidar_model": fit.model.NAME,
        # The model's words for its spatial process, up to any details in brackets.
        "xlidar_process": fit.model.describe()["process"].partition("(")[0],
        "xlidar_method": fit.posterior.attrs.get("method", ""),
        **accepted_attribute(fit.posterior.attrs),  # any checks that the user overrode by `accept=`
    }


def keeping_warnings(make: Callable[_Options, xr.Dataset]) -> Callable[_Options, xr.Dataset]:
    """Put any warnings that a call gives in its result's attribute `warnings`, a line each."""

    @wraps(make)
    def keeping(*args: _Options.args, **kwargs: _Options.kwargs) -> xr.Dataset:
        with recording() as warnings:
            result = make(*args, **kwargs)
        return result.assign_attrs(warnings="\n".join(warnings)) if warnings else result

    return keeping


def on_target(
    variables: dict[str, Any], coords: dict[str, Any], target: Target, attrs: dict[str, Any]
) -> xr.Dataset:
    """A Dataset with the target's coordinates and CRS."""
    if clashes := (set(variables) | set(coords)) & set(target.coords):
        raise InputError(f"The result needs the names {sorted(clashes)}. Rename the target's own.")
    # `dates` are attributes that give the time which was predicted, if the fit has dates.
    result = xr.Dataset(variables, target.coords | coords, attrs | target.dates)
    # Plots may have no coordinates, and then there is no CRS to record.
    return georeference(result, target.crs) if is_located(result) else result
