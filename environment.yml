# All that the package and its demos need, from conda-forge:
#   conda env create -f environment.yml && conda activate dolfinx-nnminres && pip install .
name: dolfinx-nnminres
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.12
  - fenics-dolfinx=0.11
  - petsc=*=real*
  - mpich
  - pytorch-cpu
  - numba
  - scipy
  - tqdm
  - matplotlib-base
  - python-gmsh
  - pip
