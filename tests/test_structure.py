"""The shape of the package, and the examples in its documentation."""

import ast
import re
from pathlib import Path

import pytest

import hpclr

ROOT = Path(__file__).parents[1]
FLOORS = (
    "parallel",
    "small",
    "linalg",
    "solves",
    "equations exponential",
    "krylov storage",
    "methods",
    "routing simulation",
    "results",
    "verbs",
    "io models",
    "cli",
)
LEVELS = {package: level for level, floor in enumerate(FLOORS) for package in floor.split()}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            yield node.module
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


@pytest.mark.parametrize("package", LEVELS)
def test_imports_run_one_way(package):
    used = {
        name.split(".")[1]
        for path in (ROOT / "hpclr" / package).rglob("*.py")
        for name in imports(path)
        if name.startswith("hpclr.")
    }
    assert package in used
    assert [other for other in used - {package} if LEVELS.get(other, -1) >= LEVELS[package]] == []


@pytest.mark.parametrize("package", ["linalg", "equations", "verbs", "results", "cli"])
def test_objects_keep_out_of_each_others_private_members(package):
    found = [
        f"{path.name}: {ast.unparse(node)}"
        for path in (ROOT / "hpclr" / package).rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.Attribute)
        and re.match("_(?!_)", node.attr)
        and ast.unparse(node.value) not in ("self", "super()")
    ]
    assert found == []


def test_drivers_use_the_public_names_only():
    paths = list((ROOT / "drivers").rglob("*.py"))
    assert paths and [(path.name, name) for path in paths for name in imports(path) if name.startswith("hpclr.")] == []


def test_every_public_name_exists_and_is_documented():
    reference = (ROOT / "docs" / "python.md").read_text()
    for name in set(hpclr.__all__) - {"__version__"}:
        assert getattr(hpclr, name).__doc__ and f"`{name}" in reference, name


@pytest.mark.mpi
@pytest.mark.parametrize("page", ["README.md", "docs/examples.md"])
@pytest.mark.slow_on_ranks
def test_the_documented_examples_run(page, shared_path, monkeypatch):
    monkeypatch.chdir(shared_path)
    examples = re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)
    assert examples
    names = {}
    for example in examples:
        exec(example, names)
