"""Read the error that footprints share because one model gave them all their response.

GEDI's biomass, for one, is not measured: NASA's regression predicts it for each shot. An error in
that regression moves all the shots together, and does not average out of a total. So the file's
reader records each shot's slopes: how much its value changes with each of that model's independent,
standardised parameters. They are relative to the shot's value, so that they survive a change of
units. A fit keeps them, and `predict/model_error.py` adds their effect to totals.
"""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from xlidar.cube.variables import MODEL_ERROR, arrange
from xlidar.doubts import doubt
from xlidar.errors import InputError
from xlidar.workers import warn_later


def read_model_error(
    ds: xr.Dataset,
    response: str,
    sizes: dict[Hashable, int],
    rows: np.ndarray,
    is_measured: np.ndarray,
) -> np.ndarray | None:
    """Return a response's relative slopes (row, parameter) at `rows` of `ds`, if it has any.

    `sizes` gives the dimensions along which the sites lie, with their lengths. `is_measured` (row,)
    says which rows have the response. An attribute of the response names the variable of slopes.
    Arithmetic may drop attributes, so that variable's usual name counts too.
    """
    name = ds[response].attrs.get(MODEL_ERROR, f"{response}_model_error")
    if name not in ds.variables:
        if MODEL_ERROR in ds[response].attrs:
            doubt(
                "no-model-error",
                f"{response} comes from a model whose error all the shots share, but the cube has "
                f"lost {name}, which describes that error. Totals would be falsely sure. Keep it "
                f"beside {response}.",
            )
        return None
    variable = ds.variables[name]
    parameter_dims = [dim for dim in variable.dims if dim not in sizes]
    if len(parameter_dims) != 1:
        if MODEL_ERROR not in ds[response].attrs:
            return None
        raise InputError(
            f"{name} must lie along the sites and the model's parameters, but has {variable.dims}."
        )
    count = variable.sizes[parameter_dims[0]]
    slopes = arrange(variable, name, {**sizes, parameter_dims[0]: count}).values.reshape(-1, count)[
        rows
    ]
    if lacking := np.count_nonzero(np.isnan(slopes).all(axis=1) & is_measured):
        warn_later(
            f"{name} is missing at {lacking:,} site(s) that have {response}. They are taken to "
            "have no error in common, as field plots might. If they are shots, totals are too sure."
        )
    # Joining two Datasets leaves NaN for the parameters of the other one's model.
    slopes = np.nan_to_num(slopes.astype(np.float32))
    return slopes[:, slopes.any(axis=0)] if slopes.any() else None
