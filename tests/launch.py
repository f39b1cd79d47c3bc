"""Run Python in a process of its own, or under mpirun."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]

# What MPI put into this process's environment would make the child try to join this job.
_MPI_STATE = ("OMPI_", "PMIX_", "PMI_", "PRTE_")
_OPEN_MPI = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}
# A rank that waits then sleeps, which matters with more ranks than cores.
_MPICH = {
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1",
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT": "64",
}


def run_python(*arguments, ranks=1, cwd=ROOT):
    """Return the output. A failure or a hang fails the test."""
    env = {key: value for key, value in os.environ.items() if not key.startswith(_MPI_STATE)}
    env |= _OPEN_MPI | _MPICH | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    command = [sys.executable, *map(str, arguments)]
    if ranks > 1:
        mpirun = shutil.which("mpirun", path=f"{Path(sys.executable).parent}:{env['PATH']}")
        command = [mpirun, "-n", str(ranks), sys.executable, "-m", "mpi4py", *command[1:]]
    result = subprocess.run(command, cwd=cwd, env=env, capture_output=True, text=True, timeout=500)
    assert result.returncode == 0, result.stdout[-6000:] + result.stderr[-3000:]
    return result.stdout
