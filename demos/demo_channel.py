"""A Gmsh mesh and a computed flow: a tracer passes an obstacle in a Stokes flow.

The mesh comes from Gmsh, and the velocity is a Taylor–Hood Function, so β·n on the walls and div β
vanish only approximately. The tracer enters through the tagged middle of the inlet.
"""

from pathlib import Path

from mpi4py import MPI

import basix.ufl
import dolfinx
import gmsh
import matplotlib.pyplot as plt
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem

from dolfinx_nnminres import AdvectionReactionProblem, plot

try:
    from dolfinx.io.gmsh import read_from_msh
except ImportError:  # DOLFINx 0.9
    from dolfinx.io.gmshio import read_from_msh

MUMPS = {"petsc_options": {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}}
if not dolfinx.__version__.startswith("0.9"):
    MUMPS["petsc_options_prefix"] = "demo_"

# One rank meshes the channel. The inlet has three segments, so that its middle gets its own tag.
comm = MPI.COMM_WORLD
path = "output/channel.msh"
CLEAN = 1
TRACER = 2
WALL = 3
OUTLET = 4
LOW = 0.3
HIGH = 0.6

if comm.rank == 0:
    Path("output").mkdir(exist_ok=True)
    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    geo = gmsh.model.geo
    outline = [(0, 0), (3, 0), (3, 1), (0, 1), (0, HIGH), (0, LOW)]
    corners = [geo.addPoint(x, y, 0, 0.07) for x, y in outline]
    sides = [geo.addLine(corners[i], corners[(i + 1) % 6]) for i in range(6)]
    centre, *rim = (geo.addPoint(x, 0.5, 0, 0.04) for x in (1, 0.85, 1.15))
    arcs = [geo.addCircleArc(rim[i], centre, rim[1 - i]) for i in range(2)]
    surface = geo.addPlaneSurface([geo.addCurveLoop(sides), geo.addCurveLoop(arcs)])
    geo.synchronize()
    groups = {CLEAN: sides[3::2], TRACER: sides[4:5], WALL: sides[:3:2] + arcs, OUTLET: sides[1:2]}
    for tag, curves in groups.items():
        gmsh.model.addPhysicalGroup(1, curves, tag)
    gmsh.model.addPhysicalGroup(2, [surface], 1)
    gmsh.model.mesh.generate(2)
    gmsh.write(path)
    gmsh.finalize()
comm.barrier()
msh, _, facet_tags = read_from_msh(path, comm, gdim=2)[:3]
x = ufl.SpatialCoordinate(msh)
n = ufl.FacetNormal(msh)
ds = ufl.Measure("ds", msh, subdomain_data=facet_tags)

# Stokes flow with a parabolic inlet, no slip on the walls, and a free outlet.
elements = [
    basix.ufl.element("P", "triangle", 2, shape=(2,)),
    basix.ufl.element("P", "triangle", 1),
]
W = fem.functionspace(msh, basix.ufl.mixed_element(elements))
V, _ = W.sub(0).collapse()
given = fem.Function(V)
given.interpolate(lambda x: [4 * x[1] * (1 - x[1]) * (x[0] < 1e-9), 0 * x[0]])
closed = facet_tags.indices[facet_tags.values != OUTLET]
bc = fem.dirichletbc(given, fem.locate_dofs_topological((W.sub(0), V), 1, closed), W.sub(0))
w, p = ufl.TrialFunctions(W)
v, q = ufl.TestFunctions(W)
a = (ufl.inner(ufl.grad(w), ufl.grad(v)) - p * ufl.div(v) - q * ufl.div(w)) * ufl.dx
flow = LinearProblem(a, fem.Constant(msh, 0.0) * q * ufl.dx, bcs=[bc], **MUMPS).solve()
beta = flow.sub(0).collapse()

# `inflow` maps tags to data. On the other facets it is zero.
U = fem.functionspace(msh, ("DG", 0))
problem = AdvectionReactionProblem(U, beta, inflow={TRACER: 1.0}, facet_tags=facet_tags)
uh = problem.solve()

# `assemble` puts the recovered solution in the place of `uh`. What enters must leave. Far from the
# obstacle the flow is parabolic again, so the band has its first edges there.
entering = -problem.assemble(ufl.dot(beta, n) * uh * ds(TRACER))
leaving = problem.assemble(ufl.dot(beta, n) * uh * ds(OUTLET))
band = ufl.conditional(ufl.And(x[1] > LOW, x[1] < HIGH), 1.0, 0.0)
misfit = problem.assemble((uh - band) ** 2 * ds(OUTLET))

# No exact solution is known, but `verify` bounds the error of $u_h$ from both sides.
interval = problem.verify()

figure, axes = plt.subplots(2, figsize=(8.6, 5.6), layout="compressed")
plot.solution(uh, axes[0], vmin=0, vmax=1).set_title("$u_h$")
plot.solution(problem.recovered, axes[1], vmin=0, vmax=1).set_title("Recovered")

if comm.rank == 0:
    print(f"Channel: guaranteed lower bound = {problem.residual.norm:.4f}")
    print(f"Channel: estimated error = {problem.residual.error:.4f}")
    print(f"Channel: verified upper bound = {interval.upper:.4f}")
    print(f"Channel: outflow over inflow = {leaving / entering:.6f}")
    print(f"Channel: mean squared error at the outlet = {misfit:.5f}")
    figure.savefig("output/channel.png", dpi=110, bbox_inches="tight")
