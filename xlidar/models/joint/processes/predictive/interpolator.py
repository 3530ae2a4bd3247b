"""Empirical interpolation (Barrault et al., 2004) of many similar, costly functions of place.

A predictive process represents a Gaussian process by its values at a few knots. To simulate from
it, `knot_prediction.py` needs a map of the variance that the knots miss, for every posterior draw.
That variance depends on a few parameters, and smoothly, so a few dozen draws' maps span those of
all the others.

The interpolator keeps such maps as basis functions, called shapes, each with a pivot: the place
where it was largest. A new map is then computed at the pivots alone. Elsewhere it is the sum of the
shapes, each times the map's value at its pivot.
"""

from collections.abc import Callable

import numpy as np

_TOLERANCE = 2e-8  # the error allowed, as a share of `scale`, the function's typical size
_CHECKS = 64  # random places where each interpolation is compared with the function
_MOST_SHAPES = 128  # after which no more are learned


class Interpolator:
    """Evaluates one function after another at the places `xy`, learning shapes as it goes.

    Where interpolation fails, the function is computed everywhere, `step` places at a time.
    """

    def __init__(self, xy: np.ndarray, step: int) -> None:
        self._xy = xy
        self._step = step
        self._checks = np.random.default_rng(0).permutation(len(xy))[:_CHECKS]
        self._pivots = self._checks[:0]
        self._shapes = np.empty((0, len(xy)))  # each is one at its own pivot and zero at the others

    def __call__(self, function: Callable[[np.ndarray], np.ndarray], scale: float) -> np.ndarray:
        """Return the function at every place: interpolated if the checks pass, or else in full."""
        probed = function(self._xy[np.append(self._pivots, self._checks)])
        at_pivots, at_checks = np.split(probed, [len(self._pivots)])
        guess: np.ndarray = at_pivots @ self._shapes
        if (np.abs(guess[self._checks] - at_checks) <= _TOLERANCE * scale).all():
            guess[self._checks] = at_checks
            return guess
        blocks = np.split(self._xy, range(self._step, len(self._xy), self._step))
        values = np.concatenate(list(map(function, blocks)))
        if len(self._pivots) < _MOST_SHAPES:
            self._learn(values - guess)
        return values

    def _learn(self, error: np.ndarray) -> None:
        """Add an interpolation's error as a new shape, with its pivot where it is largest."""
        pivot = np.abs(error).argmax()
        shape = error / error[pivot]
        self._shapes = np.vstack([self._shapes - np.outer(self._shapes[:, pivot], shape), shape])
        self._pivots = np.append(self._pivots, pivot)
