"""Views, lanes, and the two ways of compiling them."""

import os
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

from geogwen.engine.compiling import entry, lanes
from geogwen.engine.elementary import exp, squared_arc
from geogwen.engine.local import linalg


@entry
def elementary(values, out):
    for i in range(0, values.shape[1], 8):
        lanes.write(out, (0, i), exp(lanes.read(values, (0, i))))
        lanes.write(out, (1, i), squared_arc(lanes.read(values, (1, i))))


@entry
def sweep(matrix, size, k):
    linalg.sweep(matrix, size, k)


def test_elementary_functions():
    values = np.array([np.linspace(-40, 40, 4000), np.geomspace(1e-12, 3.99, 4000)])
    out = np.empty_like(values)
    elementary(values, out)
    assert_allclose(out[0], np.exp(values[0]), rtol=1e-13)
    assert_allclose(out[1], (2 * np.arcsin(np.sqrt(values[1]) / 2)) ** 2, rtol=1e-12)


def test_sweeps_invert_and_undo():
    x, matrix = np.random.default_rng(0).normal(size=(40, 11)), np.zeros((16, 16))
    gram = matrix[:11, :11] = x.T @ x
    for k in (9, 2, 5, 0, 2):
        sweep(matrix, 11, k)
    inside = np.ix_([0, 5, 9], [0, 5, 9])
    assert_allclose(matrix[inside], -np.linalg.inv(gram[inside]))
    assert matrix[2, 2] == pytest.approx(np.linalg.lstsq(x[:, [0, 5, 9]], x[:, 2])[1][0])


SCRIPT = """
import sys, numba, numpy as np
if sys.argv[1] == "untried":
    numba.version_info = numba.version_info._replace(short=(99, 0))
from geogwen.engine.compiling import entry, lanes, pipeline
from geogwen.engine.neighbors import tree
from geogwen.engine.passes.wide import kth_radii

assert pipeline.TRIED is False or sys.argv[1] == "usual"
places = tree.group(np.arange(300.0)[:, None] * [1, 0, 0])
print(np.median(kth_radii(tree.build(places, 0), places.points, 21)).round(3))
try:
    entry(lambda values: lanes.total(lanes.read(values, 1)))(np.ones(8))
except IndexError:
    print("checked")
"""


@pytest.mark.parametrize("way", ["usual", "untried"])
def test_either_way_compiles_and_can_check_bounds(way, tmp_path):
    settings = os.environ | {"NUMBA_BOUNDSCHECK": "1", "NUMBA_CACHE_DIR": str(tmp_path)}
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT, way], env=settings, capture_output=True, text=True
    )
    assert done.stdout.split() == ["10.0", "checked"], done.stderr
