#!/usr/bin/env bash
# Strong scaling: one problem on 1, 2, 4, ... ranks and on all of them, or on the counts listed in RANK_COUNTS.
# FOLDER gets each run's summary, with its seconds by phase, and table.md. Runs that it holds are not repeated.
#     slurm/submit scaling PROBLEM FOLDER [OPTIONS OF parric solve]
#SBATCH --job-name=parric-scaling
#SBATCH --ntasks=64
#SBATCH --exclusive
#SBATCH --time=04:00:00
#SBATCH --open-mode=append
#SBATCH --output=%x-%j.out
[[ -f ${PARRIC_SLURM:=$(dirname -- "$0")}/job.sh ]] || PARRIC_SLURM=${SLURM_SUBMIT_DIR:-.}/slurm
# shellcheck source=slurm/job.sh
. "$PARRIC_SLURM/job.sh" || exit 2
[[ $# -ge 2 && $2 != -* ]] || usage "scaling PROBLEM FOLDER [OPTIONS]"
begin_job
folder=$2
mkdir -p -- "$folder" || exit 2

read -ra counts <<<"${RANK_COUNTS:-}"
if ((${#counts[@]} == 0)); then
    for ((count = 1; count < ranks; count *= 2)); do counts+=("$count"); done
    counts+=("$ranks")
fi

code=0
for count in "${counts[@]}"; do
    [[ ! -e $folder/$count.json ]] || continue
    say "$count ranks"
    # A run that resumed would give a wrong time.
    rm -f -- "$folder/result.h5.stopped"
    if "${LAUNCHER[@]}" -n "$count" "${PARRIC[@]}" solve "$1" -o "$folder/result.h5" --json --quiet --profile "${@:3}" \
        >"$folder/$count.part"; then
        mv -- "$folder/$count.part" "$folder/$count.json"
    else
        # Few ranks may lack the memory that many have.
        code=$?
        say "failed on $count ranks"
    fi
done
python3 "$PARRIC_SLURM/scaling_table.py" "$folder" | tee -- "$folder/table.md"
exit "$code"
