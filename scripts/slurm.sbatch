#!/usr/bin/env bash
# A template: one torchrun on each node, and one rank on each GPU. Set the resources, then from the repository's root:
#     sbatch scripts/slurm.sbatch experiments/lotka_volterra_paths.py --device cuda
# For CPU nodes drop the --gpus-per-node line, and set RANKS_PER_NODE to the number of cores.
#SBATCH --job-name=ldtorch
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=1
#SBATCH --gpus-per-node=4
#SBATCH --cpus-per-task=8
#SBATCH --time=04:00:00
#SBATCH --output=ldtorch-%j.log
#SBATCH --open-mode=append
# --requeue covers preemption and failed nodes, but not the time limit. For that, this shell gets USR1 two minutes ahead.
#SBATCH --requeue
#SBATCH --signal=B:USR1@120
set -euo pipefail

head_node=$(scontrol show hostnames "$SLURM_JOB_NODELIST" | sed -n 1p)
port=$((20000 + SLURM_JOB_ID % 20000))
export OMP_NUM_THREADS=1

# The ranks save on SIGTERM. It must come through Slurm, as srun answers one of its own by killing them.
out_of_time=
trap 'out_of_time=yes; scancel --signal=TERM "$SLURM_JOB_ID"' USR1
trap : TERM # on preemption, stay until they have saved

# Some versions of srun do not inherit --cpus-per-task, and would put all ranks of a node on one core.
srun --kill-on-bad-exit=1 --cpus-per-task="${SLURM_CPUS_PER_TASK:-1}" "${PYTHON:-.venv/bin/python}" -m torch.distributed.run \
    --nnodes "$SLURM_JOB_NUM_NODES" --nproc-per-node "${RANKS_PER_NODE:-gpu}" \
    --rdzv-backend c10d --rdzv-endpoint "$head_node:$port" --rdzv-id "$SLURM_JOB_ID" -- "$@" &
step=$!
while kill -0 "$step" 2>/dev/null; do wait "$step" || true; done # a signal ends a wait early
status=0
wait "$step" || status=$?

if [ -n "$out_of_time" ] && [ "$status" -ne 0 ]; then scontrol requeue "$SLURM_JOB_ID"; fi
exit "$status"
