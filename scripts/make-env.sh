#!/bin/sh
# Build .venv on the first DOLFINx to be had: the user's own, conda-forge's, or the bundled wheel.
# PYTHON names an interpreter to try first. DOLFINX names a release to take from conda-forge
# instead, or is "bundled". TORCH_INDEX names a package index for torch.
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

# Install environment.yml in .conda, unless it is there already. Fail if there is no way to.
from_conda_forge() {
    wanted=$(sed "s/\(fenics-dolfinx=\)\(.*\)/\1${DOLFINX:-\\2}/" environment.yml)
    [ "$wanted" != "$(cat .conda/environment.yml 2>/dev/null)" ] || return 0
    conda=$(command -v micromamba || command -v mamba || command -v conda) || return 1
    echo "Installing conda-forge's DOLFINx in .conda"
    rm -rf .conda .venv
    # Only `create` takes the same arguments in all three, and it reads no YAML in conda.
    echo "$wanted" | sed -n '/^dependencies:/,$s/^  - //p' |
        xargs "$conda" create --yes --quiet --prefix "$PWD/.conda" --override-channels \
            --channel conda-forge || return 1
    echo "$wanted" >.conda/environment.yml
}

# Packages are kept from one run to the next, but an activated .venv must not pass for the
# user's own Python.
rm -f .venv/bin/python* .venv/conda
extras=demos,test,lint,docs
python=
[ -n "${DOLFINX:-}" ] || python=$(first_to_run "from mpi4py import MPI; import dolfinx")
if [ -z "$python" ] && [ "${DOLFINX:-}" != bundled ]; then
    if from_conda_forge; then
        python=$PWD/.conda/bin/python
        # Through this link, make finds the mpirun and the compiler that belong to it.
        mkdir -p .venv
        ln -s ../.conda .venv/conda
    elif [ -n "${DOLFINX:-}" ]; then
        echo "DOLFINX=$DOLFINX needs micromamba, mamba or conda, and a release on conda-forge." >&2
        exit 1
    fi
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
Install micromamba, mamba or conda, or DOLFINx 0.9 or later (Debian: python3-dolfinx),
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
