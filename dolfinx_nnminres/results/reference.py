"""An accurate solution for the data of one solve, whichever network that solve had."""

from collections.abc import Callable
from functools import cached_property

from torch import Tensor

from ..cells.geometry import Points
from ..forms.weak_form import WeakForm
from ..minres.networks.enriched.settings import DEFAULT_RAMPS
from ..streamlines.flow import Flow
from ..streamlines.line.solution import intervals_of, solve_line
from ..streamlines.plane.prediction import Prediction
from ..streamlines.plane.predictor import Predictor
from ..streamlines.plane.tracing import Tracer


class Reference:
    """What is known of u besides the network. Each property is collective when first used.

    Args:
        form: The data.
        flow: Their flow, if they have one.
        degree: The degree of the functions that will be compared with u.
        prefix: The prefix of the upwind solver's PETSc options.
        known: The default test space's prediction for those data, if it has been made.
    """

    def __init__(
        self, form: WeakForm, flow: Flow | None, degree: int, prefix: str, known: Prediction | None
    ) -> None:
        self.form = form
        self.flow = flow
        self.degree = degree
        self.prefix = prefix
        self._known = known

    @cached_property
    def tracer(self) -> Tracer:
        """The tracer of a 2D flow."""
        assert self.flow is not None
        return Tracer(self.flow)

    @cached_property
    def prediction(self) -> Prediction | None:
        """The upwind solution w of a 2D flow."""
        if self._known is not None or self.flow is None or self.form.geometry.tdim == 1:
            return self._known
        geometry = self.form.geometry
        predictor = Predictor(geometry, self.degree, self.degree, DEFAULT_RAMPS, self.prefix)
        prediction = predictor.predict(self.flow)
        predictor.destroy()
        return prediction

    @cached_property
    def solution(self) -> Callable[[Points], Tensor]:
        """The upwind solution of a flow. It is conservative, so its outflow is accurate."""
        assert self.flow is not None
        if self.prediction is None:
            return solve_line(self.flow, intervals_of(self.flow), self.degree)
        return self.prediction.function
