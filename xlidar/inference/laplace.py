"""Quick approximate posteriors, from Laplace's normal approximation at the mode.

`sample_normal` draws every coordinate from that approximation, moved from the mode to the mean.
`sample_laplace` does so only where the data are many, and runs NUTS for the few coordinates whose
posterior is skewed. Both measure how poor the approximation is, and warn if it is too poor.

*White* coordinates are those in which the approximation is standard normal (`whitening.py`). There
a normal density's gradient at w is -w, so the gradient plus w, the *surplus*, shows how the density
departs from it. A *bounded* coordinate is the probit of a parameter that has two bounds. Along such
a coordinate the density has a *ridge*, the curve of its highest points, whose shape is measured and
not taken to be normal.
"""

from collections.abc import Callable
from math import prod

import numpy as np
from scipy.special import ndtr, ndtri

from xlidar.errors import Message, Option
from xlidar.inference.chains import Monitor
from xlidar.inference.density import Chains, LogDensity, Settings
from xlidar.inference.mode import Gaussian, evaluate_all, explain_singular
from xlidar.inference.nuts import sample_nuts
from xlidar.inference.whitening import Whitening

_CHAINS, _DRAWS = 2, 400  # where all draws are independent, and the user leaves the choice
_PROBES = 16  # antithetic pairs of points at which the approximation is checked
_DIRECTIONS = 8  # random ones, along which a ridge's breadth is gauged
_NUDGE = 1e-3  # the step along them, in standard deviations
_DRAWS_FOR_MEAN = 1024  # whose mean is taken for the approximation's
# Where a ridge is measured, in standard deviations from the mode.
_RIDGE_GRID = np.array([-5.5, -4, -3, -2, -1, 0, 1, 2, 3, 4, 5.5])
POOR_ERROR = 1.0  # a root mean square surplus above this earns a warning


@explain_singular()
def sample_laplace(
    log_density: LogDensity,
    conditional: Callable[[np.ndarray], LogDensity],
    approximation: Gaussian,
    skewed: np.ndarray,
    bounded: np.ndarray,
    monitor: Monitor,
    settings: Settings,
) -> Chains:
    """NUTS for the `skewed` coordinates, and independent, nearly normal draws for the rest.

    NUTS runs with the rest held at their mean. It uses the density that `conditional` returns for
    that position, which need be right only while the rest stay there. Its draws then move with the
    rest's, along their regression at the mode.
    """
    mode, covariance = approximation
    rest = np.setdiff1d(np.arange(len(mode)), skewed)
    slopes = np.linalg.solve(covariance[np.ix_(rest, rest)], covariance[np.ix_(rest, skewed)])
    conditional_covariance = (
        covariance[np.ix_(skewed, skewed)] - covariance[np.ix_(skewed, rest)] @ slopes
    )
    whiten_rest = Whitening(
        Gaussian(mode[rest], covariance[np.ix_(rest, rest)]), np.flatnonzero(np.isin(rest, bounded))
    )

    def join(rest_values: np.ndarray, skewed_values: np.ndarray) -> np.ndarray:
        """The whole position. `skewed_values` are as they would be with the rest at their mode."""
        position = np.empty((*rest_values.shape[:-1], len(mode)))
        position[..., rest] = rest_values
        position[..., skewed] = skewed_values + (rest_values - mode[rest]) @ slopes
        return position

    def marginal(rest_values: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = log_density(join(rest_values, mode[skewed]))
        return value, gradient[rest] + slopes @ gradient[skewed]

    rng = np.random.default_rng(settings.seed)
    bounded_count = np.isin(rest, bounded).sum()
    correct, error = _corrected_normal(whiten_rest.pull(marginal), len(rest), bounded_count, rng)

    def draw_rest(*shape: int) -> np.ndarray:
        return whiten_rest(correct(_even_normals(shape, len(rest), rng)))

    centre = draw_rest(_DRAWS_FOR_MEAN).mean(axis=0)
    given_rest = conditional(join(centre, mode[skewed]))

    def skewed_density(skewed_values: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = given_rest(join(centre, skewed_values))
        return value, gradient[skewed]

    chains = sample_nuts(
        skewed_density,
        Gaussian(mode[skewed], conditional_covariance),
        np.flatnonzero(np.isin(skewed, bounded)),
        lambda x: monitor(join(centre, x)),
        settings,
    )
    positions = join(draw_rest(*chains.positions.shape[:2]), chains.positions)
    return _with_error_noted(chains._replace(positions=positions), "the signal's parameters", error)


def sample_normal(log_density: LogDensity, whitening: Whitening, settings: Settings) -> Chains:
    """Independent, normal draws of every coordinate, moved from the mode to the mean.

    A variance's density falls off a cliff on one side. The few probes beyond it would swamp the
    mean gradient and its error, so each counts only as much as it is likely.
    """
    rng = np.random.default_rng(settings.seed)
    size = len(whitening)
    half = rng.standard_normal((2 * _PROBES, size))
    probes = np.vstack([half, -half])
    values, gradients = evaluate_all(whitening.pull(log_density), probes)
    log_ratios = values + 0.5 * np.vecdot(probes, probes)
    weights = np.exp(np.minimum(log_ratios - np.median(log_ratios), 0.0))
    surplus = gradients + probes
    shift = np.average(surplus, 0, weights)
    error = float(np.sqrt(np.average((surplus - shift) ** 2, 0, weights).mean()))
    white = _even_normals((settings.chains or _CHAINS, settings.draws or _DRAWS), size, rng)
    return _with_error_noted(Chains(whitening(white + shift), {}, {}), "the scales", error)


def _with_error_noted(chains: Chains, approximated: str, error: float) -> Chains:
    """Record what was `approximated` and its `error`, with a caveat if that is large or NaN."""
    notes = {
        **chains.notes,
        "approximation": f"laplace: {approximated} are approximate, not sampled",
        "approximation_error": error,
    }
    caveats = chains.caveats
    if not error <= POOR_ERROR:
        caveats += (
            Message(
                f"The Laplace approximation looks poor: its error is {error:.2f}, above "
                f"{POOR_ERROR}. Use ",
                Option("method", "nuts"),
                ".",
            ),
        )
    return chains._replace(notes=notes, caveats=caveats)


def _even_normals(shape: tuple[int, ...], size: int, rng: np.random.Generator) -> np.ndarray:
    """Standard normal vectors (*shape, size) from a Sobol sequence. Their quantiles err less than
    those of random vectors do."""
    from scipy.stats.qmc import Sobol  # slow to import

    count = prod(shape)
    points = Sobol(size, bits=52, rng=rng).random_base2((count - 1).bit_length())[:count]
    return ndtri(rng.permutation(points)).reshape(*shape, size)


def _corrected_normal(
    log_density: LogDensity, size: int, bounded: int, rng: np.random.Generator
) -> tuple[Callable[[np.ndarray], np.ndarray], float]:
    """Improve on the standard normal as a description of a whitened density.

    The first `bounded` coordinates get the density's own shape along their ridges, and the others
    move from the mode to the mean. Returns that map of standard normal draws, and the error that is
    left. The error is the root mean square of the others' surplus about its mean, where a normal's
    gradient is one at a typical draw.
    """
    signs = rng.choice([-1.0, 1.0], (_DIRECTIONS, size)) * (np.arange(size) >= bounded)
    ridges = [_ridge(log_density, axis, signs) for axis in range(bounded)]

    def bend(white: np.ndarray) -> np.ndarray:
        bent = white.copy()
        bent[..., :bounded] = 0.0
        return bent + sum(ridge(white[..., axis]) for axis, ridge in enumerate(ridges))

    half = rng.standard_normal((_PROBES, size))
    probes = np.vstack([half, -half])
    surplus = (evaluate_all(log_density, bend(probes))[1] + probes)[:, bounded:]
    error = float(np.sqrt(surplus.var(axis=0).mean()))
    # The probes' noise would outweigh a small shift, so shrink it by its share of signal.
    shift = surplus.mean(axis=0)
    noise = error**2 / _PROBES
    shift *= np.maximum(0.0, 1 - noise / np.maximum(shift**2, 1e-300)) * (error <= POOR_ERROR)
    return lambda white: bend(white) + np.pad(shift, (bounded, 0)), error


def _ridge(log_density: LogDensity, axis: int, signs: np.ndarray) -> Callable[..., np.ndarray]:
    """The map from standard normal values to points on a whitened density's ridge along one axis.

    The points, (..., coordinate), have the density's own distribution along that ridge. `signs`
    (direction, coordinate) are random across the ridge, and zero in the bounded coordinates.
    """
    from scipy.integrate import cumulative_trapezoid  # slow to import
    from scipy.interpolate import Akima1DInterpolator, PchipInterpolator

    points = np.outer(_RIDGE_GRID, np.eye(signs.shape[1])[axis])
    values, gradients = evaluate_all(log_density, points)
    for _ in range(2):  # Newton steps across the ridge
        gradients *= signs[0] != 0
        moved_values, moved_gradients = evaluate_all(log_density, points + gradients)
        better = (moved_values > values)[:, None]
        points = points + better * gradients
        gradients = np.where(better, moved_gradients, gradients / 2)
        values = np.maximum(values, moved_values)
    values -= 0.5 * _log_determinants(log_density, points, signs)  # a broader ridge holds more
    crest = PchipInterpolator(_RIDGE_GRID, points)
    along = np.linspace(_RIDGE_GRID[0], _RIDGE_GRID[-1], 600)
    log_densities = Akima1DInterpolator(_RIDGE_GRID, np.maximum(values - values.max(), -100.0))(
        along
    )
    cumulative = cumulative_trapezoid(np.exp(log_densities), initial=0.0)
    return lambda normal: crest(np.interp(ndtr(normal), cumulative / cumulative[-1], along))


def _log_determinants(log_density: LogDensity, points: np.ndarray, signs: np.ndarray) -> np.ndarray:
    """The log determinant of the curvature I + E at each point, over the coordinates that the
    `signs` span.

    To second order it is tr E - tr E^2 / 2, and the random signs estimate both traces by
    Hutchinson's method. Far along a ridge the series fails, so the second term is capped.
    """
    gradients = evaluate_all(log_density, points)[1]
    moved_gradients = np.array(
        [evaluate_all(log_density, points + _NUDGE * sign)[1] for sign in signs]
    )
    signs = signs[:, None]
    excess = (gradients - moved_gradients) / _NUDGE * np.abs(signs) - signs  # E times each sign
    trace, trace_of_square = (np.vecdot(excess, other).mean(axis=0) for other in (signs, excess))
    return np.maximum(trace - np.minimum(trace_of_square / 2, 1.0), -np.abs(signs[0]).sum())
