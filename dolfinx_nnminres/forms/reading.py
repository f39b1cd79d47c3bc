"""Read UFL forms as coefficients of the jets of their arguments."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
import ufl
from torch import Tensor
from ufl import classes

from ..backend import compat
from ..cells.geometry import Geometry, Points
from .expressions import Tape, describe
from .graph import UnreadableError


@dataclass(frozen=True)
class Term:
    """A coefficient times one jet entry of each argument, over part of the mesh.

    Attributes:
        entries: The jet entry of the test function, then that of the trial function.
        node: The coefficient on the tape.
        factor: A multiplier per (cell, label), such as a subdomain's indicator.
    """

    entries: tuple[int, ...]
    node: int
    factor: Tensor | None = None

    def weigh(self, values: Tensor, points: Points) -> Tensor:
        """Values of the coefficient, times the multiplier."""
        if self.factor is None:
            return values
        labels = points.labels if self.factor.shape[1] > 1 else 0
        factor = self.factor[points.cells, labels][:, None]
        # Data need not be defined outside their subdomain.
        return torch.where(factor != 0, factor * values, 0)

    def without(self, cells: Tensor) -> "Term":
        """The same term, but zero on the marked cells."""
        kept = (~cells).double()[:, None]
        return Term(self.entries, self.node, kept if self.factor is None else kept * self.factor)


class FormTerms(NamedTuple):
    """The terms of a form over the cells and over the exterior facets."""

    cell: list[Term]
    exterior_facet: list[Term]

    def nodes(self) -> list[int]:
        """The coefficients of all terms."""
        return [term.node for term in self.cell + self.exterior_facet]


def _indicator(integral: ufl.Integral, geometry: Geometry) -> Tensor | None:
    """The indicator of an integral's subdomain, with shape (cells, 1) or (cells, facets)."""
    if integral.ufl_domain() != geometry.mesh.ufl_domain():
        raise UnreadableError("its measure belongs to another mesh than the trial space")
    ids = integral.subdomain_id()
    tags = integral.subdomain_data()
    if ids in ("everywhere", "otherwise"):
        return None
    on_cells = integral.integral_type() == "cell"
    if getattr(tags, "dim", None) != geometry.tdim - (not on_cells):
        kind = "cells" if on_cells else "facets"
        raise UnreadableError(f"subdomain {ids} needs MeshTags of {kind} as its subdomain_data")
    if not compat.are_tags_of(tags, geometry.mesh):
        raise UnreadableError("its subdomain_data belong to another mesh than the trial space")
    entities = np.arange(geometry.num_cells)[:, None] if on_cells else geometry.cell_facets
    return torch.from_numpy(np.isin(entities, tags.indices[np.isin(tags.values, ids)])).double()


def check_mesh_of(expression: ufl.core.expr.Expr | ufl.Form, geometry: Geometry, name: str) -> None:
    """Raise unless all terminals of an input belong to the mesh."""
    kinds = (classes.FormArgument, classes.Constant, classes.GeometricQuantity)
    for terminal in ufl.algorithms.extract_type(expression, classes.Terminal):
        domains = terminal.ufl_domains() if isinstance(terminal, kinds) else ()
        if any(domain != geometry.mesh.ufl_domain() for domain in domains):
            raise ValueError(
                f"{name} is defined on another mesh than the trial space; "
                "interpolate it onto that mesh first."
            )


def read_form(
    form: ufl.Form, rank: int, tape: Tape, name: str, facets: str = "exterior_facet"
) -> FormTerms:
    """Read a form with ``rank`` arguments, whose integrals on ``facets`` are of one type.

    Raises:
        ValueError: If the form has a term that is not linear in the value and gradient of
            each argument, or that is not an integral over cells or exterior facets.
    """
    if not isinstance(form, ufl.Form):
        raise TypeError(f"{name} must be a UFL form, not {type(form).__name__}.")
    check_mesh_of(form, tape.geometry, name)
    terms = FormTerms([], [])
    for integral in form.integrals():
        try:
            if integral.integral_type() not in ("cell", facets):
                raise UnreadableError(
                    f"{integral.integral_type()} integrals are not supported, only dx and ds"
                )
            on_cells = integral.integral_type() == "cell"
            on_facets = ufl.algorithms.extract_type(integral, classes.GeometricFacetQuantity)
            if on_cells and on_facets:
                raise UnreadableError("a facet normal or size has no value inside a cell")
            factor = _indicator(integral, tape.geometry)
            for monomial, node in tape.factorize(integral.integrand()).items():
                if [argument for argument, _ in monomial] != list(range(rank)):
                    wanted = "the test function" + (" and the trial function" if rank == 2 else "")
                    raise UnreadableError(f"it must be linear in {wanted}")
                entries = tuple(entry for _, entry in monomial)
                terms[not on_cells].append(Term(entries, node, factor))
        except UnreadableError as error:
            raise ValueError(
                f"{name}: cannot read the term {describe(integral.integrand())}: {error}."
            ) from None
    return terms
