"""The norm and the roots of a small system, by LAPACK on one rank."""
