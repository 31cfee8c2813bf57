import inspect
import re
import runpy
import shutil

import matplotlib.pyplot as plt
import pytest
from manual import PAGES, assert_shows, blocks, run
from support import ROOT

import cvxgsp
from cvxgsp import assumptions

RUN_ELSEWHERE = ("tutorial", "docstrings")  # by test_course, and by the site's build
MANUAL = [p for p in PAGES if blocks(p) and not {p.parent.name, p.stem} & {*RUN_ELSEWHERE}]


def name_of(page):
    return str(page.relative_to(ROOT))


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples/data", tmp_path / "examples/data")
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


@pytest.mark.filterwarnings("ignore:the estimate is implausible; bus powers seem to count")
@pytest.mark.parametrize("page", MANUAL, ids=name_of)
def test_the_code_on_a_page_runs_and_prints_what_is_shown(page):
    names, printed = {}, ""
    for block in blocks(page):
        if block.language == "text":
            assert_shows(block.content, printed)
        elif block.language != "math":
            printed = run(block, names)


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_and_scripts_exist(page):
    text = page.read_text("utf-8")
    for script in re.findall(r"python (examples/\S+\.py)", text):
        assert (ROOT / script).is_file()
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        linked = page.parent / target if target else page
        assert linked.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text("utf-8").lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w-]", "", h.replace(" ", "-")) for h in headings]


def test_the_reference_has_every_public_name_and_argument():
    reference = (ROOT / "docs/api.md").read_text("utf-8")
    for module in (cvxgsp, cvxgsp.graph, cvxgsp.plot):
        for name in module.__all__:
            assert re.search(rf"`(\w+\.)?{name}\b", reference), name
            if inspect.isfunction(function := getattr(module, name)):
                prefix = "" if module is cvxgsp else module.__name__.removeprefix("cvxgsp.") + "."
                (shown,) = re.findall(rf"^(?:\| |### )`{prefix}{name}\((.*?)\)`", reference, re.M)
                named = re.findall(r"(?:^|, )(\w+)", shown)
                parameters = list(inspect.signature(function).parameters)
                assert [word for word in parameters if word in named] == named, name
                assert "..." in shown or named == parameters, name


def test_the_page_of_assumptions_is_up_to_date():
    page = runpy.run_path(ROOT / "docs/list_assumptions.py")["page"]()
    assert (ROOT / "docs/assumptions.md").read_text("utf-8") == page
    assert all(f"`{name}`" in page for name in vars(assumptions) if name.isupper())


def test_ci_runs_the_test_command_of_the_readme():
    (command,) = [b.content for b in blocks(PAGES[0]) if "pytest" in b.content]
    _, in_the_environment = command.split("activate && ")
    assert in_the_environment.strip() in (ROOT / ".ci/run").read_text()
