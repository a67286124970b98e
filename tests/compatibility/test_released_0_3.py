"""Fits that release 0.3.0 stored keep their answers, and so do its calls with fixed numbers."""

import gzip
import json
import pickle

import pytest
import released_0_3 as released
from helpers import quietly
from numpy.testing import assert_allclose
from released_0_3 import assert_repeats

import geogwen

RECORDED = json.loads(gzip.decompress(released.ANSWERS.read_bytes()))


@pytest.mark.parametrize("name", released.STORED)
def test_a_stored_fit_keeps_its_tables_and_predictions(name, tmp_path):
    result = geogwen.load(released.stored_file(name))
    assert_repeats(result, RECORDED[name])
    result.save(tmp_path / "again.gwen")
    assert_repeats(geogwen.load(tmp_path / "again.gwen"), RECORDED[name])
    assert list(quietly(result.structure).index) == ["x1", "x2", "x3"]


@pytest.mark.parametrize("name", released.FIXED)
def test_fixed_numbers_are_the_same(name):
    assert_repeats(quietly(released.call, name), RECORDED[name])


def test_pickles():
    kept = pickle.loads(gzip.decompress(released.PICKLES.read_bytes()))
    assert_repeats(kept["default"], RECORDED["default"])
    assert_repeats(kept["panel"], RECORDED["panel"])
    assert_allclose(kept["estimator"].predict(released.features()[0]), RECORDED["estimator"])
