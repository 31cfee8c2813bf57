"""Writes assumptions.md from the comments in cvxgsp/assumptions.py."""

from pathlib import Path

DOCS = Path(__file__).parent
INTRODUCTION = """# Assumptions

These are the numbers in cvxgsp that change answers, with what each means and where its value came
from. "Judged" marks a value that no measurement chose. They stand together in
`cvxgsp/assumptions.py`, from which this page is made. They are not settings, and a later release
may change them. The tolerances, which only trade time for digits, are in `cvxgsp/tolerances.py`.
"""


def page():
    lines, meaning = [INTRODUCTION.rstrip()], []
    source = (DOCS.parent / "cvxgsp/assumptions.py").read_text("utf-8")
    for line in source.split('"""')[2].splitlines():
        if line.startswith("#: "):
            meaning.append(line[3:])
        elif line.startswith("# "):
            lines += ["", f"#{line}", "", "| name | value | meaning and origin |", "|---|---|---|"]
        elif line:
            name, value = line.split(" = ")
            lines.append(f"| `{name}` | {value.replace('_', ',')} | {' '.join(meaning)} |")
            meaning = []
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    (DOCS / "assumptions.md").write_text(page(), "utf-8")
