"""The user's PETSc options reach the DG matrix."""

import pytest

from benchmarks.problems import diffusion, transient
from benchmarks.tables.iterative import iteration_counts, with_prefix

pytestmark = [pytest.mark.parallel, pytest.mark.filterwarnings("error::RuntimeWarning")]


def steady(options):
    problem = diffusion.bend(1e-2, 4).problem(petsc_options=options)
    problem.solve()
    return problem


def run(options):
    problem = transient.hill(6, 1e-2).problem(petsc_options=options)
    problem.advance(0.2)
    return problem


@pytest.mark.parametrize(("solved", "prefix"), [(steady, "test_upwind_"), (run, "step_")])
def test_an_iterative_solver_gives_what_the_factorisation_does(solved, prefix):
    with iteration_counts() as counts:
        direct = solved({})
        assert not counts
        iterative = solved(with_prefix(prefix))
    assert 1 < max(counts) < 60
    assert iterative.u.x.array == pytest.approx(direct.u.x.array, abs=1e-6)

    options = with_prefix(prefix) | {prefix + "ksp_max_it": 1, prefix + "pc_type": "none"}
    with pytest.raises(RuntimeError, match=f"DG matrix.*{prefix}"):
        solved(options)
