"""Small meshes of each kind that DOLFINx makes or reads. All take a communicator."""

from functools import partial

import basix
import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import mesh

from benchmarks.problems.grid import partitioner


def mapped(comm, cell, n, transform, degree=1, shuffled=True, element=None):
    """The image of the unit square. Shuffling gives each cell any orientation and first vertex."""
    cell_type = basix.CellType[cell]
    element = element or basix.ufl.element("Lagrange", cell, degree)
    patterns = [[0, 1, 2]] if cell == "quadrilateral" else [[0, 1, 3], [0, 3, 2]]
    squares = np.array(list(np.ndindex(n, n)))[:, None] + [[0, 0], [1, 0], [0, 1], [1, 1]]
    frames = squares[:, patterns].reshape(-1, 3, 2)
    rng = np.random.default_rng(1)
    if shuffled and cell == "triangle":
        frames = np.array([rng.permutation(frame) for frame in frames])
    elif shuffled:
        turns = np.array([[0, 1, 2], [1, 3, 0], [3, 2, 1], [2, 0, 3], [0, 2, 1], [1, 0, 3]])
        frames = np.take_along_axis(squares, rng.choice(turns, n * n)[:, :, None], axis=1)
    # The nodes are where the shape functions are one.
    X = basix.create_element(
        basix.ElementFamily.P, cell_type, degree, element.lagrange_variant
    ).points
    X = X[element.basix_element.tabulate(0, X)[0, :, :, 0].argmax(0)]
    nodes = (frames[:, :1] + X @ (frames[:, 1:] - frames[:, :1])).reshape(-1, 2) / n
    _, first, cells = np.unique(nodes.round(9), axis=0, return_index=True, return_inverse=True)
    x = np.column_stack(transform(*nodes[first].T))
    cells = cells.reshape(len(frames), -1)
    domain = ufl.Mesh(basix.ufl.blocked_element(element, shape=(x.shape[1],)))
    rows = slice(None if comm.rank == 0 else 0)
    options = {"partitioner": partitioner()} if len(cells) == 1 else {}
    return mesh.create_mesh(comm, cells[rows].astype(np.int64), x=x[rows], e=domain, **options)


def sheared(s, t):
    return s + 0.2 * t, 0.8 * t


def bent(s, t):
    return s + 0.2 * s * t, t + 0.15 * np.sin(2 * s) * (1 + t)


def upright(s, t):
    x, z = bent(s, t)
    return x, 0 * x + 0.5, z


def quarter_ring(s, t):
    return (1 + s) * np.cos(np.pi / 2 * t), (1 + s) * np.sin(np.pi / 2 * t)


def square(comm, n=4, **options):
    msh = mesh.create_unit_square(comm, n, n, **options)
    msh.topology.create_entities(1)
    return msh


def part(msh, dim, marker):
    return mesh.create_submesh(msh, dim, mesh.locate_entities(msh, dim, marker))[0]


def uniformly_refined(comm):
    if not hasattr(mesh, "uniform_refine"):
        pytest.skip("this DOLFINx has no uniform_refine")
    return mesh.uniform_refine(square(comm, 2))


def locally_refined(comm):
    msh = square(comm, 2)
    return mesh.refine(msh, mesh.locate_entities(msh, 1, lambda x: x[0] < 0.6))[0]


def tensor_product(comm, degree):
    variant = basix.LagrangeVariant.gll_warped
    scalar = basix.create_tp_element(
        basix.ElementFamily.P, basix.CellType.quadrilateral, degree, variant
    )
    return mapped(comm, "quadrilateral", 3, bent, degree, element=basix.ufl.wrap_element(scalar))


def graded_interval(comm):
    msh = mesh.create_unit_interval(comm, 7, ghost_mode=mesh.GhostMode.none)
    msh.geometry.x[:, 0] *= 0.5 + 0.5 * msh.geometry.x[:, 0]
    return msh


def curved_submesh(comm):
    return part(mapped(comm, "triangle", 4, bent, 2), 2, lambda x: x[1] < 0.9)


def _mapped(cell, transform, degree=1):
    return partial(mapped, cell=cell, n=3, transform=transform, degree=degree)


MESHES = {
    "triangles": _mapped("triangle", sheared),
    "parallelograms": _mapped("quadrilateral", sheared),
    "quadrilaterals": _mapped("quadrilateral", bent),
    "straight second-order triangles": _mapped("triangle", sheared, 2),
    "second-order triangles": _mapped("triangle", bent, 2),
    "second-order quadrilaterals": _mapped("quadrilateral", bent, 2),
    "third-order triangles": _mapped("triangle", bent, 3),
    "triangles in 3D": _mapped("triangle", upright),
    "second-order quadrilaterals in 3D": _mapped("quadrilateral", upright, 2),
    "tensor-product order": partial(tensor_product, degree=1),
    "submesh": lambda comm: part(square(comm), 2, lambda x: x[1] < 0.51),
    "curved submesh": curved_submesh,
    "uniformly refined": uniformly_refined,
    "locally refined": locally_refined,
    "unghosted interval": graded_interval,
    "wall": lambda comm: part(square(comm), 1, lambda x: x[0] > 0.99),
}
