"""The steady equation with diffusion as UFL forms, for functions that are continuous.

No solve runs them. They are ``problem.a`` and ``problem.L``, for users who compare with Galerkin's
method, and a test checks that the recovered solution satisfies them.
"""

from collections.abc import Iterator
from itertools import product

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl.core.expr import Expr

from .model import Model, Species


def _on_both(msh: mesh.Mesh, first: ufl.Measure, second: ufl.Measure) -> ufl.Measure:
    """The measure of the facets that two measures share. The second has tags."""
    if first.subdomain_id() == "everywhere" or first == second:
        return second
    own, other = (ds.subdomain_data().find(ds.subdomain_id()) for ds in (first, second))
    facets = np.intersect1d(own, other)
    tags = mesh.meshtags(msh, msh.topology.dim - 1, facets, 1)
    return second(1, subdomain_data=tags)


def _on_boundary(
    msh: mesh.Mesh, species: Species, flow: Expr, u: Expr, v: Expr
) -> Iterator[ufl.Form]:
    """The terms of a(u, v) − L(v) that the conditions add, given β·n."""
    entering = ufl.max_value(-flow, 0)
    yield entering * u * v * ufl.ds
    for g, ds in species.terms("inflow"):
        yield -entering * g * v * ds
    # The inflow's condition gives way on the facets with another.
    default = [term for part in species.boundary["inflow"] if not part.place for term in part.terms]
    for key in "flux", "transfer", "total_flux":
        for _, ds in species.terms(key):
            yield -entering * u * v * ds
            for g, everywhere in default:
                yield entering * g * v * _on_both(msh, everywhere, ds)
    for h, ds in species.terms("flux"):
        yield -h * v * ds
    for h, ds in species.terms("total_flux"):
        yield -(flow * u + h) * v * ds
    for parts in zip(species.boundary["transfer"], species.boundary["ambient"], strict=True):
        for (k, first), (ambient, second) in product(parts[0].terms, parts[1].terms):
            yield k * (u - ambient) * v * _on_both(msh, first, second)


def _in_cells(model: Model, species: Species, u: Expr, v: Expr) -> Expr:
    """The integrand of a(u, v) − L(v)."""
    beta = ufl.as_vector(species.velocity)
    integrand = (species.reaction * u - species.source) * v
    if species.diffusion is not None:
        axes = model.geometry.axes.tolist()
        of_u, of_v = (ufl.as_vector([f.dx(axis) for axis in axes]) for f in (u, v))
        integrand += ufl.dot(species.diffusion * of_u, of_v)
    if model.conservative:
        return integrand - u * ufl.dot(beta, ufl.grad(v))
    return integrand + ufl.dot(beta, ufl.grad(u)) * v


def _with_shared_tags(form: ufl.Form) -> ufl.Form:
    """DOLFINx 0.9 wants the tags on the integrals over the whole boundary too."""
    on_boundary = form.integrals_by_type("exterior_facet")
    tags = next((i.subdomain_data() for i in on_boundary if i.subdomain_data() is not None), None)
    tagged = [
        integral.reconstruct(subdomain_data=tags) if integral.subdomain_data() is None else integral
        for integral in on_boundary
    ]
    return ufl.Form([*form.integrals_by_type("cell"), *tagged])


def weak_forms(model: Model, V: fem.FunctionSpace) -> tuple[ufl.Form, ufl.Form]:
    """The forms a(w, v) and L(v) on a space of the model's shape.

    Fixed values are essential conditions, and so are not in them. Nor are point sources, for which
    UFL has no measure. Data that are nonlinear hold the model's unknown as a coefficient.
    """
    trial = ufl.TrialFunction(V)
    test = ufl.TestFunction(V)
    terms = []
    for i, species in enumerate(model.species):
        u = trial[i] if model.shape else trial
        v = test[i] if model.shape else test
        flow = ufl.dot(ufl.as_vector(species.velocity), ufl.FacetNormal(V.mesh))
        terms.append(_in_cells(model, species, u, v) * ufl.dx)
        terms += _on_boundary(V.mesh, species, flow, u, v)
        if model.conservative:
            terms.append(flow * u * v * ufl.ds)
    return ufl.system(_with_shared_tags(sum(terms)))
