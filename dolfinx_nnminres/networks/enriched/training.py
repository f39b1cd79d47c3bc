"""Training the enriched network: choose its ramps, its support and its degree."""

import logging
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...backend.linear import SolverOptions
from ...backend.parallel import anywhere, total
from ...cells.geometry import Points
from ...cells.shapes import Basis
from ...cutting.curves import Curves
from ...cutting.subcells import Subcells
from ...forms.weak_form import WeakForm
from ...transport.flow import flow_of
from ...transport.prediction import Prediction
from ...transport.predictor import Predictor
from ..protocol import Assessment, Network, Span, Trained, Trainer, Vector
from . import diagnosis
from .network import EnrichedNetwork, SubcellFunction
from .span import EnrichedSystem, LoadedSystem

logger = logging.getLogger(__package__)

# Below this effectivity, the support becomes the whole mesh, and then ramps are added,
_LOW = 0.88
# so many at a time, for as long as they gain this much,
_RAMPS_PER_ROUND, _GAIN = 6, 0.01
# unless the prediction is rough by this fraction of the squared error, as in thin layers.
_RESOLVED = 0.01
# Both cost as much as the prediction. On more cells than this, they wait for a loose bound.
_HUGE_MESH = 200_000
# Below this effectivity the default degree rises, up to so many unknowns, or one for each cell.
_GOOD, _AFFORDABLE = 0.95, 50_000
# The unknowns of a cut cell count so many times, for their quadrature.
_CUT_COST = 4


@dataclass(frozen=True)
class _State:
    """What the trainer holds for the present data.

    Attributes:
        form: The data.
        prediction: Their upwind solution w, if they have a flow.
        degree: The Lagrange degree, which later data start from.
        system: The test functions, once they are needed. Earlier data may have left them.
        loaded: The same with the present data, once they are needed.
    """

    form: WeakForm
    prediction: Prediction | None
    degree: int
    system: EnrichedSystem | None = None
    loaded: LoadedSystem | None = None

    def without_system(self) -> "_State":
        """Free the factors now, so that two sets never coexist."""
        if self.system is not None:
            self.system.lagrange.destroy()
        return replace(self, system=None, loaded=None)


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
        self._degrees, self._options, self.corrects_prediction = degrees, options, ramps > 0
        self._predictor = Predictor(basis.degree, degrees[-1], ramps, options.prefix + "upwind_")
        self._everywhere = torch.ones(basis.geometry.num_cells, dtype=torch.bool)
        self._mesh_size = int(total(self._comm, basis.geometry.num_cells))
        self._present: _State | None = None

    @property
    def _state(self) -> _State:
        assert self._present is not None
        return self._present

    def update(self, form: WeakForm) -> None:
        """Predict the solution. Keep all factors if only ℓ has changed, and no jump has moved."""
        # If this fails, the next solve starts afresh.
        old, self._present = self._present or _State(form, None, self._degrees[0]), None
        same_operator = form.has_operator_of(old.form)
        old = old if same_operator else old.without_system()
        flow = flow_of(form) if form.geometry.tdim == 2 else None
        prediction = self._predictor.predict(flow, old.prediction, same_operator) if flow else None
        if prediction and old.prediction and prediction.upwind is not old.prediction.upwind:
            old = old.without_system()
        self._present = replace(old, form=form, prediction=prediction, loaded=None)

    @property
    def prediction(self) -> Prediction | None:
        """The upwind solution, if the data have a flow."""
        return self._state.prediction

    def _load(self, within: Tensor) -> LoadedSystem:
        """Test functions of the present degree, on at least some cells."""
        state = self._state
        if state.system is None or not state.system.covers(state.degree, within):
            logger.info("Test functions of degree %d", state.degree)
            self._present = state = state.without_system()
        form, prediction = state.form, state.prediction
        system = state.system or EnrichedSystem(
            form, prediction, state.degree, self._basis, self._options, within
        )
        loaded = state.loaded or LoadedSystem.of(system, form, prediction)
        self._present = replace(state, system=system, loaded=loaded)
        return loaded

    def train(self, cell_dofs: Vector, tolerance: float) -> Span:
        """The span on the whole mesh, which is inf-sup stable."""
        return self._load(self._everywhere).span

    def train_once(self, cell_dofs: Vector, tolerance: float) -> Trained:
        """Widen the support, add ramps and raise the degree, until the residual sees the error."""
        prediction = self._state.prediction
        if prediction is None or not (self._state.form.cells.optimal and self.corrects_prediction):
            return super().train_once(cell_dofs, tolerance)
        function = self._basis.combine(cell_dofs)
        distances = prediction.distances(function)
        within = diagnosis.support(prediction, distances)
        # The effectivity that earns more ramps. Functions kept from earlier data get none.
        earns_ramps = 0.0 if self._state.system is None else math.inf
        low = _LOW if self._mesh_size <= _HUGE_MESH else diagnosis.LOOSE
        while True:
            if self._state.system is None or not self._state.system.covers(0, within):
                highest = self._highest_degree(prediction, within)
                self._present = replace(self._state, degree=min(self._state.degree, highest))
            loaded = self._load(within)
            span, within = loaded.span, loaded.system.lagrange.within
            defect = span.defect(cell_dofs)
            trained = Trained(cell_dofs, span, span.riesz(defect))
            seen = float(total(self._comm, defect @ trained.weights)) + prediction.noise
            error = loaded.squared_error(trained, distances)
            effectivity = math.sqrt(max(seen, 0) / error) if error else 1
            is_resolved = prediction.total_roughness < _RESOLVED * error
            if effectivity < low and anywhere(self._comm, not within.all()):
                within = self._everywhere
            elif earns_ramps <= effectivity < low and is_resolved:
                prediction = self._add_ramps(prediction, trained, distances)
                earns_ramps, distances = effectivity + _GAIN, prediction.distances(function)
            elif effectivity < _GOOD and self._state.degree < self._highest_degree(
                prediction, within
            ):
                self._present = replace(self._state, degree=self._state.degree + 1)
                earns_ramps = math.inf
            else:
                return trained

    def _highest_degree(self, prediction: Prediction, within: Tensor) -> int:
        """The highest degree that is affordable on some cells."""
        subcells = prediction.upwind.subcells
        costs = (np.where(subcells.is_cut, _CUT_COST, 1) * within.numpy())[subcells.cells]
        cells_per_vertex = 2 if len(self._basis.geometry.corners) == 3 else 1
        vertices = max(float(total(self._comm, costs.sum())) / cells_per_vertex, 1)
        degree = int(math.sqrt(max(_AFFORDABLE, self._mesh_size) / vertices))
        return min(max(degree, self._degrees[0]), self._degrees[-1])

    def _add_ramps(self, prediction: Prediction, trained: Trained, distances: Tensor) -> Prediction:
        """Add ramps through the cells whose error the residual misses.

        The test function that would see it runs upstream in a tube that is thinner than a cell.
        """
        energies = trained.span.network(trained.weights).energies(self._state.form)
        missed = (distances.sqrt() - energies.clamp(min=0).sqrt()).clamp(min=0) ** 2
        extended = self._predictor.cut_through(prediction, missed.numpy(), _RAMPS_PER_ROUND)
        if extended is not prediction:
            self._present = replace(self._state.without_system(), prediction=extended)
        return extended

    def assess(self, trained: Trained, norm: float) -> Assessment:
        """The distance to the recovered solution, and the signs that it is not the true error."""
        prediction, loaded = self._state.prediction, self._state.loaded
        if prediction is None or loaded is None:
            return Assessment(norm, None)
        distances = prediction.distances(self._basis.combine(trained.cell_dofs))
        error = math.sqrt(loaded.squared_error(trained, distances))
        # Classical MinRes is loose by choice.
        bound = norm if self._state.form.cells.optimal and self.corrects_prediction else None
        caveat = diagnosis.caveat(prediction, self._predictor.limit, error, bound)
        return Assessment(max(error, norm), caveat)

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
