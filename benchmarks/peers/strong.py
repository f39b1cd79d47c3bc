"""Two methods that do well on jumps: adaptive upwind DG, and tracing of characteristics."""

from collections.abc import Callable, Iterator

import numpy as np
import ufl
from dolfinx import fem, mesh

from benchmarks.measures.exact import Field
from benchmarks.peers.classical import as_ufl, upwind_dg
from benchmarks.problems.computed_flows import Reservoir
from benchmarks.problems.textbook import Case

#: The marked cells hold this share of the squared indicators (Dörfler's rule).
BULK = 0.8


def _squared_indicators(case: Case, u: fem.Function) -> np.ndarray:
    """The integral h ∫ |n·β| / |β| [u]² over a cell's facets, with u − g on the inflow."""
    msh = case.mesh
    beta = as_ufl(msh, case.data["velocity"])
    g = as_ufl(msh, case.data.get("inflow", 0))
    space = fem.functionspace(msh, ("DG", 0))
    weight = ufl.TestFunction(space) * ufl.CellDiameter(msh)
    cosine = ufl.dot(beta, ufl.FacetNormal(msh)) / ufl.sqrt(ufl.dot(beta, beta) + 1e-300)
    form = 2 * ufl.avg(weight * abs(cosine)) * ufl.jump(u) ** 2 * ufl.dS(degree=4)
    form += weight * ufl.max_value(-cosine, 0) * (u - g) ** 2 * ufl.ds(degree=20)
    return fem.assemble_vector(fem.form(form)).array[space.dofmap.list[:, 0]]


def adaptive_dg2(
    case_on: Callable[[mesh.Mesh], Case], msh: mesh.Mesh
) -> Iterator[tuple[Case, fem.Function]]:
    """Solve, estimate, mark and refine triangles without end, on one rank. Yield each solution."""
    while True:
        case = case_on(msh)
        u = upwind_dg(msh, 2, **case.data)
        yield case, u
        squares = _squared_indicators(case, u)
        order = np.argsort(-squares).astype(np.int32)
        marked = order[: np.searchsorted(np.cumsum(squares[order]), BULK * squares.sum()) + 1]
        msh = mesh.refine(msh, mesh.compute_incident_entities(msh.topology, marked, 2, 1))[0]


def cell_averages(msh: mesh.Mesh, solution: Field, side: int = 8) -> fem.Function:
    """The means over side² even points in each triangle or parallelogram."""
    geometry = msh.geometry
    nodes = geometry.dofmaps[0] if hasattr(geometry, "dofmaps") else geometry.dofmap
    averages = fem.Function(fem.functionspace(msh, ("DG", 0)))
    dofs = averages.function_space.dofmap.list[:, 0]
    # Batches stay in the processor's cache.
    for cells in np.array_split(np.arange(len(nodes)), 1 + len(nodes) * side**2 // 20_000):
        averages.x.array[dofs[cells]] = sampled_means(geometry.x[nodes[cells]], solution, side)
    return averages


def sampled_means(corners: np.ndarray, solution: Field, side: int) -> np.ndarray:
    """The same for cells with corners of shape (n, 3 or 4, 3)."""
    is_triangle = corners.shape[1] == 3
    a, b = (np.mgrid[:side, :side].reshape(2, -1) + (1 / 3 if is_triangle else 1 / 2)) / side
    if is_triangle:
        a, b = np.where(a + b > 1, [1 - a, 1 - b], [a, b])
    points = np.column_stack([1 - a - b, a, b]) @ corners[:, :3, :2]
    return solution(points.reshape(-1, 2).T).reshape(len(corners), -1).mean(1)


def traced_rotation(inflow: Field, step: float = 0.2) -> Field:
    """Trace β = (−y, x) back to the edge of the unit square, by classical Runge–Kutta steps."""

    def backwards(x: np.ndarray) -> np.ndarray:
        return np.array([x[1], -x[0]])

    def advance(x: np.ndarray, dt: np.ndarray | float) -> np.ndarray:
        k1 = backwards(x)
        k2 = backwards(x + dt / 2 * k1)
        k3 = backwards(x + dt / 2 * k2)
        return x + dt / 6 * (k1 + 2 * (k2 + k3) + backwards(x + dt * k3))

    def depth(x: np.ndarray) -> np.ndarray:
        return np.minimum(x, 1 - x).min(0)

    def solution(x: np.ndarray) -> np.ndarray:
        feet = np.empty_like(x)
        moving = np.arange(x.shape[1])
        while len(moving):
            new = advance(x, step)
            out = depth(new) < 0
            before, after = depth(x[:, out]), depth(new[:, out])
            feet[:, moving[out]] = advance(x[:, out], step * before / (before - after))
            x = new[:, ~out]
            moving = moving[~out]
        return inflow(feet)

    return solution


def traced_reservoir(reservoir: Reservoir) -> Field:
    """Trace back to an injector by Pollock's formulas, all points at once."""
    grid, vx, vy = reservoir.flow
    # The backward velocity in grid units, on each cell's lower faces, and its slope.
    lower = -np.array([vx[:-1], vy[:, :-1]]).reshape(2, -1) / np.array(grid.spacing)[:, None]
    slopes = -np.array([np.diff(vx, axis=0), np.diff(vy, axis=1)]).reshape(2, -1)
    slopes = np.where(slopes == 0, 1e-30, slopes) / np.array(grid.spacing)[:, None]
    wells = reservoir.wells.ravel()
    source = reservoir.source.ravel()
    strides = [grid.shape[1], 1]

    def solution(x: np.ndarray) -> np.ndarray:
        index = np.array(grid.index(x))
        moving = np.arange(x.shape[1])
        local = grid.units(x).T - index
        cells = strides @ index
        values = np.zeros(len(moving))
        while len(moving):
            done = wells[cells] > 0
            values[moving[done]] = source[cells[done]] / wells[cells[done]]
            local = local[:, ~done]
            cells = cells[~done]
            moving = moving[~done]
            slope = slopes[:, cells]
            speed = lower[:, cells] + slope * local
            with np.errstate(all="ignore"):
                times = np.log1p(slope * ((speed > 0) - local) / speed) / slope
            time = np.fmin(*times)
            leaves = times == time
            moved = (local + speed * np.expm1(slope * time) / slope).clip(0, 1)
            local = np.where(leaves, speed < 0, moved)
            cells = cells + strides @ (leaves * np.sign(speed).astype(int))
        return values

    return solution
