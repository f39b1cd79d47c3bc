"""What every problem does with its solution."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike
from torch import Tensor

from ..backend.linear import SolverOptions
from ..backend.parallel import torch_defaults
from ..cells.geometry import Geometry
from ..cells.shapes import Basis
from ..minres.trial import TrialSpace
from ..model import inputs
from ..results import functionals
from ..results.cut_function import CutFunction
from ..results.projection import projected

# The mass matrices of so many spaces are kept.
_KEPT_SPACES = 4


class L2Spaces:
    """Sets up the L² projection onto one component of a space. It is collective."""

    def __init__(
        self, geometry: Geometry, options: SolverOptions, compiler_options: dict[str, dict]
    ) -> None:
        self._geometry = geometry
        self._options = (options, compiler_options)
        self._kept: list[tuple[fem.FunctionSpace, TrialSpace]] = []

    def __call__(self, space: fem.FunctionSpace) -> TrialSpace:
        """That of a space."""
        for known, result in self._kept:
            if known is space:
                return result
        inputs.check_space("space", scalar := inputs.scalar_space("space", space), self._geometry)
        result = TrialSpace(Basis(scalar, self._geometry), None, [], *self._options)
        self._kept = [(space, result), *self._kept[: _KEPT_SPACES - 1]]
        return result


def solution_function(u: fem.Function | None, space: fem.FunctionSpace) -> fem.Function:
    """The Function that is to hold a solution."""
    inputs.check_type("u", u, fem.Function, optional=True)
    if u is not None and u.function_space != space:
        raise ValueError("u must be a Function in the trial space, on the same mesh.")
    return u if u is not None else fem.Function(space, name="u")


def compiler_options_of(
    form_compiler_options: Mapping[str, Any] | None, jit_options: Mapping[str, Any] | None
) -> dict[str, dict]:
    """Keyword arguments of ``dolfinx.fem.form``."""
    return {
        "form_compiler_options": dict(form_compiler_options or {}),
        "jit_options": dict(jit_options or {}),
    }


class Problem(ABC):
    """A Function that holds a solution, and the same solution with its jumps resolved."""

    _u: fem.Function

    @property
    def u(self) -> fem.Function:
        """The Function that holds the solution."""
        return self._u

    @property
    @abstractmethod
    def recovered(self) -> CutFunction:
        """The solution u*, with its fronts resolved inside cells."""

    @torch_defaults()
    def assemble(self, form: ufl.Form) -> float:
        """The value of a scalar form in ``u``, with ``recovered`` in its place, over all ranks.

        The form may be nonlinear in ``u``, and have ``dx``, ``ds`` and ``dS`` with subdomains. It
        is integrated along the jumps, and nothing is compiled. On the boundary of a transport
        problem, ``u`` is g where the flow enters, and a conservative upwind value elsewhere.
        Other Constants and Functions have their present values. ``recovered``, of any problem on
        the mesh, may appear in the form itself, as it must under a gradient in DG0.

        Raises:
            ValueError: If the form has a test or trial function, a gradient of a solution that
                may jump, or a peak too thin to integrate.
        """
        return functionals.assemble(form, self._u, self.recovered)

    @torch_defaults()
    def error_of(self, what: ufl.Form | ArrayLike) -> Any:
        """An estimate of the error of an output, from a second solution of another accuracy.

        Args:
            what: A scalar form, for the error of ``assemble``. Or points, for the errors of
                ``recovered.eval``, in an array of the same shape.
        """
        recovered = self.recovered
        other = recovered._other()
        scales = [check.scale for check in recovered._checks()]
        if not isinstance(what, ufl.Form):
            return scales * np.abs(recovered.eval(what) - other.eval(what))
        second = functionals.assemble(what, self._u, other, recovered._replaced_by(other))
        return max(scales) * abs(self.assemble(what) - second)

    @torch_defaults()
    def project(self, expression: Any, space: fem.FunctionSpace) -> fem.Function:
        """The L² projection of an expression in ``u``, with ``recovered`` in its place.

        Args:
            expression: A scalar or a vector, which is read as ``assemble`` reads an integrand.
            space: A DG or Lagrange space of its shape, on the same mesh.
        """
        expression = ufl.as_ufl(expression)
        recovered = self.recovered

        def moments_of(index: int, basis: Basis) -> Tensor:
            return functionals.moments(
                expression[index] if expression.ufl_shape else expression, self._u, recovered, basis
            )

        return projected(expression.ufl_shape, moments_of, space, recovered._l2_space)
