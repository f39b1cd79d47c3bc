"""Values that Dirichlet conditions fix inside the mesh, as in a source zone."""

import numpy as np
import torch
from dolfinx import fem
from numpy.typing import NDArray

from ..backend.parallel import anywhere, sum_over_sharers
from ..backend.rounding import NOISE
from ..backend.warn import warn
from ..cells.geometry import Geometry, Points
from ..cells.neighbours import neighbours
from ..cells.shapes import Basis
from .boundary_values import BoundaryConditions, Condition

Mask = NDArray[np.bool_]


def _shared(geometry: Geometry, dim: int, entities: NDArray, marked: NDArray) -> Mask:
    """Whether each of some vertices or facets is among the marked ones of any rank."""
    index_map = geometry.mesh.topology.index_map(dim)
    size = index_map.size_local + index_map.num_ghosts
    return sum_over_sharers(index_map, np.bincount(marked.ravel(), minlength=size))[entities] > 0


def _held_by(condition: Condition, geometry: Geometry, is_inner: Mask) -> tuple[Mask, Mask]:
    """The cells and inner facets that a condition holds whole, and that reach inner vertices."""
    is_held = ~np.isnan(condition.weights())
    ends = geometry.facet_corners.numpy()
    cells = is_held.all(1) & is_inner.any(1)
    if not condition.element.embedded_superdegree:
        # The only dof of a cell on the boundary stands for that cell's facet.
        cells &= anywhere(geometry.comm, (cells & ~geometry.exterior.numpy().any(1)).any())
        return cells, cells[:, None] & ~geometry.exterior.numpy()
    corners = geometry.corners[geometry.facet_corners[:, [0, -1]]]
    along = torch.lerp(corners[:, :1], corners[:, 1:], torch.linspace(0, 1, 24)[:, None])
    points = Points(geometry, torch.zeros(len(ends), dtype=torch.long), along.permute(2, 0, 1))
    has_trace = np.abs(condition.shapes(points)).max(1) > NOISE
    facets = (is_held[:, None] | ~has_trace).all(2) & (is_inner[:, ends].any(2) | cells[:, None])
    return cells, facets & ~geometry.exterior.numpy()


class InnerValues:
    """The inner facets and the cells on which some conditions fix u. Methods are collective.

    Attributes:
        cells: Those cells, shape (cells,).
        sides: The inner facets on which a cell knows the value, shape (cells, facets).
        facets: The same facets, from both of their cells.
        function: It has the values there.
    """

    def __init__(self, parts: list[tuple[Condition, Mask, Mask]], geometry: Geometry) -> None:
        self._parts = parts
        facets = geometry.cell_facets
        _, cells, sides = zip(*parts, strict=True)
        self.cells = np.any(cells, axis=0)
        self.sides = np.any(sides, axis=0)
        self.facets = _shared(geometry, geometry.tdim - 1, facets, facets[self.sides])
        degree = max(condition.element.embedded_superdegree for condition, _, _ in parts)
        self.function = fem.Function(fem.functionspace(geometry.mesh, ("DG", degree)))
        self._basis = Basis(self.function.function_space, geometry)

    @classmethod
    def of(cls, values: BoundaryConditions, geometry: Geometry, name: str) -> "InnerValues | None":
        """What some conditions fix besides the boundary. It warns of dofs that have no effect."""
        vertices = neighbours(geometry).vertices
        ends = geometry.facet_corners.numpy()

        def touches(facets: Mask) -> Mask:
            return _shared(geometry, 0, vertices, vertices[:, ends][facets])

        is_inner = ~touches(values.mask)
        parts = [(c, *_held_by(c, geometry, is_inner)) for c in values.conditions]
        sides = np.any([facets for _, _, facets in parts], axis=0)
        is_used = name == "bcs" and anywhere(geometry.comm, sides.any())
        is_idle = ~touches(geometry.exterior.numpy() | (sides & is_used))
        for condition in values.conditions:
            dofs = condition.element.entity_dofs[0]
            is_held = ~np.isnan(condition.weights()[:, np.ravel(dofs).astype(int)])
            if name == "bcs" and dofs[0] and anywhere(geometry.comm, (is_held & is_idle).any()):
                message = (
                    "bcs: dofs that make up no whole facet have no effect. A single point cannot "
                    "hold a value in 2D."
                )
                warn(message)
        is_inside = any(
            cells.any() or (facets & is_idle[:, ends].all(2)).any()
            for condition, cells, facets in parts
            if not condition.element.discontinuous
        )
        if name != "bcs" and anywhere(geometry.comm, is_inside):
            message = (
                f"{name}: dofs inside the mesh have no effect. To fix u there, give them in bcs."
            )
            warn(message)
        return cls(parts, geometry) if is_used else None

    def refresh(self) -> None:
        """Take the present values. In a cell that two conditions share, the later one wins."""
        basis = self._basis
        geometry = self._basis.geometry
        nodes = torch.tensor(basis.element.points).T[:, None]
        for condition, cells, facets in self._parts:
            shapes = condition.shapes(Points(geometry, torch.zeros(1, dtype=torch.long), nodes))[0]
            chosen = cells | facets.any(1)
            weights = condition.weights()
            values = np.nan_to_num(weights[chosen]) @ shapes.T
            is_known = np.isnan(weights[chosen]) @ np.abs(shapes.T) <= NOISE
            self.function.x.array[basis.dofmap[chosen][is_known]] = values[is_known]
