"""The network's first layer in 2D: a function ξ that is constant along the flow."""

import math
from dataclasses import replace

from mpi4py import MPI

import numpy as np
import torch

from ...backend.gram import SparseGram
from ...backend.linear import SolverOptions
from ...backend.parallel import largest, total
from ...cells.geometry import Points
from ...cells.polynomials import CellPolynomial, monomials
from ...cutting.pieces import cell_rules
from ...forms.weak_form import Integrand, WeakForm, pair
from .lagrange import LagrangeDofs

# A mean square angle between the level sets and the flow that needs no higher degree.
_ALIGNED = 1e-13
# And one at which they are of no use.
_ASTRAY = 1e-3


def _fit(
    form: WeakForm, degree: int, speed: float, alpha: float, options: SolverOptions
) -> tuple[CellPolynomial, float]:
    """Minimise ‖β̂·∇ξ‖² + α‖∇ξ − m‖², and return ξ with its mean square angle to the flow.

    The first m is β turned by a right angle, so that ξ is the stream function where there is
    one. The second is the first ∇ξ, which removes the bias of α where there is none.
    """
    geometry = form.geometry
    no_facets = np.zeros(geometry.cell_facets.shape, dtype=bool)
    dofs = LagrangeDofs(geometry, degree, no_facets, no_facets)
    basis, size = dofs.basis, len(dofs.unknowns.keys)
    along, whole = torch.zeros(2, geometry.num_cells, basis.size, basis.size)
    target = torch.zeros(geometry.num_cells, basis.size)
    exact = 2 * degree + (len(geometry.corners) == 4)
    for rule in cell_rules(geometry, torch.arange(geometry.num_cells), exact):
        flow = Integrand(form.cells, rule).direction() / speed
        unit = flow / (flow.square().sum(0) + 1e-6).sqrt()
        dx, dy = basis.jets(rule)[1:] * rule.weights.sqrt()
        derivative = unit[0] * dx + unit[1] * dy
        along[rule.cells] = pair(derivative, derivative)
        whole[rule.cells] = pair(dx, dx) + pair(dy, dy)
        target[rule.cells] = ((flow[0] * dy - flow[1] * dx) * rule.weights.sqrt()).sum(2).T

    blocks = [(dofs.cell_dofs, along.add(whole, alpha=alpha).numpy())]
    # ξ is known up to a constant, so hold one unknown. A shift would compete with α.
    keys = dofs.unknowns.keys
    gram = SparseGram(
        form.comm, replace(dofs.unknowns, fixed=keys == 0, shifts=np.zeros(size)), blocks, options
    )
    for _ in range(2):
        shares = np.bincount(dofs.cell_dofs.ravel(), target.numpy().ravel(), size)
        xi = torch.from_numpy(gram.solve(alpha * shares)[dofs.cell_dofs])
        variation = (xi - xi.mean(1, keepdim=True))[:, :, None]
        target = (whole @ variation)[:, :, 0]
    gram.destroy()
    squares = total(form.comm, [(variation * (m @ variation)).sum() for m in (along, whole)])
    return basis.combine(xi.numpy()), float(squares[0] / max(squares[1], 1e-300))


def _learn(form: WeakForm, options: SolverOptions) -> CellPolynomial:
    geometry, comm = form.geometry, form.comm
    cells = torch.arange(geometry.num_cells)
    flows = [
        Integrand(form.cells, rule).direction().flatten(1)
        for rule in cell_rules(geometry, cells, 2)
    ]
    flow = torch.cat([torch.zeros(2, 0), *flows], dim=1)
    speed = largest(comm, flow.abs()) or 1.0
    flow = flow / speed

    normal = torch.from_numpy(np.linalg.eigh(total(comm, flow @ flow.T))[1][:, 0])
    if largest(comm, (normal @ flow).abs()) < 1e-12:
        linear = monomials(geometry.cell_type, 1)
        values = torch.tensordot(
            normal * (normal[0] + math.pi * normal[1]).sign(),
            Points(geometry, cells, linear.nodes).x,
            dims=1,
        )
        return CellPolynomial(linear, values @ linear.from_values)

    # The angle falls like h to the degree, so fine meshes need a lower one.
    across = max(math.sqrt(total(comm, geometry.num_cells) / 2), 2)
    best = min(6, max(2, round(math.log(10**6.2) / math.log(across))))
    alpha = max(1e-8, 1e-12 * across**2)
    xi, angle = _fit(form, 2, speed, alpha, options)
    if angle > _ALIGNED and best > 2:
        xi, angle = _fit(form, best, speed, alpha, options)
    if angle > alpha / 10:
        # The space holds no good first integral, and a small α would flatten ξ to hide it.
        xi, angle = _fit(form, best, speed, min(100 * angle, 1), options)
    return xi


def _follows_flow(form: WeakForm, xi: CellPolynomial) -> bool:
    """Whether the level sets run along the flow on a fair part of the mesh."""
    counts = np.zeros(2)
    for rule in cell_rules(form.geometry, torch.arange(form.geometry.num_cells), 2):
        flow, gradient = Integrand(form.cells, rule).direction(), xi.jet(rule)[1:]
        sizes = flow.square().sum(0) * gradient.square().sum(0)
        close = (flow * gradient).sum(0).square() < _ASTRAY * sizes
        counts += int(close.all(1).sum()), len(close)
    close_cells, cells = total(form.comm, counts)
    return close_cells > 0.3 * cells


def learn_first_integral(form: WeakForm, options: SolverOptions) -> CellPolynomial | None:
    """Learn ξ from the flow alone, and scale it to [0, 1] at the vertices. Collective.

    Returns:
        None if the flow has no first integral, as around a spiral.
    """
    xi = _learn(form, options)
    if not _follows_flow(form, xi):
        return None
    geometry = form.geometry
    values = xi(Points(geometry, torch.arange(geometry.num_cells), geometry.corners.T[:, None]))
    low = total(form.comm, values.numpy().min(initial=np.inf), MPI.MIN)
    high = total(form.comm, values.numpy().max(initial=-np.inf), MPI.MAX)
    coefficients = xi.coefficients.clone()
    coefficients[:, 0] -= float(low)
    return CellPolynomial(xi.monomials, coefficients / max(float(high - low), 1e-300))
