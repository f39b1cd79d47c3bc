"""Minimal residual problems for any scalar forms in a test function and its gradient."""

from collections.abc import Mapping, Sequence
from typing import Any

import ufl
from dolfinx import fem

from ..backend.linear import SolverOptions
from ..backend.parallel import torch_defaults
from ..minres.networks.protocol import TestSpace
from ..minres.uzawa.settings import Uzawa
from ..model import inputs
from ..model.point_sources import PointSource
from ..streamlines.form_equation import FormEquation
from .problem import compiler_options_of
from .steady import SteadyProblem


class MinResProblem(SteadyProblem):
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
        super().__init__(equation, test_space, uzawa, u, options, compiler_options)
