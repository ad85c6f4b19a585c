#!/bin/bash
# Runs a deck, and puts the job back in the queue until the run is done.
#
#     sbatch requeue.slurm deck.toml [options of pimdhma run]
#     sbatch --array=0-7 requeue.slurm sweep.toml     # `pimdhma check` gives the range
#
#SBATCH --job-name=pimdhma
#SBATCH --time=04:00:00
#SBATCH --cpus-per-task=4
#SBATCH --requeue
#SBATCH --open-mode=append
# Slurm warns this shell (B:) two minutes before the limit.
#SBATCH --signal=B:USR1@120

# The shell acts on a signal only while it waits, so the run goes in the background.
pimdhma run "$@" ${SLURM_ARRAY_TASK_ID:+--task "$SLURM_ARRAY_TASK_ID"} &
run=$!
trap 'interrupted=yes; kill -USR1 "$run" 2>/dev/null' USR1
# scancel and preemption send TERM: save, but leave it to Slurm whether the job comes back.
trap 'interrupted=yes; cancelled=yes; kill -TERM "$run" 2>/dev/null' TERM

# A signal ends `wait` early, before the run has saved.
while interrupted=; wait "$run"; status=$?; [ "$interrupted" ] && [ "$status" -gt 128 ]; do :; done

if [ "$status" -eq 75 ] && [ -z "$cancelled" ]; then
    # One task of an array has the array's own number, which alone would requeue all of the tasks.
    job=${SLURM_ARRAY_TASK_ID:+${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID}
    scontrol requeue "${job:-$SLURM_JOB_ID}"
    exit
fi
exit "$status"
