#!/bin/sh
# Build .venv: on top of the user's DOLFINx if there is one, otherwise with the bundled wheel.
# PYTHON names an interpreter to try first, DOLFINX a release to take from conda-forge instead, and
# TORCH_INDEX a package index for torch.
set -eu
cd "$(dirname "$0")/.."

candidates() {
    [ -z "${PYTHON:-}" ] || echo "$PYTHON"
    printf '%s\n' python3 python python3.12 python3.13 python3.14 /usr/bin/python3
    # A pyenv shim fails unless its version is selected, so look behind the shims too.
    ls -d "${PYENV_ROOT:-$HOME/.pyenv}"/versions/3.*/bin/python3 2>/dev/null || true
}

# Print the first candidate that runs the given code without an error.
first_to_run() {
    candidates | while read -r python; do
        if "$python" -c "$1" >/dev/null 2>&1 </dev/null; then
            echo "$python"
            break
        fi
    done
}

# Packages are kept from one run to the next, but an activated .venv must not pass for the
# user's own Python.
rm -f .venv/bin/python*
extras=demos,test,lint,docs
python=$(first_to_run "from mpi4py import MPI; import dolfinx")
# Not the default: its ParMETIS hangs on a mesh of one cell under mpirun, as the paper's runs have.
if [ -n "${DOLFINX:-}" ]; then
    conda=$(command -v micromamba || command -v mamba || echo conda)
    if ! .conda/bin/python -c "import dolfinx, torch" 2>/dev/null; then
        echo "Installing conda-forge's DOLFINx in .conda"
        "$conda" create --yes --quiet --prefix "$PWD/.conda" --override-channels -c conda-forge \
            python=3.12 "fenics-dolfinx=$DOLFINX" "petsc=*=real*" mpich pytorch-cpu scipy
    fi
    python=$PWD/.conda/bin/python
fi
if [ -n "$python" ]; then
    echo "Using the DOLFINx of $python"
    "$python" -m venv --system-site-packages .venv
    # --system-site-packages skips the packages of a Python that is itself a virtual environment.
    "$python" -c "
import site, sys
if sys.prefix != sys.base_prefix:
    print(f'import site; site.addsitedir({site.getsitepackages()[0]!r})')
" >"$(.venv/bin/python -c 'import site; print(site.getsitepackages()[0])')/parent-env.pth"
else
    python=$(first_to_run "
import ensurepip, platform, sys
assert sys.version_info >= (3, 12) and (sys.platform, platform.machine()) == ('linux', 'x86_64')")
    if [ -z "$python" ]; then
        cat >&2 <<MESSAGE
Found no Python that imports DOLFINx, and none that can take the bundled one.
Either install DOLFINx 0.9 or later (conda: fenics-dolfinx, Debian: python3-dolfinx),
or, on Linux x86_64, install Python 3.12 or later with its venv module.
To name an interpreter: make env PYTHON=/path/to/python
MESSAGE
        exit 1
    fi
    echo "Installing the bundled DOLFINx for $python"
    "$python" -m venv .venv
    extras=$extras,bundled
fi

[ -z "${TORCH_INDEX:-}" ] || .venv/bin/python -m pip install --quiet --index-url "$TORCH_INDEX" torch
.venv/bin/python -m pip install --quiet --editable ".[$extras]"
