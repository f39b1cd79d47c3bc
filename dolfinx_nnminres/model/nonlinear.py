"""Give nonlinear data a value and a slope wherever Newton's method may take the unknown.

A polynomial dips below zero although a concentration cannot. There u^0.7 has no value, u / (K + u)
has a pole, and the product of two species grows without bound. So data are continued below zero,
unless the species can really turn negative. Roots and jumps, which have no slope, become straight
lines over a small width. The *floor* of a species is that width, with a minus sign if the species
can turn negative. The check of a run takes wider floors, and so sees what they cost.
"""

import math
from collections.abc import Callable, Sequence

import torch

from ..forms.expressions import Tape
from ..forms.graph import Floor, Graph
from ..forms.operations import exceeds_zero


def split(graph: Graph, node: int) -> tuple[int, int]:
    """The terms of a sum that are free of the unknown, and the others."""
    sums = [graph.number(0)] * 2
    pending = [node]
    while pending:
        operation, operands = graph.operation(term := pending.pop())
        if graph.species[term] and operation is torch.add:
            pending += operands
        else:
            sums[bool(graph.species[term])] = graph.sum(sums[bool(graph.species[term])], term)
    return sums[0], sums[1]


def is_affine(graph: Graph, node: int) -> bool:
    """Whether a node is affine in the unknown."""
    slopes = (graph.derivative_by(node, graph.unknown(i)) for i in graph.species[node])
    has_jump = any(graph.species[n] and not graph.degrees[n] for n in graph.program([node]))
    return not has_jump and not any(graph.species[slope] for slope in slopes)


def is_proportional(graph: Graph, node: int) -> bool:
    """Whether a node is written as the unknown times something that is free of it."""
    operation, operands = graph.operation(node)
    if not graph.species[node] or not operands:
        return bool(graph.species[node])
    if operation is torch.mul:
        operands = tuple(operand for operand in operands if graph.species[operand])
    is_linear = (
        len(operands) == 1 if operation is torch.mul else operation in (torch.add, torch.neg)
    )
    return is_linear and all(is_proportional(graph, operand) for operand in operands)


def _on_nonlinear_terms(graph: Graph, node: int, change: Callable[[int], int]) -> int:
    """Change each nonlinear term, so that sums which cancel between species still do."""
    if is_affine(graph, node):
        return node
    operation, operands = graph.operation(node)
    is_scaled = operation is torch.mul and not all(graph.species[i] for i in operands)
    if not (is_scaled or operation in (torch.add, torch.neg)):
        return change(node)
    parts = (_on_nonlinear_terms(graph, operand, change) for operand in operands)
    return graph.node(operation, *parts, degree=graph.degrees[node])


def _floor(graph: Graph, species: int) -> int:
    return graph.node(Floor(species), degree=0)


def _raised(graph: Graph, species: int, least: int) -> int:
    """A species, but no less than some value unless it can turn negative."""
    u = graph.unknown(species)
    is_signed = graph.greater(graph.number(0), _floor(graph, species))
    return graph.where(is_signed, u, graph.where(graph.greater(least, u), least, u))


def _finite(graph: Graph, node: int) -> int:
    """A node, but zero where it is NaN or infinite."""
    zero = graph.number(0)
    difference = graph.node(torch.sub, node, node, degree=graph.degrees[node])
    return graph.where(graph.node(torch.eq, difference, zero, degree=0), node, zero)


def not_negative(graph: Graph, node: int) -> int:
    """The same node, but that it sees no negative concentration."""
    zero = graph.number(0)
    raised = {graph.unknown(i): _raised(graph, i, zero) for i in graph.species[node]}
    return graph.substitute(node, raised)


def clipped(graph: Graph, node: int) -> int:
    """A datum whose nonlinear terms see no negative concentration."""
    return _on_nonlinear_terms(graph, node, lambda term: not_negative(graph, term))


def extended(graph: Graph, node: int) -> int:
    """An amount whose nonlinear terms go on as straight lines below a small positive floor.

    So it still increases, and its slope is finite. The line is the chord from zero, or the tangent
    if that is steeper.
    """

    def extend(term: int) -> int:
        floors = {i: _floor(graph, i) for i in graph.species[term]}
        raised = {graph.unknown(i): _raised(graph, i, floor) for i, floor in floors.items()}
        value = graph.substitute(term, raised)
        result = value
        for i, floor in floors.items():
            u = graph.unknown(i)
            zero = graph.number(0)
            rise = graph.sum(value, graph.negative(graph.substitute(term, raised | {u: zero})))
            chord = graph.product(rise, graph.reciprocal(floor))
            tangent = graph.substitute(graph.derivative_by(term, u), raised)
            slope = graph.where(graph.greater(chord, tangent), chord, tangent)
            depth = graph.difference(u, raised[u])
            below = graph.where(graph.greater(zero, depth), graph.product(slope, depth), zero)
            result = graph.sum(result, below)
        return result

    return _on_nonlinear_terms(graph, node, extend)


class _Ramps:
    """Writes nodes anew, with straight lines for the roots and the jumps in the unknown."""

    def __init__(self, tape: Tape) -> None:
        self._tape = tape
        self._nodes: dict[int, int] = {}

    def _logic(self, operation: Callable, *operands: int) -> int:
        return self._tape.node(operation, *operands, degree=0)

    def _near_zero(self, level: int) -> tuple[int, int]:
        """The width by which the floors move a level, and whether it is in that above zero."""
        tape = self._tape
        width = tape.number(0)
        for i in tape.species[level]:
            shift = tape.product(tape.derivative_by(level, tape.unknown(i)), _floor(tape, i))
            width = tape.sum(width, tape.times_sign(shift, shift))
        is_negative = tape.greater(tape.number(0), level)
        is_above = self._logic(torch.logical_not, is_negative)
        return width, self._logic(torch.logical_and, is_above, tape.greater(width, level))

    def _power(self, node: int, base: int, exponent: int) -> int:
        tape = self._tape
        width, is_near = self._near_zero(base)
        slope = tape.power(width, tape.sum(exponent, tape.number(-1)))
        return tape.where(is_near, tape.product(base, slope), node)

    def _ramp(self, condition: int) -> tuple[int, int]:
        """The share in which a condition holds, and whether that lies on a ramp."""
        tape = self._tape
        operation, operands = tape.operation(condition)
        share = tape.where(condition, tape.number(1), tape.number(0))
        if operation is exceeds_zero:
            width, is_near = self._near_zero(operands[0])
            ramp = tape.product(operands[0], tape.reciprocal(width))
            return tape.where(is_near, ramp, share), is_near
        if operation not in (torch.logical_not, torch.logical_and, torch.logical_or):
            return share, self._logic(torch.ne, share, share)
        (a, is_near), (b, other) = (self._ramp(operand) for operand in (operands * 2)[:2])
        if operation is torch.logical_not:
            return tape.difference(tape.number(1), a), is_near
        both = tape.product(a, b)
        share = both if operation is torch.logical_and else tape.difference(tape.sum(a, b), both)
        return share, self._logic(torch.logical_or, is_near, other)

    def _jump(self, node: int, condition: int, taken: int, other: int) -> int:
        tape = self._tape
        share, is_near = self._ramp(condition)
        # The condition may guard a branch that has no value at its edge.
        rise = _finite(tape, tape.product(share, tape.difference(taken, other)))
        return tape.where(is_near, tape.sum(other, rise), node)

    def of(self, output: int) -> int:
        """The node that stands for another."""
        tape = self._tape
        for node, (operation, operands) in tape.program([output]).items():
            if node in self._nodes or not (operands and tape.species[node]):
                continue
            new = [self._nodes.get(operand, operand) for operand in operands]
            result = tape.node(operation, *new, degree=tape.degrees[node])
            is_root = operation in (torch.sqrt, torch.pow) and tape.degrees[node] == math.inf
            if is_root and tape.species[new[0]] and not tape.is_whole_number(new[-1]):
                result = self._power(result, new[0], (*new, tape.number(0.5))[1])
            elif operation is torch.where and tape.species[new[0]] and tape.is_jump(operands[0]):
                result = self._jump(result, *new)
            self._nodes[node] = result
        return self._nodes.get(output, output)


def continued(tape: Tape, rates: Sequence[int]) -> list[int]:
    """The rates at which each species is made, with their tangents below zero.

    A tangent draws a dip back to zero, and keeps Newton's method from swinging. Where it would
    deepen the dip instead, as for a growth, the rates are those at zero. All rates change alike, so
    they still conserve what they did.
    """
    if all(is_affine(tape, rate) for rate in rates):
        return list(rates)
    rates = list(map(_Ramps(tape).of, rates))
    zero = tape.number(0)
    species = frozenset().union(*(tape.species[r] for r in rates if not is_affine(tape, r)))
    raised = {tape.unknown(i): _raised(tape, i, zero) for i in species}
    result = [tape.substitute(rate, raised) for rate in rates]
    for j in species:
        u = tape.unknown(j)
        depth = tape.difference(u, raised[u])
        slopes = [tape.substitute(tape.derivative_by(rate, u), raised) for rate in rates]
        tangents = [tape.product(slope, depth) for slope in slopes]
        is_used = tape.greater(zero, depth)
        if tangents[j] != zero:
            restores = tape.node(torch.logical_not, tape.greater(zero, tangents[j]), degree=0)
            is_used = tape.node(torch.logical_and, is_used, restores, degree=0)
        for i, tangent in enumerate(tangents):
            if tangent != zero:
                result[i] = tape.sum(result[i], tape.where(is_used, _finite(tape, tangent), zero))
    return result
