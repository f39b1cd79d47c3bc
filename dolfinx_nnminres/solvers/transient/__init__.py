"""Solve s ∂u/∂t + β·∇u − div(κ∇u) + γu = f from one time to a later one."""
