"""Imports point down the folders of the package, and no test hides an assertion from CI."""

import ast
import re
from importlib.util import resolve_name

import pytest
from launch import ROOT

PACKAGE = "dolfinx_nnminres"
# From the bottom. The modules at the top of the package may import any of them.
LAYERS = [
    "backend",
    "cells",
    "cutting",
    "forms",
    "model",
    "minres",
    "runs",
    "streamlines",
    "dg",
    "results",
    "verify",
    "gradients",
    "problems",
]


def imported_modules(path):
    package = ".".join(path.relative_to(ROOT).parts[:-1])
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)


def height(parts):
    return LAYERS.index(parts[0]) if parts and parts[0] in LAYERS else len(LAYERS)


def test_every_folder_is_a_layer():
    assert {path.parent.name for path in (ROOT / PACKAGE).glob("*/__init__.py")} == set(LAYERS)


def test_the_guide_has_the_layers_in_their_order():
    rows = re.findall(r"^\| `(\w+)/` \|", (ROOT / "CONTRIBUTING.md").read_text(), re.M)
    assert rows[::-1] == LAYERS


def test_imports_point_down():
    upward = [
        f"{path.relative_to(ROOT)} imports {module}"
        for path in sorted((ROOT / PACKAGE).rglob("*.py"))
        for module in imported_modules(path)
        if module.split(".")[0] == PACKAGE
        and height(module.split(".")[1:]) > height(path.relative_to(ROOT / PACKAGE).parts)
    ]
    assert upward == []


def is_parallel(node):
    """Whether a test, a class or a module has the mark, on any of its cases."""
    marks = getattr(node, "decorator_list", None)
    if marks is None:
        assignments = [line for line in node.body if isinstance(line, ast.Assign)]
        marks = [line for line in assignments if ast.unparse(line.targets[0]) == "pytestmark"]
    return any("mark.parallel" in ast.unparse(mark) for mark in marks)


def serial_branches(test):
    """The statements of a test that run on one rank alone, as far as ``if`` shows that."""
    for node in ast.walk(test):
        if not isinstance(node, ast.If):
            continue
        condition = ast.unparse(node.test).lower()
        if re.search(r"(comm|world)\.size (== 1|< 2)\b", condition):
            yield from node.body
        elif re.search(r"(comm|world)\.size (> 1|!= 1|>= 2)\b", condition):
            yield from node.orelse
            if isinstance(node.body[-1], ast.Return):
                yield from (line for line in test.body if line.lineno > node.end_lineno)


def dead_assertions(source):
    """The lines at which a `parallel` test asserts something only on one rank."""
    module = ast.parse(source)
    tests = [node for node in module.body if isinstance(node, ast.FunctionDef | ast.ClassDef)]
    return [
        line.lineno
        for test in tests
        if is_parallel(test) or is_parallel(module)
        for line in serial_branches(test)
        if re.search(r"assert|raises|warns", ast.unparse(line))
    ]


def test_no_parallel_test_keeps_an_assertion_for_one_rank():
    """`make test` runs those tests only under mpirun, so it would never reach that assertion."""
    paths = sorted((ROOT / "tests").rglob("test_*.py"))
    assert [f"{path.name}:{n}" for path in paths for n in dead_assertions(path.read_text())] == []


@pytest.mark.parametrize(
    "body",
    [
        "if comm.size == 1:\n        assert_close(u)",
        "if COMM.size > 1:\n        return\n    assert u",
    ],
)
def test_such_an_assertion_is_found(body):
    serial = f"def test():\n    {body}"
    assert not dead_assertions(serial)
    assert dead_assertions(f"@pytest.mark.parallel\n{serial}")
