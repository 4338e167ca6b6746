"""Checkpoints of the low-rank iterations. docs/checkpoints.md describes the file."""
