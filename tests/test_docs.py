"""Run the snippets of each page, in order, and follow its links."""

import re

from mpi4py import MPI

import pytest
from launch import ROOT

import dolfinx_nnminres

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


@pytest.mark.parallel
def test_the_example_of_the_readme():
    problem = run_snippets(PAGES[0])["problem"]
    assert problem.residual.norm == pytest.approx(0.129, abs=0.002)
    values = problem.recovered.eval([[0.0, 0.369], [0.0, 0.371]])
    assert values == pytest.approx([0, 1], abs=0.02)


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.stem)
def test_links(page):
    for name, anchor in re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", page.read_text()):
        target = page.parent / (name or page.name)
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.M)
            assert anchor in [heading.replace(" ", "-") for heading in headings]


def test_the_reference_has_every_public_name():
    text = (ROOT / "docs" / "reference.md").read_text()
    assert set(re.findall(r"auto(?:class|exception|function):: (\w+)", text)) == set(
        dolfinx_nnminres.__all__
    )


def test_the_files_that_the_guide_names_exist():
    names = re.findall(r"`(\w+/[\w/]*(?:\.py)?)`", (ROOT / "CONTRIBUTING.md").read_text())
    folders = ROOT, ROOT / "dolfinx_nnminres", ROOT / "dolfinx_nnminres" / "networks"
    missing = {name for name in names if not any((folder / name).exists() for folder in folders)}
    assert len(names) > 30 and missing <= {"build/site"}
