"""Forms whose minimiser is known, and small networks."""

from itertools import pairwise

from mpi4py import MPI

import numpy as np
import torch
import ufl
from dolfinx import fem, mesh
from torch import nn

from dolfinx_nnminres import MinResProblem


def perceptron(activation, *sizes, seed=0):
    torch.manual_seed(seed)
    layers = [m for a, b in pairwise(sizes) for m in (nn.Linear(a, b), activation())]
    return nn.Sequential(*layers, nn.Linear(sizes[-1], 1))


def linear_elements(msh):
    """The trial and the test function, the energy product, and zero values on the boundary."""
    U = fem.functionspace(msh, ("Lagrange", 1))
    dim = msh.topology.dim
    msh.topology.create_connectivity(dim - 1, dim)
    dofs = fem.locate_dofs_topological(U, dim - 1, mesh.exterior_facet_indices(msh.topology))
    u = ufl.TrialFunction(U)
    v = ufl.TestFunction(U)
    return u, v, ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, [fem.dirichletbc(0.0, dofs, U)]


def poisson(msh, source=1, **options):
    """−Δu = f in the energy norm, in which the minimiser is Galerkin's."""
    _, v, energy, bcs = linear_elements(msh)
    return MinResProblem(energy, source * v * ufl.dx, energy, bcs=bcs, test_bcs=bcs, **options)


def convection_diffusion(cells, diffusion, **options):
    """−εu″ + u′ = 1 on one rank, with its least residual in H⁻¹ and the dofs that give it.

    That norm is the L² distance of x + εu′ − u from the constants. Two Gauss points are exact.
    """
    u, v, energy, bcs = linear_elements(mesh.create_unit_interval(MPI.COMM_SELF, cells))
    a = diffusion * energy + u.dx(0) * v * ufl.dx
    problem = MinResProblem(
        a, v * ufl.dx, energy, trial_inner_product=energy, bcs=bcs, test_bcs=bcs, **options
    )
    nodes = problem.u.function_space.tabulate_dof_coordinates()[:, 0]
    inside = abs(nodes - 0.5) < 0.5 - 0.1 / cells
    x = (np.arange(cells)[:, None] + 0.5 + np.array([-0.5, 0.5]) / 3**0.5).ravel() / cells
    offsets = cells * (x[:, None] - nodes[inside])
    images = (1 - abs(offsets) + diffusion * cells * np.sign(offsets)) * (abs(offsets) < 1)
    matrix = np.column_stack([images, np.ones_like(x)])
    fit = np.linalg.lstsq(matrix, x, rcond=None)[0]
    minimiser = np.zeros(len(nodes))
    minimiser[inside] = fit[:-1]
    return problem, np.sqrt(np.mean((matrix @ fit - x) ** 2)), minimiser
