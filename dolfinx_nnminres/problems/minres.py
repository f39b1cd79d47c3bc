"""Minimal residual problems for any scalar forms in a test function and its gradient."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache, partial
from itertools import count
from typing import Any, NamedTuple
from weakref import WeakSet, ref

import numpy as np
import torch
import ufl
from dolfinx import fem

from ..backend.linear import SolverOptions
from ..backend.parallel import anywhere, require, torch_defaults, total
from ..backend.warn import warn
from ..cells.shapes import Basis
from ..forms.fields import Check, Field
from ..forms.weak_form import WeakForm
from ..minres.bounds import Bounds
from ..minres.equation import Equation, Reading, Spaces
from ..minres.networks.enriched.settings import EnrichedReLU
from ..minres.networks.protocol import Span, TestSpace, Trained, Vector
from ..minres.networks.shallow import ShallowReLU
from ..minres.neural.function import ModuleFunction, require_same_parameters, share_parameters
from ..minres.neural.loss import DualNorm
from ..minres.neural.residual import ModuleResidual
from ..minres.protocol import Outcome, Solver, Steps, finished
from ..minres.report import UNRESOLVED, Report, join_caveats
from ..minres.stability import inf_sup_constant
from ..minres.trial import TrialSpace
from ..minres.uzawa.settings import Uzawa
from ..model import inputs
from ..model.point_sources import PointSource
from ..results.cut_function import CutFunction
from ..results.fields import Context, corrected
from ..results.projection import store
from ..results.reference import Reference
from ..results.residual import Iterate, Residual
from ..streamlines.form_equation import FormEquation
from ..verify.modules import assess_module
from .problem import L2Spaces, Problem, compiler_options_of, solution_function


class ConvergenceWarning(RuntimeWarning):
    """A solve stopped before it converged. ``problem.report`` says why."""


class _Results(NamedTuple):
    """What a solve leaves behind, besides ``u``."""

    report: Report
    residual: Residual
    recovered: CutFunction | None


class _Part(NamedTuple):
    """The solve of one species."""

    solver: Solver
    solution: Vector
    span: Span
    report: Report
    doubts: str | None
    residual: Residual
    recovered: CutFunction | None


class MinResProblem(Problem):
    r"""Find the u_h that minimises the residual ℓ − b(u_h, ·) in the dual of a test norm.

    A network r_n is trained to minimise ½‖v‖² − ℓ(v) + b(u_h, v), in turn with the update
    (u_h, w) += ρ b(w, r_n). The forms may hold the value and gradient of each argument, under
    ``dx`` and ``ds``. The network takes the place of their test function, so its space serves
    only to name the mesh and to carry ``test_bcs``.

    Construction and all methods are collective.

    Args:
        a: The bilinear form b(w, v). Its trial space is a scalar DG or Lagrange space.
        L: The linear form ℓ(v).
        inner_product: The test inner product, as a bilinear form.
        test_bcs: Dirichlet conditions that mark the boundary facets where v vanishes.
        bcs: Dirichlet conditions on the solution.
        trial_inner_product: The inner product of the update. The default is L².
        point_sources: Dirac sources to add to ℓ, in 1D.
        test_space: The network. The default is ``ShallowReLU()`` in 1D, and ``EnrichedReLU()``
            in 2D.
        uzawa: Settings of the iteration.
        u: A Function in the trial space to hold the solution.
        petsc_options: Options of the mass-matrix solve. Those that start with ``test_`` go to
            the solver of the network's Lagrange block.
        petsc_options_prefix: Their prefix in PETSc's database.
        form_compiler_options: Passed to FFCx.
        jit_options: Passed to DOLFINx's JIT compiler.
    """

    _bounds: Sequence[Bounds | None] = (None,)
    _bcs: Sequence[fem.DirichletBC] = ()
    _trial_inner_product: ufl.Form | None = None

    @torch_defaults()
    def __init__(
        self,
        a: ufl.Form,
        L: ufl.Form,
        inner_product: ufl.Form,
        *,
        test_bcs: Sequence[fem.DirichletBC] | None = None,
        bcs: Sequence[fem.DirichletBC] | None = None,
        trial_inner_product: ufl.Form | None = None,
        point_sources: Sequence[PointSource] | None = None,
        test_space: TestSpace | None = None,
        uzawa: Uzawa | None = None,
        u: fem.Function | None = None,
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str = "dolfinx_nnminres_",
        form_compiler_options: Mapping[str, Any] | None = None,
        jit_options: Mapping[str, Any] | None = None,
    ) -> None:
        equation = FormEquation(a, L, inner_product, test_bcs or (), point_sources or ())
        inputs.check_type("trial_inner_product", trial_inner_product, ufl.Form, optional=True)
        if trial_inner_product is not None:
            spaces = [argument.ufl_function_space() for argument in trial_inner_product.arguments()]
            if spaces != [equation.space] * 2:
                raise ValueError("trial_inner_product must be a bilinear form on the trial space.")
        self._bcs = list(bcs or ())
        self._trial_inner_product = trial_inner_product
        options = SolverOptions(petsc_options_prefix, dict(petsc_options or {}))
        compiler_options = compiler_options_of(form_compiler_options, jit_options)
        self._set_up(equation, test_space, uzawa, u, options, compiler_options)

    def _set_up(
        self,
        equation: Equation,
        test_space: TestSpace | None,
        uzawa: Uzawa | None,
        u: fem.Function | None,
        options: SolverOptions,
        compiler_options: dict[str, dict],
    ) -> None:
        inputs.check_type("test_space", test_space, TestSpace, optional=True)
        inputs.check_type("uzawa", uzawa, Uzawa, optional=True)
        self._equation = equation
        self._u = solution_function(u, equation.space)
        msh = equation.space.mesh
        self._default_test_space = ShallowReLU() if msh.topology.dim == 1 else EnrichedReLU()
        self._test_space = test_space or self._default_test_space
        self._is_default = self._test_space == self._default_test_space
        self._uzawa = uzawa or Uzawa()
        self._compiler_options = compiler_options
        prefix = options.prefix
        values = options.options
        self._mass_options = SolverOptions(
            prefix, {k: v for k, v in values.items() if not k.startswith("test_")}
        )
        self._test_options = SolverOptions(
            prefix + "test_", {k[5:]: v for k, v in values.items() if k.startswith("test_")}
        )
        self._read_mesh()
        self._cell_space = fem.functionspace(msh, ("DG", 0))
        self._results: _Results | None = None
        # The recovered solutions of this and earlier solves, while the user keeps them.
        self._recovered: WeakSet[CutFunction] = WeakSet()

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
        self._open_steps: Callable[[], Steps | None] = _no_steps
        # Those of the last other space that `estimate` was given.
        self._other: Spaces | None = None
        # Those in the optimal norm, if the problem has another norm.
        self._recovery: Spaces | None = None
        self._l2_spaces = L2Spaces(geometry, self._mass_options, self._compiler_options)
        self._geometry = geometry

    def _make_spaces(self, basis: Basis, test_space: TestSpace) -> Spaces:
        return self._equation.spaces(basis, test_space, self._test_options)

    def _read_data(self) -> list[Reading]:
        """The forms of each species, with the present values of all data."""
        if self._geometry.has_moved():
            self._read_mesh()
        return self._equation.read_data()

    def _solved(self, solver: Solver) -> None:
        """Note the solver of a solve that has succeeded."""

    def _context(self, reading: Reading, basis: Basis, solver: Solver, is_default: bool) -> Context:
        form, flow, _ = reading
        # Another test space may have spared ramps that an accurate prediction needs.
        known = solver.prediction if is_default else None
        prefix = self._test_options.prefix
        reference = Reference(form, flow, basis.degree, prefix + "upwind_", known)
        return Context(form, basis.degree, self._l2_spaces, reference)

    @torch_defaults()
    def solve(self) -> fem.Function:
        """Solve with the present values of all Constants and Functions.

        The defaults keep their factors and cuts while the data allow, and give what a new problem
        would within their own tolerance.
        Descent goes on from the last network. The former content of ``u`` does not matter, so
        ``u`` may itself appear in the data.

        Returns:
            The solution ``u``. If the iteration did not converge, it is the best iterate.

        Warns:
            ConvergenceWarning: If the iteration did not converge.
            RuntimeWarning: If there is other reason to doubt the answer.
        """
        readings = self._begin_solve()
        parts = []
        for reading, bounds in zip(readings, self._bounds, strict=True):
            solver = self._solver(reading, self._uzawa)
            outcome = finished(solver.steps(self._trial, None, partial(self._default, reading)))
            parts.append(self._part(reading, bounds, solver, outcome))
        self._end_solve(parts)
        return self._u

    @torch_defaults()
    def iterate(self, start: fem.Function | None = None) -> Iterator[Iterate]:
        """Take the steps of Algorithm 1 one by one, with the present values of all data.

        A loop that runs out leaves the problem as ``solve`` does. Until then ``u``, ``report`` and
        ``residual`` stay as they are, so it is safe to leave the loop, on all ranks together.

        Where ``solve`` would predict and correct, this takes the paper's iteration. Otherwise both
        take the same steps, which ``Uzawa`` sets.

        Args:
            start: u⁰, a Function in the trial space. The default is zero. Either takes the values
                of ``bcs`` on their dofs.

        Yields:
            An ``Iterate`` for each uᵏ, from u⁰.
        """
        self._require_first_order("iterate")
        inputs.check_type("start", start, fem.Function, optional=True)
        values = 0.0 if start is None else self._trial.owned_dofs("start", start)
        (reading,) = self._begin_solve()
        solver = self._solver(reading, self._uzawa)
        if not solver.takes_steps:
            solver = self._solver(reading, replace(self._uzawa, accelerate=False))
        first = np.where(self._trial.free, values, self._trial.lifting())
        steps = solver.steps(self._trial, first, partial(self._default, reading))
        self._open_steps = ref(steps)
        return self._iterates(reading, solver, steps)

    def _iterates(self, reading: Reading, solver: Solver, steps: Steps) -> Iterator[Iterate]:
        """The loop's body runs between the steps, with the user's own settings of torch."""
        context = self._context(reading, self._basis, solver, self._is_default)
        for index in count():
            with torch_defaults():
                if self._open_steps() is not steps or self._geometry.has_moved():
                    raise RuntimeError(
                        "This iteration cannot go on: since its last step, the problem has been "
                        "solved, iterated or given a network, or its mesh has moved."
                    )
                try:
                    solution, trained, update_norm = next(steps)
                except StopIteration as stop:
                    self._open_steps = _no_steps
                    self._end_solve([self._part(reading, self._bounds[0], solver, stop.value)])
                    return
                u = fem.Function(self._u.function_space, name=self._u.name)
                store([solution], u)
                residual = Residual(context, solver.assess, trained, self._cell_space)
            yield Iterate(index, u, residual, update_norm)

    def _require_first_order(self, name: str) -> None:
        if not self._equation.is_first_order:
            raise ValueError(
                f"{name} does not serve a problem with diffusion, several species or nonlinear "
                "terms. For one linear equation with diffusion, give its forms to MinResProblem."
            )

    def _begin_solve(self) -> list[Reading]:
        readings = self._read_data()
        self._open_steps = _no_steps
        self._span = None
        self._trial.update()
        return readings

    def _solver(self, reading: Reading, uzawa: Uzawa) -> Solver:
        return self._equation.solver(reading, self._spaces, uzawa, self._trial.projects)

    def _default(self, reading: Reading) -> Outcome:
        """Solve in the default test space, which is stable, to check another's result."""
        geometry = self._geometry
        is_one_interval = total(geometry.comm, geometry.exterior.sum()) == 2
        test_space = ShallowReLU() if geometry.tdim == 1 and is_one_interval else EnrichedReLU()
        spaces = self._make_spaces(self._basis, test_space)
        solver = self._equation.solver(reading, spaces, Uzawa(), self._trial.projects)
        return solver.solve(self._trial)

    def _end_solve(self, parts: Sequence[_Part]) -> None:
        """Keep the results of all species, and warn of any doubt."""
        solver = parts[0].solver
        report = parts[0].report
        shape = self._u.ufl_shape
        self._equation.release(self._spaces)
        failure = _failure("the solve", report)
        doubts = join_caveats(*(part.doubts for part in parts))
        report = replace(
            report, caveat=join_caveats(failure, *(part.report.caveat for part in parts))
        )
        if doubts and not solver.iterates:
            report = replace(report, converged=False, reason=UNRESOLVED)
        recovered = None
        if parts[0].recovered is not None:
            recovered = CutFunction._of_species(
                [p.recovered for p in parts if p.recovered is not None], shape
            )
            self._recovered.add(recovered)
        store([part.solution for part in parts], self._u)
        self._results = _Results(
            report, Residual._of_species([p.residual for p in parts], shape), recovered
        )
        self._span = parts[0].span
        self._solved(solver)
        if failure:
            causes = join_caveats(failure.capitalize(), doubts)
            warn(f"{causes}. {report.reason.advice}", ConvergenceWarning)
        elif doubts:
            warn(f"The answer is in doubt: {doubts}.")

    def _part(
        self, reading: Reading, bounds: Bounds | None, solver: Solver, outcome: Outcome
    ) -> _Part:
        context = self._context(reading, self._basis, solver, self._is_default)
        field, recovery_caveat = self._recover(reading, context, solver, outcome)
        solution, trained, bounds_caveat = self._keep_bounds(reading.form, bounds, solver, outcome)
        residual = Residual(context, solver.assess, trained, self._cell_space)
        caveat = join_caveats(
            *reading.caveats, bounds_caveat, outcome.doubt, residual.caveat, recovery_caveat
        )
        doubts = join_caveats(*reading.caveats, bounds_caveat, outcome.doubt, recovery_caveat)
        recovered = CutFunction(field, context.l2_space, bounds) if field else None
        report = replace(outcome.report, caveat=caveat)
        return _Part(solver, solution, trained.span, report, doubts, residual, recovered)

    def _keep_bounds(
        self, form: WeakForm, bounds: Bounds | None, solver: Solver, outcome: Outcome
    ) -> tuple[Vector, Trained, str | None]:
        """The closest solution within any bounds, its residual, and a caveat if u breaks them."""
        trial = self._trial
        solution = outcome.solution
        trained = outcome.trained
        if bounds is None or (bounded := bounds.closest(trial, solution)) is solution:
            return solution, trained, None
        error = trained.norm(trial.comm) if form.cells.optimal else math.inf
        caveat = bounds.violation(self._basis, trained.cell_dofs, error)
        # A stable span already sees every change within the trial space.
        residual = trained.span.residual if trained.span.stable else solver.residual
        return bounded, residual(trial.by_cell(bounded)), caveat

    def _recover(
        self, reading: Reading, context: Context, solver: Solver, outcome: Outcome
    ) -> tuple[Field | None, str | None]:
        """The recovered solution, if the forms have one, and any reason to doubt it."""
        form = reading.form
        trial = self._trial
        caveat = None
        is_optimal = form.cells.optimal and trial.is_l2
        if not is_optimal and form.is_energy:
            cell_dofs, span, weights = outcome.trained
            return corrected(context, span.network(weights), self._basis.combine(cell_dofs)), None
        if not (form.ultraweak and trial.is_l2):
            return None, None
        # Only in the optimal norm is B*r the error, and only the default keeps to a tolerance.
        if not is_optimal or (solver.takes_steps and self._equation.tolerance.rtol):
            form = form.in_optimal_norm()
            reading = Reading(form, reading.flow and reading.flow.with_form(form), [])
            if self._recovery is None:
                self._recovery = self._make_spaces(self._basis, self._default_test_space)
            solver = self._equation.solver(reading, self._recovery, Uzawa(), trial.projects)
            outcome = solver.solve(trial)
            context = self._context(reading, self._basis, solver, is_default=True)
            failure = _failure("the solve for the recovered solution", outcome.report)
            caveat = join_caveats(failure, outcome.doubt)
        field = corrected(context, outcome.correction, outcome.base)
        # A strong reference would make a cycle, and keep the solve's tensors until it is collected.
        field.check = cache(partial(_check, solver.check, ref(field)))
        return field, caveat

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
        self._open_steps = _no_steps
        return network

    @torch_defaults()
    def inf_sup(self) -> float:
        """The inf-sup constant of the trial space and the span of the trained network.

        It is the practical form of the Fortin condition: near 1 in the optimal norm if the
        network is rich, and 0 if some trial function is invisible to the frozen neurons. This
        is a dense diagnostic, for up to 3,000 unknowns.
        """
        if self._span is None:
            raise RuntimeError("Call solve() first, or let a loop over iterate() run out.")
        return inf_sup_constant(self._trial, self._span)

    def _last_results(self) -> _Results:
        if self._results is None:
            raise RuntimeError("Call solve() first, or let a loop over iterate() run out.")
        return self._results

    @property
    def a(self) -> ufl.Form:
        """The bilinear form b(w, v). With a diffusion, it is the form for continuous functions."""
        return self._equation.a

    @property
    def L(self) -> ufl.Form:
        """The linear form ℓ(v), without any point sources."""
        return self._equation.L

    @property
    def report(self) -> Report:
        """How the last solve ended."""
        return self._last_results().report

    @property
    def residual(self) -> Residual:
        """The residual of the last solution."""
        return self._last_results().residual

    @property
    def recovered(self) -> CutFunction:
        """The solution u* recovered from the network, with jumps resolved inside cells.

        It belongs to the optimal norm. A solve in another norm finds it by a second solve, in
        the optimal norm and with the default test space.
        """
        recovered = self._last_results().recovered
        if recovered is None:
            raise ValueError(
                "A solution can be recovered only if a is the inner product, or if it does "
                "not differentiate a trial function in L²."
            )
        return recovered


def _check(check: Callable[[Field], Check | None], field: Callable[[], Any]) -> Check | None:
    return check(field())


def _no_steps() -> None:
    """Stands for a weak reference to nothing."""


def _failure(subject: str, report: Report) -> str | None:
    """Words for an iteration that did not converge."""
    if report.converged:
        return None
    return f"{subject} did not converge: {report.reason} after {report.iterations} steps"
