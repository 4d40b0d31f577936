#!/usr/bin/env bash
# Run a case for as many time slots as it needs:
#
#   sbatch [--ntasks=N --time=T] docker/job.slurm CASE.toml OUT [--set KEY=VALUE]...
#
# INVERSION is the command, such as "apptainer exec inversion.sif inversion". MAX_RESTARTS bounds the requeues.
# The warning, here 300 s, must leave time for one iteration, a checkpoint and the results.
#
#SBATCH --job-name=inversion
#SBATCH --ntasks=4
#SBATCH --time=04:00:00
#SBATCH --signal=B:USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append
set -u

if [ $# -lt 2 ]; then
  echo "Usage: sbatch job.slurm CASE.toml OUT [--set KEY=VALUE]..." >&2
  exit 2
fi
read -ra inversion <<<"${INVERSION:-inversion}"
export OMP_NUM_THREADS=1

# Status 3 also means "cannot converge", so only a run that we stopped ourselves is continued.
warned=
trap 'warned=yes; scancel --signal=USR1 "$SLURM_JOB_ID"' USR1

srun "${inversion[@]}" run "$1" --out "$2" --resume "${@:3}" &
step=$!
while kill -0 "$step" 2>/dev/null; do # a signal ends `wait` early
  wait "$step"
done
wait "$step"
status=$?

if [ -n "$warned" ] && [ "$status" -ge 3 ]; then # above 3: the signal came before the run could listen
  if [ "${SLURM_RESTART_COUNT:-0}" -lt "${MAX_RESTARTS:-20}" ]; then
    echo "Time is up. The job goes back into the queue."
    scontrol requeue "$SLURM_JOB_ID"
  else
    echo "Time is up after ${SLURM_RESTART_COUNT:-0} restarts. Submit the job again to go on." >&2
  fi
fi
exit "$status"
