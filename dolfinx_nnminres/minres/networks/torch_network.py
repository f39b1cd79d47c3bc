"""The user's own torch module as the test space."""

import math
import sys
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ...backend.linear import SolverOptions
from ...cells.shapes import Basis
from .dense.descent import DEFAULT_WORK, Budget, DescentTrainer, OptimizerFactory, lbfgs
from .protocol import TestSpace, Trainer, check_base, check_count

# The most evaluations of J in one training. From a random start, L-BFGS needs several hundred.
_EVALUATIONS = 1000


@dataclass(frozen=True)
class TorchNetwork(TestSpace):
    """The test functions ψ(x) module(x), with a supplied ψ that is zero on the outflow.

    The module is converted to float64, put in evaluation mode and trained in place. Rank 0's
    parameters are the start on all ranks. Cells are cut along the kinks of ReLU-like activations,
    layer by layer. If the module ends in a linear layer, that layer is solved for, not descended
    on. ``report.caveat`` says so if quadrature cannot confirm the lower bound.

    A solve warns if the module has fewer neurons than the trial space has unknowns. On more than a
    few dozen cells, give it a ``base``.

    Attributes:
        module: Takes coordinates of shape (n, tdim) to values of shape (n,) or (n, 1). They are the
            mesh's own coordinates, so let it scale them to order one.
        optimizer: A torch optimiser of the module's parameters, or a function that makes one from
            them. The default is L-BFGS.
        evaluations: The most evaluations of the loss in one training. By default that is 1,000,
            and a whole solve or estimate stops at a fixed amount of work, of under a minute.
        base: The degree of Lagrange functions to add to the test functions, such as 3 for DG0.
            They supply the Fortin condition, so that any module is stable on any mesh, and the
            module learns only what they miss. It must exceed the trial space's degree, and by two
            for DG in 2D.
    """

    module: torch.nn.Module
    optimizer: torch.optim.Optimizer | OptimizerFactory | None = None
    evaluations: int | None = None
    base: int | None = None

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
        check_base(self.base)

    def _make_optimizer(self, parameters: list[torch.nn.Parameter]) -> torch.optim.Optimizer:
        if isinstance(self.optimizer, torch.optim.Optimizer):
            return self.optimizer
        return (self.optimizer or lbfgs)(parameters)

    def _trainer(self, basis: Basis, options: SolverOptions) -> Trainer:
        check_base(self.base, basis)
        module = self.module.double().eval()
        geometry = basis.geometry
        module.load_state_dict(geometry.comm.bcast(module.state_dict()))
        # All ranks try the same points, so they all come to the same verdict.
        centre = torch.from_numpy((geometry.lower + geometry.upper)[geometry.axes] / 2)
        module_values(module, centre.repeat(5, 1))
        budget = Budget(_EVALUATIONS, DEFAULT_WORK)
        if self.evaluations:
            budget = Budget(self.evaluations, math.inf)
        return DescentTrainer(basis, options, module, self._make_optimizer, budget, self.base)


def module_values(module: Callable[[Tensor], Any], x: Tensor) -> Tensor:
    """A module's values at some points, shape (n,). Raises if it gives anything else."""
    wanted = f"module must take shape (n, {x.shape[1]}) to (n,) or (n, 1)"
    try:
        values = module(x)
    except (RuntimeError, IndexError, ValueError) as error:
        raise ValueError(f"{wanted}, in float64: {error}") from error
    if not isinstance(values, Tensor):
        raise TypeError(f"{wanted}, but gives a {type(values).__name__}.")
    if values.shape not in ((len(x),), (len(x), 1)):
        raise ValueError(f"{wanted}, but gives {tuple(values.shape)} for n = {len(x)}.")
    if values.dtype != torch.float64:
        raise TypeError(f"module must give values of dtype float64, not {values.dtype}.")
    return values.reshape(len(x))
