"""Quadrature on cells that are cut where an integrand jumps or kinks."""
