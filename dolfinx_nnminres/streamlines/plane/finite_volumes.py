"""Upwind finite volumes, which read a flow as a Markov chain of subcells. All is collective."""

import numpy as np
import torch
from torch import Tensor

from ...backend.blocks import BlockSystem, Traces
from ...backend.parallel import total
from ...backend.rounding import NOISE
from ..flow import Flow
from .fluxes import Fluxes

# An error loses this much in each cell, so that one in an eddy does not last for ever.
_FADING = 1e-3
# A subcell below this fraction of its cell is tiny.
_SLIVER = 1e-6


class FiniteVolumes:
    """Upwind schemes of first order. They look downstream for the sign 1, and upstream for −1.

    Args:
        flow: The flow.
        fluxes: Its fluxes through the faces of the subcells.
        prefix: The prefix of the solver's PETSc options.

    Attributes:
        volumes: Those of the subcells.
        reactions: The integral of |σ| over each.
    """

    def __init__(self, flow: Flow, fluxes: Fluxes, prefix: str) -> None:
        self.fluxes = fluxes
        self._prefix = prefix
        subcells = fluxes.faces.subcells
        sums = torch.zeros(4, len(subcells))
        for rule, found in flow.form.cells.subcell_rules(subcells, 0, 0):
            reaction = flow.reaction(rule)
            parts = reaction**0, reaction.clamp(min=0), reaction.abs(), flow.loss(rule).abs()
            sums.index_add_(1, found, (torch.stack(parts) * rule.weights).sum(2))
        self.volumes, self._damping, self.reactions, self._losses = sums

    def _by_face(self, sign: int) -> Tensor:
        return self.fluxes.outflow if sign > 0 else self.fluxes.inflow

    def _by_subcell(self, by_face: Tensor) -> Tensor:
        owners = torch.from_numpy(self.fluxes.faces.owners)
        return torch.zeros_like(self.volumes).index_add(0, owners, by_face)

    def _solve(self, sign: int, rates: Tensor, loads: Tensor) -> Tensor:
        """The x for which rate × x, less the fluxes times x in the next subcells, is the load."""
        faces = self.fluxes.faces
        order = self.fluxes.order
        links = self._by_face(sign)
        comm = faces.geometry.comm
        numbers = (comm.exscan(len(order)) or 0) + (len(order) - 1 - order if sign > 0 else order)
        coupled = np.flatnonzero((links > 0).numpy() & ~faces.is_exterior)
        rows = faces.owners[coupled]
        columns = faces.across(numbers[faces.owners])[coupled]
        pairs = np.zeros((len(rows), 2), np.int64)
        blocks = Traces(np.ones((1, 1, 1)), pairs, links.numpy()[coupled, None])

        def solve(direct: bool) -> Tensor:
            matrix = rates[:, None, None].clone(), rows, columns, blocks
            system = BlockSystem(comm, numbers, *matrix, direct, self._prefix)
            try:
                return system.solve(loads[:, None])[:, 0]
            finally:
                system.destroy()

        try:
            return solve(direct=False)
        except MemoryError:
            raise
        except RuntimeError:
            return solve(direct=True)

    def has_growth(self) -> bool:
        """Whether a negative σ lets u itself grow by a factor of about e."""
        entering = self._by_subcell(self._by_face(-1))
        growth = ((self.reactions - self._damping) / entering).nan_to_num(0, 0)
        return bool(total(self.fluxes.faces.geometry.comm, growth.sum()) > 1)

    def _error_rates(self) -> Tensor:
        """The rate at which each subcell loses a mean squared error, times its volume."""
        leaving, entering = (self._by_subcell(self._by_face(sign)) for sign in (1, -1))
        return (1 + _FADING) * leaving.maximum(entering) + 2 * self._damping

    def persistence(self) -> Tensor:
        """The time T for which a squared error in each subcell lasts: −β·∇T + 2σT = 1."""
        rates = self._error_rates()
        return self._solve(1, rates.where(rates > 0, 1), self.volumes * (rates > 0)).clamp(min=0)

    def densities(self, sources: Tensor) -> tuple[Tensor, Tensor]:
        """The E with β·∇E + 2σE = s, given ∫s on each subcell: without what flows in, and with."""
        rates = self._error_rates()
        sources = sources * (rates > 0)
        rates = rates.where(rates > 0, 1)
        return sources / rates, self._solve(-1, rates, sources).clamp(min=0)

    def slivers(self) -> Tensor:
        """The tiny subcells that lose far more than they get, as where curves meet in a sink.

        The divergence theorem rules that out, so they come from the errors of their curves. Their u
        would be f over the noise in σ.
        """
        subcells = self.fluxes.faces.subcells
        is_tiny = self.volumes < _SLIVER * subcells.geometry.cell_volumes[subcells.cells]
        supplies = self._by_subcell(self.fluxes.inflow) + self.reactions
        return is_tiny & (supplies < self._losses / 10)

    def isolated(self, sign: int) -> Tensor:
        """The subcells from which most random walks reach neither the boundary nor a reaction."""
        links = self._by_face(sign)
        reactions = self._losses if sign > 0 else self.reactions
        ends = self._by_subcell(links * torch.from_numpy(self.fluxes.faces.is_exterior)) + reactions
        # A walk is given up as often as rounding errors of the fluxes could lead it anywhere.
        rates = (1 + NOISE) * (self._by_subcell(links) + reactions)
        return self._solve(sign, rates.where(rates > 0, 1), ends) < 0.5
