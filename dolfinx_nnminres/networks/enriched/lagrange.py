"""The Lagrange part of a test function, broken across the facets that the flow runs along."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse.csgraph
import torch
from dolfinx import fem
from numpy.typing import NDArray
from torch import Tensor

from ...backend.gram import Unknowns
from ...backend.parallel import anywhere, ask, sum_over_sharers
from ...cells.geometry import Geometry, batches
from ...cells.polynomials import Basis
from ...cutting.pieces import Pieces, Rule
from ...forms.weak_form import Integrand, Region, WeakForm

# The most copies into which breaking may split one dof.
_MAX_COPIES = 1024
# Enough to make the Gram matrix definite where streamlines close.
_SHIFT = 1e-14


def aligned_facets(form: WeakForm) -> NDArray[np.bool_]:
    """The interior facets across which V asks for no continuity, shape (cells, facets)."""
    geometry = form.geometry
    aligned = ~geometry.exterior & form.is_transport
    for degree in (0, 9):  # The midpoint alone rules out most facets.
        facets = Pieces.of_facets(geometry, aligned)
        for batch in batches(len(facets), degree + 1):
            rule = facets[batch].rule(degree)
            direction = Integrand(form.cells, rule).direction()
            flux = (direction * rule.normal).sum(0).abs().amax(1)
            aligned[rule.cells, rule.labels] = flux <= 1e-11 * direction.abs().amax((0, 2))
    index_map = geometry.mesh.topology.index_map(geometry.tdim - 1)
    size = index_map.size_local + index_map.num_ghosts
    votes = np.bincount(geometry.cell_facets[aligned.numpy()], minlength=size)
    return sum_over_sharers(index_map, votes)[geometry.cell_facets] == 2


def _global_indices(index_map: Any) -> NDArray[np.int64]:
    return np.append(np.arange(*index_map.local_range), index_map.ghosts)


def connected_copies(
    geometry: Geometry, names: NDArray, owners: NDArray, cells: NDArray, joins: NDArray
) -> NDArray[np.int64]:
    """Split functions into their connected parts. Collective.

    Args:
        geometry: The mesh.
        names: For each restriction of a function to a cell, the function's global name.
        owners: The rank that decides for that function.
        cells: The cell.
        joins: The facets of the cell across which it must be continuous, shape (n, facets).

    Returns:
        For each restriction, the number of its part among those of its function.
    """

    def answer(rows: NDArray[np.int64]) -> NDArray[np.int64]:
        functions = np.unique(rows[:, 0], return_inverse=True)[1]
        slots, columns = np.nonzero(rows[:, 1:] >= 0)
        facets = functions[slots] * facet_map.size_global + rows[slots, 1 + columns]
        links = len(rows) + np.unique(facets, return_inverse=True)[1]
        size = len(rows) + len(links)
        graph = scipy.sparse.coo_array((np.ones(len(links)), (slots, links)), shape=(size, size))
        parts = scipy.sparse.csgraph.connected_components(graph, directed=False)[1][: len(rows)]
        distinct, inverse = np.unique(functions * size + parts, return_inverse=True)
        return inverse - np.searchsorted(distinct, functions * size)

    facet_map = geometry.mesh.topology.index_map(geometry.tdim - 1)
    facet_names = np.where(joins, _global_indices(facet_map)[geometry.cell_facets[cells]], -1)
    return ask(geometry.comm, owners, np.column_stack([names, facet_names]), answer)


class LagrangeDofs:
    """The unknowns of a continuous Lagrange space, doubled along the facets where it may break.

    Args:
        geometry: The mesh.
        degree: The degree.
        fixed: The facets on which functions vanish, shape (cells, facets).
        broken: Those across which they may jump.

    Attributes:
        cell_dofs: The unknown of each shape function, shape (cells, n).
        on_facet: Which shape functions are non-zero on each facet, shape (facets, n).
        on_outflow: Which have their node on a fixed facet of any cell, shape (cells, n).
    """

    def __init__(self, geometry: Geometry, degree: int, fixed: NDArray, broken: NDArray) -> None:
        self.basis = Basis(fem.functionspace(geometry.mesh, ("Lagrange", degree)), geometry)
        closures = self.basis.element.entity_closure_dofs[geometry.tdim - 1]
        self.on_facet = np.array([np.isin(np.arange(self.basis.size), c) for c in closures])
        dofmap, index_map = self.basis.dofmap, self.basis.space.dofmap.index_map
        owners = np.append(np.full(index_map.size_local, geometry.comm.rank), index_map.owners)
        names = _global_indices(index_map)
        self.on_outflow = self.basis.sum_at_nodes(fixed @ self.on_facet) > 0

        self.cell_dofs, keys = dofmap, names * _MAX_COPIES
        if anywhere(geometry.comm, broken.any()):
            cells, shapes = np.nonzero(self.basis.sum_at_nodes(broken @ self.on_facet))
            dofs, joins = dofmap[cells, shapes], self.on_facet.T[shapes] & ~broken[cells]
            slots = dofmap.astype(np.int64) * _MAX_COPIES
            slots[cells, shapes] += connected_copies(
                geometry, names[dofs], owners[dofs], cells, joins
            )
            distinct, inverse = np.unique(slots, return_inverse=True)
            parents, copies = divmod(distinct, _MAX_COPIES)
            self.cell_dofs, keys, owners = (
                inverse.reshape(slots.shape),
                keys[parents] + copies,
                owners[parents],
            )
        is_fixed = np.bincount(self.cell_dofs[fixed @ self.on_facet], minlength=len(keys)) > 0
        self.unknowns = Unknowns(keys, owners, is_fixed, np.full(len(keys), _SHIFT))


@dataclass
class CellSystems:
    """The forms on some cells, each with n test functions.

    Attributes:
        cells: The cells, in rising order.
        dofs: The unknown of each test function, shape (cells, n).
        rules: Gives the quadrature rules of a region on these cells.
        jets: Gives the jets of the test functions on a rule, with or without derivatives.
    """

    cells: Tensor
    dofs: NDArray[np.integer]
    rules: Callable[[Region], Iterable[Rule]]
    jets: Callable[[Rule, bool], Tensor]

    def integrate(self, form: WeakForm, trials: Sequence[Basis] = ()) -> None:
        """Set ``load``. Given some trial bases, set ``gram`` and a ``coupling`` for each too."""
        load_only = not trials
        self.load = torch.zeros(self.dofs.shape)
        if not load_only:
            self.gram = torch.zeros(*self.dofs.shape, self.dofs.shape[1])
            self.coupling = [torch.zeros(*self.dofs.shape, trial.size) for trial in trials]
        for region in form.regions:
            if load_only and not region.has_load():
                continue
            derivatives = not load_only or any(term.entries[0] for term in region.load)
            for rule in self.rules(region):
                integrand, jets = Integrand(region, rule), self.jets(rule, derivatives)
                rows = torch.searchsorted(self.cells, rule.cells)
                self.load.index_add_(0, rows, integrand.load(jets))
                if not load_only:
                    self.gram.index_add_(0, rows, integrand.gram(jets))
                for trial, coupling in zip(trials, self.coupling, strict=False):
                    coupling.index_add_(
                        0, rows, integrand.coupling(jets, integrand.trial_jets(trial))
                    )

    def share(self, local: Tensor, size: int) -> NDArray[np.float64]:
        """Sum values of shape (cells, n) into a functional on ``size`` unknowns."""
        return np.bincount(self.dofs.ravel(), local.numpy().ravel(), size).astype(np.float64)


def lagrange_systems(dofs: LagrangeDofs, trial_degree: int) -> CellSystems:
    """The Lagrange functions on all cells, not yet integrated."""
    basis = dofs.basis
    return CellSystems(
        torch.arange(basis.geometry.num_cells),
        dofs.cell_dofs,
        lambda region: region.rules(basis.degree, trial_degree),
        basis.jets,
    )
