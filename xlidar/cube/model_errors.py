"""The error of the model that gave the footprints their response, as NASA's gives GEDI's biomass.

A reader records each shot's slopes on that model's independent, standardised parameters. They are
relative to the shot's value, so that they survive a change of units.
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
    """The relative slopes (row, parameter) at some rows of the cube, if the response has any.

    `is_measured` (row,) says which have the response.
    Arithmetic may drop the attribute that names them, so their usual name counts too.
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
    others = [dim for dim in variable.dims if dim not in sizes]
    if len(others) != 1:
        if MODEL_ERROR not in ds[response].attrs:
            return None
        raise InputError(
            f"{name} must lie along the sites and the model's parameters, but has {variable.dims}."
        )
    count = variable.sizes[others[0]]
    slopes = arrange(variable, name, {**sizes, others[0]: count}).values.reshape(-1, count)[rows]
    if lacking := np.count_nonzero(np.isnan(slopes).all(axis=1) & is_measured):
        warn_later(
            f"{name} is missing at {lacking:,} site(s) that have {response}. They are taken to "
            "have no error in common, as field plots might. If they are shots, totals are too sure."
        )
    slopes = np.nan_to_num(slopes.astype(np.float32))  # A join leaves NaN for others' models.
    return slopes[:, slopes.any(axis=0)] if slopes.any() else None
