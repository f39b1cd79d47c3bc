"""Reading UFL, evaluating it at points, and feeding values back to DOLFINx."""
