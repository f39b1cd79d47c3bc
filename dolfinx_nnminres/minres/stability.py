"""The two conditions of the method: a definite test inner product, and an inf-sup constant."""

import math

import numpy as np
import scipy.linalg
import torch

from ..backend.linear import SingularError, SolverOptions
from ..backend.parallel import gather, require, total
from ..cells.shapes import Basis
from ..cutting.faces import Faces
from ..forms.integrand import Integrand
from ..forms.lagrange_system import NOT_DEFINITE, LagrangeSystem
from ..forms.weak_form import WeakForm
from .networks.protocol import Span
from .trial import TrialSpace

# The inf-sup constant takes one solve for each unknown, and a dense eigenproblem on every rank.
_MAX_DENSE_UNKNOWNS = 3000


def check_definite(form: WeakForm, trial: Basis, options: SolverOptions) -> None:
    """Raise unless the inner product is definite on linear test functions. Collective.

    The Gram matrix is factorised with a tiny shift, which hides a kernel. One step of inverse
    iteration brings it out: the solution then owes its size to the shift, and not to its norm.
    """
    geometry = form.geometry
    try:
        system = LagrangeSystem(form, Faces.uncut(geometry), 1, trial, options)
        # Positive weights with no symmetry, so that no kernel is orthogonal to them.
        weights = 2 + torch.sin(geometry.cell_names.double())[:, None]
        functional = system.share(weights * system.diagonals)
        values = system.riesz(functional)
    except SingularError as error:
        raise ValueError(NOT_DEFINITE) from error
    function = system.polynomial(values)
    system.destroy()
    square = 0.0
    for region in form.regions:
        for rule, _ in system.rules(region, 0) if region.inner else ():
            square += float(Integrand(region, rule).gram(function.jet(rule)[:, None]).sum())
    square, value = total(form.comm, [square, np.dot(functional, values)])
    is_definite = 0 <= value <= 2 * square and bool((system.diagonals.sum(1) > 0).all())
    require(form.comm, is_definite, NOT_DEFINITE)


def inf_sup_constant(trial: TrialSpace, span: Span) -> float:
    """The root of the least eigenvalue of the Schur complement against the mass. Collective."""
    comm = trial.comm
    free = gather(comm, trial.free)
    if free.sum() > _MAX_DENSE_UNKNOWNS:
        raise ValueError(f"inf_sup is limited to {_MAX_DENSE_UNKNOWNS} unknowns.")
    owned = (comm.exscan(trial.size) or 0) + np.arange(trial.size)
    schur = []
    mass = []
    for unknown in np.flatnonzero(free):
        unit = (owned == unknown).astype(float)
        weights = span.riesz(span.coupling @ trial.by_cell(unit).ravel())
        schur.append(trial.assemble(span.coupling.T @ weights))
        mass.append(trial.mass(unit))
    matrices = (gather(comm, np.transpose(columns))[free] for columns in (schur, mass))
    return math.sqrt(max(scipy.linalg.eigh(*matrices, eigvals_only=True)[0], 0))
