"""Fits that release 0.4.0 stored keep their answers."""

import gzip
import json
import pickle

import pytest
import released_0_4 as released
from helpers import quietly
from released_0_3 import assert_repeats

import geogwen

RECORDED = json.loads(gzip.decompress(released.ANSWERS.read_bytes()))


@pytest.mark.parametrize("name", released.STORED)
def test_a_stored_fit_keeps_its_tables_and_predictions(name, tmp_path):
    result = geogwen.load(released.FOLDER / f"{name}.gwen")
    assert_repeats(result, RECORDED[name])
    result.save(tmp_path / "again.gwen")
    assert_repeats(geogwen.load(tmp_path / "again.gwen"), RECORDED[name])
    assert "Left-out error" in quietly(result.summary)


def test_a_pickle():
    assert_repeats(pickle.loads(gzip.decompress(released.PICKLES.read_bytes())), RECORDED["counts"])
