"""The model's data as nodes of a tape, which is how the methods evaluate them."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
import ufl
from ufl.core.expr import Expr

from ..forms import leaves
from ..forms.expressions import Snapshot, Tape, UnreadableError
from ..forms.reading import Term, read_form
from . import nonlinear
from .model import ARGUMENTS, Model, Species


@dataclass(frozen=True, eq=False)
class SpeciesNodes:
    """One species, as ∂m/∂t + β·∇u − div(κ∇u) + γu = f + q(u).

    Attributes:
        index: Its place in the unknown.
        given: The nodes of each datum as the user wrote it, by the name of its argument.
        velocity: The components of β along the mesh's axes.
        diffusion: The entries of κ, by rows.
        reaction: The part γ of the reaction that is free of the unknown.
        source: The same part f of the source.
        production: The rest q of both.
        amount: m, which is u in a steady problem. A storage s has the amount s u, and ∂s/∂t is then
            taken off γ.
        conditions: The terms of each datum on the boundary.
        held: The value that ``bcs`` fix inside the mesh.
    """

    index: int
    given: dict[str, list[int]]
    velocity: list[int]
    diffusion: list[int]
    reaction: int
    source: int
    production: int
    amount: int
    conditions: dict[str, list[Term]]
    held: int

    @property
    def in_cells(self) -> list[int]:
        """The nodes of all terms in the cells."""
        scalars = self.reaction, self.source, self.production, self.amount
        return [*self.velocity, *self.diffusion, *scalars]

    @property
    def on_boundary(self) -> list[int]:
        """The nodes of all conditions."""
        return [term.node for terms in self.conditions.values() for term in terms]

    @property
    def in_operator(self) -> list[int]:
        """The nodes of the transport with its load: all terms but the amount and the production."""
        loads = self.source, self.held, *self.given["point_sources"], *self.on_boundary
        return [*self.in_matrix, *loads]

    @property
    def in_matrix(self) -> list[int]:
        """The nodes that the linear operator depends on."""
        transfer = [term.node for term in self.conditions["transfer"]]
        return [*self.velocity, *self.diffusion, self.reaction, *transfer]


def add(tape: Tape, name: str, expressions: Iterable[Expr | None]) -> list[int]:
    """The nodes of a datum. An unreadable one is refused by its name."""
    try:
        return [tape.add(ufl.as_ufl(part)) for part in expressions if part is not None]
    except UnreadableError as error:
        raise ValueError(f"{name}: {error}.") from None


class ModelNodes:
    """A model on a tape. All methods are collective."""

    def __init__(self, model: Model, tape: Tape) -> None:
        self.model = model
        self.tape = tape
        written = [self._species(*pair) for pair in enumerate(model.species)]
        rates = nonlinear.continued(tape, [own.production for own in written])
        self.species = [
            replace(own, production=rate) for own, rate in zip(written, rates, strict=True)
        ]

    def _species(self, index: int, species: Species) -> SpeciesNodes:
        tape = self.tape
        kappa = species.diffusion
        geometry = self.tape.geometry
        expressions = {
            "velocity": species.velocity,
            "diffusion": [] if kappa is None else [kappa[i] for i in np.ndindex(kappa.ufl_shape)],
            "storage": [species.storage],
            "amount": [species.amount],
            "reaction": [species.reaction],
            "source": [species.source],
            "point_sources": species.magnitudes,
            "bcs": [species.inside and species.inside.function],
        }
        given = {name: add(tape, name, parts) for name, parts in expressions.items()}
        zero = tape.number(0)
        u = tape.unknown(index)
        conditions = {}
        held = given["bcs"][0] if species.inside else zero
        for key, name in ARGUMENTS.items():
            terms = [t for g, ds in species.terms(key) for t in read_form(g * ds, 0, tape, name)[1]]
            given[name] = given.get(name, []) + [term.node for term in terms]
            conditions[key] = [replace(t, node=nonlinear.clipped(tape, t.node)) for t in terms]
        # As an exchange about the iterate, a flux that falls with u enters the matrix.
        for term in [t for t in conditions["flux"] if index in tape.species[t.node]]:
            slope = tape.negative(tape.derivative_by(term.node, u))
            slope = tape.where(tape.greater(slope, zero), slope, zero)
            conditions["transfer"].append(replace(term, node=slope))
            conditions["flux"].append(replace(term, node=tape.product(slope, u)))

        reaction, uptake = nonlinear.split(tape, given["reaction"][0])
        source, gain = nonlinear.split(tape, given["source"][0])
        amount = nonlinear.extended(tape, given["amount"][0]) if given["amount"] else u
        for storage in given["storage"]:
            amount = tape.product(storage, u)
            rate = self.time_derivative(storage)
            reaction = tape.difference(reaction, rate)
        diffusion = [nonlinear.not_negative(tape, node) for node in given["diffusion"]]
        velocity = [given["velocity"][axis] for axis in geometry.axes]
        production = tape.difference(gain, tape.product(uptake, u))
        data = velocity, diffusion or [zero] * geometry.tdim**2, reaction, source, production
        nodes = SpeciesNodes(index, given, *data, amount, conditions, held)
        return self._with_held_cells(nodes, species.inside.cells) if species.inside else nodes

    def _with_held_cells(self, nodes: SpeciesNodes, cells: np.ndarray) -> SpeciesNodes:
        """Let the equation in some cells be u = the held value."""
        tape = self.tape
        is_held = tape.node(leaves.Size(torch.from_numpy(cells)), degree=0)

        def outside(node: int, inside: int = tape.number(0)) -> int:
            return tape.where(is_held, inside, node)

        return replace(
            nodes,
            velocity=list(map(outside, nodes.velocity)),
            diffusion=list(map(outside, nodes.diffusion)),
            reaction=outside(nodes.reaction, tape.number(1)),
            source=outside(nodes.source, nodes.held),
            production=outside(nodes.production),
        )

    def time_derivative(self, node: int) -> int:
        """The node of a derivative in time, between the switches."""
        tape = self.tape
        clock = self.model.clock
        return tape.number(0) if clock is None else tape.derivative_by(node, tape.add(clock))

    @cached_property
    def named(self) -> dict[str, list[int]]:
        """The nodes of each argument, for all species."""
        return {
            name: [n for own in self.species for n in own.given[name]]
            for name in self.species[0].given
        }

    @cached_property
    def all(self) -> list[int]:
        """The nodes of all data."""
        return [node for nodes in self.named.values() for node in nodes]

    @cached_property
    def is_linear_scalar(self) -> bool:
        """Whether it is one scalar species, with no inner values and no unknown in its data."""
        is_free = not any(self.tape.species[node] for node in self.all)
        return is_free and not self.model.shape and not self.model.species[0].inside

    def read(self, begin: float = 0.0, end: float = 0.0) -> tuple[Snapshot, list[str]]:
        """The present values of all data, for one advance if there is a clock, and any caveats."""
        model = self.model
        tape = self.tape
        data = Snapshot(self.tape.geometry)
        model.check_callables(begin, end)
        with model.at(begin):
            caveats = model.refresh(tape, data)
            for name, nodes in self.named.items():
                data.read(tape.terminals(nodes), name)
        return data, caveats
