"""Bring any fields onto a DG space, with their amounts."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..cells.geometry import Points
from ..cutting import Rule
from ..cutting.local_polynomials import LocalPoints
from ..cutting.polygons import Polygons
from ..forms.fields import Field
from .coefficients import polygon_rules
from .system import System


class Given:
    """Known values in the place of the unknown."""

    def __init__(self, values: Tensor, floors: Tensor) -> None:
        self._values = values
        self.floors = floors

    def values(self, points: Points) -> Tensor:
        """The values, whatever the points."""
        return self._values

    def gradient(self, points: Points) -> Tensor:
        """No datum holds one."""
        raise NotImplementedError


class Overlay:
    """Rules that follow a system's polygons and data, and the jumps of some fields. Collective."""

    def __init__(self, system: System, fields: Sequence[Field]) -> None:
        self._space = system.space
        region = system.species[0].cells
        pieces = region.simplices()
        space = system.space
        for field in fields:
            pieces = field.split(field.resolve(pieces))
        degree = space.degree + max(space.degree + 2, *(field.degree for field in fields))
        self.rules = list(polygon_rules(space.polygons, region.covering(pieces), degree))

    def values(self, fields: Sequence[Field]) -> list[Tensor]:
        """Those of some fields with the same jumps, on each rule, shape (fields, P, Q)."""

        def on(rule: Rule, field: Field) -> Tensor:
            field.keep_sides(rule)
            return field.values(rule)

        return [torch.stack([on(rule, field) for field in fields]) for rule in self.rules]

    def within(self, polygons: Polygons) -> list[LocalPoints]:
        """The points of the rules, in other polygons that the fields were on."""
        for rule in self.rules:
            polygons.assign(rule)
        return [LocalPoints(polygons, rule, rule.tables[polygons]) for rule in self.rules]

    def amounts(self, system: System, values: Sequence[Tensor]) -> list[Tensor]:
        """The amounts that belong to values of the species."""
        nodes = [data.nodes.amount for data in system.species]
        result = []
        for rule, given in zip(self.rules, values, strict=True):
            data = system.data.with_iterate(Given(given, system.floors))
            result.append(
                torch.stack([m.expand(rule.shape) for m in system.tape.evaluate(nodes, rule, data)])
            )
        return result

    def moments(self, values: Sequence[Tensor], count: int) -> Tensor:
        """The functionals of so many functions, shape (count, polygons, n)."""
        space = self._space
        polygons = self._space.polygons
        parts = (
            (LocalPoints(polygons, rule, rule.tables[polygons]), (given * rule.weights)[:, None])
            for rule, given in zip(self.rules, values, strict=True)
        )
        return space.functional(parts, count, space.size)
