"""Tests marked `parallel` also run under mpirun, from test_parallel.py."""

# The bundled DOLFINx finds its MPI library only if mpi4py comes first.
from mpi4py import MPI  # noqa: F401

from dolfinx import jit
from hypothesis import settings

from benchmarks.measures.exact import Measure

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")

# On meshes this small, optimising a form takes longer than all its uses.
jit.DOLFINX_DEFAULT_JIT_OPTIONS["cffi_extra_compile_args"][0][:] = ["-O0", "-g0"]

# The tests have no band so thin that it needs the benchmarks' half a million points.
Measure.spared_levels = 1
