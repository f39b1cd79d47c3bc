"""Minimal residual problems for any scalar forms in a test function and its gradient."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple
from weakref import WeakSet

import numpy as np
import torch
import ufl
from dolfinx import fem

from ..backend.linear import SolverOptions
from ..backend.parallel import require, torch_defaults
from ..backend.warn import warn
from ..cells.shapes import Basis
from ..forms.fields import Field
from ..forms.weak_form import WeakForm
from ..model import inputs
from ..model.point_sources import PointSource
from ..networks.enriched.settings import EnrichedReLU
from ..networks.protocol import Span, TestSpace, Trained, Vector
from ..networks.shallow import ShallowReLU
from ..results.bounds import Bounds
from ..results.cut_function import CutFunction
from ..results.fields import Context, corrected
from ..results.projection import store
from ..results.reference import Reference
from ..results.residual import Residual
from ..solvers.inf_sup import inf_sup_constant
from ..solvers.protocol import Outcome, Solver
from ..solvers.report import UNRESOLVED, Report, join_caveats
from ..solvers.selection import Solvers
from ..solvers.trial import TrialSpace
from ..solvers.uzawa.settings import Uzawa
from .equation import Equation, FormEquation, Reading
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
        self._bcs, self._trial_inner_product = list(bcs or ()), trial_inner_product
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
        self._uzawa, self._compiler_options = uzawa or Uzawa(), compiler_options
        prefix, values = options.prefix, options.options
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
        geometry, space = self._equation.tape.geometry, self._equation.scalar_space
        inputs.check_bcs("bcs", self._bcs, geometry)
        inputs.check_trial_bcs(self._bcs, space)
        self._basis = Basis(space, geometry)
        options = self._mass_options, self._compiler_options
        self._trial = TrialSpace(self._basis, self._trial_inner_product, self._bcs, *options)
        self._solvers = self._make_solvers(self._basis, self._test_space)
        # The main trainer's latest span. Training again frees the factors of earlier ones.
        self._span: Span | None = None
        # Those of the last other space that `estimate` was given.
        self._other: Solvers | None = None
        # Those in the optimal norm, if the problem has another norm.
        self._recovery: Solvers | None = None
        self._l2_spaces = L2Spaces(geometry, self._mass_options, self._compiler_options)
        self._geometry = geometry

    def _make_solvers(self, basis: Basis, test_space: TestSpace) -> Solvers:
        return self._equation.solvers(basis, test_space, self._test_options)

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
        known, prefix = solver.prediction if is_default else None, self._test_options.prefix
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
        readings, self._span = self._read_data(), None
        self._trial.update()
        parts = [self._solve_one(*pair) for pair in zip(readings, self._bounds, strict=True)]
        solver, report, shape = parts[0].solver, parts[0].report, self._u.ufl_shape
        self._solvers.release()
        failure, doubts = (
            _failure("the solve", report),
            join_caveats(*(part.doubts for part in parts)),
        )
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
            message = f"{failure.capitalize()}. {report.reason.advice}"
            warn(message, ConvergenceWarning)
        if doubts:
            warn(f"The answer is in doubt: {doubts}.")
        return self._u

    def _solve_one(self, reading: Reading, bounds: Bounds | None) -> _Part:
        solver = self._solvers.pick(reading.form, reading.flow, self._uzawa, self._trial.is_plain)
        outcome = solver.solve(self._trial)
        context = self._context(reading, self._basis, solver, self._is_default)
        field, recovery_caveat = self._recover(reading, context, outcome)
        solution, trained, bounds_caveat = self._keep_bounds(reading.form, bounds, solver, outcome)
        residual = Residual(context, solver, trained, self._cell_space)
        caveat = join_caveats(*reading.caveats, bounds_caveat, residual.caveat, recovery_caveat)
        doubts = join_caveats(*reading.caveats, bounds_caveat, outcome.doubt)
        recovered = CutFunction(field, context.l2_space, bounds) if field else None
        report = replace(outcome.report, caveat=caveat)
        return _Part(solver, solution, trained.span, report, doubts, residual, recovered)

    def _keep_bounds(
        self, form: WeakForm, bounds: Bounds | None, solver: Solver, outcome: Outcome
    ) -> tuple[Vector, Trained, str | None]:
        """The closest solution within any bounds, its residual, and a caveat if u breaks them."""
        trial, (solution, trained, *_) = self._trial, outcome
        if bounds is None or (bounded := bounds.closest(trial, solution)) is solution:
            return solution, trained, None
        error = trained.norm(trial.comm) if form.cells.optimal else math.inf
        caveat = bounds.violation(self._basis, trained.cell_dofs, error)
        # A stable span already sees every change within the trial space.
        residual = trained.span.residual if trained.span.stable else solver.residual
        return bounded, residual(trial.by_cell(bounded)), caveat

    def _recover(
        self, reading: Reading, context: Context, outcome: Outcome
    ) -> tuple[Field | None, str | None]:
        """The recovered solution, if the forms have one, and any reason to doubt it."""
        form, trial, caveat = reading.form, self._trial, None
        is_optimal = form.cells.optimal and trial.is_l2
        if not is_optimal and form.is_energy:
            cell_dofs, span, weights = outcome.trained
            return corrected(context, span.network(weights), self._basis.combine(cell_dofs)), None
        if not (form.ultraweak and trial.is_l2):
            return None, None
        if not is_optimal:
            # Only in the optimal norm is B*r the error, so it takes a solve in that norm.
            form = form.in_optimal_norm()
            reading = Reading(form, reading.flow and reading.flow.with_form(form), [])
            if self._recovery is None:
                self._recovery = self._make_solvers(self._basis, self._default_test_space)
            solver = self._recovery.pick(form, reading.flow, Uzawa(), trial.is_plain)
            outcome = solver.solve(trial)
            context = self._context(reading, self._basis, solver, is_default=True)
            caveat = _failure("the solve for the recovered solution", outcome.report)
        return corrected(context, outcome.correction, outcome.base), caveat

    @torch_defaults()
    def estimate(self, w: fem.Function) -> Residual:
        """Train the residual of any DG or Lagrange Function of the shape of ``u``, on this mesh.

        It needs no earlier solve, and leaves ``u``, ``report`` and ``residual`` as they are.
        """
        inputs.check_type("w", w, fem.Function)
        readings, space = self._read_data(), w.function_space
        if self._u.ufl_shape and w.ufl_shape != self._u.ufl_shape:
            raise ValueError(f"w must have the shape {self._u.ufl_shape} of the species.")
        space = inputs.scalar_space("w", space) if self._u.ufl_shape else space
        inputs.check_space("w", space, self._geometry)
        copy, basis = w.copy(), Basis(space, self._geometry)
        copy.x.scatter_forward()
        require(self._geometry.comm, np.isfinite(copy.x.array).all(), "w contains NaN or infinity.")
        if basis.element == self._basis.element:
            solvers, self._span = self._solvers, None
        else:
            if self._other is None or self._other.basis.element != basis.element:
                self._other = self._make_solvers(basis, self._test_space)
            solvers = self._other
        parts = []
        for reading, values in zip(
            readings, copy.x.array.reshape(-1, len(readings)).T, strict=True
        ):
            solver = solvers.pick(reading.form, reading.flow, Uzawa(), is_plain=True)
            trained = solver.residual(values[basis.dofmap])
            if solvers is self._solvers:
                self._span = trained.span
            context = self._context(reading, basis, solver, self._is_default)
            parts.append(residual := Residual(context, solver, trained, self._cell_space))
            residual.caveat = join_caveats(*reading.caveats, residual.caveat)
        solvers.release()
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
        return self._solvers.restore(state_dict)

    @torch_defaults()
    def inf_sup(self) -> float:
        """The inf-sup constant of the trial space and the span of the trained network.

        It is the practical form of the Fortin condition: near 1 in the optimal norm if the
        network is rich, and 0 if some trial function is invisible to the frozen neurons. This
        is a dense diagnostic, for up to 3,000 unknowns.
        """
        if self._span is None:
            raise RuntimeError("Call solve() first.")
        return inf_sup_constant(self._trial, self._span)

    def _last_results(self) -> _Results:
        if self._results is None:
            raise RuntimeError("Call solve() first.")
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


def _failure(subject: str, report: Report) -> str | None:
    """Words for an iteration that did not converge."""
    if report.converged:
        return None
    return f"{subject} did not converge: {report.reason} after {report.iterations} steps"
