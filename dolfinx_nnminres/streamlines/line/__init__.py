"""Steady advection in 1D."""
