"""From the data of a steady problem to the weak form of one solve."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import ufl
from dolfinx import fem
from torch import Tensor

from ..backend.linear import SolverOptions
from ..cells.geometry import Geometry
from ..cells.shapes import Basis
from ..forms.expressions import Snapshot, Tape
from ..forms.reading import read_form
from ..forms.weak_form import WeakForm
from ..model import inputs
from ..model.point_sources import PointSource, locate_sources, source_magnitudes
from ..networks.protocol import TestSpace
from ..solvers.selection import Solvers
from ..transport.flow import Flow, flow_of


class Reading(NamedTuple):
    """The weak form of one species, its flow if it has one, and the doubts that its data raise."""

    form: WeakForm
    flow: Flow | None
    caveats: list[str]


class Equation(ABC):
    """What a steady problem knows about its data. All methods are collective.

    Attributes:
        a: b(w, v).
        L: ℓ(v).
        space: The trial space.
        scalar_space: That of one species.
        tape: The data, for the position of the mesh that was read last.
    """

    a: ufl.Form
    L: ufl.Form
    space: fem.FunctionSpace
    scalar_space: fem.FunctionSpace
    tape: Tape

    def read_mesh(self) -> None:
        """Set up all that depends on the position of the mesh."""
        self.tape = Tape(Geometry.of(self.space.mesh))

    def solvers(self, basis: Basis, test_space: TestSpace, options: SolverOptions) -> Solvers:
        """The methods that can solve it."""
        return Solvers(basis, test_space, options)

    @abstractmethod
    def read_data(self) -> list[Reading]:
        """Take the present values of all data, for each species. Raise if they make no sense."""


class FormEquation(Equation):
    """Three scalar forms, of which only what they show is known."""

    def __init__(
        self,
        a: ufl.Form,
        L: ufl.Form,
        inner_product: ufl.Form,
        test_bcs: Sequence[fem.DirichletBC],
        point_sources: Sequence[PointSource],
    ) -> None:
        inputs.check_type("a", a, ufl.Form)
        if len(a.arguments()) != 2:
            raise ValueError("a must be a bilinear form, with one test and one trial function.")
        self.space = self.scalar_space = a.arguments()[1].ufl_function_space()
        inputs.check_space("The trial space", self.space)
        self.a, self.L, self._inner_product = a, L, inner_product
        self._test_bcs, self._point_sources = list(test_bcs), list(point_sources)

    def read_mesh(self) -> None:
        """Read the forms onto a tape."""
        super().read_mesh()
        named = ("inner_product", self._inner_product, 2), ("a", self.a, 2), ("L", self.L, 1)
        self._terms = {name: read_form(form, rank, self.tape, name) for name, form, rank in named}
        self._constrained = inputs.constrained_facets(self._test_bcs, self.tape.geometry)
        self._source_positions = locate_sources(self._point_sources, self.tape.geometry)

    def _magnitudes(self) -> Tensor:
        return source_magnitudes(self._point_sources, self.tape)

    def _weak_form(self, data: Snapshot, fixed: Tensor, magnitudes: Tensor) -> WeakForm:
        """Read what a snapshot still lacks, and cut the cells to fit the data."""
        for name, terms in self._terms.items():
            data.read(self.tape.terminals(terms.nodes()), name)
        inner, operator, load = self._terms.values()
        return WeakForm(
            self.tape, data, (inner, operator, load), fixed, self._source_positions, magnitudes
        )

    def read_data(self) -> list[Reading]:
        """Take the present values of all data, and raise unless they are finite."""
        form = self._weak_form(Snapshot(self.tape.geometry), self._constrained, self._magnitudes())
        form.check_finite()
        return [Reading(form, flow_of(form), [])]
