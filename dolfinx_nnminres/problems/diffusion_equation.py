"""The equation with diffusion, and the settings that it cannot take."""

import warnings
from collections.abc import Sequence

import ufl
from dolfinx import fem

from ..backend.linear import SolverOptions
from ..cells.shapes import Basis
from ..dg.form import DiffusionForm
from ..dg.still_fluid import fill_still_cells
from ..networks.enriched.settings import EnrichedReLU
from ..networks.protocol import TestSpace
from ..solvers.diffusion import DiffusionSolvers
from ..solvers.selection import Solvers
from ..solvers.uzawa.settings import Uzawa
from . import inputs
from .diffusion_data import DiffusionData
from .equation import Equation, Forms, Reading
from .inputs import PointSource

# The frames between a warning of this module and the user's call.
_USER_FRAME = 5


class DiffusionEquation(Equation):
    """The equation of ``AdvectionReactionProblem``, if it is given a diffusion. Collective.

    Attributes:
        a: A form that only names the trial space, and so ``L`` and ``inner_product``. The test
            functions are not smooth on the cells, so UFL has no measure for their terms.
    """

    def __init__(
        self,
        U: fem.FunctionSpace,
        data: DiffusionData,
        conservative: bool,
        point_sources: Sequence[PointSource],
    ) -> None:
        self._data, self._conservative, self._sources = data, conservative, point_sources
        inputs.locate_sources(point_sources, data.geometry, has_diffusion=True)
        v, dx = ufl.TestFunction(U), ufl.dx(domain=U.mesh)
        self.a = self.inner_product = ufl.TrialFunction(U) * v * dx
        self.L = v * dx

    def solvers(self, basis: Basis, test_space: TestSpace, options: SolverOptions) -> Solvers:
        """The one method that can solve it."""
        return DiffusionSolvers(basis, options)

    def read_data(self, forms: Forms) -> Reading:
        """Take the present values of all data, and raise if they make no sense."""
        coefficients, caveats = self._data.read(forms.tape, self._conservative, self._sources)
        for message in self._data.idle_conditions(coefficients):
            warnings.warn(message, RuntimeWarning, stacklevel=_USER_FRAME)
        coefficients, left_out = fill_still_cells(coefficients)
        return Reading(DiffusionForm(coefficients), None, caveats + left_out)


def refuse_settings(test_norm: str, test_space: TestSpace | None, uzawa: Uzawa | None) -> None:
    """Raise if the user asks for a method that cannot take a diffusion."""
    if test_norm != "optimal":
        raise ValueError("With diffusion, test_norm must be 'optimal'.")
    inputs.check_type("test_space", test_space, TestSpace, optional=True)
    inputs.check_type("uzawa", uzawa, Uzawa, optional=True)
    if test_space not in (None, EnrichedReLU()):
        raise ValueError(
            f"test_space: this {type(test_space).__name__} cannot take a diffusion, whose B* has "
            "second derivatives. Leave it out, for a network that is built for them."
        )
    if uzawa is not None and not uzawa._may_accelerate:
        raise ValueError(
            "uzawa: with diffusion, one update from the DG solution is the answer, so there is "
            "no iteration to relax. Leave it out."
        )
