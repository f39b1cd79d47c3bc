"""The generator of drawn problems: its references, its verdicts, and a few quick seeds."""

import numpy as np
import pytest

from benchmarks.problems.drawn import draw
from benchmarks.problems.drawn.common import Factors
from benchmarks.tables.drawn import judge

QUICK = [("steady", 1), ("steady-advection", 0), ("steady-plane", 1), ("gradients", 0)]
# A rate of order zero, on which Newton's method has wild iterates.
QUICK += [("steady", 1001)]


@pytest.mark.parametrize(("family", "seed"), QUICK)
def test_the_promise_holds_on_a_drawn_problem(family, seed):
    outcome = judge(draw(family, seed), rtol=1e-2)
    assert outcome.verdict == "right", outcome.notes


def test_a_wrong_answer_without_a_caveat_is_found(monkeypatch):
    drawn = draw("steady", 1)
    data = drawn.data
    monkeypatch.setattr(drawn, "data", lambda frame, _: data(frame, Factors(rate=1.1)))
    assert judge(drawn, rtol=1e-2).verdict == "silently wrong"


def test_the_traced_reference_keeps_the_flux_of_a_conservative_flow():
    drawn = draw("steady-advection", 3)
    assert drawn.is_conservative and drawn.kinetics.name == "no reaction"
    entering = 1 + drawn.flow.shear * np.sin(drawn.flow.phase)
    assert drawn.reference(1e-3, Factors()).outputs[0, 2] == pytest.approx(entering, rel=1e-5)
