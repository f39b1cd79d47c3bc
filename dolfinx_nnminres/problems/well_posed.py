"""What the data of an advection problem imply: its outflow, and whether it is well posed."""

from collections.abc import Mapping, Sequence

import numpy as np
import torch
from dolfinx import fem
from torch import Tensor

from ..backend.linear import SolverOptions
from ..backend.parallel import anywhere, largest, require, total
from ..cells.geometry import Points
from ..cells.polynomials import Basis
from ..cutting.pieces import Pieces
from ..forms.expressions import Snapshot, Tape
from ..forms.weak_form import Integrand, WeakForm
from ..networks.enriched.system import exit_time

# A normal velocity below this fraction of the speed nearby is a wall's rounding error.
_WALL = 1e-9
#: And so is one below this fraction of the top speed.
STILL = 1e-14
# By dimension: the relative jump of β·n that quadrature can tell from its own error.
_JUMP = {1: 1e-7, 2: 1e-3}


class Flow:
    """The velocity, reaction, source and inflow data, at the values of one snapshot.

    Args:
        tape: The tape of the problem's forms.
        nodes: The components of each argument on that tape, and those of the ``divergence``.
        data: The snapshot, into which they are read.

    Attributes:
        speed: The top speed.
        outflow: The facets on any part of which the flow leaves, shape (cells, facets).
    """

    def __init__(self, tape: Tape, nodes: Mapping[str, Sequence[int]], data: Snapshot) -> None:
        self._tape, self._nodes, self._data = tape, nodes, data
        geometry = self._geometry = tape.geometry
        for name, outputs in nodes.items():
            data.read(tape.terminals(outputs), name)
        cells = Pieces.of_cells(geometry, torch.arange(geometry.num_cells))
        self._pieces = tape.resolve(cells, nodes["velocity"], data)[0]
        self._cell_speeds = torch.zeros(geometry.num_cells)
        for rule in self._pieces.rules(2):
            speeds = self._velocity(rule).abs().amax((0, 2))
            self._cell_speeds.scatter_reduce_(0, rule.cells, speeds, "amax")
        self._require_finite("velocity", self._cell_speeds.isfinite().all())
        self.speed = largest(geometry.comm, self._cell_speeds)
        self._find_outflow()

    def _require_finite(self, name: str, finite: Tensor | bool) -> None:
        require(self._geometry.comm, finite, f"{name} evaluates to NaN or infinity.")

    def _values(self, name: str, points: Points) -> Tensor:
        values = self._tape.evaluate(self._nodes[name], points, self._data)
        return torch.stack([value.expand(points.shape) for value in values])

    def _velocity(self, points: Points) -> Tensor:
        return self._values("velocity", points)[self._geometry.axes]

    def _find_outflow(self) -> None:
        geometry = self._geometry
        facets = Pieces.of_facets(geometry, geometry.exterior)
        facets = self._tape.resolve(facets, self._nodes["velocity"], self._data)[0]
        t = torch.linspace(1e-6, 1 - 1e-6, 17)
        points = facets.at(torch.stack([1 - t, t], dim=1) if facets.dim else torch.ones(1, 1))
        velocity = self._values("velocity", points)
        self._require_finite("velocity", velocity.isfinite().all())
        flux = (velocity[geometry.axes] * points.normal).sum(0)
        wall = _WALL * self._cell_speeds[facets.cells] + STILL * self.speed
        leaving = facets[flux.amax(1) > wall]
        self.outflow = torch.zeros_like(geometry.exterior)
        self.outflow[leaving.cells, leaving.labels] = True
        self._has_inflow = anywhere(geometry.comm, (flux.amin(1) < -wall).any())

        normal_parts = np.delete(velocity.abs().numpy(), geometry.axes, axis=0)
        message = "velocity has a component that points out of the mesh's plane."
        require(geometry.comm, (normal_parts <= _WALL * self.speed).all(), message)

    def has_normal_jumps(self) -> bool:
        """Whether β·n jumps across a facet or a switch, so that div β is not a function.

        The divergence theorem is tested on the patch of each vertex.
        """
        geometry, comm = self._geometry, self._geometry.comm
        basis = Basis(fem.functionspace(geometry.mesh, ("Lagrange", 1)), geometry)
        nodes = self._nodes["velocity"]
        facets = self._tape.resolve(
            Pieces.of_facets(geometry, geometry.exterior), nodes, self._data
        )[0]
        imbalance = torch.zeros(basis.dofmap.shape)
        for rule in self._pieces.rules(8):
            jets = basis.jets(rule)
            divergence = self._values("divergence", rule) * jets[0] + (
                self._velocity(rule)[:, None] * jets[1:]
            ).sum(0)
            imbalance.index_add_(0, rule.cells, (divergence * rule.weights).sum(2).T)
        for rule in facets.rules(8):
            flux = (self._velocity(rule) * rule.normal).sum(0) * rule.weights
            imbalance.index_add_(0, rule.cells, -(basis.values(rule) * flux).sum(2).T)
        scale = (self._cell_speeds + _WALL * self.speed) * geometry.cell_diameters ** (
            geometry.tdim - 1
        )
        net, allowed = (basis.sum_at_nodes(a.numpy()) for a in (imbalance, scale[:, None]))
        return anywhere(comm, (np.abs(net) > _JUMP[geometry.tdim] * allowed).any())

    def is_one_way(self) -> bool:
        """Whether some direction has a positive component of β everywhere."""
        sectors = np.zeros(64)
        for rule in self._pieces.rules(2):
            velocity = self._velocity(rule).flatten(1)
            angles = torch.atan2(velocity[-1] * (len(velocity) > 1), velocity[0])
            sectors += np.histogram((angles + 0.01) % (2 * np.pi), 64, (0, 2 * np.pi))[0]
        used = np.flatnonzero(total(self._geometry.comm, sectors))
        moving = not anywhere(self._geometry.comm, (self._cell_speeds == 0).any())
        return moving and np.diff(used, append=used[0] + 64).max() > 32

    def speed_at_sources(self, positions: Pieces) -> Tensor:
        """The speed at the point sources of this rank, which must not be zero."""
        speeds = self._velocity(positions.corners()).abs()[0, :, 0]
        message = "point_sources: the velocity is zero at a source, so the solution is not in L²."
        require(self._geometry.comm, (speeds > STILL * self.speed).all(), message)
        return speeds

    def check(self, form: WeakForm, conservative: bool, options: SolverOptions) -> None:
        """Raise if a datum is not finite, or if the problem is not well posed."""
        geometry, comm = self._geometry, self._geometry.comm
        sizes = {name: torch.zeros(geometry.num_cells) for name in ("reaction", "source")}
        for rule in form.cells.sample():
            for name, size in sizes.items():
                size.index_add_(
                    0, rule.cells, (self._values(name, rule)[0].abs() * rule.weights).sum(1)
                )
        for name, size in sizes.items():
            self._require_finite(name, size.isfinite().all())
        self._require_finite("velocity", form.cells.is_finite(form.cells.operator))
        self._require_finite("inflow", form.boundary.is_finite(form.boundary.load))

        inert = sizes["reaction"] / geometry.cell_volumes * geometry.diameter <= STILL * self.speed
        if geometry.tdim == 1 or self.speed == 0:
            message = "velocity and reaction are both zero, on all or part of the mesh."
            require(comm, not (inert & (self._cell_speeds == 0)).any(), message)
        if not anywhere(comm, not inert.all()):
            if not anywhere(comm, self.outflow.any()):
                raise ValueError(
                    "velocity has no outflow boundary, and reaction is zero: nothing can leave."
                )
            if not (self._has_inflow or conservative):
                raise ValueError(
                    "velocity has no inflow boundary, and reaction is zero: nothing fixes u."
                )
        if (
            geometry.tdim == 2
            and anywhere(comm, (sizes["source"][inert] > 0).any())
            and not self.is_one_way()
        ):
            trapped = sizes["source"][inert & _is_trapped(form, options)].sum()
            if total(comm, trapped) > 1e-6 * total(comm, sizes["source"].sum()):
                raise ValueError(
                    "source is not zero inside closed streamlines or still fluid, where reaction "
                    "is zero: there is no steady solution."
                )


def _is_trapped(form: WeakForm, options: SolverOptions) -> Tensor:
    """The cells inside closed streamlines.

    B*z = 1 can be solved along streamlines that leave. Around a closed one, B*z has mean zero.
    """
    z = exit_time(form.in_optimal_norm(), 3, options)
    means = torch.zeros(form.geometry.num_cells)
    for rule in form.cells.rules(3, 0):
        image = Integrand(form.cells, rule).adjoint(z.jet(rule)[:, None])[0]
        means.index_add_(0, rule.cells, (image * rule.weights).sum(1))
    return means < 0.2 * form.geometry.cell_volumes
