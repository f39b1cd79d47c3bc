"""Upwind DG and SUPG for β·∇u + γu = f, as one writes them in DOLFINx, for comparison."""

from typing import Any

from mpi4py import MPI  # noqa: F401

import dolfinx
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem


def linear_problem(a: Any, L: Any, u: fem.Function, bcs: Any = ()) -> LinearProblem:
    """A linear problem for MUMPS. Each of its solves assembles and factorises."""
    options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    options["ksp_error_if_not_converged"] = True
    prefix = {} if dolfinx.__version__.startswith("0.9") else {"petsc_options_prefix": "classical_"}
    return LinearProblem(a, L, bcs=list(bcs), u=u, petsc_options=options, **prefix)


def solve_directly(a: Any, L: Any, u: fem.Function, bcs: Any = ()) -> fem.Function:
    """Solve a linear problem once."""
    linear_problem(a, L, u, bcs).solve()
    return u


def as_ufl(msh: mesh.Mesh, value: Any) -> Any:
    """Numbers as Constants, and UFL expressions as they are."""
    if isinstance(value, ufl.core.expr.Expr):
        return value
    return fem.Constant(msh, np.asarray(value, dtype=float))


def _galerkin(U: fem.FunctionSpace, weight: Any, *data: Any) -> tuple[Any, Any, Any]:
    """The terms that both methods have, with the test function weight(v, β). Also return β."""
    beta, gamma, f, g = (as_ufl(U.mesh, value) for value in data)
    beta = beta if beta.ufl_shape else ufl.as_vector([beta])
    u = ufl.TrialFunction(U)
    v = ufl.TestFunction(U)
    influx = ufl.max_value(-ufl.dot(beta, ufl.FacetNormal(U.mesh)), 0)
    # The inflow data may jump inside a facet.
    ds = ufl.ds(degree=20)
    a = (ufl.dot(beta, ufl.grad(u)) + gamma * u) * weight(v, beta) * ufl.dx + influx * u * v * ds
    return a, f * weight(v, beta) * ufl.dx + influx * g * v * ds, beta


def upwind_forms(
    U: fem.FunctionSpace,
    velocity: Any,
    reaction: Any = 0,
    source: Any = 0,
    inflow: Any = 0,
    conservative: bool = False,
) -> tuple[Any, Any]:
    """The bilinear and linear forms of upwind DG, for a velocity whose β·n is continuous."""
    a, L, beta = _galerkin(U, lambda v, _: v, velocity, reaction, source, inflow)
    u = ufl.TrialFunction(U)
    v = ufl.TestFunction(U)
    flux = ufl.dot(beta, ufl.FacetNormal(U.mesh))("+")
    # With fewer points, a triangle in a closed corner has a singular block.
    dS = ufl.dS(degree=2 * U.ufl_element().degree + 3)
    a += ufl.jump(u) * (abs(flux) / 2 * ufl.jump(v) - flux * ufl.avg(v)) * dS
    if conservative and not isinstance(beta, fem.Constant):
        a += ufl.div(beta) * u * v * ufl.dx
    return a, L


def upwind_dg(
    msh: mesh.Mesh,
    degree: int,
    velocity: Any,
    reaction: Any = 0,
    source: Any = 0,
    inflow: Any = 0,
    conservative: bool = False,
) -> fem.Function:
    """The upwind discontinuous Galerkin solution. ``conservative`` puts div(βu) for β·∇u."""
    U = fem.functionspace(msh, ("DG", degree))
    a, L = upwind_forms(U, velocity, reaction, source, inflow, conservative)
    return solve_directly(a, L, fem.Function(U))


def supg(
    msh: mesh.Mesh, degree: int, velocity: Any, reaction: Any = 0, source: Any = 0, inflow: Any = 0
) -> fem.Function:
    """The streamline upwind Petrov–Galerkin solution."""
    U = fem.functionspace(msh, ("Lagrange", degree))
    size = ufl.CellDiameter(msh) / degree

    def weight(v: Any, beta: Any) -> Any:
        return v + size / (2 * ufl.sqrt(ufl.dot(beta, beta))) * ufl.dot(beta, ufl.grad(v))

    a, L, _ = _galerkin(U, weight, velocity, reaction, source, inflow)
    return solve_directly(a, L, fem.Function(U))
