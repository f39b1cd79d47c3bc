"""What a skilled user writes for each run of ``benchmarks/problems/everyday.py``.

A peer takes the run and the number of cells along an edge. It compiles its forms, and returns the
part that is timed, which gives the outputs. Its time steps shrink with its cells.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any

import basix.ufl
import numba
import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.sparse.linalg import SuperLU, splu

from benchmarks.measures.timing import cached
from benchmarks.peers.diffusion import interior_penalty_form
from benchmarks.problems.everyday import (
    YEAR,
    Everyday,
    Implantation,
    MonodPlume,
    TwoSolutes,
    TwoSpots,
    comm,
)

Solve = Callable[[], np.ndarray]


@numba.njit(cache=True, fastmath=True, error_model="numpy")
def _langmuir_concentrations(
    amounts: np.ndarray, henry: tuple, affinity: tuple, crowding: np.ndarray, c: np.ndarray
) -> None:
    """Invert the isotherm by two Newton steps for 1 + affinity · c, from its last value."""
    for _ in range(2):
        for j in range(len(crowding)):
            residual = crowding[j] - 1
            slope = 1.0
            for i in range(2):
                inverse = 1 / (crowding[j] + henry[i])
                residual -= affinity[i] * amounts[i, j] * crowding[j] * inverse
                slope -= affinity[i] * amounts[i, j] * henry[i] * inverse**2
            crowding[j] -= residual / slope
    for i in range(2):
        for j in range(len(crowding)):
            c[i, j] = amounts[i, j] * crowding[j] / (crowding[j] + henry[i])


@numba.njit(cache=True, fastmath=True, error_model="numpy")
def _limited_fluxes(
    c: np.ndarray, feed: float, velocity: float, conductance: float, fluxes: np.ndarray
) -> None:
    """Upwind fluxes with Koren's limiter, and central diffusion."""
    for i in range(2):
        for j in range(1, c.shape[1]):
            ahead = c[i, j] - c[i, j - 1]
            behind = c[i, j - 1] - c[i, max(j - 2, 0)]
            size = min(abs(ahead), abs(behind), abs(2 * ahead + behind) / 6)
            rise = np.sign(ahead) * size if ahead * behind > 0 else 0.0
            fluxes[i, j] = velocity * (c[i, j - 1] + rise) - conductance * ahead
        fluxes[i, 0] = velocity * feed
        fluxes[i, -1] = velocity * c[i, -1]


@numba.njit(cache=True, fastmath=True)
def _chromatogram(
    cells: int, steps: int, ratio: float, feeds: np.ndarray, isotherm: tuple, transport: tuple
) -> np.ndarray:
    """The outlet after each ``steps`` midpoint steps. ``ratio`` is a step over a cell's width."""
    amounts, middle, c = np.zeros((3, 2, cells))
    crowding = np.ones(cells)
    fluxes = np.zeros((2, cells + 1))
    outlet = np.zeros((len(feeds), 2))
    for row, feed in enumerate(feeds):
        for _ in range(steps):
            for share, target in ((0.5, middle), (1.0, amounts)):
                _limited_fluxes(c, feed, *transport, fluxes)
                for i in range(2):
                    for j in range(cells):
                        net = fluxes[i, j] - fluxes[i, j + 1]
                        target[i, j] = amounts[i, j] + share * ratio * net
                _langmuir_concentrations(target, *isotherm, crowding, c)
        outlet[row] = c[:, -1]
    return outlet


def explicit_volumes(run: TwoSolutes, cells: int) -> Solve:
    """Limited finite volumes with explicit steps, compiled by numba."""
    width = run.length / cells
    interval = run.times[0]
    steps = int(np.ceil(interval * (run.velocity / width + 2 * run.diffusion / width**2)))
    feeds = np.where(run.times <= run.feed_time, run.feed, 0.0)
    data = (run.henry, run.affinity), (run.velocity, run.diffusion / width)
    _chromatogram(cells, 0, 0.0, feeds, *data)
    return lambda: _chromatogram(cells, steps, interval / steps / width, feeds, *data)


def graded_volumes(run: Implantation, cells: int) -> Solve:
    """Finite volumes on a graded grid, with SciPy's BDF and a sparse Jacobian."""
    vertices = run.vertices(cells / 19)
    widths = np.diff(vertices)
    centres = vertices[:-1] + widths / 2
    distances = np.diff(centres, prepend=0, append=run.length)
    points, weights = np.polynomial.legendre.leggauss(6)
    beam = run.beam(centres[:, None] + np.outer(widths, points / 2), np.exp) @ weights / 2
    sites = np.array(run.sites)[:, None]
    pattern = sparse.kron(np.ones((3, 3)), sparse.eye(cells), format="lil")
    pattern[:cells, :cells] = sparse.diags([1.0] * 3, [-1, 0, 1], (cells, cells))

    def change(t: float, y: np.ndarray, source: np.ndarray) -> np.ndarray:
        free = y[:cells]
        held = y[cells:].reshape(2, cells)
        diffusion, trapping, releases = run.coefficients(max(t - run.heating_starts, 0), np.exp)
        rates = trapping * free * (sites - held) - np.array(releases)[:, None] * held
        slopes = np.diff(np.concatenate([[0], free, [0]])) / distances
        return np.concatenate(
            [diffusion * np.diff(slopes) / widths + source - rates.sum(0), *rates]
        )

    def solve() -> np.ndarray:
        rtol = min(1e-2, 4 / cells**2)
        sizes = np.repeat([1e-6 * run.sites[0], *run.sites], cells)
        options = {"jac_sparsity": pattern, "rtol": rtol, "atol": 1e-2 * rtol * sizes}
        y = np.zeros((3 * cells, 1))
        for start, end in pairwise([0, run.beam_stops, run.heating_starts, run.times[-1]]):
            times = run.times if end == run.times[-1] else [end]
            source = beam * (end <= run.beam_stops)
            y = solve_ivp(change, (start, end), y[:, -1], "BDF", times, args=(source,), **options).y
        diffusion = run.coefficients(run.times - run.heating_starts, np.exp)[0]
        return np.column_stack([np.tile(widths, 3) @ y, diffusion * y[0] / distances[0]])

    return solve


def _matrix(form: fem.Form) -> sparse.csr_matrix:
    return fem.assemble_matrix(form).to_scipy().tocsr(copy=True)


def _factorised(matrix: sparse.spmatrix) -> SuperLU:
    """With an ordering that suits the symmetric pattern of finite elements."""
    return splu(matrix.tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.01)


@numba.njit(cache=True)
def _react(u: np.ndarray, most: float, halves: tuple, ratio: float) -> None:
    """A backward Euler step of Monod kinetics at each point, by bisection for the fuel used."""
    for j in range(len(u)):
        fuel, oxygen = u[j]
        low = 0.0
        high = min(fuel, oxygen / ratio, most)
        if high <= 0:
            continue
        for _ in range(16):
            used = (low + high) / 2
            a = fuel - used
            b = oxygen - ratio * used
            if used * (halves[0] + a) * (halves[1] + b) > most * a * b:
                high = used
            else:
                low = used
        u[j, 0] -= low
        u[j, 1] -= ratio * low


def split_dg(run: MonodPlume, rows: int) -> Solve:
    """DG2 with Crank–Nicolson steps and one factorisation, split from reactions at Gauss nodes."""
    msh = run.mesh(rows)
    variant = basix.LagrangeVariant.gl_centroid
    U = fem.functionspace(
        msh, basix.ufl.element("DG", "quadrilateral", 2, lagrange_variant=variant)
    )
    u = ufl.TrialFunction(U)
    v = ufl.TestFunction(U)
    velocity = fem.Constant(msh, (run.flux, 0.0))
    diffusion = fem.Constant(msh, run.flux * np.diag(run.dispersivities))
    residuals = [
        interior_penalty_form(msh, 2, u, v, velocity=velocity, diffusion=diffusion, inflow=inflow)
        for inflow in run.inflow(msh)
    ]
    transport_form = fem.form(ufl.lhs(residuals[0]))
    load_forms = [fem.form(ufl.rhs(residual)) for residual in residuals]
    volume_form = fem.form(v * ufl.dx)
    steps_a_year = 2 * rows
    step = YEAR / steps_a_year
    kinetics = run.largest_rate * step / run.porosity, run.half_saturations, run.oxygen_per_fuel
    _react(np.zeros((1, 2)), *kinetics)

    def solve() -> np.ndarray:
        # The mass matrix of Gauss nodes is diagonal.
        pores = run.porosity * fem.assemble_vector(volume_form).array
        loads = np.column_stack([fem.assemble_vector(form).array for form in load_forms])
        factors = _factorised(sparse.diags(pores) + step / 2 * _matrix(transport_form))
        values = np.tile(run.initial, (len(pores), 1))
        masses = []
        for _ in run.times:
            for _ in range(steps_a_year):
                values[:] = 2 * factors.solve(pores[:, None] * values + step / 2 * loads) - values
                _react(values, *kinetics)
            masses.append(pores @ values)
        return np.array(masses)

    return solve


def galerkin(run: TwoSpots, n: int) -> Solve:
    """P2 Galerkin with BDF2 and Newton's method."""
    msh = mesh.create_unit_square(comm, n, n)
    U = fem.functionspace(msh, ("Lagrange", 2, (3,)))
    u = ufl.TrialFunction(U)
    v = ufl.TestFunction(U)
    w = fem.Function(U)
    produced = ufl.inner(ufl.as_vector(run.rates(w)), v) * ufl.dx(degree=4)
    rate_form = fem.form(produced)
    slope_form = fem.form(ufl.derivative(produced, w))
    mass_form = fem.form(ufl.inner(u, v) * ufl.dx)
    diffusion_form = fem.form(run.diffusion * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx)
    # The discs' edges cross the cells.
    feed_form = fem.form(ufl.inner(ufl.as_vector(run.feeds(msh)), v) * ufl.dx(degree=60))
    steps = n
    step = run.times[-1] / steps

    def newton(linear: sparse.spmatrix, load: np.ndarray) -> None:
        values = w.x.array
        for _ in range(20):
            residual = linear @ values - load - fem.assemble_vector(rate_form).array
            change = _factorised(linear - _matrix(slope_form)).solve(residual)
            values -= change
            if np.abs(change).max() <= 1e-2 * np.abs(values).max():
                return
        raise RuntimeError("Newton's method fails.")

    def solve() -> np.ndarray:
        mass = _matrix(mass_form)
        diffusion = _matrix(diffusion_form)
        feed = fem.assemble_vector(feed_form).array
        w.x.array[:] = 0
        earlier = w.x.array.copy()
        for index in range(steps):
            now = w.x.array.copy()
            lead = 1.5 if index else 1.0
            w.x.array[:] = 2 * now - earlier
            newton(lead / step * mass + diffusion, feed + mass @ (2 * now - earlier / 2) / step)
            earlier = now
        return (mass @ w.x.array).reshape(1, -1, 3).sum(1)

    return solve


@dataclass(frozen=True)
class Peer:
    """A method, the grids on which it is timed, and the much finer one of the reference."""

    method: Callable[[Any, int], Solve]
    grids: tuple[int, ...]
    finest: int

    def reference(self, run: Everyday) -> np.ndarray:
        """The outputs on the finest grid."""
        return cached(
            run.name + Path(__file__).read_text(), lambda: self.method(run, self.finest)()
        )


PEERS = {
    "solutes": Peer(explicit_volumes, (100, 140, 200, 280, 400, 560, 800), 2400),
    "implantation": Peer(graded_volumes, (38, 57, 76, 114, 152, 228, 304), 1216),
    "plume": Peer(split_dg, (5, 10, 15, 20), 45),
    "spots": Peer(galerkin, (4, 6, 8, 10, 14, 20), 40),
}
