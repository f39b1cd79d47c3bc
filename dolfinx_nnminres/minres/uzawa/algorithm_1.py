"""Algorithm 1 of Alsobhi, Benny-Chacko, Brevis and van der Zee (arXiv:2509.16961).

The deep residual Uzawa algorithm. ``solve`` runs it to its end, and ``iterate`` step by step. The
choice of ρ is in damping.py, and the convergence check in stopping.py.
"""

from .damping import Relaxation
from .saddle_point import Iteration, SaddlePoint, Vector
from .stopping import Stopping


def algorithm_1(
    system: SaddlePoint, start: Vector, relaxation: Relaxation, stopping: Stopping
) -> Iteration:
    """Yield each uᵏ with its residual, and return the one to keep with the reason. Collective."""
    # Initialise: u⁰ in U_h.
    u = start
    while True:
        # Network optimisation: descend in the inner weights, such as the breakpoints bᵢ. The
        # paper lists this after the update, which comes to the same from the second pass on.
        span = system.train(u)

        # Residual minimisation: r_n = argmin ½‖v‖² − ℓ(v) + b(uᵏ, v), in the outer weights cᵢ.
        residual = system.residual(u, span)

        # Primal update: (uᵏ⁺¹, w) = (uᵏ, w) + ρ b(w, r_n) for all w in U_h.
        iterate = system.direction(residual)
        rho = relaxation.adapt(iterate)
        u = u + rho * iterate.update
        yield iterate, rho * iterate.slope

        # Convergence check, on ‖uᵏ⁺¹ − uᵏ‖.
        if ending := stopping.check(iterate):
            return ending
