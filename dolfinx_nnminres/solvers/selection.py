"""Pick the solver for the data of a solve."""

from collections.abc import Mapping
from typing import Any

from ..backend.linear import SolverOptions
from ..cells.shapes import Basis
from ..forms.weak_form import WeakForm
from ..networks.enriched.training import EnrichedTrainer
from ..networks.protocol import Network, TestSpace
from ..transport.flow import Flow
from ..transport.inflow import inflow_jumps
from ..transport.predictor import Predictor
from .checked import CheckedUzawa
from .correction import Correction
from .enriched import EnrichedSolver
from .protocol import Solver
from .uzawa.settings import Uzawa
from .uzawa.solver import UzawaSolver


class Solvers:
    """The solvers of one trial space and test space, and what they keep between solves.

    Attributes:
        trainer: Trains the test space's network.
    """

    def __init__(self, basis: Basis, test_space: TestSpace, options: SolverOptions) -> None:
        self.basis, self.trainer = basis, test_space._trainer(basis, options)
        self._predictor: Predictor | None = None
        self._prefix = options.prefix + "upwind_"
        if isinstance(trainer := self.trainer, EnrichedTrainer) and basis.geometry.tdim == 2:
            degrees = basis.degree, trainer.degrees[-1]
            self._predictor = Predictor(basis.geometry, *degrees, trainer.ramps, self._prefix)

    def restore(self, state: Mapping[str, Any]) -> Network:
        """The network with a saved state. Collective."""
        return self.trainer.restore(state)

    def release(self) -> None:
        """Free what the next solve cannot use. Collective."""

    def pick(self, form: WeakForm, flow: Flow | None, uzawa: Uzawa, is_plain: bool) -> Solver:
        """The solver for some data. Collective.

        Args:
            form: The data.
            flow: Their flow, if they have one.
            uzawa: The user's settings.
            is_plain: Whether the trial space has the L² inner product, and no conditions.
        """
        trainer, basis = self.trainer, self.basis
        trainer.update(form)
        # Test functions may jump across streamlines only if their norm allows it.
        flow = flow if form.is_transport and not form.boundary.inner else None
        if flow is None or self._predictor is None:
            if flow is not None:
                trainer.expect_jumps(lambda: inflow_jumps(flow))
            if flow is not None and is_plain and basis.geometry.tdim == 2 and flow.may_grow():
                predictor = Predictor(basis.geometry, basis.degree, basis.degree, 0, self._prefix)
                moments = predictor.predict(flow).moments(basis).numpy()
                predictor.destroy()
                return CheckedUzawa(trainer, basis, form, uzawa, moments)
            return UzawaSolver(trainer, basis, form, uzawa)
        assert isinstance(trainer, EnrichedTrainer)
        prediction = self._predictor.predict(flow)
        if is_plain and uzawa._may_accelerate and form.cells.optimal and trainer.ramps:
            return EnrichedSolver(trainer, basis, self._predictor, prediction)
        correction = Correction(trainer, basis, prediction, trainer.degrees[0])
        return UzawaSolver(trainer, basis, form, uzawa, correction)
