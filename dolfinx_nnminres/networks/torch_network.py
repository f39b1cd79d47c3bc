"""The user's own torch module as the test space."""

import math
import sys
from dataclasses import dataclass

import torch

from ..backend.linear import SolverOptions
from ..cells.shapes import Basis
from .dense.descent import DEFAULT_WORK, DescentTrainer, OptimizerFactory, lbfgs
from .protocol import TestSpace, Trainer, check_count

_EVALUATIONS = 1000


@dataclass(frozen=True)
class TorchNetwork(TestSpace):
    """The test functions ψ(x) module(x), with a supplied ψ that is zero on the outflow.

    The module is converted to float64, put in evaluation mode and trained in place. Rank 0's
    parameters are the start on all ranks. Cells are cut along the kinks of ReLU-like activations,
    layer by layer. If the module ends in a linear layer, that layer is solved for, not descended
    on. ``report.caveat`` says so if quadrature cannot confirm the lower bound.

    A solve warns if the module has fewer neurons than the trial space has unknowns. On more than a
    few dozen cells, take ``PatchReLU``.

    Attributes:
        module: Takes coordinates of shape (n, tdim) to values of shape (n,) or (n, 1).
        optimizer: A torch optimiser of the module's parameters, or a function that makes one from
            them. The default is L-BFGS.
        evaluations: The most evaluations of the loss in one training. By default that is 1,000,
            and a whole solve or estimate stops at a fixed amount of work, of under a minute.
    """

    module: torch.nn.Module
    optimizer: torch.optim.Optimizer | OptimizerFactory | None = None
    evaluations: int | None = None

    def __post_init__(self) -> None:
        """Check the settings."""
        if not isinstance(self.module, torch.nn.Module):
            raise TypeError(f"module must be a torch.nn.Module, not {type(self.module).__name__}.")
        for tensor in (*self.module.parameters(), *self.module.buffers()):
            if not tensor.is_cpu:
                raise ValueError(f"module must be on the CPU, not on {tensor.device}.")
            if tensor.is_inference():
                raise ValueError("module was made under inference_mode, so it cannot be trained.")
        optimizer = self.optimizer
        if isinstance(optimizer, torch.optim.Optimizer):
            known = set(self.module.parameters())
            if not all(p in known for group in optimizer.param_groups for p in group["params"]):
                raise ValueError("optimizer holds parameters that are not the module's.")
        elif not (optimizer is None or callable(optimizer)):
            raise TypeError("optimizer must be a torch optimiser, or a function that makes one.")
        if self.evaluations is not None:
            check_count("evaluations", self.evaluations, 1, sys.maxsize)

    def _make_optimizer(self, parameters: list[torch.nn.Parameter]) -> torch.optim.Optimizer:
        if isinstance(self.optimizer, torch.optim.Optimizer):
            return self.optimizer
        return (self.optimizer or lbfgs)(parameters)

    def _trainer(self, basis: Basis, options: SolverOptions) -> Trainer:
        module, geometry = self.module.double().eval(), basis.geometry
        module.load_state_dict(geometry.comm.bcast(module.state_dict()))
        wanted = f"module must take shape (n, {geometry.tdim}) to (n,) or (n, 1)"
        try:
            shape = module(torch.zeros(5, geometry.tdim)).shape
        except RuntimeError as error:
            raise ValueError(f"{wanted}: {error}") from error
        if shape not in ((5,), (5, 1)):
            raise ValueError(f"{wanted}, but gives {tuple(shape)} for n = 5.")
        budget = (self.evaluations, math.inf) if self.evaluations else (_EVALUATIONS, DEFAULT_WORK)
        return DescentTrainer(basis, options, module, self._make_optimizer, *budget)
