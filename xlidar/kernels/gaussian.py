"""Small Gaussian conditionals, eight at a time; the factor of one small covariance; and draws.

In lanes, a covariance is the lower triangle of `matrix[i, j, lane]`. Its Cholesky factor replaces
it, with the reciprocals of the diagonal. The variable to be conditioned comes last.
"""

import numpy as np

from xlidar.kernels.compiler import helper, kernel
from xlidar.kernels.lanes import Lanes, load, log_product, splat, sqrt, store, total

# Rows of the scratch array `vectors[row, member, lane]`.
VALUES, WHITE, LEFT, RIGHT = range(4)

_LEAST_PIVOT = 1e-12  # as a share of the variance: rounding must not make a pivot negative


@helper
def factorise(matrix: np.ndarray, start: int, size: int) -> None:
    """Factorise rows `start` to `size`. Those before `start` hold their factor already.

    Four rows at a time stay in the nearest cache, use each load of an earlier row, and hide each
    other's latency. Any odd rows come first, where they are shortest.
    """
    for end in range(start + (size - start - 1) % 4 + 1, size + 1, 4):
        i = max(end - 4, start)
        together = i if i + 4 == end else 0
        for j in range(together):
            a, b = load(matrix, (i, j)), load(matrix, (i + 1, j))
            c, d = load(matrix, (i + 2, j)), load(matrix, (i + 3, j))
            for k in range(j):
                entry = load(matrix, (j, k))
                a -= entry * load(matrix, (i, k))
                b -= entry * load(matrix, (i + 1, k))
                c -= entry * load(matrix, (i + 2, k))
                d -= entry * load(matrix, (i + 3, k))
            reciprocal = load(matrix, (j, j))
            store(matrix, (i, j), a * reciprocal)
            store(matrix, (i + 1, j), b * reciprocal)
            store(matrix, (i + 2, j), c * reciprocal)
            store(matrix, (i + 3, j), d * reciprocal)
        for j in range(together, end):
            for row in range(max(j, i), end):
                given = rest = load(matrix, (row, j))
                for k in range(j):
                    rest -= load(matrix, (j, k)) * load(matrix, (row, k))
                if row == j:
                    store(matrix, (j, j), 1.0 / sqrt(max(rest, _LEAST_PIVOT * given)))
                else:
                    store(matrix, (row, j), rest * load(matrix, (j, j)))


@helper
def expectation(matrix: np.ndarray, vectors: np.ndarray, member: int) -> Lanes:
    """The mean of a member given those before it, once they are whitened."""
    mean = splat(0.0)
    for k in range(member):
        mean += load(matrix, (member, k)) * load(vectors, (WHITE, k))
    return mean


@helper
def whiten(matrix: np.ndarray, vectors: np.ndarray, start: int, size: int) -> None:
    """Set WHITE to L^-1 VALUES, for members `start` to `size`."""
    for i in range(start, size):
        surprise = load(vectors, (VALUES, i))
        for k in range(i):
            surprise -= load(matrix, (i, k)) * load(vectors, (WHITE, k))
        store(vectors, (WHITE, i), surprise * load(matrix, (i, i)))


@helper
def log_conditional(matrix: np.ndarray, vectors: np.ndarray, size: int, share: Lanes) -> float:
    """The log density of the last member given the rest, summed over lanes, less its constant.

    Afterwards VALUES holds the gradient for the values, and `covariance_adjoint` gives that for
    the covariance. With e the last whitened value, p the last row of L^-1, and s the others'
    covariance solved against their values, these are -e p and (p q' + q p') / 2, where
    q = (e^2 - share) p / 2 + e s. Its `share` is one, unless some of the last
    member is integrated out.
    """
    last = size - 1
    factorise(matrix, 0, size)
    whiten(matrix, vectors, 0, size)
    store(vectors, (LEFT, last), load(matrix, (last, last)))
    store(vectors, (RIGHT, last), 0.0)
    for j in range(last - 1, -1, -1):
        p = 0.0 - load(matrix, (last, j)) * load(vectors, (LEFT, last))
        s = load(vectors, (WHITE, j))
        for i in range(last - 1, j, -1):
            entry = load(matrix, (i, j))
            p -= entry * load(vectors, (LEFT, i))
            s -= entry * load(vectors, (RIGHT, i))
        store(vectors, (LEFT, j), p * load(matrix, (j, j)))
        store(vectors, (RIGHT, j), s * load(matrix, (j, j)))

    e = load(vectors, (WHITE, last))
    excess = 0.5 * (e * e - share)
    for i in range(size):
        p = load(vectors, (LEFT, i))
        store(vectors, (RIGHT, i), excess * p + e * load(vectors, (RIGHT, i)))
        store(vectors, (VALUES, i), 0.0 - e * p)

    return log_product(load(matrix, (last, last))) - 0.5 * total(e * e)


@helper
def covariance_adjoint(vectors: np.ndarray, i: int, j: int) -> Lanes:
    """The gradient for the covariance of two members. For a variance, it is half of this."""
    one_way = load(vectors, (LEFT, i)) * load(vectors, (RIGHT, j))
    return one_way + load(vectors, (RIGHT, i)) * load(vectors, (LEFT, j))


@kernel
def inverse_factor(matrix: np.ndarray) -> np.ndarray:
    """The inverse of the lower Cholesky factor; NaN if the matrix is not positive definite.

    It compiles several times faster than numba's own algebra.
    """
    size = len(matrix)
    rest, inverse = np.zeros((size, size)), np.zeros((size, size))
    for i in range(size):
        inverse[i, i] = 1.0
        for j in range(size):
            rest[i, j] = matrix[i, j]
    for k in range(size):  # eliminate column k from `rest`, and do the same to the identity
        pivot_row, done = rest[k, k:], inverse[k, : k + 1]
        for i in range(k + 1, size):
            ratio, row, target = rest[k, i] / rest[k, k], rest[i, k:], inverse[i]
            for j in range(len(pivot_row)):
                row[j] -= ratio * pivot_row[j]
            for j in range(len(done)):
                target[j] -= ratio * done[j]
        scale = 1.0 / np.sqrt(rest[k, k])
        for j in range(len(done)):
            done[j] *= scale
    return inverse


def standard_normals(rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    """What `rng.standard_normal` gives, in under half its time. No other thread may use `rng`."""
    _draw(rng, (values := np.empty(shape)).reshape(-1))
    return values


@kernel
def _draw(rng: np.random.Generator, values: np.ndarray) -> None:
    for i in range(len(values)):
        values[i] = rng.standard_normal()
