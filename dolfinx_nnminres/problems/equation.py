"""From UFL forms to the weak form of one solve."""

from collections.abc import Sequence
from typing import NamedTuple

import ufl
from dolfinx import fem, mesh
from torch import Tensor

from ..backend.linear import SolverOptions
from ..cells.geometry import Geometry
from ..cells.shapes import Basis
from ..forms.expressions import Snapshot, Tape
from ..forms.reading import read_form
from ..forms.weak_form import WeakForm
from ..networks.protocol import TestSpace
from ..solvers.selection import Solvers
from ..transport.flow import Flow, flow_of
from . import inputs
from .inputs import PointSource


class Forms:
    """The three forms, read onto a tape for one position of the mesh. Collective.

    Attributes:
        constrained: The facets that ``test_bcs`` mark, shape (cells, facets).
        source_positions: The point sources of this rank, or None if no rank has any.
    """

    def __init__(
        self,
        msh: mesh.Mesh,
        forms: dict[str, ufl.Form],
        test_bcs: Sequence[fem.DirichletBC],
        point_sources: Sequence[PointSource],
    ) -> None:
        self.geometry = Geometry.of(msh)
        self.tape = Tape(self.geometry)
        self._terms = {
            name: read_form(forms[name], rank, self.tape, name)
            for name, rank in (("inner_product", 2), ("a", 2), ("L", 1))
        }
        self.constrained = inputs.constrained_facets(test_bcs, self.geometry)
        self.source_positions = inputs.locate_sources(point_sources, self.geometry)
        self._point_sources = point_sources

    def source_magnitudes(self) -> Tensor:
        """The present magnitudes of all point sources."""
        return inputs.source_magnitudes(self._point_sources, self.geometry)

    def weak_form(self, data: Snapshot, fixed: Tensor, magnitudes: Tensor) -> WeakForm:
        """Read what a snapshot still lacks, and cut the cells to fit the data."""
        for name, terms in self._terms.items():
            data.read(self.tape.terminals(terms.nodes()), name)
        inner, operator, load = self._terms.values()
        positions = self.source_positions
        return WeakForm(self.tape, data, (inner, operator, load), fixed, positions, magnitudes)


class Reading(NamedTuple):
    """The weak form of one solve, its flow if it has one, and the doubts that its data raise."""

    form: WeakForm
    flow: Flow | None
    caveats: list[str]


class Equation:
    """What a problem knows about its data. Of general forms, it knows only what they show."""

    def solvers(self, basis: Basis, test_space: TestSpace, options: SolverOptions) -> Solvers:
        """The methods that can solve it."""
        return Solvers(basis, test_space, options)

    def read_data(self, forms: Forms) -> Reading:
        """Take the present values of all data, and raise unless they are finite. Collective."""
        data = Snapshot(forms.geometry)
        form = forms.weak_form(data, forms.constrained, forms.source_magnitudes())
        form.check_finite()
        return Reading(form, flow_of(form), [])
