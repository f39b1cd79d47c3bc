"""Training the enriched network: choose its ramps, its support and its degree."""

import logging
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...backend.linear import SolverOptions
from ...backend.parallel import anywhere, total
from ...cells.geometry import Points
from ...cells.polynomials import Basis
from ...cutting.curves import Curves
from ...cutting.faces import Faces
from ...cutting.subcells import Subcells
from ...forms.lagrange_system import LagrangeSystem
from ...forms.weak_form import WeakForm
from ...transport.flow import flow_of
from ...transport.prediction import Prediction
from ...transport.predictor import Predictor
from ..protocol import Assessment, Network, Span, Trained, Trainer, Vector
from .network import EnrichedNetwork, SubcellFunction
from .span import EnrichedSystem

logger = logging.getLogger(__package__)

# On meshes with more cells than this, test functions are kept to where the error lies.
_LARGE_MESH = 10_000
# The cells left out hold at most this fraction of the squared error,
_LEFT_OUT = 1e-3
# and lie at least this many cells from the others.
_MARGIN = 3
# Below this effectivity, the whole mesh is taken after all, and then ramps are added,
_LOW = 0.88
# so many at a time, for as long as they gain this much,
_RAMPS_PER_ROUND, _GAIN = 6, 0.01
# unless w itself is rough by this fraction of the squared error, as in layers across the flow.
_RESOLVED = 0.01
# Below this effectivity the default degree rises, within a number of unknowns.
_GOOD, _AFFORDABLE = 0.95, 40_000
# Below this one, the error is reported to be far above its bound.
_LOOSE = 0.7
# Roughness of w beyond this multiple of the squared error shows features that it misses.
_UNRESOLVED = 1.0


@dataclass(frozen=True)
class _State:
    """What the trainer holds for the present data.

    Attributes:
        form: The data.
        prediction: Their upwind solution w, if they have a flow.
        system: The test functions, once they are needed. Earlier data may have left them.
        span: Their span for the present data, once it is needed.
        defect: The functional ℓ − b(w, ·) on that span.
    """

    form: WeakForm
    prediction: Prediction | None
    system: EnrichedSystem | None = None
    span: Span | None = None
    defect: Vector | None = None


class EnrichedTrainer(Trainer):
    """Takes the ramps from a prediction, and fits the Lagrange functions to a residual.

    Args:
        basis: The space of the functions whose residual is wanted.
        degrees: The Lagrange degrees that may be used.
        ramps: The most ramps.
        options: The options of the Gram solver.
    """

    def __init__(self, basis: Basis, degrees: range, ramps: int, options: SolverOptions) -> None:
        super().__init__(basis)
        self._degrees, self._options = degrees, options
        self._predictor = Predictor(basis.degree, degrees[-1], ramps, options.prefix + "upwind_")
        self._present: _State | None = None

    @property
    def _state(self) -> _State:
        assert self._present is not None
        return self._present

    def update(self, form: WeakForm) -> None:
        """Predict the solution. Keep all factors if only ℓ has changed, and no jump has moved."""
        old, self._present = self._present, None
        same_operator = old is not None and form.has_operator_of(old.form)
        previous, system = (old.prediction, old.system) if old else (None, None)
        if system and not same_operator:
            system = system.lagrange.destroy()
        flow = flow_of(form) if form.geometry.tdim == 2 else None
        prediction = flow and self._predictor.predict(flow, previous, same_operator)
        if system and prediction and system.lagrange.faces is not prediction.upwind.faces:
            system = system.lagrange.destroy()
        self._present = _State(form, prediction, system)

    @property
    def prediction(self) -> Prediction | None:
        """The upwind solution for the present data."""
        return self._state.prediction

    def predict(self) -> Vector | None:
        """The integrals of the upwind solution against the shape functions."""
        basis, prediction = self._basis, self._state.prediction
        if prediction is None or not self._predictor.limit:
            return None
        return prediction.moments(basis.values, basis.size, basis.degree).numpy()

    def _span(self, degree: int, within: Tensor) -> Span:
        """A span with at least a degree, on at least some cells."""
        form, prediction, system = self._state.form, self._state.prediction, self._state.system
        if system is not None:
            lacks = (
                system.lagrange.shapes.degree < degree or (within > system.lagrange.within).any()
            )
            if anywhere(self._comm, lacks):
                system = system.lagrange.destroy()
                self._present = _State(form, prediction)
        if system is None:
            logger.info("Test functions of degree %d", degree)
            upwind = prediction and prediction.upwind
            faces = upwind.faces if upwind else Faces.uncut(form.geometry)
            broken = upwind.fluxes.is_aligned if upwind else None
            lagrange = LagrangeSystem(
                form, faces, degree, self._basis, self._options, within, broken
            )
            points = prediction.streamlines.points if prediction else np.zeros((0, 2))
            system = EnrichedSystem(lagrange, prediction and prediction.flow, torch.tensor(points))
        span = self._state.span
        if span is None:
            span, defect = system.span(form, prediction)
            self._present = _State(form, prediction, system, span, defect)
        return span

    def _everywhere(self) -> Tensor:
        return torch.ones(self._basis.geometry.num_cells, dtype=torch.bool)

    def train(self, cell_dofs: Vector, tolerance: float) -> Span:
        """The span on the whole mesh, which is inf-sup stable."""
        return self._span(self._degrees[0], self._everywhere())

    def train_once(self, cell_dofs: Vector, tolerance: float) -> Trained:
        """Widen the support, add ramps and raise the degree, until the residual sees the error."""
        form, prediction = self._state.form, self._state.prediction
        if prediction is None or not form.cells.optimal or not self._predictor.limit:
            return super().train_once(cell_dofs, tolerance)
        distances = self._distances(cell_dofs)
        degree, within = self._degrees[0], self._support(prediction, distances)
        # What the last ramps must have raised the effectivity to, for more to be tried.
        wanted = 0.0 if self._state.system is None else 1.0
        while True:
            span = self._span(degree, within)
            assert self._state.system is not None
            lagrange, defect = self._state.system.lagrange, span.defect(cell_dofs)
            trained = Trained(cell_dofs, span, span.riesz(defect))
            seen = total(self._comm, defect @ trained.weights) + prediction.noise
            error = self._squared_error(trained, distances)
            effectivity = math.sqrt(max(seen, 0) / error) if error else 1
            if effectivity < _LOW and anywhere(self._comm, not lagrange.within.all()):
                within = self._everywhere()
            elif wanted <= effectivity < _LOW and self._is_resolved(prediction, error):
                wanted = effectivity + _GAIN
                prediction = self._add_ramps(prediction, trained, distances)
                distances = self._distances(cell_dofs)
            elif effectivity < _GOOD and self._affords(lagrange.shapes.degree + 1, lagrange.within):
                degree, wanted = lagrange.shapes.degree + 1, 1.0
            else:
                return trained

    def _is_resolved(self, prediction: Prediction, squared_error: float) -> bool:
        return prediction.total_roughness < _RESOLVED * squared_error

    def _affords(self, degree: int, within: Tensor) -> bool:
        cells_per_vertex = 5 - len(self._basis.geometry.corners)
        unknowns = total(self._comm, within.sum()) * degree**2 / cells_per_vertex
        return degree in self._degrees and unknowns <= _AFFORDABLE

    def _add_ramps(self, prediction: Prediction, trained: Trained, distances: Tensor) -> Prediction:
        """Add ramps through the cells whose error the residual misses.

        The test function that would see it runs upstream in a tube that is thinner than a cell.
        """
        form, system = self._state.form, self._state.system
        energies = trained.span.network(trained.weights).energies(form)
        missed = (distances.sqrt() - energies.clamp(min=0).sqrt()).clamp(min=0) ** 2
        extended = self._predictor.cut_through(prediction, missed.numpy(), _RAMPS_PER_ROUND)
        if extended is not prediction and system is not None:
            system.lagrange.destroy()
            self._present = _State(form, extended)
        return extended

    def _distances(self, cell_dofs: Vector) -> Tensor:
        assert self._state.prediction is not None
        return self._state.prediction.distances(self._basis.combine(cell_dofs), self._basis.degree)

    def _support(self, prediction: Prediction, distances: Tensor) -> Tensor:
        """The cells in which a function's error lies, and those around them."""
        faces = prediction.upwind.faces
        errors = distances.numpy() + np.bincount(faces.cells, prediction.roughness, len(distances))
        count, error = total(self._comm, [len(errors), errors.sum()])
        if count <= _LARGE_MESH:
            return self._everywhere()
        within = errors > _LEFT_OUT * error / count
        for _ in range(_MARGIN):
            within[faces.cells[faces.across(within[faces.cells])]] = True
        # Changing data would soon outgrow a support that saves little.
        is_small = 2 * total(self._comm, within.sum()) < count
        return torch.from_numpy(within) if is_small else self._everywhere()

    def _squared_error(self, trained: Trained, distances: Tensor) -> float:
        """‖u* − u_h‖², from the cellwise ‖w − u_h‖² and the correction r in u* = w + B*r."""
        span, defect = trained.span, self._state.defect
        assert defect is not None and span.correction is not None
        change = (2 * span.defect(trained.cell_dofs) - defect) @ span.correction
        return max(float(total(self._comm, float(distances.sum()) + change)), 0)

    def assess(self, trained: Trained, norm: float) -> Assessment:
        """The distance to the recovered solution, and the signs that it is not the true error."""
        prediction = self._state.prediction
        if prediction is None:
            return Assessment(norm, None)
        error = max(
            math.sqrt(self._squared_error(trained, self._distances(trained.cell_dofs))), norm
        )
        noise, caveat = prediction.noise, None
        if prediction.total_roughness > _UNRESOLVED * error**2 + noise:
            caveat = "the solution has layers or jumps that the mesh and the ramps do not resolve"
            if len(prediction.streamlines) == self._predictor.limit:
                caveat += "; raise max_neurons"
        elif self._state.form.cells.optimal and norm**2 + noise < (_LOOSE * error) ** 2:
            caveat = f"the lower bound is only {norm / error:.0%} of the estimated error"
        return Assessment(error, caveat)

    def recover(self, first: Trained, last: Trained) -> tuple[Callable[[Points], Tensor], Network]:
        """The prediction and its residual, where there is one."""
        prediction, span = self._state.prediction, last.span
        if prediction is None or span.correction is None:
            return super().recover(first, last)
        polynomial = prediction.upwind.shapes.combine(prediction.weights.numpy())
        base = SubcellFunction(prediction.upwind.subcells, polynomial.coefficients)
        return base, span.network(span.correction)

    def restore(self, state: Mapping[str, Any]) -> Network:
        """The saved network. Training needs no start from it, since it traces the ramps anew."""
        geometry = self._basis.geometry
        cells = np.arange(geometry.num_cells)
        subcells = Subcells(Curves.none(geometry), cells, 0 * cells)
        network = EnrichedNetwork(subcells, torch.zeros(len(cells), 1), torch.zeros(0, 2))
        network.load_state_dict(state)
        return network
