"""A function that vanishes on the outflow, and grows upstream."""

import torch
from dolfinx import fem

from ...backend.linear import SolverOptions
from ...cells.polynomials import CellPolynomial
from ...cells.shapes import Basis
from ...cutting.faces import Faces
from ...forms.lagrange_system import LagrangeSystem
from ...forms.weak_form import WeakForm


def exit_time(form: WeakForm, degree: int, options: SolverOptions) -> CellPolynomial:
    """The Lagrange function z with B*z ≈ 1. Collective.

    Where b differentiates the trial function, z represents ∫ v instead.
    """
    geometry = form.geometry
    constants = Basis(fem.functionspace(geometry.mesh, ("DG", 0)), geometry)
    system = LagrangeSystem(form, Faces.uncut(geometry), degree, constants, options)
    local = system.coupling[:, :, 0]
    if not form.ultraweak:
        local = torch.zeros(system.dofs.shape)
        for rule, rows in system.rules(form.cells, 0):
            local.index_add_(0, rows, system.shapes.moments(rule.weights[None], rule))
    result = system.polynomial(system.riesz(system.share(local)))
    system.destroy()
    return result
