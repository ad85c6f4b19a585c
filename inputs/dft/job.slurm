#!/bin/bash
# One DFT job of an array. Set the resources, the modules and the last line for your machine and your code.
#
#     sbatch --array=1-4 job.slurm FOLDER_OF_JOBS      # loop.slurm does this for you
#
#SBATCH --job-name=dft
#SBATCH --time=00:30:00
#SBATCH --ntasks=4

cd "$1/$(printf %04d "$SLURM_ARRAY_TASK_ID")" || exit
srun pw.x -in pw.in > pw.out
