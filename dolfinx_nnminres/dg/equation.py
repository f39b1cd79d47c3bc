"""The equation that the DG method solves, and the settings that it cannot take."""

from collections.abc import Mapping, Sequence, Sized
from functools import cached_property
from typing import Any

import torch
import ufl
from dolfinx import fem

from ..backend.linear import SolverOptions
from ..backend.warn import warn
from ..cells.shapes import Basis
from ..cutting.polygons import Polygons
from ..forms.expressions import Snapshot
from ..forms.fields import Field
from ..minres.equation import Equation, Reading, Spaces
from ..minres.networks.enriched.settings import EnrichedReLU
from ..minres.networks.protocol import Network, TestSpace
from ..minres.protocol import Solver
from ..minres.uzawa.settings import Uzawa
from ..model import inputs
from ..model.model import Model
from ..model.nodes import ModelNodes
from ..model.point_sources import locate_sources
from ..model.weak_forms import weak_forms
from .adapt.predictor import AdaptiveSolver
from .adapt.rounds import DGSolution
from .adapt.second_solution import SecondSolution
from .checks import check_data
from .coefficients import read_coefficients
from .dual_norm import DiffusionForm
from .gated import GatedNetwork
from .solver import DiffusionSolver
from .still_fluid import fill_still_cells


class DiffusionEquation(Equation):
    """A model with a diffusion, several species, terms in the unknown, or values fixed inside.

    Attributes:
        guess: Each species at the start of a nonlinear iteration, if the user has given them.
    """

    is_first_order = False
    guess: Sequence[Field] | None = None

    def __init__(self, model: Model, parameters: Sized) -> None:
        self._parameters = parameters
        self._solved: tuple[DGSolution, SecondSolution] | None = None
        self._model = model
        self.space = model.space
        self.scalar_space = model.scalar_space
        locate_sources(model.point_sources, model.geometry, model.has_diffusion)

    @cached_property
    def _forms(self) -> tuple[ufl.Form, ufl.Form]:
        element = self.scalar_space.ufl_element()
        model = self._model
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

    def spaces(self, basis: Basis, test_space: TestSpace, options: SolverOptions) -> Spaces:
        """Set up the solves in a trial space. The network is built on the polygons of each."""
        adaptive = AdaptiveSolver(basis.degree, self._model.tolerance, options.part("upwind_"))
        return Spaces(basis, options, None, adaptive)

    def solver(self, reading: Reading, spaces: Spaces, uzawa: Uzawa, projects: bool) -> Solver:
        """The solver of one species. That of the first finds the solution of all."""
        form = reading.form
        assert isinstance(form, DiffusionForm)
        adaptive = spaces.predictor
        if self._solved is None or not form.index:
            self._solved = None
            adaptive.is_differentiated = bool(self._parameters)
            solution = adaptive.solve(form.species, self.guess)
            self._solved = solution, SecondSolution(adaptive, solution)
        return DiffusionSolver(form, spaces, *self._solved)

    def restore(self, spaces: Spaces, state: Mapping[str, Any]) -> Network:
        """The network with a saved state, or a list of those of several species."""
        if isinstance(state, Mapping) and "0.coefficients" in state:
            names = [name.partition(".")[::2] for name in state]
            parts = ({key: state[f"{i}.{key}"] for j, key in names if j == i} for i in dict(names))
            networks = (self.restore(spaces, part) for part in parts)
            return torch.nn.ModuleList(networks)  # type: ignore[return-value]
        network = GatedNetwork(Polygons.whole(spaces.basis.geometry), torch.zeros(0, 0))
        network.load_state_dict(state)
        return network

    def release(self, spaces: Spaces) -> None:
        """Free what the next solve cannot use."""
        self._solved = None
        spaces.predictor.release()

    def read_data(self) -> list[Reading]:
        """Take the present values of all data, and raise if they make no sense."""
        data, caveats = self._nodes.read()
        species = read_coefficients(self._nodes, data)
        for message in check_data(self._model, species):
            warn(message)
        for i, own in enumerate(species):
            if not own.hold_unknown([own.nodes.production, *own.nodes.diffusion]):
                species[i], left_out = fill_still_cells(own)
                caveats += left_out
        return [Reading(DiffusionForm(species, i), None, caveats) for i in range(len(species))]


def solve_for_adjoint(nodes: ModelNodes, data: Snapshot, spaces: Spaces) -> DGSolution:
    """The DG solution of an equation that another method has solved. Collective."""
    adaptive = AdaptiveSolver(
        spaces.basis.degree, nodes.model.tolerance, spaces.options.part("upwind_")
    )
    species = [fill_still_cells(own)[0] for own in read_coefficients(nodes, data)]
    return adaptive.solve(species)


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
