"""The discrete inf-sup constant, as a dense diagnostic."""

import math

import numpy as np
import scipy.linalg

from ..backend.parallel import gather
from ..networks.protocol import Span
from .trial import TrialSpace

_MAX_DENSE_UNKNOWNS = 3000


def inf_sup_constant(trial: TrialSpace, span: Span) -> float:
    """The root of the least eigenvalue of the Schur complement against the mass. Collective."""
    comm = trial.comm
    free = gather(comm, trial.free)
    if free.sum() > _MAX_DENSE_UNKNOWNS:
        raise ValueError(f"inf_sup is limited to {_MAX_DENSE_UNKNOWNS} unknowns.")
    owned = (comm.exscan(trial.size) or 0) + np.arange(trial.size)
    schur, mass = [], []
    for unknown in np.flatnonzero(free):
        unit = (owned == unknown).astype(float)
        weights = span.riesz(span.coupling @ trial.by_cell(unit).ravel())
        schur.append(trial.assemble(span.coupling.T @ weights))
        mass.append(trial.mass(unit))
    matrices = (gather(comm, np.transpose(columns))[free] for columns in (schur, mass))
    return math.sqrt(max(scipy.linalg.eigh(*matrices, eigvals_only=True)[0], 0))
