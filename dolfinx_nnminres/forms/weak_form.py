"""The three forms of a minimal residual problem, with the data of one solve."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..backend.parallel import anywhere, require
from ..cutting.pieces import Pieces
from .expressions import Snapshot, Tape
from .integrand import Integrand
from .reading import FormTerms, Term
from .region import Region


def _product(a: Tensor | None, b: Tensor | None) -> Tensor | None:
    return b if a is None else a if b is None else a * b


def _are_equal(ours: Sequence[Term], theirs: Sequence[Term]) -> bool:
    """Whether two sums have the same terms, on the same parts of this rank's cells."""
    difference: dict[tuple, Tensor] = {}
    for sign, terms in ((1, ours), (-1, theirs)):
        for term in terms:
            key = (term.entries, term.node)
            factor = term.factor
            part = sign * (torch.ones(()) if factor is None else factor)
            difference[key] = difference.get(key, 0) + part
    return not any(part.any() for part in difference.values())


class WeakForm:
    """(v, v'), b(w, v) and ℓ(v), ready to integrate. It does not see later changes of data.

    Attributes:
        fixed: The facets on which test functions vanish, shape (cells, facets).
        regions: The cells, then whichever of boundary and point sources have terms.
        ultraweak: Whether b(w, v) = ∫ w B*v, with no derivative or trace of w.
        is_energy: Whether b is the inner product, so that the residual is the error itself.
        is_transport: Whether, besides, V limits only the derivative that B* takes.
        unresolved: The relative part of the data that quadrature does not resolve.
    """

    def __init__(self, cells: Region, boundary: Region, unresolved: float) -> None:
        """An ultraweak form that has terms in the cells alone. ``read`` gives any other."""
        geometry = cells.tape.geometry
        self.geometry = geometry
        self.comm = geometry.comm
        self.data = cells.data
        self.cells = cells
        self.boundary = boundary
        self.regions = [cells]
        self.unresolved = unresolved
        self.fixed = torch.zeros_like(geometry.exterior)
        self.ultraweak = True
        self.is_transport = False
        self.is_energy = False
        self._operator_terminals: list[Any] = []

    @staticmethod
    def read(
        tape: Tape,
        data: Snapshot,
        forms: tuple[FormTerms, FormTerms, FormTerms],
        fixed: Tensor,
        positions: Pieces | None,
        magnitudes: Tensor,
    ) -> "WeakForm":
        """That of the terms of the three forms, and of any point sources. Collective."""
        inner, operator, load = forms
        geometry = tape.geometry
        cells, in_cells = Region.of_cells(tape, data, *(f.cell for f in forms))
        terms = inner.exterior_facet, operator.exterior_facet, load.exterior_facet
        nodes = [term.node for part in terms for term in part]
        pieces, on_facets = tape.resolve(Pieces.of_facets(geometry), nodes, data)
        form = WeakForm(cells, Region(tape, data, *terms, pieces), max(in_cells, on_facets))
        form.fixed = fixed
        form.is_energy = not anywhere(form.comm, not all(map(_are_equal, inner, operator)))
        form._operator_terminals = tape.terminals(inner.nodes() + operator.nodes())
        has_derivatives = any(term.entries[1] for term in operator.cell)
        form.ultraweak = not (operator.exterior_facet or has_derivatives)
        cells.optimal = form._holds_everywhere(Integrand.is_optimal) and not inner.exterior_facet
        form.is_transport = cells.optimal or form._holds_everywhere(
            Integrand.measures_only_along_flow
        )
        if any(terms):
            form.regions.append(form.boundary)
        if positions is not None:
            dirac = Term((0,), tape.number(1), magnitudes.expand(geometry.num_cells, -1))
            form.regions.append(Region(tape, data, [], [], [dirac], positions))
        return form

    def _holds_everywhere(self, test: Callable[[Integrand], bool]) -> bool:
        holds = self.ultraweak and all(test(Integrand(self.cells, r)) for r in self.cells.sample())
        return not anywhere(self.comm, not holds)

    def drop(self, cells: Tensor) -> None:
        """Let all three forms vanish inside the marked cells."""
        region = self.cells
        region.inner, region.operator, region.load = (
            [term.without(cells) for term in terms]
            for terms in (region.inner, region.operator, region.load)
        )

    def in_optimal_norm(self) -> "WeakForm":
        """The same ultraweak problem with the inner product ∫ B*v B*v'."""
        terms = self.cells.operator
        tape = self.cells.tape
        inner = [
            Term(
                (a.entries[0], b.entries[0]),
                tape.product(a.node, b.node),
                _product(a.factor, b.factor),
            )
            for a in terms
            for b in terms
        ]
        result = copy.copy(self)
        result.cells = replace(self.cells, inner=inner, optimal=True)
        result.regions = [result.cells, *(replace(region, inner=[]) for region in self.regions[1:])]
        result.is_transport = True
        return result

    def check_finite(self) -> None:
        """Raise if a coefficient is NaN or infinite. Collective."""
        for region in self.regions:
            named = {"inner_product": region.inner, "a": region.operator, "L": region.load}
            for name, terms in named.items():
                require(self.comm, region.is_finite(terms), f"{name} evaluates to NaN or infinity.")

    def has_operator_of(self, other: "WeakForm") -> bool:
        """Whether at most ℓ differs from another state of the same forms. Collective."""
        same = self.data.agrees_with(other.data, self._operator_terminals)
        return not anywhere(self.comm, not (same and torch.equal(self.fixed, other.fixed)))
