"""The distribution of each place's change between two dates.

An equation's outcomes at the two dates are jointly normal, but the difference of what comes back
from them has no closed form. So it is summarised from an even lattice, with no random numbers.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from xlidar.models.contract import Layer, Predictive
from xlidar.models.factors.predictor import FactorPredictor
from xlidar.models.factors.responses import Amount
from xlidar.models.factors.system import System
from xlidar.models.mixtures import summarise_points
from xlidar.models.sites import Places, Revisits

CHANGE = Layer(units="response", summarise=summarise_points)  # of a number
POINTS = 377
# The lattice's steps along two axes for an amount, and two for its chance of zero. Fibonacci's
# numbers make the first two as even as can be.
_STRIDES = (1, 233), (108, 157)


@cache
def _lattice(strides: tuple[int, int]) -> np.ndarray:
    """Points (2, point) whose mean is zero and whose covariance is the identity."""
    ranks = np.arange(POINTS) - POINTS // 2
    points = ndtri((np.outer(strides, ranks) / POINTS + 0.5) % 1)
    return np.linalg.solve(np.linalg.cholesky(np.cov(points, bias=True)), points)


class DatePairs(NamedTuple):
    """The equations' outcomes at two dates."""

    mean: np.ndarray  # (equation, date, place)
    variance: np.ndarray  # likewise
    kriged: np.ndarray  # likewise, as in `Linear`
    correlation: np.ndarray  # (equation, place)


class ChangePredictor:
    """A `Predictor` at `Revisits`. For classes it gives the change in their probabilities."""

    components = POINTS

    def __init__(self, system: System) -> None:
        self._system = system
        plain = FactorPredictor(system)
        self.draws = plain.draws
        self.layers = {key: each if each.dim else CHANGE for key, each in plain.layers.items()}

    def __call__(self, places: Places) -> dict[str, Predictive]:
        assert isinstance(places, Revisits)
        system = self._system
        pairs = joint_normals(system, (places.before, places.after))
        found = {}
        for key, own, (response, outcomes) in zip(
            self.layers, system.slices, system.by_response(*pairs[:3]), strict=True
        ):
            if isinstance(response, Amount):
                of_response = DatePairs(*(each[own] for each in pairs))
                drawn = paired_outcomes(of_response, response.likelihood.response_at)
                ((before, after),) = response.values(drawn)
                change = after - before
                if len(response.equations) > 1:  # A lattice is too coarse for a jump to zero.
                    before, after = response.carried(outcomes)[0, -1]
                    moves = change != 0
                    shortfall = (after - before - change.mean(axis=1)) * POINTS
                    change += moves * (shortfall / np.maximum(moves.sum(axis=1), 1))[:, None]
                change = change[None]
            else:
                change = np.diff(response.expected(outcomes), axis=1)[:, 0, :, None]
            no_variance = np.broadcast_to(0.0, change.shape)
            found[key] = Predictive(change * places.has_aged[:, None], no_variance)
        return found


def paired_outcomes(pairs: DatePairs, amount_at: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """Even points of the pairs' distributions: (equation, date, place, point).

    The last equation is the amount's, which `amount_at` takes back. The lattice's finer axis is
    turned to where the amount's change is steepest.
    """
    sd = np.sqrt(pairs.variance)
    rise = amount_at(pairs.mean[-1] + 2 * sd[-1]) - amount_at(pairs.mean[-1] - 2 * sd[-1])
    drawn = []
    for at, strides in zip(range(-1, -1 - len(sd), -1), _STRIDES, strict=False):
        # Each date is a unit vector in the plane, as a complex number.
        units = np.exp(1j * np.outer([0, 1], np.arccos(pairs.correlation[at].clip(-1, 1))))
        units *= np.exp(-1j * np.angle(rise[1] * units[1] - rise[0] * units[0]))
        slopes = sd[at, ..., None] * np.stack([units.real, units.imag], axis=-1)
        drawn.append(pairs.mean[at, ..., None] + slopes @ _lattice(strides))
    return np.array(drawn[::-1])


def joint_normals(system: System, dates: tuple[Places, Places]) -> DatePairs:
    """The covariance between the dates is the sum of those of the parts of `Linear`."""
    shape = len(system.krigings), 2, len(dates[0])
    mean, variance, kriged, of_residual, of_surface = np.empty((5, *shape))
    slopes: list[np.ndarray] = []  # (date, place, normal), for each equation
    for date, places in enumerate(dates):
        for rows, outcomes in system.outcomes(places):
            for at, (kriging, linear) in enumerate(zip(system.krigings, outcomes, strict=True)):
                mean[at, date, rows], variance[at, date, rows], own = kriging.normal(linear)
                own = np.hstack([own, linear.offsets, linear.surface_offsets])
                if at == len(slopes):
                    slopes.append(np.empty((*shape[1:], own.shape[1])))
                slopes[at][date, rows] = own
                kriged[at, date, rows] = linear.kriged
                of_residual[at, date, rows] = linear.gain * np.sqrt(linear.field_variance)
                of_surface[at, date, rows] = linear.surface_gain * np.sqrt(linear.surface_variance)

    covariance = np.array([np.vecdot(*each) for each in slopes])
    (old_on_u, was_unflown), (on_u, is_unflown) = map(system.loads, dates)
    for at, kriging in enumerate(system.krigings):
        correlation = kriging.error_correlation(dates, (old_on_u[at], on_u[at]))
        covariance[at] += of_residual[at].prod(axis=0) * correlation
    if (both := was_unflown & is_unflown).any():
        for at, surface in enumerate(system.surfaces):
            correlation = surface.error_correlation((dates[0][both], dates[1][both]))
            covariance[at, both] += of_surface[at].prod(axis=0)[both] * correlation
    return DatePairs(mean, variance, kriged, covariance / np.sqrt(variance.prod(axis=1)))
