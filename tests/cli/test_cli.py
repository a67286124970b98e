import inspect
import re
import subprocess
import sys

import pandas as pd
import pytest
from helpers import DEMO
from numpy.testing import assert_allclose

import geogwen
from geogwen.cli import commands, main


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch, counties):
    monkeypatch.chdir(tmp_path)
    counties.to_file("counties.shp")


def test_the_demo_runs_twice(tmp_path, capsys):
    assert (main(["demo"]), main(["demo"])) == (0, 0)
    said = capsys.readouterr().out
    assert "Left-out error" in said
    assert re.search(r"child_pov +regional .*\ncollege +varying .*\nlog_population +constant", said)
    for name in ("geogwen_demo", "geogwen_demo_2"):
        assert len(geogwen.read(tmp_path / name / "poverty.shp")) == 437
        assert (tmp_path / name / "poverty.png").stat().st_size > 50_000


def test_fit_predict_and_map(midwest, tmp_path, capsys):
    outputs = "-o out.shp --map a.png --report a.html --save a.gwen --structure"
    assert main(["fit", "counties.shp", "--formula", DEMO, *outputs.split()]) == 0
    assert "hs_grad has an effect" in capsys.readouterr().out
    for command in (
        "predict a.gwen counties.shp -o new.gpkg --interval 0.9",
        "map a.gwen -o b.png --significant",
        "map out.shp -o c.svg --terms log_density",
    ):
        assert main(command.split()) == 0
    for name in ("out.shp", "new.gpkg"):
        assert_allclose(geogwen.read(name)["fitted"], midwest.fitted)
    assert "upper" in geogwen.read("new.gpkg")
    assert all(
        (tmp_path / name).stat().st_size > 10_000 for name in ("a.png", "a.html", "b.png", "c.svg")
    )


def test_labels_regions_and_effects(counties, tmp_path, capsys):
    command = [
        "fit",
        "counties.shp",
        "-f",
        commands.DEMO_FORMULA.replace("log(population)", "log(density)"),
    ]
    outputs = (
        "--report a.html --regions state --map a.svg --save a.gwen -o a.gpkg --effects density=10%"
    )
    assert main([*command, *outputs.split(), "--labels", "density=People = a lot"]) == 0
    assert repr(geogwen.load("a.gwen").effects({"density": "10%"})) in capsys.readouterr().out
    assert "Effects by state" in (tmp_path / "a.html").read_text("utf-8")
    for flags in (
        "a.gwen -o b.svg --terms dominant --labels density=People",
        "a.gpkg -o c.svg --labels log_density=People",
    ):
        assert main(["map", *flags.split()]) == 0
    assert all("People" in (tmp_path / f"{name}.svg").read_text("utf-8") for name in "abc")
    assert main([*command, "--effects", "densty=1"]) == 2
    assert "--effects names 'densty'" in capsys.readouterr().err


def test_flags_reach_the_fit(counties):
    table = pd.DataFrame(counties[["fips", "poor", "assessed", "college"]])
    table.loc[0, "poor"] = -9999
    table.to_csv("table.csv", sep=";", decimal=",", index=False)
    counties[["fips", "geometry"]].to_file("shapes.gpkg")
    flags = (
        "fit shapes.gpkg --join table.csv --on FIPS --na -9999 --y poor --x college -o out.gpkg "
        "--family binomial --trials assessed --dispersion local --bandwidth 200km 300km "
        "--local-linear false --method gwal --kernel tricube --location interior --n-jobs 1"
    )
    assert main(flags.split()) == 0
    options = {"family": "binomial", "trials": "assessed", "dispersion": "local", "method": "gwal"}
    expected = geogwen.fit(
        counties.assign(poor=counties["poor"].mask(counties.index == 0)),
        "poor ~ college",
        bandwidth=["200 km", "300 km"],
        local_linear=False,
        kernel="tricube",
        location="interior",
        **options,
    )
    assert_allclose(geogwen.read("out.gpkg")["fitted"], expected.fitted)


def test_a_table_of_coordinates_is_fitted_and_predicted(counties):
    centres = counties.representative_point()
    counties.assign(e=centres.x, n=centres.y).drop(columns="geometry").to_csv("a.csv", index=False)
    flags = (
        "fit a.csv --y poverty --x college --location e n --crs EPSG:4269 --save a.gwen -o a.gpkg"
    )
    assert main(flags.split()) == 0
    for extra in ("", "--na -1", "--location e,n --crs EPSG:4269"):
        assert main(f"predict a.gwen a.csv -o b.gpkg --overwrite {extra}".split()) == 0
        assert_allclose(geogwen.read("b.gpkg")["fitted"], geogwen.read("a.gpkg")["fitted"])


def test_every_option_has_a_flag(capsys):
    with pytest.raises(SystemExit):
        main(["fit", "--help"])
    # Only where a flag is defined: the help of one may name another, or begin like it.
    flags = re.findall(r"^  (?:-\w[^,\n]*, )?(--[\w-]+)", capsys.readouterr().out, re.MULTILINE)
    for function in (geogwen.fit, geogwen.read):
        for name in list(inspect.signature(function).parameters)[1:]:
            assert f"--{name.replace('_', '-')}" in flags


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("counties.shp -o counties.shp", "exists"),
        ("counties.shp -o no/out.shp", "does not exist"),
        ("counties.shp --map a.doc", "must end in"),
        ("counties.shp -o a.gpkg --save a.gpkg", "same name"),
        ("wide.gpkg -o out.shp", "a shapefile holds 255"),
        ("counties.shp --regions state", "goes with a report"),
        ("counties.shp --report a.html --regions stat", "Did you mean 'state'"),
        ("counties.shp --map a.png --labels metr=City", "Did you mean 'metro'"),
        ("counties.shp --effects metro", "as income=10000"),
        ("county.shp", "Did you mean 'counties.shp'"),
    ],
)
def test_bad_input_exits_with_2_before_any_fitting(flags, message, counties, capsys, monkeypatch):
    counties.join(pd.DataFrame(0, counties.index, [f"c{i}" for i in range(225)])).to_file(
        "wide.gpkg"
    )
    monkeypatch.setattr(commands, "fit", None)
    assert main(["fit", *flags.split(), "-f", DEMO]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "geogwen", "fit", "--help"]
    run = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "geogwen.cli" in run.stderr
    assert "numpy" not in run.stderr


def test_a_missing_extra_is_named(capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert main(["fit", "counties.shp", "-f", DEMO, "--scheduler", "127.0.0.1:1"]) == 2
    assert "geogwen[dask]" in capsys.readouterr().err
