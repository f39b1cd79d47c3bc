"""The steps of a steady solve, whichever equation and method it has."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cache, partial
from itertools import count
from typing import Any, NamedTuple
from weakref import WeakSet, ref

import numpy as np
from dolfinx import fem

from ..backend.linear import SolverOptions
from ..backend.parallel import torch_defaults, total
from ..backend.warn import warn
from ..forms.fields import Check, Field
from ..forms.weak_form import WeakForm
from ..minres.bounds import Bounds
from ..minres.equation import Equation, Reading, Spaces
from ..minres.networks.enriched.settings import EnrichedReLU
from ..minres.networks.protocol import Span, TestSpace, Trained, Vector
from ..minres.networks.shallow import ShallowReLU
from ..minres.protocol import Outcome, Solver, Steps, finished
from ..minres.report import UNRESOLVED, Report, join_caveats
from ..minres.stability import inf_sup_constant
from ..minres.uzawa.settings import Uzawa
from ..model import inputs
from ..results.cut_function import CutFunction
from ..results.fields import Context, corrected
from ..results.projection import store
from ..results.residual import Iterate, Residual
from .estimator import Estimator, no_steps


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


class SteadyProblem(Estimator):
    """Finds the function of the trial space that has the least residual, and keeps the results."""

    _bounds: Sequence[Bounds | None] = (None,)

    def __init__(
        self,
        equation: Equation,
        test_space: TestSpace | None,
        uzawa: Uzawa | None,
        u: fem.Function | None,
        options: SolverOptions,
        compiler_options: dict[str, dict],
    ) -> None:
        inputs.check_type("uzawa", uzawa, Uzawa, optional=True)
        super().__init__(equation, test_space, u, options, compiler_options)
        self._uzawa = uzawa or Uzawa()
        self._results: _Results | None = None
        # The recovered solutions of this and earlier solves, while the user keeps them.
        self._recovered: WeakSet[CutFunction] = WeakSet()

    def _read_mesh(self) -> None:
        super()._read_mesh()
        # The spaces in the optimal norm, if the problem has another norm.
        self._recovery: Spaces | None = None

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
                    self._open_steps = no_steps
                    self._end_solve([self._part(reading, self._bounds[0], solver, stop.value)])
                    return
                u = fem.Function(self._u.function_space, name=self._u.name)
                store([solution], u)
                residual = Residual(context, solver.assess, trained, self._cell_space)
            yield Iterate(index, u, residual, update_norm)

    def _begin_solve(self) -> list[Reading]:
        readings = self._read_data()
        self._open_steps = no_steps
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

    def _solved(self, solver: Solver) -> None:
        """Note the solver of a solve that has succeeded."""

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


def _failure(subject: str, report: Report) -> str | None:
    """Words for an iteration that did not converge."""
    if report.converged:
        return None
    return f"{subject} did not converge: {report.reason} after {report.iterations} steps"
