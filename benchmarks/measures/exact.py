"""L² errors against an exact solution, by a rule that shares nothing with the solver's.

Cells are halved wherever the exact solution is not smooth. The smallest parts get random points,
so that a thin error along a mesh line cannot hide between Gauss points.
"""

from collections.abc import Callable

import basix
import numpy as np
import scipy.sparse.linalg
from dolfinx import fem, mesh

Field = Callable[[np.ndarray], np.ndarray]

CHILDREN = {
    1: [[(0, 0), (0, 1)], [(0, 1), (1, 1)]],
    2: [
        [(0, 0), (0, 1), (0, 2)],
        [(0, 1), (1, 1), (1, 2)],
        [(0, 2), (1, 2), (2, 2)],
        [(0, 1), (1, 2), (0, 2)],
    ],
}


def _tabulate(
    element: basix.finite_element.FiniteElement, points: np.ndarray, derivatives: int
) -> np.ndarray:
    """Basix 0.9 aborts if there are no points, so it gets a spare one."""
    return element.tabulate(derivatives, np.pad(points, [(0, 1), (0, 0)]))[:, :-1, :, 0]


class Measure:
    """A quadrature rule on a mesh that resolves one exact solution. All methods are collective.

    Args:
        msh: A mesh of intervals, triangles or quadrilaterals, which may be curved.
        exact: Takes coordinates of shape (3, n) to n values.
        depth: How often to halve a cell at a jump.
    """

    #: How many halvings short of the usual the search for jumps starts. Tests spare one.
    spared_levels = 0

    def __init__(self, msh: mesh.Mesh, exact: Field, depth: int | None = None) -> None:
        self.comm = msh.comm
        dim = msh.topology.dim
        self.cell_type = basix.CellType[msh.topology.cell_name()]
        count = msh.topology.index_map(dim).size_local
        geometry = msh.geometry
        nodes = geometry.dofmaps[0] if hasattr(geometry, "dofmaps") else geometry.dofmap
        self._nodes = geometry.x[nodes[:count]]
        self._map = msh.ufl_domain().ufl_coordinate_element().sub_elements[0].basix_element
        simplex = basix.CellType.interval if dim == 1 else basix.CellType.triangle
        points, weights = basix.make_quadrature(simplex, 13 if dim == 1 else 7)
        gauss = np.column_stack([1 - points.sum(1), points])

        reference = basix.geometry(self.cell_type)
        halves = [reference[i : i + dim + 1] for i in range(len(reference) - dim)]
        cells = np.repeat(np.arange(count), len(halves))
        parts = np.tile(halves, (count, 1, 1))
        # Start fine enough to see thin bands: 4,096 parts in 1D, 128 x 128 in 2D.
        total = self.comm.allreduce(len(cells))
        uniform = max(0, int(np.ceil(np.log2((4096, 32768)[dim - 1] / total) / dim)))
        depth = max(uniform, (24, 6)[dim - 1] if depth is None else depth)
        uniform = max(min(uniform, 1), uniform - self.spared_levels)
        # Just beyond the corners, so that a jump along an edge makes the parts beside it rough.
        probes = np.vstack([gauss, np.eye(dim + 1) * (1 + 1e-9) - 1e-9 / (dim + 1)])
        fit = basix.tabulate_polynomials(
            basix.PolynomialType.legendre, simplex, 3, probes[:, 1:].copy()
        )
        misfit = np.eye(len(probes)) - np.linalg.pinv(fit) @ fit

        rules = []
        scale = 0.0
        for level in range(depth + 1):
            rough = np.ones(len(cells), dtype=bool)
            if level >= uniform:
                values = exact(self._push(cells, probes @ parts)[0].T).reshape(
                    len(cells), len(probes)
                )
                scale = scale or max(self.comm.allgather(np.abs(values).max(initial=0)))
                rough = np.abs(values @ misfit).max(1) > (1e-9, 1e-4)[dim - 1] * scale
                rules.append((cells[~rough], gauss @ parts[~rough], weights / 2 ** (dim * level)))
            cells = cells[rough]
            parts = parts[rough]
            if level < depth:
                cells = np.repeat(cells, 2**dim)
                parts = parts[:, np.array(CHILDREN[dim])].mean(3).reshape(-1, dim + 1, dim)
        random = np.random.default_rng(0).dirichlet(np.ones(dim + 1), (len(cells), 8))
        rules.append((cells, random @ parts, np.full(8, weights.sum() / 8 / 2 ** (dim * depth))))

        self.cells = np.concatenate([np.repeat(c, len(w)) for c, _, w in rules])
        self.reference = np.concatenate([X.reshape(-1, dim) for _, X, _ in rules])
        pushed = [self._push(c, X) for c, X, _ in rules]
        self.points, volumes = map(np.concatenate, zip(*pushed, strict=True))
        self.weights = volumes * np.concatenate([np.tile(w, len(c)) for c, _, w in rules])
        self.exact = exact(self.points.T).astype(float)

    def _push(self, cells: np.ndarray, reference: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Physical points and volume factors, for reference points of shape (cells, Q, dim)."""
        if self._map.dim == reference.shape[2] + 1:
            nodes = self._nodes[cells]
            edges = nodes[:, 1:] - nodes[:, :1]
            spanned = edges[:, 0] if edges.shape[1] == 1 else np.cross(edges[:, 0], edges[:, 1])
            volumes = np.linalg.norm(spanned, axis=1).repeat(reference.shape[1])
            return (nodes[:, :1] + reference @ edges).reshape(-1, 3), volumes
        table = _tabulate(self._map, reference.reshape(-1, reference.shape[2]), derivatives=1)
        table = table.reshape(len(table), *reference.shape[:2], self._map.dim)
        x, *tangents = (table @ self._nodes[cells]).reshape(len(table), -1, 3)
        spanned = tangents[0] if len(tangents) == 1 else np.cross(*tangents)
        return x, np.linalg.norm(spanned, axis=1)

    def _shape_functions(self, space: fem.FunctionSpace) -> tuple[np.ndarray, np.ndarray]:
        table = _tabulate(space.ufl_element().basix_element, self.reference, derivatives=0)[0]
        return table, space.dofmap.list[self.cells]

    def values(self, function: object) -> np.ndarray:
        """Values at ``points`` of a Function, or of anything with ``eval(points)``."""
        if not isinstance(function, fem.Function):
            return function.eval(self.points)
        table, dofs = self._shape_functions(function.function_space)
        return (table * function.x.array[dofs]).sum(1)

    def integral(self, values: np.ndarray) -> float:
        """The integral of a function given by its values at ``points``."""
        return self.comm.allreduce(float(self.weights @ values))

    def norm(self, values: np.ndarray) -> float:
        """The L² norm of a function given by its values at ``points``."""
        return self.integral(values**2) ** 0.5

    def error(self, function: object) -> float:
        """The L² error of anything that ``values`` takes."""
        return self.norm(self.exact - self.values(function))

    def best(self, space: fem.FunctionSpace) -> float:
        """The L² distance from the exact solution to a space."""
        table, dofs = self._shape_functions(space)
        index_map = space.dofmap.index_map
        names = np.append(np.arange(*index_map.local_range), index_map.ghosts)[dofs]
        rows = np.arange(0, table.size + 1, table.shape[1])
        shape = len(table), index_map.size_global
        shapes = scipy.sparse.csr_array((table.ravel(), names.ravel(), rows), shape=shape)
        mass = self.comm.allreduce(shapes.T @ (shapes * self.weights[:, None]))
        moments = self.comm.allreduce(shapes.T @ (self.weights * self.exact))
        return self.norm(self.exact - shapes @ scipy.sparse.linalg.spsolve(mass.tocsc(), moments))
