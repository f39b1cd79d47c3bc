"""``save`` treats a path as other writers do, and ``load`` takes only the same equation."""

import os
import stat

import pytest
import ufl
from dolfinx import fem
from in_time import line

from dolfinx_nnminres import PointSource, TransientProblem, schedule


def short_run():
    U, x, _ = line(3)
    problem = TransientProblem(U, 1.0, diffusion=1.0, initial=x)
    problem.advance(0.01)
    return problem


@pytest.mark.parametrize("link", [os.symlink, os.link])
def test_a_link_and_a_mode_are_kept(tmp_path, link):
    problem = short_run()
    target = tmp_path / "target"
    problem.save(target)
    target.chmod(0o640)
    link(target, tmp_path / "link")
    problem.advance(0.02)
    problem.save(tmp_path / "link")
    problem.load(target)
    assert problem.time == 0.02 and stat.S_IMODE(target.stat().st_mode) == 0o640
    assert target.samefile(tmp_path / "link")


def test_no_other_file_is_touched_or_left(tmp_path):
    problem = short_run()
    longest = "r" * 255
    (tmp_path / "run.part").write_text("mine")
    (tmp_path / "folder").mkdir()
    for name in "run", longest:
        problem.save(tmp_path / name)
    for name, words in ("folder", "not a regular file"), ("missing/run", "missing"):
        with pytest.raises(OSError, match=words):
            problem.save(tmp_path / name)
    assert {path.name for path in tmp_path.iterdir()} == {"run", "run.part", "folder", longest}
    assert (tmp_path / "run.part").read_text() == "mine"
    assert (tmp_path / "run").stat().st_mode == (tmp_path / "run.part").stat().st_mode


def test_the_state_of_another_equation_is_refused():
    U, x, t = line(3)
    U = fem.functionspace(U.mesh, ("DG", 0, (2,)))
    a, b = ufl.TrialFunction(U)
    k = fem.Constant(U.mesh, 1.0)
    data = {
        "time": t,
        "diffusion": 1.0,
        "source": [x - k * a * b, k * a * b],
        "inflow": schedule(t, [0, 0.005], [1, 2]),
        "point_sources": [PointSource([0.5])],
    }
    problem = TransientProblem(U, 1.0, **data)
    problem.advance(0.01)
    saved = problem.state_dict()
    k.value = 5
    for alike in [
        {"source": [-(b * (a * k) - x), b * k * a]},
        {"inflow": schedule(t, [0, 0.005, 0.01], [1, 2, 3])},
    ]:
        TransientProblem(U, 1.0, **data | alike).load_state_dict(saved)
    for other, words in [
        ({"source": [x - k * a * a, k * a * b]}, "source"),
        ({"source": [k * a * b, x - k * a * b]}, "source"),
        ({"inflow": schedule(t, [0, 0.005], [1, 3])}, "inflow"),
        ({"conservative": True}, "conservative"),
        ({"point_sources": [PointSource([0.6])]}, "the position of a point source"),
    ]:
        with pytest.raises(ValueError, match=f"written otherwise: it differs in {words}\\."):
            TransientProblem(U, 1.0, **data | other).load_state_dict(saved)
