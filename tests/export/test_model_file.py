import datetime
import decimal
import io
import json
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import fit, points, quietly
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import geogwen
from geogwen import InputError

SAVED = Path(__file__).parents[1] / "saved"


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"family": "poisson", "bandwidth": "300 m"},
        {"multiscale": True},
        {"constant": "x2"},
        {"family": "binomial", "errors": "spatial"},
    ],
    ids=str,
)
def test_a_saved_model_comes_back_whole(options, tmp_path):
    layer = (
        points(family=options.get("family", "gaussian")).set_crs(3857).assign(kind=["a", "b"] * 100)
    )
    layer.loc[5, "y"] = np.nan
    result = quietly(fit, layer, "y ~ x1 + x2 + exp(x3) + kind", **options)
    result.save(tmp_path / "a.gwen")
    loaded, new = geogwen.load(tmp_path / "a.gwen"), layer.set_geometry(layer.translate(9, 9))
    assert_frame_equal(loaded.to_geodataframe(), result.to_geodataframe())
    assert_frame_equal(loaded.predict(new), result.predict(new))
    assert_frame_equal(loaded.search, result.search)
    assert loaded.summary() == result.summary()
    with pytest.raises(InputError, match="overwrite=True"):
        result.save(tmp_path / "a.gwen")


def test_any_column_and_index_survives(tmp_path):
    layer = points(40).rename_geometry("shape")
    layer = layer.assign(
        text=["é", None] * 20,
        whole=pd.array([2**60 + 1, None] * 20, dtype="Int64"),
        ordered=pd.Categorical(["b", None] * 20, ["b", "a"], ordered=True),
        binned=pd.cut(layer["x1"], 3),
        time=pd.date_range("2020-03-01", periods=40, tz="Europe/Oslo"),
        year=pd.period_range("1990", periods=40, freq="Y"),
        mixed=[
            datetime.date(2020, 1, 1),
            decimal.Decimal("1.10"),
            b"\0",
            (1, [2], {"$array": ["x"]}),
        ]
        * 10,
        outline=layer.buffer(1).set_crs(3857),
    ).set_axis(pd.MultiIndex.from_product([["a", "a"], range(20)], names=["key", None]))
    layer[7] = True
    result = fit(layer, bandwidth=30)
    result.save(tmp_path / "a.gwen")
    assert_frame_equal(
        geogwen.load(tmp_path / "a.gwen").to_geodataframe(), result.to_geodataframe()
    )
    with pytest.raises(InputError, match="'odd' holds object"):
        fit(layer.assign(odd=object()), bandwidth=30).save(tmp_path / "b.gwen")


@pytest.mark.parametrize("name", ["single", "multiscale"])
def test_version_1_files_still_open(name):
    """These files were written by format version 1. Never write them again."""
    result = geogwen.load(SAVED / f"version1_{name}.gwen")
    table = result.to_geodataframe()
    expected = json.loads((SAVED / "version1.json").read_text())[name]
    assert_allclose(table["fitted"], expected)
    assert_allclose(
        result.predict(table.iloc[:, : table.columns.get_loc("b_const")])["fitted"], expected
    )
    assert "logit(poverty)" in result.summary()


@pytest.mark.parametrize("name", ["spatial", "counts", "multiscale"])
def test_version_2_files_still_open(name):
    """These files were written by format version 2. Never write them again."""
    result = geogwen.load(SAVED / f"version2_{name}.gwen")
    layer = result.to_geodataframe().loc[:, :"geometry"]
    expected = json.loads((SAVED / "version2.json").read_text())[name]
    assert_allclose(
        result.predict(layer.set_geometry(layer.translate(0.1, 0.1)))["fitted"], expected
    )
    assert_allclose(result.predict(layer)["fitted"], result.fitted)


@pytest.mark.parametrize("name", ["panel", "events", "robust"])
def test_version_3_files_still_open(name):
    """These files were written by format version 3. Never write them again."""
    result = geogwen.load(SAVED / f"version3_{name}.gwen")
    layer = result.to_geodataframe().loc[:, :"b_const"].iloc[:, :-1]
    moved = layer.set_geometry(layer.translate(5, 5))
    assert_allclose(
        result.predict(moved)["fitted"], json.loads((SAVED / "version3.json").read_text())[name]
    )
    assert_allclose(result.predict(layer)["fitted"], result.fitted)


@pytest.mark.parametrize(
    ("version", "name"),
    [
        (4, "default"),
        (4, "multiscale"),
        (4, "panel"),
        (5, "amounts"),
        (5, "shares"),
        (5, "plain"),
        (6, "curves"),
        (6, "panel"),
        (6, "barriers"),
    ],
)
def test_files_with_verdicts_still_open(version, name):
    """These files were written by those format versions. Never write them again."""
    result = geogwen.load(SAVED / f"version{version}_{name}.gwen")
    layer = result.to_geodataframe().loc[:, :"b_const"].iloc[:, :-1]
    expected = json.loads((SAVED / f"version{version}.json").read_text())[name]
    moved = layer.set_geometry(layer.translate(5, 5))
    assert_allclose(result.predict(moved)["fitted"], expected["fitted"])
    assert_allclose(result.predict(layer)["fitted"], result.fitted)
    assert result.structure()["verdict"].tolist() == expected["verdicts"]


def edited(folder, change, name="version1_single"):
    """Return a copy of a model file whose header and members `change` has edited."""
    with zipfile.ZipFile(SAVED / f"{name}.gwen") as source:
        members = {name: source.read(name) for name in source.namelist()}
    header = json.loads(members["model.json"])
    change(header, members)
    with zipfile.ZipFile(folder / "a.gwen", "w") as target:
        for name, content in (members | {"model.json": json.dumps(header)}).items():
            target.writestr(name, content)
    return folder / "a.gwen"


class MakesAFile:
    def __reduce__(self):
        return open, ("made", "w")


def pickled(header, members):
    stream = io.BytesIO()
    np.save(stream, np.array([MakesAFile()]))
    members["arrays/0.npy"] = stream.getvalue()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda header, _: header.update(version=99), "newer geogwen.*Upgrade"),
        (lambda header, _: header["terms"].update(formula="y ~ open('made', 'w')"), "cannot call"),
        (pickled, "damaged"),
        (lambda header, _: header["surface"].update(bandwidth=10**6), "damaged"),
        (lambda header, _: header["data"].update(x=header["data"]["y"]), "damaged"),
        (lambda header, _: header.pop("tables"), "damaged"),
    ],
)
def test_an_edited_file_is_refused_and_runs_nothing(change, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match=message):
        geogwen.load(edited(tmp_path, change))
    assert not (tmp_path / "made").exists()


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("default", lambda header, _: header["model"].update(priors=[])),
        ("default", lambda header, _: header["model"]["priors"][0].__setitem__(2, -1.0)),
        ("default", lambda header, _: header.update(verdicts=None)),
        ("default", lambda header, _: header["verdicts"].update(effect=header["data"]["y"])),
        ("multiscale", lambda header, _: header["surface"]["blocks"][0].update(terms=[7])),
        ("multiscale", lambda header, _: header["surface"]["blocks"][0].update(bandwidth=1e6)),
        ("panel", lambda header, _: header["surface"]["means"].update(terms=[9])),
        ("panel", lambda header, _: header["surface"].update(columns=header["data"]["x"])),
    ],
)
def test_verdicts_and_surfaces_that_disagree_are_refused(name, change, tmp_path):
    with pytest.raises(InputError, match="damaged"):
        geogwen.load(edited(tmp_path, change, f"version4_{name}"))


@pytest.mark.parametrize(
    "change", [{"power": 2.5}, {"dispersion": 0}, {"balance": float("nan")}, {"shape": 1}], ids=str
)
def test_a_family_with_impossible_parameters_is_refused(change, tmp_path):
    def edit(header, members):
        header["model"]["parameters"] |= change

    with pytest.raises(InputError, match="damaged"):
        geogwen.load(edited(tmp_path, edit, "version5_amounts"))


def test_a_truncated_file_is_refused(tmp_path):
    whole = (SAVED / "version1_single.gwen").read_bytes()
    for size in (0, 100, len(whole) // 2, len(whole) - 10):
        (tmp_path / "a.gwen").write_bytes(whole[:size])
        with pytest.raises(InputError, match="cut short"):
            geogwen.load(tmp_path / "a.gwen")
