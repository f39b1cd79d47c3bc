"""β·n on the walls of a computed flow is rounding noise, and nothing else is."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

from dolfinx_nnminres.backend.parallel import torch_defaults
from dolfinx_nnminres.cells.geometry import Geometry
from dolfinx_nnminres.cutting import Pieces
from dolfinx_nnminres.forms import walls
from dolfinx_nnminres.forms.expressions import Tape
from dolfinx_nnminres.forms.snapshot import Snapshot


@pytest.mark.parallel
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
@pytest.mark.parametrize("size", [(1, 1), (1e-6, 3e7)])
@pytest.mark.parametrize("leak", [0, 1e-6])
@torch_defaults()
def test_a_no_slip_wall_is_closed_unless_it_leaks(cell, size, leak):
    msh = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], size], [4, 4], mesh.CellType[cell])
    beta = fem.Function(fem.functionspace(msh, ("P", 2, (2,))))

    def swirl(x):
        a = np.pi * x[0] / size[0]
        b = np.pi * x[1] / size[1]
        along = np.sin(a) ** 2 * np.sin(2 * b) + leak
        return [size[0] * along, -size[1] * np.sin(2 * a) * np.sin(b) ** 2]

    beta.interpolate(swirl)
    geometry = Geometry.of(msh)
    tape = Tape(geometry)
    data = Snapshot(geometry)
    velocity = [tape.add(component) for component in ufl.as_vector([beta[0], beta[1]])]
    data.read([beta], "velocity")
    nodes = [node(tape, velocity) for node in (walls.enters, walls.leaves, walls.outflow)]
    facets = Pieces.of_facets(geometry, geometry.exterior)
    pieces, unresolved = tape.resolve(facets, nodes, data)
    assert len(pieces) == len(facets) and unresolved == 0

    rule = pieces.rule(4)
    enters, leaves, outflow = (v.expand(rule.shape) for v in tape.evaluate(nodes, rule, data))
    expected = (leak * size[0] * rule.normal[0].round()).expand(rule.shape)
    assert (enters == (expected < 0)).all() and (leaves == (expected > 0)).all()
    np.testing.assert_allclose(outflow, expected, rtol=1e-6, atol=0)
