"""A Sphinx extension that reads each demo as a page, with what `make gallery` left in output/.

The docstring's first line is the title. A comment that starts a paragraph at the left margin is
prose, in Markdown. All else is code.
"""

import ast
import re
import runpy
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parents[1]
PROSE = re.compile(r"(?<=\n\n)((?:# .*\n)+)")


def _names() -> list[str]:
    """The demos, in the order in which they run."""
    return runpy.run_path(str(ROOT / "demos/contents.py"))["NAMES"]


def _pictures(name: str) -> list[str]:
    return [f"![](/output/{path.name})" for path in sorted(ROOT.glob(f"output/{name}*.png"))]


def demo_page(name: str, script: str) -> str:
    """The page of one demo."""
    module = ast.parse(script)
    title, _, introduction = ast.get_docstring(module).replace("*", r"\*").partition("\n")
    imported = {node.module for node in module.body if isinstance(node, ast.ImportFrom)}
    siblings = sorted(
        f"`{module}.py`" for module in imported if (ROOT / f"demos/{module}.py").exists()
    )
    needs = f"It needs {', '.join(siblings)} from `demos/`." if siblings else "It runs on its own."
    parts = [f"# {title.rstrip('.')}", introduction, *_pictures(name)]
    parts.append(f"Download {{download}}`demo_{name}.py`. {needs}")
    body = "".join(script.splitlines(keepends=True)[module.body[0].end_lineno :])
    for index, text in enumerate(PROSE.split(body)):
        if index % 2:
            parts.append(re.sub(r"^# ", "", text, flags=re.M))
        elif text.strip():
            parts.append(f"```python\n{text.strip()}\n```")
    printed = (ROOT / f"output/{name}.txt").read_text(encoding="utf-8")
    return "\n\n".join([*parts, "It prints:", f"```text\n{printed}```"])


def _short_title(name: str) -> str:
    """A demo's title up to its colon or comma, for the side bar."""
    script = (ROOT / f"demos/demo_{name}.py").read_text(encoding="utf-8")
    return re.split(r"[:,.]", ast.get_docstring(ast.parse(script)))[0]


def overview() -> str:
    """A link to each demo, with its first picture."""
    entries = [f"{_short_title(name)} </demos/demo_{name}>" for name in _names()]
    parts = ["\n".join(["```{toctree}", ":hidden:", *entries, "```"])]
    for name in _names():
        parts += [f"{{doc}}`/demos/demo_{name}`", *_pictures(name)[:1]]
    return "\n\n".join(parts)


def _read(_app: Any, page: str, source: list[str]) -> None:
    if page.startswith("demos/"):
        source[0] = demo_page(page.removeprefix("demos/demo_"), source[0])
    elif page == "docs/gallery":
        source[0] += "\n" + overview()


def setup(app: Any) -> None:
    """Sphinx calls this."""
    app.connect("source-read", _read)
