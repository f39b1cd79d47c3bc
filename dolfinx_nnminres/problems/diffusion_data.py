"""The diffusion and its boundary conditions, from what the user passes to checked coefficients."""

from collections.abc import Mapping, Sequence
from itertools import combinations

import numpy as np
import torch
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from ..backend.parallel import anywhere
from ..cutting.pieces import Pieces
from ..dg.checks import check_boundary, check_cells, open_facets
from ..dg.coefficients import Coefficients
from ..forms.expressions import Snapshot, Tape, UnreadableError
from ..forms.reading import Term, read_form
from ..forms.region import Region
from . import inputs
from .data import BoundaryPart, Data, Datum
from .inputs import PointSource

# The argument that gives each datum on the boundary.
_ARGUMENTS = {
    "inflow": "inflow",
    "fixed": "bcs",
    "flux": "boundary_flux",
    "transfer": "exchange",
    "ambient": "exchange",
}


class DiffusionData:
    """The arguments of ``AdvectionReactionProblem`` that come with a diffusion. Collective.

    Attributes:
        tensor: κ, as a matrix on the axes of the mesh.
        parts: The parts of each of "fixed", "flux", "transfer" and "ambient".
        terms: Their expressions and those of "inflow", each with its measure.
        masks: The facets of each of the four, shape (cells, facets).
    """

    def __init__(
        self,
        data: Data,
        diffusion: Datum,
        bcs: Datum = None,
        boundary_flux: Mapping[int, Datum] | None = None,
        exchange: Mapping[int, tuple[Datum, Datum]] | None = None,
    ) -> None:
        geometry = self.geometry = data.geometry
        self._data, self._inlets = data, [part for part in data.inflow_parts if part.place]
        self.tensor = data.tensor("diffusion", diffusion)
        bcs = {} if bcs is None or (isinstance(bcs, list | tuple) and not bcs) else bcs
        if not isinstance(bcs, Mapping | fem.DirichletBC | list | tuple):
            raise TypeError("bcs must map tags to values, or be one or more DirichletBC.")
        if isinstance(bcs, list | tuple):
            inputs.check_bcs("bcs", bcs, geometry)
        inputs.check_type("boundary_flux", boundary_flux, Mapping, optional=True)
        inputs.check_type("exchange", exchange, Mapping, optional=True)
        exchange = exchange or {}
        if not all(isinstance(pair, list | tuple) and len(pair) == 2 for pair in exchange.values()):
            raise TypeError("exchange must map each tag to a pair (k, ambient).")
        given = {
            "fixed": bcs,
            "flux": boundary_flux or {},
            "transfer": {tag: pair[0] for tag, pair in exchange.items()},
            "ambient": {tag: pair[1] for tag, pair in exchange.items()},
        }
        self.parts = {name: data.on_boundary(_ARGUMENTS[name], given[name]) for name in given}
        self.terms, self.masks = {"inflow": data.inflow}, {}
        for name, parts in self.parts.items():
            self.terms[name] = [term for part in parts for term in part.terms]
            self.masks[name] = np.any(
                [p.facets for p in parts] or [geometry.exterior.numpy() & False], 0
            )
        self._check_overlaps()
        # An unreadable datum is refused here, and not at the first solve.
        self._read_expressions(Tape(geometry), {})

    def _conditions(self) -> list[tuple[str, BoundaryPart]]:
        """Each condition, with the name of its argument."""
        names = "fixed", "flux", "transfer"
        return [(_ARGUMENTS[name], part) for name in names for part in self.parts[name]]

    def _check_overlaps(self) -> None:
        named = self._conditions() + [("inflow", part) for part in self._inlets]
        for (name, ours), (other, theirs) in combinations(named, 2):
            if anywhere(self.geometry.comm, (ours.facets & theirs.facets).any()):
                raise ValueError(
                    f"A facet has two conditions: {name} on {ours.place}, and {other} on "
                    f"{theirs.place}."
                )

    def _read_expressions(
        self, tape: Tape, replaced: Mapping[str, Sequence[Expr] | None]
    ) -> tuple[dict[str, list[int]], dict[str, list[Term]]]:
        """The nodes of each datum in the cells, and the terms of each on the boundary."""
        data, nodes = self._data, {}
        named = {
            "velocity": data.velocity,
            "diffusion": [self.tensor[index] for index in np.ndindex(self.tensor.ufl_shape)],
            "reaction": [data.reaction],
            "source": [data.source],
        }
        for name, parts in named.items():
            try:
                nodes[name] = [tape.add(ufl.as_ufl(part)) for part in replaced.get(name) or parts]
            except UnreadableError as error:
                raise ValueError(f"{name}: {error}.") from None
        conditions = {
            name: [t for g, ds in terms for t in read_form(g * ds, 0, tape, _ARGUMENTS[name])[1]]
            for name, terms in self.terms.items()
        }
        return nodes, conditions

    def read(
        self,
        tape: Tape,
        conservative: bool,
        point_sources: Sequence[PointSource] = (),
        velocity: Sequence[Expr] | None = None,
        reaction: Expr | None = None,
    ) -> tuple[Coefficients, list[str]]:
        """The present values of all data, and any doubts about them. Raise if they make no sense.

        A velocity or a reaction that is given here takes the place of the user's.
        """
        geometry, values = tape.geometry, Snapshot(tape.geometry)
        replaced = {"velocity": velocity, "reaction": None if reaction is None else [reaction]}
        nodes, conditions = self._read_expressions(tape, replaced)
        caveats = self._data.refresh(tape, values)
        for name, outputs in nodes.items():
            values.read(tape.terminals(outputs), name)
        for name, terms in conditions.items():
            values.read(tape.terminals(term.node for term in terms), _ARGUMENTS[name])

        scalars = [Term((), node) for node in nodes["reaction"] + nodes["source"]]
        cells, unresolved = Region.of_cells(tape, values, [], [], scalars)
        cells.load, cells.optimal = [], True
        components = [nodes["velocity"][axis] for axis in geometry.axes]
        normal = [tape.add(ufl.FacetNormal(geometry.mesh)[int(axis)]) for axis in geometry.axes]
        flux = tape.dot(zip(components, normal, strict=True))
        enters = tape.greater(tape.negative(flux), tape.number(0))
        outputs = [enters, *(term.node for terms in conditions.values() for term in terms)]
        facets, left = tape.resolve(Pieces.of_facets(geometry, geometry.exterior), outputs, values)
        is_fixed, *others = (torch.from_numpy(self.masks[n]) for n in ("fixed", "flux", "transfer"))
        coefficients = Coefficients(
            cells,
            Region(tape, values, [], [], [], facets),
            components,
            nodes["diffusion"],
            nodes["reaction"][0],
            nodes["source"][0],
            conservative,
            conditions,
            outputs,
            is_fixed,
            is_fixed | others[0] | others[1],
            inputs.locate_sources(point_sources, geometry, has_diffusion=True),
            inputs.source_magnitudes(point_sources, geometry),
            max(unresolved, left),
        )
        check_cells(coefficients, np.delete(nodes["velocity"], geometry.axes).tolist())
        check_boundary(coefficients, _ARGUMENTS)
        return coefficients, caveats

    def idle_conditions(self, coefficients: Coefficients) -> list[str]:
        """A warning for each condition that has no effect."""
        acts, enters = (mask.numpy() for mask in open_facets(coefficients))
        reason = "where nothing diffuses across the boundary"
        cases = [(name, part, acts, reason) for name, part in self._conditions()]
        cases += [("inflow", part, enters, "where nothing enters") for part in self._inlets]
        return [
            f"{name} is given on {part.place}, {reason}, so it has no effect."
            for name, part, mask, reason in cases
            if not (part.is_zero and name != "bcs")
            and not anywhere(self.geometry.comm, mask[part.facets].any())
        ]


def refuse_conditions(conditions: Mapping[str, Datum]) -> None:
    """Raise if any of some conditions is given, although there is no diffusion."""
    for name, value in conditions.items():
        if value is not None and not (isinstance(value, Mapping | list | tuple) and not value):
            raise ValueError(
                f"{name} needs a diffusion. Without one, u can be given only where the flow "
                "enters, by inflow."
            )
