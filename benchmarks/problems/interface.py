"""Poisson's equation with a line of high contrast that the mesh does not follow."""

from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

from benchmarks.measures.exact import Measure
from dolfinx_nnminres import MinResProblem

_ANGLE = 0.45
_HEIGHT = 0.27


def _distance(x: Any) -> Any:
    return float(np.cos(_ANGLE)) * (x[1] - _HEIGHT) - float(np.sin(_ANGLE)) * x[0]


def _potential(x: Any) -> Any:
    """κu. It is smooth and vanishes on the line, so u and its flux are continuous."""
    return 16 * _distance(x) * x[0] * (1 - x[0]) * x[1] * (1 - x[1])


class Interface:
    """−div(κ∇u) = f in P1 on the unit square, with κ = ``contrast`` above a line and 1 below."""

    def __init__(
        self, n: int, contrast: float = 1e3, comm: MPI.Comm = MPI.COMM_WORLD, **options: Any
    ) -> None:
        self.mesh = mesh.create_unit_square(comm, n, n, **options)
        self._contrast = contrast
        self._source = -ufl.div(ufl.grad(_potential(ufl.SpatialCoordinate(self.mesh))))

    def exact(self, x: np.ndarray) -> np.ndarray:
        """The solution."""
        return _potential(x) / np.where(_distance(x) > 0, self._contrast, 1)

    def problem(self, **options: Any) -> MinResProblem:
        """The problem in the energy norm, with any further arguments."""
        U = fem.functionspace(self.mesh, ("Lagrange", 1))
        topology = self.mesh.topology
        topology.create_connectivity(1, 2)
        boundary = fem.locate_dofs_topological(U, 1, mesh.exterior_facet_indices(topology))
        u = ufl.TrialFunction(U)
        v = ufl.TestFunction(U)
        bcs = [fem.dirichletbc(0.0, boundary, U)]
        kappa = ufl.conditional(_distance(ufl.SpatialCoordinate(self.mesh)) > 0, self._contrast, 1)
        a = kappa * ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx
        L = self._source * v * ufl.dx
        return MinResProblem(a, L, a, trial_inner_product=a, bcs=bcs, test_bcs=bcs, **options)

    def error(self, galerkin: fem.Function) -> float:
        """The energy error of the Galerkin solution, which is the root of ∫ f (u − u_h)."""
        measure = Measure(self.mesh, self.exact)
        cubics = fem.functionspace(self.mesh, ("DG", 3))
        source = fem.Function(cubics)
        points = cubics.element.interpolation_points
        source.interpolate(fem.Expression(self._source, points() if callable(points) else points))
        difference = measure.exact - measure.values(galerkin)
        return measure.integral(measure.values(source) * difference) ** 0.5
