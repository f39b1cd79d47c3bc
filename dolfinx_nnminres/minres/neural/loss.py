"""The dual norm of a module's residual, as a loss to train it by."""

from collections.abc import Callable

import torch
from torch import Tensor

from ...backend.parallel import torch_defaults
from ...backend.warn import warn
from .residual import ModuleResidual


class DualNorm:
    """The loss ‖r_n(u_θ)‖ of a torch module u_θ. ``problem.dual_norm`` makes it.

    In the optimal norm it is the L² error of the module, as far as the test network sees it. The
    network and the quadrature stay frozen until ``retrain``, so that the loss is one smooth
    function of the parameters, as L-BFGS needs it.

    Calls and ``retrain`` are collective. Each rank integrates over its own cells, and the call sums
    the loss and its gradient over the ranks. So ``backward`` leaves the whole gradient on each,
    and their optimisers stay in step with no further communication.
    """

    def __init__(self, fit: Callable[[], ModuleResidual]) -> None:
        self._fit = fit
        self._residual = fit()
        self._warn()

    def __call__(self) -> Tensor:
        """The loss for the module's present parameters, as a scalar in torch's graph."""
        is_recorded = torch.is_grad_enabled()
        with torch_defaults(), torch.set_grad_enabled(is_recorded):
            return self._residual.norm()

    @torch_defaults()
    def retrain(self) -> None:
        """Fit the test network and the quadrature to the module and the data as they are now.

        The loss changes by that, so an optimiser with a memory, such as L-BFGS, is best made anew.
        """
        self._residual = self._fit()
        self._warn()

    def _warn(self) -> None:
        if self._residual.caveat:
            warn(f"The loss is in doubt: {self._residual.caveat}.")
