"""The Lagrange part of a test function, broken across the facets that the flow runs along."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse.csgraph
import torch
from dolfinx import fem
from numpy.typing import NDArray
from torch import Tensor

from ..parallel import anywhere, ask, sum_over_sharers
from ..quadrature.geometry import Geometry
from ..quadrature.pieces import Pieces, Rule, batches
from ..quadrature.polynomials import Basis
from ..quadrature.weak_form import Integrand, Region, WeakForm
from .sparse import Unknowns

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


def _connected_copies(rows: NDArray[np.int64]) -> NDArray[np.int64]:
    """Number the groups of cells around each dof that unbroken facets join.

    Each row holds a dof, then the facets of one cell that hold it, or −1.
    """
    slots, columns = np.nonzero(rows[:, 1:] >= 0)
    pairs = np.column_stack([rows[slots, 0], rows[slots, 1 + columns]])
    links = len(rows) + np.unique(pairs, axis=0, return_inverse=True)[1].ravel()
    size = len(rows) + len(links)
    graph = scipy.sparse.coo_array((np.ones(len(links)), (slots, links)), shape=(size, size))
    groups = scipy.sparse.csgraph.connected_components(graph, directed=False)[1][: len(rows)]
    named, inverse = np.unique(rows[:, 0] * size + groups, return_inverse=True)
    return inverse - np.searchsorted(named, rows[:, 0] * size)


class LagrangeDofs:
    """The unknowns of a continuous Lagrange space, doubled along the facets where it may break.

    Attributes:
        cell_dofs: The unknown of each shape function, shape (cells, n).
        on_facet: Which shape functions are non-zero on each facet, shape (facets, n).
    """

    def __init__(
        self,
        geometry: Geometry,
        degree: int,
        fixed: Tensor | None = None,
        broken: NDArray[np.bool_] | None = None,
    ) -> None:
        self.basis = Basis(fem.functionspace(geometry.mesh, ("Lagrange", degree)), geometry)
        closures = self.basis.element.entity_closure_dofs[geometry.tdim - 1]
        self.on_facet = np.array([np.isin(np.arange(self.basis.size), c) for c in closures])
        index_map = self.index_map = self.basis.space.dofmap.index_map
        owners = np.append(np.full(index_map.size_local, geometry.comm.rank), index_map.owners)
        names = np.append(np.arange(*index_map.local_range), index_map.ghosts)

        self.cell_dofs, parents, copies = self.basis.dofmap, np.arange(len(names)), 0
        if broken is not None and anywhere(geometry.comm, broken.any()):
            slots = self.cell_dofs.astype(np.int64) * _MAX_COPIES + self._copies(
                broken, owners, names
            )
            distinct, inverse = np.unique(slots, return_inverse=True)
            self.cell_dofs, (parents, copies) = (
                inverse.reshape(slots.shape),
                divmod(distinct, _MAX_COPIES),
            )
        is_fixed = np.zeros(len(parents), dtype=bool)
        if fixed is not None:
            is_fixed[self.cell_dofs[fixed.numpy() @ self.on_facet]] = True
        keys, shifts = names[parents] * _MAX_COPIES + copies, np.full(len(parents), _SHIFT)
        self.unknowns = Unknowns(keys, owners[parents], is_fixed, shifts)

    def _copies(self, broken: NDArray, owners: NDArray, names: NDArray) -> NDArray[np.int64]:
        """Which copy of its dof each shape function takes. The dof's owner decides."""
        geometry, dofmap = self.basis.geometry, self.basis.dofmap
        touched = np.bincount(dofmap[broken @ self.on_facet], minlength=len(names))
        cells, shapes = np.nonzero(sum_over_sharers(self.index_map, touched)[dofmap])
        facet_map = geometry.mesh.topology.index_map(geometry.tdim - 1)
        facet_names = np.append(np.arange(*facet_map.local_range), facet_map.ghosts)
        joins = self.on_facet.T[shapes] & ~broken[cells]
        facets = np.where(joins, facet_names[geometry.cell_facets[cells]], -1)
        dofs = dofmap[cells, shapes]
        copies = np.zeros(dofmap.shape, dtype=np.int64)
        rows = np.column_stack([names[dofs], facets])
        copies[cells, shapes] = ask(geometry.comm, owners[dofs], rows, _connected_copies)
        return copies


@dataclass
class CellSystems:
    """The forms on some cells, each with n test functions.

    Attributes:
        cells: The cells, in rising order.
        dofs: The unknown of each test function, shape (cells, n).
        rules: Gives the quadrature rules of a region on these cells.
        jets: Gives the jets of the test functions on a rule.
    """

    cells: Tensor
    dofs: NDArray[np.integer]
    rules: Callable[[Region], Iterable[Rule]]
    jets: Callable[[Rule], Tensor]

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
            for rule in self.rules(region):
                integrand, jets = Integrand(region, rule), self.jets(rule)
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
