"""What a solve with diffusion hands back, and what it refuses."""

import copy
import io

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import pytest
import torch
import ufl
from dolfinx import fem
from hypothesis import given, settings
from hypothesis import strategies as st
from meshes import MESHES
from scipy import special

from benchmarks.peers.diffusion import PEERS
from benchmarks.problems import diffusion as cases
from benchmarks.problems.computed_flows import random_flow
from benchmarks.problems.diffusion import BOTTOM, LEFT, RIGHT, TOP, sides, square
from benchmarks.problems.textbook import Case, judge
from dolfinx_nnminres import (
    AdvectionReactionProblem,
    PointSource,
    ShallowReLU,
    Uzawa,
    dispersion,
    plot,
)
from dolfinx_nnminres.backend.parallel import torch_defaults
from dolfinx_nnminres.cells.geometry import Geometry
from dolfinx_nnminres.cutting import Pieces
from dolfinx_nnminres.cutting.interfaces import Interfaces
from dolfinx_nnminres.cutting.polygons import Polygons

COMM = MPI.COMM_WORLD


@pytest.fixture(scope="module")
def bend():
    case = cases.bend(1e-4, 6)
    problem = case.problem()
    problem.solve()
    return case, problem


@pytest.mark.parallel
@pytest.mark.parametrize("kappa", [1e-1, 1e-9])
def test_wall_fluxes_close_the_balance(kappa):
    msh = square(COMM, 4)
    (x, y) = ufl.SpatialCoordinate(msh)
    n = ufl.FacetNormal(msh)
    beta = ufl.as_vector([1 + x * y, y * (1 - y)])
    tensor = kappa * dispersion(beta, 2, 1)
    reaction = 1 + ufl.sin(3 * x)
    source = ufl.conditional(x + y < 0.77, 1, 0)
    problem = AdvectionReactionProblem(
        fem.functionspace(msh, ("DG", 0)),
        beta,
        diffusion=tensor,
        reaction=reaction,
        source=source,
        inflow=ufl.conditional(y > 0.6, 2, 0),
        bcs={RIGHT: y},
        boundary_flux={TOP: np.sqrt(kappa)},
        exchange={BOTTOM: (3, 1)},
        facet_tags=(tags := sides(msh)),
        conservative=True,
    )
    problem.solve()
    u = problem.recovered
    ds = ufl.ds(domain=msh, subdomain_data=tags)
    conducted = ufl.dot(tensor * ufl.grad(u), n)
    leaving = problem.assemble((ufl.dot(beta, n) * u - conducted) * ds)
    assert leaving == pytest.approx(problem.assemble((source - reaction * u) * ufl.dx), abs=1e-8)
    assert problem.assemble(conducted * ds(TOP)) == pytest.approx(np.sqrt(kappa), rel=1e-8)
    assert problem.assemble((conducted - 3 * (1 - u)) * ds(BOTTOM)) == pytest.approx(0, abs=1e-10)
    assert problem.assemble(u * ds(RIGHT)) == pytest.approx(0.5)


@pytest.mark.parametrize("kappa", [1e-5, 1e-12])
def test_the_nusselt_number_of_leveque(kappa):
    case = cases.leveque(kappa, 8)
    problem = case.problem()
    problem.solve()
    wall = ufl.ds(BOTTOM, domain=case.mesh, subdomain_data=case.data["facet_tags"])
    slope = problem.assemble(-ufl.grad(problem.recovered)[1] * wall)
    assert slope == pytest.approx(4.5 / special.gamma(1 / 3) / (9 * kappa) ** (1 / 3), rel=2e-3)


def test_the_gradient_in_the_cells():
    problem = cases.outlet(1e-3).problem()
    problem.solve()
    assert problem.assemble(problem.recovered.dx(0) ** 2 * ufl.dx) == pytest.approx(500, rel=0.01)


def test_a_decay_chain_stays_sharp():
    """With equal rates and no diffusion along the flow, the daughter is x times the parent."""
    msh = square(COMM, 6)
    kappa = 1e-6
    U = fem.functionspace(msh, ("DG", 0))
    y = ufl.SpatialCoordinate(msh)[1]
    data = {"velocity": (1, 0), "diffusion": [[0, 0], [0, kappa]], "reaction": 1}
    parent = AdvectionReactionProblem(U, inflow=ufl.conditional(y > 0.44, 1, 0), **data)
    parent.solve()

    def exact(x):
        return (
            x[0]
            * np.exp(-x[0])
            * special.ndtr((x[1] - 0.44) / np.sqrt(2 * kappa * abs(x[0]) + 1e-99))
        )

    case = Case(msh, data | {"source": parent.recovered}, exact)
    daughter = case.problem()
    daughter.solve()
    figures = judge(case, daughter)
    assert figures.ratio < 1.01 and figures.recovered < 0.1


def test_estimate_judges_any_function(bend):
    case, problem = bend
    for w in (
        PEERS["SUPG P1"](case.mesh, **case.data).solve(),
        fem.Function(problem.u.function_space),
    ):
        residual = problem.estimate(w)
        error = case.measure().error(w)
        assert 0.75 * error < residual.norm < 1.02 * error
        assert residual.error == pytest.approx(error, rel=0.05)
        assert np.sum(residual.indicators.x.array**2) == pytest.approx(residual.norm**2)


def test_bounds_hold_and_keep_the_mass(bend):
    case, free = bend
    problem = case.problem(("DG", 1), bounds=(0, 1))
    u = problem.solve()
    assert u.x.array.min() >= 0 and u.x.array.max() <= 1
    assert case.measure().integral(case.measure().values(u)) == pytest.approx(
        free.assemble(free.u * ufl.dx), rel=1e-3
    )
    assert problem.residual.error == pytest.approx(case.measure().error(u), rel=0.05)


@pytest.mark.parallel
def test_the_network_saves_and_loads(bend):
    case, problem = bend
    network = problem.residual.network
    file = io.BytesIO()
    torch.save(network.state_dict(), file)
    state = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    x = torch.from_numpy(np.random.default_rng(0).random((200, 2)))
    for other in (case.problem().load_network(state), copy.deepcopy(network)):
        assert torch.equal(other(x), network(x))
    with pytest.raises(ValueError, match="parents"):
        problem.load_network(state | {"parents": state["parents"] + 10**6})


def test_pictures_and_the_cut_mesh(bend):
    case, problem = bend
    sharp = problem.recovered.on_cut_mesh()
    x = sharp.function_space.tabulate_dof_coordinates()
    assert np.mean(np.abs(sharp.x.array - case.exact(x.T))) < 0.01
    for draw, what in (
        (plot.solution, problem.recovered),
        (plot.solution, problem.residual.correction),
        (plot.residual, problem.residual),
        (plot.breakpoints, problem.residual),
    ):
        assert draw(what, plt.figure().gca()).has_data()
    plt.close("all")


def test_verify_says_that_it_has_no_interval(bend):
    with pytest.raises(ValueError, match="no interval for a problem with diffusion"):
        bend[1].verify()


def test_an_unresolved_layer_is_reported(monkeypatch):
    monkeypatch.setattr("dolfinx_nnminres.dg.adapt.predictor._ROUNDS", 1)
    problem = cases.step(1e-10, 6).problem()
    with pytest.warns(RuntimeWarning, match="layers are left unresolved"):
        problem.solve()
    assert not problem.report.converged


@pytest.mark.filterwarnings("ignore:The answer is in doubt")
def test_cutting_uses_its_budget_and_keeps_it(monkeypatch):
    monkeypatch.setattr("dolfinx_nnminres.dg.adapt.predictor._POLYGONS", 0)
    problem = cases.step(1e-10, 6).problem()
    problem.solve()
    budget = 3 * 72
    assert 0.8 * budget <= len(problem.residual.network.coefficients) <= budget


@pytest.mark.slow
def test_a_plume_that_rounds_of_cutting_keep_changing_is_reported():
    """Channels squeeze it far below a cell. The estimate of each round is small all the same."""
    case = random_flow(8001)[0]
    problem = case.problem(diffusion=dispersion(case.data["velocity"], 1e-18, 1e-18))
    with pytest.warns(RuntimeWarning, match="layers are left unresolved"):
        problem.solve()


def corner(msh):
    x, y = ufl.SpatialCoordinate(msh)
    return ufl.And(x > 0.8, y > 0.8)


REFUSED = {
    "negative": (lambda m: {"diffusion": ufl.conditional(corner(m), -1, 1)}, "negative"),
    "indefinite": (lambda m: {"diffusion": [[1, 2], [2, 1]]}, "negative eigenvalue"),
    "unsymmetric": (lambda m: {"diffusion": [[1, 0.1], [0, 1]]}, "symmetric"),
    "vector": (lambda m: {"diffusion": (1, 1)}, r"shape \(2, 2\)"),
    "ragged": (lambda m: {"diffusion": [[1, 0], [1]]}, "square"),
    "NaN": (lambda m: {"diffusion": ufl.sqrt(0.5 - ufl.SpatialCoordinate(m)[0])}, "diffusion eval"),
    "NaN value": (lambda m: {"bcs": {TOP: ufl.ln(ufl.SpatialCoordinate(m)[0] - 0.5)}}, "bcs eval"),
    "two": (lambda m: {"bcs": {TOP: 1}, "boundary_flux": {TOP: 1}}, "two conditions"),
    "two with inflow": (lambda m: {"bcs": {LEFT: 1}, "inflow": {LEFT: 0}}, "two conditions"),
    "unknown tag": (lambda m: {"exchange": {9: (1, 0)}}, "exchange: no boundary facet"),
    "no tags": (lambda m: {"bcs": {TOP: 1}, "facet_tags": None}, "facet_tags"),
    "no pair": (lambda m: {"exchange": {TOP: 1}}, "pair"),
    "a number": (lambda m: {"bcs": 1.0}, "bcs must"),
    "negative k": (lambda m: {"exchange": {TOP: (-1, 0)}}, "k must not be negative"),
    "fluxes alone": (lambda m: {"velocity": (0, 0), "boundary_flux": {TOP: 1}}, "no unique"),
    "an island": (
        lambda m: {
            "velocity": (0, 0),
            "bcs": {LEFT: 1},
            "diffusion": ufl.conditional(corner(m), 0, 1),
        },
        "no unique",
    ),
    "closed lines": (
        lambda m: {"velocity": (0, 0), "bcs": {LEFT: 1}, "diffusion": [[0, 0], [0, 1]]},
        "no unique",
    ),
    "semi-definite": (
        lambda m: {"diffusion": [[1, 1], [1, 1]], "point_sources": [PointSource((0.4, 0.3))]},
        "definite at a point source",
    ),
    "no diffusion": (lambda m: {"diffusion": None, "bcs": {TOP: 1}}, "bcs needs a diffusion"),
    "graph norm": (lambda m: {"test_norm": "graph"}, "test_norm"),
    "test space": (lambda m: {"test_space": ShallowReLU(4)}, "ShallowReLU cannot take"),
    "iteration": (lambda m: {"uzawa": Uzawa(relaxation=1.0)}, "uzawa"),
}


@pytest.fixture(scope="module")
def defaults():
    msh = square(COMM, 3)
    U = fem.functionspace(msh, ("DG", 0))
    return msh, {"U": U, "velocity": (1, 0), "diffusion": 0.1, "facet_tags": sides(msh)}


@pytest.mark.parallel
@pytest.mark.filterwarnings("ignore:.*no effect")
@pytest.mark.parametrize("name", REFUSED)
def test_bad_input(defaults, name):
    (msh, keywords) = defaults
    (changes, message) = REFUSED[name]
    u = fem.Function(keywords["U"])
    u.x.array[:] = 7
    with pytest.raises((ValueError, TypeError), match=message):
        AdvectionReactionProblem(**keywords | changes(msh), u=u).solve()
    assert (u.x.array == 7).all()


def test_a_condition_that_cannot_act_gets_a_warning(defaults):
    changes = {"diffusion": [[0, 0], [0, 1]], "bcs": {RIGHT: 5}, "inflow": 1}
    problem = AdvectionReactionProblem(**defaults[1] | changes)
    with pytest.warns(RuntimeWarning, match="bcs is given on the tag 2.*no effect") as caught:
        assert problem.solve().x.array == pytest.approx(1)
    assert caught[0].filename == __file__


@pytest.mark.parallel
@settings(max_examples=6)
@given(st.sampled_from(["triangles", "quadrilaterals"]), st.integers(0, 1000))
def test_polygons_tile_the_cells_and_their_faces_close(name, seed):
    with torch_defaults():
        geometry = Geometry(MESHES[name](COMM))
        rng = np.random.default_rng(seed)
        polygons = Polygons.whole(geometry)
        for _ in range(5):
            chosen = np.flatnonzero(rng.random(len(polygons)) < 0.6)
            normals = rng.normal(size=(len(chosen), 2))
            levels = rng.normal(size=len(chosen)) / 2
            polygons = polygons.cut(chosen, polygons.planes_of(chosen, normals, levels))[0]
        every = torch.arange(len(polygons))
        rule = polygons.simplices(every.numpy()).rule(2)
        volumes = torch.zeros(len(polygons)).index_add(0, rule.labels, rule.weights.sum(1))
        assert np.bincount(polygons.cells, volumes) == pytest.approx(geometry.cell_volumes.numpy())
        found = polygons.locate(torch.from_numpy(polygons.cells), polygons.centres.T)
        assert torch.equal(found, every)
        parts, found = polygons.split(
            Pieces.of_cells(geometry, torch.arange(geometry.num_cells)).refine()
        )
        clipped = np.bincount(found, parts.rule(2).weights.sum(1), len(polygons))
        assert clipped == pytest.approx(volumes.numpy(), abs=1e-13)
        faces = Interfaces(polygons)
        inner = faces.inner(5)
        divergence = torch.zeros(len(polygons))
        for face in (inner, faces.outer(Pieces.of_facets(geometry, geometry.exterior).refine(), 5)):
            divergence.index_add_(0, face.owners, (face.areas * face.points.x).sum((0, 2)))
        assert divergence.numpy() == pytest.approx(2 * volumes.numpy(), abs=1e-12)
        for values, sign in ((inner.points.x, 1), (inner.areas, -1)):
            values = values.transpose(0, 1)
            assert faces.across(values).numpy() == pytest.approx(sign * values.numpy(), abs=1e-12)
