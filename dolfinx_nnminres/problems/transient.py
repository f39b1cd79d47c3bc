"""Transport in time."""

import logging
import math
import warnings
from collections.abc import Mapping, Sequence
from functools import partial
from numbers import Real
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
import torch
import ufl
from dolfinx import fem, mesh
from tqdm import tqdm

from ..backend.linear import SolverOptions
from ..backend.parallel import require, torch_defaults, total
from ..cells.shapes import Basis
from ..forms.timeline import Timeline
from ..results.bounds import Bounds
from ..results.cut_function import CutFunction
from ..results.functionals import assemble
from ..solvers.report import TOLERANCE, UNRESOLVED, Report
from ..solvers.stepped.stepping import Stepping
from ..solvers.traced.characteristics import Characteristics
from ..solvers.traced.fields import Formula
from ..solvers.transient import saving
from ..solvers.transient.state import Balance, Method, State
from . import inputs
from .data import Data, Datum
from .diffusion_data import DiffusionData, refuse_conditions
from .inputs import PointSource
from .minres import _l2_space
from .transient_data import TransientData, check_clock, read_initial

logger = logging.getLogger(__package__)

#: The version of ``state_dict``. Every earlier one must stay readable.
FORMAT = 1
# Seconds before a progress bar appears.
_PROGRESS_DELAY = 2
# A loaded state gives the saved cell means to this fraction of their norm, or has other data.
_SAME = 1e-3


class _Results(NamedTuple):
    state: State
    dofs: np.ndarray
    error: float
    recovered: CutFunction
    report: Report


class TransientProblem:
    """Solve s ∂u/∂t + β·∇u − div(κ∇u) + γu = f from an initial state, with no step to choose.

    At each time that is asked for, the solution is close to the L² projection of u. Without
    diffusion, u is traced back along the characteristics, so no front is smeared.

    The data are those of ``AdvectionReactionProblem``. UFL expressions of ``time`` are followed
    through each stride. All other Constants, Functions and callables are read at each ``advance``,
    and hold until the next. Construction and all methods are collective.

    Args:
        U: The trial space: any scalar DG or Lagrange space on a 1D or 2D mesh.
        velocity: β.
        initial: u at the start: any datum, or another problem's ``recovered``. It is read at once.
        time: The Constant on which data depend. Its value is the start, which is otherwise 0.
        storage: s, such as a porosity. It must be positive.
        reaction: γ.
        source: f.
        inflow: g. See ``AdvectionReactionProblem``, as for the remaining arguments.
        diffusion: κ.
        bcs: Fixed values on the boundary, with a diffusion.
        boundary_flux: Diffusive fluxes through it.
        exchange: Exchange with an ambient value.
        facet_tags: The tags that the boundary data refer to.
        point_sources: Dirac sources.
        conservative: Solve with div(βu) for β·∇u.
        bounds: (low, high), which the solution and ``recovered`` then keep.
        u: A Function in ``U`` to hold the solution. It takes the initial state at once.
        petsc_options: Options of the mass-matrix solve.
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
        storage: Datum = 1.0,
        reaction: Datum = 0.0,
        source: Datum = 0.0,
        inflow: Datum | Mapping[int, Datum] = 0.0,
        diffusion: Datum = None,
        bcs: Datum = None,
        boundary_flux: Mapping[int, Datum] | None = None,
        exchange: Mapping[int, tuple[Datum, Datum]] | None = None,
        facet_tags: mesh.MeshTags | None = None,
        point_sources: Sequence[PointSource] | None = None,
        conservative: bool = False,
        bounds: tuple[float | None, float | None] | None = None,
        u: fem.Function | None = None,
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str = "dolfinx_nnminres_",
        form_compiler_options: Mapping[str, Any] | None = None,
        jit_options: Mapping[str, Any] | None = None,
    ) -> None:
        inputs.check_space("U", U)
        inputs.check_type("u", u, fem.Function, optional=True)
        if u is not None and u.function_space != U:
            raise ValueError("u must be a Function in the trial space, on the same mesh.")
        check_clock(time)
        self._bounds = None if bounds is None else Bounds.read(bounds, U)
        data = Data(U, velocity, reaction, source, inflow, facet_tags)
        self._geometry, self._clock = data.geometry, time
        start = self._checked_time("time", 0.0 if time is None else time.value)
        degree, sources = U.ufl_element().embedded_superdegree, list(point_sources or ())
        conditions = {"bcs": bcs, "boundary_flux": boundary_flux, "exchange": exchange}
        self._method: Method
        if diffusion is None:
            refuse_conditions(conditions)
            read = TransientData(data, storage, time, conservative, sources)
            self._method = Characteristics(read.equation, read.read, degree)
        else:
            more = DiffusionData(data, diffusion, bcs, boundary_flux, exchange)
            read = TransientData(data, storage, time, conservative, [])
            reader, basis = partial(read.with_diffusion, more, sources), Basis(U, data.geometry)
            prefix = petsc_options_prefix + "step_"
            self._method = Stepping(reader, read.equation.storage, time, basis, prefix)
        self._initial, self._caveats = read_initial(data, initial, read.tape)

        options = SolverOptions(petsc_options_prefix, dict(petsc_options or {}))
        compiler_options = {
            "form_compiler_options": dict(form_compiler_options or {}),
            "jit_options": dict(jit_options or {}),
        }
        self._l2_space = partial(_l2_space, self._geometry, options, compiler_options)
        self._trial = self._l2_space(U)
        self._u = u if u is not None else fem.Function(U, name="u")
        self._commit(self._results_of(self._method.start(self._initial, start)))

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

    def _results_of(self, state: State) -> _Results:
        """Project a state onto the trial space."""
        trial, comm = self._trial, self._geometry.comm
        basis: Basis = trial.basis
        moments, caveats = torch.zeros(basis.dofmap.shape), [*self._caveats, *state.caveats]
        for rule, values in state.samples:
            moments.index_add_(0, rule.cells, basis.moments((values * rule.weights)[None], rule))
        free = dofs = trial.riesz(trial.assemble(moments.numpy()))
        if not basis.degree:
            # A mean is within the range of its values, but for the rounding of the solve.
            ends = [(-float(values.min()), float(values.max())) for _, values in state.samples]
            low, high = total(comm, np.max([(-np.inf, -np.inf), *ends], axis=0), MPI.MAX)
            free = dofs = free.clip(-low, high)
        if self._bounds is not None:
            dofs = self._bounds.closest(trial, free)
        function = basis.combine(trial.by_cell(dofs))
        squares = [float(((v - function(r)) ** 2 * r.weights).sum()) for r, v in state.samples]
        error = math.sqrt(max(float(total(comm, sum(squares))), 0))
        if self._bounds is not None and dofs is not free:
            caveats.append(self._bounds.violation(basis, trial.by_cell(free), error) or "")
        caveat = "; ".join(filter(None, caveats)) or None
        report = Report(not caveat, UNRESOLVED if caveat else TOLERANCE, state.steps, (), caveat)
        recovered = CutFunction(state.field, self._l2_space, self._bounds)
        return _Results(state, dofs, error, recovered, report)

    def _commit(self, results: _Results) -> None:
        self._trial.store(results.dofs, self._u)
        self._results = results
        if self._clock is not None:
            self._clock.value = results.state.time

    @torch_defaults()
    def advance(self, end: float) -> fem.Function:
        """Go on to a later time, with the present values of all Constants and Functions.

        If it fails or is interrupted, the problem stays at the time that it had reached before.

        Returns:
            The solution ``u`` at that time. The time Constant is left at it too.

        Warns:
            RuntimeWarning: If there is reason to doubt the answer.
        """
        end, state = self._checked_time("end", end), self._results.state
        if end < state.time:
            raise ValueError(f"end is {end:g}, which is earlier than the time {state.time:g}.")
        self._require_unmoved()
        if end == state.time:
            self._commit(self._results)
            return self._u
        is_silent = self._geometry.comm.rank > 0 or None
        label, layout = f"To time {end:g}", "{desc}: {elapsed}{postfix}"
        with tqdm(
            desc=label, bar_format=layout, delay=_PROGRESS_DELAY, leave=False, disable=is_silent
        ) as bar:

            def progress(time: float | None) -> None:
                done = 0 if time is None else (time - state.time) / (end - state.time)
                bar.set_postfix_str(f"{done:.0%}" if done else f"{bar.n} sweeps", refresh=False)
                bar.update()

            results = self._results_of(self._method.advance(state, end, progress))
        logger.info(
            "Time %g: error %.3e, mass %.6e", end, results.error, results.state.balance.stored
        )
        self._commit(results)
        if caveat := results.report.caveat:
            warnings.warn(f"The answer is in doubt: {caveat}.", RuntimeWarning, stacklevel=3)
        return self._u

    @torch_defaults()
    def assemble(self, form: ufl.Form) -> float:
        """The value of a scalar form in ``u``, with ``recovered`` in its place, over all ranks.

        It is as for a steady problem, at the present time.
        """
        return assemble(form, self._u, self.recovered)

    @torch_defaults()
    def state_dict(self) -> dict[str, Any]:
        """This rank's part of the run, as tensors and numbers, for ``torch.save``."""
        initial, state = self._initial, self._results.state
        values = Timeline(initial.tape, initial.data, None)
        return {
            "format": FORMAT,
            "method": type(self._method).__name__.lower(),
            "cell_names": self._geometry.cell_names.clone(),
            "time": state.time,
            "initial": saving.save_data(values, {"initial": [initial.node]}),
            "integrals": self._integrals(state),
            "state": self._method.save(state),
        }

    def _integrals(self, state: State) -> torch.Tensor:
        sums = torch.zeros(self._geometry.num_cells)
        for rule, values in state.samples:
            sums.index_add_(0, rule.cells, (values * rule.weights).sum(1))
        return sums

    @torch_defaults()
    def load_state_dict(self, state_dict: Mapping[str, Any]) -> None:
        """Resume a run. Each rank loads what it saved, into a problem that is written alike.

        It sets ``u`` and the time Constant. Other Constants and Functions stay as they are.
        """
        comm, saved, initial = self._geometry.comm, state_dict, self._initial
        self._require_unmoved()
        message = "state_dict is not that of a TransientProblem."
        require(comm, isinstance(saved, Mapping) and {"format", "method"} <= set(saved), message)
        message = "state_dict was saved by a later release; upgrade to read it."
        require(comm, saved["format"] in range(1, FORMAT + 1), message)
        with saving.checked(comm):
            is_here = torch.equal(saved["cell_names"], self._geometry.cell_names)
        message = "state_dict was saved for another mesh or partition. Each rank must load its own."
        require(comm, is_here, message)
        with saving.checked(comm):
            nodes = {"initial": [initial.node]}
            data = saving.load_data(saved["initial"], initial.tape, initial.data, nodes)
            is_alike = saved["method"] == type(self._method).__name__.lower()
            time, memory = float(saved["time"]), saved["state"]
            integrals = saved["integrals"].reshape(self._geometry.num_cells)
        require(comm, is_alike, saving.DAMAGED)
        initial = Formula(initial.tape, initial.node, data)
        state = self._method.load(memory, initial, self._checked_time("The saved time", time))
        gaps = self._integrals(state) - integrals
        gap, size = total(comm, [float(gaps @ gaps), float(integrals @ integrals)])
        require(comm, gap <= _SAME**2 * size, saving.DAMAGED)
        self._commit(self._results_of(state))
        self._initial = initial

    @property
    def time(self) -> float:
        """The time that has been reached."""
        return self._results.state.time

    @property
    def u(self) -> fem.Function:
        """The Function that holds the solution."""
        return self._u

    @property
    def recovered(self) -> CutFunction:
        """The solution u* at the present time, with its fronts resolved inside cells."""
        return self._results.recovered

    @property
    def error(self) -> float:
        """An estimate of ‖u − u_h‖ in L² at the present time: the distance to ``recovered``."""
        return self._results.error

    @property
    def balance(self) -> Balance:
        """The mass that is stored, and that has entered, left and reacted since the start."""
        return self._results.state.balance

    @property
    def report(self) -> Report:
        """How the last ``advance`` ended. Its ``iterations`` are the time steps so far."""
        return self._results.report
