"""A program of an earlier release still runs, and the networks that it saved still load."""

import pytest
from launch import ROOT, run_python


@pytest.mark.parametrize("program", sorted(ROOT.glob("tests/released/*.py")), ids=lambda p: p.stem)
def test_a_released_program(program):
    assert " load" in run_python(program)
