"""The small dense system for the outer weights, and the gradient of J in the inner ones."""

import copy
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...backend.parallel import total
from ...cells.geometry import Points
from ...cells.polynomials import CellPolynomial
from ...cells.shapes import Basis
from ...cutting.pieces import Rule
from ...forms.integrand import Integrand
from ...forms.weak_form import WeakForm
from ..protocol import Span, Vector, coupling_matrix
from .network import DenseNetwork

# The work of an evaluation of J, in quadrature points: a fixed part, and one for each feature and
# for each parameter at each point where the module is run. A unit takes about a microsecond.
_FIXED_WORK, _WORK_OF_FEATURE, _WORK_OF_PARAMETER = 15_000, 0.4, 0.004


def pseudo_inverse_root(gram: Vector) -> Vector:
    """A matrix S with S Sᵀ the inverse of a Gram matrix, on the part that rounding leaves."""
    diagonal = gram.diagonal()
    scale = (diagonal > 0) / np.sqrt(np.where(diagonal > 0, diagonal, 1))
    values, vectors = np.linalg.eigh(gram * scale * scale[:, None])
    # The shift outweighs the rounding in small eigenvalues, so that a lower bound stays one.
    kept = values > 1e-15 * values[-1]
    return scale[:, None] * vectors[:, kept] / np.sqrt(values[kept] + 1e-14 * values[-1])


def _integrands(network: DenseNetwork, form: WeakForm, degree: int) -> Iterator[Integrand]:
    return (Integrand(part, rule) for part in form.regions for rule in network.rules(part, degree))


def _detached(rule: Points) -> Rule:
    assert isinstance(rule, Rule)
    return replace(rule, reference=rule.reference.detach(), weights=rule.weights.detach())


def _gram(integrand: Integrand, jets: Tensor, mixing: Tensor) -> Tensor:
    """The Gram matrix of what ``DenseNetwork.feature_jets`` gives."""
    local = integrand.gram(jets)
    mixing = mixing.expand(len(local), -1, -1)
    return mixing.flatten(0, 1).T @ (local @ mixing).flatten(0, 1)


def _system(
    network: DenseNetwork,
    integrands: Iterable[Integrand],
    w: CellPolynomial,
    weights: Tensor | None = None,
) -> Tensor:
    """This rank's share of the features' Gram matrix, with ℓ − b(w, ·) as a last column."""
    count = network.num_features if weights is None else 1
    result = torch.zeros(count, count + 1)
    for integrand in integrands:
        jets, mixing = network.feature_jets(integrand.points, weights)
        defect = (integrand.defect(jets, w)[:, None] @ mixing).sum(0)
        result = result + torch.cat([_gram(integrand, jets, mixing), defect.T], dim=1)
    return result


def local_system(network: DenseNetwork, form: WeakForm, w: CellPolynomial) -> Tensor:
    """This rank's share of the features' Gram matrix, with ℓ − b(w, ·) as a last column."""
    return _system(network, _integrands(network, form, w.monomials.degree), w)


class Evaluation(NamedTuple):
    """J at the best outer weights, which may be NaN, and the work that it took on all ranks."""

    loss: float
    work: float


def _work(network: DenseNetwork, integrands: list[Integrand]) -> float:
    shapes = np.array([integrand.points.shape for integrand in integrands]).reshape(-1, 2)
    pieces, points = total(network.geometry.comm, [shapes[:, 0].sum(), shapes.prod(1).sum()])
    parameters = sum(parameter.numel() for parameter in network.body.parameters())
    each = _WORK_OF_FEATURE * network.num_features + _WORK_OF_PARAMETER * parameters
    return _FIXED_WORK + points + each * (pieces if network.is_piecewise_linear else points)


def evaluate(network: DenseNetwork, form: WeakForm, w: CellPolynomial) -> Evaluation:
    """J for the residual of w. Its gradient goes into the parameters' ``grad``. Collective."""
    parameters = [p for p in network.body.parameters() if p.requires_grad]
    with torch.enable_grad():
        integrands = list(_integrands(network, form, w.monomials.degree))
    with torch.no_grad():
        frozen = (Integrand(part.region, _detached(part.points)) for part in integrands)
        system = total(form.comm, _system(network, frozen, w).numpy())
        work = _work(network, integrands)
    if not np.isfinite(system).all():
        return Evaluation(np.nan, work)
    root = pseudo_inverse_root(system[:, :-1])
    weights = root @ (root.T @ system[:, -1])
    if parameters:
        with torch.enable_grad():
            # J is stationary in the outer weights, so they may be held fixed.
            square, defect = _system(network, integrands, w, torch.from_numpy(weights))[0]
            share = square / 2 - defect + sum(0 * p.sum() for p in parameters)
            gradients = torch.autograd.grad(share, parameters)
        summed = total(form.comm, torch.cat([*map(torch.ravel, gradients)]).numpy())
        parts = torch.from_numpy(summed).nan_to_num(0, 0, 0).split([p.numel() for p in parameters])
        for parameter, part in zip(parameters, parts, strict=True):
            parameter.grad = part.reshape(parameter.shape).clone()
    return Evaluation(-float(weights @ system[:, -1]) / 2, work)


def span_of(network: DenseNetwork, form: WeakForm, basis: Basis) -> Span:
    """The span of the features. Collective."""
    count = network.num_features
    gram, load = torch.zeros(count, count), torch.zeros(count)
    blocks, rows, cells = [], [], []
    for integrand in _integrands(network, form, basis.degree):
        jets, mixing = network.feature_jets(integrand.points)
        gram += _gram(integrand, jets, mixing)
        load += (integrand.load(jets)[:, None] @ mixing).sum((0, 1))
        blocks.append(mixing.mT @ integrand.coupling(jets, integrand.trial_jets(basis)))
        cells.append(integrand.points.cells)
        rows.append(torch.arange(count).expand(len(cells[-1]), -1))
    root = pseudo_inverse_root(total(form.comm, gram.numpy()))
    return Span(
        load.numpy(),
        coupling_matrix(blocks, rows, cells, (count, form.geometry.num_cells, basis.size)),
        lambda functional: root @ (root.T @ total(form.comm, functional)),
        copy.deepcopy(network).with_outer_weights,
    )
