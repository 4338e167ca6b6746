"""Eigenvalue searches on operators that are known by their action."""
