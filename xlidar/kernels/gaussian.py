"""Compiled algebra for small Gaussian distributions.

Most of it serves Vecchia's approximation, in which each site is conditioned on a few neighbours.
The neighbours and then the site itself are the *members* of one small normal distribution. Eight
such problems are solved at once, each in one *lane* of a vector (`lanes.py`).

Their covariance is the lower triangle of `matrix[i, j, lane]`. Its Cholesky factor L replaces it,
with the reciprocals of L's diagonal. To *whiten* values is to multiply them by L^-1.

`inverse_factor` and `standard_normals` stand apart, and work on plain arrays.
"""

import numpy as np

from xlidar.kernels.compiler import helper, kernel
from xlidar.kernels.lanes import Lanes, load, log_product, splat, sqrt, store, total

# Rows of the scratch array `vectors[row, member, lane]`: the members' values, those whitened, and
# the two vectors, p and q in `log_conditional`, that make up the gradient for the covariance.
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
        shared_columns = i if i + 4 == end else 0
        for j in range(shared_columns):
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
        for j in range(shared_columns, end):
            for row in range(max(j, i), end):
                covariance = remainder = load(matrix, (row, j))
                for k in range(j):
                    remainder -= load(matrix, (j, k)) * load(matrix, (row, k))
                if row == j:
                    store(matrix, (j, j), 1.0 / sqrt(max(remainder, _LEAST_PIVOT * covariance)))
                else:
                    store(matrix, (row, j), remainder * load(matrix, (j, j)))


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
        residual = load(vectors, (VALUES, i))
        for k in range(i):
            residual -= load(matrix, (i, k)) * load(vectors, (WHITE, k))
        store(vectors, (WHITE, i), residual * load(matrix, (i, i)))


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
    """The gradient of `log_conditional` for the covariance of two members, once that has run. The
    gradient for a variance is half of this."""
    one_way = load(vectors, (LEFT, i)) * load(vectors, (RIGHT, j))
    return one_way + load(vectors, (RIGHT, i)) * load(vectors, (LEFT, j))


@kernel
def inverse_factor(matrix: np.ndarray) -> np.ndarray:
    """The inverse of the lower Cholesky factor; NaN if the matrix is not positive definite.

    It compiles several times faster than numba's own algebra.
    """
    size = len(matrix)
    remaining = np.zeros((size, size))
    inverse = np.zeros((size, size))
    for i in range(size):
        inverse[i, i] = 1.0
        for j in range(size):
            remaining[i, j] = matrix[i, j]
    for k in range(size):  # eliminate column k from `remaining`, and likewise from the identity
        pivot_row = remaining[k, k:]
        inverse_row = inverse[k, : k + 1]
        for i in range(k + 1, size):
            ratio = remaining[k, i] / remaining[k, k]
            row = remaining[i, k:]
            target = inverse[i]
            for j in range(len(pivot_row)):
                row[j] -= ratio * pivot_row[j]
            for j in range(len(inverse_row)):
                target[j] -= ratio * inverse_row[j]
        scale = 1.0 / np.sqrt(remaining[k, k])
        for j in range(len(inverse_row)):
            inverse_row[j] *= scale
    return inverse


def standard_normals(rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    """What `rng.standard_normal` gives, in under half its time. No other thread may use `rng`."""
    values = np.empty(shape)
    _draw(rng, values.reshape(-1))
    return values


@kernel
def _draw(rng: np.random.Generator, values: np.ndarray) -> None:
    for i in range(len(values)):
        values[i] = rng.standard_normal()
