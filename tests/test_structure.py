"""The shape of the package."""

import ast
import graphlib
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
FLOORS = (
    "parallel",
    "small",
    "accuracy",
    "linalg",
    "solves units",
    "equations exponential",
    "krylov storage",
    "verification",
    "methods",
    "routing simulation",
    "results",
    "verbs",
    "io models",
    "cli",
)
LEVELS = {package: level for level, floor in enumerate(FLOORS) for package in floor.split()}


def files(package):
    return [*(ROOT / "hpclr" / package).rglob("*.py"), *(ROOT / "hpclr").glob(f"{package}.py")]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            yield node.module
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


@pytest.mark.parametrize("package", LEVELS)
def test_imports_run_one_way(package):
    used = {name.split(".")[1] for path in files(package) for name in imports(path) if name.startswith("hpclr.")}
    assert files(package)
    assert [other for other in used - {package} if LEVELS.get(other, -1) >= LEVELS[package]] == []


def test_no_modules_import_each_other_in_a_circle():
    modules = {".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in (ROOT / "hpclr").rglob("*.py")}
    order = graphlib.TopologicalSorter({name: set(imports(path)) & set(modules) for name, path in modules.items()})
    assert len(list(order.static_order())) == len(modules) > 100


def test_no_class_of_the_engine_inherits_from_two_or_from_one_with_state():
    parents = {
        ", ".join(map(ast.unparse, node.bases))
        for path in files("methods/projection")
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.ClassDef)
    }
    assert parents == {"", "NamedTuple", "Protocol", "Growth", "Model", "Method", "WholeHorizonRun"}


@pytest.mark.parametrize(
    "package", ["methods/projection", "routing", "verification", "linalg", "equations", "verbs", "results", "cli"]
)
def test_objects_keep_out_of_each_others_private_members(package):
    found = [
        f"{path.name}: {ast.unparse(node)}"
        for path in (ROOT / "hpclr" / package).rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.Attribute)
        and re.match("_(?!_|replace$)", node.attr)
        and ast.unparse(node.value) not in ("self", "super()")
    ]
    assert found == []


def test_drivers_use_the_public_names_only():
    paths = list((ROOT / "drivers").rglob("*.py"))
    assert paths and [(path.name, name) for path in paths for name in imports(path) if name.startswith("hpclr.")] == []
