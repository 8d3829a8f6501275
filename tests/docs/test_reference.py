"""Each public name has a docstring that is complete, and an example that is true."""

import doctest
import inspect
import re
import runpy
from pathlib import Path

import numpy as np
import pytest

import hpclr

DOCS = Path(__file__).parents[2] / "docs"
REFERENCE = runpy.run_path(str(DOCS / "extensions" / "reference.py"))
NAMES, RETURNED, members = (REFERENCE[name] for name in ("NAMES", "RETURNED", "members"))


def sections(value):
    """A docstring's parts by their headings. The opening part has the heading ""."""
    parts = ["", *re.split(r"^(\w+)\n-+\n", inspect.getdoc(value), flags=re.MULTILINE)]
    return dict(zip(parts[::2], parts[1::2], strict=True))


def described_parameters(value):
    """The names under "Parameters" that have a description."""
    entries = re.findall(r"^(\w[\w, ]*?)(?: : .*)?\n {4}\S", sections(value).get("Parameters", ""), re.MULTILINE)
    return sorted(name for entry in entries for name in entry.split(", "))


def parameters(value):
    return sorted(set(inspect.signature(value).parameters) - {"self"})


@pytest.mark.parametrize("name", NAMES)
def test_a_name_has_its_purpose_parameters_and_result(name):
    public = getattr(hpclr, name)
    assert public.__doc__ and not public.__doc__.startswith("Collective")
    assert described_parameters(public) == ([] if name in RETURNED else parameters(public))
    assert inspect.isclass(public) or "Returns" in sections(public)


@pytest.mark.parametrize("name", [name for name in NAMES if members(name)])
def test_the_methods_explain_their_parameters(name):
    for key, method in members(name).items():
        if inspect.isroutine(method):
            mentioned = sorted(each for each in parameters(method) if f"`{each}`" in method.__doc__)
            assert (described_parameters(method) or mentioned) == parameters(method), key


@pytest.mark.parametrize("name", NAMES)
def test_the_examples_are_true(name, shared_path, monkeypatch):
    monkeypatch.chdir(shared_path)
    public, runner = getattr(hpclr, name), doctest.DocTestRunner()
    assert ">>> " in sections(public)["Examples"]
    for value in (public, *members(name).values()):
        runner.run(doctest.DocTestParser().get_doctest(value.__doc__, {"hpclr": hpclr, "np": np}, name, None, None))
    assert runner.failures == 0


def test_the_overview_lists_every_name():
    rows = "".join(line for line in (DOCS / "python.md").read_text().splitlines() if line.startswith("|"))
    assert [name for name in NAMES if f"`{name}`" not in rows] == []
