"""The tutorial runs as it is written, and writes the figures that it shows."""

import re
from pathlib import Path

import pytest

from command_line import run_fixture  # noqa: F401

DOCS = Path(__file__).parents[1] / "docs"


def test_the_tutorial(run):
    pytest.importorskip("matplotlib")
    page, names, printed = (DOCS / "tutorial.md").read_text(), {}, ""
    for language, block in re.findall(r"```(python|sh)\n(.*?)```", page, re.DOTALL):
        if language == "python":
            exec(block, names)
        else:
            printed += "".join(run(line.removeprefix("hpclr ")).out for line in block.splitlines())
    closed, predicted, opened = map(float, re.search(r"(\S+) closed, (\S+) predicted, (\S+) open", printed).groups())
    assert closed == pytest.approx(predicted, rel=1e-2) and opened > 5 * closed
    figures = re.findall(r"\]\(figures/(.*?)\)", page)
    assert len(figures) == 3 and all(Path(name).exists() and (DOCS / "figures" / name).exists() for name in figures)
