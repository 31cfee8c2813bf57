"""Each lesson, as the notebook that a student gets, and with the solutions put in."""

import contextlib
import io
import re
import sys

import jupytext
import matplotlib.pyplot as plt
import pytest
from support import ROOT

LESSONS = sorted((ROOT / "docs/tutorial").glob("[0-9]*.md"))
SOLUTIONS = re.findall(
    r"^\*\*(\d+)\.\d\*\*.*?```python\n(.*?)```",
    (ROOT / "docs/tutorial/solutions.md").read_text("utf-8"),
    re.MULTILINE | re.DOTALL,
)


def code_cells(lesson):
    return [cell for cell in jupytext.read(lesson, fmt="md:myst").cells if cell.cell_type == "code"]


def printed_by(source, names):
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        exec(source, names)
    return printed.getvalue()


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.mark.parametrize("lesson", LESSONS, ids=lambda lesson: lesson.stem)
def test_a_lesson_runs_alone_and_its_checks_accept_the_solutions(lesson):
    solutions = [code for number, code in SOLUTIONS if int(number) == int(lesson.name[:2])]
    assert 2 <= len(solutions) <= 3
    cells, names = iter(code_cells(lesson)), {}
    for cell in cells:
        printed_by(cell.source, names)
        assert plt.get_fignums(), "the first cell draws the network"
        if "exercise" in cell.metadata.get("tags", ()):
            check = next(cells).source
            assert printed_by(check, names) == "no answer yet\n"
            assert printed_by(solutions.pop(0) + check, names) == "right\n", check
    assert not solutions


def test_the_slider_falls_back_on_a_still_figure(monkeypatch):
    monkeypatch.setitem(sys.modules, "ipywidgets", None)
    (slider,) = [cell for cell in code_cells(LESSONS[3]) if "interact" in cell.source]
    drawn = []
    exec(slider.source, {"draw": lambda: drawn.append(True)})
    assert drawn
