"""The equation that the DG method solves, and the settings that it cannot take."""

from functools import cached_property

import ufl
from dolfinx import fem

from ..backend.linear import SolverOptions
from ..backend.warn import warn
from ..cells.shapes import Basis
from ..dg.checks import check_data
from ..dg.coefficients import read_coefficients
from ..dg.form import DiffusionForm
from ..dg.still_fluid import fill_still_cells
from ..model import inputs
from ..model.model import Model
from ..model.nodes import ModelNodes
from ..model.point_sources import locate_sources
from ..model.weak_forms import weak_forms
from ..networks.enriched.settings import EnrichedReLU
from ..networks.protocol import TestSpace
from ..solvers.diffusion import DiffusionSolvers
from ..solvers.uzawa.settings import Uzawa
from .equation import Equation, Reading


class DiffusionEquation(Equation):
    """A model with a diffusion, several species, terms in the unknown, or values fixed inside."""

    def __init__(self, model: Model) -> None:
        self._model, self.space, self.scalar_space = model, model.space, model.scalar_space
        locate_sources(model.point_sources, model.geometry, model.has_diffusion)

    @cached_property
    def _forms(self) -> tuple[ufl.Form, ufl.Form]:
        element, model = self.scalar_space.ufl_element(), self._model
        degree = max(element.embedded_superdegree, 1)
        continuous = ("Lagrange", degree, model.shape) if model.shape else ("Lagrange", degree)
        return weak_forms(
            model,
            fem.functionspace(self.space.mesh, continuous) if element.discontinuous else self.space,
        )

    @property
    def a(self) -> ufl.Form:  # type: ignore[override]
        """The bilinear form, for continuous functions. The method adds terms for their jumps."""
        return self._forms[0]

    @property
    def L(self) -> ufl.Form:  # type: ignore[override]
        """The linear form."""
        return self._forms[1]

    def read_mesh(self) -> None:
        """Read the model onto a tape."""
        super().read_mesh()
        self._nodes = ModelNodes(self._model, self.tape)

    def solvers(
        self, basis: Basis, test_space: TestSpace, options: SolverOptions
    ) -> DiffusionSolvers:
        """The one method that can solve it."""
        return DiffusionSolvers(basis, options)

    def read_data(self) -> list[Reading]:
        """Take the present values of all data, and raise if they make no sense."""
        data, caveats = self._nodes.read()
        species = read_coefficients(self._nodes, data)
        for message in check_data(self._model, species):
            warn(message)
        for i, own in enumerate(species):
            if not any(
                self.tape.species[node] for node in (own.nodes.production, *own.nodes.diffusion)
            ):
                species[i], left_out = fill_still_cells(own)
                caveats += left_out
        return [Reading(DiffusionForm(species, i), None, caveats) for i in range(len(species))]


def refuse_settings(test_norm: str, test_space: TestSpace | None, uzawa: Uzawa | None) -> None:
    """Raise if the user asks for a method that takes only one linear species without diffusion."""
    if test_norm != "optimal":
        raise ValueError("With diffusion, species or nonlinear terms, test_norm must be 'optimal'.")
    inputs.check_type("test_space", test_space, TestSpace, optional=True)
    inputs.check_type("uzawa", uzawa, Uzawa, optional=True)
    if test_space not in (None, EnrichedReLU()):
        raise ValueError(
            f"test_space: this {type(test_space).__name__} cannot take a diffusion, several "
            "species or nonlinear terms. Leave it out, for a network that is built for them."
        )
    if uzawa is not None and not uzawa._may_accelerate:
        raise ValueError(
            "uzawa: with diffusion, species or nonlinear terms, one update from the DG solution is "
            "the answer, so there is no iteration to relax. Leave it out."
        )
