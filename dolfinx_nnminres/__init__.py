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

from .model.dispersion import dispersion
from .model.point_sources import PointSource
from .model.schedule import schedule
from .networks.enriched.settings import EnrichedReLU
from .networks.patch.settings import PatchReLU
from .networks.shallow import ShallowReLU
from .networks.torch_network import TorchNetwork
from .problems.advection import AdvectionReactionProblem
from .problems.minres import ConvergenceWarning, MinResProblem
from .problems.transient import TransientProblem
from .results.cut_function import CutFunction
from .results.residual import Residual
from .solvers.report import Report
from .solvers.transient.state import Balance
from .solvers.uzawa.settings import Uzawa
from .verify.error_interval import ErrorInterval

__all__ = [
    "AdvectionReactionProblem",
    "Balance",
    "ConvergenceWarning",
    "CutFunction",
    "EnrichedReLU",
    "ErrorInterval",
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
