#!/bin/bash
# Takes a deck of kind = "files" to its end: runs it, submits the jobs that wait as an array, and comes back after them.
#
#     sbatch loop.slurm deck.toml [options of pimdhma run]      # with job.slurm in the same folder
#
#SBATCH --job-name=pimdhma
#SBATCH --time=01:00:00
#SBATCH --cpus-per-task=4

report=$(pimdhma run --json --walltime 50:00 "$@")
status=$?
if [ "$status" -eq 75 ]; then
    exec sbatch "$0" "$@"
elif [ "$status" -ne 76 ]; then
    echo "$report"
    exit "$status"
fi

# The folder that holds the jobs, and their numbers, as in 1,2,7.
{ read -r jobs; read -r numbers; } < <(python3 -c '
import json, os, sys
folders = json.load(sys.stdin)["waiting"]
print(os.path.dirname(folders[0]))
print(",".join(str(int(os.path.basename(folder))) for folder in folders))' <<< "$report")

if [ "$numbers" = "$PIMDHMA_SUBMITTED" ]; then
    echo "None of the jobs $numbers gave a result. Mend them or give them up, and submit this script again." >&2
    exit 76
fi
array=$(sbatch --parsable --array="$numbers" job.slurm "$jobs") || exit
PIMDHMA_SUBMITTED=$numbers exec sbatch --export=ALL --dependency="afterany:${array%%;*}" "$0" "$@"
