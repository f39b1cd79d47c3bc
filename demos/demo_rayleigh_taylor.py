"""A light layer rises through a heavy one, coupled to a Stokes solver.

This is case 1a of van Keken et al. (1997), whose rms speed peaks at about 0.003094 near the time
208. The density has a sharp front, which drives the flow that moves it. ``main(32, 2, rtol=None)``
has their accuracy, and the default is coarser to be quick.
"""

from pathlib import Path

from mpi4py import MPI

import basix.ufl
import dolfinx
import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

from dolfinx_nnminres import TransientProblem, plot

MUMPS = {"petsc_options": {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}}
if not dolfinx.__version__.startswith("0.9"):
    MUMPS["petsc_options_prefix"] = "demo_"
comm = MPI.COMM_WORLD
WIDTH = 0.9142


# Stokes flow in Taylor–Hood elements, with no slip at the top and bottom, free slip at the sides.
def stokes_flow(force: fem.Function) -> LinearProblem:
    """The flow that an upward force drives."""
    msh = force.function_space.mesh
    velocities = basix.ufl.element("Lagrange", "quadrilateral", 2, shape=(2,))
    pressures = basix.ufl.element("Lagrange", "quadrilateral", 1)
    W = fem.functionspace(msh, basix.ufl.mixed_element([velocities, pressures]))
    w, p = ufl.TrialFunctions(W)
    v, q = ufl.TestFunctions(W)
    a = 2 * ufl.inner(ufl.sym(ufl.grad(w)), ufl.sym(ufl.grad(v))) - p * ufl.div(v) - q * ufl.div(w)
    walls = mesh.locate_entities_boundary(msh, 1, lambda x: np.isfinite(x[0]))
    lids = mesh.locate_entities_boundary(msh, 1, lambda x: np.isclose(abs(x[1] - 0.5), 0.5))
    corner = mesh.locate_entities(msh, 0, lambda x: x[0] + x[1] < 1e-9)
    msh.topology.create_connectivity(0, 2)
    fixed = [(W.sub(0).sub(0), 1, walls), (W.sub(0).sub(1), 1, lids), (W.sub(1), 0, corner)]
    bcs = [fem.dirichletbc(0.0, fem.locate_dofs_topological(*place), place[0]) for place in fixed]
    return LinearProblem(a * ufl.dx, force * v[1] * ufl.dx, bcs=bcs, **MUMPS)


# In each step, `project` hands the density to the flow solver with its front inside the cells.
# The velocity is then extrapolated to the middle of the step, which is of second order.
def main(n: int = 14, step: float = 8.0, end: float = 232.0, rtol: float | None = 0.1) -> None:
    """Run on n × n cells."""
    msh = mesh.create_rectangle(comm, [(0, 0), (WIDTH, 1)], (n, n), mesh.CellType.quadrilateral)
    x, y = ufl.SpatialCoordinate(msh)
    velocity = fem.Function(fem.functionspace(msh, ("Lagrange", 2, (2,))))
    light = ufl.conditional(y < 0.2 + 0.02 * ufl.cos(np.pi * x / WIDTH), 1, 0)
    problem = TransientProblem(
        fem.functionspace(msh, ("DG", 0)), velocity, initial=light, rtol=rtol
    )
    force = fem.Function(fem.functionspace(msh, ("DG", 2)))
    stokes = stokes_flow(force)
    square = fem.form(ufl.dot(velocity, velocity) * ufl.dx)

    times = np.arange(0, end, step)
    speeds = []
    earlier = None
    for time in times:
        force.x.array[:] = problem.project(problem.u, force.function_space).x.array
        velocity.interpolate(stokes.solve().sub(0))
        speeds.append(np.sqrt(comm.allreduce(fem.assemble_scalar(square)) / WIDTH))
        now = velocity.x.array.copy()
        velocity.x.array[:] = now if earlier is None else 1.5 * now - 0.5 * earlier
        problem.advance(time + step)
        earlier = now

    figure, axes = plt.subplots(1, 3, figsize=(12, 3.8), layout="constrained")
    plot.solution(problem.u, axes[0]).set_title(f"$u_h$ at the time {problem.time:g}")
    plot.solution(problem.recovered, axes[1], vmin=0, vmax=1).set_title("Recovered")
    axes[2].plot(times, speeds)
    axes[2].plot(208, 0.003094, "x", label="van Keken et al.")
    axes[2].set(xlabel="Time", title="Rms speed")
    axes[2].legend()

    around = slice(np.argmax(speeds) - 1, np.argmax(speeds) + 2)
    parabola = np.polynomial.Polynomial.fit(times[around], speeds[around], 2)
    (peak,) = parabola.deriv().roots()
    if comm.rank == 0:
        print(f"Rayleigh–Taylor: peak over the published one = {parabola(peak) / 0.003094:.4f}")
        print(f"Rayleigh–Taylor: time of the peak = {peak:.1f}")
        Path("output").mkdir(exist_ok=True)
        figure.savefig("output/rayleigh_taylor.png", dpi=110, bbox_inches="tight")


if __name__ == "__main__":
    main()
