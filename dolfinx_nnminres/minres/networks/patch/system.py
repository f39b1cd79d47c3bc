"""The linear system for the outer weights, at given inner ones."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ....backend.gram import SparseGram, Unknowns, Vector
from ....backend.linear import SolverOptions
from ....cells.geometry import Points
from ....cells.polynomials import physical_jet
from ....cells.shapes import Basis, lagrange
from ....cutting.faces import Faces
from ....cutting.pieces import Rule
from ....cutting.unknowns import number_unknowns
from ....forms.lagrange_system import SLIVER_SHIFT
from ....forms.region import Region
from ....forms.weak_form import WeakForm
from ..protocol import Span, coupling_matrix
from .integration import Batch, CutBatch, TrialJets, batches_of
from .network import PatchNetwork, Ramps
from .patches import Patches, values_at


class PatchSystem:
    """Lagrange functions and the neurons of each vertex, for the data of one solve.

    Weights list the Lagrange unknowns and then the neurons. Methods are collective.

    Attributes:
        dofs: The unknown of each Lagrange function and neuron of a cell, shape (cells, size).
        is_free: The vertices whose hat function is a test function.
    """

    def __init__(
        self, form: WeakForm, patches: Patches, degree: int, neurons: int, options: SolverOptions
    ) -> None:
        geometry = form.geometry
        self.form = form
        self.patches = patches
        self._options = options
        self.shapes = lagrange(geometry.cell_type, degree)
        self.neurons = neurons
        self._number()
        self._to_monomials = torch.block_diag(
            self.shapes.combine(np.eye(self.shapes.size)).coefficients,
            torch.eye(len(geometry.corners) * neurons),
        )

    def _number(self) -> None:
        geometry = self.form.geometry
        patches = self.patches
        neurons = self.neurons
        faces = Faces.uncut(geometry)
        cells = np.arange(geometry.num_cells)
        fixed = self.form.fixed.numpy().ravel()[faces.sides]
        outer, dofs = number_unknowns(faces, self.shapes, cells, fixed, np.zeros_like(fixed))
        corners = dofs[:, : len(geometry.corners)]
        self.is_free = patches.total(torch.from_numpy(outer.fixed[corners]).double()) == 0
        nodes, first, slots = np.unique(corners, return_index=True, return_inverse=True)
        self._vertices = patches.vertices.flatten()[first]
        inside = np.arange(len(cells) * (self.shapes.size - dofs.shape[1]))
        self._first_neuron = len(outer.keys) + len(inside)
        own = self._first_neuron + neurons * slots.reshape(*corners.shape, 1) + np.arange(neurons)
        parts = dofs, len(outer.keys) + inside, own
        widths = dofs.shape[1], self.shapes.size - dofs.shape[1], corners.shape[1] * neurons
        self.dofs = np.hstack(
            [p.reshape(len(cells), n) for p, n in zip(parts, widths, strict=True)]
        )
        keys = (neurons + 1) * outer.keys
        self._unknowns = Unknowns(
            np.r_[keys, -1 - inside, (keys[nodes, None] + 1 + np.arange(neurons)).ravel()],
            np.r_[
                outer.owners, 0 * inside + geometry.comm.rank, outer.owners[nodes].repeat(neurons)
            ],
            np.r_[outer.fixed, inside < 0, outer.fixed[nodes].repeat(neurons)],
        )
        self.size = len(self._unknowns.keys)

    def cut(self, batches: Iterable[Batch], hidden: Tensor, w: TrialJets) -> list[CutBatch]:
        """Some batches with the defect of w, cut at the kinks of neurons with inner weights."""
        return [CutBatch(batch, self._levels(batch, hidden), w, True) for batch in batches]

    def _levels(self, batch: Batch, hidden: Tensor) -> Tensor:
        return self.patches.levels(hidden, batch.pieces.cells, batch.inputs)

    def integrals(self, functionals: int) -> Tensor:
        """Zeros, for ``CutBatch.integrate`` to add to."""
        cells, size = self.dofs.shape
        return torch.zeros(cells, size + functionals, size)

    def _matrices(self, integrals: Tensor) -> tuple[Tensor, Tensor]:
        """Each cell's Gram matrix and its functionals, with shape functions for monomials."""
        size = integrals.shape[2]
        change = self._to_monomials
        gram = change @ (integrals[:, :size] + integrals[:, :size].tril(-1).mT) @ change.T
        diagonal = gram.diagonal(dim1=1, dim2=2)
        # Neurons may coincide, or be polynomials. A shift only shrinks the solution.
        diagonal += SLIVER_SHIFT * diagonal[:, : self.shapes.size].mean(1, keepdim=True)
        return gram, integrals[:, size:] @ change.T

    def _share(self, local: Tensor) -> Vector:
        """Sum values of shape (cells, size) into this rank's share of a functional."""
        return np.bincount(self.dofs.ravel(), local.numpy().ravel(), self.size).astype(np.float64)

    def _factorise(self, gram: Tensor, ramps: Ramps) -> SparseGram:
        fixed = self._unknowns.fixed.copy()
        fixed[self._first_neuron :] |= ~ramps.is_used[self._vertices].numpy().repeat(self.neurons)
        unknowns = replace(self._unknowns, fixed=fixed)
        return SparseGram(self.form.comm, unknowns, self.dofs, gram.numpy(), self._options)

    def solve(self, integrals: Tensor, ramps: Ramps) -> tuple[Vector, Vector]:
        """The one functional among some integrals, and its Riesz representative."""
        gram, functionals = self._matrices(integrals)
        factors = self._factorise(gram, ramps)
        functional = self._share(functionals[:, 0])
        weights = factors.solve(functional)
        factors.destroy()
        return functional, weights

    def by_cell(self, weights: Vector) -> Tensor:
        """The weights of the monomials and of the neurons on each cell."""
        return torch.from_numpy(weights[self.dofs]) @ self._to_monomials

    def network(self, ramps: Ramps, weights: Vector) -> PatchNetwork:
        """The function with some inner and outer weights."""
        outer = torch.zeros(self.patches.count, self.neurons)
        own = torch.from_numpy(weights[self._first_neuron :])
        outer[self._vertices] = own.reshape(len(self._vertices), self.neurons)
        coefficients = self.by_cell(weights)[:, : self.shapes.size].clone()
        return PatchNetwork(self.patches, ramps, coefficients, outer)

    def _tabulate(self, hidden: Tensor, rule: Points) -> tuple[Tensor, Tensor]:
        """The unknowns and the jets of the functions on groups of points between the kinks."""
        patches = self.patches
        reference = rule.reference.expand(2, *rule.shape)
        inputs = patches.inputs(rule.cells, patches.is_upper(reference.mean(2)))
        levels = patches.levels(hidden, rule.cells, inputs)
        values = values_at(levels, reference.permute(1, 2, 0)).transpose(0, 1)
        slopes = levels[:, :, 1:].permute(2, 1, 0)[..., None] * (values.mean(2, keepdim=True) > 0)
        hats = lagrange(rule.geometry.cell_type, 1).reference_jets(rule)
        hats = hats.repeat_interleave(self.neurons, dim=1)
        values = torch.relu(values)
        neurons = torch.cat([hats[:1] * values, hats[1:] * values + hats[0] * slopes])
        jets = torch.cat([self.shapes.jets(rule), physical_jet(neurons, rule)], dim=1)
        return torch.from_numpy(self.dofs)[rule.cells], jets

    def span(self, ramps: Ramps, trial: Basis) -> Span:
        """The span of some neurons, by rules that are exact for polynomial data."""
        form = self.form
        degree = self.shapes.degree
        hidden = ramps.hidden(self.neurons)
        integrals = self.integrals(1 + trial.size)
        cells = torch.arange(len(self.dofs))

        def exact(region: Region) -> int:
            return region.exact_degree(degree, trial.degree)

        def jets(rule: Rule, derivatives: bool) -> Tensor:
            return trial.jets(rule) if derivatives else trial.values(rule)[None]

        for batch in batches_of(form, self.patches, cells >= 0, degree, exact):
            CutBatch(batch, self._levels(batch, hidden), jets, False).integrate(integrals)
        gram, functionals = self._matrices(integrals)
        shape = (self.size, len(cells), trial.size)
        rows = torch.from_numpy(self.dofs)
        return Span(
            self._share(functionals[:, 0]),
            coupling_matrix([functionals[:, 1:].mT], [rows], [cells], shape),
            self._factorise(gram, ramps).solve,
            lambda weights: self.network(ramps, weights),
            stable=True,
            tabulate=partial(self._tabulate, hidden),
        )
