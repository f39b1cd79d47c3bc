"""The residual of any function in an equation's test space, which needs no solve."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
import ufl
from dolfinx import fem

from ..backend.linear import SolverOptions
from ..backend.parallel import anywhere, require, torch_defaults
from ..cells.shapes import Basis
from ..minres.equation import Equation, Reading, Spaces
from ..minres.networks.enriched.settings import EnrichedReLU
from ..minres.networks.protocol import Span, TestSpace
from ..minres.networks.shallow import ShallowReLU
from ..minres.neural.function import ModuleFunction, require_same_parameters, share_parameters
from ..minres.neural.residual import DualNorm, ModuleResidual
from ..minres.protocol import Solver, Steps
from ..minres.report import join_caveats
from ..minres.trial import TrialSpace
from ..minres.uzawa.settings import Uzawa
from ..model import inputs
from ..results.fields import Context
from ..results.reference import Reference
from ..results.residual import Residual
from ..verify.modules import assess_module
from .problem import L2Spaces, Problem, solution_function


def default_test_space(tdim: int) -> TestSpace:
    """The network for a mesh of some dimension, if the user names none."""
    return ShallowReLU() if tdim == 1 else EnrichedReLU()


def no_steps() -> None:
    """Stands for a weak reference to nothing."""


class Estimator(Problem):
    """An equation with its trial and test spaces, which follow the mesh if that moves."""

    _bcs: Sequence[fem.DirichletBC] = ()
    _trial_inner_product: ufl.Form | None = None

    def __init__(
        self,
        equation: Equation,
        test_space: TestSpace | None,
        u: fem.Function | None,
        options: SolverOptions,
        compiler_options: dict[str, dict],
    ) -> None:
        inputs.check_type("test_space", test_space, TestSpace, optional=True)
        msh = equation.space.mesh
        self._equation = equation
        self._u = solution_function(u, equation.space)
        self._default_test_space = default_test_space(msh.topology.dim)
        self._test_space = test_space or self._default_test_space
        self._is_default = self._test_space == self._default_test_space
        self._compiler_options = compiler_options
        own = {key: value for key, value in options.options.items() if not key.startswith("test_")}
        self._mass_options = SolverOptions(options.prefix, own)
        self._test_options = options.part("test_")
        self._read_mesh()
        self._cell_space = fem.functionspace(msh, ("DG", 0))

    def _read_mesh(self) -> None:
        """Set up all that depends on the position of the mesh."""
        self._equation.read_mesh()
        geometry = self._equation.tape.geometry
        space = self._equation.scalar_space
        inputs.check_bcs("bcs", self._bcs, geometry)
        inputs.check_trial_bcs(self._bcs, space)
        self._basis = Basis(space, geometry)
        options = self._mass_options, self._compiler_options
        self._trial = TrialSpace(self._basis, self._trial_inner_product, self._bcs, *options)
        self._spaces = self._make_spaces(self._basis, self._test_space)
        # The main trainer's latest span. Training again frees the factors of earlier ones.
        self._span: Span | None = None
        # A weak reference to the steps of an `iterate` that has not ended.
        self._open_steps: Callable[[], Steps | None] = no_steps
        # Those of the last other space that `estimate` was given.
        self._other: Spaces | None = None
        self._l2_spaces = L2Spaces(geometry, self._mass_options, self._compiler_options)
        self._geometry = geometry

    def _make_spaces(self, basis: Basis, test_space: TestSpace) -> Spaces:
        return self._equation.spaces(basis, test_space, self._test_options)

    def _read_data(self) -> list[Reading]:
        """The forms of each species, with the present values of all data."""
        if self._geometry.has_moved():
            self._read_mesh()
        return self._equation.read_data()

    def _context(self, reading: Reading, basis: Basis, solver: Solver, is_default: bool) -> Context:
        form, flow, _ = reading
        # Another test space may have spared ramps that an accurate prediction needs.
        known = solver.prediction if is_default else None
        prefix = self._test_options.prefix
        reference = Reference(form, flow, basis.degree, prefix + "upwind_", known)
        return Context(form, basis.degree, self._l2_spaces, reference)

    def _require_first_order(self, name: str) -> None:
        if not self._equation.is_first_order:
            raise ValueError(
                f"{name} does not serve a problem with diffusion, several species or nonlinear "
                "terms. For one linear equation with diffusion, give its forms to MinResProblem."
            )

    @torch_defaults()
    def estimate(self, w: fem.Function | torch.nn.Module) -> Residual:
        """Train the residual of any DG or Lagrange Function of the shape of ``u``, on this mesh.

        It needs no earlier solve, and leaves ``u``, ``report`` and ``residual`` as they are. ``w``
        may also be a torch module, as ``dual_norm`` takes it.
        """
        if isinstance(w, torch.nn.Module):
            return self._estimate_module(w)[0]
        if not isinstance(w, fem.Function):
            raise TypeError(f"w must be a Function or a torch.nn.Module, not {type(w).__name__}.")
        readings = self._read_data()
        space = w.function_space
        if self._u.ufl_shape and w.ufl_shape != self._u.ufl_shape:
            raise ValueError(f"w must have the shape {self._u.ufl_shape} of the species.")
        space = inputs.scalar_space("w", space) if self._u.ufl_shape else space
        inputs.check_space("w", space, self._geometry)
        copy = w.copy()
        basis = Basis(space, self._geometry)
        copy.x.scatter_forward()
        require(self._geometry.comm, np.isfinite(copy.x.array).all(), "w contains NaN or infinity.")
        # An iteration that is under way still needs its network and its factors.
        is_busy = anywhere(self._geometry.comm, self._open_steps() is not None)
        if basis.element == self._basis.element and not is_busy:
            spaces = self._spaces
            self._span = None
        else:
            if self._other is None or self._other.basis.element != basis.element:
                self._other = self._make_spaces(basis, self._test_space)
            spaces = self._other
        parts = []
        for reading, values in zip(
            readings, copy.x.array.reshape(-1, len(readings)).T, strict=True
        ):
            solver = self._equation.solver(reading, spaces, Uzawa(), projects=True)
            trained = solver.residual(values[basis.dofmap])
            if spaces is self._spaces:
                self._span = trained.span
            context = self._context(reading, basis, solver, self._is_default)
            residual = Residual(context, solver.assess, trained, self._cell_space)
            residual.caveat = join_caveats(*reading.caveats, residual.caveat)
            parts.append(residual)
        self._equation.release(spaces)
        return Residual._of_species(parts, w.ufl_shape)

    @torch_defaults()
    def dual_norm(self, module: torch.nn.Module) -> DualNorm:
        """The dual norm of a module's residual, as a loss to train it by.

        The mesh and the test space give the test functions. The trial space sets only their degree.

        Args:
            module: Takes points of shape (n, gdim) to values of shape (n,) or (n, 1), in float64.
                Where the forms need its gradient, that comes from autograd. It must take the
                values of any ``bcs`` by itself. Rank 0's parameters are copied to all ranks.
        """
        inputs.check_type("module", module, torch.nn.Module)
        self._require_first_order("dual_norm")
        share_parameters(module, self._geometry.comm)
        spaces: Spaces | None = None

        def fit() -> ModuleResidual:
            nonlocal spaces
            (reading,) = self._read_data()
            # Spaces of its own keep their factors while the problem is solved.
            if spaces is None or spaces.basis is not self._basis:
                spaces = self._make_spaces(self._basis, self._test_space)
            return self._follow(module, reading, spaces)

        return DualNorm(fit)

    def _follow(self, module: torch.nn.Module, reading: Reading, spaces: Spaces) -> ModuleResidual:
        """Train the test network for a module."""
        function = ModuleFunction(module, self._geometry)
        solver = self._equation.solver(reading, spaces, Uzawa(accelerate=False), projects=False)
        found = ModuleResidual(solver, reading.form, function)
        found.caveat = join_caveats(found.caveat, function.boundary_caveat(self._trial))
        return found

    def _estimate_module(self, module: torch.nn.Module) -> tuple[Residual, ModuleFunction]:
        self._require_first_order("estimate of a module")
        (reading,) = self._read_data()
        require_same_parameters(module, self._geometry.comm)
        found = self._follow(module, reading, self._make_spaces(self._basis, self._test_space))
        # The module may be far more accurate than the trial space.
        degree = self._basis.degree + 2
        prefix = self._test_options.prefix + "upwind_"
        reference = Reference(reading.form, reading.flow, degree, prefix, None)
        context = Context(reading.form, self._basis.degree, self._l2_spaces, reference)
        assess = partial(assess_module, found.function, reference)
        residual = Residual(context, assess, found.trained(self._basis), self._cell_space)
        residual.caveat = join_caveats(*reading.caveats, found.caveat, residual.caveat)
        return residual, found.function

    @torch_defaults()
    def load_network(self, state_dict: Mapping[str, Any]) -> torch.nn.Module:
        """Restore a network from its ``state_dict``.

        The next training starts from it, except for ``EnrichedReLU``, which traces its ramps anew.

        Raises:
            ValueError, TypeError: On all ranks, if the state of any is damaged, or belongs to
                another mesh, partition or kind of network. Nothing is changed then.
        """
        if self._geometry.has_moved():
            self._read_mesh()
        network = self._equation.restore(self._spaces, state_dict)
        self._open_steps = no_steps
        return network

    @property
    def a(self) -> ufl.Form:
        """The bilinear form b(w, v). With a diffusion, it is the form for continuous functions."""
        return self._equation.a

    @property
    def L(self) -> ufl.Form:
        """The linear form ℓ(v), without any point sources."""
        return self._equation.L
