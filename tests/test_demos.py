"""Run the demos, in serial and under mpirun, and check the figures that they print."""

import os
import re
import runpy
from math import inf
from pathlib import Path

import numpy as np
import pytest
import ufl
from launch import ROOT, run_python
from problems import Case, judge

from dolfinx_nnminres import EnrichedReLU

RANGES = {
    "Vertical test: norm of r_n": (0.499, 0.5),
    "Vertical test: relative error of B*r_n": (0, 0.01),
    "Rotating: ratio of upwind DG": (1.5, inf),
    "Rotating: ratio of u_h": (1, 1.02),
    "Rotating: effectivity": (0.95, 1),
    "Rotating: recovered over best": (0, 0.1),
    "Wells: share of the first injector": (0.499, 0.501),
    "Wells: mean age at the producer": (0.999, 1.001),
    "Wells: smearing of upwind DG2": (0.006, 0.007),
    "Wells: smearing of the recovered solution": (0, 0.0005),
    "Breakthrough: mass over the exact mass": (0.999, 1.001),
    "Breakthrough: relative L¹ error": (0, 0.002),
    "Channel: outflow over inflow": (0.99, 1.01),
    "Channel: mean error at the outlet": (0, 0.005),
    "Time loop: mass out": (0.999, 1.001),
    "Time loop: mass back": (0.999, 1.001),
    "Time loop: shift out": (0.199, 0.201),
    "Time loop: shift back": (-0.001, 0.001),
    "Estimate: effectivity for DG0": (0.9, 1.002),
    "Estimate: effectivity for DG1": (0.9, 1.002),
    "Estimate: effectivity for SUPG": (0.9, 1.002),
    "Poisson 1D: estimate of the energy error": (0.1596, 0.1597),
    "Poisson 1D: largest error of the recovered solution": (0, 1e-9),
    "Poisson 2D: L² error": (0, 1.2e-3),
    "Own network: norm of r_n": (0.499, 0.5),
    "Own network: relative error of B*r_n": (0, 0.05),
    "Own network: change on reloading": (0, 0),
    # The best errors in DG0 are 0.0855 and 0.0474.
    "Conservation: advective, estimated error of u_h": (0.0812, 0.0872),
    "Conservation: conservative, estimated error of u_h": (0.0450, 0.0484),
    "Conservation: advective, error of the recovered solution": (0, 0.003),
    "Conservation: conservative, error of the recovered solution": (0, 0.002),
    "ParaView: error of the export": (0, 0.01),
}


@pytest.mark.parametrize("ranks", [1, pytest.param(2, marks=pytest.mark.mpirun)])
def test_demos(ranks, tmp_path):
    folder = Path(os.environ.get("DEMO_FOLDER", tmp_path)) if ranks > 1 else tmp_path
    output = run_python(ROOT / "demos" / "run_all.py", ranks=ranks, cwd=folder)
    scripts = {path.name for path in (ROOT / "demos").glob("demo_*.py")}
    assert set(re.findall(r"^== (.*)", output, re.M)) == scripts

    figures = {name: float(x) for name, x in re.findall(r"^(.*) = (\S+)$", output, re.M)}
    for name, (low, high) in RANGES.items():
        assert low <= figures[name] <= high, name
    assert figures["Estimate: adaptive error"] < 0.8 * figures["Estimate: uniform error"]

    rows = re.findall(r"^ +\d +\d +\d +\S+ +(\S+) +(\S+) +\d+$", output, re.M)
    assert len(rows) == 8
    assert all(float(ratio) <= 1.005 and 0.9 <= float(share) <= 1 for ratio, share in rows)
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
    workflows = [text for text in scripts.values() if text.startswith('"""Your')]
    imported = set(re.findall(r"^(?:from|import) (\w+)", "".join(workflows), re.M))
    assert len(workflows) >= 9
    assert not imported & set(scripts)


def test_the_lower_bound_holds_beside_the_walls_of_the_channel(tmp_path, monkeypatch):
    """The first integral is flat at a no-slip wall, so a ramp there is hard to integrate."""
    monkeypatch.chdir(tmp_path)
    channel = runpy.run_path(ROOT / "demos" / "demo_channel.py")
    msh, beta, x = (channel[name] for name in ("msh", "beta", "x"))
    u = ufl.sin(2 * x[0]) * x[1]
    data = {"velocity": beta, "reaction": 1, "source": ufl.dot(beta, ufl.grad(u)) + u, "inflow": u}
    case = Case(msh, data, lambda x: np.sin(2 * x[0]) * x[1])
    problem = case.problem(("Lagrange", 1), test_space=EnrichedReLU(degree=4))
    problem.solve()
    assert 0.95 <= judge(case, problem).effectivity <= 1.001
