"""How the dofs of any DOLFINx element make up polynomials on the reference cell."""

import math
from functools import cache
from typing import NamedTuple

import basix
import numpy as np
from basix.ufl import _ElementBase as Element
from dolfinx import fem, mesh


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
    dofs = np.arange(element.dim)
    children = element.sub_elements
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
        size = math.isqrt(2 * len(children))
        order = [max(i, j) * (max(i, j) + 1) // 2 + min(i, j) for i, j in np.ndindex(size, size)]
    return [starts[i] + part for i in order for part in value_order(children[i])]


def obstacle(function: fem.Function) -> str | None:
    """Why a Function is not one polynomial on each reference cell, or None if it is."""
    for element, _ in parts(function.ufl_element()):
        if element.family_name == "quadrature":
            return (
                f"Function '{function.name}' is in a quadrature space, so it has no value between "
                "its points. Project it into a DG space"
            )
        if element.polyset_type != basix.PolysetType.standard:
            return (
                f"Function '{function.name}' has a macro element ({element.family_name}), which "
                "is not supported. Interpolate it into a Lagrange space"
            )
    return None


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
