# Everything that hpclr needs, from conda-forge and without root. From the top of the checkout:
#
#   conda env create -f containers/environment.yml      # or mamba, or micromamba
#   conda activate hpclr
#   pip install .
#
# docs/install.md has advice for clusters.
name: hpclr
channels:
  - conda-forge
dependencies:
  - python>=3.10
  - pip
  - c-compiler
  - openmpi
  - mpi4py>=3.1
  # conda-forge also has builds for complex numbers and for CUDA.
  - petsc>=3.18=real_*
  - slepc>=3.18=real_*
  - petsc4py
  - slepc4py
  - h5py>=3.7
  - numpy>=1.24
  - openpyxl>=3.0.9
  - scipy>=1.10
  - threadpoolctl>=3.1
  # For pictures.
  - matplotlib-base>=3.6
