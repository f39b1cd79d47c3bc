"""Check the quadrature under the ramps against a finer one."""

from dataclasses import replace

import torch

from ...backend.parallel import total
from ...cells.polynomials import CellPolynomial
from ...forms.weak_form import Integrand, WeakForm
from ..protocol import Vector
from .network import EnrichedNetwork


def quadrature_errors(form: WeakForm, w: CellPolynomial, residual: EnrichedNetwork) -> Vector:
    """For each ramp, how ℓ(r) − b(w, r) changes on its cells when they are halved. Collective.

    Curved ramps are not integrated exactly. Where w is very accurate, its residual can be mostly
    that error, which a finer rule does not repeat.
    """
    ramps, changes = residual.ramps, torch.zeros(form.geometry.num_cells)
    for region in form.regions:
        pieces = region.simplices(ramps.counts > 0)
        for sign, parts in ((-1, pieces), (1, pieces.refine())):
            cut = replace(region, pieces=parts, whole=region.whole[:0])
            for rule in residual.rules(cut, w.monomials.degree):
                defect = Integrand(region, rule).defect(residual.jet(rule)[:, None], w)
                changes.index_add_(0, rule.cells, defect[:, 0], alpha=sign)
    by_ramp = torch.zeros(len(ramps.starts))
    return abs(total(form.comm, by_ramp.index_add(0, ramps.pair_ramps, changes[ramps.pair_cells])))
