"""The rule that judges the solver, against integrals that are known."""

import numpy as np
import pytest

from benchmarks.measures.exact import Measure
from benchmarks.problems.textbook import vertical


@pytest.mark.parametrize("n", [1, 2, 3])
def test_a_thin_ramp_is_seen_at_a_jump_along_the_edges_of_the_parts(n):
    case = vertical(n)
    width = 1e-4
    rule = Measure(case.mesh, case.exact, depth=11)
    ramp = np.clip((rule.points[:, 0] - 0.5) / width + 0.5, 0, 1)
    assert rule.norm(rule.exact - ramp) == pytest.approx((width / 12) ** 0.5, rel=0.05)
