"""Reading UFL, and evaluating it at points."""
