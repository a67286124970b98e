"""Threads, progress, Ctrl-C, the compile cache, and a real Dask cluster on loopback."""

import _thread
import functools
import os
import subprocess
import sys
import time

import joblib
import pytest
from distributed import Client, LocalCluster
from helpers import FORMULA, clustered, fit, points

import geogwen
from geogwen.cli import main
from geogwen.engine.host import collection_paused
from geogwen.engine.passes import dispatch
from geogwen.engine.passes import fits as passes


def test_ctrl_c_stops_the_work():
    started = []

    def work(shared):
        started.append(1)
        if len(started) == 3:
            _thread.interrupt_main()
        time.sleep(0.02)

    # Python drops an interrupt that lands in a finaliser, and a collection could run one just then.
    with collection_paused(), pytest.raises(KeyboardInterrupt):
        list(dispatch.Runner(2).run(work, None, lambda block: (), 500, 1e6))
    assert len(started) < 250


def test_long_work_shows_a_bar_with_the_time_left(capsys, monkeypatch):
    tqdm = dispatch.tqdm
    monkeypatch.setattr(
        dispatch, "tqdm", lambda **given: tqdm(**given | {"delay": 0, "mininterval": 0})
    )
    fit(points(), progress=True)
    shown = capsys.readouterr().err
    assert all(part in shown for part in ("Searching the bandwidth", "Fitting: 100%", " left"))
    fit(points(), progress=False)
    assert capsys.readouterr().err == ""


def run_python(code, **environment):
    command = [sys.executable, "-c", code]
    return subprocess.run(
        command, capture_output=True, text=True, check=True, env=os.environ | environment
    )


def test_compiling_is_announced_once_and_cached(tmp_path):
    code = "import numpy, geogwen.engine.neighbors.tree as tree; tree.group(numpy.eye(3))"
    said = [
        run_python(code, NUMBA_CACHE_DIR=str(tmp_path)).stderr.count("compiling") for _ in range(2)
    ]
    assert said == [1, 0]


def test_a_fit_starts_no_process_and_imports_no_extras(midwest):
    code = """
import sys, geogwen
layer, fit, started = geogwen.datasets.load_midwest(), geogwen.fit, []
events = ("subprocess.Popen", "os.fork", "os.posix_spawn", "os.exec", "os.system")
sys.addaudithook(lambda event, args: started.append(args) if event in events else None)
fit(layer, "poverty ~ college").predict(layer)
print(started, {"matplotlib", "sklearn", "distributed", "folium", "rasterio"} & set(sys.modules))
"""
    assert run_python(code).stdout == "[] set()\n"


@pytest.fixture(scope="module")
def client():
    fit(points())  # Compiled here first, so that the workers find the cache.
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        yield client


def tasks_run(client):
    return sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::DeprecationWarning")
class TestCluster:
    def test_results_equal_the_threaded_ones(self, client, monkeypatch):
        monkeypatch.setattr(dispatch, "_BLOCK_COST", 20_000)
        layer, new = clustered(400), points(300, seed=1)
        expected, before = fit(layer), tasks_run(client)
        with joblib.parallel_config(backend="dask"):
            result = fit(layer)
            predicted = result.predict(new)
        assert tasks_run(client) > before + 20
        assert result.errors == "spatial"
        assert result.search.equals(expected.search)
        assert result.to_geodataframe().equals(expected.to_geodataframe())
        assert predicted.equals(expected.predict(new))

    def test_the_command_line(self, client, tmp_path):
        points().to_parquet(tmp_path / "a.parquet")
        before, address = tasks_run(client), client.scheduler.address
        paths = [str(tmp_path / "a.parquet"), "-o", str(tmp_path / "b.parquet")]
        assert (
            main(["fit", *paths, "-f", FORMULA, "--bandwidth", "60", "--scheduler", address]) == 0
        )
        assert tasks_run(client) > before
        assert geogwen.read(tmp_path / "b.parquet")["fitted"].equals(
            fit(points(), bandwidth=60).fitted
        )

    def test_a_worker_killed_midway(self, client, tmp_path, monkeypatch):
        def die_once(marks, *arguments):
            from geogwen.engine.passes import fits as passes

            with marks.open("a") as file:
                file.write(".")
            if marks.stat().st_size >= 5 and not marks.with_suffix(".dead").exists():
                marks.with_suffix(".dead").touch()
                os._exit(1)
            return passes._fit_block(*arguments)

        layer, options = points(2000), {"bandwidth": 100, "local_linear": True}
        expected = fit(layer, **options)
        monkeypatch.setattr(dispatch, "_BLOCK_COST", 1000)
        monkeypatch.setattr(passes, "_fit_block", functools.partial(die_once, tmp_path / "marks"))
        with joblib.parallel_config(backend="dask"):
            result = fit(layer, **options)
        assert (tmp_path / "marks.dead").exists()
        assert result.to_geodataframe().equals(expected.to_geodataframe())
