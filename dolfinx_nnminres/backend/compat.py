"""The differences between DOLFINx 0.9 and 0.11, detected by feature."""

from typing import Any

import numpy as np
from dolfinx import fem, graph, mesh
from numpy.typing import NDArray


def geometry_dofmap(msh: mesh.Mesh) -> NDArray[np.int32]:
    """Geometry nodes of each cell, shape (cells, nodes)."""
    geometry = msh.geometry
    return geometry.dofmaps[0] if hasattr(geometry, "dofmaps") else geometry.dofmap


def original_cell_index(msh: mesh.Mesh) -> NDArray[np.int64]:
    """The index of each cell before partitioning. It is empty for a submesh."""
    try:
        return np.array(msh.topology.original_cell_index, dtype=np.int64)
    except RuntimeError:
        return np.zeros(0, dtype=np.int64)


def are_tags_of(tags: mesh.MeshTags, msh: mesh.Mesh) -> bool:
    """Whether some tags were made for a mesh."""
    theirs, ours = (getattr(t, "_cpp_object", t) for t in (tags.topology, msh.topology))
    return theirs is ours


def adjacency_list(links: NDArray[np.int32]) -> Any:
    """The C++ adjacency list that a cell partitioner must return."""
    result = graph.adjacencylist(links)
    return getattr(result, "_cpp_object", result)


def cpp_space(bc: fem.DirichletBC) -> Any:
    """The C++ function space that a boundary condition constrains."""
    return getattr(bc.function_space, "_cpp_object", bc.function_space)


def share_values(a: Any, b: Any) -> bool:
    """Whether two terminals are Functions on one array, as a Function and its ``sub`` are."""
    are_functions = isinstance(a, fem.Function) and isinstance(b, fem.Function)
    return are_functions and a.x._cpp_object is b.x._cpp_object


def is_value_of(terminal: Any, bc: fem.DirichletBC) -> bool:
    """Whether a Constant or a Function holds the values of a boundary condition."""
    return terminal._cpp_object is getattr(bc.g, "_cpp_object", bc.g)
