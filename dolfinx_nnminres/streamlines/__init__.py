"""Advection without diffusion, solved along its streamlines."""
