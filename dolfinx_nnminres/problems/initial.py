"""The state that a run starts from."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import ufl

from ..forms.expressions import Snapshot, Tape
from ..forms.fields import Check, Field, FieldSymbol
from ..forms.formula import Formula
from ..model.arguments import Datum
from ..model.model import Model
from ..model.nodes import add
from ..model.tolerance import Tolerance
from ..streamlines.transient.fields import Aim, copy_of


class Initial(NamedTuple):
    """Each species at the start.

    Attributes:
        tape: The formulas, with their ``nodes`` and the values ``data``.
        is_own: Whether a problem that is written alike has the same formulas.
        seconds: If those hold copies, the nodes of the same with the copies' errors once more.
        error: The L² error of those copies.
    """

    fields: list[Field]
    tape: Tape
    nodes: list[int]
    data: Snapshot
    caveats: list[str]
    is_own: bool
    seconds: list[int]
    error: float

    def with_data(self, data: Snapshot) -> "Initial":
        """The same formulas with other values."""
        fields: list[Field] = [Formula(self.tape, node, data) for node in self.nodes]
        for field, node in zip(fields, self.seconds, strict=False):
            field.check = partial(Check, self.error, Formula(self.tape, node, data))
        return self._replace(fields=fields, data=data)


def _symbols_in(datum: Any) -> list[FieldSymbol]:
    """The recovered solutions that a datum holds, in the same order on all ranks."""
    is_ufl = isinstance(datum, ufl.core.expr.Expr)
    found = ufl.algorithms.extract_type(datum, ufl.Coefficient) if is_ufl else ()
    return sorted((s for s in found if isinstance(s, FieldSymbol)), key=lambda s: s.count())


class _StandIns(dict[FieldSymbol, FieldSymbol]):
    """For each recovered solution, or vector of them, the symbol of a field made from it."""

    def __init__(self, make: Callable[[FieldSymbol], Field]) -> None:
        super().__init__()
        self._make = make

    def __missing__(self, symbol: FieldSymbol) -> FieldSymbol:
        parts = [self[part] for part in symbol._parts]
        self[symbol] = FieldSymbol(parts[0]._field if parts else self._make(symbol), parts)
        self[symbol]._tracked = symbol._tracked
        return self[symbol]

    def replace(self, datum: Any) -> Any:
        """A datum with those in the place of its own. Collective."""
        symbols = _symbols_in(datum)
        return (
            ufl.replace(datum, {symbol: self[symbol] for symbol in symbols}) if symbols else datum
        )


def read_initial(model: Model, initial: Datum, is_first: bool, name: str = "initial") -> Initial:
    """Put a datum onto a tape. Its values are still to be read. Collective."""
    geometry = model.geometry
    degree = model.scalar_space.ufl_element().embedded_superdegree
    checks: dict[Field, Check] = {}

    def local(symbol: FieldSymbol) -> Field:
        """A solution on this mesh that does not hold those before it."""
        field = symbol._field
        if field.geometry.mesh is geometry.mesh:
            copy = field.detached()
        else:
            # It may enter any species, so no atol applies.
            copy = copy_of(field, geometry, degree, Aim(Tolerance(model.tolerance.rtol)))
        check = copy.check() if copy is not field and copy.check else None
        if check is not None:
            checks[copy] = check
        return copy

    def perturbed(symbol: FieldSymbol) -> Field:
        return checks[symbol._field].other if symbol._field in checks else symbol._field

    copies = _StandIns(local)
    shares = [copies.replace(share) for share in model.splitter.scalar(name, initial)]
    reader = model.reader()
    tape = Tape(geometry)
    expressions = [reader.scalar(name, share) for share in shares]
    nodes = add(tape, name, expressions)
    data = Snapshot(geometry)
    others = _StandIns(perturbed)
    seconds = add(tape, name, map(others.replace, expressions)) if checks else []
    data.read([t for t in tape.terminals(seconds) if isinstance(t, FieldSymbol)], name)
    is_own = is_first and all(symbol._field.geometry.mesh is geometry.mesh for symbol in copies)
    error = math.hypot(*(check.error for check in checks.values()))
    return Initial([], tape, nodes, data, reader.refresh(tape, data), is_own, seconds, error)
