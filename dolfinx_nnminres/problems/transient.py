"""Transport in time."""

import logging
import math
import os
from collections.abc import Mapping, Sequence
from functools import partial
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
import torch
import ufl
from dolfinx import fem, mesh
from numpy.typing import ArrayLike
from torch import Tensor
from tqdm import tqdm

from ..backend.linear import SolverOptions
from ..backend.parallel import anywhere, torch_defaults, total
from ..backend.warn import warn
from ..dg.transient.small_diffusion import SmallDiffusion
from ..dg.transient.stepping import Stepping
from ..forms.expressions import Tape
from ..forms.fields import Field
from ..gradients.doubts import Jumps
from ..gradients.parameters import Parameters, Values, views_of
from ..gradients.runs import Record, RunRecorder
from ..minres.bounds import Bounds
from ..minres.networks.progress import DELAY
from ..minres.report import TOLERANCE, UNRESOLVED, Report, join_caveats
from ..model.arguments import Datum
from ..model.model import Model
from ..model.nodes import ModelNodes
from ..model.point_sources import PointSource
from ..results.cut_function import CutFunction
from ..results.projection import store
from ..runs import files
from ..runs.state import Balance, Method, Samples, State, balance_of
from ..streamlines.transient.characteristics import Characteristics
from . import checkpoints
from .differentiable import Differentiable
from .drift import drift_caveats
from .initial import Initial, read_initial
from .problem import L2Spaces, compiler_options_of, solution_function
from .series import Output, checked_times

logger = logging.getLogger(__package__)


class _RunResults(NamedTuple):
    state: State
    dofs: list[np.ndarray]
    errors: list[float]
    recovered: CutFunction
    report: Report


class TransientProblem(Differentiable):
    """Solve s ∂u/∂t + β·∇u − div(κ∇u) + γu = f from an initial state, with no step to choose.

    At each time that is asked for, the solution is close to the L² projection of u. Without
    diffusion, u is traced back along the characteristics, so no front is smeared.

    The data are those of ``AdvectionReactionProblem``. UFL expressions of ``time`` are followed
    through each call. All other Constants, Functions and callables are read at each ``advance``,
    and hold until the next. Construction and all methods are collective.

    Args:
        U: The trial space: any DG or Lagrange space on a 1D or 2D mesh. A blocked one holds
            species.
        velocity: β.
        initial: u at the start: any datum, or an expression in another problem's ``recovered``,
            which may be on another mesh of the same domain. It is read at once.
        time: The Constant on which data depend. Its value is the start, which is otherwise 0.
        storage: s, such as a porosity. It must be positive, and is 1 by default.
        amount: m(u), an increasing expression of ``ufl.TrialFunction(U)``, for ∂m(u)/∂t in the
            place of s ∂u/∂t.
        reaction: γ.
        source: f.
        inflow: g, which is 0 by default. See ``AdvectionReactionProblem``, as for the remaining
            arguments.
        diffusion: κ.
        bcs: Fixed values on the boundary, with a diffusion.
        boundary_flux: Diffusive fluxes through it.
        exchange: Exchange with an ambient value.
        total_flux: Fluxes of advection and diffusion together.
        facet_tags: The tags that the boundary data refer to.
        point_sources: Dirac sources.
        conservative: Solve with div(βu) for β·∇u.
        rtol: The accuracy that is wanted: for each species, ‖u − recovered‖ ≤ rtol ‖u‖ + atol √|Ω|
            in L², or a caveat. By default, ``recovered`` is far more accurate than the trial space.
        atol: A number, or one for each species. The default is 1e-3 rtol times the largest rms
            value that the species has had.
        bounds: (low, high), which the solution and ``recovered`` then keep.
        parameters: Tensors that hold the values of Constants and Functions, for ``observe``.
        u: A Function in ``U`` to hold the solution. It takes the initial state at once.
        petsc_options: Options of the mass-matrix solve. Those that start with ``step_`` go to the
            DG matrix of the time steps.
        petsc_options_prefix: Their prefix in PETSc's database.
        form_compiler_options: Passed to FFCx.
        jit_options: Passed to DOLFINx's JIT compiler.
    """

    @torch_defaults()
    def __init__(
        self,
        U: fem.FunctionSpace,
        velocity: Datum,
        *,
        initial: Datum = 0.0,
        time: fem.Constant | None = None,
        storage: Datum = None,
        amount: Datum = None,
        reaction: Datum = 0.0,
        source: Datum = 0.0,
        inflow: Datum | Mapping[int, Datum] = None,
        diffusion: Datum = None,
        bcs: Datum = None,
        boundary_flux: Mapping[int, Datum] | None = None,
        exchange: Mapping[int, tuple[Datum, Datum]] | None = None,
        total_flux: Mapping[int, Datum] | None = None,
        facet_tags: mesh.MeshTags | None = None,
        point_sources: Sequence[PointSource] | None = None,
        conservative: bool = False,
        rtol: float | None = None,
        atol: float | Sequence[float] | None = None,
        bounds: Sequence[Any] | None = None,
        parameters: Mapping[Any, Tensor] | None = None,
        u: fem.Function | None = None,
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str = "dolfinx_nnminres_",
        form_compiler_options: Mapping[str, Any] | None = None,
        jit_options: Mapping[str, Any] | None = None,
    ) -> None:
        storage = 1.0 if storage is None and amount is None else storage
        model = Model(
            U,
            facet_tags=facet_tags,
            point_sources=point_sources,
            conservative=conservative,
            rtol=rtol,
            atol=atol,
            time=time,
            velocity=velocity,
            storage=storage,
            amount=amount,
            reaction=reaction,
            source=source,
            inflow=inflow,
            diffusion=diffusion,
            bcs=bcs,
            boundary_flux=boundary_flux,
            exchange=exchange,
            total_flux=total_flux,
        )
        self._model = model
        self._u = solution_function(u, U)
        self._bounds = Bounds.of_species(bounds, model)
        self._geometry = model.geometry
        start = self._checked_time("time", 0.0 if time is None else time.value)
        nodes = ModelNodes(model, Tape(model.geometry))
        self._nodes = nodes
        options = SolverOptions(petsc_options_prefix, dict(petsc_options or {}))
        self._l2_spaces = L2Spaces(
            model.geometry, options, compiler_options_of(form_compiler_options, jit_options)
        )
        self._trial = self._l2_spaces(U)
        degree = self._trial.basis.degree
        steps = options.part("step_")
        traced = None if model.has_diffusion else Characteristics.of(nodes, degree)
        stepping = SmallDiffusion if SmallDiffusion.suits(nodes) else Stepping
        self._method: Method = traced or stepping(nodes, degree, steps)
        self._recorder = RunRecorder(self._method, partial(Stepping, nodes, degree, steps), nodes)
        first = read_initial(model, initial, is_first=True)
        self._parameters = Parameters(U.mesh.comm, self._terminals(first), parameters)
        self._warn_of_moving_jumps(nodes.tape, nodes.all, time)
        self._start(first, start)

    def _terminals(self, initial: Initial) -> list[Any]:
        """Those of the data and of an initial state, but for the time."""
        found = self._nodes.tape.terminals(self._nodes.all) + initial.tape.terminals(initial.nodes)
        return [terminal for terminal in found if terminal is not self._model.clock]

    def _start(self, initial: Initial, time: float) -> None:
        self._parameters.copy_in()
        jumps = Jumps.of(initial.tape, initial.nodes)
        jumps.warn(self._parameters)
        with self._model.at(time):
            initial.data.read(initial.tape.terminals(initial.nodes), "initial")
        initial = initial.with_data(initial.data)
        terminals = self._terminals(initial)
        values = Values(self._parameters, self._geometry, terminals)
        self._recorder.prepare(values)
        results = self._results_of(self._method.start(initial.fields, time), initial)
        self._commit(results, self._recorder.started(results.state, initial.fields, values))
        self._initial = initial
        self._initial_jumps = jumps
        self._parameters.terminals = terminals

    def _warn_of_stale_initial(self, values: Values) -> None:
        """Say so if the first steps would be differentiated at another initial state."""
        initial = self._initial
        terminals = initial.tape.terminals(initial.nodes)
        for key in self._parameters.differentiated():
            for view in views_of(key, terminals):
                is_same = all(map(torch.equal, initial.data.arrays(view), values.arrays[view]))
                if anywhere(self._geometry.comm, not is_same):
                    warn(
                        f"The derivative is in doubt: the parameter {key} has changed since the "
                        "initial state was read; call restart."
                    )

    def _checked_time(self, name: str, value: Any) -> float:
        comm = self._geometry.comm
        is_number = isinstance(value, Real) or (isinstance(value, np.ndarray) and not value.ndim)
        values = comm.allgather(float(value) if is_number else None)
        if None in values:
            raise TypeError(f"{name} must be a number, not {type(value).__name__}.")
        if not np.isfinite(values).all():
            raise ValueError(f"{name} must be finite.")
        if len(set(values)) > 1:
            raise ValueError(f"{name} must be the same on all ranks.")
        return values[0]

    def _require_unmoved(self) -> None:
        if self._geometry.has_moved():
            raise ValueError(
                "The mesh has moved since this problem was made. Move it back, or make a new "
                "problem with a copy of u as its initial state."
            )

    def _project(
        self, samples: Samples, bounds: Bounds | None
    ) -> tuple[np.ndarray, float, str | None]:
        """One species in the trial space, its distance from there, and any caveat."""
        trial = self._trial
        basis = self._trial.basis
        comm = self._geometry.comm
        moments = torch.zeros(basis.dofmap.shape)
        for rule, values in samples:
            moments.index_add_(0, rule.cells, basis.moments((values * rule.weights)[None], rule))
        free = trial.riesz(trial.assemble(moments.numpy()))
        if not basis.degree:
            # A mean is within the range of its values, but for the rounding of the solve.
            ends = [(-float(values.min()), float(values.max())) for _, values in samples]
            low, high = total(comm, np.max([(-np.inf, -np.inf), *ends], axis=0), MPI.MAX)
            free = free.clip(-low, high)
        dofs = free if bounds is None else bounds.closest(trial, free)
        function = basis.combine(trial.by_cell(dofs))
        squares = [float(((v - function(r)) ** 2 * r.weights).sum()) for r, v in samples]
        error = math.sqrt(max(float(total(comm, sum(squares))), 0))
        if bounds is None or dofs is free:
            return dofs, error, None
        return dofs, error, bounds.violation(basis, trial.by_cell(free), error)

    def _recover(self, fields: Sequence[Field]) -> CutFunction:
        pairs = zip(fields, self._bounds, strict=True)
        parts = [CutFunction(field, self._l2_spaces, bounds) for field, bounds in pairs]
        return CutFunction._of_species(parts, self._model.shape)

    def _results_of(self, state: State, initial: Initial) -> _RunResults:
        dofs, errors, caveats = zip(*map(self._project, state.samples, self._bounds), strict=True)
        with self._model.at(state.time):
            drifts = list(drift_caveats(self._nodes, state.masses))
        caveat = join_caveats(*initial.caveats, *state.caveats, *caveats, *drifts)
        report = Report(not caveat, UNRESOLVED if caveat else TOLERANCE, state.steps, (), caveat)
        recovered = self._recover(state.fields)
        return _RunResults(state, list(dofs), list(errors), recovered, report)

    def _commit(self, results: _RunResults, record: Record | None) -> None:
        store(results.dofs, self._u)
        self._results = results._replace(state=self._recorder.without_steps(results.state, record))
        self._record = record
        self._track(record and (lambda: record.tracked))
        if self._model.clock is not None:
            self._model.clock.value = results.state.time

    def _warn_if_overwritten(self) -> None:
        written = np.column_stack(self._results.dofs).ravel()
        if anywhere(
            self._geometry.comm, not np.array_equal(written, self._u.x.array[: len(written)])
        ):
            message = (
                "u has been changed since the last call, but a run goes on from its own state. "
                "To go on from u, or from an expression in recovered, call restart with that."
            )
            warn(message)

    @torch_defaults()
    def advance(self, end: float) -> fem.Function:
        """Go on to a later time, with the present values of all Constants and Functions.

        If it fails or is interrupted, the problem stays at the time that it had reached before.

        Returns:
            The solution ``u`` at that time. The time Constant is left at it too.

        Warns:
            RuntimeWarning: If there is reason to doubt the answer.
        """
        end = self._checked_time("end", end)
        if end < self.time:
            raise ValueError(f"end is {end:g}, which is earlier than the time {self.time:g}.")
        self._advance([end], None)
        return self._u

    @torch_defaults()
    def series(self, times: ArrayLike, what: ufl.Form | ArrayLike) -> Any:
        """Go through some times, and give an output at each. They do not set the time step.

        Constants and Functions are read once, as by one ``advance`` to the last time. If it fails
        or is interrupted, the problem stays at a time that it has reached.

        Args:
            times: Sorted times, from the present one on.
            what: A scalar form, for the value of ``assemble``. Or points, the same on all ranks,
                for those of ``recovered.eval``.

        Returns:
            An array with the times along its first axis. With ``parameters`` it is a tensor in
            torch's graph, as from ``observe``, and each time ends a step.
        """
        given = checked_times(self._geometry.comm, times, self.time)
        output = Output(what, self._model, self._u, self.recovered, self._recover, self._bounds)
        if self._parameters:
            return self._observed(given, what)
        distinct, places = np.unique(given, return_inverse=True)
        later = distinct[distinct > self.time].tolist()
        values = [output(self.time, self._results.state.fields)] if given[0] == self.time else []
        if later:
            values += self._advance(later, output)
            values.append(output(self.time, self._results.state.fields))
        return output.stacked(values)[places]

    def _observed(self, times: Sequence[float], what: ufl.Form | ArrayLike) -> Tensor:
        """``observe`` at each of some times."""
        present = self.recovered
        values = []
        is_silent = self._geometry.comm.rank > 0 or None
        for time in tqdm(times, desc="Outputs", delay=DELAY, leave=False, disable=is_silent):
            self._advance([time], None)
            is_form = isinstance(what, ufl.Form)
            own = ufl.replace(what, present._replaced_by(self.recovered)) if is_form else what
            values.append(self.observe(own))
        with torch.enable_grad():
            return torch.stack(values)

    def _advance(self, times: Sequence[float], output: Output | None) -> list[Any]:
        """Go on to the last of some times. Return any output at the others."""
        end = times[-1]
        state = self._results.state
        self._require_unmoved()
        self._warn_if_overwritten()
        if end == state.time:
            self._commit(self._results, self._record)
            return []
        self._parameters.copy_in()
        values = Values(self._parameters, self._geometry)
        if not state.steps:
            self._warn_of_stale_initial(values)
        self._recorder.prepare(values, self._record)
        is_silent = self._geometry.comm.rank > 0 or None
        label = f"To time {end:g}"
        layout = "{desc}: {elapsed}{postfix}"
        with tqdm(
            desc=label, bar_format=layout, delay=DELAY, leave=False, disable=is_silent
        ) as bar:

            def progress(time: float | None) -> None:
                done = 0 if time is None else (time - state.time) / (end - state.time)
                bar.set_postfix_str(f"{done:.0%}" if done > 0 else f"{bar.n} sweeps", refresh=False)
                bar.update()

            found: list[Any] = []
            if output is None or len(times) == 1:
                reached = self._method.advance(state, end, progress)
            else:
                reached, found = self._method.series(state, times, output, progress)
            results = self._results_of(reached, self._initial)
            record = self._recorder.advanced(
                self._record, self._initial.fields, state, results.state, values, progress
            )
        logger.info("Time %g: error %.3e", end, math.hypot(*results.errors))
        self._commit(results, record)
        if caveat := results.report.caveat:
            warn(f"The answer is in doubt: {caveat}.")
        return found

    @torch_defaults()
    def restart(self, initial: Datum, time: float | None = None) -> fem.Function:
        """Go on from another state, with all that has been compiled and factorised.

        The balance starts anew. So does torch's graph, unless it leads on into ``recovered``.

        Args:
            initial: Any datum. It may be an expression in ``recovered``.
            time: The time of that state. The default is the present one.

        Returns:
            ``u``, which now holds that state.
        """
        time = self.time if time is None else self._checked_time("time", time)
        self._require_unmoved()
        with self._model.at(time):
            new = read_initial(self._model, initial, is_first=False)
        self._start(new, time)
        return self._u

    @torch_defaults()
    def state_dict(self) -> dict[str, Any]:
        """This rank's part of the run, as tensors and numbers, for ``torch.save``."""
        return checkpoints.save(
            self._nodes, self._method, self._results.state, self._initial, self._trial.basis.degree
        )

    @torch_defaults()
    def load_state_dict(self, state_dict: Mapping[str, Any]) -> None:
        """Resume a run. Each rank loads what it saved, into a problem that is written alike.

        It sets ``u`` and the time Constant. Other Constants and Functions stay as they are.
        """
        self._require_unmoved()
        state, initial = checkpoints.load(state_dict, self._nodes, self._method, self._initial)
        self._commit(self._results_of(state, initial), None)
        self._initial = initial

    @torch_defaults()
    def save(self, path: str | os.PathLike) -> None:
        """Write the run to one file, which all ranks must be able to reach.

        A link is followed, and an earlier file of that name keeps its permissions. If this is
        interrupted, that file stays whole, unless it has hard links.
        """
        part = self.state_dict() | {"vertices": self._geometry.vertices.clone()}
        files.write(self._geometry.comm, Path(path), part)

    @torch_defaults()
    def load(self, path: str | os.PathLike) -> None:
        """Resume a run that ``save`` has written, on any number of ranks.

        Load only files that you trust, since ``torch.load`` reads them.
        """
        self.load_state_dict(files.load(self._geometry, Path(path)))

    @property
    def time(self) -> float:
        """The time that has been reached."""
        return self._results.state.time

    @property
    def recovered(self) -> CutFunction:
        """The solution u* at the present time, with its fronts resolved inside cells."""
        return self._results.recovered

    @property
    def error(self) -> float:
        """An estimate of ‖u − u_h‖ in L² at the present time: the distance to ``recovered``."""
        return math.hypot(*self._results.errors)

    @property
    def errors(self) -> np.ndarray:
        """The same for each species."""
        return np.array(self._results.errors)

    @property
    def balance(self) -> Balance:
        """The mass that is stored, and that has entered, left and reacted since the start."""
        return balance_of(self._results.state.masses, self._model)

    @property
    def report(self) -> Report:
        """How the last ``advance`` ended. Its ``iterations`` are the time steps so far."""
        return self._results.report
