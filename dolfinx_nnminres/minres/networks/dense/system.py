"""The small dense system for the outer weights, and the gradient of J in the inner ones.

A base of Lagrange functions is factorised once. The features then enter by their Schur complement,
which is the Gram matrix of their parts that are orthogonal to the base.
"""

import copy
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from ....backend.parallel import total
from ....backend.rounding import LAST_DIGIT, ROUNDING
from ....cells.geometry import Points
from ....cells.shapes import Basis
from ....cutting.pieces import Rule
from ....forms.integrand import Integrand
from ....forms.lagrange_system import LagrangeSystem
from ....forms.weak_form import WeakForm
from ..protocol import EXACT, Span, Vector, coupling_matrix
from .network import DenseNetwork

# The work of an evaluation of J is counted in quadrature points, of about a microsecond each.
# This much is the overhead of torch.
_FIXED_WORK = 15_000
# The work for each feature, at each point where the module is run and for each unknown of a base.
_WORK_OF_FEATURE = 0.4
# The work for each parameter, at each point where the module is run.
_WORK_OF_PARAMETER = 0.004

NOT_FINITE = "test_space: the module gives NaN or infinity."


def pseudo_inverse_root(gram: Vector, diagonal: Vector) -> Vector:
    """A matrix S with S Sᵀ the inverse of a Gram matrix, on the part that rounding leaves.

    Args:
        gram: The matrix.
        diagonal: The squared norms of the functions, before any part of them was removed.
    """
    scale = (diagonal > 0) / np.sqrt(np.where(diagonal > 0, diagonal, 1))
    values, vectors = np.linalg.eigh(gram * scale * scale[:, None])
    # The shift outweighs the rounding in small eigenvalues, so that a lower bound stays one.
    size = max(values[-1], 1)
    kept = values > LAST_DIGIT * size
    return scale[:, None] * vectors[:, kept] / np.sqrt(values[kept] + ROUNDING * size)


class Forms(NamedTuple):
    """What J is made of.

    Attributes:
        form: The data.
        base: The Lagrange functions beside the network, if any.
        degree: The degree of the trial functions.
    """

    form: WeakForm
    base: LagrangeSystem | None
    degree: int

    def integrands(self, network: DenseNetwork) -> Iterator[Integrand]:
        """The forms on rules that follow a network's kinks."""
        for region in self.form.regions:
            for rule in network.rules(region, self.degree):
                yield Integrand(region, rule)


class OuterSystem(NamedTuple):
    """The equations of the outer weights, the same on all ranks, with any base eliminated.

    Attributes:
        gram: The Gram matrix of the features.
        diagonal: Their squared norms, with their parts in the base.
        defect: ℓ − b(w, ·) on them.
        projections: The base's weights for each feature, and last for the residual of w.
        base_energy: The squared norm of that residual in the base alone.
    """

    gram: Vector
    diagonal: Vector
    defect: Vector
    projections: Vector
    base_energy: float


def _gram(integrand: Integrand, jets: Tensor, mixing: Tensor) -> Tensor:
    """The Gram matrix of what ``DenseNetwork.feature_jets`` gives."""
    local = integrand.gram(jets)
    mixing = mixing.expand(len(local), -1, -1)
    return mixing.flatten(0, 1).T @ (local @ mixing).flatten(0, 1)


def outer_system(
    network: DenseNetwork, forms: Forms, integrands: Iterable[Integrand], w: Any
) -> OuterSystem:
    """Integrate the features against each other, the base and the defect of w. Collective."""
    base = forms.base
    count = network.num_features
    own = torch.zeros(count, count + 1)
    cross = torch.zeros(*(base.dofs.shape if base else (0, 0)), count + 1)
    for integrand in integrands:
        jets, mixing = network.feature_jets(integrand.points)
        own[:, :-1] += _gram(integrand, jets, mixing)
        own[:, -1] += (integrand.defect(jets, w)[:, None] @ mixing).sum((0, 1))
        if base:
            shapes = base.shapes.jets(integrand.points)
            parts = integrand.gram(shapes, jets) @ mixing, integrand.defect(shapes, w)[:, :, None]
            cross.index_add_(0, integrand.points.cells, torch.cat(parts, dim=2))
    comm = forms.form.comm
    system = total(comm, own.numpy())
    diagonal = system.diagonal().copy()
    if not base or not np.isfinite(system).all():
        return OuterSystem(system[:, :-1], diagonal, system[:, -1], np.zeros((0, count + 1)), 0.0)
    functionals = np.array([base.share(column) for column in cross.unbind(2)])
    projections = np.array([base.riesz(functional) for functional in functionals]).T
    seen = total(comm, functionals @ projections)
    # The base is integrated by another rule than the features. A little of their Gram matrix stays
    # in the complement, to outweigh the difference. It only shrinks the residual.
    schur = (1 + EXACT) * system[:, :-1] - (seen + seen.T)[:-1, :-1] / 2
    return OuterSystem(schur, diagonal, system[:, -1] - seen[:-1, -1], projections, seen[-1, -1])


class Evaluation(NamedTuple):
    """J at the best outer weights.

    Attributes:
        loss: What the features add to J. It may be NaN.
        base_loss: J for the base alone.
        work: The work that it took on all ranks.
    """

    loss: float
    base_loss: float
    work: float


def _work(network: DenseNetwork, forms: Forms, integrands: list[Integrand]) -> float:
    shapes = np.array([integrand.points.shape for integrand in integrands]).reshape(-1, 2)
    counts = [shapes[:, 0].sum(), shapes.prod(1).sum(), forms.base.size if forms.base else 0]
    pieces, points, unknowns = total(network.geometry.comm, counts)
    parameters = sum(parameter.numel() for parameter in network.body.parameters())
    of_features = _WORK_OF_FEATURE * network.num_features
    runs = pieces if network.is_piecewise_linear else points
    of_module = (of_features + _WORK_OF_PARAMETER * parameters) * runs
    # A base doubles the work at each point.
    return (_FIXED_WORK + points) * (2 if forms.base else 1) + of_module + of_features * unknowns


def _detached(integrand: Integrand) -> Integrand:
    rule = integrand.points
    assert isinstance(rule, Rule)
    rule = replace(rule, reference=rule.reference.detach(), weights=rule.weights.detach())
    return Integrand(integrand.region, rule)


def evaluate(network: DenseNetwork, forms: Forms, w: Any) -> Evaluation:
    """J for the residual of w. Its gradient goes into the parameters' ``grad``. Collective."""
    with torch.enable_grad():
        integrands = list(forms.integrands(network))
    with torch.no_grad():
        system = outer_system(network, forms, map(_detached, integrands), w)
        work = _work(network, forms, integrands)
    if not (np.isfinite(system.gram).all() and np.isfinite(system.defect).all()):
        return Evaluation(np.nan, np.nan, work)
    root = pseudo_inverse_root(system.gram, system.diagonal)
    weights = root @ (root.T @ system.defect)
    parameters = [p for p in network.body.parameters() if p.requires_grad]
    if parameters:
        with torch.enable_grad():
            share = _moving_part(network, forms, integrands, w, system, weights)
            gradients = torch.autograd.grad(
                share + sum(0 * p.sum() for p in parameters), parameters
            )
        summed = total(forms.form.comm, torch.cat([*map(torch.ravel, gradients)]).numpy())
        parts = torch.from_numpy(summed).nan_to_num(0, 0, 0).split([p.numel() for p in parameters])
        for parameter, part in zip(parameters, parts, strict=True):
            parameter.grad = part.reshape(parameter.shape).clone()
    return Evaluation(-float(weights @ system.defect) / 2, -system.base_energy / 2, work)


def _moving_part(
    network: DenseNetwork,
    forms: Forms,
    integrands: list[Integrand],
    w: Any,
    system: OuterSystem,
    weights: Vector,
) -> Tensor:
    """This rank's share of the terms of J that depend on the inner weights.

    J is stationary in the outer weights and in those of the base, so they may be held fixed.
    """
    base = forms.base
    lagrange = base.polynomial(system.projections @ np.append(-weights, 1)) if base else None
    share = torch.zeros(())
    for integrand in integrands:
        jets, mixing = network.feature_jets(integrand.points, torch.from_numpy(weights))
        square = _gram(integrand, jets, mixing).sum()
        linear = -integrand.defect(jets, w)[:, None]
        if lagrange:
            square = (1 + EXACT) * square
            linear = linear + integrand.gram(lagrange.jet(integrand.points)[:, None], jets)
        share = share + square / 2 + (linear @ mixing).sum()
    return share


def _tabulate(
    network: DenseNetwork, base: LagrangeSystem | None, rule: Points
) -> tuple[Tensor, Tensor]:
    """The features, and then the shape functions of the base."""
    jets, mixing = network.feature_jets(rule)
    if network.is_piecewise_linear:
        jets = torch.einsum("dmpq,pmn->dnpq", jets, mixing)
    count = jets.shape[1]
    rows = torch.arange(count).expand(len(rule.cells), -1)
    if not base:
        return rows, jets
    dofs, shapes = base.tabulate(rule)
    shapes = shapes.expand(-1, -1, *rule.shape)
    return torch.cat([rows, count + dofs], dim=1), torch.cat([jets, shapes], dim=1)


def span_of(network: DenseNetwork, forms: Forms, basis: Basis) -> Span:
    """The span of the features, and after them of the base. Collective.

    One rule serves all functionals, or its errors would pass for a part outside the base.
    """
    geometry = forms.form.geometry
    base = forms.base
    network = copy.deepcopy(network)
    count = network.num_features
    size = count + (base.size if base else 0)
    load = torch.zeros(size)
    coupling = scipy.sparse.csc_array((size, geometry.num_cells * basis.size))
    shape = size, geometry.num_cells, basis.size

    def with_functionals(integrands: Iterable[Integrand]) -> Iterator[Integrand]:
        nonlocal coupling
        for integrand in integrands:
            rows, jets = _tabulate(network, base, integrand.points)
            load.index_add_(0, rows.flatten(), integrand.load(jets).flatten())
            block = integrand.coupling(jets, integrand.trial_jets(basis))
            coupling = coupling + coupling_matrix([block], [rows], [integrand.points.cells], shape)
            yield integrand

    zero = basis.combine(np.zeros(basis.dofmap.shape))
    system = outer_system(network, forms, with_functionals(forms.integrands(network)), zero)
    if not np.isfinite(system.gram).all():
        raise ValueError(NOT_FINITE)
    root = pseudo_inverse_root(system.gram, system.diagonal)
    projections = system.projections[:, :-1]

    def riesz(functional: Vector) -> Vector:
        on_base = functional[count:]
        outer = root @ (root.T @ total(geometry.comm, functional[:count] - on_base @ projections))
        return np.append(outer, base.riesz(on_base) - projections @ outer) if base else outer

    def with_weights(weights: Vector) -> DenseNetwork:
        result = copy.deepcopy(network)
        result.set_outer_weights(torch.from_numpy(weights[:count]))
        if base:
            result.base = base.polynomial(weights[count:]).coefficients
        return result

    tabulate = partial(_tabulate, network, base)
    return Span(load.numpy(), coupling, riesz, with_weights, bool(base), tabulate=tabulate)
