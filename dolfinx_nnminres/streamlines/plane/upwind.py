"""Upwind DG on subcells, with no flux through the streamlines that divide them (XFEM).

It is written in strong form,

    ∫ (β·∇w + σw − f) φ + ∫_inflow |β·n| (w − w_upstream) φ = 0,

so that a constant on either side of a jump is exact, and the errors of quadrature are in
proportion to the residual, not to w.
"""

import logging
from functools import cached_property

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ...backend.blocks import BlockSystem, Traces
from ...backend.parallel import anywhere, largest
from ...backend.rounding import ROUNDING
from ...cells.geometry import Points
from ...cells.shapes import Shapes, legendre
from ...forms.integrand import pair
from ...forms.lagrange_system import SLIVER_SHIFT
from ...minres.networks.protocol import EXACT
from ..flow import Flow
from .dead_water import STRAY
from .finite_volumes import FiniteVolumes
from .fluxes import boundary_rules, row_sums

logger = logging.getLogger(__package__)

# Closed streamlines leave u free inside an eddy. This much diffusion brings it in from outside.
_EDDY_DIFFUSION = 1e-7


class Upwind:
    """The upwind operator of a flow. It serves all flows that differ in f and g alone.

    Functions are weights of ``shapes``, with shape (subcells, n). All methods are collective.

    Args:
        flow: The flow.
        finite_volumes: Its first-order schemes, on the subcells.
        filled: The subcells that no data reach. There w is filled in from around them.
        degree: The degree of w.
        prefix: The prefix of the solver's PETSc options.

    Attributes:
        rounding: The error with which the solver gives a constant back.
        is_factorised: Whether sweeps have failed, so that the whole matrix is factorised.
    """

    def __init__(
        self, flow: Flow, finite_volumes: FiniteVolumes, filled: Tensor, degree: int, prefix: str
    ) -> None:
        fluxes = finite_volumes.fluxes
        self.finite_volumes = finite_volumes
        self.filled = filled
        faces = fluxes.faces
        self.fluxes = fluxes
        self.faces = faces
        self.subcells = faces.subcells
        self.shapes = legendre(flow.geometry.cell_type, degree)
        self._prefix = prefix
        self._owners = torch.from_numpy(faces.owners)
        self._is_weak = fluxes.has_normal_jump
        # The factor of the subcell's own trace, and of the one across, at each point of a face.
        self._own = fluxes.upwinded
        self._fallback: BlockSystem | None = None
        self._flow = flow
        self.is_factorised = False
        self._system = self._set_up(flow)

    def _boundary_factor(self, flow: Flow, points: Points) -> Tensor:
        """The factor of w on the boundary."""
        influx = flow.influx(points)
        return torch.where(self._is_weak[points.cells, None], -influx, influx).clamp(min=0)

    def _diagonal(self, flow: Flow) -> Tensor:
        shapes = self.shapes
        degree = self.shapes.degree
        blocks = torch.zeros(len(self.subcells), shapes.size, shapes.size)
        for rule, subcells in flow.form.cells.subcell_rules(self.subcells, degree, degree):
            jets = shapes.reference_jets(rule)
            velocity = flow.reference_velocity(rule)
            factors = torch.cat([flow.reaction(rule)[None], velocity]) * rule.weights
            local = _products(jets[0], jets, factors)
            weak = self._is_weak[rule.cells]
            if weak.any():
                factors = torch.cat([flow.loss(rule)[None], -velocity]) * rule.weights
                local[weak] = _products(jets[0], jets, factors)[weak].transpose(1, 2)
            blocks.index_add_(0, subcells, local)
        for rule, faces in boundary_rules(flow, self.faces, self._boundary_degree(flow, shapes)):
            values = shapes.values(rule)
            factor = self._boundary_factor(flow, rule) * rule.weights
            blocks.index_add_(0, self._owners[faces], pair(values * factor, values))
        return blocks

    def _boundary_degree(self, flow: Flow, test: Shapes) -> int:
        return max(self.fluxes.degree, flow.form.boundary.exact_degree(test.degree, 0) + 4)

    def _add_faces(self, diagonal: Tensor, own: Tensor, arriving: Tensor) -> tuple[NDArray, Traces]:
        """Add the terms in a subcell's own trace. Return the faces and blocks of the others."""
        faces = self.faces
        shapes = self.shapes
        degree = self.fluxes.degree
        for chosen, points, _ in faces.rules(degree, row_sums(own).numpy() > 0):
            values = shapes.values(points)
            local = _products(values, values[None], own[None, chosen])
            diagonal.index_add_(0, self._owners[chosen], local)
        coupled = np.flatnonzero(row_sums(arriving).numpy())
        return coupled, Traces(*faces.tables(shapes, degree, coupled), arriving.numpy()[coupled])

    def _set_up(self, flow: Flow) -> BlockSystem:
        """Sweeps, if they give a constant back, or else a factorisation."""
        try:
            system, self.rounding = self._factorise(flow, direct=False)
            if self.rounding <= EXACT:
                return system
            system.destroy()
        except MemoryError:
            raise
        except RuntimeError as failure:
            logger.info("Sweeps along the flow do not serve. %s", failure)
        self.is_factorised = True
        system, self.rounding = self._factorise(flow, direct=True)
        return system

    def _regularise(self, diagonal: Tensor, direct: bool) -> list[Tensor]:
        """Add diffusion to the blocks of slivers and filled subcells, and of all if ``direct``.

        Returns:
            The factors of the own trace and of the one across, with the penalty of that diffusion.
        """
        faces = self.faces
        fluxes = self.fluxes
        filled = self.filled
        # The first shape function is constant, so this is the reaction and the boundary inflow.
        supplies = diagonal[:, 0, 0].abs().index_add(0, self._owners, self._own.sum(1))
        speeds = fluxes.speeds[self.subcells.cells]
        is_cut = torch.from_numpy(self.subcells.is_cut[self.subcells.cells])
        # Filled subcells solve a Laplace equation, and nothing else. A trace of decay gives the
        # value zero to a filled region that borders on no other.
        diagonal[filled] = ROUNDING * torch.eye(self.shapes.size)
        diffusion = (direct * _EDDY_DIFFUSION * speeds).where(~filled, 1)
        # On a sliver, polynomials are nearly dependent. A trace of diffusion picks the flattest.
        within = diffusion + (is_cut & ~filled) * SLIVER_SHIFT * speeds.minimum(1e3 * supplies)
        diffusive = within.nonzero()[:, 0]
        diagonal[diffusive] += within[diffusive, None, None] * self.shapes.stiffness
        factors = [self._own, fluxes.arriving]
        if anywhere(faces.geometry.comm, diffusion.any()):
            # A sliver along a face must not pass its value on as if it were the whole cell.
            wholes = faces.geometry.cell_volumes[self.subcells.cells]
            shares = (self.finite_volumes.volumes / wholes).numpy()
            weights = faces.across(shares[faces.owners]) + SLIVER_SHIFT
            weights *= np.diff(faces.ends, axis=0)[0] * ~faces.is_exterior
            penalty = (diffusion[self._owners] * torch.from_numpy(weights))[:, None]
            kept = ~filled[self._owners, None]
            factors = [factor * kept + penalty for factor in factors]
        return factors

    def _factorise(self, flow: Flow, direct: bool) -> tuple[BlockSystem, float]:
        """A solver, and by how much it misses a constant on the uncut cells."""
        faces = self.faces
        fluxes = self.fluxes
        comm = flow.geometry.comm
        diagonal = self._diagonal(flow)
        factors = self._regularise(diagonal, direct)
        coupled, blocks = self._add_faces(diagonal, *factors)
        # Where streamlines crowd into a wall, a subcell can be too small to touch any other.
        diagonal[:, 0, 0] += diagonal[:, 0, 0] == 0

        numbers = (comm.exscan(len(diagonal)) or 0) + fluxes.order
        rows = faces.owners[coupled]
        columns = faces.across(numbers[faces.owners])[coupled]
        images = diagonal[:, :, 0].index_add(0, self._owners[coupled], blocks.first_columns())
        system = BlockSystem(comm, numbers, diagonal, rows, columns, blocks, direct, self._prefix)
        # The solve below sets the peak of memory.
        del diagonal, blocks
        # With a negative reaction, rounding errors grow no faster than u itself.
        is_inert = self.finite_volumes.reactions <= STRAY * fluxes.speeds[self.subcells.cells]
        is_judged = is_inert & ~torch.from_numpy(self.subcells.is_cut[self.subcells.cells])
        self._unit_load = images
        self._is_judged = is_judged
        errors = system.solve(images) - torch.eye(self.shapes.size)[0]
        return system, largest(comm, errors.abs().amax(1).where(is_judged, 0))

    @cached_property
    def overshoot(self) -> float:
        """The largest mean of |w| on a cell without reaction, for rough data within ±1.

        An eddy of a computed flow may have a spurious source, out of which w is extrapolated.
        """
        geometry = self.faces.geometry
        velocity = self.fluxes.velocity
        if velocity.is_one_way:
            return 1.0

        def waves(points: Points) -> Tensor:
            x, y = torch.from_numpy(geometry.scaled(points.x.numpy()))
            phase = (x + 0.7 * y) / geometry.cell_sizes[points.cells, None]
            return torch.stack([phase.sin(), phase.cos()])

        constant = self.shapes.values(geometry.centres(torch.arange(0)))[0, 0, 0]
        means = waves(geometry.centres())[:, self.subcells.cells]
        loads = self._unit_load * means
        for rule, faces in boundary_rules(self._flow, self.faces, self.fluxes.degree):
            owners = self._owners[faces]
            weights = constant * rule.weights
            slopes = velocity.influx(rule).clamp(min=0) * (waves(rule) - means[:, owners]) * weights
            for load, density in zip(loads, slopes, strict=True):
                load.index_add_(0, owners, self.shapes.moments(density[None], rule))
        sizes = torch.hypot(*(self.respond(load)[self._is_judged, 0] for load in loads))
        return largest(geometry.comm, sizes)

    @cached_property
    def persistence(self) -> Tensor:
        """The time for which a squared error that enters by each face stays in the mesh."""
        return self.finite_volumes.persistence()[self._owners]

    def _load(self, flow: Flow, rule: Points) -> Tensor:
        """The boundary's load, less any on the outflow, where test functions vanish."""
        leaving = flow.form.fixed[rule.cells, rule.labels, None] & (flow.influx(rule) <= 0)
        return flow.boundary_load(rule).where(~leaving, 0)

    def solve(self, flow: Flow) -> Tensor:
        """The solution w for the source and inflow data of a flow."""
        shapes = self.shapes
        region = flow.form.cells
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
        moments = moments * ~self.filled[:, None]
        try:
            return self._system.solve(moments)
        except MemoryError:
            raise
        except RuntimeError:
            # Sweeps that give a constant back may still stall on an eddy with a rougher load.
            if self._fallback is None:
                self._fallback = self._factorise(self._flow, direct=True)[0]
            return self._fallback.solve(moments)

    def traces(self, w: Tensor) -> Tensor:
        """A function at the points of each face, shape (faces, Q)."""
        traces = torch.empty_like(self._own)
        for chosen, points, _ in self.faces.rules(self.fluxes.degree):
            traces[chosen] = self.shapes.evaluate(w[self._owners[chosen]], points)[0]
        return traces

    def jumps(self, traces: Tensor, own: Tensor) -> Tensor:
        """What arrives at the points of each face, less some factors times the own trace."""
        across = torch.from_numpy(self.faces.across(traces.numpy()))
        return across.mul_(self.fluxes.arriving).addcmul_(own, traces, value=-1)

    def defect(
        self, flow: Flow, w: Tensor, traces: Tensor, test: Shapes, within: Tensor
    ) -> tuple[Tensor, Tensor]:
        """ℓ(v) − b(w, v) and b(w, v), for shape functions v on the subcells of the marked cells.

        Each has shape (those subcells, test functions). Their sums are right for any v in V.
        """
        shapes = self.shapes
        faces = self.faces
        # The other subcells share a last row, which is dropped.
        is_used = within[self.subcells.cells]
        rows = (is_used.cumsum(0) - 1).where(is_used, int(is_used.sum()))
        defect, image = torch.zeros(2, int(is_used.sum()) + 1, test.size)
        rules = flow.form.cells.subcell_rules(self.subcells, test.degree, shapes.degree, within)
        for rule, subcells in rules:
            jets = shapes.evaluate(w[subcells], rule, 3)
            velocity = flow.reference_velocity(rule)
            factors = torch.cat([flow.loss(rule)[None], -velocity]) * (jets[0] * rule.weights)
            local = test.moments(factors, rule)
            weak = self._is_weak[rule.cells, None]
            applied = (velocity * jets[1:]).sum(0) + flow.reaction(rule) * jets[0]
            density = (flow.source(rule) - applied * ~weak) * rule.weights
            image.index_add_(0, rows[subcells], local)
            defect.index_add_(0, rows[subcells], test.moments(density[None], rule) - weak * local)
        densities = self.jumps(traces, self._own)
        for chosen, points, _ in faces.rules(self.fluxes.degree, within.numpy()[faces.cells]):
            defect.index_add_(
                0, rows[self._owners[chosen]], test.moments(densities[None, chosen], points)
            )
        for rule, chosen in boundary_rules(flow, faces, self._boundary_degree(flow, test)):
            trace = shapes.evaluate(w[self._owners[chosen]], rule)[0]
            density = self._load(flow, rule) - self._boundary_factor(flow, rule) * trace
            defect.index_add_(
                0, rows[self._owners[chosen]], test.moments(density[None] * rule.weights, rule)
            )
        defect[rows[self.filled]] = 0
        return defect[:-1], image[:-1]

    def destroy(self) -> None:
        """Free the factors."""
        for system in filter(None, (self._system, self._fallback)):
            system.destroy()


def _products(test: Tensor, trial: Tensor, factors: Tensor) -> Tensor:
    """Sum test × trial × factors over the points and the k terms, to shape (P, m, n).

    Their shapes are (m, P, Q), (k, n, P, Q) and (k, P, Q). Points that all groups share make it
    one matrix product.
    """
    if test.shape[1] == trial.shape[2] == 1:
        table = (test[None, :, None, 0] * trial[:, None, :, 0]).permute(0, 3, 1, 2)
        return torch.tensordot(factors.transpose(0, 1), table, dims=2)
    weighted = trial[0] * factors[0]
    for values, factor in zip(trial[1:], factors[1:], strict=True):
        weighted.addcmul_(values, factor)
    return pair(test, weighted) if test.shape[1] > 1 else (weighted @ test[:, 0].T).permute(1, 2, 0)
