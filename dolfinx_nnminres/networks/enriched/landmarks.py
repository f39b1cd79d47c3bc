"""Where the data and the boundary suggest that a solution or its residual is rough."""

from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ...backend.parallel import gather, largest, total
from ...cells.geometry import Points
from ...cells.polynomials import CellPolynomial
from ...cutting.pieces import Pieces
from ...cutting.sweep import segment_ranges
from ...forms.weak_form import Integrand, WeakForm
from ..protocol import Vector

_BINS = 1 << 14
_SAMPLES = 16
# Just inside the two ends of a segment, to see the data on its own side of a jump.
_ENDS = torch.tensor([[1 - 1e-7, 1e-7], [1e-7, 1 - 1e-7]], dtype=torch.float64)


class Landmarks(NamedTuple):
    """Levels of the first integral that are worth a look.

    Attributes:
        anchors: Exact levels of jumps in the inflow data, and of corners.
        jumps: Those of them at which the inflow data jump by a good part of their size.
        samples: Rough levels of layers in the inflow data, and of switches in the cells.
        shadows: Levels at which a part of the outflow ends.
        sides: For each of those, +1 if that part lies below it, or −1 if above.
    """

    anchors: Vector
    jumps: Vector
    samples: Vector
    shadows: Vector
    sides: Vector

    def agree_with(self, other: "Landmarks") -> bool:
        """Whether two sets hold the same levels, to rounding."""
        pairs = zip(self, other, strict=True)
        return all(a.shape == b.shape and np.allclose(a, b, rtol=0, atol=1e-9) for a, b in pairs)


def _net(keys: Vector, values: Vector, tolerance: float) -> tuple[NDArray[np.intp], Vector]:
    """Group nearly equal keys. Return one member of each group, and its sum of the values."""
    order = np.argsort(keys)
    starts = np.flatnonzero(np.diff(keys[order], prepend=-np.inf) > tolerance)
    return order[starts], np.add.reduceat(values[order], starts) if len(starts) else values


def _inflow_values(form: WeakForm, points: Points) -> tuple[Tensor, Tensor]:
    """The value that ℓ prescribes at boundary points, and whether the flow enters there."""
    direction = Integrand(form.cells, points).direction()
    influx = (direction * points.normal).sum(0)
    enters = influx > 1e-9 * direction.abs().amax(0) + 1e-14 * largest(form.comm, direction.abs())
    one = torch.eye(3)[0, :, None, None, None]
    return (Integrand(form.boundary, points).source(one)[0] / influx).where(enters, 0), enters


def boundary_breaks(form: WeakForm, payload: Tensor) -> tuple[Vector, Vector, NDArray[np.bool_]]:
    """Find jumps of the inflow data, ends of the inflow, and corners of the outflow. Collective.

    Args:
        form: A transport problem in 2D.
        payload: Values at the ends of the boundary's pieces, shape (k, P, 2).

    Returns:
        The payload at each break, shape (breaks, k); the jump of the inflow data there, relative
        to their size; and whether the inflow ends there.
    """
    geometry, pieces = form.geometry, form.boundary.pieces
    ends = pieces.at(_ENDS)
    values, enters = _inflow_values(form, ends)
    normal, x = ends.normal.expand(2, -1, 2), pieces.corners().x
    outflow = normal * form.fixed[pieces.cells, pieces.labels, None]
    values = values / (largest(form.comm, values.abs()) or 1)
    # A piece adds its features where it starts, and takes them off where it ends.
    step = x.flip(2) - x
    sign = (normal[0] * step[1] - normal[1] * step[0]).sign()
    features = torch.stack([values, enters.double(), *outflow]) * sign
    key = x[0] + np.pi / 4 * x[1]
    rows = gather(form.comm, torch.cat([key[None], features, payload]).flatten(1).T.numpy())
    members, net = _net(rows[:, 0], rows[:, 1:5], 10 * geometry.slack)
    jumps = np.abs(net[:, 0]) * (np.abs(net[:, 0]) > 1e-3)
    found = (jumps > 0) | (np.abs(net[:, 1:]).max(1, initial=0) > 0.2)
    return rows[members[found], 5:], jumps[found], net[found, 1] != 0


def _quantiles(form: WeakForm, levels: Tensor, weights: Tensor) -> Vector:
    """Levels that split a distributed weight evenly, whatever the partition."""
    counts, edges = np.histogram(levels.clamp(0, 1).numpy(), _BINS, (0, 1), weights=weights.numpy())
    cumulative = np.append(0, total(form.comm, counts).cumsum())
    if cumulative[-1] <= 1e-6:
        return np.zeros(0)
    # The odd offset keeps the targets off the plateaus of symmetric data.
    return np.interp((np.arange(_SAMPLES) + 0.47) / _SAMPLES * cumulative[-1], cumulative, edges)


def find_landmarks(form: WeakForm, xi: CellPolynomial) -> Landmarks:
    """Collect the candidates for a ramp's level. Collective."""
    pieces = form.boundary.pieces
    payload, sizes, at_end = boundary_breaks(form, xi(pieces.corners())[None])

    # Where the outflow ends, the residual may jump: it is zero on one side only.
    low, high = segment_ranges(xi, Pieces.of_facets(form.geometry, form.fixed))
    sides = np.repeat([-1.0, 1.0], len(low))
    ends = gather(form.comm, np.column_stack([np.append(low, high), sides]))
    members, net = _net(ends[:, 0], ends[:, 1], 1e-11)
    shadows = ends[members[net != 0], 0]
    distinct, sizes = _net(payload[:, 0], sizes * ~at_end, 1e-11)
    breaks = payload[distinct, 0]
    apart = np.abs(breaks[:, None] - shadows).min(1, initial=1) > 1e-7

    t = torch.linspace(1e-7, 1 - 1e-7, 5)
    points = pieces.at(torch.stack([1 - t, t], dim=1))
    values, levels = _inflow_values(form, points)[0], xi(points)
    variation = values.diff().abs() / (largest(form.comm, values.abs()) or 1)
    in_inflow = _quantiles(
        form, (levels[:, 1:] + levels[:, :-1]).flatten() / 2, variation.flatten()
    )

    # Pieces crowd where the data have a layer, and their vertices line up on a switch.
    cut = form.cells.pieces
    levels = xi(cut.corners())
    weights = form.cells.switch_vertices(cut) + 0.1 * (cut.sizes[:, None] < 1 / 20)
    in_cells = _quantiles(form, levels.flatten(), weights.flatten())

    # A peak is found from anywhere within a cell, so closer samples would only cost time.
    samples = np.sort(np.append(in_inflow, in_cells))
    across = np.sqrt(total(form.comm, form.geometry.num_cells))
    samples = samples[np.unique(np.floor(3 * across * samples + 0.37), return_index=True)[1]]
    return Landmarks(
        breaks[apart], breaks[apart & (sizes > 0.1)], samples, shadows, np.sign(net[net != 0])
    )
