"""The differences between DOLFINx 0.9 and 0.11, detected by feature."""

from typing import Any

import numpy as np
from dolfinx import fem, graph, mesh
from numpy.typing import NDArray


def geometry_dofmap(msh: mesh.Mesh) -> NDArray[np.int32]:
    """Geometry nodes of each cell, shape (cells, nodes)."""
    geometry = msh.geometry
    return geometry.dofmaps[0] if hasattr(geometry, "dofmaps") else geometry.dofmap


def adjacency_list(links: NDArray[np.int32]) -> Any:
    """The C++ adjacency list that a cell partitioner must return."""
    result = graph.adjacencylist(links)
    return getattr(result, "_cpp_object", result)


def cpp_space(bc: fem.DirichletBC) -> Any:
    """The C++ function space that a boundary condition constrains."""
    return getattr(bc.function_space, "_cpp_object", bc.function_space)
