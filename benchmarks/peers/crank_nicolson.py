"""What a skilled user writes for transport in time: upwind DG2, and one factorisation."""

from collections.abc import Iterator
from typing import Any

from petsc4py import PETSc

import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import assemble_matrix, assemble_vector

from benchmarks.peers.classical import as_ufl, upwind_forms

DEGREE = 2


def _diffusion(U: fem.FunctionSpace, kappa: Any, bcs: dict, tags: Any) -> tuple[Any, list]:
    """Symmetric interior penalties, and the terms of the load that fixed values give."""
    u = ufl.TrialFunction(U)
    v = ufl.TestFunction(U)
    n = ufl.FacetNormal(U.mesh)
    grad = ufl.grad
    dot = ufl.dot
    penalty = 10 * DEGREE**2 / ufl.CellDiameter(U.mesh)
    jumps = ufl.jump(u, n), ufl.jump(v, n)
    across = ufl.avg(penalty) * dot(*jumps)
    across -= dot(ufl.avg(grad(u)), jumps[1]) + dot(ufl.avg(grad(v)), jumps[0])
    a = kappa * (dot(grad(u), grad(v)) * ufl.dx + across * ufl.dS)
    loads = []
    for tag, value in bcs.items():
        ds = ufl.ds(tag, subdomain_data=tags)
        test = penalty * v - dot(grad(v), n)
        a += kappa * (u * test - dot(grad(u), n) * v) * ds
        loads.append(kappa * value * test * ds)
    return a, loads


def crank_nicolson(
    msh: mesh.Mesh,
    end: float,
    velocity: Any,
    steps: int = 400,
    initial: Any = 0,
    storage: Any = 1,
    diffusion: Any = None,
    bcs: dict | None = None,
    facet_tags: Any = None,
    time: fem.Constant | None = None,
    **data: Any,
) -> Iterator[fem.Function]:
    """The solution after each step. Only the load may depend on time."""
    U = fem.functionspace(msh, ("DG", DEGREE))
    u = ufl.TrialFunction(U)
    v = ufl.TestFunction(U)
    dt = fem.Constant(msh, end / steps)
    a, L = upwind_forms(U, velocity, **{"inflow": next(iter((bcs or {0: 0}).values()))} | data)
    if diffusion is not None:
        extra, loads = _diffusion(U, as_ufl(msh, diffusion), bcs or {}, facet_tags)
        a = a + extra
        L = sum(loads, L)
    mass = as_ufl(msh, storage) * u * v * ufl.dx
    left, right, plain = (
        assemble_matrix(fem.form(form))
        for form in (mass + dt / 2 * a, mass - dt / 2 * a, u * v * ufl.dx)
    )
    solvers = []
    for matrix in (left, right, plain):
        matrix.assemble()
        solvers.append(PETSc.KSP().create(msh.comm))
        solvers[-1].setOperators(matrix)
        solvers[-1].setType("preonly")
        solvers[-1].getPC().setType("lu")
        # In serial, PETSc's own factors solve several times as fast as those of MUMPS.
        solvers[-1].getPC().setFactorSolverType("mumps" if msh.comm.size > 1 else "petsc")

    result = fem.Function(U)
    form = fem.form(dt * L)
    load = assemble_vector(fem.form(as_ufl(msh, initial) * v * ufl.dx(degree=12)))
    solvers[2].solve(load, result.x.petsc_vec)
    work = load.duplicate()
    for step in range(steps):
        if time is not None:
            time.value = (step + 0.5) * dt.value
        if time is not None or not step:
            load.destroy()
            load = assemble_vector(form)
            load.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        right.multAdd(result.x.petsc_vec, load, work)
        solvers[0].solve(work, result.x.petsc_vec)
        result.x.scatter_forward()
        yield result
    for owned in (*solvers, left, right, plain, load, work):
        owned.destroy()
