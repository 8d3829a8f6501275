#!/usr/bin/env bash
# One solve on several nodes. The arguments are hpclr's. Every node must see hpclr and the input files:
#
#   sbatch --nodes=8 jobscripts/many-nodes.sbatch lyapunov heat3d:n=200 -T 0.1 -o covariance.h5
#
#SBATCH --job-name=hpclr
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=32
#SBATCH --exclusive
#SBATCH --time=04:00:00

# If a rank is killed, for lack of memory say, the others must not wait for it until the time limit.
srun --mpi=pmix --kill-on-bad-exit hpclr "$@"
