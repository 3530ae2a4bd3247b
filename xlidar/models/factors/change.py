"""The distribution of each place's change between two dates, in the factor model.

That model regresses responses on summaries of vertical LiDAR profiles. A response is an *amount* (a
continuous quantity, such as biomass) or a class. It is predicted by one or more *equations*: a
regression for an amount, and one for each yes-or-no step, such as whether the amount is zero. An
equation's *outcome* is the normal variable whose back-transform gives the response.

The outcomes at the two dates are jointly normal, but the difference of their back-transforms has no
closed form. So it is evaluated at an even set of points of that distribution, a quasi-Monte Carlo
lattice, with no random numbers. This gives `POINTS` equally likely values of each place's change,
which a map summarises.

A place with no LiDAR is predicted by a *surface*, which interpolates the predictions at the LiDAR's
profiles, or from *kriged features*, which are summaries of the profiles around it. A `System` is
all the fitted equations, and has a `ResidualKriging` to predict each one's outcome.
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

# How a map presents the change of an amount: in the response's units, summarised from points.
CHANGE = Layer(units="response", summarise=summarise_points)
POINTS = 377  # of the lattice
# The lattice's strides along two axes for an amount, and along two for whether it is zero. With
# Fibonacci's numbers, 233 and 377, the first two are as even as can be.
_STRIDES = (1, 233), (108, 157)


@cache
def _lattice(strides: tuple[int, int]) -> np.ndarray:
    """Nearly normal points (2, point), whose mean is zero and whose covariance is the identity."""
    ranks = np.arange(POINTS) - POINTS // 2
    points = ndtri((np.outer(strides, ranks) / POINTS + 0.5) % 1)
    return np.linalg.solve(np.linalg.cholesky(np.cov(points, bias=True)), points)


class DatePairs(NamedTuple):
    """The joint normal distribution of each equation's outcomes at two dates."""

    mean: np.ndarray  # (equation, date, place)
    variance: np.ndarray  # (equation, date, place)
    kriged: np.ndarray  # (equation, date, place), from 0 to 1: how far it rests on kriged features
    correlation: np.ndarray  # (equation, place), between the dates


class ChangePredictor:
    """A `Predictor` of change at `Revisits`, which are places that each have two dates.

    For classes it gives the change in their probabilities.
    """

    components = POINTS  # of each place's distribution: equally likely values, with no variance

    def __init__(self, system: System) -> None:
        self._system = system
        plain = FactorPredictor(system)
        self.draws = plain.draws  # the number of posterior draws
        # A layer is a mapped quantity. Only that of classes has a `dim`, and it is kept as it is.
        self.layers = {key: layer if layer.dim else CHANGE for key, layer in plain.layers.items()}

    def __call__(self, places: Places) -> dict[str, Predictive]:
        assert isinstance(places, Revisits)
        system = self._system
        pairs = joint_normals(system, (places.before, places.after))
        # Each response, with the distribution of its own equations' outcomes.
        responses = system.by_response(pairs.mean, pairs.variance, pairs.kriged)
        predictions = {}
        # `equations` is the slice of the system's equations that belong to this response.
        for key, equations, (response, outcomes) in zip(
            self.layers, system.slices, responses, strict=True
        ):
            if isinstance(response, Amount):
                response_pairs = DatePairs(*(array[equations] for array in pairs))
                drawn = paired_outcomes(response_pairs, amount_at=response.likelihood.response_at)
                ((before, after),) = response.values(drawn)  # back-transformed
                change = after - before
                if len(response.equations) > 1:  # it has a probit for whether it is zero
                    # The lattice is too coarse for a jump to zero. So shift the points that do
                    # change, until their mean is the difference of the two dates' exact means.
                    # `carried` is (mean or variance, equation, date, place). Its last equation has
                    # the moments of the amount itself, zeros included.
                    before, after = response.carried(outcomes)[0, -1]
                    moves = change != 0
                    shortfall = (after - before - change.mean(axis=1)) * POINTS
                    change += moves * (shortfall / np.maximum(moves.sum(axis=1), 1))[:, None]
                change = change[None]
            else:
                # `expected` gives the classes' probabilities: (class, date, place).
                change = np.diff(response.expected(outcomes), axis=1)[:, 0, :, None]
            no_variance = np.broadcast_to(0.0, change.shape)
            # A place `has_aged` if its two dates differ. Otherwise its change is zero.
            predictions[key] = Predictive(
                mean=change * places.has_aged[:, None], variance=no_variance
            )
        return predictions


def paired_outcomes(pairs: DatePairs, amount_at: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """The outcomes at the lattice's points: (equation, date, place, point).

    The last equation is the amount's, and `amount_at` is its back-transform. The lattice's first
    axis is turned to the direction in which the amount's change is steepest.
    """
    sd = np.sqrt(pairs.variance)
    # How steeply the amount rises with its outcome, over four sds: (date, place).
    rise = amount_at(pairs.mean[-1] + 2 * sd[-1]) - amount_at(pairs.mean[-1] - 2 * sd[-1])
    drawn = []
    for equation, strides in zip(range(-1, -1 - len(sd), -1), _STRIDES, strict=False):
        # Each date is a unit vector in the lattice's plane, held as a complex number. The cosine of
        # the angle between the two is their correlation.
        angle = np.arccos(pairs.correlation[equation].clip(-1, 1))
        directions = np.exp(1j * np.outer([0, 1], angle))
        directions *= np.exp(-1j * np.angle(rise[1] * directions[1] - rise[0] * directions[0]))
        slopes = sd[equation, ..., None] * np.stack([directions.real, directions.imag], axis=-1)
        drawn.append(pairs.mean[equation, ..., None] + slopes @ _lattice(strides))
    return np.array(drawn[::-1])


def joint_normals(system: System, dates: tuple[Places, Places]) -> DatePairs:
    """The outcomes' joint distribution at the same places on two `dates`.

    An outcome is a sum of independent parts (`linear.py`), so the covariance between the dates is a
    sum too. It has three terms: from errors that all places share, such as the coefficients', which
    are written as slopes on standard normal variables; from the kriging error of the residuals; and
    from that of any surface.
    """
    shape = len(system.krigings), 2, len(dates[0])
    mean, variance, kriged, residual_sd, surface_sd = np.empty((5, *shape))
    slopes: list[np.ndarray] = []  # (date, place, shared normal), for each equation
    for date, places in enumerate(dates):
        # Places that are predicted in the same way come together, as `rows`.
        for rows, outcomes in system.outcomes(places):
            for index, (kriging, parts) in enumerate(zip(system.krigings, outcomes, strict=True)):
                entries = index, date, rows
                # Add up the outcome's parts. `on_shared` has its slopes on the shared normals.
                mean[entries], variance[entries], on_shared = kriging.normal(parts)
                # The errors of groups' random effects, in the regression and in the surface, are
                # slopes on shared normals too.
                on_shared = np.hstack([on_shared, parts.offsets, parts.surface_offsets])
                if index == len(slopes):
                    slopes.append(np.empty((*shape[1:], on_shared.shape[1])))
                slopes[index][date, rows] = on_shared
                kriged[entries] = parts.kriged
                # Each kriging error has a variance, and a multiplier or "gain".
                residual_sd[entries] = parts.gain * np.sqrt(parts.field_variance)
                surface_sd[entries] = parts.surface_gain * np.sqrt(parts.surface_variance)

    covariance = np.array([np.vecdot(before, after) for before, after in slopes])
    # The error of kriged features is treated as a part of the residual. A "load" (equation, place)
    # is that part's multiplier. The second result says which places a surface predicts.
    loads_before, used_surface = system.loads(dates[0])
    loads_after, uses_surface = system.loads(dates[1])
    for index, kriging in enumerate(system.krigings):
        correlation = kriging.error_correlation(dates, (loads_before[index], loads_after[index]))
        covariance[index] += residual_sd[index].prod(axis=0) * correlation
    if (both := used_surface & uses_surface).any():
        for index, surface in enumerate(system.surfaces):
            correlation = surface.error_correlation((dates[0][both], dates[1][both]))
            covariance[index, both] += surface_sd[index].prod(axis=0)[both] * correlation
    return DatePairs(mean, variance, kriged, covariance / np.sqrt(variance.prod(axis=1)))
