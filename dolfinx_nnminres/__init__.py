"""Minimal residual finite elements for DOLFINx, with a neural network as the test function."""

from importlib.util import find_spec as _find_spec

if _find_spec("dolfinx") is None:
    raise ImportError(
        "dolfinx_nnminres needs DOLFINx 0.9 or later. Use a Python that has it (conda, apt, Spack "
        "or the official Docker image). Or, on Linux x86_64 with Python 3.12 or later, take a "
        'prebuilt one: in a clone of this project, run `pip install ".[bundled]"`.'
    )

# MPI must be loaded before PETSc and DOLFINx.
from mpi4py import MPI as _MPI  # noqa: F401

from .minres.networks.enriched.settings import EnrichedReLU
from .minres.networks.patch.settings import PatchReLU
from .minres.networks.shallow import ShallowReLU
from .minres.networks.torch_network import TorchNetwork
from .minres.neural.residual import DualNorm
from .minres.report import Report
from .minres.uzawa.settings import Uzawa
from .model.dispersion import dispersion
from .model.point_sources import PointSource
from .model.schedule import schedule
from .problems.advection import AdvectionReactionProblem
from .problems.minres import MinResProblem
from .problems.steady import ConvergenceWarning
from .problems.transient import TransientProblem
from .results.cut_function import CutFunction
from .results.residual import Iterate, Residual
from .runs.state import Balance
from .verify.error_interval import ErrorInterval

__all__ = [
    "AdvectionReactionProblem",
    "Balance",
    "ConvergenceWarning",
    "CutFunction",
    "DualNorm",
    "EnrichedReLU",
    "ErrorInterval",
    "Iterate",
    "MinResProblem",
    "PatchReLU",
    "PointSource",
    "Report",
    "Residual",
    "ShallowReLU",
    "TorchNetwork",
    "TransientProblem",
    "Uzawa",
    "dispersion",
    "schedule",
]
