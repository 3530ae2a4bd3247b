"""Covariances as functions of distance: tabulated at nodes, and interpolated between them.

The nearest-neighbour Gaussian process needs a covariance for very many pairs of locations at every
step of the sampler. It is far quicker to compute it at about a hundred distances, the nodes, and
interpolate.

A distance's position is its fractional index among the nodes. Interpolation is by the cubic through
the four nodes around that position, and the stencil is those nodes' Lagrange weights. `Lanes` are
eight numbers that the processor works on at once, along an array's `lane` axis, and `load` reads
them at an index. `@kernel` and `@helper` compile a function with numba.
"""

from typing import Any, NamedTuple, Self

import numpy as np
from numba import uintp

from xlidar.kernels.compiler import helper, kernel
from xlidar.kernels.lanes import Lanes, load

_STEP = 0.1  # between nodes, in log distance; cubics then err by about 1e-6 of the variance
DIGITS = 10  # the decimals to which two positions must agree, to count as the same


class DistanceNodes(NamedTuple):
    """Distances that are evenly spaced in log(1 + distance / unit)."""

    unit: float
    number: int  # of nodes

    @classmethod
    def spanning(cls, spacing: float, reach: float) -> Self:
        """Nodes that resolve a small share of the data's `spacing`, and go as far as `reach`."""
        unit = 0.05 * spacing
        return cls(unit, 4 + int(np.log1p(reach / unit) / _STEP))

    @property
    def distances(self) -> np.ndarray:
        return self.unit * np.expm1(_STEP * np.arange(self.number))


@helper
def position(nodes: DistanceNodes, distance: float) -> float:
    """Where a distance lies among the nodes. Those past the last node count as at it."""
    return min(np.log(1.0 + distance / nodes.unit) / _STEP, nodes.number - 1.0)


@helper
def stencil(node_count: int, at_position: float, weights: np.ndarray) -> int:
    """Set the four Lagrange `weights` for a position, and return the first of their nodes."""
    first = first_node(node_count, int(at_position))
    t = at_position - first
    low, high = t * (t - 1.0), (t - 2.0) * (t - 3.0)
    weights[0] = high * (1.0 - t) * (1 / 6)
    weights[1] = high * t * 0.5
    weights[2] = low * (3.0 - t) * 0.5
    weights[3] = low * (t - 2.0) * (1 / 6)
    return first


@helper
def interpolate(table: np.ndarray, first: int, step: int, weights: np.ndarray) -> Lanes:
    """Interpolate in every lane of `table` (row, lane), with a stencil's four `weights`.

    The stencil's nodes are in row `first` and in three more rows, each `step` after the last.
    """
    total = weights[0] * load(table, (first,))
    for k in range(1, 4):
        total += weights[k] * load(table, (first + k * step,))
    return total


@kernel
def positions(nodes: DistanceNodes, distances: np.ndarray) -> np.ndarray:
    """Return the `position` of each of the distances."""
    result = np.empty(len(distances))
    for i in range(len(distances)):
        result[i] = position(nodes, distances[i])
    return result


def stencils(node_count: int, at_positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each position's first node (position,) and its stencil (position, 4)."""
    first = np.clip(at_positions.astype(np.int32) - 1, 0, node_count - 4)
    return first, np.vander(at_positions - first, 4, increasing=True) @ cubics(4)[0]


def cubics(node_count: int) -> np.ndarray:
    """Return the stencils as polynomials in the share of the way from each node to the next.

    The coefficients are (node, power, weight): four powers, from 0, for each of the four weights.
    """
    offsets = np.arange(node_count) - np.clip(np.arange(node_count) - 1, 0, node_count - 4)
    return np.linalg.inv((np.arange(4.0) - offsets[:, None])[..., None] ** np.arange(4))


@helper
def first_node(node_count: int, node: int) -> int:
    """Return the first node of the stencil for positions between `node` and the next."""
    return min(max(node - 1, 0), node_count - 4)


@helper
def split(at_position: float) -> tuple[Any, float]:
    """The node before a position, and the share of the way from there to the next."""
    node = int(at_position)
    return uintp(node), at_position - node  # unsigned, so numba skips its test for negative indices
