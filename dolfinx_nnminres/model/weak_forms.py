"""The steady equation with diffusion as UFL forms, for functions that are continuous."""

import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from .model import Model


def weak_forms(model: Model, V: fem.FunctionSpace) -> tuple[ufl.Form, ufl.Form]:
    """The forms a(w, v) and L(v) on a space of the model's shape.

    Fixed values are essential conditions, and so are not in them. Nor are point sources, for which
    UFL has no measure. Data that are nonlinear hold the model's unknown as a coefficient.
    """
    msh = V.mesh
    axes = model.geometry.axes.tolist()
    w, v = (ufl.TrialFunction(V), ufl.TestFunction(V))
    dx, ds, normal = ufl.dx(domain=msh), ufl.ds(domain=msh), ufl.FacetNormal(msh)
    a = L = ufl.Form([])

    def gradient(f: Expr) -> Expr:
        return ufl.as_vector([f.dx(axis) for axis in axes])

    for i, species in enumerate(model.species):
        trial, test = (w[i], v[i]) if model.shape else (w, v)
        beta = ufl.as_vector(species.velocity)
        flow, a = ufl.dot(beta, normal), a + species.reaction * trial * test * dx
        if species.diffusion is not None:
            a += ufl.dot(species.diffusion * gradient(trial), gradient(test)) * dx
        if model.conservative:
            a += flow * trial * test * ds - trial * ufl.dot(beta, ufl.grad(test)) * dx
        else:
            a += ufl.dot(beta, ufl.grad(trial)) * test * dx
        L += species.source * test * dx
        # The inflow's condition holds wherever fluid enters, but on the facets with another.
        entering = ufl.max_value(-flow, 0)
        a += entering * trial * test * ds
        for g, measure in species.terms("inflow"):
            L += entering * g * test * measure
        everywhere = [
            g for part in species.boundary["inflow"] if not part.place for g, _ in part.terms[:1]
        ]
        for key in ("flux", "transfer", "total_flux"):
            for _, measure in species.terms(key):
                a -= entering * trial * test * measure
                L -= sum(entering * g * test * measure for g in everywhere) or ufl.Form([])
        for h, measure in species.terms("flux") + species.terms("total_flux"):
            L += h * test * measure
        for _, measure in species.terms("total_flux"):
            a -= flow * trial * test * measure
        for (k, measure), (ambient, _) in zip(
            species.terms("transfer"), species.terms("ambient"), strict=False
        ):
            a, L = a + k * trial * test * measure, L + k * ambient * test * measure
    return a, L
