"""Convert a model's parameters and priors between the user's form and the model's.

A model works with plain arrays, in which the height bins of the LiDAR profiles ascend. Users give
and get values in their own Dataset's order of heights, with labels. `label_posterior` and
`pool_posterior` convert the draws each way. `read_parameters` and `read_priors` check what the user
passes as `params=` and `priors=`.
"""

from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any

import numpy as np
import xarray as xr

from xlidar.cube.schema import Schema
from xlidar.errors import InputError
from xlidar.models.contract import Draws, Model, shapes
from xlidar.models.distributions import Distribution

# Names that `params` may hold even if the model, with its options, lacks them.
_ALWAYS_ALLOWED = ("sigma2_v", "phi_v", "power", "shift")


def label_posterior(draws: Draws, chains: int, model: Model, schema: Schema) -> xr.Dataset:
    """Make a Dataset over chain and draw, from arrays that hold one chain after another."""
    posterior = xr.Dataset()
    for name, parameter in model.parameters.items():
        values = draws[name].reshape(chains, -1, *draws[name].shape[1:])
        posterior[name] = (
            ("chain", "draw", *parameter.dims),
            values,
            {"long_name": parameter.long_name},
        )
    labels = {dim: np.arange(posterior.sizes[dim]) for dim in ("chain", "draw")}
    labels |= {"height": model.heights, **model.coords, "term": np.array(schema.terms)}
    posterior = posterior.assign_coords(labels)
    for dim in {"height", "knot"} & set(labels):
        posterior[dim].attrs["units"] = "m"
    return posterior.isel(height=np.argsort(schema.height_order))


def pool_posterior(posterior: xr.Dataset, model: Model) -> Draws:
    """Return each parameter's draws from all chains as one array, with the heights ascending."""
    ascending = {"height": np.argsort(posterior["height"].values)}
    return {
        name: np.concatenate(
            posterior.variables[name]
            .isel(ascending, missing_dims="ignore")
            .transpose("chain", "draw", *parameter.dims)
            .values
        )
        for name, parameter in model.parameters.items()
    }


def read_parameters(params: Any, model: Model, schema: Schema) -> dict[str, Any]:
    """Check a mapping with one value for each parameter of the model, and return it as arrays."""
    known = list(model.parameters)
    if not isinstance(params, Mapping):
        raise InputError(f"params must map parameter names to values; got {type(params).__name__}.")
    if unknown := [name for name in params if name not in (*known, *_ALWAYS_ALLOWED)]:
        raise InputError(f"params has {unknown}, but the parameters are {known}.")
    if missing := [name for name in known if name not in params]:
        raise InputError(f"params lacks {missing}.")
    values = {name: _align(params[name], name, model, schema) for name in known}
    for name, value in values.items():
        lowest, highest = model.parameters[name].domain or (-np.inf, np.inf)
        if not (np.isfinite(value) & (lowest <= value) & (value <= highest)).all():
            raise InputError(
                f"{name} must be finite and in [{lowest:g}, {highest:g}]; got {value}."
            )
    return values


def read_priors(priors: Any, model: Model, schema: Schema) -> dict[str, Distribution]:
    """Check the priors that are to replace the defaults."""
    domains = {name: each.domain for name, each in model.parameters.items() if each.domain}
    if not isinstance(priors, Mapping):
        raise InputError(f"priors must map parameter names to priors; got {priors!r}.")
    checked = {}
    for name, prior in priors.items():
        if name not in domains:
            raise InputError(
                f"priors has {name!r}, but the parameters are {list(domains)}, of those that take "
                f"one in model={model.NAME!r}."
            )
        if not isinstance(prior, Distribution):
            raise InputError(
                f"The prior for {name} must be an xlidar.InverseGamma, LogNormal, Normal or "
                f"Uniform; got {prior!r}."
            )
        lowest, highest = domains[name]
        lower, upper = prior._support()
        if lower < lowest or upper > highest:
            raise InputError(f"{name} lies in [{lowest:g}, {highest:g}]; {prior} reaches outside.")
        arguments = {
            field.name: _align(getattr(prior, field.name), name, model, schema)
            for field in fields(prior)
        }
        checked[name] = replace(prior, **arguments)
    return checked


def _align(given: Any, name: str, model: Model, schema: Schema) -> np.ndarray:
    """Broadcast to a parameter's shape, with the heights ascending.

    Plain arrays follow the Dataset's order of heights, and labelled ones their own labels.
    """
    dims = model.parameters[name].dims
    shape = shapes(model)[name]
    order = schema.height_order
    try:
        if isinstance(given, xr.DataArray):
            given = given.transpose(*dims, missing_dims="ignore")
            if "height" in given.indexes:
                order = tuple(np.argsort(given["height"].values).tolist())
        value = np.asarray(given, dtype=float)
        if name == "beta_z" and value.shape == shape[:1] and shape[1] == 1:
            value = value[:, None]  # a mean profile, where the intercept is the only term
        value = np.broadcast_to(value.reshape(()) if value.size == 1 else value, shape)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{name} takes numbers of shape {shape}, over {dims}; got {given!r:.80}."
        ) from error
    return value[list(order)] if "height" in dims else value
