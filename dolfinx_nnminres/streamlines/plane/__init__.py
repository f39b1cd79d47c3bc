"""Steady advection in 2D: upwind DG on cells that are cut along streamlines."""
