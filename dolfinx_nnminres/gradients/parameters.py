"""Constants and Functions whose values are held by tensors."""

from collections.abc import Iterator, Mapping, MutableMapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import torch
from dolfinx import fem
from torch import Tensor

from ..backend.parallel import require, sum_over_sharers, total
from ..cells.geometry import Geometry
from ..cells.polynomials import polynomials_of
from ..forms.snapshot import Snapshot

Key: TypeAlias = fem.Constant | fem.Function


def _array(key: Key) -> np.ndarray:
    return key.value if isinstance(key, fem.Constant) else key.x.array


class Parameters(MutableMapping[Key, Tensor]):
    """The mapping of a problem. Setting an entry, and all further methods, are collective.

    Attributes:
        terminals: The Constants and Functions in the data.
    """

    def __init__(
        self, comm: Any, terminals: Sequence[Any], given: Mapping[Key, Tensor] | None
    ) -> None:
        if not isinstance(given, Mapping | None):
            raise TypeError("parameters must map Constants and Functions to tensors.")
        self._comm, self.terminals, self._tensors = comm, list(terminals), dict[Key, Tensor]()
        self.update(given or {})

    def __getitem__(self, key: Key) -> Tensor:
        """The tensor of a Constant or a Function."""
        return self._tensors[key]

    def __setitem__(self, key: Key, tensor: Tensor) -> None:
        """Let a tensor hold its values."""
        if not isinstance(key, fem.Constant | fem.Function):
            raise TypeError(
                f"parameters: a key must be a Constant or a Function, not {type(key).__name__}."
            )
        if key not in self._tensors and not any(key is terminal for terminal in self.terminals):
            raise ValueError(
                f"parameters: the key {key} is not in the data. It must stand in their UFL, not be "
                "the time, and not be inside a callable or a DirichletBC; give bcs by tags instead."
            )
        self._check(key, tensor)
        self._tensors[key] = tensor

    def __delitem__(self, key: Key) -> None:
        """Let a Constant or a Function keep the values that it has."""
        del self._tensors[key]

    def __iter__(self) -> Iterator[Key]:
        """The keys."""
        return iter(self._tensors)

    def __len__(self) -> int:
        """The number of keys."""
        return len(self._tensors)

    def _check(self, key: Key, tensor: Tensor) -> None:
        is_real = isinstance(tensor, Tensor) and tensor.is_floating_point()
        if any(self._comm.allgather(not is_real)):
            raise TypeError(
                f"parameters: the value of {key} must be a tensor of floating-point numbers."
            )
        is_constant, subject = isinstance(key, fem.Constant), f"parameters: the tensor of {key}"
        wanted = "a Constant's shape" if is_constant else "as many entries as x.array on each rank"
        fits = tensor.numel() == _array(key).size
        require(self._comm, fits, f"{subject} has the wrong size. It must have {wanted}.")
        require(self._comm, tensor.isfinite().all(), f"{subject} contains NaN or infinity.")

    def copy_in(self) -> None:
        """Write the tensors into their Constants and Functions, unless one is bad."""
        for pair in self.items():
            self._check(*pair)
        for key, tensor in self.items():
            _array(key)[...] = tensor.detach().cpu().double().numpy().reshape(_array(key).shape)
            if isinstance(key, fem.Function):
                key.x.scatter_forward()


class Values:
    """The parameters as one solve or stride has read them. It is collective.

    Attributes:
        tensors: The user's.
        arrays: Leaves of autograd with their values, as ``Snapshot.with_arrays`` takes them.
    """

    def __init__(self, parameters: Parameters, geometry: Geometry) -> None:
        self._geometry, self.tensors, data = geometry, list(parameters.values()), Snapshot(geometry)
        data.read(parameters, "parameters")
        self.arrays = {key: [a.requires_grad_() for a in data.arrays(key)] for key in parameters}

    def gradients(self) -> list[Tensor]:
        """Each tensor's gradient, from what autograd has gathered in the arrays since."""
        result = []
        for (key, arrays), tensor in zip(self.arrays.items(), self.tensors, strict=True):
            parts = [torch.zeros_like(a) if a.grad is None else a.grad for a in arrays]
            for array in arrays:
                array.grad = None
            found = (
                total(self._geometry.comm, parts[0])
                if isinstance(key, fem.Constant)
                else self._of_dofs(key, parts)
            )
            result.append(torch.from_numpy(found).reshape(tensor.shape).to(tensor))
        return result

    def _of_dofs(self, function: fem.Function, parts: list[Tensor]) -> np.ndarray:
        """The transpose of ``read_function``. Each dof's derivative goes to its owner."""
        geometry, dofmap = self._geometry, function.function_space.dofmap
        nodes = dofmap.list[: geometry.num_cells]
        result = np.zeros(function.x.array.shape).reshape(-1, dofmap.bs)
        for dof, unit in enumerate(np.eye(nodes.shape[1] * dofmap.bs)):
            shapes = polynomials_of(function, geometry, np.tile(unit, (len(nodes), 1)))
            products = sum(
                (shape.coefficients * part).sum(1).numpy()
                for shape, part in zip(shapes, parts, strict=True)
            )
            np.add.at(result[:, dof % dofmap.bs], nodes[:, dof // dofmap.bs], products)
        result = np.column_stack(
            [sum_over_sharers(dofmap.index_map, column) for column in result.T]
        )
        result[dofmap.index_map.size_local :] = 0
        return result.ravel()
