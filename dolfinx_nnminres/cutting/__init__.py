"""Quadrature on cells that are cut where an integrand jumps or kinks.

Start from ``Pieces.of_cells`` or ``Pieces.of_facets``, pass them through ``cut_to_resolve``, and
integrate with ``Pieces.rules``. Cells that need no cutting are cheaper with ``cell_rules``.
"""

from .pieces import SIMPLEX, Pieces, Rule, bend, cell_rules, gauss, probe_points
from .resolve import FIT_DEGREE, LevelSet, cut_along, cut_to_resolve

__all__ = [
    "FIT_DEGREE",
    "SIMPLEX",
    "LevelSet",
    "Pieces",
    "Rule",
    "bend",
    "cell_rules",
    "cut_along",
    "cut_to_resolve",
    "gauss",
    "probe_points",
]
