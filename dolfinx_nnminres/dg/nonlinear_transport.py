"""The residual of an operator in a nonlinear equation, in compiled loops.

Newton's method needs it at every iterate. If κ or a condition holds the unknown, to make an
``Operator`` for each would cost thirty times as much.
Both take their fluxes from ``flux_formulas.py``.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
import torch

from ..backend.compiled import inlined, kernel
from ..backend.dense_blocks import Array
from ..backend.ragged import Indices
from ..cutting.local_polynomials import LocalPoints, unit_jets
from ..forms.bytecode import bytecode_of
from . import flux_formulas
from .flux_formulas import (
    boundary_flux,
    boundary_traces,
    boundary_weights,
    inner_fluxes,
    inner_weights,
    own_flux,
)
from .fluxes import conduction_tables
from .operator import Operator

_CONDITIONS = "transfer", "flux", "total_flux", "fixed", "ambient", "inflow"


@kernel
def _values(jets: Array, owners: Indices, w: Array, values: Array) -> None:
    for k in range(len(w)):
        for q, p in enumerate(owners):
            value = 0.0
            for i in range(w.shape[2]):
                value += jets[q, 0, i] * w[k, p, i]
            values[k, q] = value


@inlined
def _gradient(jets: Array, q: int, w: Array, p: int, axis: int) -> float:
    slope = 0.0
    for i in range(w.shape[1]):
        slope += jets[q, 1 + axis, i] * w[p, i]
    return slope


@kernel
def _in_cells(
    jets: Array,
    owners: Indices,
    forms: Array,
    diffusion: Array,
    u: Array,
    w: Array,
    is_conservative: bool,
    residual: Array,
) -> None:
    """Subtract the terms in the cells. ``forms`` holds the weight, and that times γ and β."""
    tdim = jets.shape[1] - 1
    for q, p in enumerate(owners):
        factor = forms[1, q] * u[q]
        for r in range(tdim):
            flux = -forms[2 + r, q] * u[q] if is_conservative else 0.0
            for c in range(tdim):
                slope = _gradient(jets, q, w, p, c)
                flux += forms[0, q] * diffusion[r * tdim + c, q] * slope
                factor += forms[2 + c, q] * slope if r == 0 and not is_conservative else 0.0
            for i in range(w.shape[1]):
                residual[p, i] -= flux * jets[q, 1 + r, i]
        for i in range(w.shape[1]):
            residual[p, i] -= factor * jets[q, 0, i]


@kernel
def _sides(
    jets: Array,
    owners: Indices,
    areas: Array,
    tables: Array,
    diffusions: Array,
    w: Array,
    factor: float,
    conormals: Array,
    sides: Array,
) -> None:
    """Write κn, and into ``sides`` σ(w) and the penalty, which is the largest for several κ."""
    tdim = len(areas)
    for q, p in enumerate(owners):
        penalty = 0.0
        conducts = False
        for k in range(len(diffusions)):
            conductance = 0.0
            noise = 0.0
            for entry in range(tdim * tdim):
                conductance += diffusions[k, entry, q] * tables[0, entry, q]
                noise += diffusions[k, entry, q] * tables[1, entry, q]
            conducts = conductance > noise if k == 0 else conducts
            if (k > 0 or conducts) and np.isfinite(conductance):
                penalty = max(penalty, factor * conductance)
        sides[q, 0] = 0
        sides[q, 1] = penalty
        for r in range(tdim):
            conormals[r, q] = 0
            for c in range(tdim):
                conormals[r, q] += diffusions[0, r * tdim + c, q] * areas[c, q] * conducts
            sides[q, 0] += conormals[r, q] * _gradient(jets, q, w, p, r)


@inlined
def _subtract(
    jets: Array, q: int, conormals: Array, total: float, gap: float, residual: Array, p: int
) -> None:
    for i in range(residual.shape[1]):
        slope = 0.0
        for r in range(len(conormals)):
            slope += conormals[r, q] * jets[q, 1 + r, i]
        residual[p, i] -= total * jets[q, 0, i] + gap * slope


@partial(kernel, watched=[flux_formulas])
def _on_inner_faces(
    jets: Array,
    owners: Indices,
    conormals: Array,
    flows: Array,
    jumps: Array,
    values: Array,
    sides: Array,
    others: Array,
    shares_penalty: bool,
    is_conservative: bool,
    residual: Array,
) -> None:
    for q, p in enumerate(owners):
        penalty = max(sides[q, 1], others[q, 1]) if shares_penalty else sides[q, 1]
        theirs = penalty if shares_penalty else others[q, 1]
        weights = inner_weights(flows[0, q], flows[1, q], penalty, theirs, is_conservative)
        opposite = inner_weights(flows[1, q], flows[0, q], theirs, penalty, is_conservative).flow
        own = own_flux(weights.flow, values[q], sides[q, 0], is_conservative)
        other = own_flux(opposite, values[q] - jumps[q], others[q, 0], is_conservative)
        total, gap = inner_fluxes(weights, jumps[q], own, other, is_conservative)
        _subtract(jets, q, conormals, total, gap, residual, p)


@partial(kernel, watched=[flux_formulas])
def _on_boundary(
    jets: Array,
    owners: Indices,
    conormals: Array,
    flows: Array,
    values: Array,
    sides: Array,
    kinds: np.ndarray,
    given: Array,
    is_conservative: bool,
    residual: Array,
    outflows: Array,
) -> None:
    """``kinds`` says where a condition acts, is fixed and is total. ``given`` has its data."""
    for q, p in enumerate(owners):
        acts = kinds[0, q]
        transfer, flux, total_flux, fixed, ambient, inflow = given[:, q]
        weights = boundary_weights(flows[q], sides[q, 1], transfer, acts, kinds[1, q], kinds[2, q])
        supply = flux + total_flux if acts else 0.0
        outer = fixed + ambient if acts else inflow
        gap, diffusive = boundary_traces(weights, values[q], sides[q, 0], supply, outer)
        total = boundary_flux(flows[q], values[q], gap, diffusive, is_conservative)
        _subtract(jets, q, conormals, total, gap, residual, p)
        outflows[q] = total if is_conservative else total + flows[q] * values[q]


def _rows(values: Sequence[torch.Tensor], shapes: Sequence[tuple[int, int]], count: int) -> Array:
    """Tensors with so many leading entries and some shapes of points, as (count, points)."""
    parts = [
        v.reshape(count, *v.shape[-2:]).expand(-1, *s) for v, s in zip(values, shapes, strict=True)
    ]
    return torch.cat([torch.zeros(count, 0), *(part.flatten(1) for part in parts)], 1).numpy()


class _Points:
    """Some points of a space in one row, and the nodes that are evaluated there.

    Attributes:
        jets: The monomials and their physical derivatives, shape (points, 1 + tdim, n).
    """

    def __init__(
        self, operator: Operator, places: Sequence[LocalPoints], nodes: Sequence[int]
    ) -> None:
        data = operator.coefficients
        self.shapes = [place.points.shape for place in places]
        tables = [_tables(place, operator.space.size) for place in places]
        entries = 1 + data.geometry.tdim
        self.jets = np.concatenate(
            [np.zeros((0, entries, operator.space.size)), *(t[0] for t in tables)]
        )
        self.owners = np.concatenate([np.zeros(0, np.int64), *(t[1] for t in tables)])
        self._code = bytecode_of(data.tape, nodes, data.count)
        inputs = self._code.inputs
        # Inside, each polygon takes its centre's branches of κ. A condition has no such branches.
        of_diffusion = data.tape.program(data.nodes.diffusion)
        self._numbers = np.zeros(data.count + len(inputs))
        slots = []
        fields = []
        for slot, node in enumerate(inputs, data.count):
            literal = data.tape.operation(node)[0]
            if isinstance(literal, float):
                self._numbers[slot] = literal
                continue
            if node in of_diffusion:
                values = [data.on_polygons([node], place) for place in places]
            else:
                values = [data.values([node], place.points) for place in places]
            slots.append(slot)
            fields.append(_rows(values, self.shapes, 1))
        self._slots = np.array(slots, np.int64)
        self._fields = np.concatenate([np.zeros((0, len(self.owners))), *fields]).astype(float)
        self._every = np.arange(len(self.owners))

    def values(self, w: Array) -> Array:
        """The values of functions, shape (species, points)."""
        _values(self.jets, self.owners, w, values := np.empty((len(w), len(self.owners))))
        return values

    def evaluate(self, unknowns: Array, floors: Array) -> Array:
        """The nodes for some values of the species, shape (nodes, points)."""
        self._numbers[: len(floors)] = floors
        return self._code.evaluate(unknowns, self._numbers, self._slots, self._fields, self._every)


def _tables(place: LocalPoints, size: int) -> tuple[Array, Indices]:
    """The ``jets`` at some points, and the polygon of each. The points keep them."""
    tables = place.points.tables
    if (_tables, size) not in tables:
        local = place.table(unit_jets(1 + len(place.inverse)), size)
        physical = (place.inverse[..., None] * local[1:, None]).sum(0)
        jets = torch.cat([local[:1], physical]).flatten(1, 2).transpose(0, 1).contiguous()
        tables[_tables, size] = jets.numpy(), place.owners.numpy().repeat(place.points.shape[1])
    return tables[_tables, size]


class NonlinearTransport:
    """The residual of one species at one time. It is collective.

    Args:
        operator: Its operator at any iterate, which gives all that is free of the unknown. It has
            no fixed values inside the mesh.
    """

    def __init__(self, operator: Operator) -> None:
        self.operator = operator
        space = operator.space
        data = operator.coefficients
        nodes = data.nodes
        self._is_nonlinear = data.hold_unknown(nodes.diffusion)
        terms = [
            (row, term) for row, key in enumerate(_CONDITIONS) for term in nodes.conditions[key]
        ]
        self._cells = _Points(operator, space.in_cells, nodes.diffusion)
        self._inner = _Points(operator, [space.inner], nodes.diffusion)
        self._outer = _Points(
            operator, [space.outer], [*nodes.diffusion, *(t.node for _, t in terms)]
        )
        forms = []
        for rule, place in zip(space.rules, space.in_cells, strict=True):
            ones = torch.ones(1, *rule.shape)
            parts = ones, data.values([nodes.reaction], rule), data.velocity(place)
            forms.append(torch.cat(parts) * rule.weights)
        self._forms = _rows(forms, self._cells.shapes, 2 + space.geometry.tdim)
        flow = operator.inner.flow
        self._flows = torch.stack([flow, space.faces.across(flow)]).flatten(1).numpy()
        outer = operator.outer
        points = space.outer.points
        kinds = torch.stack(torch.broadcast_tensors(outer.acts, outer.is_fixed, outer.is_total))
        self._kinds = _rows([kinds.double()], [points.shape], len(kinds)) > 0
        facets = data.facets["fixed"] | data.facets["transfer"]
        self._has_value = facets[points.cells, points.labels].numpy().repeat(points.shape[1])
        self._terms = []
        for row, term in terms:
            factor = term.weigh(torch.ones(points.shape), points)
            factor = factor * space.outer.weights if row < _CONDITIONS.index("fixed") else factor
            self._terms.append((row, factor.numpy().ravel()))
        self._faces = [
            (
                _rows([face.areas], [face.points.shape], space.geometry.tdim),
                torch.stack(conduction_tables(face)).flatten(3).flatten(1, 2).numpy(),
            )
            for face in (space.inner, space.outer)
        ]

    def _across(self, values: Array) -> Array:
        """Values on the inner faces, whose first axis is that of the points, on the other side."""
        space = self.operator.space
        by_face = values.reshape(*space.inner.points.shape, *values.shape[1:])
        return space.faces.twins.across(by_face).reshape(values.shape)

    def _sides(
        self,
        which: int,
        unknowns: Array,
        found: Array,
        others: Sequence[Array],
        w: Array,
        floors: Array,
    ) -> tuple[Array, Array]:
        """κn, and σ(w) and the penalty, given the nodes and other values of this species."""
        points = (self._inner, self._outer)[which]
        areas, tables = self._faces[which]
        entries = len(areas) ** 2
        diffusions = [found[:entries]]
        for values in others if self._is_nonlinear else ():
            raised = unknowns.copy()
            raised[self.operator.coefficients.nodes.index] = values
            diffusions.append(points.evaluate(raised, floors)[:entries])
        conormals = np.empty(areas.shape)
        sides = np.empty((areas.shape[1], 2))
        given = areas, tables, np.array(diffusions), w, float(self.operator.inner.factor)
        _sides(points.jets, points.owners, *given, conormals, sides)
        return conormals, sides

    def residual(self, w: Array, floors: Array) -> tuple[Array, Array]:
        """The residual for all species w, and the flux out of each face on the boundary."""
        operator = self.operator
        index = operator.coefficients.nodes.index
        is_conservative = operator.coefficients.conservative
        own = w[index]
        result = operator.sources.numpy()[:, : w.shape[2]].copy()

        cells = self._cells
        u = cells.values(w)
        given = self._forms, cells.evaluate(u, floors), u[index], own
        _in_cells(cells.jets, cells.owners, *given, is_conservative, result)

        inner = self._inner
        u = inner.values(w)
        jumps = u[index] - self._across(u[index])
        middle = [u[index] - jumps / 2]
        conormals, sides = self._sides(0, u, inner.evaluate(u, floors), middle, own, floors)
        traces = conormals, self._flows, jumps, u[index], sides, self._across(sides)
        _on_inner_faces(
            inner.jets, inner.owners, *traces, self._is_nonlinear, is_conservative, result
        )

        outer = self._outer
        u = outer.values(w)
        found = outer.evaluate(u, floors)
        data = np.zeros((len(_CONDITIONS), len(outer.owners)))
        for (row, factor), values in zip(
            self._terms, found[len(found) - len(self._terms) :], strict=True
        ):
            data[row] += np.where(factor != 0, factor * values, 0)
        ends = np.where(self._has_value, data[3] + data[4], u[index])
        conormals, sides = self._sides(1, u, found, [ends, (ends + u[index]) / 2], own, floors)
        outflows = np.empty(len(outer.owners))
        flows = operator.outer.flow.numpy().ravel()
        values = conormals, flows, u[index], sides, self._kinds, data
        _on_boundary(outer.jets, outer.owners, *values, is_conservative, result, outflows)
        return result, outflows.reshape(operator.outer.flow.shape).sum(1)
