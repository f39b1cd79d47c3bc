"""Run the snippets of each page, in order, and follow its links."""

import re

from mpi4py import MPI

import pytest
from launch import ROOT

import dolfinx_nnminres
from benchmarks.tables import update

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
SNIPPET = re.compile(r"^```python\n(.*?)^```", re.M | re.S)


def run_snippets(page):
    names = {}
    for snippet in SNIPPET.findall(page.read_text()):
        exec(compile(snippet, page.name, "exec"), names)
    return names


@pytest.mark.parallel
@pytest.mark.parametrize(
    "page", [page for page in PAGES[1:] if SNIPPET.search(page.read_text())], ids=lambda p: p.stem
)
def test_snippets(page, tmp_path, monkeypatch):
    monkeypatch.chdir(MPI.COMM_WORLD.bcast(tmp_path))
    assert run_snippets(page)["problem"].report.converged


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.stem)
def test_links(page):
    for name, anchor in re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", page.read_text()):
        target = page.parent / (name or page.name)
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.M)
            assert anchor in [
                re.sub(r"[^\w -]", "", heading).replace(" ", "-") for heading in headings
            ]


def test_the_reference_has_every_public_name():
    text = (ROOT / "docs" / "reference.md").read_text()
    assert set(re.findall(r"auto(?:class|exception|function):: (\w+)", text)) == set(
        dolfinx_nnminres.__all__
    )


def test_the_files_that_the_guide_names_exist():
    names = re.findall(r"`(\w+/[\w/]*(?:\.py)?)`", (ROOT / "CONTRIBUTING.md").read_text())
    folders = ROOT, ROOT / "dolfinx_nnminres", ROOT / "dolfinx_nnminres/minres/networks"
    missing = {name for name in names if not any((folder / name).exists() for folder in folders)}
    assert len(names) > 30 and missing <= {"build/site"}


def test_the_classes_and_methods_that_the_guide_names_exist():
    source = "".join(path.read_text() for path in (ROOT / "dolfinx_nnminres").rglob("*.py"))
    names = re.findall(r"`([A-Z][a-z]\w*(?:\.\w+)?)`", (ROOT / "CONTRIBUTING.md").read_text())
    words = {word for name in names for word in name.split(".")}
    assert len(words) > 15
    assert {w for w in words if not re.search(rf"(class |def |self\.){w}\b", source)} == set()


def test_the_readme_lists_every_page():
    listed = re.findall(r"^\| \[.*?\]\((.*?)\)", PAGES[0].read_text(), re.M)
    assert {ROOT / name for name in listed} == set(PAGES[1:])


def test_each_table_of_results_has_a_command_that_exists():
    page = update.PAGE.read_text()
    tables = list(update.TABLE.finditer(page))
    assert len(tables) == len(re.findall(r"^`make table-[^`]*`$", page, re.M)) > 30
    for table in tables:
        script = (ROOT / "benchmarks" / "tables" / f"{table['script']}.py").read_text()
        names = re.findall(r"(?<![\w-])[a-z]\w*", table["arguments"] or "")
        if "def rows(" not in script:
            assert all(f"def {name}(" in script for name in names), table["command"]
