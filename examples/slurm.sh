#!/bin/bash
# Usage: sbatch examples/slurm.sh job.toml
# The job saves itself ten minutes before the limit, and goes back into the queue until it is done.
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=128
#SBATCH --time=12:00:00
#SBATCH --requeue
#SBATCH --open-mode=append

srun agpeps run "$1" --resume --time-limit 11:50:00
status=$?
if [ "$status" -eq 75 ]; then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
