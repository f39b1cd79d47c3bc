"""Fitting the enriched network: one sparse solve, on subcells that a solver hands it."""

import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import torch
from numpy.typing import NDArray
from torch import Tensor

from ....backend.linear import SolverOptions
from ....backend.recent import Recent
from ....cells.shapes import Basis
from ....cutting.curves import Curves
from ....cutting.faces import Faces
from ....cutting.subcells import Subcells
from ....forms.lagrange_system import LagrangeSystem
from ....forms.weak_form import WeakForm
from ..protocol import Network, Span, Trainer, Vector, coupling_matrix
from .network import EnrichedNetwork

logger = logging.getLogger(__package__)


class Cuts(NamedTuple):
    """Where the network's ramps lie.

    Attributes:
        faces: The faces of the subcells between them.
        broken: The faces across which test functions may jump too, if any.
        points: A point on each ramp, shape (ramps, 2).
        load: Gives the functional ℓ on such test functions.
    """

    faces: Faces
    broken: NDArray[np.bool_] | None
    points: Vector
    load: Callable[[LagrangeSystem], Vector]


@dataclass(frozen=True)
class _Factorised:
    lagrange: LagrangeSystem
    coupling: scipy.sparse.sparray

    def destroy(self) -> None:
        self.lagrange.destroy()


class EnrichedTrainer(Trainer):
    """Solves for the Lagrange weights. Until ``cut`` gives it ramps, it has none.

    Attributes:
        degrees: The Lagrange degrees that may be used.
        ramps: The most ramps that it may be given.
    """

    def __init__(self, basis: Basis, degrees: range, ramps: int, options: SolverOptions) -> None:
        super().__init__(basis)
        self.degrees = degrees
        self.ramps = ramps
        self._options = options
        self._systems: Recent[_Factorised] = Recent(self._comm, basis.geometry.num_cells)
        self._form: WeakForm | None = None
        self._uncut: Faces | None = None
        self._span: Span | None = None

    def update(self, form: WeakForm) -> None:
        """Keep the factors if only ℓ has changed."""
        self._span = None
        self._systems.start(self._form is not None and form.has_operator_of(self._form))
        self._form = form

    def cut(self, cuts: Cuts, degree: int, within: Tensor | None = None) -> Span:
        """Take up some ramps, for test functions on the marked cells or on all."""
        form = self._form
        basis = self._basis
        assert form is not None

        def factorise() -> _Factorised:
            logger.info("Test functions of degree %d", degree)
            system = LagrangeSystem(
                form, cuts.faces, degree, basis, self._options, within, cuts.broken
            )
            cells = torch.from_numpy(cuts.faces.subcells.cells[system.subcells])
            shape = system.size, basis.geometry.num_cells, basis.size
            rows = torch.from_numpy(system.dofs)
            return _Factorised(system, coupling_matrix([system.coupling], [rows], [cells], shape))

        # Holding all of the cuts would tie their maker into a cycle.
        subcells = cuts.faces.subcells
        points = cuts.points

        def network(weights: Vector) -> Network:
            coefficients = lagrange.polynomial(weights).coefficients
            return EnrichedNetwork(subcells, coefficients, torch.tensor(points))

        self._span = None
        key = cuts.faces, degree, None if within is None else within.numpy().tobytes()
        factorised = self._systems.get(key, factorise)
        lagrange = factorised.lagrange
        load = cuts.load(lagrange)
        self._span = Span(
            load, factorised.coupling, lagrange.riesz, network, True, tabulate=lagrange.tabulate
        )
        return self._span

    def train(self, cell_dofs: Vector, tolerance: float) -> Span:
        """The span, which does not depend on w."""
        if self._span is not None:
            return self._span
        form = self._form
        assert form is not None
        if self._uncut is None:
            self._uncut = Faces.uncut(form.geometry)
        cuts = Cuts(self._uncut, None, np.zeros((0, 2)), lambda system: system.load(form))
        return self.cut(cuts, self.degrees[0])

    def restore(self, state: Mapping[str, Any]) -> Network:
        """The saved network. Training needs no start from it."""
        geometry = self._basis.geometry
        cells = np.arange(geometry.num_cells)
        subcells = Subcells(Curves.none(geometry), cells, 0 * cells)
        network = EnrichedNetwork(subcells, torch.zeros(len(cells), 1), torch.zeros(0, 2))
        network.load_state_dict(state)
        return network
