"""Turn a function on pieces of cells into an ordinary Function on a mesh of those pieces."""

from collections.abc import Callable, Sequence

import basix.ufl
import dolfinx
import numpy as np
import torch
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from torch import Tensor

from ..backend import compat
from ..backend.rounding import NOISE
from ..cells.geometry import Points, batches
from ..cutting.pieces import SIMPLEX, Pieces

# Samples move this far towards the centre of a piece, to stay on its own side of a jump.
_INSET = 0.02


def sample(pieces: Pieces, function: Callable[[Points], Tensor]) -> tuple[NDArray, NDArray]:
    """The corners of the pieces in turn, shape (n, tdim), and a function's n values there."""
    # Slivers would be degenerate as cells of a mesh.
    pieces = pieces[pieces.sizes > NOISE]
    corners = pieces.dim + 1
    inside = (1 - _INSET) * torch.eye(corners) + _INSET / corners
    parts = [function(pieces[batch].at(inside)) for batch in batches(len(pieces), corners)]
    values = torch.cat([torch.zeros(0, corners), *parts]).flatten().numpy()
    return pieces.corners().x.flatten(1).T.numpy(), values


def piecewise_linear(
    pieces: Pieces, functions: Sequence[Callable[[Points], Tensor]], shape: tuple[int, ...]
) -> fem.Function:
    """A P1 Function on a mesh whose cells, the pieces, share no vertex. Collective."""
    geometry = pieces.geometry
    corners = pieces.dim + 1
    samples = [sample(pieces, function) for function in functions]
    positions = samples[0][0]
    values = np.column_stack([own for _, own in samples])
    gdim = geometry.gdim
    x = np.tile(geometry.lower[:gdim], (len(values), 1))
    x[:, geometry.axes] = positions
    first = geometry.comm.exscan(len(x)) or 0
    cells = first + np.arange(len(x)).reshape(-1, corners)
    domain = ufl.Mesh(basix.ufl.element("Lagrange", SIMPLEX[pieces.dim], 1, shape=(gdim,)))

    def keep_here(*_: object) -> object:
        return compat.adjacency_list(np.full((len(cells), 1), geometry.comm.rank, dtype=np.int32))

    msh = dolfinx.mesh.create_mesh(geometry.comm, cells, x=x, e=domain, partitioner=keep_here)
    element = ("Lagrange", 1, shape) if shape else ("Lagrange", 1)
    result = fem.Function(fem.functionspace(msh, element), name="u")
    nodes = np.asarray(msh.geometry.input_global_indices)[compat.geometry_dofmap(msh)]
    blocks = result.x.array.reshape(-1, len(functions))
    blocks[result.function_space.dofmap.list] = values[nodes - first]
    return result
