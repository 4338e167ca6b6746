"""One module a file format. Rank 0 looks into the files; see `variables` for what a reader returns."""
