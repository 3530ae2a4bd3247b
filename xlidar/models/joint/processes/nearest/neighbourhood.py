"""What informs the response at a place: nearby plots, and nearby profiles as one number each.

The nearest-neighbour likelihood and predictor both use this module, to list a place's neighbours
and to handle gaps, which are the unmeasured heights of a LiDAR profile z. The joint model explains
z by a Gaussian process u over place and height. Two terms of a plot's response matter here: a
weighted sum of u over height, whose weights are the "loading", and a process v that the LiDAR
cannot see. A "site" is the place of a profile or a plot.

A profile's number is its best linear predictor of some such sum of u. With S a profile's covariance
(height, height) and k its covariance with the sum (height,), it is t = b'z, where b = S^-1 k. A
profile with gaps solves for its own b from the heights that it has.

The covariance between two sites is looked up as if their profiles were complete. To allow for gaps,
it is multiplied by the overlap b_i' S b_j / b' S b, where b_i and b_j belong to the two sites and b
to a complete profile. A plot counts as complete. That correction is exact within one site, and
between sites if u's covariance is separable in space and height. It always gives a valid
covariance.

`@kernel` and `@helper` compile a function with numba. `ABSENT`, which is -1, stands for a neighbour
that does not exist.
"""

from typing import NamedTuple, Self

import numpy as np

from xlidar.kernels.compiler import helper, kernel
from xlidar.models.neighbours import ABSENT

# Added to t's variance, so that a loading of zero causes no division by zero.
LEAST_VARIANCE = 1e-60


@kernel
def neighbourhoods(
    plots: np.ndarray, partner: np.ndarray, profiles: np.ndarray, offset: int
) -> np.ndarray:
    """List each place's nearest `plots`, the `partner` of each, then its other `profiles`.

    `plots` and `profiles` are indices with a row for each place. So is the result, which is padded
    with `ABSENT`.

    A plot's partner is the profile nearest to it. It helps to tell the plot's v from its u. It is
    listed specially because, where LiDAR is dense, it is seldom among the place's nearest profiles.

    `offset` is the number of profiles, and is added to the plots' indices in the result. Each of
    the three parts is sorted, so places with the same neighbours get the same list.
    """
    members = np.full((len(plots), 2 * plots.shape[1] + profiles.shape[1]), ABSENT)
    last_listed_in_row = np.full(offset, ABSENT)
    for row in range(len(plots)):
        size = 0
        for plot in plots[row]:
            if plot != ABSENT:
                size = _insert(members[row], 0, size, offset + plot)
        count = size
        for k in range(count):
            profile = partner[members[row, k] - offset]
            if profile != ABSENT and last_listed_in_row[profile] != row:
                last_listed_in_row[profile] = row
                size = _insert(members[row], count, size, profile)
        count = size
        for profile in profiles[row]:
            if last_listed_in_row[profile] != row:
                size = _insert(members[row], count, size, profile)
    return members


@helper
def _insert(items: np.ndarray, start: int, end: int, item: int) -> int:
    """Add to the sorted run `items[start:end]`, and return its new end."""
    place = end
    while place > start and items[place - 1] > item:
        items[place] = items[place - 1]
        place -= 1
    items[place] = item
    return end + 1


class GapPatterns(NamedTuple):
    """The distinct patterns of gaps among some profiles. Pattern zero has none."""

    seen: np.ndarray  # (pattern, height), true where measured
    of_site: np.ndarray  # (site,), each profile's pattern

    @classmethod
    def find(cls, seen: np.ndarray) -> Self:
        """Find the patterns in `seen` (site, height), which is true where measured."""
        gappy = ~seen.all(axis=1)
        distinct, inverse = np.unique(seen[gappy], axis=0, return_inverse=True)
        of_site = np.zeros(len(seen), dtype=np.intp)
        of_site[gappy] = 1 + inverse.ravel()
        return cls(np.vstack([np.ones(seen.shape[1], dtype=bool), distinct]), of_site)


@kernel
def solve_measured(precision: np.ndarray, seen: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Solve S x = `right` (pattern, height) over each pattern's heights; x is zero in the gaps.

    Starting from S^-1, the `precision`, this needs to solve only one equation for each gap.
    """
    size = len(precision)
    solved = right @ precision
    gaps = np.empty(size, np.intp)
    system = np.empty((size, size + 1))
    for pattern in range(1, len(seen)):
        x = solved[pattern]
        count = 0
        for height in range(size):
            if not seen[pattern, height]:
                gaps[count] = height
                count += 1
        for i in range(count):
            system[i, count] = x[gaps[i]]
            for j in range(count):
                system[i, j] = precision[gaps[i], gaps[j]]
        for k in range(count):  # Gaussian elimination, on the upper triangle
            for i in range(k + 1, count):
                ratio = system[k, i] / system[k, k]
                for j in range(i, count + 1):
                    system[i, j] -= ratio * system[k, j]
        for k in range(count - 1, -1, -1):
            correction = system[k, count] / system[k, k]
            column = precision[gaps[k]]
            for i in range(k):
                system[i, count] -= correction * system[i, k]
            for height in range(size):
                x[height] -= correction * column[height]
        for i in range(count):
            x[gaps[i]] = 0.0
    return solved
