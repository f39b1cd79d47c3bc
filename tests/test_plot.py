"""What a plot shows unless it is told otherwise."""

from mpi4py import MPI

import matplotlib.pyplot as plt
import pytest
from dolfinx import fem, mesh

from dolfinx_nnminres import plot


@pytest.fixture
def ax():
    figure, axes = plt.subplots()
    yield axes
    plt.close(figure)


def ramp(height):
    u = fem.Function(fem.functionspace(mesh.create_unit_square(MPI.COMM_WORLD, 2, 2), ("P", 1)))
    u.interpolate(lambda x: height * x[0])
    return u


def test_a_plane_has_labels_and_one_colour_bar_for_its_top_picture(ax):
    plot.solution(ramp(5), plot.solution(ramp(1), ax))
    _, bar = ax.figure.axes
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("x", "y")
    assert bar.get_ylim() == pytest.approx((0, 5), abs=0.01)


def test_the_users_choices_stay(ax):
    ax.set_xlabel("metres")
    plot.solution(ramp(1), ax, colorbar=False)
    assert ax.figure.axes == [ax]
    assert ax.get_xlabel() == "metres"


def test_a_line_names_its_species(ax):
    U = fem.functionspace(mesh.create_unit_interval(MPI.COMM_WORLD, 3), ("DG", 0, (2,)))
    plot.solution(fem.Function(U), ax)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("x", "u")
    assert [text.get_text() for text in ax.get_legend().texts] == ["species 0", "species 1"]
