"""PETSc, MPI, torch's global state, and the differences between DOLFINx releases."""
