#!/bin/bash
# Runs the driver itself as a Slurm job, so that nothing has to stay on a login node:
#
#   sbatch cluster/driver.sbatch PROFILE PROBLEM --tol 1e-4 [other options of mimc run]
#
# Submit it from a shell in which `mimc` works, or set MIMC to the command's path. The run folder is
# mimc-runs/job-ID. A requeued job keeps its ID, finds that folder and resumes it. Two minutes
# before its walltime, the job saves the run and requeues itself.
#
# Give your site's options here or to sbatch: sbatch --account=my-project cluster/driver.sbatch ...
#SBATCH --job-name=mimc-driver
#SBATCH --ntasks=1
#SBATCH --cpus-per-task=1
#SBATCH --mem=2G
#SBATCH --time=12:00:00
#SBATCH --requeue
#SBATCH --signal=B:USR1@120
#SBATCH --output=mimc-driver-%j.log
#SBATCH --open-mode=append

set -u
if (($# < 3)) || [[ -z ${SLURM_JOB_ID:-} ]]; then
  echo "usage: sbatch driver.sbatch PROFILE PROBLEM --tol EPS [other options of mimc run]" >&2
  exit 2
fi
profile=$1
shift
mimc=${MIMC:-mimc}
folder=mimc-runs/job-$SLURM_JOB_ID

out_of_time=no
driver=
trap 'out_of_time=yes; kill -TERM "$driver"' USR1
# On scancel or preemption Slurm signals the driver too. This shell has only to outlast its saving.
trap : TERM

if [[ -e $folder/run.json ]]; then
  # The folder holds the problem and the settings, but no solver of your own, nor these options.
  again=()
  [[ -e $folder/problem.toml ]] || again+=("$1")
  while (($#)); do
    case $1 in
      --json | --csv=* | --max-time=* | --dashboard-address=*) again+=("$1") ;;
      --csv | --max-time | --dashboard-address) again+=("$1" "${2:-}") ;;
    esac
    shift
  done
  echo "Resuming $folder" >&2
  "$mimc" resume "$folder" --cluster "$profile" ${again[@]+"${again[@]}"} &
else
  "$mimc" run "$@" --out "$folder" --cluster "$profile" &
fi
driver=$!

# A trapped signal ends `wait` early.
while kill -0 "$driver" 2>/dev/null; do wait "$driver"; done
wait "$driver"
status=$?

if [[ $out_of_time == yes ]] && ((status > 128)); then
  scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
