#!/bin/bash
# Stage two as published: 1288 particles on 644 cores, with the solver in every move.
# This script has not been run. clusters.md estimates its cost. If time runs out, submit it again.
#SBATCH --job-name=cpcal
#SBATCH --ntasks=644
#SBATCH --cpus-per-task=1
#SBATCH --mem-per-cpu=2G
#SBATCH --time=01:00:00

source .venv/bin/activate    # with mpi4py built against the site's MPI
export CPCAL_CLUSTER_IP=$(hostname)
export CPCAL_MPIEXEC=srun

# Compile once, so that 644 engines do not each do so.
cpcal simulate study.toml --out first-solve.csv

cpcal calibrate study.toml --out results --model direct --two-stage \
    --particles 1288 --training-runs 1000 --cluster mpi
