# shellcheck shell=bash
# Sourced by scripts/run: mpiexec, made to behave like a single process.
#
# Open MPI answers a nonzero exit code with a banner, and its switch against that also hides its own errors. So the
# codes with which all of parric's ranks end together travel through a file. It also answers SIGTERM by killing the
# ranks within seconds, too soon for a checkpoint. So signals go to the ranks themselves.

# shellcheck disable=SC2016
rank_script='outcome=$1; shift; trap : INT TERM USR1
"$@"; code=$?
case $code in 2 | 3 | 75 | 130) [ -f "$outcome" ] && echo $code >>"$outcome" && exit 0 ;; esac
exit $code'

# ranks_below PID: the ranks on this machine that descend from it.
ranks_below() {
    local child children
    children=$(cat /proc/"$1"/task/*/children 2>/dev/null) || true
    for child in $children; do
        if [[ /proc/$child/exe -ef $venv/bin/python ]]; then echo "$child"; else ranks_below "$child"; fi
    done
}

forward() {
    local signal=$1 targets
    targets=$(ranks_below "$job")
    # A second Ctrl-C, or a rank that cannot be reached, leaves it to mpiexec.
    if [[ -z $targets || ($signal == INT && $received == INT) ]]; then targets=$job; fi
    received=$1
    # shellcheck disable=SC2086
    kill -s "${signal/HUP/TERM}" $targets 2>/dev/null || true
}

suspend_job() {
    local targets
    mapfile -t targets < <(ranks_below "$job")
    kill -s STOP "${targets[@]}" $$ || true
    kill -s CONT "${targets[@]}" || true
}

# launch MPIEXEC RANKS COMMAND...
launch() {
    local command=("$1" -n "$2") code signal
    shift 2
    outcome=$(mktemp "${TMPDIR:-/tmp}/parric.XXXXXXXX" 2>/dev/null) || exec "${command[@]}" "$@"
    trap 'rm -f "$outcome"' EXIT
    # The ranks must not outlive this script, even if it is killed.
    if setpriv --pdeathsig TERM true 2>/dev/null; then command=(setpriv --pdeathsig TERM "${command[@]}"); fi
    # In a process group of its own, mpiexec gets no signal from the terminal.
    set -m
    "${command[@]}" sh -c "$rank_script" rank "$outcome" "$@" </dev/null &
    job=$! received=
    set +m
    # shellcheck disable=SC2064
    for signal in HUP INT TERM USR1; do trap "forward $signal" $signal; done
    trap suspend_job TSTP
    # A trapped signal ends a wait early; the last one gives the code.
    while kill -0 "$job" 2>/dev/null; do wait "$job" || true; done
    wait "$job" && code=0 || code=$?
    if ((code == 0)); then
        [[ ! -s $outcome ]] || read -r code <"$outcome"
    elif [[ -n $received ]]; then
        code=$((128 + $(kill -l "$received")))
    fi
    exit "$code"
}
