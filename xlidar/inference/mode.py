"""The mode of a log density, and the normal distribution that matches it there.

`find_mode` climbs to the peak by L-BFGS, and `laplace_approximation` measures the curvature there.
Every sampler starts from the two. The coordinates are such that the prior is centred near zero,
with standard deviations of about one.
"""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import NamedTuple

import numpy as np

from xlidar.errors import NumericalError
from xlidar.inference.density import LogDensity
from xlidar.threads import claim_cores, map_on_all_cores

_MOST_CLIMBS = 10  # from one start, each with the curvature at the end of the last
_FIRST_STEPS = 20  # of a climb, after which the curvature is much like that at the peak
_MOST_SHORTFALL = 1.0  # nats by which a mode may lie below the true peak
# Distances from the prior's centre, in its standard deviations.
_PLAUSIBLE = 3.0  # a second start is clipped to this
_REMOTE = 10.0  # from a start so far out, the second is tried even if the first finds a peak

_DIFFERENCE_STEPS = (1e-6, 1e-4, 1e-2)  # the longer ones rise above rounding errors
_LEAST_CURVATURE = 0.5  # no direction is taken to be much wider than the prior
_MOST_CONDITION = 1e13  # the condition number of a covariance that can still be factorised
_RESCALED_CURVATURE = 1e4  # the most that a coordinate keeps when they are rescaled
_MOST_ASYMMETRY = 0.5  # of a measured curvature, as a share of the curvature itself

_ADVICE = "Check for priors that are far from the data's scale, or far wider than it."


class Gaussian(NamedTuple):
    mean: np.ndarray
    covariance: np.ndarray


@contextmanager
def explain_singular() -> Iterator[None]:
    """Turn LAPACK's failure, in algebra on a `Gaussian`, into an error that names the cause."""
    try:
        yield
    except np.linalg.LinAlgError as error:
        raise NumericalError(
            "The posterior's covariance is singular to rounding: some parameters are fixed far "
            f"more tightly than others. {_ADVICE}"
        ) from error


def find_mode(
    log_density: LogDensity,
    start: np.ndarray,
    covariance: np.ndarray | None = None,
    *,
    measure: bool = False,
) -> np.ndarray:
    """Climb from `start` to a peak. A rough `covariance` of the density saves most of the steps.

    If there is none, `measure` asks for one to be measured after the first few steps, which pays
    where the coordinates are many.

    A tight prior can put a first guess thousands of standard deviations out. The way back from
    there flings other parameters to where rounding swamps the density, or onto a minor peak. So a
    start that is remote, or that fails, is tried again from within the prior.
    """
    if measure and covariance is None and np.abs(start).max() <= _PLAUSIBLE:
        with suppress(NumericalError):
            nearer = _climb(log_density, start, None, _FIRST_STEPS)
            return _reach_peak(log_density, *laplace_approximation(log_density, nearer))[0]
    starts = [(start, covariance)]
    if covariance is not None or np.abs(start).max() > _PLAUSIBLE:
        starts.append((np.clip(start, -_PLAUSIBLE, _PLAUSIBLE), None))
    best = None
    best_value = -np.inf
    failures = []
    for attempt in starts:
        try:
            peak, value = _reach_peak(log_density, *attempt)
        except NumericalError as error:
            failures.append(error)
            continue
        if value > best_value + _MOST_SHORTFALL:
            best = peak
            best_value = value
        if covariance is not None or np.abs(start).max() < _REMOTE:
            break
    if best is None:
        raise failures[-1]
    return best


def _reach_peak(
    log_density: LogDensity, position: np.ndarray, covariance: np.ndarray | None
) -> tuple[np.ndarray, float]:
    """Climb until a peak is reached, and return it with its log density.

    The optimiser also stops where progress is merely slow, so its end is judged by the gradient g:
    a normal density of covariance S peaks g' S g / 2 higher. S is no wider than the prior, which
    often spares measuring it.
    """
    for climb in range(_MOST_CLIMBS):
        position = _climb(log_density, position, covariance)
        value, gradient = log_density(position)
        longest_step = gradient / _LEAST_CURVATURE if covariance is None else covariance @ gradient
        if climb == 0 and gradient @ longest_step / 2 <= _MOST_SHORTFALL:
            return position, value
        covariance = laplace_approximation(log_density, position).covariance
        if gradient @ covariance @ gradient / 2 <= _MOST_SHORTFALL:
            return position, value
    raise NumericalError(
        f"The search for the posterior's mode stalled {_MOST_CLIMBS} times where the density still "
        f"rises. {_ADVICE}"
    )


@explain_singular()
def _climb(
    log_density: LogDensity, start: np.ndarray, covariance: np.ndarray | None, steps: int = 1000
) -> np.ndarray:
    """Run L-BFGS once, for at most that many `steps`, in coordinates that whiten the
    `covariance`."""
    from scipy.optimize import minimize  # slow to import

    start_value, start_gradient = log_density(start)
    if not np.isfinite(start_value):
        raise NumericalError(
            "The model has no density at the first guess of its parameters: a covariance is not "
            f"positive definite. {_ADVICE}"
        )
    root = np.eye(len(start)) if covariance is None else np.linalg.cholesky(covariance)

    def objective(step: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = log_density(start + root @ step)
        if not np.isfinite(value):  # a finite wall, from which the line search can back off
            return 1.0 + abs(step @ (start_gradient @ root)), np.zeros_like(step)
        return start_value - value, -gradient @ root

    options = {"maxiter": steps, "maxcor": 30, "ftol": 1e-9, "gtol": 0.02}
    with claim_cores(1):
        result = minimize(objective, 0 * start, jac=True, method="L-BFGS-B", options=options)
    return start + root @ result.x


def laplace_approximation(log_density: LogDensity, mode: np.ndarray) -> Gaussian:
    """The normal distribution with the density's curvature at `mode`.

    The curvature comes from differences of the gradient, and its asymmetry shows their error. If
    that is large, the coordinates are brought to like scales, and then the steps are lengthened.
    """
    size = len(mode)
    for step in _DIFFERENCE_STEPS:
        scale = np.ones(size)
        for _ in range(3):
            points = mode + step * scale * np.eye(size + 1, size)
            values, gradients = evaluate_all(log_density, points)
            hessian = (gradients[-1] - gradients[:-1]) * scale / step
            if not np.isfinite(values).all() or not np.isfinite(hessian).all():
                break
            if (covariance := _invert_curvature(hessian)) is not None:
                return Gaussian(mode, covariance * np.outer(scale, scale))
            excess = np.abs(hessian.diagonal()) / _RESCALED_CURVATURE
            if excess.max() <= 1:
                break
            scale /= np.sqrt(np.maximum(excess, 1.0))
    raise NumericalError(
        "The posterior has no smooth peak where the search for its mode ended: a covariance there "
        f"is so nearly singular that rounding swamps the density. {_ADVICE}"
    )


@explain_singular()
def _invert_curvature(hessian: np.ndarray) -> np.ndarray | None:
    """The covariance that a measured curvature stands for, unless it cannot be trusted."""
    curvatures, directions = np.linalg.eigh((hessian + hessian.T) / 2)
    variances = 1 / np.maximum(np.abs(curvatures), _LEAST_CURVATURE)
    root = directions * np.sqrt(variances)
    asymmetry = np.linalg.norm(root.T @ (hessian - hessian.T) @ root / 2, ord=2)
    if asymmetry > _MOST_ASYMMETRY or variances.max() > _MOST_CONDITION * variances.min():
        return None
    return (directions * variances) @ directions.T


def evaluate_all(log_density: LogDensity, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The values (point,) and the gradients (point, coordinate), on all the cores."""
    values, gradients = zip(*map_on_all_cores(log_density, points), strict=True)
    return np.array(values), np.array(gradients)
