"""The Uzawa iteration, and the mass-matrix solve of its update."""
