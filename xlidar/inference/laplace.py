"""A quick approximate posterior: normal where the data are many, and sampled where they are few."""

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
_SIGNS, _NUDGE = 8, 1e-3  # random directions, and the step along them, that gauge a ridge's breadth
_CENTRING = 1024  # draws whose mean is taken for the approximation's
_GRID = np.array([-5.5, -4, -3, -2, -1, 0, 1, 2, 3, 4, 5.5])  # where a ridge is measured
POOR_ERROR = 1.0  # an error above this earns a warning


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

    NUTS runs with the rest held at their mean, on `conditional` of that place, which need be right
    only there. Its draws then move with the rest's, along their regression at the mode.
    """
    mode, covariance = approximation
    rest = np.setdiff1d(np.arange(len(mode)), skewed)
    slopes = np.linalg.solve(covariance[np.ix_(rest, rest)], covariance[np.ix_(rest, skewed)])
    narrowed = covariance[np.ix_(skewed, skewed)] - covariance[np.ix_(skewed, rest)] @ slopes
    whiten_rest = Whitening(
        Gaussian(mode[rest], covariance[np.ix_(rest, rest)]), np.flatnonzero(np.isin(rest, bounded))
    )

    def join(of_rest: np.ndarray, of_skewed: np.ndarray) -> np.ndarray:
        position = np.empty((*of_rest.shape[:-1], len(mode)))
        position[..., rest] = of_rest
        position[..., skewed] = of_skewed + (of_rest - mode[rest]) @ slopes
        return position

    def marginal(of_rest: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = log_density(join(of_rest, mode[skewed]))
        return value, gradient[rest] + slopes @ gradient[skewed]

    rng = np.random.default_rng(settings.seed)
    reshape, error = _correct(
        whiten_rest.pull(marginal), len(rest), np.isin(rest, bounded).sum(), rng
    )

    def draw_rest(*shape: int) -> np.ndarray:
        return whiten_rest(reshape(_even_normals(shape, len(rest), rng)))

    centre = draw_rest(_CENTRING).mean(axis=0)
    given = conditional(join(centre, mode[skewed]))

    def few(of_skewed: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = given(join(centre, of_skewed))
        return value, gradient[skewed]

    chains = sample_nuts(
        few,
        Gaussian(mode[skewed], narrowed),
        np.flatnonzero(np.isin(skewed, bounded)),
        lambda x: monitor(join(centre, x)),
        settings,
    )
    positions = join(draw_rest(*chains.positions.shape[:2]), chains.positions)
    return _judged(chains._replace(positions=positions), "the signal's parameters", error)


def sample_normal(log_density: LogDensity, whitening: Whitening, settings: Settings) -> Chains:
    """Independent, normal draws of every coordinate, moved from the mode to the mean.

    A variance's density falls off a cliff on one side. The few probes beyond it would swamp the
    mean gradient and its error, so each counts only as much as it is likely.
    """
    rng, size = np.random.default_rng(settings.seed), len(whitening)
    half = rng.standard_normal((2 * _PROBES, size))
    values, gradients = evaluate_all(
        whitening.pull(log_density), probes := np.vstack([half, -half])
    )
    ratios = values + 0.5 * np.vecdot(probes, probes)
    weights, surplus = np.exp(np.minimum(ratios - np.median(ratios), 0.0)), gradients + probes
    shift = np.average(surplus, 0, weights)
    error = float(np.sqrt(np.average((surplus - shift) ** 2, 0, weights).mean()))
    white = _even_normals((settings.chains or _CHAINS, settings.draws or _DRAWS), size, rng)
    return _judged(Chains(whitening(white + shift), {}, {}), "the scales", error)


def _judged(chains: Chains, approximated: str, error: float) -> Chains:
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
    """Standard normal vectors, (*shape, size), whose quantiles err less than random ones' do."""
    from scipy.stats.qmc import Sobol  # slow to import

    count = prod(shape)
    points = Sobol(size, bits=52, rng=rng).random_base2((count - 1).bit_length())[:count]
    return ndtri(rng.permutation(points)).reshape(*shape, size)


def _correct(
    log_density: LogDensity, size: int, bounded: int, rng: np.random.Generator
) -> tuple[Callable[[np.ndarray], np.ndarray], float]:
    """Improve on the standard normal as a description of a whitened density.

    The leading `bounded` coordinates get the density's own shape along their ridges, and the others
    move from the mode to the mean. Returns that map, and the error that is left: the root mean
    square difference between the others' gradient and a normal's, which is one at a typical draw.
    """
    signs = rng.choice([-1.0, 1.0], (_SIGNS, size)) * (np.arange(size) >= bounded)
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
    shift, noise = surplus.mean(axis=0), error**2 / _PROBES
    shift *= np.maximum(0.0, 1 - noise / np.maximum(shift**2, 1e-300)) * (error <= POOR_ERROR)
    return lambda white: bend(white) + np.pad(shift, (bounded, 0)), error


def _ridge(log_density: LogDensity, axis: int, signs: np.ndarray) -> Callable[..., np.ndarray]:
    """The map from standard normal values to a whitened density's crest along one axis.

    The points, (..., coordinate), have the density's own distribution along that crest. `signs`
    (probe, coordinate) are random across the ridge, and zero in the bounded coordinates.
    """
    from scipy.integrate import cumulative_trapezoid  # slow to import
    from scipy.interpolate import Akima1DInterpolator, PchipInterpolator

    points = np.outer(_GRID, np.eye(signs.shape[1])[axis])
    values, slopes = evaluate_all(log_density, points)
    for _ in range(2):  # Newton steps across the ridge
        slopes *= signs[0] != 0
        moved_values, moved_slopes = evaluate_all(log_density, points + slopes)
        better = (moved_values > values)[:, None]
        points, slopes = points + better * slopes, np.where(better, moved_slopes, slopes / 2)
        values = np.maximum(values, moved_values)
    values -= 0.5 * _log_determinants(log_density, points, signs)  # a broader ridge holds more
    crest = PchipInterpolator(_GRID, points)
    along = np.linspace(_GRID[0], _GRID[-1], 600)
    logs = Akima1DInterpolator(_GRID, np.maximum(values - values.max(), -100.0))(along)
    area = cumulative_trapezoid(np.exp(logs), initial=0.0)
    return lambda normal: crest(np.interp(ndtr(normal), area / area[-1], along))


def _log_determinants(log_density: LogDensity, points: np.ndarray, signs: np.ndarray) -> np.ndarray:
    """That of the curvature I + E at each point, over the coordinates that `signs` span.

    To second order it is tr E - tr E^2 / 2, and the signs estimate both traces. Far along a ridge
    the series fails, so the second term is capped.
    """
    here = evaluate_all(log_density, points)[1]
    moved = np.array([evaluate_all(log_density, points + _NUDGE * sign)[1] for sign in signs])
    signs = signs[:, None]
    excess = (here - moved) / _NUDGE * np.abs(signs) - signs  # E times each sign
    trace, squares = (np.vecdot(excess, other).mean(axis=0) for other in (signs, excess))
    return np.maximum(trace - np.minimum(squares / 2, 1.0), -np.abs(signs[0]).sum())
