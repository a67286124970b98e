"""Run blocks of targets on threads or on a Dask cluster, with a progress bar."""

import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import contextmanager
from functools import partial
from typing import Any

import joblib
import numpy as np
from tqdm import tqdm

from geogwen.engine.neighbors.tree import cuts

_BLOCK_COST = 1_000_000  # Neighbours visited in a block: some tens of milliseconds.
_TARGET_COST = 150  # What a target costs besides its neighbours, in neighbours.


def cost(targets: int, neighbors: float) -> float:
    return targets * (neighbors + _TARGET_COST)


def with_room(run: Callable[[int, int], int], count: int, neighbors: float) -> None:
    """Call ``run(capacity, first)`` with ever more room, until it has done all targets."""
    done, capacity = 0, int(2 * neighbors) + 512
    while (done := run(capacity, done)) < count:
        capacity *= 4


class Runner:
    """Where work runs, and how its progress shows. Blocks are independent, so results are equal."""

    def __init__(self, n_jobs: int | None = None, progress: bool | None = False) -> None:
        # A task that waited for tasks of its own would deadlock once every worker thread did.
        nested = _is_dask_task()
        jobs = n_jobs or (1 if nested else -1)
        self.threads = jobs if jobs > 0 else max(joblib.cpu_count() + 1 + jobs, 1)
        self.progress = _is_watched() if progress is None else progress
        self.client: Any = None if nested else _dask_client()
        self._bar: tqdm | None = None
        self._pool: ThreadPoolExecutor | None = None  # Its threads end with the runner.
        self._sent: tuple[Any, Any] = None, None

    @classmethod
    def local(cls, threads: int = 1) -> "Runner":
        """Return a quiet runner that stays on this machine, for passes too short to send."""
        runner = cls(threads)
        runner.client = None
        return runner

    @contextmanager
    def stage(self, description: str, total: float = 1) -> Iterator[Callable[[float], None]]:
        """Show one bar for all the work inside, unless an enclosing stage already does.

        It yields a function that is to be told how much of that work is left.
        """
        if self._bar is not None or not self.progress:
            yield lambda remaining: None
            return
        style = "{desc}: {percentage:3.0f}%|{bar}| {elapsed} spent, {remaining} left"
        self._bar = bar = tqdm(
            desc=description, total=total, delay=1.5, leave=False, smoothing=0, bar_format=style
        )
        try:
            yield lambda remaining: setattr(bar, "total", bar.n + remaining)
        finally:
            bar.close()
            self._bar = None

    def each(self, description: str, items: Sequence[Any], guess: float = 1) -> Iterator[Any]:
        """Yield the items under one bar, whose total is learned from the work that they cause."""
        with self.stage(description, guess) as expect:
            for done, item in enumerate(items):
                if self._bar is not None and done:
                    expect(self._bar.n / done * (len(items) - done))
                yield item

    def run(
        self,
        function: Callable[..., Any],
        shared: Any,
        arguments: Callable[[slice], Sequence[Any]],
        targets: int,
        neighbors: float,
        blocks: int = 0,
        lightness: float = 1.0,
    ) -> Iterator[tuple[slice, Any]]:
        """Yield each block with ``function(shared, *arguments(block))``, as they finish.

        Their number suits the work and the threads, unless it is given. `lightness` says how many
        times quicker than a local model the work is.
        """
        if not targets:
            return
        total = cost(targets, neighbors)
        size = lightness * _BLOCK_COST * (20 if self.client else 1)
        # Threads get a few blocks each, to even out the load, unless that is too little to share.
        shared_out = min(8 * self.threads, 10 * total / size)
        if shared_out > 0.3:
            shared_out = self.threads * np.ceil(shared_out / self.threads)
        count = blocks or min(targets, int(max(total / size, shared_out, 1)))
        edges = cuts(targets, count)
        # In random order, the blocks done so far are a fair sample for the time left.
        parts = [slice(edges[i], edges[i + 1]) for i in np.random.default_rng(0).permutation(count)]
        run = self._on_cluster if self.client else self._on_threads
        with self.stage("Fitting", total):
            if self._bar is not None:
                self._bar.total = max(self._bar.total, self._bar.n + total)
            for block, result in run(function, shared, arguments, parts):
                if self._bar is not None:
                    done = cost(block.stop - block.start, neighbors)
                    self._bar.update(min(done, self._bar.total - self._bar.n))
                yield block, result

    def _on_threads(
        self, function: Callable[..., Any], shared: Any, arguments: Any, blocks: list[slice]
    ) -> Iterator[tuple[slice, Any]]:
        def work(block: slice) -> tuple[slice, Any]:
            return block, function(shared, *arguments(block))

        if self.threads == 1 or len(blocks) == 1:
            yield from map(work, blocks)
            return
        # joblib's own threads poll every 10 ms, which is longer than many passes take.
        self._pool = self._pool or ThreadPoolExecutor(self.threads)
        futures = {self._pool.submit(work, block) for block in blocks}
        try:
            for future in as_completed(futures):
                futures.remove(future)
                yield future.result()
        finally:
            for future in futures:
                future.cancel()

    def _on_cluster(
        self, function: Callable[..., Any], shared: Any, arguments: Any, blocks: list[slice]
    ) -> Iterator[tuple[slice, Any]]:
        from distributed import as_completed as as_finished

        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            # As a task's result, unlike scattered data, it outlives the worker that holds it.
            if self._sent[0] is not shared:
                self._sent = shared, self.client.submit(_Parcel.open, _Parcel(shared), pure=False)
            submit = partial(self.client.submit, _call, function, self._sent[1], pure=False)
            futures = {submit(_Parcel(arguments(block))): block for block in blocks}
        try:
            for future in as_finished(list(futures)):
                yield futures.pop(future), future.result()
        finally:
            self.client.cancel(list(futures))


class _Parcel:
    """Keeps Dask from searching a value for tasks."""

    def __init__(self, content: Any) -> None:
        self.content = content

    def open(self) -> Any:
        return self.content


def _call(function: Callable[..., Any], shared: Any, arguments: _Parcel) -> Any:
    return function(shared, *arguments.open())


def _dask_client() -> Any:
    """Return the client of an enclosing ``joblib.parallel_config(backend="dask")``, if any."""
    return getattr(joblib.parallel.get_active_backend()[0], "client", None)


def _is_dask_task() -> bool:
    distributed = sys.modules.get("distributed")
    try:
        return distributed is not None and distributed.get_worker() is not None
    except ValueError:
        return False


def _is_watched() -> bool:
    return sys.stderr is not None and (sys.stderr.isatty() or "ipykernel" in sys.modules)
