"""Passes of the compiled code over many targets: the engine's Python face."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from geogwen.engine import families, smoothing
from geogwen.engine.design import TABLE_PRIOR, TABLE_SIZE, TABLE_Y, allocate_local
from geogwen.engine.dispatch import Runner
from geogwen.engine.kernels import KERNELS, UNBOUNDED
from geogwen.engine.local import Output, Plan, Targets, allocate_output, fit_targets
from geogwen.engine.neighbors import allocate_near
from geogwen.engine.penalties import allocate_path
from geogwen.engine.radii import solve_radii
from geogwen.engine.selection import TUNINGS, Rule
from geogwen.engine.tree import Places, Tree, build, group


@dataclass(frozen=True)
class Model:
    """The settings of a local model, but for the size of its bandwidth and its kind of refit."""

    method: str = "gwr"
    family: str = "gaussian"
    kernel: str = "bisquare"
    bandwidth_type: str = "neighbors"
    tuning: str = "bic"
    alpha: float = 1.0
    refit: bool = True
    dispersion: float = 0.0  # 0 for the local estimate

    def unselected(self) -> "Model":
        return replace(self, method="gwr", tuning="bic", refit=True)


@dataclass(frozen=True, eq=False)
class Rows:
    """The rows that are fitted, in tree order."""

    places: Places  # `order` counts rows in tree order
    tree: Tree
    table: np.ndarray  # (p + 3, rows): covariates, response for each unit of size, prior, size
    source: np.ndarray  # (rows,): each row's position as it was given

    @classmethod
    def build(cls, coords: np.ndarray, table: np.ndarray, sphere: float) -> "Rows":
        places = group(coords)
        ordered = places._replace(order=np.arange(len(coords)))
        return cls(ordered, build(places, sphere), table.take(places.order, axis=1), places.order)

    @property
    def n(self) -> int:
        return int(self.table.shape[1])

    @property
    def x(self) -> np.ndarray:
        return self.table[:TABLE_Y].T

    @property
    def y(self) -> np.ndarray:
        return self.table[TABLE_Y]

    @property
    def prior(self) -> np.ndarray:
        return self.table[TABLE_PRIOR]

    @property
    def size(self) -> np.ndarray:
        return self.table[TABLE_SIZE]

    @cached_property
    def mass(self) -> np.ndarray:
        return self.prior * self.size

    @cached_property
    def extent(self) -> float:
        """A distance that no two rows exceed."""
        chord = float(np.linalg.norm(self.tree.boxes[1, 1] - self.tree.boxes[1, 0]))
        sphere = self.tree.sphere
        return float(2 * sphere * np.arcsin(min(chord / (2 * sphere), 1))) if sphere else chord

    def changed(self, **columns: np.ndarray) -> "Rows":
        """Return the same places with other values of x, y, prior or size."""
        x, *rest = (columns.get(name, getattr(self, name)) for name in ("x", "y", "prior", "size"))
        return replace(self, table=np.ascontiguousarray(np.vstack([x.T, *rest])))

    def targets(self, places: Places | None = None) -> Targets:
        places = places or self.places
        return Targets(places.points, places.starts, np.ascontiguousarray(self.x[places.order]))


class Window(NamedTuple):
    """The neighbourhoods of some targets: k nearest rows, or else a radius for each."""

    k: int
    radii: np.ndarray
    neighbors: float  # about how many rows each holds


def expected_neighbors(rows: Rows, model: Model, bandwidth: float) -> float:
    """Return about how many rows a neighbourhood holds, to size the work by."""
    if model.bandwidth_type == "neighbors":
        share = bandwidth / rows.n
    elif model.bandwidth_type == "distance":
        share = 6 * min(bandwidth / rows.extent, 1) ** 2
    else:
        share = 3 * bandwidth
    reach_squared = {"gaussian": 56, "exponential": 1024}.get(model.kernel, 1)
    return min(share * reach_squared, 1) * rows.n


def window(
    rows: Rows, model: Model, bandwidth: float, points: np.ndarray, runner: Runner
) -> Window:
    """Turn a bandwidth of any type into neighbourhoods."""
    kind, kernel = model.bandwidth_type, KERNELS.index(model.kernel)
    neighbors = expected_neighbors(rows, model, bandwidth)
    if kind == "neighbors":
        return Window(int(bandwidth), np.zeros(len(points)), neighbors)
    if kind == "distance":
        return Window(0, np.full(len(points), float(bandwidth)), neighbors)
    if kind == "share":
        goal, fewest = bandwidth * rows.n, int(bandwidth * rows.n)
    else:
        pooled = fit_global(rows, model.family)
        goal, fewest = bandwidth * pooled.dispersion[0, 0] * rows.n, 2 * len(rows.table)
    if model.kernel in UNBOUNDED:  # These take in rows well beyond the radius.
        fewest = 1
    family = families.CODES[model.family] if kind == "residual" else None
    limits = max(goal, 1e-300), min(max(fewest, 1), rows.n), 100 * rows.extent
    settings = kernel, *limits, family
    radii = np.empty(len(points))
    for block, part in runner.run(
        _radii_block,
        rows,
        lambda block: (points[block], settings, kind == "residual", neighbors),
        len(points),
        neighbors,
    ):
        radii[block] = part
    return Window(0, radii, neighbors)


def fit_local(
    rows: Rows,
    model: Model,
    where: Window,
    targets: Targets,
    runner: Runner,
    *,
    linear: tuple[bool, ...],
    leave_out: bool = False,
    variances: bool = False,
) -> Output:
    """Fit the local model at each target, with a slot for each refit in `linear` (False first)."""
    rule = Rule(
        float(model.alpha),
        model.method != "gwl",
        TUNINGS.index(model.tuning),
        float(model.dispersion),
    )
    plan = Plan(
        KERNELS.index(model.kernel),
        where.k,
        model.method != "gwr",
        rule,
        model.refit,
        False in linear,
        True in linear,
        leave_out,
        variances,
    )
    kinds = families.CODES[model.family], True if model.method == "lagr" else None

    def arguments(block: slice) -> tuple[Any, ...]:
        starts = targets.starts[block.start : block.stop + 1]
        part = Targets(targets.points[block], starts - starts[0], targets.x[starts[0] : starts[-1]])
        return part, where.radii[block], plan, kinds, where.neighbors

    out = allocate_output(targets, len(linear), where.radii)
    count = len(targets.points)
    for block, part in runner.run(_fit_block, rows, arguments, count, where.neighbors):
        out.radius[block], out.weight[block] = part.radius, part.weight
        out.status[:, block], out.dispersion[:, block] = part.status, part.dispersion
        out.coefficients[:, block] = part.coefficients
        out.predictions[:, targets.starts[block.start] : targets.starts[block.stop]] = (
            part.predictions
        )
    return out


def fit_global(rows: Rows, family: str) -> Output:
    """Fit one unpenalised model to all rows: the local model, with equal weights everywhere."""
    everything = Targets(rows.places.points[:1], np.array([0, rows.n]), rows.targets().x)
    where = Window(0, np.array([4 * rows.extent]), rows.n)
    model = Model(family=family, kernel="boxcar")
    return fit_local(rows, model, where, everything, Runner.serial(), linear=(False,))


def smooth(
    tree: Tree,
    mass: np.ndarray,
    values: np.ndarray,
    points: np.ndarray,
    kernel: str,
    where: Window,
    runner: Runner,
    linear: tuple[bool, ...] = (False,),
) -> tuple[np.ndarray, np.ndarray]:
    """Return the means (targets, slots, c) and facts (targets, 4) of `smooth_targets`."""
    shared = tree, np.ascontiguousarray(mass), np.ascontiguousarray(values)
    settings = KERNELS.index(kernel), where.k, False in linear, True in linear
    means = np.empty((len(points), len(linear), values.shape[1]))
    facts = np.empty((len(points), 4))
    for block, part in runner.run(
        _smooth_block,
        shared,
        lambda block: (points[block], where.radii[block], settings, where.neighbors),
        len(points),
        where.neighbors * (0.2 + values.shape[1] / 100),
    ):
        means[block], facts[block] = part
    return means, facts


def _with_room(run: Callable[[int, int], int], count: int, neighbors: float) -> None:
    """Call ``run(capacity, first)`` with ever more room, until it has done all targets."""
    done, capacity = 0, int(2 * neighbors) + 512
    while (done := run(capacity, done)) < count:
        capacity *= 4


def _fit_block(
    rows: Rows, targets: Targets, radii: np.ndarray, plan: Plan, kinds: Any, neighbors: float
) -> Output:
    p = targets.x.shape[1]
    out = allocate_output(targets, plan.constant + plan.linear, radii)
    path, terms, penalised = allocate_path(3 * p), np.zeros(p + 1, np.int64), np.zeros(p + 1)
    family, grouped = kinds

    def run(capacity: int, first: int) -> int:
        work = allocate_near(capacity), allocate_local(p, capacity), path, terms, penalised
        return fit_targets(rows.tree, rows.table, targets, plan, family, grouped, *work, out, first)

    _with_room(run, len(radii), min(neighbors, rows.n / 2))
    return out


def _radii_block(
    rows: Rows,
    points: np.ndarray,
    settings: tuple[int, float, int, float, int | None],
    residuals: bool,
    neighbors: float,
) -> np.ndarray:
    radii = np.empty(len(points))

    def run(capacity: int, first: int) -> int:
        near = allocate_near(capacity)
        local = allocate_local(rows.x.shape[1], capacity) if residuals else None
        return solve_radii(rows.tree, rows.table, points, *settings, near, local, radii, first)

    _with_room(run, len(points), neighbors)
    return radii


def _smooth_block(
    shared: tuple[Tree, np.ndarray, np.ndarray],
    points: np.ndarray,
    radii: np.ndarray,
    settings: tuple[int, int, bool, bool],
    neighbors: float,
) -> tuple[np.ndarray, np.ndarray]:
    means = np.empty((len(points), sum(settings[2:]), shared[2].shape[1]))
    facts = np.zeros((len(points), 4))
    facts[:, smoothing.RADIUS] = radii

    def run(capacity: int, first: int) -> int:
        work = allocate_near(capacity), np.empty((2, capacity))
        tree, mass, values = shared
        return smoothing.smooth_targets(
            tree, mass, values, points, *settings, *work, facts, means, first
        )

    _with_room(run, len(points), neighbors)
    return means, facts
