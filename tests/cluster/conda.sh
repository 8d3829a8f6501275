#!/usr/bin/env bash
# conda.sh [FOLDER]   Install hpclr from conda-forge as docs/install.md says, then run the demo and some tests with it.
# FOLDER must not exist, and is kept; the environment is FOLDER/env. Without it a temporary folder is used.
set -euo pipefail

# The parts that depend most on the versions of PETSc, MPI, NumPy, SciPy and HDF5, and each command from end to end.
tests=(
    tests/linalg tests/small tests/solves/test_{shifted,multigrid}.py tests/exponential/test_exponential.py
    tests/methods/test_textbook.py tests/io/test_{formats,export}.py tests/storage/test_checkpoint.py
    tests/cli/test_{cli,small_models}.py tests/parallel/test_threads.py
)

install_and_test() {
    export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1 OMPI_MCA_mpi_yield_when_idle=1
    export PRTE_MCA_rmaps_default_mapping_policy=:oversubscribe OMPI_MCA_btl=self,sm
    pip install --quiet .
    pip install --quiet pytest pytest-mpi python-flint
    rm -r hpclr # so that the tests import the installed package
    mpirun -n 2 hpclr lqr advection-diffusion:n=100 -T 0.1
    local pytest=(python -m pytest -q --with-mpi --color=no -p no:cacheprovider "${tests[@]}")
    "${pytest[@]}"
    mpirun -n 2 "${pytest[@]}" -x -m "mpi and not slow and not slow_on_ranks"
}

tool=$(command -v micromamba || command -v mamba || command -v conda) || {
    echo "conda.sh: none of micromamba, mamba and conda is on the PATH; install one of them (docs/install.md)" >&2
    exit 1
}

if [ -n "${1:-}" ]; then
    mkdir "$1"
    folder=$(cd "$1" && pwd)
else
    folder=$(mktemp -d)
    trap 'rm -rf "$folder"' EXIT
fi

# pip builds inside the source tree, so it gets a copy, without kernels that were compiled for another Python.
mkdir "$folder/source"
tar -C "$(dirname "$0")/../.." -c --exclude='*.so' --exclude=__pycache__ \
    containers drivers hpclr tests README.md pyproject.toml setup.cfg setup.py | tar -C "$folder/source" -x
cd "$folder/source"

unset PYTHONPATH PYTHONHOME PETSC_DIR PETSC_ARCH SLEPC_DIR
export PYTHONNOUSERSITE=1
"$tool" env create --yes --prefix "$folder/env" --file containers/environment.yml

{ declare -p tests && declare -f install_and_test && echo install_and_test; } >inside.sh
run=("$tool" run --prefix "$folder/env")
[ "$(basename "$tool")" != conda ] || run+=(--no-capture-output)
"${run[@]}" bash -eu inside.sh
echo "conda.sh: the installation, the demo and the tests passed"
