"""A smooth stand-in for the solution, from which the recovered solution is built."""

import torch
from dolfinx import fem

from ..quadrature.geometry import Geometry, Points
from ..quadrature.polynomials import Basis, CellPolynomial
from .protocol import Vector

# Enough to spread a jump over a few cells.
_PASSES = 8


def linear_basis(geometry: Geometry) -> Basis:
    """The shape functions of P1."""
    return Basis(fem.functionspace(geometry.mesh, ("Lagrange", 1)), geometry)


def blur(function: CellPolynomial, linear: Basis) -> Vector:
    """Average a function over nearby cells, into P1 weights of shape (cells, n). Collective.

    The error of u* = w + B*r(w) is the part of u − w that the network cannot represent. With
    w = 0, that includes the singularities of r at corners and stagnation points, where u is
    smooth but not zero. With w = u_h, it includes the staircase. A blurred u_h has neither.
    """
    geometry, volumes = linear.geometry, linear.geometry.cell_volumes.numpy()[:, None]
    centre = geometry.corners.mean(0)[:, None, None]
    values = function(Points(geometry, torch.arange(geometry.num_cells), centre)).numpy()
    patches = linear.sum_at_nodes(volumes)
    for _ in range(_PASSES):
        values = linear.sum_at_nodes(volumes * values.mean(1, keepdims=True)) / patches
    return values
