#!/usr/bin/env bash
# Install hpclr from this checkout into a virtual environment. `make` and the Apptainer image both call this.
#
#   containers/setup.sh [VENV [EXTRAS]]      defaults: .venv and plot,netcdf,test
#
# A Python that already imports a real-valued petsc4py and slepc4py is used as it is ($PYTHON is tried alone if set).
# PETSC_DIR and SLEPC_DIR choose among builds. Only when there is none are Debian's packages installed, which needs
# root or sudo.
set -euo pipefail

checkout=$(cd "$(dirname "$0")/.." && pwd)
venv=${1:-$checkout/.venv}
extras=${2:-plot,netcdf,test}

debian_packages=(
    gcc libc6-dev openmpi-bin libopenblas0-pthread python3-dev python3-venv
    python3-petsc4py-real python3-slepc4py-real python3-mpi4py python3-scipy python3-h5py
)

# Debian, a prefix install and an in-place build each keep petsc4py and slepc4py in another part of the tree.
chosen=
for tree in "${PETSC_DIR:-}" "${SLEPC_DIR:-}"; do
    [ -n "$tree" ] || continue
    for folder in "$tree/lib/python3/dist-packages" "$tree/lib" "$tree/${PETSC_ARCH:-.}/lib"; do
        if [ -d "$folder/petsc4py" ] || [ -d "$folder/slepc4py" ]; then chosen+=":$folder"; fi
    done
done

# Prints the folders that hold the MPI stack of the Python $1, or fails if it has no usable one.
stack_folders() {
    PYTHONPATH="$checkout$chosen${PYTHONPATH:+:$PYTHONPATH}" "$1" -B - 2>/dev/null <<'PYTHON'
import ensurepip, os, sysconfig
from hpclr.locate import locate_petsc

locate_petsc()
import mpi4py, numpy, petsc4py, petsc4py.lib, slepc4py, slepc4py.lib

assert petsc4py.lib.ImportPETSc().ScalarType is numpy.float64
slepc4py.lib.ImportSLEPc()
assert os.path.exists(os.path.join(sysconfig.get_path("include"), "Python.h"))
for folder in dict.fromkeys(os.path.dirname(module.__path__[0]) for module in (petsc4py, slepc4py, mpi4py, numpy)):
    print(folder)
PYTHON
}

find_python() {
    command -v mpirun >/dev/null || command -v srun >/dev/null || return 1
    command -v "${CC:-cc}" >/dev/null || return 1
    for python in ${PYTHON:-python3 python /usr/bin/python3}; do
        folders=$(stack_folders "$python") && return 0
    done
    return 1
}

fail() {
    echo "setup: $*" >&2
    exit 1
}

if ! find_python; then
    [ -z "$chosen" ] ||
        fail "PETSC_DIR and SLEPC_DIR must name builds for real (not complex) double precision that Python can import"
    [ -z "${PYTHON:-}" ] ||
        fail "$PYTHON needs real-valued petsc4py and slepc4py, mpi4py, its headers, a C compiler and mpirun"
    command -v apt-get >/dev/null ||
        fail "no Python with petsc4py and slepc4py was found: load or install them (docs/install.md), then rerun"
    as_root=()
    [ "$(id -u)" = 0 ] || as_root=(sudo)
    echo "setup: installing Debian's PETSc, SLEPc and Open MPI"
    "${as_root[@]}" apt-get update -qq
    "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive \
        apt-get install -y -qq --no-install-recommends "${debian_packages[@]}" >/dev/null
    find_python || fail "Debian's packages are installed, but /usr/bin/python3 cannot import petsc4py and slepc4py"
fi

echo "setup: using $(command -v "$python")"
[ -x "$venv/bin/pip" ] || "$python" -m venv --system-site-packages "$venv"
packages=$("$venv/bin/python" -c 'import sysconfig; print(sysconfig.get_path("purelib"))')
echo "$folders" >"$packages/petsc-stack.pth"

# petsc4py is compiled against one NumPy, so pip must not bring another.
"$venv/bin/python" -c 'import numpy; print(f"numpy=={numpy.__version__}")' >"$venv/constraints.txt"
"$venv/bin/python" -m pip install --quiet --constraint "$venv/constraints.txt" --editable "$checkout${extras:+[$extras]}"
"$venv/bin/python" -m compileall -q "$checkout/hpclr"
echo "setup: installed $venv/bin/hpclr"
