# conda env create -f environment.yml && conda activate cpcal
name: cpcal
channels:
  - conda-forge
dependencies:
  - python>=3.11
  - pip
  - pip:
      - --constraint constraints.txt
      - --editable .[mpi]
