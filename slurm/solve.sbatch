#!/usr/bin/env bash
# A solve that checkpoints, and requeues itself ahead of the time limit until it is done.
#     slurm/submit solve PROBLEM RESULT.h5 [OPTIONS OF parric solve]
#SBATCH --job-name=parric-solve
#SBATCH --ntasks=64
#SBATCH --time=04:00:00
#SBATCH --signal=B:USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append
#SBATCH --output=%x-%j.out
[[ -f ${PARRIC_SLURM:=$(dirname -- "$0")}/job.sh ]] || PARRIC_SLURM=${SLURM_SUBMIT_DIR:-.}/slurm
# shellcheck source=slurm/job.sh
. "$PARRIC_SLURM/job.sh" || exit 2
[[ $# -ge 2 && $2 != -* ]] || usage "solve PROBLEM RESULT.h5 [OPTIONS]"
begin_job

# Sites that end a job by signalling all its processes reach mpiexec too, which then kills the ranks after so long.
export OMPI_MCA_odls_base_sigkill_timeout=${OMPI_MCA_odls_base_sigkill_timeout-10}
say "run $((${SLURM_RESTART_COUNT:-0} + 1)), on $ranks ranks"
run_until_done "${LAUNCHER[@]}" -n "$ranks" "${PARRIC[@]}" solve "$1" -o "$2" \
    --checkpoint "${2%.h5}.checkpoint.h5" --checkpoint-every "$CHECKPOINT_SECONDS" "${@:3}"
# SIGTERM is a cancellation, or a pre-emption after which SLURM requeues the job itself.
if ((code == 75)) && [[ $signal != TERM ]]; then requeue; fi
exit "$code"
