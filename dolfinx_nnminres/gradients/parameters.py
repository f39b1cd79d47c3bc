"""Constants and Functions whose values are held by tensors."""

from collections.abc import Iterable, Iterator, Mapping, MutableMapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import torch
from dolfinx import fem
from torch import Tensor
from torch.autograd import forward_ad

from ..backend.compat import share_values
from ..backend.parallel import anywhere, sum_over_sharers, total, users_grad_is_enabled
from ..cells.geometry import Geometry
from ..cells.polynomials import polynomials_of
from ..forms.fields import FieldSymbol
from ..forms.snapshot import Snapshot

Key: TypeAlias = fem.Constant | fem.Function


def _array(key: Key) -> np.ndarray:
    return key.value if isinstance(key, fem.Constant) else key.x.array


def _entries_of(key: Key) -> Any:
    """The index of a key's own entries. A sub-function has the array of the whole."""
    if isinstance(key, fem.Constant) or not len(key.function_space.component()):
        return ...
    dofmap = key.function_space.dofmap
    return np.unique(dofmap.list[:, :, None] * dofmap.bs + np.arange(dofmap.bs))


def _overlap(key: Key, other: Any) -> bool:
    """Whether two terminals are the same, or one is a sub-function of the other."""
    if key is other or not share_values(key, other):
        return key is other
    pairs = zip(key.function_space.component(), other.function_space.component(), strict=False)
    return all(ours == theirs for ours, theirs in pairs)


def views_of(key: Key, terminals: Iterable[Any]) -> list[Key]:
    """The terminals that show any of a key's values."""
    return [terminal for terminal in dict.fromkeys(terminals) if _overlap(key, terminal)]


def _fault_of(key: Key, tensor: Any) -> Exception | None:
    """What is wrong with this rank's tensor for a key, if anything."""
    if not (isinstance(tensor, Tensor) and tensor.is_floating_point()):
        return TypeError(
            f"parameters: the value of {key} must be a tensor of floating-point numbers."
        )
    subject = f"parameters: the tensor of {key}"
    if tensor.numel() != _array(key).size:
        is_constant = isinstance(key, fem.Constant)
        wanted = "a Constant's shape" if is_constant else "as many entries as x.array on each rank"
        return ValueError(f"{subject} has the wrong size. It must have {wanted}.")
    try:
        tensor.data_ptr()
    except RuntimeError:
        return ValueError(f"{subject} has no storage, as under torch.func. Use torch.autograd.")
    if not tensor.isfinite().all():
        return ValueError(f"{subject} contains NaN or infinity.")
    if forward_ad.unpack_dual(tensor).tangent is not None:
        return ValueError(f"{subject} has a tangent, but a problem has no forward mode.")
    return None


def _numbers(key: Key, tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().double().numpy().reshape(_array(key).shape)


class Parameters(MutableMapping[Key, Tensor]):
    """The mapping of a problem. Setting an entry, and all further methods, are collective.

    Attributes:
        terminals: The Constants, Functions and recovered solutions in the data.
        unread: The keys whose tensors have been set since the data were last read.
    """

    def __init__(
        self, comm: Any, terminals: Sequence[Any], given: Mapping[Key, Tensor] | None
    ) -> None:
        if not isinstance(given, Mapping | None):
            raise TypeError("parameters must map Constants and Functions to tensors.")
        self._comm = comm
        self.terminals = list(terminals)
        self.unread = set[Key]()
        self._tensors = dict[Key, Tensor]()
        self._read = dict[Key, np.ndarray]()
        self.update(given or {})

    def __getitem__(self, key: Key) -> Tensor:
        """The tensor of a Constant or a Function."""
        return self._tensors[key]

    def __setitem__(self, key: Key, tensor: Tensor) -> None:
        """Let a tensor hold its values."""
        if key not in self._tensors:
            self._check_new(key)
        self._check(key, tensor)
        if self._tensors.get(key) is not tensor:
            self.unread.add(key)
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

    def _check_new(self, key: Any) -> None:
        if not isinstance(key, fem.Constant | fem.Function):
            raise TypeError(
                f"parameters: a key must be a Constant or a Function, not {type(key).__name__}."
            )
        if not views_of(key, self.terminals):
            raise ValueError(
                f"parameters: the key {key} is not in the data. It must stand in their UFL, not be "
                "the time, and not be inside a callable or a DirichletBC; give bcs by tags instead."
            )
        for other in views_of(key, self):
            raise ValueError(f"parameters: the keys {key} and {other} have dofs in common.")

    def _check(self, key: Key, tensor: Tensor) -> None:
        fault = _fault_of(key, tensor)
        shared = None
        if fault is None:
            value = _numbers(key, tensor) if isinstance(key, fem.Constant) else np.zeros(0)
            shared = value, tensor.requires_grad, torch.finfo(tensor.dtype).eps
        reports = self._comm.allgather((fault, shared))
        for fault, _ in reports:
            if fault is not None:
                raise fault
        first_value, first_requires_grad, eps = reports[0][1]
        for _, (value, requires_grad, _) in reports[1:]:
            if requires_grad != first_requires_grad:
                raise ValueError(
                    f"parameters: the tensor of {key} requires a gradient on some ranks only."
                )
            if not np.allclose(value, first_value, rtol=np.sqrt(eps), atol=0):
                raise ValueError(
                    f"parameters: the tensor of {key} differs between the ranks, although a "
                    "Constant has one value. Seed a module alike on all ranks."
                )

    def differentiated(self) -> dict[Key, Tensor]:
        """The entries that autograd follows: none under ``no_grad`` or ``inference_mode``."""
        if not users_grad_is_enabled():
            return {}
        return {
            key: tensor
            for key, tensor in self.items()
            if tensor.requires_grad and not tensor.is_inference()
        }

    def write(self) -> None:
        """Write the tensors into their Constants and Functions, unless one is bad."""
        for key, tensor in self.items():
            self._check(key, tensor)
        for key, tensor in self.items():
            entries = _entries_of(key)
            _array(key)[entries] = _numbers(key, tensor)[entries]
            if isinstance(key, fem.Function):
                key.x.scatter_forward()

    def copy_in(self) -> None:
        """Write them for a solve."""
        self.write()
        self.unread.clear()
        self._read = {key: _numbers(key, tensor).copy() for key, tensor in self.items()}

    def have_changed(self) -> bool:
        """Whether one that autograd follows has been set or changed since, on this rank."""
        return any(
            key in self.unread or not np.array_equal(self._read[key], _numbers(key, tensor))
            for key, tensor in self.differentiated().items()
        )


class Values:
    """The tensors that some terminals depend on, as they are now. It is collective.

    They are the parameters that require a gradient, and the states of any recovered solutions.
    Under ``no_grad`` there are none.

    Args:
        parameters: Those of a problem.
        geometry: Its mesh.
        terminals: By default those in its data.

    Attributes:
        tensors: Those tensors.
        arrays: Leaves of autograd with their values, as ``Snapshot.with_arrays`` takes them.
    """

    def __init__(
        self, parameters: Parameters, geometry: Geometry, terminals: Iterable[Any] | None = None
    ) -> None:
        terminals = list(dict.fromkeys(parameters.terminals if terminals is None else terminals))
        self._geometry = geometry
        self._views: dict[Any, list[Any]] = {}
        self.tensors: list[Tensor] = []
        self.arrays: dict[Any, list[Tensor]] = {}
        data = Snapshot(geometry)
        for key, tensor in parameters.differentiated().items():
            views = views_of(key, terminals)
            data.read(views, "parameters")
            self._add(key, tensor, {view: data.arrays(view) for view in views})
        for symbol in tracked_symbols(terminals):
            if symbol._tracked.can_be_followed(geometry):
                state = symbol._tracked.tracked().state
                self._add(symbol, state, {symbol: [state.detach()]})
        self._versions = [tensor._version for tensor in self.tensors]

    def _add(self, key: Any, tensor: Tensor, arrays: dict[Any, list[Tensor]]) -> None:
        if arrays:
            self._views[key] = list(arrays)
            self.tensors.append(tensor)
        for terminal, parts in arrays.items():
            self.arrays[terminal] = [part.requires_grad_() for part in parts]

    @property
    def leaves(self) -> list[Tensor]:
        """All the arrays in one list."""
        return [array for arrays in self.arrays.values() for array in arrays]

    @property
    def keys(self) -> list[Any]:
        """What each tensor holds the values of."""
        return list(self._views)

    def clear_gradients(self) -> None:
        """Forget what autograd has gathered in the arrays."""
        for leaf in self.leaves:
            leaf.grad = None

    def sources(self, terminals: Iterable[Any]) -> list[int]:
        """The identities of the tensors that some terminals depend on."""
        wanted = set(terminals)
        pairs = zip(self._views.values(), self.tensors, strict=True)
        return [id(tensor) for views, tensor in pairs if wanted.intersection(views)]

    def are_unchanged(self) -> bool:
        """Whether no tensor has been changed in place since."""
        return self._versions == [tensor._version for tensor in self.tensors]

    def gradients(self) -> list[Tensor]:
        """Each tensor's gradient, from what autograd has gathered in the arrays."""
        return [
            self._gradient(key).reshape(tensor.shape).to(tensor)
            for key, tensor in zip(self._views, self.tensors, strict=True)
        ]

    def _gradient(self, key: Key | FieldSymbol) -> Tensor:
        if isinstance(key, FieldSymbol):
            return gradient_of(self.arrays[key][0])
        if isinstance(key, fem.Constant):
            return torch.from_numpy(total(self._geometry.comm, gradient_of(self.arrays[key][0])))
        result = np.zeros(key.x.array.shape)
        entries = _entries_of(key)
        for view in self._views[key]:
            if anywhere(self._geometry.comm, any(a.grad is not None for a in self.arrays[view])):
                result[entries] += self._by_dofs(view)[entries]
        return torch.from_numpy(result)

    def _by_dofs(self, function: fem.Function) -> np.ndarray:
        """The transpose of ``read_function``. Each dof's derivative goes to its owner."""
        geometry = self._geometry
        dofmap = function.function_space.dofmap
        nodes = dofmap.list[: geometry.num_cells]
        parts = list(map(gradient_of, self.arrays[function]))
        result = np.zeros(function.x.array.shape)
        for dof, unit in enumerate(np.eye(nodes.shape[1] * dofmap.bs)):
            shapes = polynomials_of(function, geometry, np.tile(unit, (len(nodes), 1)))
            products = sum(
                (shape.coefficients * part).sum(1).numpy()
                for shape, part in zip(shapes, parts, strict=True)
            )
            node, block = divmod(dof, dofmap.bs)
            np.add.at(result, nodes[:, node] * dofmap.bs + block, products)
        columns = result.reshape(-1, dofmap.index_map_bs).T
        result = np.column_stack([sum_over_sharers(dofmap.index_map, column) for column in columns])
        result[dofmap.index_map.size_local :] = 0
        return result.ravel()


def tracked_symbols(terminals: Iterable[Any]) -> list[FieldSymbol]:
    """The recovered solutions among some terminals that autograd should follow."""
    symbols = [t for t in terminals if isinstance(t, FieldSymbol) and t._tracked is not None]
    return symbols if symbols and users_grad_is_enabled() else []


def gradient_of(leaf: Tensor) -> Tensor:
    """What autograd has gathered in a leaf."""
    return torch.zeros_like(leaf) if leaf.grad is None else leaf.grad
