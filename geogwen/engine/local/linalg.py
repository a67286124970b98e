"""Small dense linear algebra that tolerates dependent columns."""

import math

import numpy as np

from geogwen.engine.compiling import compiled, vectorised

# A column is dependent when the earlier ones explain all but this share of its sum of squares.
DEPENDENT = 1e-10


@vectorised
def cross_products(
    design: np.ndarray, columns: np.ndarray, size: int, weights: int, count: int, out: np.ndarray
) -> None:
    """Write the lower triangle of the weighted Gram matrix of design[columns[:size], :count].

    Tiles of 2 by 4 sums stay in registers. `columns` and `out` need 3 spare entries for them.
    """
    w = design[weights]
    for a in range(0, size, 2):
        a0, a1 = design[columns[a]], design[columns[a + 1]]
        for b in range(0, a + 2, 4):
            b0, b1 = design[columns[b]], design[columns[b + 1]]
            b2, b3 = design[columns[b + 2]], design[columns[b + 3]]
            s0 = s1 = s2 = s3 = t0 = t1 = t2 = t3 = 0.0
            for i in range(count):
                s, t = w[i] * a0[i], w[i] * a1[i]
                s0, s1, s2, s3 = s0 + s * b0[i], s1 + s * b1[i], s2 + s * b2[i], s3 + s * b3[i]
                t0, t1, t2, t3 = t0 + t * b0[i], t1 + t * b1[i], t2 + t * b2[i], t3 + t * b3[i]
            out[a, b], out[a, b + 1], out[a, b + 2], out[a, b + 3] = s0, s1, s2, s3
            out[a + 1, b], out[a + 1, b + 1], out[a + 1, b + 2], out[a + 1, b + 3] = t0, t1, t2, t3


@compiled
def factorise(gram: np.ndarray, size: int, pivots: int, factor: np.ndarray) -> int:
    """Take the first `pivots` Cholesky steps on gram[:size, :size], and return their rank.

    `factor` gets the transposed factor with its diagonal inverted, and below and right of that,
    what remains of the matrix. A dependent column gets a row of zeros, so solves give it 0.
    """
    rank = 0
    for a in range(size):
        done = min(a, pivots)
        # Two entries at a time share their loads; an odd one out lands in the spare column.
        for b in range(np.uint64(a), np.uint64(size), np.uint64(2)):
            c = b + np.uint64(1)
            first, second = gram[b, a], gram[c, a]
            for k in range(done):
                first -= factor[k, a] * factor[k, b]
                second -= factor[k, a] * factor[k, c]
            factor[a, b], factor[a, c] = first, second
        if a < pivots:
            independent = factor[a, a] > DEPENDENT * gram[a, a]
            scale = 1 / math.sqrt(factor[a, a]) if independent else 0.0
            for b in range(np.uint64(a), np.uint64(size), np.uint64(2)):
                factor[a, b] *= scale
                factor[a, b + np.uint64(1)] *= scale
            factor[a, a], rank = scale, rank + independent
    return rank


@compiled
def back_substitute(factor: np.ndarray, size: int, pivots: int, beta: np.ndarray) -> None:
    """Solve for beta[:pivots], given beta[pivots:size]. Column `size` is the response's."""
    for a in range(pivots - 1, -1, -1):
        value = factor[a, size]
        for b in range(np.uint64(a + 1), np.uint64(size)):
            value -= factor[a, b] * beta[b]
        beta[a] = value * factor[a, a]


@compiled
def sandwich(
    factor: np.ndarray, filling: np.ndarray, size: int, contrast: np.ndarray, wanted: bool
) -> tuple[float, float]:
    """Return c'A⁻¹c and, if wanted, c'A⁻¹BA⁻¹c, for A factorised and B `filling`. Overwrites c."""
    plain = 0.0
    for a in range(size):
        value = contrast[a]
        for b in range(a):
            value -= factor[b, a] * contrast[b]
        contrast[a] = value * factor[a, a]
        plain += contrast[a] ** 2
    if not wanted:
        return plain, np.nan
    for a in range(size - 1, -1, -1):
        value = contrast[a]
        for b in range(np.uint64(a + 1), np.uint64(size)):
            value -= factor[a, b] * contrast[b]
        contrast[a] = value * factor[a, a]
    return plain, max(quadratic_form(filling, size, contrast), 0.0)


@compiled
def quadratic_form(lower: np.ndarray, size: int, vector: np.ndarray) -> float:
    """Return v'Mv for a symmetric matrix given by its lower triangle."""
    total = 0.0
    for a in range(size):
        row = 0.0
        for b in range(a):
            row += lower[a, b] * vector[b]
        total += vector[a] * (2 * row + lower[a, a] * vector[a])
    return total


@compiled
def inverse_diagonal(factor: np.ndarray, size: int, column: int, spare: np.ndarray) -> float:
    """Return one diagonal entry of A⁻¹, for A factorised."""
    spare[column] = factor[column, column]
    total = spare[column] ** 2
    for a in range(column + 1, size):
        value = 0.0
        for b in range(column, a):
            value -= factor[b, a] * spare[b]
        spare[a] = value * factor[a, a]
        total += spare[a] ** 2
    return total
