"""Cells, facets or points, with the terms of the forms on them and rules that integrate those."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from ..cells.geometry import Points
from ..cutting.pieces import Pieces, Rule, cell_rules, probe_points
from ..cutting.resolve import FIT_DEGREE
from ..cutting.subcells import Subcells
from .expressions import Snapshot, Tape
from .reading import Term

JetFactors = dict[tuple[int, ...], Tensor]

# A solve passes over the same rules several times. The latest are kept, with the values of data and
# shape functions that they have cached, if they have no more points than this.
_KEPT_POINTS = 150_000


@dataclass(eq=False)
class Region:
    """Cells, facets or points, cut so that the data are smooth on each piece.

    Attributes:
        inner: Terms of the test inner product (v, v').
        operator: Terms of b(w, v).
        load: Terms of ℓ(v).
        whole: Cells that needed no cutting. They are not among ``pieces``.
        optimal: Whether (v, v') = ∫ B*v B*v' here.
    """

    tape: Tape
    data: Snapshot
    inner: Sequence[Term]
    operator: Sequence[Term]
    load: Sequence[Term]
    pieces: Pieces
    whole: Tensor = field(default_factory=lambda: torch.zeros(0, dtype=torch.long))
    optimal: bool = False
    _latest: tuple[tuple, list[tuple[Rule, Tensor]]] | None = field(default=None, init=False)

    @classmethod
    def of_cells(cls, tape: Tape, data: Snapshot, *terms: Sequence[Term]) -> tuple["Region", float]:
        """All cells, cut to fit the three lists of terms, and what stays unresolved. Collective."""
        geometry = tape.geometry
        inner, operator, load = terms
        cells = Pieces.of_cells(geometry)
        pieces, unresolved = tape.resolve(cells, [t.node for part in terms for t in part], data)
        return cls(tape, data, inner, operator, load, pieces).covering(pieces), unresolved

    def covering(self, pieces: Pieces) -> "Region":
        """The same on other pieces, which cover the cells."""
        geometry = pieces.geometry
        counts = torch.bincount(pieces.cells, minlength=geometry.num_cells)
        uncut = counts == len(geometry.corners) - geometry.tdim
        return replace(self, pieces=pieces[~uncut[pieces.cells]], whole=uncut.nonzero()[:, 0])

    def exact_degree(self, test: int, trial: int, on_pieces: bool = True) -> int:
        """The degree of a rule for test and trial functions of the given degrees."""
        geometry = self.pieces.geometry
        fit = FIT_DEGREE[self.pieces.dim]
        is_box = len(geometry.corners) == 4
        degree = 0
        for terms, shapes in (
            (self.inner, 2 * test),
            (self.operator, test + trial),
            (self.load, test),
        ):
            for term in terms:
                data = self.tape.degrees[term.node]
                derivatives = 0 if is_box else sum(entry > 0 for entry in term.entries)
                extra = fit if data == math.inf else min(int(data) - derivatives, fit + 2)
                # On a piece of a quadrilateral, degrees per axis add up to a total degree.
                doubled = is_box and on_pieces and self.pieces.dim == 2
                degree = max(degree, (1 + doubled) * shapes + extra)
        return degree + geometry.extra_degree

    def rules(self, test: int, trial: int, within: Tensor | None = None) -> Iterator[Rule]:
        """Rules for cellwise polynomials, on the cells marked in ``within`` or on all."""
        whole = self.whole
        pieces = self.pieces
        if within is not None:
            whole = whole[within[whole]]
            pieces = pieces[within[pieces.cells]]
        yield from cell_rules(pieces.geometry, whole, self.exact_degree(test, trial, False))
        yield from pieces.rules(self.exact_degree(test, trial))

    def subcell_rules(
        self, subcells: Subcells, test: int, trial: int, within: Tensor | None = None
    ) -> Iterator[tuple[Rule, Tensor]]:
        """The same for polynomials on subcells, each with the subcell of each group."""
        within = torch.ones(len(subcells.is_cut), dtype=torch.bool) if within is None else within
        degrees = self.exact_degree(test, trial), self.exact_degree(test, trial, False)
        key = subcells, degrees, within.numpy().tobytes()
        if self._latest is not None and self._latest[0] == key:
            yield from self._latest[1]
            return
        kept: list[tuple[Rule, Tensor]] = []
        count = 0
        self._latest = None
        for pair in self._subcell_rules(subcells, test, trial, within):
            count += math.prod(pair[0].shape)
            kept = [*kept, pair] if count <= _KEPT_POINTS else []
            yield pair
        self._latest = (key, kept) if count <= _KEPT_POINTS else None

    def _subcell_rules(
        self, subcells: Subcells, test: int, trial: int, within: Tensor
    ) -> Iterator[tuple[Rule, Tensor]]:
        uncut = ~torch.from_numpy(subcells.is_cut)
        degree = self.exact_degree(test, trial)
        yield from subcells.with_subcells(self.rules(test, trial, uncut & within))
        if self.pieces.dim == 2:
            for rule, found in subcells.cut_rules(self.pieces, degree):
                chosen = within[rule.cells]
                if not chosen.all():
                    rule = rule[chosen]
                    found = found[chosen]
                    rule.tables[subcells] = found
                yield rule, found
        elif subcells.is_cut.any():
            for rule in subcells.split(self.simplices(within & ~uncut)).rules(degree):
                subcells.assign(rule)
                yield rule, rule.tables[subcells]

    def sample(self) -> Iterator[Rule]:
        """A cheap rule with a few points on each piece, to test the data with."""
        yield from cell_rules(self.pieces.geometry, self.whole, 2)
        yield from self.pieces.rules(2)

    def absolute_integrals(self, nodes: Sequence[int]) -> Tensor:
        """Roughly, the integral over each cell of the summed absolute values of some nodes."""
        integrals = torch.zeros(self.pieces.geometry.num_cells)
        for rule in self.sample():
            for values in self.tape.evaluate(nodes, rule, self.data):
                integrals.index_add_(0, rule.cells, (values.abs() * rule.weights).sum(1))
        return integrals

    def simplices(self, within: Tensor | None = None) -> Pieces:
        """The cells marked in ``within``, or all of them, as pieces to cut further."""
        whole = self.whole
        pieces = self.pieces
        if within is not None:
            whole = whole[within[whole]]
            pieces = pieces[within[pieces.cells]]
        return (
            Pieces.join([Pieces.of_cells(pieces.geometry, whole), pieces]) if len(whole) else pieces
        )

    def switch_vertices(self, pieces: Pieces) -> Tensor:
        """Which vertices of some pieces lie on a switch of the data, shape (P, dim + 1)."""
        found = torch.zeros(pieces.vertices.shape[:2], dtype=torch.bool)
        nodes = self.tape.level_sets(t.node for t in (*self.inner, *self.operator, *self.load))
        points = pieces.at(probe_points(pieces.dim))
        for values in self.tape.evaluate(nodes, points, self.data, one_branch=True):
            size = values.expand(points.shape)[:, : pieces.dim + 2].abs()
            found |= size[:, 1:] < 1e-6 * size[:, :1]
        return found

    def has_load(self) -> bool:
        """Whether ℓ has a term here whose coefficient is not a zero Constant."""
        nowhere = self.pieces[:0].corners()
        return bool(self.evaluate(self.load, nowhere))

    def is_finite(self, terms: Sequence[Term]) -> bool:
        """Whether some terms are finite at the Gauss points of this rank."""
        # The snapshot has checked all that a polynomial can depend on.
        terms = [term for term in terms if self.tape.may_overflow(term.node)]
        rules = self.sample() if terms else ()
        return all(v.isfinite().all() for r in rules for v in self.evaluate(terms, r).values())

    def scalar(self, terms: Sequence[Term], points: Points) -> Tensor:
        """The sum of the coefficients of some terms, shape (P, Q)."""
        return sum(self.evaluate(terms, points).values(), torch.zeros(())).expand(points.shape)

    def evaluate(self, terms: Sequence[Term], points: Points) -> JetFactors:
        """The coefficient of each combination of jet entries, broadcastable to (P, Q)."""
        result: JetFactors = {}
        values = self.tape.evaluate([term.node for term in terms], points, self.data)
        for term, value in zip(terms, values, strict=True):
            if value.dim() == 0 and value == 0 and not value.requires_grad:
                continue
            value = term.weigh(value, points)
            result[term.entries] = result[term.entries] + value if term.entries in result else value
        return result
