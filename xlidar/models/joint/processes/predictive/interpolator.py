"""Costly functions of place that differ little, by empirical interpolation (Barrault et al., 2004).

The variance that the knots miss depends on a few parameters, and smoothly. So a few dozen draws'
maps of it span those of all the others, whose values at as many places then tell the rest.
"""

from collections.abc import Callable

import numpy as np

_TOLERANCE = 2e-8  # as a share of the scale
_CHECKS = 64  # random places where each interpolation is compared with the function
_MOST_SHAPES = 128


class Interpolator:
    """Gives functions at the places `xy`, of which it passes them `step` at a time."""

    def __init__(self, xy: np.ndarray, step: int) -> None:
        self._xy, self._step = xy, step
        self._checks = np.random.default_rng(0).permutation(len(xy))[:_CHECKS]
        self._pivots = self._checks[:0]
        self._shapes = np.empty((0, len(xy)))  # each is one at its own pivot and zero at the others

    def __call__(self, function: Callable[[np.ndarray], np.ndarray], scale: float) -> np.ndarray:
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

    def _learn(self, missed: np.ndarray) -> None:
        pivot = np.abs(missed).argmax()
        shape = missed / missed[pivot]
        self._shapes = np.vstack([self._shapes - np.outer(self._shapes[:, pivot], shape), shape])
        self._pivots = np.append(self._pivots, pivot)
