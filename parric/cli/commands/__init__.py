"""One module a command, with `HELP`, `add_arguments(parser)` and `run(arguments) -> summary`.

A module imports the library inside `run`, so that `--help` starts no MPI. It sets `NEEDS_MPI = False` if it can run
without a working MPI.
"""
