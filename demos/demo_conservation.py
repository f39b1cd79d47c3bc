"""Your conservation law: the two forms of the equation differ where div β ≠ 0.

β·∇u = 0 carries a value, such as a temperature. div(βu) = 0 carries an amount, such as a density,
which thins out where the flow spreads.
"""

from mpi4py import MPI

import ufl
from dolfinx import fem, mesh
from measure import Measure
from show import say

from dolfinx_nnminres import AdvectionReactionProblem

msh = mesh.create_unit_square(MPI.COMM_WORLD, 16, 16)
U = fem.functionspace(msh, ("DG", 0))
x, y = ufl.SpatialCoordinate(msh)
beta, g = ufl.as_vector([1 + x, y]), ufl.conditional(y < 0.35, 1.0, 0.0)

forms = {
    "advective": lambda x: x[1] < 0.35 * (1 + x[0]),
    "conservative": lambda x: (x[1] < 0.35 * (1 + x[0])) / (1 + x[0]) ** 2,
}
for name, exact in forms.items():
    problem = AdvectionReactionProblem(U, beta, inflow=g, conservative=name == "conservative")
    uh, measure = problem.solve(), Measure(msh, exact)
    best = measure.best(U)
    say(f"Conservation: {name} ratio = {measure.error(uh) / best:.4f}")
    say(f"Conservation: {name} recovered over best = {measure.error(problem.recovered) / best:.4f}")
