"""The local design: one neighbourhood's values, laid out for the solvers."""

from typing import Any, NamedTuple

import numpy as np

from geogwen.engine.compiling import compiled, inlined, lanes, vectorised
from geogwen.engine.compiling.lanes import WIDTH, aligned, padded
from geogwen.engine.local.linalg import back_substitute, cross_products, factorise
from geogwen.engine.neighbors.nearby import AT_TARGET, Near, Point, offsets
from geogwen.engine.neighbors.tree import Tree

# Rows of `Local.design`. Term j (0 is the intercept) has three, from TERMS + 3j: its values, and
# their products with the east and the north offset.
MASS = 0  # kernel weight times row weight times size
WORKING = 1  # the weights of the current IRLS step
SPARE = 2
Y = 3
RESPONSE = 4  # the working response of the current IRLS step
ETA = 5
SIZE = 6  # filled in for the rows at the target only
EAST, NORTH = 7, 8  # offsets from the target, in radii
OFFSET = 9  # a known part of the linear predictor, for counts and proportions
TERMS = 10

# The last rows of a data table, after the covariates.
TABLE_Y, TABLE_WEIGHT, TABLE_SIZE = -3, -2, -1

# Columns of `Local.far`. The products of the intercept, covariates and response follow from
# FAR_PAIRS, as a lower triangle. Its rows are for the weight w times 1, e, n, ee, en and nn, where
# e and n are the offsets, and from FAR_SQUARED on for the same with w².
FAR_KERNEL, FAR_WEIGHT, FAR_COUNT, FAR_PAIRS = range(4)
FAR_SQUARED = 6


class Data(NamedTuple):
    """The rows that are fitted."""

    tree: Tree
    table: np.ndarray  # (p + 3, rows)
    ones: np.ndarray  # (rows,): the intercept's column if the rows are whitened, or else empty
    offset: np.ndarray  # (rows,), or empty
    unevenness: np.ndarray  # (rows,), or empty: each row's variance over what its weight implies


class Local(NamedTuple):
    """Workspace for one local regression of q columns."""

    design: np.ndarray  # (TERMS + 3(p + 1), capacity)
    origin: np.ndarray  # (p + 1,): what was subtracted from each covariate, then the response
    columns: np.ndarray  # (q + 1,): rows of `design` in this regression, then its response
    gram: np.ndarray  # (q + 1, q + 1)
    factor: np.ndarray  # (q + 1, q + 1)
    beta: np.ndarray  # (q,)
    plain: np.ndarray  # (q + 1, q + 1): a Gram matrix before any prior is added
    spare: np.ndarray  # (q,)
    sides: np.ndarray  # (q, WIDTH): right-hand sides
    lists: np.ndarray  # (5, q + 1): whole numbers that last within one call
    found: np.ndarray  # (capacity,): likewise, positions among the neighbours
    far: np.ndarray  # the sums of the neighbourhood's rows that `design` leaves out, or empty


class Sums(NamedTuple):
    """What one neighbourhood holds."""

    rows: int  # with the padding
    weighted: int  # rows with a weight above 0
    weight: float  # W, the sum of kernel weights times row weights
    kernel: float  # the sum of the kernel weights alone
    concentration: float  # Σw²/Σw of those: what one column takes of the residuals' weight
    own_start: int  # the rows at the target itself
    own_stop: int


class FilterColumns(NamedTuple):
    """For each target, the whitened rows that hold a part of its own values: a sparse matrix."""

    starts: np.ndarray  # (targets + 1,)
    rows: np.ndarray  # rising, for each target
    factors: np.ndarray


def allocate_local(p: int, capacity: int, far: tuple[int, ...] = (0, 0)) -> Local:
    q = padded(3 * (p + 1) + 4)
    stride = capacity // 16 * 16 + 24  # An odd number of cache lines keeps rows from colliding.
    design = aligned(TERMS + 3 * (p + 1), stride, make=np.empty)
    (gram, factor, plain), (beta, spare) = aligned(3, q, q), np.zeros((2, q))
    origin, columns, sides = np.empty(p + 1), np.full(q, TERMS), aligned(q, WIDTH)
    numbers, sums = (np.zeros((5, q), np.int64), np.empty(stride, np.int64)), aligned(*far)
    return Local(design, origin, columns, gram, factor, beta, plain, spare, sides, *numbers, sums)


@inlined
def term_in(local: Local, a: int) -> int:
    """Return the term that column a of the regression belongs to."""
    return (local.columns[a] - TERMS) // 3


@compiled
def load(data: Data, near: Near, count: int, local: Local, leave_out: bool, centre_y: bool) -> Sums:
    """Copy a neighbourhood's rows into the local design. Far sums bring an origin of their own."""
    table, design, rows, p = data.table, local.design, near.rows, len(data.table) - 3
    length = (count + WIDTH - 1) // WIDTH * WIDTH
    for i in range(count, length):
        rows[i], near.squared[i], near.kernel[i] = rows[0], 1.0, 0.0
    sums, heaviest = _weigh_rows(table, near, length, local, leave_out)
    if not centre_y:
        _gather(data.offset, rows, length, 0.0, design[OFFSET], 0.0)
    _gather(data.ones, rows, length, 0.0, design[TERMS], 1.0)
    for j in range(p + 1):
        if not len(local.far):  # A central row's values keep large origins from eating precision.
            # Whitened rows are centred already.
            centred = len(data.ones) == 0 and count > 0 and (j < p or centre_y)
            local.origin[j] = table[j, rows[heaviest]] if centred else 0.0
        column = design[TERMS + 3 * j + 3 if j < p else Y]
        _gather(table[j], rows, length, local.origin[j], column, 0.0)
    return sums


@compiled
def _weigh_rows(
    table: np.ndarray, near: Near, length: int, local: Local, leave_out: bool
) -> tuple[Sums, int]:
    """Fill in the masses. Return the sums, and the heaviest row."""
    own_weight, size = table[len(table) + TABLE_WEIGHT], table[len(table) + TABLE_SIZE]
    counts = weights = kernels = squares = most = places = lanes.fill(0.0)
    own = stop = 0
    for i in range(0, length, WIDTH):
        kernel, squared = lanes.read(near.kernel, i), lanes.read(near.squared, i)
        weight = kernel * lanes.gather(own_weight, near.rows, i)
        if lanes.any_above(AT_TARGET, squared):
            weight = lanes.if_above(AT_TARGET, squared, 0.0, weight) if leave_out else weight
            for at in range(i, i + WIDTH):
                if near.squared[at] < AT_TARGET:
                    local.design[SIZE, at], own, stop = size[near.rows[at]], own + 1, at + 1
        lanes.write(local.design, (MASS, i), weight * lanes.gather(size, near.rows, i))
        counts, weights = counts + lanes.if_above(weight, 0.0, 1.0, 0.0), weights + weight
        kernels, squares = kernels + kernel, squares + kernel * kernel
        places = lanes.if_above(weight, most, lanes.numbers() + i, places)
        most = lanes.if_above(weight, most, weight, most)
    count, total = lanes.total(counts), lanes.total(weights)
    nearness, square, far = lanes.total(kernels), lanes.total(squares), local.far
    if len(far):
        count, total = count + far[0, FAR_COUNT], total + far[0, FAR_WEIGHT]
        nearness += far[0, FAR_KERNEL]
        square += far[FAR_SQUARED, FAR_KERNEL] if len(far) > FAR_SQUARED else 0.0
    heaviest = lanes.largest(lanes.if_above(lanes.largest(most), most, 0.0, places))
    sums = Sums(length, int(count), total, nearness, square / nearness, stop - own, stop)
    return sums, int(heaviest)


@compiled
def form_gram(local: Local, size: int, weights: int, count: int, out: np.ndarray) -> None:
    """Write the Gram matrix of local.columns[:size]. Weights in SPARE hold the kernel twice."""
    cross_products(local.design, local.columns, size, weights, count, out)
    if len(local.far):
        _add_far(local, size, FAR_SQUARED if weights == SPARE else 0, out)


@compiled
def _add_far(local: Local, size: int, layer: int, out: np.ndarray) -> None:
    terms, starts, far = local.lists[3], local.lists[4], local.far
    for a in range(size):
        term, part = _term_of(local.columns[a], len(local.origin))
        start, rows, sums = FAR_PAIRS + (term * (term + 1) >> 1), local.lists[part], out[a]
        terms[a], starts[a] = term, start
        for other in range(3):  # The row of `far` for this column and one of each part.
            local.lists[other, a] = layer + part + other + (part * other > 0)
        for b in range(a + 1):  # A pair is in the triangle's row for its later term.
            sums[b] += far[rows[b], max(start + terms[b], starts[b] + term)]


@inlined
def _term_of(column: int, response: int) -> tuple[int, int]:
    """Return the term in a row of the design, and 1 or 2 if it is a product with an offset."""
    return (response, 0) if column == Y else divmod(column - TERMS, 3)


@compiled
def project_out(local: Local, near: Near, count: int, columns: FilterColumns, t: int) -> None:
    """Take every trace of target t's own values out of the whitened rows around it.

    With f its column of the filter, each column x becomes x - f·(f'Wx)/(f'Wf). That gives the
    generalised least squares of the other rows.
    """
    design, found, at, length = local.design, 0, 0, 0.0
    for e in range(columns.starts[t], columns.starts[t + 1]):
        while at < count and near.rows[at] < columns.rows[e]:
            at += 1
        if at < count and near.rows[at] == columns.rows[e]:
            local.found[found], design[SPARE, found] = at, columns.factors[e]
            length += design[MASS, at] * columns.factors[e] ** 2
            found += 1
    if not length > 0:
        return
    for j in range(len(local.origin) + 1):
        column, along = design[TERMS + 3 * j if j < len(local.origin) else Y], 0.0
        for e in range(found):
            along += design[MASS, local.found[e]] * design[SPARE, e] * column[local.found[e]]
        for e in range(found):
            column[local.found[e]] -= design[SPARE, e] * along / length


@compiled
def _gather(
    values: np.ndarray, rows: np.ndarray, count: int, origin: float, out: np.ndarray, usual: float
) -> None:
    """Write the rows' values from an origin, or the `usual` value if there are none."""
    for i in range(0, count, WIDTH):
        found = lanes.gather(values, rows, i) if len(values) else lanes.fill(usual)
        lanes.write(out, i, measured_from(found, lanes.fill(origin)))


@inlined
def measured_from(values: Any, origin: Any) -> Any:
    """Subtract lanes. Values that differ only by rounding count as equal."""
    gaps = values - origin
    return lanes.if_above(lanes.absolute(gaps), 1e-14 * lanes.absolute(origin), gaps, 0.0)


@compiled
def add_offsets(
    tree: Tree, near: Near, local: Local, count: int, target: Point, radius: float
) -> None:
    """Fill in the rows' offsets from the target, and the intercept's products with them."""
    offsets(tree, near, count, target, radius, local.design[EAST], local.design[NORTH])
    add_products(local.design, TERMS, count)


@compiled
def add_products(design: np.ndarray, column: int, count: int) -> None:
    """Fill in a term's products with the two offsets."""
    for i in range(0, count, WIDTH):
        values = lanes.read(design, (column, i))
        lanes.write(design, (column + 1, i), values * lanes.read(design, (EAST, i)))
        lanes.write(design, (column + 2, i), values * lanes.read(design, (NORTH, i)))


@compiled
def combine(local: Local, q: int, count: int, row: int) -> None:
    """Write the linear predictor of the current coefficients into a row of the design."""
    for i in range(0, count, WIDTH):
        total = lanes.fill(0.0)
        for a in range(q):
            total += local.beta[a] * lanes.read(local.design, (local.columns[a], i))
        lanes.write(local.design, (row, i), total)


@compiled
def solve(local: Local, q: int) -> int:
    """Solve the normal equations in local.gram, into local.beta. Return their rank."""
    rank = factorise(local.gram, q + 1, q, local.factor)
    back_substitute(local.factor, q, q, local.beta)
    return rank


@vectorised
def dot(first: np.ndarray, second: np.ndarray, count: int) -> float:
    total = 0.0
    for i in range(count):
        total += first[i] * second[i]
    return total
