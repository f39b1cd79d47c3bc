"""The unknowns of Lagrange functions that are continuous across faces, and only there."""

from mpi4py import MPI

import numpy as np
import scipy.sparse.csgraph
from numpy.typing import NDArray

from ..backend.gram import Unknowns
from ..backend.parallel import ask, largest
from ..backend.ragged import Indices
from ..cells.shapes import Shapes
from .faces import Faces


def _nodes(faces: Faces, shapes: Shapes, cells: Indices) -> tuple[Indices, Indices]:
    """The global name and the owner of each node on the boundary of some cells, (cells, nodes)."""
    known = faces.neighbours
    geometry = faces.geometry
    names = known.vertex_names[cells]
    owners = known.vertex_owners[cells]
    if geometry.tdim == 1:
        return names, owners
    count = shapes.degree - 1
    first = geometry.mesh.topology.index_map(0).size_global
    is_reversed = known.is_reversed.reshape(-1, known.per_cell, 1)[cells]
    along = np.where(is_reversed, np.arange(count)[::-1], np.arange(count))
    on_facets = first + count * known.facet_names[cells, :, None] + along
    on_facets = on_facets.reshape(len(cells), count * known.per_cell)
    facet_owners = known.facet_owners[cells].repeat(count, axis=1)
    return np.hstack([names, on_facets]), np.hstack([owners, facet_owners])


def _ranks_of(*columns: Indices) -> Indices:
    """Number the distinct rows of some columns."""
    order = np.lexsort(columns)
    changes = np.diff(np.array(columns)[:, order], axis=1, prepend=-2).any(0)
    result = np.empty(len(order), np.int64)
    result[order] = changes.cumsum() - 1
    return result


def _connected_copies(rows: Indices) -> Indices:
    """Split each node's function into its connected parts, and number them.

    Each row has a node, a subcell and a face that joins it to another, or −1 for none.
    """
    nodes, subcells, faces = rows.T
    parts = _ranks_of(nodes, subcells)
    joined = faces >= 0
    links = len(rows) + _ranks_of(nodes[joined], faces[joined])
    shape = (len(rows) + len(links),) * 2
    graph = scipy.sparse.coo_array((np.ones(len(links)), (parts[joined], links)), shape=shape)
    copies = _ranks_of(scipy.sparse.csgraph.connected_components(graph, False)[1][parts], nodes)
    distinct, inverse = np.unique(nodes, return_inverse=True)
    first = np.full(len(distinct), len(rows))
    np.minimum.at(first, inverse, copies)
    return copies - first[inverse]


def _marked_on_any_rank(comm: MPI.Comm, names: Indices, owners: Indices, marks: NDArray) -> NDArray:
    """Which of some nodes, given by their global names, are marked anywhere. Collective."""

    def answer(rows: Indices) -> NDArray[np.bool_]:
        return np.isin(rows[:, 0], rows[rows[:, 1] > 0, 0])

    distinct, first, inverse = np.unique(names, return_index=True, return_inverse=True)
    inverse = inverse.reshape(names.shape)
    rows = np.column_stack([distinct, np.bincount(inverse[marks], minlength=len(distinct))])
    return ask(comm, owners.ravel()[first], rows, answer)[inverse]


def number_unknowns(
    faces: Faces, shapes: Shapes, subcells: Indices, fixed: NDArray, broken: NDArray
) -> tuple[Unknowns, Indices]:
    """Number the shape functions that have their node on a cell's boundary. Collective.

    Args:
        faces: The faces.
        shapes: Lagrange shape functions.
        subcells: The subcells that have functions, in rising order.
        fixed: The faces on which functions vanish.
        broken: The faces across which they may jump.

    Returns:
        The unknowns, and the one of each such shape function, shape (subcells, nodes).
    """
    geometry = faces.geometry
    comm = faces.geometry.comm
    cells = faces.subcells.cells[subcells]
    names, owners = _nodes(faces, shapes, cells)
    closures = np.array(shapes.element.entity_closure_dofs[geometry.tdim - 1])
    rows = np.full(len(faces.subcells), -1)
    rows[subcells] = np.arange(len(subcells))
    used = np.flatnonzero(rows[faces.owners] >= 0)
    rows = rows[faces.owners[used], None]
    columns = closures[faces.facets[used]]

    # Only a node beside a cut or a broken face can have several copies, but any rank may see it.
    is_marked = faces.subcells.is_cut[cells, None].repeat(names.shape[1], 1)
    is_marked[rows[broken[used]], columns[broken[used]]] = True
    is_split = _marked_on_any_rank(comm, names, owners, is_marked)

    slots = np.column_stack(np.nonzero(is_split))
    joins, places = np.nonzero(is_split[rows, columns] & ~broken[used, None])
    slots = np.vstack([slots, np.column_stack([rows[joins, 0], columns[joins, places]])])
    facet_names = faces.neighbours.facet_names.ravel()[faces.sides[used[joins]]]
    orders = faces.order[used[joins]]
    face_names = facet_names * (int(largest(comm, orders)) + 1) + orders
    links = np.append(np.full(is_split.sum(), -1), face_names)
    at = tuple(slots.T)
    questions = np.column_stack([names[at], slots[:, 0] * comm.size + comm.rank, links])
    copies = np.zeros_like(names)
    copies[at] = ask(comm, owners[at], questions, _connected_copies)
    keys = names * (int(largest(comm, copies)) + 1) + copies
    keys, first, dofs = np.unique(keys, return_index=True, return_inverse=True)
    dofs = dofs.reshape(names.shape)
    is_fixed = np.zeros(len(keys), dtype=bool)
    is_fixed[dofs[rows[fixed[used]], columns[fixed[used]]]] = True
    return Unknowns(keys, owners.ravel()[first], is_fixed), dofs
