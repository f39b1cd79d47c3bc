"""The three forms of a minimal residual problem, with the data of one solve."""

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import torch
from torch import Tensor

from ..backend.parallel import anywhere, require
from ..cells.geometry import Points
from ..cells.polynomials import CellPolynomial
from ..cells.shapes import Basis, Shapes
from ..cutting.pieces import Pieces, Rule, cell_rules, probe_points
from ..cutting.resolve import FIT_DEGREE
from ..cutting.subcells import Subcells
from .expressions import Snapshot, Tape
from .reading import FormTerms, Term

Coefficients = dict[tuple[int, ...], Tensor]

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
        geometry, (inner, operator, load) = tape.geometry, terms
        cells = Pieces.of_cells(geometry, torch.arange(geometry.num_cells))
        pieces, unresolved = tape.resolve(cells, [t.node for part in terms for t in part], data)
        counts = [torch.bincount(p.cells, minlength=geometry.num_cells) for p in (cells, pieces)]
        uncut = counts[0] == counts[1]
        parts = pieces[~uncut[pieces.cells]], uncut.nonzero()[:, 0]
        return cls(tape, data, inner, operator, load, *parts), unresolved

    def exact_degree(self, test: int, trial: int, on_pieces: bool = True) -> int:
        """The degree of a rule for test and trial functions of the given degrees."""
        geometry, fit = self.pieces.geometry, FIT_DEGREE[self.pieces.dim]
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
        whole, pieces = self.whole, self.pieces
        if within is not None:
            whole, pieces = whole[within[whole]], pieces[within[pieces.cells]]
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
        count, self._latest = 0, None
        for pair in self._subcell_rules(subcells, test, trial, within):
            count += math.prod(pair[0].shape)
            kept = [*kept, pair] if count <= _KEPT_POINTS else []
            yield pair
        self._latest = (key, kept) if count <= _KEPT_POINTS else None

    def _subcell_rules(
        self, subcells: Subcells, test: int, trial: int, within: Tensor
    ) -> Iterator[tuple[Rule, Tensor]]:
        uncut, degree = ~torch.from_numpy(subcells.is_cut), self.exact_degree(test, trial)
        yield from subcells.with_subcells(self.rules(test, trial, uncut & within))
        if self.pieces.dim == 2:
            for rule, found in subcells.cut_rules(self.pieces, degree):
                if not (chosen := within[rule.cells]).all():
                    rule = Rule(
                        rule.geometry,
                        rule.cells[chosen],
                        rule.reference[:, chosen],
                        weights=rule.weights[chosen],
                    )
                    rule.tables[subcells] = found = found[chosen]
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
        whole, pieces = self.whole, self.pieces
        if within is not None:
            whole, pieces = whole[within[whole]], pieces[within[pieces.cells]]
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

    def evaluate(self, terms: Sequence[Term], points: Points) -> Coefficients:
        """The coefficient of each combination of jet entries, broadcastable to (P, Q)."""
        result: Coefficients = {}
        values = self.tape.evaluate([term.node for term in terms], points, self.data)
        for term, value in zip(terms, values, strict=True):
            if value.dim() == 0 and value == 0:
                continue
            if term.factor is not None:
                labels = points.labels if term.factor.shape[1] > 1 else 0
                factor = term.factor[points.cells, labels][:, None]
                # Data need not be defined outside their subdomain.
                value = torch.where(factor != 0, factor * value, 0)
            result[term.entries] = result[term.entries] + value if term.entries in result else value
        return result


def pair(left: Tensor, right: Tensor) -> Tensor:
    """Sum products over the points: shapes (m, P, Q) and (n, P, Q) give (P, m, n)."""
    right = right.expand(len(right), *left.shape[1:])
    return torch.bmm(left.transpose(0, 1), right.permute(1, 2, 0))


class Integrand:
    """A region's coefficients at some points, applied to jets of shape (1 + tdim, n, P, Q)."""

    def __init__(self, region: Region, points: Points) -> None:
        self.region, self.points = region, points

    @cached_property
    def _inner(self) -> Coefficients:
        return self.region.evaluate(self.region.inner, self.points)

    @cached_property
    def _operator(self) -> Coefficients:
        return self.region.evaluate(self.region.operator, self.points)

    @cached_property
    def _load(self) -> Coefficients:
        return self.region.evaluate(self.region.load, self.points)

    @property
    def _weights(self) -> Tensor:
        assert isinstance(self.points, Rule)
        return self.points.weights

    def _apply(self, coefficients: Coefficients, jets: Tensor, other: tuple[int, ...]) -> Tensor:
        """What multiplies the jet entries ``other`` of the other argument, shape (n, P, Q)."""
        result = None
        for entries, value in coefficients.items():
            if entries[1:] == other:
                jet = jets[entries[0]]
                result = value * jet if result is None else torch.addcmul(result, value, jet)
        shape = (jets.shape[1], *self.points.shape)
        return jets.new_zeros(()).expand(shape) if result is None else result.expand(shape)

    def adjoint(self, jets: Tensor) -> Tensor:
        """B*v, the factor of the undifferentiated trial function in b, shape (n, P, Q)."""
        return self._apply(self._operator, jets, (0,))

    def gradient_factor(self) -> Tensor:
        """The factor of ∇v in B*v, shape (tdim, P, Q). For advection it is −β."""
        entries = range(1, 1 + self.points.geometry.tdim)
        parts = (self._operator.get((entry, 0), torch.zeros(())) for entry in entries)
        return torch.stack([part.expand(self.points.shape) for part in parts])

    def source(self, jets: Tensor) -> Tensor:
        """The integrand of ℓ(v), shape (n, P, Q)."""
        return self._apply(self._load, jets, ())

    def _bilinear(self, coefficients: Coefficients, jets: Tensor, others: Tensor) -> Tensor:
        result = jets.new_zeros(self.points.shape[0], jets.shape[1], others.shape[1])
        for entry in sorted({entries[1] for entries in coefficients}):
            weighted = self._apply(coefficients, jets, (entry,)) * self._weights
            result = result + pair(weighted, others[entry])
        return result

    def gram(self, jets: Tensor, others: Tensor | None = None) -> Tensor:
        """Inner products (v, v') on each piece, shape (P, n, n')."""
        if not self.region.optimal:
            return self._bilinear(self._inner, jets, jets if others is None else others)
        # Squaring last avoids cancellation where ∇v is large and nearly normal to the flow.
        image = self.adjoint(jets)
        return pair(image * self._weights, image if others is None else self.adjoint(others))

    def coupling(self, jets: Tensor, trial_jets: Tensor) -> Tensor:
        """b(w, v) on each piece, shape (P, test functions, trial functions)."""
        return self._bilinear(self._operator, jets, trial_jets)

    def blocks(self, shapes: Shapes, trial_jets: Tensor) -> tuple[Tensor, Tensor]:
        """``gram`` and ``coupling`` of some shape functions."""
        points = self.points
        if not self.region.optimal:
            jets = shapes.jets(points)
            return self.gram(jets), self.coupling(jets, trial_jets)
        # Pulling the coefficients back is cheaper than pushing the gradients forward.
        roots, jets = self._weights.sqrt(), shapes.reference_jets(points)
        image = jets[0] * (self._operator.get((0, 0), 0) * roots)
        for factor, slope in zip(
            (points.inverse * self.gradient_factor()).sum(1), jets[1:], strict=True
        ):
            image = torch.addcmul(image, factor * roots, slope)
        return pair(image, image), pair(image, trial_jets[0] * roots)

    def load(self, jets: Tensor) -> Tensor:
        """ℓ(v) on each piece, shape (P, n)."""
        if not self.region.load:
            return jets.new_zeros(self.points.shape[0], jets.shape[1])
        return (self.source(jets) * self._weights).sum(2).T

    def defect(self, jets: Tensor, w: CellPolynomial) -> Tensor:
        """ℓ(v) − b(w, v) on each piece, shape (P, n)."""
        if not self.region.operator:
            return self.load(jets)
        trial = w.jet(self.points) if self._differentiates_trial else w(self.points)[None]
        return self.load(jets) - self.coupling(jets, trial[:, None])[:, :, 0]

    @property
    def _differentiates_trial(self) -> bool:
        return any(term.entries[1] for term in self.region.operator)

    def trial_jets(self, basis: Basis) -> Tensor:
        """As much of the jets of a trial basis as b needs."""
        points = self.points
        return basis.jets(points) if self._differentiates_trial else basis.values(points)[None]

    def is_optimal(self) -> bool:
        """Whether the inner product's coefficients are those of B*v B*v' at these points."""
        row = {entries[0]: value for entries, value in self._operator.items()}
        square: Coefficients = {(i, j): row[i] * row[j] for i in row for j in row}
        zero = torch.zeros(())
        size = sum((value.abs() for value in square.values()), zero)
        return all(
            ((self._inner.get(key, zero) - square.get(key, zero)).abs() <= 1e-12 * size).all()
            for key in square.keys() | self._inner.keys()
        )

    def measures_only_along_flow(self) -> bool:
        """Whether the inner product ignores derivatives across ``gradient_factor`` here."""
        if self.points.geometry.tdim == 1:
            return True
        x, y = self.gradient_factor()
        xx, xy, yy = (self._inner.get(key, torch.zeros(())) for key in ((1, 1), (1, 2), (2, 2)))
        across = xx * y * y - 2 * xy * x * y + yy * x * x
        return bool(
            (across.abs() <= 1e-12 * (xx + yy) * (x * x + y * y)).all()
            & ((xx + yy == 0) | (x * x + y * y > 0)).all()
        )


def _product(a: Tensor | None, b: Tensor | None) -> Tensor | None:
    return b if a is None else a if b is None else a * b


def _are_equal(ours: Sequence[Term], theirs: Sequence[Term]) -> bool:
    """Whether two sums have the same terms, on the same parts of this rank's cells."""
    difference: dict[tuple, Tensor] = {}
    for sign, terms in ((1, ours), (-1, theirs)):
        for term in terms:
            key, factor = (term.entries, term.node), term.factor
            part = sign * (torch.ones(()) if factor is None else factor)
            difference[key] = difference.get(key, 0) + part
    return not any(part.any() for part in difference.values())


class WeakForm:
    """(v, v'), b(w, v) and ℓ(v), ready to integrate. It does not see later changes of data.

    Attributes:
        fixed: The facets on which test functions vanish, shape (cells, facets).
        regions: The cells, then whichever of boundary and point sources have terms.
        ultraweak: Whether b(w, v) = ∫ w B*v, with no derivative or trace of w.
        is_transport: Whether, besides, V limits only the derivative that B* takes.
        unresolved: The relative part of the data that quadrature does not resolve.
    """

    def __init__(
        self,
        tape: Tape,
        data: Snapshot,
        forms: tuple[FormTerms, FormTerms, FormTerms],
        fixed: Tensor,
        positions: Pieces | None,
        magnitudes: Tensor,
    ) -> None:
        inner, operator, load = forms
        geometry = self.geometry = tape.geometry
        self.comm, self.data, self.fixed = geometry.comm, data, fixed
        #: Whether b is the inner product, so that the residual is the error itself.
        same = all(map(_are_equal, inner, operator))
        self.is_energy = not anywhere(self.comm, not same)
        self._operator_terminals = tape.terminals(inner.nodes() + operator.nodes())
        self.ultraweak = not operator.exterior_facet and not any(
            t.entries[1] for t in operator.cell
        )

        self.cells, self.unresolved = Region.of_cells(tape, data, *(f.cell for f in forms))
        self.regions = [self.cells]
        self.cells.optimal = (
            self._holds_everywhere(Integrand.is_optimal) and not inner.exterior_facet
        )
        self.is_transport = self.cells.optimal or self._holds_everywhere(
            Integrand.measures_only_along_flow
        )

        terms = inner.exterior_facet, operator.exterior_facet, load.exterior_facet
        facets = Pieces.of_facets(geometry, geometry.exterior)
        pieces, unresolved = tape.resolve(facets, [t.node for part in terms for t in part], data)
        self.unresolved = max(self.unresolved, unresolved)
        self.boundary = Region(tape, data, *terms, pieces)
        if any(terms):
            self.regions.append(self.boundary)
        if positions is not None:
            factor = magnitudes.expand(geometry.num_cells, -1)
            dirac = Term((0,), tape.number(1), factor)
            self.regions.append(Region(tape, data, [], [], [dirac], positions))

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
        terms, tape = self.cells.operator, self.cells.tape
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
