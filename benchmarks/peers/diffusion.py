"""DG with interior penalties and SUPG for β·∇u − div(κ∇u) + γu = f, as one writes them in DOLFINx.

Each takes the keywords of ``AdvectionReactionProblem``, as numbers or UFL expressions.
"""

from collections.abc import Callable
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem, geometry, mesh
from dolfinx.fem import petsc

from benchmarks.peers.classical import as_ufl

# The interior penalty is this, times the squared degree, times n·κn over the cell's height.
PENALTY = 5
# Data on the boundary may jump inside a facet.
_BOUNDARY_DEGREE = 20


class Peer:
    """The compiled forms of a method, with ``solve`` as the part that is timed."""

    def __init__(self, U: fem.FunctionSpace, a: Any, L: Any, sources: Any, bcs: Any = ()) -> None:
        self._space = U
        self._forms = (fem.form(a), fem.form(L))
        self._bcs = list(bcs)
        self._sources = sources

    def solve(self) -> fem.Function:
        """Assemble, and factorise with MUMPS."""
        (a, L) = self._forms
        u = fem.Function(self._space)
        matrix = petsc.assemble_matrix(a, bcs=self._bcs)
        vector = petsc.assemble_vector(L)
        matrix.assemble()
        petsc.apply_lifting(vector, [a], [self._bcs])
        with vector.localForm() as local:
            for source in self._sources:
                _add_point_source(self._space, source, local.array_w)
        vector.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        for bc in self._bcs:
            bc.set(vector.array_w)
        ksp = PETSc.KSP().create(self._space.mesh.comm)
        ksp.setOperators(matrix)
        ksp.setType("preonly")
        ksp.getPC().setType("lu")
        ksp.getPC().setFactorSolverType("mumps")
        ksp.setErrorIfNotConverged(True)
        ksp.solve(vector, u.x.petsc_vec)
        u.x.scatter_forward()
        for item in (ksp, matrix, vector):
            item.destroy()
        return u


def _add_point_source(U: fem.FunctionSpace, source: Any, vector: np.ndarray) -> None:
    msh = U.mesh
    x = np.pad(source.position, (0, 3 - len(source.position)))[None].astype(float)
    owned = np.arange(msh.topology.index_map(msh.topology.dim).size_local, dtype=np.int32)
    near = geometry.compute_collisions_points(
        geometry.bb_tree(msh, msh.topology.dim, entities=owned), x
    )
    cells = geometry.compute_colliding_cells(msh, near, x).array[:1]
    if msh.comm.allreduce(msh.comm.rank if len(cells) else -1, MPI.MAX) == msh.comm.rank:
        probe = fem.Function(U)
        for dof in U.dofmap.list[cells[0]]:
            probe.x.array[dof] = 1
            vector[dof] += source.magnitude * probe.eval(x, cells).item()
            probe.x.array[dof] = 0


class _Data:
    def __init__(
        self,
        msh: mesh.Mesh,
        velocity: Any,
        diffusion: Any,
        reaction: Any = 0,
        source: Any = 0,
        inflow: Any = 0,
        bcs: Any = None,
        boundary_flux: Any = None,
        facet_tags: Any = None,
        point_sources: Any = (),
    ) -> None:
        beta = as_ufl(msh, velocity)
        kappa = as_ufl(msh, diffusion)
        self.beta = beta if beta.ufl_shape else ufl.as_vector([beta])
        self.kappa = kappa if kappa.ufl_shape else kappa * ufl.Identity(msh.geometry.dim)
        self.gamma, self.f, self.g = (as_ufl(msh, value) for value in (reaction, source, inflow))
        self.fixed, self.fluxes = (
            {tag: as_ufl(msh, value) for tag, value in (given or {}).items()}
            for given in (bcs, boundary_flux)
        )
        self.tags = facet_tags
        self.sources = point_sources
        self.normal = ufl.FacetNormal(msh)
        self.ds = ufl.ds(domain=msh, subdomain_data=facet_tags, degree=_BOUNDARY_DEGREE)

    def galerkin(self, u: Any, v: Any, dx: Any) -> Any:
        """The form of continuous functions, less its load. Fixed values hold at the inflow."""
        form = (ufl.dot(self.beta, ufl.grad(u)) + self.gamma * u - self.f) * v * dx
        form += ufl.dot(self.kappa * ufl.grad(u), ufl.grad(v)) * dx
        influx = ufl.max_value(-ufl.dot(self.beta, self.normal), 0) * v
        form += influx * (u - self.g) * self.ds
        for tag, value in self.fixed.items():
            form += influx * (self.g - value) * self.ds(tag)
        for tag, value in self.fluxes.items():
            form -= (influx * (u - self.g) + value * v) * self.ds(tag)
        return form


def interior_penalty_form(msh: mesh.Mesh, degree: int, u: Any, v: Any, **keywords: Any) -> Any:
    """The residual of upwind DG with symmetric interior penalties."""
    data = _Data(msh, **keywords)
    n = data.normal
    kappa = data.kappa
    dx, dS = (measure(domain=msh, degree=2 * degree + 2) for measure in (ufl.dx, ufl.dS))
    # The factor takes a normal to the reference cell, which has a height of one.
    height = 1 / ufl.sqrt(ufl.dot(*[ufl.JacobianInverse(msh) * n] * 2))
    penalty = PENALTY * degree**2 * ufl.dot(kappa * n, n) / height
    flux = ufl.dot(data.beta, n)("+")
    slope = kappa * ufl.grad(u)
    other = kappa * ufl.grad(v)
    form = data.galerkin(u, v, dx)
    form += (
        ufl.jump(u) * ((abs(flux) / 2 + ufl.avg(penalty)) * ufl.jump(v) - flux * ufl.avg(v)) * dS
    )
    form -= (ufl.dot(ufl.avg(slope), ufl.jump(v, n)) + ufl.dot(ufl.avg(other), ufl.jump(u, n))) * dS
    for tag, value in data.fixed.items():
        form += ((u - value) * (penalty * v - ufl.dot(other, n)) - ufl.dot(slope, n) * v) * data.ds(
            tag
        )
    return form


def interior_penalty(msh: mesh.Mesh, degree: int, **keywords: Any) -> Peer:
    """That method for a linear problem."""
    U = fem.functionspace(msh, ("DG", degree))
    form = interior_penalty_form(msh, degree, ufl.TrialFunction(U), ufl.TestFunction(U), **keywords)
    return Peer(U, ufl.lhs(form), ufl.rhs(form), keywords.get("point_sources", ()))


def supg(msh: mesh.Mesh, degree: int, **keywords: Any) -> Peer:
    """Streamline upwind Petrov–Galerkin, with the usual parameter and strong fixed values."""
    U = fem.functionspace(msh, ("Lagrange", degree))
    data = _Data(msh, **keywords)
    u = ufl.TrialFunction(U)
    v = ufl.TestFunction(U)
    beta = data.beta
    # UFL has no diameter for curved cells. This is that of a square or of its half.
    size = (msh.topology.dim**0.5 / degree) * abs(ufl.JacobianDeterminant(msh)) ** (1 / len(beta))
    dx = ufl.dx(domain=msh, degree=2 * degree + 2)
    square = ufl.dot(beta, beta) + 1e-100
    along = ufl.dot(data.kappa * beta, beta) / square
    tau = 1 / ufl.sqrt(4 * square / size**2 + (12 * along / size**2) ** 2)
    residual = ufl.dot(beta, ufl.grad(u)) - ufl.div(data.kappa * ufl.grad(u)) + data.gamma * u
    form = data.galerkin(u, v, dx) + (residual - data.f) * tau * ufl.dot(beta, ufl.grad(v)) * dx
    bcs = []
    points = U.ufl_element().basix_element.points
    for tag, value in data.fixed.items():
        given = fem.Function(U)
        given.interpolate(fem.Expression(value + 0 * given, points, comm=msh.comm))
        dofs = fem.locate_dofs_topological(U, msh.topology.dim - 1, data.tags.find(tag))
        bcs.append(fem.dirichletbc(given, dofs))
    return Peer(U, ufl.lhs(form), ufl.rhs(form), data.sources, bcs)


#: The peers by name. Each takes a mesh and the keywords of a problem.
PEERS: dict[str, Callable[..., Peer]] = {
    "SUPG P1": lambda msh, **keywords: supg(msh, 1, **keywords),
    "SUPG P2": lambda msh, **keywords: supg(msh, 2, **keywords),
    "DG2": lambda msh, **keywords: interior_penalty(msh, 2, **keywords),
}
