"""Upwind DG on subcells, with no flux through the streamlines that divide them (XFEM).

It is written in strong form,

    ∫ (β·∇w + σw − f) φ + ∫_inflow |β·n| (w − w_upstream) φ = 0,

so that a constant on either side of a jump is exact, and the errors of quadrature are in
proportion to the residual, not to w.
"""

import logging
from functools import cached_property

import numpy as np
import scipy.sparse.csgraph
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..backend.blocks import BlockSystem
from ..backend.parallel import anywhere, largest
from ..cells.geometry import Points
from ..cells.shapes import Shapes, legendre
from ..forms.weak_form import pair
from .flow import Flow
from .fluxes import Fluxes, boundary_rules
from .persistence import persistence
from .undetermined import inert_subcells, refuse_sources

logger = logging.getLogger(__package__)

# On a sliver, polynomials are nearly dependent. This much diffusion picks the flattest.
_SLIVER_DIFFUSION = 1e-9
# Where no streamline brings data, as in an eddy, this much diffusion brings them instead.
_EDDY_DIFFUSION = 1e-7
# A solver that misses a constant by this much has met such a place. Slivers cost some digits.
_CONSTANT_ERROR, _CONSTANT_ERROR_IF_CUT = 1e-8, 1e-5
# That diffusion cannot work against a flow that starts inside the mesh, so a factorisation then
# misses by this much more. Cells within a fraction of the worst are filled by a strong diffusion.
_UNDETERMINED, _NEAR_WORST, _FILLING_DIFFUSION, _FILLING_ROUNDS = 30, 0.01, 1e3, 4


def _flow_order(upstream: NDArray, downstream: NDArray, headings: NDArray) -> NDArray[np.int64]:
    """A place for each subcell, after those upstream of it as far as cycles allow."""
    count = len(headings)

    def components(edges: NDArray) -> NDArray:
        ends = downstream[edges], upstream[edges]
        graph = scipy.sparse.csr_array((np.ones(len(ends[0])), ends), shape=(count, count))
        # SciPy numbers each component after all those that it points to.
        return scipy.sparse.csgraph.connected_components(graph, connection="strong")[1]

    labels = components(np.ones(len(upstream), dtype=bool))
    # A closed streamline turns through all directions, so it is opened where its heading wraps.
    wraps = np.abs(headings[upstream] - headings[downstream]) > np.pi
    wraps &= labels[upstream] == labels[downstream]
    return np.argsort(np.argsort(components(~wraps) if wraps.any() else labels, kind="stable"))


class Upwind:
    """The upwind operator of a flow. It serves all flows that differ in f and g alone.

    Functions are weights of ``shapes``, with shape (subcells, n). All methods are collective.
    """

    def __init__(self, flow: Flow, fluxes: Fluxes, degree: int, prefix: str) -> None:
        faces = fluxes.faces
        self.fluxes, self.faces, self.subcells = fluxes, faces, faces.subcells
        self.shapes, self._prefix = legendre(flow.geometry.cell_type, degree), prefix
        self._owners = torch.from_numpy(faces.owners)
        own_sides = np.column_stack([faces.facets, faces.neighbours.is_reversed[faces.sides]])
        self._twin_sides = faces.across(own_sides)
        self._is_weak = fluxes.has_normal_jump
        # The factor of the subcell's own trace, and of the one across, at each point of a face.
        signs = torch.where(self._is_weak[faces.cells, None], 1, -1)
        self._own = (signs * self.fluxes.own).clamp(min=0)
        self._own[faces.is_exterior] = 0
        self._flow, self._places = flow, self._order(flow)
        #: The subcells in which the data do not fix u, so that it is filled in from around them.
        self.filled = torch.zeros(len(self.subcells), dtype=torch.bool)
        self._system = self._set_up(flow)

    def _boundary_factor(self, flow: Flow, points: Points) -> Tensor:
        """The factor of w on the boundary."""
        influx = flow.influx(points)
        return torch.where(self._is_weak[points.cells, None], -influx, influx).clamp(min=0)

    def _diagonal(self, flow: Flow) -> Tensor:
        shapes, degree = self.shapes, self.shapes.degree
        blocks = torch.zeros(len(self.subcells), shapes.size, shapes.size)
        for rule, subcells in flow.form.cells.subcell_rules(self.subcells, degree, degree):
            jets, velocity = (
                shapes.reference_jets(rule),
                flow.reference_velocity(rule) * rule.weights,
            )
            along = torch.addcmul(velocity[0] * jets[1], velocity[1], jets[2])
            reaction = flow.reaction(rule) * rule.weights
            local = _products(jets[0], torch.addcmul(along, reaction, jets[0]))
            if (weak := self._is_weak[rule.cells]).any():
                image = flow.loss(rule) * rule.weights * jets[0] - along
                local[weak] = _products(jets[0], image)[weak].transpose(1, 2)
            blocks.index_add_(0, subcells, local)
        for rule, faces in boundary_rules(flow, self.faces, self._boundary_degree(flow, shapes)):
            values, factor = shapes.values(rule), self._boundary_factor(flow, rule) * rule.weights
            blocks.index_add_(0, self._owners[faces], pair(values * factor, values))
        return blocks

    def _boundary_degree(self, flow: Flow, test: Shapes) -> int:
        return max(self.fluxes.degree, flow.form.boundary.exact_degree(test.degree, 0) + 4)

    def _add_faces(self, diagonal: Tensor, own: Tensor, arriving: Tensor) -> tuple[NDArray, Tensor]:
        """Add the terms in a subcell's own trace. Return the faces and blocks of the others."""
        faces, shapes, n = self.faces, self.shapes, self.shapes.size
        for chosen, points, _ in faces.rules(self.fluxes.degree, own.any(1).numpy()):
            values = shapes.values(points)
            diagonal.index_add_(0, self._owners[chosen], _products(values, values * own[chosen]))
        coupled = arriving.any(1).numpy()
        blocks, found, done = torch.empty(coupled.sum(), n, n), [np.zeros(0, np.int64)], 0
        for chosen, points, _ in faces.rules(self.fluxes.degree, coupled):
            found.append(chosen.numpy())
            upstream = faces.points(found[-1], self.fluxes.nodes, self._twin_sides[found[-1]])
            weighted = shapes.values(upstream) * -arriving[chosen]
            blocks[done : done + len(chosen)] = _products(shapes.values(points), weighted)
            done += len(chosen)
        return np.concatenate(found), blocks

    def _set_up(self, flow: Flow) -> BlockSystem:
        """The first solver that gives a constant back: sweeps, or else a factorisation."""
        comm = flow.geometry.comm
        is_cut = anywhere(comm, self.subcells.is_cut.any())
        allowed = _CONSTANT_ERROR_IF_CUT if is_cut else _CONSTANT_ERROR
        for direct in [False] + [True] * (1 + _FILLING_ROUNDS):
            try:
                system, misses = self._factorise(flow, direct)
            except RuntimeError as failure:
                if direct:
                    raise
                logger.info("Sweeps along the flow do not serve. %s", failure)
                continue
            if largest(comm, misses) <= allowed:
                return system
            # With a negative reaction, rounding errors grow no faster than u itself.
            misses *= inert_subcells(flow, self.fluxes)
            if (worst := largest(comm, misses)) <= _UNDETERMINED * allowed and direct:
                return system
            logger.info("The upwind solver misses a constant by %.1e", worst)
            system.destroy()
            undetermined = self.filled | (misses > max(_NEAR_WORST * worst, allowed))
            refuse_sources(self.fluxes, undetermined)
            self.filled = undetermined if direct else self.filled
        raise ValueError("velocity, reaction and inflow do not fix u: their operator is singular.")

    def _factorise(self, flow: Flow, direct: bool) -> tuple[BlockSystem, Tensor]:
        """A solver, and by how much it misses a constant on each uncut cell."""
        faces, fluxes, comm = self.faces, self.fluxes, flow.geometry.comm
        diagonal = self._diagonal(flow)
        # The first shape function is constant, so this is the reaction and the boundary inflow.
        supplies = diagonal[:, 0, 0].abs().index_add(0, self._owners, self._own.sum(1))
        speeds = fluxes.speeds[self.subcells.cells]
        is_cut = torch.from_numpy(self.subcells.is_cut[self.subcells.cells])
        is_dry = (supplies <= 1e-11 * speeds) & ~is_cut | (supplies == 0)
        diffusion = (is_dry | direct) * _EDDY_DIFFUSION * speeds
        diffusion[is_dry & (speeds == 0)] = largest(comm, speeds) or 1
        diffusion[self.filled] = _FILLING_DIFFUSION * largest(comm, speeds[self.filled])
        within = diffusion + is_cut * _SLIVER_DIFFUSION * speeds.minimum(1e3 * supplies)
        diffusive = within.nonzero()[:, 0]
        diagonal[diffusive] += within[diffusive, None, None] * self.shapes.stiffness
        lengths = torch.from_numpy((faces.ends[1] - faces.ends[0]) * ~faces.is_exterior)
        penalty = (diffusion[self._owners] * lengths)[:, None]
        coupled, blocks = self._add_faces(diagonal, self._own + penalty, fluxes.arriving + penalty)
        # Where streamlines crowd into a wall, a subcell can be too small to touch any other.
        diagonal[:, 0, 0] += diagonal[:, 0, 0] == 0

        numbers = (comm.exscan(len(diagonal)) or 0) + self._places
        rows, columns = faces.owners[coupled], faces.across(numbers[faces.owners])[coupled]
        images = diagonal[:, :, 0].index_add(0, self._owners[coupled], blocks[:, :, 0])
        system = BlockSystem(comm, numbers, diagonal, rows, columns, blocks, direct, self._prefix)
        # The solve below sets the peak of memory.
        del diagonal, blocks
        errors = system.solve(images) - torch.eye(self.shapes.size)[0]
        return system, errors.abs().amax(1).where(~is_cut, 0)

    def _order(self, flow: Flow) -> NDArray[np.int64]:
        faces, geometry = self.faces, flow.geometry
        local = faces.neighbours.ranks[faces.sides] == geometry.comm.rank
        entering = local & (self.fluxes.own.sum(1) < 0).numpy()
        centre = geometry.corners.mean(0)[:, None, None]
        x, y = flow.velocity(Points(geometry, torch.from_numpy(self.subcells.cells), centre))
        upstream = faces.across(faces.owners)[entering]
        return _flow_order(upstream, faces.owners[entering], torch.atan2(y, x)[:, 0].numpy())

    @cached_property
    def persistence(self) -> Tensor:
        """The time for which a squared error that enters by each face stays in the mesh."""
        return persistence(self._flow, self.fluxes, self._places, self._prefix)[self._owners]

    def _load(self, flow: Flow, rule: Points) -> Tensor:
        """The boundary's load, less any on the outflow, where test functions vanish."""
        leaving = flow.form.fixed[rule.cells, rule.labels, None] & (flow.influx(rule) <= 0)
        return flow.boundary_load(rule).where(~leaving, 0)

    def solve(self, flow: Flow) -> Tensor:
        """The solution w for the source and inflow data of a flow."""
        shapes, region = self.shapes, flow.form.cells
        rhs = torch.zeros(len(self.subcells), shapes.size)
        if region.has_load():
            for rule, subcells in region.subcell_rules(self.subcells, shapes.degree, shapes.degree):
                density = flow.source(rule) * rule.weights
                rhs.index_add_(0, subcells, shapes.moments(density[None], rule))
        for rule, faces in boundary_rules(flow, self.faces, self._boundary_degree(flow, shapes)):
            density = self._load(flow, rule) * rule.weights * (flow.influx(rule) > 0)
            rhs.index_add_(0, self._owners[faces], shapes.moments(density[None], rule))
        return self.respond(rhs)

    def respond(self, moments: Tensor) -> Tensor:
        """The solution for a load with given integrals against the shape functions."""
        return self._system.solve(moments)

    def traces(self, w: Tensor) -> tuple[Tensor, Tensor]:
        """A function at the points of each face, and across it, each with shape (faces, Q)."""
        own = torch.zeros_like(self._own)
        for chosen, points, _ in self.faces.rules(self.fluxes.degree):
            own[chosen] = self.shapes.evaluate(w[self._owners[chosen]], points)[0]
        return own, torch.from_numpy(self.faces.across(own.numpy()))

    def defect(
        self, flow: Flow, w: Tensor, traces: tuple[Tensor, Tensor], test: Shapes, within: Tensor
    ) -> tuple[Tensor, Tensor]:
        """ℓ(v) − b(w, v) and b(w, v), for shape functions v on the subcells of the marked cells.

        Each has shape (subcells, test functions). Their sums are right for any v in V.
        """
        shapes, faces = self.shapes, self.faces
        defect, image = torch.zeros(2, len(w), test.size)
        rules = flow.form.cells.subcell_rules(self.subcells, test.degree, shapes.degree, within)
        for rule, subcells in rules:
            jets, velocity = shapes.evaluate(w[subcells], rule, 3), flow.reference_velocity(rule)
            factors = torch.cat([flow.loss(rule)[None], -velocity]) * (jets[0] * rule.weights)
            local, weak = test.moments(factors, rule), self._is_weak[rule.cells, None]
            applied = (velocity * jets[1:]).sum(0) + flow.reaction(rule) * jets[0]
            density = (flow.source(rule) - applied * ~weak) * rule.weights
            image.index_add_(0, subcells, local)
            defect.index_add_(0, subcells, test.moments(density[None], rule) - weak * local)
        own, across = traces
        densities = self.fluxes.arriving * across - self._own * own
        for chosen, points, _ in faces.rules(self.fluxes.degree, within.numpy()[faces.cells]):
            defect.index_add_(
                0, self._owners[chosen], test.moments(densities[None, chosen], points)
            )
        for rule, chosen in boundary_rules(flow, faces, self._boundary_degree(flow, test)):
            trace = shapes.evaluate(w[self._owners[chosen]], rule)[0]
            density = self._load(flow, rule) - self._boundary_factor(flow, rule) * trace
            defect.index_add_(
                0, self._owners[chosen], test.moments(density[None] * rule.weights, rule)
            )
        return defect, image

    def destroy(self) -> None:
        """Free the factors."""
        self._system.destroy()


def _products(left: Tensor, right: Tensor) -> Tensor:
    """``pair``, by one matrix product if the groups share the left factor's points."""
    if left.shape[1] > 1:
        return pair(left, right)
    return (right @ left[:, 0].T).permute(1, 2, 0)
