"""Interior penalty DG for advection and diffusion, on cells that are cut across its layers."""
