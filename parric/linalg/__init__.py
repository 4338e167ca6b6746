"""Row-distributed blocks, the pencil with its shifted solves, and eigenvalue searches."""
