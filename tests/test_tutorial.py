"""The tutorials and guides run as they are written, and write the figures that they show."""

import re
from pathlib import Path

import pytest

from command_line import run_fixture  # noqa: F401

DOCS = Path(__file__).parents[1] / "docs"


def printed_by(name, run, figure_count):
    pytest.importorskip("matplotlib")
    page, names, printed = (DOCS / name).read_text(), {}, ""
    for language, block in re.findall(r"```(python|sh)\n(.*?)```", page, re.DOTALL):
        if language == "python":
            exec(block, names)
        else:
            printed += "".join(run(line.removeprefix("hpclr ")).out for line in block.splitlines())
    figures = re.findall(r"\]\(figures/(.*?)\)", page)
    assert len(figures) == figure_count
    assert all(Path(name).exists() and (DOCS / "figures" / name).exists() for name in figures)
    return printed


def test_the_tutorial(run):
    costs = re.search(r"(\S+) closed, (\S+) predicted, (\S+) open", printed_by("tutorial.md", run, 4))
    closed, predicted, opened = map(float, costs.groups())
    assert closed == pytest.approx(predicted, rel=1e-2) and opened > 5 * closed


@pytest.mark.parametrize(
    ("name", "figures"),
    [("tutorial-plate.md", 2), ("small-models.md", 0), ("structures.md", 0), ("measurements.md", 0)],
)
def test_another_page(run, name, figures):
    printed_by(name, run, figures)
