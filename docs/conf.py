"""The documentation site. Its source is the repository's root, so links are the same on both."""

import re
import shutil
import sys
from pathlib import Path
from typing import Any

sys.path.insert(0, str(Path(__file__).parent))

project = "dolfinx-nnminres"
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx-mathjax-offline",
    "gallery",
]

root_doc = "README"
source_suffix = {".md": "markdown", ".py": "markdown"}
include_patterns = ["*.md", "docs/*.md", "demos/demo_*.py"]
exclude_patterns = [".*", "build"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

autodoc_member_order = "bysource"
autodoc_typehints = "description"
autodoc_typehints_description_target = "documented"
autodoc_preserve_defaults = True
napoleon_use_ivar = True
python_maximum_signature_line_length = 100

html_theme = "furo"
html_title = project
html_show_copyright = html_copy_source = False

#: Pages in their order in the side bar. The others follow by their names.
FIRST = ["installation", "tutorial", "accuracy", "from-upwind-dg", "diffusion", "time", "species"]
FIRST += ["coupling", "gradients", "workflows"]
FIRST += ["paper", "trained-networks", "neural-solutions", "gallery", "reference"]
FIRST += ["method", "limits", "performance", "results"]


def add_contents(app: Any, name: str, source: list[str]) -> None:
    """Give the README the side bar, which would be noise in the file itself."""
    if name == root_doc:
        pages = sorted(app.env.found_docs - {root_doc}, key=str.lower)
        first = [f"docs/{page}" for page in FIRST if f"docs/{page}" in pages]
        rest = [page for page in pages if page not in first and not page.startswith("demos/")]
        rest.sort(key=lambda page: not page.startswith("docs/"))
        source[0] += "\n".join(["\n```{toctree}", ":hidden:", *first, *rest, "```\n"])


def escape_bars(
    _app: Any, _what: str, _name: str, _object: Any, _options: Any, lines: list
) -> None:
    """Keep |β| in a docstring from being read as a substitution. Literal text stays as it is."""
    literal_beyond = None
    for index, line in enumerate(lines):
        indent = len(line) - len(line.lstrip())
        if line and (literal_beyond is None or indent <= literal_beyond):
            literal_beyond = indent if line.endswith("::") else None
            lines[index] = re.sub(r"(`+[^`]*`+)|\|", lambda match: match[1] or r"\|", line)


def escape_letters(
    _app: Any, _what: str, _name: str, _object: Any, _options: Any, lines: list
) -> None:
    """Keep a description such as "f." from being read as an item of a list."""
    lines[:] = [re.sub(r"(: [a-z])\.$", r"\1\\.", line) for line in lines]


def add_index(app: Any, error: Exception | None) -> None:
    """Web servers look for index.html."""
    if error is None:
        shutil.copy(Path(app.outdir, "README.html"), Path(app.outdir, "index.html"))


def setup(app: Any) -> None:
    """Sphinx calls this."""
    app.connect("source-read", add_contents)
    app.connect("autodoc-process-docstring", escape_bars, priority=400)
    app.connect("autodoc-process-docstring", escape_letters, priority=400)
    app.connect("build-finished", add_index)
