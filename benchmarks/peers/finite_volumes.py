"""Fine finite volumes with SciPy's BDF: an independent reference for columns."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import sparse
from scipy.integrate import solve_ivp

Rows = Callable[[np.ndarray], Sequence[np.ndarray]]


def column(
    length: float,
    velocities: Sequence[float],
    diffusions: Sequence[float],
    inflows: Sequence[tuple[float, Sequence[float]]],
    concentrations: Rows,
    rates: Rows = np.zeros_like,
    cells: int = 3000,
) -> Callable[[np.ndarray], np.ndarray]:
    """The species, shape (species, n), at points of shape (3, n), in a column that starts clean.

    Args:
        length: That of the column.
        velocities: That of each species.
        diffusions: The same.
        inflows: For each stretch of time, its end and the values that enter.
        concentrations: The species, given their amounts.
        rates: What reactions produce, given the species.
        cells: The number of volumes.
    """
    beta, kappa = np.array([velocities, diffusions], dtype=float)[:, :, None]
    count = len(beta)
    width = length / cells
    time = 0.0

    def change(_: float, amounts: np.ndarray, given: np.ndarray) -> np.ndarray:
        u = np.array(concentrations(amounts.reshape(count, cells)))
        inner = beta * (u[:, 1:] + u[:, :-1]) / 2 - kappa * np.diff(u) / width
        fluxes = np.hstack([beta * given[:, None], inner, beta * u[:, -1:]])
        return (np.array(rates(u)) - np.diff(fluxes) / width).ravel()

    pattern = sparse.kron(
        np.ones((count, count)), sparse.diags([1.0] * 3, [-1, 0, 1], (cells, cells))
    )
    amounts = np.zeros(count * cells)
    for end, given in inflows:
        options = {"args": (np.array(given),), "jac_sparsity": pattern, "rtol": 1e-6, "atol": 1e-9}
        amounts = solve_ivp(change, (time, end), amounts, "BDF", [end], **options).y[:, -1]
        time = end
    centres = (np.arange(cells) + 0.5) * width
    u = concentrations(amounts.reshape(count, cells))
    return lambda p: np.array([np.interp(p[0], centres, own) for own in u])
