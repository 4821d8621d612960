#!/usr/bin/env bash
# A template: one torchrun on each node, and one rank on each GPU. Set the resources, then from the repository's root:
#     sbatch scripts/slurm.sbatch experiments/lotka_volterra_paths.py --device cuda --resume
# For CPU nodes drop the --gpus-per-node line, and set RANKS_PER_NODE to the number of cores.
#SBATCH --job-name=ldtorch
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=1
#SBATCH --gpus-per-node=4
#SBATCH --cpus-per-task=8
#SBATCH --time=04:00:00
#SBATCH --output=ldtorch-%j.log
# SIGTERM comes two minutes before the limit, so that the checkpoint is written. A preempted job starts again from it.
#SBATCH --signal=TERM@120
#SBATCH --requeue
#SBATCH --open-mode=append
set -euo pipefail

head_node=$(scontrol show hostnames "$SLURM_JOB_NODELIST" | sed -n 1p)
port=$((20000 + SLURM_JOB_ID % 20000))
export OMP_NUM_THREADS=1

srun --kill-on-bad-exit=1 "${PYTHON:-.venv/bin/python}" -m torch.distributed.run \
    --nnodes "$SLURM_JOB_NUM_NODES" --nproc-per-node "${RANKS_PER_NODE:-gpu}" \
    --rdzv-backend c10d --rdzv-endpoint "$head_node:$port" --rdzv-id "$SLURM_JOB_ID" -- "$@"
