"""Hand a network to DOLFINx as values at quadrature points."""

import basix.ufl
import numpy as np
import torch
import ufl
from dolfinx import fem, la
from numpy.typing import NDArray

from ..cells.geometry import Points
from ..cells.shapes import Basis
from ..cutting.pieces import gauss


class Feedback:
    """Lets DOLFINx assemble a functional that was integrated by a cut rule.

    A fixed Gauss rule cannot see a kink inside a cell. So the quadrature Function holds the
    cellwise L² projection of the functional's density (B*v, for advection), which has the same
    integrals against the shape functions as the density itself.
    """

    def __init__(self, basis: Basis, compiler_options: dict[str, dict]) -> None:
        geometry = basis.geometry
        degree = 2 * basis.degree
        points, weights = gauss(geometry.cell_type, degree)
        element = basix.ufl.quadrature_element(geometry.cell_type, degree=degree)
        self._density = fem.Function(fem.functionspace(geometry.mesh, element))
        self._slots = self._density.function_space.dofmap.list[: geometry.num_cells]
        dx = ufl.Measure("dx", metadata={"quadrature_degree": degree})
        self._form = fem.form(
            self._density * ufl.TestFunction(basis.space) * dx, **compiler_options
        )

        rule = Points(geometry, torch.arange(geometry.num_cells), points.T[:, None])
        shapes = basis.values(rule)[:, 0]
        self._projection = torch.linalg.solve((shapes * weights) @ shapes.T, shapes).numpy()
        self._volumes = rule.determinant.abs().numpy()

    def assemble(self, moments: NDArray[np.float64]) -> NDArray[np.float64]:
        """Assemble from the integrals against each cell's shape functions. Collective.

        Args:
            moments: Shape (cells, shape functions).

        Returns:
            The owned entries of the assembled vector.
        """
        self._density.x.array[self._slots] = moments @ self._projection / self._volumes
        vector = fem.assemble_vector(self._form)
        vector.scatter_reverse(la.InsertMode.add)
        return vector.array[: vector.index_map.size_local].copy()
