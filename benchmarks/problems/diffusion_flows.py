"""Problems with diffusion whose reference is DG2 on a much finer mesh."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, geometry, mesh

from benchmarks.measures.exact import Field
from benchmarks.peers.diffusion import interior_penalty
from benchmarks.problems import darcy
from benchmarks.problems.grid import Grid, partitioner
from benchmarks.problems.real_flows import _spe10
from benchmarks.problems.textbook import Case, step
from dolfinx_nnminres import dispersion

INLET = 1
CYLINDER = 2


def _as_field(u: fem.Function) -> Field:
    """A Function on one rank, at any points. One just outside its mesh takes the closest cell."""
    msh = u.function_space.mesh
    cells = np.arange(msh.topology.index_map(2).size_local, dtype=np.int32)
    trees = geometry.bb_tree(msh, 2), geometry.create_midpoint_tree(msh, 2, cells)

    def values(x: np.ndarray) -> np.ndarray:
        x = np.ascontiguousarray(x.T)
        found = geometry.compute_colliding_cells(
            msh, geometry.compute_collisions_points(trees[0], x), x
        )
        cells = np.append(found.array, 0)[found.offsets[:-1]]
        is_outside = np.diff(found.offsets) == 0
        cells[is_outside] = geometry.compute_closest_entity(*trees, msh, x[is_outside])
        return u.eval(x, cells.astype(np.int32))[:, 0]

    return values


def spe10_dispersion(comm: MPI.Comm = MPI.COMM_WORLD, refinement: int = 5) -> Case:
    """A band of tracer in 30 by 40 cells of the top layer, with dispersivities of 1 and 0.1 ft."""

    def make(comm: MPI.Comm, parts: int) -> Case:
        grid, rock = _spe10("layer1", comm, slice(60, 100))
        grid = Grid(grid.present[:30], grid.spacing, comm)
        rock = rock[:30]
        fine = Grid(
            np.kron(grid.present, np.ones((parts, parts), bool)),
            np.divide(grid.spacing, parts),
            comm,
        )
        velocity = darcy.two_point_flow(grid, rock, None).function(fine.mesh)
        x = ufl.SpatialCoordinate(fine.mesh)[0] / 600
        data = {"velocity": velocity, "diffusion": dispersion(velocity, 1.0, 0.1)}
        return Case(fine.mesh, data | {"inflow": step(ufl.And(x > 0.31, x < 0.62))}, np.zeros_like)

    case, fine = make(comm, 1), make(MPI.COMM_SELF, refinement)
    case.exact = _as_field(interior_penalty(fine.mesh, 2, **fine.data).solve())
    return case


def _around_cylinder(comm: MPI.Comm, radii: np.ndarray, angles: np.ndarray) -> mesh.Mesh:
    """Second-order triangles in (−3, 9) × (−3, 3) less the unit disc.

    The nodes lie at some fractions of the way out to the box, on rays at some fractions of a turn.
    """
    corners = np.array([[9, 0], [9, 3], [-3, 3], [-3, 0], [-3, -3], [9, -3], [9, 0]])
    turns = np.array([0, 1, 3, 4, 5, 7, 8]) / 8
    outer = np.column_stack([np.interp(angles, turns, corners[:, axis]) for axis in (0, 1)])
    inner = np.column_stack([np.cos(2 * np.pi * angles), np.sin(2 * np.pi * angles)])
    x = (inner + radii[:, None, None] * (outer - inner)).reshape(-1, 2)
    first = 2 * np.indices((len(radii) // 2, len(angles) // 2)).reshape(2, -1, 1, 1)
    steps = [
        [(0, 0), (2, 0), (2, 2), (2, 1), (1, 1), (1, 0)],
        [(0, 0), (2, 2), (0, 2), (1, 2), (0, 1), (1, 1)],
    ]
    i, j = first + np.moveaxis(steps, 2, 0)[:, None]
    cells = (i * len(angles) + j % len(angles)).reshape(-1, 6)
    domain = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 2, shape=(2,)))
    rows = slice(None if comm.rank == 0 else 0)
    return mesh.create_mesh(comm, cells[rows], x=x[rows], e=domain, partitioner=partitioner())


def hemker_data(comm: MPI.Comm, kappa: float, rings: int, rays: int, grading: float = 1.3) -> Case:
    """Hemker's hot cylinder in a uniform flow, without a reference. ``rays`` is a multiple of 8."""
    radii = np.linspace(0, 1, rings + 1) ** grading
    radii = np.interp(np.arange(2 * rings + 1) / 2, np.arange(rings + 1), radii)
    msh = _around_cylinder(comm, radii, np.arange(2 * rays) / (2 * rays))
    inlet = mesh.locate_entities_boundary(msh, 1, lambda x: np.isclose(x[0], -3))
    wall = mesh.locate_entities_boundary(msh, 1, lambda x: np.hypot(x[0], x[1]) < 1.001)
    facets = np.append(inlet, wall)
    tags = np.repeat([INLET, CYLINDER], [len(inlet), len(wall)])
    tags = mesh.meshtags(msh, 1, np.sort(facets), tags[facets.argsort()].astype(np.int32))
    data = {"velocity": (1, 0), "diffusion": kappa, "bcs": {INLET: 0, CYLINDER: 1}}
    return Case(msh, data | {"facet_tags": tags}, np.zeros_like)


def hemker(comm: MPI.Comm = MPI.COMM_WORLD, kappa: float = 1e-3, refinement: int = 8) -> Case:
    """The same on 768 curved cells. The mesh of the reference is graded towards the cylinder."""
    case = hemker_data(comm, kappa, 8, 48)
    fine = hemker_data(MPI.COMM_SELF, kappa, 10 * refinement, 48 * refinement, grading=2.5)
    case.exact = _as_field(interior_penalty(fine.mesh, 2, **fine.data).solve())
    return case
