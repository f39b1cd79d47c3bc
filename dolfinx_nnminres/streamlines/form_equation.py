"""Any three forms, and the solver that suits the flow which they stand for."""

from collections.abc import Sequence

import ufl
from dolfinx import fem
from torch import Tensor

from ..backend.linear import SolverOptions
from ..cells.shapes import Basis
from ..forms.expressions import Snapshot
from ..forms.reading import read_form
from ..forms.weak_form import WeakForm
from ..minres.equation import Equation, Reading, Spaces
from ..minres.networks.enriched.settings import DEFAULT_RAMPS
from ..minres.networks.enriched.training import EnrichedTrainer
from ..minres.networks.protocol import TestSpace
from ..minres.protocol import Solver
from ..minres.stability import check_definite
from ..minres.uzawa.settings import Uzawa
from ..minres.uzawa.solver import UzawaSolver
from ..model import inputs
from ..model.point_sources import PointSource, locate_sources, source_magnitudes
from ..model.tolerance import Tolerance
from .checked import CheckedUzawa
from .flow import flow_of
from .iteration import PredictedUzawa
from .plane.fluxes import Fluxes
from .plane.inflow import inflow_jumps
from .plane.predictor import Predictor
from .plane.solver import EnrichedSolver


class FormEquation(Equation):
    """Three scalar forms, of which only what they show is known."""

    is_first_order = True
    tolerance = Tolerance()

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
        self.space = a.arguments()[1].ufl_function_space()
        self.scalar_space = self.space
        inputs.check_space("The trial space", self.space)
        self.a = a
        self.L = L
        self._inner_product = inner_product
        self._test_bcs = list(test_bcs)
        self._point_sources = list(point_sources)

    def read_mesh(self) -> None:
        """Read the forms onto a tape."""
        super().read_mesh()
        # The latest forms whose inner product has been found definite.
        self._definite: WeakForm | None = None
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
        return WeakForm.read(
            self.tape, data, (inner, operator, load), fixed, self._source_positions, magnitudes
        )

    def read_data(self) -> list[Reading]:
        """Take the present values of all data, and raise unless they are finite."""
        form = self._weak_form(Snapshot(self.tape.geometry), self._constrained, self._magnitudes())
        form.check_finite()
        return [Reading(form, flow_of(form), [])]

    def spaces(self, basis: Basis, test_space: TestSpace, options: SolverOptions) -> Spaces:
        """Set up the solves in a trial space and a test space."""
        trainer = test_space._trainer(basis, options)
        predictor = None
        if isinstance(trainer, EnrichedTrainer) and basis.geometry.tdim == 2:
            prefix = options.prefix + "upwind_"
            degrees = basis.degree, trainer.degrees[-1]
            predictor = Predictor(basis.geometry, *degrees, trainer.ramps, prefix)
        return Spaces(basis, options, trainer, predictor)

    def solver(self, reading: Reading, spaces: Spaces, uzawa: Uzawa, projects: bool) -> Solver:
        """Predict and correct if the network has ramps along streamlines, and else iterate."""
        form = reading.form
        basis, options, trainer, predictor = spaces
        # Test functions may jump across streamlines only if their norm allows it.
        flow = reading.flow if form.is_transport and not form.boundary.inner else None
        # A flow's norm may vanish on an eddy, which the checks of that flow deal with.
        if flow is None and not (self._definite and form.has_operator_of(self._definite)):
            check_definite(form, basis, options)
            self._definite = form
        trainer.update(form)
        if flow is None:
            return UzawaSolver(trainer, basis, form, uzawa)
        if predictor is not None:
            prediction = predictor.predict(flow)
            if projects and uzawa._may_accelerate and form.cells.optimal and trainer.ramps:
                return EnrichedSolver(trainer, basis, predictor, prediction)
            return PredictedUzawa(trainer, basis, form, uzawa, predictor, prediction)
        trainer.expect_jumps(lambda: inflow_jumps(flow))
        if basis.geometry.tdim == 1:
            return UzawaSolver(trainer, basis, form, uzawa)
        if trainer.has_base:
            fluxes = Fluxes.uncut(flow.velocity)
            trainer.allow_jumps(fluxes.faces, fluxes.is_aligned)
        elif not (projects and flow.may_grow()):
            return UzawaSolver(trainer, basis, form, uzawa)
        prefix = options.prefix + "upwind_"
        predictor = Predictor(basis.geometry, basis.degree, basis.degree, DEFAULT_RAMPS, prefix)
        prediction = predictor.predict(flow)
        predictor.destroy()
        moments = prediction.moments(basis).numpy()
        return CheckedUzawa(trainer, basis, form, uzawa, moments, prediction.norm)
