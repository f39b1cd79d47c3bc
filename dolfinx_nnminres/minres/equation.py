"""What a steady problem needs from a method: it reads the data, and picks a solver for them."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import ufl
from dolfinx import fem

from ..backend.linear import SolverOptions
from ..cells.geometry import Geometry
from ..cells.shapes import Basis
from ..forms.expressions import Tape
from ..forms.fields import Field
from ..forms.weak_form import WeakForm
from ..model.tolerance import Tolerance
from .networks.protocol import Network, TestSpace
from .protocol import Solver
from .uzawa.settings import Uzawa


class Reading(NamedTuple):
    """The weak form of one species, its ``Flow`` if it has one, and the doubts that they raise."""

    form: WeakForm
    flow: Any
    caveats: list[str]


class Spaces(NamedTuple):
    """A trial space and a test space, with what one solve in them keeps for the next.

    Attributes:
        options: Those of the PETSc solves in the test space.
        trainer: The ``Trainer`` of the network, unless the method builds a network of its own.
        predictor: What makes the method's prediction and holds its factors, if anything.
    """

    basis: Basis
    options: SolverOptions
    trainer: Any
    predictor: Any


class Equation(ABC):
    """The data of a steady problem, and the method that solves it. All methods are collective.

    Attributes:
        a: b(w, v).
        L: ℓ(v).
        space: The trial space.
        scalar_space: That of one species.
        tape: The data, for the position of the mesh that was read last.
        is_first_order: Whether it has one linear species, and forms with first derivatives only.
        tolerance: The accuracy that the user asks for.
        guess: Each species at the start of a nonlinear iteration. A linear method ignores it.
    """

    a: ufl.Form
    L: ufl.Form
    space: fem.FunctionSpace
    scalar_space: fem.FunctionSpace
    tape: Tape
    is_first_order: bool
    tolerance: Tolerance
    guess: Sequence[Field] | None = None

    def read_mesh(self) -> None:
        """Set up all that depends on the position of the mesh."""
        self.tape = Tape(Geometry.of(self.space.mesh))

    @abstractmethod
    def read_data(self) -> list[Reading]:
        """Take the present values of all data, for each species. Raise if they make no sense."""

    @abstractmethod
    def spaces(self, basis: Basis, test_space: TestSpace, options: SolverOptions) -> Spaces:
        """Set up the solves in a trial space and a test space."""

    @abstractmethod
    def solver(self, reading: Reading, spaces: Spaces, uzawa: Uzawa, projects: bool) -> Solver:
        """The solver for some data.

        Args:
            reading: The data.
            spaces: What ``spaces`` has returned.
            uzawa: The user's settings.
            projects: Whether the trial space has the L² inner product, and no conditions.
        """

    def restore(self, spaces: Spaces, state: Mapping[str, Any]) -> Network:
        """The network with a saved state."""
        return spaces.trainer.restore(state)

    def release(self, spaces: Spaces) -> None:  # noqa: B027
        """Free what the next solve cannot use."""
