"""The library calls: they take what users have, and join the solvers to the files."""
