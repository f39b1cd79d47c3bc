"""Inflow data that UFL cannot express: Dirichlet conditions, and callables on the boundary."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import basix
import numpy as np
import torch
import ufl
from dolfinx import fem, la, mesh
from numpy.typing import NDArray

from ..backend import compat
from ..backend.parallel import largest, require
from ..backend.rounding import NOISE, ROUNDING
from ..cells.geometry import Geometry, Points
from ..cells.shapes import Basis
from ..cutting.pieces import gauss
from ..cutting.resolve import SECTIONS, rounds_to
from ..cutting.steps import steepest, zoom
from .callables import UserCallable

Array = NDArray[np.float64]


class FacetPolynomials:
    """On each of some boundary facets, a polynomial before a breakpoint and another after it.

    They are the traces of DG Functions. Two facets of one cell may disagree at their corner, so
    each cell's first facet belongs to one set of Functions, its second to another, and so on.

    Attributes:
        terms: Expressions, each with the measure of the facets on which it holds.
        nodes: Where on the unit interval ``set`` samples the values, shape (degree + 1,).
    """

    def __init__(self, geometry: Geometry, mask: NDArray[np.bool_], degree: int) -> None:
        msh = geometry.mesh
        fdim = geometry.tdim - 1
        self.cells, self.facets = np.nonzero(mask)
        self._layers = (mask.cumsum(1) - 1)[mask]
        self._ends = geometry.corners[geometry.facet_corners].numpy()[self.facets]
        self.nodes = gauss(basix.CellType.interval, 2 * degree * fdim)[0][:, 0].numpy()
        self._bases = [
            Basis(fem.functionspace(msh, ("DG", k)), geometry) for k in (max(1, degree * fdim), 1)
        ]
        indices = geometry.cell_facets[mask]
        order = indices.argsort()
        tags = mesh.meshtags(msh, fdim, indices[order], self._layers[order].astype(np.int32))
        ds = ufl.Measure("ds", domain=msh, subdomain_data=tags)
        count = int(largest(geometry.comm, self._layers)) + 1
        spaces = [self._bases[i].space for i in (0, 0, 1)]
        self._functions = [[fem.Function(space) for space in spaces] for _ in range(count)]
        self.terms = [
            (ufl.conditional(level > 0, after, before), ds(layer))
            for layer, (before, after, level) in enumerate(self._functions)
        ]

    def points(self, geometry: Geometry, t: Array) -> Points:
        """The points at fractions t along each facet, of shape (facets, Q) or (Q,)."""
        start = self._ends[:, :1]
        end = self._ends[:, -1:]
        reference = torch.from_numpy(start + t[..., None] * (end - start)).permute(2, 0, 1)
        return Points(geometry, torch.from_numpy(self.cells), reference.contiguous())

    def set(self, values: Callable[[Array], Array], breaks: Array | None = None) -> None:
        """Fit values, given as a function of t, on either side of breakpoints at t = ``breaks``."""
        at = np.ones((len(self.cells), 1)) if breaks is None else breaks[:, None]
        whole = at == 1
        for index, t in enumerate((at * self.nodes, at + (1 - at) * self.nodes)):
            t = np.where(whole, self.nodes, t)
            self._fit(index, self._bases[0], t, values(t))
        ends = np.array([0.0, 1.0])
        self._fit(2, self._bases[1], ends, np.where(whole, -1, ends - at))

    def _fit(self, index: int, basis: Basis, t: Array, values: Array) -> None:
        shapes = basis.values(self.points(basis.geometry, t)).permute(1, 2, 0).numpy()
        # Less their mean, constants are fitted exactly.
        mean = values.mean(1, keepdims=True)
        # On a sliver of a facet, polynomials that nearly vanish there are dropped.
        weights = mean + np.einsum("fnq,fq->fn", np.linalg.pinv(shapes, NOISE), values - mean)
        for layer, functions in enumerate(self._functions):
            mine = self._layers == layer
            functions[index].x.array[basis.dofmap[self.cells[mine]]] = weights[mine]

    def get(self, t: Array) -> Array:
        """The values at fractions t of shape (Q,), with shape (facets, Q)."""
        parts = []
        for index, basis in enumerate(self._bases[i] for i in (0, 0, 1)):
            shapes = basis.values(self.points(basis.geometry, t)).numpy()
            dofs = basis.dofmap[self.cells]
            layers = np.array([functions[index].x.array[dofs] for functions in self._functions])
            weights = layers[self._layers, np.arange(len(dofs))]
            parts.append(np.einsum("nfq,fn->fq", shapes, weights))
        return np.where(parts[2] > 0, parts[1], parts[0])


class BoundaryCallable:
    """A callable on some boundary facets. One jump on each facet is located, and stays sharp.

    It is called only at points on those facets, so it may test for them with ``np.isclose``.
    """

    def __init__(
        self,
        function: Callable,
        geometry: Geometry,
        mask: NDArray[np.bool_],
        degree: int,
        name: str = "inflow",
    ) -> None:
        self.callable = UserCallable(name, function, 1)
        self.polynomials = FacetPolynomials(geometry, mask, degree)

    def refresh(self, geometry: Geometry) -> str | None:
        """Take the present values. Return a caveat if they fit poorly. Collective."""

        def values(t: Array) -> Array:
            return self.callable.at(self.polynomials.points(geometry, t))[0]

        # The ends are left out, since a vertex may belong to the next part of the boundary.
        grid = np.linspace(NOISE, 1 - NOISE, SECTIONS + 1)
        samples = values(grid)
        breaks = _locate_jumps(values, grid, samples) if geometry.tdim == 2 else None
        self.polynomials.set(values, breaks)
        middles = (grid[1:] + grid[:-1]) / 2
        exact = values(middles)
        error = exact - self.polynomials.get(middles)
        return self.callable.check(geometry, (error**2).sum(), (exact**2).sum())


def _locate_jumps(values: Callable[[Array], Array], grid: Array, samples: Array) -> Array:
    """The fraction along each facet at which it has its largest jump, or 1 if it has none."""
    low, high, _ = steepest(samples, np.broadcast_to(grid, samples.shape))
    t = np.column_stack(zoom(values, low, high, SECTIONS, rounds_to(ROUNDING) - 1))
    sides = values(t)
    # The bracket has no width, so any difference beyond rounding is a jump.
    is_jump = np.abs(sides[:, 1] - sides[:, 0]) > NOISE * np.abs(samples).max(1)
    return np.where(is_jump, t.mean(1), 1)


class Component(NamedTuple):
    """One species' share of a Dirichlet condition on a blocked space."""

    bc: fem.DirichletBC
    species: int


class Condition:
    """A Dirichlet condition on a scalar space, or on a scalar part of a mixed or blocked one."""

    def __init__(self, given: fem.DirichletBC | Component, geometry: Geometry, name: str) -> None:
        bc, block = given if isinstance(given, Component) else (given, 0)
        self._bc = bc
        self._comm = geometry.comm
        space = compat.cpp_space(bc)
        self._dofmap = space.dofmap
        self._name = name
        try:
            self.element = basix.finite_element.FiniteElement(space.element.basix_element)
        except RuntimeError:
            raise ValueError(f"{name}: a DirichletBC must be on a scalar space.") from None
        is_blocked = self._dofmap.bs > 1 and not isinstance(given, Component)
        is_blocked_part = self._dofmap.map().shape[1] != self.element.dim
        if is_blocked or is_blocked_part or self.element.value_size > 1:
            raise ValueError(f"{name}: a DirichletBC must be on a scalar space.")
        if not self.element.dof_transformations_are_permutations:
            raise ValueError(f"{name}: a DirichletBC must be on a DG or Lagrange space.")
        self.dofs = self._dofmap.map()[: geometry.num_cells] * self._dofmap.bs + block
        #: Conditions with the same key number their dofs alike.
        self.key = self._dofmap.index_map, tuple(space.component())

    def shapes(self, points: Points) -> Array:
        """The shape functions, shape (P, Q, n)."""
        reference = points.reference.flatten(1).T.contiguous().numpy()
        table = self.element.tabulate(0, reference)[0, :, :, 0] if len(reference) else np.zeros(0)
        return table.reshape(*points.shape, self.dofs.shape[1])

    def weights(self) -> Array:
        """The present value of each cell's dofs, or NaN for free ones. Collective."""
        vector = la.vector(self._dofmap.index_map, self._dofmap.index_map_bs)
        vector.array[:] = np.nan
        self._bc.set(vector.array)
        given = vector.array[self._bc.dof_indices()[0]]
        require(self._comm, np.isfinite(given).all(), f"{self._name} contains NaN or infinity.")
        vector.scatter_forward()
        return vector.array[self.dofs]


class BoundaryConditions:
    """Dirichlet conditions, on each boundary facet all of whose dofs they constrain.

    A facet takes the last condition that covers it alone, so that two of them can meet in a
    jump. Failing that, it takes what several conditions on one space give together.
    """

    def __init__(
        self, bcs: Sequence[fem.DirichletBC | Component], geometry: Geometry, name: str = "inflow"
    ) -> None:
        self.conditions = [Condition(bc, geometry, name) for bc in bcs]
        degree = max(c.element.embedded_superdegree for c in self.conditions)
        exterior = geometry.exterior.numpy()
        self.polynomials = FacetPolynomials(geometry, exterior, degree)
        self.mask = np.zeros_like(exterior)
        self._fitted: list[Array] = []
        self.mask[exterior] = ~np.isnan(self._values(geometry, self._weights())).any(1)

    def _weights(self) -> list[Array]:
        """Those of each condition, in the cell of each boundary facet. Collective."""
        return [condition.weights()[self.polynomials.cells] for condition in self.conditions]

    def _values(self, geometry: Geometry, given: list[Array]) -> Array:
        """The values at the nodes of each boundary facet, or NaN where none are given."""
        points = self.polynomials.points(geometry, self.polynomials.nodes)
        alone = list(zip(self.conditions, given, strict=True))
        together: dict[tuple, tuple[Condition, Array]] = {}
        for condition, weights in alone:
            earlier = together.get(condition.key, (condition, weights))[1]
            together[condition.key] = condition, np.where(np.isnan(weights), earlier, weights)
        result = np.full(points.shape, np.nan)
        for condition, weights in (*together.values(), *alone):
            shapes = condition.shapes(points)
            has_trace = np.abs(shapes).max(1) > NOISE
            values = np.einsum("fqn,fn->fq", shapes, np.where(has_trace, weights, 0))
            result = np.where(np.isnan(values), result, values)
        return result

    def refresh(self, geometry: Geometry) -> str | None:
        """Take the present values. They fit exactly, so there is no caveat. Collective."""
        weights = self._weights()
        is_same = partial(np.array_equal, equal_nan=True)
        if not (self._fitted and all(map(is_same, weights, self._fitted))):
            values = np.nan_to_num(self._values(geometry, weights))
            self.polynomials.set(lambda _: values)
            self._fitted = weights
        return None
