"""Integrals over cells that are cut at the kinks, and their derivatives as the kinks move."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache

import basix
import numpy as np
import torch
from torch import Tensor

from ....cells.geometry import batches, exponents
from ....cutting.pieces import Pieces, Rule, gauss
from ....forms.region import Region
from ....forms.weak_form import WeakForm
from . import kernels
from .patches import Patches, clip, values_at, zeros

#: Takes a rule, and whether derivatives are needed, to trial functions' jets (1 or 3, n, P, Q).
TrialJets = Callable[[Rule, bool], Tensor]


@cache
def _element(cell_type: basix.CellType, degree: int) -> tuple[np.ndarray, float, np.ndarray]:
    """The monomials and the hat functions, as the kernels take them."""
    corners = np.array(basix.geometry(cell_type)).T
    x, y = corners
    hats = np.ascontiguousarray(np.linalg.pinv([x**0, x, y, x * y]).round())
    return np.array(exponents(cell_type, degree)), float(corners.mean()), hats


def _factors(region: Region, rule: Rule, trial: TrialJets, as_defect: bool) -> Tensor:
    """What multiplies the reference jet of v: in the inner product, in ℓ, and in each b(w, ·).

    With ``as_defect``, the one b(w, ·) is taken from ℓ.
    """
    rank = 1 if region.optimal else 3
    jets = trial(rule, any(term.entries[1] for term in region.operator))
    result = torch.zeros(rank + 1 + (0 if as_defect else jets.shape[1]), 3, *rule.shape)
    for (i, j), value in region.evaluate(region.operator, rule).items():
        if as_defect:
            result[rank, i].addcmul_(value, jets[j, 0], value=-1)
        else:
            result[rank + 1 :, i].addcmul_(value, jets[j])
        if region.optimal:
            result[0, i] = value
    for (i,), value in region.evaluate(region.load, rule).items():
        result[rank, i] += value
    if not region.optimal:
        for (i, j), value in region.evaluate(region.inner, rule).items():
            result[j, i] = value
        _pull_back(result[:3].transpose(0, 1), rule)
    _pull_back(result, rule)
    return result


def _pull_back(factors: Tensor, rule: Rule) -> None:
    """Turn factors of physical derivatives into those of reference ones, in place."""
    (a, b), (c, d) = rule.inverse
    x, y = factors[:, 1:].unbind(1)
    first = torch.addcmul(a * x, b, y)
    y.mul_(d).addcmul_(c, x)
    x.copy_(first)


@dataclass(frozen=True)
class Batch:
    """Pieces of a region, each in one half of a cell.

    Attributes:
        inputs: What the neurons see on each.
        degree: That of the monomials.
        rule_degree: That of the rules.
    """

    region: Region
    pieces: Pieces
    inputs: Tensor
    degree: int
    rule_degree: int


def batches_of(
    form: WeakForm, patches: Patches, within: Tensor, degree: int, rule: Callable[[Region], int]
) -> Iterator[Batch]:
    """All regions on the marked cells, given the degree of the rule for each."""
    for region in form.regions:
        pieces = patches.halve(region.simplices(within))
        points_each = pieces[:0].rule(rule(region)).shape[1]
        for part in batches(len(pieces), points_each):
            yield Batch(region, pieces[part], patches.inputs_on(pieces[part]), degree, rule(region))


class CutBatch:
    """A batch that is cut at the zeros of some levels, with the data at its quadrature points.

    Its functionals are ℓ and each b(w, ·) or, with ``as_defect``, ℓ − b(w, ·) for the one w.
    """

    def __init__(self, batch: Batch, levels: Tensor, trial: TrialJets, as_defect: bool) -> None:
        self.batch = batch
        self._levels = levels
        self._trial = trial
        self._as_defect = as_defect
        parts, self._parents = clip(batch.pieces, levels)
        self._arrays = self._sample(parts, parts.rule(batch.rule_degree), self._parents)
        self._element = _element(parts.geometry.cell_type, batch.degree)

    def _sample(self, parts: Pieces, rule: Rule, parents: Tensor) -> list[np.ndarray]:
        levels = self._levels[parents]
        gates = values_at(levels, parts.vertices.mean(1, keepdim=True))[:, :, 0] > 0
        factors = _factors(self.batch.region, rule, self._trial, self._as_defect)
        tensors = levels, gates.double(), rule.reference, rule.weights, factors
        return [tensor.contiguous().numpy() for tensor in tensors]

    def integrate(self, result: Tensor) -> None:
        """Add to each cell's Gram matrix, of monomials and neurons, and to functionals below it."""
        cells = self.batch.pieces.cells[self._parents]
        kernels.integrate(*self._element, *self._arrays, cells.numpy(), result.numpy())

    def derivative(self, outer: Tensor) -> Tensor:
        """The derivative of J in the levels, given the weights of those functions on each cell."""
        batch = self.batch
        result = torch.zeros_like(self._levels)
        samples = [(self._arrays, self._parents, torch.full_like(self._parents, -1))]
        terms = *batch.region.inner, *batch.region.operator, *batch.region.load
        if batch.pieces.dim and any(any(term.entries) for term in terms):
            samples.append(self._sample_kinks())
        for arrays, parents, kinks in samples:
            weights = outer[batch.pieces.cells[parents]].numpy()
            part = kernels.differentiate(*self._element, *arrays, weights, kinks.numpy())
            result.index_add_(0, parents, torch.from_numpy(part))
        return result

    def _sample_kinks(self) -> tuple[list[np.ndarray], Tensor, Tensor]:
        """A rule for δ(level). An integrand with ∇v jumps at a kink, and so feels it move."""
        pieces = self.batch.pieces
        parents, neurons, ends, density = zeros(pieces, self._levels)
        others = self._levels[parents]
        others[torch.arange(len(parents)), neurons] = 0
        kinks = replace(pieces[parents], vertices=ends)
        parts, of = clip(kinks, others)
        rule = parts.rule(self.batch.rule_degree)
        parents = parents[of]
        neurons = neurons[of]
        if pieces.dim == 2:
            fractions = gauss(basix.CellType.interval, self.batch.rule_degree)[1]
            volumes = fractions * pieces.sizes[parents, None] / 2 * rule.determinant.abs()
        else:
            # On a curved facet, the length element is that at the kink.
            edges = pieces.vertices[parents].diff(dim=1).permute(2, 0, 1)
            volumes = (rule.jacobian * edges).sum(1).norm(dim=0)
        shares = (parts.sizes / kinks.sizes[of]).nan_to_num(0)
        rule.weights = volumes * (density[of] * shares)[:, None]
        arrays = self._sample(parts, rule, parents)
        arrays[1][np.arange(len(neurons)), neurons.numpy()] = 0.5
        return arrays, parents, neurons
