"""A torch module as a function on the mesh, and the pieces on which Gauss rules resolve it."""

import copy
import math
from collections.abc import Iterator
from dataclasses import fields, replace
from functools import cache

from mpi4py import MPI

import numpy as np
import torch
from torch import Tensor

from ...backend.parallel import largest, require, total
from ...backend.rounding import ROUNDING
from ...backend.warn import raised_on_all
from ...cells.geometry import Geometry, Points, batches, lattice
from ...cutting.pieces import SIMPLEX, Pieces, barycentric
from ...cutting.resolve import FIT_DEGREE, misfit_matrix
from ...forms.region import Region
from ...forms.weak_form import WeakForm
from ..networks.dense.kinks import split_at_kinks
from ..networks.protocol import EXACT
from ..networks.torch_network import module_values
from ..trial import TrialSpace

#: Pieces are halved where the module is furthest from a polynomial of this degree, as for data.
DEGREE = FIT_DEGREE[2]
#: A rule resolves the module if the next finer one changes its error by less than this fraction.
AGREEMENT = 0.02
# The pieces that each rule adds to those of the data. Whatever the mesh, the first has at least
# as many as the second adds, so that few layers hide. With the last, a loss takes about a second.
_ADDED_PIECES = (0, 128, 512, 2048, 8192, 32768)

UNRESOLVED = "quadrature does not resolve the module, which may have a jump"


class ModuleFunction:
    """A module that takes points of shape (n, gdim) to n values, with its present parameters.

    Construction is collective, and raises on all ranks unless the module is such a function.
    """

    def __init__(self, module: torch.nn.Module, geometry: Geometry) -> None:
        self.module = module
        self.geometry = geometry
        self._centre = torch.from_numpy((geometry.lower + geometry.upper)[: geometry.gdim] / 2)
        self._axes = torch.from_numpy(geometry.axes)
        with raised_on_all(geometry.comm):
            self._check()

    def _check(self) -> None:
        for name, tensor in (*self.module.named_parameters(), *self.module.named_buffers()):
            if not tensor.is_cpu:
                raise ValueError(f"module must be on the CPU, not on {tensor.device}.")
            if tensor.is_floating_point() and tensor.dtype != torch.float64:
                raise TypeError(
                    f"module must have the dtype float64, but '{name}' is {tensor.dtype}. Call "
                    "module.double() before you make its optimiser."
                )
        lower = torch.from_numpy(self.geometry.lower[: self.geometry.gdim])
        x = torch.lerp(lower, self._centre, torch.linspace(0.5, 1.5, 7)[:, None])
        # On a copy, since a module in training mode may change as it runs.
        module = copy.deepcopy(self.module) if list(self.module.buffers()) else self.module
        values = module_values(module, x)[:3].nan_to_num()
        again = module_values(module, x[:3]).nan_to_num()
        if not torch.allclose(values, again, rtol=1e-6, atol=1e-9 * float(values.abs().max())):
            raise ValueError(
                "module is no function of position: its value at a point changes from call to "
                "call, or with the other points. For dropout or batch norm, call module.eval()."
            )

    def coordinates(self, x: Tensor) -> Tensor:
        """What the module takes, shape (n, gdim), from the coordinates that vary, (n, tdim)."""
        return self._centre.expand(len(x), -1).index_copy(1, self._axes, x)

    def values(self, x: Tensor) -> Tensor:
        """The values at coordinates of shape (n, tdim)."""
        # Some modules cannot take no points, and a graph must exist on all ranks.
        padded = self.coordinates(x) if len(x) else self._centre[None] + 0 * x.sum()
        return module_values(self.module, padded)[: len(x)]

    def jets(self, x: Tensor, derivatives: bool) -> Tensor:
        """The values there, and below them any derivatives, shape (1 or 1 + tdim, n)."""
        if not derivatives:
            return self.values(x)[None]
        is_differentiable = torch.is_grad_enabled()
        with torch.enable_grad():
            x = x if x.requires_grad else x.detach().requires_grad_()
            values = self.values(x) + 0 * x[:, 0]
            (gradient,) = torch.autograd.grad(values.sum(), x, create_graph=is_differentiable)
        return torch.cat([values[None], gradient.T])

    def _at(self, points: Points, derivatives: bool) -> Tensor:
        x = points.x.expand(-1, *points.shape).flatten(1).T
        return self.jets(x, derivatives).unflatten(1, points.shape)

    def __call__(self, points: Points) -> Tensor:
        """Values, shape (P, Q)."""
        return self._at(points, derivatives=False)[0]

    def jet(self, points: Points) -> Tensor:
        """Values and derivatives, shape (1 + tdim, P, Q)."""
        return self._at(points, derivatives=True)

    def require_finite(self, values: Tensor) -> None:
        """Raise unless some of its values are finite. Collective."""
        require(self.geometry.comm, values.isfinite().all(), "module gives NaN or infinity.")

    def boundary_caveat(self, trial: TrialSpace) -> str | None:
        """A caveat, if it lacks the Dirichlet values, which no residual sees. Collective."""
        if trial.num_free == trial.basis.space.dofmap.index_map.size_global:
            return None
        nodes = trial.basis.space.tabulate_dof_coordinates()[: trial.size, self.geometry.axes]
        values = self.values(torch.from_numpy(nodes)).numpy()
        given = trial.lifting()
        comm = self.geometry.comm
        missed = largest(comm, abs(values - given)[~trial.free])
        if missed <= EXACT * largest(comm, abs(np.r_[values, given])):
            return None
        return (
            f"the module misses the values of bcs by up to {missed:.2g}, which its residual does "
            "not see; build them into it"
        )

    def _misfits(self, pieces: Pieces, derivatives: bool) -> tuple[Tensor, Tensor]:
        """The squares of each entry of the jet, and of its distance from the polynomials.

        Both are integrated roughly over each piece, and have the shape (entries, P).
        """
        nodes, remainder = _remainder(pieces.dim)
        entries = 1 + derivatives * self.geometry.tdim
        parts = [torch.zeros(2, entries, 0)]
        for batch in batches(len(pieces), len(nodes)):
            jets = self._at(pieces[batch].at(nodes), derivatives)
            volumes = pieces[batch].rule(0).weights.sum(1)
            parts.append(torch.stack([jets, jets @ remainder]).square().mean(3) * volumes)
        squares, misfits = torch.cat(parts, dim=2)
        self.require_finite(squares)
        return squares, misfits

    def _finer_pieces(self, pieces: Pieces, derivatives: bool) -> Iterator[Pieces]:
        """Cut pieces along the kinks, and halve ever more of those where it is no polynomial."""
        comm = self.geometry.comm
        if not pieces.dim:
            yield from (pieces for _ in _ADDED_PIECES)
            return
        while 0 < total(comm, len(pieces)) < _ADDED_PIECES[1]:
            pieces = pieces.refine()
        pieces = split_at_kinks(self.values, pieces)
        first = total(comm, len(pieces))
        squares, misfits = self._misfits(pieces, derivatives)
        sizes = torch.from_numpy(total(comm, squares.sum(1)))
        # The derivatives share one size, since one of them may vanish.
        sizes[1:] = sizes[1:].sum()
        scales = (1 / sizes).nan_to_num(0, 0, 0)
        shares = scales @ misfits
        for added in _ADDED_PIECES:
            while total(comm, len(pieces)) < first + added:
                shares = shares * (pieces.sizes > ROUNDING)
                worst = largest(comm, shares)
                if worst <= EXACT**3:
                    break
                # The factor is no power of two, so that rounding decides nothing on a regular mesh.
                is_rough = shares > worst / math.pi
                halves = pieces[is_rough].refine()
                pieces = Pieces.join([pieces[~is_rough], halves])
                new = scales @ self._misfits(halves, derivatives)[1]
                shares = torch.cat([shares[~is_rough], new])
            yield pieces

    def refinements(self, form: WeakForm) -> Iterator[WeakForm]:
        """The same forms on ever finer rules for this function. Collective."""
        regions = [region for region in form.regions if region.operator or region is form.cells]
        levels = [self._finer_pieces(r.simplices(), differentiates(form)) for r in regions]
        for all_pieces in zip(*levels, strict=True):
            finer = dict(zip(regions, map(_ModuleRegion.on, regions, all_pieces), strict=True))
            result = copy.copy(form)
            result.regions = [finer.get(region, region) for region in form.regions]
            result.cells = finer[form.cells]
            result.boundary = finer.get(form.boundary, form.boundary)
            yield result


def _arrays(module: torch.nn.Module) -> list[np.ndarray]:
    return [p.detach().double().cpu().numpy() for p in module.parameters() if not p.is_meta]


def share_parameters(module: torch.nn.Module, comm: MPI.Comm) -> None:
    """Give a module rank 0's parameters and buffers. Collective."""
    if comm.size == 1:
        return
    shapes = comm.allgather([p.shape for p in module.parameters()])
    if any(other != shapes[0] for other in shapes):
        raise ValueError("module must be built alike on all ranks.")
    module.load_state_dict(comm.bcast(module.state_dict()))


def require_same_parameters(module: torch.nn.Module, comm: MPI.Comm) -> None:
    """Raise unless a module is one function on all ranks. Collective."""
    own = [array.tobytes() for array in _arrays(module)]
    message = "module has other parameters on each rank. Seed torch alike, or load one state."
    require(comm, own == comm.bcast(own), message)


def differentiates(form: WeakForm) -> bool:
    """Whether b takes derivatives of the trial function."""
    return any(term.entries[1] for region in form.regions for term in region.operator)


class _ModuleRegion(Region):
    """A region whose rules take the trial function for a polynomial of ``DEGREE``."""

    @classmethod
    def on(cls, region: Region, pieces: Pieces) -> Region:
        """A region's terms on some pieces that cover it."""
        values = {field.name: getattr(region, field.name) for field in fields(region) if field.init}
        result = replace(cls(**values), pieces=pieces, whole=region.whole[:0])
        return result.covering(pieces) if pieces.dim == pieces.geometry.tdim else result

    def exact_degree(self, test: int, trial: int, on_pieces: bool = True) -> int:
        """The degree of a rule for test functions of a degree, and the module."""
        return super().exact_degree(test, max(trial, DEGREE + 1), on_pieces)


@cache
def _remainder(dim: int) -> tuple[Tensor, Tensor]:
    """Barycentric points, and the matrix that takes values there to their misfit by ``DEGREE``.

    They reach almost to the vertices, so that no step across a piece passes between them.
    """
    points = lattice(SIMPLEX[dim], DEGREE + 2)
    centre = points.mean(0)
    points = centre + 0.999 * (points - centre)
    return barycentric(torch.from_numpy(points)), misfit_matrix(points, DEGREE)
