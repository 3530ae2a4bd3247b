"""The mode of a log density, and the normal distribution that matches it there."""

from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
from dask.system import CPU_COUNT

from xlidar.errors import NumericalError
from xlidar.inference.density import LogDensity
from xlidar.threads import claim_cores

_STEP = 1e-6  # of the finite differences of the gradient
_LEAST_CURVATURE = 0.5  # no direction is taken to be much wider than the prior


class Gaussian(NamedTuple):
    mean: np.ndarray
    covariance: np.ndarray


def find_mode(
    log_density: LogDensity, start: np.ndarray, covariance: np.ndarray | None = None
) -> np.ndarray:
    """Climb from `start`. A rough `covariance` of the density saves most of the steps."""
    from scipy.optimize import minimize  # slow to import

    start_value, slope = log_density(start)
    if not np.isfinite(start_value):
        raise NumericalError(
            "The model has no density at the first guess of its parameters: a covariance is not "
            "positive definite. Check for priors that are far from the data's scale."
        )
    root = np.eye(len(start)) if covariance is None else np.linalg.cholesky(covariance)

    def objective(step: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = log_density(start + root @ step)
        if not np.isfinite(value):  # a finite wall, from which the line search can back off
            return 1.0 + abs(step @ (slope @ root)), np.zeros_like(step)
        return start_value - value, -gradient @ root

    options = {"maxiter": 1000, "maxcor": 30, "ftol": 1e-9, "gtol": 0.02}
    with claim_cores(1):
        found = minimize(objective, 0 * start, jac=True, method="L-BFGS-B", options=options)
    return start + root @ found.x


def laplace_approximation(log_density: LogDensity, mode: np.ndarray) -> Gaussian:
    """The normal distribution with the density's curvature at `mode`."""
    gradients = evaluate_all(log_density, mode + _STEP * np.eye(len(mode) + 1, len(mode)))[1]
    hessian = (gradients[-1] - gradients[:-1]) / _STEP
    curvatures, directions = np.linalg.eigh((hessian + hessian.T) / 2)
    variances = 1 / np.maximum(np.abs(curvatures), _LEAST_CURVATURE)
    return Gaussian(mode, (directions * variances) @ directions.T)


def evaluate_all(log_density: LogDensity, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The values (point,) and the gradients (point, coordinate), on all the cores."""
    pool = ThreadPoolExecutor(CPU_COUNT)
    try:
        with claim_cores(CPU_COUNT):
            values, gradients = zip(*pool.map(log_density, points), strict=True)
    finally:
        pool.shutdown(cancel_futures=True)  # so that Ctrl-C does not wait for the rest
    return np.array(values), np.array(gradients)
