"""Continue nonlinear data below zero, where a polynomial dips although a concentration cannot.

There u^0.7 has no value, u / (K + u) has a pole, and the product of two species grows without
bound. The true solution never meets the continuation: a species that can turn negative has the
floor −∞, and its data stay as they are.
"""

from collections.abc import Callable, Sequence

import torch

from ..forms.graph import Floor, Graph


def split(graph: Graph, node: int) -> tuple[int, int]:
    """The terms of a sum that are free of the unknown, and the others."""
    sums, pending = [graph.number(0)] * 2, [node]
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


def _raised(graph: Graph, species: int, least: int) -> int:
    u = graph.unknown(species)
    return graph.where(graph.greater(least, u), least, u)


def not_negative(graph: Graph, node: int) -> int:
    """The same node, but that it sees no negative concentration."""
    zero, raised = graph.number(0), {}
    for i in graph.species[node]:
        floor = graph.node(Floor(i), degree=0)
        least = graph.where(graph.greater(floor, zero), zero, floor)
        raised[graph.unknown(i)] = _raised(graph, i, least)
    return graph.substitute(node, raised)


def clipped(graph: Graph, node: int) -> int:
    """A rate whose nonlinear terms see no negative concentration."""
    return _on_nonlinear_terms(graph, node, lambda term: not_negative(graph, term))


def extended(graph: Graph, node: int) -> int:
    """An amount whose nonlinear terms go on as straight lines below a small positive floor.

    So it still increases, and its slope is finite. The line is the chord from zero, or the tangent
    if that is steeper.
    """

    def extend(term: int) -> int:
        floors = {i: graph.node(Floor(i), degree=0) for i in graph.species[term]}
        raised = {graph.unknown(i): _raised(graph, i, floor) for i, floor in floors.items()}
        result = value = graph.substitute(term, raised)
        for i, floor in floors.items():
            u, zero = graph.unknown(i), graph.number(0)
            rise = graph.sum(value, graph.negative(graph.substitute(term, raised | {u: zero})))
            chord = graph.product(rise, graph.reciprocal(floor))
            tangent = graph.substitute(graph.derivative_by(term, u), raised)
            slope = graph.where(graph.greater(chord, tangent), chord, tangent)
            below = graph.product(slope, graph.difference(u, floor))
            result = graph.sum(result, graph.where(graph.greater(floor, u), below, zero))
        return result

    return _on_nonlinear_terms(graph, node, extend)


def relaxed(graph: Graph, rates: Sequence[int], amounts: Sequence[int], time: float) -> list[int]:
    """Rates R whose reactions take at least a time τ: (I − τ ∂R/∂m)⁻¹ R.

    This is Yosida's approximation, linearised. It keeps the equilibria, and all that the reactions
    conserve. A slow reaction changes by τ times its own rate constant.
    """
    species, rows = range(len(rates)), []
    capacities = (graph.derivative_by(amounts[j], graph.unknown(j)) for j in species)
    scales = [graph.product(graph.number(-time), graph.reciprocal(c)) for c in capacities]
    for i, rate in enumerate(rates):
        slopes = (
            graph.product(graph.derivative_by(rate, graph.unknown(j)), scales[j]) for j in species
        )
        rows.append(
            [graph.sum(graph.number(i == j), slope) for j, slope in enumerate(slopes)] + [rate]
        )
    # Gauss–Jordan elimination, in which the graph drops the zeros.
    for k in species:
        pivot = graph.reciprocal(rows[k][k])
        rows[k] = [graph.product(pivot, entry) for entry in rows[k]]
        for i in set(species) - {k}:
            factor = graph.negative(rows[i][k])
            rows[i] = [
                graph.sum(own, graph.product(factor, other))
                for own, other in zip(rows[i], rows[k], strict=True)
            ]
    return [row[-1] for row in rows]
