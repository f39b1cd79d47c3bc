"""What a network's ``state_dict`` says of itself, and the checks before one is loaded."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...backend.parallel import gather
from ...backend.rounding import ROUNDING
from ...backend.warn import raised_on_all
from ...cells.geometry import Geometry, Points, exponents

#: Formats 1 and 2 have no header, and are told apart by their entries.
FORMAT = 3
_HEADER = "format_version", "mesh_fingerprint", "entry_sizes"
#: Two meshes are the same if they differ by less than this fraction of a cell along each axis.
SAME_MESH = 1e-6
# A reference point with no symmetry, so that it moves with every node and with their order.
_LANDMARK = 0.19, 0.34

#: The length of an axis: a number, or a name for one that several entries must agree on.
Length = int | str


class Fingerprint:
    """One point of each cell, with the distance by which rounding may move it.

    Construction is collective. In 1D it covers all ranks' cells, as a spline does.
    """

    def __init__(self, geometry: Geometry) -> None:
        self.geometry = geometry
        self._everywhere = None
        if geometry.tdim == 1:
            ends = gather(geometry.comm, geometry.vertices[:, :, 0].numpy())
            self._everywhere = torch.from_numpy(np.unique(ends)).unfold(0, 2, 1)[:, :, None]

    def __deepcopy__(self, memo: dict) -> "Fingerprint":
        """Let copies of a network share the mesh."""
        return self

    def points(self) -> Tensor:
        """The points, shape (cells, tdim)."""
        if self._everywhere is not None:
            return torch.lerp(self._everywhere[:, 0], self._everywhere[:, 1], _LANDMARK[0])
        cells = torch.arange(self.geometry.num_cells, device="cpu")
        landmark = self.geometry.corners.new_tensor(_LANDMARK)[:, None, None]
        return Points(self.geometry, cells, landmark).x[:, :, 0].T.contiguous()

    def matches(self, saved: Tensor) -> bool:
        """Whether some points are these."""
        vertices = self.geometry.vertices if self._everywhere is None else self._everywhere
        points = self.points().numpy()
        extents = (vertices.amax(1) - vertices.amin(1)).numpy()
        allowed = SAME_MESH * extents + ROUNDING * (np.abs(points) + extents)
        return saved.shape == points.shape and (np.abs(saved.numpy() - points) <= allowed).all()


def _sizes(state: Mapping[str, Any]) -> list[int]:
    return [value.numel() for _, value in sorted(state.items()) if isinstance(value, Tensor)]


def header(state: Mapping[str, Any], fingerprint: Fingerprint) -> dict[str, Tensor]:
    """The entries to save beside those of a network."""
    version, sizes = (torch.tensor(value, device="cpu") for value in (FORMAT, _sizes(state)))
    return dict(zip(_HEADER, (version, fingerprint.points(), sizes), strict=True))


class SavedState:
    """A saved state, from which a network takes the entries that it expects.

    Each method raises ``ValueError`` or ``TypeError`` if an entry is not as it is described.

    Attributes:
        remaining: The entries that have not been taken.
        taken: Copies of those that have.
    """

    def __init__(self, entries: Mapping[str, Any], geometry: Geometry) -> None:
        self.remaining = dict(entries)
        self.geometry = geometry
        self.taken: dict[str, Any] = {}
        self._lengths: dict[str, int] = {}

    def require(self, condition: Any, name: str, fault: str) -> None:
        """Refuse the state unless a condition holds for an entry."""
        if not condition:
            raise ValueError(f"state_dict is damaged, or of another network: '{name}' {fault}.")

    def anything(self, name: str) -> Any:
        """Take an entry as it is."""
        self.require(name in self.remaining, name, "is missing")
        self.taken[name] = self.remaining.pop(name)
        return self.taken[name]

    def tensor(self, name: str, dtype: torch.dtype, *shape: Length) -> Tensor:
        """Take a tensor with any values."""
        value = self.anything(name)
        is_tensor = isinstance(value, Tensor)
        if not (is_tensor and value.dtype == dtype and value.layout == torch.strided):
            found = f"a {value.layout} one of {value.dtype}" if is_tensor else type(value).__name__
            raise TypeError(f"state_dict: '{name}' must be a dense tensor of {dtype}, not {found}.")
        self.require(not value.is_meta, name, "holds no data")
        self.require(value.dim() == len(shape), name, f"has {value.dim()} axes, not {len(shape)}")
        wanted = tuple(
            self._lengths.setdefault(length, found) if isinstance(length, str) else length
            for length, found in zip(shape, value.shape, strict=True)
        )
        self.require(value.shape == wanted, name, f"has shape {tuple(value.shape)}, not {wanted}")
        self.taken[name] = value.detach().cpu().clone()
        return self.taken[name]

    def numbers(self, name: str, *shape: Length) -> Tensor:
        """Take finite numbers."""
        value = self.tensor(name, torch.float64, *shape)
        self.require(value.isfinite().all(), name, "contains NaN or infinity")
        return value

    def polynomials(self, name: str, count: Length) -> Tensor:
        """Take the monomial coefficients of some polynomials."""
        value = self.numbers(name, count, name)
        degree = 0
        while (size := len(exponents(self.geometry.cell_type, degree))) < value.shape[1]:
            degree += 1
        self.require(size == value.shape[1], name, "does not hold polynomials on these cells")
        return value

    def rising(self, name: str, count: Length, bound: int, complete: bool = False) -> Tensor:
        """Take indices below a bound, in rising order. If complete, they leave none out."""
        value = self.tensor(name, torch.int64, count)
        self.check_indices(name, value, bound)
        self.require((value.diff() >= 0).all(), name, "is out of order")
        self.require(not complete or len(value.unique()) == bound, name, "leaves out an index")
        return value

    def check_indices(self, name: str, indices: Tensor, bound: int | Tensor) -> None:
        """Refuse indices that are negative, or not below a bound."""
        self.require(((indices >= 0) & (indices < bound)).all(), name, "has an index out of range")

    def like(self, name: str, present: Any) -> None:
        """Take an entry of the type and shape of the present one, and finite where that is."""
        if not isinstance(present, Tensor):
            self.anything(name)
            return
        value = self.tensor(name, present.dtype, *present.shape)
        is_usable = value.isfinite() | (value.isinf() & (value == present))
        self.require(is_usable.all(), name, "contains NaN or infinity")

    def cell_names(self) -> None:
        """Take the entry that says to which of the mesh's cells the others belong."""
        if not torch.equal(
            self.tensor("cell_names", torch.int64, "cells"), self.geometry.cell_names
        ):
            raise ValueError(
                "state_dict was saved for another mesh or partition. Each rank must load the "
                "state that it saved."
            )


def _checked(
    entries: Any, fingerprint: Fingerprint, read: Callable[[SavedState], None]
) -> dict[str, Any]:
    if not isinstance(entries, Mapping) or not all(isinstance(name, str) for name in entries):
        raise TypeError(
            "state_dict must map names to tensors, as network.state_dict() does; this "
            f"{type(entries).__name__} does not."
        )
    state = SavedState(entries, fingerprint.geometry)
    sizes = None
    if any(name in entries for name in _HEADER):
        if (version := int(state.tensor(_HEADER[0], torch.int64))) != FORMAT:
            raise ValueError(f"state_dict has format {version}, which this release cannot read.")
        if not fingerprint.matches(state.numbers(_HEADER[1], "landmarks", "axes")):
            raise ValueError(
                "state_dict was saved for another mesh or partition, or before the mesh moved. "
                "Each rank must load the state that it saved."
            )
        sizes = state.tensor(_HEADER[2], torch.int64, "entries").tolist()
        state.taken.clear()
    found = _sizes(state.remaining)
    read(state)
    for name in state.remaining:
        state.require(False, name, "does not belong")
    state.require(sizes in (None, found), _HEADER[2], "does not fit the other entries")
    return state.taken


def checked(
    entries: Any, fingerprint: Fingerprint, read: Callable[[SavedState], None]
) -> dict[str, Any]:
    """The entries that ``read`` takes, if every rank's state is sound. Collective.

    Raises:
        ValueError, TypeError: On all ranks, with the first fault that any has found.
    """
    with raised_on_all(fingerprint.geometry.comm, names_rank=True):
        return _checked(entries, fingerprint, read)
