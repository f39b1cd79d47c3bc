"""The advection-reaction problem."""

from collections.abc import Mapping, Sequence
from functools import cache, partial
from typing import Any

from dolfinx import fem, mesh
from torch import Tensor, nn

from ..backend.linear import SolverOptions
from ..backend.parallel import torch_defaults
from ..dg.equation import DiffusionEquation, refuse_settings, solve_for_adjoint
from ..forms.expressions import Tape
from ..gradients.adjoint import pull_back_steady
from ..gradients.graph import Tracked, node
from ..gradients.parameters import Parameters, Values
from ..gradients.steady import pull_back_checked
from ..minres.bounds import Bounds
from ..minres.equation import Equation, Reading
from ..minres.networks.protocol import TestSpace
from ..minres.protocol import Solver
from ..minres.uzawa.settings import Uzawa
from ..model import inputs
from ..model.arguments import Datum
from ..model.model import Model
from ..model.nodes import ModelNodes
from ..model.point_sources import PointSource
from ..model.tolerance import Tolerance
from ..results.cut_function import CutFunction
from ..streamlines.equation import AdvectionEquation
from ..verify.error_interval import (
    ErrorInterval,
    Request,
    holds_solution,
    verify_function,
    verify_module,
    verify_recovered,
)
from .differentiable import Differentiable
from .estimator import default_test_space
from .initial import read_initial
from .minres import MinResProblem
from .problem import compiler_options_of
from .steady import SteadyProblem


# It has every method of a MinResProblem, so programs may test for that class.
@MinResProblem.register
class AdvectionReactionProblem(SteadyProblem, Differentiable):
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
        rtol: The accuracy that is wanted: for each species, ‖u − recovered‖ ≤ rtol ‖u‖ + atol √|Ω|
            in L², or a caveat. By default, ``recovered`` is far more accurate than the trial space.
        atol: A number, or one for each species. The default is 1e-3 rtol times the largest rms
            value that the species has had.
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
        rtol: float | None = None,
        atol: float | Sequence[float] | None = None,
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
        model = Model(
            U,
            facet_tags=facet_tags,
            point_sources=point_sources,
            conservative=conservative,
            rtol=rtol,
            atol=atol,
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
        self._model = model
        if model.tolerance != Tolerance():
            _require_default_method(model, test_norm, test_space, uzawa)
        self._bounds = Bounds.of_species(bounds, model)
        nodes = ModelNodes(model, Tape(model.geometry))
        self._parameters = Parameters(U.mesh.comm, nodes.tape.terminals(nodes.all), parameters)
        self._warn_of_moving_jumps(nodes.tape, nodes.all)
        equation: Equation
        if nodes.is_linear_scalar and not model.has_diffusion:
            equation = AdvectionEquation(model, test_norm, self._bounds[0])
        else:
            refuse_settings(test_norm, test_space, uzawa)
            equation = DiffusionEquation(model, self._parameters)
        options = SolverOptions(petsc_options_prefix, dict(petsc_options or {}))
        compiler_options = compiler_options_of(form_compiler_options, jit_options)
        super().__init__(equation, test_space, uzawa, u, options, compiler_options)

    @torch_defaults()
    def solve(self, *, guess: Datum = None) -> fem.Function:
        """Solve with the present values of all Constants and Functions, as ``MinResProblem`` does.

        Args:
            guess: Where the iteration for a nonlinear problem starts: any datum, or an expression
                in a ``recovered`` solution, which may be on another mesh. It picks one of several
                solutions, or helps a hard start. A linear problem needs none.
        """
        fields = None
        if guess is not None:
            first = read_initial(self._model, guess, is_first=False, name="guess")
            first.data.read(first.tape.terminals(first.nodes), "guess")
            fields = first.with_data(first.data).fields
        self._equation.guess = fields
        return super().solve()

    def _read_data(self) -> list[Reading]:
        self._parameters.copy_in()
        readings = super()._read_data()
        self._latest_data = readings[0].form.data
        return readings

    def _solved(self, solver: Solver) -> None:
        """Put the solution into torch's graph, once something is observed of it."""
        values = Values(self._parameters, self._geometry)
        if not values.tensors:
            self._track(None)
            return
        tape = self._equation.tape
        data = self._latest_data
        spaces = self._spaces
        model = self._model
        known = solver.dg_solution

        def tracked() -> Tracked:
            solution = known or solve_for_adjoint(ModelNodes(model, tape), data, spaces)
            system = solution.system
            w = solution.w
            pull_back = partial(pull_back_steady, system, solution.newton, w, values.arrays)
            if known is not None:
                pull_back = partial(pull_back_checked, known, values)
            state = node(w[None], lambda gradient: pull_back(gradient[0]), values, None)
            return Tracked(system, state, known is None)

        self._track(cache(tracked))

    @torch_defaults()
    def verify(
        self,
        w: fem.Function | CutFunction | nn.Module | None = None,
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
                solve. Any other scalar DG or Lagrange Function, or a torch module, is checked
                against the present data, at the added cost of ``estimate``, with no earlier solve.
            confidence: The probability with which the interval is to hold the error. It rests on
                the spread that the samples show.
            rtol: The half-width to aim at, relative to the error.
            seed: The same seed gives the same interval, on any number of ranks.
        """
        request = Request(confidence, rtol, seed)
        if not self._equation.is_first_order:
            raise ValueError(
                "verify has no interval for a problem with diffusion, several species or nonlinear "
                "terms: it traces one linear species along the streamlines. Use residual.error, "
                "and compare with a solve on a finer mesh."
            )
        if isinstance(w, nn.Module):
            return verify_module(*self._estimate_module(w), request)
        if isinstance(w, CutFunction):
            if w not in self._recovered:
                raise ValueError("w must be a Function, or a recovered solution of this problem.")
            return verify_recovered(w, request)
        function = self._u if w is None else w
        inputs.check_type("w", function, fem.Function)
        if w is None or (w is self._u and self._results and holds_solution(w, self.residual)):
            return verify_function(function, self.residual, request)
        return verify_function(function, self.estimate(function), request)


def _require_default_method(
    model: Model, test_norm: str, test_space: TestSpace | None, uzawa: Uzawa | None
) -> None:
    """Raise if a tolerance is given to a method that does not control its error."""
    default = default_test_space(model.geometry.tdim)
    inputs.check_type("uzawa", uzawa, Uzawa, optional=True)
    is_relaxed = uzawa is not None and not uzawa._may_accelerate
    if test_space not in (None, default) or test_norm != "optimal" or is_relaxed:
        raise ValueError(
            "rtol and atol need the default test_space, test_norm and uzawa. With others, the "
            "network sets the accuracy, and Uzawa(rtol=...) says when its iteration stops."
        )
