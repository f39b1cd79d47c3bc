"""Functions that are not smooth within cells, and the UFL terminals that stand for solutions."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cache
from typing import Any, NamedTuple, NoReturn

import basix.ufl
import dolfinx
import numpy as np
import ufl
from numpy.typing import NDArray
from torch import Tensor

from ..cells.geometry import Geometry, Points
from ..cutting import Pieces, Rule


class Check(NamedTuple):
    """What a second solution says of the error of a field.

    Attributes:
        error: An estimate of the field's error in L².
        other: The second solution.
        scale: An output of the field is off by about this multiple of its difference from the same
            output of ``other``.
    """

    error: float
    other: "Field"
    scale: float = 1.0


class Field(ABC):
    """A scalar function on the owned cells, as a solver knows it. It never changes.

    Attributes:
        degree: Its polynomial degree between its cuts, or one that stands in for it.
        has_gradient: Whether its gradient is a function, as it is not where it may jump.
        check: Estimates its error, if its method can. It is collective.
    """

    geometry: Geometry
    degree: int
    has_gradient = False
    check: Callable[[], Check | None] | None = None

    def prepare(self) -> None:  # noqa: B027
        """Get ready for ``values`` and ``split``. Collective."""

    @abstractmethod
    def values(self, points: Points) -> Tensor:
        """Values, shape (P, Q)."""

    def gradient(self, points: Points) -> Tensor:
        """Physical derivatives, shape (tdim, P, Q)."""
        raise NotImplementedError

    def at(self, points: Points) -> Tensor:
        """The most accurate values at single points, shape (P, 1). Collective."""
        self.prepare()
        return self.values(points)

    def resolve(self, pieces: Pieces) -> Pieces:
        """Cut pieces where data that it is made of switch or have layers. Collective."""
        return pieces

    def split(self, pieces: Pieces) -> Pieces:
        """Cut pieces along its own jumps and kinks. Curved ones are followed by chords."""
        return pieces

    def keep_sides(self, points: Points) -> None:  # noqa: B027
        """Let each group of some points stay on its centre's side of any jump."""

    def rules(self, region: Any, degree: int) -> Iterator[Rule]:
        """Rules on a ``Region`` for integrands of some degree between this function's cuts."""
        return self.split(region.simplices()).rules(region.exact_degree(degree, 0))

    def on_boundary(self) -> "Field":
        """What integrals over the boundary see: the traces of a conservative flux. Collective."""
        return self

    def with_arrays(self, arrays: Mapping[Any, Sequence[Tensor]]) -> "Field":
        """The same with other values of any Constants and Functions that it is written in."""
        return self

    def detached(self) -> "Field":
        """What integrals see of it, with no hold on the solves that led to it. Collective."""
        return self

    def within(self, cells: Tensor) -> "Field":
        """The same on the marked cells. Elsewhere it need only be finite. Collective."""
        return self

    @property
    def jump_points(self) -> NDArray[np.float64]:
        """A point on each streamline along which it jumps, on all ranks, shape (n, tdim)."""
        return np.zeros((0, self.geometry.tdim))


class Adjusted(Field):
    """Another field with other values, but with the same gradient and the same cuts."""

    def __init__(self, field: Field) -> None:
        self.field = field
        self.geometry = field.geometry
        self.degree = field.degree
        self.has_gradient = field.has_gradient
        for name in ("prepare", "gradient", "resolve", "split", "keep_sides", "rules"):
            setattr(self, name, getattr(field, name))

    @abstractmethod
    def adjust(self, values: Tensor, points: Points) -> Tensor:
        """Its values at some points, from the other's."""

    def values(self, points: Points) -> Tensor:
        """Values, shape (P, Q)."""
        return self.adjust(self.field.values(points), points)

    def at(self, points: Points) -> Tensor:
        """Values at single points, shape (P, 1). Collective."""
        return self.adjust(self.field.at(points), points)


@cache
def _element(cell_type: basix.CellType, shape: tuple[int, ...]) -> Any:
    # UFL looks at the degree only to drop the gradients of constants.
    return basix.ufl.element("DG", cell_type, 1, shape=shape or None)


class _Symbol(ufl.Coefficient):
    """A terminal of UFL that has no dofs."""

    def __new__(cls, *_: Any, **__: Any) -> Any:
        """Pass over UFL's own method, which takes the first argument for a space."""
        return object.__new__(cls)

    def __init__(self, mesh: dolfinx.mesh.Mesh, shape: tuple[int, ...]) -> None:
        super().__init__(ufl.FunctionSpace(mesh.ufl_domain(), _element(mesh.basix_cell(), shape)))


class Unknown(_Symbol):
    """The unknown of each species. Its values are given when data are evaluated."""

    def __init__(self, mesh: dolfinx.mesh.Mesh, species: int) -> None:
        super().__init__(mesh, (species,))

    def __str__(self) -> str:
        """Its name in messages."""
        return "u"


class FieldSymbol(_Symbol):
    """A field as a terminal of UFL, or a vector of such terminals."""

    # What ties it to torch's graph, if anything. Its `field` gives it for the values of a tensor.
    _tracked: Any = None

    def __init__(self, field: Field, parts: Sequence["FieldSymbol"] = ()) -> None:
        super().__init__(field.geometry.mesh, (len(parts),) if parts else ())
        self._parts = list(parts)
        self._field = field

    @property
    def _cpp_object(self) -> NoReturn:
        """DOLFINx asks for this when it compiles a form."""
        raise TypeError(
            "DOLFINx cannot integrate a recovered solution, which jumps inside cells. Pass the "
            "form to problem.assemble, or take recovered.project(space)."
        )


def fields_of(terminals: Iterable[Any]) -> list[Field]:
    """The fields among some terminals."""
    return [terminal._field for terminal in terminals if isinstance(terminal, FieldSymbol)]
