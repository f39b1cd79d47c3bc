"""Diffusion against exact solutions: layers, rates, meshes, units and conditions."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from meshes import MESHES

from benchmarks.measures.exact import Measure
from benchmarks.peers.diffusion import PEERS
from benchmarks.problems import diffusion as cases
from benchmarks.problems.diffusion import BOTTOM, LEFT, RIGHT, TOP, sides, square
from benchmarks.problems.grid import unit_interval
from benchmarks.problems.reactions import _ends
from benchmarks.problems.textbook import Case, judge
from dolfinx_nnminres import AdvectionReactionProblem, PointSource, dispersion
from dolfinx_nnminres.cells.geometry import Geometry

COMM = MPI.COMM_WORLD
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def solved(msh, velocity, element=("DG", 0), **keywords):
    problem = AdvectionReactionProblem(fem.functionspace(msh, element), velocity, **keywords)
    problem.solve()
    return problem


def assert_targets(case, depth=None):
    problem = case.problem()
    problem.solve()
    figures = judge(case, problem, depth)
    assert problem.report.converged and problem.report.caveat is None
    assert figures.ratio <= 1.01 and figures.recovered <= 0.15
    assert 0.75 <= figures.effectivity <= 1.05 and abs(figures.estimate - 1) <= 0.1
    return figures


SMALL = {
    "bend": lambda: cases.bend(1e-4, 8),
    "step on quadrilaterals": lambda: cases.step(1e-10, 8, cell="quadrilateral", angle=0.8),
    "outflow": lambda: cases.eriksson_johnson(1e-3, 6),
    "wall": lambda: cases.leveque(1e-7, 6),
    "point source": lambda: cases.discharge(8),
    "thin plume": lambda: cases.discharge(8, transverse=0.01),
    "inclusion": lambda: cases.inclusion(1e4, 6),
    "no flow": lambda: cases.decay(1e-5, 6),
    "eddy": lambda: cases.eddy(1e-8, 4),
    "outlet": lambda: cases.outlet(1e-4),
}
IN_PARALLEL = "wall", "point source", "outlet"


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.parallel] * (n in IN_PARALLEL)) for n in SMALL]
)
def test_the_targets_on_coarse_meshes(name):
    assert_targets(SMALL[name]())


@pytest.mark.parametrize("name", ["bend", "outflow", "point source"])
def test_the_correction_gains_and_is_what_the_estimate_sees(name):
    case = SMALL[name]()
    (problem := case.problem()).solve()
    measure = case.measure(4)
    plain = cases.uncorrected(case)
    assert measure.error(problem.recovered) < 0.97 * measure.error(plain.recovered)
    distances = [
        own.assemble((own.recovered - own.u.copy()) ** 2 * ufl.dx) for own in (problem, plain)
    ]
    assert problem.residual.error**2 == pytest.approx(distances[0], rel=1e-6)
    assert distances[0] != pytest.approx(distances[1], rel=1e-6)


@pytest.mark.parametrize(
    ("make", "bound"),
    [
        (lambda: cases.discharge(9, transverse=1e-6), 0.1),
        (lambda: cases.bend(1e-2, 32), 0.006),
    ],
    ids=["the first estimate is low", "the first solution is close"],
)
def test_cutting_does_not_end_early(make, bound):
    (problem := (case := make()).problem()).solve()
    assert case.measure(3).error(problem.recovered) < bound * problem.residual.error


@pytest.mark.slow
@pytest.mark.parametrize("name", cases.DIFFUSION)
def test_the_targets_on_the_benchmarks(name):
    case = cases.DIFFUSION[name]()
    peer = PEERS["DG2"](case.mesh, **case.data).solve()
    measure = case.measure()
    figures = assert_targets(case)
    assert figures.recovered <= max(0.01, measure.error(peer) / figures.best)


@pytest.mark.slow
@pytest.mark.parametrize("kappa", [1, 1e-3, 1e-8, 1e-12])
@pytest.mark.parametrize("make", [cases.bend, cases.eriksson_johnson, cases.decay, cases.eddy])
def test_no_loss_at_any_peclet_number(make, kappa):
    assert_targets(make(kappa, 12))


@pytest.mark.parametrize("kappa", [1e-6, 1e-12])
def test_the_estimate_sees_the_thinnest_layer_at_an_outlet(kappa):
    problem = cases.outlet(kappa).problem()
    problem.solve()
    best = np.sqrt(kappa / 2 - 8 * kappa**2)
    assert problem.residual.error == pytest.approx(best, rel=0.01)
    assert problem.residual.norm == pytest.approx(best, rel=0.02)
    assert problem.recovered.eval([[1 - kappa]])[0] == pytest.approx(1 - np.exp(-1), abs=0.005)


@pytest.mark.parallel
def test_large_meshes_descend_and_meet_the_same_targets(monkeypatch):
    for module in ("dg.adapt.predictor", "dg.solver"):
        monkeypatch.setattr(f"dolfinx_nnminres.{module}.FEW_POLYGONS", 0)
    assert_targets(cases.step(1e-6, 8))


def test_the_test_function_gets_cuts_upstream_of_a_thin_plume():
    """All of the plume is in the error of DG0, and its square integrates to √(L / 2πκ)."""
    source = PointSource((0.7, 0.53))
    kappa = 1e-7
    problem = solved(square(COMM, 6), (1, 0), diffusion=kappa, point_sources=[source])
    assert problem.residual.error == pytest.approx((0.3 / (2 * np.pi * kappa)) ** 0.25, rel=0.03)
    assert problem.residual.norm > 0.75 * problem.residual.error


@pytest.mark.parametrize("kappa", [1e-5, pytest.param(1e-9, marks=pytest.mark.slow)])
def test_the_heat_that_an_eddy_carries_between_two_walls(kappa):
    """Its layers run on along the insulated walls. The flux tends to a multiple of √κ."""
    case = cases.eddy(kappa, 6)
    data = case.data | {"source": 0, "bcs": {LEFT: 1, RIGHT: 0}}
    problem = solved(case.mesh, **data)
    wall = ufl.ds(LEFT, domain=case.mesh, subdomain_data=data["facet_tags"])
    flux = problem.assemble(-kappa * problem.recovered.dx(0) * wall)
    assert flux == pytest.approx(0.601 * np.sqrt(kappa), rel=0.005)
    assert problem.recovered.eval([[0.5, 0.5]])[0] == pytest.approx(0.5, abs=1e-3)


def manufactured(msh, solution, kappa, conservative=False):
    """A varying flow and tensor, with a fixed value on the whole boundary."""
    x = ufl.SpatialCoordinate(msh)
    u = solution(x)
    gdim = len(x)
    axes = ufl.as_matrix(np.diag(1.0 * np.isin(range(gdim), Geometry(msh).axes)).tolist())
    beta = axes * ufl.as_vector([1 + 0.3 * x[gdim - 1 - i] + 0.2 * x[i] for i in range(gdim)])
    tensor = kappa * (1 + x[0] / 2) * axes * ufl.as_matrix((np.eye(gdim) + 0.4).tolist()) * axes
    moved = ufl.div(beta * u) if conservative else ufl.dot(beta, ufl.grad(u))
    dim = msh.topology.dim - 1
    msh.topology.create_connectivity(dim, dim + 1)
    every = np.arange(
        msh.topology.index_map(dim).size_local + msh.topology.index_map(dim).num_ghosts
    )
    return {
        "velocity": beta,
        "diffusion": tensor,
        "reaction": 0.5,
        "source": moved - ufl.div(tensor * ufl.grad(u)) + 0.5 * u,
        "bcs": {1: u},
        "facet_tags": mesh.meshtags(msh, dim, every.astype(np.int32), 1),
        "conservative": conservative,
    }


@pytest.mark.parametrize(
    "name",
    [
        pytest.param("second-order triangles", marks=pytest.mark.parallel),
        pytest.param("unghosted interval", marks=pytest.mark.parallel),
        "quadrilaterals",
        "second-order quadrilaterals in 3D",
        "curved submesh",
        "wall",
    ],
)
def test_any_mesh(name):
    msh = MESHES[name](COMM)
    gdim = msh.geometry.dim
    data = manufactured(msh, lambda x: ufl.sin(x[0] + 2 * x[gdim - 1]), 0.1, "order" in name)
    figures = assert_targets(Case(msh, data, lambda x: np.sin(x[0] + 2 * x[gdim - 1])))
    assert figures.recovered < 0.01


@pytest.mark.parametrize(
    ("element", "kappa"),
    [(("DG", 1), 1), (("DG", 2), 1e-12), (("Lagrange", 1), 1e-4), (("Lagrange", 2), 1)],
)
def test_the_full_rate(element, kappa):
    errors = []
    for n in (3, 6):
        msh = square(COMM, n)
        data = manufactured(msh, lambda x: ufl.sin(x[0] + 2 * x[1]), kappa)
        problem = solved(msh, element=element, **data)
        measure = Measure(msh, lambda x: np.sin(x[0] + 2 * x[1]))
        errors.append(measure.error(problem.u))
        assert errors[-1] <= 1.01 * measure.best(problem.u.function_space)
        assert problem.residual.error == pytest.approx(errors[-1], rel=0.02)
    assert np.log2(errors[0] / errors[1]) > element[1] + 0.6


def test_units_and_the_scaling_of_each_axis_do_not_matter():
    def errors(lx, ly, time, value):
        msh = square(COMM, 6)
        msh.geometry.x[:, :2] *= [lx, ly]
        inflow = ufl.conditional(ufl.SpatialCoordinate(msh)[1] > 0.41 * ly, value, 0)
        problem = solved(
            msh,
            (lx / time, 0.3 * ly / time),
            diffusion=np.diag([lx * lx, ly * ly]) * 1e-4 / time,
            inflow=inflow,
            bcs={TOP: 0.3 * value},
            facet_tags=sides(msh),
        )
        return np.array([problem.residual.norm, problem.residual.error]) / value / np.sqrt(lx * ly)

    assert errors(2e4, 1e-2, 3e9, 1e-7) == pytest.approx(errors(1, 1, 1, 1), rel=1e-6)


@pytest.mark.parallel
def test_the_number_of_ranks_does_not_matter():
    values = []
    for comm in (COMM, MPI.COMM_SELF):
        problem = cases.bend(1e-5, 5, comm).problem()
        problem.solve()
        points = [[0.41, 0.39], [0.2, 0.585], [0.6, 0.03]]
        values.append([problem.residual.norm, *problem.recovered.eval(points)])
    assert values[0] == pytest.approx(values[1], abs=1e-8)


@pytest.mark.parallel
@pytest.mark.parametrize("dim", [1, 2])
def test_a_constant_is_exact_also_with_ranks_that_have_no_cell(dim):
    msh = unit_interval(COMM, 1) if dim == 1 else square(COMM, 1, cell="quadrilateral")
    keywords = {"bcs": {RIGHT: 3}, "facet_tags": sides(msh), "inflow": 3, "diffusion": 1e-5}
    problem = solved(msh, [1, 0.4][:dim], **keywords)
    assert problem.u.x.array == pytest.approx(3, abs=1e-10)
    assert problem.residual.error < 1e-9 and problem.report.caveat is None


@pytest.mark.parametrize("k", [0.3, 1e12])
def test_flux_and_exchange_across_two_materials(k):
    msh = unit_interval(COMM, 3)
    x = np.array([0.0, 0.2, 0.4, 0.9])
    kappa = ufl.conditional(ufl.SpatialCoordinate(msh)[0] < 0.4, 2, 0.01)
    conditions = {"boundary_flux": {LEFT: 0.1}, "exchange": {RIGHT: (k, 5)}}
    problem = solved(msh, 0, diffusion=kappa, facet_tags=sides(msh), **conditions)
    exact = 5 + 0.1 * (1 / k + (1 - x.clip(0.4)) / 0.01 + (0.4 - x).clip(0) / 2)
    assert problem.recovered.eval(x[:, None]) == pytest.approx(exact, rel=1e-9)


def test_the_inflow_is_that_of_danckwerts():
    msh = unit_interval(COMM, 4)
    kappa = 0.2
    rate = 2.0
    x = np.linspace(0, 1, 7)
    problem = solved(msh, 1, diffusion=kappa, reaction=rate, inflow=1)
    roots = np.roots([-kappa, 1, rate])
    weights = np.linalg.solve([1 - kappa * roots, roots * np.exp(roots)], [1, 0])
    assert problem.recovered.eval(x[:, None]) == pytest.approx(
        np.exp(np.outer(x, roots)) @ weights, abs=2e-3
    )


@pytest.mark.parametrize("position", [0.5, 0.37])
def test_a_point_source_on_a_line(position):
    msh = unit_interval(COMM, 4)
    kappa = 1e-3
    data = {"velocity": 1, "diffusion": kappa, "point_sources": [PointSource([position], 2)]}
    assert_targets(Case(msh, data, lambda x: 2 * np.exp(np.minimum(x[0] - position, 0) / kappa)))


@pytest.mark.parametrize("conservative", [False, True])
def test_a_vanishing_diffusion_gives_the_problem_without(conservative):
    msh = square(COMM, 5)
    x, y = ufl.SpatialCoordinate(msh)
    data = {
        "inflow": ufl.conditional(y > 0.33, 1, 0),
        "reaction": 0.4,
        "conservative": conservative,
    }
    velocity = ufl.as_vector([1 + x, 0.4])
    without, plain = (solved(msh, velocity, **data, **more) for more in ({"diffusion": 0}, {}))
    assert without.u.x.array == pytest.approx(plain.u.x.array, abs=2e-3)


def test_a_density_piles_up_where_the_flux_jumps():
    msh = unit_interval(COMM, 5)
    kappa = 1e-3
    velocity = ufl.conditional(ufl.SpatialCoordinate(msh)[0] < 0.47, 4, 1)
    data = {"velocity": velocity, "diffusion": kappa, "inflow": 1, "conservative": True}
    assert_targets(
        Case(msh, data, lambda x: 1 + 3 * np.exp(4 * np.minimum(x[0] - 0.47, 0) / kappa))
    )


def test_data_take_every_form():
    msh = square(COMM, 3)
    x, y = ufl.SpatialCoordinate(msh)
    tags = sides(msh)
    V = fem.functionspace(msh, ("Lagrange", 1))
    given = fem.Function(V)
    tensor = fem.Function(fem.functionspace(msh, ("DG", 1, (2, 2))))
    given.interpolate(lambda x: 1 + x[1])

    def entries(x):
        return np.outer([1, 0, 0, 1], 0.1 + 0.1 * x[0])

    tensor.interpolate(entries)
    bc = fem.dirichletbc(given, fem.locate_dofs_topological(V, 1, tags.find(LEFT)))
    kappa = 0.1 + 0.1 * x
    one = fem.Constant(msh, 1.0)
    variants = [
        (kappa, {LEFT: 1 + y}, x, (2, y)),
        (lambda x: 0.1 + 0.1 * x[0], bc, lambda x: x[0], (lambda x: 2 + 0 * x[0], lambda x: x[1])),
        (entries, [bc], one * x, (2 * one, given - 1)),
        (tensor, {LEFT: lambda x: 1 + x[1]}, x, (2, y)),
        ([[kappa, 0], [0, kappa]], {LEFT: given}, x, (2.0, y)),
    ]
    results = [
        solved(
            msh,
            (1, 0),
            diffusion=d,
            bcs=b,
            boundary_flux={BOTTOM: h},
            exchange={RIGHT: e},
            facet_tags=tags,
        )
        for d, b, h, e in variants
    ]
    for problem in results[1:]:
        assert problem.u.x.array == pytest.approx(results[0].u.x.array, abs=1e-5)


def test_dispersion_is_the_tensor_of_groundwater_flow_and_finite_at_rest():
    msh = square(COMM, 3)
    velocity = fem.Constant(msh, [3.0, 4.0])
    tensor = dispersion(velocity, 2, 0.5, molecular=0.1)
    problem = solved(msh, velocity, diffusion=tensor, reaction=1, source=1)

    def entries():
        return [[problem.assemble(tensor[i, j] * ufl.dx(msh)) for j in (0, 1)] for i in (0, 1)]

    assert np.linalg.eigvalsh(entries()) == pytest.approx([2.6, 10.1])
    assert np.array(entries()) @ [3, 4] == pytest.approx([30.3, 40.4])
    velocity.value[:] = 0
    assert entries() == pytest.approx(0.1 * np.eye(2))
    assert problem.solve().x.array == pytest.approx(1)


@pytest.mark.parallel
@pytest.mark.parametrize("cells", [20, 200])
@pytest.mark.parametrize("contrast", [1e7, 1e8, 1e9, 1e13, 1e18])
def test_a_conductor_is_right_or_refused_for_its_rounding(cells, contrast):
    x = ufl.SpatialCoordinate(msh := unit_interval(COMM, cells))[0]
    kappa = ufl.conditional(abs(x - 0.5) < 0.2, contrast, 1)
    try:
        problem = solved(msh, 0.0, diffusion=kappa, bcs={1: 0, 2: 1}, facet_tags=_ends(msh))
    except ValueError as error:
        assert contrast * cells**2 > 1e13 and "rounding" in str(error)
    else:
        assert problem.recovered.eval([[0.5]]) == pytest.approx(0.5, abs=1e-7)
