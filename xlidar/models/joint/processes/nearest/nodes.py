"""Covariances as functions of distance: tabulated at nodes, and interpolated between them."""

from typing import Any, NamedTuple, Self

import numpy as np
from numba import uintp

from xlidar.kernels.compiler import helper, kernel
from xlidar.kernels.lanes import Lanes, load

_STEP = 0.1  # between nodes, in log distance; cubics then err by about 1e-6 of the variance
DIGITS = 10  # of a position among the nodes; the rest is rounding


class Nodes(NamedTuple):
    """Distances that are evenly spaced in log(1 + distance / unit)."""

    unit: float
    number: int

    @classmethod
    def spanning(cls, spacing: float, reach: float) -> Self:
        """Nodes that resolve a small share of the sites' `spacing`, and go as far as `reach`."""
        unit = 0.05 * spacing
        return cls(unit, 4 + int(np.log1p(reach / unit) / _STEP))

    @property
    def distances(self) -> np.ndarray:
        return self.unit * np.expm1(_STEP * np.arange(self.number))


@helper
def position(nodes: Nodes, distance: float) -> float:
    """Where a distance lies among the nodes. Those past the last node count as at it."""
    return min(np.log(1.0 + distance / nodes.unit) / _STEP, nodes.number - 1.0)


@helper
def stencil(number: int, place: float, weights: np.ndarray) -> int:
    """Set the four Lagrange `weights` for a position, and return the first of their nodes."""
    first = first_node(number, int(place))
    t = place - first
    low, high = t * (t - 1.0), (t - 2.0) * (t - 3.0)
    weights[0] = high * (1.0 - t) * (1 / 6)
    weights[1] = high * t * 0.5
    weights[2] = low * (3.0 - t) * 0.5
    weights[3] = low * (t - 2.0) * (1 / 6)
    return first


@helper
def interpolate(table: np.ndarray, first: int, step: int, weights: np.ndarray) -> Lanes:
    """Apply a stencil to `table[row, lane]`, in which the nodes are `step` rows apart."""
    total = weights[0] * load(table, (first,))
    for k in range(1, 4):
        total += weights[k] * load(table, (first + k * step,))
    return total


@kernel
def positions(nodes: Nodes, distances: np.ndarray) -> np.ndarray:
    found = np.empty(len(distances))
    for i in range(len(distances)):
        found[i] = position(nodes, distances[i])
    return found


def stencils(number: int, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What `stencil` finds, for many positions: (place,) and (place, 4)."""
    first = np.clip(places.astype(np.int32) - 1, 0, number - 4)
    return first, np.vander(places - first, 4, increasing=True) @ cubics(4)[0]


def cubics(number: int) -> np.ndarray:
    """The stencils as polynomials in the way from each node to the next: (node, power, weight)."""
    offsets = np.arange(number) - np.clip(np.arange(number) - 1, 0, number - 4)
    return np.linalg.inv((np.arange(4.0) - offsets[:, None])[..., None] ** np.arange(4))


@helper
def first_node(number: int, node: int) -> int:
    """Of the stencil for the positions from `node` to the next."""
    return min(max(node - 1, 0), number - 4)


@helper
def split(place: float) -> tuple[Any, float]:
    """The node before a position, and the share of the way from there to the next."""
    node = int(place)
    return uintp(node), place - node
