"""The examples on every page run as they are written.

A page's `python` blocks run in order, in one namespace and an empty folder. So does each line of a `sh` block that
starts with `hpclr`.
"""

import re
import shlex
import textwrap
from pathlib import Path

import pytest
from mpi4py import MPI

from command_line import run_fixture  # noqa: F401

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
ON_SEVERAL_RANKS = "README.md", "examples.md", "gallery.md", "general.md", "python.md"
TUTORIALS = "tutorial.md", "tutorial-plate.md", "reaction-diffusion.md"  # these write the figures that they show


def examples(page):
    """Each Python block as code, and each command as its arguments. A traceback gives the line of the page."""
    text = page.read_text()
    for found in re.finditer(r"^ *```(\w*)\n(.*?)^ *```", text, re.DOTALL | re.MULTILINE):
        language, block = found[1], textwrap.dedent(found[2])
        if language == "python":
            yield "\n" * text.count("\n", 0, found.start(2)) + block
        elif language == "sh":
            lines = block.replace("\\\n", " ").splitlines()
            yield from (shlex.split(line, comments=True)[1:] for line in lines if line.startswith("hpclr "))


def figures(page):
    return [page.parent / name for name in re.findall(r"!\[[^]]*]\((.*?)\)", page.read_text())]


def case(page):
    marks = [pytest.mark.mpi, pytest.mark.slow_on_ranks] if page.name in ON_SEVERAL_RANKS else []
    return pytest.param(page, id=page.name, marks=marks)


def check_the_tutorials_costs(printed):
    costs = re.search(r"(\S+) closed, (\S+) predicted, (\S+) open", printed)
    closed, predicted, opened = map(float, costs.groups())
    assert closed == pytest.approx(predicted, rel=1e-2) and opened > 5 * closed


@pytest.mark.parametrize("page", [case(page) for page in PAGES if any(examples(page))])
def test_the_examples_run(page, run, shared_path):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    if MPI.COMM_WORLD.rank == 0:
        for path in list(shared_path.iterdir()):
            path.unlink()
    MPI.COMM_WORLD.Barrier()
    names, printed = {}, ""
    for example in examples(page):
        if isinstance(example, str):
            exec(compile(example, str(page), "exec"), names)
        else:
            printed += run("", *example).out
    pyplot.close("all")
    if page.name in TUTORIALS:
        assert figures(page) and [path.name for path in figures(page) if not Path(path.name).exists()] == []
    if page.name == "tutorial.md":
        check_the_tutorials_costs(printed)


def test_the_main_pages_have_examples():
    assert {page.name for page in PAGES if any(examples(page))} >= {*ON_SEVERAL_RANKS, *TUTORIALS}


def test_every_figure_exists():
    assert [path for page in PAGES for path in figures(page) if not path.exists()] == []
