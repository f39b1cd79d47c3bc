"""Meshes and data with known solutions, named or drawn from a seed."""
