"""The sparse linear system of Lagrange functions and their products with ramps."""

from functools import partial

import numpy as np
import torch
from dolfinx import fem
from numpy.typing import NDArray
from torch import Tensor

from ...backend.gram import SparseGram, Unknowns
from ...backend.linear import SolverOptions
from ...backend.parallel import total
from ...cells.geometry import Points
from ...cells.polynomials import Basis, CellPolynomial, monomials
from ...cutting.pieces import Pieces, Rule
from ...cutting.sweep import segment_ranges
from ...forms.weak_form import WeakForm
from ..protocol import Span, Vector, coupling_matrix
from .lagrange import CellSystems, LagrangeDofs, aligned_facets, connected_copies, lagrange_systems
from .network import EnrichedNetwork, Ramps, cell_bounds, touching

#: The most ramps in one network.
MAX_RAMPS = 255
_MAX_SECTORS = 64
_STRIDE = (MAX_RAMPS + 1) * _MAX_SECTORS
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
        self.linear = Basis(fem.functionspace(form.geometry.mesh, ("Lagrange", 1)), form.geometry)
        self.dofs = LagrangeDofs(form.geometry, degree, form.fixed.numpy(), aligned_facets(form))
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
        levels = xi(Points(geometry, torch.arange(geometry.num_cells), nodes)).numpy()
        self.node_levels = torch.from_numpy(
            basis.sum_at_nodes(levels) / basis.sum_at_nodes(np.ones(1))
        )

    def _varying_on_facets(self, pairs: NDArray, shapes: NDArray) -> NDArray[np.bool_]:
        """The facets of its cell on which each of some products is not zero, (products, facets)."""
        ramps, geometry = self.ramps, self._form.geometry
        result = self.dofs.on_facet.T[shapes]
        rows, facets = np.nonzero(result)
        if len(rows):
            pair, local = torch.from_numpy(pairs[rows]), torch.from_numpy(facets)
            vertices = geometry.corners[geometry.facet_corners[local]]
            low, high = segment_ranges(
                self._xi, Pieces(geometry, ramps.pair_cells[pair], local, vertices)
            )
            start, width = (a[ramps.pair_ramps[pair]].numpy() for a in (ramps.starts, ramps.widths))
            is_above = self._offsets.numpy()[pairs[rows], shapes[rows]]
            result[rows, facets] = np.where(is_above, low < start + width, high > start)
        return result

    def _number_products(self) -> Unknowns:
        """Give each product an unknown, after those of the Lagrange functions."""
        base, cells = self.dofs.unknowns, self.ramps.pair_cells.numpy()
        parents = self.dofs.cell_dofs[cells].astype(np.int64)
        tags = np.broadcast_to(
            (1 + self.ramps.pair_ramps.numpy()[:, None]) * _MAX_SECTORS, parents.shape
        ).copy()

        # Where outflow meets inflow at a vertex, a ramp may part the cells around it into
        # sectors. Each gets its own unknown, since only one must vanish there.
        pairs, shapes = np.nonzero(self.dofs.on_outflow[cells])
        varying, dofs = self._varying_on_facets(pairs, shapes), parents[pairs, shapes]
        names = base.keys[dofs] * _STRIDE + tags[pairs, shapes]
        tags[pairs, shapes] += connected_copies(
            self._form.geometry, names, base.owners[dofs], cells[pairs], varying
        )
        on_outflow = (varying & self._form.fixed.numpy()[cells[pairs]]).any(1)

        distinct, inverse = np.unique(parents * _STRIDE + tags, return_inverse=True)
        inverse, (parent, tag) = inverse.reshape(tags.shape), divmod(distinct, _STRIDE)
        self._pair_dofs = len(base.keys) + inverse
        fixed = np.bincount(inverse[pairs, shapes][on_outflow], minlength=len(tag)) > 0
        return Unknowns(
            np.append(base.keys * _STRIDE, base.keys[parent] * _STRIDE + tag),
            np.append(base.owners, base.owners[parent]),
            np.append(base.fixed, fixed),
            np.append(base.shifts, np.full(len(tag), _SHIFT)),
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
            # A bound method would make a cycle, and old systems would pile up in a time loop.
            jets = partial(_jets, self.dofs.basis, ramps, self._offsets, count)
            part = CellSystems(cells, dofs, rules, jets)
            part.integrate(self._form, [self._trial, self.linear])
            # One rule for a whole cell matrix keeps it semi-definite, so the cut one replaces
            # the uncut one.
            part.gram[:, :n, :n] -= lagrange.gram[cells]
            # A product keeps the rounding errors of its Lagrange factor, however small it is.
            factors = lagrange.gram[cells].diagonal(dim1=1, dim2=2).repeat(1, count)
            part.gram.diagonal(dim1=1, dim2=2)[:, n:] += _SHIFT * factors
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
        self.network = partial(
            _network, self.dofs, self.ramps, self._pair_dofs, self._offsets.numpy()
        )
        self.span = Span(
            np.asarray(load), self._coupling, self._gram.solve, self.network, stable=True
        )

    def linear_defect(self, cell_dofs: Vector) -> Vector:
        """The functional ℓ − b(w, ·), for w in P1."""
        weights = torch.from_numpy(cell_dofs)[:, :, None]
        shares = (
            p.share((p.coupling[1] @ weights[p.cells])[:, :, 0], self._size) for p in self._parts
        )
        return self.span.load - sum(shares)

    def cell_energies(self, weights: Vector) -> Vector:
        """The squared norm of a member of the span on each cell."""
        energies = torch.zeros(self._form.geometry.num_cells)
        for part in self._parts:
            local = torch.from_numpy(weights[part.dofs])
            energies[part.cells] += ((part.gram @ local[:, :, None])[:, :, 0] * local).sum(1)
        return energies.numpy()

    def shift_energies(self, weights: Vector) -> Vector:
        """For each ramp, the energy that the shift holds. Rounding errors make it large."""
        diagonal = self._lagrange.gram.diagonal(dim1=1, dim2=2)[self.ramps.pair_cells].numpy()
        by_pair = _SHIFT * (diagonal * weights[self._pair_dofs] ** 2).sum(1)
        count = len(self.ramps.starts)
        return total(self._form.comm, np.bincount(self.ramps.pair_ramps.numpy(), by_pair, count))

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


def _jets(
    basis: Basis, ramps: Ramps, offsets: Tensor, count: int, rule: Rule, derivatives: bool
) -> Tensor:
    """The Lagrange functions and then their products, on cells with ``count`` ramps."""
    jets = basis.jets(rule, derivatives)
    xi = ramps.xi.jet(rule) if derivatives else ramps.xi(rule)[None]
    products = (
        ramps.multiply(jets, xi, pairs, offsets[pairs].T[:, :, None])
        for pairs in ramps.pairs_of(rule.cells, count).T
    )
    return torch.cat([jets, *products], dim=1)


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
