"""Checks of the arguments that any problem takes, and their translation to cells and facets."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
import torch
from dolfinx import fem
from numpy.typing import ArrayLike
from torch import Tensor

from ..backend import compat
from ..backend.parallel import require, sum_over_sharers, total
from ..cells.geometry import Geometry
from ..cells.locate import as_coordinates, find_cells
from ..cells.polynomials import is_lagrange
from ..cutting.pieces import Pieces


@dataclass(frozen=True)
class PointSource:
    """A Dirac source: it adds ``magnitude`` v(``position``) to ℓ(v). Give it on every rank.

    Attributes:
        position: Coordinates of a point of the mesh.
        magnitude: A number, or a Constant that may change between solves.
    """

    position: ArrayLike
    magnitude: float | fem.Constant = 1.0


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
        raise ValueError(f"{name} is {kind}; only scalar DG and Lagrange spaces are supported.")
    if not is_lagrange(element):
        raise ValueError(f"{name} has {element.family_name} elements, not DG or Lagrange ones.")
    if geometry is not None and space.mesh._cpp_object is not geometry.mesh._cpp_object:
        raise ValueError(f"{name} is defined on another mesh than the trial space.")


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
        require(
            geometry.comm,
            covered[dofs[:owned]].all(),
            "test_bcs must constrain whole boundary facets of a continuous space.",
        )
        fixed |= marked
    return torch.from_numpy(fixed)


def locate_sources(
    sources: Sequence[PointSource], geometry: Geometry, has_diffusion: bool = False
) -> Pieces | None:
    """The sources that this rank owns, labelled by their index. Collective."""
    if not sources:
        return None
    for source in sources:
        check_type("Each entry of point_sources", source, PointSource)
    if geometry.tdim > 1 and not has_diffusion:
        raise ValueError(
            "point_sources: in 2D a point source is not in V*, since test functions have no "
            "point values. Give a diffusion, or spread it over a small disc, and pass that as a "
            "source term."
        )
    positions = [np.reshape(source.position, (1, -1)) for source in sources]
    x = np.vstack([as_coordinates(geometry, row, "point_sources: position") for row in positions])
    indices, points, priority = find_cells(geometry, x)
    claims = np.full(len(x), np.inf)
    claims[indices.numpy()] = priority.numpy()
    winners = total(geometry.comm, claims, MPI.MIN)
    if np.isinf(winners).any():
        position = sources[int(np.argmax(winners))].position
        raise ValueError(f"point_sources: the position {position!r} lies outside the mesh.")
    found = Pieces(geometry, points.cells, indices, points.reference.permute(1, 2, 0))
    return found[torch.from_numpy(claims == winners)[indices]]


def source_magnitudes(sources: Sequence[PointSource], geometry: Geometry) -> Tensor:
    """The present magnitudes of the point sources. Collective."""
    magnitudes = torch.tensor([float(source.magnitude) for source in sources])
    message = "point_sources: a magnitude is NaN or infinite."
    require(geometry.comm, magnitudes.isfinite().all(), message)
    return magnitudes
