#!/usr/bin/env bash
# The H-infinity norm of a delay system. It keeps no checkpoint, so a requeued job starts again.
#     slurm/submit hinf PROBLEM RESULT.h5 [OPTIONS OF parric hinf]
#SBATCH --job-name=parric-hinf
#SBATCH --ntasks=16
#SBATCH --time=01:00:00
#SBATCH --open-mode=append
#SBATCH --output=%x-%j.out
[[ -f ${PARRIC_SLURM:=$(dirname -- "$0")}/job.sh ]] || PARRIC_SLURM=${SLURM_SUBMIT_DIR:-.}/slurm
# shellcheck source=slurm/job.sh
. "$PARRIC_SLURM/job.sh" || exit 2
[[ $# -ge 2 && $2 != -* ]] || usage "hinf PROBLEM RESULT.h5 [OPTIONS]"
begin_job

exec "${LAUNCHER[@]}" -n "$ranks" "${PARRIC[@]}" hinf "$1" -o "$2" "${@:3}"
