"""The state that a run starts from."""

from typing import Any, NamedTuple

import torch
import ufl
from numpy.typing import NDArray

from ..cells.geometry import Geometry, Points
from ..cells.locate import evaluate_at
from ..forms.expressions import Snapshot, Tape
from ..forms.fields import Field, FieldSymbol
from ..forms.formula import Formula
from ..model.arguments import Datum
from ..model.model import Model
from ..model.nodes import add
from ..solvers.traced.fields import Traced

# The squared errors of a copy that stands for an initial state are smaller by this factor.
_CARE = 30
# Points move this fraction towards their cell's centre, so that rounding leaves them in a mesh.
_INSET = 1e-9


def copy_of(field: Field, geometry: Geometry, degree: int) -> Field:
    """A field on any mesh of the same domain, as polynomials between its jumps. Collective."""

    def source(cells: NDArray, reference: NDArray) -> NDArray:
        inside = torch.from_numpy(reference.copy()).lerp(geometry.corners.mean(0)[:, None], _INSET)
        points = Points(geometry, torch.from_numpy(cells), inside[:, :, None])
        if field.geometry is geometry:
            return field.at(points)[:, 0].numpy()
        try:
            return evaluate_at(
                field.geometry, lambda found: field.at(found)[None], points.x[:, :, 0].T.numpy()
            )[0]
        except ValueError as error:
            raise ValueError(
                f"initial is on a mesh that does not cover this one. {error}"
            ) from None

    return Traced.of(geometry, source, degree, _CARE).detached()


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
            own = (
                parts[0]._field
                if parts
                else field.detached()
                if is_here
                else copy_of(field, geometry, degree)
            )
            copies[symbol] = FieldSymbol(own, parts)
        return copies[symbol]

    shares, reader, tape = model.splitter.scalar("initial", initial), model.reader(), Tape(geometry)
    for i, share in enumerate(shares):
        found = (
            ufl.algorithms.extract_type(share, ufl.Coefficient)
            if isinstance(share, ufl.core.expr.Expr)
            else ()
        )
        if symbols := sorted(
            (s for s in found if isinstance(s, FieldSymbol)), key=lambda s: s.count()
        ):
            shares[i] = ufl.replace(share, {symbol: local(symbol) for symbol in symbols})
    nodes = add(tape, "initial", [reader.scalar("initial", share) for share in shares])
    data = Snapshot(geometry)
    is_own = is_first and all(symbol._field.geometry.mesh is geometry.mesh for symbol in copies)
    return Initial([], tape, nodes, data, reader.refresh(tape, data), is_own)
