"""What the Uzawa iteration and the results need from a test space."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any, NamedTuple, Protocol

from mpi4py import MPI

import numpy as np
import scipy.sparse.linalg
import torch
from numpy.typing import NDArray
from torch import Tensor

from ...backend.linear import SolverOptions
from ...backend.parallel import torch_defaults, total
from ...cells.geometry import Geometry, Points
from ...cells.locate import evaluate_at
from ...cells.shapes import Basis
from ...cutting.faces import Faces
from ...cutting.pieces import Pieces, Rule
from ...forms.integrand import Integrand
from ...forms.region import Region
from ...forms.weak_form import WeakForm
from .saved import Fingerprint, SavedState, checked, header

Vector = NDArray[np.float64]

#: A function is the solution if its residual is below this fraction of that of zero. Solves and
#: quadrature tell no less from their own errors.
EXACT = 1e-6
#: A function is near the minimiser within this fraction of its residual, to which that adds 1%.
NEAR = 0.15
#: A sound network sees at least this fraction of any error, in the optimal norm.
LEAST_SEEN = 0.5
#: The usual degree of Lagrange test functions above the trial space's. With 2, effectivities end
#: 0.05 lower.
EXTRA_DEGREE = 3
#: The highest degree of Lagrange test functions at which monomials keep enough digits.
MAX_DEGREE = 10


class TrialFunction(Protocol):
    """A function w whose residual is wanted: a polynomial on each cell, or a torch module."""

    def __call__(self, points: Points) -> Tensor:
        """Values, shape (P, Q)."""

    def jet(self, points: Points) -> Tensor:
        """Values and derivatives, shape (1 + tdim, P, Q)."""


class Network(torch.nn.Module, ABC):
    """A trained test function. Construction is collective."""

    #: Polynomial degree between the kinks, or one that stands in for it.
    degree: int

    def __init__(self, geometry: Geometry) -> None:
        super().__init__()
        self.geometry = geometry
        self._fingerprint = Fingerprint(geometry)

    @abstractmethod
    def jet(self, points: Points) -> Tensor:
        """Values and derivatives, shape (1 + tdim, P, Q)."""

    @abstractmethod
    def split(self, pieces: Pieces) -> Pieces:
        """Cut pieces along the kinks."""

    def rules(self, region: Region, trial_degree: int) -> Iterator[Rule]:
        """Rules on a region that resolve the kinks."""
        return self.split(region.simplices()).rules(region.exact_degree(self.degree, trial_degree))

    def rules_on_support(self, region: Region) -> Iterator[Rule]:
        """Rules for the square of this function. They may leave out cells where it is zero."""
        return self.rules(region, 0)

    def energies(self, form: WeakForm) -> Tensor:
        """The square of this function's norm on each cell."""
        squares = torch.zeros(form.geometry.num_cells)
        for region in form.regions:
            for rule in self.rules_on_support(region) if region.inner else ():
                gram = Integrand(region, rule).gram(self(rule)[:, None])
                squares.index_add_(0, rule.cells, gram[:, 0, 0])
        return squares

    def keep_sides(self, points: Points) -> None:
        """Let each group of some points stay on its centre's side of any jump."""

    @abstractmethod
    def kinks(self, pieces: Pieces) -> Tensor:
        """Where neurons switch within some pieces, as segments of shape (n, 2, tdim).

        In 1D both ends of a segment are the same.
        """

    def caveat(self, form: WeakForm) -> str | None:
        """Why the norm of this function might not bound the error from below. Collective."""
        return None

    def forward(self, x: Tensor | Points) -> Tensor:
        """Values at points of shape (n, gdim), once differentiable in them. Collective.

        Points whose cells are known, such as those of a rule, give the ``jet``.
        """
        if isinstance(x, Points):
            return self.jet(x)
        with torch_defaults():
            jet = torch.from_numpy(evaluate_at(self.geometry, self.jet, x.detach().numpy()))
        offset = (x - x.detach()).reshape(len(x), -1)
        if offset.shape[1] > self.geometry.tdim:
            offset = offset[:, self.geometry.axes]
        return jet[0] + (offset.T * jet[1:]).sum(0)

    def state_dict(self, *args: Any, **kwargs: Any) -> Any:
        """The parameters and buffers, with a format version and a fingerprint of the mesh."""
        state = super().state_dict(*args, **kwargs)
        prefix = kwargs.get("prefix", "")
        added = header(_below(state, prefix), self._fingerprint)
        state.update({prefix + name: value for name, value in added.items()})
        return state

    @abstractmethod
    def read(self, state: SavedState) -> None:
        """Take from a saved state each entry that this kind of network has, and change nothing."""

    def adopt(self, entries: Mapping[str, Any]) -> None:
        """Prepare for the entries that ``read`` took. Training chose their shapes."""
        for name, tensor in (self._parameters | self._buffers).items():
            if tensor is not None:
                tensor.data = entries[name]

    def load_state_dict(self, state_dict: Mapping[str, Any], *args: Any, **kwargs: Any) -> Any:
        """Load a state, or refuse it on all ranks and change nothing. Collective."""
        # Torch would stumble over a state that is no mapping, and on that rank alone.
        checked(state_dict, self._fingerprint, self.read)
        return super().load_state_dict(state_dict, *args, **kwargs)

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any
    ) -> None:
        given = _below(state_dict, prefix)
        with torch_defaults():
            entries = checked(given, self._fingerprint, self.read)
            self.adopt(entries)
        for name in given:
            del state_dict[prefix + name]
        state_dict.update({prefix + name: value for name, value in entries.items()})
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)


def _below(state: Mapping[str, Any], prefix: str) -> dict[str, Any]:
    """The entries of one module, which may be part of another."""
    return {name[len(prefix) :]: value for name, value in state.items() if name.startswith(prefix)}


@dataclass(frozen=True)
class Span:
    """The linear space that a network spans while its inner parameters are frozen.

    Functionals are this rank's *share* of their values on the basis; the shares of all ranks
    add up. Weights are complete, so that the dot product of the two sums over the ranks.

    Attributes:
        load: The functional ℓ.
        coupling: b(w, v) for each basis function v (rows) and each shape function w of each
            owned cell (columns).
        riesz: Takes a functional to the weights of its Riesz representative. Collective.
        network: Takes weights to a network of its own, which later training does not change.
        stable: Whether the span is inf-sup stable by construction.
        noise: The fraction of ‖r_n‖ below which an update is mostly the error of training.
        is_last: Whether training has spent its budget for this solve.
        tabulate: Takes a rule that follows the kinks to the basis functions on each of its
            groups: their indices, shape (P, n), and their jets, shape (1 + tdim, n, P, Q).
    """

    load: Vector
    coupling: scipy.sparse.sparray | scipy.sparse.linalg.LinearOperator
    riesz: Callable[[Vector], Vector]
    network: Callable[[Vector], Network]
    stable: bool = False
    noise: float = 0.0
    is_last: bool = False
    tabulate: Callable[[Points], tuple[Tensor, Tensor]] | None = None

    def defect(self, cell_dofs: Vector) -> Vector:
        """The functional ℓ − b(w, ·), for w with weights of shape (cells, shape functions)."""
        return self.load - self.coupling @ cell_dofs.ravel()

    def residual(self, cell_dofs: Vector) -> "Trained":
        """The residual of such a w in this span. Collective."""
        return Trained(cell_dofs, self, self.riesz(self.defect(cell_dofs)))


class Trained(NamedTuple):
    """A function w, by its weights on each cell, and its residual, by its weights in a span."""

    cell_dofs: Vector
    span: Span
    weights: Vector

    def norm(self, comm: MPI.Comm) -> float:
        """That of the residual, from the functional's value there. Collective."""
        return math.sqrt(total(comm, self.span.defect(self.cell_dofs) @ self.weights).clip(0))


class Trainer(ABC):
    """Trains one kind of network against functions of one space. Methods are collective."""

    #: Whether its spans are inf-sup stable by construction.
    stable = True
    #: Whether they owe that to a base, whose degree the user has chosen.
    has_base = False

    def __init__(self, basis: Basis) -> None:
        self._basis = basis
        self._comm = basis.geometry.comm

    @abstractmethod
    def update(self, form: WeakForm) -> None:
        """Take up the data of a new solve, and keep the network as a warm start."""

    @abstractmethod
    def train(self, cell_dofs: Vector, tolerance: float) -> Span:
        """Fit the inner parameters to the residual of w.

        Args:
            cell_dofs: The weights of w, shape (cells, shape functions).
            tolerance: Descent may stop when J improves by less than this fraction.

        Returns:
            The span, which is the same object as last time if nothing has changed.
        """

    def train_once(self, cell_dofs: Vector, tolerance: float) -> Trained:
        """The residual of w, in a span that need not serve any other function."""
        return self.train(cell_dofs, tolerance).residual(cell_dofs)

    def follow(self, form: WeakForm, w: TrialFunction) -> Span:
        """Fit the inner parameters to the residual of any function.

        Args:
            form: The data of the last ``update``, on rules that resolve w.
            w: The function.
        """
        return self.train(np.zeros(self._basis.dofmap.shape), 0)

    def expect_unknowns(self, count: int) -> None:  # noqa: B027
        """Learn that a solve begins, in a trial space with so many unknowns."""

    def allow_jumps(self, faces: Faces, broken: NDArray[np.bool_]) -> None:  # noqa: B027
        """Let a base jump across the marked faces of the whole cells, which are streamlines."""

    def expect_jumps(self, jumps: Callable[[], Vector]) -> None:  # noqa: B027
        """Take a hint: it gives a point and a tangent of each known jump of u, shape (n, 4)."""

    @abstractmethod
    def restore(self, state: Mapping[str, Any]) -> Network:
        """The network with a saved state. It needs no ``update``, and a refusal changes nothing."""


class TestSpace(ABC):
    """The user's choice of network. It holds settings only, so problems can share it."""

    __test__ = False  # pytest would collect it by its name.

    @abstractmethod
    def _trainer(self, basis: Basis, options: SolverOptions) -> Trainer:
        """A trainer for residuals of functions with the given basis."""


def check_count(name: str, value: Any, lowest: int, highest: int) -> None:
    """Raise unless an argument is an integer in a range."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}.")
    if int(value) < lowest:
        wanted = "positive" if lowest == 1 else f"at least {lowest}"
        raise ValueError(f"{name} must be {wanted}, not {value}.")
    if int(value) > highest:
        raise ValueError(f"{name} is {value}, above the limit of {highest}.")


def lowest_stable_degree(basis: Basis) -> int:
    """The least degree of Lagrange test functions that are inf-sup stable for a trial space."""
    return basis.degree + 1 + (basis.element.discontinuous and basis.geometry.tdim > 1)


def check_base(base: Any, basis: Basis | None = None) -> None:
    """Raise unless a base is None or a Lagrange degree, which is stable for any basis given."""
    if base is None:
        return
    check_count("base", base, 1, MAX_DEGREE)
    if basis is None:
        return
    lowest = lowest_stable_degree(basis)
    if base < lowest:
        raise ValueError(
            f"test_space: base={base} is too low for this trial space, since it is not inf-sup "
            f"stable; use at least {lowest}."
        )


def coupling_matrix(
    blocks: list[Tensor], rows: list[Tensor], cells: list[Tensor], shape: tuple[int, int, int]
) -> scipy.sparse.sparray:
    """Sum batches of blocks into ``Span.coupling``.

    Args:
        blocks: b(w, v) on each piece, shape (P, test, trial).
        rows: The basis function of each v, shape (P, test).
        cells: The cell of each piece, shape (P,).
        shape: The numbers of basis functions, of cells, and of trial functions per cell.
    """
    count, num_cells, size = shape
    entries = [torch.zeros(0)]
    i = [torch.zeros(0, dtype=torch.int32)]
    j = [torch.zeros(0, dtype=torch.int32)]
    for block, row, cell in zip(blocks, rows, cells, strict=True):
        entries.append(block.detach().flatten())
        i.append(row[:, :, None].int().expand_as(block).flatten())
        j.append((cell[:, None, None] * size + torch.arange(size)).int().expand_as(block).flatten())
    values, *indices = (torch.cat(column).numpy() for column in (entries, i, j))
    return scipy.sparse.csc_array((values, tuple(indices)), shape=(count, num_cells * size))
