"""Views, lanes, and compiling them inside another program."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numba.core import codegen, config, event
from numpy.testing import assert_allclose

from geogwen.engine.compiling import compiled, entry, lanes
from geogwen.engine.elementary import exp, squared_arc


@entry
def elementary(values, out):
    for i in range(0, values.shape[1], 8):
        lanes.write(out, (0, i), exp(lanes.read(values, (0, i))))
        lanes.write(out, (1, i), squared_arc(lanes.read(values, (1, i))))


def test_elementary_functions():
    values = np.array([np.linspace(-40, 40, 4000), np.geomspace(1e-12, 3.99, 4000)])
    out = np.empty_like(values)
    elementary(values, out)
    assert_allclose(out[0], np.exp(values[0]), rtol=1e-13)
    assert_allclose(out[1], (2 * np.arcsin(np.sqrt(values[1]) / 2)) ** 2, rtol=1e-12)


SCRIPT = """
import numpy as np
from geogwen.engine.compiling import entry, lanes
from geogwen.engine.neighbors import tree
from geogwen.engine.passes.windows import kth_radii

places = tree.group(np.arange(300.0)[:, None] * [1, 0, 0])
print(np.median(kth_radii(tree.build(places, 0), places.points, 21)).round(3))
try:
    entry(lambda values: lanes.total(lanes.read(values, 1)))(np.ones(8))
except IndexError:
    print("checked")
"""


def python(*arguments, **settings):
    command = [sys.executable, *arguments]
    return subprocess.run(command, env=os.environ | settings, capture_output=True, text=True)


def test_bounds_can_be_checked(tmp_path):
    done = python("-c", SCRIPT, NUMBA_BOUNDSCHECK="1", NUMBA_CACHE_DIR=str(tmp_path))
    assert done.stdout.split() == ["10.0", "checked"], done.stderr


def test_the_switch_that_turns_the_compiler_off_is_named(counties, tmp_path):
    counties[:20].to_file(tmp_path / "places.gpkg")
    model = Path(__file__).parents[1] / "saved" / "release_0.3.0" / "default.gwen"
    arguments = ["predict", model, tmp_path / "places.gpkg", "-o", tmp_path / "a.gpkg"]
    done = python("-m", "geogwen", *arguments, NUMBA_DISABLE_JIT="1")
    assert done.returncode == 2
    assert "NUMBA_DISABLE_JIT turns" in done.stderr
    assert "damaged" not in done.stderr


@pytest.fixture
def handler(tmp_path, monkeypatch):
    """Python's own answer to Ctrl-C, and an empty cache."""
    monkeypatch.setattr(config, "CACHE_DIR", str(tmp_path))
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    assert signal.signal(signal.SIGINT, previous) is signal.default_int_handler


def test_ctrl_c_inside_llvms_callback_is_not_lost(handler, monkeypatch):
    def pressing(library, value):
        library.__dict__["_compiled"] = value
        if value:  # numba sets this in the callback that receives the machine code.
            signal.raise_signal(signal.SIGINT)

    total = entry(lambda values: values[0] + values[1])
    with monkeypatch.context() as patch:
        spy = property(lambda library: library.__dict__["_compiled"], pressing)
        patch.setattr(codegen.JITCodeLibrary, "_compiled", spy, raising=False)
        with pytest.raises(KeyboardInterrupt):
            total(np.array([1.0, 2]))
    assert total(np.array([1.0, 2])) == 3


def test_ctrl_c_does_not_wait_for_the_whole_compilation(handler):
    class Pressing(event.RecordingListener):
        def on_start(self, started):
            if started.data["dispatcher"] is double:
                signal.raise_signal(signal.SIGINT)

    double = compiled(lambda value: 2 * value)
    first = entry(lambda values: double(values[0]))
    with event.install_listener("numba:compile", Pressing()), pytest.raises(KeyboardInterrupt):
        first(np.array([4.0]))
    assert not double.signatures
    assert first(np.array([4.0])) == 8
