"""The advection-reaction problem."""

from collections.abc import Mapping, Sequence
from functools import cache, partial
from typing import Any

from dolfinx import fem, mesh
from torch import Tensor

from ..backend.linear import SolverOptions
from ..backend.parallel import torch_defaults
from ..dg.coefficients import read_coefficients
from ..dg.still_fluid import fill_still_cells
from ..forms.expressions import Tape
from ..gradients.adjoint import pull_back_steady
from ..gradients.graph import node
from ..gradients.outputs import Tracked
from ..gradients.parameters import Parameters, Values
from ..model import inputs
from ..model.arguments import Datum
from ..model.model import Model
from ..model.nodes import ModelNodes
from ..model.point_sources import PointSource
from ..networks.protocol import TestSpace
from ..results.bounds import Bounds
from ..results.cut_function import CutFunction
from ..solvers.diffusion import DiffusionSolver, DiffusionSolvers
from ..solvers.protocol import Solver
from ..solvers.uzawa.settings import Uzawa
from ..verify.error_interval import (
    ErrorInterval,
    Request,
    holds_solution,
    verify_function,
    verify_recovered,
)
from .advection_equation import AdvectionEquation
from .diffusion_equation import DiffusionEquation, refuse_settings
from .equation import Reading
from .minres import MinResProblem
from .problem import Differentiable, compiler_options_of


class AdvectionReactionProblem(MinResProblem, Differentiable):
    """Solve β·∇u − div(κ∇u) + γu = f, with u = g where the flow enters.

    All derivatives go on the test function v. Without κ, it vanishes where the flow leaves::

        b(w, v) = ∫ w B*v,    B*v = γv − div(βv)
        ℓ(v) = ∫ f v + Σ m_k v(x_k) + ∫_inflow |β·n| g v

    In the optimal norm ‖B*v‖, the solution is close to the L² projection of u, and
    ``residual.norm`` bounds its L² error from below. With κ, B*v gains −div(κ∇v), and the norm
    gains the jumps of v and of its flux.

    Each datum is a number, a sequence, a Constant, a Function or a UFL expression. It may jump
    inside cells, by ``ufl.conditional``. It may also be a callable, as ``Function.interpolate``
    takes it. That is interpolated at a high degree before every solve, so its jumps stay sharp
    only along facets, or in ``inflow``. The unknown, ``ufl.TrialFunction(U)``, may stand in
    ``source``, ``reaction``, ``diffusion``, ``boundary_flux`` and ``exchange``.

    Construction and all methods are collective.

    Args:
        U: The trial space: any DG or Lagrange space on a 1D or 2D mesh. A blocked one holds several
            species. A datum then holds for all of them, or is a list with an entry for each.
        velocity: β. A scalar is fine in 1D.
        reaction: γ.
        source: f.
        inflow: g, or a mapping from facet tags to g, or one or more ``DirichletBC`` on any
            scalar spaces of the mesh. Other facets then have g = 0. With diffusion, it holds
            where fluid enters and no other condition is given, as β·n u − κ∇u·n = β·n g.
        diffusion: κ, a scalar or a symmetric, positive semi-definite tensor. No diffusive flux
            crosses the boundary, except by ``inflow`` and the next four arguments.
        bcs: Fixed values of u: a mapping from facet tags to data, or ``DirichletBC``. That
            may also hold the dofs of facets and cells inside the mesh.
        boundary_flux: A mapping from facet tags to h, for κ∇u·n = h. A positive h enters.
        exchange: A mapping from facet tags to (k, ambient), for κ∇u·n = k (ambient − u).
        total_flux: A mapping from facet tags to h, for (κ∇u − βu)·n = h. With 0, nothing passes.
        facet_tags: The tags that the keys of those mappings refer to.
        point_sources: Dirac sources m_k δ(x − x_k), in 1D, or in 2D where κ is definite.
        conservative: Solve div(βu) + γu = f, for which B*v = γv − β·∇v.
        bounds: (low, high), of which either may be None. The solution is then the closest
            function whose nodal values keep within them and whose integral is the same, and
            ``recovered`` is clipped to them.
        parameters: A mapping from Constants and Functions in the data to tensors that hold their
            values, and by which ``observe`` can be differentiated.
        test_norm: ``"optimal"`` for ‖B*v‖², or ``"graph"`` for ‖v‖² + ‖β·∇v‖².
        test_space: See ``MinResProblem``, as for the remaining arguments.
        uzawa: Settings of the iteration.
        u: A Function in ``U`` to hold the solution.
        petsc_options: Options of the PETSc solves.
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
        reaction: Datum = 0.0,
        source: Datum = 0.0,
        inflow: Datum | Mapping[int, Datum] = 0.0,
        diffusion: Datum | None = None,
        bcs: Mapping[int, Datum] | fem.DirichletBC | Sequence[fem.DirichletBC] | None = None,
        boundary_flux: Mapping[int, Datum] | None = None,
        exchange: Mapping[int, tuple[Datum, Datum]] | None = None,
        total_flux: Mapping[int, Datum] | None = None,
        facet_tags: mesh.MeshTags | None = None,
        point_sources: Sequence[PointSource] | None = None,
        conservative: bool = False,
        bounds: Sequence[Any] | None = None,
        parameters: Mapping[Any, Tensor] | None = None,
        test_norm: str = "optimal",
        test_space: TestSpace | None = None,
        uzawa: Uzawa | None = None,
        u: fem.Function | None = None,
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str = "dolfinx_nnminres_",
        form_compiler_options: Mapping[str, Any] | None = None,
        jit_options: Mapping[str, Any] | None = None,
    ) -> None:
        if test_norm not in ("optimal", "graph"):
            raise ValueError(f"test_norm must be 'optimal' or 'graph', not {test_norm!r}.")
        model = self._model = Model(
            U,
            facet_tags=facet_tags,
            point_sources=point_sources,
            conservative=conservative,
            velocity=velocity,
            reaction=reaction,
            source=source,
            inflow=inflow,
            diffusion=diffusion,
            bcs=bcs,
            boundary_flux=boundary_flux,
            exchange=exchange,
            total_flux=total_flux,
        )
        self._bounds = Bounds.of_species(bounds, model)
        nodes = ModelNodes(model, Tape(model.geometry))
        self._parameters = Parameters(U.mesh.comm, nodes.tape.terminals(nodes.all), parameters)
        self._warn_of_moving_jumps(nodes.tape, nodes.all)
        equation: AdvectionEquation | DiffusionEquation
        if nodes.is_plain and not model.has_diffusion:
            equation = AdvectionEquation(model, test_norm, self._bounds[0])
        else:
            refuse_settings(test_norm, test_space, uzawa)
            equation = DiffusionEquation(model)
        options = SolverOptions(petsc_options_prefix, dict(petsc_options or {}))
        self._set_up(
            equation,
            test_space,
            uzawa,
            u,
            options,
            compiler_options_of(form_compiler_options, jit_options),
        )

    def _read_data(self) -> list[Reading]:
        self._parameters.copy_in()
        readings = super()._read_data()
        if isinstance(self._solvers, DiffusionSolvers):
            self._solvers.adaptive.is_differentiated = bool(self._parameters)
        self._latest_data = readings[0].form.data
        return readings

    def _solved(self, solver: Solver) -> None:
        """Put the solution into torch's graph, once something is observed of it."""
        self._tracked = None
        if not self._parameters:
            return
        values = Values(self._parameters, self._geometry)
        tape = self._equation.tape
        data = self._latest_data
        solvers, basis, options, model = self._solvers, self._basis, self._test_options, self._model
        known = solver.dg_solution if isinstance(solver, DiffusionSolver) else None

        def tracked() -> Tracked:
            # Without diffusion, the DG method solves the same equation beside the default.
            own = (
                solvers
                if isinstance(solvers, DiffusionSolvers)
                else DiffusionSolvers(basis, options)
            )
            system, w, *_ = known or own.predict(
                [
                    fill_still_cells(part)[0]
                    for part in read_coefficients(ModelNodes(model, tape), data)
                ]
            )
            pull_back = partial(pull_back_steady, system, own.adaptive.newton, w, values.arrays)
            state = node(w[None], lambda gradient: pull_back(gradient[0]), values, None)
            return Tracked(system, state, known is None)

        self._tracked = cache(tracked)

    @torch_defaults()
    def verify(
        self,
        w: fem.Function | CutFunction | None = None,
        *,
        confidence: float = 0.99,
        rtol: float = 0.05,
        seed: int = 0,
    ) -> ErrorInterval:
        """Bound the L² error ‖u − w‖ from both sides, however well the network is trained.

        In 2D, streamlines traced back from random points give u there. In 1D nothing is random:
        the equation is solved again, to about nine digits.

        Args:
            w: By default ``u``. That and ``recovered`` are checked against the data of their
                solve. Any other scalar DG or Lagrange Function is checked against the present
                data, at the added cost of ``estimate``, and needs no earlier solve.
            confidence: The probability with which the interval is to hold the error. It rests on
                the spread that the samples show.
            rtol: The half-width to aim at, relative to the error.
            seed: The same seed gives the same interval, on any number of ranks.
        """
        request = Request(confidence, rtol, seed)
        if isinstance(self._equation, DiffusionEquation):
            raise ValueError(
                "verify has no interval for a problem with diffusion, several species or nonlinear "
                "terms: it traces one linear species along the streamlines. Use residual.error, "
                "and compare with a solve on a finer mesh."
            )
        if isinstance(w, CutFunction):
            if w not in self._recovered:
                raise ValueError("w must be a Function, or a recovered solution of this problem.")
            return verify_recovered(w, request)
        function = self._u if w is None else w
        inputs.check_type("w", function, fem.Function)
        if w is None or (w is self._u and self._results and holds_solution(w, self.residual)):
            return verify_function(function, self.residual, request)
        return verify_function(function, self.estimate(function), request)
