"""Species that share their paths. Along each, they obey an ODE, so their jumps stay exact."""

from dataclasses import dataclass, replace
from itertools import chain

import numpy as np
import torch
from torch import Tensor

from ...backend.parallel import require
from ...forms.expressions import Snapshot, Tape
from ...forms.graph import Leaf, UnknownEntry, run
from ...forms.leaves import ConstantEntry
from ...forms.reading import Term
from ...model.nodes import ModelNodes
from ...transport.paths.layout import Array
from .equation import PathEquation

# The L-stable Rosenbrock method Rodas3 (Sandu et al., Atmos. Environ. 31, 1997). Each stage has
# weights of the earlier ones in its argument, and in its right-hand side. The last is the error.
_GAMMA, _STAGES = 0.5, (((), ()), ((0,), (4,)), ((2, 0), (1, -1)), ((2, 0, 1), (1, -1, -8 / 3)))
# The error allowed in a step, as a fraction of a species' value and of the largest on that path.
_RELATIVE, _ABSOLUTE = 1e-5, 1e-10
# A solution that takes more steps than these blows up, or oscillates beyond what a mesh shows.
_STEPS = 20_000


@dataclass(frozen=True)
class Kinetics:
    """du/dτ = rates(u), where τ is the integral of 1/s along a path.

    Attributes:
        inflows: The terms of each species' g.
        data: The values of the Constants in the rates.
    """

    tape: Tape
    rates: list[int]
    inflows: list[list[Term]]
    data: Snapshot

    @classmethod
    def of(cls, nodes: ModelNodes) -> "tuple[PathEquation, Kinetics] | None":
        """The paths and the reactions, if all species move alike and react alike everywhere."""
        tape, model, given = nodes.tape, nodes.model, [own.given for own in nodes.species]
        losses = [tape.product(own["reaction"][0], tape.unknown(i)) for i, own in enumerate(given)]
        rates = list(map(tape.difference, nodes.named["source"], losses))
        leaves = [leaf for leaf, _ in tape.program(rates).values() if isinstance(leaf, Leaf)]
        is_uniform = all(isinstance(leaf, ConstantEntry | UnknownEntry) for leaf in leaves)
        is_alike = all(
            own[name] == given[0][name] for own in given for name in ("velocity", "storage")
        )
        is_timed = tape.dependents(rates + given[0]["storage"], [model.clock])
        others = (
            model.point_sources or nodes.named["amount"] or any(own.inside for own in model.species)
        )
        if not (is_uniform and is_alike) or is_timed or others:
            return None
        velocity, (storage,) = (given[0][name] for name in ("velocity", "storage"))
        zero = tape.number(0)
        inflows = [own.conditions["inflow"] for own in nodes.species]
        # A source of 1 makes each path gather its τ.
        in_cells, inflow = (velocity, zero, zero, tape.number(1), storage), list(chain(*inflows))
        paths = PathEquation(
            tape, model.clock, model.conservative, *in_cells, inflow, dict(nodes.named)
        )
        return paths, cls(tape, rates, inflows, Snapshot(tape.geometry))

    def inert(self, paths: PathEquation, species: int) -> PathEquation:
        """The equation of one species, if nothing reacted."""
        return replace(paths, source=self.tape.number(0), inflow=self.inflows[species])

    def _values(self, nodes: list[int], u: Tensor) -> Tensor:
        """Some nodes at values of shape (n, species). A root counts as zero below zero."""
        tape = self.tape

        def at(u: Tensor) -> Tensor:
            known = {tape.unknown(i): own for i, own in enumerate(u.T)}
            values = run(
                tape.program(nodes), tape.geometry.centres(torch.arange(0)), self.data, known=known
            )
            return torch.stack([values[node].expand(len(u)) for node in nodes], dim=1)

        values = at(u)
        is_finite = values.isfinite()
        return values if is_finite.all() else values.where(is_finite, at(u.clamp(min=0)))

    def _step(self, u: Tensor, step: Tensor) -> tuple[Tensor, Tensor]:
        count, tape = len(self.rates), self.tape
        slopes = [
            tape.derivative_by(rate, tape.unknown(j)) for rate in self.rates for j in range(count)
        ]
        jacobian = self._values(slopes, u).nan_to_num(0, 0, 0).unflatten(1, (count, count))
        inverse = torch.linalg.inv_ex(torch.eye(count) / (_GAMMA * step[:, :, None]) - jacobian)[0]
        stages: list[Tensor] = []
        for weights, factors in _STAGES:
            argument = sum((a * stage for a, stage in zip(weights, stages, strict=True) if a), u)
            if any(weights) or not stages:
                rates = self._values(self.rates, argument)
            load = sum((c / step * stage for c, stage in zip(factors, stages, strict=True)), rates)
            stages.append((inverse * load[:, None]).sum(2))
        # The method would step over the pole of a solution that blows up, and see no error.
        is_rash = (step * jacobian.diagonal(dim1=1, dim2=2) > 1).any(1, keepdim=True) & (
            stages[0] != 0
        )
        return argument + stages[-1], stages[-1].where(~is_rash, torch.inf)

    def react(self, values: Array, ages: Array) -> Array:
        """What values of shape (species, n) become in some times τ. Collective."""
        # Most paths start from one of a few mixtures, and their ages differ by rounding.
        rows = np.vstack([values, ages.astype(np.float32)]).T.copy()
        _, first, places = np.unique(rows.view(f"V{8 * rows.shape[1]}")[:, 0], True, True)
        u, left = torch.from_numpy(rows[first, :-1]), torch.from_numpy(ages[first, None].copy())
        steps, active = left / 16, (left[:, 0] > 0).nonzero()[:, 0]
        for _ in range(_STEPS):
            if not len(active):
                break
            old, step = u[active], steps[active].minimum(left[active])
            new, error = self._step(old, step)
            sizes = old.abs().maximum(new.abs())
            excess = (
                error.abs() / (_RELATIVE * sizes + _ABSOLUTE * sizes.amax(1, True) + 1e-300)
            ).amax(1, True)
            excess = excess.nan_to_num(1e9, 1e9)
            u[active] = new.where(excess <= 1, old)
            left[active] = left[active] - step * (excess <= 1)
            steps[active] = step * (0.85 * excess ** (-1 / 3)).clamp(0.1, 5)
            passed = torch.from_numpy(ages[first])[active] - left[active, 0]
            active = active[(left[active, 0] > 0) & (steps[active, 0] > 1e-14 * passed + 1e-200)]
        spent = (torch.from_numpy(ages[first]) - left[:, 0])[left[:, 0] > 0].numpy()
        when = min(self.tape.geometry.comm.allgather(spent.min(initial=np.inf)))
        message = (
            "The solution blows up, or its rates are NaN, once the fluid has reacted for a time "
            f"of {when:.6g} times the storage."
        )
        require(self.tape.geometry.comm, when == np.inf, message)
        return u.numpy()[places].T
