"""Synthetic cubes drawn from the joint model, whose fields are sums of many random waves.

In go sites and the true parameters, and out comes a cube: the Dataset of LiDAR profiles and plots
that a fit takes. A profile is a regression plus u, a Gaussian process over place and height, plus
noise. A plot's response is a regression plus a weighted sum of u over height, plus a spatial
process v, plus noise. Both processes are drawn by the spectral method.

u has Gneiting's correlation, exp(-c |d| / sqrt(psi)) / psi, with psi = (a h^2 + 1)^gamma, for a
horizontal displacement d and a difference in height h. That correlation is the average of

    cos(w . d) exp(-lambda (psi - 1))

over lambda ~ Exp(1) and waves w in any direction with |w| = c sqrt(2 lambda) / |N(0, 1)|. So u is a
sum of such waves, whose amplitudes vary over height with the correlation exp(-lambda (psi - 1)).
The covariance is exact at any places and heights, and the cost is linear in the places. All heights
share the waves, so one draw's own spectrum is off by about one part in the root of their number,
which only tens of thousands of profiles can detect.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xlidar.cube.parameters import read_parameters
from xlidar.cube.schema import design_matrix
from xlidar.cube.training import read_cube
from xlidar.cube.variables import arrange, find, site_sizes
from xlidar.errors import InputError
from xlidar.models.joint.joint_model import JointModel
from xlidar.options import check_choice, check_seed

_STRATA = 512  # the equally probable ranges of lambda, from each of which one value is drawn
_WAVES = 32  # in each stratum
_PLACES = 256  # computed at a time, which bounds the memory


def simulate(
    sites: xr.Dataset,
    params: Mapping[str, Any],
    *,
    covariates: str | Sequence[str] = (),
    height_knots: int | ArrayLike = 6,
    weights: str = "smooth",
    scale: ArrayLike = 1.0,
    residual_process: bool = True,
    transform: str | None = None,
    seed: int | None = None,
) -> xr.Dataset:
    """Draw a synthetic cube from the model, with a profile and a plot at every site.

    u is a sum of 16,384 random waves, so a draw's own `gamma` and `c` stray from `params` by a
    percent or two. That matters only to a fit of tens of thousands of profiles.

    Parameters
    ----------
    sites
        Points or a grid with `x` and `y`, the coordinate `height` in metres, and any covariates.
    params
        The true parameters, as for `ds.lidarbhm.log_likelihood`.
    covariates, height_knots, weights, residual_process, transform
        As for `ds.lidarbhm.fit`.
    scale
        What multiplies the stationary process to make u: a number, or shape (height,). The
        default is the paper's model, which `scale_by_height=False` fits.
    seed
        The same seed gives the same cube.

    Returns
    -------
    xarray.Dataset
        `sites` with `signal` (over the sites and `height`) and `agb`, in the units of `params`.

    Examples
    --------
    >>> sites = xlidar.transect([(0, 0), (300, 0)], spacing=100).assign_coords(height=[1, 3, 5])
    >>> params = {"sigma2_u": 1, "a": 0.1, "gamma": 0.5, "c": 0.01, "tau2_z": 0.1, "beta_z": 0}
    >>> params |= {"alpha": 5, "beta_y": 100, "sigma2_v": 25, "phi_v": 0.01, "tau2_y": 9}
    >>> xlidar.simulate(sites, params, height_knots=2, seed=0)["signal"].shape
    (4, 3)
    """
    if not isinstance(sites, xr.Dataset):
        raise InputError(f"sites must be an xarray.Dataset; got {type(sites).__name__}.")
    sizes = site_sizes(sites)
    rng = np.random.default_rng(check_seed(seed))
    heights = find(sites, "height", "Give the bins' centres, in metres, as the coordinate height.")
    shape = (*sizes.values(), heights.size)
    template = sites.assign(
        signal=((*sizes, "height"), np.ones(shape)), agb=(tuple(sizes), np.ones(shape[:-1]))
    )
    check_choice("transform", transform, [None, "sqrt", "log"])
    cube = read_cube(template, covariates=covariates)
    order = np.array(cube.schema.height_order)
    if np.shape(scale) not in ((), order.shape) or not np.all(np.asarray(scale, dtype=float) > 0):
        raise InputError(f"scale must be one positive number, or {len(order)}; got {scale!r}.")
    joint = JointModel.build(
        cube.sites,
        cube.edges,
        cube.heights,
        height_knots=height_knots,
        weights=weights,
        residual_process=residual_process,
        transform=transform,
        fitting=False,
    )
    scales = np.broadcast_to(np.asarray(scale, dtype=float), order.shape)[order]
    equations = replace(joint.equations, axis=replace(joint.equations.axis, scale=scales))
    state = equations.state(read_parameters(params, joint, cube.schema))

    names = ["x", "y", *(covariate.name for covariate in cube.schema.covariates)]
    x, y, *values = (arrange(sites.variables[name], name, sizes).values.ravel() for name in names)
    xy = np.column_stack([x, y]).astype(float)
    design = design_matrix(cube.schema.covariates, values, len(xy))
    lags = np.subtract.outer(equations.axis.support, equations.axis.support)
    variogram = (state.a * lags**2 + 1) ** state.gamma - 1
    u = np.sqrt(state.sigma2_u) * _waves(xy, state.c, variogram, rng)
    noise = np.sqrt(state.tau2_z) * rng.standard_normal((len(xy), len(order)))
    signal = scales * (design @ state.beta_z.T + u[:, : len(order)] + noise)
    response = design @ state.beta_y + u @ state.loading
    response += np.sqrt(state.sigma2_v) * _waves(xy, state.phi_v, np.zeros((1, 1)), rng)[:, 0]
    response += np.sqrt(state.tau2_y) * rng.standard_normal(len(xy))
    response = equations.link.inverse(response) if equations.link.name else response
    return template.assign(
        signal=template["signal"].variable.copy(data=signal[:, np.argsort(order)].reshape(shape)),
        agb=template["agb"].variable.copy(data=response.reshape(shape[:-1])),
    ).assign_attrs(source="synthetic, drawn from the model by xlidar.simulate")


def _waves(
    xy: np.ndarray, decay: float, variogram: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Draw a field of unit variance at the places `xy` and some levels of height: (place, level).

    `variogram` (level, level) is psi - 1 between the levels.

    At any one level, the correlation is exp(-decay distance).
    """
    levels = len(variogram)
    lambdas = -np.log1p(-(np.arange(_STRATA) + rng.random(_STRATA)) / _STRATA)
    amplitudes = np.empty((_STRATA, _WAVES, levels))
    for stratum, lambda_value in enumerate(lambdas):
        root = np.linalg.cholesky(np.exp(-lambda_value * variogram) + 1e-10 * np.eye(levels))
        amplitudes[stratum] = rng.standard_normal((_WAVES, levels)) @ root.T
    count = _STRATA * _WAVES
    wavenumbers = (
        decay * np.sqrt(2 * np.repeat(lambdas, _WAVES)) / np.abs(rng.standard_normal(count))
    )
    directions, phases = rng.uniform(0, 2 * np.pi, (2, count))
    frequencies = wavenumbers * np.array([np.cos(directions), np.sin(directions)])
    weights = (amplitudes.reshape(count, levels) * np.sqrt(2 / count)).astype(np.float32)

    field = np.empty((len(xy), levels))
    for start in range(0, len(xy), _PLACES):
        turns = ((xy[start : start + _PLACES] - xy[0]) @ frequencies + phases) / (2 * np.pi)
        # Within one turn, single precision is enough, and its cosine is several times faster.
        angles = (turns - np.rint(turns)).astype(np.float32) * np.float32(2 * np.pi)
        field[start : start + _PLACES] = np.cos(angles) @ weights
    return field
