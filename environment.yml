# conda env create -f environment.yml
# conda activate sparsecontrol
# pip install --no-deps .
name: sparsecontrol
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python>=3.12
  - fenics-dolfinx=0.11
  - petsc=*=*real*
  - petsc4py
  - mpich
  - c-compiler  # forms are compiled at run time
  - h5py>=3.11
  - jinja2>=3.1
  - matplotlib-base>=3.9
  - meshio>=5.3.5
  - numpy>=2
  - pip
  - plotly>=6
  - python-gmsh>=4.13
  - pyvista>=0.45
  - scipy>=1.13
  - threadpoolctl>=3.5
  - pip:
      - daqp>=0.11
