"""How the dofs of any DOLFINx element make up polynomials on the reference cell."""

from functools import cache
from typing import NamedTuple

import basix
import numpy as np
from basix.ufl import _ElementBase as Element
from dolfinx import mesh

# The subcells of a macro element, each as the image of the cell under X → shift + scale X.
_SUBCELLS = {
    "interval": [((0,), 0.5), ((0.5,), 0.5)],
    "triangle": [((0, 0), 0.5), ((0.5, 0), 0.5), ((0, 0.5), 0.5), ((0.5, 0.5), -0.5)],
    "quadrilateral": [((0, 0), 0.5), ((0.5, 0), 0.5), ((0, 0.5), 0.5), ((0.5, 0.5), 0.5)],
}
# Samples keep this far inside a subcell, since the element may jump at its edges.
_INSET = 1e-3


class Part(NamedTuple):
    """An element that has no sub-elements, as part of one that may.

    Attributes:
        dofs: Its dofs among those of a cell.
    """

    element: Element
    dofs: np.ndarray


@cache
def parts(element: Element) -> list[Part]:
    """Split a mixed, vector or tensor element into the elements that it is made of."""
    dofs, children = np.arange(element.dim), element.sub_elements
    if not children:
        return [Part(element, dofs)]
    if element.is_mixed:
        shares = np.split(dofs, np.cumsum([child.dim for child in children])[:-1])
    else:
        shares = list(dofs.reshape(-1, len(children)).T)
    pairs = zip(children, shares, strict=True)
    return [Part(p.element, share[p.dofs]) for child, share in pairs for p in parts(child)]


def value_order(element: Element) -> list[int]:
    """Which of ``parts`` gives each stretch of the flattened value. Symmetry repeats some."""
    children = element.sub_elements
    if not children:
        return [0]
    starts = np.cumsum([0, *(len(parts(child)) for child in children)]).tolist()
    order = list(range(len(children)))
    if element.is_symmetric and not element.is_mixed:
        # Basix stores the lower triangle by rows.
        pairs = map(sorted, np.ndindex(*[int(np.sqrt(2 * len(children)))] * 2))
        order = [row * (row + 1) // 2 + column for column, row in pairs]
    return [starts[i] + part for i in order for part in value_order(children[i])]


def is_macro(element: Element) -> bool:
    """Whether an element is a polynomial only on each subcell of the halved cell."""
    return element.polyset_type != basix.PolysetType.standard


def in_subcells(element: Element, points: np.ndarray) -> list[np.ndarray]:
    """A copy of some reference points, shape (n, tdim), for each polynomial of an element."""
    if not is_macro(element):
        return [points]
    inside = points + _INSET * (points.mean(0) - points)
    return [np.add(shift, scale * inside) for shift, scale in _SUBCELLS[element.cell_type.name]]


def to_reference_order(element: Element, weights: np.ndarray, msh: mesh.Mesh) -> np.ndarray:
    """Weights of the reference shape functions, from dofs of shape (cells, n). Collective.

    Dofs on an edge follow the edge's global direction, which a cell may see reversed.
    """
    weights = np.array(weights)
    # DOLFINx builds mere permutations into the dofmap.
    if element.family_name == "real" or element.basix_element.dof_transformations_are_permutations:
        return weights
    msh.topology.create_entity_permutations()
    reversed_edges = msh.topology.get_cell_permutation_info()[: len(weights)]
    reversal = element.basix_element.entity_transformations()["interval"][0]
    for edge, dofs in enumerate(element.entity_dofs[1]):
        where = np.ix_(np.flatnonzero(reversed_edges >> edge & 1), dofs)
        weights[where] = weights[where] @ reversal
    return weights
