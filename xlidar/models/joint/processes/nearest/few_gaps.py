"""What lets a profile with a few gaps be rotated like a complete one.

As a neighbour, it has its gaps filled from its own other heights, once, at the pilot estimate. A
component that loses a share d of its variance so is divided by 1 - d, and has a variance of
1 / (1 - d). It then has the covariance with other sites that a complete one has.

For its own density, the missing values are integrated out exactly. Let e be its components'
surprises, p their inverse standard deviations, and A = diag(p) W the way that e follows the gaps.
The integral is the complete density with e at its least, e - A B'e, over the root of |A'A| / 2 pi.
Here B = A (A'A)^-1.
"""

from typing import NamedTuple, Self

import numpy as np

from xlidar.kernels.compiler import helper, kernel
from xlidar.kernels.lanes import add, in_lanes, load, splat, store, total, workspace
from xlidar.models.joint.data import Profiles
from xlidar.models.joint.processes.nearest.neighbourhood import solve_seen

MOST_GAPS = 0.25  # as a share of the heights

# Rows of `notes[kind, row, group, lane]`, on the components of each profile with gaps: the change
# that brings e to its least; one less the diagonal of A B'; and e and p before that change.
SHIFT, SHARE, SURPRISE, PRECISION = range(4)

_LEAST_KEPT = 1e-3  # of a component's variance


class Gaps(NamedTuple):
    """The profiles with gaps, in rows. Row zero stands for every complete one."""

    row: np.ndarray  # (site,)
    seen: np.ndarray  # (row, height)
    variance: np.ndarray  # (row, group, lane), of each component as a neighbour

    @classmethod
    def fill(
        cls, profiles: Profiles, beta_z: np.ndarray, own: np.ndarray, vectors: np.ndarray
    ) -> tuple[Self, np.ndarray]:
        """Also gives the filled signal. A profile's covariance `own` is white along `vectors`."""
        is_gappy = ~profiles.seen.all(axis=1)
        seen, residuals = (
            np.insert(each[is_gappy], 0, complete, axis=0)
            for each, complete in ((profiles.seen, True), (profiles.residuals(beta_z), 0.0))
        )
        row, kept = np.cumsum(is_gappy) * is_gappy, np.ones(seen.shape)
        expected = solve_seen(vectors @ vectors.T, seen, residuals) @ own
        for each, heights in zip(kept[1:], seen[1:], strict=True):
            each -= (np.linalg.qr(vectors[~heights].T).Q ** 2).sum(axis=1)
        variance = np.maximum(in_lanes(1 / np.maximum(kept, _LEAST_KEPT)), 1.0)
        filled = np.where(
            profiles.seen, profiles.signal, profiles.design @ beta_z.T + expected[row]
        )
        return cls(row, seen, variance), filled


@kernel
def blank_notes(gaps: Gaps) -> np.ndarray:
    notes = np.zeros((4, *gaps.variance.shape))
    notes[SHARE] = 1.0
    return notes


@kernel
def integrate(seen: np.ndarray, filters: np.ndarray, notes: np.ndarray) -> tuple[float, np.ndarray]:
    """Set SHIFT and SHARE from SURPRISE and PRECISION, given W' as `filters`.

    Returns what the integrals add to the log density, and the gradient for `filters` that the
    complete density's leaves out.
    """
    size, groups, _ = filters.shape
    a, b, filters_bar = workspace(size, groups), workspace(size, groups), workspace(size, groups)
    surprise, gaps, amounts, added = notes[SURPRISE], np.empty(size, np.intp), np.empty(size), 0.0
    for row in range(1, len(seen)):
        count = 0
        for height in range(size):
            if not seen[row, height]:
                for group in range(groups):
                    way = load(notes, (PRECISION, row, group)) * load(filters, (height, group))
                    store(a, (count, group), way)
                    store(b, (count, group), way)
                gaps[count], count = height, count + 1
        for j in range(count):  # Gauss-Jordan elimination, until B'A is the identity
            pivot = _dot(b, j, a, j)
            added -= 0.5 * np.log(pivot / (2 * np.pi))
            for i in range(count):
                if i != j:
                    ratio = -_dot(b, i, a, j) / pivot
                    for group in range(groups):
                        add(b, (i, group), ratio * load(b, (j, group)))
            for group in range(groups):
                store(b, (j, group), load(b, (j, group)) * (1 / pivot))
        for j in range(count):
            amounts[j] = _dot(b, j, surprise, row)
        for group in range(groups):
            p, change, share = load(notes, (PRECISION, row, group)), splat(0.0), splat(1.0)
            for j in range(count):
                change -= amounts[j] * load(a, (j, group))
                share -= load(a, (j, group)) * load(b, (j, group))
            store(notes, (SHIFT, row, group), change / p)
            store(notes, (SHARE, row, group), share)
            least = load(surprise, (row, group)) + change
            for j in range(count):
                add(filters_bar, (gaps[j], group), p * (amounts[j] * least - load(b, (j, group))))
    return added, filters_bar


@helper
def _dot(left: np.ndarray, i: int, right: np.ndarray, j: int) -> float:
    terms = splat(0.0)
    for group in range(left.shape[1]):
        terms += load(left, (i, group)) * load(right, (j, group))
    return total(terms)
