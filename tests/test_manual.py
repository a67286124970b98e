"""The manual's code, the examples and the benchmark scripts all run."""

import re
import runpy
import shlex
import sys
import warnings
from pathlib import Path

import nbformat
import pandas as pd
import pytest
from helpers import DEMO
from nbclient import NotebookClient

import geogwen
from geogwen.cli import main
from geogwen.engine import status

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch, counties):
    """The files that the manual speaks of."""
    monkeypatch.chdir(tmp_path)
    counties.to_file("counties.shp")
    counties[["fips", "geometry"]].to_file("shapes.gpkg")
    counties.drop(columns="geometry").to_csv("census.csv", index=False)
    counties[::20].to_file("places.gpkg")


def blocks(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE
    )


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_pages(page):
    names = {}
    for code in blocks(page, "python"):
        if "Client(" not in code:  # The cluster has tests of its own.
            exec(code, names)
    for line in "".join(blocks(page, "sh")).replace("\\\n", "").splitlines():
        if line.startswith("geogwen ") and "--scheduler" not in line:
            assert main(shlex.split(line, comments=True)[1:]) == 0
    for link in re.findall(r"\]\(([^)#]+)", page.read_text("utf-8")):
        assert link.startswith("http") or (page.parent / link).exists()


def test_every_status_is_in_the_manual():
    text = (ROOT / "docs" / "reference.md").read_text("utf-8")
    assert all(f"| {code} | {meaning} |" in text for code, meaning in status.MEANINGS.items())


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::ResourceWarning")
@pytest.mark.parametrize(
    "path", sorted((ROOT / "examples").glob("*.ipynb")), ids=lambda path: path.name
)
def test_notebooks(path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    book = NotebookClient(nbformat.read(path, 4), timeout=300).execute()
    drawing = [cell for cell in book.cells if cell.cell_type == "code" and ".plot(" in cell.source]
    assert drawing
    for cell in drawing:
        assert sum("image/png" in output.get("data", ()) for output in cell.outputs) == 1


def run(script, *arguments, monkeypatch):
    monkeypatch.setattr(sys, "argv", [script, *map(str, arguments)])
    monkeypatch.syspath_prepend((ROOT / script).parent)
    runpy.run_path(str(ROOT / script), run_name="__main__")


def test_the_shapefile_example(monkeypatch):
    run(
        "examples/shapefile_to_shapefile.py",
        "counties.shp",
        DEMO,
        "out.shp",
        monkeypatch=monkeypatch,
    )
    assert "b_metro" in geogwen.read("out.shp")


def test_the_poverty_example(shared, monkeypatch):
    run(
        "examples/poverty_1970.py",
        shared / "poverty" / "upper_midwest_1970.shp",
        monkeypatch=monkeypatch,
    )
    assert Path("poverty_1970_as_published.png").exists()


def test_the_panel_example(shared, monkeypatch):
    run(
        "examples/poverty_panel.py",
        shared / "poverty" / "upper_midwest_panel.gpkg",
        monkeypatch=monkeypatch,
    )
    assert Path("mining_in_the_sixties.png").exists()


# For each script, cells of its tables as (table, row, column, least, most). A quick run is small,
# so the ranges hold only what the study is there to show, such as that one fit beats another.
FINDINGS = {
    "selection_study": [
        ("selection_study", "defaults", "grid: x2-x5 selected", 0, 0.1),
        ("selection_study", "gwr", "grid: x2-x5 selected", 1, 1),
        ("selection_study", "defaults", "MSE", 0.001, 0.05),
    ],
    "criteria_study": [
        ("criteria_study_with_variation", "aicc", "beats OLS", 0.75, 1),
        ("criteria_study_with_variation", "OLS", "beats OLS", 0, 0),
    ],
    "curves_study": [
        ("curves", "a curve", "given a curve or a product", 1, 1),
        ("curves", "a straight line", "called local", 0, 0),
    ],
    "awkward_study": [
        ("awkward_responses", "clumped counts", "slope", 0.6, 1.4),
        ("awkward_responses", "amounts with zeros", "total", 0.8, 1.2),
    ],
    "binomial_study": [
        ("binomial_study", "defaults", "x2 correlation", 0.8, 1),
        ("binomial_study", "published bandwidth", "x2 correlation", 0.8, 1),
    ],
    "calibration": [
        # Three binomial errors, of 300 new rows and of the 900 that are fitted.
        ("calibration", "90% prediction intervals cover", "one bandwidth", 0.84, 0.96),
        ("calibration", "  the step", "one bandwidth", 1, 1),
    ],
    "guards": [
        ("guards", "nothing", "simulated error", 1, 1),
        ("guards", "the gradients' ridge", "simulated error", 1.01, 2),
    ],
    "multiscale": [
        ("multiscale_accuracy", "multiscale, defaults", "summed MSE", 0.001, 0.05),
        ("multiscale_accuracy", "multiscale gwr", "absent terms selected", 1, 1),
    ],
    "panels": [
        ("confounded_levels", "1.0", "gap to the within estimator", 0, 0.1),
        ("no_change", "panel", "x2 called changing", 0, 0.5),
    ],
    "real_layers": [("clustered", "moderate", "error: defaults", 0.01, 0.6)],
    "time_and_outliers": [
        ("over_time", "none", "pooled", 0.01, 0.5),
        ("outliers", "none", "spoilt", 2, 100),
        ("outliers", "none", "spoilt, robust", 0.5, 1.5),
    ],
}


@pytest.mark.parametrize("name", FINDINGS)
def test_benchmarks_in_quick_mode(name, monkeypatch):
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        run(f"benchmarks/{name}.py", "--quick", "--jobs=1", "--output=out", monkeypatch=monkeypatch)
    for table, row, column, least, most in FINDINGS[name]:
        value = pd.read_csv(f"out/{table}.csv", index_col=0).loc[row, column]
        assert least <= float(value) <= most, (table, row, column)
