"""The joint model's log likelihood at parameters that the user gives.

This is `ds.lidarbhm.log_likelihood`, for checking the model or comparing parameters without a fit.
The joint model describes the LiDAR profiles and the plots' response together. Its latent Gaussian
processes are u, how the canopy departs from its mean profile, and v, the spatial part of the
response that LiDAR cannot see.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from xlidar.cube.parameters import read_parameters
from xlidar.errors import InputError, NumericalError
from xlidar.fitting import build, check, choose_model
from xlidar.models.joint.joint_model import JointModel


def log_likelihood(ds: xr.Dataset, params: Mapping[str, Any], **model_options: Any) -> float:
    """The joint model's log density of everything observed, with u and v integrated out.

    It is one number, in nats. Constants are included, and so is the Jacobian of a `transform`.

    Parameters
    ----------
    params
        A value for each parameter, in the shape and the units of one draw of `Fit.posterior`.
        A number stands for an array full of it. `transform="power"` takes its `power` from the
        draw's attributes, or from an item of that name.
    **model_options
        Those of `fit`, from `response` to `priors`. Priors play no part.

    Examples
    --------
    >>> ds = xlidar.datasets.paper_simulation().isel(space=slice(20))
    >>> truth = {name[5:]: ds.attrs[name] for name in ds.attrs if name.startswith("true_")}
    >>> paper = {"height_knots": 5, "weights": "point", "scale_by_height": False}
    >>> at_truth = ds.lidarbhm.log_likelihood(truth, **paper)
    >>> at_truth > ds.lidarbhm.log_likelihood(truth | {"beta_y": 0}, **paper)
    True
    """
    model_options.setdefault("model", JointModel.NAME)
    if choose_model(model_options) != JointModel.NAME:
        raise InputError('log_likelihood belongs to model="joint". Compare others by Fit.score.')
    _, cube = check(ds, model_options)
    model = build(JointModel, cube, model_options, fitting=False)
    values = read_parameters(params, model, cube.schema)
    given = {**getattr(params, "attrs", {}), **params}
    # A transform's power is estimated once and then held, so it is not among the parameters.
    if model.link.learned and "power" not in given:
        raise InputError("transform='power' needs params['power'], as in Fit.posterior.attrs.")
    learned = {name: float(given[name]) for name in model.link.learned if name in given}
    value = model.log_likelihood_at(values, learned)
    if not np.isfinite(value):
        raise NumericalError(
            "The covariance is not positive definite at these parameters. That happens when the "
            "noise, tau2_z or tau2_y, is next to zero and sites coincide or gamma is zero."
        )
    return value
