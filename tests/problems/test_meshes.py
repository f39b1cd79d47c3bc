"""Problems on each kind of mesh that DOLFINx makes or reads."""

from mpi4py import MPI

import numpy as np
import pytest
import torch
import ufl
from dolfinx import fem
from meshes import MESHES, bent, mapped, part, quarter_ring, square

from benchmarks.measures.exact import Measure
from dolfinx_nnminres import AdvectionReactionProblem, EnrichedReLU
from dolfinx_nnminres.backend.parallel import gather, torch_defaults
from dolfinx_nnminres.cells.geometry import Geometry, Points
from dolfinx_nnminres.cells.locate import evaluate_at
from dolfinx_nnminres.cells.polynomials import read_function
from dolfinx_nnminres.cutting import Pieces, cell_rules, cut_to_resolve

COMM = MPI.COMM_WORLD
# The kinds whose partition or ghosts are unusual.
ON_RANKS = "curved submesh", "uniformly refined", "unghosted interval", "wall"


def centres(geometry):
    reference = geometry.corners.mean(0)[:, None, None]
    return Points(geometry, torch.arange(geometry.num_cells), reference).x[:, :, 0].T.numpy()


@pytest.mark.parallel
@pytest.mark.parametrize("kind", MESHES)
@torch_defaults()
def test_the_boundary_encloses_the_cells_and_names_are_unique(kind):
    geometry = Geometry(MESHES[kind](COMM))
    rule = Pieces.of_facets(geometry, geometry.exterior).rule(8)
    flux = COMM.allreduce(float(((rule.x + 3) * rule.normal * rule.weights).sum()))
    volume = COMM.allreduce(float(geometry.cell_volumes.sum()))
    assert flux == pytest.approx(geometry.tdim * volume, rel=1e-12)
    assert COMM.allreduce(len(rule.cells)) == Geometry(MESHES[kind](MPI.COMM_SELF)).exterior.sum()
    names = gather(COMM, geometry.cell_names.numpy())
    assert len(set(names)) == len(names)


@pytest.mark.parallel
@pytest.mark.parametrize("kind", ["triangles", "curved submesh"])
@torch_defaults()
def test_cell_names_do_not_depend_on_the_partition(kind):
    whole, shared = (Geometry(MESHES[kind](comm)) for comm in (MPI.COMM_SELF, COMM))
    by_name = centres(whole)[whole.cell_names.argsort()]
    np.testing.assert_allclose(centres(shared), by_name[shared.cell_names.numpy()], atol=1e-14)


@pytest.mark.parametrize(
    "kind", [pytest.param(k, marks=[pytest.mark.parallel] * (k in ON_RANKS)) for k in MESHES]
)
def test_a_constant_comes_back(kind):
    msh = MESHES[kind](COMM)
    velocity = (1, 0.5) if msh.topology.dim == 2 else 1
    problem = AdvectionReactionProblem(fem.functionspace(msh, ("DG", 0)), velocity, inflow=2)
    np.testing.assert_allclose(problem.solve().x.array, 2, atol=1e-6)
    with torch_defaults():
        points = centres(Geometry(msh))
    np.testing.assert_allclose(problem.recovered.eval(points), 2, atol=1e-5)
    np.testing.assert_allclose(problem.recovered.on_cut_mesh().x.array, 2, atol=1e-5)


@pytest.mark.parallel
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
@torch_defaults()
def test_points_are_found_where_a_cell_bulges_beyond_its_nodes(cell):
    def turned(s, t):
        return quarter_ring(s, t - 0.27)

    geometry = Geometry(mapped(COMM, cell, 1, turned, 2))
    facets = Pieces.of_facets(geometry, torch.ones_like(geometry.exterior)).rule(30)
    x = gather(COMM, facets.x.flatten(1).T.numpy())
    assert x[:, 0].max() > geometry.upper[0] + 0.05
    np.testing.assert_allclose(evaluate_at(geometry, lambda p: p.x, x).T, x, atol=1e-12)
    # It lies between the inner arc and its chord.
    with pytest.raises(ValueError, match="outside the mesh"):
        evaluate_at(geometry, lambda p: p.x, [turned(-0.05, 0.5)])


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
@torch_defaults()
def test_a_linear_function_has_no_hessian_on_curved_cells(cell):
    geometry = Geometry(mapped(COMM, cell, 2, bent, 2))
    f = fem.Function(fem.functionspace(geometry.mesh, ("P", 2)))
    f.interpolate(lambda x: x[0] + 3 * x[1])
    polynomial = read_function(f, geometry)[0]
    for rule in cell_rules(geometry, torch.arange(geometry.num_cells), 3):
        np.testing.assert_allclose(polynomial.jet(rule)[2], 3, atol=1e-12)
        np.testing.assert_allclose(polynomial.hessian(rule), 0, atol=1e-11)


def ratio_and_effectivity(msh, degree):
    x, y = ufl.SpatialCoordinate(msh)
    u = ufl.sin(2 * x) * ufl.exp(-y)
    beta = ufl.as_vector([0.3 * x - y, x + 0.3 * y])
    U = fem.functionspace(msh, ("DG", degree))
    data = {"reaction": 1, "source": ufl.dot(beta, ufl.grad(u)) + u, "inflow": u}
    problem = AdvectionReactionProblem(U, beta, test_space=EnrichedReLU(max_neurons=0), **data)
    rule = Measure(msh, lambda x: np.sin(2 * x[0]) * np.exp(-x[1]))
    error = rule.error(problem.solve())
    return error / rule.best(U), problem.residual.norm / error


@pytest.mark.parametrize("cell, degree", [("triangle", 1), ("quadrilateral", 0)])
def test_curved_cells_are_as_accurate_as_straight_ones_and_keep_the_bound(cell, degree):
    straight, curved = (
        ratio_and_effectivity(mapped(COMM, cell, 4, quarter_ring, order), degree)
        for order in (1, 2)
    )
    assert curved[0] < min(straight[0] + 0.003, 1.015)
    assert max(straight[1] - 0.01, 0.95) < curved[1] <= 1


def test_errors_are_measured_on_the_curved_cells():
    rule = Measure(mapped(COMM, "triangle", 4, quarter_ring, 2), lambda x: np.hypot(x[0], x[1]))
    assert rule.integral(rule.exact) == pytest.approx(7 * np.pi / 6, rel=1e-4)


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
@torch_defaults()
def test_curved_cells_are_cut_along_a_straight_line(cell):
    def bulging(s, t):
        return s, t * (1 + s * (1 - s)) if cell == "quadrilateral" else t + s * (1 - s)

    # The quadratic map is exact, and the line lies inside the domain at every x.
    geometry = Geometry(mapped(COMM, cell, 2, bulging, 2))
    pieces = Pieces.of_cells(geometry, torch.arange(geometry.num_cells))
    pieces = cut_to_resolve(pieces, [lambda points: points.x[1] - 0.6], quadratic=True)[0]
    area = sum(float((rule.weights * (rule.x[1] > 0.6)).sum()) for rule in pieces.rules(4))
    assert COMM.allreduce(area) == pytest.approx(0.4 + 1 / 6, abs=3e-4)


@pytest.mark.parallel
@pytest.mark.parametrize(
    "make, message",
    [
        (lambda: part(square(COMM), 1, lambda x: np.isclose(x[0], x[1])), "oblique wall"),
        (lambda: part(square(COMM), 1, lambda x: x[0] * x[1] < 1e-9), "bent or oblique wall"),
        (lambda: part(square(COMM), 2, lambda x: x[0] > 2), "no cells"),
        (
            lambda: part(
                mapped(COMM, "triangle", 2, lambda s, t: (s + s * s, t), 2), 1, lambda x: x[1] < 0.1
            ),
            "unevenly spaced nodes",
        ),
    ],
)
def test_an_unsupported_mesh_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        AdvectionReactionProblem(fem.functionspace(make(), ("DG", 0)), 1)
