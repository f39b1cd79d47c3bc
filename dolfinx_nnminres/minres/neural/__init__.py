"""A torch module in place of u_h: its residual, and the norm of that as a loss."""
