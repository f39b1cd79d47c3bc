"""Upwind DG2 with interior penalties for reacting species: Newton's method, and BDF2 in time."""

from collections.abc import Callable
from typing import Any

import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem

from benchmarks.peers.diffusion import interior_penalty_form

_LU = {"petsc_options": {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}}
if not dolfinx.__version__.startswith("0.9"):
    _LU["petsc_options_prefix"] = "newton_"


def reacting(
    space: fem.FunctionSpace, data: dict[str, Any], end: float | None, steps: int
) -> Callable[[], fem.Function]:
    """Compile a problem of ``benchmarks/problems/reactions.py``, and return what solves it."""
    msh = space.mesh
    shape = space.ufl_element().reference_value_shape
    U = fem.functionspace(msh, ("DG", 2, (count := shape[0] if shape else 1,)))
    w = fem.Function(U)
    v = ufl.TestFunction(U)
    dx = ufl.dx(domain=msh, degree=6)
    unknown = {ufl.TrialFunction(space): w if shape else w[0]}

    def datum(name: str, i: int, default: Any = 0) -> Any:
        value = data.get(name, default)
        value = value[i] if isinstance(value, list | np.ndarray) else value
        return ufl.replace(value, unknown) if isinstance(value, ufl.core.expr.Expr) else value

    names = "velocity", "diffusion", "reaction", "source", "inflow"
    boundary = {name: data.get(name) for name in ("bcs", "facet_tags")}
    form = sum(
        interior_penalty_form(msh, 2, w[i], v[i], **boundary, **{n: datum(n, i) for n in names})
        for i in range(count)
    )
    clock = data.get("time", fem.Constant(msh, 0.0))
    lead = fem.Constant(msh, 1.0)
    amount = ufl.as_vector(
        [datum("amount", i, datum("storage", i, 1) * w[i]) for i in range(count)]
    )
    earlier, now, base = (fem.Function(U) for _ in range(3))
    mass = ufl.inner(ufl.TrialFunction(U), v) * dx
    if end is not None:
        initial = ufl.as_vector([datum("initial", i) + 0.0 * w[i] for i in range(count)])
        start = LinearProblem(mass, ufl.inner(initial + base, v) * ufl.dx(degree=20), u=w, **_LU)
        amounts = LinearProblem(mass, ufl.inner(amount, v) * dx, u=now, **_LU)
        form += ufl.inner(lead * amount - base, v) * (steps / end) * dx
    update = LinearProblem(ufl.derivative(form, w), -form, **_LU)

    def newton() -> None:
        for _ in range(50):
            w.x.array[:] += (change := update.solve().x.array)
            if np.abs(change).max() <= 1e-6 * np.abs(w.x.array).max() < np.inf:
                return
            if not np.isfinite(change).all():
                break
        raise RuntimeError("Newton's method fails.")

    def solve() -> fem.Function:
        clock.value = 0
        newton() if end is None else start.solve()
        for step in range(0 if end is None else steps):
            earlier.x.array[:] = now.x.array
            amounts.solve()
            base.x.array[:] = 2 * now.x.array - earlier.x.array / 2 if step else now.x.array
            clock.value = end * (step + 1) / steps
            lead.value = 1.5 if step else 1
            newton()
        return w

    return solve
