"""Checks of the arguments that any problem takes, and their translation to cells and facets."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from dolfinx import fem
from torch import Tensor

from ..backend import compat
from ..backend.parallel import require, sum_over_sharers
from ..cells.geometry import Geometry
from ..cells.polynomials import is_lagrange

# Any species may react with any other, so the cost grows with the square of their number.
_MAX_SPECIES = 200


def check_type(name: str, value: Any, kind: type, optional: bool = False) -> None:
    """Raise unless an argument has a type."""
    if not (isinstance(value, kind) or (optional and value is None)):
        raise TypeError(f"{name} must be a {kind.__name__}, not {type(value).__name__}.")


def check_space(name: str, space: Any, geometry: Geometry | None = None) -> None:
    """Raise unless an argument is a scalar DG or Lagrange space, on the mesh if one is given."""
    check_type(name, space, fem.FunctionSpace)
    element = space.ufl_element()
    if element.is_mixed or element.reference_value_shape:
        kind = "mixed" if element.is_mixed else "vector-valued"
        raise ValueError(
            f"{name} is {kind}; only DG and Lagrange spaces serve, blocked for several species."
        )
    if not is_lagrange(element):
        raise ValueError(f"{name} has {element.family_name} elements, not DG or Lagrange ones.")
    if geometry is not None and space.mesh._cpp_object is not geometry.mesh._cpp_object:
        raise ValueError(f"{name} is defined on another mesh than the trial space.")


def _first_block(space: fem.FunctionSpace) -> fem.FunctionSpace:
    """A scalar space that numbers its dofs as the blocks are numbered, as a new one may not."""
    if space.num_sub_spaces:
        return space.sub(0).collapse()[0]
    # DOLFINx gives a space of shape (1,) no sub-space. Its own dofmap serves.
    element = space.ufl_element().sub_elements[0]
    new = fem.functionspace(space.mesh, element)._cpp_object
    renumbered = type(new)(new.mesh, new.element, space._cpp_object.dofmap)
    return fem.FunctionSpace(space.mesh, element, renumbered)


def scalar_space(name: str, space: Any) -> fem.FunctionSpace:
    """The space of one species: the space itself, or one block of it. Collective."""
    check_type(name, space, fem.FunctionSpace)
    if len(space.component()):
        raise ValueError(f"{name} is a sub-space of another. Take its collapse()[0].")
    element = space.ufl_element()
    if not element.is_mixed and len(element.reference_value_shape) == 1 and element.sub_elements:
        if len(element.sub_elements) > _MAX_SPECIES:
            raise ValueError(
                f"{name} has {len(element.sub_elements):,} species, above the limit of "
                f"{_MAX_SPECIES}."
            )
        space = _first_block(space)
    check_space(name, space)
    return space


def has_masked_entry(value: Any) -> bool:
    """Whether a value, or a list of values, has a gap that NumPy would fill without a word."""
    if isinstance(value, list | tuple):
        return any(map(has_masked_entry, value))
    return isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value)


def check_clock(time: Any) -> None:
    """Raise unless the argument is None or a scalar Constant."""
    is_constant = isinstance(time, fem.Constant)
    if time is not None and not (is_constant and time.ufl_shape == ()):
        kind = f"one of shape {time.ufl_shape}" if is_constant else type(time).__name__
        raise TypeError(f"time must be a scalar Constant, on which the data depend, not {kind}.")


def check_bcs(name: str, bcs: Sequence[fem.DirichletBC], geometry: Geometry) -> None:
    """Raise unless an argument holds Dirichlet conditions on the mesh."""
    for bc in bcs:
        check_type(f"Each entry of {name}", bc, fem.DirichletBC)
        if compat.cpp_space(bc).mesh is not geometry.mesh._cpp_object:
            raise ValueError(f"{name} is defined on another mesh than the trial space.")


def check_trial_bcs(bcs: Sequence[fem.DirichletBC], space: fem.FunctionSpace) -> None:
    """Raise unless conditions are on the trial space. DOLFINx would ignore others in silence."""
    for bc in bcs:
        if not space._cpp_object.contains(compat.cpp_space(bc)):
            raise ValueError(
                "bcs holds a condition on another space than the trial space. Even an equal "
                "space is another one: make the condition on the trial function's own."
            )


def constrained_facets(bcs: Sequence[fem.DirichletBC], geometry: Geometry) -> Tensor:
    """The boundary facets whose dofs all carry a condition, shape (cells, facets). Collective."""
    check_bcs("test_bcs", bcs, geometry)
    fixed = np.zeros(geometry.exterior.shape, dtype=bool)
    for bc in bcs:
        dofmap = compat.cpp_space(bc).dofmap
        if dofmap.index_map_bs > 1:
            raise ValueError("test_bcs must be on a scalar space.")
        facets = range(fixed.shape[1])
        closure = [dofmap.dof_layout.entity_closure_dofs(geometry.tdim - 1, f) for f in facets]
        dofs, owned = bc.dof_indices()
        facet_dofs = dofmap.map()[: geometry.num_cells][:, np.array(closure, dtype=int)]
        marked = np.isin(facet_dofs, dofs).all(2) & geometry.exterior.numpy() & bool(closure[0])
        covered = np.zeros(dofmap.index_map.size_local + dofmap.index_map.num_ghosts)
        covered[facet_dofs[marked]] = 1
        covered = sum_over_sharers(dofmap.index_map, covered)
        message = "test_bcs must constrain whole boundary facets of a continuous space."
        require(geometry.comm, covered[dofs[:owned]].all(), message)
        fixed |= marked
    return torch.from_numpy(fixed)
