"""Outputs of a problem as tensors that torch can differentiate."""

from collections.abc import Callable, Iterator, MutableMapping
from typing import Any

import ufl
from numpy.typing import ArrayLike
from torch import Tensor

from ..backend.parallel import torch_defaults, users_grad_is_enabled
from ..backend.warn import warn
from ..forms.expressions import Tape
from ..gradients import doubts
from ..gradients.graph import Tracked, TrackedSpecies
from ..gradients.outputs import FormOutput, PointOutput
from ..gradients.parameters import Parameters
from ..model.model import Model
from .problem import Problem


class Differentiable(Problem):
    """A problem whose outputs torch can differentiate by its data."""

    _model: Model
    _parameters: Parameters
    # Gives the solution in torch's graph, if it depends on a tensor that requires a gradient.
    _tracked: Callable[[], Tracked] | None = None
    # What places the jumps of the data, and those of the initial state.
    _jumps = doubts.Jumps()
    _initial_jumps = doubts.Jumps()

    @property
    def parameters(self) -> MutableMapping[Any, Tensor]:
        """The tensors that hold the values of Constants and Functions. Entries may be replaced."""
        return self._parameters

    @torch_defaults()
    def observe(self, what: ufl.Form | ArrayLike) -> Tensor:
        """An output as a tensor in torch's graph, which depends on ``parameters``.

        All ranks must compute the same loss from it, and call ``backward`` together. Each then has
        the whole derivative for a Constant, and that of its own dofs for a Function. What was
        solved under ``no_grad`` counts as fixed.

        Args:
            what: A scalar form, for the value of ``assemble``, with the present values of its
                Constants and Functions. Or points, the same on all ranks, for those of
                ``recovered.eval``.

        Warns:
            RuntimeWarning: If the output has no derivative, or one that is in doubt.
        """
        parameters = self._parameters
        parameters.write()
        output: FormOutput | PointOutput
        if isinstance(what, ufl.Form):
            output = FormOutput(what, self._u, self.recovered, parameters)
        else:
            output = PointOutput(what, self.recovered, parameters)
        if not users_grad_is_enabled():
            return output.value
        if self._tracked is None and parameters.unread.intersection(parameters.differentiated()):
            raise RuntimeError(
                "The solution was found without these parameters. Solve or advance again."
            )
        tracked = self._tracked and self._tracked()
        result = output.differentiable(tracked)
        for doubt in dict.fromkeys([*self._doubts_of_data(), *output.doubts(tracked)]):
            warn(f"The derivative is in doubt: {doubt}.")
        return result

    def _doubts_of_data(self) -> Iterator[str]:
        parameters = self._parameters
        geometry = self.recovered._field.geometry
        yield from doubts.of_terminals(parameters.terminals, parameters, geometry)
        if self._tracked is None:
            return
        for key in filter(self._model.is_read_outside_ufl, parameters.differentiated()):
            yield (
                f"it leaves out that a callable reads {key}, or that it is the value of a "
                "DirichletBC; write that datum in UFL, and give bcs by tags"
            )
        yield from self._jumps.doubts(parameters)
        yield from self._initial_jumps.doubts(parameters)
        if parameters.have_changed():
            yield "a parameter has been set since the solution was found; solve or advance again"

    def _track(self, tracked: Callable[[], Tracked] | None) -> None:
        """Tie the solution that has just been found to torch's graph, or to none."""
        self._tracked = tracked
        doubts.note_solution(self._u, is_tracked=tracked is not None)
        if tracked is not None:
            for index, part in enumerate(self.recovered._parts or [self.recovered]):
                part._tracked = TrackedSpecies(tracked, index)

    def _warn_of_moving_jumps(self, tape: Tape, nodes: list[int], clock: Any = None) -> None:
        """Note what places the jumps of the data, and say so at once if a parameter does."""
        self._jumps = doubts.Jumps.of(tape, nodes, clock)
        self._jumps.warn(self._parameters)
