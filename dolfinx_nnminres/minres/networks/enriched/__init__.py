"""Lagrange functions enriched with ReLU ramps along streamlines: the default in 2D."""
