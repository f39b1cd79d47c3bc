"""Minimal residual problems for any scalar forms in a test function and its gradient."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

from petsc4py import PETSc

import numpy as np
import scipy.linalg
import torch
import ufl
from dolfinx import fem
from torch import Tensor

from ..backend.linear import SolverOptions
from ..backend.parallel import gather, require, torch_defaults
from ..cells.geometry import Geometry
from ..cells.polynomials import Basis
from ..forms.expressions import Snapshot, Tape
from ..forms.reading import read_form
from ..forms.weak_form import WeakForm
from ..iteration.trial import TrialSpace
from ..iteration.uzawa import Iterate, Iteration, Report, Uzawa
from ..networks.enriched.training import EnrichedReLU
from ..networks.protocol import Span, TestSpace, Trained, Trainer
from ..networks.shallow import ShallowReLU
from ..results.residual import Context, CutFunction, Residual
from . import inputs
from .inputs import PointSource

_MAX_DENSE_UNKNOWNS = 3000
_Result = TypeVar("_Result")


class ConvergenceWarning(RuntimeWarning):
    """A solve stopped before it converged. ``problem.report`` says why."""


class MinResProblem:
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
        inputs.check_type("a", a, ufl.Form)
        inputs.check_type("trial_inner_product", trial_inner_product, ufl.Form, optional=True)
        inputs.check_type("test_space", test_space, TestSpace, optional=True)
        inputs.check_type("uzawa", uzawa, Uzawa, optional=True)
        inputs.check_type("u", u, fem.Function, optional=True)
        if len(a.arguments()) != 2:
            raise ValueError("a must be a bilinear form, with one test and one trial function.")
        self._space = a.arguments()[1].ufl_function_space()
        inputs.check_space("The trial space", self._space)
        if u is not None and u.function_space != self._space:
            raise ValueError("u must be a Function in the trial space, on the same mesh.")
        if trial_inner_product is not None:
            spaces = [argument.ufl_function_space() for argument in trial_inner_product.arguments()]
            if spaces != [self._space] * 2:
                raise ValueError("trial_inner_product must be a bilinear form on the trial space.")

        self._ufl_forms = {"inner_product": inner_product, "a": a, "L": L}
        self._test_bcs, self._bcs = list(test_bcs or ()), list(bcs or ())
        self._trial_inner_product = trial_inner_product
        self._point_sources = list(point_sources or ())
        default = ShallowReLU if self._space.mesh.topology.dim == 1 else EnrichedReLU
        self._test_space, self._uzawa = test_space or default(), uzawa or Uzawa()
        options = dict(petsc_options or {})
        for_test = {k[5:]: options.pop(k) for k in list(options) if k.startswith("test_")}
        self._mass_options = SolverOptions(petsc_options_prefix, options)
        self._test_options = SolverOptions(petsc_options_prefix + "test_", for_test)
        self._compiler_options = {
            "form_compiler_options": dict(form_compiler_options or {}),
            "jit_options": dict(jit_options or {}),
        }
        self._read_mesh_and_forms()
        self._u = u if u is not None else fem.Function(self._space, name="u")
        self._cell_space = fem.functionspace(self._space.mesh, ("DG", 0))
        self._report: Report | None = None
        self._residual: Residual | None = None
        self._recovered: CutFunction | None = None
        self._recover_later: WeakForm | None = None

    def _read_mesh_and_forms(self) -> None:
        geometry = self._geometry = Geometry(self._space.mesh)
        self._tape = self._new_tape(geometry)
        inner, operator, load = (
            read_form(form, 1 if name == "L" else 2, self._tape, name)
            for name, form in self._ufl_forms.items()
        )
        self._terms = inner, operator, load
        inputs.check_bcs("bcs", self._bcs, geometry)
        self._constrained = inputs.constrained_facets(self._test_bcs, geometry)
        self._source_positions = inputs.locate_sources(self._point_sources, geometry)
        self._basis = Basis(self._space, geometry)
        self._trial = TrialSpace(
            self._basis,
            self._trial_inner_product,
            self._bcs,
            self._mass_options,
            self._compiler_options,
        )
        self._trainer = self._test_space._trainer(self._basis, self._test_options)
        # The main trainer's latest span. Training again frees the factors of earlier ones.
        self._span: Span | None = None
        # The trainer of the last other space that `estimate` was given.
        self._other: tuple[Basis, Trainer] | None = None

    def _new_tape(self, geometry: Geometry) -> Tape:
        return Tape(geometry)

    def _weak_form(self, data: Snapshot, fixed: Tensor, magnitudes: Tensor) -> WeakForm:
        for name, terms in zip(self._ufl_forms, self._terms, strict=True):
            data.read(self._tape.terminals(terms.nodes()), name)
        return WeakForm(self._tape, data, self._terms, fixed, self._source_positions, magnitudes)

    def _read_form(self, data: Snapshot, magnitudes: Tensor) -> WeakForm:
        """Read the data into a snapshot, and raise if they make no sense."""
        form = self._weak_form(data, self._constrained, magnitudes)
        form.check_finite()
        return form

    def _present_form(self) -> WeakForm:
        """The forms with the present values of all data."""
        if self._geometry.has_moved():
            self._read_mesh_and_forms()
        PETSc.garbage_cleanup(self._geometry.comm)
        magnitudes = inputs.source_magnitudes(self._point_sources, self._geometry)
        return self._read_form(Snapshot(self._geometry), magnitudes)

    def _context(self, form: WeakForm, basis: Basis) -> Context:
        l2_space = partial(_l2_space, self._geometry, self._mass_options, self._compiler_options)
        return Context(form, basis.degree, l2_space)

    @torch_defaults()
    def solve(self) -> fem.Function:
        """Solve with the present values of all Constants and Functions.

        Training starts from the last network. The iteration starts from zero, so the former
        content of ``u`` does not matter, and ``u`` may itself appear in the data.

        Returns:
            The solution ``u``. If the iteration did not converge, it is the best iterate.

        Warns:
            ConvergenceWarning: If the iteration did not converge.
        """
        form, trial = self._present_form(), self._trial
        require(form.comm, np.isfinite(trial.lifting()).all(), "bcs contains NaN or infinity.")
        trial.update()
        self._span = None
        self._trainer.update(form)
        optimal = form.cells.optimal and trial.is_l2
        iteration = Iteration(self._uzawa, trial, self._trainer, optimal)
        last, report = iteration.run()

        context, network = self._context(form, self._basis), last.span.network(last.weights)
        self._residual = Residual(context, network, self._cell_space)
        self._report = replace(report, caveat=self._residual.caveat)
        self._span = last.span
        self._recovered, self._recover_later = None, None
        if optimal:
            self._recovered = self._recover(context, self._trainer, iteration.first, last)
        elif form.is_energy:
            self._recovered = CutFunction(
                context, network, self._basis.combine(trial.by_cell(last.solution))
            )
        elif form.ultraweak:
            self._recover_later = form
        trial.store(last.solution, self._u)
        if not report.converged:
            message = (
                f"The solve did not converge: {report.reason} after {report.iterations} steps."
            )
            warnings.warn(message, ConvergenceWarning, stacklevel=3)
        return self._u

    def _recover(self, context: Context, trainer: Trainer, *iterates: Iterate) -> CutFunction:
        first, last = (
            Trained(self._trial.by_cell(i.solution), i.span, i.weights) for i in iterates
        )
        base, network = trainer.recover(first, last)
        return CutFunction(context, network, base)

    @torch_defaults()
    def estimate(self, w: fem.Function) -> Residual:
        """Train the residual of any scalar DG or Lagrange Function on this mesh.

        It needs no earlier solve, and leaves ``u``, ``report`` and ``residual`` as they are.
        """
        inputs.check_type("w", w, fem.Function)
        form = self._present_form()
        inputs.check_space("w", w.function_space, form.geometry)
        copy = w.copy()
        copy.x.scatter_forward()
        require(form.comm, np.isfinite(copy.x.array).all(), "w contains NaN or infinity.")
        basis = Basis(w.function_space, form.geometry)
        if basis.element == self._basis.element:
            trainer, self._span = self._trainer, None
        else:
            if self._other is None or self._other[0].element != basis.element:
                self._other = basis, self._test_space._trainer(basis, self._test_options)
            trainer = self._other[1]
        trainer.update(form)
        cell_dofs = copy.x.array[basis.dofmap]
        span = trainer.train(cell_dofs, 1e-9)
        if trainer is self._trainer:
            self._span = span
        network = span.network(span.riesz(span.defect(cell_dofs)))
        return Residual(self._context(form, basis), network, self._cell_space)

    @torch_defaults()
    def load_network(self, state_dict: Mapping[str, Any]) -> torch.nn.Module:
        """Restore a network from its ``state_dict``. The next training starts from it."""
        form, self._span = self._present_form(), None
        self._trainer.update(form)
        return self._trainer.restore(state_dict)

    @torch_defaults()
    def inf_sup(self) -> float:
        """The inf-sup constant of the trial space and the span of the trained network.

        It is the practical form of the Fortin condition: near 1 in the optimal norm if the
        network is rich, and 0 if some trial function is invisible to the frozen neurons. This
        is a dense diagnostic, for up to 3,000 unknowns.
        """
        trial, span, comm = self._trial, self._solved(self._span), self._geometry.comm
        free = gather(comm, trial.free)
        if free.sum() > _MAX_DENSE_UNKNOWNS:
            raise ValueError(f"inf_sup is limited to {_MAX_DENSE_UNKNOWNS} unknowns.")
        owned = (comm.exscan(trial.size) or 0) + np.arange(trial.size)
        schur, mass = [], []
        for unknown in np.flatnonzero(free):
            unit = (owned == unknown).astype(float)
            weights = span.riesz(span.coupling @ trial.by_cell(unit).ravel())
            schur.append(trial.assemble(span.coupling.T @ weights))
            mass.append(trial.mass(unit))
        matrices = (gather(comm, np.transpose(columns))[free] for columns in (schur, mass))
        return math.sqrt(max(scipy.linalg.eigh(*matrices, eigvals_only=True)[0], 0))

    @staticmethod
    def _solved(result: _Result | None) -> _Result:
        if result is None:
            raise RuntimeError("Call solve() first.")
        return result

    @property
    def u(self) -> fem.Function:
        """The Function that holds the solution."""
        return self._u

    @property
    def report(self) -> Report:
        """How the last solve ended."""
        return self._solved(self._report)

    @property
    def residual(self) -> Residual:
        """The residual of the last solution."""
        return self._solved(self._residual)

    @property
    def recovered(self) -> CutFunction:
        """The solution u* recovered from the network, with jumps resolved inside cells.

        It belongs to the optimal norm. After a solve in another norm, the first access trains a
        network for it, and is collective.
        """
        self._solved(self._report)
        if self._recovered is None:
            if self._recover_later is None or not self._trial.is_l2:
                raise ValueError(
                    "A solution can be recovered only if a is the inner product, or if it does "
                    "not differentiate a trial function in L²."
                )
            with torch_defaults():
                form = self._recover_later.in_optimal_norm()
                trainer = self._test_space._trainer(self._basis, self._test_options)
                trainer.update(form)
                iteration = Iteration(Uzawa(), self._trial, trainer, optimal=True)
                last = iteration.run()[0]
                self._recovered = self._recover(
                    self._context(form, self._basis), trainer, iteration.first, last
                )
        return self._recovered


def _l2_space(
    geometry: Geometry,
    options: SolverOptions,
    compiler_options: dict[str, dict],
    space: fem.FunctionSpace,
) -> TrialSpace:
    inputs.check_space("space", space, geometry)
    return TrialSpace(Basis(space, geometry), None, [], options, compiler_options)
