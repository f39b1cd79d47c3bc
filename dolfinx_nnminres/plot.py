"""Quick pictures with Matplotlib, which the extra ``plot`` installs.

The functions are collective, and gather what they draw. Each draws on ``ax`` or on the current
axes, labels those that have no label, passes further keywords to Matplotlib, and returns the axes.
In 2D it adds a colour bar, unless ``colorbar=False``. Save the figure on one rank. For large
meshes, write to ParaView instead.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from dolfinx import fem
from torch import Tensor

from .backend.parallel import gather, torch_defaults
from .cells.geometry import Geometry, Points
from .cells.polynomials import read_function
from .cutting.pieces import Pieces
from .minres.report import Report
from .results.cut_function import CutFunction
from .results.export import sample
from .results.residual import Residual

try:
    from matplotlib import pyplot as plt
    from matplotlib.axes import Axes
except ImportError as error:
    raise ImportError(
        "dolfinx_nnminres.plot needs Matplotlib: install the extra `plot`."
    ) from error

__all__ = ["breakpoints", "history", "residual", "solution"]

# By dimension: about how many pieces make a picture look smooth.
_PIECES = {1: 500, 2: 8000}


def _refinements(geometry: Geometry) -> int:
    cells = geometry.mesh.topology.index_map(geometry.tdim).size_global
    return max(0, round(math.log2(_PIECES[geometry.tdim] / cells) / geometry.tdim))


def _dimension(u: fem.Function | CutFunction) -> int:
    return (
        u._field.geometry.tdim if isinstance(u, CutFunction) else u.function_space.mesh.topology.dim
    )


def _cells(geometry: Geometry, refinements: int) -> Pieces:
    pieces = Pieces.of_cells(geometry)
    for _ in range(refinements):
        pieces = pieces.refine()
    return pieces


def _label(ax: Axes, geometry: Geometry, name: str) -> None:
    """Name the coordinates, and in 1D the function. The user's own labels stay."""
    names = ["xyz"[axis] for axis in geometry.axes] + [name]
    ax.set_xlabel(ax.get_xlabel() or names[0])
    ax.set_ylabel(ax.get_ylabel() or names[1])


def _draw(
    pieces: Pieces,
    function: Callable[[Points], Tensor],
    ax: Axes | None,
    name: str,
    colorbar: bool,
    style: dict[str, Any],
) -> Axes:
    ax = ax or plt.gca()
    x, values = (gather(pieces.geometry.comm, part) for part in sample(pieces, function))
    corners = np.arange(len(x)).reshape(-1, pieces.dim + 1)
    if pieces.dim == 1:
        corners = np.take_along_axis(corners, x[corners, 0].argsort(1), 1)
        order = corners[x[corners, 0].mean(1).argsort()].ravel()
        ax.plot(x[order, 0], values[order], **style)
    else:
        style = {"shading": "gouraud", "rasterized": True} | style
        bars = [drawn.colorbar for drawn in ax.collections if drawn.colorbar]
        picture = ax.tripcolor(x[:, 0], x[:, 1], corners, values, **style)
        ax.set_aspect("equal")
        ax.margins(0)
        # A picture that covers another takes over its colour bar.
        if colorbar and bars:
            bars[0].update_normal(picture)
        elif colorbar:
            ax.figure.colorbar(picture, ax=ax)
    _label(ax, pieces.geometry, name)
    return ax


@torch_defaults()
def solution(
    u: fem.Function | CutFunction, ax: Axes | None = None, *, colorbar: bool = True, **style: Any
) -> Axes:
    """Draw a scalar Function, such as u_h or the indicators, or a recovered solution.

    Of several species, pass ``u.sub(i)`` or ``recovered[i]``. In 1D, all can be drawn at once.
    """
    if isinstance(u, CutFunction) and u.ufl_shape == (1,):
        u = u[0]
    # A Function of one species has no `sub`, and is drawn as it is.
    is_scalar = isinstance(u, fem.Function | CutFunction) and u.ufl_shape in ((), (1,))
    is_vector = isinstance(u, fem.Function | CutFunction) and len(u.ufl_shape) == 1
    if is_vector and not is_scalar and _dimension(u) == 1:
        ax = ax or plt.gca()
        for i in range(u.ufl_shape[0]):
            species = u[i] if isinstance(u, CutFunction) else u.sub(i)
            solution(species, ax, colorbar=False, **{"label": f"species {i}"} | style)
        ax.legend()
        return ax
    if not is_scalar:
        raise TypeError(
            "u must be a scalar Function or CutFunction, such as u.sub(i) or recovered[i]."
        )
    if isinstance(u, CutFunction):
        pieces = u._pieces(_refinements(u._field.geometry))
        return _draw(pieces, u._values_on_pieces, ax, "u", colorbar, style)
    geometry = Geometry(u.function_space.mesh)
    polynomial = read_function(u, geometry)[0]
    if polynomial.monomials.degree == 0 and geometry.tdim == 2:
        return _draw(
            _cells(geometry, 0), polynomial, ax, "u", colorbar, {"shading": "flat"} | style
        )
    return _draw(_cells(geometry, _refinements(geometry)), polynomial, ax, "u", colorbar, style)


@torch_defaults()
def residual(r: Residual, ax: Axes | None = None, *, colorbar: bool = True, **style: Any) -> Axes:
    """Draw the trained test function r_n. Of several species, pass ``residual[i]``."""
    if r._parts:
        raise TypeError("r must be the residual of one species, such as residual[i].")
    pieces = r.correction._pieces(_refinements(r.network.geometry))

    def values(points: Points) -> Tensor:
        r.network.keep_sides(points)
        return r.network.jet(points)[0]

    return _draw(pieces, values, ax, "$r_n$", colorbar, style)


@torch_defaults()
def breakpoints(r: Residual, ax: Axes | None = None, **style: Any) -> Axes:
    """Mark where the neurons switch: as points on the graph of r_n in 1D, as curves in 2D."""
    ax = ax or plt.gca()
    geometry = r.network.geometry
    style = {"color": "crimson"} | style
    ends = gather(geometry.comm, r.network.kinks(_cells(geometry, _refinements(geometry))).numpy())
    if geometry.tdim == 1:
        ax.plot(ends[:, 0], r.eval(ends[:, 0]), **{"marker": "o", "linestyle": ""} | style)
    else:
        gaps = np.full((len(ends), 1, 2), np.nan)
        ax.plot(*np.hstack([ends, gaps]).reshape(-1, 2).T, **{"linewidth": 0.8} | style)
    _label(ax, geometry, "$r_n$")
    return ax


def history(report: Report, ax: Axes | None = None, **style: Any) -> Axes:
    """Draw the norms of the residual and of the update against the Uzawa step."""
    ax = ax or plt.gca()
    style = {"marker": "o"} | style
    residuals, updates = np.transpose(report.history)
    ax.semilogy(residuals, label="residual", **style)
    ax.semilogy(updates, label="update", **style)
    ax.locator_params("x", integer=True)
    ax.set(xlabel="Uzawa step", ylabel="norm")
    ax.legend()
    return ax
