"""No pulse or switch is lost between samples, and smooth data cost few intervals."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from in_time import line

from benchmarks.problems.textbook import step
from dolfinx_nnminres import TransientProblem, dispersion, schedule
from dolfinx_nnminres.backend.parallel import torch_defaults
from dolfinx_nnminres.cells.geometry import Geometry
from dolfinx_nnminres.forms.expressions import Snapshot, Tape
from dolfinx_nnminres.forms.timeline import Timeline

MESH = mesh.create_unit_square(MPI.COMM_WORLD, 3, 3)
x, y = ufl.SpatialCoordinate(MESH)
t = fem.Constant(MESH, 0.0)
WIDTH = 1e-3
PEAK = 3.3137
z = (t - PEAK) / WIDTH
r2 = ((x - 0.313) ** 2 + (y - 0.357) ** 2) / 1e-3**2
arrival = fem.Function(fem.functionspace(MESH, ("DG", 0)))
arrival.x.array[:] = PEAK


@torch_defaults()
def intervals(datum, start=0.0, end=10.0):
    tape = Tape(Geometry.of(MESH))
    nodes = [tape.add(datum)]
    data = Snapshot(tape.geometry)
    data.read(tape.terminals(nodes), "datum")
    timeline = Timeline(tape, data, t)
    return timeline.smooth_intervals(nodes, timeline.breaks(nodes, start, end))


PULSES = {
    "in one place": 1e-3 + ufl.exp(-r2 - z**2),
    "a power of e": ufl.e ** -(z**2),
    "a power of ten, in one place": 10 ** (-r2 - z**2),
    "a hyperbolic secant": 1 / ufl.cosh(r2 + z**2),
    "a rational peak": 1 / (1 + r2 + z**2) ** 2,
    "on a larger wave": 100 * ufl.sin(t) + ufl.exp(-(z**2)),
    "as a factor of a wave": ufl.sin(t) * (1 + 0.1 * ufl.exp(-(z**2))),
    "between two angles": ufl.atan2(z + 1, 1 + 0 * x) - ufl.atan2(z - 1, 1 + 0 * x),
    "of a Bessel function": ufl.exp(-(z**2)) * ufl.bessel_J(0, t),
    "at a time that a Function holds": ufl.exp(-(((t - arrival) / WIDTH) ** 2)),
    "within a ball": step(r2 + z**2 < 1),
    "in a zone": step(x < 0.4) * ufl.exp(-r2 - z**2),
}


@pytest.mark.parametrize("name", PULSES)
def test_a_pulse_has_intervals_of_its_own_width(name):
    ends, caveat = intervals(PULSES[name])
    after = ends.searchsorted(PEAK)
    assert caveat is None and len(ends) < 100
    assert ends[after] - ends[after - 1] < 4 * WIDTH


SMOOTH = {
    "a line": (1 + x * t, 1),
    "a slow wave": (ufl.sin(3 * x + 2 * y - t / 10), 1),
    "a logistic curve that has levelled off": (ufl.exp(t + 30) / (1 + ufl.exp(t + 30)), 1),
    "a removable singularity": (ufl.sin((t - 4.1) / 9) / (t - 4.1), 1),
    "a steep front that overflows": (1 / (1 + ufl.exp((x - t / 10) / 1e-3)), 1100),
    "a spot that moves": (ufl.exp(-((x - t / 10) ** 2 + (y - 0.5) ** 2) / 0.1**2), 16),
    "dispersion between walls": (dispersion([y * (1 - y) * (2 + t), x * y], 1, 0.1)[0, 0], 4),
    "a spreading plume": (ufl.exp(-(x**2 + y**2) / (4 * t)) / t, 100),
}


@pytest.mark.parametrize("name", SMOOTH)
def test_wide_limits_alone_make_no_interval(name):
    datum, most = SMOOTH[name]
    ends, caveat = intervals(datum)
    assert caveat is None and len(ends) - 1 <= most


def test_switches_are_found_to_rounding():
    ends, _ = intervals(step(ufl.sin(np.pi * t / 2) > 0) + step(t < 0.7) * x, 0.5, 8000.5)
    np.testing.assert_allclose(ends[1:-1], [0.7, *range(2, 8001, 2)], rtol=0, atol=1e-10)


def test_endless_switches_are_refused():
    with pytest.raises(ValueError, match="switch more than 50,000 times"):
        intervals(step(ufl.sin(1e9 * t) > 0))


@pytest.mark.parametrize("diffusion", [None, 1e-3])
@pytest.mark.parametrize(
    "start, delay, length", [(1.7e9, 1, 2**-8), (1.7e9, 0, 2**-8), (0, 1e-13, 1)]
)
def test_a_short_dose_or_a_short_wait(start, delay, length, diffusion):
    U, _, time = line(3)
    time.value = start
    times = start + np.array([-1, delay, delay + length])
    source = schedule(time, times, [0, 1 / length, 0])
    problem = TransientProblem(U, 0.0, time=time, diffusion=diffusion, source=source)
    assert problem.advance(start + 2).x.array == pytest.approx(1, rel=1e-3)


@torch_defaults()
def test_short_calls_in_a_row_share_a_search_and_lose_no_pulse(monkeypatch):
    centre = fem.Constant(MESH, 9.0)
    tape = Tape(Geometry.of(MESH))
    nodes = [tape.add(ufl.sin(t) + ufl.exp(-(((t - centre) / 1e-4) ** 2)))]
    searches = []
    bisect = Timeline._bisect
    monkeypatch.setattr(Timeline, "_bisect", lambda *given: searches.append(1) or bisect(*given))
    divided = []
    for call in range(100):
        centre.value = 0.2053 if call < 50 else 0.5571
        data = Snapshot(tape.geometry)
        data.read(tape.terminals(nodes), "datum")
        ends, _ = Timeline(tape, data, t).smooth_intervals(nodes, np.array([call, call + 1]) / 100)
        divided += [call] * (len(ends) > 2)
    assert divided == [20, 55] and len(searches) < 25
