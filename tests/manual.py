"""Reading the code blocks of the README and docs, running them, and comparing what they print."""

import contextlib
import io
import re
import shlex
from decimal import Decimal
from typing import NamedTuple

from support import ROOT

from cvxgsp.cli import main

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
FENCE = re.compile(r"^```(\S*) ?(\S*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
_NUMBER = re.compile(r"(-?\d+\.?\d*(?:e[-+]\d+)?)")


class Block(NamedTuple):
    """`text` is what the block before prints, and `csv` a file whose name follows the language."""

    language: str
    name: str
    content: str


def blocks(page):
    return [Block(*parts) for parts in FENCE.findall(page.read_text(encoding="utf-8"))]


def run(block, names):
    """Run a block in the working directory, and return what it prints."""
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        if block.language == "python":
            exec(block.content, names)
        elif block.language == "csv":
            with open(block.name, "w", encoding="utf-8") as file:
                file.write(block.content)
        else:
            assert block.language == "sh"
            for command in re.split(r"\n| && ", block.content.replace("\\\n", "").strip()):
                program, *arguments = shlex.split(command, comments=True)
                if program == "cvxgsp":
                    assert main(arguments) == 0, command
                else:
                    # Installing and testing are what .ci/run does.
                    assert program in ("python3", ".", "pip", "pytest", "sphinx-build"), command
    return printed.getvalue()


def assert_shows(shown, printed):
    """The same words, and numbers that differ by at most 1 in the last decimal shown."""
    expected, found = (_NUMBER.split(text) for text in (shown, printed))
    assert [t.split() for t in expected[::2]] == [t.split() for t in found[::2]], printed
    for one, other in zip(map(Decimal, expected[1::2]), map(Decimal, found[1::2]), strict=True):
        place = one.as_tuple().exponent
        assert abs(one - other) <= (Decimal(10) ** place if place else 0), printed
