"""Run all demos in serial and the quick ones under mpirun, and check their figures."""

import os
import re
import runpy
from concurrent.futures import ThreadPoolExecutor
from math import inf
from pathlib import Path

import numpy as np
import pytest
import ufl
from launch import ROOT, run_python

from benchmarks.problems.textbook import Case, judge
from dolfinx_nnminres import EnrichedReLU

RUN_ALL = ROOT / "demos" / "run_all.py"
RANGES = {
    "Vertical test: norm of r_n": (0.499, 0.5),
    "Vertical test: relative error of B*r_n": (0, 0.01),
    "Neurons: effectivity with 12": (0.92, 0.96),
    "Neurons: effectivity with 64": (0.995, 1),
    "Burgers: Gauss–Newton steps": (4, 5),
    "Burgers: L² error": (0, 0.004),
    "Neural solution: dual norm, L² error": (0, 0.06),
    "Neural solution: dual norm, loss over error": (0.8, 1.03),
    "Neural solution: collocation, estimate over error": (0.9, 1.1),
    "Rotating: ratio of upwind DG": (1.5, inf),
    "Rotating: ratio of u_h": (1, 1.001),
    "Rotating: effectivity": (0.98, 1),
    "Rotating: recovered over best": (0, 0.005),
    "Rotating: estimate over error": (0.998, 1.002),
    "Rotating: verified lower bound over error": (0.98, 1),
    "Rotating: verified upper bound over error": (1, 1.05),
    "Wells: share of the first injector": (0.499, 0.501),
    "Wells: mean age at the producer": (0.999, 1.001),
    "Wells: smearing of upwind DG2": (0.03, 0.032),
    "Wells: smearing of the recovered solution": (0, 0.001),
    "Wells: error of u_h, at least": (0.07, 0.0779),
    "Wells: error of u_h, at most": (0.0779, 0.09),
    "Breakthrough: mass over the exact mass": (0.99999, 1.00001),
    "Breakthrough: mean delay": (1.84999, 1.85001),
    "Breakthrough: relative L¹ error": (0, 0.002),
    "Channel: outflow over inflow": (0.9999, 1.0001),
    "Channel: mean squared error at the outlet": (0, 0.0005),
    "Three bodies: estimated error of u_h": (0.095, 0.101),
    "Three bodies: mean error of the recovered solution": (0, 1e-3),
    "Three bodies: least value of u_h": (0, 0),
    "Three bodies: least value of DG2": (-0.2, -0.1),
    "Three bodies: mass over the initial mass": (0.999999, 1.000001),
    "Tracer test: tracer injected": (249.999, 250.001),
    "Tracer test: share produced": (0.76, 0.8),
    "Tracer test: share under the breakthrough curve": (0.76, 0.8),
    "Tracer test: defect of the balance": (-1e-6, 1e-6),
    "Fringe: length of the plume over the exact one": (0.99, 1.01),
    "Fringe: carbon that leaves over the leak": (0.999999, 1.000001),
    "Sorption: Langmuir, mass over what was injected": (0.999999, 1.000001),
    "Sorption: Freundlich, mass over what was injected": (0.999999, 1.000001),
    "Rayleigh–Taylor: peak over the published one": (0.97, 1.03),
    "Rayleigh–Taylor: time of the peak": (203, 213),
    "Convection: Nusselt number over the published one": (0.9998, 1.0002),
    "Convection: rms speed over the published one": (0.9998, 1.0002),
    "Learning: misfit over the first one": (0, 0.15),
    "Estimate: effectivity for DG0": (0.98, 1.002),
    "Estimate: effectivity for DG1": (0.98, 1.002),
    "Estimate: effectivity for SUPG": (0.98, 1.002),
    "Poisson 1D: estimate of the energy error": (0.1596, 0.1597),
    "Poisson 1D: largest error of the recovered solution": (0, 1e-9),
    "Poisson 2D: L² error": (0, 1.2e-3),
    "Own network: norm of r_n": (0.499, 0.5),
    "Own network: relative error of B*r_n": (0, 0.05),
    "Own network: change on reloading": (0, 0),
    # The best errors in DG0 are 0.0855 and 0.0474.
    "Conservation: advective, estimated error of u_h": (0.0854, 0.0856),
    "Conservation: conservative, estimated error of u_h": (0.0473, 0.0475),
    "Conservation: advective, error of the recovered solution": (0, 1e-6),
    "Conservation: conservative, error of the recovered solution": (0, 1e-5),
    "Plume: share that leaves": (0.505, 0.514),
    "Plume: leaving and decaying over the leak": (1 - 1e-8, 1 + 1e-8),
    "Plume: bound over estimate": (0.9, 1),
    "Plume: product that leaves over solute that decays": (0.99999, 1.00001),
    "Heat transfer: Nusselt over Lévêque at Pe 1e+10": (0.998, 1.002),
    "Heat transfer: Nusselt over Lévêque at Pe 1e+07": (0.997, 1.002),
    "Heat transfer: Nusselt over Lévêque at Pe 1e+04": (0.988, 0.996),
    "Heat transfer: imbalance over the heat from the wall": (0, 1e-8),
    "Trained kinks: effectivity, untrained": (0.7, 0.76),
    "Trained kinks: effectivity, trained": (0.89, 1),
    "Trained kinks: ratio, trained": (1, 1.005),
    "ParaView: error of the export": (0, 0.001),
}


def checked_figures(output, titles):
    figures = {name: float(x) for name, x in re.findall(r"^(.*) = (\S+)$", output, re.M)}
    for name, (low, high) in RANGES.items():
        if name.startswith(titles):
            assert low <= figures[name] <= high, name
    return figures


@pytest.mark.mpirun
def test_the_quick_demos_on_two_ranks(tmp_path):
    titles = "Conservation", "Poisson", "Plume", "ParaView"
    names = map(str.lower, titles)
    checked_figures(run_python(RUN_ALL, *names, ranks=2, cwd=tmp_path), titles)


@pytest.mark.mpirun
def test_all_demos(tmp_path):
    """Two processes share them, which takes half as long as two ranks do for all."""
    folder = Path(os.environ.get("DEMO_FOLDER", tmp_path))
    names = runpy.run_path(str(ROOT / "demos" / "contents.py"))["NAMES"]
    with ThreadPoolExecutor(2) as pool:
        shares = [names[first::6] for first in range(6)]
        outputs = pool.map(lambda share: run_python(RUN_ALL, *share, cwd=folder), shares)
        assert_all_demos("".join(outputs), folder)
    (folder / "output" / "finished").touch()


@pytest.mark.slow
def test_all_demos_on_two_ranks(tmp_path):
    assert_all_demos(run_python(RUN_ALL, ranks=2, cwd=tmp_path), tmp_path)


def assert_all_demos(output, folder):
    scripts = {path.name for path in (ROOT / "demos").glob("demo_*.py")}
    assert set(re.findall(r"^== (.*)", output, re.M)) == scripts

    figures = checked_figures(output, titles="")
    assert figures["Estimate: adaptive error"] < 0.6 * figures["Estimate: uniform error"]
    names = "guaranteed lower bound", "estimated error", "verified upper bound"
    lower, estimate, upper = (figures[f"Channel: {name}"] for name in names)
    assert lower <= estimate <= upper <= 1.1 * lower

    rows = re.findall(r"^ +\d +\d +\d +(\S+) +(\S+) +\d+ +(\S+) +\S+ +\d+$", output, re.M)
    assert len(rows) == 8
    ratios, effectivities, graph_ratios = np.array(rows, dtype=float).T
    assert ratios.max() <= 1.005 and graph_ratios.max() <= 1.01
    assert effectivities.min() >= 0.9 and effectivities.max() <= 1
    studies = re.findall(r"worst ratio (\S+)", output)
    assert len(studies) == 7
    assert max(map(float, studies)) <= 1.01

    files = [f"output/{name}" for name in ("u.xdmf", "indicators.bp", "sharp.xdmf", "sharp.bp")]
    pictures = re.findall(r"^Picture: (.*)", output, re.M)
    assert len(pictures) >= len(scripts)
    for name in files + pictures:
        assert (folder / name).stat().st_size > 0


def test_the_demos_of_workflows_import_no_sibling():
    scripts = {path.stem: path.read_text() for path in (ROOT / "demos").glob("*.py")}
    page = (ROOT / "docs" / "workflows.md").read_text()
    workflows = [scripts[name] for name in set(re.findall(r"(demo_\w+)\.py", page))]
    imported = set(re.findall(r"^(?:from|import) (\w+)", "".join(workflows), re.M))
    assert len(workflows) >= 8
    assert not imported & set(scripts)


@pytest.mark.slow
def test_the_lower_bound_holds_beside_the_walls_of_the_channel(tmp_path, monkeypatch):
    """The velocity vanishes at a no-slip wall, where B* hardly sees a test function."""
    monkeypatch.chdir(tmp_path)
    channel = runpy.run_path(ROOT / "demos" / "demo_channel.py")
    msh, beta, x = (channel[name] for name in ("msh", "beta", "x"))
    u = ufl.sin(2 * x[0]) * x[1]
    data = {"velocity": beta, "reaction": 1, "source": ufl.dot(beta, ufl.grad(u)) + u, "inflow": u}
    case = Case(msh, data, lambda x: np.sin(2 * x[0]) * x[1])
    problem = case.problem(("Lagrange", 1), test_space=EnrichedReLU(degree=4))
    problem.solve()
    assert 0.95 <= judge(case, problem).effectivity <= 1.001
