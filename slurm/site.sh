# shellcheck shell=bash disable=SC2034,SC2154
# Everything that differs from one cluster to the next. Edit this file, or name a copy of it in PARRIC_SITE.

# What slurm/submit gives to sbatch, such as (--account=ACCOUNT --partition=PARTITION).
SBATCH_OPTIONS=()

# Runs at the start of each job, and must leave PARRIC usable. For example, one of:
#     module load petsc slepc python && . ~/parric-venv/bin/activate
#     . ~/spack/share/spack/setup-env.sh && spack env activate parric
#     . ~/miniforge3/etc/profile.d/conda.sh && conda activate parric
load_environment() {
    if [[ -x $checkout/.venv/bin/python ]]; then PATH=$checkout/.venv/bin:$PATH; fi
}

PARRIC=(python -P -m parric)

# Starts ranks, given -n RANKS. Where the MPI library is built for SLURM: (srun --mpi=pmix) or (srun --mpi=pmi2).
LAUNCHER=(mpiexec)

# A solve is told to stop so many seconds ahead of its time limit. Allow for the longest step and a checkpoint, twice.
WARNING_SECONDS=300
CHECKPOINT_SECONDS=60
MOST_REQUEUES=50
