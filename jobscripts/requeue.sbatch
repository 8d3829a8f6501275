#!/usr/bin/env bash
# A solve that outlasts the time limit. Slurm warns the ranks, they write a checkpoint, and the job requeues itself:
#
#   sbatch jobscripts/requeue.sbatch lqr model.mat -T 4500 -o gain.h5
#
# The warning, here 600 s before the limit, must leave time for one step and one checkpoint.
#
#SBATCH --job-name=hpclr-long
#SBATCH --ntasks=8
#SBATCH --time=12:00:00
#SBATCH --signal=USR1@600
#SBATCH --requeue
#SBATCH --open-mode=append

# A requeued job keeps its number. Set CHECKPOINT to continue the work of another job.
checkpoint=${CHECKPOINT:-checkpoint-$SLURM_JOB_ID.h5}

# srun can exit with 0 when it has failed to start the ranks. So they leave a mark, and the checkpoint is safe.
mark=$checkpoint.started
rm -f "$mark"
hpclr=(sh -c 'touch "$0"; exec hpclr "$@"' "$mark")

# The warning reaches ranks that srun starts, and not those of mpirun.
# A rank that ends must not get the others killed, which would hide the exit status, nor leave them waiting for ever.
srun --mpi=pmix --kill-on-bad-exit=0 --wait=60 "${hpclr[@]}" "$@" --checkpoint "$checkpoint" --resume
status=$?
if ! rm "$mark" 2>/dev/null && [ $status = 0 ]; then
    echo "srun did not start hpclr" >&2
    status=1
fi
case $status in
0) rm -f "$checkpoint" ;;
75) scontrol requeue "$SLURM_JOB_ID" && exit 0 ;;
esac
exit $status
