"""The state that a run starts from."""

from typing import Any, NamedTuple

import ufl

from ..forms.expressions import Snapshot, Tape
from ..forms.fields import Field, FieldSymbol
from ..forms.formula import Formula
from ..model.arguments import Datum
from ..model.model import Model
from ..model.nodes import add
from ..solvers.traced.fields import copy_of


class Initial(NamedTuple):
    """Each species at the start.

    Attributes:
        tape: The formulas, with their ``nodes`` and the values ``data``.
        is_own: Whether a problem that is written alike has the same formulas.
    """

    fields: list[Field]
    tape: Tape
    nodes: list[int]
    data: Snapshot
    caveats: list[str]
    is_own: bool

    def with_data(self, data: Snapshot) -> "Initial":
        """The same formulas with other values."""
        return self._replace(
            fields=[Formula(self.tape, node, data) for node in self.nodes], data=data
        )


def read_initial(model: Model, initial: Datum, is_first: bool) -> Initial:
    """Put a datum onto a tape. Its values are still to be read. Collective."""
    geometry, degree = model.geometry, model.scalar_space.ufl_element().embedded_superdegree
    copies: dict[Any, FieldSymbol] = {}

    def local(symbol: FieldSymbol) -> FieldSymbol:
        """A solution on this mesh that does not hold those before it."""
        if symbol not in copies:
            parts, field = list(map(local, symbol._parts)), symbol._field
            is_here = field.geometry.mesh is geometry.mesh
            if parts:
                own = parts[0]._field
            else:
                own = field.detached() if is_here else copy_of(field, geometry, degree)
            copies[symbol] = FieldSymbol(own, parts)
        return copies[symbol]

    shares, reader, tape = model.splitter.scalar("initial", initial), model.reader(), Tape(geometry)
    for i, share in enumerate(shares):
        is_ufl = isinstance(share, ufl.core.expr.Expr)
        found = ufl.algorithms.extract_type(share, ufl.Coefficient) if is_ufl else ()
        if symbols := sorted(
            (s for s in found if isinstance(s, FieldSymbol)), key=lambda s: s.count()
        ):
            shares[i] = ufl.replace(share, {symbol: local(symbol) for symbol in symbols})
    nodes = add(tape, "initial", [reader.scalar("initial", share) for share in shares])
    data = Snapshot(geometry)
    is_own = is_first and all(symbol._field.geometry.mesh is geometry.mesh for symbol in copies)
    return Initial([], tape, nodes, data, reader.refresh(tape, data), is_own)
