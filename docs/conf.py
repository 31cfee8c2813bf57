"""The site: `sphinx-build -W -j auto docs site`."""

from pathlib import Path

import jupytext
from jupyter_client import KernelManager

project = "cvxgsp"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx-mathjax-offline"]
html_theme, html_title = "furo", "cvxgsp"
html_show_copyright = False
html_static_path, html_css_files, html_js_files = ["static"], ["narrow.css"], ["narrow.js"]
html_theme_options = {"light_css_variables": {"code-font-size": "72%"}}  # 100 characters a line

myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["math"]
myst_heading_anchors = 3
nb_execution_mode, nb_execution_timeout, nb_execution_raise_on_error = "auto", 300, True
nb_merge_streams = True
nb_ipywidgets_js = {}  # or else pages would fetch scripts from the web
if hasattr(KernelManager, "transport_encryption"):  # or else each lesson's kernel warns
    KernelManager.transport_encryption.default_value = "auto"
default_role = "literal"
autodoc_typehints, autodoc_member_order = "none", "bysource"
napoleon_use_ivar = True

_DOCS = Path(__file__).parent
_LESSONS = sorted(_DOCS.glob("tutorial/[0-9]*.md"))
# The pages have no directives of Sphinx's own, so that they read well in the repository.
_CONTENTS = {
    "index": [
        "estimating",
        *("modelling", "priors", "three-phase", "opendss"),
        *("diagnostics", "placement", "series", "exports", "files"),
        *("tutorial/README", "mathematics", "assumptions", "paper", "benchmarks"),
        *("benchmarks-priors", "benchmarks-modelling"),
        *("benchmarks-placement", "benchmarks-three-phase", "benchmarks-speed"),
        *("api", "docstrings", "glossary", "contributing"),
    ],
    "tutorial/README": [*(lesson.stem for lesson in _LESSONS), "solutions"],
}


def _write_notebooks(app):
    folder = Path(app.outdir, "tutorial")
    folder.mkdir(parents=True, exist_ok=True)
    for lesson in _LESSONS:
        notebook = jupytext.read(lesson, fmt="md:myst")
        notebook.metadata.pop("jupytext", None)
        jupytext.write(notebook, folder / f"{lesson.stem}.ipynb")


def _complete(app, name, source):
    if name == "index":
        source[0] = (_DOCS.parent / "README.md").read_text("utf-8").replace("](docs/", "](")
    if name in _CONTENTS:
        source[0] += "\n```{toctree}\n:hidden:\n\n" + "\n".join(_CONTENTS[name]) + "\n```\n"
    if _DOCS / f"{name}.md" in _LESSONS:
        link = f'<p><a href="{Path(name).name}.ipynb" download>Download the notebook</a></p>'
        source[0] = source[0].replace("\n**Aim.**", f"\n{link}\n\n**Aim.**", 1)


def setup(app):
    from pygments.lexers.special import TextLexer

    app.add_lexer("csv", TextLexer)
    app.extensions["sphinx-mathjax-offline"].parallel_read_safe = True  # it only copies files
    app.connect("builder-inited", _write_notebooks)
    app.connect("source-read", _complete)
