"""What a derivative leaves out: the movement of jumps, and solutions that count as fixed."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple
from weakref import WeakSet

from dolfinx import fem

from ..backend.compat import share_values
from ..backend.parallel import anywhere
from ..backend.warn import warn
from ..cells.geometry import Geometry
from ..forms.expressions import Tape
from .parameters import Parameters, tracked_symbols, views_of

#: A derivative is in doubt if a discretisation of another degree changes it by this fraction,
DIFFERENT = 0.05
#: unless that change, times the parameter, is below this fraction of the output.
IRRELEVANT = 1e-4

_PARAMETER_IN_CONDITION = (
    "a parameter stands in the condition of a conditional, and the movement of that jump is left "
    "out; write it as a steep tanh"
)
_SOLUTION_IN_CONDITION = (
    "there is a conditional on the solution, and the movement of that jump is left out; write it "
    "as a steep tanh, or with max_value or min_value if it is only a kink"
)

# The Functions that hold a solution which depends on parameters.
_tracked_solutions: WeakSet[fem.Function] = WeakSet()


def note_solution(u: fem.Function, is_tracked: bool) -> None:
    """Note whether the solution in a Function depends on parameters."""
    if is_tracked:
        _tracked_solutions.add(u)
    else:
        _tracked_solutions.discard(u)


class Jumps(NamedTuple):
    """What stands in the conditions that vary in space or in time.

    Attributes:
        terminals: The Constants, Functions and recovered solutions.
        has_unknown: Whether the unknown does.
    """

    terminals: Sequence[Any] = ()
    has_unknown: bool = False

    @classmethod
    def of(cls, tape: Tape, nodes: Sequence[int], clock: Any = None) -> "Jumps":
        """Those of some nodes."""
        levels = tape.jump_levels(nodes)
        timed = tape.dependents(levels, [clock])
        levels = [level for level in levels if tape.degrees[level] or level in timed]
        return cls(tape.terminals(levels), any(tape.species[level] for level in levels))

    def _have_parameter(self, parameters: Parameters) -> bool:
        return any(views_of(key, self.terminals) for key in parameters.differentiated())

    def warn(self, parameters: Parameters) -> None:
        """Say so if a parameter places one."""
        if self._have_parameter(parameters):
            warn(f"The derivative is in doubt: {_PARAMETER_IN_CONDITION}.")

    def doubts(self, parameters: Parameters) -> Iterator[str]:
        """Words for any that move with the parameters."""
        if self._have_parameter(parameters):
            yield _PARAMETER_IN_CONDITION
        if self.has_unknown or tracked_symbols(self.terminals):
            yield _SOLUTION_IN_CONDITION


def of_terminals(
    terminals: Sequence[Any], parameters: Parameters, geometry: Geometry
) -> Iterator[str]:
    """Words for the solutions among some terminals that autograd cannot follow. Collective."""
    for terminal in terminals:
        is_solution = any(share_values(terminal, u) for u in _tracked_solutions)
        if is_solution and not any(share_values(terminal, key) for key in parameters):
            yield (
                f"the Function {terminal} counts as fixed, although it holds a solution that "
                "depends on parameters; take the recovered solution of its problem instead"
            )
    for symbol in tracked_symbols(terminals):
        tracked = symbol._tracked.tracked()
        if not symbol._tracked.can_be_followed(geometry):
            yield (
                "a recovered solution counts as fixed, since it is on another mesh or its graph "
                "has been freed; solve for it under no_grad if that is meant"
            )
        elif tracked.is_surrogate:
            is_cut = len(tracked.system.space.polygons) > geometry.num_cells
            if anywhere(geometry.comm, is_cut):
                yield (
                    "it passes through a recovered solution with fronts and no diffusion, whose "
                    "movement it sees only roughly"
                )
