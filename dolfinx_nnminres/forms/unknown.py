"""The unknown of a nonlinear problem, as a terminal of UFL."""

from typing import Any

import basix.ufl
import dolfinx
import ufl


class Unknown(ufl.Coefficient):
    """A vector with one entry for each species. Its values are given when data are evaluated."""

    def __new__(cls, *_: Any, **__: Any) -> "Unknown":
        """Pass over UFL's own method, which takes the first argument for a space."""
        return object.__new__(cls)

    def __init__(self, mesh: dolfinx.mesh.Mesh, species: int) -> None:
        # UFL looks at the degree only to drop the gradients of constants.
        element = basix.ufl.element("DG", mesh.basix_cell(), 1, shape=(species,))
        super().__init__(ufl.FunctionSpace(mesh.ufl_domain(), element))

    def __str__(self) -> str:
        """Its name in messages."""
        return "u"
