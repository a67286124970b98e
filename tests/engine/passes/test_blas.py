import pytest
from helpers import points
from threadpoolctl import threadpool_info, threadpool_limits

import geogwen
from geogwen.engine.passes.blas import on_one_blas_thread


def threads():
    return [pool["num_threads"] for pool in threadpool_info() if "numpy" in pool["filepath"]]


def test_the_limit_holds_inside_and_is_lifted_after():
    with threadpool_limits(2, "blas"):
        before, inner = threads(), on_one_blas_thread(threads)
        assert on_one_blas_thread(lambda: inner() + threads())() == [1, 1] * len(before)
        assert threads() == before


def test_a_warning_still_names_the_callers_line():
    layer = points()
    layer.loc[3, "x1"] = None
    with pytest.warns(geogwen.GeogwenWarning) as caught:
        geogwen.fit(layer, "y ~ x1", bandwidth=60)
    assert caught[0].filename == __file__
