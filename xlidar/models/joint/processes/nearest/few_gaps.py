"""What lets a LiDAR profile with a few gaps (unmeasured heights) be treated like a complete one.

`rotated.py` multiplies each profile by a matrix W, which turns its heights into nearly independent
components of unit variance. It then conditions each component on the same component at neighbouring
sites (the profiles' locations). That needs every height, so a profile with gaps is mended in two
ways.

As a neighbour, it has its gaps filled from its own other heights, once, at a rough first estimate
of the parameters. A component that loses a share d of its variance by this is divided by 1 - d, and
so has a variance of 1 / (1 - d). It then has the covariance with other sites that a complete one
has.

For its own density, the missing values are integrated out exactly. Let e (component,) be its
innovations, the components' standardised residuals given the neighbours, and p their inverse
standard deviations. Then A = diag(p) W[:, gaps] is the derivative of e with respect to the missing
values. With B = A (A'A)^-1, the shortest e that those values can give is e - A B'e. The integral is
the complete density at that e, over the root of |A'A / (2 pi)|.

In arrays, the components are split over a `group` and a `lane` axis. A group is eight components,
one in each lane, which the processor works on at once (`kernels/lanes.py`). `x_bar` is the gradient
of the log density with respect to x.

`@kernel` and `@helper` compile a function with numba. `load`, `store` and `add` read, write and add
to all the lanes at an index. `splat` puts one number in every lane, and `total` sums the lanes.
`workspace` makes zeros (row, group, lane), and `in_lanes` splits a matrix's columns that way.
"""

from typing import NamedTuple, Self

import numpy as np

from xlidar.kernels.compiler import helper, kernel
from xlidar.kernels.lanes import add, in_lanes, load, splat, store, total, workspace
from xlidar.models.joint.data import Profiles
from xlidar.models.joint.processes.nearest.neighbourhood import solve_measured

MOST_GAPS = 0.25  # as a share of the heights

# The first axis of `gap_terms[kind, row, group, lane]`, with the rows of `ProfileGaps`. SHIFT is
# the change in the components that makes e shortest, and SHARE is one minus the diagonal of A B'.
# INNOVATION and INVERSE_SD are e and p before that change.
SHIFT, SHARE, INNOVATION, INVERSE_SD = range(4)

_LEAST_KEPT = 1e-3  # the least share of a component's variance, 1 - d, that counts as kept


class ProfileGaps(NamedTuple):
    """A row for each profile with gaps, after a row zero that all complete profiles share."""

    row: np.ndarray  # (site,), each profile's row
    seen: np.ndarray  # (row, height), true where measured
    variance: np.ndarray  # (row, group, lane), of each component as a neighbour

    @classmethod
    def fill(
        cls, profiles: Profiles, beta_z: np.ndarray, covariance: np.ndarray, vectors: np.ndarray
    ) -> tuple[Self, np.ndarray]:
        """Describe the profiles' gaps, and also return their values with the gaps filled.

        Those values are `profiles.signal` (site, height), and their mean is a regression on
        `profiles.design`, with coefficients `beta_z`. `covariance` (height, height) is that of one
        profile, and `vectors` is W', so that W covariance W' is the identity.
        """
        is_gappy = ~profiles.seen.all(axis=1)
        seen = np.insert(profiles.seen[is_gappy], 0, True, axis=0)
        residuals = np.insert(profiles.residuals(beta_z)[is_gappy], 0, 0.0, axis=0)
        row = np.cumsum(is_gappy) * is_gappy
        kept = np.ones(seen.shape)  # 1 - d: (row, component)
        # Each residual's expectation, given the measured heights of its profile. From the inverse
        # of `covariance`, `solve_measured` solves with the block of it for those heights alone.
        expected = solve_measured(vectors @ vectors.T, seen, residuals) @ covariance
        for kept_share, is_measured in zip(kept[1:], seen[1:], strict=True):
            # d is the diagonal of the projection onto the columns of W[:, gaps].
            kept_share -= (np.linalg.qr(vectors[~is_measured].T).Q ** 2).sum(axis=1)
        # Lanes that no component fills get a variance of one.
        variance = np.maximum(in_lanes(1 / np.maximum(kept, _LEAST_KEPT)), 1.0)
        filled = np.where(
            profiles.seen, profiles.signal, profiles.design @ beta_z.T + expected[row]
        )
        return cls(row, seen, variance), filled


@kernel
def blank_gap_terms(gaps: ProfileGaps) -> np.ndarray:
    """Return gap terms that change nothing, as those of a complete profile do."""
    gap_terms = np.zeros((4, *gaps.variance.shape))
    gap_terms[SHARE] = 1.0
    return gap_terms


@kernel
def integrate_gaps(
    seen: np.ndarray, filters: np.ndarray, gap_terms: np.ndarray
) -> tuple[float, np.ndarray]:
    """Set SHIFT and SHARE from INNOVATION and INVERSE_SD, given W' as `filters`.

    `seen` is that of `ProfileGaps`, and `filters` is (height, group, lane).

    Returns what the integrals add to the log density, and to its gradient for `filters`.
    """
    size, groups, _ = filters.shape
    a = workspace(size, groups)  # A', with a row for each gap
    b = workspace(size, groups)  # B'
    filters_bar = workspace(size, groups)
    innovations = gap_terms[INNOVATION]
    gaps = np.empty(size, np.intp)
    excesses = np.empty(size)
    log_integrals = 0.0
    for row in range(1, len(seen)):
        count = 0
        for height in range(size):
            if not seen[row, height]:
                for group in range(groups):
                    p = load(gap_terms, (INVERSE_SD, row, group))
                    derivative = p * load(filters, (height, group))
                    store(a, (count, group), derivative)
                    store(b, (count, group), derivative)
                gaps[count] = height
                count += 1
        for j in range(count):  # Gauss-Jordan elimination, until B'A is the identity
            pivot = _dot(b, j, a, j)
            log_integrals -= 0.5 * np.log(pivot / (2 * np.pi))
            for i in range(count):
                if i != j:
                    ratio = -_dot(b, i, a, j) / pivot
                    for group in range(groups):
                        add(b, (i, group), ratio * load(b, (j, group)))
            for group in range(groups):
                store(b, (j, group), load(b, (j, group)) * (1 / pivot))
        for j in range(count):
            excesses[j] = _dot(b, j, innovations, row)  # B'e
        for group in range(groups):
            p = load(gap_terms, (INVERSE_SD, row, group))
            change = splat(0.0)
            share = splat(1.0)
            for j in range(count):
                change -= excesses[j] * load(a, (j, group))
                share -= load(a, (j, group)) * load(b, (j, group))
            store(gap_terms, (SHIFT, row, group), change / p)
            store(gap_terms, (SHARE, row, group), share)
            shortest = load(innovations, (row, group)) + change
            for j in range(count):
                filter_bar = p * (excesses[j] * shortest - load(b, (j, group)))
                add(filters_bar, (gaps[j], group), filter_bar)
    return log_integrals, filters_bar


@helper
def _dot(left: np.ndarray, i: int, right: np.ndarray, j: int) -> float:
    """Return the dot product of `left[i]` and `right[j]`, over groups and lanes."""
    terms = splat(0.0)
    for group in range(left.shape[1]):
        terms += load(left, (i, group)) * load(right, (j, group))
    return total(terms)
