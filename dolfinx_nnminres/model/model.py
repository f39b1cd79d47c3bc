"""The one description of the equation, which every method reads."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import combinations
from numbers import Real
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, mesh
from numpy.typing import NDArray
from ufl.core.expr import Expr

from ..backend import compat
from ..backend.parallel import anywhere, gather, require
from ..cells.geometry import Geometry
from ..forms.expressions import Snapshot, Tape
from ..forms.fields import Unknown
from . import inputs
from .arguments import BoundaryPart, Datum, Reader
from .callables import reads_of
from .inner_values import InnerValues
from .point_sources import PointSource
from .species import Splitter
from .tolerance import Tolerance

#: The argument that gives each datum on the boundary.
ARGUMENTS = {
    "inflow": "inflow",
    "fixed": "bcs",
    "flux": "boundary_flux",
    "transfer": "exchange",
    "ambient": "exchange",
    "total_flux": "total_flux",
}
#: Those that each stand for a condition which needs a diffusion.
CONDITIONS = "fixed", "flux", "transfer", "total_flux"


_NEEDS_DIFFUSION = (
    "{} needs a diffusion. Without one, u can be given only where the flow enters, by inflow."
)


@dataclass(frozen=True)
class Species:
    """The data of one species, as UFL expressions that may hold the unknown.

    Attributes:
        velocity: The gdim components of β.
        diffusion: κ, as a matrix on the axes of the mesh, or None.
        reaction: γ.
        source: f.
        storage: s, in a problem in time that is given no amount.
        amount: m(u), if it is given.
        boundary: The parts of each datum in ``ARGUMENTS``.
        magnitudes: Those of the point sources.
    """

    velocity: list[Expr]
    diffusion: Expr | None
    reaction: Expr
    source: Expr
    storage: Expr | None
    amount: Expr | None
    boundary: dict[str, list[BoundaryPart]]
    magnitudes: list[Expr]

    @property
    def inside(self) -> InnerValues | None:
        """The values that ``bcs`` fix inside the mesh, if any."""
        return next((part.inside for part in self.boundary["fixed"]), None)

    @property
    def inlets(self) -> list[BoundaryPart]:
        """The parts of the boundary that the user has named for g."""
        return [part for part in self.boundary["inflow"] if part.place]

    @property
    def conditions(self) -> list[tuple[str, BoundaryPart]]:
        """Each condition other than the inflow's, with the name of its argument."""
        return [(ARGUMENTS[key], part) for key in CONDITIONS for part in self.boundary[key]]

    def terms(self, key: str) -> list[tuple[Expr, ufl.Measure]]:
        """The expressions of a datum on the boundary, each with the measure on which it holds."""
        return [term for part in self.boundary[key] for term in part.terms]


def _boundary_data(given: Mapping[str, Any]) -> dict[str, Datum]:
    """The data of ``ARGUMENTS``, from the arguments."""
    bcs = given["bcs"]
    bcs = {} if bcs is None or (isinstance(bcs, list | tuple) and not bcs) else bcs
    if not isinstance(bcs, Mapping | fem.DirichletBC | list | tuple):
        raise TypeError("bcs must map tags to values, or be one or more DirichletBC.")
    for bc in bcs if isinstance(bcs, list | tuple) else ():
        inputs.check_type("Each entry of bcs", bc, fem.DirichletBC)
    for name in ("boundary_flux", "exchange", "total_flux"):
        inputs.check_type(name, given[name] or None, Mapping, optional=True)
    exchange = given["exchange"] or {}
    if not all(isinstance(pair, list | tuple) and len(pair) == 2 for pair in exchange.values()):
        raise TypeError("exchange must map each tag to a pair (k, ambient).")
    return {
        "inflow": 0.0 if given["inflow"] is None else given["inflow"],
        "fixed": bcs,
        "flux": given["boundary_flux"] or {},
        "transfer": {tag: pair[0] for tag, pair in exchange.items()},
        "ambient": {tag: pair[1] for tag, pair in exchange.items()},
        "total_flux": given["total_flux"] or {},
    }


def _identity(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return tuple(map(_identity, value))
    return str(float(value)) if isinstance(value, Real) else id(value)


class Model:
    """∂m(u)/∂t + β·∇u − div(κ∇u) + γu = f for each species, and its conditions.

    It takes the arguments of the problems. All methods are collective.

    Attributes:
        shape: That of the unknown: () for a scalar space, and else (species,).
        scalar_space: The trial space of one species.
        species: The data of each.
        clock: The Constant that stands for time, if any.
        tolerance: The accuracy that is wanted.
        has_inflow: Whether the user has said anything of g.
        tags: The values of ``facet_tags`` on all ranks.
        tag_indices: The place in those of each facet's tag, or −1, shape (cells, facets).
    """

    def __init__(
        self,
        U: fem.FunctionSpace,
        *,
        facet_tags: mesh.MeshTags | None,
        point_sources: Sequence[PointSource] | None,
        conservative: bool,
        time: fem.Constant | None = None,
        rtol: Any = None,
        atol: Any = None,
        **given: Datum,
    ) -> None:
        self.space = U
        self.scalar_space = inputs.scalar_space("U", U)
        inputs.check_clock(time)
        self.geometry = Geometry.of(U.mesh)
        self.clock = time
        self.conservative = bool(conservative)
        self.shape = tuple(U.ufl_element().reference_value_shape)
        self.point_sources = list(point_sources or ())
        for source in self.point_sources:
            inputs.check_type("Each entry of point_sources", source, PointSource)
        self.splitter = Splitter(U, self.geometry)
        self.tolerance = Tolerance.of(U.mesh.comm, rtol, atol, self.splitter.count)
        unknown = Unknown(U.mesh, self.splitter.count)
        self.unknown = unknown if self.shape else unknown[0]
        self._facet_tags = facet_tags
        self._reader = self.reader()
        self.has_inflow = given["inflow"] is not None
        for name in ("bcs", "boundary_flux", "exchange", "total_flux"):
            if given["diffusion"] is None and isinstance(given[name], Mapping) and given[name]:
                raise ValueError(_NEEDS_DIFFUSION.format(name))
        self._held_numbers: list[tuple[fem.Constant, Any]] = []
        self.species = self._read_species(given)
        self.has_diffusion = any(species.diffusion is not None for species in self.species)
        for species in self.species:
            self._check_conditions(species)
        self.tags, self.tag_indices = self._read_tags()

    def reader(self) -> Reader:
        """A reader for data that are refreshed on their own."""
        return Reader(self.space, self._facet_tags, self.unknown)

    def _read_species(self, given: Mapping[str, Datum]) -> list[Species]:
        read = self._reader
        split = self.splitter

        def each(shares: list[Datum], convert: Any) -> list[Any]:
            """Species that are given the same object or numbers get the same expression."""
            distinct = {_identity(share): share for share in shares}
            found = {key: convert(share) for key, share in distinct.items()}
            return [found[_identity(share)] for share in shares]

        def scalars(name: str, is_optional: bool = False) -> list[Any]:
            shares = split.scalar(name, given.get(name))
            return each(
                shares, lambda s: None if is_optional and s is None else read.scalar(name, s)
            )

        if given.get("storage") is not None and given.get("amount") is not None:
            raise ValueError(
                "Give storage or amount, not both: amount = s * u stands for a storage s."
            )
        velocity = each(split.velocity(given["velocity"]), read.velocity)
        reaction = scalars("reaction")
        source = scalars("source")
        boundary = {}
        for key, value in _boundary_data(given).items():
            name = ARGUMENTS[key]
            boundary[key] = each(split.on_boundary(name, value), partial(read.on_boundary, name))
        diffusion = each(
            split.tensor("diffusion", given["diffusion"]),
            lambda share: None if share is None else read.tensor("diffusion", share),
        )
        storage, amount = (scalars(name, given.get(name) is None) for name in ("storage", "amount"))
        magnitudes = [
            split.scalar("point_sources: magnitude", s.magnitude) for s in self.point_sources
        ]
        return [
            Species(
                velocity[i],
                diffusion[i],
                reaction[i],
                source[i],
                storage[i],
                amount[i],
                {key: parts[i] for key, parts in boundary.items()},
                [self._magnitude(magnitude[i]) for magnitude in magnitudes],
            )
            for i in range(len(velocity))
        ]

    def _magnitude(self, value: Any) -> Expr:
        if isinstance(value, Real):
            message = "point_sources: a magnitude is NaN or infinite."
            require(self.geometry.comm, np.isfinite(float(value)), message)
            return ufl.as_ufl(float(value))
        expression = self._reader.scalar("point_sources", value)
        if any(
            ufl.algorithms.extract_type(expression, kind)
            for kind in (ufl.Coefficient, ufl.classes.GeometricQuantity)
        ):
            raise ValueError(
                "point_sources: a magnitude may hold Constants, but no Function or position."
            )
        if isinstance(value, np.ndarray):
            self._held_numbers.append((expression, value))
        return expression

    def _check_conditions(self, species: Species) -> None:
        for name, part in () if self.has_diffusion else species.conditions:
            if part.inside is None or anywhere(self.geometry.comm, part.facets.any()):
                raise ValueError(_NEEDS_DIFFUSION.format(name))
        named = species.conditions + [("inflow", part) for part in species.inlets]
        for (name, ours), (other, theirs) in combinations(named, 2):
            if anywhere(self.geometry.comm, (ours.facets & theirs.facets).any()):
                raise ValueError(
                    f"A facet has two conditions: {name} on {ours.place}, and {other} on "
                    f"{theirs.place}."
                )

    def _read_tags(self) -> tuple[list[int], NDArray[np.int64]]:
        geometry = self.geometry
        tags = self._facet_tags
        index_map = geometry.mesh.topology.index_map(geometry.tdim - 1)
        indices = np.full(index_map.size_local + index_map.num_ghosts, -1)
        values = np.zeros(0, int)
        if getattr(tags, "dim", None) == geometry.tdim - 1 and compat.are_tags_of(
            tags, geometry.mesh
        ):
            assert tags is not None
            values = np.unique(gather(geometry.comm, np.unique(tags.values)))
            indices[tags.indices] = values.searchsorted(tags.values)
        return values.tolist(), indices[geometry.cell_facets]

    def refresh(self, tape: Tape, data: Snapshot) -> list[str]:
        """Evaluate all callables and Dirichlet conditions anew. Return any caveats."""
        for constant, array in self._held_numbers:
            constant.value = np.ma.filled(array.astype(float), np.nan)
        return self._reader.refresh(tape, data)

    @contextmanager
    def at(self, time: float) -> Iterator[None]:
        """Set the user's Constant to a time, for a while."""
        if self.clock is None:
            yield
            return
        before = self.clock.value.copy()
        self.clock.value = time
        try:
            yield
        finally:
            self.clock.value = before

    def is_read_outside_ufl(self, terminal: Any) -> bool:
        """Whether a terminal is the value of a DirichletBC, or a Constant that a callable takes."""
        if any(compat.is_value_of(terminal, bc) for bc in self._reader.dirichlet_bcs):
            return True
        if not (self._reader.callables and isinstance(terminal, fem.Constant)):
            return False
        with reads_of(terminal) as reads:
            for function in self._reader.callables:
                function.repeat()
        return anywhere(self.geometry.comm, reads)

    def check_callables(self, begin: float, end: float) -> None:
        """Raise if a callable or a DirichletBC reads the time, which it cannot be followed in."""
        reader = self._reader
        if self.clock is None or begin == end or not (reader.callables or reader.dirichlet_bcs):
            return
        with self.at(begin):
            is_read = self.is_read_outside_ufl(self.clock)
            first = [function.repeat() for function in reader.callables]
        # Compiled code reads the Constant unseen, so the values at another time are compared too.
        with self.at(begin + (end - begin) / np.e):
            second = [function.repeat() for function in reader.callables]
        is_read |= anywhere(self.geometry.comm, not all(map(np.array_equal, first, second)))
        if is_read:
            raise ValueError(
                "A callable or a DirichletBC reads the time Constant, but is called only once in "
                "each advance. Write that datum as a UFL expression of time."
            )
