"""Read UFL forms as coefficients of the jets of their arguments."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
import ufl
from torch import Tensor
from ufl import classes

from ..cells.geometry import Geometry
from .expressions import Tape, UnreadableError, scalarize

#: Which jet entry of each argument a coefficient multiplies, as (argument, entry) pairs.
_Monomial = tuple[tuple[int, int], ...]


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


class FormTerms(NamedTuple):
    """The terms of a form over the cells and over the exterior facets."""

    cell: list[Term]
    exterior_facet: list[Term]

    def nodes(self) -> list[int]:
        """The coefficients of all terms."""
        return [term.node for term in self.cell + self.exterior_facet]


def _factorize(e: ufl.core.expr.Expr, tape: Tape, seen: dict) -> dict[_Monomial, int]:
    """Write a scalarized expression as a polynomial in the jets of its arguments."""
    if e in seen:
        return seen[e]
    if e._ufl_is_terminal_ or isinstance(e, classes.Indexed):
        leaf = None if isinstance(e, classes.Zero) else tape.split_leaf(e)
        if leaf is None:
            return {}
        if not isinstance(leaf.terminal, classes.Argument):
            return {(): tape.add(e)}
        if leaf.terminal.ufl_shape or len(leaf.derivatives) > 1:
            raise UnreadableError("only a scalar argument and its first derivatives may appear")
        entry = 1 + leaf.derivatives[0] if leaf.derivatives else 0
        return {((leaf.terminal.number(), entry),): tape.number(1)}
    if isinstance(e, classes.Variable):
        return _factorize(e.ufl_operands[0], tape, seen)

    parts = [_factorize(operand, tape, seen) for operand in e.ufl_operands]
    has_arguments = [any(part) for part in parts]
    pairs: list[tuple[_Monomial, int]]
    if isinstance(e, classes.Sum):
        pairs = [pair for part in parts for pair in part.items()]
    elif isinstance(e, classes.Product):
        pairs = [
            (tuple(sorted(m + n)), tape.product(a, b))
            for m, a in parts[0].items()
            for n, b in parts[1].items()
        ]
    elif not any(has_arguments):
        pairs = [((), tape.add(e))]
    elif isinstance(e, classes.Division) and not has_arguments[1]:
        scale = tape.reciprocal(tape.add(e.ufl_operands[1]))
        pairs = [(m, tape.product(a, scale)) for m, a in parts[0].items()]
    elif isinstance(e, classes.Conditional) and not has_arguments[0]:
        condition, zero = parts[0][()], tape.number(0)
        pairs = [
            (m, tape.where(condition, parts[1].get(m, zero), parts[2].get(m, zero)))
            for m in parts[1] | parts[2]
        ]
    else:
        raise UnreadableError(f"{type(e).__name__} of a trial or test function is not linear")
    result: dict[_Monomial, int] = {}
    for monomial, node in pairs:
        result[monomial] = tape.sum(result[monomial], node) if monomial in result else node
    seen[e] = result
    return result


def _indicator(integral: ufl.Integral, geometry: Geometry) -> Tensor | None:
    """The indicator of an integral's subdomain, with shape (cells, 1) or (cells, facets)."""
    ids, tags = integral.subdomain_id(), integral.subdomain_data()
    if ids in ("everywhere", "otherwise"):
        return None
    on_cells = integral.integral_type() == "cell"
    if getattr(tags, "dim", None) != geometry.tdim - (not on_cells):
        kind = "cells" if on_cells else "facets"
        raise UnreadableError(f"subdomain {ids} needs MeshTags of {kind} as its subdomain_data")
    entities = np.arange(geometry.num_cells)[:, None] if on_cells else geometry.cell_facets
    return torch.from_numpy(np.isin(entities, tags.indices[np.isin(tags.values, ids)])).double()


def check_mesh_of(expression: ufl.core.expr.Expr | ufl.Form, geometry: Geometry, name: str) -> None:
    """Raise unless all terminals of an input belong to the mesh."""
    kinds = (classes.FormArgument, classes.Constant, classes.GeometricQuantity)
    for kind in kinds:
        for terminal in ufl.algorithms.extract_type(expression, kind):
            if any(domain != geometry.mesh.ufl_domain() for domain in terminal.ufl_domains()):
                raise ValueError(
                    f"{name} is defined on another mesh than the trial space; "
                    "interpolate it onto that mesh first."
                )


def read_form(form: ufl.Form, rank: int, tape: Tape, name: str) -> FormTerms:
    """Read a form with ``rank`` arguments.

    Raises:
        ValueError: If the form has a term that is not linear in the value and gradient of
            each argument, or that is not an integral over cells or exterior facets.
    """
    if not isinstance(form, ufl.Form):
        raise TypeError(f"{name} must be a UFL form, not {type(form).__name__}.")
    check_mesh_of(form, tape.geometry, name)
    terms = FormTerms([], [])
    seen: dict = {}
    for integral in form.integrals():
        try:
            if integral.integral_type() not in ("cell", "exterior_facet"):
                raise UnreadableError(
                    f"{integral.integral_type()} integrals are not supported, only dx and ds"
                )
            on_cells = integral.integral_type() == "cell"
            if on_cells and ufl.algorithms.extract_type(integral, classes.FacetNormal):
                raise UnreadableError("a facet normal has no value inside a cell")
            factor = _indicator(integral, tape.geometry)
            for monomial, node in _factorize(scalarize(integral.integrand()), tape, seen).items():
                if [argument for argument, _ in monomial] != list(range(rank)):
                    wanted = "the test function" + (" and the trial function" if rank == 2 else "")
                    raise UnreadableError(f"it must be linear in {wanted}")
                entries = tuple(entry for _, entry in monomial)
                getattr(terms, integral.integral_type()).append(Term(entries, node, factor))
        except UnreadableError as error:
            raise ValueError(
                f"{name}: cannot read the term {integral.integrand()}: {error}."
            ) from None
    return terms
