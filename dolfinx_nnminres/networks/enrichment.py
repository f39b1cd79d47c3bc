"""The sparse linear system of Lagrange functions and their products with ramps."""

from functools import partial

import numpy as np
import torch
from dolfinx import fem
from torch import Tensor

from ..linear import SolverOptions
from ..parallel import sum_over_sharers
from ..quadrature.geometry import Points
from ..quadrature.pieces import Pieces, Rule
from ..quadrature.polynomials import Basis, CellPolynomial, monomials
from ..quadrature.sweep import segment_ranges
from ..quadrature.weak_form import WeakForm
from .baseline import linear_basis
from .lagrange import CellSystems, LagrangeDofs, aligned_facets, lagrange_systems
from .protocol import Span, Vector, coupling_matrix
from .ramps import EnrichedNetwork, Ramps, cell_bounds, touching
from .sparse import SparseGram, Unknowns

#: The most ramps in one network.
MAX_RAMPS = 255
# On a sliver, polynomials are nearly dependent.
_SHIFT = 1e-11


class EnrichedSystem:
    """The span of Lagrange functions φᵢ and of φᵢ (R_j − R_j(xᵢ)), for ramps R_j.

    Less its value at the node, a product vanishes on the cells where its ramp is flat.
    It starts without ramps. All methods are collective.

    Attributes:
        bounds: Bounds of ξ on each cell, shape (2, cells).
        node_levels: ξ at the node of each shape function, shape (cells, n).
    """

    def __init__(self, form: WeakForm, trial: Basis, degree: int, options: SolverOptions) -> None:
        self._form, self._trial, self._options = form, trial, options
        self.linear = linear_basis(form.geometry)
        self.dofs = LagrangeDofs(form.geometry, degree, form.fixed, aligned_facets(form))
        self._lagrange = lagrange_systems(self.dofs, trial.degree)
        self._lagrange.integrate(form, [trial, self.linear])
        self._gram: SparseGram | None = None
        linear = monomials(form.geometry.cell_type, 1)
        self.set_first_integral(
            CellPolynomial(linear, torch.zeros(form.geometry.num_cells, linear.size))
        )

    def set_first_integral(self, xi: CellPolynomial) -> None:
        """Choose ξ. It takes effect in ``set_ramps``."""
        geometry, basis = self._form.geometry, self.dofs.basis
        self._xi, self.bounds = xi, cell_bounds(xi, geometry)
        nodes = torch.from_numpy(np.array(basis.element.points)).T[:, None]
        # Cells that share a node must agree on its side of a ramp, to the last bit.
        size = self.dofs.index_map.size_local + self.dofs.index_map.num_ghosts
        levels, known = np.zeros(size), np.zeros(size)
        levels[basis.dofmap] = xi(Points(geometry, torch.arange(geometry.num_cells), nodes)).numpy()
        known[basis.dofmap] = 1
        levels, known = (
            sum_over_sharers(self.dofs.index_map, a)[basis.dofmap] for a in (levels, known)
        )
        self.node_levels = torch.from_numpy(levels / known)

    def _jets(self, count: int, rule: Rule) -> Tensor:
        jets, xi = self.dofs.basis.jets(rule), self._xi.jet(rule)
        products = (
            self.ramps.multiply(jets, xi, pairs, self._offsets[pairs].T[:, :, None])
            for pairs in self.ramps.pairs_of(rule.cells, count).T
        )
        return torch.cat([jets, *products], dim=1)

    def _fixed_products(self) -> np.ndarray:
        """Which products fail to vanish on the outflow, shape (pairs, n)."""
        ramps, geometry = self.ramps, self._form.geometry
        pairs, facets = self._form.fixed[ramps.pair_cells].nonzero(as_tuple=True)
        result = np.zeros(self._offsets.shape, dtype=bool)
        if len(pairs):
            vertices = geometry.corners[geometry.facet_corners[facets]]
            low, high = segment_ranges(
                self._xi, Pieces(geometry, ramps.pair_cells[pairs], facets, vertices)
            )
            start, width = (
                a[ramps.pair_ramps[pairs]].numpy() for a in (ramps.starts, ramps.widths)
            )
            varies = np.where(
                self._offsets[pairs].numpy(),
                (low < start + width)[:, None],
                (high > start)[:, None],
            )
            np.logical_or.at(result, pairs.numpy(), varies & self.dofs.on_facet[facets.numpy()])
        return result

    def _number_products(self) -> Unknowns:
        """Give each product an unknown, after those of the Lagrange functions."""
        base, ramps, stride = self.dofs.unknowns, self.ramps, MAX_RAMPS + 1
        slots = self.dofs.cell_dofs[ramps.pair_cells.numpy()].astype(np.int64) * stride
        distinct, inverse = np.unique(
            slots + ramps.pair_ramps.numpy()[:, None], return_inverse=True
        )
        inverse, (parents, ramp) = inverse.reshape(slots.shape), divmod(distinct, stride)
        self._pair_dofs = len(base.keys) + inverse
        return Unknowns(
            np.append(base.keys * stride, base.keys[parents] * stride + 1 + ramp),
            np.append(base.owners, base.owners[parents]),
            np.append(
                base.fixed, np.bincount(inverse[self._fixed_products()], minlength=len(ramp)) > 0
            ),
            np.append(base.shifts, np.full(len(ramp), _SHIFT)),
        )

    def set_ramps(self, starts: Tensor, widths: Tensor) -> None:
        """Integrate the cells that some ramps cut, and factorise the Gram matrix."""
        ramps = self.ramps = Ramps(
            self._xi, starts, widths, *touching(self.bounds, starts, starts + widths)
        )
        middles = (starts + widths / 2)[ramps.pair_ramps, None]
        self._offsets = (self.node_levels[ramps.pair_cells] > middles).double()
        unknowns = self._number_products()
        self._size = len(unknowns.keys)

        lagrange, degree, n = self._lagrange, self.dofs.basis.degree, self.dofs.basis.size
        self._parts = [lagrange]
        for count in ramps.counts[ramps.pair_cells].unique().tolist():
            cells = (ramps.counts == count).nonzero()[:, 0]
            products = self._pair_dofs[ramps.pairs_of(cells, count).numpy()].reshape(len(cells), -1)
            dofs = np.hstack([lagrange.dofs[cells.numpy()], products])
            rules = partial(ramps.rules, count=count, test=degree, trial=self._trial.degree)
            part = CellSystems(cells, dofs, rules, partial(self._jets, count))
            part.integrate(self._form, [self._trial, self.linear])
            # One rule for a whole cell matrix keeps it semi-definite, so the cut one replaces
            # the uncut one.
            part.gram[:, :n, :n] -= lagrange.gram[cells]
            for cut, uncut in zip(part.coupling, lagrange.coupling, strict=True):
                cut[:, :n] -= uncut[cells]
            self._parts.append(part)

        if self._gram is not None:
            self._gram.destroy()
        blocks = [(part.dofs, part.gram.numpy()) for part in self._parts]
        self._gram = SparseGram(self._form.comm, unknowns, blocks, self._options)
        self._coupling = coupling_matrix(
            [part.coupling[0] for part in self._parts],
            [torch.tensor(part.dofs) for part in self._parts],
            [part.cells for part in self._parts],
            (self._size, self._form.geometry.num_cells, self._trial.size),
        )
        self._make_span()

    def set_load(self, form: WeakForm) -> None:
        """Take up a form that differs in ℓ alone, and keep the factors."""
        self._form = form
        for part in self._parts:
            part.integrate(form)
        self._make_span()

    def _make_span(self) -> None:
        assert self._gram is not None
        uncut = self._lagrange.load * (self.ramps.counts == 0)[:, None]
        loads = [uncut, *(part.load for part in self._parts[1:])]
        load = sum(
            part.share(local, self._size) for part, local in zip(self._parts, loads, strict=True)
        )
        network = partial(_network, self.dofs, self.ramps, self._pair_dofs, self._offsets.numpy())
        self.span = Span(np.asarray(load), self._coupling, self._gram.solve, network, stable=True)

    def linear_defect(self, cell_dofs: Vector) -> Vector:
        """The functional ℓ − b(w, ·), for w in P1."""
        weights = torch.from_numpy(cell_dofs)[:, :, None]
        shares = (
            p.share((p.coupling[1] @ weights[p.cells])[:, :, 0], self._size) for p in self._parts
        )
        return self.span.load - sum(shares)

    def exit_time(self) -> Vector:
        """The Lagrange weights, shape (cells, n), of the z with B*z ≈ 1.

        Where b differentiates the trial function, z represents ∫ v.
        """
        if self._form.ultraweak:
            functional = self.span.coupling @ self._trial.one().ravel()
        else:
            basis, local = self.dofs.basis, torch.zeros(self._lagrange.dofs.shape)
            for rule in self._form.cells.rules(basis.degree, 0):
                local.index_add_(0, rule.cells, (basis.values(rule) * rule.weights).sum(2).T)
            functional = self._lagrange.share(local, self._size)
        return self.span.riesz(functional)[self.dofs.cell_dofs]

    def destroy(self) -> None:
        """Free the factors."""
        if self._gram is not None:
            self._gram.destroy()


def _network(
    dofs: LagrangeDofs, ramps: Ramps, pair_dofs: np.ndarray, offsets: Vector, weights: Vector
) -> EnrichedNetwork:
    amplitudes, lagrange = weights[pair_dofs], weights[dofs.cell_dofs]
    np.subtract.at(lagrange, ramps.pair_cells.numpy(), amplitudes * offsets)
    lagrange_part, ramp_part = (dofs.basis.combine(w).coefficients for w in (lagrange, amplitudes))
    return EnrichedNetwork(dofs.basis.geometry, lagrange_part, ramp_part, ramps)


def exit_time(form: WeakForm, degree: int, options: SolverOptions) -> CellPolynomial:
    """A Lagrange function that vanishes on the outflow, and has B*z ≈ 1. Collective."""
    geometry = form.geometry
    constants = Basis(fem.functionspace(geometry.mesh, ("DG", 0)), geometry)
    system = EnrichedSystem(form, constants, degree, options)
    system.set_ramps(torch.zeros(0), torch.zeros(0))
    result = system.dofs.basis.combine(system.exit_time())
    system.destroy()
    return result
