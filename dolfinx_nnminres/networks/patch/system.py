"""The linear system for the outer weights, at given inner ones."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ...backend.gram import SparseGram, Unknowns, Vector
from ...backend.linear import SolverOptions
from ...cells.shapes import Basis, lagrange
from ...cutting.faces import Faces
from ...cutting.pieces import Rule
from ...cutting.unknowns import number_unknowns
from ...forms.region import Region
from ...forms.weak_form import WeakForm
from ..protocol import Span, coupling_matrix
from .integration import Batch, CutBatch, TrialJets, batches_of
from .network import PatchNetwork, Ramps
from .patches import Patches

# Added to the diagonal, relative to its mean on a cell: neurons may coincide, or be polynomials.
# A shift only shrinks the solution, so a lower bound stays one.
_SHIFT = 1e-11


class PatchSystem:
    """Lagrange functions and the neurons of each vertex, for the data of one solve.

    Weights list the Lagrange unknowns and then the neurons. Methods are collective.

    Attributes:
        dofs: The unknown of each Lagrange function and neuron of a cell, shape (cells, size).
        is_free: The vertices whose hat function is a test function.
        doubt: A caveat for the networks that are made from now on.
    """

    def __init__(
        self, form: WeakForm, patches: Patches, degree: int, neurons: int, options: SolverOptions
    ) -> None:
        geometry, self.form, self.patches, self._options = form.geometry, form, patches, options
        self.shapes, self.neurons = lagrange(geometry.cell_type, degree), neurons
        self.doubt: str | None = None
        self._number()
        self._to_monomials = torch.block_diag(
            self.shapes.combine(np.eye(self.shapes.size)).coefficients,
            torch.eye(len(geometry.corners) * neurons),
        )

    def _number(self) -> None:
        geometry, patches, neurons = self.form.geometry, self.patches, self.neurons
        faces, cells = Faces.uncut(geometry), np.arange(geometry.num_cells)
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
        size, change = integrals.shape[2], self._to_monomials
        gram = change @ (integrals[:, :size] + integrals[:, :size].tril(-1).mT) @ change.T
        diagonal = gram.diagonal(dim1=1, dim2=2)
        diagonal += _SHIFT * diagonal[:, : self.shapes.size].mean(1, keepdim=True)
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
        factors, functional = self._factorise(gram, ramps), self._share(functionals[:, 0])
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
        network = PatchNetwork(self.patches, ramps, coefficients, outer)
        network.doubt = self.doubt
        return network

    def span(self, ramps: Ramps, trial: Basis) -> Span:
        """The span of some neurons, by rules that are exact for polynomial data."""
        form, degree, hidden = self.form, self.shapes.degree, ramps.hidden(self.neurons)
        integrals, cells = self.integrals(1 + trial.size), torch.arange(len(self.dofs))

        def exact(region: Region) -> int:
            return region.exact_degree(degree, trial.degree)

        def jets(rule: Rule, derivatives: bool) -> Tensor:
            return trial.jets(rule) if derivatives else trial.values(rule)[None]

        for batch in batches_of(form, self.patches, cells >= 0, degree, exact):
            CutBatch(batch, self._levels(batch, hidden), jets, False).integrate(integrals)
        gram, functionals = self._matrices(integrals)
        shape, rows = (self.size, len(cells), trial.size), torch.from_numpy(self.dofs)
        return Span(
            self._share(functionals[:, 0]),
            coupling_matrix([functionals[:, 1:].mT], [rows], [cells], shape),
            self._factorise(gram, ramps).solve,
            lambda weights: self.network(ramps, weights),
            stable=True,
        )
