"""The bundled data, the generators, and the direction of imports."""

import ast
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import geogwen
from geogwen import simulate
from geogwen.engine import compiling, defaults


def test_the_citation_is_of_this_version():
    text = (Path(__file__).parents[1] / "CITATION.cff").read_text("utf-8")
    assert f"\nversion: {geogwen.__version__}\n" in text


def test_midwest(counties):
    assert counties["state"].value_counts().to_dict() == {
        "IL": 102,
        "IN": 92,
        "OH": 88,
        "MI": 83,
        "WI": 72,
    }
    assert counties.is_valid.all()
    assert counties.set_index("fips").loc["17031", "population"] == 5_105_067
    assert_allclose(counties["poor"] / counties["assessed"], counties["poverty"], atol=1e-6)


@pytest.mark.parametrize(
    "draw", [simulate.selection_study, simulate.binomial_study, simulate.criteria_study]
)
def test_generators_are_seeded(draw):
    assert draw(seed=1).equals(draw(seed=1))
    assert not draw(seed=1).equals(draw(seed=2))


def test_generators_follow_the_studies():
    layer = simulate.selection_study("parabola", correlation=0.5, seed=0)
    assert layer["true_x1"][30 * 14 + 14] == pytest.approx(0.535)
    assert layer["x1"].corr(layer["x4"]) == pytest.approx(0.5, abs=0.07)
    assert layer.eval("y - true_x1 * x1").var() == pytest.approx(0.25, rel=0.15)
    field = simulate.selection_study(spatial_covariates=True, seed=0)["x2"]
    assert field.corr(field.shift(30)) == pytest.approx(np.exp(-10 / 29), abs=0.1)
    layer = simulate.binomial_study(seed=0)
    assert layer["trials"].mean() == pytest.approx(400, abs=2)
    assert layer.eval("y / trials - 1 / (1 + exp(-true_x1 * x1 - true_x2 * x2))").std() < 0.025
    layer = simulate.criteria_study(2000, noise_sd=4, variation=(0.3, 0), seed=0)
    assert_allclose(layer["true_x1"], 1 + 0.3 * (layer.geometry.y - 5))
    assert layer.eval("y - true_x1 * x1 - x2").std() == pytest.approx(4, rel=0.05)


def imports():
    """Return what each module imports, also inside its functions."""
    root, found = Path(geogwen.__file__).parent, {}
    for path in root.rglob("*.py"):
        names = found[".".join(path.relative_to(root.parent).with_suffix("").parts)] = set()
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom):
                names |= {node.module, *(f"{node.module}.{alias.name}" for alias in node.names)}
            elif isinstance(node, ast.Import):
                names |= {alias.name for alias in node.names}
    return found


# From the top down. The front doors are everything else at the top of the package.
LAYERS = ["show", "export", "inference", "fitting", "files", "prepare", "geo"]
LAYERS += [
    "engine.surfaces",
    "engine.noise",
    "engine.whole_map",
    "engine.passes",
    "engine.local",
    "engine.neighbors",
    "engine",
    "errors",
    "advice",
]


def depth(module):
    inside = (f"{module}.".startswith(f"geogwen.{layer}.") for layer in LAYERS)
    return next((number for number, found in enumerate(inside) if found), -1)


def test_each_folder_imports_only_from_those_below_it():
    graph = imports()
    upward = [
        (module, name)
        for module, names in graph.items()
        for name in names
        if (name in graph or f"{name}.__init__" in graph) and name != "geogwen"
        if depth(name) < depth(module)
    ]
    assert not upward


def sources():
    root = Path(geogwen.__file__).parent
    return {
        path.relative_to(root).as_posix(): path.read_text("utf-8") for path in root.rglob("*.py")
    }


def test_only_the_code_that_builds_a_surface_knows_its_kind():
    kinds = set(re.findall(r"^class (\w+Surface)\b", "\n".join(sources().values()), re.M))
    assert len(kinds) >= 6
    naming = {
        name
        for name, text in sources().items()
        if not name.startswith("engine/surfaces/") and kinds & set(re.findall(r"\w+", text))
    }
    builders = {"fitting/scales.py", "fitting/over_time.py", "inference/rivals.py"}
    assert naming == builders | {"inference/rough.py"}  # That builds its own through `remodelled`.


def test_the_name_of_the_tuning_is_translated_once():
    asking = {name for name, text in sources().items() if re.search(r"tuning\S* [=!]= ", text)}
    checks = {"prepare/options.py", "prepare/combinations.py", "export/migrations.py"}
    assert asking - checks == {"engine/local/plan.py"}


def test_each_default_is_used_and_has_its_reason():
    found = sources()
    lines, used = found.pop("engine/defaults.py").splitlines(), " ".join(found.values())
    assert set(re.findall(r"defaults\.([A-Z]\w+)", used)) == set(
        filter(str.isupper, vars(defaults))
    )
    for paragraph in "\n".join(lines).split("\n\n"):
        assert "#" in paragraph.splitlines()[0] or not re.search("^[A-Z_, ]+ = ", paragraph, re.M)


def test_the_guides_name_files_and_functions_that_exist():
    root, found = Path(__file__).parents[1], sources()
    text = (root / "docs/architecture.md").read_text("utf-8") + (
        root / "CONTRIBUTING.md"
    ).read_text("utf-8")
    files = [*found, *(path.relative_to(root).as_posix() for path in root.glob("[tb]*/**/*.py"))]
    for name in re.findall(r"`([\w/]+\.py)`", text):
        assert any(f"/{file}".endswith(f"/{name}") for file in files), name
    steps = re.findall(r"^\|[^|]*\| `([\w.]+)` \| `([\w/]+\.py)` \|", text, re.M)
    assert len(steps) > 15
    for function, name in steps:
        (source,) = (code for file, code in found.items() if f"/{file}".endswith(f"/{name}"))
        assert f"def {function.split('.')[-1]}(" in source, function


def test_the_cache_name_covers_all_that_compiled_code_imports(tmp_path):
    graph, engine = (
        imports(),
        Path(shutil.copytree(Path(compiling.__file__).parents[1], tmp_path / "e")),
    )
    compiled = [module for module, names in graph.items() if compiling.__name__ in names]
    needed = {*compiled, *(name for module in compiled for name in graph[module] if name in graph)}
    needed |= {module for module in graph if module.startswith(compiling.__name__)}
    assert "geogwen.engine.status" in needed
    for module in needed:
        before = compiling._digest(engine)
        with engine.joinpath(*module.split(".")[2:]).with_suffix(".py").open("a") as file:
            file.write("#")
        assert compiling._digest(engine) != before, module


def test_imports_run_one_way():
    graph = imports()
    for module, names in graph.items():
        if module.startswith("geogwen.engine"):
            assert not {name.split(".")[0] for name in names} & {
                "pandas",
                "geopandas",
                "matplotlib",
            }
            assert all(name.startswith("geogwen.engine") for name in names if "geogwen" in name)
    while leaves := [module for module, names in graph.items() if not names & set(graph)]:
        graph = {module: names for module, names in graph.items() if module not in leaves}
    assert not graph


def test_only_standard_multiscale_counts_use_the_pilot_of_an_earlier_release():
    users = {name for name, text in sources().items() if "standard_pilot" in text}
    assert users == {"engine/surfaces/multiscale/standard_counts.py"}
    assert (
        "    from geogwen.engine.surfaces.multiscale.standard_counts"
        in sources()["fitting/scales.py"]
    )
