"""Small dense linear algebra that tolerates dependent columns."""

import math
from typing import Any

import numpy as np

from geogwen.engine.compiling import compiled, inlined, lanes, vectorised
from geogwen.engine.compiling.lanes import WIDTH

# A column is dependent when the earlier ones explain all but this share of its sum of squares.
DEPENDENT = 1e-10
TILE = 6  # Rows of a product whose sums fit in the registers together.


def in_tiles(rows: int) -> int:
    return -(-rows // TILE) * TILE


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
        if a % 4 == 0:  # Here a whole tile would lie mostly above the diagonal.
            s0 = t0 = t1 = 0.0
            for i in range(count):
                s, t = w[i] * a0[i], w[i] * a1[i]
                s0, t0, t1 = s0 + s * a0[i], t0 + t * a0[i], t1 + t * a1[i]
            out[a, a], out[a + 1, a], out[a + 1, a + 1] = s0, t0, t1
        for b in range(0, a, 4):
            b0, b1 = design[columns[b]], design[columns[b + 1]]
            b2, b3 = design[columns[b + 2]], design[columns[b + 3]]
            s0 = s1 = s2 = s3 = t0 = t1 = t2 = t3 = 0.0
            for i in range(count):
                s, t = w[i] * a0[i], w[i] * a1[i]
                s0, s1, s2, s3 = s0 + s * b0[i], s1 + s * b1[i], s2 + s * b2[i], s3 + s * b3[i]
                t0, t1, t2, t3 = t0 + t * b0[i], t1 + t * b1[i], t2 + t * b2[i], t3 + t * b3[i]
            out[a, b], out[a, b + 1], out[a, b + 2], out[a, b + 3] = s0, s1, s2, s3
            out[a + 1, b], out[a + 1, b + 1], out[a + 1, b + 2], out[a + 1, b + 3] = t0, t1, t2, t3


@vectorised
def add_product(
    left: np.ndarray,
    rows: tuple[int, int],
    right: np.ndarray,
    chosen: np.ndarray,
    depth: int,
    out: np.ndarray,
) -> None:
    """Add left[:, :depth] @ right[chosen[:depth]] to `out`, for its columns, in whole lanes.

    That is for the first rows[0] rows, and in the first lanes alone for rows[1]. `left` and `out`
    need rows up to a multiple of `TILE`.
    """
    for c in range(0, out.shape[1], WIDTH):
        for a in range(0, rows[0] if c else rows[1], TILE):
            s0 = s1 = s2 = s3 = s4 = s5 = lanes.fill(0.0)
            for i in range(depth):
                values = lanes.read(right, (chosen[i], c))
                s0, s1 = s0 + left[a, i] * values, s1 + left[a + 1, i] * values
                s2, s3 = s2 + left[a + 2, i] * values, s3 + left[a + 3, i] * values
                s4, s5 = s4 + left[a + 4, i] * values, s5 + left[a + 5, i] * values
            lanes.write(out, (a, c), lanes.read(out, (a, c)) + s0)
            lanes.write(out, (a + 1, c), lanes.read(out, (a + 1, c)) + s1)
            lanes.write(out, (a + 2, c), lanes.read(out, (a + 2, c)) + s2)
            lanes.write(out, (a + 3, c), lanes.read(out, (a + 3, c)) + s3)
            lanes.write(out, (a + 4, c), lanes.read(out, (a + 4, c)) + s4)
            lanes.write(out, (a + 5, c), lanes.read(out, (a + 5, c)) + s5)


@compiled
def factorise(gram: np.ndarray, size: int, pivots: int, factor: np.ndarray) -> int:
    """Take the first `pivots` Cholesky steps on gram[:size, :size], and return their rank.

    `factor` gets the transposed factor with its diagonal inverted, and below and right of that,
    what remains of the matrix. A dependent column gets a row of zeros, so solves give it 0.
    Both need whole lanes of rows and columns. The rest of `factor` is left with rubbish.
    """
    rank = 0
    for a in range(size):
        scale = 1.0
        for b in range(a & -WIDTH, size, WIDTH):
            rest = lanes.read_down(gram, (b, a)) - taken(factor, 0, min(a, pivots), a, factor, b)
            if b <= a < pivots:
                pivot = lanes.pick(rest, a - b)
                # The root and the quotient need not wait for each other.
                scale = math.sqrt(pivot) * (1 / pivot) if pivot > DEPENDENT * gram[a, a] else 0.0
                rest = lanes.if_above(lanes.absolute(lanes.numbers() - (a - b)), 0.5, rest, 1.0)
                rank += scale > 0
            lanes.write(factor, (a, b), rest * scale)
    return rank


@inlined
def taken(factor: np.ndarray, start: int, stop: int, a: int, rows: np.ndarray, b: int) -> Any:
    """Return factor[start:stop, a] @ rows[start:stop, b:], as two sums that need not wait."""
    even = odd = lanes.fill(0.0)
    if (stop - start) & 1:
        even, start = factor[start, a] * lanes.read(rows, (start, b)), start + 1
    for k in range(start, stop, 2):
        odd += factor[k, a] * lanes.read(rows, (k, b))
        even += factor[k + 1, a] * lanes.read(rows, (k + 1, b))
    return even + odd


@inlined
def weighted_rows(weights: np.ndarray, count: int, rows: np.ndarray, b: int) -> Any:
    """Return weights[:count] @ rows[:count, b:], in the same way."""
    even, odd = (count & 1) * weights[0] * lanes.read(rows, (0, b)), lanes.fill(0.0)
    for k in range(count & 1, count, 2):
        odd += weights[k] * lanes.read(rows, (k, b))
        even += weights[k + 1] * lanes.read(rows, (k + 1, b))
    return even + odd


@compiled
def back_substitute(factor: np.ndarray, size: int, pivots: int, beta: np.ndarray) -> None:
    """Solve for beta[:pivots], given beta[pivots:size]. Column `size` is the response's."""
    for a in range(pivots - 1, -1, -1):
        value = factor[a, size]
        for b in range(size - 1, a, -1):
            value -= factor[a, b] * beta[b]
        beta[a] = value * factor[a, a]


@compiled
def solve_forward(factor: np.ndarray, first: int, size: int, sides: np.ndarray) -> Any:
    """Take the first half of solving for each lane of `sides` (size, WIDTH). Return its c'A⁻¹c.

    The rows before `first` must be 0.
    """
    total = lanes.fill(0.0)
    for a in range(first, size):
        value = (lanes.read(sides, (a, 0)) - taken(factor, first, a, a, sides, 0)) * factor[a, a]
        lanes.write(sides, (a, 0), value)
        total += value * value
    return total


@compiled
def solve_back(factor: np.ndarray, size: int, sides: np.ndarray) -> None:
    """Finish what `solve_forward` began."""
    for a in range(size - 1, -1, -1):
        value = lanes.read(sides, (a, 0))
        for b in range(size - 1, a, -1):
            value -= factor[a, b] * lanes.read(sides, (b, 0))
        lanes.write(sides, (a, 0), value * factor[a, a])


@compiled
def quadratic_forms(lower: np.ndarray, size: int, sides: np.ndarray) -> Any:
    """Return v'Mv for each lane of `sides`, for a symmetric matrix given by its lower triangle."""
    total = lanes.fill(0.0)
    for a in range(size):
        own = lanes.read(sides, (a, 0))
        row = lower[a, a] / 2 * own
        for b in range(a):
            row += lower[a, b] * lanes.read(sides, (b, 0))
        total += 2.0 * own * row
    return total


@compiled
def unit_vectors(first: int, count: int, size: int, sides: np.ndarray) -> None:
    """Put unit vectors, from the `first` on and below `count`, in the lanes of `sides`."""
    for a in range(size):
        lanes.write(sides, (a, 0), 0.0)
    for a in range(first, min(first + WIDTH, count)):
        sides[a, a - first] = 1.0


@compiled
def inverse_diagonal(
    factor: np.ndarray, size: int, count: int, sides: np.ndarray, out: np.ndarray
) -> None:
    """Write the first `count` diagonal entries of A⁻¹, for A factorised. `sides` is a workspace."""
    for first in range(0, count, WIDTH):
        unit_vectors(first, count, size, sides)
        lanes.write(out, first, solve_forward(factor, first, size, sides))
