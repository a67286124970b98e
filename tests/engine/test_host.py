import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import sklearn  # noqa: F401
from helpers import points
from threadpoolctl import ThreadpoolController, threadpool_info, threadpool_limits

import geogwen
from geogwen.engine import host
from geogwen.engine.host import on_one_blas_thread


def threads():
    return [pool["num_threads"] for pool in threadpool_info() if "numpy" in pool["filepath"]]


def test_the_limit_holds_inside_and_is_lifted_after():
    with threadpool_limits(2, "blas"):
        before, inner = threads(), on_one_blas_thread(threads)
        assert on_one_blas_thread(lambda: inner() + threads())() == [1, 1] * len(before)
        assert threads() == before


@pytest.mark.parametrize("api", ["blas", "openmp"])
@pytest.mark.parametrize("first_out", [0, 1])
def test_calls_that_overlap_leave_each_thread_as_it_was(api, first_out, monkeypatch):
    """scikit-learn's OpenMP stands for a BLAS that has a limit for each thread."""
    controller = ThreadpoolController().select(user_api=api)
    monkeypatch.setattr(host, "_controller", lambda: controller)

    def counts():
        return {pool["num_threads"] for pool in controller.info()}

    @on_one_blas_thread
    def work(entered, leave):
        entered.release()
        leave.wait(60)
        return counts()

    entered, leave, calls = threading.Semaphore(0), [threading.Event(), threading.Event()], []
    with ThreadPoolExecutor(1) as first, ThreadPoolExecutor(1) as second:
        before = [worker.submit(counts).result() for worker in (first, second)]
        if max(before[0], default=1) == 1:
            pytest.skip(f"{api} has only one thread here")
        for worker, event in zip((first, second), leave, strict=True):
            calls.append(worker.submit(work, entered, event))
            entered.acquire(timeout=60)
        for number in (first_out, 1 - first_out):
            leave[number].set()
            assert calls[number].result() == {1}
        assert [worker.submit(counts).result() for worker in (first, second)] == before
        with controller.limit(limits=1):  # No worker still has the say.
            assert counts() == {1}


def test_a_warning_still_names_the_callers_line():
    layer = points()
    layer.loc[3, "x1"] = None
    with pytest.warns(geogwen.GeogwenWarning) as caught:
        geogwen.fit(layer, "y ~ x1", bandwidth=60)
    assert caught[0].filename == __file__
